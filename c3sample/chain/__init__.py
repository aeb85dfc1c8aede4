"""Writing, reading, exporting, diagnosing and plotting a chain."""
