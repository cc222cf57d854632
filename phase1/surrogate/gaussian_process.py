"""Gaussian process regression (Rasmussen and Williams 2006), with a Matérn 5/2 kernel and some linear terms.

The hyperparameters maximise the marginal likelihood of a subset of the data. The mean is then fitted to all the data
through inducing points (the "subset of regressors" of their section 8.3).
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

_MOST_TRAINING, _MOST_INDUCING = 512, 320  # points. The work grows as their cubes
_ITERATIONS, _MOST_PASSES = 25, 6  # of L-BFGS, and over the upper bounds
_LENGTH_SD = 1.0  # of the prior on each log length scale, which keeps a few noisy points from giving extreme ones
_JITTER = 1e-8


class TrainingData(NamedTuple):
    """A value's variance is its `noise`, and its `slack` times a fitted variance for what the kernel cannot follow."""

    inputs: np.ndarray  # (point, input), with sds near 1
    terms: np.ndarray  # (point, term)
    values: np.ndarray
    noise: np.ndarray
    slack: np.ndarray
    is_bound: np.ndarray  # where the value is only an upper bound

    def take(self, rows: np.ndarray) -> "TrainingData":
        return TrainingData(*(column[rows] for column in self))


class Hyperparameters(NamedTuple):
    lengths: np.ndarray  # for each input
    variances: np.ndarray  # of the coefficients, for each group of terms
    kernel_variance: float
    misfit_variance: float

    @classmethod
    def from_logs(cls, logs: np.ndarray, inputs: int) -> "Hyperparameters":
        values = np.exp(logs)
        return cls(values[:inputs], values[inputs:-2], values[-2], values[-1])

    def logs(self) -> np.ndarray:
        return np.log([*self.lengths, *self.variances, self.kernel_variance, self.misfit_variance])


class Fitted(NamedTuple):
    """The mean is terms · coefficients + Σ kernel_weights × matern(|input / lengths − inducing|)."""

    lengths: np.ndarray
    inducing: np.ndarray
    kernel_weights: np.ndarray
    coefficients: np.ndarray
    left_out: np.ndarray  # the mean at each point, from the other points


def matern(distances: np.ndarray) -> np.ndarray:
    r = 5**0.5 * distances
    return (1 + r + r**2 / 3) * np.exp(-r)


def _usual_length(inputs: int) -> float:
    return 1.5 * inputs**0.5


def negative_log_posterior(logs: np.ndarray, data: TrainingData, grams: list[np.ndarray]) -> tuple[float, np.ndarray]:
    """Of the hyperparameters' logs, with its gradient. `grams` has terms termsᵀ for each group."""
    size = data.inputs.shape[1]
    hyper = Hyperparameters.from_logs(logs, size)
    scaled = data.inputs / hyper.lengths
    distances = cdist(scaled, scaled)
    kernel = hyper.kernel_variance * matern(distances)
    parts = [*(variance * gram for variance, gram in zip(hyper.variances, grams, strict=True)), kernel]
    covariance = sum(parts)
    misfits = hyper.misfit_variance * data.slack
    covariance += np.diag(data.noise + misfits + _JITTER * np.diag(covariance))
    root = linalg.cho_factor(covariance, lower=True, check_finite=False)
    precision = linalg.cho_solve(root, np.eye(len(covariance)), check_finite=False)
    weights = precision @ data.values
    gaps = (logs[:size] - np.log(_usual_length(size))) / _LENGTH_SD
    value = weights @ data.values / 2 + np.log(np.diag(root[0])).sum() + gaps @ gaps / 2

    by_covariance = (precision - np.outer(weights, weights)) / 2
    r = 5**0.5 * distances
    by_square = by_covariance * (5 / 3 * hyper.kernel_variance * (1 + r) * np.exp(-r))
    by_lengths = 2 * (by_square.sum(axis=1) @ scaled**2 - (scaled * (by_square @ scaled)).sum(axis=0))
    by_variances = [np.vdot(by_covariance, part) for part in parts]
    return value, np.array([*(by_lengths + gaps / _LENGTH_SD), *by_variances, np.diag(by_covariance) @ misfits])


def _optimised(data: TrainingData, groups: np.ndarray, first: Hyperparameters) -> Hyperparameters:
    grams = [data.terms[:, groups == group] @ data.terms[:, groups == group].T for group in range(groups.max() + 1)]
    size = data.inputs.shape[1]
    highest = np.log(1e3 * first.kernel_variance)
    bounds = [(-3, 5)] * size + [(-12, highest)] * (len(grams) + 1) + [(-7, highest)]
    options = {"maxiter": _ITERATIONS, "ftol": 1e-4}
    found = optimize.minimize(
        negative_log_posterior, first.logs(), (data, grams), "L-BFGS-B", jac=True, bounds=bounds, options=options
    )
    return Hyperparameters.from_logs(found.x, size)


def _inducing_rows(points: np.ndarray, precisions: np.ndarray) -> tuple[list[int], np.ndarray]:
    """Chosen in turn where most is left to explain, beside the noise: a pivoted Cholesky factorisation of the kernel.

    Also returns that factor, (inducing point, point).
    """
    rows = list[int]()
    factor = np.zeros((_MOST_INDUCING, len(points)))
    unexplained = np.ones(len(points))
    for number in range(_MOST_INDUCING):
        row = int(np.argmax(np.where(unexplained > _JITTER, unexplained * precisions, 0)))
        if unexplained[row] <= _JITTER:
            break
        column = matern(cdist(points[[row]], points)[0]) - factor[:number, row] @ factor[:number]
        factor[number] = column / unexplained[row] ** 0.5
        unexplained -= factor[number] ** 2
        rows.append(row)
    return rows, factor[: len(rows)]


def _mean(data: TrainingData, groups: np.ndarray, hyper: Hyperparameters) -> tuple[Fitted, np.ndarray]:
    """Also returns which points count. A bound does once the mean would pass it."""
    scaled = data.inputs / hyper.lengths
    counts = ~data.is_bound
    rows, bumps = _inducing_rows(scaled, 1 / (data.noise + data.slack**2))
    # A linear regression on features whose coefficients are N(0, 1) in the prior.
    sds = np.sqrt(hyper.variances[groups])
    kernel_sd = hyper.kernel_variance**0.5
    features = np.hstack([data.terms * sds, bumps.T * kernel_sd])
    unexplained = hyper.kernel_variance * np.maximum(1 - (bumps**2).sum(axis=0), 0)
    precisions = 1 / (data.noise + hyper.misfit_variance * data.slack + unexplained)
    for _ in range(_MOST_PASSES):
        weighted = features.T * np.where(counts, precisions, 0)
        gram = weighted @ features
        factor = linalg.cho_factor(gram + np.diag(1 + 1e-12 * np.diag(gram)))
        solution = linalg.cho_solve(factor, weighted @ data.values)
        means = features @ solution
        if not (is_passed := ~counts & (means > data.values)).any():
            break
        counts = counts | is_passed
    leverages = (features.T * linalg.cho_solve(factor, weighted)).sum(axis=0)
    left_out = data.values - (data.values - means) / np.maximum(1 - leverages, 1e-9)
    kernel_weights = linalg.solve_triangular(bumps[:, rows], kernel_sd * solution[len(sds) :])
    return Fitted(hyper.lengths, scaled[rows], kernel_weights, sds * solution[: len(sds)], left_out), counts


def fit_process(data: TrainingData, groups: np.ndarray, rng: np.random.Generator) -> Fitted:
    """`groups` numbers the terms from 0. The coefficients of one group have one prior variance."""
    size = data.inputs.shape[1]
    spread = max(float(np.mean(data.values[~data.is_bound] ** 2)), 0.01)
    lengths = np.full(size, _usual_length(size))
    variances = spread / np.bincount(groups)
    first = Hyperparameters(lengths, variances, spread, 0.01 * spread + 0.01)
    rows = rng.permutation(np.flatnonzero(_mean(data, groups, first)[1]))[:_MOST_TRAINING]
    return _mean(data, groups, _optimised(data.take(rows), groups, first))[0]
