"""Before a switchback runs: its power, and its schedule."""
