"""The compiled Metropolis-Hastings loop, for the approximate chain and for the exact baselines.

Those are pseudo-marginal MCMC (Andrieu and Roberts) and delayed acceptance (Christen and Fox).

Eight proposals are made from the current state and evaluated side by side. An independent proposal
stays valid after an acceptance; a random-walk step does not, and ends the batch. Each iteration has
its own random stream, so after burn-in the chain is the same as one made a step at a time.
"""

import math

from ismcmc.compiler.compile import entry, helper, inline
from ismcmc.compiler.structs import Struct
from ismcmc.compiler.views import Floats, Floats2, Ints, Words, flat
from ismcmc.kernels.estimator import Estimator, TrajectoryColumns, estimate, prepare, save_trajectory, trace
from ismcmc.kernels.faults import NOT_A_NUMBER
from ismcmc.kernels.linear import copy
from ismcmc.kernels.random import normal, subkey, uniform
from ismcmc.phase1.proposals import CYCLE, Mixture, adapt_walk, add_product, draw, log_density, step_along
from ismcmc.phase1.scale import Scale, constrain
from ismcmc.phase1.surrogate import Surrogate, with_surrogate

# Positions in `Walker.values`, the logs that go with the current state.
PRIOR, FIRST, SECOND = range(3)
# Positions in `Walker.counts`.
ITERATION, ROWS, STATE_KEY, ADAPTATIONS, WALKS_TRIED, WALKS_ACCEPTED, JUMPS_TRIED, JUMPS_ACCEPTED = range(8)
#: A jump whose log prior falls by this much may overflow any density, and that is no fault of the model.
_ABSURD = 50.0


class Target(Struct):
    """The chain accepts on `first`; on `second` alone (pm); or on one and then the other (da)."""

    scale: Scale
    first: Estimator
    second: Estimator
    surrogate: Surrogate
    first_particles: int
    second_particles: int
    accepts_on_first: bool
    has_second: bool
    tempering: float
    log_inflation: float
    width: int  # proposals to a batch


class Walker(Struct):
    key: int
    burnin: int
    wanted_acceptance: float
    z: Floats
    theta: Floats2  # (1, parameter)
    values: Floats
    counts: Ints
    factor: Floats2  # of the random walk's covariance
    stream: Words
    # The batch, a row for each proposal.
    normals: Floats2
    proposed: Floats2
    proposed_theta: Floats2
    log_priors: Floats
    log_uniforms: Floats2
    scratch: Floats


class Rows(Struct):
    """The part of the jump chain that is not yet in the store."""

    theta: Floats2
    holding: Ints
    log_approx: Floats
    trajectories: TrajectoryColumns
    has_trajectories: bool
    full: int  # there is room for one batch more than this


@inline
def softened(log_likelihood: float, tempering: float, log_inflation: float) -> float:
    """log(L_a^tempering + ε)."""
    value = tempering * log_likelihood
    if log_inflation == -math.inf:
        return value
    return max(value, log_inflation) + math.log1p(math.exp(-abs(value - log_inflation)))


@entry
def soften_rows(logs: Floats, tempering: float, log_inflation: float) -> None:
    for row in range(len(logs)):
        logs[row] = softened(logs[row], tempering, log_inflation)


@inline
def _unsigned(estimator: Estimator, lane: int, particles: int, key: int) -> float:
    value = estimate(estimator, lane, particles, key)
    if value > -math.inf and estimator.trajectory.sign[0] < 0:
        raise ValueError("the weight is negative, and `pm` and `da` cannot accept on one. Use the default sampler.")
    return value


@helper
def _first_value(target: Target, z: Floats, log_prior: float, lane: int, key: int) -> float:
    value = _unsigned(target.first, lane, target.first_particles, subkey(key, 0))
    return softened(with_surrogate(target.surrogate, z, log_prior, value), target.tempering, target.log_inflation)


@helper
def _second_value(target: Target, lane: int, key: int) -> float:
    return _unsigned(target.second, lane, target.second_particles, subkey(key, 1))


@helper
def _append(target: Target, walker: Walker, rows: Rows, lane: int) -> None:
    row = walker.counts[ROWS]
    if row and not rows.holding[row - 1]:  # the state that burn-in ended in was left at once
        row -= 1
    walker.counts[ROWS] = row + 1
    copy(flat(walker.theta), rows.theta[row])
    rows.holding[row] = 0
    rows.log_approx[row] = walker.values[SECOND if target.has_second else FIRST]
    if rows.has_trajectories:
        estimator = target.second if target.has_second else target.first
        trace(estimator, lane)
        save_trajectory(rows.trajectories, row, estimator.trajectory)


@helper
def _settle(target: Target, walker: Walker) -> bool:
    values, key = walker.values, walker.counts[STATE_KEY]
    values[PRIOR] = constrain(target.scale, walker.z, flat(walker.theta))
    if values[PRIOR] == -math.inf:
        return False
    prepare(target.first, walker.theta, 0, 1)
    values[FIRST] = _first_value(target, walker.z, values[PRIOR], 0, key)
    if target.has_second and values[FIRST] > -math.inf:
        prepare(target.second, walker.theta, 0, 1)
        values[SECOND] = _second_value(target, 0, key)
    return values[FIRST] + values[SECOND] > -math.inf


@entry
def settle(target: Target, walker: Walker) -> bool:
    """Evaluate the state at `walker.z` with its own key. Returns whether the chain can stand there."""
    return _settle(target, walker)


@inline
def is_walk(mixture: Mixture, iteration: int) -> bool:
    return iteration % CYCLE < mixture.walks


@helper
def _propose(target: Target, walker: Walker, mixture: Mixture, count: int) -> None:
    for lane in range(count):
        iteration, z = walker.counts[ITERATION] + lane, walker.proposed[lane]
        walker.stream[0] = subkey(subkey(walker.key, iteration), 2)
        if not is_walk(mixture, iteration):
            draw(mixture, walker.stream, z)
        elif len(mixture.directions):
            step_along(mixture.directions, walker.stream, walker.z, z)
        else:
            for i in range(len(z)):
                walker.normals[lane, i] = normal(walker.stream)
            add_product(walker.factor, walker.normals[lane], 1.0, walker.z, z)
        for stage in range(2):
            walker.log_uniforms[lane, stage] = math.log(uniform(walker.stream))
        walker.log_priors[lane] = constrain(target.scale, z, walker.proposed_theta[lane])
        if walker.log_priors[lane] == -math.inf:  # the model must not see an impossible θ
            copy(flat(walker.theta), walker.proposed_theta[lane])


@entry
def advance(target: Target, walker: Walker, mixture: Mixture, rows: Rows, stop: int, batches: int) -> None:
    """Run until iteration `stop`, until `rows` is full, or for so many batches."""
    counts, values = walker.counts, walker.values
    if counts[ITERATION] == walker.burnin and not counts[ROWS]:
        _settle(target, walker)  # again, for its trajectory
        _append(target, walker, rows, 0)
    current_proposal = log_density(mixture, walker.z) if len(mixture.weights) else 0.0
    for _ in range(batches):
        if counts[ITERATION] >= stop or counts[ROWS] > rows.full:
            return
        count = min(target.width, stop - counts[ITERATION])
        _propose(target, walker, mixture, count)
        prepare(target.first, walker.proposed_theta, 0, count)
        moved = second_prepared = False
        for lane in range(count):
            iteration = counts[ITERATION]
            walks, key, log_prior = (
                is_walk(mixture, iteration),
                subkey(walker.key, iteration),
                walker.log_priors[lane],
            )
            if walks and moved:
                break
            first = -math.inf
            if log_prior > -math.inf:
                not_numbers = target.first.faults[NOT_A_NUMBER]
                first = _first_value(target, walker.proposed[lane], log_prior, lane, key)
                if log_prior < values[PRIOR] - _ABSURD:
                    target.first.faults[NOT_A_NUMBER] = not_numbers
            log_ratio = log_prior + first - values[PRIOR] - values[FIRST]
            if walks and mixture.adapts and iteration < walker.burnin:
                counts[ADAPTATIONS] += 1
                surprise = math.exp(min(log_ratio, 0.0)) - walker.wanted_acceptance
                adapt_walk(walker.factor, walker.normals[lane], counts[ADAPTATIONS], surprise, walker.scratch)
            proposal = log_density(mixture, walker.proposed[lane]) if len(mixture.weights) else 0.0
            if not walks:
                log_ratio += current_proposal - proposal

            second = 0.0
            accepted = walker.log_uniforms[lane, 0] < log_ratio if target.accepts_on_first else first > -math.inf
            if accepted and target.has_second:
                if not second_prepared:
                    prepare(target.second, walker.proposed_theta, 0, count)
                    second_prepared = True
                second = _second_value(target, lane, key)
                rest = (second - first) - (values[SECOND] - values[FIRST])
                accepted = walker.log_uniforms[lane, 1] < (rest if target.accepts_on_first else rest + log_ratio)

            counts[WALKS_TRIED if walks else JUMPS_TRIED] += 1
            if accepted:
                counts[WALKS_ACCEPTED if walks else JUMPS_ACCEPTED] += 1
                copy(walker.proposed[lane], walker.z)
                copy(walker.proposed_theta[lane], flat(walker.theta))
                values[PRIOR], values[FIRST], values[SECOND], counts[STATE_KEY] = (
                    log_prior,
                    first,
                    second,
                    key,
                )
                current_proposal, moved = proposal, True
            if iteration >= walker.burnin:
                if accepted:
                    _append(target, walker, rows, lane)
                rows.holding[counts[ROWS] - 1] += 1
            counts[ITERATION] = iteration + 1
