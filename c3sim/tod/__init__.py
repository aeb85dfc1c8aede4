"""Time-ordered data. Nothing here uses the sampler's TOD code: a mistake shared by both would cancel."""
