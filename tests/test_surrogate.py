"""The Gaussian process, and the surrogate that is made of it."""

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.spatial.distance import cdist
from support import TOLERANCE

from ismcmc.inference.modes import Mode
from ismcmc.models.parameters.vector import Domain, Parameters
from ismcmc.phase1.log_scale import LogScale
from ismcmc.phase1.scale import constrained, new_scale
from ismcmc.phase1.surrogate import gaussian_process as gp
from ismcmc.phase1.surrogate.estimates import ExactEstimates
from ismcmc.phase1.surrogate.evaluation import apply_rows, new_surrogate
from ismcmc.phase1.surrogate.regression import candidate, fit_surrogate
from ismcmc.phase1.surrogate.validation import Validation
from ismcmc.phase1.warmup.design import beyond_frontier
from ismcmc.phase1.warmup.smc import Population


def parameters_with(*priors):
    named = {f"p{i}": prior for i, prior in enumerate(priors)}
    return Parameters(named, dict.fromkeys(named, Domain()))


def surrogate_at(record, z, base, log_prior=0.0):
    values = np.array(base, float)
    apply_rows(new_surrogate(z.shape[1], record), z, np.full(len(z), log_prior), values)
    return values + log_prior


def some_data(rng, count):
    inputs = rng.normal(size=(count, 2))
    terms, values = np.column_stack([np.ones(count), inputs]), np.sin(2 * inputs[:, 0]) + rng.normal(0, 0.2, count)
    noise, slack = rng.uniform(0.01, 0.1, count), rng.uniform(1, 2, count)
    return gp.TrainingData(inputs, terms, values, noise, slack, np.zeros(count, bool)), np.array([0, 1, 1])


def covariance_of(data, groups, hyper):
    distances = 5**0.5 * cdist(data.inputs / hyper.lengths, data.inputs / hyper.lengths)
    kernel = hyper.kernel_variance * (1 + distances + distances**2 / 3) * np.exp(-distances)
    return kernel + data.terms * hyper.variances[groups] @ data.terms.T


@pytest.mark.parametrize("seed", range(3))
def test_the_marginal_likelihood_and_its_gradient(seed):
    rng = np.random.default_rng(seed)
    (data, groups), logs = some_data(rng, 30), rng.normal(0, 0.5, 6)
    grams = [data.terms[:, groups == g] @ data.terms[:, groups == g].T for g in (0, 1)]

    def by_scipy(logs):
        hyper = gp.Hyperparameters.from_logs(logs, 2)
        covariance = covariance_of(data, groups, hyper) + np.diag(data.noise + hyper.misfit_variance * data.slack)
        log_prior = stats.norm.logpdf(logs[:2], np.log(1.5 * 2**0.5)).sum()
        return -stats.multivariate_normal.logpdf(data.values, cov=covariance) - log_prior

    value, gradient = gp.negative_log_posterior(logs, data, grams)
    assert value + 16 * np.log(2 * np.pi) == pytest.approx(by_scipy(logs), abs=1e-4)
    np.testing.assert_allclose(gradient, optimize.approx_fprime(logs, by_scipy), atol=1e-4)


def test_the_mean_and_the_left_out_means_are_those_of_dense_algebra():
    data, groups = some_data(np.random.default_rng(0), 40)
    hyper = gp.Hyperparameters(np.array([0.8, 1.5]), np.array([2.0, 0.5]), 1.3, 0.02)
    fitted, prior = gp._mean(data, groups, hyper)[0], covariance_of(data, groups, hyper)
    precision = np.linalg.inv(prior + np.diag(data.noise + 0.02 * data.slack))
    bumps = gp.matern(cdist(data.inputs / fitted.lengths, fitted.inducing))
    means = data.terms @ fitted.coefficients + bumps @ fitted.kernel_weights
    np.testing.assert_allclose(means, prior @ precision @ data.values, atol=1e-5)
    np.testing.assert_allclose(fitted.left_out, data.values - precision @ data.values / np.diag(precision), atol=1e-5)


@pytest.mark.parametrize("alone", [False, True])
@pytest.mark.parametrize("size", [1, 2, 5, 14])
def test_it_follows_its_points_and_has_no_peak_beyond_them(size, alone):
    rng, count = np.random.default_rng(size), 400

    def exact(z):
        return -0.5 * ((z - 0.5) ** 2).sum(axis=1)

    def fitted(z, log_prior=0.0):
        return surrogate_at(record, z, np.zeros(len(z)) if alone else exact(z + 0.4), log_prior)

    z, scale = 0.5 + 1.4 * rng.normal(size=(count, size)), LogScale(parameters_with(*["normal(0, 1)"] * size))
    estimates = ExactEstimates(z, exact(z) + rng.normal(0, 0.5, count), np.ones(count), exact(z + 0.4))
    record = candidate(estimates, 0.25, [Mode(np.zeros(size), np.eye(size), 0)], scale, alone, rng).record
    new = 0.5 + rng.normal(size=(500, size))
    # No more than least squares with a line and a parabola in each coordinate would leave, and the noise's own error.
    assert np.std(fitted(new) - exact(new)) < TOLERANCE * 0.5 * ((2 * size + 1) / count) ** 0.5
    far = rng.normal(size=(2000, size))
    far *= 10 ** rng.uniform(1.3, 4, (2000, 1)) / np.linalg.norm(far, axis=1, keepdims=True)
    assert fitted(far).max() < np.median(exact(new)) - 5
    if not alone:
        assert fitted(new, -1e40).max() < -1e30


def ridge(rng, count):
    """Two uniform parameters whose product is 0.1 ± 3%: draws of z, their log density and the parameters."""
    parameters = parameters_with("uniform(0, 1)", "uniform(0, 1)")

    def log_density(z):
        theta, log_prior = constrained(new_scale(parameters), z)
        return log_prior - 0.5 * (np.log(theta.prod(axis=1) / 0.1) / 0.03) ** 2

    products = 0.1 * np.exp(0.03**2 + 0.03 * rng.normal(size=2 * count))
    first = np.exp(rng.uniform(np.log(0.08), 0, 2 * count))
    theta = np.column_stack([first, products / first])
    return parameters.unconstrained(theta[theta[:, 1] < 1][:count]), log_density, parameters


def test_it_follows_a_ridge_that_bends_and_stands_alone_where_the_approximation_is_ragged():
    rng = np.random.default_rng(0)
    z, log_density, parameters = ridge(rng, 1300)
    exact, ragged = log_density(z[:300]) + rng.normal(0, 0.5, 300), log_density(z[:300]) + rng.normal(0, 3, 300)
    modes = [Mode(z.mean(axis=0), np.linalg.cholesky(np.cov(z.T)), 0)]
    record = fit_surrogate(
        ExactEstimates(z[:300], exact, np.ones(300), ragged), 0.25, modes, LogScale(parameters), True, rng
    )
    assert record["alone"]
    assert np.std(surrogate_at(record, z[300:], np.zeros(1000)) - log_density(z[300:])) < 0.25


def test_steps_on_the_logs_keep_the_target_and_cross_a_bent_ridge():
    rng = np.random.default_rng(0)
    z, log_density, parameters = ridge(rng, 8000)
    population = Population(log_density, lambda z: np.zeros(len(z)), z[:4000], rng, parameters)
    population.power = 1.0
    for _ in range(40):
        population._accept_or_reject(np.arange(4000), *population._steps(np.arange(4000), 0.01 * np.eye(2)))
    assert stats.ks_2samp(population.z[:, 0], z[4000:, 0]).pvalue > 1e-4
    assert np.corrcoef(population.z[:, 0], z[:4000, 0])[0, 1] < 0.5


def test_design_points_go_on_where_the_high_ones_end():
    rng = np.random.default_rng(0)
    along = rng.uniform(0, 1, 500)
    z = np.column_stack([along, along**2]) + rng.normal(0, 0.002, (500, 2))
    points = beyond_frontier(ExactEstimates(z, *np.zeros((3, 500))), rng)
    assert points[:, 0].max() > 1.08 and points[:, 0].min() < -0.08
    assert np.median(np.abs(points[:, 1] - points[:, 0] ** 2)) < 0.03


@pytest.mark.parametrize("misfit", [0.0, 0.3])
def test_a_trial_tells_the_misfit_from_the_noise(misfit):
    rng, count = np.random.default_rng(0), 20_000
    target = np.tile(-rng.exponential(3, count), (2, 1))
    exact = target + misfit**0.5 * rng.normal(size=count) + rng.normal(0, 0.5, (2, count))
    trial = Validation(target, exact, count)
    assert trial.misfit == pytest.approx(misfit, abs=TOLERANCE * (misfit + 0.25) * (2 / count) ** 0.5)
    assert trial.noise == pytest.approx(0.25, rel=TOLERANCE * (4 / count) ** 0.5)
    assert not Validation(target[:, :50], target[:, :50], 40).hides_mass(1)
    assert Validation(target[:, :50], target[:, :50] + 2 * (np.arange(50) == target[0, :50].argmax()), 40).hides_mass(1)
