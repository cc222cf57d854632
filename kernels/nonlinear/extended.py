"""The iterated extended Kalman smoother, for dynamics whose steps have a known mean and variance.

The first pass is the extended Kalman filter. For compartments, that is the linear noise approximation restarted at each
row, as in Fearnhead, Giagos and Sherlock. Each later pass linearises about the last smoothed path, which makes it a
Gauss-Newton step (Bell). Jacobians are difference quotients, and `moment_matching` takes in the observations. Smoothing
is Bryson and Frazier's, which needs no inverse: the smoothed state is mean + covariance × pull, where `pull` is the
gradient of the log density of the data still to come.

With `MomentMatching.in_logs`, all of this is done on the log of the state, and `Steps.moments` are those of the log.

A knot is a time of the mesh. A row with n steps has n + 1 knots: the first is just after the observation of the row
before, and the last just before its own observation. Each lane holds one value of θ. In the kernels, `e` is the
`ExtendedSmoother` and d the dimension of the latent state.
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

#: The moments of a random start are estimated from so many rows of eight draws. More would cost time at every θ.
_START_ROWS = 32


class Steps(Struct):
    """What the smoother and the guided filter need to know about one step of the dynamics.

    moments(clock, t, time, dt, x, change, noise)   fills the step's mean `change`, (state,), and its `noise`,
                                                    (source, state), unless that has no rows
    start(clock, x)                                 fills the latent state before the first row
    take(clock, t, time, dt, ε, x)                  takes a step with these standard normals; if there is no `take`,
                                                    a step goes to carried × x + change + ε · noise
    start_density(clock, x, out)                    gives a random start's log density up to a constant, if it is known
    """

    moments: Annotated[Any, pointer(None, Clock, int, float, float, Lanes1, Lanes1, Lanes2)]
    start: Annotated[Any, pointer(None, Clock, Lanes1)]
    take: Annotated[Any, pointer(None, Clock, int, float, float, Lanes1, Lanes1)]
    has_take: bool
    start_is_random: bool
    # The multiple of x that `change` is added to. It is 0 where `change` is the new mean, which may be tiny beside x.
    carried: float
    sources: int  # the number of independent normals in a step
    kept: Floats  # for each state, 0 if it is a counter that each row resets, and else 1
    start_density: Annotated[Any, pointer(None, Clock, Lanes1, Lanes1)]
    has_start_density: bool


class ExtendedSmoother(Struct):
    """The smoother's settings, workspace and results, for eight values of θ. Matrices are stored flat."""

    matching: MomentMatching
    steps: Steps
    level: int
    passes: int  # the most that it makes
    tolerance: float  # it stops once the path moves by less than this, in sds of the predicted state
    has_points: bool  # the first pass linearises at `point` as the caller filled it, and not along the filter
    first_knots: Ints  # (time + 1,): each row's first knot, and then the number of knots
    faults: Ints
    # For each knot.
    point: Lanes2  # the latent state about which the model is linearised
    mean: Lanes2  # the filter's mean, given the earlier data
    covariance: Lanes2  # (d, d): the filter's covariance
    jacobian: Lanes2  # (d, d): that of the step to the next knot
    noise: Lanes2  # (source, d): that step's noise
    pull: Lanes2  # the gradient of log p(the data from here on | x), at the smoothed state
    path: Lanes2  # the smoothed state
    # Workspace.
    vectors: Lanes2  # (5, d)
    squares: Lanes2  # (3, d × d)
    # Results.
    log_likelihood: Lanes1  # (1,)
    unconverged: Lanes1  # (1,)


#: The rows of `vectors`: the start's mean, the filter's mean, a step's mean change, and two for scratch.
START, MEAN, CHANGE, OTHER, MOVED = range(5)
#: The rows of `squares`: the start's covariance, the filter's, and one for scratch.
START_COVARIANCE, COVARIANCE, PRODUCT = range(3)


def extended_estimator(
    matching: MomentMatching,
    steps: Steps,
    theta: np.ndarray,
    level: int,
    passes: int,
    tolerance: float,
    has_points: bool = False,
) -> Estimator:
    """The `Estimator` of L_a. Its context is an `ExtendedSmoother`, whose fields explain the arguments."""
    clock = matching.dynamics.clock
    d = matching.dynamics.dimension
    faults = new_faults()
    first_knots = np.cumsum([0, *((clock.pieces << level * clock.uses_level) + 1)])
    knots = first_knots[-1]
    smoother = ExtendedSmoother(
        matching=matching,
        steps=steps,
        level=level,
        passes=passes,
        tolerance=tolerance,
        has_points=has_points,
        first_knots=first_knots,
        faults=faults,
        point=lanes_array(knots, d),
        mean=lanes_array(knots, d),
        covariance=lanes_array(knots, d * d),
        jacobian=lanes_array(knots, d * d),
        noise=lanes_array(knots, steps.sources * d),
        pull=lanes_array(knots, d),
        path=lanes_array(knots, d),
        vectors=lanes_array(5, d),
        squares=lanes_array(3, d * d),
        log_likelihood=lanes_array(1),
        unconverged=lanes_array(1),
    )
    return Estimator(smoother, smooth, _look_up, no_trace, new_trajectory(0, 0, 0), faults, theta_lanes(theta))


@inline
def square(values: Lanes1, size: int) -> Lanes2:
    """The first size² of the `values`, viewed as a (size, size) matrix."""
    return window(values, 0, (size, size))


@inline
def dot(a: Lanes1, b: Lanes1) -> Lanes:
    """The inner product in each lane, over the length of `a`."""
    total = spread(0.0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@helper
def _random_start(e: ExtendedSmoother, theta: Lanes1) -> None:
    """Estimate the mean and covariance of a random start, for each lane's θ in turn.

    Every θ uses the same random numbers, so that L_a is a function of θ. The sums are taken about the first draw, which
    keeps their digits.
    """
    clock = e.matching.dynamics.clock
    start = e.vectors[START]
    x = e.vectors[MOVED]
    covariance = square(e.squares[START_COVARIANCE], len(x))
    total = e.vectors[OTHER]
    products = square(e.squares[PRODUCT], len(x))
    for lane in range(WIDTH):
        set_clock(clock, theta, lane, e.level)
        reseed(clock.noise, 0)
        fill(total, spread(0.0))
        fill(e.squares[PRODUCT], spread(0.0))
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
    """Move the filter's mean and covariance one step on from this knot, and keep the step's Jacobian J and noise.

    With the step linearised at the knot's point, the mean becomes step(point) + J (mean − point), and the covariance P
    becomes J P Jᵀ + noiseᵀ noise.
    """
    clock = e.matching.dynamics.clock
    point = e.point[knot]
    d = e.point.shape[1]
    mean = e.vectors[MEAN]
    change = e.vectors[CHANGE]
    other = e.vectors[OTHER]
    moved = e.vectors[MOVED]
    covariance = square(e.squares[COVARIANCE], d)
    product = square(e.squares[PRODUCT], d)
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
            identity = 1.0 if i == j else 0.0
            jacobian[i, j] = (other[i] - change[i]) * inverse + e.steps.carried * identity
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
    """One forward pass. Returns the log likelihood of the linearised model.

    If it `follows_filter`, it linearises at its own mean, and writes that to `point`. Otherwise it linearises at
    `point`.
    """
    matching = e.matching
    d = e.point.shape[1]
    mean = e.vectors[MEAN]
    clock = matching.dynamics.clock
    covariance = square(e.squares[COVARIANCE], d)
    copy(e.vectors[START], mean)
    copy(e.squares[START_COVARIANCE], e.squares[COVARIANCE])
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
                    if matching.is_positive:
                        mean[i] = max(mean[i], 0.0)
                    e.point[knot, i] = mean[i]
            copy(mean, e.mean[knot])
            copy(e.squares[COVARIANCE], e.covariance[knot])
            if step < steps:
                _predict(e, t, clock.times[t] + step * dt, dt, knot)
        point = e.point[e.first_knots[t + 1] - 1]
        for factor in range(len(matching.reads)):
            total += update(matching, t, factor, point, mean, covariance, min(10 * e.tolerance, 0.2))
    return total


@helper
def _smooth_back(e: ExtendedSmoother) -> Lanes:
    """One backward pass, which fills `pull` and `path`.

    Returns how far the path lies from the points: the largest squared gap at an observation, over the predicted
    variance.
    """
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
                if matching.is_positive:
                    # A state that reached 0 would have no noise and stay there, so one pass may lower it only so far.
                    value = max(value, 0.3 * e.point[knot, i])
                e.path[knot, i] = value
                if knot == last:
                    variance = covariance[i, i] + 1e-14 * value * value + 1e-200  # never 0, even with no noise
                    gap = max(gap, (value - e.point[knot, i]) ** 2 / variance)
        for i in range(d):
            pull[i] *= e.steps.kept[i]
    return gap


@kernel
def smooth(e: ExtendedSmoother, theta: Lanes1) -> None:
    """Make passes until every lane's path has converged. Fills `log_likelihood`, `unconverged` and the knots' fields.

    A lane that has converged keeps its points, so the further passes that other lanes need change nothing in it.
    """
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
    step_size = spread(1.0)
    moving = spread(0.0) != 0.0  # false in every lane
    failed = spread(0.0) != 0.0
    for iteration in range(e.passes):
        follows_filter = not (iteration or e.has_points)
        new = _filter(e, follows_filter)
        gap = _smooth_back(e)
        failed = ~(abs(new) < math.inf)
        value = where(failed, value, new)
        moving = ~failed & (gap > e.tolerance * e.tolerance)
        if iteration == e.passes - 1 or not any_lane(moving):
            break
        # Where the gap hardly shrinks the passes may be oscillating, so we damp them.
        step_size = where(gap > 0.7 * last_gap, max(0.5 * step_size, 0.125), step_size)
        last_gap = gap
        for knot in range(len(e.point)):
            for i in range(e.point.shape[1]):
                e.point[knot, i] += where(moving, step_size * (e.path[knot, i] - e.point[knot, i]), 0.0)
    e.log_likelihood[0] = value
    # A path that still moves, but by less than one sd, is close enough not to count as a fault.
    e.unconverged[0] = where(failed | (moving & (last_gap > 1.0)), 1.0, 0.0)


@kernel
def _look_up(e: ExtendedSmoother, lane: int, particles: int, key: int) -> float:
    e.faults[UNCONVERGED] += int(e.unconverged[0, lane])
    value = e.log_likelihood[0, lane]
    return value if value > -math.inf else -math.inf
