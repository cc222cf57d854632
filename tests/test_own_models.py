"""The examples in configs/own, each against an exact answer or a built-in twin."""

import itertools
import math

import numpy as np
import oracles
import pytest
from scipy import special, stats
from support import CONFIGS, TOLERANCE, ar1_model, assert_agrees, assert_twins, laplace_of, quick

import ismcmc

OWN = CONFIGS / "own"


def example(name, tmp_path=None, columns=None, **parameters):
    settings = {f"parameters.{key}": value for key, value in parameters.items()}
    if columns:
        rows = [",".join(columns), *(",".join(map(str, row)) for row in zip(*columns.values(), strict=True))]
        (tmp_path / "data.csv").write_text("\n".join(rows) + "\n")
        settings["data.path"] = str(tmp_path / "data.csv")
    return ismcmc.Model.from_config(OWN / f"{name}.toml", settings)


def test_time_varying_dynamics_and_their_forecast():
    model = example("cycle", sd_level=0.1, sd_cycle=1.0, damping=0.95, period="uniform(6, 20)", sd_obs=0.4)
    timeline = model._problem.table.timeline
    t, y = (
        np.array(timeline.positions + timeline.future(2).positions),
        np.append(model._problem.table.columns["y"], [np.nan] * 2),
    )

    def smoother(period, rows=-2):
        gap, level = np.abs(np.subtract.outer(t, t)), 9 + 0.01 * (np.minimum.outer(t, t) - t[0])
        total = level + 0.95**gap * np.cos(2 * np.pi * gap / period)
        log_likelihood, mean, _ = oracles.gaussian_posterior(y, 0, total, 0.4, level if rows else None)
        return oracles.Smoothed(log_likelihood, mean[:rows], None, None)

    fit = quick(model)
    assert_agrees(fit, *oracles.posterior_by_quadrature(smoother, "period", 6, 20, "level", nodes=80))
    ahead = oracles.posterior_by_quadrature(lambda period: smoother(period, None), "period", 6, 20, "y", nodes=80)[0]
    forecast = fit.predict(2).loc["y_mean"].iloc[-1]
    assert abs(forecast["mean"] - ahead[f"y[{len(y)}]"]) < TOLERANCE * forecast["mcse"]


def test_two_series_with_their_own_families_and_partly_missing_rows(tmp_path):
    cases, admissions = np.array([9, np.nan, 2]), np.array([1, 4, np.nan])
    fixed = {"mu_cases": 1.5, "mu_admissions": 0.5, "rho": 0.6, "sigma": 0.5, "dispersion": 4.0}
    model = example(
        "bivariate", tmp_path, {"cases": cases, "admissions": admissions}, **fixed, correlation="uniform(-0.9, 0.9)"
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(18)
    z = np.array(list(itertools.product(nodes, repeat=4)))
    log_weights = np.log(list(itertools.product(weights / weights.sum(), repeat=4))).sum(axis=1)

    def smoother(correlation):
        """Gauss-Hermite over the four observed signals: cases at rows 1 and 3, admissions at 1 and 2."""
        whole = np.kron([[1, correlation], [correlation, 1]], oracles.arma_covariance(3, [0.6], [], 0.5))
        x = z @ np.linalg.cholesky(whole[np.ix_([0, 2, 3, 4], [0, 2, 3, 4])]).T
        logs = log_weights + oracles.LOG_DENSITY["negative_binomial"](cases[[0, 2]], 1.5 + x[:, :2], 1, fixed).sum(
            axis=1
        )
        logs += oracles.LOG_DENSITY["poisson"](admissions[:2], 0.5 + x[:, 2:], 1, {}).sum(axis=1)
        return oracles.Smoothed(special.logsumexp(logs), (special.softmax(logs) @ x)[[0, 0, 1]], None, None)

    exact = oracles.posterior_by_quadrature(smoother, "correlation", -0.9, 0.9, "case_rate", nodes=10)
    assert_agrees(quick(model, 12_000), *exact)


def test_a_family_from_its_density_alone(tmp_path):
    y, fixed = np.array([9, 0, 6, 0, 0, 12, 3]), {"mu": 1.5, "rho": 0.7, "sigma": 0.4}

    def density(y, s, u, p):
        return np.log(p["lost"] * (y == 0) + (1 - p["lost"]) * stats.poisson.pmf(y, np.exp(s)))

    exact = oracles.posterior_by_quadrature(
        lambda v: oracles.ar1_smoother(density, y, 1, fixed | {"lost": v}), "lost", 0, 1
    )
    fit = quick(example("zero_inflated", tmp_path, {"count": y}, **fixed, lost="uniform(0, 1)"), 12_000)
    assert_agrees(fit, *exact)
    assert fit.predict(1).loc["count"].iloc[0]["q2.5"] == 0


def test_a_variable_that_is_not_set_yet_is_named():
    def log_density(y, signal):
        return y * signal - rate * np.exp(signal)

    with pytest.raises(ismcmc.InputError, match="'rate' has no value yet"):
        ismcmc.Model([1, 2], latent="structural", family=ismcmc.Family(log_density), parameters={"sd_level": 1})
    rate = 1


def test_a_family_with_derivatives_and_a_helper_is_the_built_in_one():
    def mean_of(signal, exposure):
        return exposure * np.exp(signal)

    def density(y, signal, exposure):
        return y * (signal + math.log(exposure)) - mean_of(signal, exposure) - math.lgamma(y + 1)

    family = ismcmc.Family(
        density, lambda y, signal, exposure: (y - mean_of(signal, exposure), -mean_of(signal, exposure))
    )
    y, priors = [3000, 0, 5200, 4100], {"mu": "normal(0, 5)", "rho": 0.5, "sigma": 2.0}
    own, built_in = (quick(ar1_model(y, f, priors, exposure=2.0)) for f in (family, "poisson"))
    # The weights would hide a wrong curvature, and the twins share the code that takes it.
    expected, _ = oracles.dense_laplace(
        lambda s: stats.poisson.logpmf(y, 2 * np.exp(s)), np.full(4, 6.0), oracles.arma_covariance(4, [0.5], [], 2.0)
    )
    found, _ = laplace_of(ar1_model(y, family, priors | {"mu": 6.0}, exposure=2.0))
    assert found == pytest.approx(expected, abs=2e-5)
    assert_twins(own, built_in, {name: name for name in own.estimates})


def test_a_diffusion_is_its_built_in_twin(tmp_path):
    data = {"t": [1, 2, 3.5, 4, 6], "count": [6, 5, 12, 9, 25]}
    own = example("growth", tmp_path, data, rate="uniform(0, 1)", capacity=1e12, volatility=0.3)
    parameters = {"drift": "uniform(0, 1)", "volatility": 0.3}
    twin = ismcmc.Model(
        data, y="count", time="t", latent="gbm", family="poisson", initial_state=5, parameters=parameters
    )
    pairs = {"rate": "drift", "population[1]": "state[1]", "population[5]": "state[5]"}
    fit = quick(own, level=5)
    assert_twins(fit, quick(twin, seed=2, level=5), pairs)

    def smoother(rate):
        """The twins share their mesh, so they could be wrong together."""
        fine, grid = np.full(12, np.nan), np.linspace(-2, 7, 300)  # a row for each half unit of time
        fine[(2 * np.array(data["t"]) - 1).astype(int)] = data["count"]
        moves = stats.norm.pdf(grid, np.append(np.log(5), grid)[:, None] + (rate - 0.045) / 2, 0.3 / 2**0.5)
        return oracles.grid_smoother(stats.poisson.logpmf(fine[:, None], np.exp(grid)), grid, moves[0], moves[1:])

    expected, log_evidence = oracles.posterior_by_quadrature(smoother, "rate", 0, 1)
    assert_agrees(fit, {"rate": expected["rate"]}, log_evidence)


def test_an_epidemic_against_the_exact_markov_chain(tmp_path):
    size, y = 9, [1, 2, np.nan, 0]
    states = [(s, i) for s in range(size + 1) for i in range(size + 1 - s)]
    susceptible = np.array([s for s, _ in states])

    def smoother(contact):
        half_day = np.zeros((len(states), len(states)))
        for (row, (s, i)), (column, (s2, i2)) in itertools.product(enumerate(states), repeat=2):
            if s2 <= s and 0 <= (recovered := i + s - s2 - i2) <= i:
                p, q = 1 - math.exp(-contact * i / size / 2), 1 - math.exp(-0.4 / 2)
                infection = math.comb(s, s - s2) * p ** (s - s2) * (1 - p) ** s2
                half_day[row, column] = infection * math.comb(i, recovered) * q**recovered * (1 - q) ** (i - recovered)
        new_cases = np.maximum(np.subtract.outer(susceptible, susceptible), 0)
        days = [half_day @ half_day * (1 if np.isnan(c) else stats.poisson.pmf(c, 0.5 * new_cases + 0.5)) for c in y]
        first, rest = days[0][states.index((7, 2))], np.linalg.multi_dot(days[1:])
        total = (first @ rest).sum()
        means = [(first * susceptible) @ rest.sum(axis=1), 0, 0, first @ rest @ susceptible]
        return oracles.Smoothed(np.log(total), np.array(means) / total, None, None)

    model = example(
        "sir", tmp_path, {"cases": y}, contact="uniform(0.1, 3)", recovery=0.4, population=size, first_cases=2
    )
    fit = quick(model, 12_000, phase1={"level": 0}, level=1)
    assert_agrees(fit, *oracles.posterior_by_quadrature(smoother, "contact", 0.1, 3, "susceptible", nodes=12))


def test_a_simulator_with_a_cheaper_step_and_its_own_density():
    y, fixed = [0.5, np.nan, 2.0, 1.1], {"rho": 0.7, "sigma": 0.8, "sd_obs": 0.6}
    latent = ismcmc.Simulator(
        initial=lambda rng, mu, rho, sigma: rng.normal(mu, sigma / math.sqrt(1 - rho**2)),
        step=lambda x, rng, mu, rho, sigma: mu + rho * (x - mu) + rng.normal(0, sigma),
        cheap_step=lambda rng, mu: rng.normal(0.5 * mu, 1.5),
        log_density=lambda y, x, sd_obs: -0.5 * ((y - x) / sd_obs) ** 2 - math.log(sd_obs * math.sqrt(2 * math.pi)),
    )
    exact = oracles.posterior_by_quadrature(
        lambda mu: oracles.ar1_smoother(oracles.LOG_DENSITY["gaussian"], y, 1, fixed | {"mu": mu}), "mu", -2, 4
    )
    assert_agrees(quick(ismcmc.Model(y, latent=latent, parameters=fixed | {"mu": "uniform(-2, 4)"}), 12_000), *exact)


def test_random_effects_against_quadrature():
    model = example("random_effects", mu=2.0, tau="uniform(0.2, 1.5)")
    y, grid = model._problem.table.columns["count"], np.linspace(-4, 7, 1101)

    def smoother(tau):
        joint = stats.poisson.pmf(y[:, None], np.exp(grid)) * stats.norm.pdf(grid, 2, tau) * 0.01
        return oracles.Smoothed(np.log(joint.sum(axis=1)).sum(), joint @ grid / joint.sum(axis=1), None, None)

    assert_agrees(quick(model, 4000), *oracles.posterior_by_quadrature(smoother, "tau", 0.2, 1.5, "effect"))


@pytest.mark.parametrize("estimator", ["is2", "simple"])
def test_a_noisy_approximation_and_signed_weights(estimator):
    """x ~ N(mu, 1) and y = 1 ~ N(x, 1). The weights have noise of mean 1 that is often negative."""

    def approximation(mu, rng):
        return -0.1 * (mu - 0.3) ** 2 + rng.normal(-0.125, 0.5)

    def weighting(mu, rng):
        x, noise = rng.normal(mu, 1, 5), rng.normal(1, 1, 5)
        return -0.5 * (1 - x) ** 2 - 0.5 * np.log(2 * np.pi) + np.log(np.abs(noise) / 5), x[:, None], np.sign(noise)

    model = ismcmc.Model([1.0], latent=ismcmc.LatentModel(approximation, weighting), parameters={"mu": "normal(0, 1)"})
    fit = quick(model, 9000, estimator=estimator)
    assert_agrees(fit, {"mu": 1 / 3, "x[1]": 2 / 3}, stats.norm.logpdf(1, 0, 3**0.5))
    square = fit.expect(lambda theta, x: x["x"][0] ** 2).loc["f"]
    assert abs(square["mean"] - (2 / 3 + 4 / 9)) < TOLERANCE * square["mcse"]
    with pytest.raises(ismcmc.RunError, match="cannot accept"):
        quick(model, 2000, phase1={"sampler": "da"})
