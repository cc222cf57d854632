"""Inputs that break other packages: each gives the right answer, or says why not."""

import numpy as np
import oracles
import pytest
from scipy import stats
from support import ar1_model, assert_agrees, laplace_of, quick

import ismcmc

NAN = np.nan
FIXED = {"mu": 0.0, "rho": 0.8, "sigma": 0.6}


def against_quadrature(y, family, free=("mu", -6, 6), **sizes):
    size = np.array(next(iter(sizes.values()), 1.0))
    informative = np.where(size > 0, y, NAN)
    expected, log_evidence = oracles.posterior_by_quadrature(
        lambda v: oracles.ar1_smoother(oracles.LOG_DENSITY[family], informative, size, FIXED | {free[0]: v}),
        *free,
        nodes=60,
    )
    model = ar1_model(y, family, FIXED | {free[0]: f"uniform({free[1]}, {free[2]})"}, **sizes)
    assert_agrees(quick(model, 12_000, 2000), expected, log_evidence)


@pytest.mark.parametrize(
    ("y", "family", "sizes"),
    [
        pytest.param([0] * 30 + [1] + [0] * 29, "poisson", {}, id="almost all zero"),
        pytest.param([0] * 20, "poisson", {}, id="all zero"),
        pytest.param([NAN, NAN, 2, 5, 1, NAN], "poisson", {}, id="missing ends"),
        pytest.param([2, 5, *[NAN] * 200, 1, 0], "poisson", {}, id="long gap"),
        pytest.param([0.0, 0.0, 1.5, -0.2, 0.0], "sv", {}, id="zero returns"),
        pytest.param([5] * 12, "binomial", {"trials": 5}, id="all successes"),
        pytest.param([0, 3, 0, 1], "binomial", {"trials": [0, 5, 0, 2]}, id="no trials"),
        pytest.param([0, 3, 0, 1], "poisson", {"exposure": [0, 5, 0, 2]}, id="no exposure"),
        pytest.param([3], "poisson", {}, id="one observation"),
    ],
)
def test_awkward_data(y, family, sizes):
    against_quadrature(y, family, **sizes)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_counts_near_a_million(family):
    """Such counts pin their log mean, so a Gaussian model of the logs is exact to 1e-6."""
    y = np.round(1e6 * np.exp(0.02 * np.random.default_rng(1).normal(size=40).cumsum()))

    def smoother(sd):
        covariance = oracles.structural_covariances(40, {"sd_level": sd}, None, 400.0)["level"] + np.diag(1 / y)
        return oracles.Smoothed(*oracles.gaussian_posterior(np.log(y), 0, covariance, 0)[:2], None, None)

    expected, _ = oracles.posterior_by_quadrature(smoother, "sd_level", 0.005, 0.05, nodes=60)
    parameters = {"sd_level": "uniform(0.005, 0.05)"} | ({"dispersion": 1e14} if family != "poisson" else {})
    fit = quick(ismcmc.Model(y, latent="structural", family=family, initial_variance=400, parameters=parameters))
    assert_agrees(fit, {"sd_level": expected["sd_level"]})
    assert fit.estimates["level[40]"]["sd"] == pytest.approx(y[-1] ** -0.5, rel=0.05)
    assert not fit.warnings


def test_an_sd_of_zero_and_every_parameter_fixed():
    y, grid = np.array([3, 0, 4, 2]), np.linspace(-5, 5, 4001)
    density = stats.norm.pdf(grid, 0, 10) * stats.poisson.pmf(y[:, None], np.exp(grid)).prod(axis=0)
    fit = quick(ismcmc.Model(y, latent="structural", family="poisson", parameters={"sd_level": 0}))
    mean = density @ grid / density.sum()
    assert_agrees(fit, {"level[1]": mean, "level[4]": mean}, np.log(density.sum() * (grid[1] - grid[0])))


def test_a_state_with_no_uncertainty_is_exact():
    fit = quick(ar1_model([1, 2], "poisson", {"mu": 0.1, "rho": 0.5, "sigma": 0}), 100, 0)
    assert (fit.estimates["state[1]"]["mean"], fit.estimates["state[1]"]["sd"], fit.warnings) == (0.1, 0, [])


@pytest.mark.parametrize("scale", [1e-6, 1e7])
def test_data_on_any_scale_with_vague_priors(scale):
    y = np.random.default_rng(2).normal(size=60).cumsum() + np.random.default_rng(3).normal(size=60) + 1000

    def fitted(unit):
        priors = dict.fromkeys(["sd_level", "sd_obs"], f"uniform(0, {1e5 * unit})")
        variance = 1e8 * unit**2
        return quick(
            ismcmc.Model(y * unit, latent="structural", family="gaussian", initial_variance=variance, parameters=priors)
        )

    unit, scaled = fitted(1.0), fitted(scale)
    for name, row in scaled.estimates.items():
        assert row["mean"] / scale == pytest.approx(
            unit.estimates[name]["mean"], abs=4 * 2**0.5 * unit.estimates[name]["mcse"]
        )
        assert row["sd"] / scale == pytest.approx(unit.estimates[name]["sd"], rel=0.1)


def boxed(y, signal, width):
    return -np.log(2 * width) if abs(y - signal) < width else -np.inf


BOXED = ismcmc.Family(boxed)
STEPS = ismcmc.Simulator(lambda rng: rng.normal(0, 1), lambda x, rng: 0.8 * x + rng.normal(0, 0.6))


def boxed_model(y, width):
    return ismcmc.Model(y, latent=STEPS, family=BOXED, parameters={"width": width})


def test_filters_in_which_every_particle_dies_have_weight_zero():
    y = np.array([0.4, -0.3, 0.9])
    exact = oracles.ar1_smoother(lambda y, s, u, p: stats.uniform.logpdf(y, s - 0.7, 1.4), y, 1, FIXED, points=4000)
    fit = quick(boxed_model(y, 0.7), 30_000, 0, phase1={"particles": 64}, particles=2)
    assert_agrees(fit, {"state[1]": exact.mean[0], "state[3]": exact.mean[2]}, exact.log_likelihood)
    assert any("every particle died" in text for text in fit.warnings)


def test_data_that_the_model_cannot_produce_are_named():
    with pytest.raises(ismcmc.InputError, match="every particle"):
        quick(boxed_model([40.0, -40.0], 0.01))
    with pytest.raises(ismcmc.RunError, match="every particle died"):
        _ = quick(boxed_model(np.zeros(30), 0.2), 5, 0, phase1={"particles": 500}, particles=1).estimates


def test_a_density_with_edges_under_linear_dynamics():
    y = np.array([0.4, -0.3, 0.9])
    exact = oracles.ar1_smoother(lambda y, s, u, p: stats.uniform.logpdf(y, s - 0.7, 1.4), y, 1, FIXED, points=4000)
    fit = quick(ar1_model(y, BOXED, FIXED | {"width": 0.7}))
    assert_agrees(fit, {"state[1]": exact.mean[0], "state[3]": exact.mean[2]})
    with pytest.raises(ismcmc.RunError, match="every particle died"):
        _ = quick(ar1_model([4.0, -3.0, 9.0], BOXED, FIXED | {"width": 0.1}), 20, 0, particles=64).estimates


@pytest.mark.parametrize("sd_obs", [1e-6, 0])
def test_data_far_more_precise_than_the_state_noise(sd_obs):
    y = 5000 * np.random.default_rng(1).normal(size=40)

    def smoother(sigma):
        covariance = oracles.arma_covariance(40, [0.3], [0.5], sigma)
        return oracles.Smoothed(*oracles.gaussian_posterior(y, 0, covariance, sd_obs)[:2], None, None)

    expected, log_evidence = oracles.posterior_by_quadrature(smoother, "sigma", 0, 20_000, nodes=80)
    parameters = {"pacf_1": 0.3, "ma_1": 0.5, "sigma": "uniform(0, 20000)", "sd_obs": sd_obs}
    fit = quick(ismcmc.Model(y, latent="arima", order=[1, 0, 1], family="gaussian", parameters=parameters))
    assert_agrees(fit, {"sigma": expected["sigma"]}, log_evidence)
    assert fit.estimates["state[40]"]["mean"] == pytest.approx(y[-1], abs=1e-4)
    assert not fit.warnings


def test_a_mean_that_does_not_exist_is_withheld_and_the_quantiles_stay(caplog):
    """Far ahead, the level's variance grows faster than the prior of its sd falls."""
    model = ismcmc.Model([3, 1, 4, 2], latent="structural", family="poisson", parameters={"sd_level": "halfnormal(1)"})
    fit = quick(model, 12_000)
    frame = fit.predict(40)
    assert frame.loc["y"].iloc[-1][["mean", "sd", "mcse"]].isna().all()
    assert frame.loc["y", ["q2.5", "q50", "q97.5"]].notna().all(axis=None)
    assert frame.loc["level"].notna().all(axis=None)
    assert "are withheld" in caplog.text

    found = fit.expect(lambda theta, x: {"inverse": 1 / theta["sd_level"], "log": np.log(theta["sd_level"])})
    assert found["mean"].isna().to_dict() == {"inverse": True, "log": False}
    assert found["q50"].notna().all()


def test_gamma_data_with_next_to_no_noise_have_the_likelihood_of_a_lognormal_walk():
    y = np.exp(5 + np.random.default_rng(0).normal(0, 0.02, 2000).cumsum())
    expected = stats.norm.logpdf(np.diff(np.log(y)), 0, 0.02).sum() + stats.norm.logpdf(np.log(y[0]), 0, 10)
    for shape in (1e10, 1e12, 1e14):
        model = ismcmc.Model(y, latent="structural", family="gamma", parameters={"sd_level": 0.02, "shape": shape})
        assert laplace_of(model)[0] == pytest.approx(expected - np.log(y).sum(), abs=0.01)
