"""Starting points for the search from all over the prior, even where most of a vague prior is numerically absurd."""

import numpy as np

from ismcmc.models.parameters.vector import Parameters
from ismcmc.phase1.density import LogDensity

#: The powers of ten that `round_numbers` tries.
_MAGNITUDES = 10.0 ** np.arange(-5, 7)
#: A log or a logit beyond ± this puts a parameter within about a rounding error of its bound.
_WIDEST = 30.0
#: A point is hopeless if its log density is this far below the best: an optimiser would take too long from there.
_STEEPEST = 1e5
#: Each contraction multiplies a hopeless point's distance from the best point by this.
_CONTRACTION = 0.25
#: The most contractions, each of which costs a batch of evaluations.
_MOST_CONTRACTIONS = 12


def prior_draws(parameters: Parameters, rng: np.random.Generator, count: int) -> np.ndarray:
    """(count, coordinate): draws of z from the prior.

    A coordinate that is not finite or is absurdly far out, as under invgamma(0.001, 0.001), is replaced by a uniform
    draw.
    """
    with np.errstate(all="ignore"):
        draws = parameters.unconstrained(parameters.draw(rng, count))
    finite = np.where(np.isfinite(draws), draws, np.inf)
    # A large value is intended if the parameter is unbounded, or if all its draws are that large.
    is_far = (np.abs(finite).min(axis=0) > _WIDEST) | ~parameters.is_bounded
    is_absurd = ~np.isfinite(draws) | ((np.abs(draws) > _WIDEST) & ~is_far)
    return np.where(is_absurd, rng.uniform(-_WIDEST, _WIDEST, draws.shape) / 4, draws)


def round_numbers(parameters: Parameters, draws: np.ndarray) -> np.ndarray:
    """(point, coordinate): guesses with every parameter at one power of ten, or with the unbounded ones at 0.

    A coordinate that is impossible, or above all the `draws`, takes the draws' median instead.
    """
    typical = np.median(draws, axis=0)
    points = parameters.unconstrained(np.outer(_MAGNITUDES, np.ones(len(typical))))
    points = np.where(points <= draws.max(axis=0), points, typical)
    points = np.vstack([typical, points, np.where(parameters.is_bounded, points, 0.0)])
    return np.unique(np.where(np.isfinite(points), points, typical), axis=0)


def dispersed_points(
    density: LogDensity, parameters: Parameters, rng: np.random.Generator, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of z from the prior (count, coordinate), and their log densities (count,).

    If half or more are hopeless, those are contracted towards the best point seen until they no longer are.
    """
    points = prior_draws(parameters, rng, count)
    logs = density(points)
    if np.mean(logs > logs.max() - _STEEPEST) > 0.5:
        return points, logs
    candidates = np.vstack([points[logs.argmax()], round_numbers(parameters, points)])
    candidate_logs = density(candidates)
    best = candidates[candidate_logs.argmax()]
    floor = candidate_logs.max() - _STEEPEST
    if not floor > -np.inf:
        return points, logs
    for _ in range(_MOST_CONTRACTIONS):
        is_hopeless = ~(logs > floor)
        if not is_hopeless.any():
            break
        points[is_hopeless] = best + _CONTRACTION * (points[is_hopeless] - best)
        logs[is_hopeless] = density(points[is_hopeless])
    return points, logs
