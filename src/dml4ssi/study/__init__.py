"""Simulated worlds, the trial runner, the paper's figures and planning."""
