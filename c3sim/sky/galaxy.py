"""A made-up Galaxy: a clumpy plane that is brightest towards the centre, and masks that hide it."""

import healpy
import numpy as np

from c3sim.sky import harmonics
from c3sim.sky.spectra import draw_field

# Finer structure comes from the Gaussian field that is added to this shape.
HIGHEST_L = 192
_SCALE_HEIGHT = np.radians(4.0)


def _outline(nside: int) -> np.ndarray:
    x, _, z = harmonics.pixel_vectors(nside)
    return (0.03 + np.exp(-np.abs(z) / _SCALE_HEIGHT)) * (1.2 + x) ** 1.5


def draw_galaxy(
    generator: np.random.Generator, peaks: tuple[float, float], nmaps: int, lmax: int
) -> np.ndarray:
    """Return a_lm whose I and P peak at the given heights, polarised mostly across the plane."""
    lmax = min(lmax, HIGHEST_L)
    nside = max(2 ** int(np.ceil(np.log2(lmax))) // 2, 16)
    roughness = np.zeros((4, lmax + 1))
    roughness[0, 2:] = 0.15 * np.arange(2, lmax + 1) ** -0.5
    clumps, twist = (harmonics.synthesis(draw_field(generator, roughness, 1), nside)[0] for _ in range(2))
    brightness = _outline(nside) * np.exp(clumps)
    maps = brightness * np.array([np.ones_like(twist), np.cos(2 * twist), np.sin(2 * twist)])[:nmaps]
    # A taper, since a sharp cut in l would ring to negative brightness.
    taper = np.exp(-4 * (harmonics.multipoles(lmax) / lmax) ** 2)
    alm = harmonics.analysis(maps, lmax) * taper
    smooth = harmonics.synthesis(alm, nside)
    alm[0] *= peaks[0] / smooth[0].max()
    if nmaps == 3:
        alm[1:] *= peaks[1] / np.hypot(*smooth[1:]).max()
    return alm


def galactic_mask(nside: int, kept: float) -> np.ndarray:
    """Return True on the faintest share ``kept`` of the sky."""
    coarse = min(nside, 128)
    brightness = _outline(coarse)
    return healpy.ud_grade((brightness <= np.quantile(brightness, kept)).astype(np.float32), nside) > 0.5
