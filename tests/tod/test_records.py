"""A band's state through a chain sample and back, and its likelihood."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.fft import dct
from scipy.linalg import null_space

from c3sample.config.noise import NoiseSettings
from c3sample.tod.likelihood import scan_log_likelihood
from c3sample.tod.noise.model import NoiseModel
from c3sim.make import make
from tests.tod.runs import at_truth, draw, truth_of


def assert_identical(first, second):
    assert list(first) == list(second)
    for path, values in first.items():
        assert values.tobytes() == second[path].tobytes(), path


@pytest.mark.parametrize("is_differential", [False, True])
def test_a_restored_state_goes_on_bit_for_bit(tiny, tmp_path, is_differential):
    param = make("wmap", tmp_path, scans=8, bands=["K1"], nside=4) if is_differential else tiny
    keys = {"NUM_GIBBS_STEPS_PER_TOD_SAMPLE": 3, "NUM_BURN_IN_ITER": 1}
    model, state = at_truth(param, **keys)
    state = replace(draw(model, state), iteration=2)
    saved = model.tod.record(state)

    other = at_truth(param, **keys)[0]
    tod, maps = other.tod.restore(saved)
    restored = replace(state, tod=tod, maps=maps)
    assert_identical(other.tod.record(restored), saved)
    assert_identical(other.tod.record(draw(other, restored, 2)), model.tod.record(draw(model, state, 2)))


def test_the_bandpass_proposal_follows_the_chain_until_burn_in_ends(tiny):
    model, state = at_truth(tiny, NUM_BURN_IN_ITER=3)
    shifts, references = [], []
    for iteration in range(1, 7):
        shifts.append(state.sky.shifts["030"].tolist())
        state = draw(model, replace(state, iteration=iteration), iteration)
        references.append(state.tod["030"].shift_reference.tolist())
    assert references == shifts[:3] + 3 * shifts[2:3]
    assert shifts[0] != shifts[2] != shifts[5]


def test_optimize_draws_nothing(tiny):
    model, state = at_truth(tiny, OPERATION="optimize")
    assert_identical(model.tod.record(draw(model, state, 1)), model.tod.record(draw(model, state, 2)))


def test_a_scan_s_likelihood_matches_dense_algebra():
    size, rate, residual = 64, 2.0, 5 + np.random.default_rng(11).standard_normal(64).astype(np.float32)
    modes, free = dct(np.eye(size), norm="ortho", axis=0)[1:], null_space(np.ones((1, size)))
    noise = NoiseModel(NoiseSettings(), rate)
    for xi in np.array([[1.0, 0.1, -1.0], [0.7, 0.4, -1.8]]):
        power = xi[0] ** 2 * (1 + (np.arange(1, size) * rate / (2 * size) / xi[1]) ** xi[2])
        covariance, data = free.T @ (modes.T * power) @ modes @ free, free.T @ residual
        expected = -0.5 * (data @ np.linalg.solve(covariance, data) + np.linalg.slogdet(covariance)[1])
        assert scan_log_likelihood(noise, residual, np.ones(size, bool), xi) == pytest.approx(
            expected, abs=0.01
        )


def test_the_likelihood_prefers_the_truth_to_the_files_start(tiny):
    model, state = at_truth(tiny)
    start = model.start({path: v for path, v in truth_of(tiny).items() if not path.endswith("030/gain")})
    assert model.tod.log_likelihood(state, model.sky) > model.tod.log_likelihood(start, model.sky) + 50
