"""Processes that compile on the other cores. They only fill the cache, so a run is the same without them."""

import contextlib
import os
import pickle
import subprocess
import sys
import threading

from ismcmc.base.process import tune_process
from ismcmc.compiler.decorators import promised

_MOST = 5  # with more, all would wait for the largest kernel


def _employ(work: bytes) -> None:
    command = [sys.executable, "-P", "-m", __name__, str(os.getpid())]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    with contextlib.suppress(OSError):
        subprocess.run(command, input=work, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=environment)


def compile_ahead(cores: int) -> None:
    """This process goes through the promised kernels from the first, and its assistants from the last."""
    lacking = [kernel.origin for kernel in reversed(promised()) if kernel.origin and kernel.is_lacking]
    for _ in range(min(cores - 1, len(lacking) // 4, _MOST)):
        threading.Thread(target=_employ, args=(pickle.dumps(lacking),), daemon=True).start()


def _assist(employer: int) -> None:
    tune_process()
    for origin in pickle.load(sys.stdin.buffer):
        if os.getppid() != employer:
            return
        if (kernel := origin.kernel()) and kernel.is_lacking:
            kernel.compile(waits=False)


if __name__ == "__main__":
    _assist(int(sys.argv[1]))
    os._exit(0)
