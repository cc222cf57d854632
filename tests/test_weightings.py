"""Proper weighting: at a fixed θ, E[V] = L and E[V f(X)] = L E[f | y], with very few particles."""

import numpy as np
import oracles
import pytest
from support import TOLERANCE, ar1_model, inference_of, quick

import ismcmc
from ismcmc.kernels.estimator import evaluate, sample_paths
from ismcmc.kernels.particles.filter import FilterOptions
from ismcmc.kernels.particles.resampling import SCHEMES
from ismcmc.kernels.twisted.psi_apf import Twist, twisted_estimator

Y = [0, 0, 4, np.nan, 0, 1, 0, 0, 2]
THETA = {"mu": -0.5, "rho": 0.7, "sigma": 1.1}
EXACT = oracles.ar1_smoother(oracles.LOG_DENSITY["poisson"], Y, 1.0, THETA)
MODEL = ar1_model(Y, "poisson", THETA)


def assert_unbiased(weighted, expected):
    error = weighted.std(axis=0, ddof=1) / np.sqrt(len(weighted))
    assert np.all(error < 0.03 * np.maximum(np.abs(expected), 1))
    np.testing.assert_array_less(np.abs(weighted.mean(axis=0) - expected), TOLERANCE * error)


def assert_proper(fit):
    sample = fit._result.reducer.sample
    ratio = np.exp(sample.log_ratios + sample.chains[0].log_approx - EXACT.log_likelihood)[:, None]
    path = sample.read("path")[:, 0, :, 0]
    assert_unbiased(ratio, 1.0)
    assert_unbiased(ratio * sample.read("mean")[:, :, 0], EXACT.mean)
    assert_unbiased(ratio * path, EXACT.mean)
    assert_unbiased(ratio * (path - EXACT.mean) ** 2, EXACT.variance)
    gaps = path - EXACT.mean
    assert_unbiased(ratio * gaps[:, 1:] * gaps[:, :-1], EXACT.lag_covariance)
    return sample, ratio


@pytest.mark.parametrize(
    ("weighting", "twisting", "particles"),
    [("psi", "laplace", 3), ("psi", "fitted", 2), ("psi", "mixed", 5), ("spdk", "laplace", 4), ("bsf", "auto", 11)],
)
@pytest.mark.parametrize("approximation", ["local", "global"])
def test_each_weighting(weighting, twisting, particles, approximation):
    first = {"approximation": approximation}
    assert_proper(quick(MODEL, 60_000, 0, phase1=first, weighting=weighting, twisting=twisting, particles=particles))


@pytest.mark.parametrize("resampling", SCHEMES)
@pytest.mark.parametrize("resample_below", [0.6, 1.0])
@pytest.mark.parametrize(("weighting", "particles"), [("psi", 3), ("bsf", 10)])
def test_each_resampling_scheme(resampling, resample_below, weighting, particles):
    settings = {"resampling": resampling, "resample_below": resample_below, "particles": particles}
    assert_proper(quick(MODEL, 50_000, 0, weighting=weighting, twisting="laplace", **settings))


@pytest.mark.parametrize("smoother", ["backward_sampling", "forward_backward"])
@pytest.mark.parametrize(
    ("weighting", "twisting", "particles"), [("psi", "fitted", 3), ("psi", "mixed", 5), ("bsf", "auto", 10)]
)
def test_each_backward_smoother(smoother, weighting, twisting, particles):
    settings = {"weighting": weighting, "twisting": twisting, "particles": particles, "smoother": smoother}
    fit = quick(MODEL, 50_000, 0, resample_below=0.8, **settings)
    sample, ratio = assert_proper(fit)
    if smoother == "forward_backward":
        gaps = sample.read("mean")[:, :, 0] - EXACT.mean
        pairs = sample.read("lag_covariance")[:, 1:, 0] + gaps[:, 1:] * gaps[:, :-1]
        assert_unbiased(ratio * pairs, EXACT.lag_covariance)
    np.testing.assert_allclose(fit.lag_covariance()["state"], EXACT.lag_covariance, atol=0.05)


@pytest.mark.parametrize("smoother", ["filter", "backward_sampling", "forward_backward"])
@pytest.mark.parametrize(("weighting", "twisting"), [("psi", "auto"), ("psi", "mixed"), ("bsf", "auto")])
def test_two_states_with_correlated_noise(smoother, weighting, twisting):
    y = np.array([0.3, -0.5, np.nan, 1.2, 0.8])
    model = ismcmc.Model(
        y, latent="spline", family="gaussian", initial_variance=1, parameters={"sigma": 0.9, "sd_obs": 1}
    )
    log_likelihood, mean, _ = oracles.gaussian_posterior(y, 0, oracles.spline_covariance(np.arange(5), 0.9, 1), 1)
    fit = quick(model, 30_000, 0, weighting=weighting, twisting=twisting, particles=9, smoother=smoother)
    sample = fit._result.reducer.sample
    ratio = np.exp(sample.log_ratios + sample.chains[0].log_approx - log_likelihood)[:, None]
    assert_unbiased(ratio * sample.read("path")[:, 0, :, 0], mean)


@pytest.mark.parametrize("smoother", ["filter", "backward_sampling"])
def test_a_filter_that_replays_its_history_is_still_proper(smoother):
    options = FilterOptions(12, smoother=smoother, threshold=0.9, history_bytes=0)
    approximation = inference_of(MODEL).approximation()
    estimator = twisted_estimator(
        approximation, MODEL._problem.posterior.observations(), Twist(bootstrap=True), options
    )
    paths = sample_paths(estimator, np.zeros(0), 12, 0, 20_000)[:, :, 0]
    logs = np.array([evaluate(estimator, np.zeros((1, 0)), 12, run)[0] for run in range(20_000)])
    assert estimator.context.sweep.filter.run[2] == 3  # the stretch
    ratio = np.exp(logs - EXACT.log_likelihood)[:, None]
    assert_unbiased(ratio * paths, EXACT.mean)
    assert_unbiased(ratio * (paths - EXACT.mean)[:, 1:] * (paths - EXACT.mean)[:, :-1], EXACT.lag_covariance)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_particle_has_its_share_of_children_and_a_dead_one_none(scheme):
    weights = np.array([0, 0.3, 0.02, 0, 1.7, 0.6, 0])
    stream, ancestors, children = np.ones(1, np.uint64), np.zeros(7, np.int64), []
    for _ in range(5000):
        SCHEMES[scheme](weights.copy(), weights.sum(), stream, np.zeros(7), ancestors)
        children.append(np.bincount(ancestors, minlength=7))
    assert not np.array(children)[:, weights == 0].any()
    assert_unbiased(np.array(children)[:, weights > 0], 7 * weights[weights > 0] / weights.sum())


def test_the_fitted_twisting_has_less_variance_on_a_long_series():
    model = ar1_model(np.random.default_rng(1).standard_t(6, 1500), "sv", {"mu": 0.0, "rho": 0.97, "sigma": 0.2})
    sds = {
        name: quick(model, 300, 0, twisting=name, particles=8)._result.reducer.sample.log_ratios.std()
        for name in ("laplace", "fitted")
    }
    assert sds["fitted"] < 0.8 * sds["laplace"]
