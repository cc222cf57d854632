"""Binomial, Poisson and gamma draws, eight at a time, each lane with its own parameters.

Counts with a small mean come from inverting the distribution function, by Panjer's recursion for the probabilities.
Larger ones come from Hörmann's transformed rejection, BTRS and PTRS (1993), and gammas from the method of Marsaglia and
Tsang (2000). None approximates: the only error is rounding, about 1e-13 in a probability. A parameter that is not a
number gives a draw that is none.
"""

import math
from typing import Annotated, Any

import numpy as np

from ismcmc.compiler.decorators import helper, inline, kernel
from ismcmc.compiler.lanes import Lanes, any_lane, spread, where
from ismcmc.compiler.structs import Struct, pointer
from ismcmc.kernels.random.streams import Noise, normals, uniforms
from ismcmc.kernels.special import exp, log, log1p, log_normal_number, stirling_remainder, stirling_series

_LARGE = 48.0  # the mean from which rejection is the faster
_MOST_TERMS = 160  # beyond the tail of any smaller mean
_RECIPROCALS = 1.0 / np.arange(1, _MOST_TERMS + 1)
_BELOW_ONE = 1.0 - 2.0**-44  # the rounded probabilities sum to more than this


@inline
def _invert(noise: Noise, first: Lanes, a: Lanes, b: Lanes) -> Lanes:
    """Where P(0) = first and P(k) = P(k − 1) (a + b / k). Two terms a turn halve the chain of dependent steps."""
    count = spread(0.0)
    term = first
    left = _BELOW_ONE * uniforms(noise) - first
    for k in range(0, _MOST_TERMS, 4):
        if not any_lane(left > 0.0):
            break
        for j in (k, k + 2):
            ratio = a + b * _RECIPROCALS[j]
            both = ratio * (a + b * _RECIPROCALS[j + 1])
            count = where(left > 0.0, count + where(left > term * ratio, 2.0, 1.0), count)
            left = left - term * (ratio + both)
            term = term * both
    return count


@inline
def _candidates(noise: Noise, a: Lanes, b: Lanes, centre: Lanes, squeeze: Lanes) -> tuple[Lanes, Lanes, Any]:
    """A count from the hat, a height under the hat there, and whether the squeeze accepts it."""
    u = uniforms(noise) - 0.5
    v = 1.0 - uniforms(noise)
    edge = 0.5 - abs(u)
    inverse = 1.0 / edge
    count = math.floor((2.0 * a * inverse + b) * u + centre)
    return count, v / (a * inverse * inverse + b), (edge >= 0.07) & (v <= squeeze)


@helper
def _remainder(x: Lanes) -> Lanes:
    return stirling_remainder(x) if any_lane((x < 10.0) & (x > 0.0)) else stirling_series(x)


@helper
def _large_binomials(noise: Noise, n: Lanes, odds: Lanes, wanted: Any) -> Lanes:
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
        k, height, accepted = _candidates(noise, a, b, n * p + 0.5, 0.92 - 4.2 * inverse)
        if any_lane(wanted & ~accepted):
            gap = k - mode
            ratio = gap * slope - (k + 0.5) * log1p(gap / below) - (n - k + 0.5) * log1p(-gap / above)
            ratio += at_mode - _remainder(k + 1.0) - _remainder(n - k + 1.0)
            accepted |= (k >= 0.0) & (k <= n) & (log_normal_number(height * scale) <= ratio)
        found = where(wanted, k, found)
        wanted = wanted & ~accepted
    return found


@inline
def _binomials(noise: Noise, n: Lanes, odds: Lanes, log_failure: Lanes, flipped: Any) -> Lanes:
    """The odds are 1 at most. Where `flipped`, they are those of a failure."""
    is_sound = n * odds < math.inf
    is_large = is_sound & (n * odds > _LARGE * (1.0 + odds))
    count = spread(0.0)
    if any_lane(~is_large):
        count = min(_invert(noise, where(is_large, 1.0, exp(n * log_failure)), -odds, (n + 1.0) * odds), n)
    if any_lane(is_large):
        count = where(is_large, _large_binomials(noise, n, odds, is_large), count)
    return where(is_sound, where(flipped, n - count, count), where(n == 0.0, 0.0, math.nan))


@kernel
def binomials_by_odds(noise: Noise, n: Lanes, odds: Lanes, log_failure: Lanes) -> Lanes:
    """For a caller that has −log(1 + odds) already."""
    flipped = odds > 1.0
    if any_lane(flipped):
        odds = where(flipped, 1.0 / odds, odds)
        log_failure = where(flipped, -log1p(odds), log_failure)
    return _binomials(noise, n, odds, log_failure, flipped)


@kernel
def binomials(noise: Noise, n: Lanes, p: Lanes) -> Lanes:
    """As with numba's generator, a chance outside [0, 1] counts as the nearer end, and fewer trials than 0 as 0."""
    flipped = p > 0.5
    chance = max(where(flipped, 1.0 - p, p), 0.0)
    rest = 1.0 - chance
    inverse = 1.0 / rest
    log_failure = log_normal_number(rest) - (chance - (1.0 - rest)) * inverse
    return _binomials(noise, max(math.floor(n), 0.0), chance * inverse, log_failure, flipped)


@helper
def _large_poissons(noise: Noise, mean: Lanes, wanted: Any) -> Lanes:
    b = 0.931 + 2.53 * math.sqrt(mean)
    scale = (1.1239 + 1.1328 / (b - 3.4)) * math.sqrt(2 * math.pi * mean)
    found = spread(0.0)
    while any_lane(wanted):
        k, height, accepted = _candidates(noise, -0.059 + 0.02483 * b, b, mean + 0.43, 0.9277 - 3.6224 / (b - 2.0))
        if any_lane(wanted & ~accepted):
            gap = k + 1.0 - mean
            ratio = gap - (k + 0.5) * log1p(gap / mean) - _remainder(k + 1.0)
            accepted |= (k >= 0.0) & (log_normal_number(height * scale) <= ratio)
        found = where(wanted, k, found)
        wanted = wanted & ~accepted
    return found


@kernel
def poissons(noise: Noise, mean: Lanes) -> Lanes:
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
    """With the scale 1."""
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
    """The samplers by pointer, so that they are compiled once and not with each model."""

    noise: Noise
    binomials: Annotated[Any, pointer(Lanes, Noise, Lanes, Lanes)]
    binomials_by_odds: Annotated[Any, pointer(Lanes, Noise, Lanes, Lanes, Lanes)]
    poissons: Annotated[Any, pointer(Lanes, Noise, Lanes)]
    gammas: Annotated[Any, pointer(Lanes, Noise, Lanes)]


def new_samplers(noise: Noise, with_samplers: bool = True) -> Samplers:
    """Without the samplers it has only normals and uniforms, and nothing is compiled."""
    return Samplers(noise, *((binomials, binomials_by_odds, poissons, gammas) if with_samplers else [None] * 4))
