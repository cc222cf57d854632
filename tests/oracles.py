"""Independent answers: dense linear algebra, quadrature and SciPy's densities. Nothing here imports ismcmc."""

from typing import NamedTuple

import numpy as np
from scipy import signal, special, stats

LOG_DENSITY = {
    "poisson": lambda y, s, u, p: stats.poisson.logpmf(y, u * np.exp(s)),
    "binomial": lambda y, s, u, p: stats.binom.logpmf(y, u, special.expit(s)),
    "negative_binomial": lambda y, s, u, p: stats.nbinom.logpmf(
        y, p["dispersion"], p["dispersion"] / (p["dispersion"] + u * np.exp(s))
    ),
    "gamma": lambda y, s, u, p: stats.gamma.logpdf(y, p["shape"], scale=u * np.exp(s) / p["shape"]),
    "gaussian": lambda y, s, u, p: stats.norm.logpdf(y, s, p["sd_obs"]),
    "student_t": lambda y, s, u, p: stats.t.logpdf(y, p["df"], s, p["sd_obs"]),
    "sv": lambda y, s, u, p: stats.norm.logpdf(y, 0, np.exp(s / 2)),
    "sv_t": lambda y, s, u, p: stats.t.logpdf(y, p["df"], 0, np.exp(s / 2)),
    "lognormal": lambda y, s, u, p: stats.lognorm.logpdf(y, p["sd_obs"], scale=u * np.exp(s)),
    "beta": lambda y, s, u, p: stats.beta.logpdf(y, *shapes(s, p)),
    "beta_binomial": lambda y, s, u, p: stats.betabinom.logpmf(y, u, *shapes(s, p)),
    "zero_inflated_poisson": lambda *arguments: inflated("poisson", *arguments),
    "zero_inflated_negative_binomial": lambda *arguments: inflated("negative_binomial", *arguments),
}


def shapes(s, p):
    return p["precision"] * special.expit(s), p["precision"] * special.expit(-s)


def inflated(family, y, s, u, p):
    counted = np.log1p(-p["zero_inflation"]) + LOG_DENSITY[family](y, s, u, p)
    return np.where(y == 0, np.log(p["zero_inflation"] + np.exp(counted)), counted)


def walk_covariance(n, sd, initial_variance):
    return initial_variance + sd**2 * np.minimum.outer(np.arange(n), np.arange(n))


def harmonics_covariance(n, period, count, sd, initial_variance):
    """A rotation keeps a spherical law, so each pair is a random walk seen from a turning frame."""
    lags = np.subtract.outer(np.arange(n), np.arange(n))
    return walk_covariance(n, sd, initial_variance) * sum(
        np.cos(2 * np.pi * j / period * lags) for j in range(1, count + 1)
    )


def cycle_covariance(n, period, rho, sd):
    lags = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    return sd**2 / (1 - rho**2) * rho**lags * np.cos(2 * np.pi * lags / period)


def structural_covariances(n, sds, period=None, initial_variance=100.0):
    """The covariance over time of each component, from the definitions. Level and season are independent."""
    shocks = np.eye(2 * n)
    level, slope = np.zeros((n, 2 * n)), np.zeros((n, 2 * n))
    level[0] = initial_variance**0.5 * shocks[0]
    slope[0] = initial_variance**0.5 * shocks[n] * ("sd_slope" in sds)
    for t in range(1, n):
        level[t] = level[t - 1] + slope[t - 1] + sds["sd_level"] * shocks[t]
        slope[t] = slope[t - 1] + sds.get("sd_slope", 0) * shocks[n + t]
    parts = {"level": level @ level.T, "noise": sds.get("sd_noise", 0) ** 2 * np.eye(n)}
    if period:
        shocks = np.eye(n + period - 2)
        season = list(initial_variance**0.5 * shocks[: period - 1])
        for t in range(1, n):
            season.append(-sum(season[-(period - 1) :]) + sds["sd_seasonal"] * shocks[period - 2 + t])
        parts["seasonal"] = np.array(season[-n:]) @ np.array(season[-n:]).T
    return parts


def arma_covariance(n, ar, ma, sigma):
    response = signal.lfilter([1, *ma], [1, *(-np.array(ar))], np.eye(1, 3000)[0])
    lags = [sigma**2 * response[: 3000 - k] @ response[k:] for k in range(n)]
    return np.array(lags)[np.abs(np.subtract.outer(np.arange(n), np.arange(n)))]


def spline_covariance(times, sigma, initial_variance):
    t = np.asarray(times) - times[0]
    low, gap = np.minimum.outer(t, t), np.abs(np.subtract.outer(t, t))
    return initial_variance * (1 + np.outer(t, t)) + sigma**2 * (low**3 / 3 + low**2 * gap / 2)


def gaussian_posterior(y, mean, covariance, sd, cross=None):
    """log L, and the posterior mean and covariance of the signal, or of a centred part with covariance `cross`."""
    seen = np.isfinite(y)
    total = covariance[np.ix_(seen, seen)] + sd**2 * np.eye(seen.sum())
    part = covariance if cross is None else cross
    gain = np.linalg.solve(total, part[seen]).T
    residual = (y - mean)[seen]
    log_likelihood = -0.5 * (residual @ np.linalg.solve(total, residual) + np.linalg.slogdet(2 * np.pi * total)[1])
    return log_likelihood, (mean if cross is None else 0) + gain @ residual, part - gain @ part[seen]


def dense_laplace(log_density, mean, covariance):
    """log L_a and the mode, by Newton's method on numerical derivatives."""
    s, step = np.array(mean, float), 1e-3
    for _ in range(200):
        values = [np.nan_to_num(log_density(s + k * step)) for k in (-1, 0, 1)]
        slope, curvature = (values[2] - values[0]) / (2 * step), (2 * values[1] - values[0] - values[2]) / step**2
        matrix = np.eye(len(s)) + curvature[:, None] * covariance
        pull = np.linalg.solve(matrix, slope + curvature * (s - mean))
        s += np.clip(mean + covariance @ pull - s, -1, 1)
    return values[1].sum() - 0.5 * pull @ (s - mean) - 0.5 * np.linalg.slogdet(matrix)[1], s


class Smoothed(NamedTuple):
    log_likelihood: float
    mean: np.ndarray
    variance: np.ndarray
    lag_covariance: np.ndarray


def grid_smoother(potentials, grid, first, transition):
    """Forward-backward on a grid. `potentials` is (time, grid), and transition[i, j] a density from i to j."""
    width = grid[1] - grid[0]
    potentials = np.where(np.isnan(potentials), 1.0, np.exp(potentials))
    forward, log_likelihood = [], 0.0
    for t, potential in enumerate(potentials):
        mass = (forward[-1] @ transition if t else first) * width * potential
        log_likelihood += np.log(mass.sum())
        forward.append(mass / mass.sum())
    backward, marginals, products = np.ones(len(grid)), [forward[-1]], []
    for t in range(len(potentials) - 2, -1, -1):
        ahead = potentials[t + 1] * backward
        backward = transition @ ahead
        total = forward[t] @ backward
        products.insert(0, (forward[t] * grid) @ transition @ (ahead * grid) / total)
        marginals.insert(0, forward[t] * backward / total)
        backward /= backward.max()
    mean = np.array(marginals) @ grid
    return Smoothed(log_likelihood, mean, np.array(marginals) @ grid**2 - mean**2, products - mean[1:] * mean[:-1])


def ar1_smoother(log_density, y, size, p, points=300):
    spread = p["sigma"] / np.sqrt(1 - p["rho"] ** 2)
    grid = p["mu"] + spread * np.linspace(-8, 8, points)
    transition = stats.norm.pdf(grid, p["mu"] + p["rho"] * (grid[:, None] - p["mu"]), p["sigma"])
    size = np.broadcast_to(size, len(y))
    potentials = log_density(np.asarray(y, float)[:, None], grid, size[:, None], p)
    return grid_smoother(potentials, grid, stats.norm.pdf(grid, p["mu"], spread), transition)


def posterior_by_quadrature(smoother, name, low, high, state="state", nodes=30):
    """With a uniform prior on one parameter: the posterior means, and the log marginal likelihood."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    values = low + (high - low) * (points + 1) / 2
    results = [smoother(value) for value in values]
    logs = np.array([result.log_likelihood for result in results]) + np.log(weights / 2)
    posterior, means = special.softmax(logs), np.array([result.mean for result in results])
    expected = {name: posterior @ values, f"{state}[1]": posterior @ means[:, 0]}
    return expected | {f"{state}[{means.shape[1]}]": posterior @ means[:, -1]}, special.logsumexp(logs)
