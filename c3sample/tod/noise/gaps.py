"""The noise in a scan's gaps, given the noise outside them.

In units of sigma0, let Q be the inverse covariance of white plus correlated noise, which is diagonal in
the DCT basis, and let E put values into the gaps. With r zero there, the gaps' values y solve

    E'QE y = E'(Q^1/2 eta - Q r)

by conjugate gradients, at one filter pass a step. Long gaps make this slow, so long scans are
preconditioned with the same problem on block means. There a block is a gap only in part, by a share w^2,
and the matrix is (1 - w^2) + wQw; the scan's own is the case w = 0 or 1.

Every vector spans the whole scan, folded, and is zero outside the gaps: masking vectorises, indexing does not.
"""

import math
import threading

import numpy as np
import pyfftw

from c3sample.tod.noise.dct import Dct, folded_position, kernel, u64

# The rows of a level's one array. The first three are those of its Dct.
SAMPLES, SPECTRUM, FILTERED, PRECISION, WEIGHT, SOLUTION, RESIDUAL, DIRECTION, SPARE, DATA = range(10)
f32 = np.float32

# The error that is allowed in the correlated noise, in sigma0, as bounded from the residual.
TOLERANCE = 0.01
# A preconditioned step leaves under a tenth of its size as error; one this small is taken unchecked.
_LAST_STEP = 0.03
_MOST_STEPS = 2000
_MOST_PRECONDITIONED_STEPS = 60
_SHORTEST_COARSE = 128
_BLOCKS = (64, 32, 16, 8)


class Level:
    """The vectors and transforms of one length."""

    def __init__(self, length: int, rows: np.ndarray) -> None:
        self.length = length
        self.rows = rows
        self.dct = Dct(length, rows)
        self.precision = rows[PRECISION]
        self.spare = rows[SPARE]

    def solve(self, limit: float) -> bool:
        """Find SOLUTION for the right-hand side in RESIDUAL, until that has a norm under ``limit``."""
        squared = _begin(self.rows, self.length)
        for _ in range(_MOST_STEPS):
            if not squared > limit * limit:
                return math.isfinite(squared)
            self.dct.filter(self.precision)
            squared = _advance(self.rows, self.length, squared)
        return False


class Levels(threading.local):
    """Levels of any length that share one buffer in each thread, so that only one is in use at a time."""

    def __init__(self) -> None:
        self._buffer = np.empty(0, f32)
        self._levels: dict[int, Level] = {}

    def __getitem__(self, length: int) -> Level:
        level = self._levels.get(length)
        if level is None:
            # An odd number of cache lines keeps the rows aligned, and out of each other's cache sets.
            stride = 16 * ((length // 16 + 2) | 1)
            size = (DATA + 1) * stride
            if size > self._buffer.size:
                self._buffer = pyfftw.zeros_aligned(size * 3 // 2, f32, n=64)
                self._levels = {}
            level = self._levels[length] = Level(length, self._buffer[:size].reshape(-1, stride))
        return level


def fill_gaps(fine: Level, coarse_levels: Levels, gaps: int) -> bool:
    """Solve for the gaps, and leave the whole scan in SAMPLES. Return False if the solver fails.

    On entry SAMPLES and DATA hold r, WEIGHT marks the ``gaps`` samples, and SPARE holds eta or zeros.
    """
    fine.dct.forward()
    _drive(fine.rows, fine.length, fine.dct.twiddles)
    fine.dct.backward()
    limit = TOLERANCE / _take_right_hand_side(fine.rows, fine.length, gaps)
    block = _block_size(fine)
    if block == 1:
        solved = fine.solve(limit)
        _finish(fine.rows, fine.length, RESIDUAL)
    else:
        solved = _solve_on_two_levels(
            fine, coarse_levels[fine.length // block], gaps, limit / math.sqrt(block)
        )
        _finish(fine.rows, fine.length, SPARE)
    return solved


def _block_size(fine: Level) -> int:
    """Return the longest block within which the noise is nearly white, or 1 if none is worth having."""
    for block in _BLOCKS:
        blocks = fine.length // block
        if blocks >= _SHORTEST_COARSE and fine.length % (2 * block) == 0 and fine.precision[blocks] > 0.9:
            return block
    return _BLOCKS[-1] if fine.length >= _BLOCKS[-1] * _SHORTEST_COARSE * 4 else 1


def _solve_on_two_levels(fine: Level, coarse: Level, gaps: int, limit: float) -> bool:
    """Flexible conjugate gradients. The answer is SOLUTION plus SPARE, the last preconditioned residual."""
    _coarsen(fine.rows, fine.length, coarse.rows, coarse.length)
    curvature = 0.0
    for step in range(_MOST_PRECONDITIONED_STEPS):
        squared = _restrict(fine.rows, fine.length, coarse.rows, coarse.length)
        # The first answer is no better than the blocks allow, so it need not be solved as closely.
        if not coarse.solve(limit * (0.5 if step else 3)):
            return False
        largest = _prolong(fine.rows, fine.length, coarse.rows, coarse.length)
        if step and largest < _LAST_STEP and squared < gaps * _LAST_STEP**2:
            return True
        _aim(fine.rows, fine.length, curvature)
        fine.dct.filter(fine.precision)
        curvature = _descend(fine.rows, fine.length)
    return False


@kernel
def _drive(rows: np.ndarray, length: int, twiddles: np.ndarray) -> None:
    """Turn the spectrum of r into that of Q^1/2 eta - Q r."""
    spectrum, precision, eta = rows[SPECTRUM], rows[PRECISION], rows[SPARE]
    cos, sin = twiddles[0], twiddles[1]
    middle = length // 2
    eta[length] = 0
    for k in range(middle + 1):
        real, imaginary, mirror = spectrum[u64(2 * k)], spectrum[u64(2 * k + 1)], u64(length - k)
        low = np.sqrt(precision[k]) * eta[k] - precision[k] * (cos[k] * real + sin[k] * imaginary)
        high = np.sqrt(precision[mirror]) * eta[mirror] - precision[mirror] * (
            sin[k] * real - cos[k] * imaginary
        )
        spectrum[u64(2 * k)] = f32(0.5) * (cos[k] * low + sin[k] * high)
        spectrum[u64(2 * k + 1)] = f32(0.5) * (sin[k] * low - cos[k] * high)


@kernel
def _take_right_hand_side(rows: np.ndarray, length: int, gaps: int) -> float:
    """Mask FILTERED into RESIDUAL. Return the error in a sample that a residual of unit norm can leave.

    A mode's error is c times its residual, with c no larger than at a quarter wave as long as all the gaps.
    """
    residual, filtered, weight, precision = rows[RESIDUAL], rows[FILTERED], rows[WEIGHT], rows[PRECISION]
    for i in range(length):
        residual[i] = weight[i] * filtered[i]
    slowest = max(length // (2 * gaps), 1)
    total = (length / (length - gaps)) ** 2 + slowest * (1 / precision[slowest] - 1.0) ** 2
    k = slowest
    while k < length:
        total += (1 + k // 4) * (1 / precision[k] - 1.0) ** 2
        k += 1 + k // 4
    return math.sqrt(total / length)


@kernel
def _begin(rows: np.ndarray, length: int) -> float:
    solution, residual, direction = rows[SOLUTION], rows[RESIDUAL], rows[DIRECTION]
    samples, weight = rows[SAMPLES], rows[WEIGHT]
    squared = f32(0)
    for i in range(length):
        solution[i] = 0
    for i in range(length):
        direction[i] = residual[i]
        samples[i] = weight[i] * residual[i]
        squared += residual[i] * residual[i]
    return squared


@kernel
def _descend(rows: np.ndarray, length: int) -> float:
    """Go to the minimum along DIRECTION, and return the curvature. FILTERED goes from Qw DIRECTION to A DIRECTION."""
    solution, residual, direction = rows[SOLUTION], rows[RESIDUAL], rows[DIRECTION]
    filtered, weight = rows[FILTERED], rows[WEIGHT]
    curvature, slope = f32(0), f32(0)
    for i in range(length):
        image = (f32(1) - weight[i] * weight[i]) * direction[i] + weight[i] * filtered[i]
        filtered[i] = image
        curvature += image * direction[i]
        slope += residual[i] * direction[i]
    step = slope / curvature if curvature > 0 else f32(0)
    for i in range(length):
        solution[i] += step * direction[i]
        residual[i] -= step * filtered[i]
    return curvature


@kernel
def _advance(rows: np.ndarray, length: int, previous: float) -> float:
    """Finish a plain conjugate-gradient step, load the next direction, and return the squared residual."""
    _descend(rows, length)
    residual, direction, samples, weight = rows[RESIDUAL], rows[DIRECTION], rows[SAMPLES], rows[WEIGHT]
    squared = f32(0)
    for i in range(length):
        squared += residual[i] * residual[i]
    memory = f32(squared / previous)
    for i in range(length):
        direction[i] = residual[i] + memory * direction[i]
        samples[i] = weight[i] * direction[i]
    return squared


@kernel
def _aim(rows: np.ndarray, length: int, curvature: float) -> None:
    """Load SPARE as the next direction, made conjugate to the last one, if that had a ``curvature``."""
    direction, correction, samples, filtered = rows[DIRECTION], rows[SPARE], rows[SAMPLES], rows[FILTERED]
    overlap = f32(0)
    if curvature > 0:
        for i in range(length):
            overlap += correction[i] * filtered[i]
        overlap /= f32(curvature)
    for i in range(length):
        direction[i] = correction[i] - overlap * direction[i]
        samples[i] = direction[i]


@kernel
def _block_means(values: np.ndarray, length: int, means: np.ndarray, blocks: int) -> None:
    """Average a folded scan over blocks, into a folded one. A block lies in two halves, one from each end."""
    half = length // blocks // 2
    for block in range(blocks):
        front, back, total = block * half, length - (block + 1) * half, f32(0)
        for i in range(half):
            total += values[u64(front + i)] + values[u64(back + i)]
        means[folded_position(block, blocks)] = total / f32(2 * half)


@kernel
def _coarsen(fine: np.ndarray, length: int, coarse: np.ndarray, blocks: int) -> None:
    _block_means(fine[WEIGHT], length, coarse[WEIGHT], blocks)
    for i in range(blocks):
        coarse[WEIGHT, i] = np.sqrt(coarse[WEIGHT, i])
    for k in range(blocks + 1):
        coarse[PRECISION, k] = fine[PRECISION, k]
    for row in (SOLUTION, DIRECTION):
        for i in range(length):
            fine[row, i] = 0


@kernel
def _restrict(fine: np.ndarray, length: int, coarse: np.ndarray, blocks: int) -> float:
    """Set the blocks' right-hand side, with a copy in DATA, and return the scan's squared residual."""
    residual, weight, means = fine[RESIDUAL], coarse[WEIGHT], coarse[DATA]
    _block_means(residual, length, means, blocks)
    for i in range(blocks):
        means[i] = means[i] / weight[i] if weight[i] > 0 else f32(0)
        coarse[RESIDUAL, i] = means[i]
    squared = f32(0)
    for i in range(length):
        squared += residual[i] * residual[i]
    return squared


@kernel
def _prolong(fine: np.ndarray, length: int, coarse: np.ndarray, blocks: int) -> float:
    """Set SPARE to the residual plus the correlated noise that it implies, and return the largest of that."""
    residual, weight, correction = fine[RESIDUAL], fine[WEIGHT], fine[SPARE]
    half, largest = length // blocks // 2, f32(0)
    for i in range(length):
        correction[i] = residual[i]
    for block in range(blocks):
        at = folded_position(block, blocks)
        if coarse[WEIGHT, at] > 0:
            smooth = (coarse[SOLUTION, at] + coarse[RESIDUAL, at] - coarse[DATA, at]) / coarse[WEIGHT, at]
            largest = max(largest, abs(smooth))
            for start in (block * half, length - (block + 1) * half):
                for i in range(half):
                    correction[u64(start + i)] += smooth * weight[u64(start + i)]
    return largest


@kernel
def _finish(rows: np.ndarray, length: int, last_step: int) -> None:
    samples, data, solution, last = rows[SAMPLES], rows[DATA], rows[SOLUTION], rows[last_step]
    for i in range(length):
        samples[i] = data[i] + solution[i] + last[i]
