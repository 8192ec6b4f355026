"""How much memory the host has left for this process."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil


def available_bytes() -> int:
    """Its share of the machine or container, within its own limit."""
    available = psutil.virtual_memory().available
    for limit in cgroup_limits():
        available = min(available, limit - psutil.Process().memory_info().rss)
    available //= int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    if sys.platform == "linux" and (limit := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        available = min(available, limit - psutil.Process().memory_info().vms)
    return available


def cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """Those on this process's own group and on each group above it, in version 2 and in version 1."""
    own = root / "proc/self/cgroup"
    for line in own.read_text(errors="surrogateescape").splitlines() if own.is_file() else ():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name, inner = "memory.limit_in_bytes" if controllers else "memory.max", Path(group.lstrip("/"))
        for folder in (inner, *inner.parents):
            with suppress(OSError, ValueError):  # a container shows only its own part, and `max` is no limit
                yield int((root / "sys/fs/cgroup" / controllers / folder / name).read_text())
