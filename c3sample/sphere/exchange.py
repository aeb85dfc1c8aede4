"""Traffic between maps spread by ring and the pixels that each rank's scans see."""

import numpy as np

from c3sample.sphere.layout import RingLayout


class PixelExchange:
    """The route between ``rings`` and this rank's ``seen``, a list of distinct RING pixels.

    Making one and both of its methods are collective.
    """

    def __init__(self, rings: RingLayout, seen: np.ndarray) -> None:
        self._rings, self._count = rings, len(seen)
        team = rings.team
        seen = np.asarray(seen, np.int64)
        owners = rings.owners(seen)
        self._wanted = [np.flatnonzero(owners == rank) for rank in range(team.size)]
        counts = team.allgather([places.size for places in self._wanted])
        asked = team.exchange(
            [seen[places] for places in self._wanted], [(theirs[team.rank],) for theirs in counts]
        )
        self._served = [np.searchsorted(rings.pixels, pixels) for pixels in asked]

    def fetch(self, maps: np.ndarray) -> np.ndarray:
        """Return ``(k, len(seen))``, the values of maps ``(k, rings.npix)`` at the seen pixels."""
        return self._route(maps, self._served, self._wanted, self._count)

    def accumulate(self, sums: np.ndarray) -> np.ndarray:
        """Return ``(k, rings.npix)``, all ranks' ``(k, len(seen))`` added up: the transpose of ``fetch``."""
        return self._route(sums, self._wanted, self._served, self._rings.npix)

    def _route(
        self, values: np.ndarray, sources: list[np.ndarray], targets: list[np.ndarray], size: int
    ) -> np.ndarray:
        parts = self._rings.team.exchange(
            [values.take(places, axis=1) for places in sources],
            [(len(values), places.size) for places in targets],
        )
        total = np.zeros((len(values), size), values.dtype)
        for places, part in zip(targets, parts, strict=True):
            for row, addend in zip(total, part, strict=True):
                row[places] += addend
        return total
