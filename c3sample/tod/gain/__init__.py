"""Detector gains, drawn together with the sky modes that they are degenerate with."""
