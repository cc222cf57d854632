"""All the chains of a run, each on a thread or spread over a pool, while the caller does something else.

In burn-in they wait for one another at the end of each stage, and then share one proposal. It is stored before any
chain uses it, so a chain that is resumed or made again takes the same steps.
"""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from ismcmc.base.tasks import Pool
from ismcmc.inference.modes import stored_modes
from ismcmc.phase1.chain import Chain
from ismcmc.phase1.pooling import doubling_ends, is_good, next_proposal, stage_ends
from ismcmc.phase1.probing import mended
from ismcmc.phase1.spreading import Spreader
from ismcmc.phase1.target import ChainPlan, Target, new_target
from ismcmc.storage.store import Store

_MARGIN = 1.15  # on the length that should just reach the target, since a second round costs more
_LEAST_SHARE = 0.5  # the iterations of burn-in in all the chains, over the target ESS


class Sampler:
    """A context in which the chains run towards the store's goal. Leaving it stops them at a checkpoint.

    With no threads they run in the caller's, on entry. `weight_sd` is that of the log weights to come.
    """

    def __init__(
        self, plan: ChainPlan, store: Store, threads: int, pool: Pool | None = None, weight_sd: float = 0
    ) -> None:
        self._plan, self._store, self._threads = plan, store, threads
        self._weight_sd = weight_sd
        self.goal: int = store.progress["goal"]
        self._chains = [Chain(plan, index, stored, store.most_burnin) for index, stored in enumerate(store.chains())]
        self._end_burnin_at(store.burnin)
        self._modes = stored_modes(vars(plan.start))
        self._stopping, self._workspaces = threading.Event(), threading.local()
        self._has_goal = threading.Event()  # a burn-in that ends early lowers it
        self._future: Future | None = None
        self._pool = pool.branch() if pool and threads else None
        self._spreader = self._pool and Spreader(plan, self._chains, threads, self._pool)

    @property
    def iterations(self) -> int:
        """Summed over the chains."""
        return sum(chain.iteration for chain in self._chains)

    def _target(self) -> Target:
        if not hasattr(self._workspaces, "target"):
            self._workspaces.target = new_target(self._plan)
        return self._workspaces.target

    def _take_to(self, goal: int, proposal: dict[str, Any], each: Callable) -> None:
        spreader, spreading = self._spreader, threading.Event()

        def run(chain: Chain) -> None:
            def enough() -> bool:
                if spreader and spreader.gains(goal, chain):
                    spreading.set()
                return self._stopping.is_set() or spreading.is_set()

            try:
                if not self._stopping.is_set():
                    chain.open(self._target(), proposal, goal)
                    chain.run(self._target(), enough)
            except BaseException:
                self._stopping.set()
                raise

        def going() -> list[Chain]:
            return [] if self._stopping.is_set() else [chain for chain in self._chains if chain.iteration < goal]

        while chains := going():
            spreading.clear()
            list(each(run, chains))
            if spreader and going():
                spreader.run(goal, self._target(), self._stopping)

    def _proposal(self, history: np.ndarray, tallies: np.ndarray, last: bool) -> dict[str, Any]:
        return next_proposal(history, self._modes, tallies, self._independent, last, self._plan.wanted_acceptance)

    @property
    def _independent(self) -> bool:
        return self._plan.inference.settings.proposal == "independence"

    def _pooled(self, end: int, before: np.ndarray, may_end: bool) -> dict[str, Any]:
        """The record of the stage that has ended there."""
        burning = [chain for chain in self._chains if chain.is_burning_in]
        histories, tallies = [chain.history(end) for chain in burning], sum(chain.tallies for chain in burning)
        is_last = end == self._store.burnin
        is_last |= may_end and is_good(histories, burning[0].walker.history_step, tallies - before, self._modes)
        proposal = self._proposal(np.vstack(histories), tallies - before, is_last)
        is_probed = is_last and self._store.may_shorten_burnin and len(self._modes) == 1
        if is_probed and (better := mended(proposal, self._plan, end, self._pool)):
            proposal, is_last = better, end == self._store.burnin
        return {"proposal": proposal, "tallies": np.asarray(tallies).tolist(), "is_last": is_last}

    def _shorten(self, burnin: int, tallies: np.ndarray) -> None:
        """The `tallies` of the last stage also tell how long the chains will have to be."""
        acceptance = (tallies[1] + tallies[3]) / (tallies[0] + tallies[2])
        # The pilot measures the filter's noise at the mode. The weights vary about twice as much.
        each = _MARGIN * (2 / acceptance - 1) * math.exp(min(2 * self._weight_sd**2, 1))
        self.goal = self._plan.inference.settings.first_goal(burnin, each)
        self._store.update_progress(burnin=burnin, goal=self.goal)
        self._end_burnin_at(burnin)

    def _end_burnin_at(self, iteration: int) -> None:
        for chain in self._chains:
            chain.end_burnin_at(iteration)

    def _burn_in(self, each: Callable) -> dict[str, Any]:
        """Returns the proposal that follows it."""
        burnin, stages, size = self._store.burnin, self._store.pooled_stages(), len(self._plan.start.z)
        if given := self._plan.start.proposal:
            self._take_to(burnin, given, each)
            return given
        may_shorten, before = self._store.may_shorten_burnin and self._independent, np.zeros(4, np.int64)
        proposal = self._proposal(np.zeros((0, size)), before, not burnin)
        # Once any chain has left burn-in, its length is settled, even if the stages have been lost.
        is_open = may_shorten and all(chain.is_burning_in for chain in self._chains)
        # A long run finds the corners that a short burn-in has missed, and sticks there.
        least = _LEAST_SHARE * (self._plan.inference.settings.target_ess or 0) / len(self._chains)
        for number, end in enumerate(
            doubling_ends(burnin, size) if may_shorten else stage_ends(burnin, self._independent)
        ):
            self._take_to(end, proposal, each)
            if self._stopping.is_set():
                break
            if number == len(stages):
                is_here = all(chain.iteration == end for chain in self._chains)
                stages.append(self._pooled(end, before, is_open and is_here and number > 0 and end >= least))
                self._store.set_pooled_stages(stages)
            proposal, tallies = stages[number]["proposal"], np.array(stages[number]["tallies"])
            if stages[number].get("is_last") and end < burnin:
                self._shorten(end, tallies - before)
                break
            before = tallies
        return proposal

    def _run(self, each: Callable) -> None:
        try:
            self._store.upgrade()
            proposal = self._burn_in(each) if any(chain.is_burning_in for chain in self._chains) else {}
        finally:
            self._has_goal.set()
        self._take_to(self.goal, proposal, each)
        for chain in self._chains:
            chain.save()
        self._ended = time.perf_counter()

    def _run_on_threads(self) -> None:
        with ThreadPoolExecutor(self._threads, "ismcmc-chain") as threads:
            self._run(threads.map)

    def __enter__(self) -> "Sampler":
        self._began = self._ended = time.perf_counter()
        self._leader = ThreadPoolExecutor(1, "ismcmc-chains")
        if any(chain.iteration < self.goal for chain in self._chains):
            if self._threads:
                self._future = self._leader.submit(self._run_on_threads)
            else:
                self._run(map)
        return self

    def has_goal(self, timeout: float) -> bool:
        return not self._future or self._has_goal.wait(timeout)

    def finished(self, timeout: float = 0) -> bool:
        """Raises what a chain raised."""
        if self._future and wait([self._future], timeout).not_done:
            return False
        return not self._future or self._future.result() is None

    def __exit__(self, *exception: Any) -> None:
        self._stopping.set()
        self._leader.shutdown()
        if self._pool:
            self._pool.give_up()
        if self._ended > self._began:
            self._store.update_progress(seconds=self._store.progress["seconds"] + self._ended - self._began)
