"""Stochastic volatility with leverage: its Laplace approximation, and a ψ-APF on it.

    y_t = m_t + exp(s_t / 2) u_t,    s_t = h_t + covariates,    h_{t+1} = mu + rho (h_t − mu) + sigma η_t,

where u_t and η_t are standard normals with the correlation `leverage`, as in Omori, Chib, Shephard and Nakajima. Given
y_t, the step to h_{t+1} is normal, with a mean that is not linear in h_t. The Hessian in h is still tridiagonal, so a
Newton step is one scalar pass of the backward information filter. The particle filter moves by the model's own step,
twisted by what that pass finds:

    ψ_t(h) = exp(ω_t δ − ½ Ω_t δ²),    δ = h − its mode.

In the code ω is `pull` and Ω is `information`. A step's `shrinkage`, 1 / (1 + Ω × its variance), is the factor by which
ψ shrinks that variance, and `coupling` is sigma × leverage. A term is multiplied by `observed`, which is 0 or 1, to
keep a branch out of the loops.
"""

import math
from typing import Annotated, Any

import numpy as np

from ismcmc.compiler.decorators import helper, inline, kernel
from ismcmc.compiler.lanes import Lanes, any_lane, spread, where
from ismcmc.compiler.structs import Struct, call, pointer
from ismcmc.compiler.views import Floats, Ints, Lanes1, Lanes2, lanes_array
from ismcmc.kernels.estimator import Estimator, Trajectory, new_faults, new_trajectory, no_trace, theta_lanes
from ismcmc.kernels.faults import UNCONVERGED
from ismcmc.kernels.observations import Observations, bind, observed, parameters_at, regression
from ismcmc.kernels.particles.filter import FeynmanKac, FilterOptions
from ismcmc.kernels.particles.smoothers import Sweep, new_sweep
from ismcmc.kernels.random.streams import Noise, new_noise, normals
from ismcmc.kernels.special import HALF_LOG_2PI, exp, log

#: How often a Newton step that lowers the density may be halved. It is only a generous bound on the work.
_HALVINGS = 40
#: The filter caps Ω × a step's variance at this. From 1 on, a weight's variance could be infinite.
_MOST_NARROWING = 0.8
MU, RHO, SIGMA, LEVERAGE = range(4)  # in `Volatility.parameters`


class Volatility(Struct):
    """The settings, workspace and results of Newton's method for h, for eight values of θ."""

    data: Observations
    has_mean: bool  # False if m_t is 0
    positions: Ints  # where the four parameters stand in θ
    start: Floats  # (time,): the h from which Newton's method starts
    iterations: int  # the most Newton steps
    tolerance: float  # it stops once a step is predicted to raise the log density by less than this
    faults: Ints
    parameters: Lanes1
    log_likelihood: Lanes1  # (1,)
    unconverged: Lanes1  # (1,)
    constant: Lanes1  # (1,) the terms of log p(y | h) that do not depend on h
    # For each row.
    scaled: Lanes1  # (y − m) exp(−covariates / 2), or 0 where y is missing
    point: Lanes1  # the present h
    change: Lanes1  # the Newton step from it
    u: Lanes1  # at the point
    variance: Lanes1  # of the step into the row
    information: Lanes1  # Ω
    pull: Lanes1  # ω


def volatility_estimator(
    data: Observations, positions: np.ndarray, theta: np.ndarray, start: np.ndarray, iterations: int, tolerance: float
) -> Estimator:
    """The `Estimator` of L_a. Its context is a `Volatility`, whose fields explain the arguments."""
    rows = len(start)
    faults = new_faults()
    model = Volatility(
        data=data,
        has_mean=bool(data.parameters.shape[1]),
        positions=positions,
        start=np.ascontiguousarray(start),
        iterations=iterations,
        tolerance=tolerance,
        faults=faults,
        parameters=lanes_array(4),
        log_likelihood=lanes_array(1),
        unconverged=lanes_array(1),
        constant=lanes_array(1),
        scaled=lanes_array(rows),
        point=lanes_array(rows),
        change=lanes_array(rows),
        u=lanes_array(rows),
        variance=lanes_array(rows),
        information=lanes_array(rows),
        pull=lanes_array(rows),
    )
    return Estimator(model, _find_mode, _look_up, no_trace, new_trajectory(0, 0, 0), faults, theta_lanes(theta))


@inline
def _next_mean(mu: Lanes, rho: Lanes, coupling: Lanes, h: Lanes, u: Lanes) -> Lanes:
    """The mean of h_{t+1} given h_t and u_t."""
    return mu + rho * (h - mu) + coupling * u


@helper
def _move(model: Volatility, fraction: Lanes) -> Lanes:
    """Move by a fraction of the Newton step. Returns the terms of log p(h, y) that depend on h."""
    p = model.parameters
    total = spread(0.0)
    mean = p[MU]
    coupling = p[SIGMA] * p[LEVERAGE]
    for t in range(len(model.point)):
        h = where(fraction == 0.0, model.point[t], model.point[t] + fraction * model.change[t])  # `change` may be NaN
        model.point[t] = h
        u = model.scaled[t] * exp(-0.5 * h)
        model.u[t] = u
        total -= (h - mean) ** 2 / model.variance[t] + (h + u * u) * observed(model.data, t, 0)
        mean = _next_mean(p[MU], p[RHO], coupling, h, u)
    return 0.5 * total


@helper
def _newton_step(model: Volatility) -> tuple[Lanes, Lanes]:
    """Fill `information`, `pull` and the Newton step `change`, by a backward and a forward pass.

    Returns the rise in log p(h, y) that the quadratic model predicts for the step, and ½ Σ log shrinkage, which is the
    Laplace approximation's determinant term.
    """
    p = model.parameters
    steps = len(model.point)
    coupling = p[SIGMA] * p[LEVERAGE]
    gain = spread(0.0)
    total = spread(0.0)
    product = spread(1.0)
    information = spread(0.0)
    pull = spread(0.0)
    residual = spread(0.0)
    shrinkage = spread(0.0)
    for t in range(steps - 1, -1, -1):
        u = model.u[t]
        next_variance = model.variance[min(t + 1, steps - 1)]
        slope = p[RHO] - 0.5 * coupling * u
        pull = 0.5 * (u * u - observed(model.data, t, 0)) + slope * shrinkage * (pull + information * residual)
        # The step's own curvature can be negative, and only the sum has to stay positive.
        information = max(
            0.5 * u * u - 0.25 * residual * coupling * u / next_variance + slope * slope * shrinkage * information, 0.0
        )
        model.information[t] = information
        model.pull[t] = pull
        residual = model.point[t] - (
            _next_mean(p[MU], p[RHO], coupling, model.point[t - 1], model.u[t - 1]) if t else p[MU]
        )
        shrinkage = 1.0 / (1.0 + model.variance[t] * information)
        model.change[t] = residual  # kept here until the forward pass
        product = product * shrinkage
        gain += shrinkage * (model.variance[t] * pull - residual) ** 2 / model.variance[t]
        if not t & 7:  # one logarithm for eight rows is cheaper than one for each
            total = total + log(product)
            product = spread(1.0)
    carried = spread(0.0)
    for t in range(steps):
        variance = model.variance[t]
        model.change[t] = (carried - model.change[t] + variance * model.pull[t]) / (
            1.0 + variance * model.information[t]
        )
        carried = (p[RHO] - 0.5 * coupling * model.u[t]) * model.change[t]
    return 0.5 * gain, 0.5 * total


@helper
def _set_up(model: Volatility, theta: Lanes1) -> None:
    """Read θ, put h at its start, and fill what depends on θ alone: `scaled`, `variance` and `constant`."""
    data = model.data
    p = model.parameters
    total = spread(0.0)
    bind(data, theta, None)
    for i in range(len(p)):
        p[i] = theta[model.positions[i]]
    shock_variance = p[SIGMA] * p[SIGMA]
    variance = shock_variance / ((1.0 - p[RHO]) * (1.0 + p[RHO]))
    for t in range(len(model.point)):
        model.point[t] = spread(model.start[t])
        model.variance[t] = variance
        model.scaled[t] = spread(0.0)
        variance = shock_variance  # of the next step, unless an observed return explains a part of it
        if observed(data, t, 0):
            offset = regression(data, t, 0)
            gap = data.y[t, 0] - (parameters_at(data, t, 0)[0] if model.has_mean else spread(0.0))
            model.scaled[t] = gap * exp(-0.5 * offset) if data.covariates.shape[1] else gap
            total = total - 0.5 * offset - HALF_LOG_2PI
            variance = shock_variance * (1.0 - p[LEVERAGE]) * (1.0 + p[LEVERAGE])
    model.constant[0] = total


@kernel
def _find_mode(model: Volatility, theta: Lanes1) -> None:
    """Newton's method with step halving, for the mode of h. Fills `log_likelihood` with log L_a."""
    _set_up(model, theta)
    zero = spread(0.0)
    objective = _move(model, zero)
    moving = zero == 0.0
    gain = zero
    log_volume = zero
    for iteration in range(model.iterations):
        gain, log_volume = _newton_step(model)
        moving = moving & (gain > model.tolerance)
        if iteration == model.iterations - 1 or not any_lane(moving):
            break
        fraction = where(moving, 1.0, 0.0)  # of the Newton step, once the next move is made
        step = fraction  # that move, which goes back half way wherever the density fell
        floor = objective - 1e-10 * abs(objective)
        for _ in range(_HALVINGS):
            objective = _move(model, step)
            worse = moving & ~(objective > floor)
            if not any_lane(worse):
                break
            step = where(worse, -0.5 * fraction, 0.0)
            fraction += step
    model.log_likelihood[0] = model.constant[0] + objective + where(moving, 0.0, gain) + log_volume
    model.unconverged[0] = where(moving, 1.0, 0.0)


@kernel
def _look_up(model: Volatility, lane: int, particles: int, key: int) -> float:
    model.faults[UNCONVERGED] += int(model.unconverged[0, lane])
    value = model.log_likelihood[0, lane]
    return value if value > -math.inf else math.nan


class Particles(Struct):
    """The context of the Feynman-Kac model. A particle is h, and then the mean of its next step."""

    model: Volatility
    noise: Noise
    twisted: bool  # False gives the bootstrap filter, with ψ = 1
    weighted: bool  # False only draws from the twisted steps
    lane: Ints  # (1,) the lane of the θ that the filter is running for


class LeverageModel(Struct):
    """The context of the filter's `Estimator`."""

    particles: Particles
    find_mode: Annotated[Any, pointer(None, Volatility, Lanes1)]
    follows_laplace: bool
    sweep: Sweep
    trajectory: Trajectory
    faults: Ints


def volatility_filter(
    approximation: Estimator, options: FilterOptions, *, follows_laplace: bool, twisted: bool, weighted: bool
) -> Estimator:
    """The `Estimator` of V, which works in the workspace of an `approximation` from `volatility_estimator`.

    With `follows_laplace`, the caller always prepares the approximation for the same θ first. `twisted` and `weighted`
    are as in `Particles`.
    """
    model = approximation.context
    noise = new_noise(antithetic=twisted)
    faults = new_faults()
    particles = Particles(model, noise, twisted, weighted, np.zeros(1, np.int64))
    steps = len(model.start)
    sweep = new_sweep(FeynmanKac(particles, _advance, None, noise, steps, 2, 1), options, faults)
    trajectory = new_trajectory(steps, 1, 1, approx=True)
    context = LeverageModel(particles, _find_mode, follows_laplace, sweep, trajectory, faults)
    return Estimator(context, _prepare, _estimate, _trace, context.trajectory, faults, approximation.theta)


@inline
def _twist(particles: Particles, t: int) -> tuple[float, float, float]:
    """Ω and ω as the filter uses them, and the variance of the step into row t."""
    model = particles.model
    lane = particles.lane[0]
    information = model.information[t, lane]
    variance = model.variance[t, lane]
    if t and particles.weighted:
        information = min(information, _MOST_NARROWING / variance)
    return (information, model.pull[t, lane], variance) if particles.twisted else (0.0, 0.0, variance)


@inline
def _log_ahead(particles: Particles, t: int, mean: Lanes) -> Lanes:
    """log E[ψ_t] over an untwisted step with this mean, without the term ½ log shrinkage, which `_estimate` adds."""
    information, pull, variance = _twist(particles, t)
    gap = mean - particles.model.point[t, particles.lane[0]]
    return (gap * (pull - 0.5 * information * gap) + 0.5 * variance * pull * pull) * (
        1.0 / (1.0 + variance * information)
    )


@kernel
def _advance(particles: Particles, t: int, x: Lanes2, log_weights: Lanes1) -> None:
    """Take a twisted step to row t, and weight by g_t × E[ψ_{t+1} | h_t] / ψ_t."""
    model = particles.model
    lane = particles.lane[0]
    p = particles.model.parameters
    mu = p[MU, lane]
    rho = p[RHO, lane]
    coupling = p[SIGMA, lane] * p[LEVERAGE, lane]
    information, pull, variance = _twist(particles, t)
    point = model.point[t, lane]
    shrinkage = 1.0 / (1.0 + variance * information)
    for row in range(len(x)):
        mean = x[row, 1] if t else spread(mu)
        gap = shrinkage * (mean - point + variance * pull) + math.sqrt(shrinkage * variance) * normals(particles.noise)
        h = point + gap
        x[row, 0] = h
        u = model.scaled[t, lane] * exp(-0.5 * h)
        x[row, 1] = _next_mean(mu, rho, coupling, h, u)
        if particles.weighted:
            log_weight = -0.5 * (h + u * u) * observed(model.data, t, 0) - gap * (pull - 0.5 * information * gap)
            if t + 1 < len(model.point):
                log_weight += _log_ahead(particles, t + 1, x[row, 1])
            log_weights[row] += log_weight if t else log_weight + _log_ahead(particles, 0, mean)


@kernel
def _prepare(weighting: LeverageModel, theta: Lanes1) -> None:
    if not weighting.follows_laplace:
        call(weighting.find_mode, weighting.particles.model, theta)


@kernel
def _estimate(weighting: LeverageModel, lane: int, particles: int, key: int) -> float:
    """Returns log V: the filter's estimate, with the terms that all the particles share."""
    model = weighting.particles.model
    total = 0.0
    product = 1.0
    weighting.particles.lane[0] = lane
    weighting.faults[UNCONVERGED] += int(model.unconverged[0, lane])
    for t in range(len(model.point)):
        weighting.trajectory.approx[t, 0] = model.point[t, lane] + model.change[t, lane]
        information, _, variance = _twist(weighting.particles, t)
        product *= 1.0 + variance * information
        if product > 1e100:
            total = total + math.log(product)
            product = 1.0
    if not particles:
        return 0.0
    log_scale = model.constant[0, lane] - 0.5 * (total + math.log(product))
    return log_scale + call(weighting.sweep.forward, weighting.sweep.filter, particles, key)


@kernel
def _trace(weighting: LeverageModel, lane: int) -> None:
    f = weighting.sweep.filter
    out = weighting.trajectory
    call(weighting.sweep.backward, f)
    for t in range(len(out.mean)):
        out.path[0, t, 0] = f.path[t, 0]
        out.mean[t, 0] = f.mean[t, 0]
