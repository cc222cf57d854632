"""Resampling that keeps rare small counts alive, as in the weighted ensemble method (Huber and Kim 1996).

While an epidemic is all but over, the data favour the particles in which it has died out. Plain resampling soon keeps
no other, and if the epidemic then returns, the filter has nothing to explain it with. So particles are sorted into bins
by whether each count is 0, 1, 2 to 3, or more, and a share of the children is divided equally among the bins. Each
child's weight makes up for that, so the estimate stays unbiased. Where all counts are large, nothing changes.
"""

import math

import numpy as np

from ismcmc.compiler.decorators import helper
from ismcmc.compiler.lanes import WIDTH, lane_max, spread, where
from ismcmc.compiler.structs import Struct
from ismcmc.compiler.views import Floats, Ints, Lanes1, Lanes2, flat, lanes_array
from ismcmc.kernels.arrays import fill

_EQUAL_SHARE = 0.25  # of the children. At worst that wastes as many particles
_BINS = 61  # a prime. With many counts, the patterns whose codes are equal modulo it share a bin
_LEAST_MASS = 1e-200  # of a bin that is kept; dividing by less could overflow


class Bins(Struct):
    multipliers: Floats  # of each leading component's kind, in a code; none where the states are no counts
    codes: Lanes1
    owners: Ints  # each particle's bin
    masses: Floats  # of the bins
    factors: Floats  # for each bin, its chance of being a parent's over its mass
    log_weights: Floats  # of a child from each bin


def new_bins(rows: int, components: int) -> Bins:
    multipliers = np.array([pow(4, i, _BINS) for i in range(components)], float)
    return Bins(multipliers, lanes_array(rows), np.zeros(rows * WIDTH, np.int64), *np.zeros((3, _BINS)))


@helper
def _has_small_counts(bins: Bins, x: Lanes2) -> bool:
    """Fill `codes`. Returns whether they differ."""
    lowest = spread(math.inf)
    highest = spread(0.0)
    for row in range(len(x)):
        codes = spread(0.0)
        for i in range(len(bins.multipliers)):
            value = x[row, i]
            kinds = where((value == 0.0) | (value == 1.0) | (value == 2.0), value + 1.0, where(value == 3.0, 3.0, 0.0))
            codes += kinds * bins.multipliers[i]
        bins.codes[row] = codes
        lowest = min(lowest, codes)
        highest = max(highest, codes)
    return lane_max(highest) > -lane_max(-lowest)


@helper
def favour_rare_bins(bins: Bins, x: Lanes2, weights: Floats, total: float) -> bool:
    """Turn `weights` into chances of being a parent, with the same `total`. Returns False if they stay as they are."""
    if not len(bins.multipliers) or not _has_small_counts(bins, x):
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
    """Give each child its bin's mass over its bin's chance."""
    for child in range(len(ancestors)):
        log_weights[child] = bins.log_weights[bins.owners[ancestors[child]]]
