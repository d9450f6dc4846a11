"""Long-run variance, checks and the Result."""
