"""A test's outcome, and a list of them as a table and as JSON."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from rich.console import Console
from rich.table import Table
from rich.text import Text

# The chance that a right sampler fails any of a command's tests.
FALSE_ALARM = 0.01


@dataclass(frozen=True)
class Verdict:
    """A statistic of ``count`` numbers, and the interval in which it must lie."""

    family: str
    test: str
    value: float
    low: float
    high: float
    count: int

    @property
    def passed(self) -> bool:
        return bool(self.low <= self.value <= self.high)


def announce(verdicts: Sequence[Verdict], effective: Mapping[str, float], path: Path, basis: str) -> int:
    """Print and save the verdicts, with each family's effective sample size. Return the exit status."""
    table = Table("family", "test", "n", "value", "limits", "ESS", "", box=None, pad_edge=False)
    for each in verdicts:
        table.add_row(
            Text(each.family),
            each.test,
            str(each.count),
            f"{each.value:.3f}",
            f"{each.low:.3f} to {each.high:.3f}",
            f"{effective[each.family]:.0f}" if each.family in effective else "",
            "ok" if each.passed else "[bold red]FAILED",
        )
    Console(width=max(Console().width, 110)).print(table)
    rows = [
        {**asdict(each), "passed": each.passed, "effective_samples": effective.get(each.family)}
        for each in verdicts
    ]
    path.write_text(json.dumps(rows, indent=1))
    failures = sum(not each.passed for each in verdicts)
    outcome = f"FAILED: {failures} of" if failures else "passed: all"
    print(f"{path.stem} {outcome} {len(verdicts)} tests, on {basis}")
    return 1 if failures else 0
