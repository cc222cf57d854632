"""The directions of the random walk, from a sample of the posterior. A step goes a random length along one of them.

The independence proposal does most of the work. The walk has to carry a population into a tail that the proposal
misses, and a chain back out of it. A step in all the coordinates at once is too short for that, so most are in a few.
"""

import numpy as np

#: Sets the number of directions of each kind. More give more variety, and a larger stored proposal.
_ROWS_FOR_A_PARAMETER = 4
#: The length of a long step on a log or a logit scale, where a plateau is some units long whatever the bulk's sd.
_LONG_STEP = 1.5
#: The nearest of this many random points gives a direction along a curved ridge. More make it more local.
_NEIGHBOURS = 16


def walk_directions(z: np.ndarray, owners: np.ndarray, is_bounded: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(direction, coordinate): the walk's directions, from the sample z. `owners` gives each point's mode.

    Some are axes, with the length of the bulk or of a plateau. The others are differences of two points of one mode
    (ter Braak 2006): in every coordinate, or between neighbours in the bounded parameters, such as sds and
    correlations, whose posterior is seldom near normal.
    """
    size = z.shape[1]
    count = _ROWS_FOR_A_PARAMETER * (z.shape[1] + 4)
    block = is_bounded if is_bounded.any() else ~is_bounded
    first = rng.integers(len(z), size=count)
    candidates = rng.integers(len(z), size=(count, _NEIGHBOURS))
    gaps = z[candidates] - z[first, None]
    is_usable = (owners[candidates] == owners[first, None]) & gaps[..., block].any(axis=2)
    any_gaps = gaps[np.arange(count), is_usable.argmax(axis=1)]
    sds = np.sqrt((any_gaps**2).mean(axis=0) / 2)
    sds = np.where(sds > 0, sds, 1e-3)

    distances = np.where(is_usable, ((gaps / sds)[..., block] ** 2).sum(axis=2), np.inf)
    near_gaps = np.where(block, gaps[np.arange(count), distances.argmin(axis=1)], 0)
    # The short axes cycle through all the coordinates, and then as many again from the block.
    coordinates = np.append(np.arange(size), np.resize(np.flatnonzero(block), size))
    axes = 2 * np.diag(sds)[np.resize(coordinates, count // 2)]
    long_axes = np.diag(np.where(is_bounded, _LONG_STEP, 2 * sds))[np.resize(np.flatnonzero(block), count)]
    return np.vstack([axes, long_axes, any_gaps / size**0.5, 2 * near_gaps / block.sum() ** 0.5])
