"""A digest of all that a function's compiled code depends on, so that a user's function can be cached on disk.

numba compiles the values of a function's globals and closure into its code. The digest covers those values where it
knows their type. If one is of another sort, such as a module of the user's or a function that they compiled themselves,
the function has no digest, and is compiled at each run.
"""

import dis
import hashlib
import inspect
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np

from ismcmc.compiler.sources import nested_codes

#: The `__module__` of our copies of users' functions. numba imports it when it loads their code.
COPIES = "ismcmc"
_LIBRARIES = ("builtins", "math", "cmath", "numpy", "numba", "ismcmc")  # their members are known by name


class _UnknownError(Exception):
    """A value is of a sort that no digest can cover."""


def is_ours(function: Callable) -> bool:
    """Whether the function is the package's own, and not a user's function or our copy of one."""
    return function.__module__ != COPIES and function.__globals__.get("__name__", "").startswith("ismcmc.")


def globals_read(code: CodeType) -> list[str]:
    """The global names that the code and the code nested in it read, each once, in the order of first use."""
    steps = (step for inner in nested_codes(code) for step in dis.get_instructions(inner))
    return list(dict.fromkeys(step.argval for step in steps if step.opname == "LOAD_GLOBAL"))


def _of_function(function: Any, seen: list) -> Iterator[Any]:
    """The items that identify a function: its code, and the values of its globals, closure and defaults."""
    seen.append(function)
    code = function.__code__
    if function.__module__.startswith("ismcmc.") and code.co_filename != "<string>":
        yield function.__module__, code.co_qualname, code.co_firstlineno  # the cache's own key covers our source
    else:
        for inner in nested_codes(code):
            constants = [item for item in inner.co_consts if not isinstance(item, CodeType)]
            yield inner.co_code, inner.co_names, inner.co_varnames, inner.co_freevars, inner.co_argcount, constants
            yield Path(inner.co_filename).name, inner.co_firstlineno, inner.co_linetable, inner.co_exceptiontable
        for name in globals_read(code):
            yield from _parts(function.__globals__.get(name, "a built-in"), seen)
    for value in (*(cell.cell_contents for cell in function.__closure__ or ()), function.__defaults__):
        yield from _parts(value, seen)


def _module_name(value: Any) -> str:
    """The name of the module that the value is or that defines it, or "" if it has none."""
    if isinstance(value, ModuleType):
        return value.__name__
    if isinstance(value, np.ufunc) and getattr(np, value.__name__, None) is value:
        return "numpy"
    return getattr(value, "__module__", None) or ""


def _parts(value: Any, seen: list) -> Iterator[Any]:
    """Items whose `repr` identifies the value.

    `seen` lists the functions met so far. One that is met again is given by its index there, so that recursion ends.
    """
    if hasattr(value, "py_func") and (value.py_func.__module__ or "").split(".")[0] == COPIES:
        value = value.py_func
    module = _module_name(value)
    if value is None or type(value) in (bool, int, float, complex, str, bytes):
        yield value
    elif isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        yield type(value), value.dtype, value.shape, value.strides, hashlib.sha256(value.tobytes()).digest()
    elif isinstance(value, tuple):
        yield type(value).__name__, getattr(value, "_fields", None), len(value)
        for item in value:
            yield from _parts(item, seen)
    elif any(value is known for known in seen):
        yield [value is known for known in seen].index(True)
    elif inspect.isfunction(value) and module.split(".")[0] == COPIES:
        yield from _of_function(value, seen)
    elif module.split(".")[0] in _LIBRARIES and hasattr(value, "__name__") and not hasattr(value, "py_func"):
        yield module, value.__name__
    else:
        raise _UnknownError


def digest(*values: Any) -> str | None:
    """A digest of the values in 24 hexadecimal digits, or None if one of them cannot be covered."""
    try:
        return hashlib.sha256(repr([np.__version__, *_parts(values, [])]).encode()).hexdigest()[:24]
    except (_UnknownError, ValueError):  # a closure's cell that has no value yet raises ValueError
        return None
