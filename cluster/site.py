"""The cluster file: how to ask a site's SLURM or PBS for jobs."""

import importlib.util
import math
import re
import shlex
import shutil
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from ismcmc.errors import InputError
from ismcmc.schema import build, field_names, read_toml, refuse_unknown
from ismcmc.settings import within

SUBMITTERS = {"slurm": "sbatch", "pbs": "qsub"}
_WORD = r"[A-Za-z0-9_][A-Za-z0-9_.,@:/+-]*"


@dataclass(frozen=True)
class Site:
    system: Literal["slurm", "pbs"]
    jobs: int = within(1, 1, 10_000)
    cores: int = within(1, 1, 4096)  # of each job
    memory: str = "4GB"  # of each job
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

    @property
    def patience(self) -> float:
        return self.wait or math.inf

    @property
    def lifetime(self) -> float:
        """Workers retire so long after starting, while they can still hand their results over."""
        seconds = _seconds(self.walltime)
        return seconds - min(max(0.1 * seconds, min(30, 0.5 * seconds)), 300)

    def require_submitter(self) -> str:
        if not shutil.which(command := SUBMITTERS[self.system]):
            raise InputError(
                f"system = {self.system!r}, but `{command}` is not on the PATH. Run this on the cluster's login node."
            )
        return command

    def jobqueue_cluster(self) -> Any:
        """With no jobs yet."""
        import dask_jobqueue

        if self.logs:
            Path(self.logs).mkdir(parents=True, exist_ok=True)
        kind = dask_jobqueue.SLURMCluster if self.system == "slurm" else dask_jobqueue.PBSCluster
        address = {"host": self.host} if self.host else {}
        stagger = (_seconds(self.walltime) - self.lifetime) / 4
        return kind(
            job_name="ismcmc-worker",
            cores=self.cores,
            processes=1,  # threads share one copy of the model and of the compiled code
            memory=f"{self.megabytes}MiB",
            walltime=self.walltime,
            queue=self.queue,
            account=self.account,
            interface=self.interface,
            python=shlex.quote(sys.executable),
            job_script_prologue=self.setup,
            job_extra_directives=self.directives
            + (log_directives(self.system, Path(self.logs), "worker") if self.logs else []),
            worker_extra_args=[
                *(
                    "--lifetime",
                    f"{self.lifetime:.0f}s",
                    "--lifetime-stagger",
                    f"{stagger:.0f}s",
                    "--no-dashboard",
                ),
                *("--dashboard-address", "127.0.0.1:0"),
                *(("--host", "127.0.0.1") if self.is_local else ()),
            ],
            nanny=False,
            death_timeout=60,
            scheduler_options={"dashboard_address": "127.0.0.1:0", **address},
        )

    @property
    def is_local(self) -> bool:
        return self.host in ("127.0.0.1", "localhost")


def _seconds(walltime: str) -> int:
    hours, minutes, seconds = map(int, walltime.split(":"))
    return 3600 * hours + 60 * minutes + seconds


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


def read_site(path: Path, needs_jobqueue: bool = False) -> Site:
    raw = read_toml(path)
    try:
        refuse_unknown("", raw, field_names(Site))
        if isinstance(raw.get("logs"), str):
            raw["logs"] = str(path.parent / Path(raw["logs"]).expanduser())
        site = build(Site, "", raw)
        if needs_jobqueue:
            if not importlib.util.find_spec("dask_jobqueue"):
                raise InputError(
                    "--cluster needs dask-jobqueue. Install ismcmc with its extra, as in `pip install '.[jobqueue]'`."
                )
            if not (site.interface or site.host):
                raise InputError(
                    'Workers have to reach this process. Name the network, as in interface = "ib0", or '
                    "this machine, as "
                    'in host = "login1"; whoever can reach it there can run code as you, unless Dask\'s TLS is set up.'
                )
            site.require_submitter()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return site
