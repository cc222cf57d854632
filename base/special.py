"""The few special functions that every run needs. Importing SciPy for them would take a tenth of a small one."""

import statistics
from typing import Any

import numpy as np


def logsumexp(logs: np.ndarray, axis: int | None = None) -> Any:
    top = np.max(logs, axis, keepdims=True, initial=-np.inf)
    top = np.where(np.isfinite(top), top, 0)
    with np.errstate(divide="ignore", over="ignore"):
        return np.log(np.exp(logs - top).sum(axis)) + top.squeeze(axis)


def softmax(logs: np.ndarray) -> np.ndarray:
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def expit(x: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-x))


def normal_quantiles(levels: np.ndarray) -> np.ndarray:
    """Of levels within (0, 1)."""
    return np.fromiter(map(statistics.NormalDist().inv_cdf, levels.ravel().tolist()), float).reshape(levels.shape)
