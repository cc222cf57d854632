"""One step of Newton's method by the Kalman filter in covariance form, with coefficients integrated out.

This is de Jong's augmented filter, as in Durbin and Koopman's book, with the observations g̃ of `kalman.py` taken one
at a time. Each *column* is an unknown constant c on which the signal depends linearly: a regression coefficient with a
normal prior, or a source of the initial state that is diffuse or far wider than the data. The filter carries the latent
state's dependence on the columns, and ends with their posterior precision. With d states and K columns, one time step
costs d² + K (d + K / 2).

`kalman.py` pays d² for every source of noise and keeps a gain for each, which only the particle filters need. This form
pays it once for each time. It gives the same mode and determinant, except on data so precise that they need
`square_root.py`.

Below, P is the predicted covariance of the latent state given c, and z is the loading of one observation.
"""

import math
from typing import NamedTuple

import numpy as np

from ismcmc.compiler.decorators import helper, inline, kernel
from ismcmc.compiler.lanes import Lanes, spread
from ismcmc.compiler.structs import Struct
from ismcmc.compiler.views import Floats, Floats2, Ints, Lanes1, Lanes2, lanes_array, window
from ismcmc.kernels.arrays import fill
from ismcmc.kernels.gaussian.gram import CHUNK, add_products, cholesky, solve_lower, solve_upper
from ismcmc.kernels.gaussian.kalman import Smoother, signal_offset
from ismcmc.kernels.gaussian.systems import Sparse, add_row, dot, row_dot, step_into, values_at
from ismcmc.kernels.gaussian.transitions import Pattern, pattern_of, sandwich, times_matrix, times_vector
from ismcmc.kernels.observations import observed
from ismcmc.kernels.special import log


class Regression(NamedTuple):
    """The coefficients to integrate out, each N(mean, sd²)."""

    positions: np.ndarray  # in θ, which receives their mode
    means: np.ndarray
    sds: np.ndarray
    sd_positions: np.ndarray  # in θ, or −1 where the sd is the number given
    design: np.ndarray  # (time · series, coefficient)


class Covariance(Struct):
    """The augmented filter's inputs, results and workspace.

    The columns of the initial state come first, and then the coefficients. An axis over observations has the length
    time · series.
    """

    smoother: Smoother
    transition: Pattern  # of T
    transposed: Pattern  # of Tᵀ
    kept: Floats  # (source,) the multiple of each initial source's sd that stays in P
    sources: Ints  # the indexes of the initial sources that have a column
    # The fields of `Regression`.
    positions: Ints
    means: Floats
    sd_positions: Ints
    design: Floats2
    # The prior of each column.
    sds: Lanes1
    precisions: Floats  # of c / sd: 1, or 0 where it is diffuse
    # For each observation.
    reach: Lanes2  # (observation, state): P z, the covariance of the latent state with the signal
    variance: Lanes1  # zᵀ P z, the signal's predicted variance
    predicted: Lanes1  # the signal's predicted mean, with c at its prior mean
    shrinkage: Lanes1  # 1 / (1 + curvature × variance)
    weight: Lanes1  # curvature × shrinkage
    columns: Lanes2  # (observation, column): the derivative of the predicted signal in c
    # The result.
    factor: Lanes2  # the Cholesky factor of the precision of c / sds
    solution: Lanes1  # the mode of c, less the prior mean
    log_volume: Lanes1  # (1,) the determinant's term in the log Gaussian integral, as in `kalman.log_volume`
    least_pivot_ratio: (
        Lanes1  # (1,) the ratio that `cholesky` returns; it is small if that precision is ill-conditioned
    )
    # Scratch space.
    vectors: Lanes2
    matrix: Lanes2  # P
    next_matrix: Lanes2
    spare: Lanes2
    loads: Lanes2  # (state, column): the derivative of the predicted latent state in c
    spare_loads: Lanes2
    chunk: Lanes2  # (column, observation): the terms that wait to be added to the Gram matrix


def new_covariance(smoother: Smoother, regression: Regression, kept: np.ndarray, ones: np.ndarray) -> Covariance:
    """A `Covariance` for this smoother, which integrates out the regression's coefficients.

    An initial source with `kept` < 1 is split into two independent parts: one with the sd `kept` stays in P, and one
    with the sd √(1 − kept²) becomes a column. A diffuse source has a column too. `ones` is as in `pattern_of`.
    """
    system = smoother.system
    observations = smoother.data.y.size
    d = system.dimension
    diffuse = system.first_precision == 0
    sources = np.flatnonzero(diffuse | (kept < 1))
    count = len(sources) + len(regression.positions)
    sds = lanes_array(count)
    source_sds = np.sqrt(1 - np.where(diffuse, 0, kept) ** 2)
    sds[:] = np.append(source_sds[sources], regression.sds)[:, None]
    return Covariance(
        smoother=smoother,
        transition=pattern_of(system.later.transition, ones),
        transposed=pattern_of(system.later.transition, ones, transposed=True),
        kept=kept,
        sources=sources,
        positions=regression.positions,
        means=regression.means,
        sd_positions=regression.sd_positions,
        design=regression.design,
        sds=sds,
        precisions=np.append(system.first_precision[sources], np.ones(len(regression.positions))),
        reach=lanes_array(observations, d),
        variance=lanes_array(observations),
        predicted=lanes_array(observations),
        shrinkage=lanes_array(observations),
        weight=lanes_array(observations),
        columns=lanes_array(observations, count),
        factor=lanes_array(count + 2, count + 1),
        solution=lanes_array(count),
        log_volume=lanes_array(1),
        least_pivot_ratio=lanes_array(1),
        vectors=lanes_array(4, d),
        matrix=lanes_array(d, d),
        next_matrix=lanes_array(d, d),
        spare=lanes_array(d, d),
        loads=lanes_array(d, count),
        spare_loads=lanes_array(d, count),
        chunk=lanes_array(count + 2, CHUNK + 1),
    )


@inline
def _add_square(noise: Sparse, values: Lanes1, k: int, multiple: float, matrix: Lanes2) -> None:
    """matrix += multiple × R_k R_kᵀ, for the noise source k."""
    for entry in range(noise.starts[k], noise.starts[k + 1]):
        add_row(noise, values, k, multiple * values[entry], matrix[noise.columns[entry]], None)


@inline
def _add_loaded(loading: Sparse, z: Lanes1, series: int, source: Lanes2, out: Lanes1) -> None:
    """out += zᵀ source."""
    for entry in range(loading.starts[series], loading.starts[series + 1]):
        value = z[entry]
        row = source[loading.columns[entry]]
        for j in range(len(out)):
            out[j] += value * row[j]


@inline
def _loaded(loading: Sparse, z: Lanes1, series: int, source: Lanes2, out: Lanes1) -> None:
    """out = zᵀ source."""
    first = loading.starts[series]
    end = loading.starts[series + 1]
    if end - first == 2:
        upper = source[loading.columns[first]]
        lower = source[loading.columns[first + 1]]
        for j in range(len(out)):
            out[j] = z[first] * upper[j] + z[first + 1] * lower[j]
    else:
        fill(out, 0.0)
        _add_loaded(loading, z, series, source, out)


@inline
def _subtract_outer(left: Lanes1, right: Lanes1, matrix: Lanes2) -> None:
    """matrix −= left rightᵀ."""
    for i in range(len(left)):
        for j in range(len(right)):
            matrix[i, j] -= left[i] * right[j]


@helper
def _start(c: Covariance) -> None:
    """Set the mean, P and `loads` to those of the initial state, and clear the sums over the observations."""
    first = c.smoother.system.first
    mean = c.vectors[0]
    noise = first.noise.values[0]
    for i in range(len(mean)):
        mean[i] = spread(0.0)
        fill(c.matrix[i], 0.0)
        fill(c.loads[i], 0.0)
    add_row(first.intercept, first.intercept.values[0], 0, spread(1.0), mean, None)
    for k in range(first.noise.rows):
        _add_square(first.noise, noise, k, c.kept[k] ** 2, c.matrix)
    for j in range(len(c.sources)):
        for entry in range(first.noise.starts[c.sources[j]], first.noise.starts[c.sources[j] + 1]):
            c.loads[first.noise.columns[entry], j] = noise[entry]
    for j in range(len(c.factor)):
        fill(c.factor[j], 0.0)
    fill(c.solution, 0.0)


@helper
def _filter(c: Covariance) -> None:
    """The forward pass. It fills the arrays over observations, and the latent states' part of `log_volume`.

    It leaves the data's information about c in `factor`, as the Gram matrix Σ weight · columns columnsᵀ, and their
    score for c in `solution`.
    """
    smoother = c.smoother
    system = c.smoother.system
    count = len(c.solution)
    later = system.later
    loading = system.loading
    steps, series_count = smoother.point.shape
    mean = c.vectors[0]
    moved = c.vectors[1]
    gain = c.vectors[2]
    moved_gain = c.vectors[3]
    loads = c.loads
    spare_loads = c.spare_loads
    seen = 0
    total = spread(0.0)
    product = spread(1.0)
    matrix = c.matrix
    next_matrix = c.next_matrix
    for t in range(steps):
        # An observation's update of P and `loads` is put off until they are next needed. The last one of each time is
        # then made together with the transition, which saves a pass over both. `pending` is that observation, or −1.
        z = values_at(loading, t)
        pending = -1
        for series in range(series_count):
            if not observed(smoother.data, t, series):
                continue
            if pending >= 0:
                _subtract_outer(gain, c.reach[pending], matrix)
                _subtract_outer(gain, c.columns[pending], loads)
            at = t * series_count + series
            pending = at
            reach = c.reach[at]
            columns = c.columns[at]
            curvature = smoother.curvature[t, series]
            _loaded(loading, z, series, matrix, reach)
            variance = max(row_dot(loading, z, series, reach, None), 0.0)
            c.variance[at] = variance
            predicted = row_dot(loading, z, series, mean, None) + signal_offset(smoother, t, series)
            c.predicted[at] = predicted
            shrinkage = 1.0 / (1.0 + curvature * variance)
            c.shrinkage[at] = shrinkage
            weight = curvature * shrinkage
            c.weight[at] = weight
            score = shrinkage * smoother.slope[t, series] + weight * (smoother.point[t, series] - predicted)
            for i in range(len(mean)):
                mean[i] += reach[i] * score
                gain[i] = reach[i] * weight
            if count:
                for j in range(count):
                    columns[j] = c.design[at, j - len(c.sources)] if j >= len(c.sources) else 0.0
                _add_loaded(loading, z, series, loads, columns)
                root = math.sqrt(weight)
                for j in range(count):
                    c.solution[j] += columns[j] * score
                    c.chunk[j, seen % CHUNK] = columns[j] * root
            seen = seen + 1
            product = product * shrinkage
            if not seen & 3:  # one log for four observations; a longer product could underflow
                total = total + log(product)
                product = spread(1.0)
            if not seen % CHUNK:
                add_products(c.chunk, CHUNK, count, c.factor)
        if t == steps - 1:
            break
        transition = values_at(later.transition, t)
        noise = values_at(later.noise, t)
        times_vector(c.transition, transition, mean, moved, None)
        add_row(later.intercept, values_at(later.intercept, t), 0, spread(1.0), moved, None)
        mean, moved = moved, mean
        if pending >= 0:
            times_vector(c.transition, transition, gain, moved_gain, None)
        else:
            fill(moved_gain, 0.0)
        # With no update pending, `moved_gain` is 0, so any finite vectors of the right lengths can multiply it.
        reach, columns = (c.reach[pending], c.columns[pending]) if pending >= 0 else (moved_gain, c.sds)
        sandwich(c.transition, transition, matrix, moved_gain, reach, c.spare, next_matrix)
        matrix, next_matrix = next_matrix, matrix
        for k in range(later.noise.rows):
            _add_square(later.noise, noise, k, 1.0, matrix)
        if count:
            times_matrix(c.transition, transition, loads, moved_gain, columns, spare_loads)
            loads, spare_loads = spare_loads, loads
    add_products(c.chunk, seen % CHUNK, count, c.factor)
    c.log_volume[0] = 0.5 * (total + log(product))


@helper
def _solve_columns(c: Covariance) -> Lanes:
    """Add the prior to the columns' Gram matrix, factorise it, and leave the mode of c in `solution`.

    Returns the columns' energy, Σ (c / sd)² over those that are not diffuse.
    """
    energy = spread(0.0)
    count = len(c.solution)
    for i in range(count):
        c.solution[i] *= c.sds[i]
        for j in range(i + 1):
            c.factor[i, j] *= c.sds[i] * c.sds[j]
        c.factor[i, i] += c.precisions[i]
    c.least_pivot_ratio[0] = cholesky(c.factor, c.precisions)
    solve_lower(c.factor, c.solution)
    solve_upper(c.factor, c.solution, None)
    for i in range(count):
        c.log_volume[0] -= log(c.factor[i, i])
        energy += c.precisions[i] * c.solution[i] * c.solution[i]
        c.solution[i] *= c.sds[i]
    return energy


@helper
def _smooth(c: Covariance) -> Lanes:
    """The disturbance smoother, with c at its mode. It fills the smoother's `change`, and returns Σ ε².

    `adjoint` is the vector r of Durbin and Koopman's book, from which each smoothed source is ε_k = R_k · r.
    """
    smoother = c.smoother
    system = c.smoother.system
    energy = spread(0.0)
    adjoint = c.vectors[0]
    spare = c.vectors[1]
    steps, series_count = smoother.point.shape
    fill(adjoint, 0.0)
    for t in range(steps - 1, -1, -1):
        for series in range(series_count - 1, -1, -1):
            change = spread(0.0)
            at = t * series_count + series
            if observed(smoother.data, t, series):
                slope = smoother.slope[t, series]
                shrinkage = c.shrinkage[at]
                gap = c.predicted[at] - smoother.point[t, series]
                gap += dot(c.columns[at], c.solution, None) + dot(c.reach[at], adjoint, None)
                change = shrinkage * (gap + c.variance[at] * slope)
                score = shrinkage * slope - c.weight[at] * gap
                add_row(system.loading, values_at(system.loading, t), series, score, adjoint, None)
            smoother.change[t, series] = change
        step = step_into(system, t)
        for k in range(step.noise.rows):
            epsilon = row_dot(step.noise, values_at(step.noise, t - 1), k, adjoint, None) * (1.0 if t else c.kept[k])
            energy += epsilon * epsilon
        times_vector(c.transposed, values_at(system.later.transition, max(t - 1, 0)), adjoint, spare, None)
        adjoint, spare = spare, adjoint
    return energy


@kernel
def solve(c: Covariance) -> None:
    """Compute Newton's step: fill the smoother's `change` and `energy`, and the results in `c`.

    The smoother's data must have been bound to a θ whose integrated coefficients are at their prior means.
    """
    _start(c)
    _filter(c)
    c.smoother.energy[0] = _solve_columns(c) + _smooth(c)


@inline
def coefficient_part(c: Covariance, values: Lanes1) -> Lanes1:
    """(coefficient,): a view of the coefficients' entries in `values` (column,)."""
    return window(values, len(c.sources), (len(c.positions),))


@inline
def set_prior(c: Covariance, theta: Lanes1) -> None:
    """Put the integrated coefficients in θ at their prior means, and read from θ the prior sds that are parameters."""
    for j in range(len(c.positions)):
        theta[c.positions[j]] = c.means[j]
        if c.sd_positions[j] >= 0:
            coefficient_part(c, c.sds)[j] = theta[c.sd_positions[j]]


@inline
def set_mode(c: Covariance, theta: Lanes1) -> None:
    """Put the integrated coefficients in θ at the mode that `solve` found."""
    for j in range(len(c.positions)):
        theta[c.positions[j]] = c.means[j] + coefficient_part(c, c.solution)[j]
