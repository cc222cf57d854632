"""Weighting the stored chains: a bounded window of tasks, and blocks written as they fill."""

import contextlib
import functools
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from ismcmc.base.tasks import Entry, Pool, room
from ismcmc.phase2.blocks import Block
from ismcmc.phase2.task import WeightingJob
from ismcmc.storage.chain import JumpChain, StoredChain
from ismcmc.storage.correction import StoredCorrection
from ismcmc.storage.store import Store

CHECKPOINT_SECONDS = 20.0
_POLL_SECONDS = 0.1
_QUEUED_BYTES = 2**26  # of blocks that wait for the disk


class _Reader:
    """Reads a chain in order, a chunk at a time."""

    def __init__(self, stored: StoredChain) -> None:
        self.stored = stored
        self._start = 0
        self._held = stored.jump_chain(0, 0)

    def states(self, start: int, stop: int, step: int) -> JumpChain:
        # The last state read may have been held for longer since, so it is never served again.
        if not self._start <= start < stop < self._start + len(self._held.holding):
            end = min(max(stop, start + self.stored.chunk_rows), self.stored.states)
            self._start, self._held = start, self.stored.jump_chain(start, end)
        return self._held.take(slice(start - self._start, stop - self._start, step))


class Corrector:
    """Fills one correction, or one shard of it. `chains_finished` says whether more states may come."""

    def __init__(
        self,
        store: Store,
        correction: StoredCorrection,
        job: WeightingJob,
        states_per_task: int | str,
        chains_finished: Callable[[float], bool] = lambda timeout: True,
        shard: tuple[int, int] = (1, 1),
        verify: bool = True,
    ) -> None:
        self._store = store
        self._correction = correction
        self._job = job
        self._states_per_task = states_per_task
        self._chains_finished = chains_finished
        self._shard = shard
        self._verify = verify
        self._open: list[Block] = []
        self._writes: deque[Future] = deque()
        block_bytes = correction.block_rows * sum(variable.row_bytes for variable in correction.variables.values())
        self._most_writes = min(max(_QUEUED_BYTES // block_bytes, 3), 64)
        self._readers = [_Reader(chain) for chain in store.chains()]
        self._goal: int = store.progress.goal
        self.weighted = self.tasks = 0
        self.is_cut_short = False
        self.began: float | None = None

    @property
    def expected(self) -> int:
        """The states to weight in all, judged by the chains so far."""
        chains = [reader.stored for reader in self._readers]
        burnin = self._store.burnin
        rows = sum(self._correction.rows_for(chain.states) for chain in chains)
        sampled = sum(max(chain.iteration - burnin, 0) for chain in chains)
        return rows * len(chains) * (self._goal - burnin) // max(sampled, 1) // self._shard[1]

    def _blocks(self) -> Iterator[Block | None]:
        """Each block once its states are final; None while the chains have nothing new."""
        correction = self._correction
        goal = self._goal
        span = correction.block_rows * correction.thin
        shard, shards = self._shard
        numbers = [0] * len(self._readers)
        while True:
            last_look = self._chains_finished(0)
            ready = []
            for chain, reader in enumerate(self._readers):
                states = reader.stored.refresh().states
                is_final = last_look or reader.stored.iteration >= goal
                count = correction.blocks_for(states) if is_final else max(states - 1, 0) // span
                if count > numbers[chain] and shards == 1:
                    self._write(functools.partial(correction.grow, chain, states), waits=True)
                ready += [(number, chain, states) for number in range(numbers[chain], count)]
                numbers[chain] = max(numbers[chain], count)
            # The chains take turns, so that an unfinished correction has the beginning of each.
            for number, chain, states in sorted(ready):
                if (number * len(numbers) + chain) % shards == shard - 1:
                    rows = self._readers[chain].states(number * span, min((number + 1) * span, states), correction.thin)
                    yield Block(correction, chain, number, rows, self._verify)
            if last_look:
                return
            yield None

    def _tasks(self, pool: Pool) -> Iterator[Entry | None]:
        for block in self._blocks():
            self.weighted += block.found if block else 0
            if block is None:
                yield None
            elif not block.complete:
                self._open.append(block)
                per_task = pool.task_seconds * 1e9 / max(self._correction.record.work, 1)
                for rows, task, cost in block.tasks(self._job, per_task, self._states_per_task):
                    yield (block, rows), task, int(cost).bit_length()

    def _write(self, action: Callable[[], None], waits: bool = False) -> None:
        """One thread does all the writing, so that waiting for the disk holds up no worker."""
        if self._store.path is None:
            action()
            return
        self._writes.append(self._writer.submit(action))
        while self._writes and (waits or self._writes[0].done() or len(self._writes) > self._most_writes):
            self._writes.popleft().result()

    def _receive(self, block: Block, rows: np.ndarray, result: dict[str, np.ndarray]) -> None:
        self.weighted += block.receive(rows, result)
        self.tasks += 1
        if block.complete:
            self._open.remove(block)
            self._write(block.save)

    def _save_open_blocks(self) -> None:
        for block in self._open:
            if block.unsaved:
                self._write(block.save, waits=True)
        while self._writes:
            self._writes.popleft().result()

    def run(
        self, pool: Pool, report: Callable[[], None] = lambda: None, must_stop: Callable[[], bool] = lambda: False
    ) -> None:
        """Once it `must_stop`, the tasks in flight are the last."""
        with ThreadPoolExecutor(1, "ismcmc-writer") as self._writer:
            try:
                self._loop(pool, report, must_stop)
            except BaseException:
                with contextlib.suppress(OSError):  # the first error is the one to tell
                    self._save_open_blocks()
                raise
            self._save_open_blocks()

    def _loop(self, pool: Pool, report: Callable[[], None], must_stop: Callable[[], bool]) -> None:
        tasks = self._tasks(pool)
        saved = time.monotonic()
        exhausted = False
        while not exhausted or pool.in_flight:
            batch: list[Entry] = []
            while not exhausted and len(batch) < room(pool):
                try:
                    if (task := next(tasks)) is None:
                        break
                    batch.append(task)
                except StopIteration:
                    exhausted = True
            if not exhausted and self.began and must_stop():
                exhausted = self.is_cut_short = True
            if batch:
                self.began = self.began or time.perf_counter()
                pool.submit(self._job, batch)
            if pool.in_flight:
                for (block, rows), result in pool.results(_POLL_SECONDS):
                    self._receive(block, rows, result)
            else:
                self._chains_finished(_POLL_SECONDS)
            if time.monotonic() - saved > CHECKPOINT_SECONDS:
                self._save_open_blocks()
                saved = time.monotonic()
            report()
