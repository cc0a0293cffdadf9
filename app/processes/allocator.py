"""Have glibc keep a job's freed memory for its next arrays, and give it back when the job ends.

By default it returns each array of a few megabytes to the system at once, and the next one pays for every
page again. Other C libraries are left as they are.
"""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import contextmanager

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_KEPT_BYTES, _LARGEST_KEPT_ARRAY = 128 * 2**20, 32 * 2**20


@contextmanager
def reusing_memory() -> Iterator[None]:
    if platform.libc_ver()[0] != "glibc":
        yield
        return
    glibc = ctypes.CDLL(None)
    glibc.mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)
    glibc.mallopt(_M_MMAP_THRESHOLD, _LARGEST_KEPT_ARRAY)
    try:
        yield
    finally:
        glibc.malloc_trim(0)
