"""Text columns as categories, and a country's holidays."""

import numpy as np
import pandas as pd
import pytest
from support import TOLERANCE, quick

import ismcmc

SKY = ["sun", "rain", "None", "sun", "rain", "sun", "None", "sun"]


def model_of(table, parameters=(), **options):
    parameters = {"sd_level": 0.01, "sd_obs": 0.1, "beta": "normal(0, 10)"} | dict(parameters)
    return ismcmc.Model(table, y="y", latent="structural", family="gaussian", parameters=parameters, **options)


def test_categories_are_the_dummies_that_pandas_makes(tmp_path):
    table = pd.DataFrame({"y": [3, 1, 0, 3.1, 0.9, 3, 0.1, 2.9], "sky": SKY})
    fit = ismcmc.run(model_of(table, covariates="sky"), tmp_path, progress=False)
    dummies = pd.get_dummies(table, drop_first=True, dtype=float)
    assert fit.estimates == ismcmc.run(model_of(dummies, covariates=["sky_rain", "sky_sun"]), progress=False).estimates
    assert "a difference from 'None'" in fit.summary()["notes"][0]
    stored = ismcmc.open_store(tmp_path)
    ahead = stored.predict(3, {"sky": ["rain", "rain", "None"]}).loc["y_mean", "mean"]
    np.testing.assert_allclose(ahead, [0.95, 0.95, 0.05], atol=0.03)
    with pytest.raises(ismcmc.InputError, match=r"'Rain' is no category of the data.*Did you mean 'rain'"):
        stored.predict(1, {"sky": "Rain"})
    assert ismcmc.simulate(model_of(table, covariates="sky"))["sky"].tolist() == SKY


def test_a_level_takes_its_own_prior_then_its_columns_then_the_common_one():
    table = {"y": np.arange(8.0), "sky": SKY, "month": [10, 2, 2.0, 10, 1, 1, 2, 10]}
    priors = {"beta_sky": "normal(0, 2)", "beta_sky_sun": 1.5}
    model = model_of(table, priors, covariates=["sky", "month"], categories="month")
    given = model._problem.posterior.parameters.given
    assert list(given.items())[2:] == [
        ("beta_month_2", "normal(0, 10)"), ("beta_month_10", "normal(0, 10)"),
        ("beta_sky_rain", "normal(0, 2)"), ("beta_sky_sun", 1.5),
    ]  # fmt: skip


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1.5", "2.5", "oops", "1.5", "2", "2", "1", "3"], "is not a number.*data.categories"),
        (["5 mm", "2 mm"] * 4, "is not a number"),
        (["sun", "Sun"] * 4, "only in its case"),
        (["sun"] * 8, "too few"),
        (list("abcdefgh"), "too many"),
        (["sun", "", "rain", "sun"] * 2, "row 2: column 'sky' is missing"),
    ],
)
def test_columns_that_are_no_categories(cells, message):
    with pytest.raises(ismcmc.InputError, match=message):
        model_of({"y": np.arange(8.0), "sky": cells}, covariates="sky")


def shop(first="2021-11-01", last="2022-12-20", freq="D"):
    days = pd.date_range(first, last, freq=freq)
    # Christmas of 2021 was a Saturday, so the Friday before was the day off.
    closed = days.normalize().isin(pd.to_datetime(["2021-12-24", "2021-12-25"]))
    return pd.DataFrame({"y": 5 - 3.0 * closed + np.random.default_rng(0).normal(0, 0.1, len(days))}, days)


def test_holidays_are_estimated_and_come_again_in_a_forecast(tmp_path, monkeypatch):
    monkeypatch.setenv("LANGUAGE", "th")
    fit = ismcmc.run(model_of(shop(), holidays="us"), tmp_path, progress=False)
    christmas = fit.estimates["beta_holiday_christmas_day"]
    assert abs(christmas["mean"] + 3) < TOLERANCE * christmas["sd"] < 0.4
    ahead = ismcmc.open_store(tmp_path).predict(8).loc["y_mean", "mean"]
    assert ahead.index[ahead < 3].strftime("%d").tolist() == ["25", "26"]
    assert ismcmc.run(model_of(shop(), holidays="us"), tmp_path, progress=False).estimates == fit.estimates


def test_a_holiday_that_the_data_lack_is_named(caplog):
    fit = quick(model_of(shop(last="2021-12-20", freq="6h"), holidays="DE-BY"), 500, 0)
    assert list(fit.estimates)[:2] == ["beta_holiday_all_saints_day", "level[1]"]
    fit.predict(30)
    assert "The data hold no christmas_day" in caplog.text


@pytest.mark.parametrize(
    ("table", "place", "message"),
    [
        (shop(), "Narnia", "no known country"),
        (shop(), "US-XX", "has no part 'XX'"),
        (shop(freq="W"), "US", "rows of a day or less"),
        (shop().reset_index(drop=True), "US", "needs a date"),
        (shop("2022-03-01", "2022-03-20"), "US", "no row falls on a holiday"),
    ],
)
def test_holidays_that_cannot_be_had(table, place, message):
    with pytest.raises(ismcmc.InputError, match=message):
        model_of(table, holidays=place)
