"""Diffusions against their closed forms: log GBM is a random walk, and Ornstein-Uhlenbeck an autoregression."""

import functools

import numpy as np
import oracles
import pytest
from support import CONFIGS, TOLERANCE, assert_agrees, inference_of, quick, z_scores

import ismcmc
from ismcmc.cluster.local import TASK_SECONDS
from ismcmc.inference.paths import simulate_paths
from ismcmc.runs.preparation import open_run
from ismcmc.storage.store import Store

TIMES = np.array([1.0, 1.5, 3.0, 4.0, 4.25, 6.0])
Y = np.array([0.6, 0.2, np.nan, 1.9, 1.5, 2.6])


def gbm_smoother(drift, volatility=0.5, sd_obs=0.6):
    log_likelihood, mean, covariance = oracles.gaussian_posterior(
        Y, (drift - volatility**2 / 2) * TIMES, volatility**2 * np.minimum.outer(TIMES, TIMES), sd_obs
    )
    return oracles.Smoothed(log_likelihood, np.exp(mean + np.diag(covariance) / 2), None, None)


@functools.cache
def gbm_case():
    parameters = {"drift": "uniform(0, 1.2)", "volatility": 0.5, "sd_obs": 0.6}
    model = ismcmc.Model({"t": TIMES, "y": Y}, y="y", time="t", latent="gbm", family="gaussian", parameters=parameters)
    return model, *oracles.posterior_by_quadrature(gbm_smoother, "drift", 0, 1.2)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"level": 2}, {}),
        ({"level": 0}, {"estimator": "is1", "particles": 16}),
        ({"level": 2, "sampler": "da"}, {}),
        ({"sampler": "pm"}, {}),
    ],
)
def test_gbm_on_a_fine_mesh_at_uneven_times(first, second):
    model, expected, log_evidence = gbm_case()
    assert_agrees(quick(model, 6000, 1000, phase1=first, level=7, **second), expected, log_evidence)


@pytest.mark.parametrize("estimator", ["is2", "simple"])
def test_multilevel_removes_the_bias_of_a_coarse_mesh(estimator):
    model, expected, log_evidence = gbm_case()
    coarse = quick(model, 30_000, 1000, phase1={"level": 0}, level=0)
    assert abs(z_scores(coarse, expected)["drift"]) > 3 * TOLERANCE
    fit = quick(model, 60_000, 1000, phase1={"level": 0, "learn": False}, weighting="multilevel", estimator=estimator)
    assert_agrees(fit, expected, log_evidence)
    assert abs(z_scores(fit, expected, "approx_mean")["drift"]) > 2 * TOLERANCE

    last = fit.expect(lambda theta, x: x["state"][-1]).loc["f"]  # from the three signed paths
    assert abs(last["mean"] - expected["state[6]"]) < TOLERANCE * last["mcse"]
    below = fit.expect(lambda theta, x: x["state"][-1] < fit.estimates["state[6]"]["q97.5"]).loc["f"]
    assert abs(below["mean"] - 0.975) < TOLERANCE * below["mcse"] < 0.1
    assert (fit._result.reducer.sample.weights < 0).any()
    assert "negative" in " ".join(fit.summary()["notes"])
    with pytest.raises(ismcmc.InputError, match="cannot be resampled"):
        fit.resample()


@pytest.mark.parametrize("initial_state", [None, 1.5])
def test_ornstein_uhlenbeck_with_counts(initial_state):
    y, rate, sigma = [3, 0, np.nan, 5, 1], 0.6, 0.7
    rho, variance = np.exp(-rate), sigma**2 / (2 * rate)

    def smoother(mu):
        grid, step_sd = np.linspace(-5, 6, 300), np.sqrt(variance * (1 - rho**2))
        first = (mu, variance**0.5) if initial_state is None else (mu + rho * (initial_state - mu), step_sd)
        potentials = oracles.LOG_DENSITY["poisson"](np.array(y)[:, None], grid, 1, {})
        transition = oracles.stats.norm.pdf(grid, mu + rho * (grid[:, None] - mu), step_sd)
        return oracles.grid_smoother(potentials, grid, oracles.stats.norm.pdf(grid, *first), transition)

    parameters = {"mu": "uniform(-1, 2)", "rate": rate, "sigma": sigma}
    model = ismcmc.Model(y, latent="ou", family="poisson", initial_state=initial_state, parameters=parameters)
    fit = quick(model, 20_000, 1000, phase1={"level": 1}, weighting="multilevel")
    assert_agrees(fit, *oracles.posterior_by_quadrature(smoother, "mu", -1, 2))


def test_one_step_is_milsteins():
    """Its third moment tells it from Euler's step, which is symmetric."""
    model = ismcmc.Model(
        [0.0], latent="gbm", family="gaussian", parameters={"drift": 0.5, "volatility": 0.3, "sd_obs": 1}
    )
    theta = model._problem.posterior.parameters.complete(np.zeros((20_000, 0)))
    x = simulate_paths(model._problem.inference, theta, 0, np.random.default_rng(1)).states.ravel() - 1.5
    half = 0.3**2 / 2
    for power, moment in ((1, 0), (2, 0.3**2 + 2 * half**2), (3, 6 * 0.3**2 * half + 8 * half**3)):
        assert abs(np.mean(x**power) - moment) < TOLERANCE * np.std(x**power) / np.sqrt(len(x))


def test_a_vector_diffusion_is_the_spline():
    latent = ismcmc.Diffusion(
        lambda x: (x[1], 0),
        lambda sigma: ((0.0,), (sigma,)),
        initial=(0, 0),
        states=["level", "slope"],
        signal=lambda x: x[0],
    )

    def smoother(sigma):
        covariance = oracles.spline_covariance([0, *TIMES], sigma, 0)[1:, 1:]
        return oracles.Smoothed(*oracles.gaussian_posterior(Y, 0, covariance, 0.6)[:2], None, None)

    parameters = {"sigma": "uniform(0.1, 1.5)", "sd_obs": 0.6}
    model = ismcmc.Model({"t": TIMES, "y": Y}, y="y", time="t", latent=latent, family="gaussian", parameters=parameters)
    fit = quick(model, 5000, 1000, phase1={"level": 2}, weighting="multilevel")
    assert_agrees(fit, *oracles.posterior_by_quadrature(smoother, "sigma", 0.1, 1.5, "level"))


def boxed(y, signal):
    return 0.0 if abs(y - signal) < 0.5 else -np.inf


def test_a_coarse_filter_that_can_vanish_is_inflated_or_refused():
    y, rho = np.array([0.3, -0.2, 0.5]), np.exp(-1)
    parameters = {"mu": "uniform(-1, 1)", "rate": 1.0, "sigma": 1.0}
    model = ismcmc.Model(y, latent="ou", family=ismcmc.Family(boxed), parameters=parameters)
    with pytest.raises(ismcmc.InputError, match=r"C4.*phase1\.inflation"):
        quick(model, phase1={"particles": 2})
    assert quick(model, 50, 10, phase1={"learn": False})._result.store.header.start.log_inflation is not None

    def smoother(mu):
        grid, normal = np.arange(-0.995, 1.2, 0.01), oracles.stats.norm.pdf  # cells that end at the boxes' edges
        transition = normal(grid, mu + rho * (grid[:, None] - mu), np.sqrt((1 - rho**2) / 2))
        potentials = np.where(np.abs(y[:, None] - grid) < 0.5, 0, -np.inf)
        return oracles.grid_smoother(potentials, grid, normal(grid, mu, 0.5**0.5), transition)

    fit = quick(model, 20_000, 1000, phase1={"particles": 2, "inflation": 1.0, "level": 2}, level=8)
    assert_agrees(fit, *oracles.posterior_by_quadrature(smoother, "mu", -1, 1, nodes=16))


def test_in_the_papers_set_up_each_state_is_worth_a_task():
    model = ismcmc.Model.from_config(CONFIGS / "gbm.toml")
    _, (record, _) = open_run(model._problem, Store(None), 1, overwrite=False, corrected=True)
    assert record.work > TASK_SECONDS * 1e9


@pytest.mark.parametrize(
    ("first", "second", "reason"),
    [
        ({"approximation": "local"}, {}, "no Laplace approximation"),
        ({}, {"weighting": "psi"}, "no Laplace approximation"),
        ({}, {"smoother": "backward_sampling"}, "transition density"),
        ({"sampler": "da"}, {"weighting": "multilevel"}, "signed weights"),
        ({}, {"estimator": "approximate"}, "ismcmc summary"),
        ({}, {"level": 40}, "at most 24"),
    ],
)
def test_what_cannot_work_is_refused(first, second, reason):
    with pytest.raises(ismcmc.InputError, match=reason):
        quick(gbm_case()[0], phase1=first, **second)


def test_a_long_gap_does_not_make_a_step_explode():
    times = np.array([1.0, 2, 3, 4, 5, 305, 306, 307])
    y = np.array([0.9, 0.2, -0.4, 0.3, 1.2, -0.8, -0.1, 0.6])

    def smoother(rate):
        covariance = np.exp(-rate * np.abs(np.subtract.outer(times, times))) / (2 * rate)
        return oracles.Smoothed(*oracles.gaussian_posterior(y, 0, covariance, 0.8)[:2], None, None)

    parameters = {"rate": "uniform(0.1, 2)", "mu": 0, "sigma": 1, "sd_obs": 0.8}
    model = ismcmc.Model({"t": times, "y": y}, y="y", time="t", latent="ou", family="gaussian", parameters=parameters)
    assert_agrees(quick(model, 3000, level=6), *oracles.posterior_by_quadrature(smoother, "rate", 0.1, 2))
    assert inference_of(model)._mesh[1].tolist() == [1, 1, 1, 1, 1, 75, 1, 1]
