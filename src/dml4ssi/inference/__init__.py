"""Scores, their long-run variance, metrics and the Result."""
