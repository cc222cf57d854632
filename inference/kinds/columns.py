"""Choices about the columns of `kernels.gaussian.covariance`, and the laws of the start and the coefficients that they give."""

import numpy as np

from ismcmc.compiler.lanes import WIDTH
from ismcmc.inference.failures import evaluate_named
from ismcmc.kernels.estimator import Estimator
from ismcmc.kernels.gaussian.coefficients import coefficient_moments, tail_excesses
from ismcmc.kernels.gaussian.kalman import first_source_moments
from ismcmc.kernels.gaussian.systems import Structure
from ismcmc.models.posterior import Posterior

_WIDEST = 3000.0  # a start's sd over the signal's steps. Its square is what the covariance loses of its digits
_REACH = 3.5  # sds, about as far as a run's draws go
_MOST_EXCESS = 1.75  # in the log density there: that of a dummy with about ten Poisson counts


def kept_in_covariance(structure: Structure, guess: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For each source of the start, the multiple of it that the filter's covariance holds; the rest is a column."""
    steps = np.abs(
        np.concatenate([np.diff(signal[np.isfinite(seen)]) for signal, seen in zip(guess.T, y.T, strict=True)])
    )
    scale = float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0
    loads = np.abs(structure.matrices["loading"]).max(axis=(0, 1))
    sizes = np.abs(structure.matrices["initial_noise"][0] * np.where(loads > 0, loads, 1)).max(axis=1) / scale
    is_split = (sizes > _WIDEST) | np.isin(np.arange(len(sizes)), structure.diffuse)
    return np.where(is_split, 1 / np.where(is_split, sizes, 1), 1.0)


def awkward_coefficients(model: Posterior, estimator: Estimator, design_points: np.ndarray) -> set[str]:
    """Those with a tail that normal draws would miss, such as the coefficient of a day with no cases."""
    if not len(design_points := design_points[:: len(design_points) // WIDTH + 1]):
        return set()
    evaluate_named(model, estimator, design_points, 0, 0)
    excesses = tail_excesses(estimator.context.covariance, estimator.theta, len(design_points), _REACH)
    return {name for name, excess in zip(model.parameters.integrated, excesses, strict=True) if excess > _MOST_EXCESS}


def start_moments(model: Posterior, estimator: Estimator, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `Inference.start_law`."""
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
            rows.append(
                np.hstack([moments[:, states] * [sds, sds**2], [estimator.theta[coefficients, lane], variances]])
            )
    means, variances = np.stack(rows, axis=1)
    return means, variances
