"""One stored correction: for each chain, a row for each weighted state, in blocks."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ismcmc.storage.chain import describe_variables, read_variables
from ismcmc.storage.formats import as_attributes, read_correction
from ismcmc.storage.group import Blank, DamagedError, Group, Variable
from ismcmc.storage.records import CorrectionRecord

WEIGHT_VARIABLES = {
    "log_weight": Variable("float64"),
    "sign": Variable("int8"),
    "faults": Variable("uint8"),
}


class StoredCorrection:
    """A row counts only if its `receipt`, which is written last, matches the chain's state."""

    def __init__(self, group: Group, chains: int, attributes: dict[str, Any]) -> None:
        """With no `attributes`, it does not exist yet."""
        self.group = group
        self._parts = [group.child(str(chain)) for chain in range(chains)]
        self._attributes = attributes

    @property
    def exists(self) -> bool:
        return bool(self._attributes)

    @functools.cached_property
    def record(self) -> CorrectionRecord:
        return read_correction(self._attributes)

    @property
    def block_rows(self) -> int:
        return self.record.block_rows

    @property
    def thin(self) -> int:
        return self.record.settings.thin

    @property
    def variables(self) -> dict[str, Variable]:
        return WEIGHT_VARIABLES | read_variables(self.record.trajectories)

    @property
    def has_approx(self) -> bool:
        return self.record.has_approx

    def _write(self, attributes: dict[str, Any]) -> None:
        self._attributes = attributes
        self.record = read_correction(attributes)
        self.group.set_attributes(attributes)

    def create(self, record: CorrectionRecord, trajectories: Mapping[str, Variable]) -> None:
        """Replace whatever is stored under its name by an empty correction."""
        self.group.delete()
        layout = {"trajectories": describe_variables(trajectories), "finished_blocks": [0] * len(self._parts)}
        self._write(as_attributes(record) | layout)

    def add_effort(
        self, seconds: float, tasks: int, finished_blocks: list[int] | None, is_cut_short: bool = False
    ) -> None:
        """Add to what is stored, which other shards may have changed. It `is_cut_short` if its time ran out."""
        attributes = self.group.attributes() or self._attributes
        before = read_correction(attributes)
        changes = {
            "seconds": before.seconds + seconds,
            "tasks": before.tasks + tasks,
            "is_cut_short": is_cut_short or (before.is_cut_short and not finished_blocks),
            "finished_blocks": finished_blocks or before.finished_blocks,
        }
        self._write(attributes | changes)

    def rows_for(self, states: int) -> int:
        return -(-states // self.thin)

    def blocks_for(self, states: int) -> int:
        return -(-self.rows_for(states) // self.block_rows)

    def grow(self, chain: int, states: int) -> None:
        """Make room for a chain of so many states. A part that is new, or whose layout is damaged, starts afresh."""
        variables = self.variables | {"receipt": Variable("uint64")}
        part = self._parts[chain]
        blanks = {name: Blank(row, "state", self.block_rows, self.rows_for(states)) for name, row in variables.items()}
        if self.has_approx:
            sums = Variable("float64", variables["mean"].dimensions)
            blanks["approx_sum"] = Blank(sums, "block", 1, self.blocks_for(states))
        try:
            part.grow({name: blank.rows for name, blank in blanks.items()})
        except DamagedError:
            part.delete()
            part.create(blanks)

    def write_block(
        self,
        chain: int,
        block: int,
        arrays: Mapping[str, np.ndarray],
        approx_sum: np.ndarray | None,
        receipts: np.ndarray,
    ) -> None:
        part = self._parts[chain]
        start = block * self.block_rows
        sums = [] if approx_sum is None else [("approx_sum", block, approx_sum[None])]
        part.write_together([(name, start, arrays[name]) for name in self.variables] + sums)
        part.write("receipt", start, receipts)

    def forget_block(self, chain: int, block: int, rows: int) -> None:
        """Withdraw the receipts of a damaged block before any of it is written again."""
        self._parts[chain].write("receipt", block * self.block_rows, np.zeros(rows, np.uint64))

    def read(self, chain: int, name: str, start: int, stop: int, time: slice | None = None) -> np.ndarray:
        return self._parts[chain].read(name, start, stop, time)

    def done(self, chain: int, block: int, receipts: np.ndarray) -> np.ndarray:
        """Which rows of a block are weighted, by their receipts alone."""
        start = block * self.block_rows
        part = self._parts[chain]
        done = np.zeros(len(receipts), bool)
        try:
            stored = part.read("receipt", start, min(start + len(receipts), part.length("receipt")))
        except DamagedError:
            return done
        done[: len(stored)] = stored == receipts[: len(stored)]
        return done

    def read_block(self, chain: int, block: int, done: np.ndarray) -> dict[str, np.ndarray]:
        """The arrays of a block, up to its last weighted row; raises `DamagedError`."""
        start = block * self.block_rows
        count = int(np.flatnonzero(done)[-1]) + 1
        arrays = {name: self.read(chain, name, start, start + count) for name in self.variables}
        if self.has_approx and done.all():
            self.read(chain, "approx_sum", block, block + 1)
        for name, values in arrays.items():
            if np.isnan(values.reshape(count, -1)[done[:count]]).all(axis=1).any():
                raise DamagedError(f"{self.group.label}: {self._parts[chain].key(name)} has unwritten rows.")
        return arrays

    def has_all_receipts(self, chain: int, states: int) -> bool:
        """Whether every block has been written at least once, by whichever shard."""
        return self._receipt_files(chain) >= {f"c.{block}" for block in range(self.blocks_for(states))}

    def _receipt_files(self, chain: int) -> set[str]:
        return set(self._parts[chain].child("receipt").children())

    def was_written(self, chain: int, block: int) -> bool:
        """Whether a block has had receipts, so that their absence is damage and not work to come."""
        return block < self.record.finished_blocks[chain] or f"c.{block}" in self._receipt_files(chain)
