"""The compiled Metropolis-Hastings loop, for the approximate chain and for the exact baselines.

Those are pseudo-marginal MCMC (Andrieu and Roberts 2009) and delayed acceptance (Christen and Fox 2005).

A *step* is one proposal with its test. An *iteration* is `Walker.thinning` steps, usually one, after which the chain's
state is recorded. Eight proposals are made at once and evaluated side by side. An independence proposal stays valid
after an acceptance; a random-walk proposal does not, and ends the batch. Each step has its own random stream, so after
burn-in the chain is the same as one made a step at a time.
"""

import math

from ismcmc.compiler.decorators import entry, helper, inline
from ismcmc.compiler.structs import Struct
from ismcmc.compiler.views import Floats, Floats2, Ints, Words, flat
from ismcmc.kernels.arrays import copy
from ismcmc.kernels.estimator import Estimator, TrajectoryColumns, estimate, prepare, save_trajectory, trace
from ismcmc.kernels.faults import NOT_A_NUMBER
from ismcmc.kernels.random.streams import normal, subkey, uniform
from ismcmc.phase1.proposal.densities import CYCLE, Mixture, adapt_walk, add_product, draw, log_density, step_along
from ismcmc.phase1.scale import Scale, constrain
from ismcmc.phase1.surrogate.evaluation import Surrogate, with_surrogate

# The values of `Target.rule`: a proposal is accepted on the first likelihood, on the second, or on each in turn.
METROPOLIS, PSEUDO_MARGINAL, DELAYED_ACCEPTANCE = range(3)
# Positions in `Walker.values` and `Proposals.values`: the log prior, two log likelihoods and the log proposal density.
PRIOR, FIRST, SECOND, PROPOSAL = range(4)
# Positions in `Walker.counts`: the steps taken, the rows of `Rows` in use, the random key of the current draw's
# estimates, the updates of the adaptive walk, and the accepted independence proposals.
STEPS, ROWS, STATE_KEY, ADAPTATIONS, INDEPENDENT_MOVES = range(5)
#: A proposal whose log prior is this far below the current one may overflow any density. A NaN there is not counted as
#: a fault of the model.
_ABSURD = 50.0


class Target(Struct):
    """What a chain samples. `first` is L_a or the only filter, and `second` is the exact filter of `pm` and `da`."""

    scale: Scale
    first: Estimator
    second: Estimator
    surrogate: Surrogate
    first_particles: int
    second_particles: int
    rule: int
    tempering: float
    log_inflation: float
    width: int  # the number of proposals in a batch


class Proposals(Struct):
    """Proposals that are evaluated together. The arrays with two dimensions have a row for each."""

    normals: Floats2  # the standard normal vector behind a step of the adaptive walk
    z: Floats2
    theta: Floats2
    log_priors: Floats
    log_uniforms: Floats2  # one for each stage of acceptance
    values: Floats  # of the proposal that is being tested
    unprepared: Ints  # (1,): the batch's size until `Target.second` has been prepared for it, and then 0
    scratch: Floats


class Walker(Struct):
    """The current state of one chain, with its workspace."""

    key: int
    burnin: int  # in steps
    thinning: int
    wanted_acceptance: float
    z: Floats
    theta: Floats2  # (1, parameter)
    values: Floats  # indexed by PRIOR, FIRST, SECOND and PROPOSAL
    counts: Ints  # indexed by STEPS, ROWS and the names beside them
    factor: Floats2  # the Cholesky factor of the adaptive walk's covariance
    stream: Words
    batch: Proposals


class Rows(Struct):
    """The part of the jump chain that is not yet in the store."""

    theta: Floats2
    holding: Ints
    log_approx: Floats
    trajectories: TrajectoryColumns
    has_trajectories: bool
    full: int  # `advance` stops beyond this many rows; the arrays have room for one batch and one iteration more


@inline
def softened(log_likelihood: float, tempering: float, log_inflation: float) -> float:
    """log(L_a^tempering + ε), from log L_a and log ε."""
    value = tempering * log_likelihood
    if log_inflation == -math.inf:
        return value
    return max(value, log_inflation) + math.log1p(math.exp(-abs(value - log_inflation)))


@entry
def soften_rows(logs: Floats, tempering: float, log_inflation: float) -> None:
    """Apply `softened` to each, in place."""
    for row in range(len(logs)):
        logs[row] = softened(logs[row], tempering, log_inflation)


@inline
def _nonnegative_estimate(estimator: Estimator, lane: int, particles: int, key: int) -> float:
    """The log of the estimator's likelihood in this lane. Raises `ValueError` if the estimate is negative."""
    value = estimate(estimator, lane, particles, key)
    if value > -math.inf and estimator.trajectory.sign[0] < 0:
        raise ValueError("the weight is negative, and `pm` and `da` cannot accept on one. Use the default sampler.")
    return value


@helper
def _first_value(target: Target, z: Floats, log_prior: float, lane: int, key: int) -> float:
    """The log of the first likelihood as the chain uses it: with the surrogate, the tempering and the inflation."""
    value = _nonnegative_estimate(target.first, lane, target.first_particles, subkey(key, 0))
    return softened(with_surrogate(target.surrogate, z, log_prior, value), target.tempering, target.log_inflation)


@helper
def _second_value(target: Target, lane: int, key: int) -> float:
    return _nonnegative_estimate(target.second, lane, target.second_particles, subkey(key, 1))


@helper
def _append(target: Target, walker: Walker, rows: Rows, lane: int) -> None:
    """Add the walker's draw to the jump chain, with a holding time of 0.

    It overwrites a last row whose holding time is still 0: a draw that was left within a thinned iteration.
    """
    row = walker.counts[ROWS]
    if row and not rows.holding[row - 1]:
        row -= 1
    walker.counts[ROWS] = row + 1
    copy(flat(walker.theta), rows.theta[row])
    rows.holding[row] = 0
    rows.log_approx[row] = walker.values[FIRST if target.rule == METROPOLIS else SECOND]
    if rows.has_trajectories:
        estimator = target.first if target.rule == METROPOLIS else target.second
        trace(estimator, lane)
        save_trajectory(rows.trajectories, row, estimator.trajectory)


@helper
def _evaluate_state(target: Target, walker: Walker) -> bool:
    values = walker.values
    key = walker.counts[STATE_KEY]
    values[PRIOR] = constrain(target.scale, walker.z, flat(walker.theta))
    if values[PRIOR] == -math.inf:
        return False
    prepare(target.first, walker.theta, 0, 1)
    values[FIRST] = _first_value(target, walker.z, values[PRIOR], 0, key)
    if target.rule != METROPOLIS and values[FIRST] > -math.inf:
        prepare(target.second, walker.theta, 0, 1)
        values[SECOND] = _second_value(target, 0, key)
    return values[FIRST] + values[SECOND] > -math.inf


@entry
def evaluate_state(target: Target, walker: Walker) -> bool:
    """Evaluate the target at `walker.z`, with that draw's own random key. Returns whether it is positive there."""
    return _evaluate_state(target, walker)


@inline
def is_walk(mixture: Mixture, step: int) -> bool:
    """Whether this step's proposal is of the random walk, and not an independence proposal."""
    return step % CYCLE < mixture.walks


@inline
def _log_proposal(mixture: Mixture, z: Floats) -> float:
    return log_density(mixture, z) if len(mixture.weights) else 0.0


@helper
def _propose(target: Target, walker: Walker, mixture: Mixture, count: int) -> None:
    """Fill the batch with the proposals of the next `count` steps, and prepare their first likelihoods."""
    batch = walker.batch
    for lane in range(count):
        step = walker.counts[STEPS] + lane
        z = batch.z[lane]
        walker.stream[0] = subkey(subkey(walker.key, step), 2)
        if not is_walk(mixture, step):
            draw(mixture, walker.stream, z)
        elif len(mixture.directions):
            step_along(mixture.directions, walker.stream, walker.z, z)
        else:
            for i in range(len(z)):
                batch.normals[lane, i] = normal(walker.stream)
            add_product(walker.factor, batch.normals[lane], 1.0, walker.z, z)
        for stage in range(2):
            batch.log_uniforms[lane, stage] = math.log(uniform(walker.stream))
        batch.log_priors[lane] = constrain(target.scale, z, batch.theta[lane])
        if batch.log_priors[lane] == -math.inf:  # the model must not see an impossible θ
            copy(flat(walker.theta), batch.theta[lane])
    prepare(target.first, batch.theta, 0, count)
    batch.unprepared[0] = count


@inline
def _first_log_ratio(target: Target, walker: Walker, mixture: Mixture, lane: int, key: int) -> float:
    """Evaluate a proposal on the first likelihood. Returns the log of its Metropolis-Hastings ratio on that."""
    batch = walker.batch
    current = walker.values
    proposed = batch.values
    proposed[PRIOR] = batch.log_priors[lane]
    proposed[FIRST] = -math.inf
    proposed[SECOND] = 0.0
    proposed[PROPOSAL] = _log_proposal(mixture, batch.z[lane])
    if proposed[PRIOR] > -math.inf:
        nan_count = target.first.faults[NOT_A_NUMBER]
        proposed[FIRST] = _first_value(target, batch.z[lane], proposed[PRIOR], lane, key)
        if proposed[PRIOR] < current[PRIOR] - _ABSURD:
            target.first.faults[NOT_A_NUMBER] = nan_count
    log_ratio = proposed[PRIOR] + proposed[FIRST] - current[PRIOR] - current[FIRST]
    if not is_walk(mixture, walker.counts[STEPS]):
        log_ratio += current[PROPOSAL] - proposed[PROPOSAL]
    return log_ratio


@helper
def _second_log_ratio(target: Target, walker: Walker, lane: int, key: int) -> float:
    """Evaluate a proposal on the second likelihood. Returns what that adds to the first log ratio."""
    batch = walker.batch
    if batch.unprepared[0]:
        prepare(target.second, batch.theta, 0, batch.unprepared[0])
        batch.unprepared[0] = 0
    batch.values[SECOND] = _second_value(target, lane, key)
    return (batch.values[SECOND] - batch.values[FIRST]) - (walker.values[SECOND] - walker.values[FIRST])


@inline
def _is_accepted(target: Target, walker: Walker, lane: int, key: int, log_ratio: float) -> bool:
    """Whether the target's rule accepts the proposal, given its log ratio on the first likelihood."""
    log_uniforms = walker.batch.log_uniforms[lane]
    if target.rule == METROPOLIS:
        return log_uniforms[0] < log_ratio
    if target.rule == PSEUDO_MARGINAL:
        if not walker.batch.values[FIRST] > -math.inf:
            return False
        return log_uniforms[1] < _second_log_ratio(target, walker, lane, key) + log_ratio
    # Delayed acceptance runs the filter only for a proposal that L_a has accepted.
    if not log_uniforms[0] < log_ratio:
        return False
    return log_uniforms[1] < _second_log_ratio(target, walker, lane, key)


@inline
def _take_step(target: Target, walker: Walker, mixture: Mixture, rows: Rows, lane: int) -> bool:
    """Test the proposal in this lane, and record the outcome. Returns whether it was accepted."""
    batch = walker.batch
    counts = walker.counts
    step = counts[STEPS]
    key = subkey(walker.key, step)
    log_ratio = _first_log_ratio(target, walker, mixture, lane, key)
    if is_walk(mixture, step) and mixture.adapts and step < walker.burnin:
        counts[ADAPTATIONS] += 1
        excess = math.exp(min(log_ratio, 0.0)) - walker.wanted_acceptance
        adapt_walk(walker.factor, batch.normals[lane], counts[ADAPTATIONS], excess, batch.scratch)

    is_accepted = _is_accepted(target, walker, lane, key, log_ratio)
    if is_accepted:
        copy(batch.z[lane], walker.z)
        copy(batch.theta[lane], flat(walker.theta))
        copy(batch.values, walker.values)
        counts[STATE_KEY] = key
        if not is_walk(mixture, step):
            counts[INDEPENDENT_MOVES] += 1
    counts[STEPS] = step + 1
    if step >= walker.burnin:
        if is_accepted:
            _append(target, walker, rows, lane)
        if counts[STEPS] % walker.thinning == 0:
            rows.holding[counts[ROWS] - 1] += 1
    return is_accepted


@entry
def advance(target: Target, walker: Walker, mixture: Mixture, rows: Rows, stop: int, batches: int) -> None:
    """Run the chain until step `stop`, and append its accepted draws to `rows`.

    After `batches` batches, or once `rows` is full, it finishes the current iteration and returns early.
    """
    counts = walker.counts
    if counts[STEPS] == walker.burnin and not counts[ROWS]:
        _evaluate_state(target, walker)  # again, for its trajectory
        _append(target, walker, rows, 0)
    walker.values[PROPOSAL] = _log_proposal(mixture, walker.z)
    while True:
        if batches <= 0 or counts[ROWS] > rows.full:
            stop = min(stop, counts[STEPS] + (-counts[STEPS]) % walker.thinning)
        if counts[STEPS] >= stop:
            return
        batches -= 1
        count = min(target.width, stop - counts[STEPS])
        _propose(target, walker, mixture, count)
        has_moved = False
        for lane in range(count):
            # A random-walk proposal was made from the draw at the batch's start, so it is void after a move.
            if has_moved and is_walk(mixture, counts[STEPS]):
                break
            has_moved |= _take_step(target, walker, mixture, rows, lane)
