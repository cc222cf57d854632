"""Machines and file systems as sites set them up: cgroups and missing calls."""

import errno
import fcntl
import os

import pytest

from ismcmc.base import machine

GIB = 2**30
JOB = "slurm/uid_7/job_42"


@pytest.fixture
def big_node(tmp_path, monkeypatch):
    def confined(membership, limits):
        (tmp_path / "cgroup").write_text(membership)
        for path, text in limits.items():
            (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / path).write_text(f"{text}\n")
        return machine.usable_cores(), machine.memory_bytes() / GIB

    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(128), raising=False)
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 512 * GIB // 4096, "SC_PAGE_SIZE": 4096}.get)
    for name in ("SLURM_JOB_ID", "PBS_JOBID"):
        monkeypatch.delenv(name, raising=False)
    return confined


def test_a_jobs_own_cgroup_of_version_2(big_node):
    limits = {f"{JOB}/memory.max": 2 * GIB, f"{JOB}/step/memory.max": "max", f"{JOB}/step/cpu.max": "max 100000"}
    assert big_node(f"0::/{JOB}/step\n", limits | {f"{JOB}/cpu.max": "350000 100000"}) == (4, 2)


def test_a_jobs_own_cgroup_of_version_1(big_node):
    limits = {f"memory/{JOB}/memory.limit_in_bytes": 3 * GIB, "memory/memory.limit_in_bytes": 2**63 - 4096}
    for folder, quota in ((f"cpu/{JOB}", 600_000), ("cpu", -1)):
        limits |= {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": 100_000}
    assert big_node(f"4:memory:/{JOB}/step\n2:cpu,cpuacct:/{JOB}\n0::/\n", limits) == (6, 3)


def test_a_job_that_is_not_confined_keeps_to_its_share(big_node, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "12")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "2048")
    assert big_node("0::/\n", {}) == (128, 512)
    monkeypatch.setenv("SLURM_JOB_ID", "42")
    assert big_node("0::/\n", {}) == (12, 24)


def failing(number):
    def call(*arguments):
        raise OSError(number, os.strerror(number))

    return call


def test_a_file_system_without_locks_or_a_folders_fsync(cli, vans, tmp_path, monkeypatch):
    expected, fsync = cli("run", vans, "--store", tmp_path / "plain", "--json").json["estimates"], os.fsync
    monkeypatch.setattr(fcntl, "flock", failing(524))
    monkeypatch.setattr(os, "fsync", lambda fd: (failing(errno.EINVAL) if os.path.isdir(fd) else fsync)(fd))
    done = cli("run", vans, "--store", tmp_path / "odd", "--json")
    assert done.json["estimates"] == expected and "has no locks" in done.err
    monkeypatch.setattr(os, "fsync", failing(errno.EIO))
    failed = cli("run", vans, "--store", tmp_path / "broken")
    assert failed.status == 1 and "Input/output error" in failed.err and "make room" not in failed.err
