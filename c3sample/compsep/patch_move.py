"""The exact move of spectral parameters that have a value for each region or pixel.

Beams couple the patches, so all move at once, by Hamiltonian Monte Carlo on the true posterior. The a_lm
follow by a shift K_l Y'W [(theta' - theta) abar], where abar is the component's map as it was at the end of the
burn-in. A shift that does not depend on the a_lm has a unit Jacobian, and abar may be any map.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import minimize

from c3sample.compsep.hamiltonian import Point, bounce, first_step, hamiltonian_move, tuned_step
from c3sample.compsep.inversion import draw_by_inversion
from c3sample.compsep.likelihood import BandTerm, MarginalPosterior, Trial
from c3sample.compsep.smoothed_maps import regraded
from c3sample.instrument.band import alm_layout
from c3sample.sky.channel import STOKES_BLOCKS, length, overlap, within
from c3sample.sky.diffuse import DiffuseComponent
from c3sample.sky.indices import IndexState
from c3sample.sky.patches import Patches
from c3sample.sky.state import SkyState
from c3sample.sphere.transform import adjoint, synthesize

if TYPE_CHECKING:
    pass

_MOST_STEPS = 12
_PROBE = 1e-6


@dataclass(frozen=True)
class Target:
    """One parameter of one component in one Stokes group."""

    component: DiffuseComponent
    name: tuple[str, int]

    @property
    def patches(self) -> Patches:
        return self.component.emission.patches[self.name]

    def __str__(self) -> str:
        return f"{self.component.label}/{self.name[0]}_{self.name[1]}"


def with_references(state: SkyState, targets: Sequence[Target], renew: bool) -> SkyState:
    """Return the state with the maps and values about which the moves are linearised."""
    for target in targets:
        component, parameters = target.component, state.parameters[target.component.label]
        if renew or f"{target}/values" not in state.tuning:
            whole = component.alms.gather(state.amplitudes[component.label]).astype(np.float32)
            state = state.updated("tuning", f"{component.label}/alm", whole)
            mean = parameters.values[target.name][target.patches.free].mean()
            state = state.updated("tuning", f"{target}/values", np.array(mean))
    return state


class _Field:
    """A target's part in the move: how the a_lm follow it, its masses, and its force."""

    def __init__(self, target: Target, posterior: MarginalPosterior, central: SkyState) -> None:
        self.component, self.name, self._transport = target.component, target.name, posterior.transport
        component, transport = self.component, self._transport
        self.emission, self.label = component.emission, component.label
        self.patches = patches = self.emission.patches[self.name]
        self.rows = list(patches.rows)
        self._probe = _PROBE * (patches.high - patches.low)
        self.start = posterior.start.state.parameters[self.label]
        self._alm = component.alms.scatter(central.tuning[f"{self.label}/alm"]).astype(float)
        self._map = synthesize(self._alm, component.alms, component.rings)
        self._map[[row for row in range(component.nmaps) if row not in self.rows]] = 0
        mixing = transport.mixing(central)
        probed = central.updated("parameters", self.label, self._probed(central.parameters[self.label]))
        slope = (transport.mixing(probed) - mixing)[:, :, [transport.labels.index(self.label)]] / self._probe
        if self.rows in ([1], [2]):
            # The typical mixing is that of Q and U together, of which the probe moved only one.
            slope *= 2
        following = transport.solve(mixing, mixing, -transport.overlap(mixing, slope), transport.movable)[
            ..., 0
        ]
        self._follows = patches.group.likelihood == "joint"
        following *= self._follows
        self._spread = transport.column(self.label, following)
        self.masses = self._masses(posterior, mixing, slope[..., 0], following)[patches.free]

    def _probed(self, parameters: IndexState) -> IndexState:
        """Return the parameters with this one a little larger everywhere."""
        old = parameters.fields[self.name[0]]
        larger = old[self.rows[0]] + self._probe
        rows = tuple(larger if row in self.rows else field for row, field in enumerate(old))
        return IndexState({**parameters.fields, self.name[0]: rows}, parameters.values)

    def _masses(
        self, posterior: MarginalPosterior, mixing: np.ndarray, slope: np.ndarray, following: np.ndarray
    ) -> np.ndarray:
        """Return about one over each patch's variance: from the bands, the a_lm's prior, and abar's own error."""
        transport, component, rings = self._transport, self.component, self.component.rings
        top, number = component.alms.lmax + 1, transport.labels.index(self.label)
        by_band = (transport.weights * (slope + np.einsum("fbc,lfc->lfb", mixing, following)) ** 2)[:top]
        by_prior = (transport.precision * following**2).sum(axis=-1)[:top]
        unit = np.broadcast_to(np.eye(len(transport.labels))[:, [number]], (*following.shape, 1))
        variance = transport.solve(mixing, mixing, unit, transport.movable)[:, :, number, 0]
        by_error = 2 * (variance * (transport.weights * slope**2).sum(axis=-1))[:top] * self._follows
        modes = 2 * np.arange(top) + 1.0
        power = (
            np.diagonal(component.alms.cross_power(self._alm, self._alm), axis1=1, axis2=2) * modes[:, None]
        )
        # A patch cuts the map, which spreads its power up to the multipoles of the patch's own size.
        power = (
            power
            + power.sum(axis=0)
            * (modes * (np.arange(top) ** 2 < self.patches.free.size))[:, None]
            / self.patches.free.size
        )
        shares = power / np.maximum(power.sum(axis=0), 1e-300)
        information = np.zeros(rings.npix)
        for row in self.rows:
            density = np.full(rings.npix, shares[:, row] @ by_prior[:, row])
            for term, level in zip(posterior.terms, shares[:, row] @ by_band[:, row], strict=True):
                if level > 0:
                    depth = regraded(term.noise.diagonal[row : row + 1], term.band.rings, rings)[0]
                    density += level * depth * rings.total / max(rings.team.sum(depth.sum()), 1e-300)
            information += (
                rings.pixel_area * density * self._map[row] ** 2 + modes @ by_error[:, row] / rings.total
            )
        return self.patches.collect(information, smooth=False) + self.patches.prior_precision

    def shift(self, parameters: IndexState) -> np.ndarray:
        """Return how the a_lm follow, from the start to these parameters."""
        space, component, rings = self._transport.space, self.component, self.component.rings
        source = np.zeros(space.size)
        change = parameters.fields[self.name[0]][self.rows[0]] - self.start.fields[self.name[0]][self.rows[0]]
        if self._follows:
            space.view(source, self.label)[:] = adjoint(
                rings.pixel_area * change * self._map, component.alms, rings
            )
        return self._spread(source, np.empty_like(source))

    def force_by_shift(self, gradient: np.ndarray) -> np.ndarray:
        """Return the transpose of `shift`, as a map."""
        component, rings = self.component, self.component.rings
        if not self._follows:
            return np.zeros(rings.npix)
        alm = self._transport.space.view(
            self._spread.transposed(gradient, np.empty_like(gradient)), self.label
        )
        return rings.pixel_area * (self._map * synthesize(alm, component.alms, rings)).sum(axis=0)

    def force_by_band(
        self, state: SkyState, term: BandTerm, weighted: np.ndarray, sky: np.ndarray
    ) -> np.ndarray:
        """Return the derivative of a band's ln L by the parameter's map, given N^-1 r and the amplitude map."""
        band, rings, force = term.band, self.component.rings, np.zeros(self.component.rings.npix)
        blocks = [
            block
            for block in STOKES_BLOCKS
            if length(overlap(block, term.rows)) and any(block.start <= row < block.stop for row in self.rows)
        ]
        if not blocks or not self.component.is_seen_by(band):
            return force
        channel, parameters = term.calibrate(state), state.parameters[self.label]
        here, there = (
            self.emission.mixing(p, channel.response) for p in (parameters, self._probed(parameters))
        )
        alms = alm_layout(min(band.alms.lmax, max(self.component.alms.lmax, 3 * rings.nside - 1)), band.team)
        for block in blocks:
            alm = adjoint(weighted[within(block, term.rows)], alms, band.rings) * band.beam[block][:, alms.l]
            for row, pull in enumerate(synthesize(alm, alms, rings), start=block.start):
                force += pull * sky[row] * (there[row] - here[row])
        return force * (channel.gain * rings.pixel_area / self._probe)


class PatchMove:
    """The free patches of some targets, as one position in which each has about unit width."""

    def __init__(self, posterior: MarginalPosterior, targets: Sequence[Target]) -> None:
        self._posterior, state = posterior, posterior.start.state
        self._name = f"{targets[0]}/step"
        central = _central(state, targets)
        self._fields = [_Field(target, posterior, central) for target in targets]
        self._stiffness = np.sqrt(np.concatenate([field.masses for field in self._fields]))
        self._ends = np.cumsum([field.masses.size for field in self._fields])[:-1]
        self._start, self._low, self._high = (
            self._stiffness * np.concatenate([np.broadcast_to(pick(f), f.masses.shape) for f in self._fields])
            for pick in (
                lambda f: f.start.values[f.name][f.patches.free],
                lambda f: f.patches.low,
                lambda f: f.patches.high,
            )
        )

    def _trial(self, position: np.ndarray) -> tuple[Trial, float]:
        """Return the sky at a position, and the ln prior of the parameters."""
        start = self._posterior.start
        state, step, log_prior = start.state, np.zeros(start.vector.size), 0.0
        for field, part in zip(self._fields, np.split(position / self._stiffness, self._ends), strict=True):
            values, patches = field.start.values[field.name].copy(), field.patches
            values[patches.free] = np.clip(part, patches.low, patches.high)
            parameters = field.emission.with_values(state.parameters[field.label], field.name, values)
            state = state.updated("parameters", field.label, parameters)
            step += field.shift(parameters)
            log_prior += patches.log_prior(values)[patches.free].sum()
        return Trial(state, start.vector + self._posterior.transport.level(step)), log_prior

    def _point(self, position: np.ndarray) -> Point[Trial]:
        posterior, (trial, log_prior) = self._posterior, self._trial(position)
        log_density, gradient = posterior.prior_force(trial.vector)
        response, chi_squares = posterior.response(trial.state), []
        skies = {
            f.label: synthesize(
                posterior.space.view(trial.vector, f.label), f.component.alms, f.component.rings
            )
            for f in {field.label: field for field in self._fields}.values()
        }
        forces = [np.zeros(field.component.rings.npix) for field in self._fields]

        def weighted_residuals() -> Iterator[np.ndarray]:
            residuals = posterior.residuals(trial, response)
            for term, path, residual in zip(posterior.terms, response.paths, residuals, strict=True):
                chi_square, weighted = term.chi_square_and_weighted(residual)
                chi_squares.append(chi_square)
                for field, force in zip(self._fields, forces, strict=True):
                    force += field.force_by_band(trial.state, term, weighted, skies[field.label])
                yield weighted[within(path.rows, term.rows)]

        posterior.transport.level_transposed(response.add_transposed(gradient, weighted_residuals()))
        parts = []
        for field, force in zip(self._fields, forces, strict=True):
            patches, values = field.patches, trial.state.parameters[field.label].values[field.name]
            total = patches.collect(force + field.force_by_shift(gradient))
            parts.append((total - (values - patches.means) / patches.rms**2)[patches.free])
        log_density += log_prior - 0.5 * sum(chi_squares)
        return Point(position, log_density, np.concatenate(parts) / self._stiffness, trial)

    def hamiltonian(self, generator: np.random.Generator, tuning_iteration: int | None) -> SkyState:
        """Take one trajectory. With an iteration of the burn-in, also tune the step."""
        step = float(self._posterior.start.state.tuning.get(self._name, first_step(self._start.size)))
        drift = partial(bounce, low=self._low, high=self._high)
        point, chance = hamiltonian_move(
            self._point(self._start), self._point, drift, step, _MOST_STEPS, generator
        )
        state = self._posterior.finish(point.outcome, generator)
        if tuning_iteration is None:
            return state
        return state.updated("tuning", self._name, np.array(tuned_step(step, chance, tuning_iteration)))

    def climb(self) -> SkyState:
        def descent(position: np.ndarray) -> tuple[float, np.ndarray]:
            point = self._point(position)
            return -point.log_density, -point.force

        bounds, options = np.c_[self._low, self._high], {"maxfun": 2 * _MOST_STEPS, "ftol": 0}
        best = minimize(descent, self._start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
        return self._posterior.finish(self._trial(best)[0], None)

    def invert(self, generator: np.random.Generator) -> SkyState:
        """Draw one patch after another by inversion."""
        position = self._start.copy()

        def log_density(number: int, coordinate: float) -> float:
            position[number] = coordinate
            trial, log_prior = self._trial(position)
            return self._posterior.log_density(trial) + log_prior

        for number, limits in enumerate(zip(self._low, self._high, strict=True)):
            density = np.vectorize(partial(log_density, number), [float])
            position[number] = draw_by_inversion(density, *limits, generator.random(1), 49)[0]
        return self._posterior.finish(self._trial(position)[0], generator)


def _central(state: SkyState, targets: Sequence[Target]) -> SkyState:
    """Return the state with each target at its reference value, uniformly, so that nothing that moves is left."""
    for target in targets:
        label, key = target.component.label, target.name[0]
        parameters, rows = state.parameters[label], target.patches.rows
        value = float(state.tuning[f"{target}/values"])
        fields = tuple(value if row in rows else field for row, field in enumerate(parameters.fields[key]))
        state = state.updated(
            "parameters", label, IndexState({**parameters.fields, key: fields}, parameters.values)
        )
    return state
