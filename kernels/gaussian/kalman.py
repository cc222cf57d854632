"""The Kalman recursions, in information form, for eight values of θ at once.

This is the backward information filter of two-filter smoothing, followed by a forward pass. Its results are those of
the Kalman smoother in Durbin and Koopman's book, with the observations taken one at a time.

Each observation density is replaced by a Gaussian function of its signal s,

    log g̃(s) = slope (s − point) − ½ curvature (s − point)².

A missing value, or a return of exactly 0 in a volatility model, has the curvature 0. That needs no special case here.

`backward` carries the likelihood of the later data as a function of the latent state, exp(ω · x − ½ xᵀ Ω x), and
integrates out the noise sources ε_k one at a time. That leaves the smoothing law as a forward recursion:

    ε_k | x ~ N(shift − gain · x, variance),    x ← x + R_k ε_k

`forward` follows its mean, and the ψ-APF draws from it. `systems.py` defines R and the other matrices.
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

# Where the data shrink a source's variance from 1 to less than this, about three digits of Ω are left. The likelihood
# is then reported as NaN, and the pass in `square_root.py` is needed.
_LEAST_VARIANCE = 1e-13


class Smoother(Struct):
    """A linear-Gaussian system with its Gaussian observations g̃, and the results of smoothing it."""

    system: System
    data: Observations
    # The three arrays (time, series) that define g̃.
    point: Lanes2
    slope: Lanes2
    curvature: Lanes2
    change: Lanes2  # (time, series): the smoothed signal minus `point`, which is Newton's step
    # The smoothing law of each source, from `backward`. The sources of all times are numbered in one sequence.
    gain: Lanes2  # (source, state)
    shift: Lanes1  # (source,)
    variance: Lanes1  # (source,)
    states: Lanes2  # (time, reported): the smoothed mean
    energy: Lanes1  # (1,) Σ ε² along the smoothed mean, leaving out the diffuse sources
    x: Lanes1  # after `forward`, the whole smoothed state at the last time
    vector: Lanes1  # (state,) scratch space
    matrix: Lanes2  # (state, state) scratch space
    spare: Lanes2  # (state, state) scratch space
    precise: bool  # whether `square_root_pass` makes the backward pass
    square_root_pass: Annotated[Any, pointer(None, Context)]  # `square_root.backward_square_root`, or null
    roots: Lanes2  # its workspace
    diffuse_rows: int  # how many first rows identify a diffuse start, so that their g̃ must keep some curvature

    fixable = dict.fromkeys(["point", "slope", "curvature", "change", "gain"], "width")
    fixable |= {"system": "value", "data": "value", "x": "shape"}


def new_smoother(system: System, data: Observations, square_root_pass: Any = None, diffuse_rows: int = 0) -> Smoother:
    """A `Smoother` with all its workspace. If the kernel `square_root_pass` is given, it makes the backward pass."""
    steps, series = data.y.shape
    dimension = system.dimension
    sources = system.first.noise.rows + (steps - 1) * system.later.noise.rows
    precise = square_root_pass is not None
    return Smoother(
        system=system,
        data=data,
        point=lanes_array(steps, series),
        slope=lanes_array(steps, series),
        curvature=lanes_array(steps, series),
        change=lanes_array(steps, series),
        gain=lanes_array(sources, dimension),
        shift=lanes_array(sources),
        variance=lanes_array(sources),
        states=lanes_array(steps, system.reported),
        energy=lanes_array(1),
        x=lanes_array(dimension),
        vector=lanes_array(dimension),
        matrix=lanes_array(dimension, dimension),
        spare=lanes_array(dimension, dimension),
        precise=precise,
        square_root_pass=square_root_pass,
        roots=lanes_array(2 * dimension + 1 if precise else 0, dimension + 2),
        diffuse_rows=diffuse_rows,
    )


@inline
def signal_offset(smoother: Smoother, t: int, series: int) -> Lanes:
    """The part of the signal that does not depend on the latent state: d_t + covariates · β."""
    total = regression(smoother.data, t, series)
    offset = smoother.system.offset
    for entry in range(offset.starts[series], offset.starts[series + 1]):
        total += values_at(offset, t)[entry]
    return total


@inline
def _times_row(symmetric: Lanes2, matrix: Sparse, values: Lanes1, row: int, out: Lanes1) -> None:
    """out = symmetric · matrix[row], where the sparse matrix has the entries `values`."""
    for i in range(len(out)):
        out[i] = row_dot(matrix, values, row, symmetric[i], None)


@inline
def _transposed_product(transition: Sparse, values: Lanes1, source: Lanes2, out: Lanes2) -> None:
    """out = Tᵀ sourceᵀ. Applied twice to a symmetric Ω, it gives Tᵀ Ω T."""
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
    """Run the backward information filter, which fills `gain`, `shift` and `variance` for every source.

    In the code, `information` is Ω and `omega` is ω.
    """
    if smoother.precise:
        call(smoother.square_root_pass, smoother)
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
        # Take in the observations: ω += score z and Ω += curvature z zᵀ, with the slope of log g̃ at x = 0 as the score.
        z = values_at(loading, t)
        for series in range(data.y.shape[1]):
            if observed(data, t, series):
                curvature = smoother.curvature[t, series]
                score = smoother.slope[t, series] + curvature * (
                    smoother.point[t, series] - signal_offset(smoother, t, series)
                )
                add_row(loading, z, series, score, omega, None)
                for entry in range(loading.starts[series], loading.starts[series + 1]):
                    add_row(loading, z, series, curvature * z[entry], information[loading.columns[entry]], None)

        # Integrate out each source. With u = Ω R_k, its variance is 1 / (precision + R_k · u), and its gain variance u.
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
                    updated = information[i, j] - gain * u[j]
                    information[j, i] = updated
                    information[i, j] = updated

        # Go back through the transition: ω ← Tᵀ (ω − Ω c) and Ω ← Tᵀ Ω T.
        if t:
            transition = values_at(step.transition, t - 1)
            _times_row(information, step.intercept, values_at(step.intercept, t - 1), 0, u)
            for i in range(dimension):
                u[i] = omega[i] - u[i]
                omega[i] = 0.0
            for i in range(dimension):
                add_row(step.transition, transition, i, u[i], omega, None)
            _transposed_product(step.transition, transition, information, spare)
            _transposed_product(step.transition, transition, spare, information)


@helper
def forward(smoother: Smoother) -> None:
    """Follow the mean of the smoothing law, after `backward`. It fills `states`, `change`, `energy` and `x`."""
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
    """½ Σ log variance over the sources, after `backward`: the determinant's term in the log Gaussian integral.

    It is NaN where a variance is below `_LEAST_VARIANCE`, and so unreliable.
    """
    total = spread(0.0)
    product = spread(1.0)
    least = spread(1.0)
    # The first `tiny` sources may rightly have a tiny variance, so each is exempt from the check and has its own log.
    # The others are multiplied 16 at a time, which saves logs and cannot underflow if they pass the check.
    tiny = len(smoother.variance) if smoother.precise else smoother.system.first.noise.rows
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
    """Fill `out` (time, series) with the smoothed variance of each signal, after `backward`."""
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
    """(2, lane, source): the smoothed means and then the variances of the sources of x_1, after `backward`."""
    noise = smoother.system.first.noise
    system = smoother.system
    # Given the sources so far, the latent state is mean + loads · (independent standard normals).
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
