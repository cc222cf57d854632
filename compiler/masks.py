"""What `branches` rewrites a function with. A mask is eight truth values, or one for all the lanes."""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import overload

from ismcmc.compiler.lanes import MASK, REALS, any_lane, where


def _compiled_only(select: Callable) -> Callable:
    """`select` is given the types, and returns the code for them, or None."""

    def name(*arguments: Any) -> Any:
        raise NotImplementedError("only for compiled code")

    name.__name__ = name.__qualname__ = select.__name__
    overload(name, strict=False, jit_options={"forceinline": True})(select)
    return name


@_compiled_only
def truth(value: Any) -> Any:
    if value == MASK:
        return lambda value: value
    return (lambda value: value != 0.0) if value == REALS else (lambda value: bool(value))


@_compiled_only
def some(mask: Any) -> Any:
    return (lambda mask: any_lane(mask)) if mask == MASK else (lambda mask: mask)


@_compiled_only
def require_uniform(mask: Any) -> Any:
    """It stands before a statement that only all the lanes can run."""
    return None if mask == MASK else (lambda mask: None)


@_compiled_only
def require_number(value: Any) -> Any:
    return None if isinstance(value, types.Array | types.List) else (lambda value: None)


@_compiled_only
def choose(mask: Any, new: Any, old: Any) -> Any:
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


SCOPE = {f"_lanes_{function.__name__}": function for function in (truth, some, require_uniform, require_number, choose)}
