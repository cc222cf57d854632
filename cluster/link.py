"""The connection to a Dask scheduler that a run's pools share, and the monitoring of its workers."""

import contextlib
import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from ismcmc.base.errors import InputError, RunError
from ismcmc.base.machine import Machine

log = logging.getLogger("ismcmc")
RESUME = "What was finished is stored, and the same command goes on from there."
# These times, in seconds, are round figures. Shorter ones notice a change sooner, but load the scheduler more or take a
# passing delay for a fault.
_POLL_SECONDS = 2.0  # between two requests for the list of workers
_EARLY_POLL_SECONDS = 0.2  # the same while there is at most one slot, so that workers are used as soon as they come
_SILENCE_SECONDS = 120.0  # the wait for that list, since a scheduler whose machine has died closes no connection
_PAUSE_SECONDS = 5.0  # after this long, the tasks of a worker that Dask has paused go to the others
_ALL_PAUSED_SECONDS = 30.0  # after this long with every worker paused, the run stops
_PAUSED = "Dask has paused %d worker(s), whose memory is nearly full."
_UNPAUSE = "Give them a higher --memory-limit or fewer threads, or use fewer particles."


@dataclass
class Supply:
    """A source of Dask workers: a running cluster, processes on this machine, or batch jobs."""

    connect: Callable[[], Any]  # starts the workers if they are ours to start, and returns a Dask client
    break_even_seconds: float  # the work on one core from which it pays to use these workers
    patience: float = math.inf  # the seconds that tasks may wait with no worker before the run stops
    is_remote: bool = True  # whether the workers have memory of their own
    costs_idle: bool = False  # whether idle workers cost the user something, as batch jobs do
    machine: Machine | None = None  # the worker with the least memory per thread, if that is known
    #: Called with the names of the connected workers, to replace any that are lost. It raises if none can come.
    keep_up: Callable[[list[str]], None] = lambda names: None


def _worker_query() -> Callable:
    """Return a function that lists the workers when it is run on the scheduler.

    Each worker is (name, status, threads, memory limit in bytes or 0, the keys of its tasks if it is paused).
    """

    def list_workers(dask_scheduler: Any) -> list[tuple]:
        # A nested function is pickled by value, so it must use nothing from this module.
        rows = []
        for worker in list(dask_scheduler.workers.values()):
            keys = [task.key for task in worker.processing] if worker.status.name == "paused" else []
            rows.append((str(worker.name), worker.status.name, worker.nthreads, worker.memory_limit or 0, keys))
        return rows

    return list_workers


def tightest_worker(client: Any) -> Machine | None:
    """Return the worker with the least memory per thread, or None if no worker has a memory limit."""
    workers = client.run_on_scheduler(_worker_query())
    limited = [Machine(memory, threads, "worker") for _, _, threads, memory, _ in workers if memory]
    return min(limited, key=lambda machine: machine.memory / machine.threads, default=None)


class Link:
    """A connection to the scheduler of a `Supply`, which is opened on demand. Several threads may share it."""

    def __init__(self, supply: Supply) -> None:
        self.supply = supply
        self._lock = threading.RLock()
        self.client: Any = None  # until `open`
        self.slots = 0  # the threads of the running workers, at the last poll
        self.began = time.monotonic()
        self.stranded: set[str] = set()  # the keys of tasks on workers that stay paused
        self._paused_since: dict[str, float] = {}  # by the worker's name
        self._last_poll = -math.inf
        self._has_warned_of_pause = False

    def open(self) -> None:
        """Connect, unless that has been done. This starts the workers if they are ours to start."""
        with self._lock:
            self.client = self.client or self.supply.connect()

    @contextlib.contextmanager
    def guarded(self) -> Iterator[None]:
        """Turn an error in the block that comes from a lost connection into a `RunError` that says how to resume."""
        try:
            yield
        except Exception as error:
            is_connected = self.client.status == "running" and not isinstance(error, OSError)
            if is_connected or isinstance(error, InputError | RunError):
                raise
            raise RunError(f"The connection to the Dask scheduler was lost. {RESUME}") from error

    def poll_workers(self) -> None:
        """Update `slots` and `stranded` from the scheduler, unless the last poll was very recent."""
        with self._lock, self.guarded():
            if self.client.status != "running":
                raise OSError("the client has closed")
            now = time.monotonic()
            interval = _POLL_SECONDS if self.slots > 1 else _EARLY_POLL_SECONDS
            if now - self._last_poll < interval:
                return
            # The public `run_on_scheduler` takes no time limit.
            run_on_scheduler = self.client._run_on_scheduler
            workers = self.client.sync(run_on_scheduler, _worker_query(), callback_timeout=_SILENCE_SECONDS)
            self._last_poll = now
            self.slots = sum(threads for _, status, threads, _, _ in workers if status == "running")
            self._track_paused({name: keys for name, status, _, _, keys in workers if status == "paused"}, now)
            self.supply.keep_up([name for name, *_ in workers])

    def _track_paused(self, paused: dict[str, list[str]], now: float) -> None:
        """Mark as stranded the tasks of workers that have long been paused, if another worker could run them.

        `paused` has the keys of each paused worker's tasks, by its name.
        """
        self._paused_since = {name: self._paused_since.get(name, now) for name in paused}
        stuck = [name for name in paused if now - self._paused_since[name] >= _PAUSE_SECONDS]
        self.stranded = {key for name in stuck for key in paused[name]} if self.slots else set()
        if stuck and not self._has_warned_of_pause:
            log.warning(f"Note: {_PAUSED} {_UNPAUSE}", len(stuck))
            self._has_warned_of_pause = True

    def check_waiting_time(self, seconds: float) -> None:
        """Raise `RunError` if `seconds`, for which tasks have had no worker to run them, is too long."""
        if self._paused_since and seconds > min(self.supply.patience, _ALL_PAUSED_SECONDS):
            raise RunError(f"{_PAUSED % len(self._paused_since)} No other is left. {_UNPAUSE} {RESUME}")
        if seconds > self.supply.patience:
            raise RunError(f"The Dask scheduler has had no worker for {self.supply.patience:.0f} s. {RESUME}")
