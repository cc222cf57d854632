"""One stored correction: Phase 2's weight and trajectories for each accepted draw of each chain.

Row j belongs to the accepted draw j × `thin` of its chain. The rows are written in blocks, each of which is one chunk
of every array.
"""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ismcmc.storage.chain import describe_variables, read_variables
from ismcmc.storage.formats import as_attributes, read_correction
from ismcmc.storage.group import Blank, DamagedError, Group, Variable
from ismcmc.storage.records import CorrectionRecord

WEIGHT_VARIABLES = {
    "log_weight": Variable("float64"),  # log |V| − log_approx, without the holding time
    "sign": Variable("int8"),  # of V; 0 where every particle died
    "faults": Variable("uint8"),  # the numerical problems that the estimate met
}


class StoredCorrection:
    """A correction's group in the store, which has a subgroup of arrays for each chain.

    A row counts as weighted only if its `receipt`, which is written last, equals the checksum of the chain's draw
    (`JumpChain.receipts`). So neither an interrupted write nor a draw whose holding time has since grown counts.
    """

    def __init__(self, group: Group, chains: int, attributes: dict[str, Any]) -> None:
        """`attributes` are the group's, and are empty if the correction does not exist yet."""
        self.group = group
        self._chain_groups = [group.child(str(chain)) for chain in range(chains)]
        self._attributes = attributes

    @property
    def exists(self) -> bool:
        """Whether the correction has been created. It need not be complete."""
        return bool(self._attributes)

    @functools.cached_property
    def record(self) -> CorrectionRecord:
        """The correction's settings and progress, as this object last read or wrote them."""
        return read_correction(self._attributes)

    @property
    def block_rows(self) -> int:
        """The number of rows in a full block."""
        return self.record.block_rows

    @property
    def thin(self) -> int:
        """The k such that every k-th accepted draw is weighted."""
        return self.record.settings.thin

    @property
    def variables(self) -> dict[str, Variable]:
        """The arrays of the weights and of the trajectories, by name."""
        return WEIGHT_VARIABLES | read_variables(self.record.trajectories)

    @property
    def has_approx(self) -> bool:
        """Whether it stores `approx_sum`: each block's Σ holding time × the latent states' mean under L_a."""
        return self.record.has_approx

    def _write(self, attributes: dict[str, Any]) -> None:
        self._attributes = attributes
        self.record = read_correction(attributes)
        self.group.set_attributes(attributes)

    def create(self, record: CorrectionRecord, trajectories: Mapping[str, Variable]) -> None:
        """Replace whatever is stored under its name by an empty correction."""
        self.group.delete()
        layout = {"trajectories": describe_variables(trajectories), "finished_blocks": [0] * len(self._chain_groups)}
        self._write(as_attributes(record) | layout)

    def add_effort(
        self, seconds: float, tasks: int, finished_blocks: list[int] | None, is_cut_short: bool = False
    ) -> None:
        """Add `seconds` and `tasks` to the stored totals, which are read afresh because other shards add to them too.

        `finished_blocks` has each chain's number of blocks if the correction is now complete, and is otherwise None.
        `is_cut_short` says that the time ran out; that mark stays until the correction is complete.
        """
        attributes = self.group.attributes() or self._attributes
        before = read_correction(attributes)
        changes = {
            "seconds": before.seconds + seconds,
            "tasks": before.tasks + tasks,
            "is_cut_short": is_cut_short or (before.is_cut_short and not finished_blocks),
            "finished_blocks": finished_blocks or before.finished_blocks,
        }
        self._write(attributes | changes)

    def rows_for(self, draw_count: int) -> int:
        """Return the number of rows for a chain of so many accepted draws: ⌈draw_count / thin⌉."""
        return (draw_count + self.thin - 1) // self.thin

    def blocks_for(self, draw_count: int) -> int:
        """Return the number of blocks for a chain of so many accepted draws. The last may be short."""
        return (self.rows_for(draw_count) + self.block_rows - 1) // self.block_rows

    def grow(self, chain: int, draw_count: int) -> None:
        """Extend a chain's arrays for so many accepted draws. If any is missing or damaged, create all afresh."""
        variables = self.variables | {"receipt": Variable("uint64")}
        group = self._chain_groups[chain]
        rows = self.rows_for(draw_count)
        blanks = {name: Blank(row, "state", self.block_rows, rows) for name, row in variables.items()}
        if self.has_approx:
            sums = Variable("float64", variables["mean"].dimensions)
            blanks["approx_sum"] = Blank(sums, "block", 1, self.blocks_for(draw_count))
        try:
            group.grow({name: blank.rows for name, blank in blanks.items()})
        except DamagedError:
            group.delete()
            group.create(blanks)

    def write_block(
        self,
        chain: int,
        block: int,
        arrays: Mapping[str, np.ndarray],
        approx_sum: np.ndarray | None,
        receipts: np.ndarray,
    ) -> None:
        """Write a block's `arrays`, each (row, …), and its `approx_sum`, (time, component); then its receipts."""
        group = self._chain_groups[chain]
        start = block * self.block_rows
        sums = [] if approx_sum is None else [("approx_sum", block, approx_sum[None])]
        group.write_together([(name, start, arrays[name]) for name in self.variables] + sums)
        group.write("receipt", start, receipts)

    def forget_block(self, chain: int, block: int, rows: int) -> None:
        """Zero the receipts of a damaged block, so that it does not count while it is being written again."""
        self._chain_groups[chain].write("receipt", block * self.block_rows, np.zeros(rows, np.uint64))

    def read(self, chain: int, name: str, start: int, stop: int, time: slice | None = None) -> np.ndarray:
        """Return (row, …): the rows from `start` to `stop` of one array. `time` selects a part of its time axis."""
        return self._chain_groups[chain].read(name, start, stop, time)

    def done(self, chain: int, block: int, receipts: np.ndarray) -> np.ndarray:
        """Return (row,): whether each row of a block is weighted, given the `receipts` that its draws should have.

        Only the stored receipts are read, so a row that counts here may still prove damaged in `read_block`.
        """
        start = block * self.block_rows
        group = self._chain_groups[chain]
        done = np.zeros(len(receipts), bool)
        try:
            stored = group.read("receipt", start, min(start + len(receipts), group.length("receipt")))
        except DamagedError:
            return done
        done[: len(stored)] = stored == receipts[: len(stored)]
        return done

    def read_block(self, chain: int, block: int, done: np.ndarray) -> dict[str, np.ndarray]:
        """Return the arrays of a block by name, each (row, …), up to the last row that the mask `done` marks.

        Raises `DamagedError` if a chunk is damaged, or if a marked row was never written.
        """
        start = block * self.block_rows
        count = int(np.flatnonzero(done)[-1]) + 1
        arrays = {name: self.read(chain, name, start, start + count) for name in self.variables}
        if self.has_approx and done.all():
            self.read(chain, "approx_sum", block, block + 1)  # only to verify its checksum
        for name, values in arrays.items():
            weighted_rows = values.reshape(count, -1)[done[:count]]
            if np.isnan(weighted_rows).all(axis=1).any():  # NaN is the fill value
                raise DamagedError(f"{self.group.label}: {self._chain_groups[chain].key(name)} has unwritten rows.")
        return arrays

    def has_all_receipts(self, chain: int, draw_count: int) -> bool:
        """Return whether every block of a chain has been written at least once, by any shard."""
        return self._receipt_files(chain) >= {f"c.{block}" for block in range(self.blocks_for(draw_count))}

    def _receipt_files(self, chain: int) -> set[str]:
        return set(self._chain_groups[chain].child("receipt").children())

    def was_written(self, chain: int, block: int) -> bool:
        """Return whether a block has ever had receipts. If so, their absence is damage and not work still to do."""
        return block < self.record.finished_blocks[chain] or f"c.{block}" in self._receipt_files(chain)
