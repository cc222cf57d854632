"""Likelihoods that are computed elsewhere, behind an `Estimator`, so that the one Metropolis loop serves.

A scout runs that loop ahead of its chain. Where it meets a θ with no answer, it asks for one, rejects the proposal and
goes on. An independent proposal does not depend on the state, so it is always the right question. A step of the walk
does, but two chains that accept the same jump are in the same state from then on; so after a jump the scout is nearly
always where the chain will be. The chain follows only as far as every answer was there, and so takes the very steps
that it would take alone. This is prefetching (Brockwell), with the coupling of an independence sampler for a guide.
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

WAITING, KNOWN, FAILED = range(3)
# Positions in `Scouting.notes`.
SURE, MISSED, BLOCKED, DOUBTS, JUMPS, ASKED, MOST_DOUBTS, MOST_ASKED = range(8)


class Scouting(Struct):
    """SURE is the step at which the first batch with a miss began, and BLOCKED whether that answer has failed.

    DOUBTS counts the misses that the state may depend on. With more than MOST_DOUBTS, no step of the walk is asked for.
    """

    counts: Ints  # the walker's
    mixture: Mixture
    forgets: bool  # a jump clears the doubts, unless the walk adapts
    notes: Ints
    asked: Ints2  # (question, 2): the step and the stage


class Answers(Struct):
    """Of one stage of acceptance: a ring with a slot for each step."""

    steps: Ints  # counted from 1, so that 0 is an empty slot
    status: Ints
    theta: Floats2
    values: Floats
    signs: Floats
    faults: Ints2


class Lookup(Struct):
    scouting: Scouting
    answers: Answers
    stage: int
    # The estimator's own.
    theta: Lanes1
    sign: Floats
    faults: Ints


@kernel
def begin_batch(lookup: Lookup, theta: Lanes1) -> None:
    scouting = lookup.scouting
    if not lookup.stage and not scouting.notes[MISSED]:
        scouting.notes[SURE] = scouting.counts[STEPS]


@helper
def _ask(lookup: Lookup, lane: int, step: int, slot: int) -> None:
    scouting = lookup.scouting
    answers = lookup.answers
    answers.steps[slot] = step + 1
    answers.status[slot] = WAITING
    for i in range(answers.theta.shape[1]):
        answers.theta[slot, i] = lookup.theta[i, lane]
    scouting.asked[scouting.notes[ASKED], 0], scouting.asked[scouting.notes[ASKED], 1] = step, lookup.stage
    scouting.notes[ASKED] += 1


@kernel
def look_up(lookup: Lookup, lane: int, particles: int, key: int) -> float:
    scouting = lookup.scouting
    answers = lookup.answers
    notes = scouting.notes
    step = scouting.counts[STEPS]
    slot = step % len(answers.values)
    is_asked = answers.steps[slot] == step + 1
    for i in range(answers.theta.shape[1]):
        is_asked &= answers.theta[slot, i] == lookup.theta[i, lane]
    if is_asked and answers.status[slot] == KNOWN:
        lookup.sign[0] = answers.signs[slot]
        for kind in range(len(lookup.faults)):
            lookup.faults[kind] += answers.faults[slot, kind]
        return answers.values[slot]
    if scouting.forgets and notes[JUMPS] != scouting.counts[INDEPENDENT_MOVES]:
        notes[JUMPS] = scouting.counts[INDEPENDENT_MOVES]
        notes[DOUBTS] = 0
    if not notes[MISSED]:
        notes[MISSED], notes[BLOCKED] = 1, is_asked and answers.status[slot] == FAILED
    is_likely = notes[DOUBTS] <= notes[MOST_DOUBTS] or not is_walk(scouting.mixture, step)
    if is_likely and not is_asked and notes[ASKED] < notes[MOST_ASKED]:
        _ask(lookup, lane, step, slot)
    notes[DOUBTS] += 1
    return -math.inf


@entry
def answer(target: Target, key: int, stage: int, out: Answers, trajectories: TrajectoryColumns, traced: bool) -> None:
    """Fill in `out` for its steps and their θ, as the chain with this key would."""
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
            out.status[row], out.values[row], out.signs[row] = KNOWN, value, estimator.trajectory.sign[0]
            for kind in range(len(estimator.faults)):
                out.faults[row, kind] = estimator.faults[kind]
            if traced and value > -math.inf:
                trace(estimator, lane)
                save_trajectory(trajectories, row, estimator.trajectory)
