"""What a simulation is made of, as read from TOML."""
