"""Multiple tries: more work on the rows at which a filter is noisy, such as outliers and very precise observations.

On such a row of the data each particle is moved several times. It keeps one of those tries, drawn in proportion to its
potential G, and its weight is multiplied by their mean potential. The numbers of tries are fixed before the filter
runs, so its estimate stays unbiased.
"""

import dataclasses
import math

import numpy as np

from ismcmc.compiler.decorators import helper, kernel
from ismcmc.compiler.lanes import WIDTH, spread, where
from ismcmc.compiler.structs import Struct, call
from ismcmc.compiler.views import Ints, Lanes1, Lanes2, lanes_array, window
from ismcmc.kernels.arrays import copy, fill
from ismcmc.kernels.particles.filter import FeynmanKac
from ismcmc.kernels.random.streams import uniforms
from ismcmc.kernels.special import exp, log1p


class MultipleTries(Struct):
    """The context of a Feynman-Kac model that wraps another, and its workspace."""

    model: FeynmanKac  # the wrapped model, which makes one try
    counts: Ints  # (time,) the number of tries
    parents: Lanes2  # (row of particles, state): the particles before the move
    moved: Lanes2  # (row of particles, state): the latest try
    log_potentials: Lanes1  # of the latest try
    log_totals: Lanes1  # the log of each particle's sum of potentials so far
    record: Lanes2  # (2 · time + try, row of particles): the log potentials, for a pilot with two tries


def with_multiple_tries(
    model: FeynmanKac, counts: np.ndarray, most_particles: int, record: np.ndarray | None = None
) -> FeynmanKac:
    """The same model with `counts[t]` tries on row t. A pilot gives a `record`, which the filter then fills."""
    if counts.max() == 1:
        return model
    rows = -(-most_particles // WIDTH)
    tries = MultipleTries(
        model=model,
        counts=counts,
        parents=lanes_array(rows, model.dimension),
        moved=lanes_array(rows, model.dimension),
        log_potentials=lanes_array(rows),
        log_totals=lanes_array(rows),
        record=lanes_array(0, 0) if record is None else record,
    )
    return dataclasses.replace(model, context=tries, advance=_advance)


@helper
def _try_again(tries: MultipleTries, t: int, attempt: int, x: Lanes2) -> None:
    """Move the parents once more. The new try replaces `x` with probability its potential / the sum so far.

    This is reservoir sampling: in the end, each try has been kept with a probability proportional to its potential.
    """
    moved = window(tries.moved[0], 0, x.shape)
    log_potentials = window(tries.log_potentials, 0, (len(x),))
    for row in range(len(x)):
        copy(tries.parents[row], moved[row])
    fill(log_potentials, spread(0.0))
    call(tries.model.advance, tries.model.context, t, moved, log_potentials)
    for row in range(len(x)):
        new = log_potentials[row]
        before = tries.log_totals[row]
        if len(tries.record):
            tries.record[2 * t + attempt, row] = new
        top = max(new, before)
        total = where(top == -math.inf, top, top + log1p(exp(-abs(new - before))))
        # A potential that is not a number has to reach the filter, which counts those.
        tries.log_totals[row] = where((new < math.inf) & (before < math.inf), total, math.nan)
        is_taken = ~(uniforms(tries.model.noise) >= exp(new - total)) | (before == -math.inf)
        for i in range(x.shape[1]):
            x[row, i] = where(is_taken, moved[row, i], x[row, i])


@kernel
def _advance(tries: MultipleTries, t: int, x: Lanes2, log_weights: Lanes1) -> None:
    """The `advance` of the wrapping model."""
    count = tries.counts[t]
    if count == 1:
        call(tries.model.advance, tries.model.context, t, x, log_weights)
        return
    for row in range(len(x)):
        copy(x[row], tries.parents[row])
        tries.log_totals[row] = spread(-math.inf)
    for attempt in range(count):
        _try_again(tries, t, attempt, x)
    for row in range(len(x)):
        log_weights[row] += tries.log_totals[row] - math.log(count)
