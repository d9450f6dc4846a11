"""Reading tables, and the one validated, time-sorted Log."""
