"""Y' W Y at low l as a dense matrix, exactly, for pixel weights W of any resolution.

A product of two harmonics up to lmax is a trigonometric polynomial of degree 2 lmax in both angles. So the
weights act only through their moments against those, and a grid of that degree can stand in for the map.
"""

from functools import lru_cache

import numpy as np
from ducc0 import sht

from c3sample.sphere.layout import RingLayout


def whole_indices(lmax: int) -> tuple[np.ndarray, np.ndarray]:
    """Return l and m of whole a_lm, in the order l^2 + l + m."""
    l = np.repeat(np.arange(lmax + 1), 2 * np.arange(lmax + 1) + 1)
    return l, np.arange(l.size) - l * (l + 1)


def _colatitudes(lmax: int) -> np.ndarray:
    return (np.arange(2 * lmax + 1) + 0.5) * np.pi / (2 * lmax + 1)


@lru_cache(maxsize=32)
def _interpolation(rings: RingLayout, lmax: int) -> np.ndarray:
    """Return ``(2, grid, my rings)``: the shares of the grid's colatitudes in cosine and sine series."""
    grid, theta = _colatitudes(lmax), rings.theta[rings.rings_of[rings.team.rank]]
    degrees = np.arange(grid.size)[:, None]
    series = ((np.cos, degrees), (np.sin, degrees + 1))
    return np.array([np.linalg.solve(wave(n * grid), wave(n * theta)) for wave, n in series])


@lru_cache(maxsize=8)
def _harmonics(lmax: int, nmaps: int) -> list[tuple[int, np.ndarray, np.ndarray]]:
    """For each Stokes parameter: (first a_lm that reaches it, profiles ``(grid, k)``, wave of each of the k).

    A harmonic is a profile in colatitude times a wave: cos(m phi) for m >= 0, else sin(m phi).
    """
    l, m = whole_indices(lmax)
    theta, norm = _colatitudes(lmax), np.where(m == 0, 1.0, np.sqrt(2.0))

    def legendre(spin: int, field: int) -> np.ndarray:
        columns = np.zeros((1 + spin // 2, theta.size, l.size), complex)
        orders = np.arange(lmax + 1)
        for degree in range(spin, lmax + 1):
            alm = np.zeros((len(columns), (lmax + 1) * (lmax + 2) // 2), complex)
            alm[field, (orders * (2 * lmax + 1 - orders) // 2 + degree)[: degree + 1]] = 1
            leg = sht.alm2leg(alm=alm, lmax=lmax, theta=theta, spin=spin)
            columns[:, :, l == degree] = leg[:, :, np.abs(m[l == degree])]
        return columns * norm

    stokes = [(0, legendre(0, 0)[0].real, m)]
    if nmaps == 3:
        e, b, sign = legendre(2, 0), legendre(2, 1), np.sign(m)
        stokes.append((l.size, np.hstack([e[0].real, sign * b[0].imag]), np.concatenate([m, -m])))
        stokes.append((l.size, np.hstack([sign * e[1].imag, b[1].real]), np.concatenate([-m, m])))
    return stokes


def _wave_products(blocks: np.ndarray, rings: RingLayout, lmax: int) -> np.ndarray:
    """Return ``(blocks, grid, wave, wave)``: sums of weight times two waves, at the grid's colatitudes."""
    moments = np.zeros((len(blocks), 2 * lmax + 1, 2 * lmax + 1), complex)
    if rings.npix:
        fourier = sht.map2leg(map=blocks, mmax=2 * lmax, nthreads=rings.team.threads, **rings.ducc_rings)
        for parity, shares in enumerate(_interpolation(rings, lmax)):
            moments[:, :, parity::2] = shares @ fourier[:, :, parity::2]
    count = 4 * lmax + 1
    weights = np.fft.irfft(rings.team.sum(moments), count)
    orders = np.arange(-lmax, lmax + 1)[:, None]
    phases = orders * 2 * np.pi * np.arange(count) / count
    waves = np.where(orders >= 0, np.cos(phases), np.sin(phases))
    return (waves * weights[:, :, None, :]) @ waves.T


def coupling(blocks: np.ndarray, rings: RingLayout, lmax: int) -> np.ndarray:
    """Return Y' W Y over whole T (and E, B) a_lm, on every rank, for ``blocks`` II or II IQ IU QQ QU UU."""
    nmaps = 1 if len(blocks) == 1 else 3
    stokes = _harmonics(lmax, nmaps)
    matrix = np.zeros((nmaps * (lmax + 1) ** 2,) * 2)
    pairs = zip(*np.triu_indices(nmaps), _wave_products(blocks, rings, lmax), strict=True)
    for first, second, products in pairs:
        if not products.any():
            continue
        (top, profiles, waves), (left, others, other_waves) = stokes[first], stokes[second]
        part = np.empty((waves.size, other_waves.size))
        for wave in range(-lmax, lmax + 1):
            chosen = waves == wave
            part[chosen] = profiles[:, chosen].T @ (products[:, wave + lmax, other_waves + lmax] * others)
        down, across = slice(top, top + waves.size), slice(left, left + other_waves.size)
        matrix[down, across] += part
        if first != second:
            matrix[across, down] += part.T
    return matrix
