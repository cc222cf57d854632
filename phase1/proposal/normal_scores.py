"""Normal scores: for each coordinate, a piecewise linear rising map that makes a sample's marginal nearly N(0, 1).

The map removes the skew of the log of an sd near 0, the flat top of a vague prior and the heavy tails of a Cauchy one.
Without it, a mixture would need a component for each combination of those.
"""

import statistics

import numpy as np

from ismcmc.phase1.proposal.densities import SCORE_STEP, SCORES

#: The map's slope is measured over bins of this many steps of `SCORES`. Wider bins are less noisy, and coarser.
_BIN = 2
_EDGES = SCORES[::_BIN]
_LEVELS = np.array([statistics.NormalDist().cdf(score) for score in _EDGES])
#: A sample quantile is used only if at least this many effective points lie beyond it.
_FEWEST_BEYOND = 2
#: The prior precision of the change in log slope from one bin to the next. More gives a straighter map.
_STIFFNESS = 10.0
#: Added to the log slope for each bin beyond the points, because a proposal's tails must not be too light.
_TAIL_GROWTH = 0.25
#: Where a coordinate's variance is over this many times its conditional variance, its map is held straighter.
_RIDGE = 10.0


def score_knots(points: np.ndarray, effective: float, narrowness: np.ndarray) -> np.ndarray:
    """(coordinate, knot): the z that each of `SCORES` stands for.

    The points are worth `effective` independent ones. `narrowness` is each coordinate's variance over its variance
    given the others: an error in a map bends a ridge, which costs in proportion to that.
    """
    is_seen = np.minimum(_LEVELS, 1 - _LEVELS) * effective >= _FEWEST_BEYOND
    is_seen |= np.abs(_EDGES) < 1
    quantiles = np.sort(points, axis=0)[(_LEVELS * len(points)).astype(int)]
    gaps = np.maximum(np.diff(quantiles, axis=0), 1e-3 * points.std(axis=0))
    counts = np.where(is_seen[:-1] & is_seen[1:], effective * np.diff(_LEVELS), 0)

    # The log slope is a random walk over the bins, seen with a variance of 1 / count.
    freedom = np.minimum(_RIDGE / narrowness, 1) ** 2
    differences = np.diff(np.eye(len(counts)), axis=0)
    stiffness = _STIFFNESS / np.maximum(freedom, 1e-9)
    precisions = np.diag(counts) + stiffness[:, None, None] * (differences.T @ differences)
    observed = np.log(gaps.T / (_BIN * SCORE_STEP))
    log_slopes = np.linalg.solve(precisions, (counts * observed)[..., None])[..., 0]

    # Widen the unseen tails, integrate the slopes, and put the score 0 at the sample's median.
    centres = (_EDGES[:-1] + _EDGES[1:]) / 2
    middles = (SCORES[:-1] + SCORES[1:]) / 2
    unseen = np.maximum(np.abs(centres) - centres[counts > 0].max(), 0) / (_BIN * SCORE_STEP)
    log_slopes += _TAIL_GROWTH * freedom[:, None] * unseen
    steps = SCORE_STEP * np.exp([np.interp(middles, centres, row) for row in log_slopes])
    knots = np.hstack([np.zeros((len(steps), 1)), steps.cumsum(axis=1)])
    middle = len(SCORES) // 2
    return knots - knots[:, middle, None] + quantiles[middle // _BIN, :, None]


def normal_scores(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """(point, coordinate): the points' scores. They serve only for fitting, so they are clipped at the end knots."""
    return np.column_stack([np.interp(column, row, SCORES) for column, row in zip(points.T, knots, strict=True)])
