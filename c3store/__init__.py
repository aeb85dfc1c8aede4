"""A compressed store for time-ordered data."""
