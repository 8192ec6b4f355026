"""Keeping the whole process within `--max-host-memory`."""

import math
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

import psutil
import torch

from bpp.restoration import memory
from bpp.runtime.errors import require
from bpp.runtime.storage import on_disk
from bpp.runtime.streams import warn

_WORK = 300_000_000
"""Besides the network and the state: the estimates, the start's tiles, a few strips, and libraries loaded late."""
_LEAST_SPARE = 100_000_000
_DISK_OVER_STATE = 1.5
"""The state is joined by the output, and by a saved copy of part of it."""


class HostMemoryLimit:
    """Without a `limit`, each job may take the memory that is free. What the process holds by now counts."""

    def __init__(self, limit: int | None) -> None:
        self._limit, self._held = limit, psutil.Process().memory_info().rss
        least = self._held + _WORK + _LEAST_SPARE
        require(not limit or limit >= least, f"--max-host-memory must be at least {_size(least)} here")

    @contextmanager
    def job(self, state: int, decoding: int, output: Path) -> Iterator[None]:
        """`state` bytes go to files beside the `output` if they take over half of the room. `decoding` cannot."""
        room = min(memory.host_available(), (self._limit or 2**62) - self._held)
        spare = max(room - _WORK, min(room, _LEAST_SPARE))
        require(
            decoding <= room,
            f"its format is decoded whole, which needs {_size(decoding)} of memory, and {_size(room)} is available; "
            "convert it to TIFF",
        )
        before = memory.peak_bytes(torch.device("cpu"))
        with _kept(state, spare, output, self._limit):
            yield
        if self._limit and (peak := memory.peak_bytes(torch.device("cpu"))) > max(before, self._limit):
            warn(f"{output}: the process took {_size(peak)} at its peak, which is over --max-host-memory")

    def more(self, state: int, output: Path) -> AbstractContextManager[None]:
        """Within a `job`, for further state."""
        return _kept(state, memory.host_available(), output, self._limit)


@contextmanager
def _kept(state: int, spare: int, output: Path, limit: int | None) -> Iterator[None]:
    """The state takes from the `spare` memory, or lies on disk."""
    spills, folder = 2 * state > spare, next(folder for folder in output.parents if folder.is_dir())
    if spills:
        needed, free = _DISK_OVER_STATE * state, shutil.disk_usage(folder).free
        cause = f"its state does not fit in memory and needs {_size(needed)} of disk"
        require(needed <= free, f"{cause}, but {_size(free)} is free in {folder}; give another --output")
    crowded = (limit or math.inf) - _WORK
    with memory.limited_to(spare if spills else spare - state), on_disk(folder, crowded) if spills else nullcontext():
        yield


def _size(count: float) -> str:
    return f"{math.ceil(count / 1e8) / 10}GB"
