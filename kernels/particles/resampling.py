"""Resampling: the four schemes that Douc, Cappé and Moulines compare.

Each is `scheme(weights, total, stream, scratch, ancestors)`, and gives particle j, on average, m · weights[j] / total
children. `systematic` is the cheapest and usually the least noisy; `multinomial` is the one that most theory assumes.
"""

import math

from ismcmc.compiler.decorators import entry, helper, inline
from ismcmc.compiler.views import Floats, Ints, Words, window
from ismcmc.kernels.random.streams import uniform


@helper
def _invert(weights: Floats, points: Floats, ancestors: Ints) -> None:
    """The inverse of the cumulative weights at sorted points."""
    last = len(weights) - 1
    while last and not weights[last] > 0.0:  # rounding must not pick a dead particle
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
    """One index, with probability proportional to its weight."""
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
    shift = uniform(stream)
    spacing = total / len(ancestors)
    for i in range(len(ancestors)):
        scratch[i] = (i + shift) * spacing
    _invert(weights, scratch, ancestors)


@entry
def stratified(weights: Floats, total: float, stream: Words, scratch: Floats, ancestors: Ints) -> None:
    spacing = total / len(ancestors)
    for i in range(len(ancestors)):
        scratch[i] = (i + uniform(stream)) * spacing
    _invert(weights, scratch, ancestors)


@helper
def _independent(weights: Floats, total: float, stream: Words, scratch: Floats, ancestors: Ints) -> None:
    reached = 0.0  # normalised sums of exponentials are sorted uniforms
    for i in range(len(ancestors)):
        reached -= math.log(uniform(stream))
        scratch[i] = reached
    scale = total / (reached - math.log(uniform(stream)))
    for i in range(len(ancestors)):
        scratch[i] *= scale
    _invert(weights, scratch, ancestors)


@entry
def multinomial(weights: Floats, total: float, stream: Words, scratch: Floats, ancestors: Ints) -> None:
    _independent(weights, total, stream, scratch, ancestors)


@entry
def residual(weights: Floats, total: float, stream: Words, scratch: Floats, ancestors: Ints) -> None:
    """Leaves the remainders in `weights`."""
    count = len(ancestors)
    placed = 0
    left = 0.0
    for j in range(len(weights)):
        expected = weights[j] * (count / total)
        for _ in range(min(int(expected), count - placed)):
            ancestors[placed] = j
            placed += 1
        weights[j] = expected - int(expected)
        left += weights[j]
    _independent(weights, left, stream, scratch, window(ancestors, placed, (count - placed,)))


SCHEMES = {
    "systematic": systematic,
    "stratified": stratified,
    "multinomial": multinomial,
    "residual": residual,
}
