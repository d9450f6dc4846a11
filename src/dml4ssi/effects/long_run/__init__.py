"""The launch effect from a per-unit A/B test, through a logged Markov state."""
