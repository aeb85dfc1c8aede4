"""The tests of one simulation, as a table and as ``validation.json`` in the chain's folder."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from c3sample.chain.reader import Sample, chain_numbers, open_chain
from c3sample.config.run import load_settings
from c3sim.validation.draws import Draws, read_draws, scans_in_use
from c3sim.validation.null_test import half_ring_chi_squares
from c3sim.validation.statistics import (
    chi_square_test,
    coverage_test,
    effective_samples,
    normal_test,
    pull_test,
)
from c3sim.validation.verdicts import FALSE_ALARM, Verdict, announce
from c3store.errors import InputError

# With fewer independent samples than this, the limits are too wide to tell anything.
FEWEST_EFFECTIVE_SAMPLES = 10
_FEWEST_MEMBERS_FOR_COVERAGE = 20


def _kept_samples(folder: Path, burn_in: int | None) -> list[Sample]:
    """Return all chains' samples after the burn-in, by default their first quarter."""
    kept = []
    for chain in (open_chain(folder, number) for number in chain_numbers(folder) or [1]):
        first = max(chain.samples, default=0) // 4 if burn_in is None else burn_in
        kept += [chain.sample(number) for number in chain.samples if number > first]
    if len(kept) < 2 * FEWEST_EFFECTIVE_SAMPLES:
        raise InputError(
            f"{folder}: has {len(kept)} samples after the burn-in, too few to have converged; "
            "raise NUM_GIBBS_ITER and run again"
        )
    return kept


def _require_convergence(folder: Path, effective: Mapping[str, float]) -> None:
    if slow := [f"{name}: {size:.1f}" for name, size in effective.items() if size < FEWEST_EFFECTIVE_SAMPLES]:
        raise InputError(
            f"{folder}: has not converged, so it is not judged; raise NUM_GIBBS_ITER and run again. "
            + "\n  ".join([f"These have under {FEWEST_EFFECTIVE_SAMPLES} effective samples:", *slow])
        )


def _judge(
    draws: Draws, truth: Sample, samples: Sequence[Sample], nulls: Mapping[str, tuple[float, int]]
) -> list[Verdict]:
    last = samples[-1]
    covered = [name for name, true in draws.truth.items() if true.size >= _FEWEST_MEMBERS_FOR_COVERAGE]
    maps = [path for path in last if path.startswith("statistics/chisq/") and last[path][1] > 0]
    used = scans_in_use(truth, last)
    chance = FALSE_ALARM / max(1, sum(map(len, (draws.truth, covered, maps, used, nulls))))

    verdicts = []
    for name, true in draws.truth.items():
        verdicts.append(pull_test(name, draws.samples[name], true, chance))
        if name in covered:
            verdicts.append(coverage_test(name, draws.samples[name], true, chance))
    verdicts += [
        Verdict(name, "fixed at a wrong value", count, 0, 0, count) for name, count in draws.stuck.items()
    ]
    # Each sample's residual is distributed as the true noise is, and a mean over samples scatters less.
    some = samples[:: -(-len(samples) // 20)]
    for path in maps:
        chi_square, count = np.mean([sample[path] for sample in some], axis=0)
        verdicts.append(
            chi_square_test(f"{path.split('/')[-1]} map", "chi-square/n", chi_square, round(count), chance)
        )
    for band, mask in used.items():
        deviates = np.mean([sample[f"tod/{band}/chisq"][:, : mask.shape[1]][mask] for sample in some], axis=0)
        verdicts.append(normal_test(f"{band} TOD", "mean (chi2 - n)/sqrt(2n)", deviates, chance))
    verdicts += [
        chi_square_test(name, "half-ring chi-square/n", *pair, chance) for name, pair in nulls.items()
    ]
    return verdicts


def main(out: Path, burn_in: int | None = None) -> int:
    """Judge ``out/chains`` against ``out/truth.h5``. Return 0 if they agree and 1 if not."""
    folder = out / "chains"
    if not (out / "truth.h5").is_file():
        raise InputError(f"{out}: holds no truth.h5; name a folder that c3sim make wrote")
    truth = open_chain(out / "truth.h5").sample(0)
    # An earlier verdict must not outlive a refusal.
    (folder / "validation.json").unlink(missing_ok=True)
    samples = _kept_samples(folder, burn_in)
    draws = read_draws(truth, samples)
    if not draws.truth:
        raise InputError(f"{folder}: samples none of the parameters in {out / 'truth.h5'}")
    effective = {name: effective_samples(values) for name, values in draws.samples.items()}
    _require_convergence(folder, effective)
    has_tod = bool(scans_in_use(truth, samples[-1]))
    nulls = half_ring_chi_squares(load_settings(out / "param.txt", ()), samples[-1]) if has_tod else {}
    verdicts = _judge(draws, truth, samples, nulls)
    return announce(verdicts, effective, folder / "validation.json", f"{len(samples)} samples")
