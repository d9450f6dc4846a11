"""Folds and learners."""
