"""The backward pass of `kalman`, for data that are far more precise than the state noise.

There Ω is a small difference of huge numbers. This is the square-root information filter of Dyer and McReynolds, as in
Bierman's book: the later data are a triangle of rows (r, b), with log density ω · x − ½ Σ (b − r · x)², and each step
rotates them and subtracts nothing. It costs d³ a row, where the usual pass costs d².
"""

import math

from ismcmc.compiler.decorators import helper, kernel
from ismcmc.compiler.lanes import spread, where
from ismcmc.compiler.views import Lanes1, Lanes2, window
from ismcmc.kernels.arrays import copy, fill
from ismcmc.kernels.gaussian.kalman import Smoother, signal_offset
from ismcmc.kernels.gaussian.systems import add_row, first_source, row_dot, source_precision, step_into, values_at
from ismcmc.kernels.observations import observed


@helper
def _rotate(kept: Lanes1, cleared: Lanes1, column: int) -> None:
    """A Givens rotation that leaves `cleared` with 0 in this column."""
    length = math.sqrt(kept[column] * kept[column] + cleared[column] * cleared[column])
    cosine = where(length == 0.0, 1.0, kept[column] / length)
    sine = where(length == 0.0, 0.0, cleared[column] / length)
    for j in range(len(kept)):
        kept[j], cleared[j] = cosine * kept[j] + sine * cleared[j], cosine * cleared[j] - sine * kept[j]
    cleared[column] = 0.0


@helper
def _insert(triangle: Lanes2, row: Lanes1) -> None:
    for i in range(len(triangle)):
        _rotate(triangle[i], row, i)


@kernel
def backward_by_roots(smoother: Smoother) -> None:
    """A row of `roots` is r, then b, then the coefficient of the noise source in hand."""
    system = smoother.system
    data = smoother.data
    loading = smoother.system.loading
    d = smoother.system.dimension
    triangle = window(smoother.roots[0], 0, (d, d + 2))
    pulled = window(smoother.roots[d], 0, (d, d + 2))
    row = smoother.roots[2 * d]
    omega = smoother.x
    spare = smoother.vector
    fill(omega, 0.0)
    for i in range(d):
        fill(triangle[i], 0.0)
    for t in range(len(data.y) - 1, -1, -1):
        for series in range(data.y.shape[1]):
            if observed(data, t, series):
                point = smoother.point[t, series]
                slope = smoother.slope[t, series]
                root = math.sqrt(smoother.curvature[t, series])
                # With next to no curvature, the slope would put b out of sight.
                in_row = abs(slope) < 1e6 * root * root * (1.0 + abs(point))
                fill(row, 0.0)
                add_row(loading, values_at(loading, t), series, root, row, None)
                row[d] = root * (point - signal_offset(smoother, t, series)) + where(in_row, slope / root, 0.0)
                _insert(triangle, row)
                add_row(loading, values_at(loading, t), series, where(in_row, 0.0, slope), omega, None)

        step = step_into(system, t)
        noise = values_at(step.noise, t - 1)
        for k in range(step.noise.rows - 1, -1, -1):
            fill(row, 0.0)
            row[d + 1] = spread(source_precision(system, t, k))
            for i in range(d - 1, -1, -1):
                triangle[i, d + 1] = row_dot(step.noise, noise, k, triangle[i], None)
                _rotate(row, triangle[i], d + 1)
            source = first_source(system, t) + k
            sd = 1.0 / row[d + 1]
            pull = row_dot(step.noise, noise, k, omega, None)
            smoother.variance[source], smoother.shift[source] = sd * sd, sd * (row[d] + sd * pull)
            for i in range(d):
                smoother.gain[source, i] = sd * row[i]
                omega[i] -= pull * sd * row[i]

        if t:
            transition = values_at(step.transition, t - 1)
            copy(omega, spare)
            fill(omega, 0.0)
            for i in range(d):
                add_row(step.transition, transition, i, spare[i], omega, None)
                fill(pulled[i], 0.0)
                for j in range(i, d):
                    add_row(step.transition, transition, j, triangle[i, j], pulled[i], None)
                drift = row_dot(step.intercept, values_at(step.intercept, t - 1), 0, triangle[i], None)
                pulled[i, d] = triangle[i, d] - drift
                fill(triangle[i], 0.0)
            for i in range(d):
                _insert(triangle, pulled[i])
