"""The backward pass of `kalman.py` in square-root form, for data that are far more precise than the state noise.

With such data the usual pass computes Ω as a small difference of huge numbers. This is the square-root information
filter of Dyer and McReynolds, as in Bierman's book. The log likelihood of the later data is ω · x − ½ Σ (b − r · x)²,
where the rows (r, b) form an upper triangle. Each step only rotates those rows, so nothing cancels. For d states it
costs d³ at each time, where the usual pass costs d².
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
    """Apply to the two rows the Givens rotation that leaves `cleared` with 0 in this column."""
    length = math.sqrt(kept[column] * kept[column] + cleared[column] * cleared[column])
    cosine = where(length == 0.0, 1.0, kept[column] / length)
    sine = where(length == 0.0, 0.0, cleared[column] / length)
    for j in range(len(kept)):
        new_kept = cosine * kept[j] + sine * cleared[j]
        new_cleared = cosine * cleared[j] - sine * kept[j]
        kept[j] = new_kept
        cleared[j] = new_cleared
    cleared[column] = 0.0


@helper
def _insert(triangle: Lanes2, row: Lanes1) -> None:
    """Add the row's information to the triangle, by rotations that clear the row."""
    for i in range(len(triangle)):
        _rotate(triangle[i], row, i)


@kernel
def backward_square_root(smoother: Smoother) -> None:
    """Fill `gain`, `shift` and `variance` for every source, as `kalman.backward` does.

    A row of `roots` has d + 2 entries: r, then b, then the coefficient of the source that is being integrated out. Its
    first d rows are the triangle, the next d are for the triangle times T, and the last is the row being worked on.
    """
    system = smoother.system
    data = smoother.data
    loading = smoother.system.loading
    d = smoother.system.dimension
    triangle = window(smoother.roots[0], 0, (d, d + 2))
    transformed = window(smoother.roots[d], 0, (d, d + 2))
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
                # The slope enters b as slope / √curvature. With almost no curvature that would be huge and swamp
                # the rest of b, so the slope then goes into ω.
                in_row = abs(slope) < 1e6 * root * root * (1.0 + abs(point))
                fill(row, 0.0)
                add_row(loading, values_at(loading, t), series, root, row, None)
                row[d] = root * (point - signal_offset(smoother, t, series)) + where(in_row, slope / root, 0.0)
                _insert(triangle, row)
                add_row(loading, values_at(loading, t), series, where(in_row, 0.0, slope), omega, None)

        # Integrate out each source: rotate its coefficients into `row`, which then gives its law given x.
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
            score = row_dot(step.noise, noise, k, omega, None)
            variance = sd * sd
            shift = sd * (row[d] + sd * score)
            smoother.variance[source] = variance
            smoother.shift[source] = shift
            for i in range(d):
                smoother.gain[source, i] = sd * row[i]
                omega[i] -= score * sd * row[i]

        # Go back through the transition: ω ← Tᵀ ω and (r, b) ← (Tᵀ r, b − r · c). Then make the rows a triangle again.
        if t:
            transition = values_at(step.transition, t - 1)
            copy(omega, spare)
            fill(omega, 0.0)
            for i in range(d):
                add_row(step.transition, transition, i, spare[i], omega, None)
                fill(transformed[i], 0.0)
                for j in range(i, d):
                    add_row(step.transition, transition, j, triangle[i, j], transformed[i], None)
                drift = row_dot(step.intercept, values_at(step.intercept, t - 1), 0, triangle[i], None)
                transformed[i, d] = triangle[i, d] - drift
                fill(triangle[i], 0.0)
            for i in range(d):
                _insert(triangle, transformed[i])
