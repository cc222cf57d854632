import re
import tomllib

import numpy as np
import pandas as pd
import pytest
from support import quick

import ismcmc
from ismcmc.problems.first_config import write_starter

ROWS = 240
SHORT = ["--set", "phase1.chains=1", "--set", "phase1.iterations=600", "--set", "phase1.burnin=300", "--workers", "1"]
rng = np.random.default_rng(0)
WALK = np.cumsum(rng.normal(0, 0.05, ROWS))
COUNTS = rng.poisson(8 * np.exp(WALK))


@pytest.fixture
def start(tmp_path):
    """Saves columns, writes their config, and gives it parsed."""

    def run(columns, settings=None):
        pd.DataFrame(columns).to_csv(tmp_path / "data.csv", index=False)
        write_starter(tmp_path / "data.csv", None, settings or {}, True)
        ismcmc.Model.from_config(tmp_path / "data.toml")
        return tomllib.loads((tmp_path / "data.toml").read_text(encoding="utf-8"))

    return run


@pytest.mark.parametrize(
    ("y", "family"),
    [
        (COUNTS, "poisson"),
        (rng.poisson(np.linspace(5, 500, ROWS)), "poisson"),
        (rng.negative_binomial(2, 0.1, ROWS), "negative_binomial"),
        (rng.integers(0, 2, ROWS), "binomial"),
        (rng.gamma(3, np.exp(WALK)), "gamma"),
        (rng.normal(20 + WALK, 1), "gaussian"),
        (rng.normal(0, 1, ROWS), "gaussian"),
        (rng.normal(180, 2, ROWS).round(), "gaussian"),
        (rng.normal(0, 0.01 * np.exp(np.sin(np.arange(ROWS) / 15))), "sv"),
        ([1.5], "gaussian"),
    ],
)
def test_the_family_suits_the_values(start, y, family):
    assert start({"y": y})["model"]["family"] == family


@pytest.mark.parametrize(
    ("frequency", "rows", "period"),
    [("MS", 48, 12), ("MS", 20, None), ("QS", 48, 4), ("YS", 48, None), ("D", 48, 7), ("B", 48, None), ("h", 60, 24)],
)
def test_the_season_comes_from_the_dates(start, frequency, rows, period):
    config = start({"when": pd.date_range("1990-01-01", periods=rows, freq=frequency), "y": COUNTS[:rows]})
    assert config["data"]["time"] == "when"
    assert config["model"].get("period") == period
    assert ("sd_seasonal" in config["parameters"]) == bool(period)


def test_every_commented_key_can_be_switched_on(start, tmp_path):
    gappy = np.where(np.arange(ROWS) == 5, np.nan, WALK)
    weeks, kinds = pd.date_range("1990-01-01", periods=ROWS, freq="7D"), np.resize(["wet", "dry", "dry"], ROWS)
    table = pd.DataFrame({"week": weeks, "y": COUNTS, "a b": WALK, "gappy": gappy, "same": 1, "sky": kinds})
    assert "components" not in start(table[:80])
    path = tmp_path / "data.toml"
    path.write_text(re.sub(r'^# (?=(\w+|".*") = |\[)', "", path.read_text(), flags=re.MULTILINE))
    model = ismcmc.Model.from_config(path)
    config = model._problem.config
    assert (config.data.covariates, config.periods) == (["a b", "sky"], {"components.year.period": 52.18})
    assert {"sd_slope", "year[1]", "beta_a b", "beta_sky_wet"} <= quick(model, 600, 300).estimates.keys()


@pytest.mark.parametrize(
    ("frequency", "rows", "periods"),
    [("7D", 120, {"year": 52.18}), ("D", 800, {"year": 365.24}), ("h", 400, {"week": 168})],
)
def test_long_seasons_become_harmonics(start, frequency, rows, periods):
    config = start({"when": pd.date_range("1990-01-01", periods=rows, freq=frequency), "y": np.resize(COUNTS, rows)})
    assert {name: keys["period"] for name, keys in config["components"].items()} == periods


def test_priors_follow_the_scale_of_the_data(start, cli, tmp_path):
    y = -50_000 + 2000 * WALK + np.random.default_rng(1).normal(0, 300, ROWS)
    start({"y": y})
    result = cli("run", tmp_path / "data.toml", "--store", tmp_path / "store", "--json", *SHORT).json
    assert result["estimates"]["sd_obs"]["mean"] == pytest.approx(300, rel=0.15)
    assert result["estimates"]["level[1]"]["mean"] == pytest.approx(y[:5].mean(), abs=500)
    assert not any("initial_variance" in warning for warning in result["warnings"])


def test_awkward_names_run_from_another_folder(cli, tmp_path):
    y, x = 'dead "#1" \\ é', "a.b = $x$"
    data, out = tmp_path / "my data.csv", tmp_path / "configs" / "model.toml"
    pd.DataFrame({x: WALK, y: COUNTS}).to_csv(data, index=False)
    assert cli("init", data, "--out", out, "--y", y, "--set", f"data.covariates=['{x}']").status == 0
    assert f"beta_{x}" in cli("run", out, "--store", tmp_path / "store", "--json", *SHORT).json["estimates"]


def test_settings_win_over_guesses_and_are_written(start):
    settings = {"data.y": "b", "data.trials": "n", "parameters.sd_level": 0.1, "phase1.chains": 2, "model.period": None}
    months = pd.period_range("1990-01", periods=ROWS, freq="M")
    config = start({"month": months, "a": WALK, "b": COUNTS, "n": COUNTS + 5}, settings)
    assert (config["model"]["family"], config["data"]["y"], config["data"]["trials"]) == ("binomial", "b", "n")
    assert (config["parameters"], config["phase1"]) == ({"sd_level": 0.1}, {"chains": 2})


@pytest.mark.parametrize(
    ("settings", "parameters"),
    [
        ({"model.latent": "ar1", "model.family": "student_t"}, {"mu", "rho", "sigma", "sd_obs", "df"}),
        ({"model.latent": "spline"}, {"sigma"}),
        ({"model.latent": "gbm"}, {"drift", "volatility"}),
        ({"model.period": 5}, {"sd_level", "sd_seasonal"}),
        ({"data.y": ["y", "x"]}, {"sd_level", "sd_obs"}),
    ],
)
def test_a_chosen_model_gets_all_its_priors(start, settings, parameters):
    assert start({"y": COUNTS, "x": WALK}, settings)["parameters"].keys() == parameters


def test_a_chosen_sheet_is_read(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"first": WALK}).to_excel(book, sheet_name="A", index=False)
        pd.DataFrame({"second": COUNTS}).to_excel(book, sheet_name="B", index=False)
    write_starter(tmp_path / "book.xlsx", None, {"data.sheet": "B"}, False)
    data = tomllib.loads((tmp_path / "book.toml").read_text())["data"]
    assert data == {"path": "book.xlsx", "sheet": "B", "y": "second"}


@pytest.mark.parametrize(
    ("columns", "settings", "message"),
    [
        ({"day": ["2020-01-01", "2020-01-02"], "name": ["a", "b"]}, {}, "no column of numbers"),
        ({"y": WALK}, {"model.family": "poisson"}, "whole number"),
        ({"y": WALK}, {"model.famly": "sv"}, "Did you mean"),
    ],
)
def test_a_config_that_would_not_run_is_not_written(start, tmp_path, columns, settings, message):
    with pytest.raises(ismcmc.InputError, match=message):
        start(columns, settings)
    assert not (tmp_path / "data.toml").exists()


def test_nothing_is_overwritten_unasked(cli, vans):
    data, before = vans.with_suffix(".csv"), vans.read_text()
    refused = cli("init", data)
    assert (refused.status, vans.read_text()) == (2, before) and "--overwrite" in refused.err
    assert "is the data" in cli("init", data, "--out", data, "--overwrite").err
    assert cli("init", data, "--overwrite").status == 0 and vans.read_text() != before


def test_the_start_is_diffuse_where_that_is_proper_with_every_offer(start):
    assert start({"y": COUNTS})["model"]["initial_variance"] == "diffuse"
    days = pd.date_range("1990-01-01", periods=ROWS)
    assert start({"day": days, "y": COUNTS * (np.arange(ROWS) % 7 != 3)})["model"]["initial_variance"] > 0


@pytest.mark.parametrize("latent", ["structural", "ar1"])
def test_an_offered_covariate_far_from_zero_gets_its_coefficient(start, tmp_path, latent):
    x, noise = np.random.default_rng(2).normal([[5000], [0]], [[3], [1]], (2, ROWS))
    start({"y": 2 * (x - 5000) + noise, "x": x, "twin": 4 * (x - 5000) + 2 * noise}, {"model.latent": latent})
    path = tmp_path / "data.toml"
    path.write_text(re.sub(r"^# (?=covariates|beta)", "", path.read_text(), flags=re.MULTILINE))
    fit = quick(ismcmc.Model.from_config(path), 3000)
    assert fit.estimates["beta_x"]["mean"] == pytest.approx(2, abs=4 / (3 * ROWS**0.5))
    assert not [warning for warning in fit.warnings if "shapes the answer" in warning]


def test_a_code_for_missing_values_is_taken_for_one(start):
    assert start({"y": np.where(np.arange(ROWS) % 50, WALK, -99.99)})["data"]["missing"] == ["-99.99"]


@pytest.mark.parametrize(
    ("y", "settings", "message"),
    [
        (np.full(ROWS, 2.5), {}, "'y' is constant"),
        (100 * np.exp(WALK), {"model.family": "sv"}, "look like prices"),
        (1 + np.diff(WALK), {"model.family": "sv_t"}, "look like prices"),
    ],
)
def test_data_that_cannot_be_meant_are_refused_by_init_and_by_a_run(start, tmp_path, y, settings, message):
    with pytest.raises(ismcmc.InputError, match=message):
        start({"y": y}, settings)
    start({"y": np.diff(WALK)}, settings)
    pd.DataFrame({"y": y}).to_csv(tmp_path / "data.csv", index=False)
    with pytest.raises(ismcmc.InputError, match=message):
        ismcmc.run(ismcmc.Model.from_config(tmp_path / "data.toml"), tmp_path / "store")
    assert not (tmp_path / "store").exists()


@pytest.mark.parametrize(
    ("columns", "settings", "message"),
    [
        ({"y": np.full(ROWS, 3)}, {}, "'y' is constant"),
        ({"y": np.arange(ROWS)}, {}, "like a counter"),
        ({"y": WALK - WALK.mean()}, {"model.family": "sv"}, "prices or their logs"),
        ({"y": np.where(np.arange(ROWS) == 9, -999, WALK)}, {"data.missing": ["x"]}, "holds -999"),
        ({"y": WALK + 50}, {"model.latent": "arima", "model.order": [1, 0, 0], "parameters.mu": None}, "mean is 0"),
        ({"day": pd.bdate_range("2020-01-01", periods=ROWS), "y": WALK}, {"model.period": 7}, "no weekly season"),
    ],
)
def test_data_that_hardly_fit_get_a_warning(start, caplog, columns, settings, message):
    start(columns, settings)
    assert message in caplog.text
