"""One jump chain, in memory and in the store, and the description of the trajectory arrays that go with draws.

In the names here, a "state" is an accepted draw θ_k, as it is in the stored keys.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ismcmc.storage.group import Blank, DamagedError, Group, Variable

# The most bytes and rows in one chunk of an array. Both are round figures. Larger chunks make fewer files, but a chunk
# is held in memory, and is written again whole whenever rows are added to it.
BLOCK_BYTES = 2**23
MOST_BLOCK_ROWS = 2**14


class JumpChain(NamedTuple):
    """Consecutive accepted draws θ_k of one chain, with their holding times N_k and their log L_a(θ_k)."""

    theta: np.ndarray  # (draw, parameter): the parameters that the chain samples
    holding: np.ndarray  # (draw,): the iterations for which the chain stayed there
    #: (draw,): the very value that the chain accepted with, after any surrogate, tempering and inflation.
    log_approx: np.ndarray

    def take(self, rows: Any) -> "JumpChain":
        """Return the draws that `rows` selects, which is a slice, a mask or an array of indexes."""
        return JumpChain(*(column[rows] for column in self))

    def first(self, iterations: int) -> "JumpChain":
        """Return the chain as it was after this many recorded iterations, with its last holding time cut to fit."""
        ends = np.cumsum(self.holding)
        count = int(np.searchsorted(ends, iterations)) + 1
        holding = np.diff(np.minimum(ends[:count], iterations), prepend=0)
        return self.take(slice(count))._replace(holding=holding)

    def receipts(self) -> np.ndarray:
        """Return (draw,): a 64-bit checksum of each accepted draw and its holding time, which is never 0.

        A correction stores these to show which draws it has weighted, and 0 means none. docs/store.md gives the
        formula, which is part of the store's format.
        """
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
    """Return, by name, the arrays that hold the trajectories of one accepted draw. docs/store.md describes each.

    There are `draws` paths of shape (`rows`, `components`), and their mean. `dimension` is that of the latent state
    with its lags; if it exceeds `components`, the whole last state is kept for forecasts. `signed` adds each path's
    signed share in the weight, and `lags` adds the covariances that the forward-backward smoother gives.
    """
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
    """Return, by name, the arrays for a draw and for the mean of `count` integrated coefficients; none if it is 0."""
    row = Variable("float64", {"coefficient": count})
    return {"coefficients": row, "coefficient_means": row} if count else {}


def chunk_rows_for(variables: Mapping[str, Variable]) -> int:
    """Return the rows of a chunk: the largest power of two that keeps each array within the limits, or else 1."""
    rows = BLOCK_BYTES // max(variable.row_bytes for variable in variables.values())
    power_of_two = 1 << max(rows.bit_length() - 1, 0)
    return min(power_of_two, MOST_BLOCK_ROWS)


def describe_variables(variables: Mapping[str, Variable]) -> dict[str, Any]:
    """Return the variables in the JSON form that the store keeps: {name: [dtype, {dimension: size}]}."""
    return {name: [variable.dtype, dict(variable.dimensions)] for name, variable in variables.items()}


def read_variables(description: Mapping[str, Any]) -> dict[str, Variable]:
    """Return the variables that `describe_variables` described."""
    return {name: Variable(*fields) for name, fields in description.items()}


class StoredChain:
    """One chain in the store: an array for each of `variables`, with a row for each accepted draw after burn-in.

    The group's attributes say how many rows count. They are written after those rows, so an interrupted write leaves
    the chain as it was at its last commit.
    """

    def __init__(self, group: Group, variables: Mapping[str, Variable]) -> None:
        self.group = group
        self.variables = variables
        self.chunk_rows = chunk_rows_for(variables)
        self._record: dict[str, Any] | None = None

    def refresh(self) -> "StoredChain":
        """Drop the cached `record`, so that a later commit by another writer is seen. Returns this chain."""
        self._record = None
        return self

    @property
    def record(self) -> dict[str, Any]:
        """The attributes of the last commit: the counts, and the checkpoint from which the chain resumes."""
        if self._record is None:
            self._record = {"states": 0, "iteration": 0} | (self.group.attributes() or {})
        return self._record

    @property
    def draw_count(self) -> int:
        """The number of accepted draws that are stored."""
        return self.record["states"]

    @property
    def iteration(self) -> int:
        """The number of iterations that the chain has made, burn-in included."""
        return self.record["iteration"]

    def clear(self) -> None:
        """Delete the chain from the store."""
        self.group.delete()
        self.refresh()

    def commit(self, start: int, arrays: Mapping[str, np.ndarray], record: Mapping[str, Any]) -> None:
        """Write `arrays` from the row `start`, which begins a chunk, and then the `record` that makes them count."""
        count = len(arrays["holding"])
        if count and not self.draw_count:
            self.group.create(
                {name: Blank(row, "state", self.chunk_rows, count) for name, row in self.variables.items()}
            )
        self.group.write_together((name, start, values) for name, values in arrays.items() if count)
        last_holding = int(arrays["holding"][-1]) if count else 0
        attributes = {**record, "states": start + count, "last_holding": last_holding}
        self.group.set_attributes(attributes)
        self._record = attributes

    def read(self, name: str, start: int, stop: int, time: slice | None = None) -> np.ndarray:
        """Return (draw, …): the rows from `start` to `stop` of one array. `time` selects a part of its time axis."""
        variable = self.variables[name]
        if start == stop or not variable.row_bytes:
            return variable.zeros(stop - start)
        values = self.group.read(name, start, stop, time)
        if name == "holding" and stop == self.draw_count:
            # A writer may have stored a longer last holding time without committing it, so the record's one counts.
            values[-1] = self.record["last_holding"]
        return values

    def jump_chain(self, start: int = 0, stop: int | None = None) -> JumpChain:
        """Return the accepted draws from `start` to `stop`, by default all. Raises `DamagedError` if any is missing."""
        stop = self.draw_count if stop is None else stop
        chain = JumpChain(*(self.read(name, start, stop) for name in JumpChain._fields))
        if not (np.all(chain.holding > 0) and np.isfinite(chain.log_approx).all() and np.isfinite(chain.theta).all()):
            raise DamagedError(f"{self.group.label}: {self.group.path} has unwritten rows within {start} to {stop}.")
        return chain

    def verify(self, burnin: int) -> None:
        """Read every array, and raise `DamagedError` if rows are missing or the holding times have the wrong sum."""
        held = 0
        for start in range(0, self.draw_count, self.chunk_rows):
            stop = min(start + self.chunk_rows, self.draw_count)
            held += int(self.jump_chain(start, stop).holding.sum())
            for name in self.variables.keys() - set(JumpChain._fields):
                if np.isnan(self.read(name, start, stop)[-1]).all():
                    raise DamagedError(f"{self.group.label}: {self.group.key(name)} has unwritten rows.")
        if held != max(self.iteration - burnin, 0):
            raise DamagedError(f"{self.group.label}: the holding times of {self.group.path} do not add up.")
