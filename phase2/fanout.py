"""Weighting the stored chains: a bounded window of tasks, and blocks written as they fill."""

import contextlib
import functools
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from ismcmc.base.tasks import Entry, Pool, tasks_to_submit
from ismcmc.phase2.blocks import Block
from ismcmc.phase2.task import WeightingJob
from ismcmc.storage.chain import JumpChain, StoredChain
from ismcmc.storage.correction import StoredCorrection
from ismcmc.storage.store import Store

#: The time between writes of unfinished blocks. It trades the work that a crash loses against rewriting them.
CHECKPOINT_SECONDS = 20.0
#: The longest wait for results or for the chains, before the loop looks for new draws and reports progress.
_POLL_SECONDS = 0.1
#: The memory allowed for finished blocks that wait for the disk.
_QUEUED_BYTES = 2**26


class _Reader:
    """Reads a chain in order, a chunk at a time."""

    def __init__(self, stored: StoredChain) -> None:
        self.stored = stored
        self._start = 0
        self._cached = stored.jump_chain(0, 0)

    def draws(self, start: int, stop: int, step: int) -> JumpChain:
        """The accepted draws start:stop:step of the jump chain."""
        # The holding time of the last cached draw may have grown since it was read, so the cache never serves it again.
        if not self._start <= start < stop < self._start + len(self._cached.holding):
            end = min(max(stop, start + self.stored.chunk_rows), self.stored.draw_count)
            self._cached = self.stored.jump_chain(start, end)
            self._start = start
        return self._cached.take(slice(start - self._start, stop - self._start, step))


class Corrector:
    """Fills one correction, or one shard of it, while the chains may still be running.

    `chains_finished(timeout)` waits up to that many seconds, and returns whether no more draws will come. `shard` is
    (number from 1, count). The attributes `weighted` and `tasks` count the draws and the tasks that are done.
    """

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
        self.weighted = 0
        self.tasks = 0
        self.is_cut_short = False
        self.began: float | None = None

    @property
    def expected(self) -> int:
        """The number of accepted draws that this shard will weight in all, extrapolated from the chains so far."""
        chains = [reader.stored for reader in self._readers]
        burnin = self._store.burnin
        rows = sum(self._correction.rows_for(chain.draw_count) for chain in chains)
        sampled = sum(max(chain.iteration - burnin, 0) for chain in chains)
        return rows * len(chains) * (self._goal - burnin) // max(sampled, 1) // self._shard[1]

    def _blocks(self) -> Iterator[Block | None]:
        """Yield each block once its draws are final, and None whenever the chains have nothing new."""
        correction = self._correction
        goal = self._goal
        span = correction.block_rows * correction.thin
        shard, shards = self._shard
        next_blocks = [0] * len(self._readers)
        while True:
            chains_have_ended = self._chains_finished(0)
            ready = []
            for chain, reader in enumerate(self._readers):
                draw_count = reader.stored.refresh().draw_count
                is_final = chains_have_ended or reader.stored.iteration >= goal
                count = correction.blocks_for(draw_count) if is_final else max(draw_count - 1, 0) // span
                if count > next_blocks[chain] and shards == 1:
                    self._write(functools.partial(correction.grow, chain, draw_count), waits=True)
                ready += [(number, chain, draw_count) for number in range(next_blocks[chain], count)]
                next_blocks[chain] = max(next_blocks[chain], count)
            # The chains take turns, so that an unfinished correction has the beginning of each.
            for number, chain, draw_count in sorted(ready):
                if (number * len(next_blocks) + chain) % shards == shard - 1:
                    stop = min((number + 1) * span, draw_count)
                    rows = self._readers[chain].draws(number * span, stop, correction.thin)
                    yield Block(correction, chain, number, rows, self._verify)
            if chains_have_ended:
                return
            yield None

    def _tasks(self, pool: Pool) -> Iterator[Entry | None]:
        """Yield the pool's entries for all the blocks, and None whenever the chains have nothing new."""
        for block in self._blocks():
            if block is None:
                yield None
                continue
            self.weighted += block.found
            if not block.complete:
                self._open.append(block)
                draws_per_task = pool.task_seconds * 1e9 / max(self._correction.record.work, 1)
                for rows, task, cost in block.tasks(self._job, draws_per_task, self._states_per_task):
                    priority = int(cost).bit_length()  # costly tasks go first
                    yield (block, rows), task, priority

    def _write(self, action: Callable[[], None], waits: bool = False) -> None:
        """Queue a write, and with `waits` wait for it.

        One thread does all the writing, so that the disk holds up no worker.
        """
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
        """Weight the draws on the pool, and call `report` as it goes. Finished work is saved even after an error.

        Once `must_stop()` is true, no further tasks are made, and `is_cut_short` is set.
        """
        with ThreadPoolExecutor(1, "ismcmc-writer") as self._writer:
            try:
                self._loop(pool, report, must_stop)
            except BaseException:
                with contextlib.suppress(OSError):  # the first error is the one to report
                    self._save_open_blocks()
                raise
            self._save_open_blocks()

    def _loop(self, pool: Pool, report: Callable[[], None], must_stop: Callable[[], bool]) -> None:
        tasks = self._tasks(pool)
        saved = time.monotonic()
        exhausted = False
        while not exhausted or pool.in_flight:
            batch: list[Entry] = []
            while not exhausted and len(batch) < tasks_to_submit(pool):
                try:
                    if (task := next(tasks)) is None:
                        break
                    batch.append(task)
                except StopIteration:
                    exhausted = True
            if not exhausted and self.began and must_stop():
                exhausted = True
                self.is_cut_short = True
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
