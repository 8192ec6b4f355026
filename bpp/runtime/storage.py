"""Picture-sized arrays and tensors: where they live, and work on them that needs no temporary of their size.

Those made here are in memory, or within `on_disk` in mapped files. A picture of one strip is worked on whole.
"""

import math
import mmap
import os
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import psutil
from numpy.typing import NDArray

from bpp.runtime.allocator import release_freed_memory
from bpp.runtime.errors import InputError

T = TypeVar("T")

STRIP = 1 << 22
"""About so many values are worked on at once."""

_MOST_THREADS = 4
"""Each holds the temporaries of a strip."""

_RESIDENT, _PAUSE = 32 << 20, 0.004
"""The files' pages are given back each time the process has grown by these bytes, which is checked at this interval."""


def strips(shape: Sequence[int], axis: int = -2) -> list[slice]:
    """Along one axis, cut at multiples of 16."""
    length = shape[axis]
    step = max(1, math.ceil(STRIP * length / max(1, math.prod(shape)) / 16)) * 16
    return [slice(start, min(start + step, length)) for start in range(0, max(1, length), step)]


def new_array(shape: Sequence[int], dtype: Any) -> NDArray[Any]:
    """Of zeros."""
    disk, count = _disk.get(), math.prod(shape)
    if disk is None or count <= STRIP:
        return np.zeros(shape, dtype)
    return np.ndarray(shape, dtype, disk.mapping(count * np.dtype(dtype).itemsize))


def new_like(like: Any, shape: Sequence[int] | None = None) -> Any:
    """Zeros of the kind, type and device of `like`."""
    shape = like.shape if shape is None else shape
    if isinstance(like, np.ndarray):
        return new_array(shape, like.dtype)
    if _disk.get() is None or like.device.type != "cpu":
        return like.new_zeros(shape)
    import torch

    return torch.from_numpy(new_array(shape, like.new_empty(0).numpy().dtype))


def copied(picture: T) -> T:
    result = new_like(picture)
    result[...] = picture
    return result


def converted(array: NDArray[Any], dtype: Any = None) -> NDArray[Any]:
    """Contiguous and of that type, which may be `array` itself."""
    dtype = array.dtype if dtype is None else dtype
    if array.dtype == dtype and array.flags.c_contiguous:
        return array
    result = new_array(array.shape, dtype)
    result[...] = array
    return result


def joined(make: Callable[[slice], Any], shape: Sequence[int], axis: int = -2, mapping: Any = map) -> Any:
    """What `make` gives for each of the `strips` of `shape`, put together. `axis` counts from the end.

    `mapping` may be a thread pool's `map`.
    """
    every = strips(shape, axis)
    if len(every) == 1:
        return make(every[0])
    result = None
    for rows, part in zip(every, mapping(make, every), strict=True):
        if result is None:
            lengths = list(part.shape)
            lengths[axis] = shape[axis]
            result = new_like(part, lengths)
        result[_along(axis, rows)] = part
    return result


def in_strips(function: Callable[..., Any], *pictures: Any, reach: int = 0, axis: int = -2) -> Any:
    """`function(*pictures)`, if each row of that depends only on those within `reach`. None is passed as it is.

    NumPy and SciPy use one core, so the strips of arrays are shared among threads, unless memory is short.
    """

    def make(rows: slice) -> Any:
        start = max(0, rows.start - reach)
        parts = (None if one is None else one[_along(axis, slice(start, rows.stop + reach))] for one in pictures)
        return function(*parts)[_along(axis, slice(rows.start - start, rows.stop - start))]

    shape = pictures[0].shape
    if len(strips(shape, axis)) == 1 or _disk.get() or not all(isinstance(one, np.ndarray | None) for one in pictures):
        return joined(make, shape, axis)
    with ThreadPoolExecutor(min(_MOST_THREADS, os.cpu_count() or 1)) as pool:
        return joined(make, shape, axis, pool.map)


def thinned(picture: Any) -> Any:
    """Rows from all over it that fill one strip, for statistics that need a copy."""
    return picture[..., :: len(strips(picture.shape)) | 1, :]


@contextmanager
def on_disk(folder: Path, crowded: float = math.inf) -> Iterator[None]:
    """The files have no names, so they go however the process ends.

    While the process holds more than `crowded` bytes, the allocator's freed memory is given back too, which is slow.
    """
    disk = _Disk(folder, crowded)
    token = _disk.set(disk)
    disk.start()
    try:
        yield
    finally:
        _disk.reset(token)
        disk.closed.set()
        disk.join()


def _along(axis: int, part: slice) -> tuple[Any, ...]:
    return ..., part, *[slice(None)] * (-1 - axis)


class _Disk(threading.Thread):
    """The thread keeps the files' pages from piling up in the process. The system keeps what was written to them."""

    def __init__(self, folder: Path, crowded: float = math.inf) -> None:
        super().__init__(daemon=True)
        self._crowded = crowded
        self.closed, self._folder, self._lock = threading.Event(), folder, threading.Lock()
        self._mappings: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()

    def mapping(self, size: int) -> mmap.mmap:
        try:
            with tempfile.TemporaryFile(dir=self._folder) as file:
                file.truncate(size)
                if hasattr(os, "posix_fallocate"):  # or a disk that fills up later would kill the process
                    os.posix_fallocate(file.fileno(), 0, size)
                mapping = mmap.mmap(file.fileno(), size)
        except OSError as error:
            raise InputError(f"cannot keep {size / 1e9:.2g} GB of state in {self._folder}: {error.strerror}") from error
        with self._lock:
            self._mappings.add(mapping)
        return mapping

    def run(self) -> None:
        process, least = psutil.Process(), math.inf
        while hasattr(mmap, "MADV_DONTNEED") and not self.closed.wait(_PAUSE):
            resident = process.memory_info().rss
            least = min(least, resident)
            if resident > least + _RESIDENT:
                self._give_back()
                if process.memory_info().rss > self._crowded:
                    release_freed_memory()
                least = process.memory_info().rss

    def _give_back(self) -> None:
        with self._lock:
            for mapping in list(self._mappings):
                mapping.madvise(mmap.MADV_DONTNEED)


_disk: ContextVar[_Disk | None] = ContextVar("disk", default=None)
