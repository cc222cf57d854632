"""Pools that run tasks in this process. The kernels release the GIL, so threads run them in parallel."""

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

#: The work to put in one task. Longer tasks have relatively less overhead, and shorter ones share the work more evenly.
TASK_SECONDS = 0.08
#: How long closing waits for the tasks that are still running. A round figure: a longer wait would delay an exit.
_SHUTDOWN_SECONDS = 5.0


def worker_failure(task: Any, error: BaseException) -> BaseException:
    """Return the error to raise for a failed task: `error` if it is meant for users, else one that names the task."""
    known = isinstance(error, InputError | RunError | MemoryError)
    return error if known else RunError(f"A worker failed on {task}: {error!r}")


def take_ended(ended: queue.SimpleQueue, timeout: float) -> list[Any]:
    """Remove and return all the items in a queue, after waiting up to `timeout` seconds for the first."""
    items = []
    with contextlib.suppress(queue.Empty):
        items.append(ended.get(timeout=timeout))
        while True:
            items.append(ended.get_nowait())
    return items


class InlinePool:
    """A `Pool` with no workers. Each call of `results` runs the oldest task in the caller's own thread."""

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

    def start_workers(self) -> bool:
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
    """Worker threads that share one queue of calls, and take the call with the highest priority first.

    They are daemons, so that a long particle filter cannot hold up an exit.
    """

    def __init__(self, count: int) -> None:
        self.count = count
        self._order = itertools.count()  # numbers the calls, so that those of equal priority run in order
        self._started = list[threading.Thread]()
        self._calls: queue.PriorityQueue = queue.PriorityQueue()  # of (−priority, number, call); None stops a thread

    def _serve(self) -> None:
        while call := self._calls.get()[2]:
            call()
            del call  # so that an idle thread does not keep the job's workspace in memory

    def run(self, call: Callable[[], None], priority: int) -> None:
        """Queue a call. Each of the first `count` calls also starts a thread."""
        number = next(self._order)
        self._calls.put((-priority, number, call))
        if number < self.count:
            thread = threading.Thread(target=self._serve, name="ismcmc-worker", daemon=True)
            self._started.append(thread)
            thread.start()

    def close(self) -> None:
        """Tell the threads to stop before any queued call, and wait a short while for the calls that are running."""
        for _ in self._started:
            self._calls.put((-math.inf, next(self._order), None))
        deadline = time.monotonic() + _SHUTDOWN_SECONDS
        for thread in self._started:
            if thread.is_alive():
                thread.join(max(deadline - time.monotonic(), 0))


class ThreadPool:
    """A `Pool` on `Threads`. If the model `holds_gil`, threads cannot speed it up, and so `offer` declines all work."""

    latency = 5e-4
    task_seconds = TASK_SECONDS
    is_remote = False

    def __init__(self, threads: Threads, holds_gil: bool = False) -> None:
        self._threads = threads
        self._holds_gil = holds_gil
        self.slots = threads.count
        self.give_up()  # creates `in_flight` and the queue of ended tasks

    def offer(self, seconds: float) -> int:
        return 0 if self._holds_gil else self.slots

    def start_workers(self) -> bool:
        return self.slots > 1

    def machine(self) -> None:
        return None

    def branch(self) -> Pool:
        return ThreadPool(self._threads, self._holds_gil)

    def _call(self, job: Callable, tag: Any, task: Any) -> Callable[[], None]:
        """Return the call that runs one task, and puts (tag, result, error) in the queue of ended tasks."""
        ended = self._ended

        def call() -> None:
            try:
                if ended is self._ended:  # otherwise `give_up` has replaced the queue, and the task is abandoned
                    ended.put((tag, job(task), None))
            except BaseException as error:
                ended.put((tag, None, worker_failure(task, error)))

        return call

    def submit(self, job: Callable, tasks: Sequence[Entry]) -> None:
        for tag, task, priority in tasks:
            self.in_flight += 1
            self._threads.run(self._call(job, tag, task), priority)

    def results(self, timeout: float) -> Iterator[tuple[Any, Any]]:
        ended = take_ended(self._ended, timeout)
        self.in_flight -= len(ended)
        yield from ((tag, result) for tag, result, error in ended if error is None)
        for _, _, error in ended:
            if error is not None:
                raise error

    def give_up(self) -> None:
        self.in_flight = 0
        self._ended = queue.SimpleQueue[Any]()
