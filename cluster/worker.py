"""What runs on a Dask worker: receiving a job once, and running its tasks. It imports little, so it loads anywhere."""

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

_KEPT_JOBS = 4  # enough for the job of the chains and the job of the weights, in each of two runs
_NUMERICS = ("compiler", "kernels", "models", "inference", "phase1", "phase2")
_jobs: dict[str, Any] = {}  # by token, with the most recently used last
_loading = threading.Lock()


@functools.cache
def build_id() -> str:
    """Return the version, with a digest of numba's version and of the source that decides a worker's numbers."""
    parts = [importlib.metadata.version("numba"), *map(package_digest, _NUMERICS)]
    digest = hashlib.sha256("".join(parts).encode())
    return f"{__version__}+{digest.hexdigest()[:8]}"


def run_task(task: bytes, token: str, serialised_job: bytes | None, build: str) -> bytes | str:
    """Run a pickled task of the job with this `token`, and return the pickled result.

    If this worker does not have the job and `serialised_job` is None, return the worker's address instead, so that the
    driver sends the job. `build` is the driver's `build_id`.

    We pickle the task ourselves so that the scheduler need not import the kernels. We pickle the result because Dask
    spends longer on serialising each small array than on the task.
    """
    if build != build_id():  # this worker may have joined after the driver checked the versions
        raise RunError(f"A worker has ismcmc {build_id()}, and this run has {build}. Install the same version on both.")
    with _loading:
        if token not in _jobs and serialised_job is None:
            from distributed import get_worker

            return get_worker().address
        job = _jobs.pop(token, None) or unpack(serialised_job or b"")
        _jobs[token] = job
        for old in list(_jobs)[:-_KEPT_JOBS]:
            del _jobs[old]
    return cloudpickle.dumps(job(pickle.loads(task)))
