"""What looks at the sky, and what every component of the sky offers it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from c3sample.chain.writer import Record
from c3sim.description.instrument import Band
from c3sim.sky.bandpasses import Response

Keys = dict[str, Any]


@dataclass(frozen=True)
class Channel:
    """A band, or one detector of it. ``beam`` is b_l times the pixel window, ``(nmaps, lmax + 1)``.

    A detector has its own response and ``beam``; ``band_beam`` is always the band's.
    """

    label: str
    band: Band
    response: Response
    beam: np.ndarray
    band_beam: np.ndarray
    gain: float = 1.0


class Component:
    """A part of the true sky. Signals are in the channel's unit."""

    label: str

    def harmonics(self, channel: Channel) -> np.ndarray | None:
        """Return the a_lm of the signal before the beam and the gain, if it is a field."""
        return None

    def add_intensity(self, channel: Channel, intensity: np.ndarray) -> None:
        """Add the part of the signal that is defined pixel by pixel."""

    def record(self) -> Record:
        """Return the true values under their paths in a chain."""
        return {}

    def describe(self, folder: Path) -> Keys:
        """Write the files that state the priors, and return the component's keys without their number."""
        raise NotImplementedError
