"""The whole pipeline against quadrature."""

import functools

import numpy as np
import oracles
import pytest
from scipy import special
from support import TOLERANCE, ar1_model, assert_agrees, quick, z_scores

from ismcmc.models.families import catalogue

FIXED = {"mu": 0.2, "rho": 0.6, "sigma": 0.8}
#: The data, their sizes, the family's fixed parameters, and the free parameter with its range.
FAMILIES = {
    "poisson": ([0, 3, np.nan, 9, 0, 1], {"exposure": [1, 2, 1, 0.5, 3, 1]}, {}, ("sigma", 0.1, 2)),
    "binomial": ([0, 3, np.nan, 9, 5, 1], {"trials": [4, 3, 1, 20, 5, 1]}, {}, ("mu", -2, 3)),
    "negative_binomial": ([0, 3, np.nan, 19, 0, 1], {"exposure": 1.5}, {}, ("dispersion", 0.2, 8)),
    "gamma": ([0.1, 3, np.nan, 9, 2, 1], {"exposure": 1.5}, {}, ("shape", 0.3, 6)),
    "gaussian": ([0.1, 3, np.nan, -1, 2, 1], {}, {}, ("sd_obs", 0.3, 4)),
    "student_t": ([0.1, 0.5, np.nan, 9, 0.2, -1], {}, {"sd_obs": 0.6}, ("df", 1, 12)),
    "sv": ([0.0, -3, np.nan, 0.9, 0.0, 0.1], {}, {}, ("rho", -0.9, 0.9)),
    "sv_t": ([0.0, -0.3, np.nan, 12.0, 0.5, 0.1], {}, {}, ("df", 1, 12)),
    "lognormal": ([0.1, 3, np.nan, 9, 2, 1], {"exposure": 1.5}, {}, ("sd_obs", 0.3, 3)),
    "beta": ([0.02, 0.6, np.nan, 0.97, 0.5, 0.3], {}, {}, ("precision", 1, 30)),
    "beta_binomial": ([0, 3, np.nan, 19, 5, 1], {"trials": [14, 3, 1, 20, 15, 1]}, {}, ("precision", 0.5, 20)),
    "zero_inflated_poisson": ([0, 7, np.nan, 9, 0, 5], {"exposure": 3}, {}, ("zero_inflation", 0, 0.9)),
    "zero_inflated_negative_binomial": (
        [0, 7, np.nan, 19, 0, 0],
        {"exposure": 3},
        {"dispersion": 4},
        ("zero_inflation", 0, 0.9),
    ),
}


def case(family, y, sizes, fixed, free):
    name, low, high = free
    size = np.array(next(iter(sizes.values()), 1.0))
    exact = oracles.posterior_by_quadrature(
        lambda value: oracles.ar1_smoother(oracles.LOG_DENSITY[family], y, size, FIXED | fixed | {name: value}), *free
    )
    return ar1_model(y, family, FIXED | fixed | {name: f"uniform({low}, {high})"}, **sizes), *exact


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family(family):
    model, expected, log_evidence = case(family, *FAMILIES[family])
    assert_agrees(quick(model, 22_000, 2000), expected, log_evidence)


@pytest.mark.parametrize("family", catalogue.FAMILIES)
def test_each_family_knows_the_sides_on_which_its_density_does_not_vanish(family):
    y, sizes, fixed, (name, low, high) = FAMILIES[family]
    seen = np.isfinite(y)
    size = np.broadcast_to(next(iter(sizes.values()), 1.0), len(y))[seen]
    y = np.array(y)[seen]
    parameters = fixed | {name: (low + high) / 2}

    def is_open(direction):
        near, far = (oracles.LOG_DENSITY[family](y, direction * signal, size, parameters) for signal in (15, 30))
        return np.isfinite(far) & (far > near - 0.01)

    below = is_open(-1)
    above = is_open(1)
    expected = np.select([below & above, below, above], [np.nan, -1, 1], default=0)
    np.testing.assert_array_equal(catalogue.FAMILIES[family].open_side(y, size), expected)


@functools.cache
def poor_case():
    """Binary data say so little that the posterior of each state is far from normal."""
    return case("binomial", [1, 1, 0, 1, 1, 1, 0, 1], {"trials": 1}, {"sigma": 2.5}, ("mu", -2, 5))


def test_the_correction_mends_a_poor_approximation():
    model, expected, log_evidence = poor_case()
    fit = quick(model, 42_000, 2000, phase1={"learn": False})
    assert_agrees(fit, expected, log_evidence)
    assert all(abs(z) > 2 * TOLERANCE for z in z_scores(fit, expected, "approx_mean").values())
    uncorrected = quick(model, 42_000, 2000, phase1={"learn": False}, estimator="approximate")
    assert not uncorrected.summary()["exact"]
    assert "approximate" in uncorrected.warnings[0]
    for name, row in uncorrected.estimates.items():
        assert row["mean"] == pytest.approx(fit.estimates[name]["approx_mean"], abs=1e-5)


@pytest.mark.parametrize("approximation", ["local", "global"])
@pytest.mark.parametrize("weighting", ["psi", "spdk", "bsf"])
@pytest.mark.parametrize("method", ["is1", "is2", "simple", "pm", "da"])
def test_each_estimator_and_baseline(method, weighting, approximation):
    model, expected, log_evidence = poor_case()
    first = {"approximation": approximation, "learn": False}
    first |= {"sampler": method} if method in ("pm", "da") else {}
    second = {} if "sampler" in first else {"estimator": method}
    fit = quick(model, 22_000, 2000, phase1=first, weighting=weighting, particles=12, **second)
    assert_agrees(fit, expected, log_evidence)
    assert fit.summary()["exact"]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"proposal": "ram"}, {}),
        ({"proposal": "ram"}, {"thin": 3}),
        ({"proposal": "ram"}, {"estimator": "simple", "particles": 1, "means": "trajectory"}),
        ({"proposal": "ram", "sampler": "da"}, {}),
        ({"proposal": "ram", "sampler": "pm"}, {"weighting": "bsf"}),
        ({"tempering": 0.5}, {}),
        ({"inflation": 1.0}, {}),
        ({"inflation": 1.0, "tempering": 0.5, "sampler": "da"}, {}),
        ({"chains": 3}, {}),
    ],
)
def test_options_leave_the_posterior_as_it_is(first, second):
    model, expected, log_evidence = poor_case()
    assert_agrees(quick(model, 32_000, 2000, phase1=first, **second), expected, log_evidence)


@pytest.mark.parametrize(("tempering", "inflation"), [(0.3, 0), (1, 0.5), (0.3, 0.5)])
def test_tempering_and_inflation_widen_the_chain_by_what_they_say(tempering, inflation):
    """Gaussian data make L_a exact. ε is `inflation` times the tempered evidence, so the prior has those odds."""
    y, grid = np.array([1.2, 0.4, 0.9, 1.6, 0.1, 0.8]), np.linspace(-10, 10, 2001)
    covariance = oracles.arma_covariance(6, [0.6], [], 0.8)
    logs = np.array([oracles.gaussian_posterior(y, mu, covariance, 0.5)[0] for mu in grid])
    prior = special.softmax(-0.5 * (grid / 2.5) ** 2)
    target = (special.softmax(tempering * logs + np.log(prior)) + inflation * prior) / (1 + inflation)

    model = ar1_model(y, "gaussian", FIXED | {"mu": "normal(0, 2.5)", "sd_obs": 0.5})
    fit = quick(model, 42_000, 2000, phase1={"tempering": tempering, "inflation": inflation})
    sample = fit._result.reducer.sample
    squares = np.repeat((sample.theta[:, 0] - 0.8) ** 2, sample.holding).reshape(40, -1).mean(axis=1)
    assert abs(squares.mean() - target @ (grid - 0.8) ** 2) < TOLERANCE * squares.std() / 39**0.5


def test_the_random_walk_adapts_to_its_rate_and_then_freezes():
    model = ar1_model(
        np.arange(30) % 5, "poisson", {"mu": "normal(0, 2)", "rho": "uniform(-1, 1)", "sigma": "halfnormal(1)"}
    )
    short, long = (quick(model, iterations, 20_000, phase1={"proposal": "ram"}) for iterations in (20_100, 50_000))
    assert long.diagnostics["acceptance_rate"] == pytest.approx(0.234, abs=0.02)
    assert (
        long._result.store.chain(0).record["walker"]["factor"]
        == short._result.store.chain(0).record["walker"]["factor"]
    )
    assert long._result.reducer.sample.holding.sum() == 30_000


def test_particles_are_chosen_by_the_seed_and_the_need():
    model = ar1_model(np.random.default_rng(0).poisson(20, 60), "poisson", FIXED | {"mu": "normal(3, 1)"})
    first, again, twisted = (quick(model, 50, 10, weighting=w).diagnostics for w in ("bsf", "bsf", "psi"))
    assert first["particles"] == again["particles"] > 4 * twisted["particles"]
    assert twisted["log_weight_sd"] < first["log_weight_sd"] <= 1.2
