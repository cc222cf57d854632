"""Coefficients that are integrated out in Phase 1, and drawn with the states in Phase 2."""

import functools
import itertools

import numpy as np
import oracles
import pytest
from scipy import special, stats
from support import TOLERANCE, assert_agrees, assert_twins, inference_of, laplace_of, quick, with_defaults

import ismcmc
from ismcmc.kernels.estimator import evaluate


def regression(y, x, parameters, family="gaussian", **options):
    columns = {f"x{j}": column for j, column in enumerate(np.transpose(x))}
    options = {"latent": "structural"} | options
    return ismcmc.Model(
        {"y": y} | columns, y="y", covariates=list(columns), family=family, parameters=parameters, **options
    )


def integrated(fit):
    return list(fit._result.store.header.anchor.integrated)


@pytest.mark.parametrize("seed", range(20))
def test_the_likelihood_and_the_laws_against_dense_algebra(seed):
    rng = np.random.default_rng(seed)
    n, k, period = int(rng.integers(3, 80)), int(rng.integers(1, 14)), [None, 4][seed % 2]
    x, y = rng.normal(1, 1, (n, k)), np.where(rng.random(n) < 0.2, np.nan, rng.normal(size=n))
    sds, means, widths = (
        {"sd_level": 0.3} | ({"sd_seasonal": 0.1} if period else {}),
        rng.normal(size=k),
        rng.uniform(0.1, 3, k),
    )
    priors = {f"beta_x{j}": f"normal({means[j]}, {widths[j]})" for j in range(k)}
    model = regression(y, x, sds | priors | {"sd_obs": 0.7}, period=period, initial_variance=9.0)
    parts = oracles.structural_covariances(n, sds, period, 9.0)
    total = sum(parts.values()) + (x * widths**2) @ x.T
    assert laplace_of(model)[0] == pytest.approx(oracles.gaussian_posterior(y, x @ means, total, 0.7)[0], abs=1e-7)

    seen = np.isfinite(y)
    cross = np.column_stack([parts["level"][:, 0], x * widths**2])[seen]
    gain = np.linalg.solve(total[np.ix_(seen, seen)] + 0.49 * np.eye(seen.sum()), cross).T
    expected = np.append(0, means) + gain @ (y - x @ means)[seen], np.append(9, widths**2) - np.diag(gain @ cross)
    for found, wanted in zip(inference_of(model).reduced().start_law(np.zeros((1, 0))), expected, strict=True):
        np.testing.assert_allclose(np.append(found[0, 0], found[0, -k:]), wanted, atol=1e-7)


COUNTS, X = np.array([9, 4, np.nan, 21, 6, 13]), np.array([[1, 0.5], [0, -1], [1, 0], [1, 1.5], [0, 0], [0.5, 1]])
THETA = {"mu": 1.8, "rho": 0.6, "sigma": 0.25}


@functools.cache
def counts_case():
    """By a grid over the two coefficients, with the state smoothed on a grid at each point."""
    axis = np.linspace(-1.6, 2.4, 33)
    betas = np.array(list(itertools.product(axis, axis)))
    density = oracles.LOG_DENSITY["poisson"]
    runs = [oracles.ar1_smoother(density, COUNTS, np.exp(X @ beta), THETA, 120) for beta in betas]
    logs = np.array([run.log_likelihood for run in runs]) + stats.norm.logpdf(betas, [0.2, 0], [1, 0.7]).sum(axis=1)
    weights, values = special.softmax(logs), np.column_stack([betas, [run.mean[[0, -1]] for run in runs]])
    means = weights @ values
    variances = weights @ (values**2 + np.column_stack([0 * betas, [run.variance[[0, -1]] for run in runs]])) - means**2
    names = ["beta_x0", "beta_x1", "state[1]", "state[6]"]
    model = regression(
        COUNTS, X, THETA | {"beta_x0": "normal(0.2, 1)", "beta_x1": "normal(0, 0.7)"}, "poisson", latent="ar1"
    )
    log_evidence = special.logsumexp(logs) + 2 * np.log(axis[1] - axis[0])
    return (
        model,
        dict(zip(names, means, strict=True)),
        np.sqrt(variances),
        log_evidence,
        weights @ (values[:, 0] * values[:, 2]),
    )


@pytest.mark.parametrize(
    ("first", "second"),
    [
        *(({}, {"twisting": twisting, "particles": 3}) for twisting in ("laplace", "fitted", "mixed")),
        *(({}, {"weighting": weighting, "particles": 12}) for weighting in ("spdk", "bsf")),
        ({"approximation": "global"}, {"resample_below": 1.0, "particles": 20}),
        ({}, {"smoother": "backward_sampling", "particles": 9}),
        ({}, {"smoother": "forward_backward", "twisting": "mixed", "particles": 9}),
        ({"proposal": "ram"}, {"estimator": "simple", "means": "trajectory"}),
        ({"sampler": "pm"}, {"particles": 4}),
        ({"sampler": "da"}, {"twisting": "mixed", "particles": 8}),
    ],
    ids=str,
)
def test_each_weighting_against_quadrature(first, second):
    model, expected, sds, log_evidence, product = counts_case()
    fit = quick(model, 20_000, 0, phase1=first, **second)
    assert integrated(fit) == ["beta_x0", "beta_x1"]
    assert_agrees(fit, expected, log_evidence)
    np.testing.assert_allclose(
        [fit.estimates[name]["sd"] for name in expected], sds, rtol=TOLERANCE / np.sqrt(2 * 8000)
    )
    joint = fit.expect(lambda theta, states: theta["beta_x0"] * states["state"][0]).iloc[0]
    assert abs(joint["mean"] - product) < TOLERANCE * joint["mcse"]


def busy_counts(**options):
    rng = np.random.default_rng(3)
    x = rng.normal([0, 0, 50], 1, (60, 3))
    y = rng.poisson(np.exp(2 + 0.2 * np.sin(np.arange(60) * np.pi / 2) + (x - [0, 0, 50]) @ [0.3, 0, -0.2]))
    parameters = {
        "beta_x1": "student_t(4, 0, 1)",
        "sd_level": "halfnormal(0.1)",
        "beta": "normal(0, 1)",
        "sd_seasonal": 0.02,
    }
    return regression(y, x, parameters, "poisson", period=4, **options)


def test_they_keep_their_place_in_every_result(tmp_path):
    model, names = busy_counts(initial_variance="diffuse"), ["beta_x1", "sd_level", "beta_x0", "beta_x2"]
    approximate = ismcmc.run_phase1(model, tmp_path / "store", phase1={"iterations": 3000}, progress=False)
    fit, sampled = (
        ismcmc.run_phase2(tmp_path / "store", progress=False),
        quick(model, 24_000, 4000, phase1={"integrate": False}),
    )
    assert (integrated(fit), integrated(sampled)) == (["beta_x0", "beta_x2"], [])
    assert_twins(fit, sampled, {name: name for name in sampled.estimates})
    errors = [one.diagnostics["log_marginal_likelihood_se"] for one in (fit, sampled)]
    gap = fit.diagnostics["log_marginal_likelihood"] - sampled.diagnostics["log_marginal_likelihood"]
    assert abs(gap) < TOLERANCE * np.hypot(*errors)
    for one in (approximate, fit):
        assert list(one.estimates)[:4] == list(one.draws(states=False)) == list(one.resample(10, states=False)) == names
        assert None not in one.estimates["beta_x2"].values()
        assert one.estimates["beta_x2"]["approx_mean"] == pytest.approx(approximate.estimates["beta_x2"]["mean"])
        assert len(ismcmc.plots.parameters(one).axes) == len(ismcmc.plots.traces(one).axes) == 4
    assert [label.get_text() for label in ismcmc.plots.coefficients(fit).axes[0].get_yticklabels()] == [
        "x1",
        "x0",
        "x2",
    ]
    assert "The coefficients" in fit.report(tmp_path / "report.html").read_text()
    future = {"x0": 2.0, "x1": 0.0, "x2": 47.0}
    ours, theirs = (one.predict(1, future).loc["y_mean"].iloc[0] for one in (fit, sampled))
    assert abs(ours["mean"] - theirs["mean"]) < TOLERANCE * np.hypot(ours["mcse"], theirs["mcse"])


@pytest.mark.parametrize("integrate", [True, False])
def test_a_common_sd_that_is_a_parameter(integrate):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(25, 4))
    y, walk = x @ rng.normal(0.1, 0.5, 4) + rng.normal(0, 0.5, 25), oracles.walk_covariance(25, 0.1, 100)

    def smoother(sd):
        total = walk + sd**2 * x @ x.T
        weights = np.linalg.solve(total + 0.25 * np.eye(25), y - 0.1 * x.sum(axis=1))
        return oracles.Smoothed(
            oracles.gaussian_posterior(y, 0.1 * x.sum(axis=1), total, 0.5)[0], 0.1 + sd**2 * x.T @ weights, None, None
        )

    expected, log_evidence = oracles.posterior_by_quadrature(smoother, "sd_beta", 0.05, 2, "b")
    expected = {"sd_beta": expected["sd_beta"], "beta_x0": expected["b[1]"], "beta_x3": expected["b[4]"]}
    parameters = {"sd_level": 0.1, "sd_obs": 0.5, "beta": "normal(0.1, sd_beta)", "sd_beta": "uniform(0.05, 2)"}
    fit = quick(regression(y, x, parameters), 24_000, 4000, phase1={"integrate": integrate})
    assert_agrees(fit, expected, log_evidence)
    assert not fit.warnings or "bound" in fit.warnings[0]


def test_simulated_coefficients_share_their_sd():
    parameters = {"sd_level": 0.1, "sd_obs": 0.5, "beta": "normal(0, sd_beta)", "sd_beta": "lognormal(0, 2)"}
    drawn = regression(np.zeros(3), np.eye(3), parameters)._problem.posterior.parameters.draw(
        np.random.default_rng(0), 2000
    )
    assert stats.kstest((drawn[:, :3] / drawn[:, 3:]).ravel(), "norm").pvalue > 1e-4


def test_the_coefficient_of_days_with_no_cases_stays_in_the_chain():
    """Its posterior is one-sided, and normal draws about the mode would silently miss the tail."""
    y, closed = np.array([22, 30, 0, 25, 19, 0, 28, 24.0]), np.array([0, 0, 1, 0, 0, 1, 0, 0.0])
    x = np.column_stack([closed, [1, -1, 0, 1, -1, 0, 0, 0.0]])
    fit = with_defaults(
        regression(y, x, {"mu": 3.2, "rho": 0, "sigma": 0, "beta": "normal(0, 10)"}, "poisson", latent="ar1")
    )
    grid = np.linspace(-60, 3, 4000)
    weights = special.softmax(stats.norm.logpdf(grid, 0, 10) - 2 * np.exp(3.2 + grid))
    assert integrated(fit) == ["beta_x1"] and "The chain samples beta_x0" in fit.summary()["notes"][-1]
    assert_agrees(fit, {"beta_x0": weights @ grid})


@pytest.mark.parametrize(("scale", "sd_obs"), [(1, 0), (1e-7, 0.3), (1e7, 0.3)])
def test_exact_data_and_extreme_scales(scale, sd_obs):
    rng = np.random.default_rng(2)
    x = rng.normal(1013, 5, (40, 2))
    y = rng.normal(0, 0.4, 40).cumsum() + x @ [1.1, -0.5]
    parameters = {"sd_level": 0.4 * scale, "sd_obs": sd_obs * scale, "beta": f"normal(0, {3 * scale})"}
    fit = quick(regression(y * scale, x, parameters, initial_variance="diffuse"), 4000, 0)
    steps = np.diff(np.eye(40), axis=0)
    noise = 0.16 * np.eye(39) + sd_obs**2 * steps @ steps.T
    covariance = np.linalg.inv(np.eye(2) / 9 + (steps @ x).T @ np.linalg.solve(noise, steps @ x))
    means = covariance @ (steps @ x).T @ np.linalg.solve(noise, steps @ y)
    assert len(integrated(fit)) == 2 and not fit.warnings
    for j in range(2):
        assert fit.estimates[f"beta_x{j}"]["mean"] == pytest.approx(means[j] * scale, rel=1e-5)
        assert fit.estimates[f"beta_x{j}"]["sd"] == pytest.approx(
            covariance[j, j] ** 0.5 * scale, rel=TOLERANCE / np.sqrt(8000)
        )


def test_several_series_share_a_coefficient_unless_one_has_its_own():
    rng = np.random.default_rng(4)
    x, y = rng.normal(size=(12, 2)), np.where(rng.random((12, 2)) < 0.2, np.nan, rng.normal(size=(12, 2)))
    table = {"a": y[:, 0], "b": y[:, 1], "u": x[:, 0], "v": x[:, 1]}
    parameters = {"sd_level": 0.3, "sd_obs": 0.7, "beta": "normal(0, 1)", "beta_v_b": "normal(0, 2)"}
    model = ismcmc.Model(
        table, y=["a", "b"], covariates=["u", "v"], latent="structural", family="gaussian", parameters=parameters
    )
    design = np.column_stack([np.tile(x[:, 0], 2), np.kron([1, 0], x[:, 1]), np.kron([0, 2], x[:, 1])])
    total = np.kron(np.ones((2, 2)), oracles.walk_covariance(12, 0.3, 100)) + design @ design.T
    assert laplace_of(model)[0] == pytest.approx(oracles.gaussian_posterior(y.T.ravel(), 0, total, 0.7)[0], abs=1e-8)


def test_no_lane_affects_another():
    inference, theta = inference_of(busy_counts()).reduced(), np.random.default_rng(0).uniform(0.01, 2, (11, 2))
    theta[3, 1], estimator = 1e200, inference.approximation()
    np.testing.assert_array_equal(evaluate(estimator, theta), [evaluate(estimator, row[None])[0] for row in theta])


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({}, "parameters.beta_x0 is missing"),
        ({"beta": "normal(0, tau)"}, 'such as tau = "halfnormal'),
        ({"beta": "normal(0, tau)", "tau": "normal(0, 1)"}, r"outside \(0, inf\)"),
        ({"beta": "normal(0, tau)", "tau": "normal(0, tau)"}, "needs a prior above 0"),
        ({"beta": "normal(m, 1)"}, "m is not a number"),
    ],
)
def test_bad_priors(parameters, message):
    with pytest.raises(ismcmc.InputError, match=message):
        regression(np.arange(4.0), np.eye(4)[:, :1], {"sd_level": 1, "sd_obs": 1} | parameters)
