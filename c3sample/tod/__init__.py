"""From time-ordered data to gains, noise and maps."""
