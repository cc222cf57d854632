"""One chain, from its start or its checkpoint, and its writes to the store."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ismcmc.base.errors import RunError
from ismcmc.compiler.lanes import WIDTH
from ismcmc.inference.failures import culprit, failure_at
from ismcmc.inference.modes import stored_modes
from ismcmc.kernels.estimator import new_faults, trajectory_columns
from ismcmc.kernels.random import root_key
from ismcmc.phase1 import metropolis as loop
from ismcmc.phase1.proposals import NO_MIXTURE, new_mixture, stored_mixture
from ismcmc.phase1.target import ChainPlan
from ismcmc.storage.chain import StoredChain

CHECKPOINT_SECONDS = 2.0
_SLICE_SECONDS = 0.1  # between two looks at the clock and at a request to stop
_HISTORY = 4096
STATE = ("z", "theta", "values", "counts", "factor")  # the parts of a `Walker` that say where it stands
#: The trajectories of the proposals of some iterations.
Trajectories = Callable[[np.ndarray], dict[str, np.ndarray]]


def new_walker(plan: ChainPlan, index: int, burnin: int) -> loop.Walker:
    size, step = len(plan.start.z), burnin // _HISTORY + 1
    return loop.Walker(
        key=root_key(plan.seed, "phase1", index),
        burnin=burnin,
        wanted_acceptance=plan.wanted_acceptance,
        z=np.zeros(size),
        theta=np.zeros((1, size)),
        values=np.zeros(3),
        counts=np.zeros(8, np.int64),
        factor=np.zeros((size, size)),
        history=np.zeros((-(-burnin // step), size)),
        history_step=step,
        stream=np.zeros(1, np.uint64),
        normals=np.zeros((WIDTH, size)),
        proposed=np.zeros((WIDTH, size)),
        proposed_theta=np.zeros((WIDTH, size)),
        log_priors=np.zeros(WIDTH),
        log_uniforms=np.zeros((WIDTH, 2)),
        scratch=np.zeros(size),
    )


class Chain:
    """It keeps its own state. The workspace, a `Target`, is lent to it for each stretch."""

    def __init__(self, plan: ChainPlan, index: int, stored: StoredChain, burnin: int) -> None:
        self._plan, self.index, self.stored = plan, index, stored
        self.walker = walker = new_walker(plan, index, burnin)
        record = stored.record if stored.iteration else {}
        for name, values in record.get("walker", {}).items():
            getattr(walker, name).reshape(-1)[: len(values)] = values
        self._proposal = stored_mixture(record.get("proposal", NO_MIXTURE))
        self._faults = np.array(record.get("faults", new_faults()))
        #: Until it has its last proposal, and so also at the very end of burn-in.
        self.is_burning_in = not record or "history" in record["walker"]
        self._arrays: dict[str, np.ndarray] = {}
        self._rows: loop.Rows | None = None  # while it is open
        self._first_row = 0  # the stored row that the arrays begin with
        self._saved = time.monotonic()
        self.timed_seconds, self.timed_iterations = 0.0, 0  # of `run`

    @property
    def iteration(self) -> int:
        return int(self.walker.counts[loop.ITERATION])

    @property
    def tallies(self) -> np.ndarray:
        return self.walker.counts[loop.WALKS_TRIED :]

    def history(self, end: int) -> np.ndarray:
        """Where it has been up to that iteration, but for its first steps."""
        seen = -(-end // self.walker.history_step)
        return self.walker.history[seen // 8 : seen]

    def end_burnin_at(self, iteration: int) -> None:
        self.walker = dataclasses.replace(self.walker, burnin=iteration)

    def _begin(self, target: loop.Target) -> None:
        """Stand at a point drawn about a mode. The chains take the modes in turn, so that they start apart."""
        walker, modes = self.walker, stored_modes(vars(self._plan.start))
        mode, size = modes[self.index % len(modes)], len(walker.z)
        walker.factor[:] = modes[0].factor * 2.38 / math.sqrt(max(size, 1))
        rng = np.random.default_rng(root_key(self._plan.seed, "start", self.index) % 2**64)
        for attempt in range(200):
            centre = mode.z if attempt < 100 else np.array(self._plan.start.z)
            walker.z[:] = centre + 0.8 ** (attempt % 100) * (mode.factor @ rng.standard_normal(size))
            walker.counts[loop.STATE_KEY], walker.values[:] = rng.integers(2**63), 0
            if loop.settle(target, walker):
                break
        else:
            raise RunError("No chain can start: every particle died in 200 filters near the mode. Use more particles.")
        self.stored.clear()

    def _open_rows(self, capacity: int) -> loop.Rows:
        """Room for new states, which begins with the last stored chunk."""
        stored = self.stored
        arrays = self._arrays = {name: variable.zeros(capacity + WIDTH) for name, variable in stored.variables.items()}
        self._first_row = max(stored.states - 1, 0) // stored.chunk_rows * stored.chunk_rows
        count = self.walker.counts[loop.ROWS] = stored.states - self._first_row
        for name, array in arrays.items():
            array[:count] = stored.read(name, self._first_row, stored.states)
        light = arrays["theta"], arrays["holding"], arrays["log_approx"]
        return loop.Rows(*light, trajectory_columns(arrays), len(arrays) > len(light), capacity)

    def save(self) -> None:
        if self.iteration <= self.stored.iteration:
            return
        walker, chunk = self.walker, self.stored.chunk_rows
        names = [*STATE, *["history"] * self.is_burning_in]
        record: dict[str, Any] = {
            "iteration": self.iteration,
            "walker": {name: getattr(walker, name).ravel().tolist() for name in names},
            "proposal": NO_MIXTURE if self.is_burning_in else self._proposal,
            "faults": self._faults.tolist(),
        }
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
            loop.advance(target, self.walker, self.mixture, rows, stop, batches)
        except Exception as error:
            batch = self.walker.proposed_theta[: target.width]
            theta = culprit(target.first, batch, target.first_particles) if len(batch) > 1 else batch[0]
            raise failure_at(self._plan.inference.model, error, theta, f" in chain {self.index}") from None
        if not self.is_burning_in:
            self._faults += target.first.faults + target.second.faults * target.has_second

    def _after_slice(self) -> None:
        assert self._rows is not None
        arrived, is_full = self.iteration >= self._goal, self.walker.counts[loop.ROWS] > self._rows.full
        if is_full or time.monotonic() - self._saved > CHECKPOINT_SECONDS or (arrived and not self.is_burning_in):
            self.save()
        if arrived:
            self._rows = None
            self._arrays = self._arrays if self.is_burning_in else {}

    def open(self, target: loop.Target, proposal: dict[str, Any], goal: int) -> None:
        """Be ready to go on to iteration `goal`. Past burn-in, it keeps one proposal."""
        if self._rows is not None:
            return
        if not self.iteration:
            self._begin(target)
        if self.is_burning_in:
            self._proposal, self.is_burning_in = proposal, goal <= self.walker.burnin
            self._faults[:] = 0
        self._rows = self._open_rows(0 if self.is_burning_in else self.stored.chunk_rows)
        self.mixture, self._goal = new_mixture(**self._proposal), goal
        self._advance(target, self._rows, goal, 0)  # the first recorded state, and loading the loop before it is timed

    def run(self, target: loop.Target, enough: Callable[[], bool]) -> None:
        """Take one batch, and go on to the goal or until `enough`."""
        # Waiting for the GIL or for a core says nothing of a compiled model's cost.
        clock, batches = time.perf_counter if self._plan.inference.holds_gil else time.thread_time, 1
        while True:
            before, iteration = clock(), self.iteration
            self._advance(target, self._rows, self._goal, batches)
            seconds = clock() - before
            self.timed_seconds += seconds
            self.timed_iterations += self.iteration - iteration
            batches = min(max(int(batches * min(_SLICE_SECONDS / (seconds + 1e-6), 8)), 1), 2**20)
            self._after_slice()
            if self.iteration >= self._goal or enough():
                return

    def replay(self, target: loop.Target, stop: int, trajectories: Trajectories) -> None:
        """Go on to `stop` on likelihoods that are known already."""
        while self.iteration < stop and self._rows:
            first = self.iteration
            self._advance(target, dataclasses.replace(self._rows, has_trajectories=False), stop, 2**20)
            if self._rows.has_trajectories and (count := self.walker.counts[loop.ROWS]):
                accepted_at = self.iteration - np.cumsum(self._arrays["holding"][:count][::-1])[::-1]
                new = np.flatnonzero(accepted_at >= first)
                for name, values in trajectories(accepted_at[new]).items():
                    self._arrays[name][new] = values
            self._after_slice()
