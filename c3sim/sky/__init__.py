"""The true sky, and what a band sees of it."""
