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
from ismcmc.base.settings import within

SUBMITTERS = {"slurm": "sbatch", "pbs": "qsub"}
_WORD = r"[A-Za-z0-9_][A-Za-z0-9_.,@:/+-]*"


@dataclass(frozen=True)
class Site:
    system: Literal["slurm", "pbs"]
    jobs: int = within(1, 1, 10_000)
    cores: int = within(1, 1, 4096)  # of each job
    memory: str = "4GB"  # of each job
    ask_memory: Literal["per_job", "per_core", "no"] = "per_job"
    walltime: str = "01:00:00"
    queue: str | None = None
    account: str | None = None
    interface: str | None = None  # the network on which workers reach the scheduler
    host: str | None = None
    setup: list[str] = field(default_factory=list)  # shell lines, run as written
    directives: list[str] = field(default_factory=list)
    logs: str | None = None
    wait: float | None = within(None, 1)  # seconds to bear having no worker
    phase1_walltime: str | None = None

    def __post_init__(self) -> None:
        for key in ("queue", "account", "interface", "host"):
            if (value := getattr(self, key)) is not None and not re.fullmatch(_WORD, value):
                raise InputError(f"{key} = {value!r} must be one word of letters, digits and . , _ - @ : / +")
        for key in ("walltime", "phase1_walltime"):
            if (value := getattr(self, key)) is not None and (
                not re.fullmatch(r"\d+:[0-5]\d:[0-5]\d", value) or not _seconds(value)
            ):
                raise InputError(f'{key} = {value!r} must be hours:minutes:seconds in quotes, such as "02:00:00".')
        if not re.fullmatch(r"[1-9]\d* ?[MG]i?B?", self.memory, re.IGNORECASE):
            raise InputError(f'memory = {self.memory!r} must be written as "500MB" or "16GB".')
        if any(not line.isprintable() for line in [*self.directives, self.logs or ""]):
            raise InputError("directives and logs must each be one line of text.")

    @property
    def megabytes(self) -> int:
        return int(re.sub(r"\D", "", self.memory)) * (1024 if "g" in self.memory.lower() else 1)

    def _directive(self, *flags: str) -> str:
        """The value that the last of the directives with one of these flags gives."""
        found = re.findall(rf"(?:^|\s)(?:{'|'.join(flags)})[\"']?([^\s\"']+)", "\n".join(self.directives))
        return found[-1] if found else ""

    @property
    def clusters(self) -> str:
        """Those of SLURM's that the jobs are sent to; empty for the one here."""
        named = os.environ.get("SBATCH_CLUSTERS") or self._directive(r"--clusters?[= ]+", "-M *")
        return named if self.system == "slurm" else ""

    @property
    def directs_memory(self) -> bool:
        """Whether `directives` ask for it. SLURM refuses two ways of asking."""
        return self.system == "slurm" and bool(self._directive(r"--mem(?:-per-[cg]pu)?[= ]+"))

    @property
    def machine(self) -> Machine:
        megabytes: float = self.megabytes
        for flag, count in (("--mem[= ]+", 1), ("--mem-per-cpu[= ]+", self.cores)):
            if given := re.fullmatch(r"(\d+)([KMGT]?)B?", self._directive(flag).upper()):
                size = int(given[1]) * 1024.0 ** ("KMGT".index(given[2] or "M") - 1)
                megabytes = size * count or 2**30  # 0 is all that the node has
        return Machine(megabytes * 2**20, self.cores, "job")

    @property
    def patience(self) -> float:
        return self.wait or math.inf

    @property
    def margin(self) -> float:
        """Workers retire so many seconds before their wall time, while they can still hand their results over."""
        return _margin(self.walltime)

    @property
    def lifetime(self) -> float:
        return working_seconds(self.walltime)

    def require_submitter(self) -> str:
        if not shutil.which(command := SUBMITTERS[self.system]):
            raise InputError(
                f"system = {self.system!r}, but `{command}` is not on the PATH. Run this on the cluster's login node."
            )
        return command

    @property
    def is_local(self) -> bool:
        return self.host in ("127.0.0.1", "localhost")


def _seconds(walltime: str) -> int:
    hours, minutes, seconds = map(int, walltime.split(":"))
    return 3600 * hours + 60 * minutes + seconds


def _margin(walltime: str) -> float:
    seconds = _seconds(walltime)
    return min(max(0.1 * seconds, min(30, 0.5 * seconds)), 300)


def working_seconds(walltime: str) -> float:
    """What a job can use of its wall time, and still end in order."""
    return _seconds(walltime) - _margin(walltime)


def log_directives(system: str, folder: Path, job: str) -> list[str]:
    """A directive is no shell line, and has its own quoting, which cannot hold every character."""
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


def read_site(path: Path, for_workers: bool = False) -> Site:
    raw = read_toml(path)
    try:
        refuse_unknown("", raw, field_names(Site))
        if isinstance(raw.get("logs"), str):
            raw["logs"] = str(path.parent / Path(raw["logs"]).expanduser())
        site = build(Site, "", raw)
        if for_workers:
            if not (site.interface or site.host):
                raise InputError(
                    'Workers have to reach this process. Name the network, as in interface = "ib0", or '
                    'this machine, as in host = "login1".'
                )
            if site.interface and not site.host and site.interface not in (known := _interfaces()):
                raise InputError(
                    f"This machine has no interface {site.interface!r}. {suggestion(site.interface, known)}"
                )
            log_directives(site.system, Path(site.logs or "."), "worker")
            site.require_submitter()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return site
