"""The Kalman recursions, in information form, for eight values of θ at once.

This is the backward information filter of two-filter smoothing, followed by a forward pass; its results are those of
the Kalman smoother in Durbin and Koopman's book, with the observations taken one at a time.

Each observation is replaced by log g̃(s) = slope (s − point) − ½ curvature (s − point)². A missing
value or a zero return has no curvature, which this form takes in its stride.

`backward` carries the information (Ω, ω) that later data hold about the state, and takes in the noise
sources R_k one at a time. That leaves the smoothing law as a forward recursion:

    ε_k | x ~ N(shift − gain · x, variance),    x ← x + R_k ε_k

`forward` follows its mean, and the ψ-APF draws from it.
"""

import math
from typing import Annotated, Any

import numpy as np

from ismcmc.compiler.decorators import helper, inline
from ismcmc.compiler.lanes import WIDTH, Lanes, spread, where
from ismcmc.compiler.structs import Context, Struct, call, pointer
from ismcmc.compiler.views import Lanes1, Lanes2, lanes_array, scratch
from ismcmc.kernels.arrays import copy, fill
from ismcmc.kernels.gaussian.systems import (
    Sparse,
    System,
    add_row,
    dot,
    first_source,
    row_dot,
    source_precision,
    step_into,
    transform,
    values_at,
)
from ismcmc.kernels.observations import Observations, observed, regression
from ismcmc.kernels.special import log

# Where the data shrink a noise variance further than this, too few digits of Ω are left, and `roots` must serve.
_LEAST_VARIANCE = 1e-13


class Smoother(Struct):
    system: System
    data: Observations
    point: Lanes2  # (time, series)
    slope: Lanes2
    curvature: Lanes2
    change: Lanes2  # the smoothed signal less `point`
    gain: Lanes2  # (source, state)
    shift: Lanes1
    variance: Lanes1
    states: Lanes2  # (time, reported): the smoothed mean
    energy: Lanes1  # (1,) Σ ε² along it, but for the diffuse sources
    x: Lanes1  # after `forward`, the whole smoothed state at the last time
    vector: Lanes1
    matrix: Lanes2
    spare: Lanes2
    precise: bool  # whether `by_roots` makes the backward pass
    by_roots: Annotated[Any, pointer(None, Context)]
    roots: Lanes2
    opening: int  # the first rows, which pin a diffuse start down and so have to keep some curvature

    fixable = dict.fromkeys(["point", "slope", "curvature", "change", "gain"], "width")
    fixable |= {"system": "value", "data": "value", "x": "shape"}


def new_smoother(system: System, data: Observations, by_roots: Any = None, opening: int = 0) -> Smoother:
    steps, series = data.y.shape
    dimension = system.dimension
    sources = system.first.noise.rows + (steps - 1) * system.later.noise.rows
    return Smoother(
        system,
        data,
        lanes_array(steps, series),
        lanes_array(steps, series),
        lanes_array(steps, series),
        lanes_array(steps, series),
        lanes_array(sources, dimension),
        lanes_array(sources),
        lanes_array(sources),
        lanes_array(steps, system.reported),
        lanes_array(1),
        lanes_array(dimension),
        lanes_array(dimension),
        lanes_array(dimension, dimension),
        lanes_array(dimension, dimension),
        by_roots is not None,
        by_roots,
        lanes_array((2 * dimension + 1) * (by_roots is not None), dimension + 2),
        opening,
    )


@inline
def signal_offset(smoother: Smoother, t: int, series: int) -> Lanes:
    total = regression(smoother.data, t, series)
    offset = smoother.system.offset
    for entry in range(offset.starts[series], offset.starts[series + 1]):
        total += values_at(offset, t)[entry]
    return total


@inline
def _times_row(symmetric: Lanes2, matrix: Sparse, values: Lanes1, row: int, out: Lanes1) -> None:
    for i in range(len(out)):
        out[i] = row_dot(matrix, values, row, symmetric[i], None)


@inline
def _pull_through(transition: Sparse, values: Lanes1, source: Lanes2, out: Lanes2) -> None:
    """out = Tᵀ sourceᵀ."""
    for i in range(len(out)):
        fill(out[i], 0.0)
    for row in range(transition.rows):
        for entry in range(transition.starts[row], transition.starts[row + 1]):
            target = out[transition.columns[entry]]
            value = values[entry]
            for j in range(len(out)):
                target[j] += value * source[j, row]


@helper
def backward(smoother: Smoother) -> None:
    if smoother.precise:
        call(smoother.by_roots, smoother)
        return
    system = smoother.system
    data = smoother.data
    loading = smoother.system.loading
    dimension = system.dimension
    information = scratch(smoother.matrix, dimension)
    spare = scratch(smoother.spare, dimension)
    omega = scratch(smoother.x, dimension)
    u = scratch(smoother.vector, dimension)
    fill(omega, 0.0)
    for i in range(dimension):
        fill(information[i], 0.0)
    for t in range(len(data.y) - 1, -1, -1):
        z = values_at(loading, t)
        for series in range(data.y.shape[1]):
            if observed(data, t, series):
                curvature = smoother.curvature[t, series]
                pull = smoother.slope[t, series] + curvature * (
                    smoother.point[t, series] - signal_offset(smoother, t, series)
                )
                add_row(loading, z, series, pull, omega, None)
                for entry in range(loading.starts[series], loading.starts[series + 1]):
                    add_row(loading, z, series, curvature * z[entry], information[loading.columns[entry]], None)

        step = step_into(system, t)
        noise = values_at(step.noise, t - 1)
        for k in range(step.noise.rows - 1, -1, -1):
            source = first_source(system, t) + k
            _times_row(information, step.noise, noise, k, u)
            variance = 1.0 / (source_precision(system, t, k) + max(row_dot(step.noise, noise, k, u, None), 0.0))
            shift = variance * row_dot(step.noise, noise, k, omega, None)
            smoother.variance[source] = variance
            smoother.shift[source] = shift
            for i in range(dimension):
                gain = u[i] * variance
                smoother.gain[source, i] = gain
                omega[i] -= u[i] * shift
                for j in range(i + 1):
                    information[j, i] = information[i, j] = information[i, j] - gain * u[j]

        if t:
            transition = values_at(step.transition, t - 1)
            _times_row(information, step.intercept, values_at(step.intercept, t - 1), 0, u)
            for i in range(dimension):
                u[i] = omega[i] - u[i]
                omega[i] = 0.0
            for i in range(dimension):
                add_row(step.transition, transition, i, u[i], omega, None)
            _pull_through(step.transition, transition, information, spare)
            _pull_through(step.transition, transition, spare, information)


@helper
def forward(smoother: Smoother) -> None:
    """Fill `states`, `change` and `energy`."""
    system = smoother.system
    energy = spread(0.0)
    x = scratch(smoother.x, system.dimension)
    moved = scratch(smoother.vector, system.dimension)
    fill(x, 0.0)
    for t in range(len(smoother.states)):
        step = step_into(system, t)
        transform(step.transition, values_at(step.transition, t - 1), x, moved, None)
        add_row(step.intercept, values_at(step.intercept, t - 1), 0, spread(1.0), moved, None)
        for k in range(step.noise.rows):
            source = first_source(system, t) + k
            epsilon = smoother.shift[source] - dot(smoother.gain[source], moved, None)
            energy += source_precision(system, t, k) * epsilon * epsilon
            add_row(step.noise, values_at(step.noise, t - 1), k, epsilon, moved, None)
        copy(moved, x)
        for i in range(system.dimension):
            if i < system.reported:
                smoother.states[t, i] = moved[i]
        for series in range(smoother.change.shape[1]):
            signal = row_dot(system.loading, values_at(system.loading, t), series, moved, None)
            smoother.change[t, series] = signal + signal_offset(smoother, t, series) - smoother.point[t, series]
    smoother.energy[0] = energy
    copy(x, smoother.x)


@helper
def log_volume(smoother: Smoother) -> Lanes:
    """½ Σ log variance, the log determinant's part in the Gaussian integral; NaN where it is unreliable."""
    total = spread(0.0)
    product = spread(1.0)
    least = spread(1.0)
    tiny = len(smoother.variance) if smoother.precise else smoother.system.first.noise.rows  # these may be
    for source in range(len(smoother.variance)):
        product *= smoother.variance[source]
        if source >= tiny:
            least = min(least, smoother.variance[source])
        if source < tiny or source % 16 == 0:
            total += log(product)
            product = spread(1.0)
    return where(least < _LEAST_VARIANCE, math.nan, 0.5 * (total + log(product)))


@helper
def signal_variances(smoother: Smoother, out: Lanes2) -> None:
    """The smoothed variance of each signal, after `backward`."""
    system = smoother.system
    dimension = smoother.system.dimension
    covariance = scratch(smoother.matrix, dimension)
    spare = scratch(smoother.spare, dimension)
    u = scratch(smoother.vector, dimension)
    for i in range(dimension):
        fill(covariance[i], 0.0)
    for t in range(len(out)):
        step = step_into(system, t)
        transition = values_at(step.transition, t - 1)
        noise = values_at(step.noise, t - 1)
        for i in range(dimension):
            _times_row(covariance, step.transition, transition, i, spare[i])
        for i in range(dimension):
            _times_row(spare, step.transition, transition, i, covariance[i])
        for k in range(step.noise.rows):
            source = first_source(system, t) + k
            gain = smoother.gain[source]
            for i in range(dimension):
                u[i] = -dot(covariance[i], gain, None)
            # With u = Cov(x, ε) + ½ Var(ε) R, the covariance gains R uᵀ + u Rᵀ.
            add_row(step.noise, noise, k, 0.5 * (smoother.variance[source] - dot(gain, u, None)), u, None)
            for entry in range(step.noise.starts[k], step.noise.starts[k + 1]):
                i = step.noise.columns[entry]
                for j in range(dimension):
                    covariance[i, j] += noise[entry] * u[j]
                    covariance[j, i] += noise[entry] * u[j]
        z = values_at(system.loading, t)
        for series in range(out.shape[1]):
            _times_row(covariance, system.loading, z, series, u)
            out[t, series] = row_dot(system.loading, z, series, u, None)


def first_source_moments(smoother: Smoother) -> np.ndarray:
    """(2, lane, source): the smoothed means and variances of the ε of the first row."""
    noise = smoother.system.first.noise
    system = smoother.system
    mean = np.zeros((WIDTH, system.dimension))
    loads = np.zeros((WIDTH, system.dimension, noise.rows))
    mean[:, system.first.intercept.columns] = system.first.intercept.values[0].T
    moments = np.zeros((2, WIDTH, noise.rows))
    for k in range(noise.rows):
        gain = smoother.gain[k].T
        entries = slice(noise.starts[k], noise.starts[k + 1])
        shift = smoother.shift[k] - (gain * mean).sum(axis=1)
        load = -np.einsum("ld,ldk->lk", gain, loads)
        load[:, k] += np.sqrt(smoother.variance[k])
        mean[:, noise.columns[entries]] += noise.values[0, entries].T * shift[:, None]
        loads[:, noise.columns[entries]] += noise.values[0, entries].T[:, :, None] * load[:, None]
        moments[:, :, k] = shift, (load**2).sum(axis=1)
    return moments
