"""Samplers of the sky given the bands' maps."""
