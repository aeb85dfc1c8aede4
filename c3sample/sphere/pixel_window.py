"""The HEALPix pixel window, computed, since healpy would download it."""

import functools

import numpy as np
from numpy.polynomial import chebyshev, legendre

_PIXELS_PER_SIDE = 32
_POINTS_PER_SIDE = 5
_NODES = 24


def _face_vectors(x: np.ndarray, y: np.ndarray, polar: bool) -> np.ndarray:
    """Unit vectors (..., 3) of the points (x, y) in [0, 1]^2 of a polar or an equatorial base pixel."""
    from_pole = (2 if polar else 3) - x - y
    ring_size = np.minimum(from_pole, 1)
    z = np.where(from_pole < 1, 1 - from_pole**2 / 3, (2 - from_pole) * 2 / 3)
    phi = np.pi / 4 * (x - y) / ring_size
    sine = np.sqrt(1 - z**2)
    return np.stack([sine * np.cos(phi), sine * np.sin(phi), z], axis=-1)


@functools.cache
def _separations(nside: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes u = sin^2(angle / 2) and weights that average a smooth f(u) over pairs of points in one pixel."""
    count = min(nside, _PIXELS_PER_SIDE)
    centres = (np.arange(count) + 0.5) / count
    offsets, weights = legendre.leggauss(_POINTS_PER_SIDE)
    # Above nside 32 a regular sample of the pixels stands for all, since their shape varies smoothly.
    side = centres[:, None] + offsets / (2 * nside)
    x, y = np.broadcast_arrays(side[:, None, :, None], side[None, :, None, :])
    point_weights = np.outer(weights, weights).ravel() / 4
    first, second = np.triu_indices(point_weights.size)
    pair_weights = point_weights[first] * point_weights[second] * np.where(first == second, 1, 2) / count**2
    largest = min(1.0, 1.3 / nside**2)
    moments = np.zeros(_NODES)
    for polar, share in ((True, 2 / 3), (False, 1 / 3)):
        vectors = _face_vectors(x, y, polar).reshape(count**2, -1, 3)
        for pixels in np.array_split(vectors, count):
            u = ((pixels[:, first] - pixels[:, second]) ** 2).sum(axis=-1) / 4
            moments += (
                share * pair_weights @ chebyshev.chebvander(2 * u / largest - 1, _NODES - 1).sum(axis=0)
            )
    nodes = chebyshev.chebpts1(_NODES)
    return (nodes + 1) * largest / 2, np.linalg.solve(chebyshev.chebvander(nodes, _NODES - 1).T, moments)


def _jacobi(x: np.ndarray, b: int, nmax: int) -> np.ndarray:
    """The Jacobi polynomials P_n^(0, b)(x) for n = 0..nmax."""
    values = np.ones((max(nmax, 1) + 1, x.size))
    values[1] = 1 + (b + 2) * (x - 1) / 2
    for n in range(2, nmax + 1):
        c = 2 * n + b
        ahead = (c - 1) * (c * (c - 2) * x - b**2) * values[n - 1]
        values[n] = (ahead - 2 * (n - 1) * (n + b - 1) * c * values[n - 2]) / (2 * n * (n + b) * (c - 2))
    return values[: nmax + 1]


def pixel_window(nside: int, lmax: int) -> np.ndarray:
    """Return w_l (2, lmax + 1) for temperature and polarisation, which is 0 below l = 2.

    w_l^2 is the mean of d^l_ss(angle) over pairs of points in the same pixel, for the spins s = 0 and 2.
    """
    u, weights = _separations(nside)
    squares = np.zeros((2, lmax + 1))
    squares[0] = _jacobi(1 - 2 * u, 0, lmax) @ weights
    if lmax >= 2:
        squares[1, 2:] = _jacobi(1 - 2 * u, 4, lmax - 2) @ (weights * (1 - u) ** 2)
    return np.sqrt(np.maximum(squares, 0))
