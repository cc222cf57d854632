"""Sums of components against dense covariance matrices, written from their definitions."""

import json

import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import linalg
from support import TOLERANCE, assert_twins, inference_of, laplace_of, quick

import ismcmc
from ismcmc.inference.paths import simulate_paths

N, VARIANCE, SD_OBS = 30, 4.0, 0.7
RNG = np.random.default_rng(0)
PRICE = RNG.normal(2, 1, N)
Y = np.where(np.isin(np.arange(N), [0, 11, 12]), np.nan, RNG.normal(size=N).cumsum())


def two_speeds(sd, rho):
    return ismcmc.System(
        np.array([rho, 0.2]), np.array([sd, 1.0]), np.array([1.0, 0.5]), np.array([1.0, 2.0]), offset=0.0
    )


def own_covariance(rho, sd, first):
    shocks = np.tril(rho ** np.abs(np.subtract.outer(np.arange(N), np.arange(N)))) * np.append(
        first, np.full(N - 1, sd)
    )
    return shocks @ shocks.T


def damped_covariance():
    slopes, summing = oracles.arma_covariance(N, [0.8], [], 0.1), np.tril(np.ones((N, N)), -1)
    return oracles.walk_covariance(N, 0.3, VARIANCE) + summing @ slopes @ summing.T


#: The keys, the parameters, the covariance of the signal, and that of the state with the signal if they differ.
PARTS = {
    "seasonal": (
        {"period": 5},
        {"sd": 0.2},
        oracles.structural_covariances(N, {"sd_level": 0, "sd_seasonal": 0.2}, 5, VARIANCE)["seasonal"],
    ),
    "harmonics": (
        {"period": 11.3, "harmonics": 3},
        {"sd": 0.1},
        oracles.harmonics_covariance(N, 11.3, 3, 0.1, VARIANCE),
    ),
    "harmonics up to half": (
        {"period": 4, "harmonics": 2},
        {"sd": 0.1},
        oracles.harmonics_covariance(N, 4, 2, 0.1, VARIANCE),
    ),
    "cycle": ({}, {"period": 6.5, "rho": 0.9, "sd": 0.4}, oracles.cycle_covariance(N, 6.5, 0.9, 0.4)),
    "ar1": ({}, {"rho": -0.6, "sigma": 0.5}, oracles.arma_covariance(N, [-0.6], [], 0.5)),
    "arima": (
        {"order": [1, 0, 2]},
        {"pacf_1": 0.5, "ma_1": 0.3, "ma_2": -0.4, "sigma": 0.5},
        oracles.arma_covariance(N, [0.5], [0.3, -0.4], 0.5),
    ),
    "arima integrated": ({"order": [0, 1, 0]}, {"sigma": 0.5}, oracles.walk_covariance(N, 0.5, VARIANCE)),
    "coefficient": (
        {"column": "price"},
        {"sd": 0.1},
        oracles.walk_covariance(N, 0.1, VARIANCE) * np.outer(PRICE, PRICE),
    ),
    "level": ({}, {"sd": 0.3, "sd_slope": 0.1, "rho_slope": 0.8}, damped_covariance()),
    "noise": ({}, {"sd": 0.6}, 0.36 * np.eye(N)),
    "own": ({}, {"sd": 0.3, "rho": 0.7}, own_covariance(0.7, 0.3, 1.0) + 0.25 * own_covariance(0.2, 1.0, 2.0)),
}


def summed(titles, y=Y, latent="structural", family="gaussian", more=(), **options):
    components, parameters = {}, {"sd_level": 0.2} if latent == "structural" else {}
    for index, title in enumerate(titles):
        kind = ismcmc.LinearGaussian(two_speeds, ["slow", "fast"]) if title == "own" else title.split()[0]
        components[f"c{index}"] = {"kind": kind, **PARTS[title][0]}
        parameters |= {f"{name}_c{index}": value for name, value in PARTS[title][1].items()}
    parameters |= ({"sd_obs": SD_OBS} if family == "gaussian" else {}) | dict(more)
    options = {"initial_variance": VARIANCE, "components": components} | options
    return ismcmc.Model(
        {"y": y, "price": PRICE[: len(y)]}, y="y", latent=latent, family=family, parameters=parameters, **options
    )


def covariance_of(titles):
    return oracles.walk_covariance(N, 0.2, VARIANCE) + sum(PARTS[title][2] for title in titles)


@pytest.mark.parametrize("title", PARTS)
def test_each_component(title):
    found, smoother = laplace_of(summed([title]))
    total = covariance_of([title])
    assert found == pytest.approx(oracles.gaussian_posterior(Y, 0, total, SD_OBS)[0], abs=1e-8)
    if title != "own":
        part = oracles.gaussian_posterior(Y, 0, total, SD_OBS, PARTS[title][2])[1]
        np.testing.assert_allclose(smoother.states[:, 1, 0] * (PRICE if title == "coefficient" else 1), part, atol=1e-7)


@pytest.mark.parametrize("seed", range(12))
def test_any_sum_with_any_start(seed):
    """A diffuse start is the limit of a wide one, and a very wide one keeps its digits."""
    titles = np.random.default_rng(seed).choice([*PARTS][:-1], 3, replace=False).tolist()
    assert laplace_of(summed(titles))[0] == pytest.approx(
        oracles.gaussian_posterior(Y, 0, covariance_of(titles), SD_OBS)[0], abs=1e-7
    )
    titles = [title for title in titles if title not in ("level", "arima integrated")]  # or two levels are one
    diffuse = summed(titles, initial_variance="diffuse")
    count = len(diffuse._problem.posterior.latent.start.states)
    wide = laplace_of(summed(titles, initial_variance=1e14))[0] + count / 2 * np.log(1e14)
    assert laplace_of(diffuse)[0] == pytest.approx(wide, abs=1e-6)
    assert wide == pytest.approx(
        laplace_of(summed(titles, initial_variance=1e5))[0] + count / 2 * np.log(1e5), abs=2e-3
    )


def test_the_shorthand_is_the_same_parts():
    parameters = {
        "sd_level": 0.3,
        "sd_slope": 0.1,
        "rho_slope": 0.8,
        "sd_noise": 0.6,
        "sd_seasonal": 0.2,
        "sd_obs": SD_OBS,
    }
    short = ismcmc.Model(
        Y, latent="structural", family="gaussian", period=5, initial_variance=VARIANCE, parameters=parameters
    )
    long = summed(["level", "noise", "seasonal"], latent="none")
    total = sum(PARTS[title][2] for title in ("level", "noise", "seasonal"))
    assert (
        laplace_of(short)[0] == pytest.approx(laplace_of(long)[0]) == oracles.gaussian_posterior(Y, 0, total, SD_OBS)[0]
    )
    assert long._problem.posterior.latent.states == ["c0", "slope_c0", "c1", "c2"]


def test_no_level_but_an_intercept():
    model = summed(["cycle"], latent="none", more={"mu": 1.5}, initial_variance=None)
    assert laplace_of(model)[0] == pytest.approx(oracles.gaussian_posterior(Y, 1.5, PARTS["cycle"][2], SD_OBS)[0])


def test_a_dynamic_factor_model():
    y = np.column_stack([Y, np.roll(Y, 3), -Y])
    components = {"factor": {"kind": "cycle", "series": ["y1", "y2"]}, "own": {"kind": "noise", "series": "y3"}}
    parameters = {"period_factor": 6.5, "rho_factor": 0.9, "sd_factor": 0.4, "loading_y2_factor": -0.7, "sd_own": 0.6}
    parameters |= {"mu": 0.5, "rho": -0.6, "sigma": 0.5, "loading_y3": 2.0, "sd_obs": SD_OBS}
    model = ismcmc.Model(y, latent="ar1", family="gaussian", components=components, parameters=parameters)
    loadings = {"ar1": [1, 1, 2], "cycle": [1, -0.7, 0], "noise": [0, 0, 1]}
    total = sum(np.kron(np.outer(row, row), PARTS[title][2]) for title, row in loadings.items())
    expected = oracles.gaussian_posterior(y.T.ravel(), np.repeat([0.5, 0.5, 1], N), total, SD_OBS)[0]
    assert laplace_of(model)[0] == pytest.approx(expected, abs=1e-8)


def test_simulations_have_the_models_covariance():
    titles, count = ["harmonics", "cycle", "coefficient", "own", "arima"], 8000
    inference = inference_of(summed(titles))
    theta = inference.model.parameters.complete(np.zeros((count, 0)))
    signals = simulate_paths(inference, theta, 0, np.random.default_rng(0)).signals[:, :, 0]
    white = linalg.solve_triangular(np.linalg.cholesky(covariance_of(titles)), signals.T, lower=True)
    assert np.abs(white @ white.T / count - np.eye(N)).max() < (TOLERANCE + 1) * np.sqrt(2 / count)


def test_forecasts_and_fitted_values():
    titles, known = ["harmonics", "seasonal", "coefficient"], N - 4
    fit = quick(summed(titles, Y[:known]), 6000, 0)
    _, mean, covariance = oracles.gaussian_posterior(
        np.append(Y[:known], [np.nan] * 4), 0, covariance_of(titles), SD_OBS
    )
    found = pd.concat([fit.fitted().loc["y_mean"], fit.predict(4, {"price": PRICE[known:]}).loc["y_mean"]])
    np.testing.assert_array_less(np.abs(found["mean"] - mean), (TOLERANCE + 0.5) * found["mcse"])
    np.testing.assert_allclose(found["sd"], np.sqrt(np.diag(covariance)), rtol=(TOLERANCE + 0.5) / np.sqrt(2 * 6000))
    with pytest.raises(ismcmc.InputError, match="needs price"):
        fit.predict(4)


@pytest.mark.parametrize(("weighting", "twisting"), [("spdk", "auto"), ("bsf", "auto"), ("psi", "mixed")])
def test_each_weighting_on_counts(weighting, twisting):
    counts = [3, 0, 1, 5, np.nan, 2, 0, 0, 4, 1]
    model = summed(
        ["harmonics up to half", "ar1"],
        counts,
        family="poisson",
        more={"sd_level": "halfnormal(0.3)"},
        initial_variance=0.3,
    )
    reference, other = (
        quick(model, 12_000, 1000, seed, **keys)
        for seed, keys in ((1, {}), (2, {"weighting": weighting, "twisting": twisting}))
    )
    assert_twins(reference, other, {name: name for name in reference.estimates})


CONFIG = """
[data]
path = "data.csv"
y = "y"
[model]
latent = "structural"
family = "gaussian"
[components.wave]
kind = "harmonics"
period = 6.5
harmonics = 2
[components.mine]
kind = "mine.py:part"
[parameters]
sd_level = "halfnormal(1)"
sd_wave = 0.1
sd_mine = 0.2
sd_obs = 0.5
[phase1]
chains = 1
iterations = 1000
"""


@pytest.fixture
def config(tmp_path):
    pd.DataFrame({"y": Y[1:]}).to_csv(tmp_path / "data.csv", index=False)
    code = "import ismcmc\npart = ismcmc.LinearGaussian(lambda sd: ismcmc.System(0.5, sd, 1.0, sd), ['x'])\n"
    (tmp_path / "mine.py").write_text(code)
    (tmp_path / "model.toml").write_text(CONFIG)
    return tmp_path / "model.toml"


def test_the_commands_with_a_users_own_component(cli, config, tmp_path):
    store, code = tmp_path / "store", ("--model", tmp_path / "mine.py")
    assert list(cli("run", config, "--store", store, "--json").json["estimates"])[3::2] == ["wave[1]", "mine[1]"]
    assert "Name the file" in cli("predict", store, "--horizon", 2).err
    assert set(cli("predict", store, "--horizon", 2, "--json", *code).json["predictions"]) >= {"wave", "mine", "y"}
    assert cli("phase2", store, "--name", "again", *code).status == 0
    changed = cli("run", config, "--store", store, "--set", "components.wave.harmonics=1")
    assert "components.wave.harmonics is 2 there and 1 here" in changed.err
    assert cli("simulate", config, "--out", tmp_path / "drawn.csv", "--rows", 9).status == 0
    assert list(pd.read_csv(tmp_path / "drawn.csv"))[2:] == ["true_level", "true_wave", "true_mine"]
    (tmp_path / "study.toml").write_text(
        f'config = {json.dumps(str(config))}\nkind = "calibration"\nreplications = 3\nrows = 9\n'
    )
    assert cli("study", tmp_path / "study.toml", "--store", tmp_path / "study").status == 0


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("components.wave.kind=harmonic", "Did you mean 'harmonics'"),
        ("components.wave.harmonics=4", "at most half as many"),
        ("components.wave.harmonics=", "components.wave.harmonics is missing"),
        ("components.wave.column=y", "is in data.y|has no meaning"),
        ("components.wave.perod=3", "Did you mean 'period'"),
        ("components.wave.series=z", "not in data.y"),
        ("components.level.kind=noise", "both have a state called 'level'"),
        ("components.obs.kind=noise", "sd_obs"),
        ("components.a b.kind=noise", "a name takes letters"),
        ("components.kind=noise", "Each component is a table"),
        ("model.latent=gbm", "need linear-Gaussian dynamics"),
        ("model.initial_variance=[1, 2]", "or 5: the level, 4 terms of harmonics"),
        ("parameters.sd_wave=", "parameters.sd_wave is missing"),
    ],
)
def test_bad_components(cli, config, tmp_path, setting, message):
    refused = cli("run", config, "--store", tmp_path / "store", "--set", setting)
    assert refused.status == 2 and any(part in refused.err for part in message.split("|")), refused.err
