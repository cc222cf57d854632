"""The Laplace approximation L_a(θ), and two ways to adjust its Gaussian observations g̃ for the ψ-APF.

This is the approximation of Durbin and Koopman (1997) and Shephard and Pitt (1997), as in the paper's "Marginal
approximation". Newton's method finds the mode of the signals, each step by one pass of the Kalman smoother, and

    L_a = (the likelihood of the Gaussian model with observations g̃) × Π g / g̃ at the mode.

Coefficients with normal priors are integrated out with the signals. The "local" approximation iterates to convergence
at each θ. The "global" one takes a single step from the signals found at the posterior mode of θ. Where the signals can
have several modes, Newton's method runs from several starts, and L_a is the largest result.

`kalman.py` defines g̃ by its point, slope and curvature.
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

# How often `widen` is applied. Each time costs a pass of the smoother, and reaches further into the tails.
WIDENINGS = 3
# How many smoothed sds from the mean `widen` makes g̃ cover g. More guards more of the tail, but fits the centre worse.
_TAIL_SDS = 4.0
_HALVINGS = 40  # the most tries in the line search of one Newton step, by when the step is about 1e-12 of its length
_GUARDED_STEPS = 10  # how many first Newton steps are tested for overshooting, with `guards_overshoot`
_LEAST_CURVATURE_SHARE = 0.4  # of its curvature, that a g̃ in the smoother's diffuse rows keeps when it is adjusted
# The seven-point Gauss-Hermite rule for the weight exp(−x² / 2). Its weights sum to √(2π).
_NODES, _WEIGHTS = (tuple(values.tolist()) for values in np.polynomial.hermite_e.hermegauss(7))


class LaplaceSolver(Struct):
    """The settings, workspace and results of Newton's method for the signals, for eight values of θ."""

    smoother: Smoother
    starts: Floats3  # (start, time, series): every search begins at these, so L_a is a function of θ alone
    chosen: Lanes1  # (1,) the index of the start that each lane uses
    optimise: Annotated[Any, pointer(None, Context, Lanes1)]  # `find_mode`, compiled for the system's size
    iterations: int  # the most Newton steps; 1 gives the global approximation
    tolerance: float  # on the square of a Newton step, in the observation's own scale
    guarded_steps: int  # how many first steps are also shortened where they overshoot
    log_likelihood: Lanes1  # (1,) log L_a
    unconverged: Lanes1  # (1,) 1 where the iterations ran out, or else 0
    faults: Ints
    refines: bool  # whether `refine`, which is `_refinement`, is added to log L_a
    refine: Annotated[Any, pointer(Lanes, Context, Lanes2)]
    variances: Lanes2  # (time, series): its workspace
    by_covariance: bool  # whether `covariance` makes Newton's steps
    covariance: Covariance
    solve: Annotated[Any, pointer(None, Context)]  # `covariance.solve`
    completes: bool  # whether the smoother holds its gains and latent states after `find_mode`
    stream: Words  # for drawing the integrated coefficients
    draws: Lanes1  # (column,) scratch space for that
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
    guards_overshoot: bool = False,
) -> Estimator:
    """The `Estimator` of L_a. Its context is a `LaplaceSolver`, whose fields explain most of the arguments.

    Its trajectory holds only the coefficients that `covariance` integrates out. With no `covariance`, Newton's steps
    use the information form.

    `guards_overshoot` makes the first steps more careful, which suits a search for the mode of θ, where θ may be
    absurd. It can change L_a, so it must not be switched on for the chains of a stored run.
    """
    coefficients = len(covariance.positions) if covariance else 0
    laplace = LaplaceSolver(
        smoother=smoother,
        starts=np.ascontiguousarray(starts),
        chosen=lanes_array(1),
        optimise=None,  # set below, because it is compiled for this record's sizes
        iterations=iterations,
        tolerance=tolerance,
        guarded_steps=_GUARDED_STEPS if guards_overshoot else 0,
        log_likelihood=lanes_array(1),
        unconverged=lanes_array(1),
        faults=new_faults(),
        refines=refines,
        refine=sized(_refinement, smoother, smoother.system) if refines else None,
        variances=lanes_array(starts.shape[1] if refines else 0, starts.shape[2]),
        by_covariance=covariance is not None,
        covariance=covariance,  # type: ignore[arg-type]
        solve=solve if covariance else None,
        completes=completes or refines or covariance is None,
        stream=np.zeros(1, np.uint64),
        draws=lanes_array(len(covariance.solution) if covariance else 0),
        trajectory=new_trajectory(0, 0, 0, coefficients=coefficients),
    )
    laplace = dataclasses.replace(laplace, optimise=sized(find_mode, laplace, smoother.system))
    prepare = laplace.optimise if len(starts) == 1 else _find_highest_mode
    trace = _draw_coefficients if coefficients else no_trace
    return Estimator(laplace, prepare, _look_up, trace, laplace.trajectory, laplace.faults, theta_lanes(theta))


@helper
def _move(smoother: Smoother, fraction: Lanes) -> Lanes:
    """Move each point by a fraction of the Newton step, and expand log g there. Returns Σ log g at the new points."""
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
    """The size of the Newton step, Σ slope · change, and Σ curvature · change².

    The size is the largest of (slope · change)² and curvature · change² over the observations.
    """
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
    """Σ log g at the end of the whole Newton step, without moving the points."""
    data = smoother.data
    total = spread(0.0)
    for t in range(len(data.y)):
        for series in range(data.y.shape[1]):
            if observed(data, t, series):
                total += log_density(data, t, series, smoother.point[t, series] + smoother.change[t, series])
    return total


@kernel
def _refinement(smoother: Smoother, variances: Lanes2) -> Lanes:
    """Σ log E[g / g̃], each mean being over one signal's smoothing law, with g̃ scaled to equal g at its centre.

    Where a family's curvature is only a stand-in for the true one, adding this removes most of the error in log L_a.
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
    """Maximise Σ log g(y | s) − ½ Σ ε² by damped Newton steps, and fill `log_likelihood` and `unconverged`.

    The *energy* of a path is its Σ ε². The mask `moving` marks the lanes that have not converged. The others take steps
    of length 0, so that a lane's result does not depend on its neighbours.
    """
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
        to_beat = objective - 1e-10 * abs(objective)
        # The line search halves the step in each lane until the objective does not fall. `fraction` is how much of
        # the Newton step has been taken, and `step` is the latest change in that. The energy is quadratic in it.
        fraction = where(moving, 1.0, 0.0)
        step = fraction
        trial_energy = old_energy
        density_before = density
        for _ in range(_HALVINGS):
            density = _move(smoother, step)
            rest = 1.0 - fraction
            trial_energy = rest * rest * old_energy + 2.0 * rest * fraction * cross + fraction * fraction * energy
            worse = moving & ~(density - 0.5 * trial_energy > to_beat)
            if iteration < laplace.guarded_steps:
                # Also refuse a density far below the expansion's prediction. Where log g falls like −exp(s), Newton's
                # method would need one step for each unit of s by which it had overshot.
                predicted = density_before + fraction * (linear - 0.5 * fraction * quadratic)
                worse |= moving & (density < predicted - abs(predicted) - len(smoother.point))
            if not any_lane(worse):
                break
            step = where(worse, -0.5 * fraction, 0.0)
            fraction += step
        is_known = (objective > -math.inf) | (fraction == 1.0)
        objective = where(is_known, density - 0.5 * trial_energy, objective)
        old_energy = trial_energy

    # The last step was computed but not taken. The expansion gives the density at its end.
    density += linear - 0.5 * quadratic
    if smoother.precise:  # the expansion's terms may be huge and cancel, so the density is evaluated
        density = _density_after_step(smoother)
    elif any_lane(moving):
        # The last step is long in these lanes, and far from its point the expansion can overstate the density.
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
    # The global approximation is not meant to converge.
    laplace.unconverged[0] = where(moving, laplace.iterations > 1, 0.0)


@kernel
def _find_highest_mode(laplace: LaplaceSolver, theta: Lanes1) -> None:
    """Run `find_mode` from every start, and leave in each lane the result with the largest L_a.

    Start 0 usually wins. It runs last, so that its result is then already in place. It is also given a small margin, so
    that it wins where another start finds the same mode.
    """
    best = spread(-math.inf)
    winner = spread(0.0)
    margin = 10.0 * math.sqrt(laplace.tolerance)
    for start in range(len(laplace.starts) - 1, -1, -1):
        laplace.chosen[0] = spread(1.0 * start)
        call(laplace.optimise, laplace, theta)
        value = laplace.log_likelihood[0]
        if start == 0:
            value = value + margin
        is_better = value > best
        best = where(is_better, value, best)
        winner = where(is_better, 1.0 * start, winner)
    if any_lane(winner > 0.0):
        laplace.chosen[0] = winner
        call(laplace.optimise, laplace, theta)


@kernel
def _look_up(laplace: LaplaceSolver, lane: int, particles: int, key: int) -> float:
    """The estimator's `estimate`: the log L_a that `prepare` found for this lane. It keeps the key for `trace`."""
    laplace.faults[UNCONVERGED] += int(laplace.unconverged[0, lane])
    value = laplace.log_likelihood[0, lane]
    laplace.stream[0] = key
    return value if value > -math.inf else math.nan  # an L_a of 0 hides a θ from the chain, so it counts as a fault


@kernel
def _draw_coefficients(laplace: LaplaceSolver, lane: int) -> None:
    """The estimator's `trace`: draw the integrated coefficients from the Gaussian approximation."""
    draw_alone(laplace.covariance, lane, laplace.stream, laplace.draws, laplace.trajectory)


@inline
def complete(laplace: LaplaceSolver) -> None:
    """Fill the smoother's gains and latent states if `find_mode` did not. Integrated coefficients are at their mode."""
    if not laplace.completes:
        backward(laplace.smoother)
        forward(laplace.smoother)


@inline
def _densities_about(
    data: Observations, t: int, series: int, centre: Lanes, reach: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """log g at the signals centre − reach, centre and centre + reach."""
    below = log_density(data, t, series, centre - reach)
    above = log_density(data, t, series, centre + reach)
    return below, log_density(data, t, series, centre), above


@inline
def _least_curvature(smoother: Smoother, t: int, curvature: Lanes) -> Lanes:
    """The least that an adjusted curvature may be: 0, except in the rows that identify a diffuse start."""
    share = _LEAST_CURVATURE_SHARE if t < smoother.diffuse_rows else 0.0
    return share * curvature


@helper
def refit(smoother: Smoother, variances: Lanes2) -> None:
    """Fit each g̃ to g over the whole smoothing law of its signal, and not only at the mode.

    This is efficient importance sampling with a three-point Gauss-Hermite rule, whose nodes are the mean and ±√3 sds.
    `backward` and `forward` must run before it, and again after. `variances` (time, series) is scratch space.
    """
    data = smoother.data
    signal_variances(smoother, variances)
    for t in range(len(data.y)):
        for series in range(data.y.shape[1]):
            if observed(data, t, series):
                change = smoother.change[t, series]
                old_curvature = smoother.curvature[t, series]
                centre = smoother.point[t, series] + change
                reach = math.sqrt(3.0 * variances[t, series])
                below, middle, above = _densities_about(data, t, series, centre, reach)
                inverse = 1.0 / reach
                slope = 0.5 * (above - below) * inverse
                curvature = max(
                    (2.0 * middle - above - below) * inverse * inverse, _least_curvature(smoother, t, old_curvature)
                )
                # A much larger curvature means that g falls steeply on one side. Such a g̃ would propose too few
                # particles on the other, so the old one is kept. It is also kept where the nodes are too close.
                is_usable = (
                    (curvature <= 4.0 * old_curvature + 1e-6) & (abs(slope) < math.inf) & (reach > 1e-5 * abs(centre))
                )
                smoother.point[t, series] = centre
                smoother.slope[t, series] = where(is_usable, slope, smoother.slope[t, series] - old_curvature * change)
                smoother.curvature[t, series] = where(is_usable, curvature, old_curvature)


@helper
def widen(smoother: Smoother, variances: Lanes2) -> None:
    """Lower the curvature of each g̃ until it lies above g at `_TAIL_SDS` smoothed sds on both sides of the mean.

    This limits the weights g / g̃ in the tails, and leaves the smoothed mean where it is. It is called as `refit` is.
    """
    data = smoother.data
    signal_variances(smoother, variances)
    for t in range(len(data.y)):
        for series in range(data.y.shape[1]):
            if observed(data, t, series):
                change = smoother.change[t, series]
                old_curvature = smoother.curvature[t, series]
                centre = smoother.point[t, series] + change
                slope = smoother.slope[t, series] - old_curvature * change
                reach = _TAIL_SDS * math.sqrt(variances[t, series])
                below, middle, above = _densities_about(data, t, series, centre, reach)
                curvature = 2.0 * (middle - max(below + slope * reach, above - slope * reach)) / (reach * reach)
                flatter = (curvature < old_curvature) & (reach > 1e-5 * abs(centre))
                smoother.point[t, series] = centre
                smoother.slope[t, series] = slope
                smoother.curvature[t, series] = where(
                    flatter, max(curvature, _least_curvature(smoother, t, old_curvature)), old_curvature
                )
