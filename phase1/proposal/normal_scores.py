"""Normal scores: for each coordinate, a smooth rising map under which a sample's marginal law is nearly N(0, 1).

It takes the skew out of the log of an sd near 0, the flat top out of a vague prior and the shoulders out of a Cauchy
one. A mixture would need a component for each combination of those.
"""

import statistics

import numpy as np

from ismcmc.phase1.proposal.densities import SCORE_STEP, SCORES

_BIN = 2  # steps of `SCORES` over which a slope is measured
_EDGES = SCORES[::_BIN]
_LEVELS = np.array([statistics.NormalDist().cdf(score) for score in _EDGES])
_FEWEST_BEYOND = 2  # effective points beyond a quantile that is used
_STIFFNESS = 10.0  # the prior precision of the change in log slope from one bin to the next
_TAIL_GROWTH = 0.25  # in the log slope, for each bin beyond the points. A proposal's tails must not be too light
_RIDGE = 10.0  # a coordinate's variance over its conditional one, beyond which its map is held straighter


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
    precisions = np.diag(counts) + (_STIFFNESS / np.maximum(freedom, 1e-9))[:, None, None] * (
        differences.T @ differences
    )
    log_slopes = np.linalg.solve(precisions, (counts * np.log(gaps.T / (_BIN * SCORE_STEP)))[..., None])[..., 0]

    centres = (_EDGES[:-1] + _EDGES[1:]) / 2
    middles = (SCORES[:-1] + SCORES[1:]) / 2
    unseen = np.maximum(np.abs(centres) - centres[counts > 0].max(), 0) / (_BIN * SCORE_STEP)
    log_slopes += _TAIL_GROWTH * freedom[:, None] * unseen
    steps = SCORE_STEP * np.exp([np.interp(middles, centres, row) for row in log_slopes])
    knots = np.hstack([np.zeros((len(steps), 1)), steps.cumsum(axis=1)])
    middle = len(SCORES) // 2
    return knots - knots[:, middle, None] + quantiles[middle // _BIN, :, None]


def normal_scores(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """For fitting, so a point beyond the last knot counts as at it."""
    return np.column_stack([np.interp(column, row, SCORES) for column, row in zip(points.T, knots, strict=True)])
