"""Individuals that flow between compartments, by the Euler-multinomial steps of Bretó, He, Ionides and King.

In a step dt, an individual leaves its compartment with the chance 1 − exp(−dt Σ rates), by a flow that is drawn in
proportion to the rates. An inflow is Poisson. A noisy rate is multiplied by a gamma variable with mean 1 and variance
sd² / dt. One set of rates gives these steps, their moments, and the steps tilted by a guide. That multiplies a flow's
odds so that it has the mean that the Gaussian approximation expects, as Golightly and Sherlock condition hazards.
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

_CERTAIN = 100.0  # a hazard that nobody outlasts
_MOST_TILT = 2.3  # the log of the factor


class Network(Struct):
    """Its flows are sorted by their source."""

    rates: Annotated[Any, pointer(None, Clock, int, float, float, Lanes1, Lanes1)]
    start: Annotated[Any, pointer(None, Clock, Lanes1)]
    groups: Ints2  # a source, or −1 for an inflow; its first flow; the flow after its last
    gains: Ints2  # a flow, and a compartment or counter that it adds to
    noisy: Ints2  # a flow, and where its sd stands among the parameters
    sources: Ints  # of each flow
    kept: Floats  # 0 for a counter
    # Workspace, for each flow.
    hazards: Lanes1
    tilts: Lanes1
    weights: Lanes1
    counts: Lanes1
    odds: Lanes1  # of leaving, for each group
    log_staying: Lanes1


_network_at = record_at(Network)


@inline
def _find_hazards(network: Network, clock: Clock, t: int, time: float, dt: float, x: Lanes1) -> None:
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
def _size(x: Lanes1, source: int) -> Lanes:
    return x[source] if source >= 0 else spread(1.0)


@inline
def _apply(network: Network, x: Lanes1) -> None:
    for flow in range(len(network.sources)):
        if network.sources[flow] >= 0:
            x[network.sources[flow]] -= network.counts[flow]
    for i in range(len(network.gains)):
        x[network.gains[i, 1]] += network.counts[network.gains[i, 0]]


@inline
def _draw(network: Network, clock: Clock, weights: Lanes1, x: Lanes1) -> None:
    """The counts, once every group's odds are known: found first, their long chains of arithmetic overlap."""
    draws = clock.draws
    counts = network.counts
    for group in range(len(network.groups)):
        source = network.groups[group, 0]
        first = network.groups[group, 1]
        stop = network.groups[group, 2]
        if source < 0:
            counts[first] = call(draws.poissons, draws.noise, weights[first])
            continue
        left = call(draws.binomials_by_odds, draws.noise, x[source], network.odds[group], network.log_staying[group])
        for flow in range(first, stop - 1):
            counts[flow] = call(draws.binomials, draws.noise, left, weights[flow] / _sum(weights, flow, stop))
            left -= counts[flow]
        counts[stop - 1] = left


@inline
def _gamma_shape(clock: Clock, position: int, dt: float) -> Lanes:
    return min(dt / (clock.parameters[position] * clock.parameters[position]), 1e30)


@helper
def _open_row(network: Network, clock: Clock, t: int, x: Lanes1) -> None:
    if t == 0:
        call(network.start, clock, window(x, 0, (len(network.kept),)))
    for i in range(len(network.kept)):
        x[i] = where(x[i] >= 0.0, round(x[i]), math.nan) if network.kept[i] else spread(0.0)


@kernel
def move(clock: Clock, t: int, x: Lanes2, coupled: bool) -> None:
    network = _network_at(clock.details)
    draws = clock.draws
    steps, dt = mesh_of(clock, t)
    hazards = network.hazards
    for row in range(len(x)):
        state = x[row]
        _open_row(network, clock, t, state)
        for step in range(steps):
            _find_hazards(network, clock, t, clock.times[t] + step * dt, dt, state)
            for i in range(len(network.noisy)):
                shape = _gamma_shape(clock, network.noisy[i, 1], dt)
                hazards[network.noisy[i, 0]] *= call(draws.gammas, clock.noise, shape) / shape
            for group in range(len(network.groups)):
                total = min(_sum(hazards, network.groups[group, 1], network.groups[group, 2]), _CERTAIN)
                network.odds[group], network.log_staying[group] = expm1(total), -total
            _draw(network, clock, hazards, state)
            _apply(network, state)


@kernel
def moments(clock: Clock, t: int, time: float, dt: float, x: Lanes1, change: Lanes1, noise: Lanes2) -> None:
    """Each flow is a source of noise. Two flows from one compartment are correlated only at the order dt²."""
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
            means[flow] = where(_size(x, source) == 0.0, 0.0, _size(x, source) * share * hazards[flow])
            variances[flow] = means[flow] * (1.0 - share * hazards[flow]) if source >= 0 else means[flow]
    for i in range(len(change)):
        change[i] = spread(0.0)
    _apply(network, change)
    if not len(noise):
        return
    for i in range(len(network.noisy)):
        variances[network.noisy[i, 0]] += means[network.noisy[i, 0]] ** 2 / _gamma_shape(clock, network.noisy[i, 1], dt)
    for flow in range(len(noise)):
        variances[flow] = math.sqrt(max(0.0, variances[flow]))
        if network.sources[flow] >= 0:
            noise[flow, network.sources[flow]] = -variances[flow]
    for i in range(len(network.gains)):
        noise[network.gains[i, 0], network.gains[i, 1]] = variances[network.gains[i, 0]]


@inline
def _log_factor(tilt: Lanes) -> Lanes:
    """Roughly log(1 + |tilt|), with the tilt's sign: a broken line, since divisions bound this loop's speed."""
    size = min(_MOST_TILT, min(0.9 * abs(tilt), min(0.6 * abs(tilt) + 0.11, 0.27 * abs(tilt) + 0.58)))
    return where(tilt > 0.0, size, -size)


@inline
def _find_tilts(network: Network, address: Context, knot: int, share: float, x: Lanes1) -> None:
    """By how much one more of each flow raises log ψ, so far along the way from a knot."""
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
def _tilted_step(network: Network, clock: Clock, dt: float, x: Lanes1, is_blind: Any) -> Lanes:
    """Returns log q / p."""
    hazards = network.hazards
    tilts = network.tilts
    weights = network.weights
    draws = clock.draws
    ratio = spread(0.0)
    for i in range(len(network.noisy)):
        flow = network.noisy[i, 0]
        shape = _gamma_shape(clock, network.noisy[i, 1], dt)
        tilt = _log_factor(tilts[flow] * _size(x, network.sources[flow]) * hazards[flow] / shape)
        tilt = where(shape < 1e8, tilt, 0.0)  # the ratio would lose its digits
        drawn = call(draws.gammas, clock.noise, shape) * exp(where(is_blind, 0.0, tilt))
        ratio -= drawn * expm1(-tilt) + shape * tilt
        hazards[flow] *= drawn / shape
    for flow in range(len(tilts)):
        tilts[flow] = _log_factor(tilts[flow])
        network.counts[flow] = exp(tilts[flow])
        weights[flow] = hazards[flow] * network.counts[flow]
    for group in range(len(network.groups)):
        source = network.groups[group, 0]
        first = network.groups[group, 1]
        stop = network.groups[group, 2]
        plain = _sum(hazards, first, stop)
        tilted = _sum(weights, first, stop)
        if source < 0:
            ratio += plain - tilted
        else:
            total = min(plain, _CERTAIN)
            plain_odds = expm1(total)
            odds = plain_odds * (network.counts[first] if stop == first + 1 else tilted / (plain + 1e-300))
            log_staying = -log1p_of_small(odds)
            ratio += where(x[source] == 0.0, 0.0, x[source] * (total + log_staying))
            network.odds[group] = where(is_blind, plain_odds, odds)
            network.log_staying[group] = where(is_blind, -total, log_staying)
    for flow in range(len(tilts)):
        weights[flow] = where(is_blind, hazards[flow], weights[flow])
    _draw(network, clock, weights, x)
    for flow in range(len(tilts)):
        ratio += network.counts[flow] * tilts[flow]
    return ratio


@kernel
def guided_move(address: Context, clock: Clock, t: int, x: Lanes2) -> None:
    network = _network_at(clock.details)
    guide = guide_at(address)
    steps, dt = mesh_of(clock, t)
    first, finer = knots_of(guide, clock, t)
    for row in range(len(x)):
        state = x[row]
        _open_row(network, clock, t, state)
        for step in range(steps):
            _find_hazards(network, clock, t, clock.times[t] + step * dt, dt, state)
            _find_tilts(network, address, first + (step >> finer), (step & ((1 << finer) - 1)) * 0.5**finer, state)
            guide.log_ratios[row] += _tilted_step(network, clock, dt, state, guide.blind[row] > 0.0)
            _apply(network, state)
