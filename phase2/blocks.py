"""A block of a correction while it is being filled: its tasks, their results and its writes."""

import math
from collections.abc import Iterator

import numpy as np

from ismcmc.compiler.lanes import WIDTH
from ismcmc.phase2.task import Task, WeightingJob
from ismcmc.storage.chain import JumpChain
from ismcmc.storage.correction import StoredCorrection
from ismcmc.storage.group import DamagedError


class Block:
    """Consecutive accepted draws of one chain, after thinning, whose results are stored together.

    It begins with what the store already holds for them; `found` is the number of such draws. With `verify`, even a
    complete block is read, to find damage.
    """

    def __init__(self, correction: StoredCorrection, chain: int, number: int, draws: JumpChain, verify: bool) -> None:
        self._correction = correction
        self.chain = chain
        self.number = number
        self.draws = draws
        self.size = len(draws.holding)
        self.indexes = (number * correction.block_rows + np.arange(self.size)) * correction.thin
        self._receipts = draws.receipts()
        self._done = correction.done(chain, number, self._receipts)
        self._arrays: dict[str, np.ndarray] = {}
        if self._done.any() and (verify or not self._done.all()):
            try:
                for name, values in correction.read_block(chain, number, self._done).items():
                    self._array(name)[: len(values)] = values
            except DamagedError:
                self._done[:] = False
                self._arrays = {}
                correction.forget_block(chain, number, self.size)
        self.found = int(self._done.sum())
        # The latent states' mean under the approximation is stored only as a sum over the block, so an unfinished block
        # needs that term again from every draw.
        self._wanted = np.ones(self.size, bool) if correction.has_approx and self.found < self.size else ~self._done
        self.unsaved = False
        self._forget_if_complete()

    def _forget_if_complete(self) -> None:
        if self.complete:
            self._arrays = {}

    def _array(self, name: str) -> np.ndarray:
        """The block's array for this variable, which is allocated at its first use."""
        if name not in self._arrays:
            self._arrays[name] = self._correction.variables["mean" if name == "approx" else name].zeros(self.size)
        return self._arrays[name]

    @property
    def complete(self) -> bool:
        """Whether every draw of the block has its results."""
        return not self._wanted.any()

    def tasks(
        self, job: WeightingJob, draws_per_task: float, states_per_task: int | str
    ) -> Iterator[tuple[np.ndarray, Task, float]]:
        """Yield (rows of the block, task, relative cost) for the draws that remain, the costliest draws first.

        A task has `states_per_task` draws if that is a number. Otherwise it has about the cost of `draws_per_task`
        draws of the usual cost.
        """
        rows = np.flatnonzero(self._wanted)
        costs = job.relative_costs(self.chain, self.indexes[rows], self.draws.take(rows))
        order = np.argsort(-costs, kind="stable")
        rows = rows[order]
        costs = costs[order]
        if isinstance(states_per_task, int):
            groups = np.arange(len(rows)) // states_per_task
        else:
            count = max(math.floor(costs.sum() / draws_per_task), 1)
            groups = (np.cumsum(costs) - costs) * (count / costs.sum()) // 1
            # Round the tasks to whole batches of lanes.
            if draws_per_task > WIDTH:
                groups = groups[np.arange(len(rows)) // WIDTH * WIDTH]
        for part in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(groups)) + 1):
            chosen = rows[part]
            task = Task(self.chain, self.indexes[chosen], self.draws.take(chosen), self._done[chosen])
            yield chosen, task, float(costs[part].sum())

    def receive(self, rows: np.ndarray, result: dict[str, np.ndarray]) -> int:
        """Take in the result of the task for these rows. Returns the number of newly weighted draws."""
        new = ~self._done[rows]
        is_contiguous = new.all() and (np.diff(rows) == 1).all()
        for name, values in result.items():
            if is_contiguous and len(rows) == self.size:
                self._arrays[name] = values
            elif is_contiguous:
                self._array(name)[rows[0] : rows[-1] + 1] = values
            else:
                keep = slice(None) if name == "approx" else new
                self._array(name)[rows[keep]] = values[keep]
        self._done[rows] = True
        self._wanted[rows] = False
        self.unsaved = True
        return int(new.sum())

    def save(self) -> None:
        """Write the block, with a receipt (a checksum) for each draw that has been weighted."""
        receipts = np.where(self._done, self._receipts, np.uint64(0))
        approx_sum = None
        if self._correction.has_approx:
            if self.complete:
                approx_sum = np.einsum("k,ktc->tc", self.draws.holding.astype(float), self._arrays["approx"])
            elif self._done.all():
                return  # its receipts would claim a sum that is not yet known
        self._correction.write_block(self.chain, self.number, self._arrays, approx_sum, receipts)
        self.unsaved = False
        self._forget_if_complete()
