"""The sky modes that move with the gains, and what the priors and the map-only bands say about them.

The amplitudes go from a to (1 + c0) a + sum_k c_k v_k. Each v_k is a dipole along the solar one: the CMB's,
or a band's own. If N amplitudes are free and K of the v_k, the scaling has the Jacobian (1 + c0)^(N - K - 1).
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from c3sample.tod.gain.map_fit import MapFit, Mode

if TYPE_CHECKING:
    from c3sample.compsep.system import AmplitudeSystem
    from c3sample.sky.model import SkyModel
    from c3sample.sky.state import SkyState
    from c3sample.state import ChainState

_LONGITUDE, _LATITUDE = math.radians(264.00), math.radians(48.24)
DIPOLE_AXES = np.array(
    [
        [
            math.cos(_LATITUDE) * math.cos(_LONGITUDE),
            math.cos(_LATITUDE) * math.sin(_LONGITUDE),
            math.sin(_LATITUDE),
        ]
    ]
)
"""Galactic unit vectors, (D, 3), of the dipoles for which the first pass has templates."""
SOLAR_DIPOLE = 3362.7e-6 * DIPOLE_AXES[0]
"""In K_CMB. Only a cold start assumes it."""


@dataclass(frozen=True)
class Dipole:
    """A few amplitudes of one component, and the dipoles in K_CMB, (D,), that they add to bands."""

    label: str
    places: tuple[int, np.ndarray]
    values: np.ndarray
    responses: dict[str, np.ndarray]

    def add_to(self, vector: np.ndarray, system: AmplitudeSystem, amount: float) -> np.ndarray:
        system.space.view(vector, self.label)[self.places] += amount * self.values
        return vector


@dataclass(frozen=True)
class SkyModes:
    """The priors give ln p = gradient.c - c.precision.c/2 + jacobian ln(1 + c0); c0 only if ``scales``."""

    system: AmplitudeSystem
    state: SkyState
    dipoles: Sequence[Dipole]
    scales: bool
    gradient: np.ndarray
    precision: np.ndarray
    jacobian: int
    responses: dict[str, np.ndarray]
    """For each TOD band, (1 + D, modes): the change in its sky's scale and dipoles."""
    maps: Sequence[MapFit]

    def draw_map_gains(self, c: np.ndarray, rng: np.random.Generator | None) -> dict[str, float] | None:
        """Return the sampled gains of map-only bands given c, or None if one leaves its limits."""
        gains: dict[str, float] = {}
        for fit in self.maps:
            drawn = fit.draw_gain(c, rng)
            if drawn is None:
                return None
            gains |= drawn
        return gains

    def moved(self, c: np.ndarray, map_gains: Mapping[str, float]) -> SkyState:
        amplitudes = self.system.pack(self.state)
        if self.scales:
            amplitudes += c[0] * self.system.free_part(amplitudes)
        for dipole, amount in zip(self.dipoles, c[self.scales :], strict=True):
            dipole.add_to(amplitudes, self.system, amount)
        return self.system.unpack(replace(self.state, gains={**self.state.gains, **map_gains}), amplitudes)


def _dipoles(sky: SkyModel, state: SkyState, labels: Sequence[str]) -> Iterator[Dipole]:
    for axis, unit in zip(DIPOLE_AXES, np.eye(len(DIPOLE_AXES)), strict=True):
        for label in labels:
            component = sky.components[label]
            if component.settings.type == "cmb" and sky.diffuse[label].alms.lmax >= 1:
                alms = sky.diffuse[label].alms
                places = np.flatnonzero(alms.l == 1)
                # axis.n in real harmonics, for m = -1, 0, 1, in uK.
                values = (
                    math.sqrt(4 * math.pi / 3) * np.array([axis[1], axis[2], -axis[0]])[alms.m[places] + 1]
                )
                bands = [band for band in sky.bands.values() if band.sees(label)]
                responses = {b.label: 1e-6 * state.gains[b.label] * b.beam[0, 1] * unit for b in bands}
                yield Dipole(label, (0, places), values, responses)
            elif component.settings.type == "md":
                for row, name in enumerate(component.bands):
                    yield Dipole(label, (row, np.arange(1, 4)), axis, {name: sky.bands[name].kelvin * unit})


def _can_move(system: AmplitudeSystem, direction: np.ndarray) -> bool:
    held = direction - system.free_part(direction)
    return system.dot(held, held) <= 1e-20 * system.dot(direction, direction) and system.allows(direction)


def _tod_sky_is_free(sky: SkyModel, system: AmplitudeSystem, state: SkyState, tod: Sequence[str]) -> bool:
    """Tell whether scaling the free amplitudes scales all that the TOD bands see, their monopoles aside."""
    amplitudes = system.pack(state)
    held = system.unpack(state, amplitudes - system.free_part(amplitudes))
    labels = [label for label, values in held.amplitudes.items() if sky.team.sum(np.count_nonzero(values))]
    for name in tod if labels else ():
        signal = sky.signal(held, name, labels)
        signal[0] -= sky.team.sum(signal[0].sum()) / sky.bands[name].rings.total
        # A nanokelvin allows for rounding.
        if sky.team.sum(np.count_nonzero(abs(signal) * sky.bands[name].kelvin > 1e-9)):
            return False
    return True


def _free_labels(sky: SkyModel) -> list[str]:
    groups = sky.settings.solver.groups
    return [
        label
        for label, component in sky.components.items()
        if sky.settings.run.sample_amplitudes
        and (not groups or any(group.holds(label, component.settings.type) for group in groups))
    ]


def sky_modes(
    sky: SkyModel, chain: ChainState, tod: Sequence[str], may_scale: bool = True
) -> SkyModes | None:
    """Return the modes that are free to move, for the TOD bands ``tod``, or None if there are none."""
    state, labels = chain.sky, _free_labels(sky)
    if not labels:
        return None
    system = sky.system(state, {}, labels)
    scaled = system.free_part(system.pack(state))

    def vector(dipole: Dipole | None) -> np.ndarray:
        return scaled if dipole is None else dipole.add_to(np.zeros(scaled.size), system, 1.0)

    dipoles = [dipole for dipole in _dipoles(sky, state, labels) if _can_move(system, vector(dipole))]
    # Until they are first drawn the amplitudes may be anything, and the Jacobian could run away.
    scales = may_scale and chain.iteration > 1 and system.allows(scaled)
    scales = scales and _tod_sky_is_free(sky, system, state, tod)
    directions: list[Dipole | None] = [None, *dipoles] if scales else [*dipoles]
    if not directions:
        return None

    def products(image: np.ndarray) -> np.ndarray:
        return np.array([system.dot(vector(direction), image) for direction in directions])

    def mode(dipole: Dipole | None, band: str) -> Mode | None:
        if dipole is not None and band not in dipole.responses:
            return None
        return system.unpack(state, vector(dipole)), labels if dipole is None else [dipole.label]

    responses = {name: np.zeros((1 + len(DIPOLE_AXES), len(directions))) for name in tod}
    for name, response in responses.items():
        response[0, 0] = scales
        for column, dipole in enumerate(dipoles, start=int(scales)):
            response[1:, column] = dipole.responses.get(name, 0.0)
    maps = [
        MapFit(sky, state, data, [mode(direction, name) for direction in directions])
        for name, data in chain.maps.items()
        if name not in tod
    ]
    precision = np.array([products(system.apply(vector(direction))) for direction in directions])
    jacobian = system.free_count - len(dipoles) - 1 if scales else 0
    gradient = products(system.gradient(state))
    return SkyModes(system, state, dipoles, scales, gradient, precision, jacobian, responses, maps)
