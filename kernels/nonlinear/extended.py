"""The iterated extended Kalman smoother, for dynamics whose steps have a known mean and variance.

The first pass is the extended Kalman filter. For compartments, that is the linear noise approximation restarted at each
row, as in Fearnhead, Giagos and Sherlock. Each later pass linearises about the last smoothed path, which makes it a
Gauss-Newton step (Bell). Jacobians are difference quotients, and `sites` takes in the observations. Smoothing is Bryson
and Frazier's, which needs no inverse: the smoothed state is mean + covariance × pull.

With `MomentMatching.in_logs`, all of this is done on the log of the state, and `Steps.moments` are those of the log.

A row with n steps has n + 1 knots: its first is after the row before, and its last before its own observation.
"""

import math
from typing import Annotated, Any

import numpy as np

from ismcmc.compiler.decorators import helper, inline, kernel
from ismcmc.compiler.lanes import WIDTH, Lanes, any_lane, lane_sum, spread, where
from ismcmc.compiler.structs import Struct, call, pointer
from ismcmc.compiler.views import Floats, Ints, Lanes1, Lanes2, lanes_array, window
from ismcmc.kernels.arrays import copy, fill
from ismcmc.kernels.estimator import Estimator, new_faults, new_trajectory, no_trace, theta_lanes
from ismcmc.kernels.faults import UNCONVERGED
from ismcmc.kernels.nonlinear.bootstrap import Clock, mesh_of, set_clock
from ismcmc.kernels.nonlinear.moment_matching import MomentMatching, nudged, update
from ismcmc.kernels.observations import normaliser
from ismcmc.kernels.random.streams import reseed
from ismcmc.kernels.special import log

_START_ROWS = 32  # of eight draws, for the moments of a random start


class Steps(Struct):
    """moments(clock, row, time, dt, x, change, noise): one step's mean change, and a row of `noise` for each source.

    It skips a `noise` with no rows. start(clock, x) gives the state before the first row, and take(clock, row, time,
    dt, ε, x) takes a step with these standard normals; without it, a step is change + ε · noise. Where the law of a
    random start is known, start_density(clock, x, out) gives its log density, up to a constant.
    """

    moments: Annotated[Any, pointer(None, Clock, int, float, float, Lanes1, Lanes1, Lanes2)]
    start: Annotated[Any, pointer(None, Clock, Lanes1)]
    take: Annotated[Any, pointer(None, Clock, int, float, float, Lanes1, Lanes1)]
    has_take: bool
    start_is_random: bool
    carried: (
        float  # the multiple of x that `change` is added to: 0 where it is the new mean, which may be tiny beside x
    )
    sources: int
    kept: Floats  # for each state, 0 if it is a counter that each row resets, and else 1
    start_density: Annotated[Any, pointer(None, Clock, Lanes1, Lanes1)]
    has_start_density: bool


class ExtendedSmoother(Struct):
    matching: MomentMatching
    steps: Steps
    level: int
    passes: int
    tolerance: float  # in sds of the predicted state
    has_points: bool  # the first pass linearises at `point` as it is, and not along the filter
    first_knots: Ints  # (row + 1,)
    faults: Ints
    # For each knot.
    point: Lanes2
    mean: Lanes2
    covariance: Lanes2
    jacobian: Lanes2
    noise: Lanes2
    pull: Lanes2  # the gradient of log p(the data from here on | x), at the smoothed state
    path: Lanes2
    # Workspace.
    vectors: Lanes2
    squares: Lanes2  # the start's covariance, the filter's, and a spare
    log_likelihood: Lanes1  # (1,)
    unconverged: Lanes1  # (1,)


START, MEAN, CHANGE, OTHER, MOVED = range(5)  # in `vectors`


def extended_estimator(
    matching: MomentMatching,
    steps: Steps,
    theta: np.ndarray,
    level: int,
    passes: int,
    tolerance: float,
    has_points: bool = False,
) -> Estimator:
    clock = matching.dynamics.clock
    d = matching.dynamics.dimension
    faults = new_faults()
    first_knots = np.cumsum([0, *((clock.pieces << level * clock.uses_level) + 1)])
    spaces = [lanes_array(first_knots[-1], size) for size in (d, d, d * d, d * d, steps.sources * d, d, d)]
    spaces += lanes_array(5, d), lanes_array(3, d * d), lanes_array(1), lanes_array(1)
    smoother = ExtendedSmoother(matching, steps, level, passes, tolerance, has_points, first_knots, faults, *spaces)
    return Estimator(smoother, smooth, _look_up, no_trace, new_trajectory(0, 0, 0), faults, theta_lanes(theta))


@inline
def square(values: Lanes1, size: int) -> Lanes2:
    return window(values, 0, (size, size))


@inline
def dot(a: Lanes1, b: Lanes1) -> Lanes:
    total = spread(0.0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@helper
def _random_start(e: ExtendedSmoother, theta: Lanes1) -> None:
    """Its moments come from the same draws for every θ, so that L_a is a function of θ."""
    clock = e.matching.dynamics.clock
    start = e.vectors[START]
    x = e.vectors[MOVED]
    covariance = square(e.squares[0], len(x))
    total = e.vectors[OTHER]
    products = square(e.squares[2], len(x))
    for lane in range(WIDTH):
        set_clock(clock, theta, lane, e.level)
        reseed(clock.noise, 0)
        fill(total, spread(0.0))
        fill(e.squares[2], spread(0.0))
        for row in range(_START_ROWS):
            call(e.steps.start, clock, x)
            for i in range(len(x)):
                if not row:
                    start[i, lane] = x[i, 0]
                x[i] -= start[i, lane]
                total[i] += x[i]
                for j in range(i + 1):
                    products[i, j] += x[i] * x[j]
        share = 1.0 / (WIDTH * _START_ROWS)
        for i in range(len(x)):
            start[i, lane] += share * lane_sum(total[i])
            for j in range(i + 1):
                value = share * (lane_sum(products[i, j]) - share * lane_sum(total[i]) * lane_sum(total[j]))
                covariance[i, j, lane] = covariance[j, i, lane] = value


@helper
def _predict(e: ExtendedSmoother, t: int, time: float, dt: float, knot: int) -> None:
    clock = e.matching.dynamics.clock
    point = e.point[knot]
    d = e.point.shape[1]
    mean = e.vectors[MEAN]
    change = e.vectors[CHANGE]
    other = e.vectors[OTHER]
    moved = e.vectors[MOVED]
    covariance = square(e.squares[1], d)
    product = square(e.squares[2], d)
    jacobian = square(e.jacobian[knot], d)
    noise = window(e.noise[knot], 0, (e.steps.sources, d))
    call(e.steps.moments, clock, t, time, dt, point, change, noise)
    copy(point, moved)
    for j in range(d):
        moved[j] = nudged(point[j], covariance[j, j])
        call(e.steps.moments, clock, t, time, dt, moved, other, window(other, 0, (0, d)))
        inverse = 1.0 / (moved[j] - point[j])
        moved[j] = point[j]
        for i in range(d):
            jacobian[i, j] = (other[i] - change[i]) * inverse + e.steps.carried * (i == j)
    for i in range(d):
        other[i] = mean[i] - point[i]
    for i in range(d):
        mean[i] = e.steps.carried * point[i] + change[i] + dot(jacobian[i], other)
        for j in range(d):
            product[i, j] = dot(jacobian[i], covariance[j])
    for i in range(d):
        for j in range(i + 1):
            value = dot(product[i], jacobian[j])
            for source in range(len(noise)):
                value += noise[source, i] * noise[source, j]
            covariance[i, j] = covariance[j, i] = value


@helper
def _filter(e: ExtendedSmoother, follows_filter: bool) -> Lanes:
    matching = e.matching
    d = e.point.shape[1]
    mean = e.vectors[MEAN]
    clock = matching.dynamics.clock
    covariance = square(e.squares[1], d)
    copy(e.vectors[START], mean)
    copy(e.squares[0], e.squares[1])
    total = normaliser(clock.data)
    for t in range(len(clock.pieces)):
        for i in range(d):
            if not e.steps.kept[i]:
                mean[i] = spread(0.0)
                for j in range(d):
                    covariance[i, j] = covariance[j, i] = spread(0.0)
        steps, dt = mesh_of(clock, t)
        for step in range(steps + 1):
            knot = e.first_knots[t] + step
            if follows_filter:
                for i in range(d):
                    e.point[knot, i] = mean[i] = max(mean[i], 0.0) if matching.is_positive else mean[i]
            copy(mean, e.mean[knot])
            copy(e.squares[1], e.covariance[knot])
            if step < steps:
                _predict(e, t, clock.times[t] + step * dt, dt, knot)
        point = e.point[e.first_knots[t + 1] - 1]
        for site in range(len(matching.reads)):
            total += update(matching, t, site, point, mean, covariance, min(10 * e.tolerance, 0.2))
    return total


@helper
def _smooth_back(e: ExtendedSmoother) -> Lanes:
    """Fill `pull` and `path`. Returns the largest squared z-score between the path and the points, over the rows."""
    matching = e.matching
    d = e.point.shape[1]
    pull = e.vectors[MOVED]
    gap = spread(0.0)
    fill(pull, spread(0.0))
    for t in range(len(e.first_knots) - 2, -1, -1):
        for index in range((t + 1) * len(matching.reads) - 1, t * len(matching.reads) - 1, -1):
            slope = matching.pull[index] - matching.shrinkage[index] * dot(matching.gain[index], pull)
            for i in range(d):
                pull[i] += matching.direction[index, i] * slope
        last = e.first_knots[t + 1] - 1
        for knot in range(last, e.first_knots[t] - 1, -1):
            covariance = square(e.covariance[knot], d)
            jacobian = square(e.jacobian[knot], d)
            if knot < last:
                for i in range(d):
                    pull[i] = spread(0.0)
                    for j in range(d):
                        pull[i] += jacobian[j, i] * e.pull[knot + 1, j]
            copy(pull, e.pull[knot])
            for i in range(d):
                value = e.mean[knot, i] + dot(covariance[i], pull)
                # A state that reached 0 would have no noise, and stay there.
                value = e.path[knot, i] = max(value, 0.3 * e.point[knot, i]) if matching.is_positive else value
                if knot == last:
                    gap = max(
                        gap, (value - e.point[knot, i]) ** 2 / (covariance[i, i] + 1e-14 * value * value + 1e-200)
                    )
        for i in range(d):
            pull[i] *= e.steps.kept[i]
    return gap


@kernel
def smooth(e: ExtendedSmoother, theta: Lanes1) -> None:
    """A lane that has settled keeps its points, so the further passes of the others change nothing in it."""
    clock = e.matching.dynamics.clock
    if e.steps.start_is_random:
        _random_start(e, theta)
    set_clock(clock, theta, None, e.level)
    if not e.steps.start_is_random:
        call(e.steps.start, clock, e.vectors[START])
    if e.matching.in_logs:  # the start is then a given number
        e.vectors[START, 0] = log(e.vectors[START, 0])
    value = spread(math.nan)
    last_gap = spread(math.inf)
    share = spread(1.0)
    moving = failed = spread(0.0) != 0.0
    for iteration in range(e.passes):
        new = _filter(e, not (iteration or e.has_points))
        gap = _smooth_back(e)
        failed = ~(abs(new) < math.inf)
        value = where(failed, value, new)
        moving = ~failed & (gap > e.tolerance * e.tolerance)
        if iteration == e.passes - 1 or not any_lane(moving):
            break
        share = where(gap > 0.7 * last_gap, max(0.5 * share, 0.125), share)
        last_gap = gap
        for knot in range(len(e.point)):
            for i in range(e.point.shape[1]):
                e.point[knot, i] += where(moving, share * (e.path[knot, i] - e.point[knot, i]), 0.0)
    e.log_likelihood[0], e.unconverged[0] = value, where(failed | (moving & (last_gap > 1.0)), 1.0, 0.0)


@kernel
def _look_up(e: ExtendedSmoother, lane: int, particles: int, key: int) -> float:
    e.faults[UNCONVERGED] += int(e.unconverged[0, lane])
    value = e.log_likelihood[0, lane]
    return value if value > -math.inf else -math.inf
