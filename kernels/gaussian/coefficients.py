"""Drawing the integrated coefficients β together with the latent states.

Under the Gaussian approximation g̃, a *departure* c of the coefficients from their mode has the law N(0, S⁻¹). It moves
the smoothed latent states by D c, and the smoothed signals by e = X̃ c. Write the latent states as x′ + D c. Then x′ is
independent of c under the approximation, and exactly

    p(β) p(x) Π g(s) = constant × N(c; 0, S⁻¹) × p(x′) Π g(s′ + e) g̃(s′) / g̃(s′ + e),

where s′ is the signal of x′ with the coefficients at their mode. So every filter can run on x′ as if the coefficients
were fixed there. A particle draws its c at the first time, carries it along, and is weighted by the last factor above
in place of g. N(c; 0, S⁻¹) already reflects all the data, so resampling loses few distinct values of c. The backward
smoothers need all the particles to share one c.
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
    """What a filter needs in order to draw departures. c has an entry for every column of `covariance`.

    The covariance must have been solved. `prepare` then overwrites its `columns` with X̃.
    """

    covariance: Covariance
    count: int  # the number of columns; 0 where no coefficient is integrated
    shared: bool  # whether all the particles have the same c
    weighs: bool  # False where g is g̃, so that c has no effect on a weight
    prepare: Annotated[Any, pointer(None, Context)]
    draw: Annotated[Any, pointer(None, Context, int, Noise, Lanes2)]
    collect: Annotated[Any, pointer(None, Context, Filter)]
    trace: Annotated[Any, pointer(None, Context, int, Trajectory)]
    log_constant: Lanes1  # (1,) the coefficients' term in the log of the constant above
    # (time, series): the g̃ of the solve, expanded about the smoothed signal.
    point: Lanes2
    slope: Lanes2
    curvature: Lanes2
    # Eight departures at one θ, and what `_propagate` computes from them.
    c: Lanes1  # (column,)
    innovations: Lanes1  # (observation,) the change in each predicted signal
    shocks: Lanes1  # (source,) the change in each smoothed ε
    states: Lanes2  # (time, reported): D c


def new_departures(covariance: Covariance | None, shared: bool = False, weighs: bool = True) -> Departures:
    """The `Departures` of this covariance. With no coefficients, a record that does nothing and compiles nothing."""
    if covariance is None or not len(covariance.positions):
        return Departures(
            covariance=None,  # type: ignore[arg-type]
            count=0,
            shared=False,
            weighs=False,
            prepare=None,
            draw=None,
            collect=None,
            trace=None,
            log_constant=lanes_array(1),
            point=lanes_array(0, 0),
            slope=lanes_array(0, 0),
            curvature=lanes_array(0, 0),
            c=lanes_array(0),
            innovations=lanes_array(0),
            shocks=lanes_array(0),
            states=lanes_array(0, 0),
        )
    smoother = covariance.smoother
    count = len(covariance.solution)
    return Departures(
        covariance=covariance,
        count=count,
        shared=shared,
        weighs=weighs,
        prepare=_prepare,
        draw=_draw,
        collect=_collect,
        trace=_trace,
        log_constant=lanes_array(1),
        point=lanes_array(*smoother.data.y.shape),
        slope=lanes_array(*smoother.data.y.shape),
        curvature=lanes_array(*smoother.data.y.shape),
        c=lanes_array(count),
        innovations=lanes_array(smoother.data.y.size),
        shocks=lanes_array(len(smoother.variance)),
        states=lanes_array(*smoother.states.shape[:2]),
    )


@helper
def _smooth_columns(c: Covariance) -> None:
    """Run the disturbance smoother on every column at once.

    It turns `c.columns` from the derivatives in c of the predicted signals into those of the smoothed signals, X̃.
    """
    smoother = c.smoother
    system = c.smoother.system
    adjoint = c.loads
    spare = c.spare_loads
    zeros = c.vectors[0]
    steps, series_count = smoother.point.shape
    fill(zeros, 0.0)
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
            times_matrix(c.transposed, values_at(system.later.transition, t - 1), adjoint, zeros, c.sds, spare)
            adjoint, spare = spare, adjoint


@kernel
def _prepare(departures: Departures) -> None:
    """Compute `log_constant` and, if c affects the weights, X̃ and a copy of g̃.

    It must be called while the smoother still holds the g̃ of the last solve, before any refit.
    """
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
def _normals_to_departure(c: Covariance, lane: int, values: Lanes1) -> None:
    """Turn standard normals in the coefficients' entries of `values` (column,) into departures c, in place.

    The columns of the initial state are set to their conditional mean given the coefficients, with no noise added.
    """
    for j in range(len(c.sources)):
        values[j] = spread(0.0)
    solve_upper(c.factor, values, lane)
    for j in range(len(values)):
        values[j] *= c.sds[j, lane]


@inline
def carried(departures: Departures, particle: Lanes1) -> Lanes1:
    """(column,): a view of the particle's departure c, which is its last entries."""
    return window(particle, len(particle) - departures.count, (departures.count,))


@kernel
def _draw(departures: Departures, lane: int, noise: Noise, x: Lanes2) -> None:
    """Draw the departure of every particle in x (row, dimension), at the θ in `lane`."""
    for row in range(len(x)):
        values = carried(departures, x[row])
        if row and departures.shared:
            for j in range(len(values)):
                values[j] = carried(departures, x[0])[j]
        else:
            for j in range(len(departures.covariance.sources), len(values)):
                values[j] = spread(normal(noise.stream)) if departures.shared else normals(noise)
            _normals_to_departure(departures.covariance, lane, values)


@inline
def departed_density(
    departures: Departures, data: Observations, t: int, series: int, lane: int, signal: Lanes, particle: Lanes1
) -> Lanes:
    """log[g(s′ + e) g̃(s′) / g̃(s′ + e)], where s′ is `signal` and e is the effect of the particle's departure.

    It is for eight particles at the θ in `lane`, and leaves out the normaliser of g.
    """
    log_ratio = spread(0.0)
    if departures.weighs:
        effect = dot(departures.covariance.columns[t * data.y.shape[1] + series], carried(departures, particle), lane)
        gap = signal - departures.point[t, series, lane] + 0.5 * effect
        log_ratio = effect * (departures.curvature[t, series, lane] * gap - departures.slope[t, series, lane])
        signal += effect
    return log_density(data, t, series, signal) + log_ratio


@helper
def _propagate(departures: Departures, lane: int) -> Lanes1:
    """Fill `shocks` and `states` for the eight departures in `departures.c`, at the θ in `lane`.

    Returns D c at the last time, (state,), with the components that `states` leaves out.
    """
    c = departures.covariance
    data = departures.covariance.smoother.data
    system = departures.covariance.smoother.system
    steps, series_count = data.y.shape
    loading = system.loading
    x = c.vectors[0]
    spare = c.vectors[1]
    # Filter forwards. x is the change in the predicted latent state.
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

    # Smooth the disturbances backwards. x is the change in the adjoint.
    fill(x, 0.0)
    for t in range(steps - 1, -1, -1):
        for series in range(series_count - 1, -1, -1):
            if observed(data, t, series):
                at = t * series_count + series
                score = -c.weight[at, lane] * (departures.innovations[at] + dot(c.reach[at], x, lane))
                add_row(loading, values_at(loading, t), series, score, x, lane)
        step = step_into(system, t)
        for k in range(step.noise.rows):
            shock = row_dot(step.noise, values_at(step.noise, t - 1), k, x, lane)
            departures.shocks[first_source(system, t) + k] = shock * (1.0 if t else c.kept[k] ** 2)
        times_vector(c.transposed, values_at(system.later.transition, max(t - 1, 0)), x, spare, lane)
        x, spare = spare, x

    # Run the dynamics forwards on the shocks. x is the change in the smoothed latent state.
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
def _collect(departures: Departures, f: Filter) -> None:
    """Put the departure of the sampled path into lane 0 of `departures.c`, and the particles' mean into lane 1.

    It must be called before the filter's smoother, which overwrites the final particles and weights.
    """
    first = f.model.dimension - departures.count
    for j in range(departures.count):
        departures.c[j] = spread(f.final[first + j])
        departures.c[j, 1] = weighted_sum(f.mass, particles_of(f), first + j)


@inline
def _report(c: Covariance, lane: int, values: Lanes1, out: Trajectory) -> None:
    """Write mode + departure into `out`: lane 0 of `values` gives `coefficients`, and lane 1 their means."""
    for j in range(len(c.positions)):
        mode = c.means[j] + coefficient_part(c, c.solution)[j, lane]
        out.coefficients[j] = mode + coefficient_part(c, values)[j, 0]
        out.coefficient_means[j] = mode + coefficient_part(c, values)[j, 1]


@kernel
def _trace(departures: Departures, lane: int, out: Trajectory) -> None:
    """Turn the trajectory of x′ in `out` into one of x = x′ + D c, and fill in its coefficients."""
    last = _propagate(departures, lane)
    for t in range(len(out.mean)):
        for i in range(out.mean.shape[1]):
            out.path[0, t, i] += departures.states[t, i, 0]
            out.mean[t, i] += departures.states[t, i, 1]
    for i in range(len(out.final)):
        out.final[i] += last[i, 0]
    _report(departures.covariance, lane, departures.c, out)


@inline
def smooth_with(departures: Departures, f: Filter, backward: Any) -> None:
    """Run the filter's smoother `backward`, after saving the departures that `trace` will need."""
    if departures.count:
        call(departures.collect, departures, f)
    call(backward, f)


@helper
def draw_alone(c: Covariance, lane: int, stream: Words, values: Lanes1, out: Trajectory) -> None:
    """Draw the coefficients from the Gaussian approximation at the θ in `lane`, with no latent states.

    It fills `out.coefficients`, and `out.coefficient_means` with their mode. `values` (column,) is scratch space.
    """
    for j in range(len(values)):
        values[j] = spread(0.0)
        values[j, 0] = normal(stream)
    _normals_to_departure(c, lane, values)
    _report(c, lane, values, out)


@entry
def _prepare_from_python(departures: Departures) -> None:
    call(departures.prepare, departures)


@entry
def _propagate_from_python(departures: Departures, lane: int) -> None:
    _propagate(departures, lane)


@entry
def _excess(departures: Departures, theta: Lanes1, lane: int, out: Lanes1) -> None:
    """Set out[0] = Σ log(g / g̃) at the signals moved by each of the eight departures, minus that sum at the mode."""
    data = departures.covariance.smoother.data
    out[0] = spread(0.0)
    bind(data, theta, lane)
    for t in range(len(data.y)):
        for series in range(data.y.shape[1]):
            if observed(data, t, series):
                point = spread(departures.point[t, series, lane])
                out[0] += departed_density(departures, data, t, series, lane, point, departures.c)
                out[0] -= log_density(data, t, series, point)


def _covariance_root(c: Covariance, lane: int) -> np.ndarray:
    """(column, coefficient): the matrix that turns standard normals into a departure c, at the θ in `lane`."""
    count = len(c.solution)
    return c.sds[:, lane, None] * np.linalg.inv(np.tril(c.factor[:count, :count, lane])).T[:, len(c.sources) :]


def _eight_at_a_time(departures: Departures, columns: np.ndarray, action: Any) -> np.ndarray:
    """Apply `action` to the departures in `columns` (column, case), eight at a time. Returns (..., case).

    `action` reads them from `departures.c`, and returns an array whose last axis is the lanes.
    """
    found = []
    for start in range(0, columns.shape[1], WIDTH):
        departures.c[:] = np.take(columns, range(start, start + WIDTH), axis=1, mode="clip")
        found.append(np.array(action()))
    return np.concatenate(found, axis=-1)[..., : columns.shape[1]]


def coefficient_moments(c: Covariance, lane: int) -> tuple[np.ndarray, np.ndarray]:
    """Two arrays of posterior variances under the approximation, at the θ in `lane`.

    The first, (coefficient,), has those of the coefficients. The second, (source,), has what the uncertainty of the
    coefficients adds to the variance of each source of the initial state.
    """
    departures = new_departures(c)
    roots = _covariance_root(c, lane)

    def shocks() -> np.ndarray:
        _propagate_from_python(departures, lane)
        return departures.shocks[: len(c.kept)]

    coefficient_variances = (roots[len(c.sources) :] ** 2).sum(axis=1)
    added_variances = (_eight_at_a_time(departures, roots, shocks) ** 2).sum(axis=1)
    return coefficient_variances, added_variances


def tail_excesses(c: Covariance, theta: np.ndarray, lanes: int, reach: float) -> np.ndarray:
    """(coefficient,): how far the true log density lies above the Gaussian one in each coefficient's tails.

    The coefficient is moved `reach` sds from its mode, and the others and the signals to their conditional means. The
    result is the largest over both directions, and over the θ in the first `lanes` lanes.
    """
    departures = new_departures(c)
    out = lanes_array(1)
    found = []
    _prepare_from_python(departures)
    for lane in range(lanes):
        roots = _covariance_root(c, lane)
        coefficient_roots = roots[len(c.sources) :]
        sds = np.maximum(np.linalg.norm(coefficient_roots, axis=1, keepdims=True), 1e-300)
        steps = reach * roots @ (coefficient_roots / sds).T  # (column, the coefficient that is moved)

        def excess(lane: int = lane) -> np.ndarray:
            _excess(departures, theta, lane, out)
            return out[0]

        found += [_eight_at_a_time(departures, side * steps, excess) for side in (-1, 1)]
    return np.fmax.reduce(found)
