"""Importance samples about a mode: wide enough to see a posterior's tails, and to follow it when it moves."""

from typing import NamedTuple

import numpy as np

from ismcmc.base.special import logsumexp, softmax
from ismcmc.inference.modes import Mode

_DF, _WIDENING = 4, 1.4


def tempered(logs: np.ndarray, enough: float) -> tuple[np.ndarray, float]:
    """Weights from their logs, to a power that leaves an ESS of `enough`; and that power."""
    enough, power = min(enough, np.isfinite(logs).sum() / 2), 1.0
    while 1 / ((weights := softmax(power * logs)) ** 2).sum() < enough and power > 1e-9:
        power *= 0.7
    return weights, power


class Cloud(NamedTuple):
    """Its methods take `heights`, the log of some density at its points."""

    z: np.ndarray
    log_proposal: np.ndarray

    def weights(self, heights: np.ndarray) -> np.ndarray:
        return softmax(heights - self.log_proposal)

    def edges(self, heights: np.ndarray) -> np.ndarray:
        """Of the points that are not far below the highest, the outermost along each of the first few axes."""
        z = self.z[heights >= heights.max() - 3]
        return z[np.unique([z[:, :4].argmin(axis=0), z[:, :4].argmax(axis=0)])]

    def spread_out(self, heights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Up to so many different rows, drawn from the density's square root, so that they reach into its tails."""
        keys = 0.5 * heights - self.log_proposal + rng.gumbel(size=len(heights))
        return np.argsort(-keys, kind="stable")[: min(count, int(np.isfinite(heights).sum()))]

    def efficiency(self, heights: np.ndarray, wanted: np.ndarray) -> float:
        """The share of a sample from the first density that is left once it is weighted to the second."""
        have, want = (logs - logsumexp(logs) for logs in (heights - self.log_proposal, wanted - self.log_proposal))
        return float(np.exp(-logsumexp(2 * want[have > -np.inf] - have[have > -np.inf])))

    def moments(self, heights: np.ndarray, old: Mode) -> tuple[Mode, bool]:
        """The density's mean, covariance and mass, and whether the cloud covers it. If not, they are a step there."""
        logs, size = heights - self.log_proposal, len(old.z)
        weights, power = tempered(logs, len(logs) / 10)
        mean = np.einsum("n,ni->i", weights, self.z)
        gaps = np.einsum("ij,nj->ni", np.linalg.inv(old.factor), self.z - mean)
        trust = 1 / (1 + 3 * size * (weights**2).sum())
        covariance = trust * np.einsum("n,ni,nj->ij", weights, gaps, gaps) + (1 - trust) * np.eye(size)
        factor = np.einsum("ij,jk->ik", old.factor, np.linalg.cholesky(covariance))
        return Mode(mean, factor, float(logsumexp(logs) - np.log(len(logs)))), power == 1


def cloud_about(mode: Mode, count: int, rng: np.random.Generator) -> Cloud:
    wide = mode._replace(factor=_WIDENING * mode.factor)
    steps = rng.standard_normal((count, len(mode.z))) / np.sqrt(rng.chisquare(_DF, (count, 1)) / _DF)
    z = mode.z + np.einsum("ij,nj->ni", wide.factor, steps)
    return Cloud(z, wide.log_t_density(z, _DF))
