"""Tuning of the C allocator. It affects the whole process, so only the command lines call it."""

import ctypes
import platform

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
