"""Points from all over the prior, from which the search sets out, also where most of a vague prior is absurd."""

import numpy as np

from ismcmc.models.parameters.vector import Parameters
from ismcmc.phase1.density import LogDensity

_MAGNITUDES = 10.0 ** np.arange(-5, 7)
_WIDEST = 30.0  # a log or a logit beyond this is a rounding error away from a bound
_STEEPEST = 1e5  # below the best log density. From further down an exponential wall, an optimiser takes too long
_CONTRACTION, _MOST_CONTRACTIONS = 0.25, 12


def prior_draws(parameters: Parameters, rng: np.random.Generator, count: int) -> np.ndarray:
    """Of z. A coordinate that is at the end of floating point, as under invgamma(0.001, 0.001), is drawn again."""
    with np.errstate(all="ignore"):
        draws = parameters.unconstrained(parameters.draw(rng, count))
    finite = np.where(np.isfinite(draws), draws, np.inf)
    is_far = (np.abs(finite).min(axis=0) > _WIDEST) | ~parameters.is_bounded  # then it is meant
    is_absurd = ~np.isfinite(draws) | ((np.abs(draws) > _WIDEST) & ~is_far)
    return np.where(is_absurd, rng.uniform(-_WIDEST, _WIDEST, draws.shape) / 4, draws)


def round_numbers(parameters: Parameters, draws: np.ndarray) -> np.ndarray:
    """Points with every parameter at one power of ten, or with the unbounded ones at 0, within the draws' range."""
    typical = np.median(draws, axis=0)
    points = parameters.unconstrained(np.outer(_MAGNITUDES, np.ones(len(typical))))
    points = np.where(points <= draws.max(axis=0), points, typical)
    points = np.vstack([typical, points, np.where(parameters.is_bounded, points, 0.0)])
    return np.unique(np.where(np.isfinite(points), points, typical), axis=0)


def dispersed_points(
    density: LogDensity, parameters: Parameters, rng: np.random.Generator, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draws from the prior, and their log densities. Those that are hopeless are drawn towards the best point seen."""
    points = prior_draws(parameters, rng, count)
    logs = density(points)
    if np.mean(logs > logs.max() - _STEEPEST) > 0.5:
        return points, logs
    candidates = np.vstack([points[logs.argmax()], round_numbers(parameters, points)])
    candidate_logs = density(candidates)
    best = candidates[candidate_logs.argmax()]
    floor = candidate_logs.max() - _STEEPEST
    for _ in range(_MOST_CONTRACTIONS if floor > -np.inf else 0):
        if not (is_hopeless := ~(logs > floor)).any():
            break
        points[is_hopeless] = best + _CONTRACTION * (points[is_hopeless] - best)
        logs[is_hopeless] = density(points[is_hopeless])
    return points, logs
