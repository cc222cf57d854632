"""The surrogate that stores of format 2 have, under which their chains go on. No new one is fitted.

Each mode has a patch: a quadratic and some Gaussian bumps, in coordinates u that whiten the pilot's points, and a
broken line in each coordinate of z. Outside the ball that holds the points, z is drawn back to its edge. A patch is
added to log L_a, or it stands `alone` for the whole log posterior, and then it falls outside the ball.
"""

import math
from typing import Any

import numpy as np

from ismcmc.compiler.decorators import helper
from ismcmc.compiler.structs import Struct
from ismcmc.compiler.views import Floats, Floats2, Floats3, Ints2

_TAIL_DF = 4
_LARGEST = 1e9  # the chain adds the log prior again, and beyond this their sum would lose its digits
_MOST_CROSSED = 12  # parameters, beyond which there are no cross terms and no broken lines


class Patches(Struct):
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


def _quadratic_pairs(size: int) -> np.ndarray:
    return np.column_stack(np.tril_indices(size) if size <= _MOST_CROSSED else np.diag_indices(size))


def new_patches(size: int, alone: bool, power: float, top: float, patches: list[dict[str, Any]]) -> Patches:
    def stacked(name: str, *shape: int) -> np.ndarray:
        return np.array([patch[name] for patch in patches], float).reshape(len(patches), *shape)

    pairs = _quadratic_pairs(size)
    bumps, breaks = (len(patches[0]["knots"]), len(patches[0]["breaks"][0])) if patches else (0, 1)
    terms = 1 + size + len(pairs) + bumps + size * (breaks - 1)
    return Patches(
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
def _whiten(patches: Patches, patch: int, z: Floats) -> float:
    """Fill u. Returns its length over the ball's radius."""
    total = 0.0
    for i in range(len(z)):
        patches.u[i] = 0.0
        for j in range(i + 1):
            patches.u[i] += patches.whitenings[patch, i, j] * (z[j] - patches.origins[patch, j])
        total += patches.u[i] ** 2
    return math.sqrt(total) / patches.radii[patch]


@helper
def _fill_terms(patches: Patches, patch: int, z: Floats, terms: Floats) -> float:
    """Returns the part of the value that has no coefficient."""
    u = patches.u
    size = len(z)
    beyond = max(_whiten(patches, patch, z), 1.0)
    terms[0] = 1.0
    for i in range(size):
        terms[1 + i] = u[i] = u[i] / beyond
    for k in range(len(patches.pairs)):
        terms[1 + size + k] = u[patches.pairs[k, 0]] * u[patches.pairs[k, 1]]
    for k in range(patches.knots.shape[1]):
        distance = 0.0
        for i in range(size):
            distance += (u[i] - patches.knots[patch, k, i]) ** 2
        terms[1 + size + len(patches.pairs) + k] = math.exp(-0.5 * distance / patches.reaches[patch] ** 2)
    ramps = patches.breaks.shape[2] - 1
    for i in range(size):
        within = patches.origins[patch, i] + (z[i] - patches.origins[patch, i]) / beyond
        for k in range(ramps):
            low = patches.breaks[patch, i, k]
            high = patches.breaks[patch, i, k + 1]
            terms[len(terms) - (size - i) * ramps + k] = min(max((within - low) / (high - low), 0.0), 1.0)
    return -(size + _TAIL_DF) * math.log(beyond) - (beyond - 1) if patches.alone else 0.0


@helper
def patched(patches: Patches, z: Floats, log_prior: float, log_likelihood: float) -> float:
    """What takes the place of log L_a. `log_prior` is that of z."""
    patch = 0
    least = math.inf
    for candidate in range(len(patches.radii) * (len(patches.radii) > 1)):
        distance = _whiten(patches, candidate, z)
        if distance < least:
            patch = candidate
            least = distance
    height = _fill_terms(patches, patch, z, patches.terms) + (0.0 if patches.alone else log_prior + log_likelihood)
    for k in range(len(patches.terms)):
        height += patches.coefficients[patch, k] * patches.terms[k]
    height = min(height, patches.top + 2.0 + len(z))  # a spike that the pilot never saw would trap the chain
    return min(patches.top + patches.power * (height - patches.top) - log_prior, _LARGEST)
