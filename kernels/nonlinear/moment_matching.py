"""What one observation does to a Gaussian belief about the state, found by quadrature along one line.

The observation is taken to see the state through u = a·x, with a the gradient of its signal. The integrals over u are
adaptive Gauss-Hermite sums, and the other components follow u by regression, as in West, Harrison and Migon's dynamic
generalised linear model. For a Gaussian family and a linear signal this is the Kalman update. Where no state
is negative, the belief's mass below 0 counts as lying at 0, which stands for extinction.
"""

import math

import numpy as np

from ismcmc.compiler.decorators import helper, inline
from ismcmc.compiler.lanes import Lanes, any_lane, spread, where
from ismcmc.compiler.structs import Struct, call
from ismcmc.compiler.views import Floats2, Ints, Lanes1, Lanes2, lanes_array, stack_lanes
from ismcmc.kernels.nonlinear.bootstrap import Dynamics
from ismcmc.kernels.observations import log_density, observed, regression
from ismcmc.kernels.special import exp, log

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_FACTORS = _WEIGHTS / _WEIGHTS.sum() * np.exp(_NODES**2 / 2)
_MOST_STEPS = 40
MEAN, SD, AT_POINT = range(3)  # of u, in `MomentMatching.line`


class MomentMatching(Struct):
    """A row has a site for each series. A user's density has one, or one for each state if it has several series."""

    dynamics: Dynamics
    reads: Floats2  # (site, state): 1 where its density depends on the state
    has_signals: bool
    is_positive: bool  # the belief has no mass below 0
    in_logs: bool  # it is a belief about the log of a single state
    counted: Ints  # for each site, the state that its density takes only in whole numbers, or −1
    # For each row and site.
    direction: Lanes2  # a
    gain: Lanes2  # P a / Var u
    pull: Lanes1  # the change of E u, over Var u
    shrinkage: Lanes1  # the share of Var u that is lost
    precision: Lanes1  # that u gains
    line: Lanes1
    x: Lanes1
    signals: Lanes1


def new_moment_matching(
    dynamics: Dynamics, reads: np.ndarray, is_positive: bool, in_logs: bool, are_counts: bool
) -> MomentMatching:
    rows, series = dynamics.clock.data.y.shape
    size = dynamics.dimension
    count = rows * len(reads)
    spaces = *(lanes_array(count, size) for _ in range(2)), *map(lanes_array, (count, count, count, 3, size, series))
    has_signals = dynamics.signals is not None
    counted = np.where((reads.sum(axis=1) == 1) & (are_counts and not has_signals), reads.argmax(axis=1), -1)
    return MomentMatching(dynamics, reads, has_signals, is_positive, in_logs, counted, *spaces)


@inline
def nudged(x: Lanes, variance: Lanes) -> Lanes:
    """The other end of a difference quotient, on the scale of the state's own sd."""
    return x + (1e-8 * abs(x) + 1e-4 * math.sqrt(abs(variance)) + 1e-12)


@inline
def _seen(matching: MomentMatching, t: int, site: int) -> Lanes:
    """The signal at `sites.x`, or else the log density."""
    dynamics = matching.dynamics
    if not matching.has_signals:
        return call(dynamics.potential, dynamics.clock, t, matching.x)
    call(dynamics.signals, dynamics.clock, t, matching.x, matching.signals)
    return matching.signals[site]


@helper
def _find_direction(matching: MomentMatching, t: int, site: int, point: Lanes1, covariance: Lanes2, a: Lanes1) -> None:
    count = 0.0
    total = spread(0.0)
    size = spread(0.0)
    for i in range(len(a)):
        count, matching.x[i], a[i] = count + matching.reads[site, i], point[i], spread(matching.reads[site, i])
    if count == 1:
        return
    centre = _seen(matching, t, site)
    for i in range(len(a)):
        if matching.reads[site, i]:
            matching.x[i] = nudged(point[i], covariance[i, i])
            a[i] = (_seen(matching, t, site) - centre) / (matching.x[i] - point[i])
            total = total + a[i]
            size = size + abs(a[i])
            matching.x[i] = point[i]
    for i in range(len(a)):
        a[i] = where((size > 0.0) & (size < math.inf), a[i] / where(total < 0.0, -size, size), matching.reads[site, i])


@helper
def _between_counts(matching: MomentMatching, t: int, site: int) -> Lanes:
    """A line between the densities at two whole numbers, since a binomial one has steps and walls elsewhere."""
    i = matching.counted[site]
    logs = stack_lanes(2)
    below = math.floor(matching.x[i])
    share = matching.x[i] - math.floor(matching.x[i])
    for side in range(2):
        matching.x[i] = below + side
        logs[side] = max(spread(-1e300), _seen(matching, t, site))
    top = max(logs[0], logs[1])
    return where(top > -1e300, top + log((1.0 - share) * exp(logs[0] - top) + share * exp(logs[1] - top)), -math.inf)


@helper
def _height(matching: MomentMatching, t: int, site: int, point: Lanes1, z: Lanes) -> tuple[Lanes, Lanes]:
    """log N(z) g(y | x), but for a constant, where u is z sds from its mean; and that u."""
    line = matching.line
    data = matching.dynamics.clock.data
    index = t * len(matching.reads) + site
    u = line[MEAN] + line[SD] * z
    rounding = min(0.3 * line[SD], 0.5)  # of the corner at 0, so that the density has a slope beyond it
    for i in range(len(point)):
        is_alone = not matching.has_signals and len(matching.reads) > 1
        x = point[i] + (matching.direction if is_alone else matching.gain)[index, i] * (u - line[AT_POINT])
        if matching.in_logs:
            x = exp(x)
        elif matching.is_positive:
            x = 0.5 * (x + math.sqrt(x * x + rounding * rounding))
        matching.x[i] = x
    value = _seen(matching, t, site) if matching.counted[site] < 0 else _between_counts(matching, t, site)
    if matching.has_signals:
        value = log_density(data, t, site, value + regression(data, t, site))
    return where(value < math.inf, value - 0.5 * z * z, -math.inf), u


@helper
def _summit(
    matching: MomentMatching, t: int, site: int, point: Lanes1, tolerance: float
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The z at the top, the width there, the height and the u: Newton's method, on differences as wide as the peak."""
    line = matching.line
    width = spread(1.0)
    reach = spread(8.0)
    z = where(line[SD] > 1e-100, (line[AT_POINT] - line[MEAN]) / line[SD], 0.0)
    top, u = _height(matching, t, site, point, z)
    moving = width == 1.0
    for iteration in range(_MOST_STEPS):
        left = _height(matching, t, site, point, z - width)[0]
        right = _height(matching, t, site, point, z + width)[0]
        bend = 2.0 * top - left - right
        lost = moving & ~((bend < math.inf) & (abs(bend - width * width) > 1e-9))
        if not iteration and any_lane(lost):  # the density is 0 or flat here
            for far in (-1.0, 1.0, -2.0, 2.0, -3.0, 3.0, -4.5, 4.5, 7.0, 12.0, 25.0, 60.0, 200.0):
                height, there = _height(matching, t, site, point, spread(far))
                better = lost & (height > top)
                z = where(better, far, z)
                top = where(better, height, top)
                u = where(better, there, u)
            left = _height(matching, t, site, point, z - width)[0]
            right = _height(matching, t, site, point, z + width)[0]
            bend = 2.0 * top - left - right
        is_smooth = bend < math.inf
        precision = max(bend / (width * width), 0.5)
        step = where(is_smooth, 0.5 * (right - left) / (width * precision), where(right > left, width, -width))
        step = min(max(step, -reach), reach)
        fitted = where(is_smooth, 1.0 / math.sqrt(precision), 0.5 * width)
        # A wall on one side makes a wide difference look sharp, so the width shrinks by degrees.
        fitted = where(iteration == 0, fitted, max(fitted, 0.1 * width))
        moving &= (top > -math.inf) & ((abs(step) > tolerance * width) | (abs(fitted - width) > tolerance * width))
        if not any_lane(moving):
            break
        height, there = _height(matching, t, site, point, z + step)
        better = moving & (height >= top - 0.2)  # the top of a skewed peak is not where wide differences vanish
        z = where(better, z + step, z)
        top = where(better, height, top)
        u = where(better, there, u)
        width = where(moving, fitted, width)
        reach = where(better, 2.0 * reach, 0.25 * abs(step))
    return z, width, top, u


@helper
def _is_observed(matching: MomentMatching, t: int, site: int) -> bool:
    data = matching.dynamics.clock.data
    found = False
    for series in range(data.y.shape[1]):
        found |= observed(data, t, series) and (series == site or not matching.has_signals)
    return found


@helper
def update(
    matching: MomentMatching, t: int, site: int, point: Lanes1, mean: Lanes1, covariance: Lanes2, tolerance: float
) -> Lanes:
    """Update the belief in place, with the signal linearised at `point`. Returns log p(y), but for the normaliser."""
    index = t * len(matching.reads) + site
    line = matching.line
    zero = spread(0.0)
    a = matching.direction[index]
    gain = matching.gain[index]
    if not _is_observed(matching, t, site):
        return zero
    _find_direction(matching, t, site, point, covariance, a)
    centre = zero
    variance = zero
    at_point = zero
    for i in range(len(a)):
        gain[i] = zero
        for j in range(len(a)):
            gain[i] += covariance[i, j] * a[j]
        centre = centre + a[i] * mean[i]
        variance = variance + a[i] * gain[i]
        at_point = at_point + a[i] * point[i]
    inverse = where(variance > 1e-200, 1.0 / variance, 0.0)
    for i in range(len(a)):
        gain[i] *= inverse
    line[MEAN], line[SD], line[AT_POINT] = centre, math.sqrt(max(variance, 0.0)), at_point
    z, width, top, middle = _summit(matching, t, site, point, tolerance)
    mass = zero
    first = zero
    second = zero
    for node in range(len(_NODES)):
        height, u = _height(matching, t, site, point, z + width * _NODES[node]) if _NODES[node] else (top, middle)
        weight = _FACTORS[node] * exp(height - top)
        gap = u - middle
        mass = mass + weight
        first = first + weight * gap
        second = second + weight * gap * gap
    first /= mass
    change = middle + first - centre
    left = max(second / mass - first * first, 0.0)
    matching.pull[index], matching.shrinkage[index] = change * inverse, (variance - left) * inverse
    matching.precision[index] = where(inverse > 0.0, max(1.0 / max(left, 1e-14 * variance) - inverse, 0.0), 0.0)
    for i in range(len(a)):
        mean[i] += gain[i] * change
        for j in range(len(a)):
            covariance[i, j] -= gain[i] * gain[j] * (variance - left)
    if not matching.has_signals and site:  # each site of one density has counted all of it
        for i in range(len(point)):
            matching.x[i] = point[i]
        top -= _seen(matching, t, site)
    return top + log(width * mass)
