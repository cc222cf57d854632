"""The connection to a Dask scheduler that a run's pools share, and the watch over its workers."""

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
_CENSUS_SECONDS = 2.0
_SILENCE_SECONDS = 120.0  # a scheduler on a machine that has died closes no connection
_PAUSE_SECONDS = 5.0  # after which a paused worker loses its tasks
_LONGEST_PAUSE = 30.0  # of all the workers at once
_PAUSED = "Dask has paused %d worker(s), whose memory is nearly full."
_UNPAUSE = "Give them a higher --memory-limit or fewer threads, or use fewer particles."


@dataclass
class Supply:
    """How workers are come by."""

    connect: Callable[[], Any]  # gives a client
    worth: float  # the seconds of work on one core that repay calling them
    patience: float = math.inf  # how long to bear having none
    is_remote: bool = True
    costs_idle: bool = False
    machine: Machine | None = None
    keep_up: Callable[[list[str]], None] = lambda names: None  # told who is there; it raises if none can come


def _census() -> Callable:
    def census(dask_scheduler: Any) -> list[tuple]:
        # Sent as code, and so it uses nothing from this module.
        return [
            (str(worker.name), worker.status.name, worker.nthreads, worker.memory_limit or 0, keys)
            for worker in list(dask_scheduler.workers.values())
            for keys in [[task.key for task in worker.processing] if worker.status.name == "paused" else []]
        ]

    return census


def tightest_worker(client: Any) -> Machine | None:
    workers = client.run_on_scheduler(_census())
    limited = [Machine(memory, threads, "worker") for _, _, threads, memory, _ in workers if memory]
    return min(limited, key=lambda machine: machine.memory / machine.threads, default=None)


class Link:
    def __init__(self, supply: Supply) -> None:
        self.supply = supply
        self._turn = threading.RLock()
        self.client: Any = None
        self.slots = 0
        self.began = time.monotonic()
        self.stranded: set[str] = set()  # the keys of tasks on workers that stay paused
        self._paused_since: dict[str, float] = {}
        self._counted = -math.inf
        self._told_of_pause = False

    def open(self) -> None:
        with self._turn:
            self.client = self.client or self.supply.connect()

    @contextlib.contextmanager
    def guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            is_sound = self.client.status == "running" and not isinstance(error, OSError)
            if is_sound or isinstance(error, InputError | RunError):
                raise
            raise RunError(f"The connection to the Dask scheduler was lost. {RESUME}") from error

    def count(self) -> None:
        """Look at the workers, if it is time to."""
        with self._turn, self.guarded():
            if self.client.status != "running":
                raise OSError("the client has closed")
            now = time.monotonic()
            if now - self._counted < (_CENSUS_SECONDS if self.slots > 1 else 0.2):
                return
            asking = self.client._run_on_scheduler
            self._counted, workers = now, self.client.sync(asking, _census(), callback_timeout=_SILENCE_SECONDS)
            self.slots = sum(threads for _, status, threads, _, _ in workers if status == "running")
            paused = {name: keys for name, status, _, _, keys in workers if status == "paused"}
            since = self._paused_since = {name: self._paused_since.get(name, now) for name in paused}
            stuck = [name for name in paused if now - since[name] >= _PAUSE_SECONDS]
            self.stranded = {key for name in stuck for key in paused[name]} if self.slots else set()
            if stuck and not self._told_of_pause:
                log.warning(f"Note: {_PAUSED} {_UNPAUSE}", len(stuck))
                self._told_of_pause = True
            self.supply.keep_up([name for name, *_ in workers])

    def bear_waiting(self, seconds: float) -> None:
        """Raise if tasks have waited too long with no worker to run them."""
        if self._paused_since and seconds > min(self.supply.patience, _LONGEST_PAUSE):
            raise RunError(f"{_PAUSED % len(self._paused_since)} No other is left. {_UNPAUSE} {RESUME}")
        if seconds > self.supply.patience:
            raise RunError(f"The Dask scheduler has had no worker for {self.supply.patience:.0f} s. {RESUME}")
