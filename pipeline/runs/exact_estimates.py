"""The exact estimates from which Phase 1 learns."""

import dataclasses
import itertools

import numpy as np

from ismcmc.base.settings import Phase2Settings
from ismcmc.inference.evaluation import Recipe
from ismcmc.inference.interfaces import Inference, affordable_particles
from ismcmc.inference.pilot import reference_particles
from ismcmc.kernels.random.streams import root_key
from ismcmc.phase1.scale import constrained, new_scale
from ismcmc.phase1.warmup.procedure import WarmUp

_MOST_WORK = 1e8  # of one estimate


class PilotEstimates:
    """An `ExactPosterior`."""

    def __init__(self, inference: Inference, settings: Phase2Settings, warm_up: WarmUp) -> None:
        self._inference = inference
        self.settings = settings
        self._seed = warm_up.seed
        self._evaluator = warm_up.evaluator(inference)
        self._numbers = itertools.count()
        ladder = (2**power for power in range(6, 15))
        self.most_particles = affordable_particles(inference, settings, _MOST_WORK, ladder) or 64
        self.reference_particles = reference_particles(inference, settings)

    def __call__(self, z: np.ndarray, particles: int) -> np.ndarray:
        theta, log_prior = constrained(new_scale(self._inference.model.parameters), z)
        if not len(theta):
            return np.zeros((2, 0))
        trials = self._inference.pilot_options(self.settings, theta[:: len(theta) // 24 + 1])
        settings = dataclasses.replace(trials[-1].chosen if trials else self.settings, particles=particles)
        key = root_key(self._seed, "trial", next(self._numbers))
        return self._evaluator(Recipe(particles, settings), np.vstack([theta, theta]), key).reshape(2, -1) + log_prior
