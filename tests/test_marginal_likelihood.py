"""The marginal likelihood, with its error, against dense algebra."""

import numpy as np
import oracles
from scipy import stats
from support import TOLERANCE, quick

import ismcmc


def regression(count):
    rng, names = np.random.default_rng(count), [f"x{i}" for i in range(count)]
    x, y = rng.normal(size=(50, count)), rng.normal(size=50)
    parameters = {"mu": 0, "rho": 0.5, "sigma": 0.5, "sd_obs": 0.7} | {f"beta_{name}": "normal(0, 1)" for name in names}
    data = {"y": y} | dict(zip(names, x.T, strict=True))
    model = ismcmc.Model(data, y="y", covariates=names, latent="ar1", family="gaussian", parameters=parameters)
    return model, oracles.gaussian_posterior(y, 0, oracles.arma_covariance(50, [0.5], [], 0.5) + x @ x.T, 0.7)[0]


def sampled(model, *lengths):
    """With the coefficients in the chain."""
    return quick(model, *lengths, phase1={"integrate": False})


def evidence(fit):
    return fit.diagnostics["log_marginal_likelihood"], fit.diagnostics["log_marginal_likelihood_se"]


def test_many_parameters_bring_no_bias_and_a_longer_chain_less_error():
    model, exact = regression(30)
    (short, rough), (long, fine) = (evidence(sampled(model, iterations, 10_000)) for iterations in (20_000, 110_000))
    assert abs(short - exact) < TOLERANCE * rough
    assert abs(long - exact) < TOLERANCE * fine < TOLERANCE * rough / 2


def test_the_error_is_honest():
    model, exact = regression(4)
    found, errors = np.array([evidence(sampled(model, 2000, 500, seed)) for seed in range(30)]).T
    scores = (found - exact) / errors
    assert abs(scores.mean()) < TOLERANCE / 30**0.5
    assert 1e-4 < stats.chi2.cdf(scores @ scores, 30) < 1 - 1e-4


def test_a_chain_that_is_too_short_gives_none_and_says_why():
    diagnostics = sampled(regression(30)[0], 125, 100).diagnostics
    assert diagnostics["log_marginal_likelihood"] is None
    assert "phase1.iterations" in diagnostics["log_marginal_likelihood_reason"]
