"""Dask workers as batch jobs. A job that retires or dies is replaced, and all are cancelled at the end."""

import contextlib
import logging
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ismcmc.base.errors import RunError
from ismcmc.cluster import batch
from ismcmc.cluster.batch import JobId
from ismcmc.cluster.scripts import BatchJob, command, job_script
from ismcmc.cluster.site import Site

log = logging.getLogger("ismcmc")
# While a job has no worker, the queue is checked at intervals of a tenth of the time waited, within these bounds. They
# are round figures, which trade the load on the batch system against replacing a job soon.
_QUEUE_SECONDS = 5.0
_MOST_QUEUE_SECONDS = 60.0
#: The failed starts in a row that are tolerated for each job wanted. A few may be a bad node, and many a bad set-up.
_MOST_FAILED_STARTS = 3


def logs_of(site: Site) -> Path:
    """Return the absolute path of the folder for the workers' logs, which is the working folder by default."""
    return Path(site.logs or ".").absolute()


def worker_script(site: Site, address: str, name: str, processes: bool, tls_options: list[str]) -> str:
    """Return the batch script of a job whose workers are called `name` and connect to the scheduler at `address`.

    By default the job is one process, whose threads share the model and the compiled code. A model that holds the GIL
    needs `processes`, which gives one for each core as far as they fit in memory.
    """
    count = site.machine.processes if processes else 1
    options = [address, f"--name={name}"]
    if site.is_local:
        options.append("--host=127.0.0.1")
    elif site.interface:
        options.append(f"--interface={site.interface}")
    options += [*tls_options, "--protocol=tls", "--death-timeout=60"]
    if count > 1:
        options += [f"--nworkers={count}", "--nthreads=1"]
    else:
        options += ["--no-nanny", f"--nthreads={site.cores}"]
    stagger = site.margin / 4 if count == 1 else 0  # so that the jobs do not all retire at once
    options += [
        f"--lifetime={site.lifetime:.0f}s",
        f"--lifetime-stagger={stagger:.0f}s",
        "--memory-limit=0",  # a worker has nothing to spill to disk, so one that Dask paused would never resume
        "--no-dashboard",
        "--dashboard-address=127.0.0.1:0",
    ]
    line = f"exec {command(options, 'ismcmc.cluster.batch_worker')}"  # `exec` lets the batch system's signals reach it
    return job_script(site, BatchJob("worker", [line], site.cores, site.walltime), Path.cwd(), logs_of(site))


class WorkerJobs:
    """Keeps `site.jobs` worker jobs queued or running, until `close`.

    The batch system's commands run on a separate thread, because a busy system answers slowly, and because a signal to
    the main thread must not lose the id of a job that has just been queued.
    """

    def __init__(self, site: Site, address: str, processes: bool, tls_options: list[str]) -> None:
        self._site = site
        self._script = lambda name: worker_script(site, address, name, processes, tls_options)
        self._jobs: dict[str, JobId] = {}  # by the name of their workers
        self._arrived: set[str] = set()  # the names of the jobs from which a worker has ever connected
        self._missed: set[str] = set()  # the names of those that were not in the queue at the last check
        self._failed_starts: list[JobId] = []  # the jobs that ended without connecting, since a worker last arrived
        self._refusal = ""  # the batch system's latest refusal; only the first is logged
        self._submitted = 0
        self._last_check = time.monotonic()
        self._last_complete = self._last_check  # the last time that every job had a worker connected
        self._closing = threading.Event()
        self._queue_thread = ThreadPoolExecutor(1, "ismcmc-queue")
        self._queue_call = self._queue_thread.submit(self._top_up)

    def _top_up(self) -> None:
        """Queue jobs until there are `site.jobs`. A refusal is fatal only if none is queued and no worker ever came."""
        while len(self._jobs) < self._site.jobs and not self._closing.is_set():
            name = f"job{self._submitted}"
            try:
                self._jobs[name] = batch.submit(self._site, self._script(name))
            except RunError as error:
                if not self._jobs and not self._arrived:
                    raise RunError(f"The batch system refused the workers: {error} Check the cluster file.") from None
                if not self._refusal:
                    log.warning("Note: Going on with %d job(s), and asking again later. %s", len(self._jobs), error)
                self._refusal = str(error)
                return
            self._submitted += 1

    def _has_too_many_failed_starts(self) -> bool:
        return len(self._failed_starts) >= _MOST_FAILED_STARTS * self._site.jobs

    def _forget_ended(self, present: set[str]) -> None:
        """Drop the jobs that have left the queue, and raise `RunError` if no worker is likely to come.

        `present` names the jobs with a connected worker. A queue can be slow to list a new job, so one that has never
        connected counts as ended only once two checks in a row have missed it.
        """
        absent = {name: job for name, job in self._jobs.items() if name not in present}
        live = batch.live_jobs(self._site, absent.values())
        missed = set() if live is None else {name for name, job in absent.items() if job not in live}
        for name in missed & (self._missed | self._arrived):
            job = self._jobs.pop(name)
            if name not in self._arrived:
                self._failed_starts.append(job)
        self._missed = missed
        # Jobs are replaced only once some worker has arrived, which shows that the set-up can work.
        is_hopeless = self._has_too_many_failed_starts() if self._arrived else not self._jobs
        if self._failed_starts and is_hopeless and not present:
            raise RunError(
                f"The job(s) {', '.join(map(str, self._failed_starts))} ended before a worker reached this process. "
                f"See their logs in {logs_of(self._site)}, and check `setup` and `interface` in the cluster file."
            )

    def _check_queue(self, present: set[str]) -> None:
        """Drop the jobs that have ended, and queue others in their place unless they keep failing to start."""
        self._forget_ended(present)
        if self._arrived and (not present or not self._has_too_many_failed_starts()):
            self._top_up()

    def keep_up(self, workers: list[str]) -> None:
        """Take the names of the connected workers, and begin a check of the queue if a job has none and one is due.

        This does not wait for the batch system. It raises `RunError` if the previous check found that none can come.
        """
        if not self._queue_call.done():
            return
        self._queue_call.result()
        present = {name.partition("-")[0] for name in workers}  # Dask calls a job's processes NAME-0, NAME-1, …
        now = time.monotonic()
        if present - self._arrived:
            self._failed_starts = []
        self._arrived |= present
        if len(present & self._jobs.keys()) == self._site.jobs:
            self._last_complete = now
            return
        interval = min(max(_QUEUE_SECONDS, (now - self._last_complete) / 10), _MOST_QUEUE_SECONDS)
        if now - self._last_check > interval:
            self._queue_call = self._queue_thread.submit(self._check_queue, present)
            self._last_check = now

    def close(self) -> None:
        """Cancel all the jobs, and warn of any that may be left in the queue."""
        self._closing.set()
        self._queue_thread.shutdown()
        with contextlib.suppress(RunError):  # some systems refuse to cancel a job that has just ended
            batch.cancel(self._site, self._jobs.values())
            return
        left = batch.live_jobs(self._site, self._jobs.values())
        if names := ", ".join(map(str, self._jobs.values() if left is None else left)):
            log.warning("Warning: The job(s) %s may still be queued. Cancel them yourself.", names)
