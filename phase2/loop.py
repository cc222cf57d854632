"""The compiled loop that weights a list of accepted draws."""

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
    """The inputs and outputs of `weigh`, with an entry for each accepted draw, and its workspace."""

    key: int  # of the chain; with a draw's index it fixes that draw's random stream
    theta: Floats2
    indexes: Ints  # the draws' positions in the jump chain
    particles: Ints  # 0 asks only for the approximation's mean
    repeats: Ints  # independent estimates to average
    log_estimate: Floats  # output: log |V_k|
    sign: Floats  # output: the sign of V_k, left at 0 where V_k is 0 or not asked for
    faults: Ints  # output: a bit for each kind of fault
    trajectories: TrajectoryColumns
    approx: Column  # output: the latent states' mean under the approximation
    mean_from_path: bool  # whether the means come from the drawn paths, and not from all the particles
    pooled: Trajectory  # workspace for the average of repeated estimates
    stream: Words


@helper
def _scale(values: Floats, factor: float) -> None:
    for i in range(len(values)):
        values[i] *= factor


@helper
def _add(total: Floats, keep: float, values: Floats, factor: float) -> None:
    """total ← keep × total + factor × values. With keep = 0 the old total is ignored, even if it is not finite."""
    for i in range(len(total)):
        total[i] = (keep * total[i] if keep else 0.0) + factor * values[i]


@helper
def _average(estimator: Estimator, batch: Batch, lane: int, row: int, key: int) -> float:
    """Average the row's repeated estimates V. Returns log |mean of V|, and fills `batch.pooled`.

    The pooled means are weighted by V. The pooled paths are those of one estimate, drawn with a chance in proportion to
    |V|.
    """
    one = estimator.trajectory
    pooled = batch.pooled
    log_largest = -math.inf
    total = 0.0
    total_size = 0.0
    batch.stream[0] = subkey(key, -1)
    for repeat in range(batch.repeats[row]):
        value = estimate(estimator, lane, batch.particles[row], subkey(key, repeat))
        if value > -math.inf:
            trace(estimator, lane)
            # The sums are kept relative to the largest |V| so far. `keep` rescales them when that changes.
            keep = math.exp(min(log_largest - value, 0.0))
            size = math.exp(min(value - log_largest, 0.0))
            log_largest = max(log_largest, value)
            total = keep * total + one.sign[0] * size
            total_size = keep * total_size + size
            _add(flat(pooled.mean), keep, flat(one.mean), one.sign[0] * size)
            _add(pooled.coefficient_means, keep, one.coefficient_means, one.sign[0] * size)
            if uniform(batch.stream) * total_size < size:
                copy(flat(one.path), flat(pooled.path))
                copy(one.final, pooled.final)
                copy(one.coefficients, pooled.coefficients)
                _add(pooled.share, 0.0, one.share, one.sign[0])
    if log_largest == -math.inf:
        return log_largest
    # Signed estimates can cancel exactly. Their parts are stored as multiples of the total, so it must not be 0.
    total = total or 1e-12
    _scale(flat(pooled.mean), 1.0 / total)
    _scale(pooled.coefficient_means, 1.0 / total)
    _scale(pooled.share, total_size / total)
    pooled.sign[0] = math.copysign(1.0, total)
    return log_largest + math.log(abs(total) / batch.repeats[row])


@helper
def _mean_from_path(trajectory: Trajectory) -> None:
    """Replace the trajectory's means with Σ share × path, and with the drawn coefficients."""
    copy(trajectory.coefficients, trajectory.coefficient_means)
    for draw in range(len(trajectory.share)):
        keep = 1.0 if draw > 0 else 0.0
        _add(flat(trajectory.mean), keep, flat(trajectory.path[draw]), trajectory.share[draw])


@entry
def weigh(estimator: Estimator, batch: Batch) -> None:
    """Estimate the likelihood V_k at each accepted draw of the batch, and fill the batch's outputs."""
    for start in range(0, len(batch.indexes), WIDTH):
        count = min(WIDTH, len(batch.indexes) - start)
        prepare(estimator, batch.theta, start, count)
        for lane in range(count):
            row = start + lane
            trajectory = estimator.trajectory
            key = subkey(batch.key, batch.indexes[row])
            faults = estimator.faults
            faults[UNCONVERGED] = 0
            faults[NOT_A_NUMBER] = 0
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
