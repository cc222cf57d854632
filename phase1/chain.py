"""One chain from its start or its checkpoint: the stages of burn-in, and the writes to the store."""

import math
import threading
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from ismcmc.base.errors import RunError
from ismcmc.base.settings import Phase2Settings
from ismcmc.compiler.lanes import WIDTH
from ismcmc.inference.failures import culprit, failure_at
from ismcmc.inference.protocol import Inference
from ismcmc.kernels.estimator import trajectory_columns
from ismcmc.kernels.random import root_key
from ismcmc.phase1 import metropolis as loop
from ismcmc.phase1.evidence import evidence_draws, sample_evidence
from ismcmc.phase1.proposals import NO_MIXTURE, broad_mixture, fit_mixture, new_mixture
from ismcmc.phase1.scale import new_scale
from ismcmc.phase1.start import Start
from ismcmc.storage.chain import StoredChain

ACCEPTANCE = 0.234
CHECKPOINT_SECONDS = 2.0
_SLICE_SECONDS = 0.1  # between two looks at the clock and at a request to stop
_HISTORY = 4096


@dataclass(frozen=True)
class ChainPlan:
    inference: Inference
    start: Start
    seed: int
    filter: Phase2Settings | None  # of pm and da, with its particles decided
    filter_sd: float | None


def new_target(plan: ChainPlan) -> loop.Target:
    inference, exact = plan.inference, plan.filter
    settings, model = inference.settings, inference.model
    exact_particles = int(exact.particles) if exact else 0
    if exact and settings.sampler == "pm" and not inference.has_gaussian_states:
        first, particles, second = inference.weighting(exact, exact_particles), exact_particles, None
    else:
        first, particles = inference.approximation(plan.start.particles), plan.start.particles
        second = exact and inference.weighting(exact, exact_particles, after=first)
    return loop.Target(
        scale=new_scale(model.parameters),
        first=first,
        second=second or first,
        first_particles=particles,
        second_particles=exact_particles,
        accepts_on_first=settings.sampler != "pm" or second is None,
        has_second=second is not None,
        tempering=settings.tempering,
        log_inflation=-math.inf if plan.start.log_inflation is None else plan.start.log_inflation,
        width=inference.batch_width,
    )


def _wanted_acceptance(plan: ChainPlan, target: loop.Target) -> float:
    """Noise in the likelihood caps the acceptance rate; aiming above the cap would shrink the steps to nothing."""
    sd = plan.filter_sd if plan.filter and not target.has_second else plan.start.noise_sd
    return min(ACCEPTANCE, max(0.6 * math.erfc((sd or 0) / 2), 0.02))


class Chain:
    def __init__(self, plan: ChainPlan, index: int, stored: StoredChain) -> None:
        self._plan, self._index, self._stored = plan, index, stored
        self._target = new_target(plan)
        size, burnin = len(plan.start.z), plan.inference.settings.burnin or 0
        step = burnin // _HISTORY + 1
        self._walker = loop.Walker(
            key=root_key(plan.seed, "phase1", index),
            burnin=burnin,
            wanted_acceptance=_wanted_acceptance(plan, self._target),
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
        arrays = self._arrays = {name: v.zeros(stored.chunk_rows + WIDTH) for name, v in stored.variables.items()}
        light = arrays["theta"], arrays["holding"], arrays["log_approx"]
        self._rows = loop.Rows(*light, trajectory_columns(arrays), "path" in arrays, stored.chunk_rows)
        self._first_row = 0  # the stored row that the arrays begin with
        self._proposal = NO_MIXTURE
        self._evidence: list[float] | None = None
        fits = plan.inference.settings.proposal == "independence"
        self._stage_ends = [burnin // 8, burnin // 4, burnin // 2, burnin] if fits else [burnin]

    @property
    def iteration(self) -> int:
        return int(self._walker.counts[loop.ITERATION])

    def _begin(self) -> None:
        """Stand at a point drawn about the mode, so that the chains start apart."""
        walker, start = self._walker, self._plan.start
        size = len(start.z)
        factor = np.array(start.factor).reshape(size, size)
        walker.factor[:] = factor * 2.38 / math.sqrt(max(size, 1))
        rng = np.random.default_rng(root_key(self._plan.seed, "start", self._index) % 2**64)
        for attempt in range(200):
            walker.z[:] = start.z + 0.8**attempt * (factor @ rng.standard_normal(size))
            walker.counts[loop.STATE_KEY], walker.values[:] = rng.integers(2**63), 0
            if loop.settle(self._target, walker):
                break
        else:
            raise RunError("No chain can start: every particle died in 200 filters near the mode. Use more particles.")
        self._stored.create()
        if not walker.burnin:
            self._end_stage()

    def _restore(self) -> None:
        record, walker, stored = self._stored.record, self._walker, self._stored
        for name, values in record["walker"].items():
            array = getattr(walker, name)
            array.reshape(-1)[: len(values)] = values
        self._proposal, self._evidence = record["proposal"], record["evidence"]
        self._target.first.faults[:] = record["faults"]
        self._first_row = max(stored.states - 1, 0) // stored.chunk_rows * stored.chunk_rows
        count = walker.counts[loop.ROWS] = stored.states - self._first_row
        for name, array in self._arrays.items():
            array[:count] = stored.read(name, self._first_row, stored.states)

    def _faults(self) -> np.ndarray:
        first, second = self._target.first, self._target.second
        return first.faults if first is second else np.maximum(first.faults, second.faults)

    def _commit(self) -> None:
        walker, chunk = self._walker, self._stored.chunk_rows
        names = ["z", "theta", "values", "counts", "factor"] + ["history"] * (self.iteration < walker.burnin)
        record: dict[str, Any] = {
            "iteration": self.iteration,
            "walker": {name: getattr(walker, name).ravel().tolist() for name in names},
            "proposal": self._proposal,
            "evidence": self._evidence,
            "faults": self._faults().tolist(),
        }
        count = int(walker.counts[loop.ROWS])
        if self._plan.filter and self._plan.filter.means == "trajectory":
            shares = self._arrays["share"][:count, :, None] if "share" in self._arrays else 1
            self._arrays["mean"][:count] = shares * self._arrays["path"][:count, 0]
        self._stored.commit(self._first_row, {name: array[:count] for name, array in self._arrays.items()}, record)
        done = max(count - 1, 0) // chunk * chunk  # the last row's holding time may still grow
        if done:
            for array in self._arrays.values():
                array[: count - done] = array[done:count]
            walker.counts[loop.ROWS] -= done
            self._first_row += done

    def _end_stage(self) -> None:
        walker, counts, start = self._walker, self._walker.counts, self._plan.start
        seen = -(-self.iteration // walker.history_step)
        fitted = fit_mixture(walker.history[seen // 8 : seen])
        last = self.iteration == walker.burnin
        # Where independent proposals are seldom accepted, they are slower than the walk, and they stick.
        walk_rate = counts[loop.WALKS_ACCEPTED] / max(counts[loop.WALKS_TRIED], 1)
        poor = counts[loop.JUMPS_ACCEPTED] < 0.5 * walk_rate * counts[loop.JUMPS_TRIED]
        wanted = self._plan.inference.settings.proposal == "independence"
        untried = not counts[loop.JUMPS_TRIED]
        self._proposal = fitted if fitted and wanted and not (last and (poor or untried)) else NO_MIXTURE
        counts[loop.WALKS_TRIED :] = 0
        if last:
            size = len(start.z)
            cover = fitted or broad_mixture(np.array(start.z), 1.2 * np.array(start.factor).reshape(size, size))
            key = root_key(self._plan.seed, "evidence", self._index)
            draws = evidence_draws(self._plan.inference.settings)
            self._evidence = sample_evidence(self._plan.inference.model, self._target, new_mixture(**cover), draws, key)
            self._target.first.faults[:] = self._target.second.faults[:] = 0

    def _advance(self, mixture: Any, stop: int, batches: int) -> None:
        try:
            loop.advance(self._target, self._walker, mixture, self._rows, stop, batches)
        except Exception as error:
            batch = self._walker.proposed_theta[: self._target.width]
            theta = culprit(self._target.first, batch, self._target.first_particles) if len(batch) > 1 else batch[0]
            raise failure_at(self._plan.inference.model, error, theta, f" in chain {self._index}") from None

    def run(self, goal: int, stopping: threading.Event) -> None:
        """Go on to iteration `goal`, or to a checkpoint soon after `stopping` is set."""
        self._restore() if self._stored.iteration else self._begin()
        batches, saved = 1, time.monotonic()
        while self.iteration < goal and not stopping.is_set():
            stop = min([end for end in self._stage_ends if end > self.iteration] + [goal])
            mixture = new_mixture(**self._proposal)
            while self.iteration < stop and not stopping.is_set():
                before = time.monotonic()
                self._advance(mixture, stop, batches)
                if self.iteration == stop <= self._walker.burnin:
                    self._end_stage()
                now = time.monotonic()
                batches = min(max(int(batches * min(_SLICE_SECONDS / (now - before + 1e-6), 8)), 1), 2**20)
                if now - saved > CHECKPOINT_SECONDS or self._walker.counts[loop.ROWS] > self._rows.full:
                    self._commit()
                    saved = time.monotonic()
        if self.iteration > self._stored.iteration:
            self._commit()
