import subprocess
import sys

import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import stats
from support import TOLERANCE, assert_agrees, quick

import ismcmc
from ismcmc.models.families.catalogue import FAMILIES

RNG = np.random.default_rng(1)
MONTHS = pd.period_range("2020-01", periods=30, freq="M")
FRAME = pd.DataFrame({"x": RNG.normal(size=30), "hours": RNG.uniform(1, 3, 30)}, MONTHS)
FRAME["count"] = RNG.poisson(FRAME["hours"] * np.exp(1 + 0.5 * FRAME["x"] + 0.3 * np.sin(np.arange(30) * np.pi / 2)))
PRIORS = {"sd_level": "halfnormal(0.2)", "sd_seasonal": 0.05, "beta_x": "normal(0, 1)"}


def counts_model(frame):
    options = {"covariates": ["x"], "exposure": "hours", "period": 4}
    return ismcmc.Model(frame, y="count", latent="structural", family="poisson", parameters=PRIORS, **options)


@pytest.fixture(scope="module")
def fit():
    return ismcmc.run(counts_model(FRAME[:26]), phase1={"chains": 2, "iterations": 8000}, progress=False)


def test_tables_and_draws_carry_the_datas_dates(fit):
    assert fit.table().loc["beta_x", "mean"] == fit.estimates["beta_x"]["mean"]
    level = fit.states().loc["level"]
    assert level.index.equals(MONTHS[:26])
    assert level["mean"].iloc[-1] == pytest.approx(fit.estimates["level[26]"]["mean"])
    draws = fit.draws()
    assert float((draws.sd_level * draws.weight).sum()) == pytest.approx(fit.estimates["sd_level"]["mean"])
    assert float(draws.beta_x.weighted(draws.weight).std()) == pytest.approx(fit.estimates["beta_x"]["sd"], rel=1e-3)
    assert float(draws.level.sel(time="2022-02-01").weighted(draws.weight).std()) == pytest.approx(
        level["sd"].iloc[-1], rel=1e-3
    )


def test_resampled_draws_suit_arviz(fit):
    arviz = pytest.importorskip("arviz")
    data, row = fit.to_arviz(2000), fit.estimates["sd_level"]
    assert dict(data.posterior.sizes) == {"chain": 2, "draw": 2000, "time": 26}
    assert float(data.posterior["sd_level"].mean()) == pytest.approx(row["mean"], abs=TOLERANCE * row["sd"] / 4000**0.5)
    assert float(arviz.rhat(data, var_names=["sd_level"])["sd_level"]) < 1.01


def test_a_function_of_the_trajectory(fit):
    table = fit.expect(lambda theta, x: {**theta, "level[26]": x["level"][-1]})
    assert table.loc["sd_level"].drop("approx_mean").to_dict() == pytest.approx(
        fit.table().loc["sd_level"].drop("approx_mean").to_dict()
    )
    assert table.loc["sd_seasonal", "mean"] == 0.05
    for name in ("beta_x", "level[26]"):  # the estimates use all the particles, and this one draw
        assert abs(table.loc[name, "mean"] - fit.estimates[name]["mean"]) < TOLERANCE * table.loc[name, "mcse"]
    with pytest.raises(ismcmc.InputError, match="finite"):
        fit.expect(lambda theta, x: np.nan)


def test_a_forecast_with_covariates_matches_a_run_with_those_rows_missing(fit):
    forecast = fit.predict(4, FRAME[26:])
    blanked = quick(counts_model(FRAME.assign(count=FRAME["count"].where(MONTHS[26] > MONTHS))), 14_000, 2000)
    missing = pd.concat([blanked.states(), blanked.fitted()])
    assert forecast.loc["count"].index.equals(MONTHS[26:])
    for key, row in forecast.iterrows():
        other = missing.loc[key]
        assert abs(row["mean"] - other["mean"]) < TOLERANCE * np.hypot(row["mcse"], other["mcse"]), key
        if key[0] in ("level", "seasonal"):
            assert row["sd"] == pytest.approx(other["sd"], rel=0.08)
        else:  # these have no fourth moment, so their sds have no standard error. A tail quantile's is about 3 mcse
            allowed = TOLERANCE * 3 * np.hypot(row["mcse"], other["mcse"]) + (key[0] == "count")
            assert all(abs(row[q] - other[q]) <= allowed for q in ("q2.5", "q50", "q97.5")), key


def test_forecasts_and_the_marginal_likelihood_of_a_gaussian_model():
    y = np.append(np.random.default_rng(2).normal(size=24).cumsum() + np.tile([2, 0, -1, -1], 6), [np.nan] * 5)
    fixed = {"sd_slope": 0.05, "sd_seasonal": 0.2}

    def exact(sd, part=None):
        parts = oracles.structural_covariances(29, fixed | {"sd_level": sd}, 4)
        return oracles.gaussian_posterior(y, 0, sum(parts.values()), 0.5, parts.get(part))

    def smoother(sd):
        return oracles.Smoothed(exact(sd)[0], exact(sd, "level")[1][:24], None, None)

    parameters = fixed | {"sd_level": "uniform(0.2, 2.5)", "sd_obs": 0.5}
    fit = quick(
        ismcmc.Model(y[:24], latent="structural", family="gaussian", period=4, parameters=parameters), 20_000, 2000
    )
    assert_agrees(fit, *oracles.posterior_by_quadrature(smoother, "sd_level", 0.2, 2.5, "level"))

    logs, means, covariances = map(np.array, zip(*map(exact, np.linspace(0.2, 2.5, 200)), strict=True))
    posterior, sds = np.exp(logs - logs.max()), np.sqrt(np.diagonal(covariances, axis1=1, axis2=2) + 0.25)
    table = pd.concat([fit.fitted().loc["y"], fit.predict(5).loc["y"]])
    for t, (_, row) in enumerate(table.iterrows()):
        assert abs(row["mean"] - np.average(means[:, t], weights=posterior)) < TOLERANCE * row["mcse"]
        for name, level in (("q2.5", 0.025), ("q97.5", 0.975)):
            below = np.average(stats.norm.cdf(row[name], means[:, t], sds[:, t]), weights=posterior)
            assert abs(below - level) < TOLERANCE * np.sqrt(level * (1 - level)) * row["mcse"] / row["sd"]


def test_a_diffusions_forecast():
    parameters = {"drift": 0.1, "volatility": 0.2, "sd_obs": 0.3}
    fit = quick(ismcmc.Model([0.2, 0.1], latent="gbm", family="gaussian", parameters=parameters), 5000, 0, level=6)
    row = fit.predict(3).loc["state"].iloc[-1]
    assert abs(row["mean"] - fit.estimates["state[2]"]["mean"] * np.exp(0.3)) < TOLERANCE * row["mcse"]
    assert fit.posterior_predictive(3)["y"].shape[1] == 3


@pytest.mark.parametrize("family", oracles.LOG_DENSITY)
def test_simulated_data_follow_their_family(family):
    values = {"dispersion": 2, "shape": 2, "sd_obs": 2, "df": 5, "precision": 4, "zero_inflation": 0.3}
    own, size = {name: values[name] for name in FAMILIES[family].domains}, next(iter(FAMILIES[family].sizes), None)
    data, parameters = (
        {"y": np.full(20_000, 0.5 if family == "beta" else 1), "u": np.full(20_000, 3.0)},
        {"mu": 0.4, "rho": 0, "sigma": 0} | own,
    )
    model = ismcmc.Model(
        data, y="y", latent="ar1", family=family, parameters=parameters, **({size: "u"} if size else {})
    )
    y = ismcmc.simulate(model)["y"].to_numpy()
    for name in ["mu", *own]:  # the score has mean 0 only at the truth
        logs = [
            oracles.LOG_DENSITY[family](y, p["mu"], 3, p)
            for p in (parameters | {name: parameters[name] + h} for h in (-1e-4, 1e-4))
        ]
        score = logs[1] - logs[0]
        assert abs(score.mean()) < TOLERANCE * score.std() / np.sqrt(len(y))


def test_a_script_needs_no_main_guard_and_a_notebook_may_have_a_loop_running(tmp_path):
    (tmp_path / "models.py").write_text("raise SystemExit('a file of the user shadows ours')\n")
    (tmp_path / "script.py").write_text(
        "import asyncio, ismcmc\n"
        "model = ismcmc.Model([1, 3, 2], latent='ar1', family='poisson', "
        "parameters={'mu': 0, 'rho': 0.5, 'sigma': 1})\n"
        "print(ismcmc.run(model, phase1={'iterations': 100}).diagnostics['accepted_states'])\n"
        "async def cell():\n"
        "    return ismcmc.run(model, phase1={'iterations': 100}).diagnostics['accepted_states']\n"
        "print(asyncio.run(cell()))\n"
    )
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stdout) == (0, "200\n200\n"), done.stderr


def test_every_public_name_exists():
    assert all(getattr(ismcmc, name) is not None for name in ismcmc.__all__)


@pytest.mark.parametrize("argument", [{"phase1": {"chains": 2}}, {"phase2": {}}, {"seed": 1}])
def test_an_argument_of_run_is_refused_by_the_model(argument):
    with pytest.raises(ismcmc.InputError, match=r"argument of ismcmc\.run"):
        ismcmc.Model([1, 2], latent="ar1", family="poisson", parameters={"mu": 0, "rho": 0, "sigma": 1}, **argument)
