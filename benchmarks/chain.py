"""Whole jobs: peak memory, the time to start, and what an independent sample costs.

python -m benchmarks.chain memory|start|mixing
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.units import SMALL
from c3sample.chain.reader import open_chain
from c3sim.demo import find_mpiexec
from c3sim.make import make
from c3sim.validation.draws import read_draws
from c3sim.validation.statistics import effective_samples

_STORAGES = ("memory", "mmap")


def _command(param: Path, *options: str) -> list[str]:
    return [sys.executable, "-m", "c3sample", "run", str(param), "--threads=1", *options]


def _peak_megabytes(command: list[str]) -> float:
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as job:
        _, status, usage = os.wait4(job.pid, 0)
    if status:
        raise subprocess.CalledProcessError(status, command)
    return usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def peak_memory(folder: Path) -> dict[str, float]:
    """Return the peak resident MB of an iteration on 1.6e8 samples of `lfi`, with a small sky."""
    if SMALL:
        param = make("tiny", folder, bands=["030"])
    else:
        small_sky = ["bands.044.nside=64", "bands.044.lmax=128"]
        param = make("lfi", folder, scans=200, bands=["044"], overrides=small_sky)
    # The first job ingests and compiles, which is not what is measured.
    once = _command(param, "--NUM_GIBBS_ITER=1", "--CHAIN_STATUS=new")
    if not SMALL:
        _peak_megabytes(once)
    return {storage: _peak_megabytes([*once, f"--TOD_STORAGE={storage}"]) for storage in _STORAGES}


def start_seconds(folder: Path) -> dict[str, float]:
    """Return the wall time of ``--help``, and that until `demo`, on its 2 ranks, begins to iterate."""
    begun = time.perf_counter()
    subprocess.run([sys.executable, "-m", "c3sample", "--help"], stdout=subprocess.DEVNULL, check=True)
    seconds = {"help": time.perf_counter() - begun}
    # A job of no iterations ingests, loads and writes its start, and then ends. The first fills the cache.
    param = make("tiny" if SMALL else "demo", folder)
    for number in range(1 if SMALL else 2):
        command = _command(param, "--NUM_GIBBS_ITER=0", f"--OUTPUT_DIRECTORY={folder / str(number)}")
        begun = time.perf_counter()
        subprocess.run(
            [find_mpiexec() or "mpiexec", "-n", "2", *command], stdout=subprocess.DEVNULL, check=True
        )
        seconds["first iteration"] = time.perf_counter() - begun
    return seconds


def mixing(folder: Path) -> dict[str, float]:
    """Return the effective samples per CPU hour of `demo`, for its slowest and its median family."""
    param = make("tiny" if SMALL else "demo", folder)
    subprocess.run(_command(param, *["--NUM_GIBBS_ITER=6"] * SMALL), stdout=subprocess.DEVNULL, check=True)
    chain = open_chain(folder / "chains")
    samples = [chain.sample(number) for number in chain.samples[len(chain) // 4 + 1 :]]
    hours = sum(sum(sample.cpu_seconds.values()) for sample in samples) / 3600
    draws = read_draws(open_chain(folder / "truth.h5").sample(0), samples)
    sizes = sorted(map(effective_samples, draws.samples.values()))
    return {"slowest": sizes[0] / hours, "median": sizes[len(sizes) // 2] / hours}


_PARTS = {"memory": peak_memory, "start": start_seconds, "mixing": mixing}


def _measure(part: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        return _PARTS[part](Path(folder))


class Jobs:
    timeout = 3600

    def setup_cache(self) -> dict[str, dict[str, float]]:
        return {part: _measure(part) for part in _PARTS}

    def track_peak_memory(self, figures: dict[str, dict[str, float]], storage: str) -> float:
        return figures["memory"][storage]

    def track_start(self, figures: dict[str, dict[str, float]], event: str) -> float:
        return figures["start"][event]

    def track_cost_of_an_effective_sample(self, figures: dict[str, dict[str, float]], family: str) -> float:
        """The inverse of effective samples per CPU hour, since asv takes any rise for a regression."""
        return 1 / figures["mixing"][family]

    track_peak_memory.params, track_peak_memory.param_names = (_STORAGES,), ("storage",)
    track_start.params, track_start.param_names = (("help", "first iteration"),), ("until",)
    track_cost_of_an_effective_sample.params = (("slowest", "median"),)
    track_cost_of_an_effective_sample.param_names = ("family",)
    track_peak_memory.unit, track_start.unit = "MB", "seconds"
    track_cost_of_an_effective_sample.unit = "CPU hours"


if __name__ == "__main__":
    for name, figure in _measure(sys.argv[1]).items():
        print(f"{name}: {figure:.4g}")
