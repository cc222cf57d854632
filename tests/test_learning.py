"""The learned approximation: it mends L_a, it leaves the result exact, and the store keeps it."""

import functools
import threading

import numpy as np
import oracles
from scipy import special, stats
from support import ar1_model, assert_agrees, assert_twins, quick, with_defaults

import ismcmc
from ismcmc.inference import evaluation


@functools.cache
def binary_case(rows=600):
    """Independent states, so that each row's likelihood is one integral."""
    y = np.random.default_rng(1).binomial(1, 0.75, rows)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)

    def smoother(mu):
        chance = special.expit(mu + 2 * nodes) @ weights / weights.sum()
        return oracles.Smoothed(stats.bernoulli.logpmf(y, chance).sum(), np.zeros(1), None, None)

    expected, log_evidence = oracles.posterior_by_quadrature(smoother, "mu", 0, 4, nodes=300)
    model = ar1_model(y, "binomial", {"mu": "uniform(0, 4)", "rho": 0.0, "sigma": 2.0})
    return model, {"mu": expected["mu"]}, log_evidence


def test_it_moves_a_laplace_posterior_that_is_far_off():
    model, expected, log_evidence = binary_case()
    learned, plain = (quick(model, 3000, phase1={"learn": learn}) for learn in (True, False))
    assert_agrees(learned, expected, log_evidence)
    offsets = [
        (fit.estimates["mu"]["approx_mean"] - expected["mu"]) / learned.estimates["mu"]["sd"]
        for fit in (learned, plain)
    ]
    assert abs(offsets[0]) < 0.4 < 1 < abs(offsets[1])
    assert [fit.diagnostics["approximation"] for fit in (learned, plain)] == ["local + learned", "local"]


def test_it_replaces_a_mesh_that_is_far_off():
    y = np.array([1.4, 1.7, 3.2, 3.9, 5.3, 6.1, 7.4, 8.0])
    times = np.arange(1.0, 9)

    def smoother(drift):
        mean, covariance = (drift - 0.02) * times, 0.04 * np.minimum.outer(times, times)
        return oracles.Smoothed(oracles.gaussian_posterior(y, mean, covariance, 0.3)[0], np.zeros(1), None, None)

    expected, _ = oracles.posterior_by_quadrature(smoother, "drift", 0, 3, nodes=100)
    parameters = {"drift": "uniform(0, 3)", "volatility": 0.2, "sd_obs": 0.3}
    model = ismcmc.Model(y, latent="gbm", family="gaussian", parameters=parameters)
    fit = quick(model, 2000, phase1={"level": 0}, level=9)
    assert_agrees(fit, {"drift": expected["drift"]})
    assert (fit.diagnostics["approximation"], fit.warnings) == ("learned", [])


def test_it_finds_a_plateau_that_the_approximation_hides():
    """With zero counts and a huge sigma, the likelihood is the chance that every state is negative."""
    log_sigma = np.linspace(np.log(1e-3), np.log(1e3), 400)
    z = np.linspace(-8, 8, 40_001)
    chances = [np.mean(16 * stats.norm.pdf(z) * np.exp(-np.exp(np.minimum(s * z, 50)))) for s in np.exp(log_sigma)]
    weights = np.array(chances) ** 3 * np.r_[0.5, np.ones(398), 0.5] / 399
    fit = with_defaults(ar1_model([0, 0, 0], "poisson", {"mu": 0, "rho": 0, "sigma": "loguniform(0.001, 1000)"}))
    assert_agrees(fit, {"sigma": weights @ np.exp(log_sigma) / weights.sum()}, np.log(weights.sum()))
    assert fit.estimates["sigma"]["approx_mean"] > 0.3 * fit.estimates["sigma"]["mean"]


def test_the_pilot_runs_on_the_cluster_and_a_stored_chain_keeps_what_it_learned(tmp_path, monkeypatch):
    model, submitted, call = binary_case()[0], [], evaluation._Job.__call__
    monkeypatch.setattr(evaluation, "_WORTH_SENDING", 0)

    def run(store, iterations, workers):
        first = {"chains": 2, "iterations": iterations, "burnin": 400}
        return ismcmc.run(
            model, tmp_path / store, phase1=first, compute=ismcmc.Compute(workers=workers), progress=False
        )

    def recorded(job, rows):
        if rows.recipe.weighting:
            submitted.append(threading.current_thread() is not threading.main_thread())
        return call(job, rows)

    monkeypatch.setattr(evaluation._Job, "__call__", recorded)
    whole = run("whole", 700, 2)
    assert any(submitted)
    run("parts", 500, 1)
    submitted.clear()
    assert run("parts", 700, 1).estimates == whole.estimates
    assert not submitted


def test_an_approximation_that_collapses_in_the_tail_is_replaced():
    """Laplace's is e⁻⁵⁰ too low at an sd of 1,000. The answer is that of the stress study's grid."""
    y = np.isin(np.arange(40), [0, 25]).astype(float)
    model = ismcmc.Model(y, latent="structural", family="binomial", parameters={"sd_level": "lognormal(0, 2)"})
    fit = with_defaults(model, {"phase1.iterations": 4000})
    assert fit.diagnostics["approximation"] == "learned"
    assert_agrees(fit, {"sd_level": 18.450, "level[1]": 1.1055}, -10.4485)


def test_the_units_of_the_data_change_nothing():
    """In small units the log likelihood is far above 0."""
    y = np.random.default_rng(0).gamma(5, 0.2, 60)
    parameters = {"sd_level": "halfnormal(0.2)", "shape": "gamma(2, 0.2)"}
    keys = {"latent": "structural", "family": "gamma", "initial_variance": "diffuse", "parameters": parameters}
    usual, small = (quick(ismcmc.Model(y * unit, **keys), 3000) for unit in (1, 1e-6))
    assert usual.diagnostics["approximation"] == small.diagnostics["approximation"]
    assert_twins(usual, small, {name: name for name in parameters})
