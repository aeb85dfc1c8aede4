"""Where the TOD live: the store of each band, and whether it is held in memory or mapped."""

from contextlib import suppress
from pathlib import Path

from c3sample.config.general import RunSettings
from c3sample.config.tod import TodSettings
from c3store.errors import InputError
from c3store.survey import is_store
from c3store.team import Team

# The maps, the sky model and the solvers need the rest.
_SHARE_FOR_TOD = 0.5
_LIMIT_FILES = (("", "memory.max"), ("", "memory.high"), ("memory", "memory.limit_in_bytes"))


def store_path(run: RunSettings, label: str, tod: TodSettings) -> Path:
    """Return the store that a band names, or the place in the output folder for that of its filelist."""
    return tod.filelist if is_store(tod.filelist) else run.output_directory / "tod" / f"{label}.zarr"


def _cgroup_limits(root: Path) -> list[int]:
    """Return the memory limits of this process's control groups, and of those above them."""
    limits = []
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        for controller, name in _LIMIT_FILES:
            if controller in controllers.split(","):
                relative = Path(group.lstrip("/"))
                for folder in (relative, *relative.parents):
                    with suppress(OSError, ValueError):
                        limits.append(int((root / "sys/fs/cgroup" / controller / folder / name).read_text()))
    return limits


def available_memory(root: Path = Path("/")) -> int | None:
    """Return the bytes that this job may use on this node, or None where the system does not tell."""
    limits = []
    with suppress(OSError, ValueError):
        lines = (root / "proc/meminfo").read_text().splitlines()
        limits += [1024 * int(line.split()[1]) for line in lines if line.startswith("MemAvailable:")]
    with suppress(OSError, ValueError):
        limits += _cgroup_limits(root)
    return min(limits, default=None)


def choose_mode(run: RunSettings, own_bytes: int, node: Team, team: Team) -> str:
    """Return ``memory`` or ``mmap`` for all ranks, given the size of each rank's TOD."""
    if run.tod_storage == "mmap" or (run.tod_storage == "auto" and run.chains > 1):
        return "mmap"
    needed, available = int(node.sum(own_bytes)), available_memory()
    nodes = team.allgather((needed, available))
    if run.tod_storage == "auto":
        fits = all(have is not None and need <= _SHARE_FOR_TOD * have for need, have in nodes)
        return "memory" if fits else "mmap"
    for need, have in nodes:
        if have is not None and need > have:
            raise InputError(
                f"TOD_STORAGE = memory: a node's TOD take {need / 1e9:.2f} GB, and the job may use "
                f"{have / 1e9:.2f} GB there; set TOD_STORAGE = mmap"
            )
    return "memory"
