"""The weightings for linear-Gaussian dynamics, as one Feynman-Kac model with the moves M_t and the weights G_t.

Each observation's density g_t has a Gaussian pseudo-observation g̃_t, from the Laplace approximation. Then

    M_t = the smoothing law of the Gaussian model with observations g̃,    G_t = g_t / g̃_t

That is the ψ-APF of Guarniero, Johansen and Lee, twisted as in the paper's "Proper weighting schemes". Without
resampling it is the simulation smoother of Shephard, Pitt, Durbin and Koopman (SPDK), and with g̃ = 1 the bootstrap
filter of Gordon, Salmond and Smith. A particle is the latent state less the Gaussian model's smoothed mean.

Nothing can be drawn from a diffuse start, so there the bootstrap filter keeps g̃ in the first rows, which pin it down.
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from ismcmc.compiler.decorators import kernel
from ismcmc.compiler.lanes import spread
from ismcmc.compiler.structs import Struct, call, pointer
from ismcmc.compiler.views import Floats, Ints, Lanes1, Lanes2, lanes_array, scratch, window
from ismcmc.kernels.arrays import copy
from ismcmc.kernels.estimator import Estimator, Trajectory, new_faults, new_trajectory
from ismcmc.kernels.faults import UNCONVERGED
from ismcmc.kernels.gaussian.coefficients import Departures, departed_density, new_departures, smooth_with
from ismcmc.kernels.gaussian.kalman import Smoother, backward, forward, log_volume
from ismcmc.kernels.gaussian.laplace import LaplaceSolver, complete, refit, widen
from ismcmc.kernels.gaussian.systems import add_row, dot, first_source, row_dot, sized, step_into, transform, values_at
from ismcmc.kernels.observations import Observations, bind, normaliser, observed
from ismcmc.kernels.particles.filter import FeynmanKac, FilterOptions
from ismcmc.kernels.particles.smoothers import Sweep, new_sweep
from ismcmc.kernels.random.streams import Noise, new_noise, normals


class Twist(NamedTuple):
    """How the filter chooses g̃, and what it does with it."""

    refits: int = 0  # how often g̃ is refitted by quadrature over each signal's smoothing law
    bootstrap: bool = False  # g̃ = 1
    weighted: bool = True  # False only draws from the Gaussian model
    follows_laplace: bool = False  # the caller always prepares the Laplace estimator for the same θ first
    widenings: int = 0  # how often g̃ is widened, after the refits
    is_gaussian: bool = False  # the observations are Gaussian, so the Gaussian model is exact


class TwistedModel(Struct):
    """The context of the Feynman-Kac model: what moving and weighting the particles needs."""

    smoother: Smoother  # after `_prepare`, `point` is the smoothed signal and `variance` holds sds
    data: Observations  # bound to one lane of θ
    noise: Noise
    weighted: bool
    lane: Ints  # (1,) the lane of the θ that the filter is running for
    moved: Lanes1  # (state,) workspace
    departures: Departures

    fixable = {"smoother": "value", "data": "value"}


class Twisted(Struct):
    """The context of the filter's `Estimator`. The flags and counts are those of `Twist`."""

    laplace: LaplaceSolver
    find_mode: Annotated[Any, pointer(None, LaplaceSolver, Lanes1)]
    follows_laplace: bool
    bootstrap: bool
    refits: int
    widenings: int
    paths: TwistedModel
    sweep: Sweep
    trajectory: Trajectory
    theta: Lanes1
    log_scale: Lanes1  # (1,) the log of the Gaussian model's normalising constant
    modes: Lanes2  # (time, reported): the mean under the approximation of Phase 1
    variances: Lanes2  # of each signal, before the last refit or widening
    unwidened: Lanes2  # the same before the first widening
    faults: Ints

    fixable = {"laplace": "value"}


def twisted_estimator(approximation: Estimator, data: Observations, twist: Twist, options: FilterOptions) -> Estimator:
    """The `Estimator` of V, which works in the workspace of the Laplace estimator `approximation`.

    `data` is a copy of that estimator's observations, which the filter binds to one θ at a time.
    """
    laplace: LaplaceSolver = approximation.context
    smoother = laplace.smoother
    faults = new_faults()
    steps = len(data.y)
    dimension = smoother.system.dimension
    reported = smoother.system.reported
    noise = new_noise(antithetic=not twist.bootstrap)
    by_ancestry = options.smoother == "filter"
    departures = new_departures(
        laplace.covariance, shared=not by_ancestry, weighs=twist.weighted and not twist.is_gaussian
    )
    paths = TwistedModel(
        smoother,
        data,
        noise,
        weighted=twist.weighted,
        lane=np.zeros(1, np.int64),
        moved=lanes_array(dimension),
        departures=departures,
    )
    density, recorded = (None, reported) if by_ancestry else (_log_transition, dimension)
    advance = sized(_advance, paths, smoother.system)
    lags = options.smoother == "forward_backward"
    model = FeynmanKac(paths, advance, density, noise, steps, dimension + departures.count, recorded)
    coefficients = len(laplace.trajectory.coefficients)
    trajectory = new_trajectory(steps, reported, dimension, approx=True, lags=lags, coefficients=coefficients)
    context = Twisted(
        laplace=laplace,
        find_mode=approximation.prepare,
        follows_laplace=twist.follows_laplace,
        bootstrap=twist.bootstrap,
        refits=twist.refits,
        widenings=twist.widenings,
        paths=paths,
        sweep=new_sweep(model, options, faults),
        trajectory=trajectory,
        theta=approximation.theta,
        log_scale=lanes_array(1),
        modes=lanes_array(steps, reported),
        variances=lanes_array(steps if twist.refits else 0, data.y.shape[1]),
        unwidened=lanes_array(steps if twist.widenings else 0, data.y.shape[1]),
        faults=faults,
    )
    prepare = sized(_prepare, context, smoother.system)
    return Estimator(context, prepare, _estimate, _trace, trajectory, faults, approximation.theta)


@kernel
def _prepare(twisted: Twisted, theta: Lanes1) -> None:
    """For eight values of θ, choose g̃ and smooth its Gaussian model, leaving the smoother as `_advance` needs it."""
    smoother = twisted.laplace.smoother
    if not twisted.follows_laplace:
        call(twisted.find_mode, twisted.laplace, theta)
    departures = twisted.paths.departures
    steps, series_count = smoother.point.shape
    if departures.count:
        call(departures.prepare, departures)
    complete(twisted.laplace)
    for t in range(steps):
        copy(smoother.states[t], twisted.modes[t])
        if twisted.bootstrap and t >= smoother.diffuse_rows:  # set g̃ = 1
            for series in range(series_count):
                smoother.slope[t, series] = spread(0.0)
                smoother.curvature[t, series] = spread(0.0)
                smoother.point[t, series] = spread(0.0)
    # Smooth again after each change to g̃: once for the bootstrap filter, or else after each refit and each widening.
    for stage in range(1 if twisted.bootstrap else twisted.refits + twisted.widenings):
        if stage >= twisted.refits and twisted.widenings:
            widen(smoother, twisted.unwidened if stage == twisted.refits else twisted.variances)
        elif not twisted.bootstrap:
            refit(smoother, twisted.variances)
        backward(smoother)
        forward(smoother)
    twisted.log_scale[0] = normaliser(smoother.data) - 0.5 * smoother.energy[0] + log_volume(smoother)
    twisted.log_scale[0] += departures.log_constant[0]
    # Expand log g̃ about the smoothed signal, from which the particles are measured.
    for t in range(steps):
        for series in range(series_count):
            change = smoother.change[t, series]
            smoother.point[t, series] += change
            smoother.slope[t, series] -= smoother.curvature[t, series] * change
    for source in range(len(smoother.variance)):
        smoother.variance[source] = math.sqrt(smoother.variance[source])


@kernel
def _advance(paths: TwistedModel, t: int, x: Lanes2, log_weights: Lanes1) -> None:
    """Move the particles to row t by M_t, one noise source at a time, and multiply their weights by g_t / g̃_t."""
    smoother = paths.smoother
    lane = paths.lane[0]
    dimension = smoother.system.dimension
    moved = scratch(paths.moved, dimension)
    departures = paths.departures
    if departures.count and not t:
        call(departures.draw, departures, lane, paths.noise, x)
    step = step_into(smoother.system, t)
    first = first_source(smoother.system, t)
    transition = values_at(step.transition, t - 1)
    noise = values_at(step.noise, t - 1)
    for row in range(len(x)):
        transform(step.transition, transition, x[row], moved, lane)
        for k in range(step.noise.rows):
            epsilon = smoother.variance[first + k, lane] * normals(paths.noise)  # `_prepare` made it an sd
            add_row(step.noise, noise, k, epsilon - dot(smoother.gain[first + k], moved, lane), moved, lane)
        copy(moved, window(x[row], 0, (dimension,)))

    loading = smoother.system.loading
    for series in range(smoother.point.shape[1]):
        if paths.weighted and observed(paths.data, t, series):
            point = smoother.point[t, series, lane]
            slope = smoother.slope[t, series, lane]
            half_curvature = 0.5 * smoother.curvature[t, series, lane]
            for row in range(len(x)):
                gap = row_dot(loading, values_at(loading, t), series, x[row], lane)
                gaussian = gap * (slope - half_curvature * gap)
                log_weights[row] += (
                    departed_density(departures, paths.data, t, series, lane, point + gap, x[row]) - gaussian
                )


@kernel
def _log_transition(paths: TwistedModel, t: int, x: Lanes2, target: Floats, out: Lanes1) -> None:
    """Add to `out` the log density of M_t from each particle to `target`, up to a constant.

    The backward smoothers use it. The noise must have full rank, and its source k must be the last to move component k.
    """
    smoother = paths.smoother
    lane = paths.lane[0]
    moved = paths.moved
    step = smoother.system.later
    first = first_source(smoother.system, t)
    noise = values_at(step.noise, t - 1)
    for row in range(len(x)):
        transform(step.transition, values_at(step.transition, t - 1), x[row], moved, lane)
        for k in range(step.noise.rows):
            epsilon = (target[k] - moved[k]) * (1.0 / noise[step.noise.starts[k], lane])
            z = (epsilon + dot(smoother.gain[first + k], moved, lane)) * (1.0 / smoother.variance[first + k, lane])
            out[row] -= 0.5 * z * z
            add_row(step.noise, noise, k, epsilon, moved, lane)


@kernel
def _estimate(twisted: Twisted, lane: int, particles: int, key: int) -> float:
    twisted.paths.lane[0] = lane
    twisted.faults[UNCONVERGED] += int(twisted.laplace.unconverged[0, lane])
    bind(twisted.paths.data, twisted.theta, lane)
    for t in range(len(twisted.modes)):
        for i in range(twisted.modes.shape[1]):
            twisted.trajectory.approx[t, i] = twisted.modes[t, i, lane]
    if not particles:
        return 0.0
    return twisted.log_scale[0, lane] + call(twisted.sweep.forward, twisted.sweep.filter, particles, key)


@kernel
def _trace(twisted: Twisted, lane: int) -> None:
    f = twisted.sweep.filter
    out = twisted.trajectory
    smoother = twisted.laplace.smoother
    departures = twisted.paths.departures
    smooth_with(departures, f, twisted.sweep.backward)
    for t in range(len(out.mean)):
        for i in range(out.mean.shape[1]):
            centre = smoother.states[t, i, lane]
            out.path[0, t, i] = centre + f.path[t, i]
            out.mean[t, i] = centre + f.mean[t, i]
    for t in range(len(out.lag_covariance)):
        copy(f.lag_covariance[t], out.lag_covariance[t])
    for i in range(len(out.final)):
        out.final[i] = smoother.x[i, lane] + f.final[i]
    if departures.count:
        call(departures.trace, departures, lane, out)
