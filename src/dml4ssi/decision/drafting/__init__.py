"""From a log that nobody has described to the first draft of its experiment file."""
