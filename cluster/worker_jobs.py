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
_QUEUE_SECONDS = 5.0  # between two looks at the queue, at first
_MOST_QUEUE_SECONDS = 60.0
_MOST_STILLBORN = 3  # for each job, in a row


def logs_of(site: Site) -> Path:
    return Path(site.logs or ".").absolute()


def worker_script(site: Site, address: str, name: str, processes: bool, tls_options: list[str]) -> str:
    """Threads share one copy of the model and of the compiled code. Python's own lock needs `processes`."""
    count = site.machine.processes if processes else 1
    network = ["--host=127.0.0.1"] if site.is_local else [f"--interface={site.interface}"] * bool(site.interface)
    options = [
        *(address, f"--name={name}", *network, *tls_options, "--protocol=tls", "--death-timeout=60"),
        *([f"--nworkers={count}", "--nthreads=1"] if count > 1 else ["--no-nanny", f"--nthreads={site.cores}"]),
        *(f"--lifetime={site.lifetime:.0f}s", f"--lifetime-stagger={site.margin / 4 * (count == 1):.0f}s"),
        "--memory-limit=0",  # Dask would pause a worker, which has nothing to spill, for good
        *("--no-dashboard", "--dashboard-address=127.0.0.1:0"),
    ]
    line = f"exec {command(options, 'ismcmc.cluster.batch_worker')}"  # so that the batch system's signals reach it
    return job_script(site, BatchJob("worker", [line], site.cores, site.walltime), Path.cwd(), logs_of(site))


class WorkerJobs:
    """The queue is talked to on a thread of its own: a busy one answers slowly, and a signal must not lose an id."""

    def __init__(self, site: Site, address: str, processes: bool, tls_options: list[str]) -> None:
        self._site = site
        self._script = lambda name: worker_script(site, address, name, processes, tls_options)
        self._jobs: dict[str, JobId] = {}  # by the name of their workers
        self._arrived: set[str] = set()
        self._missed: set[str] = set()  # at the last look at the queue
        self._stillborn: list[JobId] = []  # since a worker last arrived
        self._refusal = ""
        self._submitted = 0
        self._began = self._looked = time.monotonic()
        self._closing = threading.Event()
        self._clerk = ThreadPoolExecutor(1, "ismcmc-queue")
        self._errand = self._clerk.submit(self._top_up)

    def _top_up(self) -> None:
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

    def _forget_ended(self, present: set[str]) -> None:
        """A job counts as ended once two looks have missed it, since a queue can lag."""
        absent = {name: job for name, job in self._jobs.items() if name not in present}
        live = batch.live_jobs(self._site, absent.values())
        missed = set() if live is None else {name for name, job in absent.items() if job not in live}
        for name in missed & (self._missed | self._arrived):
            job = self._jobs.pop(name)
            self._stillborn += [job] * (name not in self._arrived)
        self._missed = missed
        hopeless = not self._jobs if not self._arrived else len(self._stillborn) >= _MOST_STILLBORN * self._site.jobs
        if self._stillborn and hopeless and not present:
            raise RunError(
                f"The job(s) {', '.join(map(str, self._stillborn))} ended before a worker reached this process. See "
                f"their logs in {logs_of(self._site)}, and check `setup` and `interface` in the cluster file."
            )

    def _look(self, present: set[str]) -> None:
        self._forget_ended(present)
        if self._arrived and (not present or len(self._stillborn) < _MOST_STILLBORN * self._site.jobs):
            self._top_up()

    def keep_up(self, workers: list[str]) -> None:
        """Given the names of the scheduler's workers. Raises if none can come."""
        if not self._errand.done():
            return
        self._errand.result()
        present = {name.partition("-")[0] for name in workers}
        now = time.monotonic()
        if present - self._arrived:
            self._stillborn = []
        self._arrived |= present
        if len(present & self._jobs.keys()) == self._site.jobs:
            self._began = now
        elif now - self._looked > min(max(_QUEUE_SECONDS, (now - self._began) / 10), _MOST_QUEUE_SECONDS):
            self._looked, self._errand = now, self._clerk.submit(self._look, present)

    def close(self) -> None:
        self._closing.set()
        self._clerk.shutdown()
        with contextlib.suppress(RunError):  # one that has just ended is an error to some systems
            batch.cancel(self._site, self._jobs.values())
            return
        left = batch.live_jobs(self._site, self._jobs.values())
        if names := ", ".join(map(str, self._jobs.values() if left is None else left)):
            log.warning("Warning: The job(s) %s may still be queued. Cancel them yourself.", names)
