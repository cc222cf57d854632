"""Bootstrap filters for dynamics that can only be simulated, and the multilevel weighting.

    M_t = the dynamics on a mesh of 2^level steps,    G_t = g_t

The multilevel weighting (Franks, Jasra, Law and Vihola) adds to that estimate Δ_L / P(L), for a
random finer level L. Δ_L comes from one filter on pairs of paths, of levels L and L − 1, driven by
the same Brownian motion and weighted by the mean of their potentials.
"""

import math
from typing import Annotated, Any

import numpy as np

from ismcmc.compiler.decorators import entry, helper, inline, kernel
from ismcmc.compiler.lanes import WIDTH, Lanes, lane_sum, spread, where
from ismcmc.compiler.structs import Context, Struct, call, pointer
from ismcmc.compiler.views import Floats, Floats2, Ints, Lanes1, Lanes2, Words, flat, lanes_array, window
from ismcmc.kernels.arrays import copy
from ismcmc.kernels.estimator import (
    Estimator,
    Trajectory,
    new_faults,
    new_trajectory,
    nothing_shared,
    theta_lanes,
)
from ismcmc.kernels.observations import Observations, bind, normaliser, read
from ismcmc.kernels.particles.filter import FeynmanKac, Filter, FilterOptions, particles_of
from ismcmc.kernels.particles.resampling import pick
from ismcmc.kernels.particles.smoothers import Sweep, new_sweep
from ismcmc.kernels.particles.tries import with_multiple_tries
from ismcmc.kernels.random.samplers import Samplers
from ismcmc.kernels.random.streams import Noise, reseed, subkey
from ismcmc.kernels.special import exp, log


class Clock(Struct):
    """What a model's own functions need in order to move particles."""

    times: Floats  # (time + 1,), from the initial state on
    pieces: Ints  # (time,): the way to each row is cut into so many, each with a mesh of 2^level steps
    level: Ints  # (1,)
    uses_level: bool
    noise: Noise
    draws: Samplers
    data: Observations
    inputs: Floats2
    parameter_index: Ints
    parameters: Lanes1
    details: Context  # a record of the latent's own, if it has one


class Dynamics(Struct):
    """move(clock, t, x, coupled) takes rows of particles to time t; coupled rows hold two states each.

    potential(clock, t, x) is log g_t for one row, and signals(clock, t, x, out) its signals.
    """

    clock: Clock
    move: Annotated[Any, pointer(None, Clock, int, Lanes2, bool)]
    potential: Annotated[Any, pointer(Lanes, Clock, int, Lanes1)]
    signals: Annotated[Any, pointer(None, Clock, int, Lanes1, Lanes1)]
    dimension: int


class Simulated(Struct):
    dynamics: Dynamics
    level: int
    sweep: Sweep
    trajectory: Trajectory
    theta: Lanes1


class Multilevel(Struct):
    base: Simulated
    pairs: Sweep
    level_chances: Floats  # of the levels above the base
    stream: Words
    masses: Lanes2  # (2, row): the final weights, tilted to the fine and to the coarse model
    terms: Floats  # (3,) the parts of V from the base, the fine and the coarse model, over V
    path_terms: Floats  # (2,) the last two again, for the sampled pair alone


def new_simulated(dynamics: Dynamics, theta: np.ndarray, level: int, sweep: Sweep, draws: int = 1) -> Simulated:
    trajectory = new_trajectory(len(dynamics.clock.data.y), dynamics.dimension, dynamics.dimension, draws)
    return Simulated(dynamics, level, sweep, trajectory, theta_lanes(theta))


def simulated_estimator(
    dynamics: Dynamics,
    theta: np.ndarray,
    level: int,
    options: FilterOptions,
    tries: np.ndarray,
    level_chances: np.ndarray | None = None,
    record: np.ndarray | None = None,
) -> Estimator:
    """With `level_chances`, the multilevel weighting above `level`. `tries` and `record` are as in `MultipleTries`."""
    steps = len(dynamics.clock.data.y)
    size = dynamics.dimension
    noise = dynamics.clock.noise
    faults = new_faults()
    counting = options._replace(has_counts=True)
    model = FeynmanKac(dynamics, _advance, None, noise, steps, size, size)
    sweep = new_sweep(with_multiple_tries(model, tries, options.most_particles, record), counting, faults)
    base = new_simulated(dynamics, theta, level, sweep, draws=1 if level_chances is None else 3)
    trajectory = base.trajectory
    if level_chances is None:
        return Estimator(base, nothing_shared, _estimate, _trace, trajectory, faults, base.theta)
    pairs = new_sweep(FeynmanKac(dynamics, _advance_pairs, None, noise, steps, 2 * size + 2, 2 * size), options, faults)
    masses = lanes_array(2, len(pairs.filter.mass))
    context = Multilevel(base, pairs, level_chances, np.zeros(1, np.uint64), masses, np.zeros(3), np.zeros(2))
    return Estimator(context, nothing_shared, _estimate_levels, _trace_levels, trajectory, faults, base.theta)


@kernel
def _advance(dynamics: Dynamics, t: int, x: Lanes2, log_weights: Lanes1) -> None:
    call(dynamics.move, dynamics.clock, t, x, False)
    for row in range(len(x)):
        log_weights[row] += call(dynamics.potential, dynamics.clock, t, x[row])


@kernel
def _advance_pairs(dynamics: Dynamics, t: int, x: Lanes2, log_weights: Lanes1) -> None:
    """A row is the fine state, the coarse one, and for each the log of Π its potential / the mean one."""
    size = dynamics.dimension
    call(dynamics.move, dynamics.clock, t, x, True)
    for row in range(len(x)):
        fine = call(dynamics.potential, dynamics.clock, t, window(x[row], 0, (size,)))
        coarse = call(dynamics.potential, dynamics.clock, t, window(x[row], size, (size,)))
        top = max(fine, coarse)
        mean = where(top == -math.inf, top, top + log(0.5 * (exp(fine - top) + exp(coarse - top))))
        log_weights[row] += mean
        x[row, 2 * size] += fine - mean
        x[row, 2 * size + 1] += coarse - mean


@helper
def set_clock(clock: Clock, theta: Lanes1, lane: int | None, level: int) -> None:
    """For the θ in one lane, or for all of them, each in its own."""
    clock.level[0] = level * clock.uses_level
    bind(clock.data, theta, lane)
    for i in range(len(clock.parameters)):
        clock.parameters[i] = read(theta, clock.parameter_index[i], lane)


@inline
def mesh_of(clock: Clock, t: int) -> tuple[int, float]:
    """The steps on the way to a row, and their length."""
    steps = clock.pieces[t] << clock.level[0]
    return steps, (clock.times[t + 1] - clock.times[t]) / steps


@inline
def input_at(clock: Clock, t: int, time: float, column: int) -> float:
    """On the line between two rows' values."""
    before = clock.inputs[max(t - 1, 0), column]
    share = (time - clock.times[t]) / (clock.times[t + 1] - clock.times[t])
    return before + share * (clock.inputs[t, column] - before)


@entry
def follow(
    dynamics: Dynamics, theta: Lanes1, level: int, key: int, known: int, states: Lanes2, signals: Lanes2
) -> None:
    """Simulate `states` after the first `known`, for θ in lane 0, and find the signals of them all."""
    clock = dynamics.clock
    set_clock(clock, theta, 0, level)
    reseed(clock.noise, key)
    for t in range(len(states)):
        if t >= known:
            copy(states[max(t - 1, 0)], states[t])
            call(dynamics.move, clock, t, window(states[t], 0, (1, dynamics.dimension)), False)
        if signals.shape[1]:
            call(dynamics.signals, clock, t, states[t], signals[t])


@helper
def run_sweep(base: Simulated, sweep: Sweep, level: int, lane: int, particles: int, key: int) -> float:
    clock = base.dynamics.clock
    set_clock(clock, base.theta, lane, level)
    return lane_sum(normaliser(clock.data)) / WIDTH + call(sweep.forward, sweep.filter, particles, key)


@kernel
def _estimate(base: Simulated, lane: int, particles: int, key: int) -> float:
    return run_sweep(base, base.sweep, base.level, lane, particles, key)


@helper
def trace_sweep(base: Simulated) -> None:
    f = base.sweep.filter
    call(base.sweep.backward, f)
    copy(flat(f.path), flat(base.trajectory.path[0]))
    copy(flat(f.mean), flat(base.trajectory.mean))
    copy(f.final, base.trajectory.final)


@kernel
def _trace(base: Simulated, lane: int) -> None:
    trace_sweep(base)


@helper
def _extra_levels(chances: Floats, stream: Words, key: int) -> int:
    stream[0] = subkey(key, -3)
    return 1 + pick(chances, 1.0, stream)


@entry
def extra_levels(chances: Floats, stream: Words, key: int, indexes: Ints, out: Ints) -> None:
    """How far above the base each state's level will be, so that costly states can start first."""
    for i in range(len(indexes)):
        out[i] = _extra_levels(chances, stream, subkey(subkey(key, indexes[i]), 0))


@helper
def _tilt(f: Filter, component: int, out: Lanes1) -> float:
    x = particles_of(f)
    total = spread(0.0)
    for row in range(len(x)):
        out[row] = where(f.mass[row] > 0.0, f.mass[row] * exp(x[row, component]), 0.0)
        total += out[row]
    return lane_sum(total)


@kernel
def _estimate_levels(m: Multilevel, lane: int, particles: int, key: int) -> float:
    base = m.base
    f = m.pairs.filter
    size = m.base.dynamics.dimension
    log_base = run_sweep(base, base.sweep, base.level, lane, particles, key)
    if log_base > -math.inf:
        trace_sweep(base)  # now, because a replay needs the clock at this level
    extra = _extra_levels(m.level_chances, m.stream, key)
    log_pairs = run_sweep(base, m.pairs, base.level + extra, lane, particles, subkey(key, -4))
    log_pairs -= math.log(m.level_chances[extra - 1])
    top = max(log_base, log_pairs)
    if top == -math.inf:
        return top
    m.terms[0] = math.exp(log_base - top)
    for side in range(2):
        m.terms[1 + side] = m.path_terms[side] = 0.0
        if log_pairs > -math.inf:
            scale = (1 - 2 * side) * math.exp(log_pairs - top)
            m.terms[1 + side] = scale * _tilt(f, 2 * size + side, m.masses[side])
            m.path_terms[side] = scale * math.exp(f.final[2 * size + side])
    total = m.terms[0] + (m.terms[1] + m.terms[2])
    if total == 0.0:
        total = 1e-12  # the parts still count, and they are stored as multiples of the total
    for i in range(3):
        m.terms[i] /= total
    for side in range(2):
        m.path_terms[side] /= total
    base.trajectory.sign[0] = math.copysign(1.0, total)
    return top + math.log(abs(total))


@helper
def _add_side(out: Floats2, source: Floats2, first_column: int, keep: float, factor: float) -> None:
    for t in range(len(out)):
        for i in range(out.shape[1]):
            kept = keep * out[t, i] if keep else 0.0
            out[t, i] = kept + (factor * source[t, first_column + i] if factor else 0.0)


@kernel
def _trace_levels(m: Multilevel, lane: int) -> None:
    f = m.pairs.filter
    out = m.base.trajectory
    size = m.base.dynamics.dimension
    out.share[0] = m.terms[0]
    _add_side(out.mean, out.mean, 0, m.terms[0], 0.0)
    _add_side(out.path[0], out.mean, 0, 1.0 * (m.terms[0] != 0.0), 0.0)
    chosen = f.picks[0]
    for side in range(2):
        out.share[1 + side] = m.path_terms[side]
        if m.terms[1 + side] != 0.0:
            total = 0.0
            for row in range(len(particles_of(f))):
                total += lane_sum(m.masses[side, row])
            for row in range(len(particles_of(f))):
                f.mass[row] = m.masses[side, row] * (1.0 / total)
            f.picks[0] = chosen
            call(m.pairs.backward, f)
        _add_side(out.mean, f.mean, side * size, 1.0, m.terms[1 + side])
        _add_side(out.path[1 + side], f.path, side * size, 0.0, 1.0 * (m.path_terms[side] != 0.0))
