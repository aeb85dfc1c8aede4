"""The noise spectrum P = sigma0^2 (1 + c(f)), as variance per orthonormal DCT mode.

The kernels take a point theta, whose size names the model:

    3  (ln sigma0, ln fk, alpha)         c = (f/fk)^alpha
    4  (..., A)                          c += A bump(f)
    5  (..., ln fk2, alpha2)             c += (f/fk2)^alpha2
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from c3sample.tod.noise.dct import f32, kernel, u64

# Commander stores these two with the bump's amplitude. They put its peak at 0.01055 Hz.
BUMP_CONSTANTS = (1.35, 0.4)
# A parabola through knots this close follows 1/(1 + c) to 2e-5 of its value, down to alpha = -3.
_KNOT_RATIO = 1.03
# In bins this wide, c at the mean ln f is the bin's mean to 4e-4 alpha^2.
_BIN_RATIO = 1.1
LOG_FREQUENCY, BUMP, MODE, COUNT = range(4)


class Grids(NamedTuple):
    """Tables (4, size) over the modes k >= 1: ln f, bump(f), the first mode, and the count up to the next."""

    knots: np.ndarray
    bins: np.ndarray


def _edges(length: int, ratio: float) -> np.ndarray:
    steps = math.ceil(math.log(length) / math.log(ratio))
    return np.unique(np.rint(np.geomspace(1, length, steps + 1)).astype(np.int64))


def _table(log_frequency: np.ndarray, modes: np.ndarray, length: int) -> np.ndarray:
    offset = log_frequency / math.log(10) - math.log10(BUMP_CONSTANTS[0]) / BUMP_CONSTANTS[1]
    bump = np.exp(-log_frequency - offset**2 / 2)
    return np.array([log_frequency, bump, modes, np.diff(modes, append=length)])


@lru_cache(maxsize=1024)
def grids(length: int, sample_rate: float) -> Grids:
    """Return the knots at which filters are evaluated, and the bins in which the likelihood is."""
    log_frequency = np.log(np.arange(1, length + 1) * sample_rate / (2 * length))
    knots, edges = _edges(length, _KNOT_RATIO), _edges(length, _BIN_RATIO)
    centres = np.add.reduceat(log_frequency[:-1], edges[:-1] - 1) / np.diff(edges)
    return Grids(_table(log_frequency[knots - 1], knots, length), _table(centres, edges[:-1], length))


@kernel
def to_point(xi: np.ndarray) -> np.ndarray:
    """Return theta for the chain's xi_n: (sigma0, fk, alpha), then (fk2, alpha2) or (A, 1.35, 0.4)."""
    theta = np.empty(4 if xi.size == 6 else xi.size)
    for i in range(theta.size):
        theta[i] = math.log(xi[i]) if is_logarithmic(i, theta.size) else xi[i]
    return theta


@kernel
def is_logarithmic(index: int, size: int) -> bool:
    return index < 2 or (index == 3 and size == 5)


@kernel
def correlated_ratio(theta: np.ndarray, table: np.ndarray, column: int) -> float:
    """Return c at one column of a table."""
    ratio = math.exp(theta[2] * (table[LOG_FREQUENCY, column] - theta[1]))
    if theta.size == 4:
        ratio += theta[3] * table[BUMP, column]
    elif theta.size == 5:
        ratio += math.exp(theta[4] * (table[LOG_FREQUENCY, column] - theta[3]))
    return ratio


@kernel
def fill_precision(xi: np.ndarray, knots: np.ndarray, response: np.ndarray) -> None:
    """Write sigma0^2/P for the modes 0 to L. It is zero for mode 0: a scan's offset is free."""
    theta = to_point(xi)
    response[0] = 0
    size = knots.shape[1]
    values = np.empty(size)
    for knot in range(size):
        values[knot] = 1 / (1 + correlated_ratio(theta, knots, knot))
    earlier = 0.0
    for knot in range(size - 1):
        first, count = int(knots[MODE, knot]), int(knots[COUNT, knot])
        chord = (values[knot + 1] - values[knot]) / count
        bend = (chord - earlier) / (count + knots[COUNT, knot - 1]) if count > 1 else 0.0
        start, slope, curve = f32(values[knot]), f32(chord - bend * count), f32(bend)
        for step in range(count):
            distance = f32(np.int32(step))
            response[u64(first + step)] = start + distance * (slope + distance * curve)
        earlier = chord
    response[int(knots[MODE, -1])] = values[-1]
