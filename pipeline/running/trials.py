"""The exact estimates from which Phase 1 learns."""

import dataclasses
import itertools

import numpy as np

from ismcmc.base.settings import Phase2Settings
from ismcmc.base.tasks import Pool
from ismcmc.inference.evaluation import Evaluator, Recipe
from ismcmc.inference.protocol import Inference
from ismcmc.kernels.random import root_key
from ismcmc.phase1.scale import constrained, new_scale
from ismcmc.running.progress import Bars

_MOST_WORK = 1e8  # of one estimate
_QUIET_WORK = 5e8  # a pilot with less shows no bar


class PilotEstimates:
    """An `ExactPosterior`."""

    def __init__(self, inference: Inference, settings: Phase2Settings, seed: int, pool: Pool, bars: Bars) -> None:
        self._inference, self._settings, self._seed, self._bars = inference, settings, seed, bars
        self._evaluator, self._numbers = Evaluator(inference, pool, self._show), itertools.count()
        self._done, self._total, self._work = 0, 0, 0.0
        ladder = (2**power for power in range(6, 15))
        self.most_particles = max((m for m in ladder if inference.weighting_work(settings, m) < _MOST_WORK), default=64)

    def _show(self, rows: int) -> None:
        self._done += rows
        if self._work > _QUIET_WORK:
            self._bars.update("Pilot", "estimates", self._done, self._total)

    def __call__(self, z: np.ndarray, particles: int) -> np.ndarray:
        theta, log_prior = constrained(new_scale(self._inference.model.parameters), z)
        if not len(theta):
            return np.zeros((2, 0))
        trials = self._inference.trials(self._settings, theta[:: len(theta) // 24 + 1])
        settings = dataclasses.replace(trials[-1].chosen if trials else self._settings, particles=particles)
        self._total += 2 * len(theta)
        self._work += 2 * len(theta) * self._inference.weighting_work(settings, particles)
        key = root_key(self._seed, "trial", next(self._numbers))
        return self._evaluator(Recipe(particles, settings), np.vstack([theta, theta]), key).reshape(2, -1) + log_prior
