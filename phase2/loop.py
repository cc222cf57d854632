"""The compiled loop that weights a list of accepted states."""

import math

from ismcmc.compiler.decorators import entry, helper
from ismcmc.compiler.lanes import WIDTH
from ismcmc.compiler.structs import Struct
from ismcmc.compiler.views import Floats, Floats2, Ints, Words, flat
from ismcmc.kernels.arrays import copy
from ismcmc.kernels.estimator import (
    Column,
    Estimator,
    Trajectory,
    TrajectoryColumns,
    estimate,
    prepare,
    save,
    save_trajectory,
    trace,
)
from ismcmc.kernels.faults import NOT_A_NUMBER, UNCONVERGED
from ismcmc.kernels.random.streams import subkey, uniform


class Batch(Struct):
    key: int  # of the chain; with a state's index it fixes that state's stream
    theta: Floats2
    indexes: Ints
    particles: Ints  # 0 asks only for the approximation's mean
    repeats: Ints  # independent estimates to average
    log_estimate: Floats
    sign: Floats
    faults: Ints  # a bit for each kind
    trajectories: TrajectoryColumns
    approx: Column
    mean_from_path: bool
    pooled: Trajectory
    stream: Words


@helper
def _scale(values: Floats, factor: float) -> None:
    for i in range(len(values)):
        values[i] *= factor


@helper
def _add(total: Floats, keep: float, values: Floats, factor: float) -> None:
    for i in range(len(total)):
        total[i] = (keep * total[i] if keep else 0.0) + factor * values[i]


@helper
def _average(estimator: Estimator, batch: Batch, lane: int, row: int, key: int) -> float:
    """The mean of several estimates, in `pooled`, with the paths of one that is drawn by its size."""
    one = estimator.trajectory
    pooled = batch.pooled
    top = -math.inf
    total = 0.0
    sizes = 0.0
    batch.stream[0] = subkey(key, -1)
    for repeat in range(batch.repeats[row]):
        value = estimate(estimator, lane, batch.particles[row], subkey(key, repeat))
        if value > -math.inf:
            trace(estimator, lane)
            keep = math.exp(min(top - value, 0.0))
            size = math.exp(min(value - top, 0.0))
            top = max(top, value)
            total = keep * total + one.sign[0] * size
            sizes = keep * sizes + size
            _add(flat(pooled.mean), keep, flat(one.mean), one.sign[0] * size)
            _add(pooled.coefficient_means, keep, one.coefficient_means, one.sign[0] * size)
            if uniform(batch.stream) * sizes < size:
                copy(flat(one.path), flat(pooled.path))
                copy(one.final, pooled.final)
                copy(one.coefficients, pooled.coefficients)
                _add(pooled.share, 0.0, one.share, one.sign[0])
    if top == -math.inf:
        return top
    total = total or 1e-12  # the parts still count, as multiples of the total
    _scale(flat(pooled.mean), 1.0 / total)
    _scale(pooled.coefficient_means, 1.0 / total)
    _scale(pooled.share, sizes / total)
    pooled.sign[0] = math.copysign(1.0, total)
    return top + math.log(abs(total) / batch.repeats[row])


@helper
def _mean_from_path(trajectory: Trajectory) -> None:
    copy(trajectory.coefficients, trajectory.coefficient_means)
    for draw in range(len(trajectory.share)):
        _add(flat(trajectory.mean), 1.0 * (draw > 0), flat(trajectory.path[draw]), trajectory.share[draw])


@entry
def weigh(estimator: Estimator, batch: Batch) -> None:
    for start in range(0, len(batch.indexes), WIDTH):
        count = min(WIDTH, len(batch.indexes) - start)
        prepare(estimator, batch.theta, start, count)
        for lane in range(count):
            row = start + lane
            trajectory = estimator.trajectory
            key = subkey(batch.key, batch.indexes[row])
            faults = estimator.faults
            faults[UNCONVERGED] = faults[NOT_A_NUMBER] = 0
            if batch.repeats[row] > 1:
                value = _average(estimator, batch, lane, row, key)
                trajectory = batch.pooled
            else:
                value = estimate(estimator, lane, batch.particles[row], subkey(key, 0))
                if batch.particles[row] and value > -math.inf:
                    trace(estimator, lane)
            save(batch.approx, row, flat(estimator.trajectory.approx))
            batch.log_estimate[row] = value
            batch.faults[row] = (faults[UNCONVERGED] > 0) << UNCONVERGED | (faults[NOT_A_NUMBER] > 0) << NOT_A_NUMBER
            if batch.particles[row] and value > -math.inf:
                batch.sign[row] = trajectory.sign[0]
                if batch.mean_from_path:
                    _mean_from_path(trajectory)
                save_trajectory(batch.trajectories, row, trajectory)
