"""A forecast goes by the times in its table."""

import numpy as np
import oracles
import pandas as pd
import pytest
from support import TOLERANCE, quick

import ismcmc
from ismcmc.tables import Needs, TableFormat, read_future, table_from_frame

WEEKDAYS = pd.bdate_range(end="2024-12-20", periods=20).strftime("%Y-%m-%d")
UNEVEN = ["2024-01-01", "2024-01-04", "2024-01-09", "2024-01-20"]


def ahead(past, coming, horizon=2, continuous=False, period=None, name="date", **keys):
    table_format = TableFormat(**keys)
    data = pd.DataFrame({"date": past, "y": 1.0})
    needs = Needs(continuous, [period] if period else [])
    timeline = table_from_frame(data, ["y"], "date", table_format, needs).timeline
    source = {name: coming, "x": np.arange(len(coming))}
    future = read_future(source, ["x"], "date", table_format, timeline, horizon, continuous)
    gaps = np.array(future.ahead.timeline.positions) - timeline.positions[-1]
    return future.ahead.timeline.labels, future.columns["x"].tolist(), gaps.round(6).tolist()


@pytest.mark.parametrize(
    ("past", "coming", "options", "labels", "rows", "gaps"),
    [
        (WEEKDAYS, ["2024-12-24", "2024-12-23"], {}, ["2024-12-23", "2024-12-24"], [1, 0], [1, 2]),
        (WEEKDAYS, ["2024-12-22", "2024-12-23", "2024-12-26"], {}, ["2024-12-23", "2024-12-26"], [1, 2], [1, 2]),
        (WEEKDAYS, ["2024-12-23", "2024-12-26"], {"period": 5}, None, [0, 1], [1, 4]),
        (WEEKDAYS, ["2024-12-24", "2024-12-23"], {"name": "ds"}, ["2024-12-23", "2024-12-24"], [1, 0], [1, 2]),
        (WEEKDAYS, ["2024-12-23", "2024-12-30"], {"continuous": True}, None, [0, 1], [1, 6]),
        (UNEVEN, ["2024-01-21T18:00:00", "2024-01-22T06:00:00"], {"continuous": True}, None, [0, 1], [1.75, 2.25]),
        (["2022-03", "2022-04"], [202206, 202205], {"name": "yyyymm"}, ["2022-05", "2022-06"], [1, 0], [1, 2]),
        ([0.5, 1, 2], [7, 5], {"continuous": True, "name": "time"}, ["5", "7"], [1, 0], [3, 5]),
        ([2020.75, 2020.83, 2020.92], [2021, 2021.08], {}, ["2021", "2021.08"], [0, 1], [0.08, 0.17]),
        (UNEVEN, ["2024-03-01", "2024-06-01"], {}, None, [0, 1], [5, 10]),
        (UNEVEN, ["2024-03-01", "2024-06-01"], {"continuous": True}, None, [0, 1], [41, 133]),
        (["2024-01", "2024-02"], ["2024-05", "2025-02"], {"continuous": True}, None, [0, 1], [3, 12]),
        ([0.5, 1, 2], [2.25, 7], {"continuous": True}, ["2.25", "7"], [0, 1], [0.25, 5]),
        (
            ["2024-01", "2024-02"],
            ["2024-02-01", "2024-03-01", "2024-04-01"],
            {},
            ["2024-03", "2024-04"],
            [1, 2],
            [1, 2],
        ),
        ([201452, 201453], [201501, 201502], {}, ["2015-01-04", "2015-01-11"], [0, 1], [1, 2]),
        (["1990-01-01", "1991-01-01"], [1993, 1992], {}, ["1992", "1993"], [1, 0], [1, 2]),
        (["1/2/2024", "2/2/2024"], ["2024-02-03", "2024-02-04"], {"date_format": "%d/%m/%Y"}, None, [0, 1], [1, 2]),
    ],
)
def test_rows_are_matched_by_time(past, coming, options, labels, rows, gaps):
    assert ahead(past, coming, **options) == (labels or coming, rows, gaps)


@pytest.mark.parametrize(
    ("past", "coming", "options", "message"),
    [
        (WEEKDAYS, ["2019-03-04", "2019-03-05"], {}, "2019-03-04 lies in the past"),
        (WEEKDAYS, ["2024-12-20", "2024-12-23", "2024-12-24"], {}, "lies in the past"),
        (WEEKDAYS, ["2025-03-03", "2025-03-04"], {}, "too many for holidays"),
        (WEEKDAYS, ["2024-12-21", "2024-12-22"], {}, r"0 row\(s\) on trading days"),
        (WEEKDAYS, ["2024-12-23", "2024-12-23"], {}, "two rows"),
        (WEEKDAYS, [1, 2], {}, "another kind"),
        (UNEVEN, ["2024-01-10", "2024-06-01"], {"continuous": True}, "lies in the past"),
        (["2018-01-01", "2019-01-01"], ["2020-07-01", "2021-10-01"], {"continuous": True}, "whole years"),
        (UNEVEN, ["2024-06-01"], {"continuous": True}, "the horizon is 2"),
        (["2024-01", "2024-02"], ["2024-03", "2024-05"], {}, "no row for 2024-04"),
        (["2024-01-01", "2024-01-08"], ["2024-01-16", "2024-01-23"], {}, "no row for 2024-01-15"),
        (["2024-01-01T10:00Z", "2024-01-01T11:00Z"], ["2024-01-01T12:00", "2024-01-01T13:00"], {}, "time zone"),
    ],
)
def test_times_that_do_not_fit_are_refused(past, coming, options, message):
    with pytest.raises(ismcmc.InputError, match=message):
        ahead(past, coming, **options)


def test_a_continuous_model_is_forecast_to_the_very_times():
    times, y = np.array([1, 2.5, 3, 6, 6.5, 20]), np.array([0.5, 1.1, 1.0, 2.4, np.nan, np.nan])
    options = {"latent": "spline", "family": "gaussian", "parameters": {"sigma": 0.1, "sd_obs": 0.2}}
    fit = quick(ismcmc.Model({"t": times[:4], "y": y[:4]}, y="y", time="t", **options))
    _, mean, covariance = oracles.gaussian_posterior(y, 0, oracles.spline_covariance(times, 0.1, 100), 0.2)
    found = fit.predict(2, {"t": times[4:]}).loc["level"]
    assert list(found.index) == [6.5, 20]
    assert (abs(found["mean"] - mean[4:]) < TOLERANCE * found["mcse"]).all()
    np.testing.assert_allclose(found["sd"], np.sqrt(np.diag(covariance)[4:]), TOLERANCE / np.sqrt(2 * 4000))


def test_a_holiday_does_not_shift_the_forecast_of_a_weekly_season():
    days = pd.to_datetime(WEEKDAYS)
    data = pd.DataFrame({"y": 5.0 * (days.day_of_week == 4) + 2 * (np.arange(20) % 3), "x": np.arange(20) % 3}, days)
    parameters = {"sd_level": 0.01, "sd_seasonal": 0, "sd_obs": 0.1, "beta_x": 2}
    options = {"latent": "structural", "family": "gaussian", "period": 5, "parameters": parameters}
    fit = quick(ismcmc.Model(data, y="y", covariates="x", **options), 1200)
    future = pd.DataFrame({"x": [0, 1, 0]}, pd.to_datetime(["2024-12-23", "2024-12-26", "2024-12-27"]))
    assert fit.predict(3, future).loc["y_mean"]["mean"].round().tolist() == [0, 2, 5]
    assert fit.predict(2, {"x": 100}).loc["y_mean"]["mean"].round().tolist() == [200, 200]
    stale = pd.DataFrame({"x": [0, 1]}, ["2019-01-01", "2019-01-02"])
    for bad in ({"x": [1, 2], "z": [1]}, 5, {"x": "many"}, {"x": [1]}, stale, {"region": ["a", "b"] * 3, "x": 1}):
        with pytest.raises(ismcmc.InputError):
            fit.predict(2, bad)
