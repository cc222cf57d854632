"""The logs of the positive parameters whose z is a logit. The other coordinates stay as they are.

Data often fix a product, such as a contact rate times the share that is susceptible. On the logs that ridge is
straight, and on the logits it bends. So the surrogate is fitted on the logs, and a population takes some steps on them.
"""

import numpy as np

from ismcmc.inference.modes import Mode
from ismcmc.models.parameters.vector import Parameters

#: The scale of a step, as a multiple of the difference between two members, when one parameter is bounded. With b of
#: them it is divided by √b.
_LENGTH = 1.5


class LogScale:
    """The map from z to this scale. Arrays of points are (point, coordinate).

    `columns` are the coordinates that it changes, and `low` and `high` the bounds of their parameters.
    """

    def __init__(self, parameters: Parameters) -> None:
        bounds = np.array([[prior.low, prior.high] for prior in parameters.priors.values()]).reshape(-1, 2)
        self._is_bounded = parameters.is_bounded
        self.columns = np.flatnonzero((bounds[:, 0] >= 0) & (bounds[:, 1] < np.inf))
        self.low, self.high = bounds[self.columns].T

    @property
    def straightens(self) -> bool:
        """Whether a ridge can be straighter here than on z."""
        return bool(len(self.columns) and self._is_bounded.sum() > 1)

    @np.errstate(over="ignore", divide="ignore")
    def logs(self, z: np.ndarray) -> np.ndarray:
        """(point, coordinate): z, with log θ in place of the logit in each of `columns`."""
        logs = z.copy()
        logs[:, self.columns] = np.log(self.low + (self.high - self.low) / (1 + np.exp(-z[:, self.columns])))
        return logs

    def _log_slopes(self, z: np.ndarray) -> np.ndarray:
        """(point, column): the log of the derivative of each logit with respect to log θ."""
        logits = z[:, self.columns]
        logs = self.logs(z)[:, self.columns]
        return logs + np.logaddexp(0, logits) + np.logaddexp(0, -logits) - np.log(self.high - self.low)

    def mode(self, mode: Mode) -> Mode:
        """The mode with its normal law carried to this scale, by the delta method."""
        factor = mode.factor.copy()
        factor[self.columns] /= np.exp(self._log_slopes(mode.z[None])).T
        return Mode(self.logs(mode.z[None])[0], factor, mode.log_mass)

    @np.errstate(all="ignore")  # a step beyond a bound gives NaN
    def steps(self, z: np.ndarray, members: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Random-walk proposals on z (point, coordinate), and their log Hastings ratios (point,).

        Each step is taken on this scale, in the bounded parameters, along the difference of two random `members`. A
        step beyond a bound returns its start with a log ratio of −∞.
        """
        first, second = (self.logs(members[rng.integers(len(members), size=len(z))]) for _ in range(2))
        lengths = _LENGTH * np.exp(rng.uniform(-1, 0.5, (len(z), 1))) / self._is_bounded.sum() ** 0.5
        new = self.logs(z) + np.where(self._is_bounded, lengths * (first - second), 0)
        theta = np.exp(new[:, self.columns])
        new[:, self.columns] = np.log((theta - self.low) / (self.high - theta))
        log_ratios = (self._log_slopes(new) - self._log_slopes(z)).sum(axis=1)
        is_possible = np.isfinite(new).all(axis=1) & np.isfinite(log_ratios)
        return np.where(is_possible[:, None], new, z), np.where(is_possible, log_ratios, -np.inf)
