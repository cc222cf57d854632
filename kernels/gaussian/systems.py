"""Linear-Gaussian dynamics in sparse form, for eight values of θ.

    x_1 = a + R_1 ε,    x_{t+1} = c_t + T_t x_t + R_t ε,    signal_t = d_t + Z_t x_t,    ε ~ N(0, I)

A *source* of noise is one entry of ε, with its column of R. R may have any rank, so singular noise needs no special
case. A diffuse source of R_1 has the constant density 1 / √(2π) in place of N(0, 1), which gives the diffuse likelihood
of Durbin and Koopman's book.

The products at the end take a `lane`, as `observations.read` does. If it is None, each lane uses its own matrix.
Otherwise the matrix of that one lane is applied to all eight vectors.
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

    initial_mean: Floats3  # (1, 1, state): a
    initial_noise: Floats3  # (1, source, state): R_1 transposed
    intercept: Floats3  # (time, 1, state): c
    transition: Floats3  # (time, state, state): T
    noise: Floats3  # (time, source, state): R transposed
    offset: Floats3  # (time, series, 1): d
    loading: Floats3  # (time, series, state): Z
    workspace: Context = None  # of the kernel that fills them, if it needs one


class Sparse(Struct):
    """The entries of `dense` that can be non-zero, in compressed sparse row form, for eight values of θ."""

    dense: Floats3  # (time, row, column), for one θ
    rows: int
    source_row: Ints  # (rows,) each row's index in `dense`, from which empty rows may have been dropped
    starts: Ints  # (rows + 1,) row i has the entries from starts[i] up to starts[i + 1]
    columns: Ints  # (entry,)
    values: Lanes2  # (time, entry)
    varies: bool  # whether the values depend on θ

    fixable = dict.fromkeys(["rows", "starts", "columns"], "value") | {"values": "shape"}


def sparse(dense: np.ndarray, pattern: np.ndarray, drop_empty_rows: bool = False, varies: bool = True) -> Sparse:
    """The `Sparse` form of `dense` (time, row, column), with the entries that the mask `pattern` (row, column) marks.

    Every lane starts with the present values of `dense`.
    """
    kept = np.flatnonzero(pattern.any(axis=1)) if drop_empty_rows else np.arange(len(pattern))
    starts = np.concatenate([[0], np.cumsum(pattern[kept].sum(axis=1))]).astype(np.int64)
    columns = np.ascontiguousarray(np.nonzero(pattern[kept])[1])
    values = lanes_array(len(dense), len(columns))
    values[:] = dense[:, kept][:, pattern[kept], None]
    return Sparse(dense, len(kept), kept, starts, columns, values, varies)


class Step(Struct):
    """One step x ← intercept + transition x + noiseᵀ ε. The first step has the intercept a, and a transition of 0."""

    intercept: Sparse
    transition: Sparse
    noise: Sparse

    fixable = dict.fromkeys(["intercept", "transition", "noise"], "value")


class System(Struct):
    """A linear-Gaussian system for eight values of θ. Its arrays belong to one thread."""

    dimension: int  # of the latent state
    reported: int  # how many leading components of the latent state are stored; the rest are lags
    first: Step  # gives x_1
    later: Step  # gives x_{t+1} from x_t
    offset: Sparse
    loading: Sparse
    build: Annotated[Any, pointer(None, Context, Lanes1)]  # computes the sparse values for each lane of θ
    fill: Annotated[Any, pointer(None, Floats, Matrices)]  # writes the dense `matrices` for one set of `parameters`
    matrices: Matrices
    parameter_index: Ints  # the positions in θ of the system's parameters
    parameters: Floats  # the values of those for one θ, followed by the structure's constants
    small: bool  # whether kernels are compiled for its sizes; see `Structure.is_small`
    first_precision: Floats  # of each source of `first`: 1, or 0 where it is diffuse

    fixable = dict.fromkeys(["dimension", "first", "later", "offset", "loading"], "value")


@dataclass(frozen=True, eq=False)
class Structure:
    """What is the same in a model's system at every θ: the shapes, the patterns of zeros, and the constant entries."""

    fill: Any  # the kernel that writes the matrices for given parameters
    matrices: dict[str, np.ndarray]  # templates for the fields of `Matrices`
    patterns: dict[str, np.ndarray]  # for each, the mask (row, column) of the entries that can be non-zero
    reported: int
    constants: np.ndarray
    diffuse: np.ndarray  # the indexes of the rows of `initial_noise` that are diffuse
    varying: frozenset[str]  # the matrices that `fill` writes
    ones: np.ndarray  # which entries of the transition are 1 at any time and any θ
    assemble: Callable[[], Matrices] | None = None  # makes the `Matrices`, if `fill` needs a workspace in them

    def new_matrices(self) -> Matrices:
        """A fresh copy of the dense matrices, for one thread to fill."""
        if self.assemble:
            return self.assemble()
        return Matrices(**{name: matrix.copy() for name, matrix in self.matrices.items()})

    @functools.cached_property
    def _shared_patterns(self) -> dict[str, np.ndarray] | None:
        """The full patterns that all small systems of this dimension share, or None if this one is not small.

        In a small system the loops over entries would cost more than the arithmetic, so the kernels are compiled with
        the pattern as a constant. Sharing it means that only two such versions are needed.
        """
        dimension = len(self.patterns["transition"])
        full = {name: np.ones_like(pattern) for name, pattern in self.patterns.items()}
        triangle = np.triu(full["transition"])
        full["noise"] = triangle
        full["initial_noise"] = triangle
        fits = (
            len(self.matrices[name]) == 1 and pattern.shape == full[name].shape and (pattern <= full[name]).all()
            for name, pattern in self.patterns.items()
        )
        return full if dimension <= 2 and len(full["loading"]) == 1 and all(fits) else None

    @property
    def is_small(self) -> bool:
        """Whether it is constant in time, with one series, one or two states, and triangular noise matrices."""
        return self._shared_patterns is not None

    def _sparse(self, matrices: Matrices, name: str) -> Sparse:
        pattern = (self._shared_patterns or self.patterns)[name]
        return sparse(
            getattr(matrices, name), pattern, drop_empty_rows=name.endswith("noise"), varies=name in self.varying
        )

    @functools.cached_property
    def _constant_parts(self) -> dict[str, Sparse]:
        """The sparse matrices that do not depend on θ. Nothing writes to them, so all threads share them.

        "nothing" is the matrix of zeros that is the first step's transition.
        """
        matrices = self.new_matrices()
        shape = self.patterns["transition"].shape
        parts = {name: self._sparse(matrices, name) for name in self.matrices if name not in self.varying}
        return parts | {"nothing": sparse(np.zeros((1, *shape)), np.full(shape, self.is_small), varies=False)}

    def parts(self, matrices: Matrices) -> dict[str, Sparse]:
        """The sparse form of every matrix, by name. Those that depend on θ are new, and read from `matrices`."""
        return self._constant_parts | {name: self._sparse(matrices, name) for name in self.varying}


def sized(kernel: Kernel, record: Struct, system: System) -> Kernel:
    """The kernel compiled for the sizes in `record` if the `system` in that record is small, or else the
    general one.
    """
    return kernel.fixed_for(record) if system.small else kernel


def new_system(structure: Structure, parameter_index: np.ndarray) -> System:
    """A `System` for one thread, which reads its parameters at the positions `parameter_index` of θ."""
    matrices = structure.new_matrices()
    parts = structure.parts(matrices)
    is_diffuse = (parts["initial_noise"].source_row[:, None] == structure.diffuse).any(axis=1)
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
        first_precision=np.where(is_diffuse, 0.0, 1.0),
    )


@helper
def _gather(matrix: Sparse, lane: int) -> None:
    """Copy the dense matrix into one lane of the sparse values. Raises if it has a non-zero outside the pattern."""
    if not matrix.varies:
        return
    uncopied = 0  # a count of non-zero entries, kept without a branch because this runs for every θ
    numbers = flat(matrix.dense)
    for i in range(len(numbers)):
        uncopied += numbers[i] != 0.0
    for time in range(len(matrix.dense)):
        for row in range(matrix.rows):
            for entry in range(matrix.starts[row], matrix.starts[row + 1]):
                value = matrix.dense[time, matrix.source_row[row], matrix.columns[entry]]
                matrix.values[time, entry, lane] = value
                uncopied -= value != 0.0
    if uncopied:
        raise ValueError("a system matrix has an entry that was 0 at every trial value of θ; pass sparse=False")


@kernel
def _build(system: System, theta: Lanes1) -> None:
    """Compute the sparse matrices for the θ in each lane, one lane at a time."""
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
    """The step that gives the latent state at time t, which counts from 0. Its values are those at time t − 1."""
    return system.later if t else system.first


@inline
def first_source(system: System, t: int) -> int:
    """The index of time t's first noise source among those of all times, which is how many act before t."""
    return system.first.noise.rows + (t - 1) * system.later.noise.rows if t else 0


@inline
def source_precision(system: System, t: int, k: int) -> float:
    """The prior precision of source k of the step into time t: 1, or 0 if it is diffuse."""
    return 1.0 if t else system.first_precision[k]


@inline
def values_at(matrix: Sparse, t: int) -> Lanes1:
    """(entry,): the matrix's values at time t. A constant matrix has the same for any t, even −1."""
    return matrix.values[t if len(matrix.values) > 1 else 0]


@inline
def row_dot(matrix: Sparse, values: Lanes1, row: int, x: Lanes1, lane: int | None) -> Lanes:
    """matrix[row] · x, where the matrix has the entries `values`."""
    total = spread(0.0)
    for entry in range(matrix.starts[row], matrix.starts[row + 1]):
        total += read(values, entry, lane) * x[matrix.columns[entry]]
    return total


@inline
def add_row(matrix: Sparse, values: Lanes1, row: int, factor: Lanes, x: Lanes1, lane: int | None) -> None:
    """x += factor × matrix[row], where the matrix has the entries `values`."""
    for entry in range(matrix.starts[row], matrix.starts[row + 1]):
        x[matrix.columns[entry]] += factor * read(values, entry, lane)


@inline
def transform(matrix: Sparse, values: Lanes1, x: Lanes1, out: Lanes1, lane: int | None) -> None:
    """out = matrix x, where the matrix has the entries `values`."""
    for row in range(len(out)):
        out[row] = row_dot(matrix, values, row, x, lane)


@inline
def dot(a: Lanes1, b: Lanes1, lane: int | None) -> Lanes:
    """a · b, over the length of b. If a `lane` is given, only that lane of `a` is used."""
    total = spread(0.0)
    for i in range(len(b)):
        total += read(a, i, lane) * b[i]
    return total
