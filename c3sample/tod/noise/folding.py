"""Kernels that carry a scan between time order and the folded rows of a level."""

import numpy as np

from c3sample.tod.noise.dct import folded_position, kernel, u64
from c3sample.tod.noise.gaps import DATA, SAMPLES, WEIGHT

f32 = np.float32
_CHUNK = 64


@kernel
def _fold(values: np.ndarray, out: np.ndarray, length: int) -> None:
    for i in range((values.size + 1) // 2):
        out[i] = values[u64(2 * i)]
    for i in range(values.size // 2):
        out[u64(length - 1 - i)] = values[u64(2 * i + 1)]


@kernel
def unfold(folded: np.ndarray, unit: float, offset: float, out: np.ndarray) -> None:
    """Write the first samples of a folded scan to ``out``, times ``unit`` plus ``offset``."""
    scale, shift, last = f32(unit), f32(offset), folded.size - 1
    for i in range(out.size // 2):
        out[u64(2 * i)] = folded[i] * scale + shift
        out[u64(2 * i + 1)] = folded[u64(last - i)] * scale + shift
    if out.size % 2:
        out[out.size - 1] = folded[out.size // 2] * scale + shift


@kernel
def load_residual(
    residual: np.ndarray, good: np.ndarray, sigma0: float, rows: np.ndarray, length: int
) -> tuple[int, float]:
    """Fill WEIGHT with 1 in gaps and padding, and SAMPLES and DATA with (residual - mean)/sigma0 elsewhere.

    Return the number of gap samples and the mean, which is taken out only to save single precision's digits.
    """
    samples, weight, data = rows[SAMPLES], rows[WEIGHT], rows[DATA]
    count, total = 0, 0.0
    for i in range(residual.size):
        value = residual[i]
        total += value if good[i] else f32(0)
        count += good[i]
    mean, scale = f32(total / max(count, 1)), f32(1 / sigma0)
    for i in range(residual.size):
        samples[i] = f32(0) if good[i] else f32(1)
    for i in range(residual.size, length):
        samples[i] = 1
    _fold(samples[:length], weight, length)
    _fold(residual, data, length)
    for i in range(length):
        value = (data[i] - mean) * scale
        data[i] = value if weight[i] == 0 else f32(0)
        samples[i] = data[i]
    return length - count, mean


@kernel
def find_gaps(good: np.ndarray, length: int) -> np.ndarray:
    """Return the start and the end of each gap in turn, the padding to ``length`` included."""
    changes = 2
    for i in range(good.size - 1):
        changes += good[i] != good[u64(i + 1)]
    edges = np.empty(changes + 1, np.int64)
    found, inside = 0, False
    for start in range(0, good.size, _CHUNK):
        chunk = good[start : start + _CHUNK]
        turns = 0
        for i in range(chunk.size):
            turns += chunk[i] == inside
        for i in range(chunk.size if turns else 0):
            if chunk[i] == inside:
                edges[found] = start + i
                found, inside = found + 1, not inside
    if not inside:
        edges[found] = good.size
        found += 1
    edges[found] = length
    return edges[: found + 1]


@kernel
def load_template(template: np.ndarray, edges: np.ndarray, samples: np.ndarray) -> None:
    """Fold a template into ``samples``, with a straight line across each gap.

    Any linear rule would be exact, as the gaps' data are drawn about it. This one puts little weight there.
    """
    length = samples.size
    _fold(template, samples, length)
    for gap in range(0, edges.size, 2):
        start, end = edges[gap], edges[gap + 1]
        left = template[start - 1] if start > 0 else template[end]
        right = template[end] if end < length else left
        slope = (right - left) / f32(end - start + 1)
        for i in range(start, end):
            samples[folded_position(i, length)] = left + slope * f32(np.int32(i - start + 1))
