"""Python's and NumPy's functions of numbers on `Lanes`, so that a model's functions are plain Python.

Importing this module teaches them to numba. A function that uses any other runs one lane at a time.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from ismcmc.compiler.decorators import helper, inline
from ismcmc.compiler.lanes import MASK, REALS, WIDTH, Lanes, any_lane, spread, where
from ismcmc.compiler.views import stack_lanes
from ismcmc.kernels.special import HALF_LOG_2PI, exp, expm1, log, log1p, stirling_remainder

_INLINE = {"forceinline": True, "error_model": "numpy"}


def _extend(functions: tuple, implementation: Callable) -> None:
    count = implementation.__code__.co_argcount

    def select(*given: Any) -> Any:
        are_numbers = all(kind in (REALS, MASK) or isinstance(kind, types.Number | types.Boolean) for kind in given)
        return implementation if len(given) == count and REALS in given and are_numbers else None

    select.__wrapped__ = implementation  # type: ignore[attr-defined]
    for function in functions:
        overload(function, strict=False, jit_options=_INLINE)(select)


def _lane_by_lane(function: Callable) -> Callable:
    def apply(x: Lanes) -> Lanes:
        values = stack_lanes(1)
        values[0] = x
        for lane in range(WIDTH):
            values[0, lane] = function(values[0, lane])
        return values[0]

    apply.__qualname__ = f"each_{function.__name__}"  # the linker tells functions by name
    return apply


_each_lgamma = inline(_lane_by_lane(math.lgamma))


def _lgamma(x: Lanes) -> Lanes:
    is_usual = (x > 1e-200) & (x < 1e200)
    value = (x - 0.5) * log(x) - x + HALF_LOG_2PI + stirling_remainder(x)
    return where(is_usual, value, _each_lgamma(x)) if any_lane(~is_usual) else value


@helper
def _each_power(x: Lanes, y: Lanes) -> Lanes:
    values = stack_lanes(2)
    values[0] = x
    values[1] = y
    for lane in range(WIDTH):
        values[0, lane] **= values[1, lane]
    return values[0]


def _any_power(base: Lanes, exponent: Lanes) -> Lanes:
    """libm takes the edges, and the results that may be exact: int(2**k) must not come out one too low."""
    x = spread(base)
    y = spread(exponent)
    value = where(y == 2.0, x * x, where(y == 0.5, math.sqrt(x), exp(y * log(x))))
    is_plain = (y == 2.0) | (y == 0.5) | ((y != round(y)) & (abs(value - round(value)) > 1e-12 * value))
    return where(is_plain, value, _each_power(x, y)) if any_lane(~is_plain) else value


@inline
def _quotient(a: Lanes, b: Lanes) -> Lanes:
    """The division may round up to a whole number, as 1 / 0.1 does. The product is fused, and so exact."""
    quotient = math.floor(spread(a) / b)
    return quotient - ((a - quotient * b) * b < 0.0)


_extend((math.exp, np.exp), lambda x: exp(x))
_extend((math.expm1, np.expm1), lambda x: expm1(x))
_extend((math.log, np.log), lambda x: log(x))
_extend((math.log1p, np.log1p), lambda x: log1p(x))
_extend((np.sqrt,), lambda x: math.sqrt(x))
_extend((np.abs,), lambda x: abs(x))
_extend((math.isnan, np.isnan), lambda x: x != x)
_extend((math.isfinite, np.isfinite), lambda x: abs(x) < math.inf)
_extend((math.lgamma,), _lgamma)
_extend((np.maximum,), lambda a, b: where(spread(b) != b, b, max(a, b)))
_extend((np.minimum,), lambda a, b: where(spread(b) != b, b, min(a, b)))
_extend((max,), lambda a, b, c: max(max(a, b), c))
_extend((min,), lambda a, b, c: min(min(a, b), c))
_extend((math.pow, np.power), _any_power)
_extend((operator.floordiv, operator.ifloordiv), lambda a, b: _quotient(a, b))
_extend((operator.mod, operator.imod), lambda a, b: a - _quotient(a, b) * b)
for _name in ("sin", "cos", "tan", "tanh", "atan", "erf", "erfc", "log2", "log10"):
    _extend(
        tuple(getattr(home, _name) for home in (math, np) if _name in vars(home)), _lane_by_lane(getattr(math, _name))
    )


@overload(operator.ipow, prefer_literal=True, strict=False, jit_options=_INLINE)
@overload(operator.pow, prefer_literal=True, strict=False, jit_options=_INLINE)
def _power(base: Any, exponent: Any) -> Any:
    def multiply(base: Lanes, exponent: int) -> Lanes:
        result = base
        for _ in range(1, exponent):
            result *= base
        return result

    if base == REALS and isinstance(exponent, types.IntegerLiteral) and 1 <= exponent.literal_value <= 8:
        return multiply
    return _any_power if REALS in (base, exponent) else None


@overload(np.where, strict=False, jit_options=_INLINE)
def _where(mask: Any, chosen: Any, other: Any) -> Any:
    return (lambda mask, chosen, other: where(mask, chosen, other)) if mask == MASK else None
