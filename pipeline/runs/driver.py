"""`Driver`: the steps of `ismcmc.algorithm.fit`, with the locks, the checkpoints and the progress bars around them.

The steps hand their numbers to each other through the store:

    warm_up    fixes L_a and the proposal, and stores them with a first *goal*: the iterations that each chain is to run
    sample     runs the chains on prior(θ) × L_a(θ) to the goal, and stores θ_k, N_k and log L_a(θ_k)
    weight     runs a filter at each θ_k, and stores log(V_k / L_a(θ_k)) and the trajectory x_k
    decide     reads the estimates so far, and chooses among `finish`, `extend` and `warm_up_again`

No step here averages anything. The `reducer` package forms w_k = N_k V_k / L_a(θ_k) and the weighted means.
"""

import contextlib
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

from ismcmc.base.tasks import Pool
from ismcmc.phase1.chains.sampler import Sampler
from ismcmc.problems.problem import Problem
from ismcmc.reducer.bridge import stored_marginal_likelihood
from ismcmc.reducer.summary import Reducer
from ismcmc.runs.correction import correct, opened_correction
from ismcmc.runs.deadline import Deadline, OutOfTimeError
from ismcmc.runs.marginal_likelihood import chain_marginal_likelihood
from ismcmc.runs.preparation import extend, open_next_round, open_run, set_length
from ismcmc.runs.progress import Bars
from ismcmc.runs.run import CorrectionPlan, Run
from ismcmc.runs.stopping_rule import Extend, NewRound, Stop, announce, decide, judge
from ismcmc.storage.correction import StoredCorrection
from ismcmc.storage.group import DamagedError
from ismcmc.storage.store import Store

log = logging.getLogger("ismcmc")
_POLL_SECONDS = 0.1  # how long the driver waits for the chains before it looks at the bars and the deadline again
_LARGEST_ESS = 1e9  # the store records any larger ESS as this, since JSON has no infinity


@dataclass(frozen=True)
class RunOptions:
    """Where and how a run is made. With no threads and no pool, everything runs in the caller's thread."""

    correction: str | None = "default"  # the name to store it under; None runs Phase 1 alone
    threads: int = 0  # on which the chains run
    pool: Pool | None = None  # the workers that weight the draws and evaluate likelihoods
    overwrite: bool = False  # whether to replace a run that the store already holds
    progress: bool = False  # whether to show progress bars
    earlier: Store | None = None  # a run to start from
    deadline: Deadline | None = None  # by default that of `phase1.max_seconds`
    after_warm_up: Callable[[], None] | None = None


def _restart_damaged_chains(run: Run) -> None:
    """Delete each damaged chain. A chain is a function of the seed, so sampling makes the same one again."""
    for index in range(run.store.chain_count):
        chain = run.store.chain(index)
        try:
            chain.verify(run.store.burnin)
        except DamagedError as error:
            log.warning("%s Chain %d is run again.", error, index)
            chain.group.delete()


class Driver:
    """Carries out one run. Use it as a context, which holds the store's locks, and call `warm_up` first.

    Each goal is stored before work on it starts, so a run that is interrupted and resumed makes the same decisions.
    """

    # `warm_up` sets both.
    _run: Run
    _bars: Bars

    def __init__(self, problem: Problem, store: Store, options: RunOptions) -> None:
        self._problem = problem
        self._store = store
        self._options = options
        self._deadline = options.deadline or Deadline(problem.config.phase1.max_seconds)
        #: The samplers pm and da are exact by themselves, and have no correction.
        self.correction_name = options.correction if problem.config.phase1.sampler == "approximate" else None
        self._round = contextlib.ExitStack()  # holds the locks and the bars of the present round
        self._correction: StoredCorrection | None = None
        self._is_verified = False  # whether the stored weights have been read back in this round

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._round.close()

    @property
    def has_fixed_length(self) -> bool:
        """Whether the user gave the iterations and no target ESS, which leaves nothing to decide."""
        return not self._run.config.phase1.target_ess

    def warm_up(self) -> None:
        """Warm up and create the store. If the store holds this run already, only open it."""
        options = self._options
        self._run, plan = open_run(
            self._problem,
            self._store,
            threads=options.threads,
            overwrite=options.overwrite,
            corrected=self.correction_name is not None,
            pool=options.pool,
            progress=options.progress,
            earlier=options.earlier,
            deadline=self._deadline,
        )
        if options.after_warm_up:
            options.after_warm_up()
        self._begin_round(plan)

    def warm_up_again(self, reason: str, reducer: Reducer) -> None:
        """Fit the surrogate to all the exact estimates so far, and replace the chains and the correction."""
        self._round.close()
        try:
            plan = open_next_round(self._problem, self._run, reducer, reason, self._options.progress, self._deadline)
        except OutOfTimeError:
            self._round.enter_context(self._store.writing_chains())  # `finish` must record how the old chains ended
            raise
        self._begin_round(plan)

    def _begin_round(self, plan: CorrectionPlan | None) -> None:
        """Take the locks, open the correction, and bring a resumed store into line with the config.

        `plan` describes the correction to create. It is None if there is to be none, or if the store was only opened.
        """
        self._round.enter_context(self._store.writing_chains())
        if self.correction_name:
            self._correction = self._round.enter_context(opened_correction(self._run, self.correction_name, plan))
        _restart_damaged_chains(self._run)
        set_length(self._run)
        if self._store.progress.stopped == "max_seconds":
            self._store.update_progress(stopped=None)
        self._is_verified = False
        self._bars = self._round.enter_context(Bars(self._options.progress))

    def sample(self) -> Sampler:
        """Phase 1: a context in which the chains run on prior × L_a to the store's goal, in the background."""
        return Sampler(self._run.chain_plan, self._store, self._run.threads, self._run.pool)

    def weight(self, chains: Sampler) -> None:
        """Phase 2: store log(V_k / L_a(θ_k)) and x_k for each accepted draw θ_k, as the chains store the draws.

        It returns once the chains have reached their goal and the draws are weighted. With no correction, it only waits
        for the chains. It raises `OutOfTimeError` if the deadline comes first.
        """

        def show_chains() -> None:
            self._bars.update("Phase 1", "iterations", chains.iterations, chains.goal * self._store.chain_count)

        def can_start_weighting() -> bool:
            return self._correction is not None and self._run.pool.start_workers()

        # A cluster's workers may take long to arrive, and the chains run meanwhile.
        show_chains()
        while not can_start_weighting() and not chains.finished(_POLL_SECONDS):
            show_chains()
            if self._deadline.is_near(chains.iterations):
                raise OutOfTimeError("The time ran out in Phase 1.")

        is_done = True
        if self._correction is not None:
            is_done = correct(
                self._run,
                self._correction,
                self._bars,
                sampler=chains,
                verify=not self._is_verified,
                report=show_chains,
                deadline=self._deadline,
            )
        show_chains()
        if not is_done:
            raise OutOfTimeError("The time ran out in Phase 2.")
        self._is_verified = True

    def decide(self, reducer: Reducer) -> Stop | Extend | NewRound:
        """Return the stopping rule's decision on the estimates so far, and show their least ESS on the bars."""
        target = self._run.config.phase1.target_ess
        assert target
        verdict = judge(self._run, reducer, target)
        if math.isfinite(verdict.ess):
            remark = f"ESS {verdict.ess:,.0f} of {target:,}"
            if verdict.ess >= target and verdict.growth > 1:
                remark += f", but {verdict.reason}"
            self._bars.remark(remark)
        return decide(self._run, reducer, verdict, self._deadline)

    def extend(self, extension: Extend, reducer: Reducer) -> None:
        """Store the chains' new goal, and tell the user if it is much further or will take long."""
        with self._bars.aside():
            announce(self._run, reducer, extension.verdict, extension.goal)
        progress = self._store.progress
        # From the trail of lengths and their ESS, the stopping rule can later tell that the ESS has stalled.
        length_and_ess = [progress.goal - self._store.burnin, min(extension.verdict.ess, _LARGEST_ESS)]
        extend(self._run, extension.goal, trail=[*progress.trail, length_and_ess])

    def finish(self, stop: Stop) -> None:
        """Store how the run ended, and the marginal likelihood under L_a.

        That estimate evaluates L_a at new points, so it is made now: a later reader of the store may lack the model.
        """
        store = self._store
        changes: dict[str, object] = {}
        if stop.reason:
            changes |= {"stopped": stop.reason, "why": stop.explanation}
        # Chains that have ended are never replaced by a new round. Those that only ran out of time still may be.
        has_rounds = store.header.start.proposal is not None  # formats 1 and 2 have none
        if has_rounds and stop.reason != "max_seconds" and not store.progress.has_ended:
            changes["has_ended"] = True
        chains = store.chains()
        if not stored_marginal_likelihood(store) and all(chain.draw_count for chain in chains):
            length = min(chain.iteration for chain in chains)
            draws = [chain.jump_chain().first(length - store.burnin) for chain in chains]
            estimate = chain_marginal_likelihood(self._run.chain_plan, draws, self._run.pool)
            changes["marginal_likelihood"] = estimate | {"goal": length}
        if changes:
            store.update_progress(**changes)
