"""Bootstrap filters for dynamics that can only be simulated, and the multilevel weighting.

As a Feynman-Kac model, the bootstrap filter moves by M_t and weights by G_t, where g_t is the observation's density:

    M_t = the dynamics on a mesh of 2^level steps,    G_t = g_t

The multilevel weighting (Franks, Jasra, Law and Vihola) adds Δ_L / P(L) to that estimate, for a random finer level L.
Δ_L estimates the likelihood at level L less that at L − 1. It comes from one filter on pairs of paths, one of each
level, which are driven by the same Brownian motion and weighted by the mean of their potentials.

Here t is a row of the data. The particles `x` are (row of particles, component), and each such row has eight lanes.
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
    """What a model's own functions need in order to move particles: the mesh, θ, the data and random numbers."""

    times: Floats  # (time + 1,), from the initial state on
    pieces: Ints  # (time,): the time before each row is cut into so many pieces, each of 2^level steps
    level: Ints  # (1,)
    uses_level: bool  # False if the dynamics have no mesh to refine; the level is then always 0
    noise: Noise
    draws: Samplers
    data: Observations
    inputs: Floats2  # (time, column): the data's columns that the dynamics read
    parameter_index: Ints  # where the latent's parameters stand in θ
    parameters: Lanes1  # their values, which `set_clock` fills in
    details: Context  # a record of the latent's own, if it has one


class Dynamics(Struct):
    """A model's kernels, with the `Clock` that they are called with.

    move(clock, t, x, coupled)   takes all the particles to row t; if `coupled`, each is a fine and a coarse state
    potential(clock, t, x)       returns log g_t for one row of particles
    signals(clock, t, x, out)    writes the signals of one row of particles, one for each series
    """

    clock: Clock
    move: Annotated[Any, pointer(None, Clock, int, Lanes2, bool)]
    potential: Annotated[Any, pointer(Lanes, Clock, int, Lanes1)]
    signals: Annotated[Any, pointer(None, Clock, int, Lanes1, Lanes1)]
    dimension: int


class Simulated(Struct):
    """The context of an `Estimator` that runs one particle filter on simulated dynamics."""

    dynamics: Dynamics
    level: int
    sweep: Sweep
    trajectory: Trajectory
    theta: Lanes1


class Multilevel(Struct):
    """The context of the multilevel weighting: the filter at the base level, and the filter on coupled pairs."""

    base: Simulated
    pairs: Sweep
    level_chances: Floats  # of the levels above the base
    stream: Words
    masses: Lanes2  # (2, row of particles): the pairs' final weights, reweighted to the fine and to the coarse model
    terms: Floats  # (3,) the signed parts of V from the base, the fine and the coarse model, each divided by V
    path_terms: Floats  # (2,) the fine and the coarse part again, estimated from the sampled pair alone


def new_simulated(dynamics: Dynamics, theta: np.ndarray, level: int, sweep: Sweep, draws: int = 1) -> Simulated:
    """The context for this filter, with room for so many trajectories. `theta` has every parameter."""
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
    """The bootstrap filter on a mesh of this `level`, or with `level_chances` the multilevel weighting above it.

    `level_chances[k]` is the chance of the level `level + k + 1`. `tries` is (time,): the moves that each particle
    tries on each row. `record` is as in `MultipleTries`.
    """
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
    pair_model = FeynmanKac(dynamics, _advance_pairs, None, noise, steps, 2 * size + 2, 2 * size)
    pairs = new_sweep(pair_model, options, faults)
    masses = lanes_array(2, len(pairs.filter.mass))
    context = Multilevel(
        base,
        pairs,
        level_chances,
        stream=np.zeros(1, np.uint64),
        masses=masses,
        terms=np.zeros(3),
        path_terms=np.zeros(2),
    )
    return Estimator(context, nothing_shared, _estimate_levels, _trace_levels, trajectory, faults, base.theta)


@kernel
def _advance(dynamics: Dynamics, t: int, x: Lanes2, log_weights: Lanes1) -> None:
    call(dynamics.move, dynamics.clock, t, x, False)
    for row in range(len(x)):
        log_weights[row] += call(dynamics.potential, dynamics.clock, t, x[row])


@kernel
def _advance_pairs(dynamics: Dynamics, t: int, x: Lanes2, log_weights: Lanes1) -> None:
    """Move coupled pairs, and weight each by the mean ḡ_t of its two potentials.

    A particle is the fine state, the coarse state, and then for each of the two Σ_t log(g_t / ḡ_t), which reweights the
    pair to that model alone.
    """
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
    """Set the mesh's level and θ. Every lane gets the θ in `lane`, or keeps its own θ if that is None."""
    clock.level[0] = level * clock.uses_level
    bind(clock.data, theta, lane)
    for i in range(len(clock.parameters)):
        clock.parameters[i] = read(theta, clock.parameter_index[i], lane)


@inline
def mesh_of(clock: Clock, t: int) -> tuple[int, float]:
    """The number of steps from the row before to row t, and the length of each."""
    steps = clock.pieces[t] << clock.level[0]
    return steps, (clock.times[t + 1] - clock.times[t]) / steps


@inline
def input_at(clock: Clock, t: int, time: float, column: int) -> float:
    """An input's value at a `time` on the way to row t, by linear interpolation between the two rows."""
    before = clock.inputs[max(t - 1, 0), column]
    share = (time - clock.times[t]) / (clock.times[t + 1] - clock.times[t])
    return before + share * (clock.inputs[t, column] - before)


@entry
def follow(
    dynamics: Dynamics, theta: Lanes1, level: int, key: int, known: int, states: Lanes2, signals: Lanes2
) -> None:
    """Simulate the rows of `states`, (time, component), after the first `known`, for the θ in lane 0.

    It also fills `signals`, (time, series), for all the rows.
    """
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
    """Run a filter on a mesh of this `level`, for the θ in one lane. Returns the log of its likelihood estimate."""
    clock = base.dynamics.clock
    set_clock(clock, base.theta, lane, level)
    return lane_sum(normaliser(clock.data)) / WIDTH + call(sweep.forward, sweep.filter, particles, key)


@kernel
def _estimate(base: Simulated, lane: int, particles: int, key: int) -> float:
    return run_sweep(base, base.sweep, base.level, lane, particles, key)


@helper
def trace_sweep(base: Simulated) -> None:
    """Fill `base.trajectory` from the filter's latest run."""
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
    """Draw how many levels above the base the estimate with this key goes, which is at least 1."""
    stream[0] = subkey(key, -3)
    return 1 + pick(chances, 1.0, stream)


@entry
def extra_levels(chances: Floats, stream: Words, key: int, indexes: Ints, out: Ints) -> None:
    """Fill `out` with how far above the base each of these accepted draws will go, so the costly can start first."""
    for i in range(len(indexes)):
        out[i] = _extra_levels(chances, stream, subkey(subkey(key, indexes[i]), 0))


@helper
def _reweight(f: Filter, component: int, out: Lanes1) -> float:
    """Fill `out` with the particles' final weights times exp(their `component`), and return the sum."""
    x = particles_of(f)
    total = spread(0.0)
    for row in range(len(x)):
        out[row] = where(f.mass[row] > 0.0, f.mass[row] * exp(x[row, component]), 0.0)
        total += out[row]
    return lane_sum(total)


@kernel
def _estimate_levels(multilevel: Multilevel, lane: int, particles: int, key: int) -> float:
    """Returns log |V|, for V = the base estimate + (the fine estimate − the coarse one) / P(L)."""
    base = multilevel.base
    f = multilevel.pairs.filter
    size = multilevel.base.dynamics.dimension
    log_base = run_sweep(base, base.sweep, base.level, lane, particles, key)
    if log_base > -math.inf:
        trace_sweep(base)  # now, because a replay needs the clock at this level
    extra = _extra_levels(multilevel.level_chances, multilevel.stream, key)
    log_pairs = run_sweep(base, multilevel.pairs, base.level + extra, lane, particles, subkey(key, -4))
    log_pairs -= math.log(multilevel.level_chances[extra - 1])
    top = max(log_base, log_pairs)
    if top == -math.inf:
        return top
    multilevel.terms[0] = math.exp(log_base - top)
    for side in range(2):  # the fine model, and then the coarse one
        multilevel.terms[1 + side] = 0.0
        multilevel.path_terms[side] = 0.0
        if log_pairs > -math.inf:
            sign = 1.0 if side == 0 else -1.0
            scale = sign * math.exp(log_pairs - top)
            multilevel.terms[1 + side] = scale * _reweight(f, 2 * size + side, multilevel.masses[side])
            multilevel.path_terms[side] = scale * math.exp(f.final[2 * size + side])
    total = multilevel.terms[0] + (multilevel.terms[1] + multilevel.terms[2])
    if total == 0.0:
        total = 1e-12  # the parts still count, and they are stored as multiples of the total
    for i in range(3):
        multilevel.terms[i] /= total
    for side in range(2):
        multilevel.path_terms[side] /= total
    base.trajectory.sign[0] = math.copysign(1.0, total)
    return top + math.log(abs(total))


@helper
def _combine(out: Floats2, source: Floats2, first_column: int, keep: float, factor: float) -> None:
    """out = keep × out + factor × the columns of `source` from `first_column` on.

    A term whose multiplier is 0 is left out, because a filter that died may have left NaN in it.
    """
    for t in range(len(out)):
        for i in range(out.shape[1]):
            kept = keep * out[t, i] if keep else 0.0
            out[t, i] = kept + (factor * source[t, first_column + i] if factor else 0.0)


@kernel
def _trace_levels(multilevel: Multilevel, lane: int) -> None:
    """Fill the trajectory. Its three paths are the base filter's, and the fine and the coarse one of one pair.

    Its mean is the signed sum of the three models' smoothed means. A path whose share is 0 is set to 0.
    """
    f = multilevel.pairs.filter
    out = multilevel.base.trajectory
    size = multilevel.base.dynamics.dimension
    out.share[0] = multilevel.terms[0]
    _combine(out.mean, out.mean, 0, multilevel.terms[0], 0.0)
    _combine(out.path[0], out.mean, 0, 1.0 if multilevel.terms[0] != 0.0 else 0.0, 0.0)
    chosen = f.picks[0]
    for side in range(2):
        out.share[1 + side] = multilevel.path_terms[side]
        if multilevel.terms[1 + side] != 0.0:
            total = 0.0
            for row in range(len(particles_of(f))):
                total += lane_sum(multilevel.masses[side, row])
            for row in range(len(particles_of(f))):
                f.mass[row] = multilevel.masses[side, row] * (1.0 / total)
            f.picks[0] = chosen  # both sides trace the same pair
            call(multilevel.pairs.backward, f)
        _combine(out.mean, f.mean, side * size, 1.0, multilevel.terms[1 + side])
        _combine(out.path[1 + side], f.path, side * size, 0.0, 1.0 if multilevel.path_terms[side] != 0.0 else 0.0)
