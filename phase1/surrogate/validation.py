"""Testing a target against exact estimates at points that it has not seen."""

import math
from typing import NamedTuple

import numpy as np

from ismcmc.phase1.surrogate.estimates import log_bias

_DEPTH = 10.0  # a point whose log posterior is so far below the highest still matters
_HIDDEN = 0.8  # how far such a point may lie above the target, beyond its noise
_ERRATIC = 3.0  # between the logs of two estimates at one point
_WASTED = 2.0  # where the target is too high by more, it only wastes its draws, however much more


class Validation(NamedTuple):
    """Log densities, as (2, point): the two rows have independent noise."""

    target: np.ndarray
    exact: np.ndarray
    members: int  # the first so many points are draws from the widened target, and the rest lie in its tails
    relative_variances: np.ndarray | float = 1.0  # of each point's estimates, as far as earlier passes have shown

    @property
    def means(self) -> np.ndarray:
        """The log of the mean of each pair of estimates."""
        return np.logaddexp(*self.exact) - math.log(2)

    @property
    def _is_high(self) -> np.ndarray:
        return self.means >= np.quantile(self.means[: self.members], 0.5, method="higher")

    @property
    def matters(self) -> np.ndarray:
        return self.means > self.means.max() - _DEPTH

    @property
    @np.errstate(invalid="ignore")
    def variances(self) -> np.ndarray:
        """(point,): of the log of one estimate, from the difference of the two."""
        return np.fmin((self.exact[1] - self.exact[0]) ** 2, 100) / 2

    @property
    def noise(self) -> float:
        """That variance at a usual point, where the posterior is high."""
        return float(np.mean((self.variances / self.relative_variances)[self._is_high]))

    @property
    @np.errstate(invalid="ignore")
    def is_erratic(self) -> bool:
        return bool((np.ptp(self.exact, axis=0) > _ERRATIC)[self.matters].any())

    @property
    @np.errstate(invalid="ignore")
    def _errors(self) -> np.ndarray:
        logs = self.exact + log_bias(self.noise * np.asarray(self.relative_variances))
        errors = np.nan_to_num(logs - self.target, nan=0, posinf=1e6, neginf=-1e6)
        return errors - np.median(errors[:, self._is_high])

    @property
    def misfit(self) -> float:
        """The variance of log(exact / target) over the members. The two rows' covariance leaves out their noise."""
        errors = self._errors[:, : self.members]
        errors = np.maximum(errors, -_WASTED) - np.log1p(np.maximum(-_WASTED - errors, 0))
        return float(np.cov(errors)[0, 1]) if self.members > 1 else math.inf

    def hides_mass(self, power: float) -> bool:
        """Whether a point that matters lies well above the target, once this power has widened that."""
        depths = np.minimum(self.target.max() - self.target.min(axis=0), 1e6)
        allowed = _HIDDEN + 2 * (self.noise * self.relative_variances / 2) ** 0.5 + (1 - power) * depths
        return bool((self._errors.min(axis=0) > allowed)[self.matters].any())
