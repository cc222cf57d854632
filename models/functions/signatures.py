"""Users' plain Python functions: their arguments, and trying them out. `compiling` compiles them.

A function names what it needs: some argument names are reserved for each kind of function, and every other is a
parameter.
"""

import inspect
import itertools
import traceback
import types as python_types
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from ismcmc.base.errors import InputError


def is_built_in(function: Callable) -> bool:
    return (function.__module__ or "").startswith("ismcmc.")


def plain(function: Any, role: str) -> Any:
    """The Python function itself, also where the user has decorated it with numba."""
    function = getattr(function, "py_func", function)
    if function is not None and not inspect.isfunction(function):
        raise InputError(f"{role} must be a plain Python function, and is a {type(function).__name__}.")
    return function


def as_function(value: Any, role: str) -> Any:
    """Numbers become a function that returns them."""
    if callable(value):
        return plain(value, role)
    try:
        array = np.asarray(value if value is not None else "None", float)
    except (TypeError, ValueError):
        raise InputError(f"{role} must be numbers or a function, and is {value!r}.") from None
    start = (
        tuple(map(tuple, array.tolist())) if array.ndim == 2 and role != "initial" else tuple(array.ravel().tolist())
    )

    def initial() -> tuple:
        return start

    initial.__module__ = "own"  # it holds the user's numbers, so it is no built-in function
    return initial


def argument_names(function: Callable) -> list[str]:
    arguments = inspect.signature(function).parameters.values()
    if any(argument.kind != argument.POSITIONAL_OR_KEYWORD for argument in arguments):
        raise InputError(f"{place_of(function)}: name each argument; *args, * and **kwargs cannot be used here.")
    return [argument.name for argument in arguments]


def parameter_names(functions: Iterable[Callable | None], reserved: Iterable[str]) -> list[str]:
    names = (name for function in functions if function for name in argument_names(function))
    return [name for name in dict.fromkeys(names) if name not in reserved]


def place_of(function: Callable, line: int | None = None) -> str:
    code = function.__code__
    return f"{code.co_filename}, line {line or code.co_firstlineno}, in {function.__name__}"


def describe_failure(error: BaseException, filename: str) -> str:
    """The deepest line of the user's file in a traceback, with the error."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == filename]
    place = f"{filename}, line {frames[-1].lineno}, in {frames[-1].name}" if frames else filename
    return f"{place}: {type(error).__name__}: {error}"


def call_by_name(function: Callable, available: Mapping[str, Any]) -> Any:
    code = function.__code__
    return function(*[available[name] for name in code.co_varnames[: code.co_argcount]])


def try_out(function: Callable, available: Mapping[str, Any]) -> Any:
    """Run a user's function once as Python, where an error has a file and a line."""
    for name in argument_names(function):
        if name not in available:
            raise InputError(f"{place_of(function)}: the argument {name!r} is reserved, and not given here.")
    try:
        with np.errstate(all="ignore"):
            return call_by_name(function, available)
    except Exception as error:
        raise InputError(describe_failure(error, function.__code__.co_filename)) from None


def shape_of(function: Callable, available: Mapping[str, Any], allowed: Callable[[tuple], bool], wanted: str) -> tuple:
    result = try_out(function, available)
    try:
        shape = None if result is None else np.asarray(result, float).shape
    except (TypeError, ValueError):
        shape = None
    if shape is None or not allowed(shape):
        raise InputError(f"{place_of(function)}: it must return {wanted}, and returned {result!r}.")
    return shape


def names_used(code: python_types.CodeType) -> list[str]:
    inner = (names_used(item) for item in code.co_consts if isinstance(item, python_types.CodeType))
    return list(dict.fromkeys(itertools.chain(code.co_names, *inner)))


def is_users_helper(value: Any) -> bool:
    library = ("numpy", "scipy", "numba", "ismcmc")
    return inspect.isfunction(value) and (value.__module__ or "").split(".")[0] not in library
