"""What the `beyondplanck` preset costs apart from its scans.

    python -m benchmarks.beyondplanck iteration|convergence FOLDER

Each prints its figures as JSON. They run in a process of their own, whose peak memory is one of the figures.
"""

import json
import logging
import resource
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.units import SMALL
from c3sample.clock import Clock
from c3sample.compsep import cg
from c3sample.config.run import load_settings
from c3sample.cores import size_pools
from c3sample.course import Course
from c3sample.model import Model
from c3sim.make import make
from c3store.team import Team

TIMED_CG_ITERATIONS = 5
_FEW_SCANS = 6


def _peak_bytes() -> int:
    """Return this process's peak resident memory."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


@contextmanager
def _watching_solves() -> Iterator[list[list[float]]]:
    """Yield a list that gets, for each amplitude solve, the CPU seconds of each of its iterations."""
    solves: list[list[float]] = []
    iterate = cg.iterate

    def watched(*arguments: Any) -> Iterator[None]:
        solves.append([])
        start = time.process_time()
        for _ in iterate(*arguments):
            solves[-1].append(time.process_time() - start)
            yield
            start = time.process_time()

    with mock.patch.object(cg, "iterate", watched):
        yield solves


@contextmanager
def _chain_from_truth(folder: Path, *overrides: str, **simulation: Any) -> Iterator[Course]:
    """Yield a chain whose next iteration is its second, the first to have every step."""
    if not (folder / "param.txt").exists():
        make("beyondplanck", folder, **simulation)
    start = [f"--INIT_CHAIN01={folder / 'truth.h5'}:0", "--CHAIN_STATUS=new", "--TOD_STORAGE=mmap"]
    settings, team = load_settings(folder / "param.txt", [*start, *overrides]), Team()
    with closing(Course(settings, 1, team, False)) as course:
        course.load_state(Model(settings, team))
        course.begin_writing()
        course.state = replace(course.state, iteration=1)
        yield course


def iteration(folder: Path) -> dict[str, Any]:
    """Run one iteration after the burn-in, at the true resolution, with its solve cut short."""

    def announce(step: str) -> None:
        print(f"{time.process_time():6.0f} s {_peak_bytes() / 1e9:5.1f} GB  {step}", file=sys.stderr)

    limits = (f"--CG_MAXITER={TIMED_CG_ITERATIONS + 1}", "--NUM_BURN_IN_ITER=0")
    with (
        _chain_from_truth(folder, *limits, scans=_FEW_SCANS, nside=16 if SMALL else None) as course,
        _watching_solves() as solves,
    ):
        start = time.process_time()
        _, seconds = course.advance(Clock(announce))
        seconds["output"] = time.process_time() - start - sum(seconds.values())
    (solve,) = solves
    seconds["amplitudes"] -= sum(solve[1:])
    bands = course.model.tod.bands.items()
    return {
        "seconds": seconds,
        # The first iteration also applies the preconditioner to the start.
        "CG iteration seconds": float(np.mean(solve[1:])),
        "peak bytes": _peak_bytes(),
        "sample bytes": max(file.stat().st_size for file in folder.glob("chains/samples_c0001/*.h5")),
        "seen share": {label: band.footprint.size / band.band.rings.total for label, band in bands},
    }


def convergence(folder: Path) -> dict[str, Any]:
    """Count the CG iterations of converged solves, with the finest band at nside 64."""
    with (
        _chain_from_truth(folder, "--CG_MAXITER=3000", nside=16 if SMALL else 64) as course,
        _watching_solves() as solves,
    ):
        for _ in range(1 if SMALL else 3):
            course.advance(Clock())
    return {"CG iterations": float(np.mean([len(solve) for solve in solves]))}


if __name__ == "__main__":
    size_pools(1)
    logging.disable(logging.WARNING)
    print(
        json.dumps(
            {"iteration": iteration, "convergence": convergence}[sys.argv[1]](Path(sys.argv[2]).absolute())
        )
    )
