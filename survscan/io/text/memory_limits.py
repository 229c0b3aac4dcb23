"""How much more memory this process can have, by the limits that Linux lists in /proc and /sys."""

import math
import resource
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")


class SpareMemory(NamedTuple):
    """What one limit leaves."""

    size: float  # bytes
    limit: str  # its name, for a message


def spare_memory() -> SpareMemory:
    """What the tightest limit leaves, which is infinite if none is known.

    It is an upper bound: swap counts, and so does memory that other processes hold, since they may free it.
    """
    own = _sizes_in(_PROC / "self/status")
    machine = _sizes_in(_PROC / "meminfo")
    swap_less_held = machine.get("SwapTotal", 0) - own.get("RssAnon", 0)
    return min(
        SpareMemory(_soft_limit(resource.RLIMIT_AS) - own.get("VmSize", 0), "ulimit -v"),
        SpareMemory(_soft_limit(resource.RLIMIT_DATA) - own.get("VmData", 0), "ulimit -d"),
        SpareMemory(min(_cgroup_limits(), default=math.inf) + swap_less_held, "the job's or container's limit"),
        SpareMemory(machine.get("MemTotal", math.inf) + swap_less_held, "this machine"),
    )


def _soft_limit(kind: int) -> float:
    limit, _ = resource.getrlimit(kind)
    return math.inf if limit == resource.RLIM_INFINITY else limit


def _cgroup_limits() -> Iterator[int]:
    """The limits in bytes of the process's control group and of those above it, under either version of cgroups."""
    for line in _lines_of(_PROC / "self/cgroup"):
        _, controllers, group = line.split(":", 2)
        if not controllers:
            root, name = _CGROUPS, "memory.max"
        elif "memory" in controllers.split(","):
            root, name = _CGROUPS / "memory", "memory.limit_in_bytes"
        else:
            continue
        own_folder = Path(group.lstrip("/"))
        for folder in (own_folder, *own_folder.parents):
            yield from (int(limit) for limit in _lines_of(root / folder / name) if limit.isdecimal())


def _sizes_in(path: Path) -> dict[str, int]:
    """The bytes of each line such as "MemTotal: 16384 kB", by its name."""
    rows = map(str.split, _lines_of(path))
    return {row[0].rstrip(":"): 1024 * int(row[1]) for row in rows if row[2:] == ["kB"] and row[1].isdecimal()}


def _lines_of(path: Path) -> list[str]:
    """A file's lines, or none on a system that lacks it."""
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []
