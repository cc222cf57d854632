"""Umbrella sampling (Torrie and Valleau 1977): a factor on the target that fills the far tails of a population.

A tail or a plateau with 1% of the mass has few members, which seldom find its end, and yet it can decide a mean. So the
population samples the target times 1 + c Σ (x / 3)⁴, where x is a bounded parameter's distance from its median, in
robust sds. A normal tail gains little by that and a long one much, and the fitted proposal then covers it.
"""

from typing import NamedTuple

import numpy as np

_REACH, _MOST_FACTOR = 3.0, 200.0
_MOST_ADDED = 0.6  # of the target's own mass. More would waste the chains' proposals


class Umbrella(NamedTuple):
    coordinates: np.ndarray
    medians: np.ndarray
    sds: np.ndarray
    cap: float

    @np.errstate(over="ignore")
    def _excess(self, z: np.ndarray) -> np.ndarray:
        distances = (z[:, self.coordinates] - self.medians) / (_REACH * self.sds)
        return np.fmin(((distances**2) ** 2).sum(axis=1), self.cap)

    def log_factor(self, z: np.ndarray) -> np.ndarray:
        return np.log1p(self._excess(z))

    def thinned(self, z: np.ndarray, other: "Umbrella", rng: np.random.Generator) -> np.ndarray:
        """A sample under this umbrella, less those of its points that the other would not have put in the tails."""
        return z[-rng.standard_exponential(len(z)) < other.log_factor(z) - self.log_factor(z)]


NO_UMBRELLA = Umbrella(np.zeros(0, int), np.zeros(0), np.zeros(0), 0.0)


def umbrella_for(sample: np.ndarray, is_bounded: np.ndarray) -> Umbrella:
    """From draws of the target itself."""
    low, medians, high = np.quantile(sample, [0.16, 0.5, 0.84], axis=0)
    coordinates = np.flatnonzero(is_bounded & (high > low))
    full = Umbrella(coordinates, medians[coordinates], (high - low)[coordinates] / 2, _MOST_FACTOR)
    excess = np.expm1(full.log_factor(sample))
    cap = _MOST_FACTOR
    while np.minimum(excess, cap).mean() > _MOST_ADDED:
        cap *= 0.8
    return full._replace(cap=cap)
