"""An `Estimator` that looks up likelihoods computed elsewhere, so that prefetching can use the one Metropolis loop.

A prefetcher runs that loop ahead of its chain. Where it meets a θ with no answer (a *miss*), it requests one, rejects
the proposal and goes on. An independence proposal does not depend on the current draw, so its request is always the
right one. A random-walk proposal does depend on it. But two chains that accept the same independence proposal coincide
from then on, so after such a move the prefetcher is nearly always where the chain will be.

The chain follows only as far as there was no miss, and so takes the very steps that it would take alone. This is
prefetching (Brockwell 2006), guided by the coupling of an independence sampler.
"""

import math

from ismcmc.compiler.decorators import entry, helper, kernel
from ismcmc.compiler.lanes import WIDTH
from ismcmc.compiler.structs import Struct
from ismcmc.compiler.views import Floats, Floats2, Ints, Ints2, Lanes1
from ismcmc.kernels.estimator import TrajectoryColumns, estimate, prepare, save_trajectory, trace
from ismcmc.kernels.random.streams import subkey
from ismcmc.phase1.chains.metropolis import INDEPENDENT_MOVES, STEPS, Target, is_walk
from ismcmc.phase1.proposal.densities import Mixture

# The values of `Answers.status`.
WAITING, KNOWN, FAILED = range(3)
# Positions in `PrefetchState.progress`.
KNOWN_UNTIL = 0  # the step at which the first batch with a miss began; the chain can follow up to there
MISSED = 1  # whether there has been a miss
BLOCKED = 2  # whether the first miss was of an answer that has failed, so that waiting will not help
DOUBTS = 3  # the number of misses on which the current draw may depend
MOVES_SEEN = 4  # the walker's count of accepted independence proposals when DOUBTS was last cleared
ASKED = 5  # the number of new requests
MOST_DOUBTS = 6  # with more DOUBTS than this, no random-walk proposal is requested
MOST_ASKED = 7  # the limit on ASKED


class PrefetchState(Struct):
    """What a prefetcher records while it runs ahead of its chain."""

    counts: Ints  # the walker's
    mixture: Mixture
    moves_clear_doubts: bool  # whether an accepted independence proposal clears DOUBTS; not while the walk adapts
    progress: Ints
    asked: Ints2  # (request, 2): the step, and the stage of acceptance


class Answers(Struct):
    """The likelihoods of one stage of acceptance, with a row for each step. A prefetcher uses it as a ring buffer."""

    steps: Ints  # counted from 1, so that 0 is an empty slot
    status: Ints
    theta: Floats2
    values: Floats
    signs: Floats
    faults: Ints2


class Lookup(Struct):
    """The workspace of an estimator that reads its likelihoods from `answers`."""

    prefetch: PrefetchState
    answers: Answers
    stage: int
    # These arrays are shared with the `Estimator` that wraps this record.
    theta: Lanes1
    sign: Floats
    faults: Ints


@kernel
def begin_batch(lookup: Lookup, theta: Lanes1) -> None:
    """The estimator's `prepare`. Until the first miss, it notes that all steps before this batch are known."""
    prefetch = lookup.prefetch
    if not lookup.stage and not prefetch.progress[MISSED]:
        prefetch.progress[KNOWN_UNTIL] = prefetch.counts[STEPS]


@helper
def _ask(lookup: Lookup, lane: int, step: int, slot: int) -> None:
    """Reserve the slot for this lane's θ, and add the step to the requests."""
    prefetch = lookup.prefetch
    answers = lookup.answers
    answers.steps[slot] = step + 1
    answers.status[slot] = WAITING
    for i in range(answers.theta.shape[1]):
        answers.theta[slot, i] = lookup.theta[i, lane]
    prefetch.asked[prefetch.progress[ASKED], 0] = step
    prefetch.asked[prefetch.progress[ASKED], 1] = lookup.stage
    prefetch.progress[ASKED] += 1


@kernel
def look_up(lookup: Lookup, lane: int, particles: int, key: int) -> float:
    """The estimator's `estimate`: the log likelihood of this step's θ, if it is known.

    Otherwise it records a miss, requests the value if the chain is likely to need it, and returns −∞ to reject the
    proposal.
    """
    prefetch = lookup.prefetch
    answers = lookup.answers
    progress = prefetch.progress
    step = prefetch.counts[STEPS]
    slot = step % len(answers.values)
    is_asked = answers.steps[slot] == step + 1
    for i in range(answers.theta.shape[1]):
        is_asked &= answers.theta[slot, i] == lookup.theta[i, lane]
    if is_asked and answers.status[slot] == KNOWN:
        lookup.sign[0] = answers.signs[slot]
        for kind in range(len(lookup.faults)):
            lookup.faults[kind] += answers.faults[slot, kind]
        return answers.values[slot]
    if prefetch.moves_clear_doubts and progress[MOVES_SEEN] != prefetch.counts[INDEPENDENT_MOVES]:
        progress[MOVES_SEEN] = prefetch.counts[INDEPENDENT_MOVES]
        progress[DOUBTS] = 0
    if not progress[MISSED]:
        progress[MISSED] = 1
        progress[BLOCKED] = is_asked and answers.status[slot] == FAILED
    is_likely = progress[DOUBTS] <= progress[MOST_DOUBTS] or not is_walk(prefetch.mixture, step)
    if is_likely and not is_asked and progress[ASKED] < progress[MOST_ASKED]:
        _ask(lookup, lane, step, slot)
    progress[DOUBTS] += 1
    return -math.inf


@entry
def answer(target: Target, key: int, stage: int, out: Answers, trajectories: TrajectoryColumns, traced: bool) -> None:
    """Compute the likelihoods for the steps and θ in `out`, with the random numbers of the chain with this key.

    If `traced`, it also fills `trajectories`.
    """
    estimator = target.second if stage else target.first
    particles = target.second_particles if stage else target.first_particles
    for start in range(0, len(out.values), WIDTH):
        count = min(WIDTH, len(out.values) - start)
        prepare(target.first, out.theta, start, count)
        if stage:
            prepare(target.second, out.theta, start, count)
        for lane in range(count):
            row = start + lane
            for kind in range(len(estimator.faults)):
                estimator.faults[kind] = 0
            value = estimate(estimator, lane, particles, subkey(subkey(key, out.steps[row] - 1), stage))
            out.status[row] = KNOWN
            out.values[row] = value
            out.signs[row] = estimator.trajectory.sign[0]
            for kind in range(len(estimator.faults)):
                out.faults[row, kind] = estimator.faults[kind]
            if traced and value > -math.inf:
                trace(estimator, lane)
                save_trajectory(trajectories, row, estimator.trajectory)
