"""Plain Python functions, compiled to work on `Lanes`.

A function is tried as it stands, and then with its branches rewritten. If neither can take eight values at once, it is
compiled for one and called eight times. The choice and the code are kept on disk, if the function has a digest.
"""

import itertools
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import CellType, FunctionType
from typing import Any, NamedTuple

import numpy as np
from numba.core.errors import NumbaError, NumbaWarning, UnsupportedBytecodeError

from ismcmc.base.errors import InputError
from ismcmc.base.sources import package_folder
from ismcmc.compiler import masks
from ismcmc.compiler.branches import UnsupportedError, without_branches
from ismcmc.compiler.cache import OWN, remembered
from ismcmc.compiler.decorators import Kernel, inline
from ismcmc.compiler.digests import COPIES, digest, globals_read
from ismcmc.compiler.return_values import leaves, numbers
from ismcmc.compiler.sources import tree_of
from ismcmc.compiler.structs import native_type
from ismcmc.compiler.views import Lanes1
from ismcmc.kernels.random.generator import generator_on
from ismcmc.models.functions.signatures import argument_names, is_built_in, is_users_helper, place_of

_serial = itertools.count()
_FAILURES = (NumbaError, UnsupportedBytecodeError)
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


class _NoLanesError(Exception):
    """Its text is the place."""


def _short_place(function: Any, line: int | None) -> str:
    return f"{Path(function.__code__.co_filename).name}, line {line or function.__code__.co_firstlineno}"


def _own_name(stem: str, function: Any) -> str:
    """The linker tells functions by name, also those from the disk cache."""
    return f"{OWN}{stem}_{digest(function) or next(_serial)}"


def _copy(function: Any, rewritten: bool, is_helper: bool) -> FunctionType:
    code = function.__code__
    scope = dict(function.__globals__)
    values = [cell.cell_contents for cell in function.__closure__ or ()]
    if not rewritten:
        return FunctionType(code, scope, function.__name__, function.__defaults__, tuple(map(CellType, values)))
    if (tree := tree_of(function)) is None:
        raise _NoLanesError("")
    try:
        scope |= masks.SCOPE | dict(zip(code.co_freevars, values, strict=True))
        code = without_branches(tree, code.co_filename, is_helper)
    except UnsupportedError as error:
        raise _NoLanesError(_short_place(function, error.line)) from None
    return FunctionType(code, scope, function.__name__, function.__defaults__)


def jitted(function: Any, rewritten: bool = False) -> Any:
    """The compiled function; the Python helpers that it calls are compiled with it."""
    if is_built_in(function):
        return inline(function)
    copies: dict[Any, Any] = {}

    def compiled(original: Any, callers: tuple = ()) -> Any:
        if rewritten and original in callers:  # the lanes that have returned would go on for ever
            raise _NoLanesError(_short_place(original, None))
        if original not in copies:
            copy = _copy(original, rewritten, is_helper=bool(copies))
            copy.__module__, copies[original] = COPIES, inline(copy, boundscheck=True)
            for name in globals_read(copy.__code__):
                if is_users_helper(copy.__globals__.get(name)):
                    copy.__globals__[name] = compiled(copy.__globals__[name], (*callers, original))
            for cell in copy.__closure__ or ():
                if is_users_helper(cell.cell_contents):
                    cell.cell_contents = compiled(cell.cell_contents, (*callers, original))
        return copies[original]

    result = compiled(function)
    for made in copies.values():
        made.py_func.__qualname__ = _own_name("function", made)
    return result


def from_source(source: str, scope: Mapping[str, Any], name: str = "") -> Any:
    """The function `glue` in `source`. Only argument names vary in it."""
    namespace = {"np": np, "__name__": __name__, **scope}
    exec(source, namespace)
    glue = namespace["glue"]
    glue.__qualname__ = name or _own_name("glue", glue)
    return glue


def _failing_line(function: Callable, error: Exception) -> int | None:
    filename = re.escape(Path(function.__code__.co_filename).name)
    found = re.search(rf'{filename}(?:", line | \()(\d+)', str(error))
    return int(found[1]) if found else None


def _quietly(build: Callable[[], Any]) -> None:
    with warnings.catch_warnings(action="ignore", category=NumbaWarning):
        build()


def compile_checked(function: Callable, build: Callable[[], Any]) -> None:
    """Compile now, and tell the user where their function is more than numba can take."""
    try:
        _quietly(build)
    except _FAILURES as error:
        text = re.sub(r"\x1b\[\d+m", "", str(error))
        reasons = [row.strip() for row in text.splitlines() if row.strip() and not row.startswith("Failed in")]
        raise InputError(
            f"{place_of(function, _failing_line(function, error))}: this cannot be compiled. {' '.join(reasons[:2])} "
            "Use numbers, tuples, NumPy arrays and `math`."
        ) from None


class OnLanes(NamedTuple):
    glue: Any
    remark: str = ""  # why it runs one lane at a time, if it does


def on_lanes(
    function: Callable,
    arguments: Mapping[str, Any],
    reserved: Mapping[str, str],
    parameters: Sequence[str],
    constants: Mapping[str, Any] | None = None,
) -> OnLanes:
    """A compiled `glue(*arguments, p, out)` that calls `function` and puts what it returns in `out`.

    `reserved` maps each reserved name to an expression in `arguments`, with "@" where a lane's index would go; that of
    `rng` is a `Draws`. The other names are read from p, in the order of `parameters`.
    """
    scope = {"_leaves": leaves, "_numbers": numbers, "generator_on": generator_on, **(constants or {})}
    signature = (*map(native_type, arguments.values()), native_type(Lanes1), native_type(Lanes1))

    def make(template: str, rewritten: bool = False) -> Any:
        known = {name: f"p[{index}@]" for index, name in enumerate(parameters)} | dict(reserved)
        if template is _LANE_BY_LANE:
            known["rng"] = f"generator_on({known.get('rng')}.noise.stream)"
        passed = ", ".join(map(known.__getitem__, argument_names(function)))
        passed = passed.replace("@", ", lane" * (template is _LANE_BY_LANE))
        source = template.format(arguments=", ".join([*arguments, "p"]), passed=passed)
        name = f"glue_{function.__qualname__}" * is_built_in(function)
        return inline(from_source(source, scope | {"function": jitted(function, rewritten)}, name))

    ways = {"plain": make(_ON_LANES)}
    place = ""
    if is_built_in(function):
        return OnLanes(ways["plain"])
    try:
        ways["rewritten"] = make(_ON_LANES, rewritten=True)
    except _NoLanesError as error:
        place = str(error)
    slow = make(_LANE_BY_LANE)

    def first_that_compiles() -> str:
        line = None
        for way, glue in ways.items():
            try:
                _quietly(lambda: glue.compile(signature))  # noqa: B023
                return way
            except Exception as error:  # numba has no one error for what it cannot do with a type of ours
                line = _failing_line(function, error)
        compile_checked(function, lambda: slow.compile(signature))
        return place or _short_place(function, line)

    key = digest(*ways.values())
    way = remembered(f"{OWN}way_{key}", package_folder("models"), first_that_compiles) if key else first_that_compiles()
    if way in ways:
        return OnLanes(ways[way])
    lacking = " Its branches could be rewritten if it were in a file." * (len(ways) == 1 and not place)
    return OnLanes(
        slow,
        f"{way} cannot take eight values at once, so {function.__name__} runs on one at a time, which is several times "
        f"slower. docs/own-models.md lists what can.{lacking}",
    )


def model_kernel(function: Callable, name: str, built_in: bool, from_python: bool = False) -> Kernel:
    if built_in:
        return Kernel(function, name, from_python=from_python)
    stem = re.sub(r"\W", "", name, flags=re.ASCII)[:40]
    is_known = digest(function) is not None
    return Kernel(function, _own_name(stem, function), is_known, from_python, folder=package_folder("models"))
