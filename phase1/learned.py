"""The learned correction of L_a, as the chain evaluates it. `learning` fits it.

Each mode has a patch: a quadratic and some Gaussian bumps, in coordinates u that whiten the pilot's points, and a
broken line in each coordinate of z, which can follow a plateau. Outside the ball that holds the points, z is drawn back
to its edge, so the fit is bounded. A patch is added to log L_a. Or it stands `alone` for the whole log posterior, and
then it falls outside the ball, at first as a t density does.
"""

import math
from typing import Any

import numpy as np

from ismcmc.compiler.compile import entry, helper
from ismcmc.compiler.structs import Struct
from ismcmc.compiler.views import Floats, Floats2, Floats3, Ints2

_TAIL_DF = 4
_LARGEST = 1e9  # the chain adds the log prior again, and beyond this their sum would lose its digits
MOST_CROSSED = 12  # parameters, beyond which there are no cross terms and no broken lines
#: What the store keeps: these fields of `Learned`, with each patch's part of the arrays.
NOTHING_LEARNED: dict[str, Any] = {"alone": False, "power": 1.0, "top": 0.0, "patches": []}


class Learned(Struct):
    """The first axis of an array is the patch."""

    alone: bool
    power: float  # of the corrected posterior; below 1, it leaves the chain a little wide
    top: float  # the highest log posterior that the pilot saw, which the power leaves as it is
    origins: Floats2
    whitenings: Floats3
    radii: Floats
    knots: Floats3  # (patch, bump, coordinate)
    reaches: Floats  # the bumps' sd
    breaks: Floats3  # (patch, coordinate, break), rising
    coefficients: Floats2
    pairs: Ints2
    u: Floats
    terms: Floats  # 1, u, the products of its `pairs`, the bumps, and a ramp between each two breaks


def quadratic_pairs(size: int) -> np.ndarray:
    return np.column_stack(np.tril_indices(size) if size <= MOST_CROSSED else np.diag_indices(size))


def new_learned(size: int, alone: bool, power: float, top: float, patches: list[dict[str, Any]]) -> Learned:
    def stacked(name: str, *shape: int) -> np.ndarray:
        return np.array([patch[name] for patch in patches], float).reshape(len(patches), *shape)

    pairs = quadratic_pairs(size)
    bumps, breaks = (len(patches[0]["knots"]), len(patches[0]["breaks"][0])) if patches else (0, 1)
    terms = 1 + size + len(pairs) + bumps + size * (breaks - 1)
    return Learned(
        alone,
        power,
        top,
        stacked("origin", size),
        stacked("whitening", size, size),
        stacked("radius"),
        stacked("knots", bumps, size),
        stacked("reach"),
        stacked("breaks", size, breaks),
        stacked("coefficients", terms),
        pairs,
        np.zeros(size),
        np.zeros(terms),
    )


@helper
def _whiten(learned: Learned, patch: int, z: Floats) -> float:
    """Fill u. Returns its length over the ball's radius."""
    total = 0.0
    for i in range(len(z)):
        learned.u[i] = 0.0
        for j in range(i + 1):
            learned.u[i] += learned.whitenings[patch, i, j] * (z[j] - learned.origins[patch, j])
        total += learned.u[i] ** 2
    return math.sqrt(total) / learned.radii[patch]


@helper
def _fill_terms(learned: Learned, patch: int, z: Floats, terms: Floats) -> float:
    """Returns the part of the value that has no coefficient."""
    u, size, beyond = learned.u, len(z), max(_whiten(learned, patch, z), 1.0)
    terms[0] = 1.0
    for i in range(size):
        terms[1 + i] = u[i] = u[i] / beyond
    for k in range(len(learned.pairs)):
        terms[1 + size + k] = u[learned.pairs[k, 0]] * u[learned.pairs[k, 1]]
    for k in range(learned.knots.shape[1]):
        distance = 0.0
        for i in range(size):
            distance += (u[i] - learned.knots[patch, k, i]) ** 2
        terms[1 + size + len(learned.pairs) + k] = math.exp(-0.5 * distance / learned.reaches[patch] ** 2)
    ramps = learned.breaks.shape[2] - 1
    for i in range(size):
        within = learned.origins[patch, i] + (z[i] - learned.origins[patch, i]) / beyond
        for k in range(ramps):
            low, high = learned.breaks[patch, i, k], learned.breaks[patch, i, k + 1]
            terms[len(terms) - (size - i) * ramps + k] = min(max((within - low) / (high - low), 0.0), 1.0)
    return -(size + _TAIL_DF) * math.log(beyond) - (beyond - 1) if learned.alone else 0.0


@helper
def corrected(learned: Learned, z: Floats, log_prior: float, log_likelihood: float) -> float:
    """What takes the place of log L_a. `log_prior` is that of z."""
    if not len(learned.radii):
        return log_likelihood
    patch, least = 0, math.inf
    for candidate in range(len(learned.radii) * (len(learned.radii) > 1)):
        distance = _whiten(learned, candidate, z)
        if distance < least:
            patch, least = candidate, distance
    height = _fill_terms(learned, patch, z, learned.terms) + (0.0 if learned.alone else log_prior + log_likelihood)
    for k in range(len(learned.terms)):
        height += learned.coefficients[patch, k] * learned.terms[k]
    height = min(height, learned.top + 2.0 + len(z))  # a spike that the pilot never saw would trap the chain
    return min(learned.top + learned.power * (height - learned.top) - log_prior, _LARGEST)


@entry
def correct_rows(learned: Learned, z: Floats2, log_prior: Floats, log_likelihood: Floats) -> None:
    for row in range(len(z)):
        if log_prior[row] > -math.inf:
            log_likelihood[row] = corrected(learned, z[row], log_prior[row], log_likelihood[row])


@entry
def term_rows(learned: Learned, z: Floats2, terms: Floats2, offsets: Floats) -> None:
    for row in range(len(z)):
        offsets[row] = _fill_terms(learned, 0, z[row], terms[row])
