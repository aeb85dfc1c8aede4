"""Bands: bandpasses, units, beams and map noise."""
