"""Compile workers: processes that compile kernels on the other cores.

They only fill the cache, so a run gives the same results without them. Each runs this module as its main program.
"""

import contextlib
import os
import pickle
import subprocess
import sys
import threading

from ismcmc.base.process import tune_process
from ismcmc.compiler.decorators import deferred_kernels

_MOST_WORKERS = 5  # more would not help, because the largest kernel then decides the time
_KERNELS_PER_WORKER = 4  # a worker has to import numba first, so it is not started for fewer kernels than this


def _run_worker(pickled_origins: bytes) -> None:
    """Start a worker on these kernels, and wait for it. If it fails, this process compiles them itself."""
    command = [sys.executable, "-P", "-m", __name__, str(os.getpid())]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    with contextlib.suppress(OSError):
        subprocess.run(
            command, input=pickled_origins, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=environment
        )


def compile_ahead(cores: int) -> None:
    """Start workers, in the background, on the deferred kernels that are not in the cache.

    This process will compile those kernels from the first to the last, so the workers go from the last to the first.
    """
    lacking = [kernel.origin for kernel in reversed(deferred_kernels()) if kernel.origin and kernel.is_lacking]
    for _ in range(min(cores - 1, len(lacking) // _KERNELS_PER_WORKER, _MOST_WORKERS)):
        threading.Thread(target=_run_worker, args=(pickle.dumps(lacking),), daemon=True).start()


def _worker_main(parent_pid: int) -> None:
    """Compile the kernels listed on the standard input, but for those that another process has begun.

    It stops early if the parent process has ended.
    """
    tune_process()
    for origin in pickle.load(sys.stdin.buffer):
        if os.getppid() != parent_pid:
            return
        if (kernel := origin.kernel()) and kernel.is_lacking:
            kernel.compile(waits=False)


if __name__ == "__main__":
    _worker_main(int(sys.argv[1]))
    os._exit(0)
