"""Pools: a bounded window of tasks on a Dask client, or in the caller's own thread."""

import asyncio
import contextlib
import pickle
import queue
import sys
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import cloudpickle

from ismcmc.base.errors import InputError, RunError
from ismcmc.cluster.worker import build_id, run_task

RESUME = "What was finished is stored, and the same command goes on from there."
_RESUBMISSIONS = 3
_CENSUS_SECONDS = 2.0
_SILENCE_SECONDS = 120.0  # a scheduler on a machine that has died closes no connection


class InlinePool:
    room = 1

    def __init__(self) -> None:
        self._waiting: deque[tuple[Callable, Any, Any]] = deque()

    @property
    def busy(self) -> bool:
        return bool(self._waiting)

    def warm_up(self) -> None:
        pass

    def submit(self, job: Callable, tasks: list[tuple[Any, Any, float]]) -> None:
        self._waiting.extend((job, tag, task) for tag, task, _ in tasks)

    def results(self, timeout: float) -> Iterator[tuple[Any, Any]]:
        job, tag, task = self._waiting.popleft()
        yield tag, job(task)


def pack(job: Any, own_modules: Sequence[str]) -> bytes:
    """A user's functions travel as code, because workers cannot import their module."""
    modules = [sys.modules[name] for name in set(own_modules) - {"__main__"} if name in sys.modules]
    modules = [module for module in modules if module.__name__ not in cloudpickle.list_registry_pickle_by_value()]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(job)
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


class DaskPool:
    """`connect` is first called when there is work. `patience` is how long to bear having no worker."""

    def __init__(self, connect: Callable[[], Any], patience: float, own_modules: Sequence[str] = ()) -> None:
        self._connect, self._patience, self._own_modules = connect, patience, own_modules
        self._client: Any = None
        #: Called while there is no worker, to raise if none can come.
        self.check_coming: Callable[[], None] = lambda: None
        self._job: Callable | None = None
        self._pending: dict[Any, tuple[Any, Any, float, int]] = {}
        self._finished: queue.SimpleQueue = queue.SimpleQueue()
        self._slots, self._counted, self._last_worker = 1, -_CENSUS_SECONDS, time.monotonic()

    @property
    def room(self) -> int:
        return 2 * self._slots + 1 - len(self._pending)

    @property
    def busy(self) -> bool:
        return bool(self._pending)

    @contextlib.contextmanager
    def _connection(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if isinstance(error, InputError | RunError) or (
                self._client.status == "running" and not isinstance(error, OSError)
            ):
                raise
            raise RunError(f"The connection to the Dask scheduler was lost. {RESUME}") from error

    def _count_workers(self) -> None:
        now = time.monotonic()
        if self._client.status != "running":
            raise OSError("the client has closed")
        if now - self._counted > (_CENSUS_SECONDS if self._slots > 1 else 0.2):
            self._counted, threads = now, sum(self._client.nthreads(callback_timeout=_SILENCE_SECONDS).values())
            self._slots = max(threads, 1)
            if threads:
                self._last_worker = now
            elif now - self._last_worker > self._patience:
                raise RunError(f"The Dask scheduler has had no worker for {self._patience:.0f} s. {RESUME}")
            else:
                self.check_coming()

    def warm_up(self) -> None:
        if self._client is None:
            self._client = self._connect()
            self._is_remote = not self._client.scheduler.address.startswith("inproc")

    def submit(self, job: Callable, tasks: list[tuple[Any, Any, float]]) -> None:
        self.warm_up()
        if not self._pending:
            self._last_worker = time.monotonic()
        with self._connection():
            if job is not self._job:
                # A task and not scattered data, so that it outlives any worker.
                self._job, self._token = job, uuid.uuid4().hex
                self._parcel = self._client.submit(bytes, pack(job, self._own_modules), key=f"job-{self._token}")
            self._send([(*task, 0) for task in tasks])
            self._count_workers()

    def _send(self, entries: list[tuple[Any, Any, float, int]]) -> None:
        by_priority: dict[int, list] = {}
        for entry in entries:
            by_priority.setdefault(int(entry[2]).bit_length(), []).append(entry)
        for priority, group in by_priority.items():
            keys = [f"ismcmc-{uuid.uuid4().hex}" for _ in group]
            shared = {"token": self._token, "parcel": self._parcel, "build": build_id(), "pickled": self._is_remote}
            tasks = [cloudpickle.dumps(entry[1]) for entry in group]
            futures = self._client.map(run_task, tasks, key=keys, pure=False, priority=priority, **shared)
            for future, entry in zip(futures, group, strict=True):
                self._pending[future] = entry
                self._client.loop.add_callback(self._watch, future)

    async def _watch(self, future: Any) -> None:
        """Dask computes a result again if it is lost with its worker before it arrives here."""
        try:
            self._finished.put((future, await self._client.gather(future, asynchronous=True), None))
        except (Exception, asyncio.CancelledError) as error:
            self._finished.put((future, None, error))

    def results(self, timeout: float) -> Iterator[tuple[Any, Any]]:
        """(tag, result) of the tasks that have ended. The successes come before any error."""
        ended = []
        with contextlib.suppress(queue.Empty):
            ended.append(self._finished.get(timeout=timeout))
            while True:
                ended.append(self._finished.get_nowait())
        for future, result, error in ended:
            if error is None:
                future.release()  # now: left to the garbage collector, results pile up on the workers
                yield self._pending.pop(future)[0], pickle.loads(result) if self._is_remote else result
        with self._connection():
            for future, _, error in ended:
                if error is not None:
                    self._retry_or_raise(future, error)
            self._count_workers()

    def _retry_or_raise(self, future: Any, error: BaseException) -> None:
        from distributed import KilledWorker

        tag, task, cost, deaths = self._pending.pop(future)
        if future.status != "error":
            raise OSError("the task was cancelled, or its result could not be fetched") from error
        if not isinstance(error, KilledWorker):
            raise (
                error if isinstance(error, InputError | RunError) else RunError(f"A worker failed on {task}: {error!r}")
            )
        if deaths == _RESUBMISSIONS:
            raise RunError(f"Workers keep dying on {task}. Give them more memory or a longer wall time. {RESUME}")
        self._send([(tag, task, cost, deaths + 1)])  # wall times kill innocent tasks too

    def close(self) -> None:
        if self._pending and self._client.status == "running":
            with contextlib.suppress(Exception):
                self._client.cancel(list(self._pending))
        self._pending.clear()
