"""A stress case's likelihood and end states at one θ: dense algebra for Gaussian data, and else a grid of signals."""

import functools
import math
import sys
from pathlib import Path

import numpy as np
from stress_cases import FAMILIES, INITIAL_VARIANCE, PERIOD, SCALAR, Case, scalar_dynamics

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import oracles

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_STENCIL = np.arange(-2, 4)
_LAGRANGE = np.linalg.inv(np.vander(_STENCIL, increasing=True))
IMPOSSIBLE = np.array([-np.inf, 0, 0, 0, 0])


def _moments(case: Case, p: dict[str, float]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The signal's mean and covariance, and the covariance of the first state component."""
    rows = len(case.y)
    if case.latent in SCALAR:
        (mean, sd, step), shocks = scalar_dynamics(case.latent, p), np.eye(rows)
        means, loads = [mean], [sd * shocks[0]]
        for (a, c, s), shock in zip(map(step, np.diff(case.times)), shocks[1:], strict=True):
            means.append(a * means[-1] + c)
            loads.append(a * loads[-1] + s * shock)
        return np.array(means), *[np.array(loads) @ np.array(loads).T] * 2
    if case.latent == "arima":
        rho, ma, lags = p["pacf_1"], p["ma_1"], np.abs(np.subtract.outer(case.times, case.times))
        at_lags = np.where(lags, (1 + rho * ma) * (rho + ma) * rho ** np.maximum(lags - 1, 0), 1 + 2 * rho * ma + ma**2)
        return np.zeros(rows), *[p["sigma"] ** 2 / (1 - rho**2) * at_lags] * 2
    if case.latent == "spline":
        return np.zeros(rows), *[oracles.spline_covariance(case.times, p["sigma"], INITIAL_VARIANCE)] * 2
    parts = oracles.structural_covariances(rows, p, PERIOD * (case.latent == "seasonal"), INITIAL_VARIANCE)
    return np.zeros(rows), sum(parts.values()), parts["level"]


def _dense(case: Case, p: dict[str, float]) -> np.ndarray:
    mean, covariance, part = _moments(case, p)
    seen = np.isfinite(case.y)
    if np.linalg.eigvalsh(covariance[np.ix_(seen, seen)])[0] + p["sd_obs"] ** 2 < 1e-13 * covariance.max():
        return IMPOSSIBLE
    log_likelihood, shift, left = oracles.gaussian_posterior(case.y, mean, covariance, p["sd_obs"], part)
    means, variances = (mean + shift)[[0, -1]], np.maximum(np.diag(left)[[0, -1]], 0)
    if case.latent == "gbm":
        return np.array([log_likelihood, *np.exp(means + variances / 2), *np.exp(2 * (means + variances))])
    return np.array([log_likelihood, *means, *(means**2 + variances)])


class Likelihood:
    """Gives log L, the first and the last state's means, and their mean squares.

    The grid is centre + sinh(u), with u so far apart as `spacing`: fine at the data, and as wide as the prior.
    """

    def __init__(self, case: Case, spacing: float) -> None:
        self._case, self._spacing = case, spacing
        y = case.y[np.isfinite(case.y)]
        guess = {
            "binomial": lambda: np.log((y.mean() + 0.1) / (case.size - y.mean() + 0.1)),
            "student_t": lambda: np.median(y),
            "sv": lambda: np.log(np.median(y**2) / 0.45),
            "sv_t": lambda: np.log(np.median(y**2) / 0.45),
        }.get(case.family, lambda: np.log((np.abs(y).mean() + 1 / len(y)) / case.size))
        self._centre, self._most = float(guess()), int(25 / spacing)
        self._grid = self._centre + np.sinh(spacing * np.arange(-self._most, self._most + 1))
        self._potentials = functools.lru_cache(256)(self._new_potentials)

    def _new_potentials(self, *values: float) -> tuple[np.ndarray, float]:
        case, p = self._case, dict(zip(FAMILIES[self._case.family], values, strict=True))

        def log_density(signals: np.ndarray) -> np.ndarray:
            return oracles.LOG_DENSITY[case.family](case.y[:, None], signals, case.size, p)

        # Far out SciPy loses its digits, and each log density but the t's is a straight line, or falls faster.
        ends = {"student_t": (-np.inf, np.inf), "binomial": (-25, 25), "negative_binomial": (-12, 200)}
        inner = self._grid.clip(*ends.get(case.family, (-200, 200)))
        logs, beyond = log_density(inner), self._grid - inner
        logs += np.minimum(logs - log_density(inner - np.sign(beyond)), 0) * np.abs(beyond)
        logs = np.where(np.isnan(case.y)[:, None], 0, np.where(np.isnan(logs), -np.inf, logs))
        return np.exp(logs - logs.max(axis=1, keepdims=True)), logs.max(axis=1).sum()

    def _expectation(self, grid: np.ndarray, means: np.ndarray, sd: float) -> np.ndarray:
        """Each row takes a function on the grid to its mean under a normal law.

        That is the trapezoid rule where the grid resolves the law, and else Gauss-Hermite on an interpolant.
        """
        matrix, half = np.zeros((len(means), len(grid))), len(grid) // 2
        wide = sd > 0.9 * self._spacing * np.hypot(1, means - self._centre)
        widths = self._spacing * np.hypot(1, grid - self._centre) / (sd * math.sqrt(2 * math.pi))
        matrix[wide] = np.exp(-0.5 * np.minimum(((grid - means[wide, None]) / sd) ** 2, 690)) * widths
        places = np.arcsinh(means[~wide, None] + sd * _NODES - self._centre) / self._spacing + half
        places = places.clip(2, len(grid) - 4.001)
        powers = np.vander((places % 1).ravel(), len(_STENCIL), increasing=True)
        shares = (powers @ _LAGRANGE).reshape(*places.shape, len(_STENCIL)) * (_WEIGHTS / _WEIGHTS.sum())[:, None]
        cells = len(grid) * np.flatnonzero(~wide)[:, None, None] + places.astype(int)[..., None] + _STENCIL
        np.add.at(matrix.reshape(-1), cells.ravel(), shares.ravel())
        return matrix

    def _on_grid(self, p: dict[str, float]) -> np.ndarray:
        case, gaps = self._case, np.diff(self._case.times)
        mean, sd, step = scalar_dynamics(case.latent, p)
        if case.latent in ("level", "gbm"):
            spread = math.hypot(sd, *(step(gap)[2] for gap in gaps))
            reach = 7 * spread + abs(mean) + abs(sum(step(gap)[1] for gap in gaps))
        else:
            reach = 7 * sd + abs(mean)
        half = min(int(np.arcsinh(reach + abs(self._centre) + 12) / self._spacing) + 4, self._most)
        window = slice(self._most - half, self._most + half + 1)
        potentials, log_likelihood = self._potentials(*(p[name] for name in FAMILIES[case.family]))
        grid, potentials = self._grid[window], potentials[:, window]
        moves = {gap: self._expectation(grid, a * grid + c, s) for gap in set(gaps) for a, c, s in [step(gap)]}
        states = np.exp(grid.clip(None, 100)) if case.latent == "gbm" else grid
        # The mass, and the mass times the first state and its square.
        carried = self._expectation(grid, np.array([mean]), sd) * states ** np.arange(3)[:, None]
        for row, potential in enumerate(potentials):
            carried = (carried @ moves[gaps[row - 1]] if row else carried) * potential
            if not (total := carried[0].sum()) > 0:
                return IMPOSSIBLE
            carried, log_likelihood = carried / total, log_likelihood + math.log(total)
            carried[np.abs(carried) < 1e-150] = 0  # subnormal products are slow
        first, last = carried.sum(axis=1), carried[0]
        return np.array([log_likelihood, first[1], last @ states, first[2], last @ states**2])

    def __call__(self, p: dict[str, float]) -> np.ndarray:
        with np.errstate(all="ignore"):
            return _dense(self._case, p) if self._case.family == "gaussian" else self._on_grid(p)
