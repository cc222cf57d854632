"""Flattening what a user's function returns (a number, an array or nested tuples) into one sequence, when compiled."""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from ismcmc.compiler.lanes import REALS


@intrinsic
def leaves(context: Any, value: Any, like: Any) -> Any:
    """The numbers in nested tuples as one flat tuple, each cast to the type of `like`. Other contents do not
    compile.
    """

    def count(kind: Any) -> float:
        """How many numbers a value of this type holds, or NaN if it holds anything else."""
        if isinstance(kind, types.BaseTuple):
            return sum(map(count, kind))
        return 1 if kind == REALS or isinstance(kind, types.Number | types.Boolean) else np.nan

    def emit(context: Any, builder: Any, signature: Any, args: list) -> Any:
        def walk(item: Any, kind: Any) -> list:
            if not isinstance(kind, types.BaseTuple):
                return [context.cast(builder, item, kind, like)]
            members = zip(cgutils.unpack_tuple(builder, item), kind, strict=True)
            return [leaf for member, member_kind in members for leaf in walk(member, member_kind)]

        return context.make_tuple(builder, signature.return_type, walk(args[0], value))

    length = count(value)
    if np.isnan(length):
        return None
    return types.UniTuple(like, int(length))(value, like), emit


def numbers(value: Any) -> Any:
    """In compiled code, the numbers of an array, a list, nested tuples or a scalar, as one flat sequence."""
    raise NotImplementedError("only for compiled code")


@overload(numbers, strict=False, jit_options={"forceinline": True})
def _compile_numbers(value: Any) -> Any:
    if isinstance(value, types.Array):
        return lambda value: value.ravel()
    if isinstance(value, types.List):
        return lambda value: value
    return lambda value: leaves(value, np.float64(0))
