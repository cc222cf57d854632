"""All the chains of a run, each on a thread, while the caller does something else."""

import threading
import time
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from typing import Any

from ismcmc.phase1.chain import Chain, ChainPlan
from ismcmc.storage.store import Store


class Sampler:
    """A context in which the chains run towards the store's goal. Leaving it stops them at a checkpoint.

    With no threads they run in the caller's, on entry.
    """

    def __init__(self, plan: ChainPlan, store: Store, threads: int) -> None:
        self._plan, self._store, self._threads = plan, store, threads
        self.goal: int = store.progress["goal"]
        self._reached = [chain.iteration for chain in store.chains()]
        self._running: dict[int, Chain] = {}
        self._stopping = threading.Event()
        self._futures: list[Future] = []

    @property
    def iterations(self) -> int:
        """Summed over the chains."""
        running = dict(self._running)
        return sum(max(running[i].iteration, done) if i in running else done for i, done in enumerate(self._reached))

    def _run(self, index: int) -> None:
        if not self._stopping.is_set():
            chain = self._running[index] = Chain(self._plan, index, self._store.chain(index))
            chain.run(self.goal, self._stopping)
            self._reached[index] = chain.iteration
            del self._running[index]
            self._ended = time.perf_counter()

    def __enter__(self) -> "Sampler":
        self._began = self._ended = time.perf_counter()
        unfinished = [index for index, done in enumerate(self._reached) if done < self.goal]
        self._executor = ThreadPoolExecutor(max(self._threads, 1), "ismcmc-chain")
        for index in unfinished:
            if self._threads:
                self._futures.append(self._executor.submit(self._run, index))
            else:
                self._run(index)
        return self

    def finished(self, timeout: float = 0) -> bool:
        """Raises what a chain raised."""
        done, pending = wait(self._futures, timeout, FIRST_EXCEPTION)
        for future in done:
            future.result()
        return not pending

    def __exit__(self, *exception: Any) -> None:
        self._stopping.set()
        self._executor.shutdown()
        if self._ended > self._began:
            self._store.update_progress(seconds=self._store.progress["seconds"] + self._ended - self._began)
