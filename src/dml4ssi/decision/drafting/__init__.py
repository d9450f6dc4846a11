"""From tables that nobody has described to the first draft of their experiment file."""
