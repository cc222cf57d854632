"""The cores and the memory that a process may use: the machine's, a container's or a batch job's."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, NamedTuple

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_PROCESS_BYTES = 300 * 2**20  # of a worker that has loaded its libraries


class Machine(NamedTuple):
    """Memory that so many threads share."""

    memory: float  # bytes
    threads: int
    kind: Literal["local", "job", "worker"] = "local"

    @property
    def processes(self) -> int:
        """One for each thread, as far as they fit beside a driver."""
        return max(min(self.threads, int(self.memory // _PROCESS_BYTES) - 1), 1)


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """This process's own, and all above it: a limit anywhere on the way holds. Both versions of cgroups."""
    yield _CGROUPS
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, own = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                path = Path(own.lstrip("/"))
                yield from (_CGROUPS / (controllers and controller) / part for part in (path, *path.parents))


def _numbers(*files: Path) -> list[int]:
    """None at all where a file is missing or says that there is no limit."""
    try:
        numbers = [int(word) for file in files for word in file.read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if min(numbers, default=0) > 0 else []


def _job_says(name: str) -> float:
    """Some sites grant a job its share without confining it."""
    in_job = "SLURM_JOB_ID" in os.environ or "PBS_JOBID" in os.environ
    text = os.environ.get(name, "")
    return (int(text) if in_job and text.isdecimal() else 0) or math.inf


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for folder in _cgroup_folders("cpu"):
        quota = _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        if len(quota) == 2:
            cores = min(cores, math.ceil(quota[0] / quota[1]))
    return int(min(cores, _job_says("SLURM_CPUS_ON_NODE"), _job_says("NCPUS")))


def memory_bytes() -> float:
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), _job_says("SLURM_MEM_PER_NODE") * 2**20]
    limits.append(_job_says("SLURM_MEM_PER_CPU") * _job_says("SLURM_CPUS_ON_NODE") * 2**20)
    for folder in _cgroup_folders("memory"):
        limits += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    return min(limits)
