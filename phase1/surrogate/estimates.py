"""The exact estimates to which the surrogate is fitted."""

from typing import NamedTuple

import numpy as np

#: The largest bias that is removed from a noisy log. Beyond it the log is far from normal, and variance / 2 is no
#: guide.
_MOST_BIAS = 1.5


def log_bias(variances: np.ndarray) -> np.ndarray:
    """How far the log of an unbiased estimate is too low on average, given that log's variance."""
    return np.minimum(variances / 2, _MOST_BIAS)


class ExactEstimates(NamedTuple):
    """Estimates of the log posterior density, up to its normalising constant, at some points."""

    z: np.ndarray  # (point, coordinate)
    exact: np.ndarray  # (point,): the log of an unbiased estimate of prior × likelihood
    particles: np.ndarray  # (point,): the total number of particles behind that estimate
    approximate: np.ndarray  # (point,): log(prior × L_a)

    def joined(self, other: "ExactEstimates") -> "ExactEstimates":
        """These estimates, followed by the other's."""
        return ExactEstimates(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))
