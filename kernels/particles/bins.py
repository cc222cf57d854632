"""Resampling that keeps some particles with rare small counts, as in the weighted ensemble method (Huber and Kim 1996).

While an epidemic is all but over, the data favour the particles in which it has died out. Plain resampling soon keeps
no other, and if the epidemic then returns, no particle can explain it. So particles are sorted into bins by whether
each count is 0, 1, 2 to 3, or more, and a fraction of the children is divided equally among the occupied bins. Each
child's weight makes up for that, so the estimate stays unbiased. Where all counts are large, nothing changes.
"""

import math

import numpy as np

from ismcmc.compiler.decorators import helper
from ismcmc.compiler.lanes import WIDTH, lane_max, spread, where
from ismcmc.compiler.structs import Struct
from ismcmc.compiler.views import Floats, Ints, Lanes1, Lanes2, flat, lanes_array
from ismcmc.kernels.arrays import fill

# The fraction of the children that is divided equally among the bins. More protects rare bins better, but at worst this
# fraction of the particles is wasted.
_EQUAL_SHARE = 0.25
_BINS = 61  # a prime. With many counts, the patterns whose codes are equal modulo it share a bin
_LEAST_MASS = 1e-200  # a bin with less mass counts as empty, because dividing by its mass could overflow


class Bins(Struct):
    """The workspace of binned resampling.

    Each count has a class: 1 if it is 0, 2 if it is 1, 3 if it is 2 or 3, and 0 otherwise. A particle's code has those
    classes as its digits in base 4, and its bin is that code modulo `_BINS`.
    """

    multipliers: Floats  # (component,) 4^i modulo _BINS; empty if the latent states are not counts
    codes: Lanes1  # (row of particles,)
    owners: Ints  # (particle,) the bin of each
    masses: Floats  # (bin,) the sum of its particles' normalised weights
    factors: Floats  # (bin,) the probability that a parent is drawn from it, divided by its mass
    log_weights: Floats  # (bin,) the log weight of a child from it, −log factor


def new_bins(rows: int, components: int) -> Bins:
    """The workspace for `rows` rows of eight particles, which are binned by their first `components` entries."""
    multipliers = np.array([pow(4, i, _BINS) for i in range(components)], float)
    return Bins(
        multipliers=multipliers,
        codes=lanes_array(rows),
        owners=np.zeros(rows * WIDTH, np.int64),
        masses=np.zeros(_BINS),
        factors=np.zeros(_BINS),
        log_weights=np.zeros(_BINS),
    )


@helper
def _assign_codes(bins: Bins, x: Lanes2) -> bool:
    """Fill `codes` for the particles x (row, component). Returns whether any two codes differ."""
    lowest = spread(math.inf)
    highest = spread(0.0)
    for row in range(len(x)):
        codes = spread(0.0)
        for i in range(len(bins.multipliers)):
            value = x[row, i]
            classes = where(
                (value == 0.0) | (value == 1.0) | (value == 2.0), value + 1.0, where(value == 3.0, 3.0, 0.0)
            )
            codes += classes * bins.multipliers[i]
        bins.codes[row] = codes
        lowest = min(lowest, codes)
        highest = max(highest, codes)
    return lane_max(highest) > -lane_max(-lowest)


@helper
def favour_rare_bins(bins: Bins, x: Lanes2, weights: Floats, total: float) -> bool:
    """Turn `weights` (particle,) into resampling weights that favour the bins of little mass, with the same `total`.

    Returns whether it changed them. If it did, and they are resampled, `restore_weights` must follow.
    """
    if not len(bins.multipliers) or not _assign_codes(bins, x):
        return False
    codes = flat(bins.codes)
    fill(bins.masses, 0.0)
    for particle in range(len(weights)):
        bins.owners[particle] = int(codes[particle]) % _BINS
        bins.masses[bins.owners[particle]] += weights[particle] / total
    occupied = 0
    for index in range(_BINS):
        if bins.masses[index] > _LEAST_MASS:
            occupied += 1
    for index in range(_BINS):
        bins.factors[index] = 0.0
        if bins.masses[index] > _LEAST_MASS:
            bins.factors[index] = 1.0 - _EQUAL_SHARE + _EQUAL_SHARE / (occupied * bins.masses[index])
            bins.log_weights[index] = -math.log(bins.factors[index])
    for particle in range(len(weights)):
        weights[particle] *= bins.factors[bins.owners[particle]]
    return True


@helper
def restore_weights(bins: Bins, ancestors: Ints, log_weights: Floats) -> None:
    """Set each child's log weight to log(its parent's bin's mass / the probability of drawing from that bin)."""
    for child in range(len(ancestors)):
        log_weights[child] = bins.log_weights[bins.owners[ancestors[child]]]
