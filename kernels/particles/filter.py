"""The particle filter, for any Feynman-Kac model, with eight particles to a `Lanes`.

It is the algorithm "Particle filter" of the paper's last appendix, in Del Moral's notation, but resamples only when
the ESS is low. Where the states are counts, it keeps some particles in each bin of small counts (`bins.py`).

Particle p is lane p % 8 of row p // 8. Where the whole history would pass `HISTORY_BYTES`, the filter
keeps a checkpoint every √T steps, and smoothing replays one stretch at a time.
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from ismcmc.compiler.decorators import helper, inline, kernel
from ismcmc.compiler.lanes import WIDTH, any_lane, lane_max, lane_sum, spread, where
from ismcmc.compiler.structs import Context, Struct, call, pointer
from ismcmc.compiler.views import Floats, Floats2, Ints, Lanes1, Lanes2, Words, flat, lanes_array, window
from ismcmc.kernels.arrays import copy, fill
from ismcmc.kernels.faults import NOT_A_NUMBER
from ismcmc.kernels.particles.bins import Bins, favour_rare_bins, new_bins, restore_weights
from ismcmc.kernels.particles.resampling import SCHEMES, pick
from ismcmc.kernels.random.streams import Noise, reseed, subkey
from ismcmc.kernels.special import exp

HISTORY_BYTES = 2**25
# Positions in `Filter.run`, which describes the latest run.
PARTICLES, KEY, STRETCH, HELD = range(4)


class FeynmanKac(Struct):
    """advance(t, x, log_w) moves each particle by M_t and adds log G_t to its log weight.

    log_transition(t, x, target, out) adds log M_t(target | x), up to a constant; it is optional.
    """

    context: Context
    advance: Annotated[Any, pointer(None, Context, int, Lanes2, Lanes1)]
    log_transition: Annotated[Any, pointer(None, Context, int, Lanes2, Floats, Lanes1)]
    noise: Noise
    steps: int
    dimension: int
    recorded: int  # the leading components whose history is kept


class FilterOptions(NamedTuple):
    most_particles: int
    resampling: str = "systematic"
    threshold: float = 0.5  # resample when ESS / m falls below it: 0 is never, 1 is at every step
    smoother: str = "filter"
    history_bytes: int = HISTORY_BYTES
    check_every: int = 1  # steps between looks at the ESS, a power of two
    has_counts: bool = False  # whether the recorded components may be counts


class Filter(Struct):
    model: FeynmanKac
    resample: Annotated[Any, pointer(None, Floats, float, Words, Floats, Ints)]
    threshold: float
    safe_range: float  # log weights within this range cannot have an ESS below the threshold
    check_every: int
    keeps_weights: bool
    bins: Bins
    budget: int  # in `Lanes`
    faults: Ints
    run: Ints
    x: Lanes1  # (row, dimension)
    spare: Lanes1
    log_weights: Lanes1
    weights: Lanes1
    padding: Lanes1  # 0 for a particle, −∞ for an unused lane
    history: Lanes1  # (step, row, recorded)
    weight_history: Lanes1  # (step, row)
    ancestors: Ints  # (step, particle), after that step
    resampled: Ints  # (step,)
    checkpoints: Lanes1  # (stretch, row · (dimension + 1))
    stream: Words  # for the smoother
    mass: Lanes1  # the smoothing weights
    later_mass: Lanes1
    later: Lanes1  # the particles one step on, for backward kernels
    target: Floats
    picks: Ints  # the particles on the sampled paths
    path: Floats2  # (time, recorded)
    mean: Floats2
    lag_covariance: Floats2
    final: Floats


def particle_bytes(steps: int, dimension: int, recorded: int) -> int:
    """For each particle, once the filter is large enough to replay."""
    return 8 * (math.isqrt(steps) + 2) * (dimension + recorded + 3)


def new_filter(model: FeynmanKac, options: FilterOptions, faults: np.ndarray) -> Filter:
    rows = -(-options.most_particles // WIDTH)
    steps = model.steps
    budget = options.history_bytes // 64
    root = math.isqrt(steps - 1) + 1
    step_rows = max(min(budget // (model.recorded + 2), steps * rows), root * rows)
    replays = steps * rows * (model.recorded + 2) > budget
    keeps_weights = options.smoother != "filter"
    threshold = options.threshold
    # Kantorovich: weights within a ratio r have ESS / m ≥ 4r / (1 + r)².
    safe_range = 2 * math.acosh(threshold**-0.5) if 0 < threshold < 1 else -1.0 if threshold else math.inf
    return Filter(
        model,
        SCHEMES[options.resampling],
        math.inf if threshold == 1 else threshold,
        safe_range,
        1 if keeps_weights or threshold == 1 else options.check_every,
        keeps_weights,
        new_bins(rows, model.recorded) if options.has_counts else new_bins(0, 0),
        budget,
        faults,
        np.zeros(4, np.int64),
        x=lanes_array(rows * model.dimension),
        spare=lanes_array(rows * model.dimension),
        log_weights=lanes_array(rows),
        weights=lanes_array(rows),
        padding=lanes_array(rows),
        history=lanes_array(step_rows * model.recorded),
        weight_history=lanes_array(step_rows * keeps_weights),
        ancestors=np.zeros(step_rows * WIDTH, np.int64),
        resampled=np.zeros(steps, np.int64),
        checkpoints=lanes_array((root if replays else 1) * rows * (model.dimension + 1)),
        stream=np.zeros(1, np.uint64),
        mass=lanes_array(rows),
        later_mass=lanes_array(rows),
        later=lanes_array(rows * model.recorded * keeps_weights),
        target=np.zeros(model.recorded),
        picks=np.zeros(WIDTH if options.smoother == "backward_sampling" else 1, np.int64),
        path=np.zeros((steps, model.recorded)),
        mean=np.zeros((steps, model.recorded)),
        lag_covariance=np.zeros((steps, model.recorded)),
        final=np.zeros(model.dimension),
    )


@inline
def row_count(f: Filter) -> int:
    return (f.run[PARTICLES] + WIDTH - 1) >> 3


@inline
def particles_of(f: Filter) -> Lanes2:
    return window(f.x, 0, (row_count(f), f.model.dimension))


@inline
def recorded_at(f: Filter, slot: int, rows: int) -> Lanes2:
    return window(f.history, slot * rows * f.model.recorded, (rows, f.model.recorded))


@inline
def per_particle(f: Filter, values: Lanes1) -> Floats:
    return window(flat(values), 0, (f.run[PARTICLES],))


@helper
def exponentiate(log_weights: Lanes1, weights: Lanes1) -> tuple[float, float, float]:
    """weights = exp(log_weights − top). Returns top, and the sums of the weights and of their squares."""
    highest = spread(-math.inf)
    total = spread(0.0)
    squares = spread(0.0)
    for row in range(len(log_weights)):
        highest = max(highest, log_weights[row])
    top = lane_max(highest)
    for row in range(len(log_weights)):
        weight = exp(log_weights[row] - top)
        weights[row] = weight
        total += weight
        squares += weight * weight
    return top, lane_sum(total), lane_sum(squares)


@helper
def _resample(f: Filter, total: float, slot: int, is_binned: bool) -> None:
    count = f.run[PARTICLES]
    rows = row_count(f)
    x = particles_of(f)
    ancestors = window(f.ancestors, slot * rows * WIDTH, (count,))
    call(f.resample, per_particle(f, f.weights), total, f.model.noise.stream, flat(f.spare), ancestors)
    parents = window(f.spare, 0, x.shape)
    copy(f.x, window(f.spare, 0, (rows * x.shape[1],)))
    for child in range(count):
        parent = ancestors[child]
        for i in range(x.shape[1]):
            x[child >> 3, i, child & 7] = parents[parent >> 3, i, parent & 7]
    copy(f.padding, window(f.log_weights, 0, (rows,)))
    if is_binned:
        restore_weights(f.bins, ancestors, flat(f.log_weights))


@helper
def _sum_of_squares(values: Floats) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i] * values[i]
    return total


@inline
def _clean(f: Filter, log_weights: Lanes1) -> tuple[float, float]:
    """Give a particle whose weight is not a number none, and count it. Returns the log weights' range."""
    highest = spread(-math.inf)
    lowest = spread(math.inf)
    for row in range(len(log_weights)):
        value = log_weights[row]
        real = f.padding[row] == 0.0
        broken = ~(value < math.inf)
        if any_lane(broken):
            f.faults[NOT_A_NUMBER] += any_lane(broken & real)
            log_weights[row] = value = where(broken, -math.inf, value)
        highest = max(highest, value)
        lowest = min(lowest, where(real, value, math.inf))
    return lane_max(highest), -lane_max(-lowest)


@helper
def run_stretch(f: Filter, index: int, record: bool) -> float:
    """Run one stretch from the current particles. Returns the log of the weight that resampling removed."""
    model = f.model
    rows = row_count(f)
    x = particles_of(f)
    log_weights = window(f.log_weights, 0, (rows,))
    first = index * f.run[STRETCH]
    reseed(model.noise, subkey(f.run[KEY], index))
    f.run[HELD] = index
    removed = 0.0
    for slot in range(min(f.run[STRETCH], model.steps - first)):
        call(model.advance, model.context, first + slot, x, log_weights)
        highest = lowest = 0.0
        if not (model.steps - 1 - first - slot) & (f.check_every - 1):
            highest, lowest = _clean(f, log_weights)
            if highest == -math.inf:
                return highest
        if record:
            kept = recorded_at(f, slot, rows)
            for i in range(model.recorded):
                for row in range(rows):
                    kept[row, i] = x[row, i]
            if f.keeps_weights:
                copy(log_weights, window(f.weight_history, slot * rows, (rows,)))
        f.resampled[slot] = 0
        if highest - lowest > f.safe_range and first + slot < model.steps - 1:
            top, total, squares = exponentiate(log_weights, f.weights)
            is_binned = favour_rare_bins(f.bins, x, per_particle(f, f.weights), total)
            if is_binned:
                squares = _sum_of_squares(per_particle(f, f.weights))
            if total * total < f.threshold * f.run[PARTICLES] * squares:
                removed += top + math.log(total / f.run[PARTICLES])
                f.resampled[slot] = 1
                _resample(f, total, slot, is_binned)
    return removed


@inline
def checkpoint(f: Filter, index: int) -> tuple[Lanes1, Lanes1]:
    rows = row_count(f)
    size = row_count(f) * f.model.dimension
    start = index * (size + rows)
    return window(f.checkpoints, start, (size,)), window(f.checkpoints, start + size, (rows,))


@kernel
def run_filter(f: Filter, particles: int, key: int) -> float:
    """The log of the unbiased estimate. Leaves the final weights in `mass`, and a draw from them in `picks`."""
    steps = f.model.steps
    f.run[PARTICLES] = particles
    f.run[KEY] = key
    rows = row_count(f)
    fits = steps * rows * (f.model.recorded + 2) <= f.budget
    f.run[STRETCH] = steps if fits else math.ceil(math.sqrt(steps))
    padding = flat(f.padding)
    for particle in range(rows * WIDTH):
        padding[particle] = 0.0 if particle < particles else -math.inf
    log_weights = window(f.log_weights, 0, (rows,))
    copy(f.padding, log_weights)
    fill(window(f.x, 0, (rows * f.model.dimension,)), spread(0.0))

    log_estimate = 0.0
    last = (steps - 1) // f.run[STRETCH]
    for index in range(last + 1):
        saved_x, saved_weights = checkpoint(f, index)
        copy(f.x, saved_x)
        copy(log_weights, saved_weights)
        log_estimate += run_stretch(f, index, index == last)
        if log_estimate == -math.inf:
            return log_estimate

    top, total, _ = exponentiate(log_weights, f.mass)
    for row in range(rows):
        f.mass[row] *= 1.0 / total
    f.stream[0] = subkey(key, -2)
    for i in range(len(f.picks)):
        f.picks[i] = pick(per_particle(f, f.mass), 1.0, f.stream)
    for i in range(len(f.final)):
        f.final[i] = particles_of(f)[f.picks[0] >> 3, i, f.picks[0] & 7]
    return log_estimate + top + math.log(total / particles)


@inline
def weighted_sum(mass: Lanes1, x: Lanes2, component: int) -> float:
    total = spread(0.0)
    for row in range(len(x)):
        total += where(mass[row] > 0.0, mass[row] * x[row, component], 0.0)  # a dead particle may be NaN
    return lane_sum(total)
