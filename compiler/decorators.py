"""The kinds of compiled function: `inline`, `helper`, `kernel` and `entry`."""

import importlib
import inspect
import weakref
from collections.abc import Callable
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from ismcmc.base.sources import package_folder
from ismcmc.compiler.cache import OWN, cached, is_lacking
from ismcmc.compiler.digests import is_ours
from ismcmc.compiler.machine_code import MachineCode, link, machine_code
from ismcmc.compiler.pipelines import pipeline_class
from ismcmc.compiler.structs import Pointee, Struct, StructType, native_type
from ismcmc.compiler.views import ViewType

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "fastmath": False}
#: The kernels whose compiling is put off, each with the pointer fields of records that wait for its address.
_deferred: dict["Kernel", list[np.ndarray]] = {}
_by_name = weakref.WeakValueDictionary[str, "Kernel"]()


def inline(function: Callable, **options: Any) -> Any:
    """Decorates a function that is compiled into the body of each caller."""
    if is_ours(function):
        options["pipeline_class"] = pipeline_class()
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS, **options)


def helper(function: Callable) -> Any:
    """Decorates a function that other compiled code calls by name."""
    return numba.njit(function, forceinline=False, no_cpython_wrapper=True, pipeline_class=pipeline_class(), **_OPTIONS)


def defer_entries(*modules: ModuleType) -> None:
    """Add these modules' `entry` kernels to the deferred ones, so that all can be compiled side by side."""
    entries = [item for module in modules for item in vars(module).values() if isinstance(item, Kernel)]
    with global_compiler_lock:
        for item in entries:
            if item._from_python and not item._address:
                _deferred.setdefault(item, [])


def deferred_kernels() -> list["Kernel"]:
    """The kernels that will be compiled before the next call of any kernel."""
    with global_compiler_lock:
        return list(_deferred)


def compile_deferred() -> None:
    """Compile the deferred kernels. Those that another process is already compiling come last."""
    with global_compiler_lock:
        for waits in (False, True):
            for deferred in list(_deferred):
                deferred.compile(waits)


def _source_folder(function: Callable) -> Path:
    """The folder whose sources may be compiled into the function: for one of ours, its whole layer."""
    if (function.__module__ or "").startswith("ismcmc."):  # code from `exec` has no module
        return package_folder(function.__module__.split(".")[1])
    return Path(inspect.getfile(function)).parent


class Origin(NamedTuple):
    """How another process finds a kernel of ours."""

    module: str
    name: str
    fixed: StructType | None = None

    def kernel(self) -> "Kernel | None":
        """The kernel, or None if importing its module does not make it."""
        importlib.import_module(self.module)
        found = _by_name.get(self.name)
        return found.fixed_as(self.fixed) if found and self.fixed else found


class Kernel(Pointee):
    """A function compiled on first use for the types in its annotations, and run without the GIL.

    Python calls it directly, and other kernels through its address. A closure needs a `name` that
    tells it from its siblings. With `cache=False` nothing is kept on disk.
    """

    def __init__(
        self,
        function: Callable,
        name: str = "",
        cache: bool = True,
        from_python: bool = False,
        folder: Path | None = None,
    ) -> None:
        hints = inspect.get_annotations(function)
        if name:
            function = FunctionType(function.__code__, function.__globals__, name, None, function.__closure__)
            function.__qualname__ = name  # the linker tells functions by name
        self._function = function
        self._cache = cache
        self._from_python = from_python
        self._folder = folder or _source_folder(function)  # whose sources the cache watches
        self._signature = native_type(hints.pop("return"))(*map(native_type, hints.values()))
        self._address = 0
        self._wrapper: Any = None
        self._variants: dict[StructType, Kernel] = {}
        self.origin = Origin(function.__module__, self._name) if cache and not self._name.startswith(OWN) else None
        _by_name[self._name] = self

    def fixed_for(self, record: Struct) -> "Kernel":
        """This kernel, compiled with the sizes in its first argument as constants."""
        return self.fixed_as(record.fixed_type())

    def fixed_as(self, kind: StructType) -> "Kernel":
        """This kernel, compiled for a first argument of the type `kind`, which has its sizes as constants."""
        if kind not in self._variants:
            name = f"{self._function.__qualname__}_{kind.name.partition('#')[2]}"
            variant = Kernel(self._function, name, self._cache, self._from_python)
            variant._signature = self._signature.return_type(kind, *self._signature.args[1:])
            variant.origin = self.origin and self.origin._replace(fixed=kind)
            self._variants.setdefault(kind, variant)
        return self._variants[kind]

    def _build(self) -> MachineCode:
        options = {"nogil": True, "forceinline": False, "no_cpython_wrapper": not self._from_python}
        dispatcher = numba.njit(self._function, pipeline_class=pipeline_class(), **options, **_OPTIONS)
        dispatcher.compile(self._signature)
        return machine_code(dispatcher.overloads[self._signature.args], self._from_python)

    @property
    def _name(self) -> str:
        name = self._function.__qualname__
        return name if name.startswith(OWN) else f"{self._function.__module__}.{name}"

    @property
    def is_lacking(self) -> bool:
        """Whether the kernel is neither compiled in this process nor in the cache."""
        return not self._address and is_lacking(self._name, self._folder)

    def compile(self, waits: bool = True) -> None:
        """Compile the kernel, or load it from the cache. Unless it `waits`, leave it to a process that has begun it."""
        if self._address:
            return
        with global_compiler_lock:
            if self._address:
                return
            code = cached(self._name, self._folder, self._build, waits) if self._cache else self._build()
            if code:
                address, self._wrapper = link(code)
                for word in _deferred.get(self, ()):
                    word[0] = address
                self._address = address
                _deferred.pop(self, None)

    @property
    def address(self) -> int:
        """The address of the machine code, which is compiled first if need be."""
        self.compile()
        return self._address

    def write_address(self, word: np.ndarray) -> None:
        """Fill a record's pointer field. For one of ours that is deferred, so that all are compiled side by side."""
        if self.origin and not self._address:
            with global_compiler_lock:
                if not self._address:
                    _deferred.setdefault(self, []).append(word)
                    return
        word[0] = self.address

    def __call__(self, *arguments: Any) -> Any:
        if not self._from_python:
            raise TypeError("only an `entry` kernel can be called from Python")
        if _deferred:
            compile_deferred()
        self.compile()
        native = []
        for kind, value in zip(self._signature.args, arguments, strict=True):
            if isinstance(kind, StructType):
                value = value.address
            native.append(kind.words(value) if isinstance(kind, ViewType) else value)
        return self._wrapper(*native)


def kernel(function: Callable) -> Kernel:
    """Decorates a function that compiled code calls through a pointer in a record."""
    return Kernel(function)


def entry(function: Callable) -> Kernel:
    """Decorates a function that is called from Python, or through a pointer."""
    return Kernel(function, from_python=True)
