"""The particle filter, for any Feynman-Kac model, with eight particles to a `Lanes`.

It is the algorithm "Particle filter" of the paper's last appendix, in Del Moral's notation, but resamples only when the
ESS is low. Where the latent states are counts, it keeps some particles in each bin of small counts (`bins.py`).

In this module a *row* is eight particles: particle p is lane p % 8 of row p // 8, which the code writes as `p & 7` and
`p >> 3`. The T time steps are run in *stretches*, and a *slot* is a step's index within its stretch. Usually there is
one stretch. Where the whole history would exceed `history_bytes`, a stretch has about √T steps. The filter then saves a
checkpoint at the start of each, and the smoother replays one stretch at a time with the same random numbers.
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

# The default memory for one filter's history, a round 32 MiB. A longer history is replayed, which doubles the time.
HISTORY_BYTES = 2**25
_LANES_BYTES = 8 * WIDTH  # the size of one `Lanes`
# Positions in `Filter.run`, which describes the latest run: its number of particles, its key, the number of steps in a
# stretch, and the index of the stretch that was run last, whose history is held.
PARTICLES, KEY, STRETCH, HELD = range(4)


class FeynmanKac(Struct):
    """A model as the filter sees it: Markov kernels M_t and potentials G_t, as two compiled functions of `context`.

    advance(t, x, log_w)               moves the particles x (row, dimension) by M_t, and adds log G_t to log_w (row,)
    log_transition(t, x, target, out)  adds log M_t(target | x), up to a constant, to out (row,).
                                       Only the backward smoothers need it
    """

    context: Context
    advance: Annotated[Any, pointer(None, Context, int, Lanes2, Lanes1)]
    log_transition: Annotated[Any, pointer(None, Context, int, Lanes2, Floats, Lanes1)]
    noise: Noise
    steps: int  # T
    dimension: int  # the length of one particle
    recorded: int  # how many of its leading components have their history kept


class FilterOptions(NamedTuple):
    """The choices that a filter is built with. It can then run with any number m ≤ `most_particles` of particles."""

    most_particles: int
    resampling: str = "systematic"
    threshold: float = 0.5  # resample when ESS / m falls below it: 0 is never, 1 is at every step
    smoother: str = "filter"
    history_bytes: int = HISTORY_BYTES
    check_every: int = 1  # steps between checks of the ESS, a power of two
    has_counts: bool = False  # whether the recorded components may be counts


class Filter(Struct):
    """A filter's settings, workspace and results. The arrays are flat, and `window` shapes them for each run's m."""

    model: FeynmanKac
    resample: Annotated[Any, pointer(None, Floats, float, Words, Floats, Ints)]
    threshold: float
    safe_range: float  # log weights within this range cannot have an ESS below the threshold
    check_every: int
    keeps_weights: bool  # whether `weight_history` is filled, as the backward smoothers need
    bins: Bins
    budget: int  # the memory for the history, counted in `Lanes`
    faults: Ints
    run: Ints  # indexed by PARTICLES, KEY, STRETCH and HELD
    x: Lanes1  # (row, dimension): the current particles
    spare: Lanes1  # scratch space for resampling
    log_weights: Lanes1
    weights: Lanes1
    padding: Lanes1  # 0 for a particle, −∞ for an unused lane
    history: Lanes1  # (slot, row, recorded): the particles before resampling
    weight_history: Lanes1  # (slot, row): their log weights
    ancestors: Ints  # (slot, particle): the parents drawn by the resampling after that step
    resampled: Ints  # (slot,) 1 if the particles were resampled after that step, or else 0
    checkpoints: Lanes1  # (stretch, row · (dimension + 1)): the particles and log weights at its start
    stream: Words  # the random stream that draws the paths
    mass: Lanes1  # (row,) the normalised smoothing weights, at the step that the smoother has reached
    later_mass: Lanes1  # (row,) those of the step after it
    later: Lanes1  # (row, recorded): the particles of the step after it, for the backward kernels
    target: Floats  # (recorded,) one of those particles
    picks: Ints  # (path,) the particle that each sampled path passes through at the smoother's step
    path: Floats2  # (time, recorded): the first sampled path
    mean: Floats2  # (time, recorded): the smoothed mean
    lag_covariance: Floats2  # (time, recorded): Cov(x_t, x_{t−1}); only `forward_backward` fills it
    final: Floats  # (dimension,) the whole last particle of the first sampled path


def particle_bytes(steps: int, dimension: int, recorded: int) -> int:
    """The approximate memory for each particle, in bytes, of a filter so large that it replays its history."""
    return 8 * (math.isqrt(steps) + 2) * (dimension + recorded + 3)


def _safe_range(threshold: float) -> float:
    """The widest range of the log weights at which ESS / m cannot be below the threshold.

    By Kantorovich's inequality, weights within a ratio r of each other have ESS / m ≥ 4r / (1 + r)².
    """
    if 0 < threshold < 1:
        return 2 * math.acosh(threshold**-0.5)
    if threshold == 0:
        return math.inf  # the filter never resamples
    return -1.0  # no range is safe


def new_filter(model: FeynmanKac, options: FilterOptions, faults: np.ndarray) -> Filter:
    """A `Filter` for the model, with all its workspace. It adds the faults that it meets to `faults`."""
    rows = -(-options.most_particles // WIDTH)
    steps = model.steps
    budget = options.history_bytes // _LANES_BYTES
    root = math.isqrt(steps - 1) + 1  # ⌈√T⌉
    row_size = model.recorded + 2  # in `Lanes`: the recorded components, the log weights and the ancestors
    # The history has room for every step if the budget allows, and always for one stretch of ⌈√T⌉ steps.
    step_rows = max(min(budget // row_size, steps * rows), root * rows)
    replays = steps * rows * row_size > budget
    keeps_weights = options.smoother != "filter"
    threshold = options.threshold
    always_resamples = threshold == 1
    return Filter(
        model=model,
        resample=SCHEMES[options.resampling],
        threshold=math.inf if always_resamples else threshold,
        safe_range=_safe_range(threshold),
        check_every=1 if keeps_weights or always_resamples else options.check_every,
        keeps_weights=keeps_weights,
        bins=new_bins(rows, model.recorded) if options.has_counts else new_bins(0, 0),
        budget=budget,
        faults=faults,
        run=np.zeros(4, np.int64),
        x=lanes_array(rows * model.dimension),
        spare=lanes_array(rows * model.dimension),
        log_weights=lanes_array(rows),
        weights=lanes_array(rows),
        padding=lanes_array(rows),
        history=lanes_array(step_rows * model.recorded),
        weight_history=lanes_array(step_rows if keeps_weights else 0),
        ancestors=np.zeros(step_rows * WIDTH, np.int64),
        resampled=np.zeros(steps, np.int64),
        checkpoints=lanes_array((root if replays else 1) * rows * (model.dimension + 1)),
        stream=np.zeros(1, np.uint64),
        mass=lanes_array(rows),
        later_mass=lanes_array(rows),
        later=lanes_array(rows * model.recorded if keeps_weights else 0),
        target=np.zeros(model.recorded),
        picks=np.zeros(WIDTH if options.smoother == "backward_sampling" else 1, np.int64),
        path=np.zeros((steps, model.recorded)),
        mean=np.zeros((steps, model.recorded)),
        lag_covariance=np.zeros((steps, model.recorded)),
        final=np.zeros(model.dimension),
    )


@inline
def row_count(f: Filter) -> int:
    """⌈m / 8⌉: how many rows the particles of the latest run fill."""
    return (f.run[PARTICLES] + WIDTH - 1) >> 3


@inline
def particles_of(f: Filter) -> Lanes2:
    """(row, dimension): a view of the current particles."""
    return window(f.x, 0, (row_count(f), f.model.dimension))


@inline
def recorded_at(f: Filter, slot: int, rows: int) -> Lanes2:
    """(row, recorded): a view of the particles' history at one slot of the stretch that is held."""
    return window(f.history, slot * rows * f.model.recorded, (rows, f.model.recorded))


@inline
def per_particle(f: Filter, values: Lanes1) -> Floats:
    """(particle,): a view of `values` (row,) with one number for each particle, and without the unused lanes."""
    return window(flat(values), 0, (f.run[PARTICLES],))


@helper
def exponentiate(log_weights: Lanes1, weights: Lanes1) -> tuple[float, float, float]:
    """Set weights = exp(log_weights − top), where top is the largest log weight.

    Returns top, the sum of the weights, and the sum of their squares.
    """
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
    """Replace the particles by children drawn by `f.weights`, whose sum is `total`, and reset their log weights."""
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
def _discard_broken_weights(f: Filter, log_weights: Lanes1) -> tuple[float, float]:
    """Set each log weight that is NaN or +∞ to −∞, and count a fault for its row of particles.

    Returns the highest and the lowest log weight.
    """
    highest = spread(-math.inf)
    lowest = spread(math.inf)
    for row in range(len(log_weights)):
        value = log_weights[row]
        is_particle = f.padding[row] == 0.0
        broken = ~(value < math.inf)
        if any_lane(broken):
            f.faults[NOT_A_NUMBER] += any_lane(broken & is_particle)
            value = where(broken, -math.inf, value)
            log_weights[row] = value
        highest = max(highest, value)
        lowest = min(lowest, where(is_particle, value, math.inf))
    return lane_max(highest), -lane_max(-lowest)


@helper
def run_stretch(f: Filter, index: int, record: bool) -> float:
    """Run the stretch `index` from the current particles. With `record`, keep its history.

    Returns the stretch's term of the log likelihood estimate: the sum of the log mean weights at the steps where it
    resampled. That is −∞ if a check finds that every particle has the weight 0.
    """
    model = f.model
    rows = row_count(f)
    x = particles_of(f)
    log_weights = window(f.log_weights, 0, (rows,))
    first = index * f.run[STRETCH]
    reseed(model.noise, subkey(f.run[KEY], index))
    f.run[HELD] = index
    log_estimate = 0.0
    for slot in range(min(f.run[STRETCH], model.steps - first)):
        call(model.advance, model.context, first + slot, x, log_weights)
        highest = 0.0
        lowest = 0.0
        # The weights are checked when the steps left are a multiple of `check_every`, and so always at the last step.
        steps_left = model.steps - 1 - first - slot
        if not steps_left & (f.check_every - 1):
            highest, lowest = _discard_broken_weights(f, log_weights)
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
            if total * total < f.threshold * f.run[PARTICLES] * squares:  # the ESS is total² / squares
                log_estimate += top + math.log(total / f.run[PARTICLES])
                f.resampled[slot] = 1
                _resample(f, total, slot, is_binned)
    return log_estimate


@inline
def checkpoint(f: Filter, index: int) -> tuple[Lanes1, Lanes1]:
    """Views of the particles (row · dimension,) and log weights (row,) saved at the start of the stretch `index`."""
    rows = row_count(f)
    size = row_count(f) * f.model.dimension
    start = index * (size + rows)
    return window(f.checkpoints, start, (size,)), window(f.checkpoints, start + size, (rows,))


@kernel
def run_filter(f: Filter, particles: int, key: int) -> float:
    """Run the filter, and return the log of its unbiased estimate of the likelihood.

    Unless that is −∞, it leaves the normalised final weights in `mass`, draws from them in `picks`, and the particle of
    the first draw in `final`. A smoother starts from those.
    """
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
    f.stream[0] = subkey(key, -2)  # the stretches have the subkeys from 0 up
    for i in range(len(f.picks)):
        f.picks[i] = pick(per_particle(f, f.mass), 1.0, f.stream)
    for i in range(len(f.final)):
        f.final[i] = particles_of(f)[f.picks[0] >> 3, i, f.picks[0] & 7]
    return log_estimate + top + math.log(total / particles)


@inline
def weighted_sum(mass: Lanes1, x: Lanes2, component: int) -> float:
    """Σ_p mass[p] x[p, component], over all the particles p."""
    total = spread(0.0)
    for row in range(len(x)):
        total += where(mass[row] > 0.0, mass[row] * x[row, component], 0.0)  # a particle of weight 0 may be NaN
    return lane_sum(total)
