"""The noise in a scan's gaps, given the noise outside them.

In units of sigma0, let Q be the inverse covariance of white plus correlated noise, which is diagonal in
the DCT basis, and let E put values into the gaps. A draw is a free realisation u = Q^-1/2 eta, plus the
smooth y that joins it to the data r. With r - u taken as zero in the gaps, that solves

    E'QE y = -E'Q (r - u)

by conjugate gradients, at one filter pass a step. Long gaps make this slow, so long scans are
preconditioned with the same problem on block means. There a block is a gap only in part, by a share w^2,
and the matrix is (1 - w^2) + wQw; the scan's own is the case w = 0 or 1.

Every vector spans the whole folded scan and is zero outside the gaps: masks vectorise, indices do not.
"""

import math
import threading

import numpy as np
import pyfftw

from c3sample.tod.noise.dct import Dct, f32, folded_position, kernel, u64

# The rows of a level's one array. The first three are those of its Dct.
SAMPLES, SPECTRUM, FILTERED, PRECISION, WEIGHT, SOLUTION, RESIDUAL, DIRECTION, SPARE, DATA = range(10)

# The error that is allowed in the correlated noise, in sigma0, as bounded from the residual.
TOLERANCE = 0.01
# A preconditioned step leaves about a tenth of its size as error, so one this small is taken unchecked.
_LAST_STEP = 0.03
_MOST_STEPS = 30_000
_MOST_PRECONDITIONED_STEPS = 60
_SHORTEST_COARSE = 128
_BLOCKS = (64, 32, 16, 8)
# The least precision, in 1/sigma0^2, of a mode that the blocks may leave unresolved.
_NEARLY_WHITE = 0.8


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

    On entry DATA holds r, WEIGHT marks the ``gaps`` samples, and SPARE holds eta or zeros.
    """
    _colour(fine.rows, fine.length)
    fine.dct.synthesise(fine.spare)
    _take_realisation(fine.rows, fine.length)
    fine.dct.filter(fine.precision)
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
        if (
            blocks >= _SHORTEST_COARSE
            and fine.length % (2 * block) == 0
            and fine.precision[blocks] > _NEARLY_WHITE
        ):
            return block
    return _BLOCKS[-1] if fine.length >= _BLOCKS[-1] * _SHORTEST_COARSE * 4 else 1


def _solve_on_two_levels(fine: Level, coarse: Level, gaps: int, limit: float) -> bool:
    """Flexible conjugate gradients. The answer is SOLUTION plus SPARE, the last preconditioned residual."""
    white = _coarsen(fine.rows, fine.length, coarse.rows, coarse.length)
    # Block means turn a slope into stairs. Where that costs a slow mode much, a step leaves more error.
    stairs = (math.pi / 2 / coarse.length) ** 2 / 3 / float(fine.precision[1])
    last_step, curvature = _LAST_STEP * min(1, 0.05 / math.sqrt(stairs)), 0.0
    for step in range(_MOST_PRECONDITIONED_STEPS):
        squared = _restrict(fine.rows, fine.length, coarse.rows, coarse.length)
        # The first answer is no better than the blocks allow, so it need not be solved as closely.
        if not coarse.solve(limit * (1 if step else 5)):
            return False
        largest = _prolong(fine.rows, fine.length, coarse.rows, coarse.length, white)
        if step and largest < last_step and squared < gaps * (_LAST_STEP / 3) ** 2:
            return True
        _aim(fine.rows, fine.length, curvature)
        fine.dct.filter(fine.precision)
        curvature = _descend(fine.rows, fine.length)
    return False


@kernel
def _colour(rows: np.ndarray, length: int) -> None:
    """Turn eta into the modes of u."""
    modes, precision = rows[SPARE], rows[PRECISION]
    modes[0] = 0
    for k in range(length - 1):
        modes[u64(k + 1)] /= np.sqrt(precision[u64(k + 1)])


@kernel
def _take_realisation(rows: np.ndarray, length: int) -> None:
    """With u in FILTERED, put it into DATA's gaps, and load u - r outside them."""
    samples, data, free, weight = rows[SAMPLES], rows[DATA], rows[FILTERED], rows[WEIGHT]
    for i in range(length):
        samples[i] = (f32(1) - weight[i]) * free[i] - data[i]
        data[i] += weight[i] * free[i]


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
    """Go to the minimum along p = DIRECTION and return p'Ap. FILTERED turns from Qwp into Ap."""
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
    if curvature > 0:
        overlap = f32(0)
        for i in range(length):
            overlap += correction[i] * filtered[i]
        overlap /= f32(curvature)
        for i in range(length):
            correction[i] -= overlap * direction[i]
    for i in range(length):
        direction[i] = samples[i] = correction[i]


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
def _coarsen(fine: np.ndarray, length: int, coarse: np.ndarray, blocks: int) -> float:
    """Set up the blocks' problem, in units of the mean precision of the modes they miss; return that."""
    _block_means(fine[WEIGHT], length, coarse[WEIGHT], blocks)
    for i in range(blocks):
        coarse[WEIGHT, i] = np.sqrt(coarse[WEIGHT, i])
    white = f32(0)
    for eighth in range(8):
        white += fine[PRECISION, blocks + (2 * eighth + 1) * (length - blocks) // 16] / f32(8)
    for k in range(blocks + 1):
        coarse[PRECISION, k] = fine[PRECISION, k] / white
    solution = fine[SOLUTION]
    for i in range(length):
        solution[i] = 0
    return white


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
def _prolong(fine: np.ndarray, length: int, coarse: np.ndarray, blocks: int, white: float) -> float:
    """Set SPARE to the residual plus the correlated noise that it implies, and return the largest of that."""
    residual, weight, correction = fine[RESIDUAL], fine[WEIGHT], fine[SPARE]
    half, largest, scale = length // blocks // 2, f32(0), f32(1 / white)
    for i in range(length):
        correction[i] = scale * residual[i]
    for block in range(blocks):
        at = folded_position(block, blocks)
        if coarse[WEIGHT, at] > 0:
            smooth = (coarse[SOLUTION, at] + coarse[RESIDUAL, at] - coarse[DATA, at]) / coarse[WEIGHT, at]
            smooth *= scale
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
