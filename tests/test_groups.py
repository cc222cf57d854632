"""Many series in one run."""

import io
import json
import subprocess

import numpy as np
import pandas as pd
import pytest
from oracles import LOG_DENSITY, ar1_smoother, posterior_by_quadrature
from support import CONFIGS, assert_agrees

import ismcmc
from ismcmc.groups import jobs
from ismcmc.storage.group import Blank, Variable
from ismcmc.storage.store import Store
from ismcmc.tables import Needs, read_groups

AWKWARD = ["../../up", "=cmd()", "<b>$x$", "NA", "007"]
CONFIG = """
[data]
path = "long.csv"
time = "month"
y = "cases"
group = "region"
covariates = "x"
[model]
latent = "structural"
family = "poisson"
[parameters]
sd_level = "halfnormal(0.3)"
beta_x = "normal(0, 1)"
[phase1]
target_ess = 250
burnin = 400
"""


def series(label, rows, seed=0):
    rng = np.random.default_rng([seed, *label.encode()])
    x, months = rng.standard_normal(rows).round(2), pd.period_range(end="2020-12", periods=rows, freq="M")
    cases = rng.poisson(np.exp(2 + 0.3 * x + np.cumsum(0.1 * rng.standard_normal(rows))))
    return pd.DataFrame({"region": label, "month": months.astype(str), "x": x, "cases": cases})


def long_table(labels, seed=0):
    return pd.concat([series(label, 24 + 3 * len(label), seed) for label in labels]).sort_values("month", kind="stable")


@pytest.fixture
def config(tmp_path):
    long_table(AWKWARD).to_csv(tmp_path / "long.csv", index=False)
    (path := tmp_path / "long.toml").write_text(CONFIG)
    return path


def estimates(found):
    return {label: group["estimates"] for label, group in found["groups"].items()}


def test_each_series_agrees_with_quadrature():
    data = {"a": [3, 1, 0, 4, 9, 7], "b": [2, 3, np.nan, 2, 4, 3, 2, 3, 1]}
    table, fixed = {"g": [g for g, y in data.items() for _ in y], "y": [*data["a"], *data["b"]]}, {"mu": 1, "rho": 0.6}
    priors = fixed | {"sigma": "uniform(0.1, 2)"}
    fit = ismcmc.run(ismcmc.Model(table, y="y", group="g", latent="ar1", family="poisson", parameters=priors))
    for label, y in data.items():
        exact = posterior_by_quadrature(
            lambda sigma, y=y: ar1_smoother(LOG_DENSITY["poisson"], y, 1, fixed | {"sigma": sigma}), "sigma", 0.1, 2
        )
        assert_agrees(fit[label], *exact)
        assert fit[label].estimates == fit.summary()["groups"][label]["estimates"]
    assert fit.table().loc[("b", "sigma"), "mean"] == fit["b"].estimates["sigma"]["mean"]
    assert len(fit.states().loc["b"]) == 9 and fit.predict(2).loc["a"].equals(fit["a"].predict(2))
    assert fit.expect(lambda theta, x: theta["sigma"])["mean"].to_numpy() == pytest.approx(
        fit.table().xs("sigma", level=1)["mean"]
    )
    with pytest.raises(ismcmc.InputError, match="one series"):
        fit.draws()
    with pytest.raises(ismcmc.InputError, match="no group 'c'"):
        fit["c"]


def test_a_result_depends_on_the_seed_and_the_label_alone(cli, config, tmp_path, monkeypatch):
    def run(store, *more):
        return estimates(cli("run", config, "--store", tmp_path / store, "--json", *more).json)

    whole = run("whole")
    assert sorted(whole) == sorted(AWKWARD) and not list(tmp_path.parent.glob("up*"))
    assert sum(1 for path in (tmp_path / "whole").rglob("*") if "locks" not in path.parts) <= 3 + 2 * len(AWKWARD)
    long_table(["NA", "new", "007"]).to_csv(tmp_path / "long.csv", index=False)
    fewer = run("fewer", "--workers", 1)
    assert [fewer[label] for label in ("NA", "007")] == [whole[label] for label in ("NA", "007")]
    assert run("seeded", "--set", "seed=2")["NA"] != whole["NA"]
    fitted, work = [], jobs.SeriesFit._work
    monkeypatch.setattr(jobs.SeriesFit, "_work", lambda job, series: fitted.append(series.label) or work(job, series))
    assert run("whole") == fewer and fitted == ["new"]
    monkeypatch.undo()

    same = pd.concat([series("a", 20), series("a", 20).assign(region="b")])
    same.to_csv(tmp_path / "long.csv", index=False)
    twins = run("twins")
    assert twins["a"] != twins["b"]
    model = ismcmc.Model.from_config(config)
    on_processes = ismcmc.run(model, compute=ismcmc.Compute(workers=2, processes=True), progress=False)
    assert estimates(on_processes.summary()) == twins
    seed = on_processes["a"]._result.store.header.config["seed"]
    alone = ismcmc.Model.from_config(config, {"data.group": None, "data.where": "region=a"})
    assert ismcmc.run(alone, seed=seed, progress=False).estimates == twins["a"]


def test_a_bad_series_costs_only_itself_and_can_be_mended(cli, config, tmp_path):
    table, store = (
        pd.concat([series(label, 20) for label in ("negative", "good", "words", "twice", "")]),
        tmp_path / "s",
    )
    table = table.astype({"cases": object}).reset_index(drop=True)
    table.loc[[3, 45], "cases"], table.loc[65, "month"] = [-1, "many"], table.loc[64, "month"]
    table.to_csv(tmp_path / "long.csv", index=False)
    outcome = cli("run", config, "--store", store, "--json")
    found = json.loads(outcome.out)
    assert outcome.status == 1 and list(found) == ["groups", "failed", "warnings"] and list(found["groups"]) == ["good"]
    assert (
        "5" in found["failed"]["negative"] and "'many'" in found["failed"]["words"] and "empty" in found["failed"][""]
    )
    assert "4 of 5 groups failed" in outcome.err
    assert (
        json.loads(cli("summary", store, "--json").out) == found
        and cli("summary", store, "--group", "good").status == 0
    )
    assert "FAILED twice" in cli("summary", store).out and "'many'" in cli("summary", store, "--group", "words").err
    assert cli("export", store, "--out", tmp_path / "t.csv").status == 1
    assert set(pd.read_csv(tmp_path / "t.csv").group) == {"good"}

    table.loc[3, "cases"] = 1
    table[:40].to_csv(tmp_path / "long.csv", index=False)
    mended = cli("run", config, "--store", store, "--json").json
    assert list(mended["groups"]) == ["negative", "good"] and mended["groups"]["good"] == found["groups"]["good"]


def test_what_would_mix_two_runs_is_refused(cli, config, tmp_path):
    store = tmp_path / "s"
    before = cli("run", config, "--store", store, "--json").json
    for arguments, words in (
        (["run", config, "--store", store, "--set", "parameters.sd_level=0.1"], "another run: parameters.sd_level"),
        (["run", config, "--store", tmp_path / "x", "--set", "parameters.sd_level="], "No group can be fitted"),
        (["run", config, "--store", tmp_path / "x", "--set", "data.group=x"], "the model also reads"),
        (["run", config, "--store", store, "--set", "data.group=", "--set", "data.where=region=NA"], "run of groups"),
        (["impact", config, "--store", tmp_path / "x", "--from", "2020-06"], "choose one with data.where"),
        (["phase2", store, "--set", "phase2.particle=8"], "particle"),
        (["compare", store, store], "Choose one with --group"),
        (["check", store, "--draws", 3], "--draws"),
        (["summary", store, "--name", "none"], "5 of 5 groups failed"),
    ):
        outcome = cli(*arguments)
        assert outcome.status == 2 and words in outcome.err, arguments
    long_table(AWKWARD, seed=1).to_csv(tmp_path / "long.csv", index=False)
    assert "holds other data for" in cli("run", config, "--store", store).err
    assert cli("summary", store, "--json").json == before and not (tmp_path / "x").exists()


def test_it_resumes_extends_and_mends_a_damaged_file(cli, config, tmp_path, monkeypatch):
    def run(store, *more):
        return cli("run", config, "--store", tmp_path / store, "--json", "--workers", 1, *more)

    whole, work, count = estimates(run("whole").json), jobs.SeriesFit._work, iter(range(99))

    def stop_at_the_fourth(job, series):
        return work(job, series) if next(count) < 3 else 1 / 0

    monkeypatch.setattr(jobs.SeriesFit, "_work", stop_at_the_fourth)
    assert run("s").status == 1 and cli("status", tmp_path / "s", "--json").json["fitted"] == 3
    monkeypatch.undo()
    assert estimates(run("s").json) == whole
    for path, place in zip(sorted((tmp_path / "s").rglob("*.npz")), (100, 20_000, -10), strict=False):
        content = bytearray(path.read_bytes())
        content[place] ^= 0xFF
        path.write_bytes(content)
    status = cli("status", tmp_path / "s")
    assert status.status == 1 and status.out.count("is damaged") == 3
    assert estimates(run("s").json) == whole and cli("status", tmp_path / "s").status == 0
    longer = estimates(run("s", "--set", "phase1.target_ess=3000").json)
    assert min(own["sd_level"]["ess"] for own in longer.values()) > 3000


def test_phase_by_phase_and_from_an_earlier_store(cli, config, tmp_path):
    store, fixed = tmp_path / "s", ["--set=phase1.target_ess=", "--set=phase1.iterations=900"]
    whole = cli("run", config, "--store", tmp_path / "whole", "--json", *fixed).json
    assert "approximate" in cli("phase1", config, "--store", store, "--json", *fixed).json["warnings"][0]
    assert estimates(ismcmc.run_phase2(store, progress=False).summary()) == estimates(whole)
    ismcmc.run_phase2(store, name="many", phase2={"particles": 40}, progress=False)
    assert cli("summary", store, "--name", "many", "--json").json["groups"]["NA"]["diagnostics"]["particles"] == 40
    assert estimates(cli("summary", store, "--json").json) == estimates(whole)
    assert cli("phase1", config, "--store", tmp_path / "whole", *fixed, "--set=phase1.iterations=1000").status == 0
    table = long_table([*AWKWARD, "new"])
    pd.concat([table, table[table.month == "2020-12"].assign(month="2021-01")]).to_csv(
        tmp_path / "long.csv", index=False
    )
    later = cli("run", config, "--store", tmp_path / "later", "--start-from", store, "--json", *fixed).json["groups"]
    assert "It started from" in str(later["NA"]["notes"]) and "It started from" not in str(later["new"]["notes"])


def test_forecasts_checks_and_pages_keep_labels_as_text(cli, config, tmp_path):
    store = tmp_path / "s"
    cli("run", config, "--store", store)
    future = pd.DataFrame({"region": AWKWARD[:-1], "month": "2021-01", "x": [0, 0, 0, 5.0]})
    future.to_csv(tmp_path / "future.csv", index=False)
    ahead = ["predict", store, "--horizon", 1, "--future", tmp_path / "future.csv", "--json"]
    found = json.loads(cli(*ahead, "--out", tmp_path / "ahead.parquet").out)
    assert list(found["failed"]) == ["007"] and found["groups"]["NA"] == cli(*ahead, "--group", "NA").json
    table, fit = pd.read_parquet(tmp_path / "ahead.parquet"), ismcmc.open_store(store)
    assert set(table.group) == set(AWKWARD[:-1]) and set(table.time) == {"2021-01"}
    alone = fit["NA"].predict(1, {"x": 5.0})
    assert fit.predict(1, future).loc["NA"].equals(alone) and fit.predict(1, {"x": 5.0}).loc["NA"].equals(alone)

    options = ["--from", 20, "--draws", 200]
    checks = ismcmc.check(store, start=20, draws=200, progress=False)
    assert checks.summary()["groups"]["007"] == cli("check", store, "--group", "007", *options, "--json").json
    assert "of 5 series" in repr(checks) and len(checks.table().loc["NA"]) == 11
    cli("report", store, "--out", tmp_path / "one.html", "--group", "<b>$x$")
    cli("report", store, "--out", tmp_path / "all.html")
    for page, words in (("one.html", "Out-of-sample check"), ("all.html", "cases for each region")):
        text = (tmp_path / page).read_text()
        assert words in text and "&lt;b&gt;$x$" in text and "<b>" not in text
    cli("export", store, "--out", tmp_path / "states.csv", "--table", "states")
    for path in (tmp_path / "states.csv", checks.save(tmp_path / "checks.csv")):
        assert "\n'=cmd()," in path.read_text() and "\n=cmd" not in path.read_text()
    assert "inside the store" in cli("export", store, "--group", "NA", "--out", store / "x.csv").err


def brief(table, **options):
    priors = {"sd_level": 0.1} | ({"beta": "normal(0, 1)"} if "covariates" in options else {})
    model = ismcmc.Model(
        table, y="y", group="shop", latent="structural", family="poisson", parameters=priors, **options
    )
    return ismcmc.run(model, phase1={"iterations": 200, "burnin": 0}, progress=False)


def test_a_future_row_reaches_its_own_series_however_the_labels_are_given():
    table = pd.DataFrame({"shop": np.repeat([1, 2, 3], 8), "x": np.tile([-1, 1], 12), "y": np.tile([4, 20], 12)})
    fit, future = brief(table.set_index("shop"), covariates="x"), pd.DataFrame({"shop": [3, 1, 2], "x": [1, -1, 0]})
    right = fit.predict(1, future)
    assert list(right.xs("y_mean", level="quantity")["q50"].round(-1)) == [0, 10, 20]
    renamed = [future.rename(columns={"shop": name}) for name in ("Shop", "group", "outlet")]
    for form in (future.set_index("shop"), future.to_dict("records"), *renamed[:2]):
        assert fit.predict(1, form).equals(right)
    with pytest.raises(ismcmc.InputError, match="'outlet' seems to hold the labels"):
        fit.predict(1, renamed[2])


def test_long_and_missing_numbers_as_labels():
    ids = pd.array([1234567890123456] * 3 + [1234567890123457] * 3 + [None], "Int64")
    for labels, wanted in (
        (ids, ["1234567890123456", "1234567890123457"]),
        ([1.0] * 3 + [2.0] * 3 + [np.nan], ["1", "2"]),
    ):
        fit = brief({"shop": labels, "y": [3, 4, 5, 9, 8, 7, 1]})
        assert (fit.labels, list(fit.failed)) == (wanted, [""])


def test_the_whole_table_settles_dates_and_decimal_marks(tmp_path):
    rows = [f"a;{day}/01/2020;1,5" for day in range(10, 16)] + [f"b;0{day}/01/2020;2.00{day}" for day in range(1, 7)]
    rows += [f"c;0{day}/01/{year};3" for year in (2020, 2021) for day in range(1, 10)]
    (path := tmp_path / "long.csv").write_text("\n".join(["shop;t;y", *rows]))
    tables = read_groups(path, "shop", ["y"], "t", needs=Needs(continuous=True)).tables
    b, c = tables["b"](), tables["c"]()
    assert (b.timeline.labels[1], b.columns["y"][1], c.timeline.labels[1]) == ("2020-01-02", 2002, "2020-01-02")


def test_what_differs_among_the_series_is_told():
    table = pd.DataFrame({"shop": [*"a" * 12, *"b" * 12], "t": [*range(12), *range(24, 0, -2)], "y": 5})
    table["promo"] = ["ad", "off", "tv"] * 4 + ["off", "tv"] * 6
    warnings = " ".join(brief(table, time="t", covariates="promo").warnings)
    assert (
        "time step differs among the series: 1 in 'a', 2 in 'b'" in warnings and "'ad' in 'a', 'off' in 'b'" in warnings
    )
    assert "Note on b: the data frame: the rows are taken as they stand" in repr(brief(table.drop(columns="promo")))


def test_the_overview_puts_the_doubtful_first(cli, config, tmp_path):
    table = pd.concat([series("calm", 30), series("wild", 30).assign(cases=[1, 900] * 15)])
    table.to_csv(tmp_path / "long.csv", index=False)
    out = cli("run", config, "--store", tmp_path / "s", "--set", "parameters.sd_level=uniform(0, 0.5)").out
    cli("report", tmp_path / "s", "--out", tmp_path / "all.html")
    page = (tmp_path / "all.html").read_text().partition("The series")[2]
    assert out.index("wild") < out.index("calm") and page.index("wild") < page.index("calm")


def test_init_proposes_groups_and_the_jobs_run(cli, tmp_path):
    table = long_table(["north", "south", "east"])
    table.loc[table.region == "east", "cases"] = 0
    table.drop(columns="x").to_csv(tmp_path / "long.csv", index=False)
    assert "3 series by 'region'" in cli("init", tmp_path / "long.csv").out
    config, store, site = tmp_path / "long.toml", tmp_path / "s", tmp_path / "site.toml"
    assert 'group = "region"' in config.read_text() and '"diffuse"' not in config.read_text()
    table.loc[table.region == "south", "cases"] = -1
    table.drop(columns="x").to_csv(tmp_path / "long.csv", index=False)
    site.write_text('system = "slurm"\njobs = 2\ncores = 1\nmemory = "2GB"\nwalltime = "00:10:00"\n')
    brief = ["--set=phase1.iterations=700", "--set=phase1.burnin=300"]
    queued = cli("submit", config, "--store", store, "--cluster", site, "--dry-run", "--json", *brief).json
    assert [(job["step"], job["tasks"]) for job in queued["jobs"]] == [("setup", 1), ("groups", 2), ("summary", 1)]
    for job in queued["jobs"]:
        for task in range(1, job["tasks"] + 1):
            subprocess.run(["bash", "-c", f"SLURM_ARRAY_TASK_ID={task}\n{job['script']}"], check=True)
    found = json.loads((tmp_path / "s.default.json").read_text())
    assert list(found["failed"]) == ["south"]
    assert estimates(found) == estimates(
        json.loads(cli("run", config, "--store", tmp_path / "t", "--json", *brief).out)
    )


def test_own_code_is_named_once(cli, tmp_path):
    counts = pd.read_csv(CONFIGS / "own" / "zero_inflated.csv")[:60]
    counts[["count"]].assign(site=[*"ab"] * 30).to_csv(tmp_path / "sites.csv", index=False)
    given = [f"--set=data.path={tmp_path / 'sites.csv'}", "--set=data.group=site", "--set=phase1.iterations=1500"]
    cli("run", CONFIGS / "own" / "zero_inflated.toml", "--store", tmp_path / "s", *given)
    ahead = ["predict", tmp_path / "s", "--horizon", 1, "--json"]
    assert "needs your own code" in cli(*ahead).out + cli(*ahead).err
    assert list(cli(*ahead, "--model", CONFIGS / "own" / "zero_inflated.py").json["groups"]) == ["a", "b"]


@pytest.mark.parametrize("seed", range(3))
def test_a_store_in_memory_behaves_as_one_on_disk(tmp_path, seed):
    rng, variable = np.random.default_rng(seed), Variable("float32", {"time": 5, "component": 2})
    stores = Store(tmp_path / "s"), Store(None)
    for store in stores:
        store.group("a/b").create({"x": Blank(variable, "state", 4)})
        store.group("a/b").set_attributes({"n": (1, 2)})
    for start in range(0, 24, 4):
        values, time = rng.random((4, 5, 2)), slice(*sorted(rng.choice(6, 2, replace=False)))
        for store in stores:
            store.group("a/b").write("x", start, values)
        assert np.array_equal(*(store.group("a/b").read("x", start // 2, None, time) for store in stores))
    disk, memory = (
        [s.group("a").children(), s.group("a/b").children(True), s.group("a/b").attributes()] for s in stores
    )
    assert disk == memory
    assert np.array_equal(np.load(io.BytesIO(stores[1].memory.packed({})))["a/b/x"], stores[0].group("a/b").read("x"))


def test_quick_series_share_a_task_and_a_bad_one_costs_only_itself(monkeypatch):
    table = pd.concat(series(f"s{number}", 12) for number in range(24))
    table.loc[table.region == "s9", "cases"] = -1
    priors, sizes, call = {"sd_level": "halfnormal(0.3)"}, [], jobs.SeriesJob.__call__
    model = ismcmc.Model(table, y="cases", group="region", latent="structural", family="poisson", parameters=priors)

    def fitted(seconds):
        def timed(job, bundle):
            sizes.append(len(bundle))
            return call(job, bundle)[0], seconds

        sizes.clear()
        monkeypatch.setattr(jobs.SeriesJob, "__call__", timed)
        fit = ismcmc.run(model, phase1={"iterations": 200}, compute=ismcmc.Compute(workers=1), progress=False)
        return estimates(fit.summary()), list(fit.failed), max(sizes)

    (alone, failed, size), (bundled, also_failed, most) = fitted(10), fitted(0)
    assert (len(alone), failed, size) == (23, ["s9"], 1)
    assert (bundled, also_failed) == (alone, failed) and most > 1
