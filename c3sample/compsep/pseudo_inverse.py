"""The pseudo-inverse preconditioner (Seljebotn et al. 2019), for noise that is uneven over the sky.

With G_b a band's response at each l, t_b its density, a_b a typical value of it, and K = (S^-1 + sum a G'G)^-1,

    M = K [S^-1 + sum_b a_b^2 G_b' Y'W (1 / t_b) Y G_b] K.

The smallest value of 1 / t_b is taken out and applied without transforms, which stays accurate up to any lmax.
"""

from collections.abc import Callable, Sequence

import numpy as np

from c3sample.compsep.system import AmplitudeSystem
from c3sample.compsep.weights import HOLE, Weights
from c3sample.sky.channel import length
from c3sample.sphere.chunks import in_chunks
from c3sample.sphere.filters import Filter, rows_of
from c3sample.sphere.transform import adjoint_packed, synthesize_packed

KNOB = dict(fill=1.0, even=3.0, lcut=9.0, power=1.0)


class PixelPart:
    """E' Y' diag(variance) Y E, with E = a G K."""

    def __init__(
        self, system: AmplitudeSystem, band: Weights, matrices: np.ndarray, variance: np.ndarray
    ) -> None:
        self._band, self._scratch, self._variance = (
            band,
            system.response.scratch,
            variance * band.rings.pixel_area,
        )
        self._filter = Filter(rows_of((band.alms,) * length(band.block), True), system.space.rows, matrices)
        traces = (2 * np.arange(len(matrices)) + 1) @ (matrices**2).sum(axis=1)
        mean = system.team.sum(variance.sum()) / band.rings.total
        self.variances = np.concatenate([mean * traces, np.zeros(system.linear_free.size)])

    def add_to(self, out: np.ndarray, residual: np.ndarray) -> None:
        band, rows = self._band, self._filter.target
        flat = self._filter(residual, self._scratch("alm", rows.size))
        maps = self._scratch("map", len(rows) * band.rings.npix).reshape(len(rows), band.rings.npix)
        synthesize_packed(rows.as_complex(flat), band.alms, band.rings, maps)
        in_chunks(
            band.rings.team,
            maps.shape[1],
            lambda part: np.multiply(maps[:, part], self._variance[part], out=maps[:, part]),
        )
        adjoint_packed(maps, band.alms, band.rings, rows.as_complex(flat))
        self._filter.transposed(flat, out, add=True)


def _spread(band: Weights) -> tuple[float, float, float, float]:
    """Return the mean density outside the holes, its root mean square, its largest value, and the mean of 1 / t."""
    team, seen = band.rings.team, band.density[band.density >= HOLE * band.mean]
    count, total, squares, inverses = team.sum(
        np.array([seen.size, seen.sum(), seen @ seen, (1 / seen).sum()])
    )
    return total / count, np.sqrt(squares / count), max(team.allgather(seen.max(initial=0))), inverses / count


def pseudo_inverse(
    system: AmplitudeSystem,
    bands: Sequence[Weights],
    even_inverse: Callable[[Sequence[float]], np.ndarray],
    always: bool,
) -> tuple[np.ndarray, list[PixelPart]]:
    """Return the part of M that depends on l alone, and the parts that need transforms."""
    spreads = [_spread(band) for band in bands]
    levels = [mean * (rms / mean) ** KNOB["power"] for mean, rms, _, _ in spreads]
    inverse = even_inverse(levels)
    matrices, parts = inverse.copy(), []
    for band, level, (mean, _, largest, mean_inverse) in zip(bands, levels, spreads, strict=True):
        if largest * mean_inverse < KNOB["even"]:
            continue
        reach = level * band.response @ inverse
        reach[int(KNOB["lcut"] * band.rings.nside) :] = 0
        matrices += (1 / largest - 1 / level) * reach.swapaxes(1, 2) @ reach
        density = np.where(band.density >= HOLE * band.mean, band.density, KNOB["fill"] * mean)
        parts.append(PixelPart(system, band, reach, np.maximum(1 / density - 1 / largest, 0)))
    return matrices, parts
