"""Stochastic volatility with leverage and a mean, against a grid on the joint law of each return and the next state."""

import functools

import numpy as np
import oracles
import pytest
from scipy import optimize, stats
from support import TOLERANCE, assert_agrees, assert_unbiased, inference_of, quick

import ismcmc
from ismcmc.kernels.estimator import evaluate

Y, X = np.array([0.5, -2.8, np.nan, 1.9, 0.0, -3.0]), np.array([1, -1, 0.5, 2, 0, 1.0])
FIXED = {"mu": 0.2, "rho": 0.7, "sigma": 0.6, "leverage": -0.7, "mean": 0.1, "beta_x": 0.3, "beta_z": -0.2}
GRID = np.linspace(-6.5, 7, 200)


def model_of(changes=(), family="sv", y=Y):
    table = {"y": y, "x": np.resize(X, len(y)), "z": np.resize(X[::-1], len(y))}
    parameters = {name: value for name, value in (FIXED | dict(changes)).items() if value is not None}
    return ismcmc.Model(
        table, y="y", latent="ar1", family=family, mean_covariates="x", covariates="z", parameters=parameters
    )


def log_step(p, t, h, after):
    """log p(y_t, h_{t+1} | h_t)."""
    eta = (after - p["mu"] - p["rho"] * (h - p["mu"])) / p["sigma"]
    scale, own = np.exp((h + p["beta_z"] * X[::-1][t]) / 2), stats.norm.logpdf(eta) - np.log(p["sigma"])
    centre = p["mean"] + p["beta_x"] * X[t] + scale * p["leverage"] * eta
    return own + np.nan_to_num(stats.norm.logpdf(Y[t], centre, scale * np.sqrt(1 - p["leverage"] ** 2)))


def log_first(p, h):
    return stats.norm.logpdf(h, p["mu"], p["sigma"] / np.sqrt(1 - p["rho"] ** 2))


def smoothed(p):
    """The means run one row past the data."""
    width = GRID[1] - GRID[0]
    steps = [np.exp(log_step(p, t, GRID[:, None], GRID)) * width for t in range(len(Y))]
    forward, backward = [np.exp(log_first(p, GRID)) * width], [np.ones(len(GRID))]
    for step, other in zip(steps, steps[::-1], strict=True):
        forward.append(forward[-1] @ step)
        backward.insert(0, other @ backward[0])
    return oracles.Smoothed(
        np.log(forward[-1].sum()), np.multiply(forward, backward) @ GRID / forward[-1].sum(), None, None
    )


def test_the_approximation_is_laplaces():
    def log_density(h):
        return log_first(FIXED, h[0]) + sum(log_step(FIXED, t, h[t], h[t + 1]) for t in range(len(Y)))

    mode, steps = optimize.minimize(lambda h: -log_density(h), np.zeros(7), tol=1e-10).x, 1e-3 * np.eye(7)
    # The last step is integrated exactly, as it is here: given the last state it is normal, with a constant variance.
    curvature = [
        [
            log_density(mode + a + b)
            - log_density(mode + a - b)
            - log_density(mode - a + b)
            + log_density(mode - a - b)
            for a in steps
        ]
        for b in steps
    ]
    expected = log_density(mode) - 0.5 * np.linalg.slogdet(-np.array(curvature) / 4e-6 / (2 * np.pi))[1]
    assert evaluate(inference_of(model_of()).approximation(searching=True), np.zeros((1, 0)))[0] == pytest.approx(
        expected, abs=1e-4
    )


@functools.cache
def exact(name, low, high):
    def smoother(value):
        found = smoothed(FIXED | {name: value})
        return found._replace(mean=found.mean[:-1])

    return oracles.posterior_by_quadrature(smoother, name, low, high)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({}, {}),
        ({}, {"weighting": "spdk"}),
        ({}, {"weighting": "bsf"}),
        ({"sampler": "da"}, {}),
        ({}, {"particles": 3}),
    ],
    ids=str,
)
def test_leverage_against_quadrature(first, second):
    fit = quick(model_of({"leverage": "uniform(-0.9, 0.5)"}), 22_000, 2000, phase1=first, **second)
    assert_agrees(fit, *exact("leverage", -0.9, 0.5))


@pytest.mark.parametrize("weighting", ["psi", "bsf"])
def test_each_filter_is_unbiased_under_strong_leverage(weighting):
    strong = {"leverage": -0.9, "sigma": 1.2}
    assert_unbiased(model_of(strong), smoothed(FIXED | strong).log_likelihood, 20_000, weighting=weighting)


@pytest.mark.parametrize("family", ["sv", "sv_t"])
def test_a_regression_in_the_mean_without_leverage(family):
    own, plain = {"df": 5} if family == "sv_t" else {}, {name: FIXED[name] for name in ("mu", "rho", "sigma")}

    def smoother(beta):
        def density(y, s, u, p):
            return oracles.LOG_DENSITY[family](y, s + u, 1, p)

        return oracles.ar1_smoother(density, Y - FIXED["mean"] - beta * X, FIXED["beta_z"] * X[::-1], plain | own)

    fit = quick(model_of({"leverage": None, "beta_x": "uniform(-1, 2)"} | own, family), 22_000, 2000)
    assert_agrees(fit, *oracles.posterior_by_quadrature(smoother, "beta_x", -1, 2))


def test_a_forecast_knows_the_last_return():
    ahead = quick(model_of(), 20_000, 0).predict(1, {"x": 2.0, "z": 0.0})
    state, y = ahead.loc["state"].iloc[0], ahead.loc["y"].iloc[0]
    assert abs(state["mean"] - smoothed(FIXED).mean[-1]) < TOLERANCE * state["mcse"]
    assert abs(y["mean"] - 0.7) < TOLERANCE * y["mcse"]


def test_simulated_returns_have_the_correlation():
    drawn = ismcmc.simulate(model_of(y=np.ones(6000)))
    h = drawn["true_state"].to_numpy()
    u = ((drawn["y"] - 0.1 - 0.3 * drawn["x"]) * np.exp(-(h - 0.2 * drawn["z"]) / 2)).to_numpy()
    shocks = np.array([u[:-1], (h[1:] - 0.2 - 0.7 * (h[:-1] - 0.2)) / 0.6])
    np.testing.assert_allclose(shocks @ shocks.T / 5999, [[1, -0.7], [-0.7, 1]], atol=TOLERANCE * np.sqrt(2 / 5999))


def test_what_leverage_cannot_do_is_refused():
    with pytest.raises(ismcmc.InputError, match="family = 'sv'"):
        quick(model_of({"df": 5}, "sv_t"))
    with pytest.raises(ismcmc.InputError, match="for the families sv and sv_t"):
        model_of({"sd_obs": 1}, "gaussian")
