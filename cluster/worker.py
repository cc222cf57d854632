"""The worker's side: receiving a job once, and running its tasks. It imports little, so that it loads anywhere."""

import functools
import hashlib
import importlib.metadata
import pickle
import threading
from typing import Any

import cloudpickle

from ismcmc.base.errors import RunError
from ismcmc.base.sources import package_digest
from ismcmc.base.version import __version__

_KEPT_JOBS = 2
_NUMERICS = ("compiler", "kernels", "models", "inference", "phase1", "phase2")
_jobs: dict[str, Any] = {}
_loading = threading.Lock()


@functools.cache
def build_id() -> str:
    """The version, with a digest of the code and the compiler that decide a worker's numbers."""
    parts = [importlib.metadata.version("numba"), *map(package_digest, _NUMERICS)]
    digest = hashlib.sha256("".join(parts).encode())
    return f"{__version__}+{digest.hexdigest()[:8]}"


def run_task(task: bytes, token: str, parcel: bytes, build: str, pickled: bool = False) -> Any:
    """The task is pickled, so that the scheduler need not import the kernels to pass it on.

    A result that crosses a network is `pickled` too: Dask spends longer on each small array than on the task.
    """
    if build != build_id():  # a worker that joined after the check
        raise RunError(f"A worker has ismcmc {build_id()}, and this run has {build}. Install the same version on both.")
    with _loading:
        if token not in _jobs:
            _jobs[token] = pickle.loads(parcel)
            for old in list(_jobs)[:-_KEPT_JOBS]:
                del _jobs[old]
        job = _jobs[token]
    result = job(pickle.loads(task))
    return cloudpickle.dumps(result) if pickled else result
