"""What the inexact options cost in accuracy: calibrations of `tiny` with and without each, on equal seeds.

python -m benchmarks.biases FOLDER [RUNS]
"""

import contextlib
import sys
from pathlib import Path

import numpy as np

from c3sim.cli import main

OPTIONS = {
    "exact": "",
    "processing mask": "bands.030.tod.processing_mask = 0.73",
    "orbital dipole alone": "bands.030.keys.BAND_TOD_ORBITAL_ONLY_ABSCAL = true",
}


def pulls_and_widths(folder: Path, runs: int) -> dict[str, np.ndarray]:
    """Return, for each family and run, the mean and the mean square of (mean - truth)/width, and ln width."""
    found: dict[str, list[list[float]]] = {}
    for run in range(1, runs + 1):
        with np.load(folder / "runs" / f"{run:04d}.npz") as tables:
            for name, table in tables.items():
                if table.ndim:
                    width = table[1:].std(axis=0, ddof=1)
                    pulls = (table[1:].mean(axis=0) - table[0]) / width
                    found.setdefault(name, []).append([pulls.mean(), np.mean(pulls**2), np.log(width).mean()])
    return {name: np.array(rows) for name, rows in found.items()}


def compare(folder: Path, runs: int) -> None:
    results = {}
    for option, line in OPTIONS.items():
        out = folder / option.replace(" ", "_")
        (description := out.with_suffix(".toml")).write_text(f'extends = "tiny"\n{line}\n')
        with contextlib.redirect_stdout(sys.stderr):
            main(["calibrate", str(description), str(out), "--runs", str(runs)])
        results[option] = pulls_and_widths(out, runs)
    exact = results.pop("exact")
    for option, families in results.items():
        print(f"\n{option:26}{'mean pull':>14}{'rms pull':>10}{'if exact':>10}{'width / exact':>15}")
        for name, rows in families.items():
            (bias, square, log_width), right = rows.mean(axis=0), exact[name].mean(axis=0)
            error = rows[:, 0].std(ddof=1) / np.sqrt(runs)
            figures = f"{np.sqrt(square):10.2f}{np.sqrt(right[1]):10.2f}{np.exp(log_width - right[2]):15.2f}"
            print(f"{name:26}{bias:6.2f} +- {error:.2f}{figures}")


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir(parents=True, exist_ok=True)
    compare(Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 24)
