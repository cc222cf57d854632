"""Posteriors with several modes or a narrow ridge, with the default settings."""

import numpy as np
import oracles
import pytest
from scipy import special, stats
from support import TOLERANCE, ar1_model, assert_agrees, with_defaults

import ismcmc


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_an_ma_coefficient_and_its_inverse(seed):
    noise = np.random.default_rng(4).normal(size=151)
    y = noise[1:] + 0.4 * noise[:-1]
    ma, sigma = np.meshgrid(np.linspace(-6, 6, 601), np.linspace(0.05, 2, 391))
    # An MA(1) covariance is tridiagonal, so sines diagonalise it.
    angles = np.pi * np.arange(1, 151) / 151
    rotated = np.sin(np.outer(np.arange(1, 151), angles)).T @ y * (2 / 151) ** 0.5
    variances = sigma[..., None] ** 2 * (1 + ma[..., None] ** 2 + 2 * ma[..., None] * np.cos(angles)) + 0.01
    logs = -0.5 * (rotated**2 / variances + np.log(2 * np.pi * variances)).sum(axis=2)
    posterior = special.softmax(logs)

    parameters = {"ma_1": "uniform(-6, 6)", "sigma": "uniform(0.05, 2)", "sd_obs": 0.1}
    model = ismcmc.Model(y, latent="arima", order=[0, 0, 1], family="gaussian", parameters=parameters)
    fit = with_defaults(model, {"seed": seed})
    expected = {"ma_1": (posterior * ma).sum(), "sigma": (posterior * sigma).sum()}
    assert_agrees(fit, expected, special.logsumexp(logs) - np.log(600 * 390))
    (outer,) = [mode["share"] for mode in fit.diagnostics["modes"] if mode["means"]["ma_1"] > 1]
    share = posterior[ma > 1].sum()
    assert abs(outer - share) < TOLERANCE * (share * (1 - share) / fit.estimates["ma_1"]["ess"]) ** 0.5
    assert [text[:31] for text in fit.warnings] == ["The posterior has several modes"]


def narrow_and_heavy(a):
    return np.logaddexp(-0.5 * (a / 3) ** 2 - 40, -0.5 * ((a - 17) / 0.4) ** 2)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_broad_mode_of_no_mass_does_not_hide_a_narrow_one(seed):
    latent = ismcmc.LatentModel(narrow_and_heavy, lambda a: (narrow_and_heavy(a), [0.0]))
    fit = with_defaults(ismcmc.Model([0.0], latent=latent, parameters={"a": "normal(0, 10)"}), {"seed": seed})
    assert_agrees(fit, {"a": 17 * 100 / 100.16})
    assert (fit.diagnostics["modes"], fit.warnings) == ([], [])


def test_collinear_covariates_keep_their_ridge():
    rng, n = np.random.default_rng(1), 40
    x = 300 * rng.normal(size=n)
    y = 0.01 * x + rng.normal(size=n)
    parameters = {"mu": 0, "rho": 0.5, "sigma": 0.5, "sd_obs": 1, "beta_a": "normal(0, 10)", "beta_b": "normal(0, 10)"}
    data = {"y": y, "a": x, "b": x}
    fit = with_defaults(
        ismcmc.Model(data, y="y", covariates=["a", "b"], latent="ar1", family="gaussian", parameters=parameters)
    )
    total = oracles.arma_covariance(n, [0.5], [], 0.5) + 200 * np.outer(x, x) + np.eye(n)
    mean = 100 * x @ np.linalg.solve(total, y)
    assert_agrees(fit, {"beta_a": mean, "beta_b": mean}, oracles.gaussian_posterior(y, 0, total, 0)[0])
    assert fit.estimates["beta_a"]["sd"] == pytest.approx(50**0.5, rel=0.1)
    assert not fit.warnings


@pytest.mark.parametrize("seed", [1, 2])
def test_last_rows_that_are_a_shift_or_outliers(seed):
    y, grid = np.append(0.3 * np.random.default_rng(2).normal(size=20), [4.1, 3.9]), np.linspace(-4, 8, 600)

    def smoother(sd):
        potentials = stats.t.logpdf(y[:, None], 4, grid, 0.3)
        return oracles.grid_smoother(
            potentials, grid, stats.norm.pdf(grid, 0, 10), stats.norm.pdf(grid, grid[:, None], sd)
        )

    parameters = {"sd_level": "uniform(0.1, 1)", "sd_obs": 0.3, "df": 4}
    fit = with_defaults(ismcmc.Model(y, latent="structural", family="student_t", parameters=parameters), {"seed": seed})
    assert_agrees(fit, *oracles.posterior_by_quadrature(smoother, "sd_level", 0.1, 1, "level"))
    assert fit.diagnostics["twisting"] == "mixed"


def test_well_behaved_data_pay_for_none_of_this():
    y = np.random.default_rng(0).poisson(20, 60)
    fit = with_defaults(ar1_model(y, "poisson", {"mu": "normal(3, 1)", "rho": 0.5, "sigma": "halfnormal(1)"}))
    assert fit.diagnostics["twisting"] != "mixed"
    assert (fit.diagnostics["approximation"], fit.diagnostics["modes"], fit.warnings) == ("local", [], [])
