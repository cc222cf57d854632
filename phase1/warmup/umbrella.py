"""Umbrella sampling (Torrie and Valleau 1977): a factor on the target that fills the far tails of a population.

A tail or a plateau with 1% of the mass has few members, which seldom find its end, and yet it can decide a mean. So the
population samples the target times 1 + Σ (x / 3)⁴, where x is a bounded parameter's distance from its median, in
robust sds. A normal tail gains little by that and a long one much, and the fitted proposal then covers it.
"""

from typing import NamedTuple

import numpy as np

#: The distance from the median, in robust sds, at which the factor doubles the target.
_REACH = 3.0
#: The highest cap on the sum, which keeps the target times the factor integrable.
_MOST_FACTOR = 200.0
#: The cap is lowered until the factor adds at most this share of the target's mass. More would waste the chains'
#: proposals.
_MOST_ADDED = 0.6


class Umbrella(NamedTuple):
    """The factor 1 + min(Σ (x / 3)⁴, cap). The sum is over `coordinates`, and x = (z − medians) / sds."""

    coordinates: np.ndarray
    medians: np.ndarray
    sds: np.ndarray
    cap: float

    @np.errstate(over="ignore")
    def _excess(self, z: np.ndarray) -> np.ndarray:
        distances = (z[:, self.coordinates] - self.medians) / (_REACH * self.sds)
        return np.fmin(((distances**2) ** 2).sum(axis=1), self.cap)

    def log_factor(self, z: np.ndarray) -> np.ndarray:
        """(point,): the log of the factor at each row of z."""
        return np.log1p(self._excess(z))

    def thinned(self, z: np.ndarray, other: "Umbrella", rng: np.random.Generator) -> np.ndarray:
        """Thin z, a sample under this umbrella, towards the `other` umbrella.

        Each row is kept with the chance min(1, the other's factor / this one's).
        """
        return z[-rng.standard_exponential(len(z)) < other.log_factor(z) - self.log_factor(z)]


#: The factor 1 everywhere.
NO_UMBRELLA = Umbrella(np.zeros(0, int), np.zeros(0), np.zeros(0), 0.0)


def umbrella_for(sample: np.ndarray, is_bounded: np.ndarray) -> Umbrella:
    """The umbrella for a (draw, coordinate) sample of the target itself."""
    low, medians, high = np.quantile(sample, [0.16, 0.5, 0.84], axis=0)
    coordinates = np.flatnonzero(is_bounded & (high > low))
    full = Umbrella(coordinates, medians[coordinates], (high - low)[coordinates] / 2, _MOST_FACTOR)
    excess = np.expm1(full.log_factor(sample))
    cap = _MOST_FACTOR
    while np.minimum(excess, cap).mean() > _MOST_ADDED:
        cap *= 0.8
    return full._replace(cap=cap)
