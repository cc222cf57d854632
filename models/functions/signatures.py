"""Users' plain Python functions: reading their arguments, and trying them out. `compilation` compiles them.

A function names what it needs: some argument names are reserved for each kind of function, and every other is a
parameter. Here `available` holds the value of every argument that a function may take, by name, and `role` is what an
error message calls the function.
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
    """Whether the function is the package's own, and not a user's."""
    return (function.__module__ or "").startswith("ismcmc.")


def python_function(function: Any, role: str) -> Any:
    """Return the Python function itself, also where the user has decorated it with numba. None stays None."""
    function = getattr(function, "py_func", function)
    if function is not None and not inspect.isfunction(function):
        raise InputError(f"{role} must be a plain Python function, and is a {type(function).__name__}.")
    return function


def as_function(value: Any, role: str) -> Any:
    """Return a function as it is, and turn numbers into a function that returns them as a tuple.

    A matrix becomes a tuple of rows, except for the role "initial", which is always a flat state.
    """
    if callable(value):
        return python_function(value, role)
    try:
        array = np.asarray(value if value is not None else "None", float)  # NumPy would take None itself for NaN
    except (TypeError, ValueError):
        raise InputError(f"{role} must be numbers or a function, and is {value!r}.") from None
    start: tuple
    if array.ndim == 2 and role != "initial":
        start = tuple(map(tuple, array.tolist()))
    else:
        start = tuple(array.ravel().tolist())

    # The source of this function and the repr of `start` go into a model's stored fingerprint, in
    # `problems.own_code`. Any edit to its two lines would make existing stores look like those of another model.
    def initial() -> tuple:
        return start

    initial.__module__ = "own"  # it holds the user's numbers, so it is no built-in function
    return initial


def argument_names(function: Callable) -> list[str]:
    """Return the names of a function's arguments, in order. Each must be an ordinary one, with no * or /."""
    arguments = inspect.signature(function).parameters.values()
    if any(argument.kind != argument.POSITIONAL_OR_KEYWORD for argument in arguments):
        raise InputError(f"{place_of(function)}: name each argument; *args, * and **kwargs cannot be used here.")
    return [argument.name for argument in arguments]


def parameter_names(functions: Iterable[Callable | None], reserved: Iterable[str]) -> list[str]:
    """Return the arguments of these functions that are not reserved, each once, in order of first appearance."""
    names = (name for function in functions if function for name in argument_names(function))
    return [name for name in dict.fromkeys(names) if name not in reserved]


def place_of(function: Callable, line: int | None = None) -> str:
    """Return "FILE, line N, in NAME" for a message. The line is by default the function's first."""
    code = function.__code__
    return f"{code.co_filename}, line {line or code.co_firstlineno}, in {function.__name__}"


def describe_failure(error: BaseException, filename: str) -> str:
    """Return a message with the error, and the deepest line of the user's file in its traceback."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == filename]
    place = f"{filename}, line {frames[-1].lineno}, in {frames[-1].name}" if frames else filename
    return f"{place}: {type(error).__name__}: {error}"


def call_by_name(function: Callable, available: Mapping[str, Any]) -> Any:
    """Call the function with those of the `available` values that its arguments name, and return its result."""
    code = function.__code__
    return function(*[available[name] for name in code.co_varnames[: code.co_argcount]])


def try_out(function: Callable, available: Mapping[str, Any]) -> Any:
    """Return the result of a user's function, run once as Python, where an error has a file and a line."""
    for name in argument_names(function):
        if name not in available:
            raise InputError(f"{place_of(function)}: the argument {name!r} is reserved, and not given here.")
    try:
        with np.errstate(all="ignore"):
            return call_by_name(function, available)
    except Exception as error:
        raise InputError(describe_failure(error, function.__code__.co_filename)) from None


def shape_of(function: Callable, available: Mapping[str, Any], allowed: Callable[[tuple], bool], wanted: str) -> tuple:
    """Try a function, and return the shape of its result. Unless that is `allowed`, say that `wanted` is needed."""
    result = try_out(function, available)
    try:
        shape = None if result is None else np.asarray(result, float).shape
    except (TypeError, ValueError):
        shape = None
    if shape is None or not allowed(shape):
        raise InputError(f"{place_of(function)}: it must return {wanted}, and returned {result!r}.")
    return shape


def names_used(code: python_types.CodeType) -> list[str]:
    """Return the global and attribute names that this code uses, with those in the functions nested in it."""
    inner = (names_used(item) for item in code.co_consts if isinstance(item, python_types.CodeType))
    return list(dict.fromkeys(itertools.chain(code.co_names, *inner)))


def is_users_helper(value: Any) -> bool:
    """Whether the value is a Python function from outside the libraries that compiled code already knows."""
    library = ("numpy", "scipy", "numba", "ismcmc")
    return inspect.isfunction(value) and (value.__module__ or "").split(".")[0] not in library
