"""The validated, time-sorted log, its columns' roles, and its parts."""
