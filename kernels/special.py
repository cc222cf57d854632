"""exp, log and their relatives on `Lanes`, where libm would take one number at a time.

Each reduces its argument by a power of 2 and sums a series: Taylor's for exp, that of atanh for log, and Stirling's for
log Γ. `vocabulary` makes `math.exp`, `np.log` and the like compile to these.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from ismcmc.compiler.decorators import inline
from ismcmc.compiler.lanes import REALS, Lanes, any_lane, from_bits, spread, to_bits, where

_LN2_HIGH = float.fromhex("0x1.62e42p-1")  # short, so that its multiples are exact
_LN2_LOW = 4.7493250390316726e-07
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
ONE_BITS = 1023 << 52
HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)

_EXP_SERIES = tuple(2 / math.factorial(n) for n in range(13))
_EXPM1_SERIES = tuple(1 / math.factorial(n + 1) for n in range(13))
_ATANH_SERIES = tuple(2 / (2 * n + 1) for n in range(10))
_STIRLING_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)
_DIGAMMA_SERIES = tuple(number / (2 * n + 2) for n, number in enumerate(_BERNOULLI))


@intrinsic
def polynomial(context: Any, x: Any, coefficients: Any) -> Any:
    """Σ coefficients[n] xⁿ by Estrin's scheme, whose chain of dependent steps is short."""

    def emit(context: Any, builder: Any, signature: Any, args: list) -> Any:
        power = args[0]
        fused = ("contract",)
        numbers = (builder.extract_value(args[1], n) for n in range(len(coefficients)))
        terms = [context.cast(builder, number, types.float64, REALS) for number in numbers]
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            merged = [builder.fadd(a, builder.fmul(b, power, flags=fused), flags=fused) for a, b in pairs]
            terms = merged + terms[2 * len(merged) :]
            power = builder.fmul(power, power)
        return terms[0]

    return REALS(REALS, coefficients), emit


@inline
def exp(x: Lanes) -> Lanes:
    """Results below 1e-307 are 0: subnormal numbers would slow all that follows."""
    rounded = x * (1 / math.log(2)) + _ROUNDER
    n = rounded - _ROUNDER
    twice = polynomial(x - n * _LN2_HIGH - n * _LN2_LOW, _EXP_SERIES)
    value = twice * from_bits((to_bits(rounded) + 1022) << 52)
    return where(x < -707.0, 0.0, where(x > 709.79, math.inf, value))


@inline
def expm1(x: Lanes) -> Lanes:
    series = x * polynomial(x, _EXPM1_SERIES)
    return where(abs(x) < 0.35, series, exp(x) - 1.0) if any_lane(~(abs(x) < 0.35)) else series


@inline
def log_normal_number(x: Lanes) -> Lanes:
    """log x for x that is positive, finite and not subnormal."""
    shifted = to_bits(x) + (ONE_BITS - _SQRT_HALF_BITS)
    exponent = from_bits((shifted >> 52) | (1075 << 52)) - (2.0**52 + 1023)
    mantissa = from_bits((shifted & ((1 << 52) - 1)) + _SQRT_HALF_BITS)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return exponent * math.log(2) + ratio * polynomial(ratio * ratio, _ATANH_SERIES)


@inline
def log(x: Lanes) -> Lanes:
    tiny = x < 1e-300
    value = log_normal_number(where(tiny, x * 2.0**100, x)) - where(tiny, 100 * math.log(2), 0.0)
    return where(x > 0.0, where(x < math.inf, value, x), where(x == 0.0, -math.inf, math.nan))


@inline
def log1p(x: Lanes) -> Lanes:
    total = 1.0 + x
    lost = (x - (total - 1.0)) / total
    return log(total) + where(abs(x) < 0.5, lost, 0.0)


@inline
def log1p_of_small(x: Lanes) -> Lanes:
    """The same, and faster where |x| is mostly below 0.29."""
    ratio = x / (2.0 + x)
    series = ratio * polynomial(ratio * ratio, _ATANH_SERIES)
    is_small = abs(ratio) < 0.17
    return where(is_small, series, log1p(x)) if any_lane(~is_small) else series


@inline
def softplus(x: Lanes) -> Lanes:
    """log(1 + eˣ)."""
    return max(x, 0.0) + log1p(exp(-abs(x)))


@inline
def stirling_series(x: Lanes) -> Lanes:
    """`stirling_remainder` for x ≥ 10."""
    inverse = 1.0 / x
    return inverse * polynomial(inverse * inverse, _STIRLING_SERIES)


@inline
def stirling_remainder(x: Lanes) -> Lanes:
    """log Γ(x) − [(x − ½) log x − x + ½ log 2π] for x > 0; small, so differences of it keep their digits."""
    small = x < 10.0
    raised = where(small, x + 10.0, x)
    series = stirling_series(raised)
    ladder = spread(1.0)
    for step in range(1, 10):
        ladder *= x + step
    back = (raised - 0.5) * log(raised) - (x + 0.5) * log(x) - 10.0 - log(ladder)
    return series + where(small, back, 0.0)


@inline
def log_rising_ratio(x: Lanes, n: Lanes) -> Lanes:
    """log[Γ(x + n) / (Γ(x) xⁿ)], accurate also for huge x, where it tends to 0."""
    return (x + n - 0.5) * log1p(n / x) - n + stirling_remainder(x + n) - stirling_remainder(x)


@inline
def digammas(x: Lanes) -> tuple[Lanes, Lanes]:
    """The first and the second derivative of log Γ, for x > 0."""
    first = spread(0.0)
    second = spread(0.0)
    for step in range(10):
        inverse = 1.0 / (x + step)
        first = first - inverse
        second = second + inverse * inverse
    inverse = 1.0 / (x + 10.0)
    square = inverse * inverse
    first += log(x + 10.0) - 0.5 * inverse - square * polynomial(square, _DIGAMMA_SERIES)
    return first, second + inverse + 0.5 * square + square * inverse * polynomial(square, _BERNOULLI)
