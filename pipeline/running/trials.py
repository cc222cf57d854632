"""The exact estimates from which Phase 1 learns, as tasks of Phase 2's pool."""

import dataclasses
import itertools
from dataclasses import dataclass

import numpy as np

from ismcmc.base.settings import Phase2Settings
from ismcmc.cluster.pool import InlinePool
from ismcmc.compiler.lanes import WIDTH
from ismcmc.inference.failures import evaluate_named
from ismcmc.inference.protocol import Inference
from ismcmc.kernels.random import root_key
from ismcmc.phase1.scale import constrained, new_scale
from ismcmc.phase2.blocks import TASK_WORK
from ismcmc.phase2.fanout import Pool
from ismcmc.running.progress import Bars

_MOST_WORK = 1e8  # of one estimate


@dataclass(frozen=True)
class Trial:
    settings: Phase2Settings
    theta: np.ndarray
    key: int

    def __str__(self) -> str:
        return f"{len(self.theta)} estimate(s) of the pilot, the first with θ = {self.theta[0].tolist()}"


@dataclass
class TrialJob:
    inference: Inference

    def __call__(self, trial: Trial) -> np.ndarray:
        particles = int(trial.settings.particles)
        estimator = self.inference.weighting(trial.settings, particles)
        return evaluate_named(self.inference.model, estimator, trial.theta, particles, trial.key)


class PilotEstimates:
    """An `ExactPosterior`. The tasks are cut by counted work, so the pool has no effect on the result."""

    def __init__(self, inference: Inference, settings: Phase2Settings, seed: int, pool: Pool, bars: Bars) -> None:
        self._inference, self._settings, self._seed, self._pool, self._bars = inference, settings, seed, pool, bars
        self._job, self._numbers, self._done = TrialJob(inference), itertools.count(), 0
        ladder = (2**power for power in range(6, 15))
        self.most_particles = max((m for m in ladder if inference.weighting_work(settings, m) < _MOST_WORK), default=64)

    def __call__(self, z: np.ndarray, particles: int) -> np.ndarray:
        theta, log_prior = constrained(new_scale(self._inference.model.parameters), z)
        if not len(theta):
            return np.zeros((2, 0))
        settings = dataclasses.replace(
            self._inference.trials(self._settings, theta[:: len(theta) // 24 + 1])[-1].chosen, particles=particles
        )
        theta, work = np.vstack([theta, theta]), self._inference.weighting_work(settings, particles)
        size = int(TASK_WORK / work) // WIDTH * WIDTH or max(int(TASK_WORK / work), 1)
        waiting = [
            (row, Trial(settings, theta[row : row + size], root_key(self._seed, "trial", next(self._numbers))), 1.0)
            for row in range(0, len(theta), size)
        ]
        # Less than two tasks' work is not worth starting a cluster for.
        pool: Pool = self._pool if len(waiting) > 2 else InlinePool()
        logs, total = np.zeros(len(theta)), self._done + len(theta)
        while waiting or pool.busy:
            if tasks := waiting[: max(pool.room, 0)]:
                pool.submit(self._job, tasks)
                del waiting[: len(tasks)]
            for row, values in pool.results(0.1):
                logs[row : row + len(values)] = values
                self._done += len(values)
            if pool is self._pool:
                self._bars.update("Pilot", "estimates", self._done, total)
        return logs.reshape(2, -1) + log_prior
