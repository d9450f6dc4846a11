"""One file per estimand: what to learn, and its score."""
