"""Have the C library reuse the memory of one chunk for the next.

glibc gives each thread its own heap and returns its top to the system, so every chunk's buffers
are faulted in afresh. That costs a job about a tenth of its time and a sixth of its peak memory.
The setting is the whole process's, so the command makes it and the library does not.
"""

import ctypes
import os
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def reuse_memory() -> None:
    """Does nothing off glibc, or where the user has tuned it."""
    tuned = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if platform.libc_ver()[0] == "glibc" and not tuned:
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_ARENA_MAX, 1)
        mallopt(_M_MMAP_THRESHOLD, 2**25)
        mallopt(_M_TRIM_THRESHOLD, 2**28)
