"""The exact estimates to which the surrogate is fitted."""

from typing import NamedTuple

import numpy as np

_MOST_BIAS = 1.5  # that is taken out of a noisy log; beyond it, the log is far from normal


def log_bias(variances: np.ndarray) -> np.ndarray:
    """How far the log of an unbiased estimate is too low on average, given that log's variance."""
    return np.minimum(variances / 2, _MOST_BIAS)


class ExactEstimates(NamedTuple):
    """Of the log posterior density, at some points."""

    z: np.ndarray
    exact: np.ndarray  # the log of an unbiased estimate
    particles: np.ndarray  # behind it
    approximate: np.ndarray  # under L_a

    def joined(self, other: "ExactEstimates") -> "ExactEstimates":
        return ExactEstimates(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))
