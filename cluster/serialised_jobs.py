"""Serialising a job for Dask workers, and reading it back there.

Many jobs share one model. Each worker unpickles that model only once, and so compiles a user's functions only once.
"""

import functools
import io
import pickle
import sys
import threading
from collections.abc import Sequence
from typing import Any

import cloudpickle

_KEPT_MODELS = 16  # that a worker caches; a round figure, which trades its memory against compiling a model again
_registry_lock = threading.Lock()  # cloudpickle has one registry of modules for the whole process


class Packer:
    """Serialises jobs. `own_modules` names the modules of the user's own code.

    An object whose class has a true `is_pickled_once`, such as the model, is pickled separately and only once. Every
    job carries those same bytes as a persistent id, by which a worker finds the object in its cache.
    """

    def __init__(self, own_modules: Sequence[str] = ()) -> None:
        self._own_modules = own_modules
        self._pickled: dict[int, tuple[Any, bytes]] = {}  # by `id`, with the object, so that its id is never reused

    def _shared_bytes(self, value: Any) -> bytes | None:
        """Return the one pickle of an object that `is_pickled_once`, or None for an object that is pickled as usual."""
        if not getattr(type(value), "is_pickled_once", False):
            return None
        if id(value) not in self._pickled:
            self._pickled[id(value)] = value, cloudpickle.dumps(value)
        return self._pickled[id(value)][1]

    def pack(self, job: Any) -> bytes:
        """Return the serialised job. A user's functions are pickled by value, as workers cannot import their module."""
        shared_bytes = self._shared_bytes
        file = io.BytesIO()

        class Pickler(cloudpickle.Pickler):
            def persistent_id(self, value: Any) -> bytes | None:
                return shared_bytes(value)

        with _registry_lock:
            names = set(self._own_modules) - {"__main__"} - cloudpickle.list_registry_pickle_by_value()
            modules = [sys.modules[name] for name in names if name in sys.modules]
            for module in modules:
                cloudpickle.register_pickle_by_value(module)
            try:
                Pickler(file).dump(job)
            finally:
                for module in modules:
                    cloudpickle.unregister_pickle_by_value(module)
        return file.getvalue()


class _Unpickler(pickle.Unpickler):
    """An unpickler that loads each persistent id as a pickle, and caches the result for the whole process."""

    persistent_load = staticmethod(functools.lru_cache(_KEPT_MODELS)(pickle.loads))


def unpack(serialised_job: bytes) -> Any:
    """Return the job that `Packer.pack` serialised."""
    return _Unpickler(io.BytesIO(serialised_job)).load()
