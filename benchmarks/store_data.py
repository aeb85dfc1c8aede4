"""Simulated TOD, and a stopwatch, for the benchmarks of c3store."""

import time
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from benchmarks.units import SMALL

FIELDS = ("tod", "pix", "psi_bin", "flag")
# LFI's 44 GHz band, as it flew and on LiteBIRD's precessing scan, in which no ring repeats.
STRATEGIES = {
    "rings": [],
    "precessing": [
        'scan.strategy="precessing"',
        "scan.seconds=2840.0",
        "scan.spin_period=1200.0",
        "scan.spin_angle=50.0",
        "scan.precession_period=11541.0",
        "scan.precession_angle=45.0",
    ],
    # The same, spinning as fast as Planck, so that each sample moves about a pixel.
    "fast precessing": [
        'scan.strategy="precessing"',
        "scan.seconds=2840.0",
        "scan.spin_period=60.0",
        "scan.spin_angle=50.0",
        "scan.precession_period=1154.1",
        "scan.precession_angle=45.0",
    ],
}


def simulate(folder: Path, strategy: str = "rings") -> Path:
    """Return the filelist of Huffman-coded Commander files of the preset ``lfi``, band 044."""
    from c3sim.make import make

    out = folder.resolve() / strategy.replace(" ", "_")
    if not (out / "param.txt").exists():
        preset, band, scans = ("tiny", "030", 2) if SMALL else ("lfi", "044", 12)
        overrides = [] if SMALL else STRATEGIES[strategy]
        make(preset, out, scans=scans, bands=[band], overrides=overrides)
    return next(out.rglob("filelist*"))


def cpu_seconds(tasks: Mapping[str, Callable[[], object]], rounds: int = 7) -> dict[str, float]:
    """Return each task's median CPU time. After a warm-up they take turns, to meet the same load."""
    times: dict[str, list[float]] = {name: [] for name in tasks}
    for _ in range(2 if SMALL else 1 + rounds):
        for name, task in tasks.items():
            start = time.process_time()
            task()
            times[name].append(time.process_time() - start)
    return {name: float(np.median(own[1:])) for name, own in times.items()}


def size_on_disk(path: Path) -> int:
    return sum(file.stat().st_size for file in path.rglob("*") if file.is_file())
