import numpy as np
import pandas as pd
import pytest
from oracles import walk_covariance
from scipy import stats
from support import TOLERANCE

import ismcmc
from ismcmc.reducer.estimates import FIELDS
from ismcmc.tables import Timeline, numbered_timeline, row_at

SHORT = {"chains": 2, "iterations": 900, "burnin": 400}


def test_a_gaussian_effect_agrees_with_dense_algebra_on_a_grid():
    rng = np.random.default_rng(5)
    x = rng.standard_normal(40)
    y = 20 + np.cumsum(0.3 * rng.standard_normal(40)) + x + 0.5 * rng.standard_normal(40) + 1.0 * (np.arange(40) >= 30)
    y[[4, 33]], y[38:] = np.nan, 1e3
    priors = {"sd_level": "uniform(0.1, 0.6)", "sd_obs": 0.5, "beta": "normal(0, 2)"}
    options = {"latent": "structural", "family": "gaussian", "initial_variance": 900}
    model = ismcmc.Model({"y": y, "x": x}, y="y", covariates="x", parameters=priors, **options)
    found = ismcmc.impact(model, start=31, end=38, phase1={"target_ess": 6000}, progress=False).summary()

    pre, post, laws = [t for t in range(30) if t != 4], [30, 31, 32, 34, 35, 36, 37], []
    for sd in np.linspace(0.1, 0.6, 101)[1::2]:
        joint = walk_covariance(40, sd, 900) + 4 * np.outer(x, x) + 0.25 * np.eye(40)
        known, cross = joint[np.ix_(pre, pre)], joint[np.ix_(pre, post)].sum(axis=1)
        gain = np.linalg.solve(known, cross)
        spread = np.sqrt(joint[np.ix_(post, post)].sum() - gain @ cross)
        laws.append([stats.multivariate_normal.pdf(y[pre], cov=known), gain @ y[pre], spread])
    weights, means, sds = np.transpose(laws)
    weights, observed, effect = weights / weights.sum(), y[post].sum(), found["effect"]

    def assert_quantiles(row, counterfactual_of):
        for name, level in (("q2.5", 0.025), ("q50", 0.5), ("q97.5", 0.975)):
            reached = weights @ stats.norm.sf(counterfactual_of(row[name]), means, sds)
            assert abs(reached - level) < TOLERANCE * (level * (1 - level) / row["ess"]) ** 0.5

    assert abs(effect["total"]["mean"] - (observed - weights @ means)) < TOLERANCE * effect["total"]["mcse"]
    assert_quantiles(effect["total"], lambda total: observed - total)
    assert_quantiles(effect["average"], lambda average: observed - 7 * average)
    assert_quantiles(effect["relative"], lambda relative: observed / (1 + relative))
    tail = weights @ stats.norm.sf(observed, means, sds)
    assert abs(found["tail_probability"] - min(tail, 1 - tail)) < TOLERANCE * (tail * (1 - tail) / 5000) ** 0.5
    assert all(list(row) == list(FIELDS) for row in effect.values()) and not found["warnings"]
    assert [row["row"] for row in found["rows"]] == list(range(31, 39)) and found["rows"][3]["effect"]["mean"] is None
    assert found["rows"][-1]["cumulative"]["q50"] == effect["total"]["q50"]
    assert sum(row["effect"]["mean"] or 0 for row in found["rows"]) == pytest.approx(effect["total"]["mean"])


def test_proportions_agree_with_the_beta_binomial():
    """With a fixed level and a flat prior on the log odds, the share has a beta posterior."""
    trials, y = np.array([30, 50, 20, 40, 35, 60, 25, 45.0]), np.array([9, 17, 4, 13, 10, 9, 3, 6.0])
    options = {"latent": "structural", "family": "binomial", "trials": "n", "initial_variance": "diffuse"}
    model = ismcmc.Model({"y": y, "n": trials}, y="y", parameters={"sd_level": 0}, **options)
    found = ismcmc.impact(model, start=6, phase1={"iterations": 5000, "burnin": 100}, progress=False).summary()
    law, total = stats.betabinom(130, 53, 122), found["effect"]["total"]
    assert abs(total["mean"] - (18 - law.mean())) < TOLERANCE * total["mcse"] < 0.3
    assert total["sd"] == pytest.approx(law.std(), rel=TOLERANCE / (2 * total["ess"]) ** 0.5)
    assert abs(found["tail_probability"] - law.cdf(18)) < TOLERANCE * (law.cdf(18) / total["ess"]) ** 0.5
    assert found["verdict"].startswith("A fall") and "did not touch n" in found["assumptions"][2]


def test_a_placebo_catches_a_break_before_the_event():
    y = np.random.default_rng(1).poisson(np.where(np.arange(60) < 38, 30, 15))
    model = ismcmc.Model(y, latent="structural", family="poisson", parameters={"sd_level": "halfnormal(0.03)"})
    found = ismcmc.impact(model, start=51, placebo=39, phase1=SHORT, progress=False)
    assert (found.summary()["placebo"]["to"], "placebo finds an effect from 39" in found.warnings[-1]) == ("50", True)
    quiet = ismcmc.impact(model, start=39, placebo=25, phase1=SHORT, progress=False)
    assert quiet.summary()["placebo"]["verdict"].startswith("No clear effect") and len(quiet.plot().axes) == 3


def test_a_ratio_to_a_sum_that_may_be_zero_is_withheld():
    noise = np.random.default_rng(0).standard_normal(30)
    model = ismcmc.Model(noise, latent="structural", family="gaussian", parameters={"sd_level": 0.1, "sd_obs": 1})
    assert set(ismcmc.impact(model, start=21, progress=False).summary()["effect"]["relative"].values()) == {None}
    rare = ismcmc.Model([0, 1, 0, 0, 1, 0, 4, 5], latent="structural", family="poisson", parameters={"sd_level": 0.1})
    found = ismcmc.impact(rare, start=7, progress=False)
    assert found.summary()["effect"]["relative"]["mean"] is None and found.summary()["effect"]["total"]["q50"] >= 8
    assert "total effect" in repr(found)


def test_signed_weights_give_way_to_the_bootstrap_filter(tmp_path):
    counts, priors = np.random.default_rng(0).poisson(6, 16), {"rate": 1, "mu": 1.8, "sigma": "halfnormal(0.3)"}
    model = ismcmc.Model(counts, latent="ou", family="poisson", parameters=priors)
    second = {"weighting": "multilevel", "particles": 16}
    found = ismcmc.impact(model, tmp_path, start=14, phase1=SHORT, phase2=second, progress=False).summary()
    assert found["counterfactual"]["mean"] == pytest.approx(18.5, abs=2) and found["counterfactual"]["ess"] > 100


@pytest.mark.parametrize(
    "options", [{"covariates": "x"}, {"components": {"b": {"kind": "coefficient", "column": "x"}}}]
)
def test_an_effect_that_only_a_prior_knows_is_named(options):
    x = ["open", "shut"] * 6 + ["closed"] * 3 if "covariates" in options else [0] * 12 + [1] * 3
    priors = {"sd_level": 0.1} | ({"beta": "normal(0, 1)"} if "covariates" in options else {"sd_b": 0.1})
    model = ismcmc.Model(
        {"y": np.arange(15) % 4 + 5, "x": x}, y="y", latent="structural", family="poisson", parameters=priors, **options
    )
    assert "x first moves after the event" in " ".join(ismcmc.impact(model, start=13, progress=False).warnings)


def test_the_command(cli, vans, tmp_path):
    store, plain = tmp_path / "s", ["--set=data.covariates=", "--set=parameters.beta_law="]
    command = ["impact", vans, "--store", store, "--from", "1983-02", "--to", "1983", *plain]
    found = cli(*command, "--json", "--out", tmp_path / "rows.csv").json
    deaths = pd.read_csv(tmp_path / "van_drivers.csv", index_col="month").killed["1983-02":"1983-12"].sum()
    assert (found["from"], found["to"], found["observed"]) == ("1983-02", "1983-12", deaths)
    assert len(pd.read_csv(tmp_path / "rows.csv")) == 11 and cli(*command, "--json").json == found
    assert "Assumed: There is no control series" in cli(*command).out
    cli("report", store, "--out", tmp_path / "report.html")
    assert "Effect of the event" in (tmp_path / "report.html").read_text()
    for times, words in (
        (["--from", "1982-02"], "holds the impact from 1983-02 to 1983-12"),
        (["--from", "2/1983"], "such as 1984-12"),
        (["--from", "1985-01"], "outside the data"),
        (["--from", "1969-02"], "leaves 1 observed row"),
        (["--from", "1983-02", "--to", "1982"], "No value is observed"),
        (["--from", "1983-02", "--placebo", "1983-02"], "must come before"),
    ):
        outcome = cli("impact", vans, "--store", store, *times, *plain)
        assert outcome.status == 2 and words in outcome.err, times
    assert cli(*command, "--json").json == found
    with_law = cli("impact", vans, "--store", tmp_path / "law", "--from", "1983-02", "--json").json
    assert any("law first moves after the event" in text for text in with_law["warnings"])


HOURS = Timeline([f"2020-03-0{1 + h // 24}T{h % 24:02}:00:00+02:00" for h in range(72)], [*range(72)], "instant", 3600)
QUARTERS = Timeline(["2019Q3", "2019Q4", "2020Q1", "2020Q2"], [1, 2, 3, 4], "quarter", 3)
DAYS = Timeline(["2020-03-01", "2020-03-02", "2020-03-03"], [1, 2, 3], "date", 86_400)
WEEKS = Timeline(["2020-02-23", "2020-03-01", "2020-03-08", "2020-04-05"], [1, 2, 3, 7], "date", 604_800)


@pytest.mark.parametrize(
    ("timeline", "time", "first", "last"),
    [
        (numbered_timeline(9), 4, 3, 3),
        (numbered_timeline(9), "4.5", 4, 3),
        (QUARTERS, "2020q1", 2, 2),
        (QUARTERS, "2020-02-15", 2, 2),
        (QUARTERS, pd.Period("2019Q4"), 1, 1),
        (QUARTERS, 2020, 2, 3),
        (WEEKS, "2020-03", 1, 2),
        (WEEKS, pd.Timestamp("2020-03-04"), 1, 1),
        (DAYS, pd.Timestamp("2020-03-02 16:00"), 1, 1),
        (DAYS, pd.Timestamp("2020-03-02 23:00", tz="America/Lima"), 1, 1),
        (HOURS, "2020-03-02", 24, 47),
        (HOURS, "2020-03-02 05:00", 29, 29),
        (HOURS, "2020-03-02T05:00:00Z", 31, 31),
    ],
)
def test_the_row_of_a_time(timeline, time, first, last):
    assert (row_at(timeline, time, "--from"), row_at(timeline, time, "--to", last=True)) == (first, last)
