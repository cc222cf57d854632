"""`Sampler`, which runs all the chains in the background, each on a thread or with likelihoods from a pool."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

from ismcmc.base.tasks import Pool
from ismcmc.inference.modes import stored_modes
from ismcmc.phase1.chains.chain import Chain
from ismcmc.phase1.chains.fanout import PrefetchScheduler
from ismcmc.phase1.chains.target import ChainPlan, Target, new_target
from ismcmc.phase1.proposal.densities import NO_MIXTURE
from ismcmc.phase1.proposal.mixtures import about_modes
from ismcmc.storage.formats import read_chain_proposal
from ismcmc.storage.records import ProposalRecord
from ismcmc.storage.store import Store

#: How long a chain runs before it yields its thread, where there are more chains than threads.
_TURN_SECONDS = 1.0


def _proposals(plan: ChainPlan, store: Store) -> list[ProposalRecord]:
    """The proposal of each chain.

    In formats 1 and 2 each chain fitted its own in burn-in, so a chain that must be made again borrows another's.
    """
    if plan.start.proposal:
        return [plan.start.proposal] * store.chain_count
    own = [read_chain_proposal(chain.record["proposal"]) if chain.draw_count else None for chain in store.chains()]
    is_walk = plan.inference.settings.proposal == "ram" or not plan.start.z
    fallback = next(filter(None, own), None)
    if not fallback:
        fallback = NO_MIXTURE if is_walk else about_modes(stored_modes(plan.start.modes))
    return [proposal or fallback for proposal in own]


class Sampler:
    """A context in which the chains run towards the store's goal. Leaving it stops them at a checkpoint.

    With no threads they run in the caller's, on entry.
    """

    def __init__(self, plan: ChainPlan, store: Store, threads: int, pool: Pool | None = None) -> None:
        self._plan = plan
        self._store = store
        self._threads = threads
        self.goal: int = store.progress.goal
        self._chains = [
            Chain(plan, index, store.chain(index), store.burnin, proposal)
            for index, proposal in enumerate(_proposals(plan, store))
        ]
        self._stopping = threading.Event()
        self._workspaces = threading.local()
        self._future: Future | None = None
        self._pool = pool.branch() if pool and threads else None
        self._scheduler = self._pool and PrefetchScheduler(plan, self._chains, threads, self._pool)

    @property
    def iterations(self) -> int:
        """The iterations completed so far, summed over the chains."""
        return sum(chain.iteration for chain in self._chains)

    def _target(self) -> Target:
        """The calling thread's own workspace."""
        if not hasattr(self._workspaces, "target"):
            self._workspaces.target = new_target(self._plan)
        return self._workspaces.target

    def _take_to(self, goal: int, map_chains: Callable) -> None:
        """Run every chain to iteration `goal`, and prefetch on the pool whenever that is quicker.

        `map_chains` is the built-in `map`, or that of a pool of threads.
        """
        spreader = self._scheduler
        wants_pool = threading.Event()

        def run(chain: Chain) -> None:
            # Chains that share a thread take turns, since an unfinished run is only as long as its shortest chain.
            turn_ends = time.perf_counter() + (_TURN_SECONDS if len(self._chains) > self._threads else math.inf)

            def enough() -> bool:
                if spreader and spreader.gains(goal, chain):
                    wants_pool.set()
                return self._stopping.is_set() or wants_pool.is_set() or time.perf_counter() > turn_ends

            try:
                if not self._stopping.is_set():
                    chain.open(self._target(), goal)
                    chain.run(self._target(), enough)
            except BaseException:
                self._stopping.set()
                raise

        def unfinished() -> list[Chain]:
            return [] if self._stopping.is_set() else [chain for chain in self._chains if chain.iteration < goal]

        while chains := unfinished():
            wants_pool.clear()
            list(map_chains(run, chains))
            if spreader and wants_pool.is_set() and unfinished():
                spreader.run(goal, self._target(), self._stopping)

    def _run(self, map_chains: Callable) -> None:
        self._store.upgrade()
        self._take_to(self._store.burnin, map_chains)
        self._take_to(self.goal, map_chains)
        for chain in self._chains:
            chain.save()
        self._ended = time.perf_counter()

    def _run_on_threads(self) -> None:
        with ThreadPoolExecutor(self._threads, "ismcmc-chain") as threads:
            self._run(threads.map)

    def __enter__(self) -> "Sampler":
        self._began = time.perf_counter()
        self._ended = self._began
        self._leader = ThreadPoolExecutor(1, "ismcmc-chains")
        if any(chain.iteration < self.goal for chain in self._chains):
            if self._threads:
                self._future = self._leader.submit(self._run_on_threads)
            else:
                self._run(map)
        return self

    def finished(self, timeout: float = 0) -> bool:
        """Whether the chains have ended, after waiting up to `timeout` seconds. Raises any chain's error."""
        if self._future and wait([self._future], timeout).not_done:
            return False
        return not self._future or self._future.result() is None

    def __exit__(self, *exception: Any) -> None:
        self._stopping.set()
        self._leader.shutdown()
        if self._pool:
            self._pool.give_up()
        if self._ended > self._began:
            self._store.update_progress(seconds=self._store.progress.seconds + self._ended - self._began)
