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
    """What one batch script runs, and the resources that it asks for."""

    step: str  # names the job and its logs, such as "worker"
    commands: list[str]  # shell lines
    cores: int
    walltime: str  # hours:minutes:seconds
    tasks: int = 1  # more than one make a job array


def command(arguments: Sequence[object], module: str = "ismcmc") -> str:
    """Return a shell line that runs `module` with this process's Python, so that no environment has to be activated."""
    return shlex.join([sys.executable, "-P", "-m", module, *map(str, arguments)])


def shard_option(site: Site) -> str:
    """Return the ` --shard I/N` to append to a command in a job array, or "" if the site has a single job."""
    return f' --shard "${_ARRAY_INDEX[site.system]}/{site.jobs}"' if site.jobs > 1 else ""


def into_file(line: str, path: Path, tolerant: bool = False) -> list[str]:
    """Return shell lines that run the command `line` and put its output in `path`.

    The file appears only if the command succeeds or, if `tolerant`, has printed anything.
    """
    partial = shlex.quote(f"{path}.partial")
    whole = shlex.quote(str(path))
    redirected = f"{line} > {partial}"
    if tolerant:
        redirected += f" || test -s {partial}"
    return [redirected, f"mv {partial} {whole}"]


def _slurm_memory(site: Site) -> list[str]:
    """Return the directive that asks for memory, unless the cluster file wants none or has its own."""
    if site.ask_memory == "no" or site.directs_memory:
        return []
    if site.ask_memory == "per_core":
        per_core = (site.megabytes + site.cores - 1) // site.cores  # rounded up
        return [f"--mem-per-cpu={per_core}M"]
    return [f"--mem={site.megabytes}M"]


def _slurm_directives(site: Site, job: BatchJob) -> list[str]:
    directives = [
        f"--job-name=ismcmc-{job.step}",
        "--ntasks=1",
        f"--cpus-per-task={job.cores}",
        *_slurm_memory(site),
        f"--time={job.walltime}",
        "--kill-on-invalid-dep=yes",  # leave the queue if an earlier job fails, as PBS does by default
    ]
    if job.tasks > 1:
        directives.append(f"--array=1-{job.tasks}")
    if site.queue:
        directives.append(f"--partition={site.queue}")
    if site.account:
        directives.append(f"--account={site.account}")
    return directives


def _pbs_directives(site: Site, job: BatchJob) -> list[str]:
    resources = f"-l select=1:ncpus={job.cores}"
    if site.ask_memory != "no":
        resources += f":mem={site.megabytes}mb"
    directives = [f"-N ismcmc-{job.step}", "-S /bin/bash", resources, f"-l walltime={job.walltime}"]
    if job.tasks > 1:
        directives += [f"-J 1-{job.tasks}", "-r y"]  # an array has to be rerunnable
    if site.queue:
        directives.append(f"-q {site.queue}")
    if site.account:
        directives.append(f"-A {site.account}")
    return directives


def job_script(site: Site, job: BatchJob, folder: Path, logs: Path) -> str:
    """Return the text of a batch script, whose commands run in `folder` and whose log goes in the folder `logs`."""
    directives = _slurm_directives(site, job) if site.system == "slurm" else _pbs_directives(site, job)
    directives += [*log_directives(site.system, logs, job.step), *site.directives]
    lines = [
        "#!/bin/bash",
        *(f"{_PREFIX[site.system]} {directive}" for directive in directives),
        "",
        *site.setup,
        "set -e",  # only after the setup, because a site's own scripts often fail under it
        f"cd {shlex.quote(str(folder))}",
        *job.commands,
    ]
    return "\n".join(lines) + "\n"
