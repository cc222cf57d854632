"""However a run is cut short, the same command ends with the estimates of an undisturbed one."""

import errno
import random
import signal
import subprocess
import sys

import pytest
from processes import PATIENCE, on_result, signalled_run, small_chunks  # noqa: F401

from ismcmc.cli import Stopped
from ismcmc.storage import files

pytestmark = pytest.mark.usefixtures("small_chunks")
CHAIN_ROWS, BLOCK_ROWS = r"chains/\d/(\w+/c\.|zarr)", r"corrections/default/\d/\w+/c\."


def undisturbed(cli, config, *options):
    return cli("run", config, "--store", config.parent / "undisturbed", "--json", *options).json


@pytest.mark.parametrize("seed", [1, 2])
def test_sigkill_at_random_moments_in_both_phases(cli, vans, tmp_path, seed):
    draw, command = random.Random(seed), ("run", vans, "--store", tmp_path / "store", "--json")
    for pattern, latest in ((CHAIN_ROWS, 16), (BLOCK_ROWS, 20), (BLOCK_ROWS, 20)):
        killed = signalled_run(signal.SIGKILL, pattern, draw.randint(1, latest), *command)
        assert killed.returncode == -signal.SIGKILL, killed.stderr
        status = cli("status", tmp_path / "store", "--json").json
        assert status["intact"] and not status["complete"]
        early = cli("summary", tmp_path / "store", "--json")
        if early.status:
            assert (early.status, early.out) == (1, "") and "incomplete" in early.err
        else:
            assert early.json["diagnostics"]["stopped"] == "unfinished" and "unfinished" in early.json["warnings"][-1]
    assert cli(*command).json["estimates"] == undisturbed(cli, vans)["estimates"]
    assert not list((tmp_path / "store").rglob("*.partial"))


def test_sigkill_while_the_store_is_created(cli, vans, tmp_path):
    command = ("run", vans, "--store", tmp_path / "store", "--json")
    assert signalled_run(signal.SIGKILL, "store/zarr.json", 1, *command).returncode == -signal.SIGKILL
    assert signalled_run(signal.SIGKILL, "data/values/c", 1, *command).returncode == -signal.SIGKILL
    assert cli(*command).json["estimates"] == undisturbed(cli, vans)["estimates"]


def test_sigkill_under_the_stopping_rule(cli, vans, tmp_path):
    rule = ("--set", "phase1.iterations=", "--set", "phase1.target_ess=600", "--set", "phase1.proposal=ram")
    command = ("run", vans, "--store", tmp_path / "store", "--json", *rule)
    expected = undisturbed(cli, vans, *rule)
    goal = cli("status", tmp_path / "undisturbed", "--json").json["iterations"]
    assert goal > 800 + 600, "the rule has to extend the first goal"
    # Each round ends by storing its seconds, and then the next goal.
    assert signalled_run(signal.SIGKILL, "chains/zarr.json", 3, *command).returncode == -signal.SIGKILL
    assert signalled_run(signal.SIGKILL, BLOCK_ROWS, 4, *command).returncode == -signal.SIGKILL
    assert cli(*command).json["estimates"] == expected["estimates"]
    assert cli("status", tmp_path / "store", "--json").json["iterations"] == goal


def test_sigterm_and_ctrl_c_stop_cleanly(cli, vans, tmp_path):
    command = ("run", vans, "--store", tmp_path / "store", "--json")
    for number, pattern in ((signal.SIGINT, CHAIN_ROWS), (signal.SIGTERM, BLOCK_ROWS)):
        stopped = signalled_run(number, pattern, 6, *command)
        assert (stopped.returncode, stopped.stdout) == (128 + number, ""), stopped.stderr
        assert "the same command goes on" in stopped.stderr and "Traceback" not in stopped.stderr
    assert cli("status", tmp_path / "store", "--json").json["corrections"]["default"]["weighted"] > 0
    assert cli(*command).json["estimates"] == undisturbed(cli, vans)["estimates"]


def test_a_signal_inside_a_finaliser_is_not_lost():
    script = f"""
import os, signal, sys, time
from ismcmc import cli

class Doomed:
    def __del__(self):
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(1)

@cli.commands.command()
def wait():
    Doomed()
    time.sleep({PATIENCE / 10})

sys.argv[1:] = ["wait"]
cli.main()
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 128 + signal.SIGTERM


def test_a_stop_keeps_the_finished_tasks_of_an_open_block(cli, vans, tmp_path, monkeypatch):
    def stop():
        raise Stopped(signal.SIGTERM)

    store, small = tmp_path / "store", ("--set", "phase2.states_per_task=8")
    assert cli("phase1", vans, "--store", store).status == 0
    on_result(monkeypatch, 4, stop)
    assert cli("phase2", store, *small).status == 128 + signal.SIGTERM
    assert cli("status", store, "--json").json["corrections"]["default"]["weighted"] == 3 * 8
    assert cli("phase2", store, "--json").json["estimates"] == undisturbed(cli, vans)["estimates"]


@pytest.mark.parametrize("room", [3, 22, 45, 90])
def test_a_full_disk(cli, vans, tmp_path, monkeypatch, room):
    write, written = files.write_durably, []

    def write_until_full(path, content):
        if len(written) >= room:
            raise OSError(errno.ENOSPC, "No space left on device")
        written.append(path)
        write(path, content)

    command = ("run", vans, "--store", tmp_path / "store", "--json")
    with monkeypatch.context() as patch:
        patch.setattr(files, "write_durably", write_until_full)
        full = cli(*command)
    assert (full.status, full.out) == (1, "") and "No space left" in full.err
    assert cli(*command).json["estimates"] == undisturbed(cli, vans)["estimates"]


def test_extending_equals_one_longer_run_and_weights_only_new_states(cli, vans, tmp_path, monkeypatch):
    from ismcmc.phase2.task import WeightingJob

    command, longer = ("run", vans, "--store", tmp_path / "store", "--json"), ("--set", "phase1.iterations=1900")
    before = cli(*command).json["diagnostics"]["accepted_states"]
    weigh, weighted = WeightingJob._weigh, []
    with monkeypatch.context() as patch:
        patch.setattr(
            WeightingJob, "_weigh", lambda job, task: weighted.append((~task.approx_only).sum()) or weigh(job, task)
        )
        extended = cli(*command, *longer).json
    new = extended["diagnostics"]["accepted_states"] - before
    assert 0 < new <= sum(weighted) <= new + 2  # each chain's last state may have been held for longer
    assert extended["estimates"] == undisturbed(cli, vans, *longer)["estimates"]
    assert "cannot be shortened" in cli(*command).err
