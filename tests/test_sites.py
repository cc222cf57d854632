"""Machines and file systems as sites set them up: cgroups, missing calls, zarr's settings and the compile cache."""

import errno
import fcntl
import os
import stat
import subprocess
import sys

import numpy as np
import pytest
import zarr
from processes import PATIENCE

from ismcmc.base import machine
from ismcmc.storage import files
from ismcmc.storage.group import DamagedError, Group, Variable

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
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"total": 512 * GIB}))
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


FUSED = "FusedCodecPipeline"
ZARR_SETTINGS = {
    "usual": {},
    "format 2 and Fortran order": {"default_zarr_format": 2, "array.order": "F", "array.write_empty_chunks": False},
    "fused": {"codec_pipeline.path": f"zarr.core.codec_pipeline.{FUSED}"},
}


@pytest.mark.parametrize("width", [1, 2**16], ids=["chunks", "shards"])
@pytest.mark.parametrize("name", ZARR_SETTINGS)
def test_the_stores_guarantees_hold_under_zarrs_settings(tmp_path, monkeypatch, name, width):
    if name == "fused" and not hasattr(zarr.core.codec_pipeline, FUSED):
        pytest.skip("zarr has it from 3.4, which needs Python 3.12")
    write, flushed = files.write_durably, set()
    monkeypatch.setattr(files, "write_durably", lambda path, content: flushed.add(path) or write(path, content))
    values = np.arange(16 * width).reshape(16, width) * (np.arange(16) >= 8)[:, None]
    with zarr.config.set(ZARR_SETTINGS[name]):
        group = Group(files.open_files(tmp_path), "part")
        group.create("x", Variable("int64", {"time": width}), "row", 8)
        group.write("x", 0, values)
        assert flushed == {path for path in tmp_path.rglob("*") if path.is_file()}
        read = Group(files.open_files(tmp_path), "part").read("x")
        assert np.array_equal(read, values) and read.flags.c_contiguous
        (tmp_path / "part/x/c.0.0").unlink()
        for time in (None, slice(0, 1)):
            with pytest.raises(DamagedError, match="lacks the chunk"):
                group.read("x", time=time)


def test_no_call_of_a_store_can_get_round_the_guards(tmp_path):
    for store in files.open_files(tmp_path)[1:]:
        assert not {"get_sync", "set_sync", "root", "_store"} & set(dir(store))


TINY_KERNEL = """
import logging
from ismcmc.compiler.compile import entry

logging.basicConfig()

@entry
def twice(x: float) -> float:
    return 2 * x

print(twice(21.0))
"""


@pytest.mark.parametrize("usable", [True, False], ids=["own folder", "unwritable folder"])
def test_a_machine_compiles_once(tmp_path, usable):
    script = tmp_path / "tiny.py"
    script.write_text(TINY_KERNEL)
    folder = tmp_path / "cache" if usable else script / "cache"  # not even root can write below a file
    env = os.environ | {"ISMCMC_CACHE_DIR": str(folder), "TMPDIR": str(tmp_path)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    rivals = [subprocess.Popen([sys.executable, script], env=env, **pipes) for _ in range(3)]
    outputs = [rival.communicate(timeout=PATIENCE) for rival in rivals]
    assert [out for out, _ in outputs] == ["42.0\n"] * 3, outputs
    assert sum("Compiling" in err for _, err in outputs) == 1


def test_compiled_code_that_others_can_write_is_not_loaded(tmp_path):
    script, folder = tmp_path / "tiny.py", tmp_path / "cache"
    script.write_text(TINY_KERNEL)
    env = os.environ | {"ISMCMC_CACHE_DIR": str(folder), "TMPDIR": str(tmp_path)}

    def messages():
        return subprocess.run([sys.executable, script], env=env, capture_output=True, text=True, check=True).stderr

    assert "Compiling" in messages()
    (kept,) = folder.glob("*twice-*")
    assert stat.S_IMODE(kept.stat().st_mode) == 0o600
    kept.chmod(0o664)
    assert "Compiling" in messages() and stat.S_IMODE(kept.stat().st_mode) == 0o600
    folder.chmod(0o777)
    assert "Others can write" in (said := messages()) and "Compiling" in said
