"""Pools in this process. The kernels release the GIL, so threads serve, and they start at once."""

import contextlib
import itertools
import math
import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ismcmc.base.errors import InputError, RunError
from ismcmc.base.tasks import Entry, Pool

TASK_SECONDS = 0.08
_PARTING_SECONDS = 5.0


def worker_failure(task: Any, error: BaseException) -> BaseException:
    known = isinstance(error, InputError | RunError | MemoryError)
    return error if known else RunError(f"A worker failed on {task}: {error!r}")


def all_ended(ended: queue.SimpleQueue, timeout: float) -> list[Any]:
    items = []
    with contextlib.suppress(queue.Empty):
        items.append(ended.get(timeout=timeout))
        while True:
            items.append(ended.get_nowait())
    return items


class InlinePool:
    """The caller's own thread."""

    latency = 0.0
    slots = 1
    task_seconds = TASK_SECONDS
    is_remote = False

    def __init__(self) -> None:
        self._waiting: deque[tuple[Callable, Any, Any]] = deque()

    @property
    def in_flight(self) -> int:
        return len(self._waiting)

    def offer(self, seconds: float) -> int:
        return 0

    def warm_up(self) -> bool:
        return False

    def machine(self) -> None:
        return None

    def branch(self) -> Pool:
        return InlinePool()

    def submit(self, job: Callable, tasks: Sequence[Entry]) -> None:
        self._waiting.extend((job, tag, task) for tag, task, _ in tasks)

    def results(self, timeout: float) -> Iterator[tuple[Any, Any]]:
        job, tag, task = self._waiting.popleft()
        yield tag, job(task)

    def give_up(self) -> None:
        self._waiting.clear()


class Threads:
    """They take the most urgent call first. They are daemons, so that a long filter cannot hold up an exit."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._order = itertools.count()
        self._started = list[threading.Thread]()
        self._calls: queue.PriorityQueue = queue.PriorityQueue()

    def _serve(self) -> None:
        while call := self._calls.get()[2]:
            call()
            del call  # with its job's workspace

    def run(self, call: Callable[[], None], priority: int) -> None:
        self._calls.put((-priority, number := next(self._order), call))
        if number < self.count:
            self._started.append(threading.Thread(target=self._serve, name="ismcmc-worker", daemon=True))
            self._started[-1].start()

    def close(self) -> None:
        for _ in self._started:
            self._calls.put((-math.inf, next(self._order), None))
        deadline = time.monotonic() + _PARTING_SECONDS
        for thread in self._started:
            if thread.is_alive():
                thread.join(max(deadline - time.monotonic(), 0))


class ThreadPool:
    latency = 5e-4
    task_seconds = TASK_SECONDS
    is_remote = False

    def __init__(self, threads: Threads, holds_gil: bool = False) -> None:
        self._threads = threads
        self._holds_gil = holds_gil
        self.slots = threads.count
        self.give_up()

    def offer(self, seconds: float) -> int:
        return 0 if self._holds_gil else self.slots

    def warm_up(self) -> bool:
        return self.slots > 1

    def machine(self) -> None:
        return None

    def branch(self) -> Pool:
        return ThreadPool(self._threads, self._holds_gil)

    def _call(self, job: Callable, tag: Any, task: Any) -> Callable[[], None]:
        ended = self._ended

        def call() -> None:
            try:
                if ended is self._ended:
                    ended.put((tag, job(task), None))
            except BaseException as error:
                ended.put((tag, None, worker_failure(task, error)))

        return call

    def submit(self, job: Callable, tasks: Sequence[Entry]) -> None:
        for tag, task, priority in tasks:
            self.in_flight += 1
            self._threads.run(self._call(job, tag, task), priority)

    def results(self, timeout: float) -> Iterator[tuple[Any, Any]]:
        ended = all_ended(self._ended, timeout)
        self.in_flight -= len(ended)
        yield from ((tag, result) for tag, result, error in ended if error is None)
        for _, _, error in ended:
            if error is not None:
                raise error

    def give_up(self) -> None:
        self.in_flight = 0
        self._ended = queue.SimpleQueue[Any]()
