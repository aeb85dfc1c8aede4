"""Simulations and their validation. The command is their whole interface."""

__all__: list[str] = []
