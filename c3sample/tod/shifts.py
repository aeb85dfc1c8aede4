"""Bandpass shifts of a band and of its detectors, given the sky and the correlated noise.

A detector's binned sums rho and W hold its whole likelihood. If its model map changes by dm,

    ln L changes by  sum_pixels (rho' dm - dm' W dm / 2),

so a proposal costs model maps, and no pass over the data. The model is nearly linear in a shift, and the
proposal is the posterior of that linear model, with heavier tails so that a far start is left at once. The
point of linearisation follows the chain during burn-in and then freezes; Metropolis-Hastings makes it exact.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, null_space

from c3sample.instrument.blocks import weigh
from c3store.team import Team

# Returns the model map of a detector at the shifts (band, each detector's offset).
ModelMaps = Callable[[np.ndarray], Callable[[int], np.ndarray]]

_STEP = 0.02
_DEGREES_OF_FREEDOM = 30


def free_directions(free: np.ndarray) -> np.ndarray:
    """Return orthonormal columns that span the moves of the ``free`` shifts and keep the offsets' sum."""
    offsets = np.eye(free.size - 1)[:, free[1:]]
    within = offsets @ null_space(np.ones((1, offsets.shape[1]))) if free[1:].any() else offsets
    return block_diag(np.ones((1, int(free[0]))), within)


@dataclass(frozen=True)
class ShiftPrior:
    """Gaussian with ``mean`` and ``precision`` (zero is flat) for each shift, cut at ``limit``."""

    mean: np.ndarray
    precision: np.ndarray
    limit: float

    def log_density(self, shifts: np.ndarray) -> float:
        return -0.5 * float(self.precision @ (shifts - self.mean) ** 2)

    def allows(self, shifts: np.ndarray) -> bool:
        return bool(np.abs(shifts[0] + shifts[1:]).max() <= self.limit)


@dataclass(frozen=True)
class _Point:
    """Shifts, their log posterior, the centre of the proposal from them, and the change to the summed rho."""

    shifts: np.ndarray
    log_density: float
    centre: np.ndarray
    correction: np.ndarray | None


@dataclass(frozen=True)
class ShiftSampler:
    """``directions`` comes from `free_directions`, and ``keep`` ``(rings.npix,)`` is the fitted sky."""

    directions: np.ndarray
    prior: ShiftPrior
    keep: np.ndarray
    proposals: int
    team: Team

    def draw(
        self,
        shifts: np.ndarray,
        reference: np.ndarray,
        sums: Sequence[np.ndarray],
        models: ModelMaps,
        generator: np.random.Generator | None,
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return new shifts, and what to add to the band's rho if they moved. With no generator, climb.

        ``sums`` has each detector's rho and W, binned at ``shifts``. Collective.
        """
        posterior = _Posterior(self, shifts, reference, sums, models)
        current = posterior.start
        for _ in range(self.proposals):
            trial, threshold = current.centre, 0.0
            if generator is not None:
                trial, threshold = trial + posterior.scatter(generator), np.log(generator.random())
            if not self.prior.allows(trial):
                continue
            proposed = posterior.at(trial)
            gain = proposed.log_density - current.log_density
            if generator is not None:
                gain += posterior.log_proposal(proposed, current) - posterior.log_proposal(current, proposed)
            if gain > threshold:
                current = proposed
        return current.shifts, current.correction


class _Posterior:
    def __init__(
        self,
        sampler: ShiftSampler,
        shifts: np.ndarray,
        reference: np.ndarray,
        sums: Sequence[np.ndarray],
        models: ModelMaps,
    ) -> None:
        self._sampler, self._sums, self._models, self._base = sampler, sums, models, models(shifts)
        self._nmaps = 3 if len(sums[0]) == 9 else 1
        step = _STEP * np.eye(shifts.size)[0]
        above, below = models(reference + step), models(reference - step)
        self._slopes, terms = [], np.zeros((2, len(sums)))
        for detector, own in enumerate(sums):
            slope = (above(detector) - below(detector)) * (sampler.keep / (2 * _STEP))
            terms[:, detector] = (
                np.vdot(slope, own[: self._nmaps]),
                np.vdot(slope, self._weigh(detector, slope)),
            )
            self._slopes.append(slope.astype(np.float32))
        self._gradients, curvatures = sampler.team.sum(terms)
        # A detector's total shift is the band's plus its own offset.
        self._totals = sampler.directions[0] + sampler.directions[1:]
        stiffness = sampler.prior.precision + sampler.prior.limit**-2
        self._precision = (self._totals.T * curvatures) @ self._totals
        self._precision += (sampler.directions.T * stiffness) @ sampler.directions
        self.start = self._point(shifts, 0.0, self._gradients, None)

    def _weigh(self, detector: int, maps: np.ndarray) -> np.ndarray:
        weighed = maps.copy()
        weights = self._sums[detector][self._nmaps :].astype(np.float64)
        weigh(weights, weighed, slice(0, self._nmaps), self._sampler.team)
        return weighed

    def _point(
        self, shifts: np.ndarray, log_likelihood: float, gradients: np.ndarray, correction: np.ndarray | None
    ) -> _Point:
        prior, directions = self._sampler.prior, self._sampler.directions
        pull = self._totals.T @ gradients - directions.T @ (prior.precision * (shifts - prior.mean))
        centre = shifts + directions @ np.linalg.solve(self._precision, pull)
        return _Point(shifts, log_likelihood + prior.log_density(shifts), centre, correction)

    def at(self, shifts: np.ndarray) -> _Point:
        model, terms = self._models(shifts), np.zeros((2, len(self._sums)))
        correction = np.zeros(self._slopes[0].shape)
        for detector, own in enumerate(self._sums):
            change = model(detector) - self._base(detector)
            weighed = self._weigh(detector, change)
            correction -= weighed
            change *= self._sampler.keep
            terms[0, detector] = np.vdot(change, own[: self._nmaps]) - np.vdot(change, weighed) / 2
            terms[1, detector] = np.vdot(self._slopes[detector], weighed)
        log_likelihoods, bends = self._sampler.team.sum(terms)
        return self._point(shifts, log_likelihoods.sum(), self._gradients - bends, correction)

    def scatter(self, generator: np.random.Generator) -> np.ndarray:
        """Draw a step from Student's distribution with the linear model's covariance."""
        normal = generator.standard_normal(len(self._precision))
        step = np.linalg.solve(np.linalg.cholesky(self._precision).T, normal)
        return (
            self._sampler.directions
            @ step
            * np.sqrt(_DEGREES_OF_FREEDOM / generator.chisquare(_DEGREES_OF_FREEDOM))
        )

    def log_proposal(self, origin: _Point, target: _Point) -> float:
        step = self._sampler.directions.T @ (target.shifts - origin.centre)
        return (
            -0.5
            * (_DEGREES_OF_FREEDOM + step.size)
            * np.log1p(step @ self._precision @ step / _DEGREES_OF_FREEDOM)
        )
