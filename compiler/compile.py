"""The kinds of compiled function: `inline`, `helper`, `kernel` and `entry`."""

import inspect
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba.core.compiler_lock import global_compiler_lock

from ismcmc.compiler.cache import OWN, cached
from ismcmc.compiler.structs import Struct, StructType, native_type
from ismcmc.compiler.views import ViewType

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "fastmath": False}


def inline(function: Callable, **options: Any) -> Any:
    """Compiled into the body of each caller."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS, **options)


def helper(function: Callable) -> Any:
    """Called by name from other compiled code."""
    return numba.njit(function, forceinline=False, no_cpython_wrapper=True, **_OPTIONS)


class Kernel:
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
        self._function, self._cache, self._from_python = function, cache, from_python
        self._folder = folder or Path(inspect.getfile(function)).parent  # whose sources the cache watches
        self._signature = native_type(hints.pop("return"))(*map(native_type, hints.values()))
        self._compiled: Any = None
        self._variants: dict[StructType, Kernel] = {}

    def fixed_for(self, record: Struct) -> "Kernel":
        """This kernel, compiled with the sizes in its first argument as constants."""
        kind = record.fixed_type()
        with global_compiler_lock:
            if kind not in self._variants:
                name = f"{self._function.__qualname__}_{kind.name.partition('#')[2]}"
                variant = self._variants[kind] = Kernel(self._function, name, self._cache, self._from_python)
                variant._signature = self._signature.return_type(kind, *self._signature.args[1:])
        return self._variants[kind]

    def _build(self) -> Any:
        dispatcher = numba.njit(
            self._function,
            nogil=True,
            forceinline=False,
            no_cpython_wrapper=not self._from_python,
            **_OPTIONS,
        )
        dispatcher.compile(self._signature)
        return dispatcher.overloads[self._signature.args]

    def compile(self) -> Any:
        if self._compiled is None:
            with global_compiler_lock:
                if self._compiled is None:
                    name = self._function.__qualname__
                    name = name if name.startswith(OWN) else f"{self._function.__module__}.{name}"
                    result = cached(name, self._folder, self._build) if self._cache else self._build()
                    self._address = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
                    self._compiled = result
        return self._compiled

    @property
    def address(self) -> int:
        self.compile()
        return self._address

    def __call__(self, *arguments: Any) -> Any:
        if not self._from_python:
            raise TypeError("only an `entry` kernel can be called from Python")
        native = []
        for kind, value in zip(self._signature.args, arguments, strict=True):
            if isinstance(kind, StructType):
                value = value.address
            native.append(kind.words(value) if isinstance(kind, ViewType) else value)
        return self.compile().entry_point(*native)


def kernel(function: Callable) -> Kernel:
    """Called through a pointer in a record."""
    return Kernel(function)


def entry(function: Callable) -> Kernel:
    """Called from Python, or through a pointer."""
    return Kernel(function, from_python=True)
