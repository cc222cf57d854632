"""One stored jump chain."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ismcmc.storage.group import Blank, DamagedError, Group, Variable

BLOCK_BYTES = 2**23
MOST_BLOCK_ROWS = 2**14


class JumpChain(NamedTuple):
    """Consecutive accepted states."""

    theta: np.ndarray  # (state, free parameter)
    holding: np.ndarray
    log_approx: np.ndarray  # the very value that the chain accepted with

    def take(self, rows: Any) -> "JumpChain":
        return JumpChain(*(column[rows] for column in self))

    def first(self, iterations: int) -> "JumpChain":
        """As it was after so many."""
        ends = np.cumsum(self.holding)
        count = int(np.searchsorted(ends, iterations)) + 1
        holding = np.diff(np.minimum(ends[:count], iterations), prepend=0)
        return self.take(slice(count))._replace(holding=holding)

    def receipts(self) -> np.ndarray:
        """A checksum of each state, never 0. A correction keeps it, to show what it has weighted."""
        total = self.holding.astype(np.uint64)
        for column in (self.log_approx, *self.theta.T):
            total = (total ^ (total >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)
            total += np.ascontiguousarray(column).view(np.uint64)
        return np.maximum(total, np.uint64(1))


def trajectory_variables(
    rows: int,
    components: int,
    dimension: int,
    dtype: str,
    draws: int = 1,
    signed: bool = False,
    lags: bool = False,
) -> dict[str, Variable]:
    over_time = {"time": rows, "component": components}
    variables = {"path": Variable(dtype, {"draw": draws, **over_time}), "mean": Variable(dtype, over_time)}
    if signed:
        variables["share"] = Variable("float64", {"draw": draws})
    if lags:
        variables["lag_covariance"] = Variable("float64", over_time)
    if dimension > components:
        variables["final"] = Variable("float64", {"whole_state": dimension})
    return variables


def coefficient_variables(count: int) -> dict[str, Variable]:
    each = Variable("float64", {"coefficient": count})
    return {"coefficients": each, "coefficient_means": each} if count else {}


def rows_that_fit(variables: Mapping[str, Variable]) -> int:
    """The rows of a chunk: a power of two."""
    rows = BLOCK_BYTES // max(variable.row_bytes for variable in variables.values())
    return min(1 << max(rows.bit_length() - 1, 0), MOST_BLOCK_ROWS)


def describe_variables(variables: Mapping[str, Variable]) -> dict[str, Any]:
    return {name: [variable.dtype, dict(variable.dimensions)] for name, variable in variables.items()}


def read_variables(description: Mapping[str, Any]) -> dict[str, Variable]:
    return {name: Variable(*fields) for name, fields in description.items()}


class StoredChain:
    """The attributes are the commit record: they are written after the rows that they count."""

    def __init__(self, group: Group, variables: Mapping[str, Variable]) -> None:
        self.group = group
        self.variables = variables
        self.chunk_rows = rows_that_fit(variables)
        self._record: dict[str, Any] | None = None

    def refresh(self) -> "StoredChain":
        self._record = None
        return self

    @property
    def record(self) -> dict[str, Any]:
        if self._record is None:
            self._record = {"states": 0, "iteration": 0} | (self.group.attributes() or {})
        return self._record

    @property
    def states(self) -> int:
        return self.record["states"]

    @property
    def iteration(self) -> int:
        return self.record["iteration"]

    def clear(self) -> None:
        self.group.delete()
        self.refresh()

    def commit(self, start: int, arrays: Mapping[str, np.ndarray], record: Mapping[str, Any]) -> None:
        """Write the rows from `start`, the beginning of a chunk, and then the record."""
        count = len(arrays["holding"])
        if count and not self.states:
            self.group.create(
                {name: Blank(row, "state", self.chunk_rows, count) for name, row in self.variables.items()}
            )
        self.group.write_together((name, start, values) for name, values in arrays.items() if count)
        full = {**record, "states": start + count, "last_holding": int(arrays["holding"][-1]) if count else 0}
        self.group.set_attributes(full)
        self._record = full

    def read(self, name: str, start: int, stop: int, time: slice | None = None) -> np.ndarray:
        variable = self.variables[name]
        if start == stop or not variable.row_bytes:
            return variable.zeros(stop - start)
        values = self.group.read(name, start, stop, time)
        if name == "holding" and stop == self.states:
            # A writer may have got further with the rows than with the record.
            values[-1] = self.record["last_holding"]
        return values

    def jump_chain(self, start: int = 0, stop: int | None = None) -> JumpChain:
        stop = self.states if stop is None else stop
        chain = JumpChain(*(self.read(name, start, stop) for name in JumpChain._fields))
        if not (np.all(chain.holding > 0) and np.isfinite(chain.log_approx).all() and np.isfinite(chain.theta).all()):
            raise DamagedError(f"{self.group.label}: {self.group.path} has unwritten rows within {start} to {stop}.")
        return chain

    def verify(self, burnin: int) -> None:
        """Read everything; raises `DamagedError`."""
        held = 0
        for start in range(0, self.states, self.chunk_rows):
            stop = min(start + self.chunk_rows, self.states)
            held += int(self.jump_chain(start, stop).holding.sum())
            for name in self.variables.keys() - set(JumpChain._fields):
                if np.isnan(self.read(name, start, stop)[-1]).all():
                    raise DamagedError(f"{self.group.label}: {self.group.key(name)} has unwritten rows.")
        if held != max(self.iteration - burnin, 0):
            raise DamagedError(f"{self.group.label}: the holding times of {self.group.path} do not add up.")
