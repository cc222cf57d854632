"""Stochastic volatility with leverage: its Laplace approximation, and a ψ-APF on it.

    y_t = m_t + exp(s_t / 2) u_t,    s_t = h_t + covariates,    h_{t+1} = mu + rho (h_t − mu) + sigma η_t,

where u_t and η_t are standard normals with the correlation `leverage`, as in Omori, Chib, Shephard and Nakajima. Given
y_t, the step to h_{t+1} is normal, with a mean that is not linear in h_t. So the Hessian in h is tridiagonal, and a
Newton step is one scalar pass of the backward information filter. The filter moves by the model's own step, twisted by
that information, ψ_t(h) = exp(ω_t δ − ½ Ω_t δ²), with δ = h less its mode.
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

_HALVINGS = 40
_MOST_NARROWING = 0.8  # Ω × a step's variance in the filter. From 1 on, a weight's variance could be infinite
MU, RHO, SIGMA, LEVERAGE = range(4)


class Volatility(Struct):
    data: Observations
    has_mean: bool
    positions: Ints  # in θ, of the four parameters
    start: Floats
    iterations: int
    tolerance: float
    faults: Ints
    parameters: Lanes1
    log_likelihood: Lanes1  # (1,)
    unconverged: Lanes1  # (1,)
    constant: Lanes1  # (1,) the terms of log p(y | h) that do not depend on h
    # For each row.
    scaled: Lanes1  # (y − m) exp(−covariates / 2), or 0 where y is missing
    point: Lanes1
    change: Lanes1
    u: Lanes1  # at the point
    variance: Lanes1  # of the step into the row
    information: Lanes1  # Ω
    pull: Lanes1  # ω


def volatility_estimator(
    data: Observations, positions: np.ndarray, theta: np.ndarray, start: np.ndarray, iterations: int, tolerance: float
) -> Estimator:
    spaces = map(lanes_array, (4, 1, 1, 1, *[len(start)] * 7))
    has_mean = bool(data.parameters.shape[1])
    faults = new_faults()
    model = Volatility(data, has_mean, positions, np.ascontiguousarray(start), iterations, tolerance, faults, *spaces)
    return Estimator(model, _find_mode, _look_up, no_trace, new_trajectory(0, 0, 0), faults, theta_lanes(theta))


@inline
def _next_mean(mu: Lanes, rho: Lanes, push: Lanes, h: Lanes, u: Lanes) -> Lanes:
    """`push` is sigma × leverage."""
    return mu + rho * (h - mu) + push * u


@helper
def _move(model: Volatility, fraction: Lanes) -> Lanes:
    """Move by a fraction of the Newton step. Returns the terms of log p(h, y) that depend on h."""
    p = model.parameters
    total = spread(0.0)
    mean = p[MU]
    push = p[SIGMA] * p[LEVERAGE]
    for t in range(len(model.point)):
        h = model.point[t] = where(fraction == 0.0, model.point[t], model.point[t] + fraction * model.change[t])
        u = model.u[t] = model.scaled[t] * exp(-0.5 * h)
        total -= (h - mean) ** 2 / model.variance[t] + (h + u * u) * observed(model.data, t, 0)
        mean = _next_mean(p[MU], p[RHO], push, h, u)
    return 0.5 * total


@helper
def _newton_step(model: Volatility) -> tuple[Lanes, Lanes]:
    """Fill `change`. Returns the gain that it promises, and ½ Σ log of how far the data shrink each step's variance."""
    p = model.parameters
    steps = len(model.point)
    push = p[SIGMA] * p[LEVERAGE]
    gain = spread(0.0)
    total = spread(0.0)
    product = spread(1.0)
    information = spread(0.0)
    pull = spread(0.0)
    miss = spread(0.0)
    shrinkage = spread(0.0)
    for t in range(steps - 1, -1, -1):
        u = model.u[t]
        later = model.variance[min(t + 1, steps - 1)]
        slope = p[RHO] - 0.5 * push * u
        pull = 0.5 * (u * u - observed(model.data, t, 0)) + slope * shrinkage * (pull + information * miss)
        # The step's own curvature can be negative, and only the sum has to stay positive.
        information = max(0.5 * u * u - 0.25 * miss * push * u / later + slope * slope * shrinkage * information, 0.0)
        model.information[t] = information
        model.pull[t] = pull
        miss = model.point[t] - (_next_mean(p[MU], p[RHO], push, model.point[t - 1], model.u[t - 1]) if t else p[MU])
        shrinkage = 1.0 / (1.0 + model.variance[t] * information)
        # `change` holds the miss for now, and the gain is that of this row's innovation.
        model.change[t], product = miss, product * shrinkage
        gain += shrinkage * (model.variance[t] * pull - miss) ** 2 / model.variance[t]
        if not t & 7:
            total = total + log(product)
            product = spread(1.0)
    carried = spread(0.0)
    for t in range(steps):
        variance = model.variance[t]
        model.change[t] = (carried - model.change[t] + variance * model.pull[t]) / (
            1.0 + variance * model.information[t]
        )
        carried = (p[RHO] - 0.5 * push * model.u[t]) * model.change[t]
    return 0.5 * gain, 0.5 * total


@helper
def _set_up(model: Volatility, theta: Lanes1) -> None:
    data = model.data
    p = model.parameters
    total = spread(0.0)
    bind(data, theta, None)
    for i in range(len(p)):
        p[i] = theta[model.positions[i]]
    free = p[SIGMA] * p[SIGMA]
    variance = free / ((1.0 - p[RHO]) * (1.0 + p[RHO]))
    for t in range(len(model.point)):
        model.point[t], model.variance[t], model.scaled[t], variance = (
            spread(model.start[t]),
            variance,
            spread(0.0),
            free,
        )
        if observed(data, t, 0):
            offset = regression(data, t, 0)
            gap = data.y[t, 0] - (parameters_at(data, t, 0)[0] if model.has_mean else spread(0.0))
            model.scaled[t] = gap * exp(-0.5 * offset) if data.covariates.shape[1] else gap
            total = total - 0.5 * offset - HALF_LOG_2PI
            variance = free * (1.0 - p[LEVERAGE]) * (1.0 + p[LEVERAGE])
    model.constant[0] = total


@kernel
def _find_mode(model: Volatility, theta: Lanes1) -> None:
    _set_up(model, theta)
    zero = spread(0.0)
    objective = _move(model, zero)
    moving = zero == 0.0
    gain = zero
    volume = zero
    for iteration in range(model.iterations):
        gain, volume = _newton_step(model)
        moving = moving & (gain > model.tolerance)
        if iteration == model.iterations - 1 or not any_lane(moving):
            break
        step = fraction = where(moving, 1.0, 0.0)
        floor = objective - 1e-10 * abs(objective)
        for _ in range(_HALVINGS):
            objective = _move(model, step)
            worse = moving & ~(objective > floor)
            if not any_lane(worse):
                break
            step = where(worse, -0.5 * fraction, 0.0)
            fraction += step
    model.log_likelihood[0] = model.constant[0] + objective + where(moving, 0.0, gain) + volume
    model.unconverged[0] = where(moving, 1.0, 0.0)


@kernel
def _look_up(model: Volatility, lane: int, particles: int, key: int) -> float:
    model.faults[UNCONVERGED] += int(model.unconverged[0, lane])
    value = model.log_likelihood[0, lane]
    return value if value > -math.inf else math.nan


class Particles(Struct):
    """A particle is h, then the mean of its next step."""

    model: Volatility
    noise: Noise
    twisted: bool
    weighted: bool
    lane: Ints  # (1,)


class LeverageModel(Struct):
    particles: Particles
    find_mode: Annotated[Any, pointer(None, Volatility, Lanes1)]
    follows_laplace: bool
    sweep: Sweep
    trajectory: Trajectory
    faults: Ints


def volatility_filter(
    approximation: Estimator, follows: bool, twisted: bool, weighted: bool, options: FilterOptions
) -> Estimator:
    """With `follows`, the approximation has just been prepared for the same θ."""
    model = approximation.context
    noise = new_noise(antithetic=twisted)
    faults = new_faults()
    particles = Particles(model, noise, twisted, weighted, np.zeros(1, np.int64))
    steps = len(model.start)
    sweep = new_sweep(FeynmanKac(particles, _advance, None, noise, steps, 2, 1), options, faults)
    context = LeverageModel(particles, _find_mode, follows, sweep, new_trajectory(steps, 1, 1, approx=True), faults)
    return Estimator(context, _prepare, _estimate, _trace, context.trajectory, faults, approximation.theta)


@inline
def _twist(particles: Particles, t: int) -> tuple[float, float, float]:
    """Ω, ω and the variance of the step into row t."""
    model = particles.model
    lane = particles.lane[0]
    information = model.information[t, lane]
    variance = model.variance[t, lane]
    if t and particles.weighted:
        information = min(information, _MOST_NARROWING / variance)
    return (information, model.pull[t, lane], variance) if particles.twisted else (0.0, 0.0, variance)


@inline
def _log_ahead(particles: Particles, t: int, mean: Lanes) -> Lanes:
    """log ∫ ψ_t over a step with this mean, but for the log of its shrinkage."""
    information, pull, variance = _twist(particles, t)
    gap = mean - particles.model.point[t, particles.lane[0]]
    return (gap * (pull - 0.5 * information * gap) + 0.5 * variance * pull * pull) * (
        1.0 / (1.0 + variance * information)
    )


@kernel
def _advance(particles: Particles, t: int, x: Lanes2, log_weights: Lanes1) -> None:
    model = particles.model
    lane = particles.lane[0]
    p = particles.model.parameters
    mu = p[MU, lane]
    rho = p[RHO, lane]
    push = p[SIGMA, lane] * p[LEVERAGE, lane]
    information, pull, variance = _twist(particles, t)
    point = model.point[t, lane]
    shrinkage = 1.0 / (1.0 + variance * information)
    for row in range(len(x)):
        mean = x[row, 1] if t else spread(mu)
        gap = shrinkage * (mean - point + variance * pull) + math.sqrt(shrinkage * variance) * normals(particles.noise)
        h = x[row, 0] = point + gap
        u = model.scaled[t, lane] * exp(-0.5 * h)
        x[row, 1] = _next_mean(mu, rho, push, h, u)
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
        out.path[0, t, 0], out.mean[t, 0] = f.path[t, 0], f.mean[t, 0]
