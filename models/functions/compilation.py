"""Plain Python functions, compiled to work on `Lanes`.

A function is tried as it stands, and then with its branches rewritten as masks. If neither can take eight values at
once, it is compiled for one and called eight times. The choice and the code are kept on disk, if the function has a
digest.

A model's function names only the arguments that it needs, but a kernel calls every function of one kind alike. A *glue*
is the generated function between the two: it has a fixed signature, calls the model's function, and stores its results.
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
from ismcmc.compiler.cache import OWN, cached_text
from ismcmc.compiler.decorators import Kernel, inline
from ismcmc.compiler.digests import COPIES, digest, globals_read
from ismcmc.compiler.return_values import leaves, numbers
from ismcmc.compiler.sources import tree_of
from ismcmc.compiler.structs import native_type
from ismcmc.compiler.views import Lanes1
from ismcmc.kernels.random.generator import generator_on
from ismcmc.models.functions.signatures import argument_names, is_built_in, is_users_helper, place_of

_serial = itertools.count()  # numbers the functions that have no digest
_FAILURES = (NumbaError, UnsupportedBytecodeError)
# The two templates of a glue: one call for all eight lanes, or one call for each.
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
    """A function's branches cannot be rewritten. The text is the file and the line, or "" if it has no source."""


def _short_place(function: Any, line: int | None) -> str:
    """Return "FILE, line N", without the file's folder. The line is by default the function's first."""
    return f"{Path(function.__code__.co_filename).name}, line {line or function.__code__.co_firstlineno}"


def _own_name(stem: str, function: Any) -> str:
    """Return a unique name for a user's compiled code. The linker tells functions by name, even cached ones."""
    return f"{OWN}{stem}_{digest(function) or next(_serial)}"


def _copy(function: Any, rewritten: bool, is_helper: bool) -> FunctionType:
    """Return a copy of a function with globals of its own, so that its helpers can be replaced by compiled ones.

    If `rewritten`, its branches are turned into masks, and the values in its closure become globals.
    """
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
    """Return the function as numba compiles it, together with the user's Python helpers that it calls.

    If `rewritten`, the branches in all of them are turned into masks.
    """
    if is_built_in(function):
        return inline(function)
    copies: dict[Any, Any] = {}

    def compiled(original: Any, callers: tuple = ()) -> Any:
        if rewritten and original in callers:  # under masks both sides of a branch run, so recursion never ends
            raise _NoLanesError(_short_place(original, None))
        if original not in copies:
            copy = _copy(original, rewritten, is_helper=bool(copies))
            # The order of these two lines matters, because `inline` reads the function's module.
            copies[original] = inline(copy, boundscheck=True)
            copy.__module__ = COPIES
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
    """Return the Python function `glue` that the generated `source` defines, with `scope` as its globals.

    Without a `name`, it is named by its digest.
    """
    namespace = {"np": np, "__name__": __name__, **scope}
    exec(source, namespace)
    glue = namespace["glue"]
    glue.__qualname__ = name or _own_name("glue", glue)
    return glue


def _failing_line(function: Callable, error: Exception) -> int | None:
    """Return the first line of the function's file that numba's error mentions, if there is one."""
    filename = re.escape(Path(function.__code__.co_filename).name)
    found = re.search(rf'{filename}(?:", line | \()(\d+)', str(error))
    return int(found[1]) if found else None


def _quietly(build: Callable[[], Any]) -> None:
    with warnings.catch_warnings(action="ignore", category=NumbaWarning):
        build()


def compile_checked(function: Callable, build: Callable[[], Any]) -> None:
    """Compile now, by calling `build`. If numba fails, raise an `InputError` with the line in the user's function."""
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
    """What `on_lanes` returns."""

    glue: Any
    remark: str = ""  # a note for the user on why it runs one lane at a time, if it does


def on_lanes(
    function: Callable,
    arguments: Mapping[str, Any],
    reserved: Mapping[str, str],
    parameters: Sequence[str],
    constants: Mapping[str, Any] | None = None,
) -> OnLanes:
    """Return a compiled `glue(*arguments, p, out)` that calls `function` and puts its results in `out`.

    `arguments` has the name and the type of each leading argument of the glue. `reserved` maps each reserved name that
    the function may take to an expression in those, with "@" where a lane's index would go: "x[0@]" becomes "x[0]" or
    "x[0, lane]". The expression for `rng` must be a `Samplers`. Any other name is read from p, in the order of
    `parameters`. `constants` are further globals that the expressions use.
    """
    scope = {"_leaves": leaves, "_numbers": numbers, "generator_on": generator_on, **(constants or {})}
    signature = (*map(native_type, arguments.values()), native_type(Lanes1), native_type(Lanes1))

    def make(*, rewritten: bool = False, lane_by_lane: bool = False) -> Any:
        expressions = {name: f"p[{index}@]" for index, name in enumerate(parameters)} | dict(reserved)
        if lane_by_lane:
            expressions["rng"] = f"generator_on({expressions.get('rng')}.noise.stream)"
        passed = ", ".join(expressions[name] for name in argument_names(function))
        passed = passed.replace("@", ", lane" if lane_by_lane else "")
        template = _LANE_BY_LANE if lane_by_lane else _ON_LANES
        source = template.format(arguments=", ".join([*arguments, "p"]), passed=passed)
        name = f"glue_{function.__qualname__}" if is_built_in(function) else ""
        return inline(from_source(source, scope | {"function": jitted(function, rewritten)}, name))

    ways = {"plain": make()}
    place = ""
    if is_built_in(function):
        return OnLanes(ways["plain"])
    try:
        ways["rewritten"] = make(rewritten=True)
    except _NoLanesError as error:
        place = str(error)
    slow = make(lane_by_lane=True)

    def first_that_compiles() -> str:
        """Return a key of `ways`. If neither compiles, return the place in the user's file that prevents it."""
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
    if key:
        outcome = cached_text(f"{OWN}way_{key}", package_folder("models"), first_that_compiles)
    else:
        outcome = first_that_compiles()
    if outcome in ways:
        return OnLanes(ways[outcome])
    lacks_source = "rewritten" not in ways and not place
    advice = " Its branches could be rewritten if it were in a file." if lacks_source else ""
    return OnLanes(
        slow,
        f"{outcome} cannot take eight values at once, so {function.__name__} runs on one at a time, which is several "
        f"times slower. docs/own-models.md lists what can.{advice}",
    )


def model_kernel(function: Callable, name: str, built_in: bool, from_python: bool = False) -> Kernel:
    """Return a function as a `Kernel`. Unless it is `built_in`, it is cached by its digest, if it has one."""
    if built_in:
        return Kernel(function, name, from_python=from_python)
    stem = re.sub(r"\W", "", name, flags=re.ASCII)[:40]
    has_digest = digest(function) is not None
    folder = package_folder("models")
    return Kernel(function, _own_name(stem, function), cache=has_digest, from_python=from_python, folder=folder)
