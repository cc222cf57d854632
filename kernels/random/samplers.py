"""Binomial, Poisson and gamma draws, eight at a time, each lane with its own parameters.

Counts with a small mean come from inverting the distribution function, with Panjer's recursion for the probabilities.
Larger ones come from Hörmann's transformed rejection, BTRS and PTRS (1993), and gammas from the method of Marsaglia and
Tsang (2000). The decimal constants in those samplers are the published ones. No sampler approximates: the only error is
rounding, about 1e-13 in a probability. A parameter that is NaN gives a draw that is NaN.

A rejection loop runs until every lane has accepted. Its mask `wanted` marks the lanes that still need a draw.
"""

import math
from typing import Annotated, Any

import numpy as np

from ismcmc.compiler.decorators import helper, inline, kernel
from ismcmc.compiler.lanes import Lanes, any_lane, spread, where
from ismcmc.compiler.structs import Struct, pointer
from ismcmc.kernels.random.streams import Noise, normals, uniforms
from ismcmc.kernels.special import exp, log, log1p, log_normal_number, stirling_remainder, stirling_series

_LARGE = 48.0  # above this mean, rejection is faster than inversion, whose cost grows with the mean
_MOST_TERMS = 160  # the terms that inversion may sum; a count with a mean up to _LARGE has a negligible tail beyond
_RECIPROCALS = 1.0 / np.arange(1, _MOST_TERMS + 1)  # 1 / k, which saves a division for each term
_BELOW_ONE = 1.0 - 2.0**-44  # scales the uniform so that the rounded probabilities always sum to more than it


@inline
def _invert(noise: Noise, first: Lanes, a: Lanes, b: Lanes) -> Lanes:
    """A count drawn by inversion, where P(0) = first and P(k) = P(k − 1) (a + b / k).

    Each pass of the inner loop takes two terms, which halves the number of steps that wait for each other.
    """
    count = spread(0.0)
    term = first
    remaining = _BELOW_ONE * uniforms(noise) - first
    for k in range(0, _MOST_TERMS, 4):
        if not any_lane(remaining > 0.0):
            break
        for j in (k, k + 2):
            ratio = a + b * _RECIPROCALS[j]
            two_ratios = ratio * (a + b * _RECIPROCALS[j + 1])
            count = where(remaining > 0.0, count + where(remaining > term * ratio, 2.0, 1.0), count)
            remaining = remaining - term * (ratio + two_ratios)
            term = term * two_ratios
    return count


@inline
def _candidates(noise: Noise, a: Lanes, b: Lanes, centre: Lanes, squeeze: Lanes) -> tuple[Lanes, Lanes, Any]:
    """One proposal of transformed rejection.

    Returns a count drawn from the envelope, a uniform ordinate under the envelope at that count, and the mask of the
    lanes in which the squeeze accepts it, so that its probability need not be computed.
    """
    u = uniforms(noise) - 0.5
    v = 1.0 - uniforms(noise)
    edge = 0.5 - abs(u)
    inverse = 1.0 / edge
    count = math.floor((2.0 * a * inverse + b) * u + centre)
    return count, v / (a * inverse * inverse + b), (edge >= 0.07) & (v <= squeeze)


@helper
def _remainder(x: Lanes) -> Lanes:
    """`stirling_remainder`, by its series alone unless some lane has 0 < x < 10."""
    return stirling_remainder(x) if any_lane((x < 10.0) & (x > 0.0)) else stirling_series(x)


@helper
def _large_binomials(noise: Noise, n: Lanes, odds: Lanes, wanted: Any) -> Lanes:
    """Binomial draws by BTRS in the lanes `wanted`, for the odds p / (1 − p) ≤ 1."""
    p = odds / (1.0 + odds)
    sd = math.sqrt(n * p * (1.0 - p))
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * p
    inverse = 1.0 / b
    mode = math.floor((n + 1.0) * p)
    scale = (2.83 + 5.1 * inverse) * sd
    found = spread(0.0)
    below = mode + 1.0
    above = n - mode + 1.0
    slope = log_normal_number(odds * above / below)
    at_mode = stirling_series(below) + stirling_series(above)
    while any_lane(wanted):
        k, ordinate, accepted = _candidates(noise, a, b, n * p + 0.5, 0.92 - 4.2 * inverse)
        if any_lane(wanted & ~accepted):
            # log P(k) / P(mode), by Stirling's formula with its remainder.
            gap = k - mode
            log_ratio = gap * slope - (k + 0.5) * log1p(gap / below) - (n - k + 0.5) * log1p(-gap / above)
            log_ratio += at_mode - _remainder(k + 1.0) - _remainder(n - k + 1.0)
            accepted |= (k >= 0.0) & (k <= n) & (log_normal_number(ordinate * scale) <= log_ratio)
        found = where(wanted, k, found)
        wanted = wanted & ~accepted
    return found


@inline
def _binomials(noise: Noise, n: Lanes, odds: Lanes, log_failure: Lanes, flipped: Any) -> Lanes:
    """Binomial counts of successes in n trials.

    `odds` ≤ 1 are those of the rarer outcome, and `log_failure` is −log(1 + odds). In the lanes `flipped` the rarer
    outcome is the failure, so its count is subtracted from n.
    """
    is_finite = n * odds < math.inf
    is_large = is_finite & (n * odds > _LARGE * (1.0 + odds))
    count = spread(0.0)
    if any_lane(~is_large):
        chance_of_zero = where(is_large, 1.0, exp(n * log_failure))  # 1 ends the inversion at once in that lane
        count = min(_invert(noise, chance_of_zero, -odds, (n + 1.0) * odds), n)
    if any_lane(is_large):
        count = where(is_large, _large_binomials(noise, n, odds, is_large), count)
    return where(is_finite, where(flipped, n - count, count), where(n == 0.0, 0.0, math.nan))


@kernel
def binomials_by_odds(noise: Noise, n: Lanes, odds: Lanes, log_failure: Lanes) -> Lanes:
    """Binomial draws with the odds p / (1 − p), for a caller that already has log_failure = −log(1 + odds)."""
    flipped = odds > 1.0
    if any_lane(flipped):
        odds = where(flipped, 1.0 / odds, odds)
        log_failure = where(flipped, -log1p(odds), log_failure)
    return _binomials(noise, n, odds, log_failure, flipped)


@kernel
def binomials(noise: Noise, n: Lanes, p: Lanes) -> Lanes:
    """Binomial(n, p) draws. As in numba's generator, p is clipped to [0, 1], and a negative n counts as 0."""
    flipped = p > 0.5
    chance = max(where(flipped, 1.0 - p, p), 0.0)
    rest = 1.0 - chance
    inverse = 1.0 / rest
    # log(1 − chance). The second term makes up for the rounding of `rest`.
    log_failure = log_normal_number(rest) - (chance - (1.0 - rest)) * inverse
    return _binomials(noise, max(math.floor(n), 0.0), chance * inverse, log_failure, flipped)


@helper
def _large_poissons(noise: Noise, mean: Lanes, wanted: Any) -> Lanes:
    """Poisson draws by PTRS in the lanes `wanted`, and 0 in the others."""
    b = 0.931 + 2.53 * math.sqrt(mean)
    scale = (1.1239 + 1.1328 / (b - 3.4)) * math.sqrt(2 * math.pi * mean)
    found = spread(0.0)
    while any_lane(wanted):
        k, ordinate, accepted = _candidates(noise, -0.059 + 0.02483 * b, b, mean + 0.43, 0.9277 - 3.6224 / (b - 2.0))
        if any_lane(wanted & ~accepted):
            # log[P(k) √(2π mean)], by Stirling's formula with its remainder.
            gap = k + 1.0 - mean
            log_ratio = gap - (k + 0.5) * log1p(gap / mean) - _remainder(k + 1.0)
            accepted |= (k >= 0.0) & (log_normal_number(ordinate * scale) <= log_ratio)
        found = where(wanted, k, found)
        wanted = wanted & ~accepted
    return found


@kernel
def poissons(noise: Noise, mean: Lanes) -> Lanes:
    """Poisson draws. A mean of +∞ or NaN is returned as it is."""
    count = where(mean < math.inf, 0.0, mean)
    is_small = mean <= _LARGE
    is_large = (mean > _LARGE) & (mean < math.inf)
    if any_lane(is_small):
        count += _invert(noise, where(is_small, exp(-mean), 1.0), spread(0.0), mean)
    if any_lane(is_large):
        count += _large_poissons(noise, mean, is_large)
    return count


@kernel
def gammas(noise: Noise, shape: Lanes) -> Lanes:
    """Gamma draws with the scale 1. For a shape below 1, a draw with shape + 1 is multiplied by U^(1 / shape)."""
    is_small = shape < 1.0
    wanted = (shape > 0.0) & (shape < math.inf)
    d = where(is_small, shape + 1.0, shape) - 1.0 / 3.0
    c = 1.0 / math.sqrt(9.0 * d)
    found = where(shape < 0.0, math.nan, shape)
    while any_lane(wanted):
        z = normals(noise)
        u = 1.0 - uniforms(noise)
        w = c * z
        accepted = u < 1.0 - 0.0331 * (z * z) * (z * z)
        if any_lane(wanted & ~accepted):
            accepted |= log_normal_number(u) < 0.5 * z * z + d * (3.0 * log1p(w) - w * (3.0 + w * (3.0 + w)))
        found = where(wanted, d * (1.0 + w) * (1.0 + w) * (1.0 + w), found)
        wanted &= ~(accepted & (w > -1.0))
    if any_lane(is_small):
        found *= where(is_small & (shape > 0.0), exp(log(1.0 - uniforms(noise)) / shape), 1.0)
    return found


class Samplers(Struct):
    """A `Noise` with pointers to the samplers, so that they are compiled once and not with each model."""

    noise: Noise
    binomials: Annotated[Any, pointer(Lanes, Noise, Lanes, Lanes)]
    binomials_by_odds: Annotated[Any, pointer(Lanes, Noise, Lanes, Lanes, Lanes)]
    poissons: Annotated[Any, pointer(Lanes, Noise, Lanes)]
    gammas: Annotated[Any, pointer(Lanes, Noise, Lanes)]


def new_samplers(noise: Noise, with_samplers: bool = True) -> Samplers:
    """A `Samplers` on this noise. Without `with_samplers` it gives only normals and uniforms, and compiles nothing."""
    if not with_samplers:
        return Samplers(noise, binomials=None, binomials_by_odds=None, poissons=None, gammas=None)
    return Samplers(noise, binomials, binomials_by_odds, poissons, gammas)
