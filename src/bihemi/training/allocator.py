"""Tune the C library's memory allocator for work on large arrays."""

import ctypes
import sys

# These are glibc's numbers for two of mallopt's parameters.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3


def keep_freed_memory() -> None:
    """Stop glibc from returning each large array to the system, and faulting its pages in again a moment later.

    That churn costs more than the arithmetic of a filter, or of a narrow network on the CPU.
    Other C libraries are left alone.
    """
    if sys.platform != "linux":
        return
    libc = ctypes.CDLL(None)
    if hasattr(libc, "mallopt"):
        libc.mallopt(_M_MMAP_THRESHOLD, 2**30)
        libc.mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)
