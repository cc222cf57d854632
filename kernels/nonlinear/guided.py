"""The guided filter: a ψ-APF for dynamics that are only nearly Gaussian, twisted by the smoother in `extended`.

With δ the latent state less the smoothed path, the log density of the data still to come is approximated by

    log ψ(x) = pull · δ − ½ δ · information δ.

Each step is drawn from a law q that is tilted towards ψ, and is weighted by its exact likelihood ratio to the model's
law p. So the estimate is unbiased whatever ψ is. On each row a share s of the particles draws from p, as in the
bootstrap filter, which bounds that ratio. The weight on row t is

    G_t = g_t × (ψ_t / ψ_{t−1}) / (s + (1 − s) q / p).

In that weight ψ is softened far from the path, so that a poor ψ cannot make resampling drop a tail.

The particles' mesh may be finer than the smoother's, by a power of two. The smoother has a value of θ in each lane, and
the filter a particle. In the kernels, `e` is the `ExtendedSmoother` and d the dimension of the latent state.
"""

import math
from typing import Annotated, Any

import numpy as np

from ismcmc.compiler.decorators import helper, inline, kernel
from ismcmc.compiler.lanes import WIDTH, Lanes, any_lane, spread, where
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

#: log ψ is used as it is within this distance of its value on the smoothed path, and beyond it ψ has polynomial tails.
#: A larger distance makes more of a good ψ, and a smaller one is safer under a poor ψ.
_SOFTENING_THRESHOLD = 6.0
#: The distance is raised to this multiple of |log ψ| at the filter's mean, if that is more.
_THRESHOLD_MARGIN = 1.5


class Guide(Struct):
    """ψ for eight values of θ, and the workspace of the particles that it guides.

    guided_move(guide, clock, t, x) moves the particles to row t, and leaves each one's log q / p in `log_ratios`, which
    is 0 beforehand. It gives that ratio also for the particles marked in `is_bootstrap`, which draw from p.
    """

    smoother: ExtendedSmoother
    smooth: Annotated[Any, pointer(None, ExtendedSmoother, Lanes1)]
    guided_move: Annotated[Any, pointer(None, Context, Clock, int, Lanes2)]
    dynamics: Dynamics  # those of the particles; the smoother has its own, on its own mesh
    bootstrap_share: float  # s
    information: Lanes2  # (knot, d × d): minus the Hessian of log ψ
    feedback: Lanes2  # (knot, d × d): how the next knot's pull falls as the latent state here leaves the path
    is_finite: Lanes1  # (1,) 1 where ψ is finite. For any other θ the filter is a plain bootstrap filter
    lane: Ints  # (1,) the lane of the θ that the filter is running for
    is_bootstrap: Lanes1  # (row of particles,): 1 for a particle that draws from p on this row, or else 0
    log_ratios: Lanes1  # (row of particles,): log q / p for this row's move
    # Workspace.
    logs: Lanes1  # (1,) the log of a latent state
    vectors: Lanes2
    matrices: Lanes2
    floors: Floats  # (source,) of ones, for `cholesky`


class Guided(Struct):
    """The context of the guided filter's `Estimator`."""

    guide: Guide
    base: Simulated


guide_at = record_at(Guide)


def guided_estimator(
    smoothing: Estimator,
    guided_move: Any,
    dynamics: Dynamics,
    level: int,
    bootstrap_share: float,
    options: FilterOptions,
) -> Estimator:
    """The guided filter on a mesh of this `level`, as an `Estimator` of V.

    `smoothing` comes from `extended_estimator`, on a mesh that is no finer. `guided_move` is as in `Guide`.
    """
    smoother = smoothing.context
    d = dynamics.dimension
    rows = math.ceil(options.most_particles / WIDTH)
    faults = new_faults()
    knots = len(smoother.point)
    widest = max(d, smoother.steps.sources)
    guide = Guide(
        smoother=smoother,
        smooth=smoothing.prepare,
        guided_move=guided_move,
        dynamics=dynamics,
        bootstrap_share=bootstrap_share,
        information=lanes_array(knots, d * d),
        feedback=lanes_array(knots, d * d),
        is_finite=lanes_array(1),
        lane=np.zeros(1, np.int64),
        is_bootstrap=lanes_array(rows),
        log_ratios=lanes_array(rows),
        logs=lanes_array(1),
        vectors=lanes_array(5, widest),
        matrices=lanes_array(2, widest**2),
        floors=np.ones(smoother.steps.sources),
    )
    model = FeynmanKac(guide, _advance, None, dynamics.clock.noise, len(dynamics.clock.data.y), d + 1, d)
    sweep = new_sweep(model, options._replace(has_counts=True), faults)
    base = new_simulated(dynamics, smoothing.theta[:, 0], level, sweep)
    return Estimator(Guided(guide, base), _prepare, _estimate, _trace, base.trajectory, faults, base.theta)


@helper
def _step_back(guide: Guide, knot: int, information: Lanes2) -> None:
    """Take the `information` Ω back through the step from this knot, in place, and fill the knot's `feedback`.

    For a step with the noise covariance Q and the Jacobian J, feedback = (Ω⁻¹ + Q)⁻¹ J, and Ω becomes Jᵀ × feedback.
    The noise sources are taken in one at a time, so that no matrix is inverted.
    """
    e = guide.smoother
    d = len(information)
    noise = window(e.noise[knot], 0, (e.steps.sources, d))
    jacobian = square(e.jacobian[knot], d)
    feedback = square(guide.feedback[knot], d)
    projected = window(guide.vectors[0], 0, (d,))
    for source in range(len(noise)):
        for i in range(d):
            projected[i] = dot(information[i], noise[source])
        shrinkage = 1.0 / (1.0 + dot(projected, noise[source]))
        for i in range(d):
            for j in range(d):
                information[i, j] -= projected[i] * projected[j] * shrinkage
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
def _prepare(guided: Guided, theta: Lanes1) -> None:
    """Run the smoother for eight values of θ, and then a backward information filter that gives ψ at every knot."""
    guide = guided.guide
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
    # A NaN or an infinity at any knot is carried back to the first.
    squared_size = dot(guide.information[0], guide.information[0]) + dot(e.pull[0], e.pull[0])
    guide.is_finite[0] = where(squared_size < math.inf, 1, 0)


@inline
def knots_of(guide: Guide, clock: Clock, t: int) -> tuple[int, int]:
    """The first knot of row t, and log₂ of the number of steps that a particle takes between two knots."""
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
    """log ψ_t(x), for the data after row t. It is 0 on the smoothed path."""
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
def _softening_threshold(guide: Guide, t: int) -> Lanes:
    """The size of log ψ beyond which it is softened.

    Before an outlier the smoothed path lies far from the filter's mean. If ψ were softened there, resampling would
    keep the particles about that mean, none of which can reach the outlier. But where states are cut off at 0, ψ is
    too poor to be trusted so far.
    """
    e = guide.smoother
    if e.matching.is_positive:
        return spread(_SOFTENING_THRESHOLD)
    filtered = window(guide.vectors[1], 0, (guide.dynamics.dimension,))
    for i in range(len(filtered)):
        filtered[i] = spread(e.mean[e.first_knots[t + 1], i, guide.lane[0]])
    return max(_THRESHOLD_MARGIN * abs(_log_psi(guide, t, filtered)), _SOFTENING_THRESHOLD)


@inline
def _softened(log_psi: Lanes, threshold: Lanes) -> Lanes:
    """log ψ as it is up to the threshold c, and ±c (1 + log(|log ψ| / c)) beyond it. It is 0 where not finite."""
    excess = abs(log_psi) / threshold
    if any_lane(excess > 1.0):
        log_psi = where(excess > 1.0, log_psi / excess * (1.0 + log(min(excess, 1e300))), log_psi)
    return where(abs(log_psi) < math.inf, log_psi, 0.0)


@kernel
def _advance(guide: Guide, t: int, x: Lanes2, log_weights: Lanes1) -> None:
    """Move the particles to row t, and multiply their weights by G_t.

    A particle is the latent state, and then its softened log ψ from the row before.
    """
    dynamics = guide.dynamics
    clock = guide.dynamics.clock
    d = guide.dynamics.dimension
    share = guide.bootstrap_share
    is_finite = guide.is_finite[0, guide.lane[0]] > 0.0
    if is_finite:
        for row in range(len(x)):
            guide.is_bootstrap[row] = where(uniforms(clock.noise) < share, 1.0, 0.0)
            guide.log_ratios[row] = spread(0.0)
        call(guide.guided_move, guide, clock, t, x)
    else:
        call(dynamics.move, clock, t, x, False)
    looks_ahead = is_finite and t + 1 < len(clock.pieces)
    threshold = _softening_threshold(guide, t) if looks_ahead else spread(_SOFTENING_THRESHOLD)
    for row in range(len(x)):
        log_weights[row] += call(dynamics.potential, clock, t, x[row])
        if is_finite:
            # log(s + (1 − s) q / p), in a form that cannot overflow.
            log_odds = guide.log_ratios[row] + math.log((1.0 - share) / share)
            log_mixture = math.log(share) + max(log_odds, 0.0) + log1p(exp(-abs(log_odds)))
            log_psi = spread(0.0)
            if looks_ahead:
                log_psi = _softened(_log_psi(guide, t, _as_smoothed(guide, x[row])), threshold)
            log_weights[row] += log_psi - x[row, d] - log_mixture
            x[row, d] = log_psi


@kernel
def _estimate(guided: Guided, lane: int, particles: int, key: int) -> float:
    guided.guide.lane[0] = lane
    return run_sweep(guided.base, guided.base.sweep, guided.base.level, lane, particles, key)


@kernel
def _trace(guided: Guided, lane: int) -> None:
    trace_sweep(guided.base)


@inline
def _tilted_noise(
    guide: Guide, knot: int, remaining: int, x: Lanes1, change: Lanes1, noise: Lanes2, factor: Lanes2
) -> Lanes1:
    """The normal law of a step's standard noise under ψ at the `knot`, which is `remaining` steps ahead.

    Those steps are all taken to have this mean `change` and `noise`. It fills `factor`, (source, source), with the
    Cholesky factor L of the precision I + remaining × noise Ω noiseᵀ, and returns Lᵀ × the mean, (source,).
    """
    e = guide.smoother
    lane = guide.lane[0]
    d = len(change)
    gaps = guide.vectors[1]
    projected = guide.vectors[2]
    scaled = window(guide.vectors[3], 0, (len(noise),))
    for i in range(d):
        gaps[i] = e.steps.carried * x[i] + remaining * change[i] - e.path[knot, i, lane]
    for source in range(len(noise)):
        total = spread(0.0)
        for i in range(d):
            value = spread(0.0)
            for j in range(d):
                value += guide.information[knot, i * d + j, lane] * noise[source, j]
            projected[i] = value
            total = total + noise[source, i] * e.pull[knot, i, lane] - value * gaps[i]
        scaled[source] = total
        # (other == source) is the identity matrix, which is written so to keep a branch out of the loop.
        for other in range(source + 1):
            factor[source, other] = remaining * dot(noise[other], projected) + (other == source)
    cholesky(factor, guide.floors)
    solve_lower(factor, scaled)
    return scaled


@helper
def _shift_start(guide: Guide, clock: Clock, row: int, state: Lanes1) -> Lanes:
    """Shift a draw of the start as far as the smoother shifts its mean. Returns log q / p.

    Bootstrap particles are not shifted.
    """
    e = guide.smoother
    lane = guide.lane[0]
    unshifted = window(guide.vectors[1], 0, (len(state),))
    logs = window(guide.vectors[2], 0, (1,))
    for i in range(len(state)):
        shift = e.path[0, i, lane] - e.mean[0, i, lane]
        state[i] += where(guide.is_bootstrap[row] > 0.0, 0.0, shift)
        unshifted[i] = state[i] - shift
    call(e.steps.start_density, clock, unshifted, logs)
    log_q = logs[0]
    call(e.steps.start_density, clock, state, logs)
    return log_q - logs[0]


@kernel
def guide_normals(address: Context, clock: Clock, t: int, x: Lanes2) -> None:
    """`Guide.guided_move` for steps that are driven by standard normals.

    The last step before a knot draws them from their tilted law. An earlier step takes only that law's mean, and keeps
    the variance 1.
    """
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
        is_bootstrap = guide.is_bootstrap[row] > 0.0
        log_ratio = spread(0.0)
        if t == 0:
            call(steps.start, clock, state)
            if steps.has_start_density:
                log_ratio = _shift_start(guide, clock, row, state)
        for step in range(count):
            time = clock.times[t] + step * dt
            remaining = (1 << finer) - (step & ((1 << finer) - 1))
            point = _as_smoothed(guide, state)
            call(steps.moments, clock, t, time, dt, point, change, noise)
            centre = _tilted_noise(guide, first + (step >> finer) + 1, remaining, point, change, noise, factor)
            determinant = spread(1.0)
            if remaining > 1:
                solve_upper(factor, centre, None)
            # Solve Lᵀ drawn = centre + z by back substitution, where L is the identity for an earlier step.
            for j in range(sources - 1, -1, -1):
                z = normals(clock.noise)
                diagonal = spread(1.0)
                rest = -centre[j]
                if remaining == 1:
                    diagonal = factor[j, j]
                    for k in range(j + 1, sources):
                        rest += factor[k, j] * drawn[k]
                drawn[j] = where(is_bootstrap, z, (z - rest) / diagonal)
                log_ratio += 0.5 * (drawn[j] ** 2 - (diagonal * drawn[j] + rest) ** 2)
                determinant *= diagonal
            if remaining == 1:
                log_ratio += log(determinant)
            if steps.has_take:
                call(steps.take, clock, t, time, dt, drawn, state)
            else:
                for i in range(d):
                    state[i] = steps.carried * state[i] + change[i]
                    for j in range(sources):
                        state[i] += noise[j, i] * drawn[j]
        guide.log_ratios[row] = log_ratio
