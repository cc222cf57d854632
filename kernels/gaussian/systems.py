"""Linear-Gaussian dynamics in sparse form, for eight values of θ.

    x_1 = a + R_1 ε,    x_{t+1} = c_t + T_t x_t + R_t ε,    signal_t = d_t + Z_t x_t,    ε ~ N(0, I)

R may have any rank, so singular noise needs no special case. A diffuse source of R_1 has no N(0, 1) law but the
constant density 1 / √(2π), which gives the diffuse likelihood of Durbin and Koopman's book.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from ismcmc.compiler.decorators import Kernel, helper, inline, kernel
from ismcmc.compiler.lanes import WIDTH, Lanes, spread
from ismcmc.compiler.structs import Context, Struct, call, pointer
from ismcmc.compiler.views import Floats, Floats3, Ints, Lanes1, Lanes2, flat, lanes_array
from ismcmc.kernels.observations import read


class Matrices(Struct):
    """The dense matrices for one θ. The first axis is time, of length 1 where a matrix is constant."""

    initial_mean: Floats3  # (1, 1, state)
    initial_noise: Floats3  # (1, source, state): R_1 transposed
    intercept: Floats3  # (time, 1, state)
    transition: Floats3  # (time, state, state)
    noise: Floats3  # (time, source, state): R transposed
    offset: Floats3  # (time, series, 1)
    loading: Floats3  # (time, series, state)
    workspace: Context = None  # of the kernel that fills them, if it needs one


class Sparse(Struct):
    """The entries of `dense` that can be non-zero, row by row."""

    dense: Floats3
    rows: int
    source_row: Ints
    starts: Ints
    columns: Ints
    values: Lanes2  # (time, entry)
    varies: bool  # with θ

    fixable = dict.fromkeys(["rows", "starts", "columns"], "value") | {"values": "shape"}


def sparse(dense: np.ndarray, pattern: np.ndarray, drop_empty_rows: bool = False, varies: bool = True) -> Sparse:
    kept = np.flatnonzero(pattern.any(axis=1) | (not drop_empty_rows))
    starts = np.concatenate([[0], np.cumsum(pattern[kept].sum(axis=1))]).astype(np.int64)
    columns = np.ascontiguousarray(np.nonzero(pattern[kept])[1])
    values = lanes_array(len(dense), len(columns))
    values[:] = dense[:, kept][:, pattern[kept], None]
    return Sparse(dense, len(kept), kept, starts, columns, values, varies)


class Step(Struct):
    intercept: Sparse
    transition: Sparse
    noise: Sparse

    fixable = dict.fromkeys(["intercept", "transition", "noise"], "value")


class System(Struct):
    dimension: int
    reported: int  # the leading components of the state are stored; the rest are lags
    first: Step
    later: Step
    offset: Sparse
    loading: Sparse
    build: Annotated[Any, pointer(None, Context, Lanes1)]  # the sparse values for each lane of θ
    fill: Annotated[Any, pointer(None, Floats, Matrices)]
    matrices: Matrices
    parameter_index: Ints
    parameters: Floats  # those of θ, then the structure's constants
    small: bool
    first_precision: Floats  # of each source of `first`: 1, or 0 where it is diffuse

    fixable = dict.fromkeys(["dimension", "first", "later", "offset", "loading"], "value")


@dataclass(frozen=True, eq=False)
class Structure:
    """What a model's system looks like at any θ."""

    fill: Any
    matrices: dict[str, np.ndarray]
    patterns: dict[str, np.ndarray]
    reported: int
    constants: np.ndarray
    diffuse: np.ndarray  # which rows of `initial_noise` are
    varying: frozenset[str]  # the matrices that `fill` writes
    ones: np.ndarray  # which entries of the transition are 1 at any time and any θ
    assemble: Callable[[], Matrices] | None = None  # makes them together with a workspace

    def new_matrices(self) -> Matrices:
        """For one thread."""
        return self.assemble() if self.assemble else Matrices(**{k: m.copy() for k, m in self.matrices.items()})

    @functools.cached_property
    def _shared_patterns(self) -> dict[str, np.ndarray] | None:
        """Constant systems of one series and one or two states all get the same full patterns.

        There the loops would cost more than the sums, so the kernels are compiled for those two shapes.
        """
        dimension = len(self.patterns["transition"])
        full = {name: np.ones_like(pattern) for name, pattern in self.patterns.items()}
        full["noise"] = full["initial_noise"] = np.triu(full["transition"])
        fits = (
            len(self.matrices[name]) == 1 and pattern.shape == full[name].shape and (pattern <= full[name]).all()
            for name, pattern in self.patterns.items()
        )
        return full if dimension <= 2 and len(full["loading"]) == 1 and all(fits) else None

    @property
    def is_small(self) -> bool:
        return self._shared_patterns is not None

    def _sparse(self, matrices: Matrices, name: str) -> Sparse:
        pattern = (self._shared_patterns or self.patterns)[name]
        return sparse(getattr(matrices, name), pattern, name.endswith("noise"), name in self.varying)

    @functools.cached_property
    def _constant_parts(self) -> dict[str, Sparse]:
        """Nothing writes to these, so all threads share them."""
        matrices = self.new_matrices()
        shape = self.patterns["transition"].shape
        parts = {name: self._sparse(matrices, name) for name in self.matrices if name not in self.varying}
        return parts | {"nothing": sparse(np.zeros((1, *shape)), np.full(shape, self.is_small), varies=False)}

    def parts(self, matrices: Matrices) -> dict[str, Sparse]:
        return self._constant_parts | {name: self._sparse(matrices, name) for name in self.varying}


def sized(kernel: Kernel, record: Struct, system: System) -> Kernel:
    """The kernel that suits this record, which holds `system`."""
    return kernel.fixed_for(record) if system.small else kernel


def new_system(structure: Structure, parameter_index: np.ndarray) -> System:
    matrices = structure.new_matrices()
    parts = structure.parts(matrices)
    return System(
        dimension=matrices.transition.shape[1],
        reported=structure.reported,
        first=Step(parts["initial_mean"], parts["nothing"], parts["initial_noise"]),
        later=Step(parts["intercept"], parts["transition"], parts["noise"]),
        offset=parts["offset"],
        loading=parts["loading"],
        build=_build,
        fill=structure.fill,
        matrices=matrices,
        parameter_index=parameter_index,
        parameters=np.concatenate([np.zeros(len(parameter_index)), structure.constants]),
        small=structure.is_small,
        first_precision=1.0 - (parts["initial_noise"].source_row[:, None] == structure.diffuse).any(axis=1),
    )


@helper
def _gather(matrix: Sparse, lane: int) -> None:
    if not matrix.varies:
        return
    unseen = 0
    numbers = flat(matrix.dense)
    for i in range(len(numbers)):
        unseen += numbers[i] != 0.0
    for time in range(len(matrix.dense)):
        for row in range(matrix.rows):
            for entry in range(matrix.starts[row], matrix.starts[row + 1]):
                value = matrix.dense[time, matrix.source_row[row], matrix.columns[entry]]
                matrix.values[time, entry, lane] = value
                unseen -= value != 0.0
    if unseen:
        raise ValueError("a system matrix has an entry that was 0 at every trial value of θ; pass sparse=False")


@kernel
def _build(system: System, theta: Lanes1) -> None:
    for lane in range(WIDTH):
        for i in range(len(system.parameter_index)):
            system.parameters[i] = theta[system.parameter_index[i], lane]
        call(system.fill, system.parameters, system.matrices)
        first = system.first
        later = system.later
        for matrix in (first.intercept, first.noise, later.intercept, later.transition, later.noise):
            _gather(matrix, lane)
        _gather(system.offset, lane)
        _gather(system.loading, lane)


@inline
def step_into(system: System, t: int) -> Step:
    return system.later if t else system.first


@inline
def first_source(system: System, t: int) -> int:
    """How many noise sources act before time t."""
    return system.first.noise.rows + (t - 1) * system.later.noise.rows if t else 0


@inline
def source_precision(system: System, t: int, k: int) -> float:
    return 1.0 if t else system.first_precision[k]


@inline
def values_at(matrix: Sparse, t: int) -> Lanes1:
    return matrix.values[t if len(matrix.values) > 1 else 0]


@inline
def row_dot(matrix: Sparse, values: Lanes1, row: int, x: Lanes1, lane: int | None) -> Lanes:
    total = spread(0.0)
    for entry in range(matrix.starts[row], matrix.starts[row + 1]):
        total += read(values, entry, lane) * x[matrix.columns[entry]]
    return total


@inline
def add_row(matrix: Sparse, values: Lanes1, row: int, factor: Lanes, x: Lanes1, lane: int | None) -> None:
    for entry in range(matrix.starts[row], matrix.starts[row + 1]):
        x[matrix.columns[entry]] += factor * read(values, entry, lane)


@inline
def transform(matrix: Sparse, values: Lanes1, x: Lanes1, out: Lanes1, lane: int | None) -> None:
    for row in range(len(out)):
        out[row] = row_dot(matrix, values, row, x, lane)


@inline
def dot(a: Lanes1, b: Lanes1, lane: int | None) -> Lanes:
    total = spread(0.0)
    for i in range(len(b)):
        total += read(a, i, lane) * b[i]
    return total
