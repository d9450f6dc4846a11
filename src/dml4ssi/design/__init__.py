"""Switchback schedules, exposure windows and their probabilities."""
