"""How a band sees point sources: each one's beam at the pixel centres, in 1/sr, as a sparse matrix."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline

from c3sample.instrument.band import Band
from c3sample.instrument.band_files import FWHM_PER_SIGMA, is_hdf5, read_radial_profile
from c3sample.sky.component_files import read_febecop
from c3sample.sphere.layout import RingLayout

Profile = Callable[[np.ndarray], np.ndarray]
Footprints = tuple[list[np.ndarray], list[np.ndarray]]
"""Each source's RING pixels, and its beam there."""

# A profile is cut where it stays under this share of its peak.
_FLOOR = 1e-3
# A b_l that is still above this at lmax would ring in real space.
_TRUNCATED = 0.01
# Pixel centres no longer integrate a beam that is narrower than this many pixels.
_RESOLVED_FWHM = 1.5
# Every rank works out whole beams, for this many sources at a time, before it keeps its own pixels.
_BATCH = 256


def harmonic_profile(beam: np.ndarray) -> tuple[Profile, float]:
    """Return sum_l (2l + 1) / 4 pi b_l P_l against the angle in radians, and the radius at which it is cut.

    A beam that lmax cuts short is taken as the Gaussian that has the same value there.
    """
    lmax, peak = beam.size - 1, beam.max()
    if abs(beam[-1]) > _TRUNCATED * peak:
        variance = max(-2 * np.log(abs(beam[-1]) / peak) / max(lmax * (lmax + 1), 1), 1e-14)
        radius = min(np.sqrt(-2 * variance * np.log(_FLOOR)), np.pi)
        return lambda angle: peak * np.exp(-0.5 * angle**2 / variance) / (2 * np.pi * variance), radius
    series = (2 * np.arange(lmax + 1) + 1) / (4 * np.pi) * beam
    fwhm = FWHM_PER_SIGMA / np.sqrt(2 * np.pi * series.sum())
    angles = np.linspace(0, min(3 * fwhm, np.pi), 1000)
    values = np.polynomial.legendre.legval(np.cos(angles), series)
    return CubicSpline(angles, values), angles[np.flatnonzero(np.abs(values) >= _FLOOR * values[0])[-1]]


def _tabulated_profile(path: Path) -> tuple[Profile, float]:
    radii, values = read_radial_profile(path)
    fine = np.linspace(0, radii[-1], 20000)
    integral = 2 * np.pi * np.trapezoid(np.interp(fine, radii, values) * np.sin(fine), fine)
    return lambda angle: np.interp(angle, radii, values) / integral, radii[-1]


def _round_footprints(
    rings: RingLayout, directions: np.ndarray, profile: Profile, radius: float
) -> Footprints:
    import healpy

    nside, area = rings.nside, rings.pixel_area
    discs = [healpy.query_disc(nside, direction, radius) for direction in directions]
    nearest = healpy.vec2pix(nside, *directions.T)
    discs = [disc if disc.size else nearest[k : k + 1] for k, disc in enumerate(discs)]
    sizes = [disc.size for disc in discs]
    chords = np.transpose(healpy.pix2vec(nside, np.concatenate(discs))) - np.repeat(directions, sizes, axis=0)
    angles = 2 * np.arcsin(np.minimum(np.linalg.norm(chords, axis=1) / 2, 1))
    values = np.split(profile(np.minimum(angles, radius)), np.cumsum(sizes)[:-1])
    fwhm = FWHM_PER_SIGMA / np.sqrt(2 * np.pi * float(profile(np.zeros(1))[0]))
    if fwhm < _RESOLVED_FWHM * np.sqrt(area):
        values = [beam / (beam.sum() * area) if beam.size > 1 else np.full(1, 1 / area) for beam in values]
    return discs, values


def _footprints(band: Band, directions: np.ndarray) -> Iterator[Footprints]:
    path, rings = band.settings.source_beam_file, band.rings
    batches = {first: directions[first : first + _BATCH] for first in range(0, len(directions), _BATCH)}
    if path is not None and is_hdf5(path):
        for first, batch in batches.items():
            pixels, values = read_febecop(path, band.label, rings.nside, batch, first + 1)
            yield pixels, [beam / (beam.sum() * rings.pixel_area) for beam in values]
    else:
        profile, radius = harmonic_profile(band.beam[0]) if path is None else _tabulated_profile(path)
        yield from (_round_footprints(rings, batch, profile, radius) for batch in batches.values())


def _own_pixels(rings: RingLayout, pixels: list[np.ndarray], values: list[np.ndarray]) -> sparse.csc_array:
    sources = np.repeat(np.arange(len(pixels), dtype=np.int32), [part.size for part in pixels])
    every = np.concatenate(pixels)
    mine = rings.owners(every) == rings.team.rank
    places = np.searchsorted(rings.pixels, every[mine]).astype(np.int32)
    return sparse.csc_array(
        (np.concatenate(values)[mine], (places, sources[mine])), shape=(rings.npix, len(pixels))
    )


def source_beams(band: Band, directions: np.ndarray) -> sparse.csc_array:
    """Return ``(rings.npix, sources)``: beams of unit integral at this rank's pixels."""
    return sparse.hstack([_own_pixels(band.rings, *batch) for batch in _footprints(band, directions)], "csc")
