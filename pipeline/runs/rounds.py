"""Rounds: where the weights show that the chains' target is off, the run begins again under a better one.

The new surrogate is fitted to all the exact estimates so far, those of Phase 2 included. It is fixed before the new
chains start, they have random numbers of their own, and only they give the estimates. So the result is that of an
ordinary run.
"""

import dataclasses
import math

import numpy as np

from ismcmc.inference.modes import stored_modes
from ismcmc.phase1.proposal.mixtures import fit_proposal
from ismcmc.phase1.scale import constrained, new_scale
from ismcmc.phase1.surrogate.estimates import ExactEstimates
from ismcmc.phase1.warmup.procedure import LocatedPosterior, WarmUp
from ismcmc.phase1.warmup.reuse import Earlier
from ismcmc.phase1.warmup.smc import resampled
from ismcmc.phase2.plan import job_for
from ismcmc.reducer.sample import WeightedSample
from ismcmc.reducer.summary import Reducer
from ismcmc.runs.exact_estimates import PilotEstimates
from ismcmc.runs.run import Run

MOST_ROUNDS = 4
_LEAST_GROWTH = 2.5  # that the chains still need. With less, uneven weights cost less than beginning again
_LEAST_EFFICIENCY = 0.3  # of the weights, over that which the filter's noise alone would leave
_MOST_ESTIMATES = 4000  # of one round's Phase 2, for the fit
_MORE_PARTICLES = (2, 8)  # times as many, after weights with a heavy tail
_CHEAP_FILTER = 3e6  # the work up to which it is the second


def _may_begin_again(run: Run, sample: WeightedSample) -> bool:
    """Only a run that has never ended, and whose store holds nothing else that the new round would replace."""
    store = run.store
    settings = run.config.phase1
    correction = sample.correction
    start = store.header.start
    return bool(
        correction
        and correction.record.settings.estimator == "is2"
        and not sample.is_signed
        and settings.learn
        and not settings.iterations
        and start.z
        and run.inference.surrogate_weighting(run.config.phase2)
        and start.proposal  # formats 1 and 2 have no rounds
        and start.round + 1 < MOST_ROUNDS
        and not store.progress.has_ended
        and len(store.correction_names()) == 1
    )


def why_begin_again(run: Run, reducer: Reducer, growth: float) -> str:
    """Empty if the chains should go on or end. They need this `growth` to reach their target."""
    if not _may_begin_again(run, reducer.sample):
        return ""
    assert reducer.sample.correction
    weights = reducer.weights
    sd = reducer.sample.correction.record.log_weight_sd or 0
    if run.config.phase2.particles != "auto" and not weights.follow_theta:
        return ""  # only more particles would help, and the user has chosen their number
    if weights.are_heavy:
        return "the weights are heavy-tailed"
    if names := weights.at_edge:
        return f"the weights pile up at the edge of the chains' range of {names[0]}"
    if growth > _LEAST_GROWTH and weights.efficiency < _LEAST_EFFICIENCY * math.exp(-(sd**2)):
        return f"the weights keep only {weights.efficiency:.0%} of the sample"
    return ""


def _estimates(run: Run, sample: WeightedSample) -> ExactEstimates:
    """Those of the earlier rounds and the pilot, and some of this round's. L_a at them is left to the learner."""
    assert sample.correction
    rows = slice(None, None, len(sample.z) // _MOST_ESTIMATES + 1)
    states = sample.states.take(rows)
    z = sample.z[rows]
    log_prior = constrained(new_scale(run.inference.model.parameters), z)[1]
    exact = sample.log_ratios[rows] + states.log_approx + log_prior
    particles = job_for(run.inference, sample.correction).particles(states)
    table = np.vstack([run.store.exact_estimates(), np.column_stack([z, exact, particles])])
    table = table[np.isfinite(table[:, :-2]).all(axis=1)]
    return ExactEstimates(table[:, :-2], table[:, -2], table[:, -1], np.zeros(len(table)))


def locate_again(run: Run, reducer: Reducer, warm_up: WarmUp) -> LocatedPosterior:
    """The start of the next round, as yet without its proposal."""
    sample = reducer.sample
    start = run.store.header.start
    settings = run.inference.surrogate_weighting(run.config.phase2)
    assert sample.correction and settings
    record = sample.correction.record
    # The square roots keep a few large weights from being the whole sample.
    draws = sample.z[resampled(sample.holding * np.sqrt(sample.ratios), _MOST_ESTIMATES)]
    earlier = Earlier(start, fit_proposal(draws, stored_modes(start.modes), np.random.default_rng(0)))
    noise = record.particles * (1 if record.log_weight_sd is None else record.log_weight_sd**2)
    exact = PilotEstimates(run.inference, settings, warm_up)
    located = warm_up.locate_again(run.inference, exact, earlier, _estimates(run, sample), noise)
    fewest = start.fewest_particles
    if reducer.weights.are_heavy and not reducer.weights.follow_theta:
        fewest = round(record.particles * np.clip(_CHEAP_FILTER / record.work, *_MORE_PARTICLES))
    return located._replace(start=dataclasses.replace(located.start, round=start.round + 1, fewest_particles=fewest))
