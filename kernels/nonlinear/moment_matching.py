"""The update of a Gaussian law of the latent state by one observation, found by quadrature along one line.

The observation is taken to see the state x only through u = a·x, where a is the gradient of its signal. The mean and
variance of u given the observation are adaptive Gauss-Hermite sums, and the other components follow u by regression, as
in West, Harrison and Migon's dynamic generalised linear model. So the observation's density is replaced by a Gaussian
factor in u that gives the same two moments. For a Gaussian family and a linear signal this is the Kalman update.

Where the latent states cannot be negative, the law's mass below 0 counts as lying at 0, which stands for extinction.
"""

import math

import numpy as np

from ismcmc.compiler.decorators import helper, inline
from ismcmc.compiler.lanes import Lanes, any_lane, spread, where
from ismcmc.compiler.structs import Struct, call
from ismcmc.compiler.views import Floats2, Ints, Lanes1, Lanes2, lanes_array, stack_lanes
from ismcmc.kernels.nonlinear.bootstrap import Dynamics
from ismcmc.kernels.observations import log_density, observed, regression
from ismcmc.kernels.special import exp, log

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
#: The weights for an integrand that includes its own normal density: ∫ f(z) dz / √(2π) ≈ Σ weight × f(node).
_PLAIN_WEIGHTS = _WEIGHTS / _WEIGHTS.sum() * np.exp(_NODES**2 / 2)
#: The most Newton steps in the search for the integrand's mode. It is only a generous bound on the work.
_MOST_STEPS = 40
#: The entries of `MomentMatching.line`: the mean and sd of u before the update, and u at the linearisation point.
MEAN, SD, AT_POINT = range(3)


class MomentMatching(Struct):
    """The Gaussian factors that stand in for the observations, and the workspace for finding them.

    With families, a row has one factor for each series. With a user's density it has one factor, or one for each latent
    state if there are several series.
    """

    dynamics: Dynamics
    reads: Floats2  # (factor, state): 1 where its density depends on the state
    has_signals: bool  # the observations have families, and not a user's density
    is_positive: bool  # the latent states cannot be negative
    in_logs: bool  # the Gaussian law is that of the log of a single latent state
    counted: Ints  # for each factor, the state that its density takes only in whole numbers, or −1
    # For each row t and factor, at the index t × factors + factor. P and Var u are from before the update.
    direction: Lanes2  # a
    gain: Lanes2  # P a / Var u
    pull: Lanes1  # the change of E u, over Var u
    shrinkage: Lanes1  # the share of Var u that the update removes
    precision: Lanes1  # the precision that u gains, or 0 if it loses some
    # Workspace.
    line: Lanes1  # (3,)
    x: Lanes1  # (state,): where the model's functions are evaluated
    signals: Lanes1  # (series,)


def new_moment_matching(
    dynamics: Dynamics, reads: np.ndarray, is_positive: bool, in_logs: bool, are_counts: bool
) -> MomentMatching:
    """A record with empty factors. With `are_counts`, a user's density is defined only at whole numbers."""
    rows, series = dynamics.clock.data.y.shape
    size = dynamics.dimension
    count = rows * len(reads)

    has_signals = dynamics.signals is not None
    counted = np.where((reads.sum(axis=1) == 1) & (are_counts and not has_signals), reads.argmax(axis=1), -1)
    return MomentMatching(
        dynamics=dynamics,
        reads=reads,
        has_signals=has_signals,
        is_positive=is_positive,
        in_logs=in_logs,
        counted=counted,
        direction=lanes_array(count, size),
        gain=lanes_array(count, size),
        pull=lanes_array(count),
        shrinkage=lanes_array(count),
        precision=lanes_array(count),
        line=lanes_array(3),
        x=lanes_array(size),
        signals=lanes_array(series),
    )


@inline
def nudged(x: Lanes, variance: Lanes) -> Lanes:
    """x plus a small step for a difference quotient, scaled to the size of x and to its sd."""
    return x + (1e-8 * abs(x) + 1e-4 * math.sqrt(abs(variance)) + 1e-12)


@inline
def _signal_or_density(matching: MomentMatching, t: int, factor: int) -> Lanes:
    """The factor's signal at `matching.x`, or the user's log density there if the model has no signals."""
    dynamics = matching.dynamics
    if not matching.has_signals:
        return call(dynamics.potential, dynamics.clock, t, matching.x)
    call(dynamics.signals, dynamics.clock, t, matching.x, matching.signals)
    return matching.signals[factor]


@helper
def _find_direction(
    matching: MomentMatching, t: int, factor: int, point: Lanes1, covariance: Lanes2, a: Lanes1
) -> None:
    """Fill `a` with the gradient at `point` of the factor's signal, or of the user's log density.

    It is scaled so that Σ |a| = 1 and Σ a ≥ 0. If the factor reads only one latent state, or the gradient is 0 or not
    finite, `a` is 1 for each state that it reads.
    """
    count = 0.0
    total = spread(0.0)
    size = spread(0.0)
    for i in range(len(a)):
        count = count + matching.reads[factor, i]
        matching.x[i] = point[i]
        a[i] = spread(matching.reads[factor, i])
    if count == 1:
        return
    centre = _signal_or_density(matching, t, factor)
    for i in range(len(a)):
        if matching.reads[factor, i]:
            matching.x[i] = nudged(point[i], covariance[i, i])
            a[i] = (_signal_or_density(matching, t, factor) - centre) / (matching.x[i] - point[i])
            total = total + a[i]
            size = size + abs(a[i])
            matching.x[i] = point[i]
    for i in range(len(a)):
        a[i] = where(
            (size > 0.0) & (size < math.inf), a[i] / where(total < 0.0, -size, size), matching.reads[factor, i]
        )


@helper
def _between_counts(matching: MomentMatching, t: int, factor: int) -> Lanes:
    """The log of the user's density at `matching.x`, interpolated linearly between two whole numbers.

    Between whole numbers, a density such as the binomial may jump or be 0.
    """
    i = matching.counted[factor]
    logs = stack_lanes(2)
    below = math.floor(matching.x[i])
    share = matching.x[i] - math.floor(matching.x[i])
    for side in range(2):
        matching.x[i] = below + side
        logs[side] = max(spread(-1e300), _signal_or_density(matching, t, factor))
    largest = max(logs[0], logs[1])
    return where(
        largest > -1e300,
        largest + log((1.0 - share) * exp(logs[0] - largest) + share * exp(logs[1] - largest)),
        -math.inf,
    )


@helper
def _log_integrand(matching: MomentMatching, t: int, factor: int, point: Lanes1, z: Lanes) -> tuple[Lanes, Lanes]:
    """Returns log(exp(−z² / 2) g(y | x)) and u, where u lies z sds from its mean and x follows u along the line."""
    line = matching.line
    data = matching.dynamics.clock.data
    index = t * len(matching.reads) + factor
    u = line[MEAN] + line[SD] * z
    rounding = min(0.3 * line[SD], 0.5)  # smooths max(x, 0), so that the density still has a slope below 0
    for i in range(len(point)):
        # If each latent state has its own factor of one density, it moves alone. Otherwise all follow by regression.
        is_alone = not matching.has_signals and len(matching.reads) > 1
        x = point[i] + (matching.direction if is_alone else matching.gain)[index, i] * (u - line[AT_POINT])
        if matching.in_logs:
            x = exp(x)
        elif matching.is_positive:
            x = 0.5 * (x + math.sqrt(x * x + rounding * rounding))
        matching.x[i] = x
    value = (
        _signal_or_density(matching, t, factor)
        if matching.counted[factor] < 0
        else _between_counts(matching, t, factor)
    )
    if matching.has_signals:
        value = log_density(data, t, factor, value + regression(data, t, factor))
    return where(value < math.inf, value - 0.5 * z * z, -math.inf), u


@helper
def _find_mode(
    matching: MomentMatching, t: int, factor: int, point: Lanes1, tolerance: float
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Maximise the integrand over z, to centre and scale the quadrature.

    Returns z at the mode, the peak's width in z, the log integrand there, and u there. It is Newton's method, with
    finite differences that are as wide as the peak.
    """
    line = matching.line
    width = spread(1.0)
    longest_step = spread(8.0)
    z = where(line[SD] > 1e-100, (line[AT_POINT] - line[MEAN]) / line[SD], 0.0)
    log_peak, u = _log_integrand(matching, t, factor, point, z)
    moving = width == 1.0  # true in every lane
    for iteration in range(_MOST_STEPS):
        left = _log_integrand(matching, t, factor, point, z - width)[0]
        right = _log_integrand(matching, t, factor, point, z + width)[0]
        second_difference = 2.0 * log_peak - left - right
        is_stuck = moving & ~((second_difference < math.inf) & (abs(second_difference - width * width) > 1e-9))
        if not iteration and any_lane(is_stuck):  # the density is 0 or flat here, so look further off for a start
            for candidate in (-1.0, 1.0, -2.0, 2.0, -3.0, 3.0, -4.5, 4.5, 7.0, 12.0, 25.0, 60.0, 200.0):
                log_value, new_u = _log_integrand(matching, t, factor, point, spread(candidate))
                better = is_stuck & (log_value > log_peak)
                z = where(better, candidate, z)
                log_peak = where(better, log_value, log_peak)
                u = where(better, new_u, u)
            left = _log_integrand(matching, t, factor, point, z - width)[0]
            right = _log_integrand(matching, t, factor, point, z + width)[0]
            second_difference = 2.0 * log_peak - left - right
        is_smooth = second_difference < math.inf
        precision = max(second_difference / (width * width), 0.5)
        step = where(is_smooth, 0.5 * (right - left) / (width * precision), where(right > left, width, -width))
        step = min(max(step, -longest_step), longest_step)
        new_width = where(is_smooth, 1.0 / math.sqrt(precision), 0.5 * width)
        # A steep drop on one side makes the peak look too narrow, so the width shrinks only gradually.
        new_width = where(iteration == 0, new_width, max(new_width, 0.1 * width))
        moving &= (log_peak > -math.inf) & (
            (abs(step) > tolerance * width) | (abs(new_width - width) > tolerance * width)
        )
        if not any_lane(moving):
            break
        log_value, new_u = _log_integrand(matching, t, factor, point, z + step)
        # A small fall is allowed, because on a skewed peak wide differences vanish a little way from the mode.
        better = moving & (log_value >= log_peak - 0.2)
        z = where(better, z + step, z)
        log_peak = where(better, log_value, log_peak)
        u = where(better, new_u, u)
        width = where(moving, new_width, width)
        longest_step = where(better, 2.0 * longest_step, 0.25 * abs(step))
    return z, width, log_peak, u


@helper
def _is_observed(matching: MomentMatching, t: int, factor: int) -> bool:
    """Whether row t has data for this factor: its own series, or any series under a user's density."""
    data = matching.dynamics.clock.data
    found = False
    for series in range(data.y.shape[1]):
        found |= observed(data, t, series) and (series == factor or not matching.has_signals)
    return found


@helper
def update(
    matching: MomentMatching, t: int, factor: int, point: Lanes1, mean: Lanes1, covariance: Lanes2, tolerance: float
) -> Lanes:
    """Update `mean` and `covariance` in place by one factor of row t, whose signal is linearised at `point`.

    Returns the log predictive density of the observation, without its terms that lack the signal. It also fills the
    factor's entries in `matching`. `tolerance` is for the integrand's mode, as a share of its width.
    """
    index = t * len(matching.reads) + factor
    line = matching.line
    zero = spread(0.0)
    a = matching.direction[index]
    gain = matching.gain[index]
    if not _is_observed(matching, t, factor):
        return zero
    _find_direction(matching, t, factor, point, covariance, a)
    centre = zero
    variance = zero
    at_point = zero
    for i in range(len(a)):
        gain[i] = zero
        for j in range(len(a)):
            gain[i] += covariance[i, j] * a[j]
        centre = centre + a[i] * mean[i]
        variance = variance + a[i] * gain[i]
        at_point = at_point + a[i] * point[i]
    inverse = where(variance > 1e-200, 1.0 / variance, 0.0)
    for i in range(len(a)):
        gain[i] *= inverse
    line[MEAN] = centre
    line[SD] = math.sqrt(max(variance, 0.0))
    line[AT_POINT] = at_point

    # The integrand's mass, and the first two moments of u about its mode.
    z, width, log_peak, u_at_mode = _find_mode(matching, t, factor, point, tolerance)
    mass = zero
    first_moment = zero
    second_moment = zero
    for node in range(len(_NODES)):
        log_value, u = (
            _log_integrand(matching, t, factor, point, z + width * _NODES[node])
            if _NODES[node]
            else (log_peak, u_at_mode)
        )
        weight = _PLAIN_WEIGHTS[node] * exp(log_value - log_peak)
        gap = u - u_at_mode
        mass = mass + weight
        first_moment = first_moment + weight * gap
        second_moment = second_moment + weight * gap * gap
    first_moment /= mass

    # The Gaussian factor that gives those moments, and its effect on the whole latent state.
    change = u_at_mode + first_moment - centre
    new_variance = max(second_moment / mass - first_moment * first_moment, 0.0)
    matching.pull[index] = change * inverse
    matching.shrinkage[index] = (variance - new_variance) * inverse
    matching.precision[index] = where(inverse > 0.0, max(1.0 / max(new_variance, 1e-14 * variance) - inverse, 0.0), 0.0)
    for i in range(len(a)):
        mean[i] += gain[i] * change
        for j in range(len(a)):
            covariance[i, j] -= gain[i] * gain[j] * (variance - new_variance)
    # Each factor of a user's density integrates the whole density. So that it counts once, every factor but the first
    # is divided by its value at the point.
    if not matching.has_signals and factor:
        for i in range(len(point)):
            matching.x[i] = point[i]
        log_peak -= _signal_or_density(matching, t, factor)
    return log_peak + log(width * mass)
