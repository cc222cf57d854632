"""What a plain function returns, a number, an array or nested tuples, as one flat sequence in compiled code."""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from ismcmc.compiler.lanes import REALS


@intrinsic
def leaves(context: Any, value: Any, like: Any) -> Any:
    """The numbers in nested tuples as one tuple, each cast to the type of `like`."""

    def count(kind: Any) -> float:
        if isinstance(kind, types.BaseTuple):
            return sum(map(count, kind))
        return 1 if kind == REALS or isinstance(kind, types.Number | types.Boolean) else np.nan

    def emit(context: Any, builder: Any, signature: Any, args: list) -> Any:
        def walk(item: Any, kind: Any) -> list:
            if not isinstance(kind, types.BaseTuple):
                return [context.cast(builder, item, kind, like)]
            return [
                leaf for pair in zip(cgutils.unpack_tuple(builder, item), kind, strict=True) for leaf in walk(*pair)
            ]

        return context.make_tuple(builder, signature.return_type, walk(args[0], value))

    return None if np.isnan(count(value)) else (types.UniTuple(like, int(count(value)))(value, like), emit)


def numbers(value: Any) -> Any:
    raise NotImplementedError("only for compiled code")


@overload(numbers, strict=False, jit_options={"forceinline": True})
def _compile_numbers(value: Any) -> Any:
    if isinstance(value, types.Array):
        return lambda value: value.ravel()
    return (lambda value: value) if isinstance(value, types.List) else (lambda value: leaves(value, np.float64(0)))
