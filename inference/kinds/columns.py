"""Choices for the covariance form of the Kalman filter, and the posterior moments that it gives.

That form, `kernels.gaussian.covariance`, carries regression coefficients and very vague initial states as extra
columns, outside its covariance matrix. This module decides which of them are columns.
"""

import numpy as np

from ismcmc.compiler.lanes import WIDTH
from ismcmc.inference.failures import evaluate_named
from ismcmc.kernels.estimator import Estimator
from ismcmc.kernels.gaussian.coefficients import coefficient_moments, tail_excesses
from ismcmc.kernels.gaussian.kalman import first_source_moments
from ismcmc.kernels.gaussian.systems import Structure
from ismcmc.models.posterior import Posterior

#: An initial state becomes a column if its sd exceeds this multiple of the signal's typical step. In the covariance it
#: would magnify rounding errors by the square of that multiple, while a column costs more work.
_WIDEST = 3000.0
#: A coefficient's tails are examined so many sds from its mode, which is about as far as a run's draws go.
_TAIL_SDS = 3.5
#: How far its log density there may lie above the normal one. A dummy with about ten Poisson counts has this excess.
_MOST_EXCESS = 1.75


def kept_in_covariance(structure: Structure, guess: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(source,): for each noise source of the initial state, the multiple of it that the covariance holds.

    It is 1 for an ordinary source. A very wide or diffuse one is scaled to the signal's typical step, and the rest of
    it is a column. `guess`, a rough signal, and `y` are (time, series).
    """
    steps = np.abs(
        np.concatenate([np.diff(signal[np.isfinite(seen)]) for signal, seen in zip(guess.T, y.T, strict=True)])
    )
    scale = float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0
    loads = np.abs(structure.matrices["loading"]).max(axis=(0, 1))
    sizes = np.abs(structure.matrices["initial_noise"][0] * np.where(loads > 0, loads, 1)).max(axis=1) / scale
    is_split = (sizes > _WIDEST) | np.isin(np.arange(len(sizes)), structure.diffuse)
    return np.where(is_split, 1 / np.where(is_split, sizes, 1), 1.0)


def heavy_tailed_coefficients(model: Posterior, estimator: Estimator, design_points: np.ndarray) -> set[str]:
    """The names of the integrated coefficients that have a tail which normal draws would miss.

    The coefficient of a day with no cases is one. `estimator` is a Laplace estimator, and is run at up to eight of the
    design points.
    """
    design_points = design_points[:: len(design_points) // WIDTH + 1]
    if not len(design_points):
        return set()
    evaluate_named(model, estimator, design_points, 0, 0)
    excesses = tail_excesses(estimator.context.covariance, estimator.theta, len(design_points), _TAIL_SDS)
    return {name for name, excess in zip(model.parameters.integrated, excesses, strict=True) if excess > _MOST_EXCESS}


def start_moments(model: Posterior, estimator: Estimator, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means and variances of `PathSimulator.start_law`, each (draw, quantity), from a Laplace estimator."""
    states, sds = model.latent.start
    laplace = estimator.context
    rows = []
    sds = np.where(np.isinf(sds), 1.0, sds)
    coefficients = model.parameters.index(model.parameters.integrated)
    sources = laplace.smoother.system.first.noise.source_row
    for first in range(0, len(theta), WIDTH):
        evaluate_named(model, estimator, theta[first : first + WIDTH], 0, 0)
        given_mode = first_source_moments(laplace.smoother)
        for lane in range(len(theta[first : first + WIDTH])):
            variances, added = coefficient_moments(laplace.covariance, lane) if len(coefficients) else ([], 0.0)
            moments = np.zeros((2, max([*states, *sources, 0]) + 1))
            moments[:, sources] = given_mode[0, lane], given_mode[1, lane] + added
            of_states = moments[:, states] * [sds, sds**2]  # the sources are in units of the prior sds
            rows.append(np.hstack([of_states, [estimator.theta[coefficients, lane], variances]]))
    means, variances = np.stack(rows, axis=1)
    return means, variances
