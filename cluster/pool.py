"""A pool on a Dask cluster.

A job holds the model and can be large, so it is not sent with every task. A task carries only the job's token. A worker
that does not know the token answers with its address, and the task is sent to it again with the serialised job.
"""

import contextlib
import pickle
import queue
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import cloudpickle

from ismcmc.base.errors import RunError
from ismcmc.base.machine import Machine
from ismcmc.base.tasks import URGENT, Entry, Pool
from ismcmc.cluster.link import RESUME, Link
from ismcmc.cluster.local import TASK_SECONDS, take_ended, worker_failure
from ismcmc.cluster.serialised_jobs import Packer
from ismcmc.cluster.worker import build_id, run_task

#: How often a task is sent again after Dask has given it up for killing its workers. Wall times kill workers too, so
#: the task may be innocent; but each further try of one that does exhaust the memory costs more workers.
_RESUBMISSIONS = 3
#: Four times what one task costs the driver and the scheduler. A task lasts at least this long for each slot, so that
#: they are busy for at most a quarter of the time.
_DRIVER_SECONDS = 0.006


class _SentTask(NamedTuple):
    """An `Entry` that is in flight."""

    tag: Any
    task: Any
    priority: int
    deaths: int = 0  # how often it has failed with `KilledWorker`


class DaskPool:
    """A `Pool` on the workers of a `Link`. All its tasks in flight have to belong to one job."""

    latency = 0.01

    def __init__(self, link: Link, packer: Packer) -> None:
        self._link = link
        self._packer = packer
        self.is_remote = link.supply.is_remote
        self._job: Callable | None = None
        self._job_future: Any = None  # the serialised job on the cluster, once a worker has asked for it
        self._pending: dict[Any, _SentTask] = {}  # by the task's future
        self._ended: queue.SimpleQueue = queue.SimpleQueue()  # of (future, result, error)
        self._waiting_since = time.monotonic()  # the last time that there was a worker, or no task waiting for one

    @property
    def slots(self) -> int:
        return self._link.slots

    @property
    def task_seconds(self) -> float:
        return max(TASK_SECONDS, _DRIVER_SECONDS * self.slots)

    @property
    def in_flight(self) -> int:
        return len(self._pending)

    def offer(self, seconds: float) -> int:
        link = self._link
        if link.client is None and time.monotonic() - link.began + seconds < link.supply.break_even_seconds:
            return 0
        link.open()
        link.poll_workers()
        return self.slots

    def start_workers(self) -> bool:
        if not self._link.supply.costs_idle:
            self._link.open()
        return self._link.client is not None

    def machine(self) -> Machine | None:
        return self._link.supply.machine

    def branch(self) -> Pool:
        return DaskPool(self._link, self._packer)

    def submit(self, job: Callable, tasks: Sequence[Entry]) -> None:
        link = self._link
        link.open()
        if not self._pending:
            self._waiting_since = time.monotonic()
        with link.guarded():
            if job is not self._job:
                self._serialised_job = self._packer.pack(job)  # first, so that a failure leaves the old job in place
                self._job = job
                self._token = uuid.uuid4().hex
                self._job_future = None
            self._send([_SentTask(*task) for task in tasks])
        self._check_workers()

    def _send(self, entries: list[_SentTask], new_worker: str | None = None) -> None:
        """Submit these tasks to Dask. With the address of a `new_worker`, send them there together with the job.

        Other tasks must not depend on the serialised job, or Dask would crowd them onto the workers that hold it.
        """
        client = self._link.client
        by_priority = dict[int, list[_SentTask]]()
        shared: dict[str, Any] = {"token": self._token, "serialised_job": None, "build": build_id()}
        if new_worker:
            # The job is the result of a task and not scattered data, so that Dask can restore it if a worker dies.
            self._job_future = self._job_future or client.submit(
                bytes, self._serialised_job, pure=False, priority=2 * URGENT
            )
            shared |= {"serialised_job": self._job_future, "workers": [new_worker], "allow_other_workers": True}
        for entry in entries:
            by_priority.setdefault(entry.priority, []).append(entry)
        for priority, group in by_priority.items():
            keys = [f"ismcmc-{uuid.uuid4().hex}" for _ in group]
            tasks = [cloudpickle.dumps(entry.task) for entry in group]
            futures = client.map(run_task, tasks, key=keys, pure=False, priority=priority, **shared)
            for future, entry in zip(futures, group, strict=True):
                self._pending[future] = entry
                client.loop.add_callback(self._collect, future)

    async def _collect(self, future: Any) -> None:
        """Wait for a task's result on the client's event loop, and put it in the queue of ended tasks.

        If the result is lost with its worker before it arrives here, Dask computes it again.
        """
        import asyncio  # not at the top, because a run on threads has no use for it

        try:
            self._ended.put((future, await self._link.client.gather(future, asynchronous=True), None))
        except (Exception, asyncio.CancelledError) as error:
            self._ended.put((future, None, error))

    def _is_stranded(self, future: Any) -> bool:
        """Return whether this task, or the serialised job that it may need, is held up on a paused worker."""
        stranded = self._link.stranded
        return future.key in stranded or bool(self._job_future and self._job_future.key in stranded)

    def _check_workers(self) -> None:
        """Raise if there has been no worker for too long, and send again the tasks that paused workers hold."""
        link = self._link
        link.poll_workers()
        if link.slots or not self._pending:
            self._waiting_since = time.monotonic()
        link.check_waiting_time(time.monotonic() - self._waiting_since)
        # Dask gives a paused worker no new tasks, but does not take back those that it has.
        stranded = [future for future in self._pending if self._is_stranded(future)] if link.stranded else []
        if stranded:
            with link.guarded():
                self._job_future = None  # it may be stranded too
                entries = [self._pending.pop(future) for future in stranded]
                link.client.cancel(stranded)
                self._send(entries)

    def results(self, timeout: float) -> Iterator[tuple[Any, Any]]:
        ended = [item for item in take_ended(self._ended, timeout) if item[0] in self._pending]
        lacking_job: dict[str, list[_SentTask]] = {}  # tasks that came back undone, by their worker's address
        for future, result, error in ended:
            if error is None:
                future.release()  # results would pile up on the workers if this were left to the garbage collector
                if isinstance(result, str):  # the address of a worker that lacks the job
                    lacking_job.setdefault(result, []).append(self._pending.pop(future))
                else:
                    yield self._pending.pop(future).tag, pickle.loads(result)
        with self._link.guarded():
            for new_worker, entries in lacking_job.items():
                self._send(entries, new_worker)
            for future, _, error in ended:
                if error is not None:
                    self._retry_or_raise(future, error)
        self._check_workers()

    def _retry_or_raise(self, future: Any, error: BaseException) -> None:
        """Send a failed task again if its worker died, up to `_RESUBMISSIONS` times. Raise for any other failure."""
        from distributed import KilledWorker

        entry = self._pending.pop(future)
        if future.status != "error":
            raise OSError("the task was cancelled, or its result could not be fetched") from error
        if not isinstance(error, KilledWorker):
            raise worker_failure(entry.task, error)
        if entry.deaths == _RESUBMISSIONS:
            raise RunError(f"Workers keep dying on {entry.task}. Give them more memory or a longer wall time. {RESUME}")
        self._send([entry._replace(deaths=entry.deaths + 1)])

    def give_up(self) -> None:
        if self._pending and self._link.client.status == "running":
            with contextlib.suppress(Exception):
                self._link.client.cancel(list(self._pending))
        self._pending.clear()
