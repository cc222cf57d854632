"""Cluster files and the scripts of `submit`, with no batch system."""

import json
import os
import shlex
import subprocess
from pathlib import Path

import pytest

from ismcmc.cluster import batch
from ismcmc.cluster.site import read_site
from ismcmc.cluster.worker_jobs import worker_script
from ismcmc.results.result import Result
from ismcmc.runs.driver import Driver
from ismcmc.storage.store import Store

EXAMPLES = Path(__file__).parent.parent / "configs" / "clusters"


@pytest.fixture
def site(tmp_path):
    def write(system="slurm", **keys):
        path = tmp_path / "cluster.toml"
        path.write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in {"system": system, **keys}.items()))
        return path

    return write


@pytest.fixture
def submit(cli, vans, tmp_path):
    def run(cluster, *options, store=tmp_path / "store"):
        return cli("submit", vans, "--store", store, "--cluster", cluster, "--json", *options)

    return run


@pytest.fixture
def stand_ins(tmp_path, monkeypatch):
    """Commands that note their arguments; a submission is refused if its script holds the text in $REFUSE."""
    folder = tmp_path / "bin"
    folder.mkdir()
    note = f'#!/bin/bash\ncalls={shlex.quote(str(folder / "calls"))}\necho "${{0##*/}} $*" >> "$calls"\n'
    accept = 'if grep -qF -e "${REFUSE:-no such text}"; then echo "over quota" >&2; exit 1; fi\necho "A notice"\n'
    ids = {"sbatch": '"$(wc -l < "$calls");hpc"', "qsub": '"$(wc -l < "$calls")[].server"'}
    for name in ("sbatch", "qsub", "scancel", "qdel"):
        (folder / name).write_text(note + (f"{accept}echo {ids[name]}\n" if name in ids else ""))
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")
    return lambda: (folder / "calls").read_text().splitlines() if (folder / "calls").exists() else []


def scripts(outcome):
    return {job["step"]: job["script"] for job in outcome.json["jobs"]}


@pytest.mark.parametrize(
    ("system", "lines"),
    [
        ("slurm", ["#SBATCH --array=1-4", "#SBATCH --cpus-per-task=12", "#SBATCH --kill-on-invalid-dep=yes"]),
        ("pbs", ["#PBS -J 1-4", "#PBS -l select=1:ncpus=12:mem=16384mb", "#PBS -l walltime=04:00:00"]),
    ],
)
def test_the_examples_ask_for_48_cores(submit, tmp_path, monkeypatch, system, lines):
    monkeypatch.setenv("PATH", "")
    example, before = read_site(EXAMPLES / f"{system}.toml"), set(tmp_path.iterdir())
    assert example.jobs * example.cores == 48
    texts = scripts(submit(EXAMPLES / f"{system}.toml", "--dry-run"))
    assert list(texts) == ["phase1", "phase2", "summary"]
    assert set(lines) <= set(texts["phase2"].splitlines())
    assert set(tmp_path.iterdir()) == before


@pytest.mark.parametrize("system", ["slurm", "pbs"])
def test_workers_retire_before_their_wall_time(system):
    script = worker_script(read_site(EXAMPLES / f"{system}.toml"), "tls://127.0.0.1:1", "name", False, [])
    options = dict(word.split("=") for word in shlex.split(script.strip().splitlines()[-1]) if "=" in word)
    lifetime, stagger = (int(options[name][:-1]) for name in ("--lifetime", "--lifetime-stagger"))
    assert 3.9 * 3600 < lifetime + stagger < 4 * 3600 - 60 and "04:00:00" in script
    assert options["--nthreads"] == "12"


def test_the_scripts_run_with_awkward_names_and_give_the_result_of_run(cli, vans, site, tmp_path, monkeypatch):
    folder = tmp_path / "it's a $(touch trap) `folder`; & *"
    folder.mkdir()
    vans.with_suffix(".csv").rename(folder / "my data.csv")
    monkeypatch.chdir(folder)
    options = ("--set", "data.path=my data.csv", "--set", "parameters.beta_law=normal(0, 5)", "--set", "seed=5")
    options += ("--set", "phase2.weighting=spdk", "--name", "a.b", "--json")
    plan = cli("submit", vans, "--store", "my store", "--cluster", site("pbs", jobs=2), "--dry-run", *options)
    for job in plan.json["jobs"]:
        for index in range(1, job["tasks"] + 1):
            env = os.environ | {"PBS_ARRAY_INDEX": str(index)}
            subprocess.run(["bash"], input=job["script"], text=True, env=env, cwd=tmp_path, check=True)
    expected = cli("run", vans, "--store", "direct", *options).json["estimates"]
    assert json.loads((folder / "my store.a.b.json").read_text())["estimates"] == expected
    assert (folder / "my store.a.b.txt").read_text().startswith("Exact posterior")
    assert not list(tmp_path.rglob("trap"))


def test_a_second_correction_gets_the_keys_that_the_store_lacks(cli, vans, submit, site, tmp_path):
    assert cli("run", vans, "--store", tmp_path / "store", "--set", "phase2.thin=2").status == 0
    refused = submit(site(), "--dry-run")
    assert refused.status == 2 and "phase2.thin is 2 there and 1 here" in refused.err
    assert "--set=phase2.thin=1" in scripts(submit(site(), "--dry-run", "--name", "all"))["phase2"]


def test_an_exact_sampler_needs_no_phase_2(submit, site):
    texts = scripts(submit(site(), "--dry-run", "--set", "phase1.sampler=da"))
    assert list(texts) == ["phase1", "summary"] and "--name" not in texts["summary"]


def test_own_code_is_named_and_one_job_is_no_array(submit, site, tmp_path):
    own = tmp_path / "my family.py"
    own.write_text("import math\n\ndef counts(y, signal):\n    return y * signal - math.exp(signal)\n")
    text = scripts(submit(site("pbs"), "--dry-run", "--set", f"model.family={own}:counts"))["phase2"]
    assert f"--model={own}" in shlex.split(text.splitlines()[-1])
    assert "--shard" not in text and "-J" not in text


@pytest.mark.parametrize(
    ("system", "calls"),
    [
        ("slurm", ["sbatch --parsable", *(f"sbatch --parsable --dependency=afterok:{n}" for n in (1, 2))]),
        ("pbs", ["qsub ", *(f"qsub -W depend=afterok:{n}[].server" for n in (1, 2))]),
    ],
)
def test_each_job_waits_for_the_one_before(submit, site, stand_ins, system, calls):
    assert submit(site(system, jobs=2)).json["submitted"]
    assert stand_ins() == calls


@pytest.mark.parametrize(("system", "last"), [("slurm", "scancel 2 1"), ("pbs", "qdel 2[].server 1[].server")])
def test_a_refused_job_cancels_the_earlier_ones(submit, site, stand_ins, monkeypatch, system, last):
    monkeypatch.setenv("REFUSE", "ismcmc-summary")
    failed = submit(site(system))
    assert failed.status == 1 and "over quota" in failed.err and "were cancelled" in failed.err
    assert stand_ins()[-1] == last


def test_bad_input_queues_nothing(cli, vans, submit, site, stand_ins, tmp_path):
    def refusal(*options, **where):
        outcome = submit(site(), *options, **where)
        assert outcome.status == 2
        return outcome.err

    assert "phase2.particle is not a known key" in refusal("--set", "phase2.particle=3")
    assert "kiled" in refusal("--set", "data.y=kiled")
    assert "--name" in refusal("--name", "a b")
    assert "no ismcmc store" in refusal("--overwrite", store=tmp_path)
    assert "Cannot write" in refusal(store=vans / "store")
    assert cli("phase1", vans, "--store", tmp_path / "store").status == 0
    assert "seed is 1 there and 2 here" in refusal("--set", "seed=2")
    assert "cannot be shortened" in refusal("--set", "phase1.iterations=1000")
    with Store(tmp_path / "store").writing_chains():
        assert "another process is writing" in refusal()
    assert stand_ins() == []


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"system": "lsf"}, '"slurm" or "pbs"'),
        ({"core": 4}, "Did you mean 'cores'"),
        ({"walltime": "2h"}, "hours:minutes:seconds"),
        ({"memory": "lots"}, '"16GB"'),
        ({"queue": "a; rm b"}, "must be one word"),
        ({"directives": ["--x\nrm b"]}, "one line"),
    ],
)
def test_a_bad_cluster_file(submit, site, keys, message):
    refused = submit(site(**keys), "--dry-run")
    assert refused.status == 2 and "cluster.toml" in refused.err and message in refused.err


def test_a_cluster_that_cannot_start_is_refused_before_phase_1(cli, vans, site, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    cases = (({}, "Name the network"), ({"interface": "ib9"}, "no interface"), ({"host": "localhost"}, "`sbatch`"))
    for keys, message in cases:
        refused = cli("run", vans, "--store", tmp_path / "store", "--cluster", site(**keys))
        assert refused.status == 2 and message in refused.err
    assert not (tmp_path / "store").exists()


@pytest.fixture
def says(tmp_path, monkeypatch):
    """Makes a command print a text, and note its arguments in a file beside it."""

    def stand_in(name, text):
        path = tmp_path / "said" / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(f'#!/bin/bash\ncat >/dev/null\necho "$*" >> "$0.calls"\necho {shlex.quote(text)}\n')
        path.chmod(0o755)
        return path.with_suffix(".calls")

    monkeypatch.setenv("PATH", f"{tmp_path / 'said'}:{os.environ['PATH']}")
    return stand_in


@pytest.mark.parametrize(
    ("system", "answer", "job"),
    [
        ("slurm", "Welcome to Cluster 7\n123", "123"),
        ("slurm", "123\n2026-12-24\n80%", "123"),
        ("slurm", "Hours left:\n9000\nSubmitted batch job 123\nQuota:\n500", "123"),
        ("pbs", "3 days to maintenance\n123.pbs01.example\n1.5", "123.pbs01.example"),
    ],
)
def test_a_banner_is_not_taken_for_the_jobs_id(site, says, system, answer, job):
    says({"slurm": "sbatch", "pbs": "qsub"}[system], answer)
    says("squeue", "122\n123")
    assert str(batch.submit(read_site(site(system)), "script")) == job


@pytest.mark.parametrize("directive", ["--clusters=big,small", "-M big,small", "--job-name=x --cluster big,small"])
def test_a_job_is_followed_to_the_cluster_that_took_it(site, says, directive):
    submitted, asked, cancelled = says("sbatch", "5;small"), says("squeue", "CLUSTER: small\n5"), says("scancel", "")
    where = read_site(site(directives=[directive]))
    first, _ = batch.submit_in_order(where, ["one", "two"])
    assert batch.live_jobs(where, [first]) == {first}
    batch.cancel(where, [first])
    for calls in (submitted, asked, cancelled):
        assert "--clusters=small" in calls.read_text().splitlines()[-1].split()
    assert "--name" not in asked.read_text()


@pytest.mark.parametrize(
    ("keys", "lines"),
    [
        ({}, ["--mem=4096M"]),
        ({"ask_memory": "per_core"}, ["--mem-per-cpu=1024M"]),
        ({"ask_memory": "no"}, []),
        ({"directives": ["--mem-per-cpu=2G"]}, ["--mem-per-cpu=2G"]),
    ],
)
def test_memory_is_asked_for_in_one_way_at_most(submit, site, keys, lines):
    path = site(cores=4, **keys)
    worker = worker_script(read_site(path), "tls://127.0.0.1:1", "name", False, [])
    for text in (*scripts(submit(path, "--dry-run")).values(), worker):
        assert [line.split()[1] for line in text.splitlines() if line.startswith("#SBATCH --mem")] == lines


def only_warm_up(problem, store, options):
    with Driver(problem, store, options) as driver:
        driver.warm_up()
    return Result(store, None, problem)


def test_the_memory_that_counts_is_the_jobs(cli, vans, submit, site, says, tmp_path, monkeypatch):
    many = ("--set", "phase2.particles=1000000")
    small = site(cores=12, memory="500MB", host="127.0.0.1")
    says("sbatch", "1")
    for refused in (submit(small, *many), cli("run", vans, "--store", tmp_path / "store", "--cluster", small, *many)):
        assert refused.status == 2 and "in each job" in refused.err
    advice = refused.err.partition('memory = "')[2].partition('"')[0]
    monkeypatch.setattr("ismcmc.runs.limits.memory_bytes", lambda: 2**28)  # a small login node
    assert submit(site(cores=12, memory=advice), "--dry-run", *many).status == 0
    assert submit(site(cores=12, memory="500MB", directives=["--mem-per-cpu=4G"]), "--dry-run", *many).status == 0
    monkeypatch.setattr("ismcmc.algorithm.fit", only_warm_up)
    monkeypatch.setattr("ismcmc.cli.options.show_summary", lambda *arguments: None)
    large = site(cores=12, memory="200GB", host="127.0.0.1")
    assert cli("run", vans, "--store", tmp_path / "store", "--cluster", large, *many).status == 0
