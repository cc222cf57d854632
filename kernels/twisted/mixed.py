"""The "mixed" twisting, for states whose posterior is far from normal: one-sided, heavy-tailed, or with several modes.

A guide is a Gaussian model, as in `twisted`: a proposal q_k for each step, and the likelihood h_k(x) that it gives to
the later data. Each mode of the signal has a fitted guide and a widened one, and the last guide is the model's own
dynamics, with h = 1. This is an auxiliary particle filter (Pitt and Shephard) that looks ahead with a mixture:

    Λ(x) = Σ a_k h_k(x),    M_t = Σ a_k h_k(x) q_k / Λ(x),    G_t = g_t × (the dynamics / M_t) × Λ′ / Λ

The a_k are set at each step so that every guide leads a fixed share of the particles. They depend only on particles
that are drawn already, so the estimate stays unbiased. The last guide bounds each step's weight (Hesterberg's
defensive mixture). A particle is the state, then log Λ, then the log of each guide's share in Λ.

Nothing can be drawn from a diffuse start, so there the last guide keeps a much flattened g̃ in the first rows.
"""

import math
from typing import Annotated, Any

import numpy as np

from ismcmc.compiler.decorators import helper, kernel
from ismcmc.compiler.lanes import Lanes, lane_max, lane_sum, spread, where
from ismcmc.compiler.structs import Struct, call, pointer
from ismcmc.compiler.views import Floats, Ints, Lanes1, Lanes2, flat, lanes_array, window
from ismcmc.kernels.arrays import copy
from ismcmc.kernels.estimator import Estimator, Trajectory, new_faults, new_trajectory
from ismcmc.kernels.faults import UNCONVERGED
from ismcmc.kernels.gaussian.coefficients import Departures, departed_density, new_departures, smooth_with
from ismcmc.kernels.gaussian.kalman import Smoother, backward, forward, signal_offset
from ismcmc.kernels.gaussian.laplace import WIDENINGS, LaplaceSolver, complete, refit, widen
from ismcmc.kernels.gaussian.systems import (
    add_row,
    dot,
    first_source,
    row_dot,
    source_precision,
    step_into,
    transform,
    values_at,
)
from ismcmc.kernels.observations import Observations, bind, normaliser, observed
from ismcmc.kernels.particles.filter import FeynmanKac, FilterOptions
from ismcmc.kernels.particles.smoothers import Sweep, new_sweep
from ismcmc.kernels.random.streams import Noise, new_noise, normals, uniforms
from ismcmc.kernels.special import exp, log

_FITTED_SHARE, _WIDE_SHARE, _PLAIN_SHARE = 0.55, 0.35, 0.1
_FLATTENING = 1 / 9


class Guides(Struct):
    """Guide 2j is fitted at the mode that start j leads to, and guide 2j + 1 is its widened twin."""

    smoother: Smoother
    data: Observations  # bound to one lane of θ
    noise: Noise
    gain: Lanes2  # (guide · source, state)
    shift: Lanes2  # (guide, source)
    sd: Lanes2
    log_sd: Lanes2
    point: Lanes2  # (guide, time · series)
    slope: Lanes2
    curvature: Lanes2
    lane: Ints  # (1,)
    count: Ints  # (1,) of the guides in use for that lane
    used: Ints
    log_shares: Floats
    moved: Lanes1
    means: Lanes1
    departures: Departures


class MixedTwisting(Struct):
    approximation: LaplaceSolver  # Phase 1's, for its mean
    approximate: Annotated[Any, pointer(None, LaplaceSolver, Lanes1)]
    follows_approximation: bool
    laplace: LaplaceSolver  # with every start, in the guides' smoother, and the coefficients as θ has them
    guides: Guides
    distinct: Lanes1  # (start,) 1 where it leads to a mode that no earlier one does
    variances: Lanes2
    sweep: Sweep
    trajectory: Trajectory
    theta: Lanes1
    faults: Ints


def mixed_estimator(
    approximation: Estimator, follows: bool, laplace: LaplaceSolver, data: Observations, options: FilterOptions
) -> Estimator:
    """With `follows`, the approximation has just been prepared for the same θ."""
    smoother = laplace.smoother
    faults = new_faults()
    count = 2 * len(laplace.starts) + 1
    steps, series = data.y.shape
    sources, d = smoother.gain.shape[:2]
    reported = smoother.system.reported
    guides = Guides(
        smoother,
        data,
        new_noise(),
        gain=lanes_array(count * sources, d),
        **{name: lanes_array(count, sources) for name in ("shift", "sd", "log_sd")},
        **{name: lanes_array(count, steps * series) for name in ("point", "slope", "curvature")},
        lane=np.zeros(1, np.int64),
        count=np.zeros(1, np.int64),
        used=np.zeros(count, np.int64),
        log_shares=np.zeros(count),
        moved=lanes_array(d),
        means=lanes_array(count),
        departures=new_departures(approximation.context.covariance, shared=options.smoother != "filter"),
    )
    guides.sd[-1] = 1
    density, recorded = (None, reported) if options.smoother == "filter" else (_log_transition, d + 1)
    model = FeynmanKac(
        guides, _advance, density, guides.noise, steps, d + 1 + count + guides.departures.count, recorded
    )
    lags = options.smoother == "forward_backward"
    coefficients = len(approximation.trajectory.coefficients)
    trajectory = new_trajectory(steps, reported, d, 1, True, lags, coefficients)
    context = MixedTwisting(
        approximation.context,
        approximation.prepare,
        follows,
        laplace,
        guides,
        lanes_array(len(laplace.starts)),
        lanes_array(steps, series),
        new_sweep(model, options, faults),
        trajectory,
        approximation.theta,
        faults,
    )
    return Estimator(context, _prepare, _estimate, _trace, trajectory, faults, approximation.theta)


@helper
def _keep(guides: Guides, k: int) -> Lanes:
    """Copy the smoother's law. Returns a sum that is finite if all of it is."""
    smoother = guides.smoother
    sources = guides.shift.shape[1]
    total = spread(0.0)
    for source in range(sources):
        copy(smoother.gain[source], guides.gain[k * sources + source])
        guides.shift[k, source], guides.sd[k, source] = smoother.shift[source], math.sqrt(smoother.variance[source])
        guides.log_sd[k, source] = log(guides.sd[k, source])
        total += guides.log_sd[k, source] + smoother.shift[source]
    steps, series_count = smoother.point.shape
    for t in range(steps):
        for series in range(series_count):
            i = t * series_count + series
            change = smoother.change[t, series]
            guides.curvature[k, i] = smoother.curvature[t, series]
            guides.point[k, i] = smoother.point[t, series] + change
            guides.slope[k, i] = smoother.slope[t, series] - guides.curvature[k, i] * change
    return total


@helper
def _distance(guides: Guides, one: int, other: int) -> Lanes:
    """The largest gap between two guides' signals, squared, in the observations' own scale."""
    largest = spread(0.0)
    for i in range(guides.point.shape[1]):
        gap = guides.point[one, i] - guides.point[other, i]
        largest = max(largest, gap * gap * max(guides.curvature[one, i], guides.curvature[other, i]))
    return largest


@helper
def _keep_opening(guides: Guides) -> None:
    """The last guide, from the first."""
    smoother = guides.smoother
    steps, series_count = smoother.point.shape
    for t in range(steps):
        for series in range(series_count):
            i = t * series_count + series
            kept = _FLATTENING * (t < smoother.opening)
            smoother.point[t, series] = guides.point[0, i]
            smoother.slope[t, series] = kept * guides.slope[0, i]
            smoother.curvature[t, series] = kept * guides.curvature[0, i]
    backward(smoother)
    forward(smoother)
    _keep(guides, len(guides.used) - 1)


@kernel
def _prepare(guided: MixedTwisting, theta: Lanes1) -> None:
    if not guided.follows_approximation:
        call(guided.approximate, guided.approximation, theta)
    laplace = guided.laplace
    guides = guided.guides
    if guides.departures.count:
        call(guides.departures.prepare, guides.departures)
    complete(guided.approximation)
    for start in range(len(laplace.starts)):
        laplace.chosen[0] = spread(1.0 * start)
        call(laplace.climb, laplace, theta)
        complete(laplace)
        total = spread(0.0)
        for stage in range(1 + WIDENINGS):
            if stage:
                widen(laplace.smoother, guided.variances)
            else:
                refit(laplace.smoother, guided.variances)
            backward(laplace.smoother)
            forward(laplace.smoother)
            if stage == 0 or stage == WIDENINGS:
                total += _keep(guides, 2 * start + (stage > 0))
        new = abs(total) < math.inf
        for earlier in range(start):
            new = new & ((guided.distinct[earlier] == 0.0) | (_distance(guides, 2 * earlier, 2 * start) > 0.5))
        guided.distinct[start] = where(new, 1.0, 0.0)
    if laplace.smoother.opening:
        _keep_opening(guides)


@helper
def _log_sum(logs: Lanes1) -> Lanes:
    top = logs[0]
    total = spread(0.0)
    for k in range(1, len(logs)):
        top = max(top, logs[k])
    for k in range(len(logs)):
        total += exp(logs[k] - top)
    return top + log(total)


@helper
def _propose(guides: Guides, t: int, state: Lanes1, logs: Lanes1) -> None:
    """Move by a guide drawn with the chances exp(`logs`), and add to each its log density over the dynamics'."""
    system = guides.smoother.system
    lane = guides.lane[0]
    moved = guides.moved
    means = guides.means
    step = step_into(system, t)
    sources = guides.shift.shape[1]
    transform(step.transition, values_at(step.transition, t - 1), state, moved, lane)
    add_row(step.intercept, values_at(step.intercept, t - 1), 0, spread(1.0), moved, lane)
    left = uniforms(guides.noise)
    chosen = spread(0.0)
    for k in range(len(logs) - 1):
        left -= exp(logs[k])
        chosen += where(left > 0.0, 1.0, 0.0)
    for i in range(step.noise.rows):
        source = first_source(system, t) + i
        z = normals(guides.noise)
        epsilon = spread(0.0)
        for k in range(len(logs)):
            g = guides.used[k]
            means[k] = guides.shift[g, source, lane] - dot(guides.gain[g * sources + source], moved, lane)
            epsilon = where(chosen == 1.0 * k, means[k] + guides.sd[g, source, lane] * z, epsilon)
        for k in range(len(logs)):
            g = guides.used[k]
            z = (epsilon - means[k]) * (1.0 / guides.sd[g, source, lane])
            logs[k] += (
                0.5 * (source_precision(system, t, i) * epsilon * epsilon - z * z) - guides.log_sd[g, source, lane]
            )
        add_row(step.noise, values_at(step.noise, t - 1), i, epsilon, moved, lane)
    copy(moved, state)


@helper
def _share_out(guides: Guides, x: Lanes2, log_weights: Lanes1) -> None:
    """From each guide's log h and the filter's own weights, to Λ, the guides' shares in it, and the weights with it."""
    d = len(guides.moved)
    count = guides.count[0]
    for k in range(count):
        highest = spread(-math.inf)
        total = spread(0.0)
        for row in range(len(x)):
            value = log_weights[row] + x[row, d + 1 + k]
            highest = where(value > highest, value, highest)
        top = lane_max(highest)
        for row in range(len(x)):
            value = log_weights[row] + x[row, d + 1 + k]
            total += where(value > -math.inf, exp(value - top), 0.0)
        log_scale = guides.log_shares[k] - top - math.log(lane_sum(total)) if top > -math.inf else 0.0
        for row in range(len(x)):
            x[row, d + 1 + k] += log_scale
    for row in range(len(x)):
        x[row, d] = _log_sum(window(x[row], d + 1, (count,)))
        log_weights[row] += x[row, d]
        for k in range(count):
            x[row, d + 1 + k] -= x[row, d]


@kernel
def _advance(guides: Guides, t: int, x: Lanes2, log_weights: Lanes1) -> None:
    """h is never formed: q / the dynamics = g̃ h′ / h gives it from the step before."""
    smoother = guides.smoother
    lane = guides.lane[0]
    d = len(guides.moved)
    count = guides.count[0]
    loading = smoother.system.loading
    steps, series_count = smoother.point.shape
    departures = guides.departures
    if departures.count and not t:
        call(departures.draw, departures, lane, guides.noise, x)
    for row in range(len(x)):
        state = window(x[row], 0, (d,))
        logs = window(x[row], d + 1, (count,))
        for k in range(count * (t == 0)):
            logs[k] = spread(guides.log_shares[k])
        _propose(guides, t, state, logs)
        log_weights[row] -= x[row, d] + _log_sum(logs)
        for k in range(count):
            logs[k] += x[row, d]
        for series in range(series_count):
            if observed(guides.data, t, series):
                guides.means[0] = signal_offset(smoother, t, series)
                signal = flat(guides.means)[lane] + row_dot(loading, values_at(loading, t), series, state, lane)
                log_weights[row] += departed_density(departures, guides.data, t, series, lane, signal, x[row])
                for k in range(count):
                    g = guides.used[k]
                    i = t * series_count + series
                    gap = signal - guides.point[g, i, lane]
                    logs[k] -= gap * (guides.slope[g, i, lane] - 0.5 * guides.curvature[g, i, lane] * gap)
    if t < steps - 1:
        _share_out(guides, x, log_weights)


@kernel
def _log_transition(guides: Guides, t: int, x: Lanes2, target: Floats, out: Lanes1) -> None:
    """The dynamics' own density over Λ, for noise of full rank whose source k is the last to move component k."""
    step = guides.smoother.system.later
    lane = guides.lane[0]
    moved = guides.moved
    noise = values_at(step.noise, t - 1)
    for row in range(len(x)):
        transform(step.transition, values_at(step.transition, t - 1), x[row], moved, lane)
        add_row(step.intercept, values_at(step.intercept, t - 1), 0, spread(1.0), moved, lane)
        out[row] -= x[row, len(moved)]
        for k in range(step.noise.rows):
            epsilon = (target[k] - moved[k]) * (1.0 / noise[step.noise.starts[k], lane])
            out[row] -= 0.5 * epsilon * epsilon
            add_row(step.noise, noise, k, epsilon, moved, lane)


@helper
def _choose(guides: Guides, distinct: Lanes1, lane: int) -> None:
    modes = 0
    for start in range(len(distinct)):
        if distinct[start, lane]:
            guides.used[2 * modes], guides.used[2 * modes + 1] = 2 * start, 2 * start + 1
            modes += 1
    for mode in range(modes):
        guides.log_shares[2 * mode] = math.log(_FITTED_SHARE / modes)
        guides.log_shares[2 * mode + 1] = math.log(_WIDE_SHARE / modes)
    guides.used[2 * modes], guides.log_shares[2 * modes] = len(guides.used) - 1, math.log(_PLAIN_SHARE) * (modes > 0)
    guides.lane[0], guides.count[0] = lane, 2 * modes + 1


@kernel
def _estimate(guided: MixedTwisting, lane: int, particles: int, key: int) -> float:
    guides = guided.guides
    states = guided.approximation.smoother.states
    guided.faults[UNCONVERGED] += int(guided.approximation.unconverged[0, lane])
    for t in range(len(states)):
        for i in range(states.shape[1]):
            guided.trajectory.approx[t, i] = states[t, i, lane]
    if not particles:
        return 0.0
    _choose(guides, guided.distinct, lane)
    bind(guides.data, guided.theta, lane)
    log_scale = lane_max(normaliser(guides.data)) + guides.departures.log_constant[0, lane]
    return log_scale + call(guided.sweep.forward, guided.sweep.filter, particles, key)


@kernel
def _trace(guided: MixedTwisting, lane: int) -> None:
    f = guided.sweep.filter
    out = guided.trajectory
    departures = guided.guides.departures
    smooth_with(departures, f, guided.sweep.backward)
    for t in range(len(out.mean)):
        copy(f.path[t], out.path[0, t])
        copy(f.mean[t], out.mean[t])
    for t in range(len(out.lag_covariance)):
        copy(f.lag_covariance[t], out.lag_covariance[t])
    copy(f.final, out.final)
    if departures.count:
        call(departures.trace, departures, lane, out)
