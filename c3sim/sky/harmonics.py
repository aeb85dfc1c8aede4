"""Whole-sky transforms on one rank, on complex a_lm ``(1 or 3, size)`` in healpy's order."""

import ducc0
import healpy
import numpy as np


def lmax_of(alm: np.ndarray) -> int:
    return healpy.Alm.getlmax(alm.shape[-1])


def multipoles(lmax: int) -> np.ndarray:
    """Return the l of each coefficient."""
    return np.concatenate([np.arange(m, lmax + 1, dtype=np.int32) for m in range(lmax + 1)])


def resize(alm: np.ndarray, lmax: int) -> np.ndarray:
    """Return the coefficients cut, or padded with zeros, to ``lmax``."""
    old = lmax_of(alm)
    if old >= lmax:
        return alm if old == lmax else np.compress(multipoles(old) <= lmax, alm, axis=-1)
    padded = np.zeros((len(alm), healpy.Alm.getsize(lmax)), complex)
    padded[:, multipoles(lmax) <= old] = alm
    return padded


def to_real(alm: np.ndarray) -> np.ndarray:
    """Return Commander's real coefficients, in the order l^2 + l + m."""
    lmax = lmax_of(alm)
    l, m = healpy.Alm.getlm(lmax)
    real = np.empty((len(alm), (lmax + 1) ** 2))
    real[:, l * (l + 1) - m] = np.sqrt(2) * alm.imag
    real[:, l * (l + 1) + m] = np.where(m > 0, np.sqrt(2), 1.0) * alm.real
    return real


def from_real(real: np.ndarray) -> np.ndarray:
    l, m = healpy.Alm.getlm(round(np.sqrt(real.shape[-1])) - 1)
    cosine, sine = real[:, l * (l + 1) + m].astype(float), real[:, l * (l + 1) - m].astype(float)
    return np.ascontiguousarray(np.where(m > 0, (cosine + 1j * sine) / np.sqrt(2), cosine))


def _parts(nmaps: int, lmax: int) -> list[tuple[int, slice]]:
    return [(0, slice(0, 1)), (2, slice(1, 3))][: 2 if nmaps == 3 and lmax >= 2 else 1]


def _geometry(nside: int) -> dict[str, np.ndarray]:
    return ducc0.healpix.Healpix_Base(nside, "RING").sht_info()


def synthesis(alm: np.ndarray, nside: int) -> np.ndarray:
    lmax, maps = lmax_of(alm), np.zeros((len(alm), 12 * nside**2))
    for spin, rows in _parts(len(alm), lmax):
        ducc0.sht.synthesis(alm=alm[rows], map=maps[rows], lmax=lmax, spin=spin, **_geometry(nside))
    return maps


def analysis(maps: np.ndarray, lmax: int, iterations: int = 0) -> np.ndarray:
    """Return the sum over pixels of conj(Y_lm) x map x area, refined by Jacobi iterations."""
    nside = healpy.npix2nside(maps.shape[-1])
    alm = np.zeros((len(maps), healpy.Alm.getsize(lmax)), complex)
    for spin, rows in _parts(len(maps), lmax):
        ducc0.sht.adjoint_synthesis(map=maps[rows], alm=alm[rows], lmax=lmax, spin=spin, **_geometry(nside))
    alm *= 4 * np.pi / maps.shape[-1]
    for _ in range(iterations):
        alm += analysis(maps - synthesis(alm, nside), lmax)
    return alm


def pixel_vectors(nside: int) -> np.ndarray:
    return np.array(healpy.pix2vec(nside, np.arange(12 * nside**2)))


def gaussian(fwhm: float, lmax: int) -> np.ndarray:
    """Return b_l = exp(-l (l + 1) sigma^2 / 2) of a width in arcmin."""
    l = np.arange(lmax + 1)
    return np.exp(-l * (l + 1) * np.radians(fwhm / 60) ** 2 / (16 * np.log(2)))
