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
from ismcmc.phase1.chains import metropolis as loop
from ismcmc.phase1.chains.target import ChainPlan
from ismcmc.phase1.proposal.densities import new_mixture
from ismcmc.storage.chain import StoredChain
from ismcmc.storage.records import ProposalRecord

CHECKPOINT_SECONDS = 2.0
_SLICE_SECONDS = 0.1  # between two looks at the clock and at a request to stop
_MOST_STARTS = 200
STATE = ("z", "theta", "values", "counts", "factor")  # the parts of a `Walker` that say where it stands
#: The trajectories of the proposals of some iterations.
Trajectories = Callable[[np.ndarray], dict[str, np.ndarray]]


def new_walker(plan: ChainPlan, index: int, burnin: int) -> loop.Walker:
    """For the chain with this index, before its first step. `burnin` counts iterations."""
    size = len(plan.start.z)
    batch = loop.Proposals(
        normals=np.zeros((WIDTH, size)),
        z=np.zeros((WIDTH, size)),
        theta=np.zeros((WIDTH, size)),
        log_priors=np.zeros(WIDTH),
        log_uniforms=np.zeros((WIDTH, 2)),
        values=np.zeros(4),
        unprepared=np.zeros(1, np.int64),
        scratch=np.zeros(size),
    )
    return loop.Walker(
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
    """It keeps its own state. The workspace, a `Target`, is lent to it for each stretch."""

    def __init__(self, plan: ChainPlan, index: int, stored: StoredChain, burnin: int, proposal: ProposalRecord) -> None:
        self._plan = plan
        self.index = index
        self.stored = stored
        self.walker = walker = new_walker(plan, index, burnin)
        record = stored.record if stored.iteration else {}
        for name in STATE if record else ():
            part = getattr(walker, name).reshape(-1)
            values = record["walker"][name][: len(part)]  # formats 1 and 2 have further counts, and fewer values
            part[: len(values)] = values
        self._faults = np.array(record.get("faults", new_faults()))
        #: Until it is opened for a later goal, and so also at the very end of burn-in.
        self.is_burning_in = self.iteration <= burnin
        self._proposal = proposal
        self._arrays: dict[str, np.ndarray] = {}
        self._rows: loop.Rows | None = None  # while it is open
        self._first_row = 0  # the stored row that the arrays begin with
        self._saved = time.monotonic()
        self.timed_seconds = 0.0  # of `run`
        self.timed_steps = 0

    @property
    def steps(self) -> int:
        return int(self.walker.counts[loop.STEPS])

    @property
    def iteration(self) -> int:
        return self.steps // self.walker.thinning

    def _starts(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Members of the warm-up's population, from this chain's own on. Formats 1 and 2 have only the modes."""
        start = self._plan.start
        modes = stored_modes(start.modes)
        mode = modes[self.index % len(modes)]
        for attempt in range(_MOST_STARTS):
            if start.chain_starts:
                yield np.array(start.chain_starts[(self.index + attempt) % len(start.chain_starts)])
            else:
                yield mode.z + 0.9**attempt * (mode.factor @ rng.standard_normal(len(mode.z)))

    def _begin(self, target: loop.Target) -> None:
        walker = self.walker
        start = self._plan.start
        size = len(self.walker.z)
        walker.factor[:] = np.reshape(start.factor, (size, size)) * 2.38 / math.sqrt(max(size, 1))
        rng = np.random.default_rng(root_key(self._plan.seed, "start", self.index) % 2**64)
        for z in self._starts(rng):
            walker.z[:], walker.counts[loop.STATE_KEY], walker.values[:] = z, rng.integers(2**63), 0
            if loop.evaluate_state(target, walker):
                break
        else:
            raise RunError(
                f"No chain can start: every particle died in {_MOST_STARTS} filters near the mode. Use more particles."
            )
        self.stored.clear()

    def _open_rows(self, capacity: int) -> loop.Rows:
        """Room for new states, which begins with the last stored chunk."""
        stored = self.stored
        arrays = self._arrays = {
            name: variable.zeros(capacity + WIDTH + 1) for name, variable in stored.variables.items()
        }
        self._first_row = max(stored.states - 1, 0) // stored.chunk_rows * stored.chunk_rows
        count = self.walker.counts[loop.ROWS] = stored.states - self._first_row
        for name, array in arrays.items():
            array[:count] = stored.read(name, self._first_row, stored.states)
        light = arrays["theta"], arrays["holding"], arrays["log_approx"]
        return loop.Rows(*light, trajectory_columns(arrays), len(arrays) > len(light), capacity)

    def save(self) -> None:
        if self.iteration <= self.stored.iteration:
            return
        walker = self.walker
        chunk = self.stored.chunk_rows
        record: dict[str, Any] = {
            "iteration": self.iteration,
            "walker": {name: getattr(walker, name).ravel().tolist() for name in STATE},
            "faults": self._faults.tolist(),
        }
        if not self._plan.start.proposal:  # formats 1 and 2
            record["proposal"] = self._proposal
        count = int(walker.counts[loop.ROWS])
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
            walker.counts[loop.ROWS] -= done
            self._first_row += done

    def _advance(self, target: loop.Target, rows: loop.Rows | None, stop: int, batches: int) -> None:
        target.first.faults[:] = target.second.faults[:] = 0
        try:
            loop.advance(target, self.walker, self.mixture, rows, stop * self.walker.thinning, batches)
        except Exception as error:
            batch = self.walker.batch.theta[: target.width]
            theta = culprit(target.first, batch, target.first_particles) if len(batch) > 1 else batch[0]
            raise failure_at(self._plan.inference.model, error, theta, f" in chain {self.index}") from None
        if not self.is_burning_in:
            self._faults += target.first.faults
            if target.rule != loop.METROPOLIS:
                self._faults += target.second.faults

    def _after_slice(self) -> None:
        assert self._rows is not None
        arrived = self.iteration >= self._goal
        is_full = self.walker.counts[loop.ROWS] > self._rows.full
        if is_full or time.monotonic() - self._saved > CHECKPOINT_SECONDS or (arrived and not self.is_burning_in):
            self.save()
        if arrived:
            self._rows = None
            self._arrays = self._arrays if self.is_burning_in else {}

    def open(self, target: loop.Target, goal: int) -> None:
        """Be ready to go on to iteration `goal`."""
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
        self._advance(target, self._rows, goal, 0)  # the first recorded state, and loading the loop before it is timed

    def run(self, target: loop.Target, enough: Callable[[], bool]) -> None:
        """Take one batch, and go on to the goal or until `enough`."""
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
            batches = min(max(int(batches * min(_SLICE_SECONDS / (seconds + 1e-6), 8)), 1), 2**20)
            self._after_slice()
            if self.iteration >= self._goal or enough():
                return

    def replay(self, target: loop.Target, stop: int, trajectories: Trajectories) -> None:
        """Go on to `stop` on likelihoods that are known already. A chain with trajectories is never thinned."""
        while self.iteration < stop and self._rows:
            first = self.iteration
            self._advance(target, dataclasses.replace(self._rows, has_trajectories=False), stop, 2**20)
            if self._rows.has_trajectories and (count := self.walker.counts[loop.ROWS]):
                accepted_at = self.iteration - np.cumsum(self._arrays["holding"][:count][::-1])[::-1]
                new = np.flatnonzero(accepted_at >= first)
                for name, values in trajectories(accepted_at[new]).items():
                    self._arrays[name][new] = values
            self._after_slice()
