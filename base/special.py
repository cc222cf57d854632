"""The few special functions that every run needs. Importing SciPy for them would take a tenth of a small run's time."""

import statistics
from typing import Any

import numpy as np


def logsumexp(logs: np.ndarray, axis: int | None = None) -> Any:
    """Return log Σ exp(logs) along `axis`, or over the whole array, without overflow. An empty sum gives −∞."""
    shift = np.max(logs, axis, keepdims=True, initial=-np.inf)
    shift = np.where(np.isfinite(shift), shift, 0)  # subtracting an infinite maximum would give NaN
    with np.errstate(divide="ignore", over="ignore"):
        return np.log(np.exp(logs - shift).sum(axis)) + shift.squeeze(axis)


def softmax(logs: np.ndarray) -> np.ndarray:
    """Return exp(logs) normalised to sum to 1 over the whole array, in the shape of `logs`."""
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def expit(x: np.ndarray) -> np.ndarray:
    """Return the logistic function 1 / (1 + exp(−x)) of each element."""
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-x))


def normal_quantiles(levels: np.ndarray) -> np.ndarray:
    """Return the standard normal quantile of each probability in `levels`, in the same shape. Each is within (0, 1)."""
    quantiles = map(statistics.NormalDist().inv_cdf, levels.ravel().tolist())
    return np.fromiter(quantiles, float).reshape(levels.shape)
