"""The extended Kalman approximation and its filter, against dense algebra and a filter on a grid; and ODEs."""

import math

import numpy as np
import oracles
import pytest
from scipy import special, stats
from support import assert_agrees, assert_unbiased, inference_of, quick, with_defaults

import ismcmc
from ismcmc.kernels.estimator import evaluate

NOTHING_FREE = np.zeros((1, 0))


def on_grid(x, start, mean, sd, densities):
    """The log likelihood and the last state's mean. `densities` has a row over x for each observation."""
    widths, sd = np.gradient(x), np.reshape(sd, (-1, 1))
    move = np.exp(-0.5 * ((x - mean[:, None]) / sd) ** 2) / (sd * math.sqrt(2 * math.pi)) * widths
    law, total = start * widths, 0.0
    for row, density in enumerate(densities):
        law = (law @ move if row else law) * density
        total, law = total + math.log(law.sum() + 1e-300), law / (law.sum() + 1e-300)
    return total, law @ x


def posterior_of(grid, answer):
    logs, ends = np.array([answer(value) for value in grid]).T
    weights = special.softmax(logs)
    return weights @ grid, weights @ ends, special.logsumexp(logs) - math.log(len(grid))


@pytest.mark.parametrize("seed", range(3))
def test_linear_dynamics_get_the_kalman_filter(seed):
    rng = np.random.default_rng(seed)
    values = dict(zip("abcd", rng.uniform(0.2, 0.9, 4), strict=True)) | {"sd_obs": 10.0**-seed}
    a, b, c, d, sd = values.values()
    y = rng.normal(size=(12, 2)) + np.where(rng.random((12, 2)) < 0.2, np.nan, 0)
    latent = ismcmc.NonlinearGaussian(
        lambda x, a, b: (a * x[0] - b * x[1] + 0.3, b * x[0]),
        lambda c: ((c, 0.1, 0.0), (0.2, 0.0, 0.5)),
        [1.0, -1.0],
        lambda d: (d, 2.0),
        ["u", "v"],
        signal=lambda x: (x[0] + 2 * x[1], x[1]),
    )
    transition, noise = np.array([[a, -b], [b, 0]]), np.array([[c, 0.1, 0], [0.2, 0, 0.5]])
    means, maps = [np.array([1.0, -1.0])], [np.hstack([np.diag([d, 2.0]), np.zeros((2, 33))])]
    for t in range(11):
        means.append(transition @ means[-1] + [0.3, 0])
        maps.append(transition @ maps[-1] + noise @ np.eye(3, 35, 2 + 3 * t))
    loading = np.array([[1, 2], [0, 1]])
    design = np.vstack(loading @ np.array(maps))
    exact = oracles.gaussian_posterior(y.ravel() - np.ravel(means @ loading.T), 0, design @ design.T, sd)[0]
    model = ismcmc.Model(
        dict(zip("pq", y.T, strict=True)), y=["p", "q"], latent=latent, family="gaussian", parameters=values
    )
    assert evaluate(inference_of(model).approximation(), NOTHING_FREE)[0] == pytest.approx(exact, abs=1e-5)
    assert assert_unbiased(model, exact) < 0.25  # only the few bootstrap particles are noise


def ricker(y, growth, sd, family="poisson", **parameters):
    def mean(x, growth):
        return x + growth - math.exp(x)

    latent = ismcmc.NonlinearGaussian(mean, lambda sd: sd, 0.0, 0.5, signal=lambda x: x + math.log(10))
    return ismcmc.Model(y, latent=latent, family=family, parameters={"growth": growth, "sd": sd} | parameters)


def ricker_answer(y, growth, sd, lowest=-5):
    fine = np.linspace(lowest, 4.2, 100_000)
    x = np.interp(np.arange(lowest, 70, 0.15), fine + np.exp(fine), fine)  # closer where the map is steep
    densities = stats.poisson.pmf(np.array(y)[:, None], 10 * np.exp(x))
    return on_grid(x, stats.norm.pdf(x, 0, 0.5), x + growth - np.exp(x), sd, densities)


def ricker_data(growth, sd, rows, seed):
    return ismcmc.simulate(ricker([0] * rows, growth, sd), seed)["y"].tolist()


@pytest.mark.parametrize(("growth", "lowest"), [(1.5, -5), (3.8, -60)])
def test_the_ricker_map_when_it_is_calm_and_when_it_is_chaotic(growth, lowest):
    y, grid = ricker_data(growth, 0.3, 30, 1), growth + np.linspace(-0.8, 0.8, 33)[:-1] + 0.025
    mean, end, evidence = posterior_of(grid, lambda value: ricker_answer(y, value, 0.3, lowest))
    fit = with_defaults(ricker(y, f"uniform({growth - 0.8}, {growth + 0.8})", 0.3))
    assert_agrees(fit, {"growth": mean, "state[30]": end}, evidence)
    assert not fit.warnings


def test_noise_that_depends_on_the_state_and_heavy_tailed_data():
    y, x = np.array([0.4, 1.2, 6.0, 1.0, -0.5, 0.2]), np.linspace(-14, 14, 1500)
    latent = ismcmc.NonlinearGaussian(lambda x: 1.5 * math.sin(x), lambda x: 0.4 + 0.2 * x * x / (1 + x * x), 0.0, 1.0)
    model = ismcmc.Model(y, latent=latent, family="student_t", parameters={"sd_obs": 0.2, "df": 3})
    densities = stats.t.pdf(y[:, None], 3, x, 0.2)
    exact = on_grid(x, stats.norm.pdf(x), 1.5 * np.sin(x), 0.4 + 0.2 * x * x / (1 + x * x), densities)[0]
    assert_unbiased(model, exact, twisting="mixed")


def mirrored():
    """The data do not tell x from −x, and the start favours one only a little."""
    latent = ismcmc.NonlinearGaussian(lambda x: x, lambda sd: sd, 1.0, 3.0, signal=lambda x: x * x)
    y = np.array([9.3, 10.4, 8.1, 7.7, 9.9, 11.6])
    return ismcmc.Model(y, latent=latent, family="gaussian", parameters={"sd": "uniform(0.05, 0.85)", "sd_obs": 1}), y


def test_a_run_falls_back_where_the_states_have_two_modes_and_resumes(tmp_path):
    (model, y), x = mirrored(), np.linspace(-6, 6, 500)
    densities = stats.norm.pdf(y[:, None], x * x)
    mean, end, evidence = posterior_of(
        np.arange(0.06, 0.85, 0.02), lambda sd: on_grid(x, stats.norm.pdf(x, 1, 3), x, sd, densities)
    )
    fit = ismcmc.run(model, tmp_path / "store", phase2={"weighting": "psi"}, progress=False)
    assert_agrees(fit, {"sd": mean, "state[6]": end}, evidence)
    assert any("several different paths" in note for note in fit.summary()["notes"])
    assert ismcmc.run(model, tmp_path / "store", phase2={"weighting": "psi"}, progress=False).estimates == fit.estimates


@pytest.mark.parametrize("level", [1, 4, 7])
def test_a_steered_diffusion_with_a_random_start_is_unbiased_on_any_mesh(level):
    y, parameters = np.array([0.5, 2.9, 1.0, np.nan, -1.2]), {"rate": 0.7, "mu": 0.0, "sigma": 1.0, "sd_obs": 0.3}
    model = ismcmc.Model(y, latent="ou", family="gaussian", parameters=parameters)
    steps, variances = 2**level, [1 / 1.4]
    keeps = 1 - 0.7 / steps
    for _ in y:
        variances.append(variances[-1] * keeps ** (2 * steps) + (keeps ** (2 * np.arange(steps))).sum() / steps)
    rows = np.arange(5)
    covariance = np.array(variances[1:])[np.minimum.outer(rows, rows)] * keeps ** (steps * abs(rows - rows[:, None]))
    model._problem = model._problem.overridden({"phase1.approximation": "extended"})
    exact = oracles.gaussian_posterior(y, 0, covariance, 0.3)[0]
    assert assert_unbiased(model, exact, level=level) < 0.6
    if level == 4:  # but for the start's moments, which come from 256 draws
        assert evaluate(inference_of(model).approximation(), NOTHING_FREE)[0] == pytest.approx(exact, abs=0.03)


def test_an_approximation_is_the_same_in_any_lane_and_beside_any_other():
    estimator = inference_of(ricker(ricker_data(2.5, 0.3, 20, 0), "uniform(1, 4)", "uniform(0, 1)")).approximation()
    theta = np.random.default_rng(0).uniform([1, 0.02], [4, 1], (40, 2))
    together = evaluate(estimator, theta)
    np.testing.assert_array_equal(together, [evaluate(estimator, row[None])[0] for row in theta])


def test_a_stiff_ode_needs_no_particles():
    """At Phase 1's mesh, the steps explode for a rate above 45."""
    times, grid = np.array([1.0, 2.0, 3.5, 4.0]), np.arange(10.25, 150, 0.5)
    latent = ismcmc.Diffusion(lambda x, t, rate: rate * (30 * math.sin(3 * t) - x), None, 0.0)
    table = {"t": times, "y": np.array([5.8, -9.6, -25.6, -17.3])}
    parameters = {"rate": "uniform(10, 150)", "sd_obs": 0.5}

    def answer(rate):
        x = 30 * rate * (rate * np.sin(3 * times) - 3 * np.cos(3 * times) + 3 * np.exp(-rate * times)) / (rate**2 + 9)
        return stats.norm.logpdf(table["y"], x, 0.5).sum(), x[-1]

    mean, end, evidence = posterior_of(grid, answer)
    fit = with_defaults(ismcmc.Model(table, y="y", time="t", latent=latent, family="gaussian", parameters=parameters))
    assert_agrees(fit, {"rate": mean, "state[4]": end}, evidence)
    assert (fit.diagnostics["particles"], fit.diagnostics["phase1_particles"]) == (1, None)


@pytest.mark.parametrize(
    "latent",
    [
        ismcmc.Simulator(lambda: 1.0, lambda x, a: a * x),
        ismcmc.NonlinearGaussian(lambda x, a: a * x, None, lambda a: a),
    ],
)
def test_a_map_with_no_noise_needs_no_particles(latent):
    y, grid = np.array([1.3, 1.2, 1.9]), np.arange(0.005, 2, 0.01)
    mean, end, evidence = posterior_of(grid, lambda a: (stats.norm.logpdf(y, a ** np.arange(1, 4), 0.3).sum(), a**3))
    fit = with_defaults(
        ismcmc.Model(y, latent=latent, family="gaussian", parameters={"a": "uniform(0, 2)", "sd_obs": 0.3})
    )
    assert_agrees(fit, {"a": mean, "state[3]": end}, evidence)
    assert fit.diagnostics["approximation"] == "deterministic"


def test_a_mean_far_below_the_state_keeps_its_digits():
    latent = ismcmc.NonlinearGaussian(lambda x: 120 * x * math.exp(-x), None, 1.0)
    found = ismcmc.simulate(ismcmc.Model([0] * 5, latent=latent, family="gaussian", parameters={"sd_obs": 1}))[
        "true_state"
    ]
    np.testing.assert_allclose(found[1:], (120 * found * np.exp(-found))[:-1], rtol=1e-12)


@pytest.mark.parametrize("sampler", ["pm", "da"])
def test_the_exact_samplers_take_the_steered_filter(sampler):
    y, grid = ricker_data(1.5, 0.3, 30, 1), np.arange(0.725, 2.3, 0.05)
    mean, end, _ = posterior_of(grid, lambda value: ricker_answer(y, value, 0.3))
    fit = quick(ricker(y, "uniform(0.7, 2.3)", 0.3), phase1={"sampler": sampler})
    assert_agrees(fit, {"growth": mean, "state[30]": end})
