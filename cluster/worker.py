"""The worker's side: receiving a job once, and running its tasks. It imports little, so that it loads anywhere."""

import functools
import hashlib
import importlib.metadata
import importlib.util
import pickle
import threading
from pathlib import Path
from typing import Any

import cloudpickle

from ismcmc.errors import RunError
from ismcmc.version import __version__

_KEPT_JOBS = 2
_jobs: dict[str, Any] = {}
_loading = threading.Lock()


@functools.cache
def build_id() -> str:
    """The version, with a digest of the code and the compiler that decide a worker's numbers."""
    digest = hashlib.sha256(importlib.metadata.version("numba").encode())
    for package in ("kernels", "models", "phase1", "phase2"):
        spec = importlib.util.find_spec(f"ismcmc.{package}")
        assert spec and spec.origin
        for path in sorted(Path(spec.origin).parent.glob("*.py")):
            digest.update(path.read_bytes())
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
