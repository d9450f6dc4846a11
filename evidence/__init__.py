"""Long studies and benchmarks, which write the tables in docs/."""
