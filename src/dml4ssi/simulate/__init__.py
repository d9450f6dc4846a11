"""Simulated worlds, the trial runner, and the paper's figures."""
