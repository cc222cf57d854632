"""Particle smoothers: the three proper weightings of the paper's last appendix.

    filter               the particles' own ancestry (Kitagawa)
    backward_sampling    paths drawn backwards (Godsill, Doucet and West)
    forward_backward     every particle's smoothing weight, at m² work (Doucet, Godsill and Andrieu)

Each is a function `step_back(f, t, slot)`, which takes the smoothing weights (`f.mass`) and the particles on the
sampled paths (`f.picks`) from time t + 1 back to time t. `filter.py` defines rows, stretches and slots.
"""

from collections.abc import Callable
from typing import Annotated, Any

import numpy as np

from ismcmc.compiler.decorators import Kernel, helper, inline
from ismcmc.compiler.lanes import WIDTH, spread
from ismcmc.compiler.structs import Struct, call, pointer
from ismcmc.compiler.views import Lanes1, flat, window
from ismcmc.kernels.arrays import copy, fill
from ismcmc.kernels.particles.filter import (
    HELD,
    PARTICLES,
    STRETCH,
    FeynmanKac,
    Filter,
    FilterOptions,
    checkpoint,
    exponentiate,
    new_filter,
    per_particle,
    recorded_at,
    row_count,
    run_filter,
    run_stretch,
    weighted_sum,
)
from ismcmc.kernels.particles.resampling import pick


@inline
def _take_mass(f: Filter) -> Lanes1:
    """Move the smoothing weights into `later_mass`, which is returned, and set `mass` to 0."""
    later = window(f.later_mass, 0, (row_count(f),))
    copy(f.mass, later)
    fill(window(f.mass, 0, later.shape), spread(0.0))
    return later


@inline
def _follow_ancestors(f: Filter, t: int, slot: int) -> None:
    """The step of `filter`: each particle passes its smoothing weight, and any sampled path, to its parent."""
    if f.resampled[slot]:
        ancestors = window(f.ancestors, slot * row_count(f) * WIDTH, (f.run[PARTICLES],))
        later = flat(_take_mass(f))
        mass = flat(f.mass)
        for child in range(len(ancestors)):
            mass[ancestors[child]] += later[child]
        f.picks[0] = ancestors[f.picks[0]]


@helper
def _backward_kernel(f: Filter, t: int, slot: int, particle: int) -> float:
    """Compute the backward kernel of one particle at time t + 1, which is also copied into `f.target`.

    It sets f.weights[j] ∝ w_t[j] M_{t+1}(particle | x_t[j]) for each particle j at time t, and returns their sum.
    """
    rows = row_count(f)
    model = f.model
    later = window(f.later, 0, (rows, model.recorded))
    for i in range(model.recorded):
        f.target[i] = later[particle >> 3, i, particle & 7]
    log_weights = window(f.log_weights, 0, (rows,))
    copy(window(f.weight_history, slot * rows, (rows,)), log_weights)
    call(model.log_transition, model.context, t + 1, recorded_at(f, slot, rows), f.target, log_weights)
    return exponentiate(log_weights, f.weights)[1]


@inline
def _redraw_picks(f: Filter, t: int, slot: int) -> None:
    """Extend each sampled path back to time t, by a draw from its backward kernel."""
    for i in range(len(f.picks)):
        total = _backward_kernel(f, t, slot, f.picks[i])
        f.picks[i] = pick(per_particle(f, f.weights), total, f.stream)


@inline
def _sample_backward(f: Filter, t: int, slot: int) -> None:
    """The step of `backward_sampling`: the smoothing weights are the empirical law of the sampled paths."""
    _redraw_picks(f, t, slot)
    _take_mass(f)
    for i in range(len(f.picks)):
        flat(f.mass)[f.picks[i]] += 1.0 / len(f.picks)


@inline
def _sum_backward(f: Filter, t: int, slot: int) -> None:
    """The step of `forward_backward`: each particle at t + 1 divides its weight by its backward kernel.

    The same sums give the covariance of x_{t+1} with x_t.
    """
    _redraw_picks(f, t, slot)
    later = flat(_take_mass(f))
    x = recorded_at(f, slot, row_count(f))
    lag = f.lag_covariance[t + 1]
    for i in range(len(lag)):
        lag[i] = 0.0
    for particle in range(f.run[PARTICLES]):
        if later[particle] > 0.0:
            factor = later[particle] / _backward_kernel(f, t, slot, particle)
            for row in range(len(x)):
                f.mass[row] += factor * f.weights[row]
            for i in range(len(lag)):
                lag[i] += factor * weighted_sum(f.weights, x, i) * (f.target[i] - f.mean[t + 1, i])


def _smoother(name: str, step_back: Callable) -> Kernel:
    """The kernel that runs `step_back` over all the times, from the last to the first."""

    def smooth(f: Filter) -> None:
        """Fill `path` and `mean`, starting from the `mass` and `picks` of the last step."""
        rows = row_count(f)
        stretch = f.run[STRETCH]
        steps = f.model.steps
        for index in range((steps - 1) // stretch, -1, -1):
            if f.run[HELD] != index:  # replay this stretch from its checkpoint, to get its history
                saved_x, saved_weights = checkpoint(f, index)
                copy(saved_x, window(f.x, 0, saved_x.shape))
                copy(saved_weights, window(f.log_weights, 0, saved_weights.shape))
                run_stretch(f, index, True)
            for slot in range(min(stretch, steps - index * stretch) - 1, -1, -1):
                t = index * stretch + slot
                x = recorded_at(f, slot, rows)
                if t < steps - 1:
                    step_back(f, t, slot)
                for i in range(x.shape[1]):
                    f.mean[t, i] = weighted_sum(f.mass, x, i)
                    f.path[t, i] = x[f.picks[0] >> 3, i, f.picks[0] & 7]
                if f.keeps_weights:
                    for row in range(rows):
                        copy(x[row], window(f.later, 0, x.shape)[row])

    return Kernel(smooth, f"smooth_{name}")


SMOOTHERS = {
    "filter": _smoother("filter", _follow_ancestors),
    "backward_sampling": _smoother("backward_sampling", _sample_backward),
    "forward_backward": _smoother("forward_backward", _sum_backward),
}


class Sweep(Struct):
    """A filter with pointers to its two passes: `forward` is `run_filter`, and `backward` is one of `SMOOTHERS`."""

    filter: Filter
    forward: Annotated[Any, pointer(float, Filter, int, int)]
    backward: Annotated[Any, pointer(None, Filter)]


def new_sweep(model: FeynmanKac, options: FilterOptions, faults: np.ndarray) -> Sweep:
    """A new filter for the model, together with the smoother that the options name."""
    return Sweep(new_filter(model, options, faults), run_filter, SMOOTHERS[options.smoother])
