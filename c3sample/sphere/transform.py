"""Spherical harmonic synthesis Y and its transpose, between a_lm spread by m and maps spread by ring.

One field is T, two are (E, B) and (Q, U), and three are both, in the HEALPix (COSMO) convention.
Across ranks a transform is a Legendre sum on each rank's m, one all-to-all, and FFTs on each rank's rings.
"""

import numpy as np
from ducc0 import sht

from c3sample.sphere.layout import AlmLayout, RingLayout

_SPINS = {1: ((0, slice(0, 1)),), 2: ((2, slice(0, 2)),), 3: ((0, slice(0, 1)), (2, slice(1, 3)))}


def _spins(nmaps: int, lmax: int) -> list[tuple[int, slice]]:
    return [(spin, rows) for spin, rows in _SPINS[nmaps] if spin <= lmax]


def synthesize(alm: np.ndarray, alms: AlmLayout, rings: RingLayout) -> np.ndarray:
    """Return Y a: maps ``(nmaps, rings.npix)`` from real a_lm ``(nmaps, alms.size)``."""
    return synthesize_packed(alms.to_complex(alm), alms, rings, np.empty((len(alm), rings.npix)))


def synthesize_packed(packed: np.ndarray, alms: AlmLayout, rings: RingLayout, maps: np.ndarray) -> np.ndarray:
    """Like ``synthesize``, from the complex a_lm of ``AlmLayout.to_complex`` into a given array."""
    threads = alms.team.threads
    if alms.lmax < 2:
        maps[:] = 0
    for spin, rows in _spins(len(packed), alms.lmax):
        common = {"lmax": alms.lmax, "theta": rings.theta, "spin": spin, "nthreads": threads}
        if alms.team.size == 1:
            sht.synthesis(alm=packed[rows], map=maps[rows], **common, **rings.ducc_rings)
            continue
        legendre = np.empty((len(maps[rows]), rings.theta.size, 0), complex)
        if alms.size:
            legendre = sht.alm2leg(alm=packed[rows], **common, **alms.ducc_orders)
        legendre = _from_orders_to_rings(legendre, alms, rings)
        if rings.npix:
            sht.leg2map(leg=legendre, map=maps[rows], nthreads=threads, **rings.ducc_rings)
    return maps


def adjoint(maps: np.ndarray, alms: AlmLayout, rings: RingLayout) -> np.ndarray:
    """Return Y' m, the exact transpose of ``synthesize``. Times the pixel area it approximates analysis."""
    packed = np.empty((len(maps), int((alms.lmax + 1 - alms.orders_of[alms.team.rank]).sum())), complex)
    return alms.from_complex(adjoint_packed(np.asarray(maps, np.float64), alms, rings, packed))


def adjoint_packed(maps: np.ndarray, alms: AlmLayout, rings: RingLayout, packed: np.ndarray) -> np.ndarray:
    """Like ``adjoint``, into given complex a_lm as ``AlmLayout.from_complex`` takes them."""
    threads = alms.team.threads
    if alms.lmax < 2:
        packed[:] = 0
    for spin, rows in _spins(len(maps), alms.lmax):
        common = {"lmax": alms.lmax, "theta": rings.theta, "spin": spin, "nthreads": threads}
        if alms.team.size == 1:
            sht.adjoint_synthesis(map=maps[rows], alm=packed[rows], **common, **rings.ducc_rings)
            continue
        legendre = np.empty((len(maps[rows]), 0, alms.lmax + 1), complex)
        if rings.npix:
            legendre = sht.map2leg(map=maps[rows], mmax=alms.lmax, nthreads=threads, **rings.ducc_rings)
        legendre = _from_rings_to_orders(legendre, alms, rings)
        if alms.size:
            sht.leg2alm(leg=legendre, alm=packed[rows], **common, **alms.ducc_orders)
    return packed


def _from_orders_to_rings(legendre: np.ndarray, alms: AlmLayout, rings: RingLayout) -> np.ndarray:
    """Trade ``(fields, all rings, my m)`` for ``(fields, my rings, all m)``."""
    shape = (len(legendre), rings.rings_of[rings.team.rank].size)
    parts = rings.team.exchange(
        [legendre.take(theirs, axis=1) for theirs in rings.rings_of],
        [(*shape, orders.size) for orders in alms.orders_of],
    )
    return np.concatenate(parts, axis=2).take(np.argsort(np.concatenate(alms.orders_of)), axis=2)


def _from_rings_to_orders(legendre: np.ndarray, alms: AlmLayout, rings: RingLayout) -> np.ndarray:
    """Trade ``(fields, my rings, all m)`` for ``(fields, all rings, my m)``."""
    count = alms.orders_of[alms.team.rank].size
    parts = rings.team.exchange(
        [legendre.take(orders, axis=2) for orders in alms.orders_of],
        [(len(legendre), theirs.size, count) for theirs in rings.rings_of],
    )
    traded = np.empty((len(legendre), rings.theta.size, count), complex)
    for theirs, part in zip(rings.rings_of, parts, strict=True):
        traded[:, theirs] = part
    return traded
