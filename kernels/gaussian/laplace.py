"""The Laplace approximation L_a(θ), and a refit of its Gaussian for the ψ-APF.

This is the approximation of Durbin and Koopman (1997) and Shephard and Pitt (1997), as in the paper's "Marginal
approximation": Newton's method finds the mode of the signals, each step one pass of the Kalman smoother, and

    L_a = (the likelihood of the Gaussian model with observations g̃) × Π g / g̃ at the mode.

Coefficients with normal priors are integrated out with the signals.
Its "local" form iterates at each θ. The "global" one takes a single step from the signal at the posterior mode.
Where the signals can have several modes, Newton's method sets out from several starts, and L_a is the largest result.
"""

import dataclasses
import math
from typing import Annotated, Any

import numpy as np

from ismcmc.compiler.decorators import helper, inline, kernel
from ismcmc.compiler.lanes import Lanes, any_lane, spread, where
from ismcmc.compiler.structs import Context, Struct, call, pointer
from ismcmc.compiler.views import Floats3, Ints, Lanes1, Lanes2, Words, lanes_array
from ismcmc.kernels.estimator import Estimator, Trajectory, new_faults, new_trajectory, no_trace, theta_lanes
from ismcmc.kernels.faults import UNCONVERGED
from ismcmc.kernels.gaussian.coefficients import draw_alone
from ismcmc.kernels.gaussian.covariance import Covariance, set_mode, set_prior, solve
from ismcmc.kernels.gaussian.kalman import Smoother, backward, forward, log_volume, signal_variances
from ismcmc.kernels.gaussian.systems import sized
from ismcmc.kernels.observations import Observations, bind, expansion, log_density, normaliser, observed
from ismcmc.kernels.special import HALF_LOG_2PI, exp, log

WIDENINGS = 3
_TAIL_SDS = 4.0
_HALVINGS, _WARY_STEPS = 40, 10
_NODES, _WEIGHTS = (tuple(values.tolist()) for values in np.polynomial.hermite_e.hermegauss(7))


class LaplaceSolver(Struct):
    smoother: Smoother
    starts: Floats3  # (start, time, series): every search begins at these, so L_a is a function of θ alone
    chosen: Lanes1  # (1,) the start that `climb` takes
    climb: Annotated[Any, pointer(None, Context, Lanes1)]
    iterations: int  # 1 is the global approximation
    tolerance: float  # on the square of a Newton step, in the observation's own scale
    wary_steps: int  # the first ones, which are cut short where they overshoot
    log_likelihood: Lanes1  # (1,)
    unconverged: Lanes1  # (1,) 1 or 0
    faults: Ints
    refines: bool
    refine: Annotated[Any, pointer(Lanes, Context, Lanes2)]
    variances: Lanes2
    by_covariance: bool  # whether `covariance` makes Newton's steps
    covariance: Covariance
    solve: Annotated[Any, pointer(None, Context)]
    completes: bool  # whether the smoother holds its gains and states after `climb`
    stream: Words  # for drawing the integrated coefficients
    draws: Lanes1
    trajectory: Trajectory

    fixable = {"smoother": "value"}


def laplace_estimator(
    smoother: Smoother,
    covariance: Covariance | None,
    theta: np.ndarray,
    starts: np.ndarray,
    iterations: int,
    tolerance: float,
    refines: bool,
    completes: bool = False,
    wary: bool = False,
) -> Estimator:
    """Its trajectory holds only the coefficients that `covariance` integrates out.

    `wary` suits a search, whose θ may be absurd. A stored chain's L_a must not change by it.
    """
    coefficients = len(covariance.positions) if covariance else 0
    laplace = LaplaceSolver(
        smoother,
        np.ascontiguousarray(starts),
        lanes_array(1),
        None,
        iterations,
        tolerance,
        _WARY_STEPS * wary,
        log_likelihood=lanes_array(1),
        unconverged=lanes_array(1),
        faults=new_faults(),
        refines=refines,
        refine=sized(_refinement, smoother, smoother.system) if refines else None,
        variances=lanes_array(starts.shape[1] * refines, starts.shape[2]),
        by_covariance=covariance is not None,
        covariance=covariance,  # type: ignore[arg-type]
        solve=covariance and solve,
        completes=completes or refines or covariance is None,
        stream=np.zeros(1, np.uint64),
        draws=lanes_array(len(covariance.solution) if covariance else 0),
        trajectory=new_trajectory(0, 0, 0, coefficients=coefficients),
    )
    laplace = dataclasses.replace(laplace, climb=sized(find_mode, laplace, smoother.system))
    prepare = laplace.climb if len(starts) == 1 else _find_highest_mode
    trace = _draw_coefficients if coefficients else no_trace
    return Estimator(laplace, prepare, _look_up, trace, laplace.trajectory, laplace.faults, theta_lanes(theta))


@helper
def _move(smoother: Smoother, fraction: Lanes) -> Lanes:
    """Move the points by a fraction of the Newton step and expand the density there. Returns its sum."""
    data = smoother.data
    total = spread(0.0)
    for t in range(len(data.y)):
        for series in range(data.y.shape[1]):
            if observed(data, t, series):
                point = smoother.point[t, series]
                point = where(fraction == 0.0, point, point + fraction * smoother.change[t, series])
                value, slope, curvature = expansion(data, t, series, point)
                smoother.point[t, series] = point
                smoother.slope[t, series] = slope
                smoother.curvature[t, series] = curvature
                total += value
    return total


@helper
def _measure_step(smoother: Smoother) -> tuple[Lanes, Lanes, Lanes]:
    """The step's largest square, Σ slope · change and Σ curvature · change²."""
    largest = spread(0.0)
    linear = spread(0.0)
    quadratic = spread(0.0)
    for t in range(len(smoother.change)):
        for series in range(smoother.change.shape[1]):
            change = smoother.change[t, series]
            first = smoother.slope[t, series] * change
            second = smoother.curvature[t, series] * change * change
            largest = max(largest, max(first * first, second))
            linear += first
            quadratic += second
    return largest, linear, quadratic


@helper
def _density_after_step(smoother: Smoother) -> Lanes:
    data = smoother.data
    total = spread(0.0)
    for t in range(len(data.y)):
        for series in range(data.y.shape[1]):
            if observed(data, t, series):
                total += log_density(data, t, series, smoother.point[t, series] + smoother.change[t, series])
    return total


@kernel
def _refinement(smoother: Smoother, variances: Lanes2) -> Lanes:
    """Σ log E[g / g̃] over each signal's smoothing law, with g̃ = g at its mean.

    Where a family's curvature is only a stand-in, this undoes most of the harm to L_a.
    """
    data = smoother.data
    total = spread(0.0)
    signal_variances(smoother, variances)
    for t in range(len(data.y)):
        for series in range(data.y.shape[1]):
            if observed(data, t, series):
                change = smoother.change[t, series]
                curvature = smoother.curvature[t, series]
                centre = smoother.point[t, series] + change
                slope = smoother.slope[t, series] - curvature * change
                sd = math.sqrt(max(variances[t, series], 0.0))
                middle = log_density(data, t, series, centre)
                mean = spread(0.0)
                for i in range(len(_NODES)):
                    gap = _NODES[i] * sd
                    gaussian = middle + gap * (slope - 0.5 * curvature * gap)
                    mean += _WEIGHTS[i] * exp(log_density(data, t, series, centre + gap) - gaussian)
                total += log(mean) - HALF_LOG_2PI
    return total


@kernel
def find_mode(laplace: LaplaceSolver, theta: Lanes1) -> None:
    """Damped Newton on log g(y | s) − ½ Σ ε². A lane that has converged stands still."""
    smoother = laplace.smoother
    call(smoother.system.build, smoother.system, theta)
    if laplace.by_covariance:
        set_prior(laplace.covariance, theta)
    bind(smoother.data, theta, None)
    for start in range(len(laplace.starts)):
        taken = laplace.chosen[0] == 1.0 * start
        for t in range(len(smoother.point)):
            for series in range(smoother.point.shape[1]):
                smoother.point[t, series] = where(taken, laplace.starts[start, t, series], smoother.point[t, series])
    zero = spread(0.0)
    density = _move(smoother, zero)
    # The start is no path of this θ's dynamics, so its objective is unknown until a whole step is taken.
    objective = spread(-math.inf)
    old_energy = zero
    energy = zero
    linear = zero
    quadratic = zero
    moving = zero == 0.0
    for iteration in range(laplace.iterations):
        if laplace.by_covariance:
            call(laplace.solve, laplace.covariance)
        else:
            backward(smoother)
            forward(smoother)
        energy = smoother.energy[0]
        largest, linear, quadratic = _measure_step(smoother)
        moving = moving & (largest > laplace.tolerance) & (energy < math.inf)
        if iteration == laplace.iterations - 1 or not any_lane(moving):
            break
        cross = energy - linear + quadratic  # Σ ε_old ε_new, by the normal equations
        floor = objective - 1e-10 * abs(objective)
        step = fraction = where(moving, 1.0, 0.0)
        reached = old_energy
        before = density
        for _ in range(_HALVINGS):
            density = _move(smoother, step)
            rest = 1.0 - fraction
            reached = rest * rest * old_energy + 2.0 * rest * fraction * cross + fraction * fraction * energy
            worse = moving & ~(density - 0.5 * reached > floor)
            if iteration < laplace.wary_steps:  # the way back from an exponential wall takes a step for each unit
                promised = before + fraction * (linear - 0.5 * fraction * quadratic)
                worse |= moving & (density < promised - abs(promised) - len(smoother.point))
            if not any_lane(worse):
                break
            step = where(worse, -0.5 * fraction, 0.0)
            fraction += step
        known = (objective > -math.inf) | (fraction == 1.0)
        objective = where(known, density - 0.5 * reached, objective)
        old_energy = reached

    density += linear - 0.5 * quadratic
    if smoother.precise:  # those terms may be huge, and cancel
        density = _density_after_step(smoother)
    elif any_lane(moving):
        # Far from its point the expansion can promise more than the density gives.
        density = where(moving, _density_after_step(smoother), density)
    if laplace.by_covariance:
        set_mode(laplace.covariance, theta)
        bind(smoother.data, theta, None)
        if laplace.completes:
            backward(smoother)
            forward(smoother)
    if laplace.refines:
        density += call(laplace.refine, smoother, laplace.variances)
    volume = laplace.covariance.log_volume[0] if laplace.by_covariance else log_volume(smoother)
    laplace.log_likelihood[0] = density + normaliser(smoother.data) - 0.5 * energy + volume
    laplace.unconverged[0] = where(moving, laplace.iterations > 1, 0.0)


@kernel
def _find_highest_mode(laplace: LaplaceSolver, theta: Lanes1) -> None:
    """The first start is the usual winner, so it goes last, and wins where the others find the same mode."""
    best = spread(-math.inf)
    winner = spread(0.0)
    margin = 10.0 * math.sqrt(laplace.tolerance)
    for start in range(len(laplace.starts) - 1, -1, -1):
        laplace.chosen[0] = spread(1.0 * start)
        call(laplace.climb, laplace, theta)
        value = laplace.log_likelihood[0] + margin * (start == 0)
        best, winner = where(value > best, value, best), where(value > best, 1.0 * start, winner)
    if any_lane(winner > 0.0):
        laplace.chosen[0] = winner
        call(laplace.climb, laplace, theta)


@kernel
def _look_up(laplace: LaplaceSolver, lane: int, particles: int, key: int) -> float:
    laplace.faults[UNCONVERGED] += int(laplace.unconverged[0, lane])
    value = laplace.log_likelihood[0, lane]
    laplace.stream[0] = key
    return value if value > -math.inf else math.nan  # an L_a of 0 hides a θ from the chain, so it counts as a fault


@kernel
def _draw_coefficients(laplace: LaplaceSolver, lane: int) -> None:
    draw_alone(laplace.covariance, lane, laplace.stream, laplace.draws, laplace.trajectory)


@inline
def complete(laplace: LaplaceSolver) -> None:
    """Give the smoother its gains and states, with any integrated coefficients fixed at their mode."""
    if not laplace.completes:
        backward(laplace.smoother)
        forward(laplace.smoother)


@inline
def _densities_about(
    data: Observations, t: int, series: int, centre: Lanes, reach: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    below = log_density(data, t, series, centre - reach)
    above = log_density(data, t, series, centre + reach)
    return below, log_density(data, t, series, centre), above


@inline
def _least(smoother: Smoother, t: int, curvature: Lanes) -> Lanes:
    return 0.4 * (t < smoother.opening) * curvature


@helper
def refit(smoother: Smoother, variances: Lanes2) -> None:
    """Fit each g̃ to the density over its whole smoothing law, and not only at the mode.

    This is efficient importance sampling with a three-point Gauss-Hermite rule. It needs a solve
    before it, and another after.
    """
    data = smoother.data
    signal_variances(smoother, variances)
    for t in range(len(data.y)):
        for series in range(data.y.shape[1]):
            if observed(data, t, series):
                change = smoother.change[t, series]
                old = smoother.curvature[t, series]
                centre = smoother.point[t, series] + change
                reach = math.sqrt(3.0 * variances[t, series])
                below, middle, above = _densities_about(data, t, series, centre, reach)
                inverse = 1.0 / reach
                slope = 0.5 * (above - below) * inverse
                curvature = max((2.0 * middle - above - below) * inverse * inverse, _least(smoother, t, old))
                # A much sharper fit has met a wall in the density, and would starve the other tail.
                sound = (curvature <= 4.0 * old + 1e-6) & (abs(slope) < math.inf) & (reach > 1e-5 * abs(centre))
                smoother.point[t, series] = centre
                smoother.slope[t, series] = where(sound, slope, smoother.slope[t, series] - old * change)
                smoother.curvature[t, series] = where(sound, curvature, old)


@helper
def widen(smoother: Smoother, variances: Lanes2) -> None:
    """Flatten each g̃ until it lies above the density far out on both sides. The smoothed mean stays where it is."""
    data = smoother.data
    signal_variances(smoother, variances)
    for t in range(len(data.y)):
        for series in range(data.y.shape[1]):
            if observed(data, t, series):
                change = smoother.change[t, series]
                old = smoother.curvature[t, series]
                centre = smoother.point[t, series] + change
                slope = smoother.slope[t, series] - old * change
                reach = _TAIL_SDS * math.sqrt(variances[t, series])
                below, middle, above = _densities_about(data, t, series, centre, reach)
                curvature = 2.0 * (middle - max(below + slope * reach, above - slope * reach)) / (reach * reach)
                flatter = (curvature < old) & (reach > 1e-5 * abs(centre))
                smoother.point[t, series] = centre
                smoother.slope[t, series] = slope
                smoother.curvature[t, series] = where(flatter, max(curvature, _least(smoother, t, old)), old)
