"""Commander's file of starting bandpass shifts and proposal covariances."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from c3store.textfile import read_rows


@dataclass(frozen=True)
class ShiftFile:
    """Both arrays are ``(1 + ndet,)``: the band, then the detectors' offsets from it.

    ``start`` is in GHz. ``free`` marks the shifts that have a proposal variance.
    """

    start: np.ndarray
    free: np.ndarray


def read_shift_file(path: Path, detectors: Sequence[str]) -> ShiftFile:
    """Read rows ``INIT label 1 value`` and ``PROP label label 1 covariance``; skip other detectors."""
    places = {label.upper(): place for place, label in enumerate(["MEAN", *detectors])}
    start, free = np.zeros(len(places)), np.zeros(len(places), bool)
    for row in read_rows(path):
        kind = row.text(0).upper()
        if kind not in ("INIT", "PROP"):
            raise row.error(f"starts with {row.text(0)!r}, not with INIT or PROP")
        count = 1 if kind == "INIT" else 2
        labels = {row.text(1 + column).upper() for column in range(count)}
        if row.integer(1 + count) != 1:
            raise row.error("a bandpass has one parameter, so its number must be 1")
        value = row.real(2 + count)
        place = places.get(labels.pop()) if len(labels) == 1 else None
        if place is not None and kind == "INIT":
            start[place] = value
        elif place is not None:
            if value < 0:
                raise row.error(f"the variance {value:g} is negative")
            free[place] = value > 0
    return ShiftFile(start, free)
