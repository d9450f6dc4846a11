"""Sizing an A/B test, from the standard errors that its own analysis gives on a history."""
