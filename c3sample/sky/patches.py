"""How one spectral parameter is laid over the sky: one value, a value per region, or a value per pixel."""

import math
from pathlib import Path

import numpy as np
from ducc0.healpix import Healpix_Base

from c3sample.config.indices import GroupSettings, ParameterSettings
from c3sample.config.smoothing import SmoothingScale
from c3sample.instrument.band_files import gaussian_beam
from c3sample.sphere.fits import read_map
from c3sample.sphere.layout import AlmLayout, RingLayout
from c3sample.sphere.transform import adjoint, synthesize
from c3store.errors import InputError


def pixels_at(nside: int, rings: RingLayout) -> np.ndarray:
    """Return the RING pixel, at another nside, that holds the centre of each of this rank's pixels."""
    if nside == rings.nside:
        return rings.pixels
    nested = Healpix_Base(rings.nside, "NEST").ring2nest(rings.pixels)
    to_ring = Healpix_Base(nside, "NEST").nest2ring
    if nside < rings.nside:
        return to_ring(nested // (rings.nside // nside) ** 2)
    children = (nside // rings.nside) ** 2
    return to_ring(nested * children + children // 2 - 1)


def read_regions(path: Path | None, row: int, group: GroupSettings) -> tuple[np.ndarray, int]:
    """Return a whole map of region numbers from 0, and their count, which also numbers all other pixels."""
    if path is None:
        numbers = np.ones(12)
    else:
        columns = np.nan_to_num(read_map(path))
        numbers = columns[min(row, len(columns) - 1)]
    whole = np.rint(numbers).astype(np.int64)
    if np.abs(whole - numbers).max() > 1e-3:
        raise InputError(f"{path}: pixel {np.abs(whole - numbers).argmax()} is not a whole region number")
    count = group.regions or int(whole.max())
    if not ((whole >= 1) & (whole <= count)).any():
        raise InputError(f"{path}: no pixel has a region number from 1 to {max(count, 1)}")
    if any(not 1 <= region <= count for region in group.frozen):
        raise InputError(f"{path}: FIX_PIXREG names a region outside 1 to {count}")
    if len(group.region_means) not in (0, count):
        raise InputError(f"{path}: PIXREG_PRIORS has {len(group.region_means)} values for {count} regions")
    return np.where((whole >= 1) & (whole <= count), whole - 1, count), count


class Patches:
    """The values of a sampled parameter in the Stokes ``rows`` that share them, and the map that they make.

    ``free`` tells which values are drawn, and ``means`` and ``rms`` give their Gaussian prior, which is
    uniform for an infinite rms. Regions have one more value, never drawn, for the pixels in none of them.
    """

    def __init__(
        self,
        parameter: ParameterSettings,
        group: GroupSettings,
        rows: tuple[int, ...],
        rings: RingLayout,
        scale: SmoothingScale | None,
    ) -> None:
        self.parameter, self.group, self.rows, self.rings, self.scale = parameter, group, rows, rings, scale
        self.low, self.high = parameter.low, parameter.high
        self.is_whole_sky = group.layout == "fullsky"
        self._regions: np.ndarray | None = None
        self._nside = min(rings.nside, scale.nside) if scale else rings.nside
        count = 1 if self.is_whole_sky else 12 * self._nside**2
        if group.layout == "pixreg":
            self._regions, regions = read_regions(parameter.region_map, rows[0], group)
            count = regions + 1
        self.free = np.ones(count, bool)
        centres = (group.prior_mean, parameter.mean, parameter.default)
        self.means = np.full(count, next(centre for centre in centres if centre is not None))
        self.rms = next(rms for rms in (group.prior_rms, parameter.rms, np.inf) if rms is not None)
        if self._regions is not None:
            self.free[[-1, *(region - 1 for region in group.frozen)]] = False
            self.means[: len(group.region_means)] = group.region_means
        self._owners = np.zeros(0, int) if self.is_whole_sky else self.owners(rings)
        self._smoothing = None if self.is_whole_sky else self._smoothing_filter()

    def owners(self, rings: RingLayout) -> np.ndarray:
        """Return which value each of this rank's pixels has, on any grid."""
        if self.is_whole_sky:
            return np.zeros(rings.npix, np.int64)
        if self._regions is None:
            return pixels_at(self._nside, rings)
        return self._regions[pixels_at(math.isqrt(self._regions.size // 12), rings)]

    def _smoothing_filter(self) -> tuple[AlmLayout, np.ndarray] | None:
        fwhm = self.scale.map_fwhm if self.scale else 0.0
        if not fwhm and self.group.lmax < 0:
            return None
        beam = gaussian_beam(fwhm, 3 * self.rings.nside - 1)[0]
        lmax = int(np.count_nonzero(beam > 1e-8)) - 1
        alms = AlmLayout(min(lmax, self.group.lmax) if self.group.lmax > 0 else lmax, self.rings.team)
        return alms, beam[alms.l] * self.rings.pixel_area

    def _smoothed(self, values: np.ndarray) -> np.ndarray:
        """Smooth what departs from the sky mean, so that a constant stays exactly that."""
        if self._smoothing is None:
            return values
        alms, beam = self._smoothing
        mean = self.rings.team.sum(values.sum()) / self.rings.total
        return mean + synthesize(beam * adjoint(values[None] - mean, alms, self.rings), alms, self.rings)[0]

    def paint(self, values: np.ndarray) -> float | np.ndarray:
        """Return the parameter on this rank's pixels, or as one number. Collective."""
        if self.is_whole_sky:
            return float(values[0])
        return np.clip(self._smoothed(values[self._owners]), self.low, self.high)

    def collect(self, pixels: np.ndarray, smooth: bool = True) -> np.ndarray:
        """Return a map's sum over each patch: the transpose of ``paint`` but for its limits. Collective."""
        if self.is_whole_sky:
            return self.rings.team.sum(np.array([pixels.sum()]))
        weights = self._smoothed(pixels) if smooth else pixels
        return self.rings.team.sum(np.bincount(self._owners, weights, self.free.size).astype(float))

    def average(self, pixels: np.ndarray | float) -> np.ndarray:
        """Return the values that a map suggests: its mean in each patch. Collective."""
        values = np.full(self.free.size, pixels) if np.ndim(pixels) == 0 else self._patch_means(pixels)
        if self._regions is not None:
            values[-1] = self.means[-1]
        return np.clip(values, self.low, self.high)

    def _patch_means(self, pixels: np.ndarray | float) -> np.ndarray:
        sums, sizes = (self.collect(m, smooth=False) for m in (np.asarray(pixels), np.ones(self.rings.npix)))
        return np.where(sizes > 0, sums / np.maximum(sizes, 1), self.means)

    def log_prior(self, values: np.ndarray) -> np.ndarray:
        """Return the Gaussian's ln p for values ``(count, ...)``, whatever the limits."""
        return -0.5 * ((values.T - self.means).T / self.rms) ** 2

    @property
    def prior_precision(self) -> float:
        """About one over the prior's variance, limits included."""
        return self.rms**-2.0 + 12 / (self.high - self.low) ** 2
