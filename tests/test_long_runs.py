"""Rounds, `max_seconds`, unfinished stores and progress in a log."""

import itertools
import time

import numpy as np
import pytest
from support import assert_agrees
from test_learning import binary_case

import ismcmc
from ismcmc.phase1.warmup.surrogate_training import SurrogateTrainer
from ismcmc.phase2.fanout import Corrector
from ismcmc.runs import deadline, preparation, progress
from ismcmc.storage.chain import JumpChain


@pytest.fixture
def misleading_pilot(monkeypatch):
    """The pilot passes any approximation, so only Phase 2 can show that it is off."""
    monkeypatch.setattr(SurrogateTrainer, "train", lambda *arguments: None)


def far_off():
    return binary_case(rows=3000)


def test_a_second_round_mends_a_target_that_is_off_and_resumes_to_the_same_estimates(
    misleading_pilot, tmp_path, monkeypatch
):
    def run(store):
        return ismcmc.run(far_off()[0], tmp_path / store, phase1={"target_ess": 400}, progress=False)

    def interrupt(*arguments):
        raise KeyboardInterrupt

    whole = run("whole")
    assert_agrees(whole, *far_off()[1:])
    assert whole.diagnostics["rounds"] > 1 and "learned" in whole.diagnostics["approximation"] and not whole.warnings
    assert any("Round 2 began" in note for note in whole.summary()["notes"])

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(preparation, "locate_again", interrupt)
        run("parts")
    assert ismcmc.open_store(tmp_path / "parts").diagnostics["stopped"] == "unfinished"
    assert run("parts").estimates == whole.estimates


def test_a_stored_chain_that_has_ended_is_never_replaced(misleading_pilot, tmp_path):
    options = {"phase1": {"target_ess": 400, "max_iterations": 600}, "progress": False}
    before = ismcmc.run_phase1(far_off()[0], tmp_path, **options)._result.store.chain(0).jump_chain()
    fit = ismcmc.run(far_off()[0], tmp_path, **options)
    np.testing.assert_array_equal(fit._result.store.chain(0).jump_chain().theta[: len(before.theta)], before.theta)
    assert fit.diagnostics["rounds"] == 1 and any("weights" in text for text in fit.warnings)


@pytest.mark.parametrize("seed", range(5))
def test_the_beginning_of_a_jump_chain_is_that_of_the_chain(seed):
    rng = np.random.default_rng(seed)
    chain = JumpChain(rng.normal(size=(30, 1)), rng.integers(1, 6, 30), np.zeros(30))
    for length in (1, rng.integers(2, chain.holding.sum()), chain.holding.sum()):
        first = chain.first(length)
        assert first.holding.min() > 0
        np.testing.assert_array_equal(first.theta.repeat(first.holding), chain.theta.repeat(chain.holding)[:length])


@pytest.fixture
def out_of_time_after(monkeypatch):
    """The clock jumps once so many states have been weighted."""

    def arrange(states):
        receive, now = Corrector._receive, [0.0]

        def counted(corrector, *arguments):
            receive(corrector, *arguments)
            now[0] = 1e6 if corrector.weighted > states else now[0]

        monkeypatch.setattr(Corrector, "_receive", counted)
        monkeypatch.setattr(deadline, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
        monkeypatch.setattr("ismcmc.phase2.plan._BLOCK_WORK", 1)

    return arrange


def test_max_seconds_gives_the_estimates_of_a_shorter_run_and_then_goes_on(cli, vans, tmp_path, out_of_time_after):
    def run(store, *settings):
        return cli("run", vans, "--store", tmp_path / store, "--json", *(f"--set={text}" for text in settings)).json

    out_of_time_after(300)
    stopped = run("store", "max_seconds=100")
    length = stopped["diagnostics"]["iterations"]
    assert stopped["diagnostics"]["stopped"] == "max_seconds" and 800 < length < 1500
    assert "max_seconds" in stopped["warnings"][-1] and not any("Raise phase1.iter" in w for w in stopped["warnings"])
    assert cli("summary", tmp_path / "store", "--json").json["estimates"] == stopped["estimates"]
    for name, row in run("shorter", f"phase1.iterations={length}")["estimates"].items():
        for field in ("mean", "sd", "mcse", "ess"):
            assert stopped["estimates"][name][field] == pytest.approx(row[field], rel=1e-9)
    finished = run("store")
    assert finished["estimates"] == run("whole")["estimates"] and finished["diagnostics"]["stopped"] == "iterations"


def test_phase_2_alone_keeps_to_its_time(cli, vans, tmp_path, out_of_time_after):
    assert cli("phase1", vans, "--store", tmp_path / "s").status == 0
    out_of_time_after(300)
    assert (
        cli("phase2", tmp_path / "s", "--json", "--set=max_seconds=9").json["diagnostics"]["stopped"] == "max_seconds"
    )
    assert cli("phase2", tmp_path / "s", "--json").json["diagnostics"]["iterations"] == 1500


def test_chains_that_ran_out_of_time_can_be_weighted(cli, vans, tmp_path, monkeypatch):
    options, planned = ["--set=phase1.iterations=2000000", "--set=phase1.burnin=50", "--set=max_seconds=100"], []
    with monkeypatch.context() as patch:
        patch.setattr(deadline.Deadline, "is_near", lambda self, states=0: states > 2000)
        first = cli("phase1", vans, "--store", tmp_path / "s", "--json", *options).json["diagnostics"]
    monkeypatch.setattr("ismcmc.runs.run.check_disk", lambda path, variables, count, _: planned.append(count))
    second = cli("phase2", tmp_path / "s", "--json", "--set=phase2.thin=10").json
    assert first["stopped"] == second["diagnostics"]["stopped"] == "max_seconds"
    assert second["exact"] and second["diagnostics"]["iterations"] == first["iterations"] < 2_000_000
    assert planned[0] < 100_000  # the disk is checked for the chains as they are, and not for their goal


def test_chains_that_share_a_thread_take_turns(cli, vans, tmp_path, monkeypatch):
    monkeypatch.setattr("ismcmc.phase1.chains.sampler._TURN_SECONDS", 0)
    monkeypatch.setattr(deadline.Deadline, "is_near", lambda self, states=0: states > 4000)
    options = ["--set=phase1.iterations=2000000", "--set=phase1.burnin=50", "--set=max_seconds=100", "--workers=1"]
    assert cli("phase1", vans, "--store", tmp_path / "s", "--json", *options).json["diagnostics"]["iterations"] > 1500


def test_a_warm_up_hurries_and_then_gives_up(cli, vans, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(deadline.Deadline, "is_short_of_time", True)
        assert "cut short" in cli("run", vans, "--store", tmp_path / "hurried", "--json").json["warnings"][0]
    late = cli("run", vans, "--store", tmp_path / "late", "--set=max_seconds=0.001")
    assert late.status == 1 and "ran out in the warm-up" in late.err


def test_submit_gives_each_job_the_time_that_it_has(cli, vans, tmp_path):
    (site := tmp_path / "site.toml").write_text(
        'system = "slurm"\nwalltime = "02:00:00"\nphase1_walltime = "00:10:00"\n'
    )
    jobs = cli("submit", vans, "--store", tmp_path / "s", "--cluster", site, "--dry-run", "--json").json["jobs"]
    assert "max_seconds=540" in jobs[0]["script"] and "max_seconds=6900" in jobs[1]["script"]


def test_a_log_gets_plain_lines_with_the_time_left(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_LINE_SECONDS", 0)
    monkeypatch.setattr(progress, "_SILENT_SECONDS", 0)
    with progress.Bars(True) as bars:
        monitor = progress.WarmUpMonitor(bars, deadline.Deadline())
        monitor.begin("a step", 1000)
        time.sleep(0.12)
        monitor.advance(60)
        for done, title in itertools.product((0, 10, 20), ("Phase 1", "Phase 2")):
            time.sleep(0.01)
            bars.update(title, "draws", done, 40)
    text = capsys.readouterr().err
    assert "\r" not in text and "\x1b" not in text
    assert "a step, about" in text and "Phase 2: 50%, 20/40 draws" in text and " left" in text
