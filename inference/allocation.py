"""How a filter's noise varies over θ, and so where it gets more particles.

A state's particles depend on θ alone, so each estimate stays unbiased.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ismcmc.compiler.lanes import WIDTH

MOST_FACTOR = 4.0  # between a state's particles and the usual number, either way
_POWER = 0.75  # of the variance. With 1 every weight would be as noisy as every other, which costs a little more
_SURE = 2.0  # standard errors, by which each slope is shrunk


class Allocation(NamedTuple):
    """The usual particles times exp(slopes · (z − centre))."""

    centre: list[float]
    slopes: list[float]

    def record(self) -> Any:
        """As a store keeps it."""
        return {"centre": self.centre, "slopes": self.slopes}

    def factors(self, z: np.ndarray) -> np.ndarray:
        """(point,): the particles at each z, over the usual number."""
        logs = np.nan_to_num(((z - self.centre) * self.slopes).sum(axis=1))
        return np.exp(np.clip(logs, -math.log(MOST_FACTOR), math.log(MOST_FACTOR)))

    def relative_variances(self, z: np.ndarray) -> np.ndarray:
        """(point,): the variance of log V at each z over that at the centre, with equally many particles."""
        return self.factors(z) ** (1 / _POWER)

    def particles(self, usual: int, z: np.ndarray) -> np.ndarray:
        """Whole rows of lanes. A small filter never gets fewer than usual, since its noise is not as 1 / m."""
        counts = WIDTH * np.ceil(usual * self.factors(z) / WIDTH).astype(np.int64)
        return np.maximum(counts, min(usual, 16 * WIDTH))


def fit_allocation(z: np.ndarray, variances: np.ndarray, runs: int) -> Allocation | None:
    """From the variance of log V over so many runs at each point. None where it shows no clear trend."""
    is_usable = (variances > 0) & (variances < np.inf) & np.isfinite(z).all(axis=1)
    z = z[is_usable]
    logs = np.log(variances[is_usable])
    if len(z) < z.shape[1] + 6 or not z.std(axis=0).all():
        return None
    centre = np.median(z, axis=0)
    sds = z.std(axis=0)
    terms = (z - z.mean(axis=0)) / sds
    covariance = np.linalg.inv(np.einsum("ni,nj->ij", terms, terms) + np.eye(len(sds)))
    slopes = np.einsum("ij,nj,n->i", covariance, terms, logs - logs.mean())
    residual = ((logs - logs.mean() - np.einsum("ni,i->n", terms, slopes)) ** 2).sum() / (len(z) - len(sds) - 1)
    squared_errors = max(residual, 2 / (runs - 1)) * np.diag(covariance)
    slopes *= np.maximum(1 - _SURE**2 * squared_errors / np.maximum(slopes**2, 1e-300), 0) ** 0.5
    return Allocation(centre.tolist(), (_POWER * slopes / sds).round(6).tolist()) if slopes.any() else None
