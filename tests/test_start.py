"""The diffuse start against dense algebra and quadrature, and the warning that a prior shapes the answer."""

import re

import numpy as np
import oracles
import pytest
from scipy import optimize, special
from support import TOLERANCE, assert_agrees, assert_twins, inference_of, laplace_of, quick, with_defaults

import ismcmc

# The Nile's annual flow at Aswan, 1871 to 1970 (Cobb 1978), as in Durbin and Koopman's book.
NILE = np.fromstring(
    """1120 1160 963 1210 1160 1160 813 1230 1370 1140 995 935 1110 994 1020 960 1180 799 958 1140
    1100 1210 1150 1250 1260 1220 1030 1100 774 840 874 694 940 833 701 916 692 1020 1050 969
    831 726 456 824 702 1120 1100 832 764 821 768 845 864 862 698 845 744 796 1040 759
    781 865 845 944 984 897 822 1010 771 676 649 846 812 742 801 1040 860 874 848 890
    744 749 838 1050 918 986 797 923 975 815 1020 906 901 1170 912 746 919 718 714 740""",
    sep=" ",
)
SHORT = {"phase1.chains": 1, "phase1.iterations": 3000, "phase1.burnin": 1000}


def diffuse(y, family="gaussian", latent="structural", variance="diffuse", **options):
    return ismcmc.Model(y, latent=latent, family=family, initial_variance=variance, **options)


def generalised_least_squares(y, design, covariance):
    """The diffuse log likelihood, and the start's means and variances."""
    seen = np.isfinite(y)
    y, design, covariance = y[seen], design[seen], covariance[np.ix_(seen, seen)]
    information = design.T @ np.linalg.solve(covariance, design)
    start = np.linalg.solve(information, design.T @ np.linalg.solve(covariance, y))
    left = y - design @ start
    terms = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1] + len(y) * np.log(2 * np.pi)
    return -0.5 * (terms + left @ np.linalg.solve(covariance, left)), start, np.diag(np.linalg.inv(information))


@pytest.mark.parametrize("seed", range(8))
def test_a_structural_model_agrees_with_dense_algebra(seed):
    rng, rows = np.random.default_rng(seed), np.arange(30)
    period, has_slope, sd_obs = [None, 2, 4, 7][seed % 4], seed >= 4, rng.uniform(0.2, 2)
    sds = {"sd_level": rng.uniform(0.1, 1)}
    sds |= ({"sd_slope": 0.1} if has_slope else {}) | ({"sd_seasonal": 0.3} if period else {})
    y = 10.0 ** rng.integers(7) + rng.normal(size=30).cumsum()
    y[[0, 3, 17]] = np.nan
    seasons = [(rows % period == -lag % period) - 1.0 * (rows % period == 1) for lag in range((period or 1) - 1)]
    slopes = [rows] if has_slope else []
    design = np.transpose([np.ones(30), *slopes, *seasons])
    covariance = sum(oracles.structural_covariances(30, sds, period, 0.0).values()) + sd_obs**2 * np.eye(30)
    expected, means, variances = generalised_least_squares(y, design, covariance)
    model = diffuse(y, period=period, parameters=sds | {"sd_obs": sd_obs})
    assert laplace_of(model)[0] == pytest.approx(expected, abs=1e-6)
    law = inference_of(model).start_law(np.zeros((1, 0)))
    np.testing.assert_allclose(np.vstack(law), [means, variances], 1e-6, 1e-6)


def test_a_spline_with_a_diffuse_level_and_a_proper_slope():
    times, y = np.array([1, 1.5, 4, 4.2, 9]), np.array([501.0, 503, 502, 504, 499])
    covariance = oracles.spline_covariance(times, 0.4, 0.0) + 0.25 * np.outer(times - 1, times - 1) + np.eye(5)
    options = {"y": "y", "time": "t", "parameters": {"sigma": 0.4, "sd_obs": 1}, "initial_variance": ["diffuse", 0.25]}
    model = ismcmc.Model({"t": times, "y": y}, latent="spline", family="gaussian", **options)
    assert laplace_of(model)[0] == pytest.approx(generalised_least_squares(y, np.ones((5, 1)), covariance)[0])


@pytest.mark.parametrize("d", [1, 2])
def test_arima_with_no_noise_has_the_likelihood_of_its_differences(d):
    y = 1e4 + np.random.default_rng(d).normal(size=25).cumsum()
    found, _ = laplace_of(diffuse(y, latent="arima", order=[0, d, 0], parameters={"sigma": 1.3, "sd_obs": 0}))
    squares = (np.diff(y, d) ** 2).sum() / 1.3**2
    assert found == pytest.approx(-0.5 * (squares + 25 * np.log(2 * np.pi)) - (25 - d) * np.log(1.3), abs=1e-3)


def test_the_nile_peaks_at_the_published_variances():
    def loss(logs):
        sds = dict(zip(["sd_obs", "sd_level"], np.exp(logs / 2), strict=True))
        return -laplace_of(diffuse(NILE, parameters=sds))[0]

    peak = optimize.minimize(loss, [9, 7], method="Nelder-Mead", options={"xatol": 1e-5, "fatol": 1e-9})
    assert np.exp(peak.x) == pytest.approx([15_099, 1469], abs=0.6)
    assert -peak.fun == pytest.approx(-633.46, abs=0.01)


@pytest.mark.parametrize(
    "phase2", [{}, {"weighting": "spdk"}, {"weighting": "bsf", "particles": 64}, {"twisting": "mixed"}], ids=str
)
def test_every_weighting_agrees_with_quadrature(phase2):
    y, grid = np.array([0, 0, 3, 1, 0, 2]), np.linspace(-14, 6, 801)
    step, densities = grid[1] - grid[0], np.exp(y[:, None] * grid - np.exp(grid) - special.gammaln(y + 1)[:, None])
    sds, likelihoods, means = np.linspace(0.3, 1, 41)[1::2], [], []
    for sd in sds:
        moves, ahead = (
            step * np.exp(-0.5 * ((grid - grid[:, None]) / sd) ** 2) / (sd * np.sqrt(2 * np.pi)),
            densities[-1],
        )
        for density in densities[-2::-1]:
            ahead = density * (moves @ ahead)
        likelihoods.append(ahead.sum() * step / np.sqrt(2 * np.pi))
        means.append(ahead @ grid / ahead.sum())
    expected = {"sd_level": np.average(sds, weights=likelihoods), "level[1]": np.average(means, weights=likelihoods)}
    fit = quick(diffuse(y, "poisson", parameters={"sd_level": "uniform(0.3, 1)"}), **phase2)
    assert_agrees(fit, expected, np.log(np.mean(likelihoods)))
    assert "same diffuse states" in fit.summary()["notes"][0]


@pytest.mark.parametrize(
    ("y", "family", "more", "proper"),
    [
        ([0, 0, 0], "poisson", {}, False),
        ([0, 1, 0], "poisson", {}, True),
        ([0, 0, 0], "gaussian", {"sd_obs": 1}, True),
        ([1, 1, 1], "binomial", {}, False),
        ([1, 1, 1], "sv", {}, True),
        ([0, 0, 1, 1], "binomial", {}, True),
        ([0, 0, 1, 1], "binomial", {"sd_slope": 0.1}, False),
        ([0, 1, 0, 1], "binomial", {"sd_slope": 0.1}, True),
        ([0, 0, 4], "poisson", {"sd_slope": 0.1}, False),
        ([0, 4, 0], "poisson", {"sd_slope": 0.1}, True),
        ([3, 0, 2, 0, 5, 0], "poisson", {"sd_seasonal": 0.1}, False),
        ([3, np.nan, 2, np.nan], "gaussian", {"sd_obs": 1, "sd_seasonal": 0}, False),
        ([3], "gaussian", {"sd_obs": 1, "sd_slope": 0}, False),
    ],
)
def test_an_improper_posterior_is_refused(y, family, more, proper):
    model = diffuse(y, family, period=2 if "sd_seasonal" in more else None, parameters={"sd_level": 0.3} | more)
    if proper:
        assert np.isfinite(laplace_of(model)[0])
    else:
        with pytest.raises(ismcmc.InputError, match="improper"):
            laplace_of(model)


def test_heavy_tails_under_a_diffuse_start_are_the_limit_of_a_large_variance():
    y = np.random.default_rng(0).standard_t(3, 32) + np.tile([5, -2, 0, -3], 8) + 500 + 0.3 * np.arange(32)
    parameters = {"sd_level": 0.2, "sd_slope": 0, "sd_seasonal": 0.05, "sd_obs": "halfnormal(3)", "df": 3}
    limit, large = (
        quick(diffuse(y, "student_t", variance=variance, period=4, parameters=parameters), 3000, twisting="mixed")
        for variance in ("diffuse", 1e9)
    )
    assert not limit.warnings
    assert_twins(limit, large, {name: name for name in ("sd_obs", "level[1]", "seasonal[32]")})
    logs, errors = ([fit.diagnostics[f"log_marginal_likelihood{end}"] for fit in (limit, large)] for end in ("", "_se"))
    assert logs[0] == pytest.approx(logs[1] + 5 / 2 * np.log(1e9), abs=TOLERANCE * np.hypot(*errors))


def test_a_simulation_starts_at_zero_and_says_so(caplog):
    frame = ismcmc.simulate(diffuse(NILE[:5], parameters={"sd_level": 1, "sd_obs": 1}))
    assert frame["true_level"].iloc[0] == 0 and "diffuse" in caplog.text


rng = np.random.default_rng(3)
X = rng.normal(1013, 6, 80)
NOISE, WALK = rng.normal(0, 2, 80), rng.normal(0, 0.3, 80).cumsum()
LEVEL = {"sd_level": "halfnormal(1)", "sd_obs": "halfnormal(10)"}
AR1 = {"mu": "normal(0, 10)", "rho": "uniform(0, 0.9)", "sigma": "halfnormal(1)", "sd_obs": "halfnormal(10)"}
BETA, TIGHT = {"beta_x": "normal(0, 5)"}, {"beta_x": "normal(0, 0.01)"}
CONFLICTS = {
    "a covariate far from 0": (0.8 * (X - 1013) + NOISE, X, {"parameters": LEVEL | BETA}, "model.initial_variance"),
    "one with no effect": (NOISE, X, {"parameters": LEVEL | BETA, "initial_variance": 25}, "model.initial_variance"),
    "mu": (0.8 * (X - 1013) + NOISE, X, {"parameters": AR1 | BETA, "latent": "ar1"}, "parameters.mu"),
    "mu alone": (
        300 + NOISE,
        None,
        {"parameters": AR1 | {"sd_obs": "halfnormal(500)"}, "latent": "ar1"},
        "parameters.mu",
    ),
    "a coefficient": (0.8 * (X - 1013) + NOISE, X - 1013, {"parameters": LEVEL | TIGHT}, "parameters.beta_x"),
    "a large season": (
        np.tile([900, -400, -800, 300], 20) + NOISE,
        None,
        {"parameters": LEVEL | {"sd_seasonal": "halfnormal(100)"}, "period": 4},
        "model.initial_variance",
    ),
    "a given variance": (
        1e6 + 1000 * NOISE,
        None,
        {"parameters": {"sd_level": "halfnormal(1e4)", "sd_obs": "halfnormal(1e5)"}, "initial_variance": 1e4},
        "model.initial_variance",
    ),
    "a season that is never seen": (
        np.where(np.arange(80) % 4, 700 + NOISE, np.nan),
        None,
        {"parameters": LEVEL | {"sd_seasonal": 0}, "period": 4},
        "model.initial_variance",
    ),
}


def fitted(y, x, options):
    data, covariates = ({"y": y}, None) if x is None else ({"y": y, "x": x}, ["x"])
    model = ismcmc.Model(data, y="y", family="gaussian", covariates=covariates, **{"latent": "structural"} | options)
    return with_defaults(model, SHORT)


def conflicts(fit):
    return [warning for warning in fit.warnings if "shapes the answer: with" in warning]


@pytest.mark.parametrize("case", CONFLICTS)
def test_a_prior_that_shapes_the_answer_is_named_and_its_remedy_works(case):
    y, x, options, key = CONFLICTS[case]
    (warning,) = conflicts(fitted(y, x, options))
    value = re.search(rf'Set {key} = ("[^"]+"|[\de+]+)', warning)[1]
    value, name = value.strip('"') if '"' in value else float(value), key.split(".")[1]
    mended = {name: value} if key.startswith("model") else {"parameters": options["parameters"] | {name: value}}
    fit = fitted(y, x, options | mended)
    assert not conflicts(fit)
    if x is not None:
        slope = np.polyfit(x, y, 1)[0]
        assert fit.estimates["beta_x"]["mean"] == pytest.approx(slope, abs=fit.estimates["beta_x"]["sd"])


@pytest.mark.parametrize(
    ("y", "x", "options"),
    [
        (WALK + NOISE, None, {"parameters": LEVEL, "initial_variance": 0.01}),
        (25 + NOISE / 10, None, {"parameters": LEVEL}),
        (NOISE, X - 1013, {"parameters": LEVEL | TIGHT}),
        (NOISE, None, {"parameters": AR1 | {"mu": "normal(0, 0.05)"}, "latent": "ar1"}),
        (40 + NOISE, None, {"parameters": AR1, "latent": "ar1"}),
    ],
)
def test_a_prior_that_is_tight_and_right_or_that_hardly_matters_is_no_conflict(y, x, options):
    assert not conflicts(fitted(y, x, options))
