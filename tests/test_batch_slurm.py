"""`--cluster` and `submit` on the single-node SLURM that `.ci/slurm` starts."""

import json
import os
import signal
import subprocess
import sys
import uuid
from pathlib import Path

import pytest
from processes import PATIENCE, on_result, wait_for

from ismcmc.base.errors import RunError

CONF = Path("/etc/slurm/slurm.conf")


def answers():
    """Only the tests' own SLURM will do: a real one would charge for the jobs."""
    ours = "SLURM_CONF" not in os.environ and CONF.exists() and "ClusterName=ismcmc-test" in CONF.read_text()
    return ours and subprocess.run(["scontrol", "ping"], capture_output=True).returncode == 0


pytestmark = pytest.mark.skipif(not answers(), reason="needs the SLURM of .ci/slurm")


class Slurm:
    """One test's cluster file and jobs, which a comment tells from those of other tests."""

    def __init__(self, folder):
        self._folder, self._mark = folder, uuid.uuid4().hex

    def file(self, directives=(), **keys):
        keys = {"system": "slurm", "host": "127.0.0.1", "memory": "2GB", "logs": "my logs 100%", **keys}
        keys["directives"] = [f"--comment={self._mark}", *directives]
        path = self._folder / "cluster.toml"
        path.write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items()))
        return path

    def jobs(self, *options):
        listing = subprocess.check_output(["squeue", "--noheader", "--format=%k %i", *options], text=True)
        return [line.split()[1] for line in listing.splitlines() if line.startswith(self._mark)]

    def ever(self):
        return self.jobs("--states=all")

    def drain(self):
        wait_for(lambda: not self.jobs(), "the queue to empty")


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    own = Slurm(tmp_path)
    yield own
    if left := own.jobs():
        subprocess.run(["scancel", *left], check=False)


@pytest.fixture
def estimates(cli, vans, tmp_path):
    return cli("run", vans, "--store", tmp_path / "undisturbed", "--json").json["estimates"]


def test_cluster_replaces_a_lost_job_and_asks_for_none_without_work(cli, vans, slurm, estimates, monkeypatch):
    command = ("run", vans, "--store", "store", "--cluster", slurm.file(), "--set", "phase2.states_per_task=16")
    on_result(monkeypatch, 5, lambda: subprocess.run(["scancel", "--full", "--signal=KILL", *slurm.jobs()], check=True))
    assert cli(*command, "--json").json["estimates"] == estimates
    assert not slurm.jobs("--states=pending,running")
    assert len(slurm.ever()) == len(list(Path("my logs 100%").glob("worker-*.log"))) == 2
    assert cli(*command, "--json").json["estimates"] == estimates
    assert len(slurm.ever()) == 2


def test_cluster_releases_its_jobs_on_an_error(cli, vans, slurm, monkeypatch):
    def fail():
        raise RunError("a state failed")

    on_result(monkeypatch, 1, fail)
    failed = cli("run", vans, "--store", "store", "--cluster", slurm.file(jobs=2))
    assert failed.status == 1 and "a state failed" in failed.err
    assert len(slurm.ever()) == 2 and not slurm.jobs("--states=pending,running")


def test_cluster_releases_waiting_jobs_on_sigterm(vans, slurm):
    site = slurm.file(["--hold"], jobs=2)
    command = [sys.executable, "-m", "ismcmc", "run", vans, "--store", "store", "--cluster", site]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as driver:
        try:
            wait_for(lambda: len(slurm.jobs()) == 2 or driver.poll() is not None, "the jobs")
            driver.terminate()
            messages = driver.communicate(timeout=PATIENCE)[1]
        finally:
            driver.kill()
    assert driver.returncode == 128 + signal.SIGTERM and "Traceback" not in messages, messages
    assert "Dask dashboard: http://127.0.0.1:" in messages
    assert len(slurm.ever()) == 2 and not slurm.jobs()


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"queue": "nowhere"}, "invalid partition"), ({"setup": ["exit 3"]}, "ended before a worker reached")],
)
def test_cluster_gives_up_on_workers_that_cannot_come(cli, vans, slurm, monkeypatch, keys, message):
    monkeypatch.setattr("ismcmc.cluster.jobqueue._QUEUE_SECONDS", 1.5)
    failed = cli("run", vans, "--store", "store", "--cluster", slurm.file(wait=PATIENCE, **keys))
    assert failed.status == 1 and message in failed.err
    assert not slurm.jobs()


def test_submit_runs_a_job_array_to_the_result_of_run(cli, vans, slurm, estimates):
    queued = cli("submit", vans, "--store", "it's a store", "--cluster", slurm.file(jobs=3), "--json").json
    assert [(job["step"], job["tasks"]) for job in queued["jobs"]] == [("phase1", 1), ("phase2", 3), ("summary", 1)]
    slurm.drain()
    logs = [path.read_text() for path in Path(queued["logs"]).iterdir()]
    assert len(slurm.jobs("--states=completed")) == len(logs) == 5, logs
    assert json.loads(Path(queued["results"]["json"]).read_text())["estimates"] == estimates
    assert "Exact posterior" in Path(queued["results"]["table"]).read_text()


def test_a_failed_job_leaves_none_waiting(cli, vans, slurm):
    queued = cli("submit", vans, "--store", "store", "--cluster", slurm.file(jobs=2, setup=["exit 3"]))
    assert queued.status == 0 and "Queued phase2 as job" in queued.out
    slurm.drain()
    assert len(slurm.jobs("--states=failed")) == 1 and not Path("store.default.json").exists()
