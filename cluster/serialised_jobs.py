"""A job on its way to the workers. Each worker unpacks a model once, and so compiles a user's functions once."""

import functools
import io
import pickle
import sys
import threading
from collections.abc import Sequence
from typing import Any

import cloudpickle

_KEPT_MODELS = 16
_registering = threading.Lock()


class Packer:
    """An object with a true `travels_once` is pickled once, and workers know it again by those bytes."""

    def __init__(self, own_modules: Sequence[str] = ()) -> None:
        self._own_modules = own_modules
        self._packed: dict[int, tuple[Any, bytes]] = {}

    def _once(self, thing: Any) -> bytes | None:
        if not getattr(type(thing), "travels_once", False):
            return None
        if id(thing) not in self._packed:
            self._packed[id(thing)] = thing, cloudpickle.dumps(thing)
        return self._packed[id(thing)][1]

    def pack(self, job: Any) -> bytes:
        """A user's functions travel as code, because workers cannot import their module."""
        once = self._once
        file = io.BytesIO()

        class Pickler(cloudpickle.Pickler):
            def persistent_id(self, thing: Any) -> bytes | None:
                return once(thing)

        with _registering:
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
    persistent_load = staticmethod(functools.lru_cache(_KEPT_MODELS)(pickle.loads))


def unpack(parcel: bytes) -> Any:
    return _Unpickler(io.BytesIO(parcel)).load()
