"""Plain Python functions, compiled to work on `Lanes`.

A function names what it needs: some argument names are reserved for each kind of function, and
every other is a parameter. One that cannot take eight values at once, because it branches on them or
draws from `rng`, is compiled for one value and called eight times.
"""

import inspect
import itertools
import re
import traceback
import types as python_types
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numba.core.errors import NumbaError, NumbaWarning, UnsupportedBytecodeError

from ismcmc.base.errors import InputError
from ismcmc.compiler.compile import Kernel, inline
from ismcmc.compiler.results import leaves, numbers
from ismcmc.compiler.structs import native_type
from ismcmc.compiler.views import Lanes1
from ismcmc.kernels.generator import generator_on

_serial = itertools.count()


def is_built_in(function: Callable) -> bool:
    return (function.__module__ or "").startswith("ismcmc.")


def plain(function: Any, role: str) -> Any:
    """The Python function itself, also where the user has decorated it with numba."""
    function = getattr(function, "py_func", function)
    if function is not None and not inspect.isfunction(function):
        raise InputError(f"{role} must be a plain Python function, and is a {type(function).__name__}.")
    return function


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


def jitted(function: Any, seen: dict | None = None) -> Any:
    """The compiled function; the Python helpers that it calls are compiled with it."""
    if is_built_in(function):
        return inline(function)
    seen = {} if seen is None else seen
    if function not in seen:
        scope = dict(function.__globals__)
        cells = tuple(python_types.CellType(cell.cell_contents) for cell in function.__closure__ or ())
        twin = python_types.FunctionType(function.__code__, scope, function.__name__, function.__defaults__, cells)
        seen[function] = inline(twin, boundscheck=True)
        for name in names_used(function.__code__):
            if is_users_helper(scope.get(name)):
                scope[name] = jitted(scope[name], seen)
        for cell in cells:
            if is_users_helper(cell.cell_contents):
                cell.cell_contents = jitted(cell.cell_contents, seen)
    return seen[function]


_ON_LANES = """
def glue({arguments}, out):
    values = _leaves(function({passed}), out[0])
    for i in range(len(values)):
        out[i] = values[i]
"""
_LANE_BY_LANE = """
def glue({arguments}, out):
    for lane in range(8):
        values = _numbers(function({passed}))
        if len(values) != len(out):
            raise ValueError("a model's function returned another number of values than at first")
        for i in range(len(values)):
            out[i, lane] = values[i]
"""


def from_source(source: str, function: Callable, scope: Mapping[str, Any]) -> Any:
    """The function `glue` in `source`, which calls `function`. Only argument names vary in it."""
    namespace = {"function": jitted(function), "np": np, "__name__": __name__, **scope}
    exec(source, namespace)
    glue = namespace["glue"]
    # The linker tells functions by name, also those from the disk cache.
    glue.__qualname__ = f"glue_{function.__qualname__}" if is_built_in(function) else f"own_glue_{next(_serial)}"
    return glue


def compile_checked(function: Callable, build: Callable[[], Any]) -> None:
    """Compile now, and tell the user where their function is more than numba can take."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NumbaWarning)
            build()
    except (NumbaError, UnsupportedBytecodeError) as error:
        text = re.sub(r"\x1b\[\d+m", "", str(error))
        filename = re.escape(function.__code__.co_filename.rsplit("/")[-1])
        line = re.search(rf'{filename}(?:", line | \()(\d+)', text)
        reasons = [row.strip() for row in text.splitlines() if row.strip() and not row.startswith("Failed in")]
        raise InputError(
            f"{place_of(function, int(line[1]) if line else None)}: this cannot be compiled. {' '.join(reasons[:2])} "
            "Use numbers, tuples, NumPy arrays and `math`."
        ) from None


def on_lanes(
    function: Callable,
    arguments: Mapping[str, Any],
    reserved: Mapping[str, str],
    parameters: Sequence[str],
    constants: Mapping[str, Any] | None = None,
) -> Any:
    """A compiled `glue(*arguments, p, out)` that calls `function` and puts what it returns in `out`.

    `reserved` maps each reserved name to an expression in `arguments`, with "@" where a lane's index
    would go; the other names are read from p, in the order of `parameters`.
    """
    names = argument_names(function)
    passed = ", ".join(reserved[name] if name in reserved else f"p[{parameters.index(name)}@]" for name in names)
    scope = {"_leaves": leaves, "_numbers": numbers, "generator_on": generator_on, **(constants or {})}
    signature = (*map(native_type, arguments.values()), native_type(Lanes1), native_type(Lanes1))

    def make(template: str, lane: str) -> Any:
        source = template.format(arguments=", ".join([*arguments, "p"]), passed=passed.replace("@", lane))
        glue = inline(from_source(source, function, scope))
        if not is_built_in(function):
            compile_checked(function, lambda: glue.compile(signature))
        return glue

    if "rng" not in names:
        try:
            return make(_ON_LANES, "")
        except InputError:
            pass
    return make(_LANE_BY_LANE, ", lane")


def model_kernel(function: Callable, name: str, built_in: bool) -> Kernel:
    return Kernel(function, name if built_in else f"own_{name}_{next(_serial)}", cache=built_in)
