"""A process-wide setting of the C library. The command makes it; the library never does."""

import ctypes
import platform

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3  # as in glibc's malloc.h
_LARGEST_REUSED, _MOST_IDLE = 2**26, 2**28  # bytes


def reuse_freed_memory() -> None:
    """Each day's arrays would go back to the system, and the next day's pages fault in anew."""
    if platform.libc_ver()[0] != "glibc":
        return
    set_option = ctypes.CDLL(None).mallopt
    if set_option(_MMAP_THRESHOLD, _LARGEST_REUSED):  # an older glibc refuses so much
        set_option(_TRIM_THRESHOLD, _MOST_IDLE)
        set_option(_TOP_PAD, _LARGEST_REUSED)  # or a thread's heaps are given back all the same
