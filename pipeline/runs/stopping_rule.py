"""The stopping rule: how far the chains have to grow, and when growing cannot help.

`judge` finds the factor by which the chains must grow to meet every criterion, and `decide` acts on it. The criteria
are that each parameter, and each latent state at the first and the last row, has the target ESS and a stable sd; that
no far tail which would move a mean is still unvisited; and that R-hat is low.

The rule reads the store and counts work, in nanoseconds of a typical core, so an interrupted run decides alike. The
clock matters only under `max_seconds`, and for the time that `announce` tells the user.
"""

import logging
import math
from typing import NamedTuple

from ismcmc.phase2.plan import job_for
from ismcmc.reducer.summary import Reducer
from ismcmc.runs.deadline import Deadline
from ismcmc.runs.progress import duration
from ismcmc.runs.rounds import why_begin_again
from ismcmc.runs.run import Run
from ismcmc.storage.records import StopReason

log = logging.getLogger("ismcmc")
SOUND_RHAT = 1.01  # the conventional limit, above which the chains go on

# An sd is stable once it is as accurate as it would be from this share of `target_ess` independent normal draws. The
# second share applies where the first would take the run beyond `_SPARE_WORK`. Higher shares cost longer runs.
_SD_SHARE = 0.3
_EXPENSIVE_SD_SHARE = 0.04
# Some sds never become stable, so growth for their sake ends at these multiples of the target.
_MOST_ESS_FOR_SDS = 10
_MOST_DRAWS_FOR_SDS = 150
_MOST_GROWTH_FOR_SDS = 3  # at one decision, since the error of an sd is itself too imprecise to extrapolate further

_EXPENSIVE_WORK = 1e10  # a run is expensive from about 10 s on. Below that, growing too far or in vain costs little
_SPARE_WORK = 1.2e10  # up to this work in all, a run grows for `_SD_SHARE` and for unvisited tails
# The work of storing and reducing an accepted draw, and each number of its trajectory.
_DRAW_WORK = 4000
_NUMBER_WORK = 16


class Verdict(NamedTuple):
    """How far the chains are from meeting a criterion."""

    ess: float  # the least ESS of any quantity that is watched
    growth: float = 1.0  # the factor by which the iterations after burn-in must grow; at most 1 if they need not
    reason: str = ""  # the criterion, as a clause for the user


class Stop(NamedTuple):
    """The decision to end the run."""

    reason: StopReason | None  # None at the end of a fixed length
    explanation: str = ""  # of why more iterations would be futile


class Extend(NamedTuple):
    """The decision to lengthen each chain to `goal` iterations."""

    goal: int
    verdict: Verdict


class NewRound(NamedTuple):
    """The decision to begin again under a better surrogate."""

    reason: str


def decide(run: Run, reducer: Reducer, verdict: Verdict, deadline: Deadline) -> Stop | Extend | NewRound:
    """What a run with a target ESS does next, once its chains have reached their goal and are weighted."""
    if not deadline.is_short_of_time and (reason := why_begin_again(run, reducer, verdict.growth)):
        return NewRound(reason)
    if verdict.growth <= 1:
        return Stop("target_ess")
    if run.store.progress.goal >= run.config.phase1.max_iterations:
        return Stop("max_iterations")
    goal = next_goal(run, reducer, verdict)
    if explanation := why_futile(run, reducer, verdict, goal):
        return Stop("futile", explanation)
    if deadline.is_near(len(reducer.sample.holding)):
        return Stop("max_seconds")
    return Extend(goal, verdict)


def judge(run: Run, reducer: Reducer, target: int) -> Verdict:
    """The verdict of the criterion that asks for the most growth, given the `target` ESS."""
    watched = {name: row for name, row in reducer.headline.items() if row["mcse"] != 0 and row["sd"] is not None}
    ess, name = min(((row["ess"] or 1.0, name) for name, row in watched.items()), default=(math.inf, ""))
    verdicts = [Verdict(ess, max(target / ess, 1), f"the ESS of {name} is {ess:,.0f}, and the target {target:,}")]

    # The criteria on sds and tails may never be met, so the growth that they can ask for is limited.
    most_growth = min(_MOST_ESS_FOR_SDS * target / ess, _MOST_GROWTH_FOR_SDS)
    cheap_growth = min(most_growth, _SPARE_WORK / _work_so_far(run, reducer))
    if len(reducer.sample.holding) <= _MOST_DRAWS_FOR_SDS * target:
        for name in watched:
            error = reducer.sd_errors.get(name, 0.0)
            # The sd of n normal draws has the relative error 1 / √(2 n). This growth would match n = target.
            full_growth = 2 * error**2 * target
            growth = max(
                min(_SD_SHARE * full_growth, cheap_growth), min(_EXPENSIVE_SD_SHARE * full_growth, most_growth)
            )
            verdicts.append(Verdict(ess, growth, f"the sd of {name} rests on few draws, with an error of {error:.0%}"))
        for name in reducer.shifted_by_unseen_tails:
            reason = f"no draw has reached a far region that bears on the mean of {name}"
            verdicts.append(Verdict(ess, cheap_growth, reason))

    if (rhat := max(reducer.rhats, default=1)) > SOUND_RHAT:
        verdicts.append(Verdict(ess, 1.5, f"the chains disagree, with an R-hat of {rhat:.2f}"))
    return max(verdicts, key=lambda verdict: verdict.growth)


def next_goal(run: Run, reducer: Reducer, verdict: Verdict) -> int:
    """The iterations, burn-in included, that each chain is to have before the next decision.

    The growth that is needed is only an estimate. An expensive run goes most of the way and at most doubles, so as not
    to overshoot. A cheap run aims a little beyond, to save a decision, and goes far only if its ESS is large enough to
    be well estimated.
    """
    if _work_so_far(run, reducer) > _EXPENSIVE_WORK:
        growth = min(1.03 + 0.7 * (verdict.growth - 1), 2)
    else:
        most_growth = 50 if verdict.ess > 1000 else 8
        growth = min(max(1.1 * verdict.growth, 1.2), most_growth)
    burnin = run.store.burnin
    return min(burnin + math.ceil((run.store.progress.goal - burnin) * growth), run.config.phase1.max_iterations)


def _work_so_far(run: Run, reducer: Reducer) -> float:
    """The counted work of the sample: L_a at each iteration, and weighting and storing each accepted draw."""
    sample = reducer.sample
    header = run.store.header
    per_draw: float = _DRAW_WORK
    if sample.has_states:
        per_draw += _NUMBER_WORK * header.rows * len(header.states)
    if sample.correction:
        settings = job_for(run.inference, sample.correction).settings
        per_draw += run.inference.weighting_work(settings, int(settings.particles))
    iterations = sum(int(chain.holding.sum()) for chain in sample.chains)
    return per_draw * len(sample.holding) + iterations * run.inference.approximation_work(header.start.particles)


def why_futile(run: Run, reducer: Reducer, verdict: Verdict, goal: int) -> str:
    """Why going on to `goal` would not help, and what would; empty if it may."""
    recorded = run.store.progress.goal - run.store.burnin
    work_at_goal = _work_so_far(run, reducer) * (goal - run.store.burnin) / recorded
    if work_at_goal < _EXPENSIVE_WORK:
        return ""
    weights = reducer.weights
    if (weights.k or 0) > 0.7 and weights.efficiency < 0.03:
        return f"a few weights outweigh all the rest. {weights.remedy}"

    # The other cause is an ESS that is far below the target, and has hardly risen since the chains were a sixth as
    # long. A short run's ESS is often too high, so only a much more expensive run is stopped for that.
    earlier_ess = [ess for length, ess in run.store.progress.trail if 6 * length <= recorded]
    if work_at_goal < 10 * _EXPENSIVE_WORK:
        return ""
    if not earlier_ess or verdict.ess > min(1.5 * earlier_ess[-1], (run.config.phase1.target_ess or 0) / 10):
        return ""
    stalled = f"the ESS is {verdict.ess:,.0f}, and has hardly grown while the chains grew sixfold or more."
    if weights.are_heavy or weights.efficiency < 0.1:
        return f"{stalled} {weights.remedy}"
    return f"{stalled} Give tighter priors, or fix a parameter that the data cannot tell."


def announce(run: Run, reducer: Reducer, verdict: Verdict, goal: int) -> None:
    """Log why the chains are extended and how long it will take, if they grow fourfold or for 10 s or more."""
    progress = run.store.progress
    burnin = run.store.burnin
    correction = reducer.sample.correction
    recorded = progress.goal - burnin
    phase1_seconds = progress.seconds / progress.goal
    phase2_seconds = correction.record.seconds / recorded if correction else 0
    seconds_per_iteration = max(phase1_seconds, phase2_seconds)  # the phases overlap
    seconds = seconds_per_iteration * (goal - progress.goal)
    if goal - burnin < 4 * recorded and seconds < 10:
        return
    needed = min(burnin + recorded * verdict.growth, run.config.phase1.max_iterations)
    more = ""
    if needed > 1.5 * goal:
        more = f", and perhaps {duration(seconds_per_iteration * (needed - progress.goal))} in all"
    log.warning(
        "Note: Extending each chain from %s to %s iterations, because %s. That will take about %s%s. "
        "Ctrl-C keeps what is done.",
        f"{progress.goal:,}",
        f"{goal:,}",
        verdict.reason,
        duration(seconds),
        more,
    )
