"""The stopping rule: how far the chains have to grow, and when growing cannot help.

It decides from the store and from counted work, so an interrupted run decides alike. The clock only informs the user.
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
SOUND_RHAT = 1.01
_SD_SHARE, _DEAR_SD_SHARE = 0.3, 0.04  # of the target, which an sd must reach in draws of a normal law
_MOST_FOR_SDS, _MOST_STATES_FOR_SDS = 10, 150  # the ESS and the states, over the target; some sds never settle
_STEP_FOR_SDS = 3  # the error of an sd is itself too rough to go further on
_DEAR_WORK = 1e10  # below it, trying is cheaper than judging
_SPARE_WORK = 1.2e10  # up to which a run grows for far tails, and for the larger of the two shares
_STATE_WORK, _NUMBER_WORK = 4000, 16  # for storing and reducing


class Verdict(NamedTuple):
    ess: float  # the least
    growth: float = 1.0  # of the recorded iterations, to reach the target
    reason: str = ""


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
    rows = {name: row for name, row in reducer.headline.items() if row["mcse"] != 0 and row["sd"] is not None}
    ess, name = min(((row["ess"] or 1.0, name) for name, row in rows.items()), default=(math.inf, ""))
    verdicts = [Verdict(ess, max(target / ess, 1), f"the ESS of {name} is {ess:,.0f}, and the target {target:,}")]
    # What the rules beyond the ESS may still spend. Some sds never settle.
    spare = min(_MOST_FOR_SDS * target / ess, _STEP_FOR_SDS)
    affordable = min(spare, _SPARE_WORK / _work_so_far(run, reducer))
    if len(reducer.sample.holding) <= _MOST_STATES_FOR_SDS * target:
        for name in rows:
            error = reducer.sd_errors.get(name, 0.0)
            whole = 2 * error**2 * target  # the growth that makes it as accurate as `target` normal draws would
            growth = max(min(_SD_SHARE * whole, affordable), min(_DEAR_SD_SHARE * whole, spare))
            verdicts.append(Verdict(ess, growth, f"the sd of {name} rests on few draws, with an error of {error:.0%}"))
        for name in reducer.pulled:
            reason = f"no draw has reached a far region that bears on the mean of {name}"
            verdicts.append(Verdict(ess, affordable, reason))
    if (rhat := max(reducer.rhats, default=1)) > SOUND_RHAT:
        verdicts.append(Verdict(ess, 1.5, f"the chains disagree, with an R-hat of {rhat:.2f}"))
    return max(verdicts, key=lambda verdict: verdict.growth)


def next_goal(run: Run, reducer: Reducer, verdict: Verdict) -> int:
    """A cheap run aims beyond its target, to save a look. An expensive one aims short, since the ESS is rough."""
    if _work_so_far(run, reducer) > _DEAR_WORK:
        growth = min(1.03 + 0.7 * (verdict.growth - 1), 2)
    else:
        growth = min(max(1.1 * verdict.growth, 1.2), 50 if verdict.ess > 1000 else 8)
    burnin = run.store.burnin
    return min(burnin + math.ceil((run.store.progress.goal - burnin) * growth), run.config.phase1.max_iterations)


def _work_so_far(run: Run, reducer: Reducer) -> float:
    sample = reducer.sample
    header = run.store.header
    each: float = _STATE_WORK + _NUMBER_WORK * header.rows * len(header.states) * sample.has_states
    if sample.correction:
        settings = job_for(run.inference, sample.correction).settings
        each += run.inference.weighting_work(settings, int(settings.particles))
    iterations = sum(int(chain.holding.sum()) for chain in sample.chains)
    return each * len(sample.holding) + iterations * run.inference.approximation_work(header.start.particles)


def why_futile(run: Run, reducer: Reducer, verdict: Verdict, goal: int) -> str:
    """Why going on to `goal` would not help, and what would; empty if it may."""
    recorded = run.store.progress.goal - run.store.burnin
    if (work := _work_so_far(run, reducer) * (goal - run.store.burnin) / recorded) < _DEAR_WORK:
        return ""
    weights = reducer.weights
    if (weights.k or 0) > 0.7 and weights.efficiency < 0.03:
        return f"a few weights outweigh all the rest. {weights.remedy}"
    earlier = [ess for length, ess in run.store.progress.trail if 6 * length <= recorded]
    if work < 10 * _DEAR_WORK:  # a short run's ESS is often too high, so it takes more to call a chain stalled
        return ""
    if not earlier or verdict.ess > min(1.5 * earlier[-1], (run.config.phase1.target_ess or 0) / 10):
        return ""
    stalled = f"the ESS is {verdict.ess:,.0f}, and has hardly grown while the chains grew sixfold or more."
    if weights.are_heavy or weights.efficiency < 0.1:
        return f"{stalled} {weights.remedy}"
    return f"{stalled} Give tighter priors, or fix a parameter that the data cannot tell."


def announce(run: Run, reducer: Reducer, verdict: Verdict, goal: int) -> None:
    """Say why a run grows greatly or for long, and for how long."""
    progress = run.store.progress
    burnin = run.store.burnin
    correction = reducer.sample.correction
    recorded = progress.goal - burnin
    each = max(progress.seconds / progress.goal, correction.record.seconds / recorded if correction else 0)
    seconds = each * (goal - progress.goal)
    if goal - burnin < 4 * recorded and seconds < 10:
        return
    needed = min(burnin + recorded * verdict.growth, run.config.phase1.max_iterations)
    more = f", and perhaps {duration(each * (needed - progress.goal))} in all" if needed > 1.5 * goal else ""
    log.warning(
        "Note: Extending each chain from %s to %s iterations, because %s. That will take about %s%s. "
        "Ctrl-C keeps what is done.",
        *(f"{progress.goal:,}", f"{goal:,}", verdict.reason, duration(seconds), more),
    )
