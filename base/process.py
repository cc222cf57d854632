"""Settings for a process that is ours alone: the command, or a worker or an assistant that it starts."""

import contextlib
import ctypes
import gc


def tune_process() -> None:
    gc.set_threshold(300_000, 20, 100)  # collections would be a fifth of the imports, and of compiling
    # glibc returns each block's arrays to the system, and faulting them in again costs a fifth of Phase 2.
    with contextlib.suppress(OSError, AttributeError):
        trim_threshold = -1
        mmap_threshold = -3
        arenas = -8
        for option, value in ((trim_threshold, 2**27), (mmap_threshold, 2**25), (arenas, 1)):
            ctypes.CDLL(None).mallopt(option, value)
