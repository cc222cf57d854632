"""Versions for `Lanes` of Python's and NumPy's scalar functions, so that a model's functions can be plain Python.

Importing this module registers them with numba. A user's function that calls any other runs one lane at a time.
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
    """Compile a call of any of `functions` to `implementation`, if it is given numbers of which some are `Lanes`."""
    count = implementation.__code__.co_argcount

    def select(*given: Any) -> Any:
        are_numbers = all(kind in (REALS, MASK) or isinstance(kind, types.Number | types.Boolean) for kind in given)
        return implementation if len(given) == count and REALS in given and are_numbers else None

    select.__wrapped__ = implementation  # type: ignore[attr-defined]
    for function in functions:
        overload(function, strict=False, jit_options=_INLINE)(select)


def _lane_by_lane(function: Callable) -> Callable:
    """A function of `Lanes` that applies the scalar `function` to each lane in turn."""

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
    """log Γ(x) by Stirling's formula with its remainder. Extreme, negative or NaN arguments go to the C library."""
    is_usual = (x > 1e-200) & (x < 1e200)
    value = (x - 0.5) * log(x) - x + HALF_LOG_2PI + stirling_remainder(x)
    return where(is_usual, value, _each_lgamma(x)) if any_lane(~is_usual) else value


@helper
def _each_power(x: Lanes, y: Lanes) -> Lanes:
    """x ** y by the C library, one lane at a time."""
    values = stack_lanes(2)
    values[0] = x
    values[1] = y
    for lane in range(WIDTH):
        values[0, lane] **= values[1, lane]
    return values[0]


def _any_power(base: Lanes, exponent: Lanes) -> Lanes:
    """base ** exponent, as exp(exponent · log base) where that is accurate enough.

    The C library computes the edge cases, and the results that may be whole numbers: int(2**k) must not come out one
    too low.
    """
    x = spread(base)
    y = spread(exponent)
    value = where(y == 2.0, x * x, where(y == 0.5, math.sqrt(x), exp(y * log(x))))
    is_plain = (y == 2.0) | (y == 0.5) | ((y != round(y)) & (abs(value - round(value)) > 1e-12 * value))
    return where(is_plain, value, _each_power(x, y)) if any_lane(~is_plain) else value


@inline
def _quotient(a: Lanes, b: Lanes) -> Lanes:
    """a // b, as Python computes it.

    a / b may round up to a whole number, as 1 / 0.1 does. The remainder then has the wrong sign, which is seen exactly
    because its multiplication and subtraction are fused.
    """
    quotient = math.floor(spread(a) / b)
    is_too_high = (a - quotient * b) * b < 0.0
    return quotient - is_too_high  # a mask counts as 1 in the lanes where it is true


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
    _functions = tuple(getattr(module, _name) for module in (math, np) if _name in vars(module))
    _extend(_functions, _lane_by_lane(getattr(math, _name)))


@overload(operator.ipow, prefer_literal=True, strict=False, jit_options=_INLINE)
@overload(operator.pow, prefer_literal=True, strict=False, jit_options=_INLINE)
def _power(base: Any, exponent: Any) -> Any:
    """The code for `**` on lanes: repeated multiplication for a literal exponent from 1 to 8, or else `_any_power`."""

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
    """The code for `np.where` on a mask of lanes."""
    return (lambda mask, chosen, other: where(mask, chosen, other)) if mask == MASK else None
