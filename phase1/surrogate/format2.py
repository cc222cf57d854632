"""The surrogate that stores of format 2 have, under which their chains go on. No new one is fitted.

It has one local regression for each mode, stored under the key `patches`. Its terms are a quadratic and Gaussian radial
basis functions, in coordinates u that whiten the design points, and a piecewise linear function of each coordinate of
z. Outside the ball that holds the points, z is projected onto its surface. The regression is added to log L_a, or it
stands `alone` for the whole log posterior, and then it falls outside the ball.

The constants and the quadratic's terms that the present surrogate shares with this one are defined here too.
"""

import math
from typing import Any

import numpy as np

from ismcmc.compiler.decorators import helper
from ismcmc.compiler.structs import Struct
from ismcmc.compiler.views import Floats, Floats2, Floats3, Ints2

#: Outside its data, a surrogate that stands alone falls at first as a t density with these degrees of freedom.
TAIL_DF = 4
#: The cap on a surrogate's value. The chain adds the log prior to it, and beyond this the sum would lose its digits.
LARGEST_VALUE = 1e9
#: With more parameters than this, the quadratic has no cross terms, whose number grows as the square. Stored surrogates
#: rely on the value.
_MOST_CROSSED = 12


class LocalRegressions(Struct):
    """The regressions of all the modes. The first axis of each stored array is the mode."""

    alone: bool
    power: float  # of the surrogate's posterior; below 1, it widens the chain's target a little
    top: float  # the highest log posterior at the design points, which the power leaves as it is
    origins: Floats2
    whitenings: Floats3
    radii: Floats
    knots: Floats3  # (mode, basis, coordinate): the centres of the radial basis functions
    reaches: Floats  # the sd of those functions
    breaks: Floats3  # (mode, coordinate, break), rising
    coefficients: Floats2
    pairs: Ints2
    u: Floats
    terms: Floats  # 1, u, the products of its `pairs`, the bases, and a ramp between each two breaks


def quadratic_pairs(size: int) -> np.ndarray:
    """(pair, 2): the indexes i ≥ j of the products u_i u_j in a quadratic of `size` coordinates."""
    return np.column_stack(np.tril_indices(size) if size <= _MOST_CROSSED else np.diag_indices(size))


def new_local_regressions(
    size: int, alone: bool, power: float, top: float, fits: list[dict[str, Any]]
) -> LocalRegressions:
    """The compiled form of the stored records `fits`, one for each mode. There may be none."""

    def stacked(name: str, *shape: int) -> np.ndarray:
        return np.array([record[name] for record in fits], float).reshape(len(fits), *shape)

    pairs = quadratic_pairs(size)
    bases = len(fits[0]["knots"]) if fits else 0
    breaks = len(fits[0]["breaks"][0]) if fits else 1
    terms = 1 + size + len(pairs) + bases + size * (breaks - 1)
    return LocalRegressions(
        alone,
        power,
        top,
        stacked("origin", size),
        stacked("whitening", size, size),
        stacked("radius"),
        stacked("knots", bases, size),
        stacked("reach"),
        stacked("breaks", size, breaks),
        stacked("coefficients", terms),
        pairs,
        np.zeros(size),
        np.zeros(terms),
    )


@helper
def _whiten(fits: LocalRegressions, mode: int, z: Floats) -> float:
    """Fill u. Returns its length over the ball's radius."""
    total = 0.0
    for i in range(len(z)):
        fits.u[i] = 0.0
        for j in range(i + 1):
            fits.u[i] += fits.whitenings[mode, i, j] * (z[j] - fits.origins[mode, j])
        total += fits.u[i] ** 2
    return math.sqrt(total) / fits.radii[mode]


@helper
def _fill_terms(fits: LocalRegressions, mode: int, z: Floats, terms: Floats) -> float:
    """Fill `terms` with this mode's regressors at z. Returns the offset, which is negative outside the ball, or 0."""
    u = fits.u
    size = len(z)
    beyond = max(_whiten(fits, mode, z), 1.0)
    terms[0] = 1.0
    for i in range(size):
        u[i] = u[i] / beyond
        terms[1 + i] = u[i]
    for k in range(len(fits.pairs)):
        terms[1 + size + k] = u[fits.pairs[k, 0]] * u[fits.pairs[k, 1]]
    for k in range(fits.knots.shape[1]):
        distance = 0.0
        for i in range(size):
            distance += (u[i] - fits.knots[mode, k, i]) ** 2
        terms[1 + size + len(fits.pairs) + k] = math.exp(-0.5 * distance / fits.reaches[mode] ** 2)
    ramps = fits.breaks.shape[2] - 1
    for i in range(size):
        within = fits.origins[mode, i] + (z[i] - fits.origins[mode, i]) / beyond
        for k in range(ramps):
            low = fits.breaks[mode, i, k]
            high = fits.breaks[mode, i, k + 1]
            terms[len(terms) - (size - i) * ramps + k] = min(max((within - low) / (high - low), 0.0), 1.0)
    return -(size + TAIL_DF) * math.log(beyond) - (beyond - 1) if fits.alone else 0.0


@helper
def with_local_regressions(fits: LocalRegressions, z: Floats, log_prior: float, log_likelihood: float) -> float:
    """The value that takes the place of log L_a, from the nearest mode's regression. `log_prior` is that of z."""
    mode = 0
    least = math.inf
    if len(fits.radii) > 1:
        for candidate in range(len(fits.radii)):
            distance = _whiten(fits, candidate, z)
            if distance < least:
                mode = candidate
                least = distance
    log_posterior = _fill_terms(fits, mode, z, fits.terms) + (0.0 if fits.alone else log_prior + log_likelihood)
    for k in range(len(fits.terms)):
        log_posterior += fits.coefficients[mode, k] * fits.terms[k]
    # Cap the value, because a spike that no design point has seen would trap the chain.
    log_posterior = min(log_posterior, fits.top + 2.0 + len(z))
    return min(fits.top + fits.power * (log_posterior - fits.top) - log_prior, LARGEST_VALUE)
