"""exp, log, log Γ and related functions on `Lanes`, where the C library would take one number at a time.

Each brings its argument into a range where a short series is accurate, and sums it: Taylor's for exp, that of atanh for
log, and Stirling's for log Γ. `math_functions` makes `math.exp`, `np.log` and the like compile to these.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from ismcmc.compiler.decorators import inline
from ismcmc.compiler.lanes import REALS, Lanes, any_lane, from_bits, spread, to_bits, where

# log 2 = _LN2_HIGH + _LN2_LOW. The first has few significant bits, so that its product with an exponent is exact.
_LN2_HIGH = float.fromhex("0x1.62e42p-1")
_LN2_LOW = 4.7493250390316726e-07
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))  # the bit pattern of √½
ONE_BITS = 1023 << 52  # the bit pattern of 1.0; with any 52 low bits it is a number in [1, 2)
HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)

# The coefficients of power series, from the constant term up.
_EXP_SERIES = tuple(2 / math.factorial(n) for n in range(13))  # 2 eˣ
_EXPM1_SERIES = tuple(1 / math.factorial(n + 1) for n in range(13))  # (eˣ − 1) / x
_ATANH_SERIES = tuple(2 / (2 * n + 1) for n in range(10))  # 2 atanh(x) / x, in powers of x²
# The asymptotic series of log Γ and of its derivatives, in powers of 1 / x², come from the Bernoulli numbers B_2n.
_STIRLING_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)  # B_2n / (2n (2n − 1))
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)  # B_2, B_4, ..., B_14
_DIGAMMA_SERIES = tuple(number / (2 * n + 2) for n, number in enumerate(_BERNOULLI))  # B_2n / 2n


@intrinsic
def polynomial(context: Any, x: Any, coefficients: Any) -> Any:
    """Σ coefficients[n] xⁿ by Estrin's scheme, which has fewer steps that wait for each other than Horner's."""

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
    """eˣ = 2ⁿ eʳ, where n is the integer nearest to x / log 2.

    Results below 1e-307 are returned as 0, because subnormal numbers would slow all the arithmetic that follows.
    """
    rounded = x * (1 / math.log(2)) + _ROUNDER
    n = rounded - _ROUNDER
    twice = polynomial(x - n * _LN2_HIGH - n * _LN2_LOW, _EXP_SERIES)
    # The factor is 2ⁿ⁻¹, made from its exponent bits. 2ⁿ itself would overflow for the largest x.
    value = twice * from_bits((to_bits(rounded) + 1022) << 52)
    return where(x < -707.0, 0.0, where(x > 709.79, math.inf, value))


@inline
def expm1(x: Lanes) -> Lanes:
    """eˣ − 1, accurate also for x near 0."""
    series = x * polynomial(x, _EXPM1_SERIES)
    return where(abs(x) < 0.35, series, exp(x) - 1.0) if any_lane(~(abs(x) < 0.35)) else series


@inline
def log_normal_number(x: Lanes) -> Lanes:
    """log x for a "normal" floating-point number x > 0: one that is finite and not subnormal.

    It writes x = 2^exponent × mantissa with the mantissa m in [√½, √2), and uses log m = 2 atanh((m − 1) / (m + 1)).
    """
    shifted = to_bits(x) + (ONE_BITS - _SQRT_HALF_BITS)
    exponent = from_bits((shifted >> 52) | (1075 << 52)) - (2.0**52 + 1023)
    mantissa = from_bits((shifted & ((1 << 52) - 1)) + _SQRT_HALF_BITS)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return exponent * math.log(2) + ratio * polynomial(ratio * ratio, _ATANH_SERIES)


@inline
def log(x: Lanes) -> Lanes:
    """log x for any x: −∞ at 0, and NaN below it. A tiny x is first scaled by 2¹⁰⁰, in case it is subnormal."""
    tiny = x < 1e-300
    value = log_normal_number(where(tiny, x * 2.0**100, x)) - where(tiny, 100 * math.log(2), 0.0)
    return where(x > 0.0, where(x < math.inf, value, x), where(x == 0.0, -math.inf, math.nan))


@inline
def log1p(x: Lanes) -> Lanes:
    """log(1 + x), accurate also for x near 0."""
    total = 1.0 + x
    rounding_error = (x - (total - 1.0)) / total
    return log(total) + where(abs(x) < 0.5, rounding_error, 0.0)


@inline
def log1p_of_small(x: Lanes) -> Lanes:
    """log(1 + x). It is faster than `log1p` when all the lanes usually have |x| < 0.29."""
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
    """log Γ(x) − [(x − ½) log x − x + ½ log 2π] for x > 0.

    The remainder is small, so a difference of two keeps the digits that a difference of two log Γ would lose. Below 10
    the series is summed at x + 10, and Γ(x + 10) = x (x + 1) ... (x + 9) Γ(x) leads back to x.
    """
    small = x < 10.0
    raised = where(small, x + 10.0, x)
    series = stirling_series(raised)
    rising_product = spread(1.0)
    for step in range(1, 10):
        rising_product *= x + step
    difference = (raised - 0.5) * log(raised) - (x + 0.5) * log(x) - 10.0 - log(rising_product)
    return series + where(small, difference, 0.0)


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
