"""The global effect from a switchback, with its baselines and its randomisation test."""
