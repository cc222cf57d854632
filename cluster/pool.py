"""A pool on a Dask cluster."""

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
from ismcmc.cluster.local import TASK_SECONDS, all_ended, worker_failure
from ismcmc.cluster.serialised_jobs import Packer
from ismcmc.cluster.worker import build_id, run_task

_RESUBMISSIONS = 3
_DRIVER_SECONDS = 0.006  # for each task: four times what it costs the driver and the scheduler


class _Sent(NamedTuple):
    tag: Any
    task: Any
    priority: int
    deaths: int = 0


class DaskPool:
    """It runs one job at a time."""

    latency = 0.01

    def __init__(self, link: Link, packer: Packer) -> None:
        self._link = link
        self._packer = packer
        self.is_remote = link.supply.is_remote
        self._job: Callable | None = None
        self._parcel: Any = None
        self._pending: dict[Any, _Sent] = {}
        self._ended: queue.SimpleQueue = queue.SimpleQueue()
        self._last_worker = time.monotonic()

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
        if link.client is None and time.monotonic() - link.began + seconds < link.supply.worth:
            return 0
        link.open()
        link.count()
        return self.slots

    def warm_up(self) -> bool:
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
            self._last_worker = time.monotonic()
        with link.guarded():
            if job is not self._job:
                self._job, self._token, self._packed, self._parcel = job, uuid.uuid4().hex, self._packer.pack(job), None
            self._send([_Sent(*task) for task in tasks])
        self._watch_workers()

    def _send(self, entries: list[_Sent], newcomer: str | None = None) -> None:
        """Only a `newcomer` gets the parcel: Dask would crowd tasks that depend on it onto the workers that hold it."""
        client = self._link.client
        by_priority = dict[int, list[_Sent]]()
        shared: dict[str, Any] = {"token": self._token, "parcel": None, "build": build_id()}
        if newcomer:  # a task and not scattered data, so that it outlives any worker
            self._parcel = self._parcel or client.submit(bytes, self._packed, pure=False, priority=2 * URGENT)
            shared |= {"parcel": self._parcel, "workers": [newcomer], "allow_other_workers": True}
        for entry in entries:
            by_priority.setdefault(entry.priority, []).append(entry)
        for priority, group in by_priority.items():
            keys = [f"ismcmc-{uuid.uuid4().hex}" for _ in group]
            tasks = [cloudpickle.dumps(entry.task) for entry in group]
            futures = client.map(run_task, tasks, key=keys, pure=False, priority=priority, **shared)
            for future, entry in zip(futures, group, strict=True):
                self._pending[future] = entry
                client.loop.add_callback(self._watch, future)

    async def _watch(self, future: Any) -> None:
        """Dask computes a result again if it is lost with its worker before it arrives here."""
        import asyncio  # which only a cluster needs

        try:
            self._ended.put((future, await self._link.client.gather(future, asynchronous=True), None))
        except (Exception, asyncio.CancelledError) as error:
            self._ended.put((future, None, error))

    def _is_stranded(self, future: Any) -> bool:
        return future.key in self._link.stranded or bool(self._parcel and self._parcel.key in self._link.stranded)

    def _watch_workers(self) -> None:
        link = self._link
        link.count()
        if link.slots or not self._pending:
            self._last_worker = time.monotonic()
        link.bear_waiting(time.monotonic() - self._last_worker)
        # Dask leaves a paused worker its tasks, though it gives it no new ones.
        if stranded := link.stranded and [future for future in self._pending if self._is_stranded(future)]:
            with link.guarded():
                self._parcel = None  # it may be stranded too
                entries = [self._pending.pop(future) for future in stranded]
                link.client.cancel(stranded)
                self._send(entries)

    def results(self, timeout: float) -> Iterator[tuple[Any, Any]]:
        ended = [item for item in all_ended(self._ended, timeout) if item[0] in self._pending]
        returned: dict[str, list[_Sent]] = {}
        for future, result, error in ended:
            if error is None:
                future.release()  # now: left to the garbage collector, results pile up on the workers
                if isinstance(result, str):
                    returned.setdefault(result, []).append(self._pending.pop(future))
                else:
                    yield self._pending.pop(future).tag, pickle.loads(result)
        with self._link.guarded():
            for newcomer, entries in returned.items():
                self._send(entries, newcomer)
            for future, _, error in ended:
                if error is not None:
                    self._retry_or_raise(future, error)
        self._watch_workers()

    def _retry_or_raise(self, future: Any, error: BaseException) -> None:
        from distributed import KilledWorker

        entry = self._pending.pop(future)
        if future.status != "error":
            raise OSError("the task was cancelled, or its result could not be fetched") from error
        if not isinstance(error, KilledWorker):
            raise worker_failure(entry.task, error)
        if entry.deaths == _RESUBMISSIONS:
            raise RunError(f"Workers keep dying on {entry.task}. Give them more memory or a longer wall time. {RESUME}")
        self._send([entry._replace(deaths=entry.deaths + 1)])  # wall times kill innocent tasks too

    def give_up(self) -> None:
        if self._pending and self._link.client.status == "running":
            with contextlib.suppress(Exception):
                self._link.client.cancel(list(self._pending))
        self._pending.clear()
