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
from ismcmc.compiler.machine_code import MachineCode, link, machine_code
from ismcmc.compiler.passes import ShortCompiler, is_ours
from ismcmc.compiler.structs import Pointee, Struct, StructType, native_type
from ismcmc.compiler.views import ViewType

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "fastmath": False}
#: The kernels that records point to before they are compiled, with the words that wait for their addresses.
_promised: dict["Kernel", list[np.ndarray]] = {}
_by_name = weakref.WeakValueDictionary[str, "Kernel"]()


def inline(function: Callable, **options: Any) -> Any:
    """Compiled into the body of each caller."""
    options |= {"pipeline_class": ShortCompiler} if is_ours(function) else {}
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS, **options)


def helper(function: Callable) -> Any:
    """Called by name from other compiled code."""
    return numba.njit(function, forceinline=False, no_cpython_wrapper=True, pipeline_class=ShortCompiler, **_OPTIONS)


def defer_entries(*modules: ModuleType) -> None:
    """Have those of these modules compiled together with the kernels that records point to."""
    entries = [item for module in modules for item in vars(module).values() if isinstance(item, Kernel)]
    with global_compiler_lock:
        for item in entries:
            if item._from_python and not item._address:
                _promised.setdefault(item, [])


def promised() -> list["Kernel"]:
    with global_compiler_lock:
        return list(_promised)


def compile_deferred() -> None:
    """What another process is compiling comes last."""
    with global_compiler_lock:
        for waits in (False, True):
            for promise in list(_promised):
                promise.compile(waits)


def _source_folder(function: Callable) -> Path:
    """For one of ours, its whole layer, any part of which may be compiled into it."""
    if function.__module__.startswith("ismcmc."):
        return package_folder(function.__module__.split(".")[1])
    return Path(inspect.getfile(function)).parent


class Origin(NamedTuple):
    """How another process finds a kernel of ours."""

    module: str
    name: str
    fixed: StructType | None = None

    def kernel(self) -> "Kernel | None":
        """None for one that importing its module does not make."""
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
        if kind not in self._variants:
            name = f"{self._function.__qualname__}_{kind.name.partition('#')[2]}"
            variant = Kernel(self._function, name, self._cache, self._from_python)
            variant._signature = self._signature.return_type(kind, *self._signature.args[1:])
            variant.origin = self.origin and self.origin._replace(fixed=kind)
            self._variants.setdefault(kind, variant)
        return self._variants[kind]

    def _build(self) -> MachineCode:
        options = {"nogil": True, "forceinline": False, "no_cpython_wrapper": not self._from_python}
        dispatcher = numba.njit(self._function, pipeline_class=ShortCompiler, **options, **_OPTIONS)
        dispatcher.compile(self._signature)
        return machine_code(dispatcher.overloads[self._signature.args], self._from_python)

    @property
    def _name(self) -> str:
        name = self._function.__qualname__
        return name if name.startswith(OWN) else f"{self._function.__module__}.{name}"

    @property
    def is_lacking(self) -> bool:
        return not self._address and is_lacking(self._name, self._folder)

    def compile(self, waits: bool = True) -> None:
        """Unless it `waits`, it leaves the work to any process that has begun it."""
        if self._address:
            return
        with global_compiler_lock:
            if self._address:
                return
            if code := cached(self._name, self._folder, self._build, waits) if self._cache else self._build():
                address, self._wrapper = link(code)
                for word in _promised.get(self, ()):
                    word[0] = address
                self._address = address
                _promised.pop(self, None)

    @property
    def address(self) -> int:
        self.compile()
        return self._address

    def write_address(self, word: np.ndarray) -> None:
        """One of ours may wait until some kernel is called, so that all can be compiled side by side."""
        if self.origin and not self._address:
            with global_compiler_lock:
                if not self._address:
                    _promised.setdefault(self, []).append(word)
                    return
        word[0] = self.address

    def __call__(self, *arguments: Any) -> Any:
        if not self._from_python:
            raise TypeError("only an `entry` kernel can be called from Python")
        if _promised:
            compile_deferred()
        self.compile()
        native = []
        for kind, value in zip(self._signature.args, arguments, strict=True):
            if isinstance(kind, StructType):
                value = value.address
            native.append(kind.words(value) if isinstance(kind, ViewType) else value)
        return self._wrapper(*native)


def kernel(function: Callable) -> Kernel:
    """Called through a pointer in a record."""
    return Kernel(function)


def entry(function: Callable) -> Kernel:
    """Called from Python, or through a pointer."""
    return Kernel(function, from_python=True)
