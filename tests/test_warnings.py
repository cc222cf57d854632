"""Each warning on a case that raises it, and then its first remedy on the same case."""

import re
from types import SimpleNamespace

import numpy as np
import oracles
import pytest
from scipy import stats
from support import ar1_model, assert_agrees, quick, with_defaults

import ismcmc
from ismcmc.inference.kinds import laplace
from ismcmc.reducer.diagnostics import pareto_k
from ismcmc.reducer.warnings import _about_tails
from ismcmc.reducer.weights import WeightReview, are_heavy

FIXED = {"mu": 0.0, "rho": 0.8, "sigma": 0.6}
SHORT = {"phase1.chains": 1, "phase1.iterations": 6000, "phase1.burnin": 1000}


def remedied(model, settings, about, key):
    """The fit with the settings that the first warning names first."""
    text = with_defaults(model, settings).warnings[0]
    assert re.search(about, text), text
    sentence = next(part for part in text.split(". ") if re.search(r"phase\d\.\w+ = ", part))
    remedy = {
        name: eval(value.replace("true", "True"))
        for name, value in re.findall(r"(phase\S+) = ([\w.']*[\w'])", sentence)
    }
    assert key in remedy, text
    fit = with_defaults(model, settings | remedy)
    assert not fit.warnings
    return fit


def test_a_long_series_under_spdk():
    y = np.random.default_rng(1).standard_t(4, 1500)
    model = ar1_model(y, "sv", {"mu": "normal(0, 1)", "rho": 0.9, "sigma": 0.6})
    settings = SHORT | {"phase1.iterations": 2000, "phase2.weighting": "spdk", "phase2.particles": 48}
    remedied(model, settings, "The weights", "phase2.weighting")


def test_a_twisting_that_misses_the_tail_of_zero_counts():
    grid = np.linspace(-60, 5, 6501)
    density = stats.norm.pdf(grid, 0, 10) * np.exp(-60 * np.exp(grid))
    model = ismcmc.Model(np.zeros(60), latent="structural", family="poisson", parameters={"sd_level": 0})
    fit = remedied(model, SHORT | {"phase2.twisting": "laplace"}, "weights", "phase2.twisting")
    assert_agrees(fit, {"level[1]": density @ grid / density.sum()})


def test_an_approximation_that_was_not_learned():
    y = np.random.default_rng(1).binomial(1, 0.75, 600)
    model = ar1_model(y, "binomial", {"mu": "uniform(0, 4)", "rho": 0.0, "sigma": 2.0})
    remedied(model, SHORT | {"phase1.learn": False, "phase1.iterations": 2500}, "The weights", "phase1.learn")


def test_too_few_particles():
    model = ar1_model(np.random.default_rng(0).poisson(3, 40), "poisson", FIXED | {"mu": "normal(1, 1)"})
    remedied(model, SHORT | {"phase2.weighting": "bsf", "phase2.particles": 8}, "The weights", "phase2.particles")


def test_too_few_particles_in_the_chain():
    y = [1.3, 0.2, 2.0, 1.1, -0.5, 0.9, 1.7, 0.3]
    parameters = {"rate": 0.5, "mu": "normal(0, 2)", "sigma": 1.0, "sd_obs": 0.5}
    model = ismcmc.Model(y, latent="ou", family="gaussian", parameters=parameters)
    settings = SHORT | {"phase1.particles": 8, "phase2.particles": 8, "phase1.level": 5, "phase2.level": 5}
    remedied(model, settings, "The weights", "phase1.particles")


def test_an_own_approximation_that_is_too_narrow():
    latent = ismcmc.LatentModel(lambda mu: -1.6 * mu**2, lambda mu: (-0.5 * mu**2, [mu]))
    model = ismcmc.Model([1.0], latent=latent, parameters={"mu": "normal(0, 10)"})
    assert_agrees(remedied(model, SHORT, "The weights", "phase1.tempering"), {"mu": 0.0})


def test_a_mesh_that_is_too_coarse():
    y = np.array([0.3, -0.2, 0.5, 0.1, -0.4])
    model = ismcmc.Model(y, latent="ou", family="gaussian", parameters={"rate": 6, "mu": 0, "sigma": 3, "sd_obs": 0.5})
    fit = remedied(model, SHORT | {"phase1.iterations": 1500, "phase2.level": 4}, "mesh", "phase2.level")
    covariance = 0.75 * np.exp(-6.0 * np.abs(np.subtract.outer(range(5), range(5))))
    log_likelihood, mean, _ = oracles.gaussian_posterior(y, 0, covariance, 0.5)
    assert_agrees(fit, {"state[5]": mean[-1]}, log_likelihood)


def test_a_plateau_that_the_coarse_mesh_hides():
    """Its steps explode beyond a rate of 32, and the data allow any."""
    parameters = {"rate": "loguniform(1e-4, 1e3)", "mu": -0.35, "sigma": 1, "shape": 3}
    model = ismcmc.Model([0.24, 0.59, 0.76, 0.58, 0.34, 1.3], latent="ou", family="gamma", parameters=parameters)
    for seed in (1, 2, 3):
        fit = with_defaults(model, SHORT | {"seed": seed})
        assert fit.estimates["rate"]["q97.5"] > 100 and "mesh" in fit.warnings[0]


def test_a_far_plateau_of_little_mass_that_decides_a_mean():
    """Quadrature gives the rate an sd of 4.3, and the chain sees one of 0.2."""
    y = [5, 9, 12, 3, 12, 13, 12, 4, 8, 6, 4, 4, 9, 7, 16, 11, 4, 3, 8, 2, 11, 2, 8, 11, 7, 5, 0, 1, 1, 3, 4, 3, 8, 15]

    def warnings(prior, seed):
        parameters = {"rate": prior, "mu": 1.973, "sigma": 0.318}
        model = ismcmc.Model([*y, 5, 6, 10, 7, 4], latent="ou_exact", family="poisson", parameters=parameters)
        return " ".join(with_defaults(model, {"seed": seed}).warnings)

    assert all("a few draws far out in a tail" in warnings("loguniform(1e-4, 1e3)", seed) for seed in (1, 2, 5))
    assert not warnings("halfnormal(1)", 1)


@pytest.mark.parametrize("seed", [16, 60_092])
def test_a_light_ridge_beside_the_axis_is_reached_or_warned_of(seed):
    """With a five-hundredth of the mass, the level explains everything and the shape is free. A grid gives 1.092."""
    y = [1.8, 2.56, 1.21, 0.35, 1.91, 0.129, 0.148, 0.266, 0.419, 0.0399, 0.202, 0.106]
    y += [0.468, 0.124, 0.151, 0.096, 0.256, 0.172, 0.0365, 0.0023, 0.0983, 0.474, 1.09, 2.75]
    y += [5.81, 1.52, 0.0883, 1.52, 2.09, 1.13, 0.00538, 2.01, 1.55, 0.853]
    parameters = {"sd_level": "lognormal(0, 2)", "shape": "uniform(0, 40)"}
    fit = with_defaults(ismcmc.Model(y, latent="structural", family="gamma", parameters=parameters), {"seed": seed})
    shape = fit.estimates["shape"]
    assert abs(shape["mean"] - 1.092) < 3 * shape["mcse"] or "shape rest on a few draws" in " ".join(fit.warnings)


def test_noise_that_may_vanish_under_a_bootstrap_filter():
    def warnings(latent, prior):
        parameters = {"rate": 1, "mu": 0, "sigma": 1, "sd_obs": prior}
        model = ismcmc.Model([0.3, -0.2, 0.5, 0.1, -0.4], latent=latent, family="gaussian", parameters=parameters)
        return " ".join(with_defaults(model, SHORT | {"phase2.level": 6, "phase2.particles": 64}).warnings)

    assert re.search("sd_obs near 0.*ou_exact", warnings("ou", "halfnormal(1)"))
    assert "sd_obs near 0" not in warnings("ou", "lognormal(-1, 0.3)")
    assert not warnings("ou_exact", "halfnormal(1)")


def test_a_prior_beyond_the_range_of_floats_is_named():
    def warnings(prior):
        return with_defaults(ar1_model([1, 0, 2, 1, 1], "poisson", FIXED | {"sigma": prior}), SHORT).warnings

    assert re.search(r"prior of sigma, gamma\(.*halfnormal", warnings("gamma(0.001, 0.001)")[0])
    assert not warnings("halfnormal(1)")


def test_a_parameter_with_no_mean():
    """Binary data cannot rule out a huge sigma, though the Laplace approximation does."""

    def warnings(prior):
        return with_defaults(ar1_model([0, 0, 1, 1, 0, 1, 1, 1], "binomial", FIXED | {"sigma": prior})).warnings

    assert "may not exist" in warnings("halfcauchy(5)")[0]
    assert not warnings("halfnormal(5)")


@pytest.mark.parametrize(("shape", "is_heavy"), [(0.3, False), (0.55, True)])
def test_a_long_run_does_not_hide_weights_of_infinite_variance(shape, is_heavy):
    ratios = stats.genpareto.ppf((np.arange(100_000) + 0.5) / 100_000, shape)
    assert ratios.max() < 0.01 * ratios.sum()
    sample = SimpleNamespace(ratios=ratios, store=SimpleNamespace(header={}), correction=SimpleNamespace(record={}))
    assert WeightReview(sample).are_heavy == is_heavy


def test_a_long_run_that_has_met_a_faint_tail_is_sound():
    tail = stats.genpareto.ppf((np.arange(200_000) + 0.5) / 200_000, 0.55)
    ratios = 1 + tail / 25
    assert ratios.max() > 50 * ratios.mean() and pareto_k(ratios) > 0.5
    assert not are_heavy(ratios, pareto_k(ratios))


def test_tied_weights_are_no_heavy_tail():
    rng = np.random.default_rng(1)
    for values in ([1.0, 1.0 + 1e-12, 4.0], [0.0, 0.5, 1.0, 1.5]):
        assert (
            pareto_k(rng.choice(values, 5000, p=np.r_[[0.99 / (len(values) - 1)] * (len(values) - 1), 0.01])) or 0
        ) < 0.5


def test_warns_of_a_short_run_and_of_chains_that_disagree():
    model = ar1_model(
        np.arange(30) % 5, "poisson", {"mu": "normal(0, 2)", "rho": "uniform(-1, 1)", "sigma": "halfnormal(1)"}
    )
    text = " ".join(quick(model, 30, 0, phase1={"chains": 4}).warnings)
    assert "effective draws" in text
    assert "R-hat" in text
    assert not quick(model, 12_000, 2000).warnings


def test_warns_of_a_posterior_at_its_priors_bound():
    def warnings(prior):
        return quick(ar1_model([30, 2, 45, 1, 60, 3], "poisson", FIXED | {"sigma": prior})).warnings

    assert any("sigma piles up" in text and "0.5" in text for text in warnings("uniform(0, 0.5)"))
    assert not warnings("uniform(0, 50)")


def test_a_bound_of_one_that_may_be_natural_gets_a_note():
    family = ismcmc.Family(lambda y, signal, scale: -np.log(scale) - 0.5 * ((y - signal) / scale) ** 2)

    def notes(y):
        fit = quick(ar1_model(y, family, {"mu": 0, "rho": 0.5, "sigma": 0.01, "scale": "uniform(0.1, 1)"}))
        assert not fit.warnings
        return [text for text in fit.summary()["notes"] if "scale piles up at 1" in text]

    assert notes([3.0, -3.0] * 10) and not notes([0.4, -0.4] * 10)


@pytest.mark.parametrize(("limit", "is_warned"), [(0.8, True), (20, False)])
def test_a_density_that_fails_only_where_the_prior_is_absurd_is_no_fault(limit, is_warned):
    def density(y, signal, shift):
        return -0.5 * (y - signal - shift) ** 2 if abs(shift) < limit else np.nan

    priors = {"mu": 0, "rho": 0.5, "sigma": 1, "shift": "normal(0, 1)"}
    fit = quick(ar1_model([0.1, -0.1], ismcmc.Family(density), priors), 20_000)
    assert any("not a number" in text for text in fit.warnings) == is_warned


def test_warns_of_a_laplace_iteration_cut_short(monkeypatch):
    monkeypatch.setattr(laplace, "NEWTON_STEPS", 2)

    def warns(prior):
        fit = quick(ar1_model([30, 0, 45, 0, 60, 0], "poisson", FIXED | {"sigma": prior}))
        return any("did not converge" in text for text in fit.warnings)

    assert warns("uniform(0.1, 5)")
    assert not warns("lognormal(1, 0.001)")


def test_a_state_that_is_all_but_certain_has_its_true_sd_and_holds_nothing_up():
    """Independent regimes. An end row's chance of regime 1 is known, and too small for any path to show it."""
    regimes = ismcmc.Simulator(lambda: 0.0, lambda rng: 1.0 if rng.random() < 0.5 else 0.0, signal=lambda x: 5 * x)
    model = ismcmc.Model([0.0, 5.1, 0.0], latent=regimes, family="gaussian", parameters={"sd_obs": "uniform(0.99, 1)"})
    fit, sds = with_defaults(model), np.linspace(0.99, 1, 101)
    chance = np.average(1 / (1 + np.exp(12.5 / sds**2)), weights=sds**-3)
    for row in (fit.estimates["state[1]"], fit.estimates["state[3]"]):
        assert row["mean"] == pytest.approx(chance, abs=4 * row["mcse"])
        assert row["sd"] == pytest.approx((row["mean"] * (1 - row["mean"])) ** 0.5)
    assert fit.estimates["state[3]"]["sd"] == pytest.approx(chance**0.5, rel=0.05)  # no resampling follows the last row
    assert fit.diagnostics["stopped"] == "target_ess" and not [w for w in fit.warnings if "piles up" not in w]


@pytest.mark.parametrize(
    ("prior", "may_not_exist"), [("exponential(1)", False), ("uniform(0, 9)", False), ("halfcauchy(1)", True)]
)
def test_only_a_heavy_prior_can_leave_a_mean_undefined(prior, may_not_exist):
    parameters = {"sd_level": prior, "sd_obs": 1}
    fit = quick(ismcmc.Model([0.0, 1.0, 0.5], latent="structural", family="gaussian", parameters=parameters), 40, 20)
    (text,) = _about_tails(fit._result.reducer.sample, ["sd_level", "level[3]"])
    assert ("may not exist" in text) == may_not_exist
