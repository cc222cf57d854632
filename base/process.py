"""Tuning for a process that ismcmc owns: the command, or a Dask worker or a compile worker that it starts."""

import contextlib
import ctypes
import gc

# The numbers of the options of `mallopt`, from glibc's malloc.h.
_M_TRIM_THRESHOLD = -1  # the free bytes that the heap may keep before it returns memory to the system
_M_MMAP_THRESHOLD = -3  # the size from which an allocation is mapped by itself, and so is returned when freed
_M_ARENA_MAX = -8  # the number of heaps that the threads share


def tune_process() -> None:
    """Make garbage collection rare, and make the allocator keep freed memory. Both affect the whole process."""
    # With Python's own thresholds, collections would take a fifth of the time of importing and of compiling.
    gc.set_threshold(300_000, 20, 100)
    # By default glibc returns each block's arrays to the system, and faulting them in again costs a fifth of Phase 2.
    with contextlib.suppress(OSError, AttributeError):  # another C library may have no `mallopt`
        for option, value in ((_M_TRIM_THRESHOLD, 2**27), (_M_MMAP_THRESHOLD, 2**25), (_M_ARENA_MAX, 1)):
            ctypes.CDLL(None).mallopt(option, value)
