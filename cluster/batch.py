"""Talking to a batch system: queueing scripts, cancelling jobs and asking which are left."""

import contextlib
import getpass
import re
import subprocess
from collections.abc import Sequence

from ismcmc.base.errors import RunError
from ismcmc.cluster.site import SUBMITTERS

_CANCELLERS = {"slurm": "scancel", "pbs": "qdel"}
_ANSWER_SECONDS = 120


def _call(arguments: list[str], text: str = "") -> str:
    try:
        done = subprocess.run(arguments, input=text, capture_output=True, text=True, timeout=_ANSWER_SECONDS)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise RunError(f"`{arguments[0]}` gave no answer: {error}.") from None
    if done.returncode:
        raise RunError(f"`{arguments[0]}` refused: {' '.join((done.stderr or done.stdout).split()).rstrip('.')}.")
    return done.stdout


def submit_arguments(system: str, after: str | None) -> list[str]:
    """The command that reads a script from its input, to run once the job `after` has succeeded."""
    if system == "slurm":
        return [SUBMITTERS[system], "--parsable", *[f"--dependency=afterok:{after}"] * bool(after)]
    return [SUBMITTERS[system], *["-W", f"depend=afterok:{after}"] * bool(after)]


def _submit(system: str, script: str, after: str | None) -> str:
    answer = _call(submit_arguments(system, after), script)
    # Sites print notices around the id, and SLURM may add ";cluster" to it.
    if not (ids := re.findall(r"^(\d[^\s;]*)(?:;\S+)?\s*$", answer, re.MULTILINE)):
        raise RunError(f"`{SUBMITTERS[system]}` answered {answer.strip()!r}, which holds no job id. Check the queue.")
    return ids[-1]


def submit_in_order(system: str, scripts: Sequence[str]) -> list[str]:
    """The ids of jobs that each wait for the one before. Either all are queued or none is."""
    ids: list[str] = []
    try:
        for script in scripts:
            ids.append(_submit(system, script, ids[-1] if ids else None))
    except BaseException as error:
        outcome = "Nothing is queued."
        try:
            if ids:
                _call([_CANCELLERS[system], *reversed(ids)])
                outcome = f"The earlier job(s), {', '.join(ids)}, were cancelled."
        except RunError:
            outcome = f"Cancel the earlier job(s) yourself: {', '.join(ids)}."
        if isinstance(error, RunError):
            raise RunError(f"{error} {outcome} Check the cluster file.") from None
        raise
    return ids


def live_jobs(system: str, name: str) -> set[str] | None:
    """The numbers of this user's waiting and running jobs of that name; None if the system does not say."""
    with contextlib.suppress(RunError, OSError, KeyError):
        user = getpass.getuser()
        slurm = ["squeue", "--noheader", "--format=%A", f"--user={user}", f"--name={name}"]
        answer = _call(slurm if system == "slurm" else ["qselect", "-u", user, "-N", name])
        return set(re.findall(r"^\d+", answer, re.MULTILINE))
    return None
