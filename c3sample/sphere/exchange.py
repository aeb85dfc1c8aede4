"""Traffic between maps spread by ring and the pixels that each rank's scans see."""

import numpy as np
from numba import njit

from c3sample.sphere.chunks import in_chunks
from c3sample.sphere.layout import RingLayout


@njit(cache=True, nogil=True)
def _pick(maps: np.ndarray, places: np.ndarray, table: np.ndarray) -> None:
    for row in range(places.size):
        for column in range(len(maps)):
            table[row, column] = maps[column, places[row]]


@njit(cache=True, nogil=True)
def _add(table: np.ndarray, places: np.ndarray, maps: np.ndarray) -> None:
    for row in range(places.size):
        # A detector sees only a part of what all of them see together.
        for column in range(len(maps)):
            if table[row, column] != 0:
                maps[column, places[row]] += table[row, column]


class PixelExchange:
    """The route between ``rings`` and this rank's ``seen``, a list of distinct RING pixels.

    Maps are ``(k, rings.npix)``. Tables are ``(len(seen), k)``, with a pixel's values side by side, since
    scans visit pixels in no order. Making one and both of its methods are collective.
    """

    def __init__(self, rings: RingLayout, seen: np.ndarray) -> None:
        self._team, self._count = rings.team, len(seen)
        team = rings.team
        seen = np.asarray(seen, np.int64)
        owners = rings.owners(seen)
        self._wanted = [np.flatnonzero(owners == rank) for rank in range(team.size)]
        counts = team.allgather([places.size for places in self._wanted])
        asked = team.exchange(
            [seen[places] for places in self._wanted], [(theirs[team.rank],) for theirs in counts]
        )
        self._served = [np.searchsorted(rings.pixels, pixels).astype(np.uint64) for pixels in asked]

    def fetch(self, maps: np.ndarray) -> np.ndarray:
        """Return the float32 table of the maps' values at the seen pixels."""
        outgoing = [self._picked(np.ascontiguousarray(maps, np.float64), places) for places in self._served]
        if self._team.size == 1:
            return outgoing[0]
        table = np.empty((self._count, len(maps)), np.float32)
        parts = self._team.exchange(outgoing, [(places.size, len(maps)) for places in self._wanted])
        for places, part in zip(self._wanted, parts, strict=True):
            _records(table)[places] = _records(part)
        return table

    def accumulate(self, table: np.ndarray, *targets: np.ndarray) -> None:
        """Add the tables of all ranks to each of the maps ``targets``: the transpose of `fetch`."""
        parts = [table]
        if self._team.size > 1:
            outgoing = [table.take(places, axis=0) for places in self._wanted]
            parts = self._team.exchange(outgoing, [(places.size, table.shape[1]) for places in self._served])
        for places, part in zip(self._served, parts, strict=True):
            for target in targets:
                self._add_part(part, places, target)

    def _picked(self, maps: np.ndarray, places: np.ndarray) -> np.ndarray:
        table = np.empty((places.size, len(maps)), np.float32)
        in_chunks(self._team, places.size, lambda rows: _pick(maps, places[rows], table[rows]))
        return table

    def _add_part(self, table: np.ndarray, places: np.ndarray, maps: np.ndarray) -> None:
        in_chunks(self._team, places.size, lambda rows: _add(table[rows], places[rows], maps))


def _records(table: np.ndarray) -> np.ndarray:
    """View each row as one item, which numpy moves several times faster."""
    return table.view(f"V{table.shape[1] * table.itemsize}")[:, 0]
