"""One chain, from its start or its checkpoint, and its writes to the store."""

import math
import threading
import time
from typing import Any

import numpy as np

from ismcmc.base.errors import RunError
from ismcmc.compiler.lanes import WIDTH
from ismcmc.inference.failures import culprit, failure_at
from ismcmc.inference.modes import stored_modes
from ismcmc.kernels.estimator import new_faults, trajectory_columns
from ismcmc.kernels.random import root_key
from ismcmc.phase1 import metropolis as loop
from ismcmc.phase1.proposals import NO_MIXTURE, Mixture, new_mixture, stored_mixture
from ismcmc.phase1.target import ChainPlan
from ismcmc.storage.chain import StoredChain

ACCEPTANCE = 0.234
CHECKPOINT_SECONDS = 2.0
_SLICE_SECONDS = 0.1  # between two looks at the clock and at a request to stop
_HISTORY = 4096


def _wanted_acceptance(plan: ChainPlan) -> float:
    """Noise in the likelihood caps the acceptance rate; aiming above the cap would shrink the steps to nothing."""
    walks_on_filter = plan.inference.settings.sampler == "pm" and not plan.inference.has_gaussian_states
    sd = plan.filter_sd if walks_on_filter else plan.start.noise_sd
    return min(ACCEPTANCE, max(0.6 * math.erfc((sd or 0) / 2), 0.02))


class Chain:
    """It keeps its own state. The workspace, a `Target`, is lent to it for each stretch."""

    def __init__(self, plan: ChainPlan, index: int, stored: StoredChain) -> None:
        self._plan, self._index, self._stored = plan, index, stored
        size, burnin = len(plan.start.z), plan.inference.settings.burnin or 0
        step = burnin // _HISTORY + 1
        self._walker = walker = loop.Walker(
            key=root_key(plan.seed, "phase1", index),
            burnin=burnin,
            wanted_acceptance=_wanted_acceptance(plan),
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
        record = stored.record if stored.iteration else {}
        for name, values in record.get("walker", {}).items():
            getattr(walker, name).reshape(-1)[: len(values)] = values
        self._proposal = stored_mixture(record.get("proposal", NO_MIXTURE))
        self._faults = np.array(record.get("faults", new_faults()))
        #: Until it has its last proposal, and so also at the very end of burn-in.
        self.is_burning_in = not record or "history" in record["walker"]
        self._arrays: dict[str, np.ndarray] = {}
        self._first_row = 0  # the stored row that the arrays begin with
        self._saved = time.monotonic()

    @property
    def iteration(self) -> int:
        return int(self._walker.counts[loop.ITERATION])

    @property
    def tallies(self) -> np.ndarray:
        return self._walker.counts[loop.WALKS_TRIED :]

    def history(self, end: int) -> np.ndarray:
        """Where it has been up to that iteration, but for its first steps."""
        seen = -(-end // self._walker.history_step)
        return self._walker.history[seen // 8 : seen]

    def _begin(self, target: loop.Target) -> None:
        """Stand at a point drawn about a mode. The chains take the modes in turn, so that they start apart."""
        walker, modes = self._walker, stored_modes(vars(self._plan.start))
        mode, size = modes[self._index % len(modes)], len(walker.z)
        walker.factor[:] = modes[0].factor * 2.38 / math.sqrt(max(size, 1))
        rng = np.random.default_rng(root_key(self._plan.seed, "start", self._index) % 2**64)
        for attempt in range(200):
            centre = mode.z if attempt < 100 else np.array(self._plan.start.z)
            walker.z[:] = centre + 0.8 ** (attempt % 100) * (mode.factor @ rng.standard_normal(size))
            walker.counts[loop.STATE_KEY], walker.values[:] = rng.integers(2**63), 0
            if loop.settle(target, walker):
                break
        else:
            raise RunError("No chain can start: every particle died in 200 filters near the mode. Use more particles.")
        self._stored.create()

    def _open_rows(self, capacity: int) -> loop.Rows:
        """Room for new states, which begins with the last stored chunk."""
        stored = self._stored
        arrays = self._arrays = {name: variable.zeros(capacity + WIDTH) for name, variable in stored.variables.items()}
        self._first_row = max(stored.states - 1, 0) // stored.chunk_rows * stored.chunk_rows
        count = self._walker.counts[loop.ROWS] = stored.states - self._first_row
        for name, array in arrays.items():
            array[:count] = stored.read(name, self._first_row, stored.states)
        light = arrays["theta"], arrays["holding"], arrays["log_approx"]
        return loop.Rows(*light, trajectory_columns(arrays), "path" in arrays, capacity)

    def save(self) -> None:
        if self.iteration <= self._stored.iteration:
            return
        walker, chunk = self._walker, self._stored.chunk_rows
        names = ["z", "theta", "values", "counts", "factor"] + ["history"] * self.is_burning_in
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
        self._stored.commit(self._first_row, {name: array[:count] for name, array in self._arrays.items()}, record)
        self._saved = time.monotonic()
        done = max(count - 1, 0) // chunk * chunk  # the last row's holding time may still grow
        if done:
            for array in self._arrays.values():
                array[: count - done] = array[done:count]
            walker.counts[loop.ROWS] -= done
            self._first_row += done

    def _advance(self, target: loop.Target, mixture: Mixture, rows: loop.Rows, stop: int, batches: int) -> None:
        target.first.faults[:] = target.second.faults[:] = 0
        try:
            loop.advance(target, self._walker, mixture, rows, stop, batches)
        except Exception as error:
            batch = self._walker.proposed_theta[: target.width]
            theta = culprit(target.first, batch, target.first_particles) if len(batch) > 1 else batch[0]
            raise failure_at(self._plan.inference.model, error, theta, f" in chain {self._index}") from None
        if not self.is_burning_in:
            self._faults += target.first.faults + target.second.faults * target.has_second

    def run(self, target: loop.Target, proposal: dict[str, Any], goal: int, stopping: threading.Event) -> None:
        """Go on to iteration `goal`, or until soon after `stopping` is set. Past burn-in, it keeps one proposal."""
        if not self.iteration:
            self._begin(target)
        if self.is_burning_in:
            self._proposal, self.is_burning_in = proposal, goal <= self._walker.burnin
            self._faults[:] = 0
        rows = self._open_rows(0 if self.is_burning_in else self._stored.chunk_rows)
        mixture, batches = new_mixture(**self._proposal), 1
        while self.iteration < goal and not stopping.is_set():
            before = time.monotonic()
            self._advance(target, mixture, rows, goal, batches)
            now = time.monotonic()
            batches = min(max(int(batches * min(_SLICE_SECONDS / (now - before + 1e-6), 8)), 1), 2**20)
            if now - self._saved > CHECKPOINT_SECONDS or self._walker.counts[loop.ROWS] > rows.full:
                self.save()
        if not self.is_burning_in:
            self.save()
            self._arrays = {}
