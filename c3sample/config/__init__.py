"""From a parameter file to validated settings."""
