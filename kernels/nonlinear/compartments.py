"""Individuals that flow between compartments, by the Euler-multinomial steps of Bretó, He, Ionides and King.

In a step dt, an individual leaves its compartment with the chance 1 − exp(−dt Σ rates), by a flow that is drawn in
proportion to the rates. An inflow is Poisson. A noisy rate is multiplied by a gamma variable with mean 1 and variance
sd² / dt. A flow's hazard is its rate × dt. A counter is a state that sums some flows, and restarts at 0 on each row.

One set of rates gives three kernels: `move` takes these steps, `moments` gives their mean and variance to the extended
smoother, and `guided_move` takes steps that a guide tilts. A tilt multiplies a flow's odds so that its mean is about
what the Gaussian approximation expects given the data, as in Golightly and Sherlock's conditioned hazards.
"""

import math
from typing import Annotated, Any

from ismcmc.compiler.decorators import helper, inline, kernel
from ismcmc.compiler.lanes import Lanes, spread, where
from ismcmc.compiler.structs import Context, Struct, call, pointer, record_at
from ismcmc.compiler.views import Floats, Ints, Ints2, Lanes1, Lanes2, window
from ismcmc.kernels.nonlinear.bootstrap import Clock, mesh_of
from ismcmc.kernels.nonlinear.guided import guide_at, knots_of
from ismcmc.kernels.special import exp, expm1, log1p_of_small

#: A total hazard is capped here, which keeps its odds finite. The chance of staying, exp(−100), is as good as 0.
_MOST_HAZARD = 100.0
#: A guide changes a flow's odds by at most exp(2.3), about tenfold, which limits the harm of a poor guide.
_MOST_TILT = 2.3


class Network(Struct):
    """The flows of a compartment model, and the workspace of one step.

    The flows are sorted by the compartment that they leave, their source. A group is all the flows from one
    compartment, or one inflow. rates(clock, t, time, dt, x, out) writes each flow's rate, and start(clock, x) the
    initial state.
    """

    rates: Annotated[Any, pointer(None, Clock, int, float, float, Lanes1, Lanes1)]
    start: Annotated[Any, pointer(None, Clock, Lanes1)]
    groups: Ints2  # (group, 3): its source, or −1 for an inflow; its first flow; the flow after its last
    gains: Ints2  # (pair, 2): a flow, and a compartment or counter that it adds to
    noisy: Ints2  # (noisy flow, 2): the flow, and where its sd stands among the parameters
    sources: Ints  # (flow,): its source, or −1 for an inflow
    kept: Floats  # (state,): 0 for a counter, and 1 for a compartment
    # Workspace, for each flow.
    hazards: Lanes1
    tilts: Lanes1
    weights: Lanes1  # the tilted hazards
    counts: Lanes1  # the individuals that take the flow in this step
    # Workspace, for each group.
    odds: Lanes1  # an individual's odds of leaving
    log_staying: Lanes1  # the log of its chance of staying


_network_at = record_at(Network)


@inline
def _find_hazards(network: Network, clock: Clock, t: int, time: float, dt: float, x: Lanes1) -> None:
    """Fill `network.hazards` for one step from the latent state x. A negative rate gives NaN."""
    call(network.rates, clock, t, time, dt, x, network.hazards)
    for flow in range(len(network.hazards)):
        network.hazards[flow] = where(network.hazards[flow] >= 0.0, network.hazards[flow] * dt, math.nan)


@inline
def _sum(values: Lanes1, first: int, stop: int) -> Lanes:
    total = values[first]
    for flow in range(first + 1, stop):
        total += values[flow]
    return total


@inline
def _source_size(x: Lanes1, source: int) -> Lanes:
    """The number of individuals that a flow's hazard applies to, which is 1 for an inflow."""
    return x[source] if source >= 0 else spread(1.0)


@inline
def _apply_counts(network: Network, x: Lanes1) -> None:
    """Move `network.counts` individuals along each flow, changing x in place."""
    for flow in range(len(network.sources)):
        if network.sources[flow] >= 0:
            x[network.sources[flow]] -= network.counts[flow]
    for i in range(len(network.gains)):
        x[network.gains[i, 1]] += network.counts[network.gains[i, 0]]


@inline
def _draw_counts(network: Network, clock: Clock, weights: Lanes1, x: Lanes1) -> None:
    """Fill `network.counts`: draw how many leave each compartment, and split them in proportion to `weights`.

    The caller finds all the groups' odds first, so that the processor can overlap those long chains of arithmetic.
    """
    draws = clock.draws
    counts = network.counts
    for group in range(len(network.groups)):
        source = network.groups[group, 0]
        first = network.groups[group, 1]
        stop = network.groups[group, 2]
        if source < 0:
            counts[first] = call(draws.poissons, draws.noise, weights[first])
            continue
        leavers = call(draws.binomials_by_odds, draws.noise, x[source], network.odds[group], network.log_staying[group])
        for flow in range(first, stop - 1):
            counts[flow] = call(draws.binomials, draws.noise, leavers, weights[flow] / _sum(weights, flow, stop))
            leavers -= counts[flow]
        counts[stop - 1] = leavers


@inline
def _gamma_shape(clock: Clock, position: int, dt: float) -> Lanes:
    """dt / sd², the shape of a noisy rate's gamma variable. It is capped so that an sd of 0 is allowed."""
    return min(dt / (clock.parameters[position] * clock.parameters[position]), 1e30)


@helper
def _begin_row(network: Network, clock: Clock, t: int, x: Lanes1) -> None:
    """Before the steps to row t: draw the start if t is 0, round the compartments, and reset the counters."""
    if t == 0:
        call(network.start, clock, window(x, 0, (len(network.kept),)))
    for i in range(len(network.kept)):
        x[i] = where(x[i] >= 0.0, round(x[i]), math.nan) if network.kept[i] else spread(0.0)


@kernel
def move(clock: Clock, t: int, x: Lanes2, coupled: bool) -> None:
    """`Dynamics.move`: take the particles to row t by the model's own steps. They are never `coupled`."""
    network = _network_at(clock.details)
    draws = clock.draws
    steps, dt = mesh_of(clock, t)
    hazards = network.hazards
    for row in range(len(x)):
        state = x[row]
        _begin_row(network, clock, t, state)
        for step in range(steps):
            _find_hazards(network, clock, t, clock.times[t] + step * dt, dt, state)
            for i in range(len(network.noisy)):
                shape = _gamma_shape(clock, network.noisy[i, 1], dt)
                hazards[network.noisy[i, 0]] *= call(draws.gammas, clock.noise, shape) / shape
            for group in range(len(network.groups)):
                total = min(_sum(hazards, network.groups[group, 1], network.groups[group, 2]), _MOST_HAZARD)
                network.odds[group] = expm1(total)
                network.log_staying[group] = -total
            _draw_counts(network, clock, hazards, state)
            _apply_counts(network, state)


@kernel
def moments(clock: Clock, t: int, time: float, dt: float, x: Lanes1, change: Lanes1, noise: Lanes2) -> None:
    """`Steps.moments`: fill one step's mean `change`, (state,), and its `noise`, (flow, state).

    Each flow is an independent source of noise: two flows from one compartment are correlated only at the order dt².
    """
    network = _network_at(clock.details)
    hazards = network.hazards
    means = network.counts
    variances = network.weights
    _find_hazards(network, clock, t, time, dt, x)
    for group in range(len(network.groups)):
        source = network.groups[group, 0]
        first = network.groups[group, 1]
        stop = network.groups[group, 2]
        total = _sum(hazards, first, stop) + 1e-300
        share = -expm1(-total) / total if source >= 0 else spread(1.0)
        for flow in range(first, stop):
            means[flow] = where(_source_size(x, source) == 0.0, 0.0, _source_size(x, source) * share * hazards[flow])
            variances[flow] = means[flow] * (1.0 - share * hazards[flow]) if source >= 0 else means[flow]
    for i in range(len(change)):
        change[i] = spread(0.0)
    _apply_counts(network, change)
    if not len(noise):
        return
    for i in range(len(network.noisy)):
        variances[network.noisy[i, 0]] += means[network.noisy[i, 0]] ** 2 / _gamma_shape(clock, network.noisy[i, 1], dt)
    for flow in range(len(noise)):
        variances[flow] = math.sqrt(max(0.0, variances[flow]))  # from here on they are sds
        if network.sources[flow] >= 0:
            noise[flow, network.sources[flow]] = -variances[flow]
    for i in range(len(network.gains)):
        noise[network.gains[i, 0], network.gains[i, 1]] = variances[network.gains[i, 0]]


@inline
def _log_factor(tilt: Lanes) -> Lanes:
    """The log of the factor for a flow's odds: roughly log(1 + |tilt|), with the tilt's sign, up to a cap.

    It is piecewise linear, because a logarithm needs a division, and divisions limit this loop's speed. The weights are
    exact for any such function.
    """
    size = min(_MOST_TILT, min(0.9 * abs(tilt), min(0.6 * abs(tilt) + 0.11, 0.27 * abs(tilt) + 0.58)))
    return where(tilt > 0.0, size, -size)


@inline
def _find_tilts(network: Network, address: Context, knot: int, share: float, x: Lanes1) -> None:
    """Fill `network.tilts` with how much one more individual on each flow would raise log ψ.

    The particle at x has gone this `share` of the way from the smoother's `knot` to the next.
    """
    guide = guide_at(address)
    d = len(network.kept)
    path = guide.smoother.path
    lane = guide.lane[0]
    gaps = guide.vectors[0]
    pulls = guide.vectors[1]
    for i in range(d):
        gaps[i] = x[i] - (path[knot, i, lane] + share * (path[knot + 1, i, lane] - path[knot, i, lane]))
    for i in range(d):
        value = spread(guide.smoother.pull[knot + 1, i, lane])
        for j in range(d):
            value -= guide.feedback[knot, i * d + j, lane] * gaps[j]
        pulls[i] = value
    for flow in range(len(network.tilts)):
        network.tilts[flow] = -pulls[network.sources[flow]] if network.sources[flow] >= 0 else spread(0.0)
    for i in range(len(network.gains)):
        network.tilts[network.gains[i, 0]] += pulls[network.gains[i, 1]]


@inline
def _tilted_step(network: Network, clock: Clock, dt: float, x: Lanes1, is_bootstrap: Any) -> Lanes:
    """Fill `network.counts` for one step. Returns log q / p at that draw, for the tilted law q and the model's p.

    The lanes in the mask `is_bootstrap` draw from p, and the others from q. Both kinds need the log_ratio.
    """
    hazards = network.hazards
    tilts = network.tilts
    weights = network.weights
    draws = clock.draws
    log_ratio = spread(0.0)
    for i in range(len(network.noisy)):
        flow = network.noisy[i, 0]
        shape = _gamma_shape(clock, network.noisy[i, 1], dt)
        tilt = _log_factor(tilts[flow] * _source_size(x, network.sources[flow]) * hazards[flow] / shape)
        tilt = where(shape < 1e8, tilt, 0.0)  # the log_ratio would lose its digits
        drawn = call(draws.gammas, clock.noise, shape) * exp(where(is_bootstrap, 0.0, tilt))
        log_ratio -= drawn * expm1(-tilt) + shape * tilt
        hazards[flow] *= drawn / shape
    for flow in range(len(tilts)):
        tilts[flow] = _log_factor(tilts[flow])
        network.counts[flow] = exp(tilts[flow])  # `counts` holds these factors until the draw
        weights[flow] = hazards[flow] * network.counts[flow]
    for group in range(len(network.groups)):
        source = network.groups[group, 0]
        first = network.groups[group, 1]
        stop = network.groups[group, 2]
        plain = _sum(hazards, first, stop)
        tilted = _sum(weights, first, stop)
        if source < 0:
            log_ratio += plain - tilted
        else:
            total = min(plain, _MOST_HAZARD)
            plain_odds = expm1(total)
            odds = plain_odds * (network.counts[first] if stop == first + 1 else tilted / (plain + 1e-300))
            log_staying = -log1p_of_small(odds)
            log_ratio += where(x[source] == 0.0, 0.0, x[source] * (total + log_staying))
            network.odds[group] = where(is_bootstrap, plain_odds, odds)
            network.log_staying[group] = where(is_bootstrap, -total, log_staying)
    for flow in range(len(tilts)):
        weights[flow] = where(is_bootstrap, hazards[flow], weights[flow])
    _draw_counts(network, clock, weights, x)
    for flow in range(len(tilts)):
        log_ratio += network.counts[flow] * tilts[flow]
    return log_ratio


@kernel
def guided_move(address: Context, clock: Clock, t: int, x: Lanes2) -> None:
    """`Guide.guided_move`: take the particles to row t by tilted steps, and add to the guide's `log_ratios`."""
    network = _network_at(clock.details)
    guide = guide_at(address)
    steps, dt = mesh_of(clock, t)
    first, finer = knots_of(guide, clock, t)
    for row in range(len(x)):
        state = x[row]
        _begin_row(network, clock, t, state)
        for step in range(steps):
            _find_hazards(network, clock, t, clock.times[t] + step * dt, dt, state)
            steps_since_knot = step & ((1 << finer) - 1)  # there are 2^finer steps between two knots
            _find_tilts(network, address, first + (step >> finer), steps_since_knot * 0.5**finer, state)
            guide.log_ratios[row] += _tilted_step(network, clock, dt, state, guide.is_bootstrap[row] > 0.0)
            _apply_counts(network, state)
