"""Draws from the priors that more than one part of a simulation uses."""

import numpy as np
from scipy.special import ndtr, ndtri


def truncated_normal(
    generator: np.random.Generator,
    mean: np.ndarray | float,
    rms: np.ndarray | float,
    limits: tuple[float, float],
    shape: int | tuple[int, ...],
) -> np.ndarray:
    """Draw from a Gaussian between limits that hold its mean. An rms of 0 gives the mean."""
    quantiles = generator.random(shape)
    scale = np.where(np.asarray(rms) > 0, rms, 1.0)
    low, high = ndtr((limits[0] - mean) / scale), ndtr((limits[1] - mean) / scale)
    return np.where(np.asarray(rms) > 0, mean + scale * ndtri(low + quantiles * (high - low)), mean)
