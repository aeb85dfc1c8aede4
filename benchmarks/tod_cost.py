"""What one more detector sample costs the TOD step, in FFT units: the extra CPU time of extra scans.

    python -m benchmarks.tod_cost [PRESET] [BAND] [--scans N] [--storage mmap] [--threads N]

Every term of the preset is on, at its true resolution. Under mpiexec or with threads, compare the wall times.
"""

import argparse
import tempfile
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

from benchmarks.units import SMALL, fft_unit_seconds
from c3sample.chain.reader import open_chain
from c3sample.clock import Clock
from c3sample.config.run import load_settings
from c3sample.model import Model
from c3sample.streams import Streams
from c3sample.tod.model import prepare_stores
from c3sim.make import make
from c3store.team import Team

STEPS = (
    "decode",
    "projection",
    "orbital dipole",
    "sidelobes",
    "spike",
    "gain",
    "noise",
    "binning",
    "pixel exchange",
    "map",
)
# These transform whole skies and never see a scan. They take far longer than a few scans do, so that their
# jitter would drown the difference; "whole step" has them in all the same.
FIXED_STEPS = ("sky model", "sidelobe convolution", "bandpass")


def simulate(preset: str, band: str, scans: int, folder: Path, team: Team) -> Path:
    """Return the parameter file of a simulation, which is made unless the folder has one."""
    if not (folder / "param.txt").exists():
        make(preset, folder, scans=scans, bands=[band], team=team, nside=16 if SMALL else None)
    return folder / "param.txt"


def clock_step(
    param: Path, overrides: list[str], team: Team, repeats: int = 1
) -> tuple[int, Counter[str], float]:
    """Return the samples, each step's CPU seconds on all ranks, and the wall time, of one TOD step."""
    settings = load_settings(param, overrides)
    prepare_stores(settings, team)
    model = Model(settings, team)
    state = replace(model.start(open_chain(param.parent / "truth.h5").sample(0)), iteration=1)
    samples = sum(len(band.detectors) * int(band.table.lengths.sum()) for band in model.tod.bands.values())
    runs = []
    for _ in range(repeats):
        clock = Clock()
        team.barrier()
        start = time.perf_counter()
        with clock("other"):
            model.tod.draw(state, model.sky, Streams(1), clock)
        team.barrier()
        wall, seconds = time.perf_counter() - start, Counter[str]()
        for own in team.allgather(clock.seconds):
            for name, spent in own.items():
                seconds[name.split("/")[-1]] += spent
        runs.append((samples, seconds, wall))
    return min(runs, key=lambda run: run[1].total())


def measure(param: Path, team: Team, storage: str = "memory") -> dict[str, float]:
    """Return FFT units per sample by step and in total, and the seconds of the whole step."""
    scan_ids = open_chain(param.parent / "truth.h5").sample(0)
    accepted = (
        next(scan_ids[path] for path in scan_ids if path.endswith("/accept")).any(axis=0).nonzero()[0] + 1
    )
    common = [f"--TOD_STORAGE={storage}"]
    last_of_few = [*common, f"--BAND_TOD_END_SCANID001={accepted[min(1, accepted.size - 2)]}"]
    # The first of these two runs loads the kernels and plans the transforms.
    few_samples, few, _ = clock_step(param, last_of_few, team, repeats=2)
    unit = fft_unit_seconds()
    samples, many, wall = clock_step(param, common, team, repeats=2)
    scale = (samples - few_samples) * (unit + fft_unit_seconds()) / 2
    costs = {step: (many[step] - few[step]) / scale for step in {*many, *STEPS}}
    return {
        **{step: costs[step] for step in STEPS},
        "total": sum(cost for step, cost in costs.items() if step not in FIXED_STEPS),
        "whole step": sum(costs.values()),
        "fixed seconds": sum(many[step] for step in FIXED_STEPS),
        "CPU seconds": many.total(),
        "wall seconds": wall,
    }


class TodCost:
    """Band 044 of the `lfi` preset."""

    timeout = 3600
    preset, band = "lfi", "044"

    def setup_cache(self) -> dict[str, float]:
        with tempfile.TemporaryDirectory() as folder:
            return measure(simulate(self.preset, self.band, 3 if SMALL else 32, Path(folder), Team()), Team())

    def track_per_sample(self, costs: dict[str, float], step: str) -> float:
        return costs[step]

    track_per_sample.params = (("total", "whole step", *STEPS),)  # type: ignore[attr-defined]
    track_per_sample.param_names = ("step",)  # type: ignore[attr-defined]
    track_per_sample.unit = "FFT units"  # type: ignore[attr-defined]

    def track_fixed_cost(self, costs: dict[str, float]) -> float:
        return costs["fixed seconds"]

    track_fixed_cost.unit = "seconds"  # type: ignore[attr-defined]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("preset", nargs="?", default="lfi")
    parser.add_argument("band", nargs="?", default="044")
    parser.add_argument("--scans", type=int, default=32)
    parser.add_argument("--storage", choices=("memory", "mmap"), default="memory")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--keep", type=Path, help="a folder that keeps the simulation for the next run")
    options = parser.parse_args()
    team = Team.world(options.threads)
    with tempfile.TemporaryDirectory() as scratch:
        folder = team.broadcast((options.keep or Path(scratch)).absolute())
        costs = measure(
            simulate(options.preset, options.band, options.scans, folder, team), team, options.storage
        )
        if team.is_root:
            print("\n".join(f"{name:16}{cost:8.2f}" for name, cost in costs.items()))
        team.barrier()


if __name__ == "__main__":
    main()
