"""What both phases ask of a model: a likelihood, or an estimate of it, and the states that go with it."""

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
    """The states of one estimate V. Σ share · f(path) estimates E[f | θ]; only signed schemes need several draws."""

    sign: Floats  # (1,) of V
    path: Floats3  # (draw, time, component)
    share: Floats  # (draw,), summing to 1 on average
    mean: Floats2  # (time, component), from all the particles
    approx: Floats2  # (time, component), the mean under the Gaussian approximation, or empty
    lag_covariance: Floats2  # (time, component), with the time before, or empty
    final: Floats  # the whole state of path 0 at the last time, for forecasts
    coefficients: Floats  # those that Phase 1 integrates out, as drawn with path 0
    coefficient_means: Floats


def new_trajectory(
    steps: int,
    components: int,
    dimension: int,
    draws: int = 1,
    approx: bool = False,
    lags: bool = False,
    coefficients: int = 0,
) -> Trajectory:
    return Trajectory(
        sign=np.ones(1),
        path=np.zeros((draws, steps, components)),
        share=np.ones(draws),
        mean=np.zeros((steps, components)),
        approx=np.zeros((steps * approx, components)),
        lag_covariance=np.zeros((steps * lags, components)),
        final=np.zeros(dimension),
        coefficients=np.zeros(coefficients),
        coefficient_means=np.zeros(coefficients),
    )


class Estimator(Struct):
    """Three functions of one `context`.

    prepare(θ)                      the work that eight values of θ can share lanes for
    estimate(lane, particles, key)  log |V| for one of them, a function of θ and the key alone;
                                    with no particles, a filter only fills `trajectory.approx`
    trace(lane)                     fills `trajectory` for the latest estimate
    """

    context: Context
    prepare: Annotated[Any, pointer(None, Context, Lanes1)]
    estimate: Annotated[Any, pointer(float, Context, int, int, int)]
    trace: Annotated[Any, pointer(None, Context, int)]
    trajectory: Trajectory
    faults: Ints
    theta: Lanes1  # every parameter, the free ones first; `prepare` may write the integrated ones


def new_faults() -> np.ndarray:
    return np.zeros(len(FAULTS), np.int64)


def theta_lanes(values: np.ndarray) -> np.ndarray:
    theta = lanes_array(len(values))
    theta[:] = values[:, None]
    return theta


@kernel
def nothing_shared(context: Context, theta: Lanes1) -> None:
    pass


@kernel
def no_trace(context: Context, lane: int) -> None:
    pass


@helper
def prepare(estimator: Estimator, free: Floats2, start: int, count: int) -> None:
    """Put `count` rows of free parameters into the lanes; spare lanes repeat the last."""
    for lane in range(WIDTH):
        for i in range(free.shape[1]):
            estimator.theta[i, lane] = free[start + min(lane, count - 1), i]
    call(estimator.prepare, estimator.context, estimator.theta)


@inline
def estimate(estimator: Estimator, lane: int, particles: int, key: int) -> float:
    value = call(estimator.estimate, estimator.context, lane, particles, key)
    if not value < math.inf:
        estimator.faults[NOT_A_NUMBER] += 1
        return -math.inf
    return value


@inline
def trace(estimator: Estimator, lane: int) -> None:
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
    """log |V| for each row of free parameters. By default each row has the key's stream of its own number."""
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
    """The trajectories of independent runs at one θ."""
    paths = []
    row = np.array(free[None], np.float64)
    for run in range(runs):
        _sample_path(estimator, row, particles, key ^ run, run > 0)
        paths.append(estimator.trajectory.path[0].copy())
    return np.array(paths)


class Column(Struct):
    """An output array with a row for each state, in one of two precisions; the other has no width."""

    singles: Singles2
    doubles: Floats2


def column(array: np.ndarray | None) -> Column:
    singles = np.zeros((0, 0), np.float32)
    doubles = np.zeros((0, 0))
    if array is None:
        return Column(singles, doubles)
    rows = array.reshape(len(array), math.prod(array.shape[1:]))
    return Column(rows, doubles) if array.dtype == np.float32 else Column(singles, rows)


@helper
def save(target: Column, row: int, values: Floats) -> None:
    for i in range(target.singles.shape[1]):
        target.singles[row, i] = values[i]
    for i in range(target.doubles.shape[1]):
        target.doubles[row, i] = values[i]


class TrajectoryColumns(Struct):
    path: Column
    share: Column
    mean: Column
    lag_covariance: Column
    final: Column
    coefficients: Column
    coefficient_means: Column


def trajectory_columns(arrays: dict[str, np.ndarray]) -> TrajectoryColumns:
    """Columns that write into `arrays`; a part with no array there is dropped."""
    return TrajectoryColumns(*(column(arrays.get(name)) for name in TrajectoryColumns.numba_type.fields))


@helper
def save_trajectory(columns: TrajectoryColumns, row: int, trajectory: Trajectory) -> None:
    save(columns.path, row, flat(trajectory.path))
    save(columns.share, row, trajectory.share)
    save(columns.mean, row, flat(trajectory.mean))
    save(columns.lag_covariance, row, flat(trajectory.lag_covariance))
    save(columns.final, row, trajectory.final)
    save(columns.coefficients, row, trajectory.coefficients)
    save(columns.coefficient_means, row, trajectory.coefficient_means)


@kernel
def _one(context: Context, lane: int, particles: int, key: int) -> float:
    return 0.0


def flat_estimator(theta: np.ndarray) -> Estimator:
    """A likelihood of 1."""
    return Estimator(None, nothing_shared, _one, no_trace, new_trajectory(0, 0, 0), new_faults(), theta_lanes(theta))
