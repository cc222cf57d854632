"""`Estimator`, the interface through which both phases get a model's likelihood and its latent trajectories.

This module also has the Python functions that evaluate an estimator, and the columns in which trajectories are saved.
"""

import math
from typing import Annotated, Any

import numpy as np

from ismcmc.compiler.decorators import entry, helper, inline, kernel
from ismcmc.compiler.lanes import WIDTH
from ismcmc.compiler.structs import Context, Struct, call, pointer
from ismcmc.compiler.views import Floats, Floats2, Floats3, Ints, Lanes1, Singles2, flat, lanes_array
from ismcmc.kernels.faults import FAULTS, NOT_A_NUMBER
from ismcmc.kernels.random.streams import subkey


class Trajectory(Struct):
    """The latent states that go with one likelihood estimate V.

    Σ_d share[d] f(path[d]) estimates E[f(x) | θ, y]. Only the schemes whose V can be negative need more than one draw
    d.
    """

    sign: Floats  # (1,) the sign of V
    path: Floats3  # (draw, time, component)
    share: Floats  # (draw,) the weight of each path; they sum to 1 on average
    mean: Floats2  # (time, component): the smoothed mean, from all the particles
    approx: Floats2  # (time, component), the mean under the Gaussian approximation, or empty
    lag_covariance: Floats2  # (time, component): Cov(x_t, x_{t−1}), or empty
    final: Floats  # (dimension,) the whole latent state of path 0 at the last time, for forecasts
    coefficients: Floats  # (coefficient,) those that Phase 1 integrates out, as drawn with path 0
    coefficient_means: Floats  # (coefficient,) their posterior means given θ


def new_trajectory(
    steps: int,
    components: int,
    dimension: int,
    draws: int = 1,
    approx: bool = False,
    lags: bool = False,
    coefficients: int = 0,
) -> Trajectory:
    """A blank `Trajectory` of `steps` times, which reports `components` of the latent state's `dimension` entries.

    Its `approx` has rows only if `approx` is set, and its `lag_covariance` only if `lags` is.
    """
    return Trajectory(
        sign=np.ones(1),
        path=np.zeros((draws, steps, components)),
        share=np.ones(draws),
        mean=np.zeros((steps, components)),
        approx=np.zeros((steps if approx else 0, components)),
        lag_covariance=np.zeros((steps if lags else 0, components)),
        final=np.zeros(dimension),
        coefficients=np.zeros(coefficients),
        coefficient_means=np.zeros(coefficients),
    )


class Estimator(Struct):
    """A likelihood, or an estimator of it, as three compiled functions whose first argument is `context`.

    prepare(θ)                      does the work that can be done for eight values of θ at once, one in each lane
    estimate(lane, particles, key)  returns log |V| for the θ in that lane; its randomness comes from `key` alone.
                                    With no particles, a filter only fills `trajectory.approx`
    trace(lane)                     fills `trajectory` for the latest estimate
    """

    context: Context
    prepare: Annotated[Any, pointer(None, Context, Lanes1)]
    estimate: Annotated[Any, pointer(float, Context, int, int, int)]
    trace: Annotated[Any, pointer(None, Context, int)]
    trajectory: Trajectory
    faults: Ints  # (fault,) how often each of `FAULTS` has occurred
    theta: Lanes1  # every parameter, the free ones first; `prepare` may write the integrated ones


def new_faults() -> np.ndarray:
    """(fault,): a count of zero for each of `FAULTS`."""
    return np.zeros(len(FAULTS), np.int64)


def theta_lanes(values: np.ndarray) -> np.ndarray:
    """(parameter, lane): the parameter vector `values`, repeated in every lane."""
    theta = lanes_array(len(values))
    theta[:] = values[:, None]
    return theta


@kernel
def nothing_shared(context: Context, theta: Lanes1) -> None:
    """The `prepare` of an estimator that does all its work in `estimate`."""


@kernel
def no_trace(context: Context, lane: int) -> None:
    """The `trace` of an estimator that has no trajectory, or that fills it in `estimate`."""


@helper
def prepare(estimator: Estimator, free: Floats2, start: int, count: int) -> None:
    """Prepare the estimator for `count` ≤ 8 rows of `free` (row, free parameter), from the row `start` on.

    Each row goes into one lane of `estimator.theta`, and any spare lanes repeat the last row.
    """
    for lane in range(WIDTH):
        for i in range(free.shape[1]):
            estimator.theta[i, lane] = free[start + min(lane, count - 1), i]
    call(estimator.prepare, estimator.context, estimator.theta)


@inline
def estimate(estimator: Estimator, lane: int, particles: int, key: int) -> float:
    """log |V| for the prepared θ in `lane`. A value of NaN or +∞ is counted as a fault, and −∞ is returned for it."""
    value = call(estimator.estimate, estimator.context, lane, particles, key)
    if not value < math.inf:
        estimator.faults[NOT_A_NUMBER] += 1
        return -math.inf
    return value


@inline
def trace(estimator: Estimator, lane: int) -> None:
    """Fill `estimator.trajectory` for the latest estimate, which must have been of this lane."""
    call(estimator.trace, estimator.context, lane)


@entry
def _evaluate(estimator: Estimator, free: Floats2, particles: int, key: int, streams: Ints, out: Floats) -> None:
    for start in range(0, len(free), WIDTH):
        count = min(WIDTH, len(free) - start)
        prepare(estimator, free, start, count)
        for lane in range(count):
            out[start + lane] = estimate(estimator, lane, particles, subkey(key, streams[start + lane]))


def evaluate(
    estimator: Estimator, free: np.ndarray, particles: int = 0, key: int = 0, streams: np.ndarray | None = None
) -> np.ndarray:
    """(row,): log |V| for each row of `free` (row, free parameter).

    Row i draws its random numbers from `subkey(key, streams[i])`. By default streams[i] = i.
    """
    out = np.empty(len(free))
    streams = np.arange(len(free)) if streams is None else streams
    _evaluate(estimator, np.ascontiguousarray(free, np.float64), particles, key, streams, out)
    return out


@entry
def _sample_path(estimator: Estimator, free: Floats2, particles: int, key: int, is_prepared: bool) -> None:
    if not is_prepared:
        prepare(estimator, free, 0, 1)
    estimate(estimator, 0, particles, subkey(key, 0))
    trace(estimator, 0)


def sample_paths(estimator: Estimator, free: np.ndarray, particles: int, key: int, runs: int) -> np.ndarray:
    """(run, time, component): one trajectory from each of `runs` independent runs at the free parameters `free`."""
    paths = []
    row = np.array(free[None], np.float64)
    for run in range(runs):
        _sample_path(estimator, row, particles, key ^ run, run > 0)
        paths.append(estimator.trajectory.path[0].copy())
    return np.array(paths)


class Column(Struct):
    """An output array (accepted draw, value), in single or double precision.

    It has a field for each precision, so that one compiled function can write both. The unused field has width 0.
    """

    singles: Singles2
    doubles: Floats2


def column(array: np.ndarray | None) -> Column:
    """A `Column` that writes into `array` (accepted draw, ...). For None, one that discards what it is given."""
    singles = np.zeros((0, 0), np.float32)
    doubles = np.zeros((0, 0))
    if array is None:
        return Column(singles, doubles)
    rows = array.reshape(len(array), math.prod(array.shape[1:]))
    return Column(rows, doubles) if array.dtype == np.float32 else Column(singles, rows)


@helper
def save(target: Column, row: int, values: Floats) -> None:
    """Write `values` into one row of the column, in the column's precision."""
    for i in range(target.singles.shape[1]):
        target.singles[row, i] = values[i]
    for i in range(target.doubles.shape[1]):
        target.doubles[row, i] = values[i]


class TrajectoryColumns(Struct):
    """Where trajectories are saved: a `Column` for each stored field of `Trajectory`."""

    path: Column
    share: Column
    mean: Column
    lag_covariance: Column
    final: Column
    coefficients: Column
    coefficient_means: Column


def trajectory_columns(arrays: dict[str, np.ndarray]) -> TrajectoryColumns:
    """Columns that write into `arrays`, which are named as the fields are. A field with no array is not saved."""
    return TrajectoryColumns(*(column(arrays.get(name)) for name in TrajectoryColumns.numba_type.fields))


@helper
def save_trajectory(columns: TrajectoryColumns, row: int, trajectory: Trajectory) -> None:
    """Write each field of the trajectory, flattened, into one row of its column."""
    save(columns.path, row, flat(trajectory.path))
    save(columns.share, row, trajectory.share)
    save(columns.mean, row, flat(trajectory.mean))
    save(columns.lag_covariance, row, flat(trajectory.lag_covariance))
    save(columns.final, row, trajectory.final)
    save(columns.coefficients, row, trajectory.coefficients)
    save(columns.coefficient_means, row, trajectory.coefficient_means)


@kernel
def _log_of_one(context: Context, lane: int, particles: int, key: int) -> float:
    return 0.0


def flat_estimator(theta: np.ndarray) -> Estimator:
    """An `Estimator` whose likelihood is 1 at every θ, so that the posterior is the prior."""
    return Estimator(
        None, nothing_shared, _log_of_one, no_trace, new_trajectory(0, 0, 0), new_faults(), theta_lanes(theta)
    )
