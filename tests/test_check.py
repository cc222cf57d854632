"""`check` against a Kalman filter and grids, its verdicts, and its life in a store."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from oracles import LOG_DENSITY, ar1_smoother
from scipy import special, stats
from support import CONFIGS, ROOT, TOLERANCE, ar1_model, inference_of, quick, with_defaults

import ismcmc
from ismcmc.assessment import sweep, verdict
from ismcmc.assessment.scores import forecast_record
from ismcmc.kernels.estimator import evaluate
from ismcmc.problems.defaults import resolve

SHORT = {"chains": 2, "iterations": 900, "burnin": 400}


def checked(fit, **options):
    return ismcmc.check(fit, progress=False, **options).summary()


def column(found, field, series="y"):
    return np.array([row["series"][series][field] for row in found["rows"]], float)


def assert_scores(found, expected):
    """`expected` is NaN where y is missing."""
    scores, errors = (np.array([row[key] for row in found["rows"]], float) for key in ("log_score", "log_score_se"))
    assert np.array_equal(np.isnan(scores), np.isnan(expected))
    assert np.nanmax(np.abs(scores - expected) / (errors + 1e-4)) < TOLERANCE and np.nanmax(errors) < 0.15
    assert abs(found["log_score"] - np.nansum(expected)) < TOLERANCE * found["log_score_se"] + 1e-3 < 0.4


def kalman_on_a_grid(y, x, variance):
    """For a level and a coefficient. Each item has the grid's log weights and its filtered laws, given so many rows."""
    sd_level, sd_obs = (v.ravel() for v in np.meshgrid(*2 * [np.exp(np.linspace(-7, 2.5, 130))]))
    logs = stats.halfnorm.logpdf(sd_level, scale=0.5) + stats.lognorm.logpdf(sd_obs, 0.5) + np.log(sd_level * sd_obs)
    mean, cov, steps = np.zeros((len(logs), 2)), np.tile(np.diag([variance, 1.0]), (len(logs), 1, 1)), []
    for t in range(len(y) + 1):
        steps.append((logs, mean, cov.copy()))
        cov[:, 0, 0] += sd_level**2 * (t > 0)
        if t < len(y) and np.isfinite(y[t]):
            shared = cov @ (loading := np.array([1, x[t]]))
            total = shared @ loading + sd_obs**2
            logs = logs + stats.norm.logpdf(y[t], mean @ loading, total**0.5)
            mean = mean + shared * ((y[t] - mean @ loading) / total)[:, None]
            cov = cov - shared[:, :, None] * shared[:, None] / total[:, None, None]
    return steps, sd_level, sd_obs


@pytest.mark.parametrize("variance", [25.0, "diffuse"])
def test_every_figure_agrees_with_a_kalman_filter_on_a_grid(variance):
    rng, first, count = np.random.default_rng(3), 6, 4000
    x = rng.standard_normal(36)
    y = np.cumsum(0.4 * rng.standard_normal(36)) + 0.8 * x + 0.6 * rng.standard_normal(36)
    y[20], y[28] = np.nan, y[28] + 9  # the outlier moves the posterior far in one row
    priors = {"sd_level": "halfnormal(0.5)", "sd_obs": "lognormal(0, 0.5)", "beta": "normal(0, 1)"}
    options = {"latent": "structural", "family": "gaussian", "initial_variance": variance}
    model = ismcmc.Model({"y": y, "x": x}, y="y", covariates="x", parameters=priors, **options)
    found = checked(with_defaults(model), start=first + 1, horizon=3, draws=count)

    steps, sd_level, sd_obs = kalman_on_a_grid(y, x, 1e7 if variance == "diffuse" else variance)
    assert_scores(found, np.where(np.isnan(y), np.nan, np.diff([special.logsumexp(s[0]) for s in steps]))[first:])
    assert found["refits"] >= 1 and not found["warnings"]

    def forecast(known, row):
        """The CDF on a fine grid of y, and the CRPS."""
        (logs, mean, cov), loading = steps[known], np.array([1, x[row]])
        weights, grid = special.softmax(logs), np.linspace(-15, 15, 601) + np.nan_to_num(y[row])
        sd, big = np.sqrt(cov @ loading @ loading + (row + 1 - known) * sd_level**2 + sd_obs**2), weights > 1e-6
        cdf = special.ndtr((grid[:, None] - (mean @ loading)[big]) / sd[big]) @ weights[big] / weights[big].sum()
        return grid, cdf, np.trapezoid(cdf[:301] ** 2, grid[:301]) + np.trapezoid((1 - cdf[300:]) ** 2, grid[300:])

    exact, pits = {(t - h, t): forecast(t - h, t) for h in (0, 2) for t in range(first + h, 36)}, []
    for t, row in enumerate(found["rows"], first):
        (grid, cdf, crps), own, error = exact[t, t], row["series"]["y"], TOLERANCE / row["ess"] ** 0.5
        for name, level in (("q2.5", 0.025), ("q50", 0.5), ("q97.5", 0.975)):
            assert abs(np.interp(own[name], grid, cdf) - level) < error * (level * (1 - level)) ** 0.5
        if t != 20:
            pits.append(cdf[300])
            assert abs(own["pit"] - cdf[300]) < error * (cdf[300] * (1 - cdf[300])) ** 0.5 + 1e-3
            assert abs(own["crps"] - crps) < error * np.ptp(np.interp([0.16, 0.84], cdf, grid)) / 2
        logs, mean, cov = steps[t + 1]
        weights, state = special.softmax(logs), row["states"]["level"]
        centre = weights @ mean[:, 0]
        assert abs(state["mean"] - centre) < TOLERANCE * state["mcse"]
        assert state["sd"] == pytest.approx(np.sqrt(weights @ (cov[:, 0, 0] + (mean[:, 0] - centre) ** 2)), rel=error)

    figures, targets = found["series"]["y"], [t for t in range(first + 2, 36) if t != 20]
    assert figures["coverage"]["95"] == pytest.approx(
        np.mean(np.abs(np.array(pits) - 0.5) < 0.475), abs=1.01 / len(pits)
    )
    z = pd.Series(np.insert(np.clip(special.ndtri(pits), -3.5, 3.5), 20 - first, np.nan))
    z = (z - z.mean()) / z.std(ddof=0)
    assert figures["autocorrelation"][0] == pytest.approx((z * z.shift()).mean(), abs=0.02)
    third = figures["horizons"][2]
    assert third["crps"] == pytest.approx(np.mean([exact[t - 2, t][2] for t in targets]), rel=0.02)
    assert third["naive_mae"] == pytest.approx(np.abs(y - pd.Series(y).ffill().shift(3))[targets].mean())
    assert [found["surprises"][0][key] for key in ("row", "outlier")] == [29, True]
    assert "at 29 (row 29)" in found["objections"][-1]["text"]


@pytest.mark.parametrize("settings", [{}, {"phase2.weighting": "bsf"}, {"phase1.sampler": "da"}], ids=str)
def test_counts_agree_with_quadrature_from_the_first_row(settings):
    y = np.array([3, 1, 0, 4, 9, 7, np.nan, 2, 0, 0, 5, 14])
    fixed, sigmas = {"mu": 1.0, "rho": 0.6}, np.linspace(0.2, 1.5, 61)[1::2]

    def evidence(values):
        logs = [
            ar1_smoother(LOG_DENSITY["poisson"], values, 1, fixed | {"sigma": s}, 160).log_likelihood for s in sigmas
        ]
        return np.mean(np.exp(logs))

    fit = with_defaults(ar1_model(y, "poisson", fixed | {"sigma": "uniform(0.2, 1.5)"}), settings)
    found = checked(fit, start=1)
    logs = np.log([1, *(evidence(y[:rows]) for rows in range(1, 13))])
    assert_scores(found, np.where(np.isnan(y), np.nan, np.diff(logs)))
    whole, error = (fit.diagnostics[key] for key in ("log_marginal_likelihood", "log_marginal_likelihood_se"))
    assert abs(found["log_score"] - whole) < TOLERANCE * np.hypot(error, found["log_score_se"])
    # The PIT of a count is drawn between the chances below it and up to it.
    chances = np.cumsum([evidence([*y[:3], count]) for count in range(5)]) / np.exp(logs[3])
    assert chances[3] - 0.04 < column(found, "pit")[3] < chances[4] + 0.04


def test_the_pit_of_rare_events_is_uniform():
    y = (np.random.default_rng(0).random(90) < 0.2) * 1.0
    pits = column(
        checked(quick(ar1_model(y, "binomial", {"mu": -1.4, "rho": 0, "sigma": 0.1}), 300, 100), start=1, draws=200),
        "pit",
    )
    assert stats.kstest(pits, "uniform").pvalue > 1e-3


def test_an_earlier_prefix_may_have_another_mode():
    """Until the later values outnumber the earlier ones, they are the outliers."""
    y = np.repeat([0, 10.0], [30, 40]) + 0.3 * np.random.default_rng(0).standard_normal(70)
    priors = {"mu": "normal(5, 10)", "rho": 0, "sigma": 1e-4, "sd_obs": 0.3, "df": 3}
    grid = np.linspace(-5, 15, 8001)[:, None]
    logs = special.logsumexp(stats.t.logpdf(y, 3, grid, 0.3).cumsum(axis=1) + stats.norm.logpdf(grid, 5, 10), axis=0)
    found = checked(quick(ar1_model(y, "student_t", priors)), start=26)
    assert_scores(found, np.diff(logs)[24:])
    assert not any("fewer than" in text for text in found["warnings"])


def test_the_errors_of_the_scores_are_honest():
    fit = quick(
        ar1_model([3, 1, 0, 4, 9, 7, 2, 0, 0, 5, 30], "poisson", {"mu": 1, "rho": 0.6, "sigma": "halfnormal(1)"})
    )
    runs = [checked(fit, start=4, seed=seed, draws=300) for seed in range(40)]
    for pick in (lambda found: found, lambda found: found["rows"][3], lambda found: found["rows"][-1]):
        scores, errors = np.array([[pick(found)[key] for key in ("log_score", "log_score_se")] for found in runs]).T
        assert scores.std(ddof=1) / np.sqrt(np.mean(errors**2)) == pytest.approx(1, abs=TOLERANCE / 80**0.5)


def leverage_model():
    priors = {"mu": 0, "rho": 0.8, "sigma": 0.6, "leverage": -0.9}
    return ismcmc.Model([0.3, -1.2, 0.8, 0.1, -3.0, 2.5, 0.4], latent="ar1", family="sv", parameters=priors)


def moving_coefficient_model():
    table = {"y": [3, 1, 0, 4, 9, 7, 2], "x": [0.5, -1, 0.2, 1, 2, 0, -0.3]}
    parts, priors = {"b": {"kind": "coefficient", "column": "x"}}, {"sd_level": 0.3, "sd_b": 0.2}
    return ismcmc.Model(
        table, y="y", latent="structural", family="poisson", components=parts, parameters=priors, initial_variance=1
    )


def uneven_diffusion_model():
    table, priors = (
        {"t": [0, 0.3, 0.5, 2, 2.2, 5, 5.4], "y": [3, 1, 0, 4, 9, 7, 2]},
        {"rate": 0.7, "mu": 1, "sigma": 0.8},
    )
    return ismcmc.Model(table, y="y", time="t", latent="ou", family="poisson", parameters=priors)


@pytest.mark.parametrize("make", [leverage_model, moving_coefficient_model, uneven_diffusion_model])
def test_a_forecast_and_its_score_tell_the_same_story(make):
    """The chance of the last y, from the draws, is the mean of the scores of its neighbours, from the weights."""
    model = make()
    settings = {"level": 4, "particles": 64}
    found = checked(quick(model, 300, 100, **settings), start=6, draws=20_000)
    problem = resolve(model._problem.overridden({f"phase2.{key}": value for key, value in settings.items()}))

    def likelihood(last):
        y = problem.posterior.data.y.copy()
        y[5:, 0] = last, np.nan
        other = problem.posterior.with_data(type(problem.posterior.data)(**vars(problem.posterior.data) | {"y": y}))
        inference = type(problem.inference)(other, problem.config.phase1, problem.inference.anchor)
        return np.exp(evaluate(inference.weighting(problem.config.phase2, 64), np.zeros((1500, 0)), 64)).mean()

    row, before = found["rows"][0], likelihood(np.nan)
    y, pit = (row["series"]["y"][key] for key in ("observed", "pit"))
    assert row["log_score"] == pytest.approx(np.log(likelihood(y) / before), abs=0.04)
    if make is leverage_model:
        nodes, weights = np.polynomial.legendre.leggauss(8)
        low = high = 0.5 + y / 2 * weights @ [likelihood(y / 2 * (1 + node)) for node in nodes] / before
    else:
        low, high = np.cumsum([likelihood(count) for count in range(int(y) + 1)])[-2:] / before
    assert low - 0.02 < pit < high + 0.02


def test_a_prefix_is_the_model_with_the_later_rows_missing():
    inference = inference_of(ismcmc.Model.from_config(CONFIGS / "van_drivers.toml")).reduced()
    cut, blank = (
        evaluate(inference.until(100, rows).approximation(), np.array([[0.03, 0.02]])) for rows in (103, None)
    )
    assert cut == pytest.approx(blank, abs=1e-5) and len(inference.model.data.y) == 192


@pytest.mark.parametrize("seed", range(5))
def test_the_crps_is_its_double_sum(seed):
    rng = np.random.default_rng(seed)
    draws, weights, y = rng.poisson(4, 60) * 1.0, rng.random(60) + 0.1, float(rng.integers(-2, 14))
    shares, found = weights / weights.sum(), forecast_record(np.append(draws, np.inf), np.append(weights, 0), y)
    assert found["crps"] == pytest.approx(
        shares @ np.abs(draws - y) - shares @ np.abs(draws - draws[:, None]) @ shares / 2
    )
    assert [found["below"], found["up_to"]] == pytest.approx([shares @ (draws < y), shares @ (draws <= y)])


def kinds_of(residuals, periods=(), is_poisson=False):
    return dict(verdict.objections(residuals, verdict.LEVEL, periods, is_poisson))


@pytest.mark.parametrize("rows", [15, 60, 400])
def test_the_verdict_seldom_objects_to_white_noise(rows):
    rng, count = np.random.default_rng(rows), 300
    noise = np.where(rng.random((count, rows)) < 0.1, np.nan, rng.standard_normal((count, rows)))
    objected = sum(bool(kinds_of(z, [7.0, 365.25], True)) for z in noise)
    assert stats.binom.sf(objected - 1, count, verdict.LEVEL) > 1e-3


def test_the_verdict_names_each_fault():
    rng, t = np.random.default_rng(0), np.arange(300)
    z = rng.standard_normal(301)
    faults = {
        "overdispersed": 1.4 * z[1:],
        "underdispersed": 0.7 * z[1:],
        "bias": z[1:] + 0.4,
        "autocorrelation": (z[1:] + 0.5 * z[:-1]) / 1.12,
        "shape": (rng.gamma(2, size=300) - 2) / 2**0.5,
        "season": 0.9 * z[1:] + 1.3 * (t % 7 == 2) - 0.19,
    }
    assert {kind: list(kinds_of(residuals)) for kind, residuals in faults.items()} == {kind: [kind] for kind in faults}
    assert "period of 7," in kinds_of(faults["season"])["season"]
    assert "period of 52.18," in kinds_of(0.9 * z[1:] + 0.7 * np.sin(2 * np.pi * t / 52.18), [52.18])["season"]
    assert list(kinds_of(0.4 * np.diff(z), is_poisson=True)) == ["underdispersed", "autocorrelation"]
    assert "clustering" in kinds_of(z[1:] * np.where(t // 30 % 2, 1.35, 0.4))


@pytest.mark.parametrize(
    ("season", "dispersion", "kinds"), [(0, 1e9, []), (0, 4, ["overdispersed"]), (0.5, 1e9, ["season"])]
)
def test_the_verdict_on_a_poisson_level(season, dispersion, kinds):
    rng, t = np.random.default_rng(1), np.arange(110)
    mean = np.exp(3 + np.cumsum(0.03 * rng.standard_normal(110)) + season * np.sin(np.pi * t / 6))
    y = pd.Series(
        rng.poisson(rng.gamma(dispersion, mean / dispersion)), pd.period_range("2001-01", periods=110, freq="M")
    )
    model = ismcmc.Model(y, latent="structural", family="poisson", parameters={"sd_level": "halfnormal(0.1)"})
    found = checked(quick(model), draws=400)
    assert [item["kind"] for item in found["objections"] if item["kind"] != "outlier"] == kinds
    assert found["verdict"].startswith("No objection") == (not kinds) and found["naive_period"] == 12


def test_it_resumes_and_no_worker_changes_a_bit(tmp_path, monkeypatch):
    model = ismcmc.Model.from_config(CONFIGS / "poisson_trend.toml")
    ismcmc.run(model, tmp_path / "a", phase1=SHORT, progress=False)
    for name in "bc":
        shutil.copytree(tmp_path / "a", tmp_path / name)
    options = {"start": 30, "draws": 200}
    whole, keep, kept = (
        checked(tmp_path / "a", compute=ismcmc.Compute(workers=1), **options),
        sweep.PrefixSweep._keep,
        [],
    )
    assert whole["refits"]

    def keep_some(self, known, *rest):
        kept.append(known)
        if len(kept) % 25 == 0:
            raise KeyboardInterrupt
        keep(self, known, *rest)

    monkeypatch.setattr(sweep.PrefixSweep, "_keep", keep_some)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            checked(tmp_path / "b", **options)
    assert checked(tmp_path / "b", **options) == whole and len(kept) == 72 + 2
    assert checked(tmp_path / "b", start=60, draws=200)["rows"] == whole["rows"][30:] and len(kept) == 74
    monkeypatch.undo()
    (page,) = (tmp_path / "b" / "findings").glob("*-0/zarr.json")
    page.write_text(page.read_text().replace('"log_evidence": -', '"log_evidence": -1'))
    assert checked(tmp_path / "b", **options) == whole
    assert checked(tmp_path / "c", compute=ismcmc.Compute(workers=2, processes=True), **options) == whole


def test_the_command_its_files_and_the_report(cli, vans, tmp_path):
    vans.write_text(vans.read_text().replace('y = "killed"', 'y = "<b>$k$"'))
    table, store = tmp_path / "van_drivers.csv", tmp_path / "s"
    table.write_text(table.read_text().replace("killed", "<b>$k$"))
    cli("run", vans, "--store", store)
    files = [f"--out={tmp_path}/check.{ending}" for ending in ("csv", "png", "html")]
    found = cli("check", store, "--from", 165, "--horizon", 2, "--draws", 200, "--json", *files).json
    assert found.keys() >= {"log_score", "log_score_se", "rows", "warnings"}
    assert [row["row"] for row in found["rows"]] == list(range(165, 193)) and found["rows"][0]["time"] == "1982-09"
    # The first month of the law has only the prior of its coefficient, and would swamp the mean.
    assert found["series"]["<b>$k$"]["horizons"][0]["crps"] < 3 and "law first moves" in found["notes"][0]
    assert pd.read_csv(tmp_path / "check.csv").log_score.sum() == pytest.approx(found["log_score"])
    assert found["verdict"] in cli("check", store, "--from", 165, "--horizon", 2, "--draws", 200).out
    cli("report", store, "--out", tmp_path / "report.html")
    for page in ("report.html", "check.html"):
        text = (tmp_path / page).read_text()
        assert "Out-of-sample check" in text and "&lt;b&gt;$k$" in text and "<b>" not in text
    assert cli("status", store).status == 0

    # A release that knows no findings leaves them when it overwrites.
    shutil.copytree(store / "findings", tmp_path / "kept")
    cli("run", vans, "--store", store, "--overwrite", "--set", "parameters.sd_seasonal=0")
    assert not (store / "findings").exists()
    shutil.copytree(tmp_path / "kept", store / "findings")
    cli("report", store, "--out", tmp_path / "report.html")
    assert "Out-of-sample check" not in (tmp_path / "report.html").read_text()

    for arguments, words in (
        (["--from", 0], "from 1 to 192"),
        (["--from", 193], "from 1 to 192"),
        (["--horizon", 0], "--horizon"),
        (["--draws", 5], "--draws"),
        (["--out", tmp_path / "x.txt"], "ending"),
        (["--out", store / "x.csv"], "inside the store"),
    ):
        outcome = cli("check", store, *arguments)
        assert outcome.status == 2 and words in outcome.err, arguments


def test_a_store_of_format_1_takes_a_check(cli, tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "stores" / "format-1.tar.gz", tmp_path, filter="data")
    store = tmp_path / "store"
    before = cli("summary", store, "--name", "default", "--json").json
    assert np.isfinite(cli("check", store, "--draws", 200, "--json").json["log_score"])
    assert cli("summary", store, "--name", "default", "--json").json == before
    assert json.loads((store / "zarr.json").read_text())["attributes"]["ismcmc"]["format"] == 1


def test_what_cannot_be_forecast():
    y, options = [3, 1, 0, 4, 9, np.nan], {"latent": "structural", "parameters": {"sd_level": 0.3}}
    fit = quick(ismcmc.Model(y, family="poisson", initial_variance="diffuse", **options), 300, 100)
    with pytest.raises(ismcmc.InputError, match="diffuse start, the first 1 have no forecast"):
        checked(fit, start=1)
    with pytest.raises(ismcmc.InputError, match="the first 13 have"):
        checked(
            quick(ismcmc.Model([0] * 12 + y * 2, family="poisson", initial_variance="diffuse", **options), 300, 100),
            start=1,
        )
    with pytest.raises(ismcmc.InputError, match="no value is observed"):
        checked(fit, start=6)
    with pytest.raises(ismcmc.InputError, match="Give a Fit"):
        ismcmc.check(ismcmc.Model(y, family="poisson", **options))
    own = ismcmc.Family(lambda y, signal: y * signal - np.exp(signal))
    found = ismcmc.check(quick(ismcmc.Model(y, family=own, initial_variance="diffuse", **options), 300, 100), start=2)
    gap = found.summary()["log_score"] - checked(fit, start=2)["log_score"]
    assert gap == pytest.approx(special.gammaln(np.array(y[1:5]) + 1).sum(), abs=0.02)
    assert "only log scores" in repr(found) and found.plot().axes
