"""The unit of a model's rates, and the time of its initial state."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import assert_unbiased, quick

import ismcmc

DECAY = ismcmc.Diffusion(lambda x, rate: -rate * x, None, initial=10.0, start=0)
SEEN = [8.0, 6.5, 5.2, 4.4]


def decay_model(dates, rate="uniform(0, 60)", **keys):
    table, parameters = {"date": dates, "y": SEEN}, {"rate": rate, "sd_obs": 0.3}
    return ismcmc.Model(table, y="y", time="date", latent=DECAY, family="gaussian", parameters=parameters, **keys)


def dates(frequency):
    return pd.date_range("2024-01-01", periods=4, freq=frequency)


@pytest.mark.parametrize(
    ("times", "unit", "gaps", "said"),
    [
        (dates("7D"), None, [1, 1, 1], "week"),
        (dates("7D"), "day", [7, 7, 7], "day"),
        (dates("7D"), "year", [7 / 365.25] * 3, "year"),
        (dates("14D"), None, [1, 1, 1], "14 days"),
        (dates("MS"), "year", [1 / 12] * 3, "year"),
        (dates("QS"), None, [1, 1, 1], "3 months"),
        (pd.to_datetime(["2024-01-01", "2024-01-04", "2024-01-09", "2024-01-23"]), "week", [3 / 7, 5 / 7, 2], "week"),
        ([1, 8, 15, 22], None, [7, 7, 7], "unit of the column 'date'"),
    ],
)
def test_the_likelihood_is_that_of_rates_in_the_unit_that_is_said(times, unit, gaps, said):
    model = decay_model(times, 0.2, **({"time_unit": unit} if unit else {}))
    fit, means = quick(model, 200, 10), 10 * np.exp(-0.2 * np.cumsum([1, *gaps]))
    assert fit.diagnostics["log_marginal_likelihood"] == pytest.approx(stats.norm.logpdf(SEEN, means, 0.3).sum())
    assert fit.diagnostics["time_unit"] == said and f"Rates are per {said}" in str(fit)


def test_a_stored_run_keeps_its_unit_in_forecasts_and_refuses_another(tmp_path):
    model = decay_model(dates("7D"), 0.03, time_unit="day")
    ismcmc.run(model, tmp_path, phase1={"iterations": 20}, progress=False)
    fit = ismcmc.open_store(tmp_path, model=model)
    for future in (None, {"date": pd.to_datetime(["2024-01-29", "2024-02-05"])}):
        states = fit.predict(2, future=future).loc["state"]["mean"]
        np.testing.assert_allclose(states, 10 * np.exp(-0.03 * np.array([29, 36])), rtol=1e-6)
    with pytest.raises(ismcmc.InputError, match="time_unit"):
        ismcmc.run(decay_model(dates("7D"), 0.03, time_unit="week"), tmp_path, progress=False)


def test_a_unit_needs_dates_and_rates():
    with pytest.raises(ismcmc.InputError, match="needs dates"):
        decay_model([1, 2, 3, 4], time_unit="day")
    options = {"latent": "structural", "family": "gaussian", "parameters": {"sd_level": 1, "sd_obs": 1}}
    with pytest.raises(ismcmc.InputError, match="steps from row to row"):
        ismcmc.Model({"date": dates("7D"), "y": SEEN}, y="y", time="date", time_unit="day", **options)


@pytest.mark.parametrize(
    "latent",
    [
        ismcmc.Diffusion(lambda: 0.5, lambda: 1.0, initial=0.0, start=-3),
        ismcmc.Simulator(lambda: 0.0, lambda x, rng: x + 0.5 + rng.standard_normal(), start=-3),
        ismcmc.Simulator(lambda: 0.0, lambda x, rng, dt: x + dt / 2 + math.sqrt(dt) * rng.standard_normal(), start=-3),
    ],
)
def test_the_initial_state_is_at_start(latent):
    y, times = np.array([2.5, 2.0, 3.4]), np.array([4.0, 5, 6])
    exact = stats.multivariate_normal.logpdf(y, times / 2, np.minimum.outer(times, times) + np.eye(3))
    assert_unbiased(ismcmc.Model(y, latent=latent, family="gaussian", parameters={"sd_obs": 1}), exact, level=2)


@pytest.mark.parametrize(("start", "told"), [(1, "before the first row"), (-0.5, "whole number"), ("a", "a number")])
def test_a_start_that_cannot_be_is_refused(start, told):
    with pytest.raises(ismcmc.InputError, match=told):
        latent = ismcmc.Simulator(lambda: 0.0, lambda x, rng: x + rng.standard_normal(), start=start)
        quick(ismcmc.Model([1.0, 2.0], latent=latent, family="gaussian", parameters={"sd_obs": 1}), 20, 10)
