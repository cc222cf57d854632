"""The cluster file: how to ask a site's SLURM or PBS for jobs."""

import math
import os
import re
import shutil
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from ismcmc.base.errors import InputError, suggestion
from ismcmc.base.machine import Machine
from ismcmc.base.schema import build, field_names, read_toml, refuse_unknown
from ismcmc.base.settings import bounded_field

SUBMITTERS = {"slurm": "sbatch", "pbs": "qsub"}
_WORD = r"[A-Za-z0-9_][A-Za-z0-9_.,@:/+-]*"
_WALLTIME = r"\d+:[0-5]\d:[0-5]\d"
_WHOLE_NODE_MEGABYTES = 2**30  # more than any node has, since we do not know how much `--mem=0` will give


@dataclass(frozen=True)
class Site:
    """The keys of a cluster file, which describe a batch system and the jobs to ask it for. See docs/clusters.md."""

    system: Literal["slurm", "pbs"]
    jobs: int = bounded_field(1, 1, 10_000)
    cores: int = bounded_field(1, 1, 4096)  # of each job
    memory: str = "4GB"  # of each job
    ask_memory: Literal["per_job", "per_core", "no"] = "per_job"
    walltime: str = "01:00:00"
    queue: str | None = None
    account: str | None = None
    interface: str | None = None  # the network on which workers reach the scheduler
    host: str | None = None  # or the name by which they reach this machine
    setup: list[str] = field(default_factory=list)  # shell lines, run as written
    directives: list[str] = field(default_factory=list)  # more #SBATCH or #PBS lines, without that prefix
    logs: str | None = None  # the folder for the jobs' logs
    wait: float | None = bounded_field(None, 1)  # the seconds to wait with no worker before the run stops
    phase1_walltime: str | None = None

    def __post_init__(self) -> None:
        for key in ("queue", "account", "interface", "host"):
            value = getattr(self, key)
            if value is not None and not re.fullmatch(_WORD, value):
                raise InputError(f"{key} = {value!r} must be one word of letters, digits and . , _ - @ : / +")
        for key in ("walltime", "phase1_walltime"):
            value = getattr(self, key)
            if value is not None and not (re.fullmatch(_WALLTIME, value) and _seconds(value) > 0):
                raise InputError(f'{key} = {value!r} must be hours:minutes:seconds in quotes, such as "02:00:00".')
        if not re.fullmatch(r"[1-9]\d* ?[MG]i?B?", self.memory, re.IGNORECASE):
            raise InputError(f'memory = {self.memory!r} must be written as "500MB" or "16GB".')
        if any(not line.isprintable() for line in [*self.directives, self.logs or ""]):
            raise InputError("directives and logs must each be one line of text.")

    @property
    def megabytes(self) -> int:
        """The key `memory` in MiB."""
        number = int(re.sub(r"\D", "", self.memory))
        return number * 1024 if "g" in self.memory.lower() else number

    def _directive(self, *flags: str) -> str:
        """Return the value after the last of these flags in `directives`, or "". Each flag is a regular expression."""
        found = re.findall(rf"(?:^|\s)(?:{'|'.join(flags)})[\"']?([^\s\"']+)", "\n".join(self.directives))
        return found[-1] if found else ""

    @property
    def clusters(self) -> str:
        """The names of the SLURM clusters that jobs are sent to, as given; empty for the local one and for PBS."""
        named = os.environ.get("SBATCH_CLUSTERS") or self._directive(r"--clusters?[= ]+", "-M *")
        return named if self.system == "slurm" else ""

    @property
    def directs_memory(self) -> bool:
        """Whether the user's `directives` ask for memory. Then we must not, since SLURM refuses two such requests."""
        return self.system == "slurm" and bool(self._directive(r"--mem(?:-per-[cg]pu)?[= ]+"))

    @property
    def machine(self) -> Machine:
        """The memory and the cores of one job. A request for memory in `directives` overrides the key `memory`."""
        megabytes: float = self.megabytes
        for flag, count in (("--mem[= ]+", 1), ("--mem-per-cpu[= ]+", self.cores)):
            if given := re.fullmatch(r"(\d+)([KMGT]?)B?", self._directive(flag).upper()):
                unit_megabytes = 1024.0 ** ("KMGT".index(given[2] or "M") - 1)
                requested = int(given[1]) * unit_megabytes * count
                megabytes = requested or _WHOLE_NODE_MEGABYTES  # to SLURM, 0 means all that the node has
        return Machine(megabytes * 2**20, self.cores, "job")

    @property
    def patience(self) -> float:
        """The seconds to wait with no worker before the run stops; infinite by default."""
        return self.wait or math.inf

    @property
    def margin(self) -> float:
        """The seconds before its wall time at which a worker retires, while it can still hand over its results."""
        return _margin(self.walltime)

    @property
    def lifetime(self) -> float:
        """The seconds for which a worker takes tasks: its wall time less the `margin`."""
        return working_seconds(self.walltime)

    def require_submitter(self) -> str:
        """Return the command that queues a job, "sbatch" or "qsub". Raises `InputError` if it is not on the PATH."""
        if not shutil.which(command := SUBMITTERS[self.system]):
            raise InputError(
                f"system = {self.system!r}, but `{command}` is not on the PATH. Run this on the cluster's login node."
            )
        return command

    @property
    def is_local(self) -> bool:
        """Whether workers reach the scheduler at the loopback address, and so run on this machine."""
        return self.host in ("127.0.0.1", "localhost")


def _seconds(walltime: str) -> int:
    hours, minutes, seconds = map(int, walltime.split(":"))
    return 3600 * hours + 60 * minutes + seconds


def _margin(walltime: str) -> float:
    """Return the seconds to keep in reserve: a tenth of the wall time, but at least 30 and at most 300.

    A job shorter than a minute keeps half. These are round figures, which trade idle time against being killed at work.
    """
    seconds = _seconds(walltime)
    return min(max(0.1 * seconds, min(30, 0.5 * seconds)), 300)


def working_seconds(walltime: str) -> float:
    """Return the seconds of a wall time that a job can work for, and still have time to end cleanly."""
    return _seconds(walltime) - _margin(walltime)


def log_directives(system: str, folder: Path, job: str) -> list[str]:
    """Return the directives that send the output of the job named `job` to a log in `folder`.

    A directive is not a shell line, and its quoting cannot hold every character. So some paths raise `InputError`.
    """
    path = str(folder.absolute())
    if not path.isprintable() or set(path) & set('"\\'):
        raise InputError(
            f"A batch system cannot write logs under {path!r}. Name a plainer folder as `logs` in the cluster file."
        )
    if system == "slurm":
        return [f'--output="{path.replace("%", "%%")}/{job}-%j.log"']
    return ["-j oe", f'-o "{path}/"']


def _interfaces() -> list[str]:
    import psutil

    return list(psutil.net_if_addrs())


def _check_for_workers(site: Site) -> None:
    """Raise `InputError` unless this machine can queue workers at the site, and has a network to be reached on."""
    if not (site.interface or site.host):
        raise InputError(
            'Workers have to reach this process. Name the network, as in interface = "ib0", or '
            'this machine, as in host = "login1".'
        )
    if site.interface and not site.host:
        known = _interfaces()
        if site.interface not in known:
            raise InputError(f"This machine has no interface {site.interface!r}. {suggestion(site.interface, known)}")
    log_directives(site.system, Path(site.logs or "."), "worker")  # only to refuse a path that cannot be quoted
    site.require_submitter()


def read_site(path: Path, for_workers: bool = False) -> Site:
    """Return the `Site` in a cluster file. With `for_workers`, also check that Dask workers can be started there."""
    raw = read_toml(path)
    try:
        refuse_unknown("", raw, field_names(Site))
        if isinstance(raw.get("logs"), str):
            raw["logs"] = str(path.parent / Path(raw["logs"]).expanduser())
        site = build(Site, "", raw)
        if for_workers:
            _check_for_workers(site)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return site
