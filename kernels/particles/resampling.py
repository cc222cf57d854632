"""Resampling: the four schemes that Douc, Cappé and Moulines compare.

Each is called as `scheme(weights, total, stream, scratch, ancestors)`, where `total` is the sum of the weights and
`scratch` has room for m numbers. It fills `ancestors` (m,) with the index of each child's parent, so that particle j
has m · weights[j] / total children on average. `systematic` is the cheapest and usually the least noisy; `multinomial`
is the one that most theory assumes.
"""

import math

from ismcmc.compiler.decorators import entry, helper, inline
from ismcmc.compiler.views import Floats, Ints, Words, window
from ismcmc.kernels.random.streams import uniform


@helper
def _invert(weights: Floats, points: Floats, ancestors: Ints) -> None:
    """Set ancestors[i] to the first particle whose cumulative weight reaches points[i]. The points are sorted."""
    last = len(weights) - 1
    while last and not weights[last] > 0.0:  # rounding must not pick a particle of weight 0
        last -= 1
    j = 0
    cumulative = weights[0]
    for i in range(len(ancestors)):
        while cumulative < points[i] and j < last:
            j += 1
            cumulative += weights[j]
        ancestors[i] = j


@inline
def pick(weights: Floats, total: float, stream: Words) -> int:
    """One index, drawn with probability weights[j] / total."""
    left = total * uniform(stream)
    chosen = 0
    for j in range(len(weights)):
        if weights[j] > 0.0:
            chosen = j
            left -= weights[j]
            if left < 0.0:
                break
    return chosen


@entry
def systematic(weights: Floats, total: float, stream: Words, scratch: Floats, ancestors: Ints) -> None:
    """Resample at m equally spaced points, which one uniform shifts together."""
    shift = uniform(stream)
    spacing = total / len(ancestors)
    for i in range(len(ancestors)):
        scratch[i] = (i + shift) * spacing
    _invert(weights, scratch, ancestors)


@entry
def stratified(weights: Floats, total: float, stream: Words, scratch: Floats, ancestors: Ints) -> None:
    """Resample at one independent uniform point in each of m equal strata."""
    spacing = total / len(ancestors)
    for i in range(len(ancestors)):
        scratch[i] = (i + uniform(stream)) * spacing
    _invert(weights, scratch, ancestors)


@helper
def _independent(weights: Floats, total: float, stream: Words, scratch: Floats, ancestors: Ints) -> None:
    """Draw the ancestors independently. They come out sorted."""
    # The partial sums of m + 1 exponentials, over their total, are m sorted uniforms. So no sort is needed.
    reached = 0.0
    for i in range(len(ancestors)):
        reached -= math.log(uniform(stream))
        scratch[i] = reached
    scale = total / (reached - math.log(uniform(stream)))
    for i in range(len(ancestors)):
        scratch[i] *= scale
    _invert(weights, scratch, ancestors)


@entry
def multinomial(weights: Floats, total: float, stream: Words, scratch: Floats, ancestors: Ints) -> None:
    """Resample by m independent draws from the weights."""
    _independent(weights, total, stream, scratch, ancestors)


@entry
def residual(weights: Floats, total: float, stream: Words, scratch: Floats, ancestors: Ints) -> None:
    """Give each particle the whole part of its expected number of children, and draw the rest independently.

    It overwrites `weights` with the fractional parts.
    """
    count = len(ancestors)
    placed = 0
    fractions_total = 0.0
    for j in range(len(weights)):
        expected = weights[j] * (count / total)
        for _ in range(min(int(expected), count - placed)):
            ancestors[placed] = j
            placed += 1
        weights[j] = expected - int(expected)
        fractions_total += weights[j]
    _independent(weights, fractions_total, stream, scratch, window(ancestors, placed, (count - placed,)))


SCHEMES = {
    "systematic": systematic,
    "stratified": stratified,
    "multinomial": multinomial,
    "residual": residual,
}
