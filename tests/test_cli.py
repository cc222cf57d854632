import codecs
import subprocess
import sys

import pytest

FIELDS = ["mean", "sd", "mcse", "ess", "q2.5", "q50", "q97.5", "ci_low", "ci_high", "is_share", "approx_mean"]
DIAGNOSTICS = {
    "accepted_states",
    "acceptance_rate",
    "tasks",
    "particles",
    "weight_ess",
    "pareto_k",
    "rhat_max",
    "log_evidence_ratio",
}


def test_the_json_has_the_interfaces_names(cli, vans, tmp_path):
    result = cli("run", vans, "--store", tmp_path / "s", "--json").json
    states = ["level[1]", "level[192]", "seasonal[1]", "seasonal[192]"]
    assert list(result["estimates"]) == ["sd_level", "sd_seasonal", "beta_law", *states]
    assert all(list(row) == FIELDS for row in result["estimates"].values())
    assert result["diagnostics"].keys() >= DIAGNOSTICS
    assert result["seconds"].keys() == {"phase1", "phase2"}
    assert cli("summary", tmp_path / "s", "--json").json == result
    assert cli("run", vans, "--store", tmp_path / "s", "--json").json == result
    assert len(cli("summary", tmp_path / "s", "--states", "--json").json["estimates"]) == 3 + 2 * 192
    assert "beta_law" in cli("summary", tmp_path / "s").out


@pytest.mark.parametrize("estimator", ["is2", "is1"])
def test_workers_and_task_sizes_leave_every_bit_as_it_is(cli, vans, tmp_path, estimator):
    common = ["--json", "--set", f"phase2.estimator={estimator}", "--set", "phase1.iterations=950"]
    results = [
        cli(
            "run",
            vans,
            "--store",
            tmp_path / f"{workers}-{size}",
            "--workers",
            workers,
            "--set",
            f"phase2.states_per_task={size}",
            *common,
        ).json
        for workers, size in ((1, "auto"), (2, "auto"), (2, 1), (1, 13))
    ]
    assert all(result["estimates"] == results[0]["estimates"] for result in results)
    assert results[2]["diagnostics"]["tasks"] == results[2]["diagnostics"]["accepted_states"]
    assert results[0]["diagnostics"]["tasks"] < 10
    other = cli("run", vans, "--store", tmp_path / "other", "--set", "seed=2", *common).json
    assert other["estimates"] != results[0]["estimates"]


def test_phase_by_phase_in_a_moved_store_with_named_corrections(cli, vans, tmp_path):
    whole = cli("run", vans, "--store", tmp_path / "whole", "--json").json
    approximate = cli("phase1", vans, "--store", tmp_path / "s", "--json").json
    assert not approximate["exact"]
    assert "approximate" in approximate["warnings"][0]
    assert "APPROXIMATE" in cli("summary", tmp_path / "s").out
    for name, row in approximate["estimates"].items():
        assert row["mean"] == pytest.approx(whole["estimates"][name]["approx_mean"], rel=1e-6)

    (tmp_path / "van_drivers.csv").unlink()
    store = (tmp_path / "s").rename(tmp_path / "moved")
    more = cli("phase2", store, "--name", "more", "--set", "phase2.particles=24", "--json").json
    assert cli("phase2", store, "--json").json["estimates"] == whole["estimates"]
    assert cli("summary", store, "--name", "more", "--json").json == more
    assert cli("phase2", store, "--name", "more", "--json").json == more
    assert more["diagnostics"]["particles"] == 24
    assert set(cli("status", store, "--json").json["corrections"]) == {"default", "more"}
    refused = cli("phase2", store, "--name", "more", "--set", "phase2.particles=16")
    assert (refused.status, "phase2.particles is 24 there and 16 here" in refused.err) == (2, True)
    assert cli("phase2", store, "--name", "more", "--set", "phase2.particles=16", "--overwrite").status == 0
    assert cli("phase2", store, "--set", "parameters.sd_level=1").status == 2
    assert cli("summary", store, "--name", "absent").status == 2


def test_a_store_is_replaced_only_when_asked_and_only_by_a_valid_run(cli, vans, tmp_path):
    store, data = tmp_path / "s", tmp_path / "van_drivers.csv"
    first = cli("run", vans, "--store", store, "--json").json
    for setting, difference in [
        ("seed=2", "seed is 1 there and 2 here"),
        ("parameters.sd_level=halfnormal(2)", "'halfnormal(1)' there and 'halfnormal(2)' here"),
        ("phase1.iterations=1000", "cannot be shortened"),
        ("phase2.weighting=spdk", "phase2.weighting"),
    ]:
        outcome = cli("run", vans, "--store", store, "--set", setting)
        assert (outcome.status, difference in outcome.err) == (2, True), outcome.err
    assert cli("run", vans, "--store", store, "--overwrite", "--set", "phase2.smoother=forward_backward").status == 2
    data.write_text(data.read_text().replace("1969-01,12", "1969-01,13"))
    assert "checksum of the data" in cli("run", vans, "--store", store).err
    assert cli("summary", store, "--json").json == first
    assert cli("run", vans, "--store", store, "--overwrite", "--json").json["estimates"] != first["estimates"]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("phase2.partcles=5", "Did you mean 'particles'"),
        ("phase2.chains=5", "Did you mean 'phase1.chains'"),
        ("phase2.particles=0", "at least 1"),
        ("phase2.particles=2.5", "a whole number"),
        ("phase2.particles=true", "a whole number"),
        ("phase2.particles=2000000", "at most 1,000,000"),
        ("phase2.weighting=pis", "phase2.weighting"),
        ("phase2.weighting=multilevel", "no mesh"),
        ("phase2.smoother=backward_sampling", "noise is singular"),
        ("phase1.approximation=coarse", "no mesh"),
        ("phase1.burnin=1500", "Lower burnin"),
        ("phase1.iterations=9000000000", "It would fit with"),
        ("model.family=poison", "Did you mean 'poisson'"),
        ("model.latent=ar1", "model.period has no meaning"),
        ("model.period=1000", "harmonics"),
        ("model.period=", "needs model.period"),
        ("model.initial_variance=[1, 2]", "Give one number, or 12"),
        ("parameters.sd_level=normal(0, 1)", "halfnormal"),
        ("parameters.sd_level=-1", "outside [0, inf)"),
        ("parameters.sd_level=nan", "parameters.sd_level"),
        ("parameters.sd_level=", "parameters.sd_level is missing"),
        ("parameters.sd_slop=1", "Did you mean 'sd_slope'"),
        ("data.y=kiled", "Did you mean 'killed'"),
        ("data.trials=law", "data.trials has no meaning"),
        ("data.exposure=law", "0 where the exposure is 0"),
        ("data.path=absent.csv", "absent.csv"),
        ("seed=-1", "at least 0"),
        ("seed", "section.key=value"),
    ],
)
def test_bad_input_exits_2_with_the_mend_before_any_work(cli, vans, tmp_path, setting, message):
    outcome = cli("run", vans, "--store", tmp_path / "s", "--set", setting)
    assert (outcome.status, outcome.out) == (2, "")
    assert message in outcome.err
    assert not (tmp_path / "s").exists()


@pytest.mark.parametrize(("cells", "column"), [("-3,0", "killed"), ("2.5,0", "killed"), ("3,", "law")])
def test_a_bad_value_is_named_by_its_line(cli, vans, tmp_path, cells, column):
    data = tmp_path / "van_drivers.csv"
    data.write_text(data.read_text().replace("1969-02,6,0", f"1969-02,{cells}"))
    outcome = cli("run", vans, "--store", tmp_path / "s")
    assert (outcome.status, f"van_drivers.csv, line 3: column '{column}'" in outcome.err) == (2, True), outcome.err


def test_a_run_too_large_for_memory_is_told_what_fits(cli, vans, tmp_path, monkeypatch):
    monkeypatch.setattr("ismcmc.runs.limits.memory_bytes", lambda: 2**28)
    outcome = cli("run", vans, "--store", tmp_path / "s", "--set", "phase2.particles=1000000")
    assert (outcome.status, "It would fit with at most" in outcome.err) == (2, True)


@pytest.mark.parametrize(
    "encode", [lambda t: codecs.BOM_UTF8 + t.encode(), lambda t: t.replace("\n", "\r\n").encode("utf-16")]
)
def test_a_config_as_windows_saves_it(cli, vans, tmp_path, encode):
    clean = cli("phase1", vans, "--store", tmp_path / "s", "--json").json
    vans.write_bytes(encode(vans.read_text()))
    assert cli("phase1", vans, "--store", tmp_path / "s", "--json").json == clean


def test_a_path_in_set_is_relative_to_the_working_folder(cli, vans, tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    (tmp_path / "van_drivers.csv").rename(tmp_path / "here" / "mine.csv")
    monkeypatch.chdir(tmp_path / "here")
    assert cli("phase1", vans, "--store", "s", "--set", "data.path=mine.csv").status == 0


def test_without_iterations_a_run_stops_at_its_target_or_its_cap(cli, vans, tmp_path):
    open_ended = [
        "run",
        vans,
        "--store",
        tmp_path / "s",
        "--json",
        "--set",
        "phase1.iterations=",
        "--set",
        "target_ess=1500",
    ]
    capped = cli(*open_ended, "--set", "phase1.max_iterations=1400").json
    assert (capped["diagnostics"]["stopped"], capped["diagnostics"]["iterations"]) == ("max_iterations", 1400)
    assert any("max_iterations" in text for text in capped["warnings"])
    reached = cli(*open_ended).json
    assert (reached["diagnostics"]["stopped"], reached["warnings"]) == ("target_ess", [])
    assert min(reached["estimates"][name]["ess"] for name in ("sd_level", "sd_seasonal", "beta_law")) >= 1500
    assert reached["diagnostics"]["rhat_max"] <= 1.01
    assert cli(*open_ended).json == reached


def test_simulate_then_predict(cli, vans, tmp_path):
    truth = [
        "--set",
        "parameters.sd_level=0.02",
        "--set",
        "parameters.sd_seasonal=0",
        "--set",
        "parameters.beta_law=1.5",
    ]
    out = tmp_path / "drawn.csv"
    assert cli("simulate", vans, "--out", out, "--set", "model.initial_variance=0", *truth).status == 0
    assert cli("simulate", vans, "--out", out).status == 2
    fitted = cli("run", vans, "--store", tmp_path / "s", "--set", f"data.path={out}", "--json").json["estimates"][
        "beta_law"
    ]
    assert abs(fitted["mean"] - 1.5) < 4 * fitted["sd"] < 1.5

    predict = ["predict", tmp_path / "s", "--horizon", 2]
    assert "--future" in cli(*predict).err
    (tmp_path / "future.csv").write_text("month,law\n1985-01,1\n1985-02,0\n")
    forecast = cli(*predict, "--future", tmp_path / "future.csv", "--json").json["predictions"]
    assert [row["time"] for row in forecast["killed"]] == ["1985-01", "1985-02"]
    (tmp_path / "future.csv").write_text("month,law\n1985-02,1\n1985-03,0\n")
    assert "no row for 1985-01" in cli(*predict, "--future", tmp_path / "future.csv").err


def test_help_imports_nothing_heavy():
    code = "import sys, ismcmc.cli as c; c.execute(['--help']); print({'numpy', 'dask'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.endswith("set()\n")


def test_a_run_loads_no_library_that_it_can_do_without(vans, tmp_path):
    """Together they cost over a second."""
    heavy = "{'scipy.stats', 'scipy.special', 'pandas', 'xarray', 'matplotlib', 'zarr', 'dask'}"
    code = (
        f"import sys; from ismcmc.cli import execute; execute(sys.argv[1:]); sys.exit(str({heavy} & {{*sys.modules}}))"
    )
    command = [sys.executable, "-c", code, "run", vans, "--store", tmp_path / "s", "-q"]
    assert subprocess.run(command, capture_output=True, text=True).stderr.splitlines()[-1] == "set()"
