"""A ψ-APF for dynamics that are only nearly Gaussian, twisted by the smoother in `extended`.

About the smoothed path, log ψ(x) = pull · δ − ½ δ · information δ stands for the log density of the data to come. Each
step is tilted towards ψ, and weighted by its exact likelihood ratio, so the estimate is unbiased whatever ψ is. At each
row, ψ's value also enters the weight and leaves it at the next. Two things keep a poor ψ from hiding a tail: that value
is softened far out, and on each row a few particles move untilted, which bounds the ratio.

The particles' mesh may be finer than the smoother's, by a power of two.
"""

import math
from typing import Annotated, Any

import numpy as np

from ismcmc.compiler.decorators import helper, inline, kernel
from ismcmc.compiler.lanes import Lanes, any_lane, spread, where
from ismcmc.compiler.structs import Context, Struct, call, pointer, record_at
from ismcmc.compiler.views import Floats, Ints, Lanes1, Lanes2, lanes_array, window
from ismcmc.kernels.arrays import copy, fill
from ismcmc.kernels.estimator import Estimator, new_faults
from ismcmc.kernels.gaussian.gram import cholesky, solve_lower, solve_upper
from ismcmc.kernels.nonlinear.bootstrap import (
    Clock,
    Dynamics,
    Simulated,
    mesh_of,
    new_simulated,
    run_sweep,
    trace_sweep,
)
from ismcmc.kernels.nonlinear.extended import ExtendedSmoother, dot, square
from ismcmc.kernels.particles.filter import FeynmanKac, FilterOptions
from ismcmc.kernels.particles.smoothers import new_sweep
from ismcmc.kernels.random.streams import normals, uniforms
from ismcmc.kernels.special import exp, log, log1p

_EXACT_DEPTH = 6.0  # of log ψ, below its value on the smoothed path; beyond it, ψ has polynomial tails
_DEPTH_MARGIN = 1.5  # or this many times log ψ at the filter's mean, if that is more


class Guide(Struct):
    """steer(guide, clock, t, x) moves rows of particles to row t, and adds each one's log q / p to `log_ratios`.

    It does so also for those that are `blind`, which draw from p.
    """

    smoother: ExtendedSmoother
    smooth: Annotated[Any, pointer(None, ExtendedSmoother, Lanes1)]
    guided_move: Annotated[Any, pointer(None, Context, Clock, int, Lanes2)]
    dynamics: Dynamics  # the particles'
    blind_share: float
    information: Lanes2  # for each knot
    feedback: Lanes2  # for each knot: how the next one's pull falls as the state leaves the path
    is_sound: Lanes1  # (1,)
    lane: Ints  # (1,)
    blind: Lanes1  # for each row of particles, 1 or 0
    log_ratios: Lanes1
    logs: Lanes1  # (1,)
    vectors: Lanes2
    matrices: Lanes2
    floors: Floats


class Guided(Struct):
    guide: Guide
    base: Simulated


guide_at = record_at(Guide)


def guided_estimator(
    smoothing: Estimator, guided_move: Any, dynamics: Dynamics, level: int, blind_share: float, options: FilterOptions
) -> Estimator:
    smoother = smoothing.context
    d = dynamics.dimension
    rows = -(-options.most_particles // 8)
    faults = new_faults()
    knots = len(smoother.point)
    widest = max(d, smoother.steps.sources)
    guide = Guide(
        smoother, smoothing.prepare, guided_move, dynamics, blind_share, lanes_array(knots, d * d), lanes_array(knots, d * d),
        lanes_array(1), np.zeros(1, np.int64), lanes_array(rows), lanes_array(rows), lanes_array(1),
        lanes_array(5, widest), lanes_array(2, widest**2), np.ones(smoother.steps.sources),
    )  # fmt: skip
    model = FeynmanKac(guide, _advance, None, dynamics.clock.noise, len(dynamics.clock.data.y), d + 1, d)
    sweep = new_sweep(model, options._replace(has_counts=True), faults)
    base = new_simulated(dynamics, smoothing.theta[:, 0], level, sweep)
    return Estimator(Guided(guide, base), _prepare, _estimate, _trace, base.trajectory, faults, base.theta)


@helper
def _step_back(guide: Guide, knot: int, information: Lanes2) -> None:
    """Through one step: its sources one at a time, and then its Jacobian."""
    e = guide.smoother
    d = len(information)
    noise = window(e.noise[knot], 0, (e.steps.sources, d))
    jacobian = square(e.jacobian[knot], d)
    feedback = square(guide.feedback[knot], d)
    seen = window(guide.vectors[0], 0, (d,))
    for source in range(len(noise)):
        for i in range(d):
            seen[i] = dot(information[i], noise[source])
        shrinkage = 1.0 / (1.0 + dot(seen, noise[source]))
        for i in range(d):
            for j in range(d):
                information[i, j] -= seen[i] * seen[j] * shrinkage
    for i in range(d):
        for j in range(d):
            feedback[i, j] = spread(0.0)
            for k in range(d):
                feedback[i, j] += information[i, k] * jacobian[k, j]
    for i in range(d):
        for j in range(i + 1):
            value = spread(0.0)
            for k in range(d):
                value += jacobian[k, i] * feedback[k, j]
            information[i, j] = information[j, i] = value


@kernel
def _prepare(steered: Guided, theta: Lanes1) -> None:
    guide = steered.guide
    e = guide.smoother
    matching = guide.smoother.matching
    d = guide.dynamics.dimension
    call(guide.smooth, e, theta)
    information = square(guide.matrices[0], d)
    fill(guide.matrices[0], spread(0.0))
    for t in range(len(e.first_knots) - 2, -1, -1):
        for i in range(d):
            for j in range(d):
                information[i, j] *= e.steps.kept[i] * e.steps.kept[j]
                for index in range(t * len(matching.reads), (t + 1) * len(matching.reads)):
                    information[i, j] += (
                        matching.precision[index] * matching.direction[index, i] * matching.direction[index, j]
                    )
        for knot in range(e.first_knots[t + 1] - 1, e.first_knots[t] - 1, -1):
            if knot < e.first_knots[t + 1] - 1:
                _step_back(guide, knot, information)
            copy(guide.matrices[0], guide.information[knot])
    guide.is_sound[0] = where(
        dot(guide.information[0], guide.information[0]) + dot(e.pull[0], e.pull[0]) < math.inf, 1, 0
    )


@inline
def knots_of(guide: Guide, clock: Clock, t: int) -> tuple[int, int]:
    """The row's first knot, and the log₂ of the particles' steps between two knots."""
    return guide.smoother.first_knots[t], clock.level[0] - guide.smoother.matching.dynamics.clock.level[0]


@inline
def _as_smoothed(guide: Guide, x: Lanes1) -> Lanes1:
    """A particle's state in the smoother's coordinates."""
    if not guide.smoother.matching.in_logs:
        return x
    guide.logs[0] = log(x[0])
    return guide.logs


@helper
def _log_psi(guide: Guide, t: int, x: Lanes1) -> Lanes:
    """For the rows after t, less its value on the smoothed path."""
    e = guide.smoother
    lane = guide.lane[0]
    d = guide.dynamics.dimension
    total = spread(0.0)
    knot = e.first_knots[t + 1]
    gaps = guide.vectors[0]
    for i in range(d):
        gaps[i] = (x[i] - e.path[knot, i, lane]) * e.steps.kept[i]
        slope = e.pull[knot, i, lane] - 0.5 * guide.information[knot, i * d + i, lane] * gaps[i]
        for j in range(i):
            slope -= guide.information[knot, i * d + j, lane] * gaps[j]
        total += slope * gaps[i]
    return total


@helper
def _exact_depth(guide: Guide, t: int) -> Lanes:
    """The size of log ψ beyond which it is softened.

    Before an outlier the smoothed path lies far from the filter's mean. If ψ were softened there, resampling would
    keep the particles about that mean, none of which can reach the outlier. But where states are cut off at 0, ψ is
    too poor to be trusted so far.
    """
    e = guide.smoother
    if e.matching.is_positive:
        return spread(_EXACT_DEPTH)
    filtered = window(guide.vectors[1], 0, (guide.dynamics.dimension,))
    for i in range(len(filtered)):
        filtered[i] = spread(e.mean[e.first_knots[t + 1], i, guide.lane[0]])
    return max(_DEPTH_MARGIN * abs(_log_psi(guide, t, filtered)), _EXACT_DEPTH)


@inline
def _softened(log_psi: Lanes, depth: Lanes) -> Lanes:
    excess = abs(log_psi) / depth
    if any_lane(excess > 1.0):
        log_psi = where(excess > 1.0, log_psi / excess * (1.0 + log(min(excess, 1e300))), log_psi)
    return where(abs(log_psi) < math.inf, log_psi, 0.0)


@kernel
def _advance(guide: Guide, t: int, x: Lanes2, log_weights: Lanes1) -> None:
    """A particle is the state, and then its last log ψ."""
    dynamics = guide.dynamics
    clock = guide.dynamics.clock
    d = guide.dynamics.dimension
    share = guide.blind_share
    is_sound = guide.is_sound[0, guide.lane[0]] > 0.0
    if is_sound:
        for row in range(len(x)):
            guide.blind[row], guide.log_ratios[row] = where(uniforms(clock.noise) < share, 1.0, 0.0), spread(0.0)
        call(guide.guided_move, guide, clock, t, x)
    else:
        call(dynamics.move, clock, t, x, False)
    looks_ahead = is_sound and t + 1 < len(clock.pieces)
    depth = _exact_depth(guide, t) if looks_ahead else spread(_EXACT_DEPTH)
    for row in range(len(x)):
        log_weights[row] += call(dynamics.potential, clock, t, x[row])
        if is_sound:
            tilted = guide.log_ratios[row] + math.log((1.0 - share) / share)
            mixture = math.log(share) + max(tilted, 0.0) + log1p(exp(-abs(tilted)))
            ahead = spread(0.0)
            if looks_ahead:
                ahead = _softened(_log_psi(guide, t, _as_smoothed(guide, x[row])), depth)
            log_weights[row] += ahead - x[row, d] - mixture
            x[row, d] = ahead


@kernel
def _estimate(steered: Guided, lane: int, particles: int, key: int) -> float:
    steered.guide.lane[0] = lane
    return run_sweep(steered.base, steered.base.sweep, steered.base.level, lane, particles, key)


@kernel
def _trace(steered: Guided, lane: int) -> None:
    trace_sweep(steered.base)


@inline
def _twist(guide: Guide, knot: int, remaining: int, x: Lanes1, change: Lanes1, noise: Lanes2, factor: Lanes2) -> Lanes1:
    """For the noise that remains before a knot: the Cholesky factor L of its precision, and Lᵀ × its mean."""
    e = guide.smoother
    lane = guide.lane[0]
    d = len(change)
    gaps = guide.vectors[1]
    seen = guide.vectors[2]
    scaled = window(guide.vectors[3], 0, (len(noise),))
    for i in range(d):
        gaps[i] = e.steps.carried * x[i] + remaining * change[i] - e.path[knot, i, lane]
    for source in range(len(noise)):
        total = spread(0.0)
        for i in range(d):
            value = spread(0.0)
            for j in range(d):
                value += guide.information[knot, i * d + j, lane] * noise[source, j]
            seen[i], total = value, total + noise[source, i] * e.pull[knot, i, lane] - value * gaps[i]
        scaled[source] = total
        for other in range(source + 1):
            factor[source, other] = remaining * dot(noise[other], seen) + (other == source)
    cholesky(factor, guide.floors)
    solve_lower(factor, scaled)
    return scaled


@helper
def _shift_start(guide: Guide, clock: Clock, row: int, state: Lanes1) -> Lanes:
    """Move a draw of the start as far as the smoother moves its mean. Returns log q / p."""
    e = guide.smoother
    lane = guide.lane[0]
    unshifted = window(guide.vectors[1], 0, (len(state),))
    logs = window(guide.vectors[2], 0, (1,))
    for i in range(len(state)):
        shift = e.path[0, i, lane] - e.mean[0, i, lane]
        state[i] += where(guide.blind[row] > 0.0, 0.0, shift)
        unshifted[i] = state[i] - shift
    call(e.steps.start_density, clock, unshifted, logs)
    log_q = logs[0]
    call(e.steps.start_density, clock, state, logs)
    return log_q - logs[0]


@kernel
def guide_normals(address: Context, clock: Clock, t: int, x: Lanes2) -> None:
    """For steps that are driven by normals. Only the last before a knot is narrowed; the others are shifted."""
    guide = guide_at(address)
    steps = guide.smoother.steps
    d = guide.dynamics.dimension
    sources = len(guide.floors)
    count, dt = mesh_of(clock, t)
    first, finer = knots_of(guide, clock, t)
    change = window(guide.vectors[0], 0, (d,))
    drawn = window(guide.vectors[4], 0, (sources,))
    noise = window(guide.matrices[0], 0, (sources, d))
    factor = square(guide.matrices[1], sources)
    for row in range(len(x)):
        state = window(x[row], 0, (d,))
        is_blind = guide.blind[row] > 0.0
        ratio = spread(0.0)
        if t == 0:
            call(steps.start, clock, state)
            if steps.has_start_density:
                ratio = _shift_start(guide, clock, row, state)
        for step in range(count):
            time = clock.times[t] + step * dt
            remaining = (1 << finer) - (step & ((1 << finer) - 1))
            point = _as_smoothed(guide, state)
            call(steps.moments, clock, t, time, dt, point, change, noise)
            centre = _twist(guide, first + (step >> finer) + 1, remaining, point, change, noise, factor)
            volume = spread(1.0)
            if remaining > 1:
                solve_upper(factor, centre, None)
            for j in range(sources - 1, -1, -1):
                z = normals(clock.noise)
                diagonal = spread(1.0)
                rest = -centre[j]
                if remaining == 1:
                    diagonal = factor[j, j]
                    for k in range(j + 1, sources):
                        rest += factor[k, j] * drawn[k]
                drawn[j] = where(is_blind, z, (z - rest) / diagonal)
                ratio += 0.5 * (drawn[j] ** 2 - (diagonal * drawn[j] + rest) ** 2)
                volume *= diagonal
            if remaining == 1:
                ratio += log(volume)
            if steps.has_take:
                call(steps.take, clock, t, time, dt, drawn, state)
            else:
                for i in range(d):
                    state[i] = steps.carried * state[i] + change[i]
                    for j in range(sources):
                        state[i] += noise[j, i] * drawn[j]
        guide.log_ratios[row] = ratio
