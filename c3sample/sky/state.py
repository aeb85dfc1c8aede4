"""The sky's part of the chain's state."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, kw_only=True)
class SkyState:
    """Everything that the sky steps draw. Arrays are shared between states, so nothing writes into them."""

    amplitudes: Mapping[str, np.ndarray] = field(default_factory=dict)
    """By component: this rank's a_lm ``(nmaps, size)``, numbers ``(bands, k)`` or mJy ``(nmaps, nsrc)``."""
    spectra: Mapping[str, Any] = field(default_factory=dict)
    """By diffuse component: the state of its power-spectrum prior."""
    parameters: Mapping[str, Any] = field(default_factory=dict)
    """By diffuse component: its spectral parameters, or its line ratios."""
    source_indices: Mapping[str, np.ndarray] = field(default_factory=dict)
    """By catalogue: the two spectral parameters of each source, ``(2, nmaps, nsrc)``."""
    gains: Mapping[str, float] = field(default_factory=dict)
    shifts: Mapping[str, np.ndarray] = field(default_factory=dict)
    """By band: its bandpass shift, then each detector's offset from it."""
    noise_scales: Mapping[str, float] = field(default_factory=dict)
    """By band: the factor on its noise rms."""
    tuning: Mapping[str, np.ndarray] = field(default_factory=dict)
    """Tuned proposals, the same on every rank, but for ``<component>/alm``: this rank's reference a_lm."""

    def updated(self, name: str, label: str, value: Any) -> "SkyState":
        """Return this state with one entry of the mapping ``name`` replaced."""
        return dataclasses.replace(self, **{name: {**getattr(self, name), label: value}})
