"""``c3sim validate``: a chain held against the truth of its simulation."""

from c3sim.validation.command import main

__all__ = ["main"]
