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

MOST_ROUNDS = 4  # bounds the work that is discarded where no surrogate helps
# Uneven weights begin a new round only if the chains must still grow by more than the first factor, since otherwise
# going on is cheaper; and if their efficiency is below the second, as a share of what the filter's noise would leave.
_LEAST_GROWTH = 2.5
_LEAST_EFFICIENCY = 0.3
_MOST_ESTIMATES = 4000  # the accepted draws that a round hands to the next one's fits, which cost more with more
# If the filter's noise made the weights heavy-tailed, the particles grow by the factor that brings one filter's work to
# `_CHEAP_FILTER`, kept within this range.
_MORE_PARTICLES = (2, 8)
_CHEAP_FILTER = 3e6


def _may_begin_again(run: Run, sample: WeightedSample) -> bool:
    """Whether a new round is allowed: the run fits a surrogate, has never ended, and has only this correction."""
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
        and run.inference.traits.takes_surrogate
        and run.inference.surrogate_weighting(run.config.phase2)
        and start.proposal  # formats 1 and 2 have no rounds
        and start.round + 1 < MOST_ROUNDS
        and not store.progress.has_ended
        and len(store.correction_names()) == 1
    )


def why_begin_again(run: Run, reducer: Reducer, growth: float) -> str:
    """The reason for a new round, as a clause for the user; empty if the chains should go on or end.

    `growth` is the factor by which they would have to grow to reach their target.
    """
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
    # Log-normal noise in V, with this sd of its log, would alone leave an efficiency of exp(−sd²).
    if growth > _LEAST_GROWTH and weights.efficiency < _LEAST_EFFICIENCY * math.exp(-(sd**2)):
        return f"the weights keep only {weights.efficiency:.0%} of the sample"
    return ""


def _exact_estimates(run: Run, sample: WeightedSample) -> ExactEstimates:
    """The estimates of the exact log posterior from the warm-up, the earlier rounds, and some of this round's draws.

    Their `approximate` values are left at 0, for the surrogate's training to compute.
    """
    assert sample.correction
    rows = slice(None, None, len(sample.z) // _MOST_ESTIMATES + 1)
    accepted = sample.accepted.take(rows)
    z = sample.z[rows]
    log_prior = constrained(new_scale(run.inference.model.parameters), z)[1]
    exact = sample.log_ratios[rows] + accepted.log_approx + log_prior  # log V + log prior
    particles = job_for(run.inference, sample.correction).particles(accepted)
    # The columns are z, the estimate and its particles.
    table = np.vstack([run.store.exact_estimates(), np.column_stack([z, exact, particles])])
    table = table[np.isfinite(table[:, :-2]).all(axis=1)]
    return ExactEstimates(table[:, :-2], table[:, -2], table[:, -1], np.zeros(len(table)))


def locate_again(run: Run, reducer: Reducer, warm_up: WarmUp) -> LocatedPosterior:
    """The next round's posterior, with a surrogate fitted to all the exact estimates. It has no proposal yet."""
    sample = reducer.sample
    start = run.store.header.start
    settings = run.inference.surrogate_weighting(run.config.phase2)
    assert sample.correction and settings
    record = sample.correction.record
    # We resample by the square roots of the ratios, so that a few large weights do not make up the whole sample.
    draws = sample.z[resampled(sample.holding * np.sqrt(sample.ratios), _MOST_ESTIMATES)]
    earlier = Earlier(start, fit_proposal(draws, stored_modes(start.modes), np.random.default_rng(0)))
    log_variance = 1 if record.log_weight_sd is None else record.log_weight_sd**2
    noise = record.particles * log_variance  # Var(log V) falls as 1 / particles, so this is its value for one
    exact = PilotEstimates(run.inference, settings, warm_up)
    located = warm_up.locate_again(run.inference, exact, earlier, _exact_estimates(run, sample), noise)
    fewest = start.fewest_particles
    if reducer.weights.are_heavy and not reducer.weights.follow_theta:
        fewest = round(record.particles * np.clip(_CHEAP_FILTER / record.work, *_MORE_PARTICLES))
    return located._replace(start=dataclasses.replace(located.start, round=start.round + 1, fewest_particles=fewest))
