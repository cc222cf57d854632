"""Drawing the integrated coefficients together with the states.

Under the Gaussian approximation g̃, a departure c of the coefficients from their mode moves the smoothed states by D c
and the signals by e = X̃ c. Write the states as x′ + D c. Then x′ is independent of c, and exactly

    p(β) p(x) Π g(s) = constant × N(c; 0, S⁻¹) × p(x′) Π g(s′ + e) g̃(s′) / g̃(s′ + e),

where s′ is the signal of x′ with the coefficients at their mode. So every weighting runs as if they were fixed there.
A particle only draws its c at the first row, carries it, and sees that last density in place of g. The later data are
already in N(c), so resampling hardly thins the c out. Backward smoothers need one c for all the particles.
"""

from typing import Annotated, Any

import numpy as np

from ismcmc.compiler.decorators import entry, helper, inline, kernel
from ismcmc.compiler.lanes import WIDTH, Lanes, spread
from ismcmc.compiler.structs import Context, Struct, call, pointer
from ismcmc.compiler.views import Lanes1, Lanes2, Words, lanes_array, window
from ismcmc.kernels.arrays import fill
from ismcmc.kernels.estimator import Trajectory
from ismcmc.kernels.gaussian.covariance import Covariance, coefficient_part
from ismcmc.kernels.gaussian.gram import solve_upper
from ismcmc.kernels.gaussian.systems import add_row, dot, first_source, row_dot, step_into, transform, values_at
from ismcmc.kernels.gaussian.transitions import times_matrix, times_vector
from ismcmc.kernels.observations import Observations, bind, log_density, observed
from ismcmc.kernels.particles.filter import Filter, particles_of, weighted_sum
from ismcmc.kernels.random.streams import Noise, normal, normals
from ismcmc.kernels.special import log


class Departures(Struct):
    """It is built on a solved `Covariance`, whose `columns` it turns into X̃. c has an entry for every column."""

    covariance: Covariance
    count: int  # of the columns; 0 where no coefficient is integrated
    shared: bool
    weighs: bool  # False where g is g̃, so that c has no effect on a weight
    prepare: Annotated[Any, pointer(None, Context)]
    draw: Annotated[Any, pointer(None, Context, int, Noise, Lanes2)]
    settle: Annotated[Any, pointer(None, Context, Filter)]
    trace: Annotated[Any, pointer(None, Context, int, Trajectory)]
    log_constant: Lanes1  # (1,)
    point: Lanes2  # of g̃, at the smoothed signal
    slope: Lanes2
    curvature: Lanes2
    c: Lanes1
    innovations: Lanes1
    shocks: Lanes1  # the change in each ε that goes with `c`
    states: Lanes2  # (time, reported): D c


def new_departures(covariance: Covariance | None, shared: bool = False, weighs: bool = True) -> Departures:
    """With no coefficients it does nothing, and compiles nothing."""
    if covariance is None or not len(covariance.positions):
        blank = (lanes_array(1), *[lanes_array(0, 0)] * 3, *[lanes_array(0)] * 3, lanes_array(0, 0))
        return Departures(None, 0, False, False, None, None, None, None, *blank)  # type: ignore[arg-type]
    smoother = covariance.smoother
    count = len(covariance.solution)
    return Departures(
        covariance,
        count,
        shared,
        weighs,
        _prepare,
        _draw,
        _settle,
        _trace,
        lanes_array(1),
        *(lanes_array(*smoother.data.y.shape) for _ in range(3)),
        c=lanes_array(count),
        innovations=lanes_array(smoother.data.y.size),
        shocks=lanes_array(len(smoother.variance)),
        states=lanes_array(*smoother.states.shape[:2]),
    )  # type: ignore[misc]


@helper
def _smooth_columns(c: Covariance) -> None:
    """The disturbance smoother on every column at once."""
    smoother = c.smoother
    system = c.smoother.system
    adjoint = c.loads
    spare = c.spare_loads
    nothing = c.vectors[0]
    steps, series_count = smoother.point.shape
    fill(nothing, 0.0)
    for i in range(len(adjoint)):
        fill(adjoint[i], 0.0)
    for t in range(steps - 1, -1, -1):
        z = values_at(system.loading, t)
        for series in range(series_count - 1, -1, -1):
            if observed(smoother.data, t, series):
                at = t * series_count + series
                columns = c.columns[at]
                for i in range(len(adjoint)):
                    reach = c.reach[at, i]
                    row = adjoint[i]
                    for j in range(len(columns)):
                        columns[j] += reach * row[j]
                for k in range(system.loading.starts[series], system.loading.starts[series + 1]):
                    factor = z[k] * c.weight[at]
                    row = adjoint[system.loading.columns[k]]
                    for j in range(len(columns)):
                        row[j] -= factor * columns[j]
                for j in range(len(columns)):
                    columns[j] *= c.shrinkage[at]
        if t:
            times_matrix(c.transposed, values_at(system.later.transition, t - 1), adjoint, nothing, c.sds, spare)
            adjoint, spare = spare, adjoint


@kernel
def _prepare(departures: Departures) -> None:
    """While the smoother still holds the g̃ of the last solve."""
    c = departures.covariance
    smoother = departures.covariance.smoother
    total = spread(0.0)
    for j in range(len(c.sources), departures.count):
        total -= 0.5 * (c.solution[j] / max(c.sds[j], 1e-300)) ** 2 + log(c.factor[j, j])
    departures.log_constant[0] = total
    if departures.weighs:
        _smooth_columns(c)
        for t in range(len(smoother.point)):
            for series in range(smoother.point.shape[1]):
                change = smoother.change[t, series]
                curvature = smoother.curvature[t, series]
                departures.point[t, series] = smoother.point[t, series] + change
                departures.slope[t, series] = smoother.slope[t, series] - curvature * change
                departures.curvature[t, series] = curvature


@helper
def _colour(c: Covariance, lane: int, values: Lanes1) -> None:
    """From standard normals for the coefficients to c. The start's columns follow them, with no noise of their own."""
    for j in range(len(c.sources)):
        values[j] = spread(0.0)
    solve_upper(c.factor, values, lane)
    for j in range(len(values)):
        values[j] *= c.sds[j, lane]


@inline
def carried(departures: Departures, particle: Lanes1) -> Lanes1:
    """c ends the particle."""
    return window(particle, len(particle) - departures.count, (departures.count,))


@kernel
def _draw(departures: Departures, lane: int, noise: Noise, x: Lanes2) -> None:
    for row in range(len(x)):
        values = carried(departures, x[row])
        if row and departures.shared:
            for j in range(len(values)):
                values[j] = carried(departures, x[0])[j]
        else:
            for j in range(len(departures.covariance.sources), len(values)):
                values[j] = spread(normal(noise.stream)) if departures.shared else normals(noise)
            _colour(departures.covariance, lane, values)


@inline
def departed_density(
    departures: Departures, data: Observations, t: int, series: int, lane: int, signal: Lanes, particle: Lanes1
) -> Lanes:
    """log g(s′ + e) g̃(s′) / g̃(s′ + e)."""
    correction = spread(0.0)
    if departures.weighs:
        effect = dot(departures.covariance.columns[t * data.y.shape[1] + series], carried(departures, particle), lane)
        gap = signal - departures.point[t, series, lane] + 0.5 * effect
        correction = effect * (departures.curvature[t, series, lane] * gap - departures.slope[t, series, lane])
        signal += effect
    return log_density(data, t, series, signal) + correction


@helper
def _respond(departures: Departures, lane: int) -> Lanes1:
    """Fill `shocks` and `states` for the eight values in `c`, at one θ. Returns the whole of D c at the last row."""
    c = departures.covariance
    data = departures.covariance.smoother.data
    system = departures.covariance.smoother.system
    steps, series_count = data.y.shape
    loading = system.loading
    x = c.vectors[0]
    spare = c.vectors[1]
    fill(x, 0.0)
    for j in range(len(c.sources)):
        add_row(system.first.noise, system.first.noise.values[0], c.sources[j], departures.c[j], x, lane)
    coefficients = coefficient_part(c, departures.c)
    for t in range(steps):
        for series in range(series_count):
            if observed(data, t, series):
                at = t * series_count + series
                innovation = row_dot(loading, values_at(loading, t), series, x, lane)
                for j in range(len(coefficients)):
                    innovation += c.design[at, j] * coefficients[j]
                departures.innovations[at] = innovation
                for i in range(len(x)):
                    x[i] -= c.reach[at, i, lane] * (c.weight[at, lane] * innovation)
        times_vector(c.transition, values_at(system.later.transition, t), x, spare, lane)
        x, spare = spare, x

    fill(x, 0.0)
    for t in range(steps - 1, -1, -1):
        for series in range(series_count - 1, -1, -1):
            if observed(data, t, series):
                at = t * series_count + series
                pull = -c.weight[at, lane] * (departures.innovations[at] + dot(c.reach[at], x, lane))
                add_row(loading, values_at(loading, t), series, pull, x, lane)
        step = step_into(system, t)
        for k in range(step.noise.rows):
            shock = row_dot(step.noise, values_at(step.noise, t - 1), k, x, lane)
            departures.shocks[first_source(system, t) + k] = shock * (1.0 if t else c.kept[k] ** 2)
        times_vector(c.transposed, values_at(system.later.transition, max(t - 1, 0)), x, spare, lane)
        x, spare = spare, x

    for j in range(len(c.sources)):
        departures.shocks[c.sources[j]] += departures.c[j]
    for t in range(steps):
        step = step_into(system, t)
        transform(step.transition, values_at(step.transition, t - 1), x, spare, lane)
        x, spare = spare, x
        for k in range(step.noise.rows):
            shock = departures.shocks[first_source(system, t) + k]
            add_row(step.noise, values_at(step.noise, t - 1), k, shock, x, lane)
        for i in range(system.reported):
            departures.states[t, i] = x[i]
    return x


@kernel
def _settle(departures: Departures, f: Filter) -> None:
    """Before the filter's smoother runs: the c of the drawn path into lane 0, and the particles' mean into lane 1."""
    first = f.model.dimension - departures.count
    for j in range(departures.count):
        departures.c[j] = spread(f.final[first + j])
        departures.c[j, 1] = weighted_sum(f.mass, particles_of(f), first + j)


@inline
def _report(c: Covariance, lane: int, values: Lanes1, out: Trajectory) -> None:
    for j in range(len(c.positions)):
        mode = c.means[j] + coefficient_part(c, c.solution)[j, lane]
        out.coefficients[j] = mode + coefficient_part(c, values)[j, 0]
        out.coefficient_means[j] = mode + coefficient_part(c, values)[j, 1]


@kernel
def _trace(departures: Departures, lane: int, out: Trajectory) -> None:
    """Turn a trajectory of x′ into one of x."""
    last = _respond(departures, lane)
    for t in range(len(out.mean)):
        for i in range(out.mean.shape[1]):
            out.path[0, t, i] += departures.states[t, i, 0]
            out.mean[t, i] += departures.states[t, i, 1]
    for i in range(len(out.final)):
        out.final[i] += last[i, 0]
    _report(departures.covariance, lane, departures.c, out)


@inline
def smooth_with(departures: Departures, f: Filter, backward: Any) -> None:
    if departures.count:
        call(departures.settle, departures, f)
    call(backward, f)


@helper
def draw_alone(c: Covariance, lane: int, stream: Words, values: Lanes1, out: Trajectory) -> None:
    """The coefficients under the approximation, with no states."""
    for j in range(len(values)):
        values[j] = spread(0.0)
        values[j, 0] = normal(stream)
    _colour(c, lane, values)
    _report(c, lane, values, out)


@entry
def _prepared(departures: Departures) -> None:
    call(departures.prepare, departures)


@entry
def _first_shocks(departures: Departures, lane: int) -> None:
    _respond(departures, lane)


@entry
def _excess(departures: Departures, theta: Lanes1, lane: int, out: Lanes1) -> None:
    """log Π g / g̃ with the signals moved by each of the eight values in `c`."""
    data = departures.covariance.smoother.data
    out[0] = spread(0.0)
    bind(data, theta, lane)
    for t in range(len(data.y)):
        for series in range(data.y.shape[1]):
            if observed(data, t, series):
                point = spread(departures.point[t, series, lane])
                out[0] += departed_density(departures, data, t, series, lane, point, departures.c)
                out[0] -= log_density(data, t, series, point)


def _roots(c: Covariance, lane: int) -> np.ndarray:
    """(column, coefficient): c is this times standard normals."""
    count = len(c.solution)
    return c.sds[:, lane, None] * np.linalg.inv(np.tril(c.factor[:count, :count, lane])).T[:, len(c.sources) :]


def _eight_at_a_time(departures: Departures, columns: np.ndarray, action: Any) -> np.ndarray:
    """`action` reads `c`, and gives an array whose last axis is the lanes."""
    found = []
    for start in range(0, columns.shape[1], WIDTH):
        departures.c[:] = np.take(columns, range(start, start + WIDTH), axis=1, mode="clip")
        found.append(np.array(action()))
    return np.concatenate(found, axis=-1)[..., : columns.shape[1]]


def coefficient_moments(c: Covariance, lane: int) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients' variances, and what their spread adds to those of the start's sources."""
    departures = new_departures(c)
    roots = _roots(c, lane)

    def shocks() -> np.ndarray:
        _first_shocks(departures, lane)
        return departures.shocks[: len(c.kept)]

    return (roots[len(c.sources) :] ** 2).sum(axis=1), (_eight_at_a_time(departures, roots, shocks) ** 2).sum(axis=1)


def tail_excesses(c: Covariance, theta: np.ndarray, lanes: int, reach: float) -> np.ndarray:
    """For each coefficient, the most by which its log density lies above the normal one, so many sds from the mode."""
    departures = new_departures(c)
    out = lanes_array(1)
    found = []
    _prepared(departures)
    for lane in range(lanes):
        roots = _roots(c, lane)
        own = roots[len(c.sources) :]
        steps = reach * roots @ (own / np.maximum(np.linalg.norm(own, axis=1, keepdims=True), 1e-300)).T

        def excess(lane: int = lane) -> np.ndarray:
            _excess(departures, theta, lane, out)
            return out[0]

        found += [_eight_at_a_time(departures, side * steps, excess) for side in (-1, 1)]
    return np.fmax.reduce(found)
