"""How a filter's noise varies over θ, and so which accepted draws get more particles.

The number of particles depends on θ alone, so each estimate stays unbiased.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ismcmc.compiler.lanes import WIDTH

#: A draw's particles lie within this factor of the usual number, either way, since the fitted trend is rough.
MOST_FACTOR = 4.0
#: The particles grow as this power of Var(log V). With 1 all weights would be equally noisy, which costs a little more.
_POWER = 0.75
#: A slope within so many standard errors of 0 is dropped, and a larger one is shrunk. Two is the convention.
_SIGNIFICANT_ERRORS = 2.0
#: A small filter's variance does not follow the 1 / m law, so no filter is cut to fewer particles than this.
_SMALL_FILTER = 16 * WIDTH


class Allocation(NamedTuple):
    """A rule that gives the draw at z the usual number of particles times exp(slopes · (z − centre))."""

    centre: list[float]
    slopes: list[float]

    def record(self) -> Any:
        """The rule as a dict of lists, which is how a store keeps it."""
        return {"centre": self.centre, "slopes": self.slopes}

    def factors(self, z: np.ndarray) -> np.ndarray:
        """(point,): the particles at each z, over the usual number."""
        logs = np.nan_to_num(((z - self.centre) * self.slopes).sum(axis=1))
        return np.exp(np.clip(logs, -math.log(MOST_FACTOR), math.log(MOST_FACTOR)))

    def relative_variances(self, z: np.ndarray) -> np.ndarray:
        """(point,): the variance of log V at each z over that at the centre, with equally many particles."""
        return self.factors(z) ** (1 / _POWER)

    def particles(self, usual: int, z: np.ndarray) -> np.ndarray:
        """(point,): the particles at each z, rounded up to fill whole lanes."""
        counts = WIDTH * np.ceil(usual * self.factors(z) / WIDTH).astype(np.int64)
        return np.maximum(counts, min(usual, _SMALL_FILTER))


def fit_allocation(z: np.ndarray, variances: np.ndarray, runs: int) -> Allocation | None:
    """The allocation from a ridge regression of log Var(log V) on z, or None if that shows no clear trend.

    `z` is (point, parameter), and `variances` is (point,): the sample variance of log V over so many `runs` at each.
    """
    is_usable = (variances > 0) & (variances < np.inf) & np.isfinite(z).all(axis=1)
    z = z[is_usable]
    logs = np.log(variances[is_usable])
    if len(z) < z.shape[1] + 6 or not z.std(axis=0).all():
        return None
    centre = np.median(z, axis=0)
    sds = z.std(axis=0)
    design = (z - z.mean(axis=0)) / sds
    response = logs - logs.mean()
    covariance = np.linalg.inv(np.einsum("ni,nj->ij", design, design) + np.eye(len(sds)))
    slopes = np.einsum("ij,nj,n->i", covariance, design, response)

    residuals = response - np.einsum("ni,i->n", design, slopes)
    residual_variance = (residuals**2).sum() / (len(z) - len(sds) - 1)
    sampling_variance = 2 / (runs - 1)  # about that of the log of a normal sample's variance
    squared_errors = max(residual_variance, sampling_variance) * np.diag(covariance)
    slopes *= np.maximum(1 - _SIGNIFICANT_ERRORS**2 * squared_errors / np.maximum(slopes**2, 1e-300), 0) ** 0.5
    if not slopes.any():
        return None
    return Allocation(centre.tolist(), (_POWER * slopes / sds).round(6).tolist())
