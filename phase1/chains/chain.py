"""One chain, from its start or its checkpoint, and its writes to the store."""

import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ismcmc.base.errors import RunError
from ismcmc.compiler.lanes import WIDTH
from ismcmc.inference.failures import culprit, failure_at
from ismcmc.inference.modes import stored_modes
from ismcmc.kernels.estimator import new_faults, trajectory_columns
from ismcmc.kernels.random.streams import root_key
from ismcmc.phase1.chains import metropolis
from ismcmc.phase1.chains.target import ChainPlan
from ismcmc.phase1.proposal.densities import new_mixture
from ismcmc.storage.chain import StoredChain
from ismcmc.storage.records import ProposalRecord

#: The time between checkpoints. It trades the work that a crash loses against writes to the store.
CHECKPOINT_SECONDS = 2.0
#: The time aimed at for one call of the compiled loop, after which the clock and any request to stop are checked.
_SLICE_SECONDS = 0.1
#: The starting points that a chain tries before it gives up on finding one with a positive target.
_MOST_STARTS = 200
#: The fields of a `Walker` that a checkpoint stores.
WALKER_STATE = ("z", "theta", "values", "counts", "factor")
#: From the indexes of some iterations, the trajectory arrays of the proposals made in them, by variable.
Trajectories = Callable[[np.ndarray], dict[str, np.ndarray]]


def new_walker(plan: ChainPlan, index: int, burnin: int) -> metropolis.Walker:
    """The walker of the chain with this index, before its first step. `burnin` counts iterations."""
    size = len(plan.start.z)
    batch = metropolis.Proposals(
        normals=np.zeros((WIDTH, size)),
        z=np.zeros((WIDTH, size)),
        theta=np.zeros((WIDTH, size)),
        log_priors=np.zeros(WIDTH),
        log_uniforms=np.zeros((WIDTH, 2)),
        values=np.zeros(4),
        unprepared=np.zeros(1, np.int64),
        scratch=np.zeros(size),
    )
    return metropolis.Walker(
        key=root_key(plan.seed, "phase1", index),
        burnin=burnin * plan.start.thinning,
        thinning=plan.start.thinning,
        wanted_acceptance=plan.wanted_acceptance,
        z=np.zeros(size),
        theta=np.zeros((1, size)),
        values=np.zeros(4),
        counts=np.zeros(5, np.int64),
        factor=np.zeros((size, size)),
        stream=np.zeros(1, np.uint64),
        batch=batch,
    )


class Chain:
    """One chain's walker and its draws that are not yet stored.

    The caller lends it a `Target` as workspace for each call, so that any thread can run it.
    """

    def __init__(self, plan: ChainPlan, index: int, stored: StoredChain, burnin: int, proposal: ProposalRecord) -> None:
        self._plan = plan
        self.index = index
        self.stored = stored
        self.walker = new_walker(plan, index, burnin)
        record = stored.record if stored.iteration else {}
        if record:
            for name in WALKER_STATE:
                part = getattr(self.walker, name).reshape(-1)
                # Formats 1 and 2 have further counts, and fewer values.
                values = record["walker"][name][: len(part)]
                part[: len(values)] = values
        self._faults = np.array(record.get("faults", new_faults()))
        #: True until the chain is opened for a goal beyond burn-in, and so also at the very end of burn-in.
        self.is_burning_in = self.iteration <= burnin
        self._proposal = proposal
        self._arrays: dict[str, np.ndarray] = {}
        self._rows: metropolis.Rows | None = None  # None unless the chain is open
        self._first_row = 0  # the stored row that the arrays begin with
        self._saved = time.monotonic()
        self.timed_seconds = 0.0  # spent in `run`, which took `timed_steps` steps
        self.timed_steps = 0

    @property
    def steps(self) -> int:
        """The Metropolis steps taken so far, burn-in included."""
        return int(self.walker.counts[metropolis.STEPS])

    @property
    def iteration(self) -> int:
        """The iterations completed so far, burn-in included."""
        return self.steps // self.walker.thinning

    def _starts(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Starting points to try: the warm-up's `chain_starts`, beginning with the one at this chain's index.

        Stores of formats 1 and 2 have none, so there the points are drawn ever closer to a mode.
        """
        start = self._plan.start
        modes = stored_modes(start.modes)
        mode = modes[self.index % len(modes)]
        for attempt in range(_MOST_STARTS):
            if start.chain_starts:
                yield np.array(start.chain_starts[(self.index + attempt) % len(start.chain_starts)])
            else:
                yield mode.z + 0.9**attempt * (mode.factor @ rng.standard_normal(len(mode.z)))

    def _begin(self, target: metropolis.Target) -> None:
        """Put the walker at the first starting point where the target is positive, and clear the stored chain."""
        walker = self.walker
        start = self._plan.start
        size = len(self.walker.z)
        # 2.38 / √size is the conventional optimal scale of a random walk on a normal target.
        walker.factor[:] = np.reshape(start.factor, (size, size)) * 2.38 / math.sqrt(max(size, 1))
        rng = np.random.default_rng(root_key(self._plan.seed, "start", self.index) % 2**64)
        for z in self._starts(rng):
            walker.z[:] = z
            walker.counts[metropolis.STATE_KEY] = rng.integers(2**63)
            walker.values[:] = 0
            if metropolis.evaluate_state(target, walker):
                break
        else:
            raise RunError(
                f"No chain can start: every particle died in {_MOST_STARTS} filters near the mode. Use more particles."
            )
        self.stored.clear()

    def _open_rows(self, capacity: int) -> metropolis.Rows:
        """Allocate the buffer for accepted draws, and fill its beginning with the last stored chunk."""
        stored = self.stored
        arrays = {name: variable.zeros(capacity + WIDTH + 1) for name, variable in stored.variables.items()}
        self._arrays = arrays
        self._first_row = max(stored.draw_count - 1, 0) // stored.chunk_rows * stored.chunk_rows
        count = stored.draw_count - self._first_row
        self.walker.counts[metropolis.ROWS] = count
        for name, array in arrays.items():
            array[:count] = stored.read(name, self._first_row, stored.draw_count)
        jump_chain = arrays["theta"], arrays["holding"], arrays["log_approx"]
        has_trajectories = len(arrays) > len(jump_chain)
        return metropolis.Rows(*jump_chain, trajectory_columns(arrays), has_trajectories, capacity)

    def save(self) -> None:
        """Write a checkpoint if the chain has advanced, and drop the finished chunks from the buffer."""
        if self.iteration <= self.stored.iteration:
            return
        walker = self.walker
        chunk = self.stored.chunk_rows
        record: dict[str, Any] = {
            "iteration": self.iteration,
            "walker": {name: getattr(walker, name).ravel().tolist() for name in WALKER_STATE},
            "faults": self._faults.tolist(),
        }
        if not self._plan.start.proposal:  # formats 1 and 2
            record["proposal"] = self._proposal
        count = int(walker.counts[metropolis.ROWS])
        if self._plan.filter and self._plan.filter.means == "trajectory":
            shares = self._arrays["share"][:count, :, None] if "share" in self._arrays else 1
            self._arrays["mean"][:count] = shares * self._arrays["path"][:count, 0]
            if "coefficients" in self._arrays:
                self._arrays["coefficient_means"][:count] = self._arrays["coefficients"][:count]
        self.stored.commit(self._first_row, {name: array[:count] for name, array in self._arrays.items()}, record)
        self._saved = time.monotonic()
        done = max(count - 1, 0) // chunk * chunk  # the last row's holding time may still grow
        if done:
            for array in self._arrays.values():
                array[: count - done] = array[done:count]
            walker.counts[metropolis.ROWS] -= done
            self._first_row += done

    def _advance(self, target: metropolis.Target, rows: metropolis.Rows | None, stop: int, batches: int) -> None:
        """Call the compiled loop up to iteration `stop`. Count its faults, and name the θ behind any error."""
        target.first.faults[:] = 0
        target.second.faults[:] = 0
        try:
            metropolis.advance(target, self.walker, self.mixture, rows, stop * self.walker.thinning, batches)
        except Exception as error:
            batch = self.walker.batch.theta[: target.width]
            theta = culprit(target.first, batch, target.first_particles) if len(batch) > 1 else batch[0]
            raise failure_at(self._plan.inference.model, error, theta, f" in chain {self.index}") from None
        if not self.is_burning_in:
            self._faults += target.first.faults
            if target.rule != metropolis.METROPOLIS:
                self._faults += target.second.faults

    def _after_slice(self) -> None:
        """Save if a checkpoint is due, and close the chain if it has reached its goal."""
        assert self._rows is not None
        arrived = self.iteration >= self._goal
        is_full = self.walker.counts[metropolis.ROWS] > self._rows.full
        if is_full or time.monotonic() - self._saved > CHECKPOINT_SECONDS or (arrived and not self.is_burning_in):
            self.save()
        if arrived:
            self._rows = None
            if not self.is_burning_in:
                self._arrays = {}

    def open(self, target: metropolis.Target, goal: int) -> None:
        """Prepare to run to iteration `goal`. It does nothing to a chain that is already open."""
        if self._rows is not None:
            return
        if not self.iteration:
            self._begin(target)
        if self.is_burning_in:
            self.is_burning_in = goal * self.walker.thinning <= self.walker.burnin
            self._faults[:] = 0
        self._rows = self._open_rows(0 if self.is_burning_in else self.stored.chunk_rows)
        self.mixture = new_mixture(**self._proposal)
        self._goal = goal
        # A call with no batches records the first draw after burn-in, and loads the compiled loop before it is timed.
        self._advance(target, self._rows, goal, 0)

    def run(self, target: metropolis.Target, enough: Callable[[], bool]) -> None:
        """Run at least one batch, and go on until the goal is reached or `enough()` is true."""
        # Waiting for the GIL or for a core says nothing of a compiled model's cost.
        clock = time.perf_counter if self._plan.inference.traits.holds_gil else time.thread_time
        batches = 1
        while True:
            before = clock()
            steps = self.steps
            self._advance(target, self._rows, self._goal, batches)
            seconds = clock() - before
            self.timed_seconds += seconds
            self.timed_steps += self.steps - steps
            # Aim the next call at `_SLICE_SECONDS`, but let it grow at most eightfold.
            batches = min(max(int(batches * min(_SLICE_SECONDS / (seconds + 1e-6), 8)), 1), 2**20)
            self._after_slice()
            if self.iteration >= self._goal or enough():
                return

    def replay(self, target: metropolis.Target, stop: int, trajectories: Trajectories) -> None:
        """Advance to iteration `stop` on a `target` that looks up prefetched likelihoods.

        `trajectories` supplies those of the newly accepted draws. A chain that stores trajectories is never thinned, so
        there an iteration's index is also its step's.
        """
        while self.iteration < stop and self._rows:
            first = self.iteration
            self._advance(target, dataclasses.replace(self._rows, has_trajectories=False), stop, 2**20)
            if self._rows.has_trajectories and (count := self.walker.counts[metropolis.ROWS]):
                accepted_at = self.iteration - np.cumsum(self._arrays["holding"][:count][::-1])[::-1]
                new = np.flatnonzero(accepted_at >= first)
                for name, values in trajectories(accepted_at[new]).items():
                    self._arrays[name][new] = values
            self._after_slice()
