"""Correlated noise: its spectrum, its draws, and the likelihood with it marginalised."""
