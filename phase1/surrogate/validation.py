"""Testing a target against exact estimates at points that it has not seen."""

import math
from typing import NamedTuple

import numpy as np

from ismcmc.phase1.surrogate.estimates import log_bias

#: A point matters if its log posterior is within this of the highest.
_DEPTH = 10.0
#: How far the exact log density at such a point may lie above the target's, beyond its noise.
_HIDDEN = 0.8
#: The filter is erratic if the logs of two estimates at such a point differ by more than this.
_ERRATIC = 3.0
#: Where the log target is too high by more than this, the excess counts only logarithmically, since such a region
#: merely wastes draws.
_WASTED = 2.0


class Validation(NamedTuple):
    """A comparison of a target with exact estimates.

    `target` and `exact` are log densities, (2, point), whose two rows have independent noise.
    """

    target: np.ndarray
    exact: np.ndarray
    members: int  # the first so many points are draws from the widened target, and the rest lie in its tails
    relative_variances: np.ndarray | float = 1.0  # of each point's estimates, as far as earlier passes have shown

    @property
    def means(self) -> np.ndarray:
        """(point,): the log of the mean of each pair of estimates."""
        return np.logaddexp(*self.exact) - math.log(2)

    @property
    def _is_high(self) -> np.ndarray:
        return self.means >= np.quantile(self.means[: self.members], 0.5, method="higher")

    @property
    def matters(self) -> np.ndarray:
        """(point,): whether the exact posterior there is high enough to matter."""
        return self.means > self.means.max() - _DEPTH

    @property
    @np.errstate(invalid="ignore")
    def variances(self) -> np.ndarray:
        """(point,): the variance of the log of one estimate, from the difference of the two."""
        return np.fmin((self.exact[1] - self.exact[0]) ** 2, 100) / 2

    @property
    def noise(self) -> float:
        """The mean of `variances` / `relative_variances`, over the points that are as high as the median member."""
        return float(np.mean((self.variances / self.relative_variances)[self._is_high]))

    @property
    @np.errstate(invalid="ignore")
    def is_erratic(self) -> bool:
        """Whether the two estimates differ widely at any point that matters."""
        return bool((np.ptp(self.exact, axis=0) > _ERRATIC)[self.matters].any())

    @property
    @np.errstate(invalid="ignore")
    def _errors(self) -> np.ndarray:
        """(2, point): log(exact / target), less the bias of the log, and centred on the high points."""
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
        """Whether the exact density is well above the target, widened by `power`, at a point that matters."""
        depths = np.minimum(self.target.max() - self.target.min(axis=0), 1e6)
        allowed = _HIDDEN + 2 * (self.noise * self.relative_variances / 2) ** 0.5 + (1 - power) * depths
        return bool((self._errors.min(axis=0) > allowed)[self.matters].any())
