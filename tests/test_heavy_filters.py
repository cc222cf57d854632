"""What makes a bootstrap filter quieter: bins of small counts, tries on noisy rows, and particles that follow θ."""

import dataclasses
import math

import numpy as np
import oracles
import pytest
from scipy import stats
from support import TOLERANCE, assert_agrees, assert_unbiased, inference_of, with_defaults

import ismcmc
from ismcmc.base.settings import Phase2Settings
from ismcmc.inference.allocation import fit_allocation
from ismcmc.inference.kinds.tries import best_tries
from ismcmc.kernels.estimator import evaluate, sample_paths
from ismcmc.phase1.surrogate.validation import Validation

PEOPLE = 30
RESURGENCE = [3, 2, 1, *[0] * 18, 2, 4, 7, 8]


def sis_answer(y, beta=0.35, gamma=0.2):
    counts = np.arange(PEOPLE + 1)
    move = np.zeros((PEOPLE + 1, 2 * PEOPLE + 1))
    for i in counts:
        caught = stats.binom.pmf(counts, PEOPLE - i, -math.expm1(-beta * i / PEOPLE))
        move[i] = np.convolve(caught, stats.binom.pmf(counts, i, math.exp(-gamma)))
    law = np.eye(PEOPLE + 1)[3]
    for value in y:
        law = law @ move[:, : PEOPLE + 1] * stats.poisson.pmf(value, counts + 0.5)
    return math.log(law.sum())


def test_an_epidemic_that_all_but_dies_is_estimated_without_bias():
    """Plain resampling loses every particle in which it survives, and is too low by a factor of 10⁷."""
    flows = {"S -> I": lambda I, beta: beta * I / PEOPLE, "I -> S": "gamma"}
    latent = ismcmc.Compartments({"S": PEOPLE - 3, "I": 3}, flows, dt=1, signal=lambda I: math.log(I + 0.5))
    model = ismcmc.Model(RESURGENCE, latent=latent, family="poisson", parameters={"beta": 0.35, "gamma": 0.2})
    assert assert_unbiased(model, sis_answer(RESURGENCE), runs=2000, particles=1024, weighting="bsf") < 1


def test_a_small_epidemic_is_not_steered():
    """It may take off early or late, and at some parameters a guided filter finds only one of those paths."""
    y = [0, 0, 1, 0, 0, 0, 2, 1, 2, 1, 0, 2, 1, 0, 0, 0, 1, 1, 1, 0, 1, 3, 0, 0, 0, 0, 2, 0, 0]
    flows = {"S -> I": lambda I, beta: beta * I / 22, "I ->": "gamma"}
    latent = ismcmc.Compartments(
        {"S": 21, "I": 1}, flows, counters={"new": "S -> I"}, dt=1, signal=lambda new: math.log(new + 0.3)
    )
    priors = {"beta": "halfnormal(2)", "gamma": "lognormal(-1, 0.6)"}
    inference = inference_of(ismcmc.Model(y, latent=latent, family="poisson", parameters=priors))
    for seed in range(3):
        assert not inference._prefers_guided_filter(np.random.default_rng(seed).uniform(0.1, 0.4, (16, 2)))


WALK = ismcmc.Simulator(lambda: 0.0, lambda x, rng, sd: x + sd * rng.standard_normal())
JUMP = np.array([0.3, -0.4, 0.1, 3.4, 3.1, 3.6])


def walk_model(sd=1.0, sd_obs=0.2):
    return ismcmc.Model(JUMP, latent=WALK, family="gaussian", parameters={"sd": sd, "sd_obs": sd_obs})


def walk_answer(sd=1.0, sd_obs=0.2):
    times = np.arange(1.0, 7)
    return oracles.gaussian_posterior(JUMP, np.zeros(6), sd**2 * np.minimum.outer(times, times), sd_obs)


def test_tries_go_to_the_noisy_row_and_leave_the_estimate_and_the_path_unbiased():
    plain = inference_of(walk_model())
    trying, settings = plain.with_tries(np.zeros((8, 0)), 0), Phase2Settings(weighting="bsf")
    assert np.argmax(trying.anchor.tries) == 3 and min(trying.anchor.tries) == 1

    runs, (log_likelihood, means) = 4000, walk_answer()[:2]
    ratios = np.exp(evaluate(trying.weighting(settings, 256), np.zeros((runs, 0)), 256) - log_likelihood)
    assert abs(ratios.mean() - 1) < TOLERANCE * ratios.std() / runs**0.5 < 0.1
    same_work = 8 * round(32 * np.mean(trying.anchor.tries))
    others = np.exp(evaluate(plain.weighting(settings, same_work), np.zeros((runs, 0)), same_work) - log_likelihood)
    assert ratios.var() < others.var() / 1.5

    many = dataclasses.replace(plain, anchor=plain.anchor._replace(tries=[5, 5, 5, 200, 5, 5]))
    paths = sample_paths(many.weighting(settings, 1024), np.zeros(0), 1024, 0, 400)[:, :, 0]
    assert (np.abs(paths.mean(axis=0) - means) < TOLERANCE * paths.std(axis=0) / 20).all()


@pytest.mark.parametrize("seed", range(5))
def test_rows_that_are_alike_get_one_try(seed):
    rng = np.random.default_rng(seed)
    assert best_tries(rng.uniform(5, 6, 50), rng.uniform(2, 3, 50), np.ones(50)) == ()


def test_the_allocation_finds_the_parameter_that_matters():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(400, 3))
    allocation = fit_allocation(z, np.exp(-z[:, 1]) * rng.chisquare(3, 400) / 3, 4)
    assert allocation.slopes[1] == pytest.approx(-0.75, abs=0.75 * TOLERANCE * 0.97 / 20)
    assert np.abs(allocation.slopes).sum() < abs(allocation.slopes[1]) + 0.1
    assert allocation.particles(512, np.array([[0, -9, 0], [0, 9, 0]])).tolist() == [2048, 128]


def test_a_target_is_not_blamed_for_the_bias_of_logs_whose_noise_varies():
    """The log of an unbiased estimate is too low by half its variance."""
    rng, points = np.random.default_rng(0), 40_000
    variances = np.exp(rng.uniform(-3, 1, points))
    logs = rng.normal(-variances / 2, variances**0.5, (2, points))
    error = (np.mean(variances**2) / points) ** 0.5
    flat = np.zeros((2, points))
    assert Validation(flat, logs, points).misfit > 2 * TOLERANCE * error
    assert abs(Validation(flat, logs, points, variances).misfit) < TOLERANCE * error


def test_a_simulator_with_no_cheap_step_gets_a_surrogate_and_particles_that_follow_theta():
    def smoother(sd):
        return oracles.Smoothed(walk_answer(sd)[0], np.zeros(1), None, None)

    expected, log_evidence = oracles.posterior_by_quadrature(smoother, "sd", 0.8, 4, nodes=60)
    fit = with_defaults(walk_model("uniform(0.8, 4)"))
    assert_agrees(fit, {"sd": expected["sd"]}, log_evidence)
    assert (fit.diagnostics["approximation"], fit.diagnostics["phase1_particles"], fit.warnings) == (
        "learned",
        None,
        [],
    )
    assert fit.diagnostics["thinning"] > 1


def test_a_stationary_start_is_steered_towards_an_outlier_on_the_first_row():
    """On the mesh of one step a row, the states are a Gaussian autoregression. Unguided starts lose a factor of 10⁵."""
    y, factor = np.array([-6.0, 0.5, -0.6]), 1 - 0.4
    loadings = np.tril(factor ** np.subtract.outer(np.arange(4.0), np.arange(4)))[1:] * [0.45 / 0.8**0.5, *[0.45] * 3]
    exact = stats.multivariate_normal.logpdf(y, cov=loadings @ loadings.T + 0.4**2 * np.eye(3))
    parameters = {"mu": 0, "rate": 0.4, "sigma": 0.45, "sd_obs": 0.4}
    inference = inference_of(
        ismcmc.Model(y, latent="ou", family="gaussian", parameters=parameters), approximation="extended", level=0
    )
    estimator = inference.weighting(Phase2Settings(weighting="psi", twisting="laplace", level=0), 32)
    ratios = np.exp(evaluate(estimator, np.zeros((2000, 0)), 32) - exact)
    assert abs(ratios.mean() - 1) < TOLERANCE * ratios.std() / 2000**0.5 < 0.05


def test_gbm_is_guided_to_an_outlier_of_thirty_sds():
    """Its log is a random walk, but for the mesh's error. With ψ softened before the outlier, sd(log V) is over 4."""
    y, drift, volatility = np.array([-0.06, -0.5, -0.4, -5.1, -0.2, -0.4]), 0.15, 0.18
    times = np.arange(1.0, 7)
    mean, covariance = (drift - volatility**2 / 2) * times, volatility**2 * np.minimum.outer(times, times)
    exact = oracles.gaussian_posterior(y, mean, covariance, 0.13)[0]
    parameters = {"drift": drift, "volatility": volatility, "sd_obs": 0.13}
    model = ismcmc.Model(y, latent="gbm", family="gaussian", parameters=parameters)
    settings = Phase2Settings(weighting="psi", twisting="laplace", level=14)
    estimator = inference_of(model, approximation="extended").weighting(settings, 32)
    ratios = np.exp(evaluate(estimator, np.zeros((100, 0)), 32) - exact)
    assert abs(ratios.mean() - 1) < TOLERANCE * ratios.std() / 100**0.5 < 0.2


def test_a_diffusion_with_an_outlier_is_guided_and_its_store_goes_on(tmp_path):
    y, parameters = [6, 4, 1, 6, 40, 10], {"mu": "normal(1.5, 0.3)", "rate": 0.5, "sigma": 0.4}
    model, twin = (ismcmc.Model(y, latent=name, family="poisson", parameters=parameters) for name in ("ou", "ou_exact"))
    fit, exact = ismcmc.run(model, tmp_path, progress=False), with_defaults(twin).estimates["mu"]
    assert fit.diagnostics["approximation"].startswith("extended")
    assert abs(fit.estimates["mu"]["mean"] - exact["mean"]) < TOLERANCE * math.hypot(
        fit.estimates["mu"]["mcse"], exact["mcse"]
    )
    assert ismcmc.run(model, tmp_path, progress=False).estimates == fit.estimates
