"""Tuning of memory management. It affects the whole process, so only the command lines call it."""

import ctypes
import gc
import platform
from collections.abc import Iterator
from contextlib import contextmanager

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def keep_freed_memory() -> None:
    """Make glibc reuse freed blocks of up to 128 MB.

    By default it returns each large tensor to the kernel, and every network pass faults its pages in again.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL("libc.so.6")
        if not libc.mallopt(_M_MMAP_THRESHOLD, 128 << 20):
            libc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)  # the most that an older glibc takes
        libc.mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)


def release_freed_memory() -> None:
    """Give back to the system what `keep_freed_memory` has kept so far. Any thread may call it."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL("libc.so.6").malloc_trim(0)


@contextmanager
def lasting_imports() -> Iterator[None]:
    """Keep the garbage collector off the libraries' objects, which it would search in vain, now and at exit."""
    first = gc.isenabled() and not gc.get_freeze_count()
    if first:
        gc.disable()
    try:
        yield
    finally:
        if first:
            gc.freeze()
            gc.enable()
