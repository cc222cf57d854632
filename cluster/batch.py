"""The one way to talk to a batch system: queueing scripts, cancelling jobs and asking which are left."""

import contextlib
import getpass
import os
import re
import subprocess
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ismcmc.base.errors import RunError
from ismcmc.cluster.site import SUBMITTERS, Site

_CANCELLERS = {"slurm": "scancel", "pbs": "qdel"}
#: A whole line, because sites print notices around it.
_ID_LINE = {
    "slurm": r"^(?:Submitted batch job )?(\d+)(?:(?:;| on cluster )([\w.-]+))?[ \t\r]*$",
    "pbs": r"^(\d+(?:\[\])?(?:\.[A-Za-z][\w.-]*|(?:\.\d+){4})?)()[ \t\r]*$",
}
_FILTERS = ("SQUEUE_", "SCANCEL_")  # a user's defaults for these commands would hide our jobs
_ANSWER_SECONDS = 120


class JobId(NamedTuple):
    name: str  # as the system gave it
    cluster: str = ""  # where the cluster file sends jobs to another of SLURM's

    def __str__(self) -> str:
        return self.name

    @property
    def number(self) -> str:
        return re.split(r"\D", self.name)[0]


def _call(arguments: list[str], text: str = "") -> str:
    try:
        # In a session of its own, or Ctrl-C could end it between queueing a job and naming it.
        done = subprocess.run(
            arguments, input=text, capture_output=True, text=True, errors="replace", timeout=_ANSWER_SECONDS,
            start_new_session=True, env={k: v for k, v in os.environ.items() if not k.startswith(_FILTERS)},
        )  # fmt: skip
    except (OSError, subprocess.TimeoutExpired) as error:
        raise RunError(f"`{arguments[0]}` gave no answer: {error}.") from None
    if done.returncode:
        raise RunError(f"`{arguments[0]}` refused: {' '.join((done.stderr or done.stdout).split()).rstrip('.')}.")
    return done.stdout


def _at(cluster: str) -> list[str]:
    return [f"--clusters={cluster}"] * bool(cluster)


def _by_cluster(jobs: Iterable[JobId]) -> dict[str, list[JobId]]:
    groups: dict[str, list[JobId]] = {}
    for job in jobs:
        groups.setdefault(job.cluster, []).append(job)
    return groups


def submit_arguments(system: str, after: JobId | None) -> list[str]:
    """The command that reads a script from its input, to run once the job `after` has succeeded."""
    if system == "slurm":
        waiting = [f"--dependency=afterok:{after}", *_at(after.cluster)] if after else []
        return [SUBMITTERS[system], "--parsable", *waiting]
    return [SUBMITTERS[system], *["-W", f"depend=afterok:{after}"] * bool(after)]


def submit(site: Site, script: str, after: JobId | None = None) -> JobId:
    try:
        answer = _call(submit_arguments(site.system, after), script)
    except RunError as error:
        hint = ' If the site wants memory asked for otherwise, set ask_memory = "per_core" or "no".'
        raise RunError(f"{error}{hint * ('mem' in str(error).lower())}") from None
    lines = re.findall(_ID_LINE[site.system], answer, re.MULTILINE)
    found = [JobId(name, site.clusters and (cluster or site.clusters)) for name, cluster in lines]
    if len(found) > 1:  # a notice has a line with only a number
        found = sorted(live_jobs(site, found) or found[-1:], key=lambda job: int(job.number))
    if not found:
        raise RunError(
            f"`{SUBMITTERS[site.system]}` answered {answer.strip()!r}, which holds no job id. Check the queue."
        )
    return found[-1]


def cancel(site: Site, jobs: Iterable[JobId]) -> None:
    for cluster, group in _by_cluster(jobs).items():
        _call([_CANCELLERS[site.system], *_at(cluster), *map(str, group)])


def live_jobs(site: Site, jobs: Iterable[JobId]) -> set[JobId] | None:
    """Those that wait or run; None if the system does not say. They are known by id, as a site may rename them."""
    with contextlib.suppress(RunError, OSError, KeyError):
        user = getpass.getuser()
        live = set[JobId]()
        for cluster, group in _by_cluster(jobs).items():
            slurm = ["squeue", "--noheader", "--all", "--format=%A", f"--user={user}", *_at(cluster)]
            answer = _call(slurm if site.system == "slurm" else ["qselect", "-u", user])
            numbers = set(re.findall(r"^\s*(\d+)", answer, re.MULTILINE))
            live |= {job for job in group if job.number in numbers}
        return live
    return None


def submit_in_order(site: Site, scripts: Sequence[str]) -> list[JobId]:
    """Jobs that each wait for the one before. Either all are queued or none is."""
    ids: list[JobId] = []
    try:
        for script in scripts:
            ids.append(submit(site, script, ids[-1] if ids else None))
    except BaseException as error:
        names = ", ".join(map(str, ids))
        try:
            cancel(site, reversed(ids))
            outcome = f"The earlier job(s), {names}, were cancelled." if ids else "Nothing is queued."
        except RunError:
            outcome = f"Cancel the earlier job(s) yourself: {names}."
        if isinstance(error, RunError):
            raise RunError(f"{error} {outcome} Check the cluster file.") from None
        raise
    return ids
