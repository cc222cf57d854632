"""A stress case's posterior, by the trapezoid rule over its free parameters, with the error of both grids."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats
from stress_cases import Case
from stress_likelihoods import Likelihood

_LAWS = {
    "normal": stats.norm,
    "uniform": lambda low, high: stats.uniform(low, high - low),
    "loguniform": stats.loguniform,
    "beta": lambda a, b, low=0, high=1: stats.beta(a, b, low, high - low),
    "cauchy": stats.cauchy,
    "student_t": stats.t,
    "halfnormal": lambda sd: stats.halfnorm(0, sd),
    "halfcauchy": lambda scale: stats.halfcauchy(0, scale),
    "exponential": lambda rate: stats.expon(0, 1 / rate),
    "gamma": lambda shape, rate: stats.gamma(shape, scale=1 / rate),
    "invgamma": lambda shape, scale: stats.invgamma(shape, scale=scale),
    "lognormal": lambda meanlog, sdlog: stats.lognorm(sdlog, scale=math.exp(meanlog)),
}
_SPACINGS = (0.07, 0.035, 0.0175, 0.009)
_LARGEST_LOG = 17.0
_GOOD, _USABLE = 0.006, 0.02  # errors, over the posterior sd


def prior_law(prior: str) -> Any:
    """SciPy's distribution for a prior's text."""
    name, _, numbers = prior.rstrip(")").partition("(")
    return _LAWS[name](*map(float, numbers.split(",")))


class Axis:
    """A parameter's nodes are centre + width · sinh(u) for even u, on the log, logit or plain scale."""

    def __init__(self, prior: str) -> None:
        self._law = prior_law(prior)
        self._low, self._high = self._law.support()
        self.is_log = self._low == 0 and self._high == math.inf
        with np.errstate(all="ignore"):
            quartiles = self._z(self._law.ppf([0.25, 0.5, 0.75]))
        is_tight = quartiles[2] - quartiles[0] < 0.5
        self._centre = quartiles[1] if is_tight else np.nan_to_num(self._z(np.array([0.5]))[0], posinf=0, neginf=0)
        self._width = 0.1 if is_tight else 0.7
        reach = 8 * self._law.std() + 8 if self._low == -math.inf else 25
        lowest = -reach - 15 if self._low >= 0 else -reach
        self._limits = (-60, _LARGEST_LOG) if self.is_log else (lowest, reach)
        self._ends = self._limits

    def _z(self, theta: np.ndarray) -> np.ndarray:
        if self._high < math.inf:
            return special.logit((theta - self._low) / (self._high - self._low))
        return np.log(theta) if self.is_log else theta

    def nodes(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """θ, and the log of the prior mass that each stands for."""
        u, step = np.linspace(*np.arcsinh((np.array(self._ends) - self._centre) / self._width), count, retstep=True)
        self._placed = z = self._centre + self._width * np.sinh(u)
        theta, log_jacobian = (np.exp(z), z) if self.is_log else (z, 0)
        if self._high < math.inf:
            theta = self._low + (self._high - self._low) * special.expit(z)
            log_jacobian = np.log(self._high - self._low) + special.log_expit(z) + special.log_expit(-z)
        self._log_steps = np.log(step * self._width * np.cosh(u))
        return theta, self._law.logpdf(theta) + log_jacobian + self._log_steps

    def close_in(self, log_masses: np.ndarray, log_shares: np.ndarray) -> None:
        """On the last nodes' posterior. `log_shares` are their largest parts of any moment."""
        z, log_densities = self._placed, log_masses - self._log_steps
        kept = np.flatnonzero(log_shares > -14)
        ends = np.array([self._limits[0], *z, self._limits[1]])  # an earlier pass may have cut too close
        self._ends = ends[kept[0]], ends[kept[-1] + 2]
        # The nodes go where the density bends most: at a peak, or at the edge of a plateau.
        densities = np.exp(log_densities - log_densities.max())
        bends = np.abs(np.diff(np.diff(densities) / np.diff(z))) + 1e-300
        self._centre = np.average(z[1:-1], weights=bends)
        gaps = (z[1:-1] - self._centre) ** 2 + np.exp(2 * self._log_steps[1:-1]) / 4
        unresolved = special.softmax(log_masses).max() > 0.5
        self._width = min(2 / np.average(gaps**-0.5, weights=bends), self._width if unresolved else math.inf)


class Answer(NamedTuple):
    """The parameters, the first and the last state. A mean that does not exist is infinite."""

    means: list[float]
    sds: list[float]
    errors: list[float]
    log_evidence: float
    log_evidence_error: float


class _Sweep(NamedTuple):
    points: list[dict[str, Any]]
    logs: np.ndarray  # of the masses, with an axis for each parameter
    values: np.ndarray  # and then (mean or mean square, quantity)

    def summary(self, every: int = 1) -> tuple[np.ndarray, np.ndarray, float]:
        part = (slice(None, None, every),) * self.logs.ndim
        logs, values = self.logs[part].ravel(), self.values[part].reshape(-1, *self.values.shape[-2:])
        mean, square = np.tensordot(special.softmax(logs), values, 1)
        return mean, np.sqrt(np.abs(square - mean**2)), special.logsumexp(logs) + self.logs.ndim * math.log(every)

    def log_shares(self, power: int) -> np.ndarray:
        """Each node's part of each quantity's mean size (1) or mean square (2)."""
        logs = self.logs[..., None] + power / 2 * np.log(np.abs(self.values[..., 1, :]) + 1e-300)
        return logs - special.logsumexp(logs, axis=tuple(range(self.logs.ndim)))


def _sweep(case: Case, axes: dict[str, Axis], count: int, likelihood: Likelihood) -> _Sweep:
    thetas, log_priors = zip(*(axis.nodes(count) for axis in axes.values()), strict=True)
    theta, shape = np.array(list(itertools.product(*thetas))), (count,) * len(axes)
    points = [case.parameters | dict(zip(axes, row, strict=True)) for row in theta.tolist()]
    log_prior = np.sum(list(itertools.product(*log_priors)), axis=1)
    found = np.array(
        [likelihood(p) if log > -500 else [-np.inf] * 5 for p, log in zip(points, log_prior, strict=True)], float
    )
    possible = np.isfinite(found).all(axis=1)
    found[~possible] = 0
    values = np.stack([np.hstack([theta, found[:, 1:3]]), np.hstack([theta**2, found[:, 3:]])], axis=1)
    logs = np.where(possible, found[:, 0] + log_prior, -np.inf)
    return _Sweep(points, logs.reshape(shape), values.reshape(*shape, 2, -1))


def _close_in(axes: dict[str, Axis], sweep: _Sweep) -> None:
    shares = np.maximum(sweep.log_shares(2).max(axis=-1), sweep.log_shares(0)[..., 0])
    for index, axis in enumerate(axes.values()):
        others = tuple(set(range(len(axes))) - {index})
        axis.close_in(special.logsumexp(sweep.logs, axis=others), shares.max(axis=others))


def _signal_error(sweep: _Sweep, likelihood: Likelihood, finer: Likelihood) -> float:
    """The change under a finer grid of signals, at some nodes drawn from the posterior."""
    rows = np.searchsorted(special.softmax(sweep.logs).cumsum(), (np.arange(10) + 0.5) / 10)
    changes = np.array([likelihood(sweep.points[row]) - finer(sweep.points[row]) for row in rows])
    return float((np.abs(changes[:, :3]) / [1, *sweep.summary()[1][-2:]]).mean(axis=0).max())


def answer(case: Case) -> Answer | None:
    """None where the grids cannot be made fine enough."""
    axes = {name: Axis(prior) for name, prior in case.parameters.items() if isinstance(prior, str)}
    for spacing in _SPACINGS:
        likelihood = Likelihood(case, spacing)
        for _ in range(3 if spacing == _SPACINGS[0] else 1):
            _close_in(axes, sweep := _sweep(case, axes, 41 if len(axes) == 1 else 15, likelihood))
        if (signal_error := _signal_error(sweep, likelihood, Likelihood(case, spacing / 2))) < _GOOD / 2:
            break
    if len(axes) == 1:
        counts = (81, 321, 1281)
    elif case.family == "gaussian":
        counts = (31, 61, 161)
    else:
        counts = (31, 61)
    return _integrated(case, axes, likelihood, counts, signal_error)


def answer_on_grids(case: Any, likelihood: Callable, counts: Sequence[int]) -> Answer | None:
    """For a case with an exact likelihood, on grids with so many nodes for each parameter."""
    axes = {name: Axis(prior) for name, prior in case.parameters.items() if isinstance(prior, str)}
    for _ in range(3):
        _close_in(axes, _sweep(case, axes, 15, likelihood))
    return _integrated(case, axes, likelihood, counts, 0.0)


def _integrated(
    case: Any, axes: dict[str, Axis], likelihood: Callable, counts: Sequence[int], signal_error: float
) -> Answer | None:
    for count in counts:
        sweep = _sweep(case, axes, count, likelihood)
        (means, sds, log_evidence), (rough, _, rough_evidence) = sweep.summary(), sweep.summary(2)
        at_edge = np.zeros(len(means), bool)
        for index, axis in enumerate(axes.values()):
            edge = np.exp(sweep.log_shares(1).take(-1, index)).reshape(-1, len(means)).sum(axis=0)
            at_edge |= axis.is_log & (edge > 1e-3)
        # A third of the change from half the nodes bounds the error of any rule of second order or more.
        errors = np.where(at_edge, 0, np.abs(means - rough) / 3 / sds) + signal_error
        evidence = float(log_evidence), abs(log_evidence - rough_evidence) / 3 + signal_error
        if (worst := np.max([*errors, evidence[1]])) < _GOOD:
            break
    if not worst < _USABLE:
        return None
    return Answer(np.where(at_edge, np.inf, means).tolist(), sds.tolist(), (errors * sds).tolist(), *evidence)
