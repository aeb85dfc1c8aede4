"""Start programs on several ranks."""

import subprocess
import sys

import pytest

from c3sim.demo import find_mpiexec


def mpiexec(ranks):
    """The start of a command line that runs on that many ranks."""
    launcher = find_mpiexec()
    if launcher is None:
        pytest.skip("there is no mpiexec")
    return [launcher, "-n", str(ranks)]


def python(*arguments, ranks=1, timeout=600, **options):
    """Run this Python, alone or under mpiexec, and capture what it prints."""
    command = [*(mpiexec(ranks) if ranks > 1 else []), sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)
