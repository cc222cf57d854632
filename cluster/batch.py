"""All calls to a batch system's commands: queueing scripts, cancelling jobs and asking which jobs are left."""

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
#: Patterns that capture a new job's id and its cluster, which is empty under PBS. Each has to match a whole line,
#: because sites print notices around the id.
_ID_LINE = {
    "slurm": r"^(?:Submitted batch job )?(\d+)(?:(?:;| on cluster )([\w.-]+))?[ \t\r]*$",
    "pbs": r"^(\d+(?:\[\])?(?:\.[A-Za-z][\w.-]*|(?:\.\d+){4})?)()[ \t\r]*$",
}
#: Prefixes of the environment variables that hold a user's default filters, which could hide our jobs.
_IGNORED_VARIABLES = ("SQUEUE_", "SCANCEL_")
#: How long a command may take. It is a round figure: a busy system answers slowly, but a dead one must not hang a run.
_ANSWER_SECONDS = 120


class JobId(NamedTuple):
    """The identifier of a queued job."""

    name: str  # as the system gave it
    cluster: str = ""  # the SLURM cluster that has the job, if jobs are sent to a named one

    def __str__(self) -> str:
        return self.name

    @property
    def number(self) -> str:
        """The digits that begin the name, such as "123" of PBS's "123[].server"."""
        return re.split(r"\D", self.name)[0]


def _run_command(arguments: list[str], text: str = "") -> str:
    """Run a command with `text` as its input, and return its output. Raises `RunError` if it fails."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(_IGNORED_VARIABLES)}
    try:
        done = subprocess.run(
            arguments,
            input=text,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_ANSWER_SECONDS,
            start_new_session=True,  # or Ctrl-C could end it after it has queued a job and before it prints the id
            env=environment,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise RunError(f"`{arguments[0]}` gave no answer: {error}.") from None
    if done.returncode:
        reason = " ".join((done.stderr or done.stdout).split()).rstrip(".")
        raise RunError(f"`{arguments[0]}` refused: {reason}.")
    return done.stdout


def _cluster_option(cluster: str) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []


def _by_cluster(jobs: Iterable[JobId]) -> dict[str, list[JobId]]:
    groups: dict[str, list[JobId]] = {}
    for job in jobs:
        groups.setdefault(job.cluster, []).append(job)
    return groups


def submit_arguments(system: str, after: JobId | None) -> list[str]:
    """Return the command that queues the script on its input, to run once the job `after`, if any, has succeeded."""
    if system == "slurm":
        dependency = [f"--dependency=afterok:{after}", *_cluster_option(after.cluster)] if after else []
        return [SUBMITTERS[system], "--parsable", *dependency]
    dependency = ["-W", f"depend=afterok:{after}"] if after else []
    return [SUBMITTERS[system], *dependency]


def submit(site: Site, script: str, after: JobId | None = None) -> JobId:
    """Queue a script, to run once the job `after` has succeeded, and return its id. Raises `RunError`."""
    try:
        answer = _run_command(submit_arguments(site.system, after), script)
    except RunError as error:
        message = str(error)
        if "mem" in message.lower():
            message += ' If the site wants memory asked for otherwise, set ask_memory = "per_core" or "no".'
        raise RunError(message) from None
    lines = re.findall(_ID_LINE[site.system], answer, re.MULTILINE)
    if site.clusters:
        found = [JobId(name, cluster or site.clusters) for name, cluster in lines]
    else:
        found = [JobId(name) for name, _ in lines]
    if len(found) > 1:
        # A notice has a line with only a number. Take the newest id that is in the queue, or else the last line.
        found = sorted(live_jobs(site, found) or found[-1:], key=lambda job: int(job.number))
    if not found:
        raise RunError(
            f"`{SUBMITTERS[site.system]}` answered {answer.strip()!r}, which holds no job id. Check the queue."
        )
    return found[-1]


def cancel(site: Site, jobs: Iterable[JobId]) -> None:
    """Cancel these jobs. Raises `RunError` if the batch system refuses."""
    for cluster, group in _by_cluster(jobs).items():
        _run_command([_CANCELLERS[site.system], *_cluster_option(cluster), *map(str, group)])


def live_jobs(site: Site, jobs: Iterable[JobId]) -> set[JobId] | None:
    """Return those of `jobs` that are waiting or running, or None if the batch system does not answer.

    Jobs are recognised by their ids, because a site may change their names.
    """
    with contextlib.suppress(RunError, OSError, KeyError):
        user = getpass.getuser()
        live = set[JobId]()
        for cluster, group in _by_cluster(jobs).items():
            slurm = ["squeue", "--noheader", "--all", "--format=%A", f"--user={user}", *_cluster_option(cluster)]
            answer = _run_command(slurm if site.system == "slurm" else ["qselect", "-u", user])
            numbers = set(re.findall(r"^\s*(\d+)", answer, re.MULTILINE))
            live |= {job for job in group if job.number in numbers}
        return live
    return None


def submit_in_order(site: Site, scripts: Sequence[str]) -> list[JobId]:
    """Queue the scripts so that each runs once the one before has succeeded, and return their ids.

    If one cannot be queued, the earlier ones are cancelled.
    """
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
