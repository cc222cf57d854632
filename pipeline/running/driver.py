"""Driving the phases of an opened run, side by side where both are asked for, and the stopping rule."""

import contextlib
import dataclasses
import logging
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from ismcmc.base.settings import Phase2Settings
from ismcmc.describing.problem import Problem
from ismcmc.phase1.sampler import Sampler
from ismcmc.phase2.fanout import Corrector
from ismcmc.phase2.plan import job_for
from ismcmc.reducer.bridge import stored_evidence
from ismcmc.reducer.sample import WeightedSample
from ismcmc.reducer.summary import Reducer
from ismcmc.running.deadline import Deadline
from ismcmc.running.evidence import chain_evidence
from ismcmc.running.preparation import extend, set_length
from ismcmc.running.progress import Bars
from ismcmc.running.rounds import why_begin_again
from ismcmc.running.run import CorrectionPlan, Run
from ismcmc.running.stopping import announce, judge, next_goal, why_futile
from ismcmc.storage.correction import StoredCorrection
from ismcmc.storage.group import DamagedError
from ismcmc.storage.store import Store

log = logging.getLogger("ismcmc")
_APPROXIMATE_NUMBERS = 2**23


def _restart_damaged_chains(run: Run) -> None:
    """A chain is a function of the seed, so a damaged one is simply made again."""
    for index in range(run.store.chain_count):
        chain = run.store.chain(index)
        try:
            chain.verify(run.store.burnin)
        except DamagedError as error:
            log.warning("%s Chain %d is run again.", error, index)
            chain.group.delete()


def _expected_length(store: Store) -> int:
    """Of each chain. One that ran out of time may be far short of its goal."""
    if store.progress.get("stopped") == "max_seconds":
        return max(chain.iteration for chain in store.chains())
    return store.progress["goal"]


@contextlib.contextmanager
def opened_correction(
    run: Run,
    name: str,
    plan: CorrectionPlan | None = None,
    overwrite: bool = False,
    shard: tuple[int, int] | None = None,
) -> Iterator[StoredCorrection]:
    """Locked for writing, and either new or seen to have the run's settings."""
    store = run.store
    with store.writing_correction(name, shard):
        with store.setting_up():
            correction = store.correction(name, unless_damaged=True)
            if correction.exists and not overwrite:
                run.check_correction(correction, name)
                run.check_weighting_fits()
            else:
                correction.create(*plan or run.plan(store.header["start"], _expected_length(store)))
            if shard:
                for index, chain in enumerate(store.chains()):
                    correction.grow(index, chain.states)
        yield correction


def correct(
    run: Run,
    correction: StoredCorrection,
    bars: Bars,
    sampler: Sampler | None = None,
    shard: tuple[int, int] | None = None,
    verify: bool = True,
    report: Callable[[], None] = lambda: None,
    deadline: Deadline | None = None,
) -> bool:
    """Returns whether it has weighted all that it was to, before the `deadline`."""
    job, per_task = job_for(run.inference, correction), run.config.phase2.states_per_task
    finished = sampler.finished if sampler else lambda timeout: True
    corrector = Corrector(run.store, correction, job, per_task, finished, shard or (1, 1), verify)

    def show() -> None:
        report()
        if corrector.began:
            bars.update("Phase 2", "states", corrector.weighted, corrector.expected)

    def must_stop() -> bool:
        return bool(deadline and deadline.is_near(corrector.weighted))

    blocks = None
    try:
        corrector.run(run.pool, show, must_stop)
        if corrector.is_cut_short:
            return False
        states = [chain.states for chain in run.store.chains()]
        if not shard or all(correction.has_all_receipts(chain, count) for chain, count in enumerate(states)):
            blocks = [correction.blocks_for(count) for count in states]
        return True
    finally:
        if corrector.began:
            with contextlib.suppress(OSError), run.store.setting_up():
                correction.add_effort(
                    time.perf_counter() - corrector.began, corrector.tasks, blocks, corrector.is_cut_short
                )


def approximate_states(store: Store, problem: Problem, states: int) -> StoredCorrection:
    """Trajectories from the Gaussian approximation for some of a chain's `states`, drawn here and kept in memory."""
    header = store.header
    thin = states * header["rows"] * len(header["states"]) // _APPROXIMATE_NUMBERS + 1
    config = dataclasses.replace(problem.config, phase2=Phase2Settings("approximate", "psi", thin=thin))
    run, correction = Run.of_store(store, dataclasses.replace(problem, config=config), 1), store.scratch_correction()
    correction.create(*run.plan(header["start"], 0))
    Corrector(store, correction, job_for(run.inference, correction), "auto").run(run.pool)
    return correction


def _reach_goal(run: Run, correction: StoredCorrection | None, bars: Bars, verify: bool, deadline: Deadline) -> bool:
    """Take the chains to the store's goal, and weight them: side by side, once there are workers to spare.

    Returns whether that was done in time.
    """
    with Sampler(run.chain_plan, run.store, run.threads, run.pool) as sampler:

        def report() -> None:
            bars.update("Phase 1", "iterations", sampler.iterations, sampler.goal * run.store.chain_count)

        report()
        while not (correction and run.pool.warm_up()) and not sampler.finished(0.1):
            report()
            if deadline.is_near(sampler.iterations):
                return False
        is_done = not correction or correct(run, correction, bars, sampler, None, verify, report, deadline)
        report()
    return is_done


def _record_end(run: Run, stopped: str | None, why: str = "") -> None:
    """With the chains' evidence, which needs the model and so cannot wait for the summary."""
    store, changes = run.store, dict[str, Any]()
    if stopped:
        changes |= {"stopped": stopped, "why": why}
    if stopped != "max_seconds" and not store.progress.get("has_ended") and "round" in store.header["start"]:
        changes["has_ended"] = True
    chains = store.chains()
    length = min(chain.iteration for chain in chains)
    if not stored_evidence(store) and min(chain.states for chain in chains) > 0:
        states = [chain.jump_chain().first(length - store.burnin) for chain in chains]
        changes["evidence"] = chain_evidence(run.chain_plan, states, run.pool) | {"goal": length}
    if changes:
        store.update_progress(**changes)


def end_out_of_time(run: Run) -> None:
    _record_end(run, "max_seconds")


class Outcome(NamedTuple):
    reducer: Reducer | None  # behind the last decision, if there was one
    why_again: str = ""  # a new round is called for, if this is not empty


def sample(run: Run, correction: StoredCorrection | None, progress: bool, deadline: Deadline) -> Outcome:
    """Run or resume the chains and the correction, to a fixed length or until they are accurate enough.

    Each goal is stored before work on it starts, so an interrupted run makes the same decisions.
    """
    store, settings = run.store, run.config.phase1
    _restart_damaged_chains(run)
    set_length(run)
    if store.progress.get("stopped") == "max_seconds":
        store.update_progress(stopped=None)
    verify = True
    with Bars(progress) as bars:
        while _reach_goal(run, correction, bars, verify, deadline):
            if not settings.target_ess:
                _record_end(run, None)
                return Outcome(None)
            reducer, goal = Reducer(WeightedSample(store, correction)), store.progress["goal"]
            verdict = judge(run, reducer, settings.target_ess)
            if math.isfinite(verdict.ess):
                unmet = f", but {verdict.reason}" if verdict.ess >= settings.target_ess and verdict.growth > 1 else ""
                bars.remark(f"ESS {verdict.ess:,.0f} of {settings.target_ess:,}{unmet}")
            if not deadline.is_hurried and (why := why_begin_again(run, reducer, verdict.growth)):
                return Outcome(reducer, why)
            if verdict.growth <= 1 or goal >= settings.max_iterations:
                _record_end(run, "target_ess" if verdict.growth <= 1 else "max_iterations")
                return Outcome(reducer)
            further = next_goal(run, reducer, verdict)
            if why := why_futile(run, reducer, verdict, further):
                _record_end(run, "futile", why)
                return Outcome(reducer)
            if deadline.is_near(len(reducer.sample.holding)):
                end_out_of_time(run)
                return Outcome(reducer)
            with bars.aside():
                announce(run, reducer, verdict, further)
            extend(run, further, trail=[*store.progress.get("trail", []), [goal - store.burnin, min(verdict.ess, 1e9)]])
            verify = False
    end_out_of_time(run)
    return Outcome(None)
