"""``c3sample check``: every fault of a parameter file and of its inputs, and what a run would do."""

import sys
from pathlib import Path

from c3sample.config.grammar import Overrides, resolve
from c3sample.config.outline import outline
from c3sample.config.reading import Reading
from c3sample.config.run import Settings
from c3sample.terminal import printable


def _conclude(reading: Reading) -> None:
    for warning in reading.findings.warnings:
        print(f"c3sample: warning: {printable(warning)}", file=sys.stderr)
    if reading.faults:
        raise reading.error()


def check_inputs(settings: Settings) -> None:
    """Raise one InputError for all faults of the input files of loaded settings, and show warnings."""
    if settings.source is None:
        raise ValueError("these settings do not come from a parameter file")
    reading = Reading(Settings, settings.source)
    reading.check_files()
    _conclude(reading)


def main(param: Path, overrides: Overrides = ()) -> int:
    reading = Reading(Settings, resolve(param, overrides))
    keys_are_sound = not reading.faults
    reading.check_files()
    # Also when files are missing, since a file is often prepared far from its data.
    if keys_are_sound:
        print(printable(outline(reading)), flush=True)
    _conclude(reading)
    print(f"\n{param}: no faults")
    return 0
