"""Dask workers as batch jobs, through dask-jobqueue."""

import logging
import shlex
import sys
import time
from pathlib import Path
from typing import Any

from ismcmc.base.errors import RunError
from ismcmc.cluster.batch import live_jobs
from ismcmc.cluster.site import Site, log_directives

_JOB_NAME = "ismcmc-worker"
_QUEUE_SECONDS = 5.0  # between two looks at the queue, at first
#: A retired worker's job is replaced after this time, which must be shorter than that between two looks.
SETTINGS = {"distributed.deploy.lost-worker-timeout": "1s"}


def job_options(site: Site) -> dict[str, Any]:
    """The keywords of a dask-jobqueue job."""
    lifetime = ["--lifetime", f"{site.lifetime:.0f}s", "--lifetime-stagger", f"{site.margin / 4:.0f}s"]
    addresses = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0", *["--host", "127.0.0.1"] * site.is_local]
    logs = log_directives(site.system, Path(site.logs), "worker") if site.logs else []
    return {
        "job_name": _JOB_NAME,
        "cores": site.cores,
        "processes": 1,  # threads share one copy of the model and of the compiled code
        "memory": f"{site.megabytes}MiB",
        "walltime": site.walltime,
        "queue": site.queue,
        "account": site.account,
        "interface": None if site.is_local else site.interface,
        "python": f"exec {shlex.quote(sys.executable)} -P",  # so that the batch system's signals reach it
        "worker_command": "ismcmc.cluster.batch_worker",
        "job_script_prologue": site.setup,
        "job_extra_directives": logs + site.directives,
        "worker_extra_args": ["--no-nanny", *lifetime, *addresses],
        "death_timeout": 60,
    }


def _noting_refusals(job_class: Any, refusals: list[str]) -> type:
    """dask-jobqueue would only log a refused job, and then wait for its worker for ever."""
    from distributed.core import Status

    class Job(job_class):
        async def start(self) -> None:
            try:
                await super().start()
            except (RuntimeError, ValueError, OSError) as error:
                refusals.append(" ".join(str(error).rpartition("stderr:")[2].split()))
                self.status = Status.running

    return Job


class WorkerJobs:
    """A scheduler in this process, and a site's number of jobs. A worker that retires or dies is replaced."""

    def __init__(self, site: Site) -> None:
        import dask_jobqueue

        self._site = site
        self._refusals: list[str] = []
        self._gone: set[str] = set()
        self._began = self._looked = time.monotonic()
        if site.logs:
            Path(site.logs).mkdir(parents=True, exist_ok=True)
        kind = dask_jobqueue.SLURMCluster if site.system == "slurm" else dask_jobqueue.PBSCluster
        try:
            self.cluster = kind(
                job_cls=_noting_refusals(kind.job_cls, self._refusals),
                scheduler_options={"dashboard_address": "127.0.0.1:0"} | ({"host": site.host} if site.host else {}),
                silence_logs=logging.CRITICAL,
                **job_options(site),
            )
        except (RuntimeError, ValueError, OSError) as error:
            raise RunError(
                f"Cannot start a Dask scheduler on {site.host or site.interface}: {error}. Check the cluster file."
            ) from None

    def request(self) -> None:
        self.cluster.adapt(minimum_jobs=self._site.jobs, maximum_jobs=self._site.jobs, interval="250ms")

    def check_coming(self) -> None:
        """While there is no worker: raise if none can come."""
        ids = [job.job_id for job in list(self.cluster.workers.values())]
        if len(ids) < self._site.jobs:
            return
        if self._refusals and not any(ids):
            raise RunError(f"The batch system refused the workers: {self._refusals[-1]}. Check the cluster file.")
        now = time.monotonic()
        if now - self._looked < min(max(_QUEUE_SECONDS, (now - self._began) / 10), 60):
            return
        self._looked, queued, live = now, set(filter(None, ids)), live_jobs(self._site.system, _JOB_NAME)
        if live is None or queued & live:
            self._gone = set()
        elif queued != self._gone:
            self._gone = queued
        else:
            raise RunError(
                f"The job(s) {', '.join(sorted(queued))} ended before a worker reached this process. See their logs in "
                f"{self._site.logs or 'the working folder'}, and check `setup` and `interface` in the cluster file."
            )
