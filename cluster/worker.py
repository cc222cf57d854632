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
from ismcmc.cluster.serialised_jobs import unpack

_KEPT_JOBS = 4  # the chains' and the weights', of two runs
_NUMERICS = ("compiler", "kernels", "models", "inference", "phase1", "phase2")
_jobs: dict[str, Any] = {}
_loading = threading.Lock()


@functools.cache
def build_id() -> str:
    """The version, with a digest of the code and the compiler that decide a worker's numbers."""
    parts = [importlib.metadata.version("numba"), *map(package_digest, _NUMERICS)]
    digest = hashlib.sha256("".join(parts).encode())
    return f"{__version__}+{digest.hexdigest()[:8]}"


def run_task(task: bytes, token: str, parcel: bytes | None, build: str) -> bytes | str:
    """The pickled result; or this worker's address, if it needs the job's parcel first.

    The task is pickled so that the scheduler need not import the kernels, and the result because Dask spends longer
    on each small array than on the task.
    """
    if build != build_id():  # a worker that joined after the check
        raise RunError(f"A worker has ismcmc {build_id()}, and this run has {build}. Install the same version on both.")
    with _loading:
        if token not in _jobs and parcel is None:
            from distributed import get_worker

            return get_worker().address
        job = _jobs[token] = _jobs.pop(token, None) or unpack(parcel or b"")
        for old in list(_jobs)[:-_KEPT_JOBS]:
            del _jobs[old]
    return cloudpickle.dumps(job(pickle.loads(task)))
