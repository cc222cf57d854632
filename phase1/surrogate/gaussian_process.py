"""Gaussian process regression (Rasmussen and Williams 2006), with a Matérn 5/2 kernel and some linear terms.

The hyperparameters maximise the marginal likelihood of a subset of the data. The mean is then fitted to all the data
through inducing points (the "subset of regressors" of their section 8.3).
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

#: The most points to which the hyperparameters are fitted. The work grows as their cube.
_MOST_TRAINING = 512
#: The most inducing points. More follow finer detail, and slow the fit and every evaluation.
_MOST_INDUCING = 320
#: The most iterations of L-BFGS on the hyperparameters, each of which factorises the covariance.
_ITERATIONS = 25
#: The most times that the mean is fitted, as it takes in the upper bounds that it exceeds.
_MOST_PASSES = 6
#: The sd of the prior on each log length scale, which keeps a few noisy points from giving extreme ones.
_LENGTH_SD = 1.0
#: A variance, relative to the prior's, that is treated as negligible. It keeps the factorisations stable.
_JITTER = 1e-8


class TrainingData(NamedTuple):
    """The data of a regression, with a row for each point.

    A value's variance is `noise` + `slack` × `Hyperparameters.misfit_variance`. The second part stands for what the
    kernel cannot follow.
    """

    inputs: np.ndarray  # (point, input), with sds near 1
    terms: np.ndarray  # (point, term)
    values: np.ndarray
    noise: np.ndarray
    slack: np.ndarray
    is_bound: np.ndarray  # where the value is only an upper bound

    def take(self, rows: np.ndarray) -> "TrainingData":
        """The data of these rows."""
        return TrainingData(*(column[rows] for column in self))


class Hyperparameters(NamedTuple):
    """The length scales and the variances of the Gaussian process."""

    lengths: np.ndarray  # for each input
    variances: np.ndarray  # of the coefficients, for each group of terms
    kernel_variance: float
    misfit_variance: float

    @classmethod
    def from_logs(cls, logs: np.ndarray, inputs: int) -> "Hyperparameters":
        """The inverse of `logs`, for a process with so many `inputs`."""
        values = np.exp(logs)
        return cls(values[:inputs], values[inputs:-2], values[-2], values[-1])

    def logs(self) -> np.ndarray:
        """The logs of all the hyperparameters in one vector, in the order of the fields."""
        return np.log([*self.lengths, *self.variances, self.kernel_variance, self.misfit_variance])


class Fitted(NamedTuple):
    """The mean is terms · coefficients + Σ kernel_weights × matern(|input / lengths − inducing|)."""

    lengths: np.ndarray
    inducing: np.ndarray
    kernel_weights: np.ndarray
    coefficients: np.ndarray
    left_out: np.ndarray  # the mean at each point, from the other points


def matern(distances: np.ndarray) -> np.ndarray:
    """The Matérn 5/2 correlation at each distance, which is in length scales."""
    r = 5**0.5 * distances
    return (1 + r + r**2 / 3) * np.exp(-r)


def _usual_length(inputs: int) -> float:
    """The prior median of a length scale. It grows as the distance between points does with their dimension."""
    return 1.5 * inputs**0.5


def negative_log_posterior(logs: np.ndarray, data: TrainingData, grams: list[np.ndarray]) -> tuple[float, np.ndarray]:
    """Minus the log posterior of the hyperparameters' `logs`, up to a constant, and its gradient.

    `grams` has terms termsᵀ for each group of terms.
    """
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

    # The chain rule. The d_ arrays carry the derivative back from the covariance to the hyperparameters' logs.
    d_covariance = (precision - np.outer(weights, weights)) / 2
    r = 5**0.5 * distances
    d_squared_distances = d_covariance * (5 / 3 * hyper.kernel_variance * (1 + r) * np.exp(-r))
    d_lengths = 2 * (
        d_squared_distances.sum(axis=1) @ scaled**2 - (scaled * (d_squared_distances @ scaled)).sum(axis=0)
    )
    d_variances = [np.vdot(d_covariance, part) for part in parts]
    return value, np.array([*(d_lengths + gaps / _LENGTH_SD), *d_variances, np.diag(d_covariance) @ misfits])


def _optimised(data: TrainingData, groups: np.ndarray, first: Hyperparameters) -> Hyperparameters:
    """The hyperparameters at the mode of their posterior, by L-BFGS from `first`."""
    grams = [data.terms[:, groups == group] @ data.terms[:, groups == group].T for group in range(groups.max() + 1)]
    size = data.inputs.shape[1]
    highest = np.log(1e3 * first.kernel_variance)
    # Bounds on the logs: of the lengths, of the groups' and the kernel's variances, and of the misfit's.
    bounds = [(-3, 5)] * size + [(-12, highest)] * (len(grams) + 1) + [(-7, highest)]
    options = {"maxiter": _ITERATIONS, "ftol": 1e-4}
    found = optimize.minimize(
        negative_log_posterior, first.logs(), (data, grams), "L-BFGS-B", jac=True, bounds=bounds, options=options
    )
    return Hyperparameters.from_logs(found.x, size)


def _inducing_rows(points: np.ndarray, precisions: np.ndarray) -> tuple[list[int], np.ndarray]:
    """Choose inducing points by a pivoted Cholesky factorisation of the kernel.

    Each is the point with the largest unexplained variance × precision. Returns their rows, and the factor (inducing
    point, point).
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
    """The posterior mean given the hyperparameters, and a mask (point,) of the points that it was fitted to.

    An upper bound is left out until the mean would exceed it, and then counts as an ordinary value.
    """
    scaled = data.inputs / hyper.lengths
    is_counted = ~data.is_bound
    rows, basis = _inducing_rows(scaled, 1 / (data.noise + data.slack**2))
    # A linear regression on features whose coefficients are N(0, 1) in the prior.
    sds = np.sqrt(hyper.variances[groups])
    kernel_sd = hyper.kernel_variance**0.5
    features = np.hstack([data.terms * sds, basis.T * kernel_sd])
    unexplained = hyper.kernel_variance * np.maximum(1 - (basis**2).sum(axis=0), 0)
    precisions = 1 / (data.noise + hyper.misfit_variance * data.slack + unexplained)
    for _ in range(_MOST_PASSES):
        weighted = features.T * np.where(is_counted, precisions, 0)
        gram = weighted @ features
        factor = linalg.cho_factor(gram + np.diag(1 + 1e-12 * np.diag(gram)))
        solution = linalg.cho_solve(factor, weighted @ data.values)
        means = features @ solution
        if not (is_passed := ~is_counted & (means > data.values)).any():
            break
        is_counted = is_counted | is_passed
    leverages = (features.T * linalg.cho_solve(factor, weighted)).sum(axis=0)
    left_out = data.values - (data.values - means) / np.maximum(1 - leverages, 1e-9)
    kernel_weights = linalg.solve_triangular(basis[:, rows], kernel_sd * solution[len(sds) :])
    return Fitted(hyper.lengths, scaled[rows], kernel_weights, sds * solution[: len(sds)], left_out), is_counted


def fit_process(data: TrainingData, groups: np.ndarray, rng: np.random.Generator) -> Fitted:
    """Fit the hyperparameters to a random subset of the data, and return the posterior mean given all of it.

    `groups` (term,) gives each term's group, from 0. The coefficients of one group share a prior variance.
    """
    size = data.inputs.shape[1]
    spread = max(float(np.mean(data.values[~data.is_bound] ** 2)), 0.01)
    lengths = np.full(size, _usual_length(size))
    variances = spread / np.bincount(groups)
    first = Hyperparameters(lengths, variances, spread, 0.01 * spread + 0.01)
    rows = rng.permutation(np.flatnonzero(_mean(data, groups, first)[1]))[:_MOST_TRAINING]
    return _mean(data, groups, _optimised(data.take(rows), groups, first))[0]
