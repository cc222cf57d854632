"""Running on Dask: real schedulers and workers, their deaths, and the pools of this machine."""

import os
import pickle
import shutil
import signal
import socket
import subprocess

import dask
import numpy as np
import psutil
import pytest
from processes import PATIENCE, Dask, noting_processes, on_result, wait_for

import ismcmc
from ismcmc.cluster.clients import Compute, open_pool
from ismcmc.cluster.link import Link, Supply
from ismcmc.cluster.local import InlinePool, ThreadPool
from ismcmc.cluster.pool import DaskPool
from ismcmc.cluster.serialised_jobs import Packer, unpack
from ismcmc.cluster.worker import run_task

SMALL_TASKS = ("--set", "phase2.states_per_task=16")
PATIENT = ("--timeout", PATIENCE)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Dask(tmp_path_factory.mktemp("dask")) as running:
        yield running


@pytest.fixture
def estimates(cli, vans, tmp_path):
    """Of an undisturbed run on this machine's threads."""
    return cli("run", vans, "--store", tmp_path / "undisturbed", "--json").json["estimates"]


@pytest.fixture
def run(vans, tmp_path):
    return "run", vans, "--store", tmp_path / "store", "--json", *SMALL_TASKS


def test_scheduler_file_and_workers_in_another_folder(cli, vans, cluster, estimates, monkeypatch, caplog):
    monkeypatch.chdir(vans.parent)
    caplog.set_level("INFO", "ismcmc")
    done = cli("run", vans.name, "--store", "store", "--scheduler-file", cluster.file, "--json", *PATIENT)
    assert done.json["estimates"] == estimates
    assert "Dask dashboard: http://127.0.0.1:" in done.err
    assert not (cluster.folder / "store").exists()


def test_a_python_client_is_used_and_left_open_and_clean(vans, cluster, estimates):
    with cluster.client() as client:
        client.wait_for_workers(1, PATIENCE)
        assert ismcmc.run(ismcmc.Model.from_config(vans), compute=client, progress=False).estimates == estimates
        assert client.submit(abs, -1).result() == 1
    with pytest.raises(ismcmc.InputError, match="open, synchronous Dask Client"):
        ismcmc.run(ismcmc.Model.from_config(vans), compute=client)


def test_a_killed_workers_states_run_again(cli, run, estimates, tmp_path, monkeypatch):
    with Dask(tmp_path / "dask") as cluster:

        def replace_the_only_worker():
            cluster.workers[0].kill()
            cluster.add_worker()

        on_result(monkeypatch, 5, replace_the_only_worker)
        assert cli(*run, "--scheduler", cluster.address, *PATIENT).json["estimates"] == estimates
        assert cluster.workers[0].poll() == -signal.SIGKILL


def test_a_killed_scheduler_ends_the_run_and_it_resumes(cli, run, estimates, tmp_path, monkeypatch):
    with Dask(tmp_path / "dask") as cluster:
        with cluster.client() as client:
            client.wait_for_workers(1, PATIENCE)
        on_result(monkeypatch, 5, cluster.scheduler.kill)
        lost = cli(*run, "--scheduler", cluster.address, "--timeout", 5)
    assert (lost.status, lost.out) == (1, "") and "connection to the Dask scheduler was lost" in lost.err
    assert cli("status", tmp_path / "store", "--json").json["intact"]
    assert cli(*run).json["estimates"] == estimates


def test_an_unreachable_scheduler(cli, run, tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        failed = cli(*run, "--scheduler", address, "--timeout", 0.5)
        assert failed.status == 1 and f"No Dask scheduler answered at {address}" in failed.err
        closed.listen()  # now it accepts, and says nothing
        assert "No Dask scheduler answered" in cli(*run, "--scheduler", address, "--timeout", 0.5).err
    missing = cli(*run, "--scheduler-file", tmp_path / "none.json", "--timeout", 0.2)
    assert missing.status == 2 and "none.json is missing" in missing.err
    assert cli(*run, "--scheduler", "nonsense://127.0.0.1:x").status == 2
    assert cli(*run, "--scheduler", address, "--workers", 2).status == 2
    assert not (tmp_path / "store").exists()


def test_no_workers_at_the_start_or_later(cli, run, tmp_path):
    with Dask(tmp_path / "dask", workers=0) as cluster, cluster.client() as client:
        failed = cli(*run, "--scheduler", cluster.address, "--timeout", 3)
        assert failed.status == 1 and "has had no worker" in failed.err
        pool = DaskPool(Link(Supply(lambda: client, 0, patience=0.3)), Packer())
        with pytest.raises(ismcmc.RunError, match="has had no worker"):
            pool.submit(abs, [("tag", -1, 0)])
            wait_for(lambda: list(pool.results(0.1)), "the pool to give up")


def test_another_version_on_a_worker_is_refused_before_any_work(cli, run, cluster, tmp_path, monkeypatch):
    monkeypatch.setattr("ismcmc.cluster.clients.build_id", lambda: "9.9+other")
    refused = cli(*run, "--scheduler", cluster.address, *PATIENT)
    assert refused.status == 1 and "9.9+other" in refused.err and "Install the same version" in refused.err
    assert not (tmp_path / "store").exists()


def test_a_worker_that_joins_later_checks_its_own_version():
    with pytest.raises(ismcmc.RunError, match=r"this run has 9\.9"):
        run_task(pickle.dumps(-1), "token", pickle.dumps(abs), "9.9")


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl to make a certificate")
def test_tls_from_dasks_own_settings(cli, run, estimates, tmp_path, monkeypatch):
    key, certificate = str(tmp_path / "key.pem"), str(tmp_path / "certificate.pem")
    request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=localhost"]
    subprocess.run([*request, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    settings = {"distributed.comm.require-encryption": True, "distributed.comm.tls.ca-file": certificate}
    for role in ("scheduler", "worker", "client"):
        settings |= {f"distributed.comm.tls.{role}.key": key, f"distributed.comm.tls.{role}.cert": certificate}
    env = {f"DASK_{name.replace('.', '__').replace('-', '_').upper()}": str(value) for name, value in settings.items()}
    with Dask(tmp_path / "dask", env=env, protocol="tls") as cluster:
        assert cluster.address.startswith("tls://")
        stranger = cli(*run, "--scheduler", cluster.address, "--timeout", 1)
        assert stranger.status != 0 and "TLS" in stranger.err
        with dask.config.set(settings):
            assert cli(*run, "--scheduler", cluster.address, *PATIENT).json["estimates"] == estimates
            assert listening_hosts(Compute(workers=2, processes=True)) == {"127.0.0.1"}


def listening_hosts(compute):
    def listening():
        found = set()
        for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                found |= {link.laddr for link in process.net_connections() if link.status == psutil.CONN_LISTEN}
        return found

    before = listening()
    with open_pool(compute) as pool:
        pool.submit(abs, [("tag", -1, 0)])
        assert wait_for(lambda: list(pool.results(0.1)), "a result") == [("tag", 1)]
        return {address.ip for address in listening() - before}


@pytest.mark.parametrize(("processes", "hosts"), [(False, set()), (True, {"127.0.0.1"})])
def test_this_machine_listens_on_loopback_at_most(processes, hosts):
    assert listening_hosts(Compute(workers=2, processes=processes)) == hosts


def test_estimates_do_not_depend_on_workers_or_task_size_and_the_window_is_bounded(cli, run, estimates, monkeypatch):
    submit, in_flight = ThreadPool.submit, []

    def watching(pool, job, tasks):
        submit(pool, job, tasks)
        in_flight.append(pool.in_flight)

    monkeypatch.setattr(ThreadPool, "submit", watching)
    result = cli(*run, "--workers", 3).json
    assert result["estimates"] == estimates
    assert 3 < max(in_flight) <= 2 * 3 + 1 < result["diagnostics"]["tasks"] / 5


def test_costly_states_start_first(cli, vans, tmp_path, monkeypatch):
    class Recording(InlinePool):
        def submit(self, job, tasks):
            for _, task, _ in tasks:
                started.setdefault(task.chain, []).extend(task.draws.holding)
            super().submit(job, tasks)

    started = {}
    assert cli("phase1", vans, "--store", tmp_path / "store").status == 0
    monkeypatch.setattr("ismcmc.cluster.clients.ThreadPool", lambda *arguments: Recording())
    assert cli("phase2", tmp_path / "store", "--set", "phase2.estimator=is1", *SMALL_TASKS).status == 0
    assert len(started) == 2
    for holding in started.values():
        assert holding == sorted(holding, reverse=True) and holding[0] > holding[-1]


def test_a_state_that_raises_is_reported_with_its_theta(cluster, tmp_path):
    driver = os.getpid()

    def log_likelihood(mu):
        return -0.5 * mu**2

    def weighting(rng, mu):
        if mu > 1 and os.getpid() != driver:
            raise ZeroDivisionError(f"no weight for {mu!r}")
        return -0.5 * mu**2, rng.normal(size=1)

    latent = ismcmc.LatentModel(log_likelihood, weighting)
    model = ismcmc.Model(np.arange(5.0), latent=latent, parameters={"mu": "normal(0, 10)"})
    compute = Compute(scheduler=cluster.address, timeout=PATIENCE)
    with pytest.raises(ismcmc.RunError, match=r"on draw \d+ of chain 0, at mu = .*ZeroDivisionError") as failure:
        ismcmc.run(model, tmp_path / "store", phase1={"chains": 1, "iterations": 400}, compute=compute, progress=False)
    text = str(failure.value)
    reported = float(text.partition("mu = ")[2].partition(":")[0])
    assert reported == pytest.approx(float(text.rpartition("no weight for ")[2].split()[0]), rel=1e-4)
    with pytest.raises(ismcmc.RunError, match="incomplete"):
        ismcmc.open_store(tmp_path / "store").summary()


def test_a_shard_gives_a_python_model_processes(cli, tmp_path):
    assert cli("phase1", noting_processes(tmp_path), "--store", tmp_path / "store").status == 0
    done = cli("phase2", tmp_path / "store", "--shard", "1/1", "--workers", 2, "--model", tmp_path / "model.py")
    assert done.status == 0 and len(list(tmp_path.glob("exact-*"))) == 3  # with the driver, which times one


def test_phase_1_on_real_workers_gives_the_same_estimates(cli, run, cluster, estimates, monkeypatch):
    submit, jobs = DaskPool.submit, set()
    monkeypatch.setattr(DaskPool, "submit", lambda pool, job, tasks: jobs.add(type(job)) or submit(pool, job, tasks))
    monkeypatch.setattr(DaskPool, "offer", lambda pool, seconds: 48)
    monkeypatch.setattr(DaskPool, "latency", 2e-4)
    assert cli(*run, "--scheduler", cluster.address, *PATIENT).json["estimates"] == estimates
    assert {job.__module__.partition(".")[2] for job in jobs} == {
        "inference.evaluation", "phase1.chains.prefetch", "phase2.task"
    }  # fmt: skip


def test_a_worker_unpacks_a_model_once(vans):
    packer, problem = Packer(), ismcmc.Model.from_config(vans)._problem
    one, two = (unpack(packer.pack([number, problem.inference])) for number in range(2))
    assert one[1].model is two[1].model is not problem.posterior


@pytest.mark.parametrize("others", [0, 1])
def test_a_paused_worker_loses_its_tasks_or_ends_the_run(cli, run, estimates, tmp_path, monkeypatch, others):
    monkeypatch.setattr("ismcmc.cluster.link._PAUSE_SECONDS", 0.5)
    monkeypatch.setattr("ismcmc.cluster.link._ALL_PAUSED_SECONDS", 2)

    def fill_memory(dask_worker):
        dask_worker.monitor.get_process_memory = lambda: 9 * 2**30

    env = {"DASK_DISTRIBUTED__SCHEDULER__WORK_STEALING": "False"}
    with Dask(tmp_path / "dask", workers=others, env=env) as cluster, cluster.client() as client:
        cluster.add_worker("--memory-limit", "10GiB", "--name", "full")
        client.wait_for_workers(others + 1, PATIENCE)
        full = [address for address, name in client.run(lambda dask_worker: dask_worker.name).items() if name == "full"]
        on_result(monkeypatch, 3, lambda: client.run(fill_memory, workers=full))
        done = cli(*run[:-1], "phase2.states_per_task=2", "--scheduler", cluster.address, *PATIENT)
    if not others:
        assert done.status == 1 and "Dask has paused 1 worker(s)" in done.err and "--memory-limit" in done.err
        done = cli(*run)
    assert done.json["estimates"] == estimates


def test_the_memory_that_counts_is_the_workers(cli, run, tmp_path, monkeypatch):
    with Dask(tmp_path / "dask", workers=0) as cluster:
        cluster.add_worker("--memory-limit", "500MB")
        refused = cli(*run, "--set", "phase2.particles=1000000", "--scheduler", cluster.address, *PATIENT)
    assert refused.status == 2 and "on a worker" in refused.err and "--memory-limit 3GiB" in refused.err
    assert not (tmp_path / "store").exists()
