"""A setting of the C library's memory allocator."""

import ctypes
import sys


def keep_freed_memory() -> None:
    """Stop glibc from returning each large array to the system, and faulting its pages in again a moment later.

    That churn costs more than the arithmetic of a filter, or of a narrow network on the CPU.
    Other C libraries are left alone.
    """
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        trim_threshold, mmap_threshold = -1, -3
        mallopt(mmap_threshold, 2**30)
        mallopt(trim_threshold, 2**31 - 1)
