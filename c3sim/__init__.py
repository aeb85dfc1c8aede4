"""Simulations and their validation."""
