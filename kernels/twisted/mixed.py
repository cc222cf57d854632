"""The "mixed" twisting, for latent states whose posterior is far from normal: one-sided, heavy-tailed or multimodal.

A guide k is a Gaussian model with pseudo-observations g̃, as in `psi_apf`. It gives a proposal q_k for each step, and a
likelihood h_k(x) of the later data. Each mode of the signal has a fitted guide and a widened one, and the last guide is
the model's own dynamics, with h = 1. This is an auxiliary particle filter (Pitt and Shephard) that looks ahead with a
mixture Λ, and with Λ′ after the step:

    Λ(x) = Σ a_k h_k(x),    M_t = Σ a_k h_k(x) q_k / Λ(x),    G_t = g_t × (the dynamics / M_t) × Λ′ / Λ

The a_k are set at each step so that every guide leads a fixed share of the particles. They depend only on particles
that are drawn already, so the estimate stays unbiased. The last guide bounds each step's weight (Hesterberg's defensive
mixture). A particle is the latent state, then log Λ, then the log of each guide's share in Λ.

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

#: The shares of the particles that the fitted guides, the widened ones and the model's own dynamics lead. The first are
#: the most efficient in the bulk, and the others protect the tails. They are round figures.
_FITTED_SHARE = 0.55
_WIDE_SHARE = 0.35
_PLAIN_SHARE = 0.1
#: At a diffuse start the last guide raises g̃ to this power, which makes its sds three times as wide.
_FLATTENING = 1 / 9
#: Two modes of the signal are distinct if their `_distance` is above this.
_DISTINCT_DISTANCE = 0.5


class Guides(Struct):
    """The guides for eight values of θ, and the workspace of the particles that they lead.

    Guide 2j is fitted at the mode that start j leads to, and guide 2j + 1 is its widened form. The last is the
    dynamics.
    """

    smoother: Smoother
    data: Observations  # bound to one lane of θ
    noise: Noise
    # A guide draws each noise source from a normal law with the mean shift − gain · x, and this sd.
    gain: Lanes2  # (guide · source, state)
    shift: Lanes2  # (guide, source)
    sd: Lanes2
    log_sd: Lanes2
    # Its pseudo-observations are log g̃ = slope × δ − ½ curvature × δ², where δ is the signal less `point`.
    point: Lanes2  # (guide, time · series)
    slope: Lanes2
    curvature: Lanes2
    lane: Ints  # (1,) the lane of the θ that the filter is running for
    count: Ints  # (1,) the number of guides in use for that θ
    used: Ints  # their indexes, in its first `count` entries
    log_shares: Floats  # the log of the share of the particles that each of those leads
    # Workspace.
    moved: Lanes1  # (state,)
    means: Lanes1  # (guide,)
    departures: Departures


class MixedTwisting(Struct):
    """The context of the mixed twisting's `Estimator`."""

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
    approximation: Estimator,
    laplace: LaplaceSolver,
    data: Observations,
    options: FilterOptions,
    *,
    follows_approximation: bool,
) -> Estimator:
    """The `Estimator` of V, with guides at the modes that the starts of `laplace` lead to.

    `approximation` is Phase 1's L_a, and `data` a copy of its observations. With `follows_approximation`, the caller
    always prepares it for the same θ first.
    """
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
    guides.sd[-1] = 1  # the model's own dynamics: standard normal sources, with no shift and no gain
    density, recorded = (None, reported) if options.smoother == "filter" else (_log_transition, d + 1)
    particle_size = d + 1 + count + guides.departures.count
    model = FeynmanKac(guides, _advance, density, guides.noise, steps, particle_size, recorded)
    lags = options.smoother == "forward_backward"
    coefficients = len(approximation.trajectory.coefficients)
    trajectory = new_trajectory(steps, reported, d, approx=True, lags=lags, coefficients=coefficients)
    context = MixedTwisting(
        approximation=approximation.context,
        approximate=approximation.prepare,
        follows_approximation=follows_approximation,
        laplace=laplace,
        guides=guides,
        distinct=lanes_array(len(laplace.starts)),
        variances=lanes_array(steps, series),
        sweep=new_sweep(model, options, faults),
        trajectory=trajectory,
        theta=approximation.theta,
        faults=faults,
    )
    return Estimator(context, _prepare, _estimate, _trace, trajectory, faults, approximation.theta)


@helper
def _save_guide(guides: Guides, k: int) -> Lanes:
    """Copy the smoother's present Gaussian model into guide k. Returns a sum that is finite if its sds
    and shifts are.
    """
    smoother = guides.smoother
    sources = guides.shift.shape[1]
    total = spread(0.0)
    for source in range(sources):
        copy(smoother.gain[source], guides.gain[k * sources + source])
        guides.shift[k, source] = smoother.shift[source]
        guides.sd[k, source] = math.sqrt(smoother.variance[source])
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
    """The largest squared gap between two guides' signals, in units of the narrower pseudo-observation's variance."""
    largest = spread(0.0)
    for i in range(guides.point.shape[1]):
        gap = guides.point[one, i] - guides.point[other, i]
        largest = max(largest, gap * gap * max(guides.curvature[one, i], guides.curvature[other, i]))
    return largest


@helper
def _save_diffuse_guide(guides: Guides) -> None:
    """Make the last guide for a diffuse start: guide 0's g̃, flattened, on the diffuse rows, and none after them."""
    smoother = guides.smoother
    steps, series_count = smoother.point.shape
    for t in range(steps):
        for series in range(series_count):
            i = t * series_count + series
            power = _FLATTENING if t < smoother.diffuse_rows else 0.0
            smoother.point[t, series] = guides.point[0, i]
            smoother.slope[t, series] = power * guides.slope[0, i]
            smoother.curvature[t, series] = power * guides.curvature[0, i]
    backward(smoother)
    forward(smoother)
    _save_guide(guides, len(guides.used) - 1)


@kernel
def _prepare(mixed: MixedTwisting, theta: Lanes1) -> None:
    """For eight values of θ, find the mode that each start leads to, and save its fitted and its widened guide."""
    if not mixed.follows_approximation:
        call(mixed.approximate, mixed.approximation, theta)
    laplace = mixed.laplace
    guides = mixed.guides
    if guides.departures.count:
        call(guides.departures.prepare, guides.departures)
    complete(mixed.approximation)
    for start in range(len(laplace.starts)):
        laplace.chosen[0] = spread(1.0 * start)
        call(laplace.optimise, laplace, theta)
        complete(laplace)
        total = spread(0.0)
        for stage in range(1 + WIDENINGS):
            if stage:
                widen(laplace.smoother, mixed.variances)
            else:
                refit(laplace.smoother, mixed.variances)
            backward(laplace.smoother)
            forward(laplace.smoother)
            if stage == 0 or stage == WIDENINGS:
                k = 2 * start if stage == 0 else 2 * start + 1
                total += _save_guide(guides, k)
        is_new = abs(total) < math.inf
        for earlier in range(start):
            is_apart = _distance(guides, 2 * earlier, 2 * start) > _DISTINCT_DISTANCE
            is_new = is_new & ((mixed.distinct[earlier] == 0.0) | is_apart)
        mixed.distinct[start] = where(is_new, 1.0, 0.0)
    if laplace.smoother.diffuse_rows:
        _save_diffuse_guide(guides)


@helper
def _log_sum(logs: Lanes1) -> Lanes:
    """log Σ exp(logs), in each lane."""
    top = logs[0]
    total = spread(0.0)
    for k in range(1, len(logs)):
        top = max(top, logs[k])
    for k in range(len(logs)):
        total += exp(logs[k] - top)
    return top + log(total)


@helper
def _propose(guides: Guides, t: int, state: Lanes1, logs: Lanes1) -> None:
    """Move one row of particles to row t, each by a guide that it draws with the chances exp(`logs`).

    It then adds log(q_k / the dynamics), at the step that was taken, to `logs[k]` for every guide k.
    """
    system = guides.smoother.system
    lane = guides.lane[0]
    moved = guides.moved
    means = guides.means
    step = step_into(system, t)
    sources = guides.shift.shape[1]
    transform(step.transition, values_at(step.transition, t - 1), state, moved, lane)
    add_row(step.intercept, values_at(step.intercept, t - 1), 0, spread(1.0), moved, lane)
    remainder = uniforms(guides.noise)
    chosen = spread(0.0)
    for k in range(len(logs) - 1):
        remainder -= exp(logs[k])
        chosen += where(remainder > 0.0, 1.0, 0.0)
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
def _look_ahead(guides: Guides, x: Lanes2, log_weights: Lanes1) -> None:
    """Choose the a_k so that each guide has its share of the total weight, and multiply the weights by Λ.

    Each particle comes with its log h_k, up to a constant for each guide, and leaves with log Λ and log(a_k h_k / Λ).
    """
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
    """Move the particles to row t, and multiply their weights by G_t.

    No h_k is computed directly. Since q_k / the dynamics = g̃_k h′_k / h_k, its value h′_k after the step follows from
    the one before.
    """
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
        if t == 0:
            for k in range(count):
                logs[k] = spread(guides.log_shares[k])
        _propose(guides, t, state, logs)
        log_weights[row] -= x[row, d] + _log_sum(logs)
        for k in range(count):
            logs[k] += x[row, d]
        for series in range(series_count):
            if observed(guides.data, t, series):
                guides.means[0] = signal_offset(smoother, t, series)  # stored so that one lane of it can be read
                signal = flat(guides.means)[lane] + row_dot(loading, values_at(loading, t), series, state, lane)
                log_weights[row] += departed_density(departures, guides.data, t, series, lane, signal, x[row])
                for k in range(count):
                    g = guides.used[k]
                    i = t * series_count + series
                    gap = signal - guides.point[g, i, lane]
                    logs[k] -= gap * (guides.slope[g, i, lane] - 0.5 * guides.curvature[g, i, lane] * gap)
    if t < steps - 1:
        _look_ahead(guides, x, log_weights)


@kernel
def _log_transition(guides: Guides, t: int, x: Lanes2, target: Floats, out: Lanes1) -> None:
    """Add to `out` the log of the dynamics' density from each particle to `target`, less the particle's log Λ.

    The backward smoothers use it. The noise must have full rank, and its source k must be the last to move component k.
    """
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
def _choose_guides(guides: Guides, distinct: Lanes1, lane: int) -> None:
    """Set the guides in use for the θ in this lane, and their shares: two for each distinct mode, and the last."""
    modes = 0
    for start in range(len(distinct)):
        if distinct[start, lane]:
            guides.used[2 * modes] = 2 * start
            guides.used[2 * modes + 1] = 2 * start + 1
            modes += 1
    for mode in range(modes):
        guides.log_shares[2 * mode] = math.log(_FITTED_SHARE / modes)
        guides.log_shares[2 * mode + 1] = math.log(_WIDE_SHARE / modes)
    guides.used[2 * modes] = len(guides.used) - 1
    guides.log_shares[2 * modes] = math.log(_PLAIN_SHARE) if modes > 0 else 0.0  # with no mode it leads them all
    guides.lane[0] = lane
    guides.count[0] = 2 * modes + 1


@kernel
def _estimate(mixed: MixedTwisting, lane: int, particles: int, key: int) -> float:
    guides = mixed.guides
    states = mixed.approximation.smoother.states
    mixed.faults[UNCONVERGED] += int(mixed.approximation.unconverged[0, lane])
    for t in range(len(states)):
        for i in range(states.shape[1]):
            mixed.trajectory.approx[t, i] = states[t, i, lane]
    if not particles:
        return 0.0
    _choose_guides(guides, mixed.distinct, lane)
    bind(guides.data, mixed.theta, lane)
    log_scale = lane_max(normaliser(guides.data)) + guides.departures.log_constant[0, lane]
    return log_scale + call(mixed.sweep.forward, mixed.sweep.filter, particles, key)


@kernel
def _trace(mixed: MixedTwisting, lane: int) -> None:
    f = mixed.sweep.filter
    out = mixed.trajectory
    departures = mixed.guides.departures
    smooth_with(departures, f, mixed.sweep.backward)
    for t in range(len(out.mean)):
        copy(f.path[t], out.path[0, t])
        copy(f.mean[t], out.mean[t])
    for t in range(len(out.lag_covariance)):
        copy(f.lag_covariance[t], out.lag_covariance[t])
    copy(f.final, out.final)
    if departures.count:
        call(departures.trace, departures, lane, out)
