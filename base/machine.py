"""The cores and the memory that a process may use: the machine's, a container's or a batch job's."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, NamedTuple

_MEMBERSHIP = Path("/proc/self/cgroup")  # lists the control groups (cgroups) that this process belongs to
_CGROUPS = Path("/sys/fs/cgroup")  # holds the limits of each
#: A round figure for the memory of a worker process that has loaded its libraries. A lower one would start more
#: processes, and risk running out of memory.
_PROCESS_BYTES = 300 * 2**20


class Machine(NamedTuple):
    """An amount of memory and the threads that share it: on this machine, in a batch job or in a Dask worker."""

    memory: float  # bytes
    threads: int
    kind: Literal["local", "job", "worker"] = "local"

    @property
    def processes(self) -> int:
        """The number of worker processes to start: one for each thread, as far as they fit beside the driver."""
        return max(min(self.threads, int(self.memory // _PROCESS_BYTES) - 1), 1)


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's cgroup and of its ancestors, because a limit in any of them applies.

    `controller` is "cpu" or "memory". Version 1 of cgroups has a tree for each controller. Version 2 has a single
    tree, whose line in the membership file names no controller.
    """
    yield _CGROUPS
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, own = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                root = _CGROUPS / controller if controllers else _CGROUPS
                path = Path(own.lstrip("/"))
                yield from (root / part for part in (path, *path.parents))


def _read_limits(*files: Path) -> list[int]:
    """Return the integers in these cgroup files, or [] if a file is missing or sets no limit ("max" or -1)."""
    try:
        numbers = [int(word) for file in files for word in file.read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if min(numbers, default=0) > 0 else []


def _job_limit(name: str) -> float:
    """Return the limit in the batch job's environment variable `name`, or infinity if there is none.

    Some sites grant a job its share of a node without enforcing it by a cgroup.
    """
    in_job = "SLURM_JOB_ID" in os.environ or "PBS_JOBID" in os.environ
    text = os.environ.get(name, "")
    limit = int(text) if in_job and text.isdecimal() else 0
    return limit or math.inf


def usable_cores() -> int:
    """Return the number of cores that the CPU affinity, the cgroups and the batch job all allow this process."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for folder in _cgroup_folders("cpu"):
        limits = _read_limits(folder / "cpu.max")  # cgroups version 2
        if not limits:
            limits = _read_limits(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        if len(limits) == 2:
            quota, period = limits  # the CPU time that may be used in each period
            cores = min(cores, math.ceil(quota / period))
    return int(min(cores, _job_limit("SLURM_CPUS_ON_NODE"), _job_limit("NCPUS")))


def memory_bytes() -> float:
    """Return the bytes that this process may use: the least of the machine's, the batch job's and the cgroups'."""
    limits = [
        os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"),
        _job_limit("SLURM_MEM_PER_NODE") * 2**20,
        _job_limit("SLURM_MEM_PER_CPU") * _job_limit("SLURM_CPUS_ON_NODE") * 2**20,
    ]
    for folder in _cgroup_folders("memory"):
        limits += _read_limits(folder / "memory.max") + _read_limits(folder / "memory.limit_in_bytes")
    return min(limits)
