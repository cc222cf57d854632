"""The functions that the code rewritten by `branches.py` calls.

A mask is eight truth values, or a single one for all the lanes. Each function here is given the *types* of its
arguments when a call is compiled, and returns the code for them. If it returns None, the compilation fails.
"""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import overload

from ismcmc.compiler.lanes import MASK, REALS, any_lane, where


def _compiled_only(select: Callable) -> Callable:
    """A decorator that makes a function for compiled code alone, from the `select` that chooses its code."""

    def stub(*arguments: Any) -> Any:
        raise NotImplementedError("only for compiled code")

    stub.__name__ = select.__name__
    stub.__qualname__ = select.__name__
    overload(stub, strict=False, jit_options={"forceinline": True})(select)
    return stub


@_compiled_only
def truth(value: Any) -> Any:
    """`bool(value)` in each lane, as a mask."""
    if value == MASK:
        return lambda value: value
    if value == REALS:
        return lambda value: value != 0.0
    return lambda value: bool(value)


@_compiled_only
def some(mask: Any) -> Any:
    """Whether the mask is true in any lane."""
    return (lambda mask: any_lane(mask)) if mask == MASK else (lambda mask: mask)


@_compiled_only
def require_uniform(mask: Any) -> Any:
    """Compiles only for a mask that is a single truth value. It stands before a statement that cannot be masked."""
    return None if mask == MASK else (lambda mask: None)


@_compiled_only
def require_number(value: Any) -> Any:
    """Compiles only for a value that is no array or list, so that `+=` on it changes nothing in place."""
    return None if isinstance(value, types.Array | types.List) else (lambda value: None)


@_compiled_only
def choose(mask: Any, new: Any, old: Any) -> Any:
    """`new` where the mask is true, and `old` elsewhere. The two may be numbers, masks, or tuples of those."""
    if mask != MASK:
        return lambda mask, new, old: new if mask else old
    if any(isinstance(kind, types.Optional | types.NoneType) for kind in (new, old)):
        return None
    if isinstance(new, types.BaseTuple) and isinstance(old, types.BaseTuple) and len(new) == len(old):
        if len(new) == 1:
            return lambda mask, new, old: (choose(mask, new[0], old[0]),)
        return lambda mask, new, old: (choose(mask, new[0], old[0]),) + choose(mask, new[1:], old[1:])  # noqa: RUF005
    if all(kind == MASK or isinstance(kind, types.Boolean) for kind in (new, old)):
        return lambda mask, new, old: (mask & new) | (~mask & old)
    return lambda mask, new, old: where(mask, new, old)


#: The globals that a rewritten function needs.
SCOPE = {f"_lanes_{function.__name__}": function for function in (truth, some, require_uniform, require_number, choose)}
