"""`--cluster` and `submit` on the single-node SLURM that `.ci/slurm` starts."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
import uuid
from pathlib import Path

import dask
import pytest
from processes import PATIENCE, noting_processes, on_result, wait_for

from ismcmc.base.errors import RunError
from ismcmc.cluster.clients import Compute, open_pool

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
    monkeypatch.setattr("ismcmc.cluster.worker_jobs._QUEUE_SECONDS", 1.5)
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
def test_cluster_gives_up_on_workers_that_cannot_come(cli, vans, slurm, keys, message):
    failed = cli("run", vans, "--store", "store", "--cluster", slurm.file(wait=PATIENCE, **keys))
    assert failed.status == 1 and message in failed.err
    assert not slurm.jobs()


def test_a_banner_and_a_job_name_lose_no_waiting_job(cli, vans, slurm, tmp_path, monkeypatch):
    wrapper = tmp_path / "bin" / "sbatch"
    wrapper.parent.mkdir()
    wrapper.write_text(f'#!/bin/bash\necho "Maintenance in 999999 hours"\nexec {shutil.which("sbatch")} "$@"\n')
    wrapper.chmod(0o755)
    monkeypatch.setenv("PATH", f"{wrapper.parent}:{os.environ['PATH']}")
    monkeypatch.setenv("SQUEUE_STATES", "running")
    site = slurm.file(["--job-name=mine", "--hold"], wait=6)
    failed = cli("run", vans, "--store", "store", "--cluster", site)
    monkeypatch.delenv("SQUEUE_STATES")
    assert failed.status == 1 and "has had no worker for 6 s" in failed.err
    assert len(slurm.ever()) == 1 and not slurm.jobs()


def result_of(pool, job, task):
    pool.submit(job, [("tag", task, 0)])
    return wait_for(lambda: list(pool.results(0.1)), "a result")[0][1]


def test_tls_is_the_default_and_strangers_are_turned_away(slurm):
    from distributed import Client, Security

    with open_pool(Compute(cluster=slurm.file())) as pool:
        assert result_of(pool, abs, -1) == 1
        client = pool._link.client
        addresses = [client.scheduler.address, *client.nthreads()]
        assert len(addresses) == 2 and all(address.startswith("tls://127.0.0.1:") for address in addresses)
        (keys,) = Path("my logs 100%").glob(".ismcmc-keys-*")
        assert [path.stat().st_mode & 0o777 for path in (keys, *keys.iterdir())] == [0o700, 0o600, 0o600]
        script = subprocess.check_output(["scontrol", "write", "batch_script", *slurm.jobs(), "-"], text=True)
        assert "PRIVATE KEY" not in script

        # The certificate is no secret, so this stranger trusts the scheduler, and has a key of its own.
        own = Security.temporary()
        trusting = {"tls_client_cert": own.tls_client_cert, "tls_client_key": own.tls_client_key}
        stranger = Security(tls_ca_file=str(keys / "certificate.pem"), **trusting)
        for address, security in ((addresses[0].replace("tls", "tcp"), None), (addresses[0], stranger)):
            with pytest.raises(OSError):
                Client(address, security=security, timeout=1, set_as_default=False)
        assert result_of(pool, abs, -2) == 2
    assert not keys.exists()


def test_dasks_own_tls_settings_are_used(slurm):
    from distributed import Security

    own = Security.temporary()
    settings = {"distributed.comm.require-encryption": True, "distributed.comm.tls.ca-file": own.tls_ca_file}
    for role in ("scheduler", "worker", "client"):
        settings[f"distributed.comm.tls.{role}"] = {"key": own.tls_worker_key, "cert": own.tls_worker_cert}
    with dask.config.set(settings), open_pool(Compute(cluster=slurm.file())) as pool:
        assert result_of(pool, abs, -1) == 1
        assert pool._link.client.security.tls_ca_file == own.tls_ca_file


def test_a_worker_retires_at_its_wall_time_and_is_replaced(slurm):
    def job_of(seconds):
        time.sleep(seconds)
        return os.environ["SLURM_JOB_ID"]

    with open_pool(Compute(cluster=slurm.file(walltime="00:00:08"))) as pool:
        first = result_of(pool, job_of, 0)
        wait_for(lambda: result_of(pool, job_of, 0.3) != first, "a second job")
        assert first in slurm.jobs("--states=completed"), "it left by itself, and was not killed"
    assert len(slurm.ever()) == 2


def test_cluster_gives_a_python_model_processes(cli, slurm, tmp_path):
    done = cli("run", noting_processes(tmp_path), "--store", "store", "--cluster", slurm.file(cores=2))
    assert done.status == 0 and len(slurm.ever()) == 1
    assert len(list(tmp_path.glob("exact-*"))) == 3  # with the driver, which times one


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
