"""The text of batch jobs for SLURM and PBS."""

import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ismcmc.cluster.site import Site, log_directives

_ARRAY_INDEX = {"slurm": "SLURM_ARRAY_TASK_ID", "pbs": "PBS_ARRAY_INDEX"}
_PREFIX = {"slurm": "#SBATCH", "pbs": "#PBS"}


class BatchJob(NamedTuple):
    step: str
    commands: list[str]
    cores: int
    walltime: str
    tasks: int = 1  # more make a job array


def command(arguments: Sequence[object], module: str = "ismcmc") -> str:
    """A shell line that runs this very installation, which needs no activated environment."""
    return shlex.join([sys.executable, "-P", "-m", module, *map(str, arguments)])


def shard_option(site: Site) -> str:
    return f' --shard "${_ARRAY_INDEX[site.system]}/{site.jobs}"' if site.jobs > 1 else ""


def into_file(line: str, path: Path, tolerant: bool = False) -> list[str]:
    """The file appears only if the command succeeds or, if `tolerant`, prints anything."""
    partial = shlex.quote(f"{path}.partial")
    whole = shlex.quote(str(path))
    return [f"{line} > {partial}" + f" || test -s {partial}" * tolerant, f"mv {partial} {whole}"]


def _slurm_memory(site: Site) -> list[str]:
    if site.ask_memory == "no" or site.directs_memory:
        return []
    per_core = f"--mem-per-cpu={-(-site.megabytes // site.cores)}M"
    return [per_core if site.ask_memory == "per_core" else f"--mem={site.megabytes}M"]


def _slurm_directives(site: Site, job: BatchJob) -> list[str]:
    return [
        f"--job-name=ismcmc-{job.step}",
        "--ntasks=1",
        f"--cpus-per-task={job.cores}",
        *_slurm_memory(site),
        f"--time={job.walltime}",
        "--kill-on-invalid-dep=yes",  # PBS does so by itself
        *[f"--array=1-{job.tasks}"] * (job.tasks > 1),
        *[f"--partition={site.queue}"] * bool(site.queue),
        *[f"--account={site.account}"] * bool(site.account),
    ]


def _pbs_directives(site: Site, job: BatchJob) -> list[str]:
    return [
        f"-N ismcmc-{job.step}",
        "-S /bin/bash",
        f"-l select=1:ncpus={job.cores}" + f":mem={site.megabytes}mb" * (site.ask_memory != "no"),
        f"-l walltime={job.walltime}",
        *[f"-J 1-{job.tasks}", "-r y"] * (job.tasks > 1),  # an array has to be rerunnable
        *[f"-q {site.queue}"] * bool(site.queue),
        *[f"-A {site.account}"] * bool(site.account),
    ]


def job_script(site: Site, job: BatchJob, folder: Path, logs: Path) -> str:
    """`folder` is where the commands run."""
    directives = (_slurm_directives if site.system == "slurm" else _pbs_directives)(site, job)
    directives += [*log_directives(site.system, logs, job.step), *site.directives]
    lines = [
        "#!/bin/bash",
        *(f"{_PREFIX[site.system]} {directive}" for directive in directives),
        "",
        *site.setup,
        "set -e",  # after the setup, since sites' own scripts seldom bear it
        f"cd {shlex.quote(str(folder))}",
        *job.commands,
    ]
    return "\n".join(lines) + "\n"
