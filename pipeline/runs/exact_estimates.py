"""`PilotEstimates`: unbiased estimates of the exact posterior density, to which the warm-up fits a surrogate."""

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

_MOST_WORK = 1e8  # for one estimate, about 0.1 s. It caps the particles, and so trades noise against the warm-up's time
_OPTION_POINTS = 24  # at most so many of the points are used to choose the form of the weighting


class PilotEstimates:
    """Phase 1's `ExactPosterior`, computed by Phase 2's filter. Each call has its own random numbers."""

    def __init__(self, inference: Inference, settings: Phase2Settings, warm_up: WarmUp) -> None:
        self._inference = inference
        self.settings = settings
        self._seed = warm_up.seed
        self._evaluator = warm_up.evaluator(inference)
        self._call_numbers = itertools.count()
        particle_counts = (2**power for power in range(6, 15))
        self.most_particles = affordable_particles(inference, settings, _MOST_WORK, particle_counts) or 64
        self.reference_particles = reference_particles(inference, settings)

    def __call__(self, z: np.ndarray, particles: int) -> np.ndarray:
        """(2, point): log V + log prior at each row of `z`, from two independent filters."""
        theta, log_prior = constrained(new_scale(self._inference.model.parameters), z)
        if not len(theta):
            return np.zeros((2, 0))
        options = self._inference.pilot_options(self.settings, theta[:: len(theta) // _OPTION_POINTS + 1])
        least_noisy = options[-1].chosen if options else self.settings
        settings = dataclasses.replace(least_noisy, particles=particles)
        key = root_key(self._seed, "trial", next(self._call_numbers))
        log_estimates = self._evaluator(Recipe(particles, settings), np.vstack([theta, theta]), key)
        return log_estimates.reshape(2, -1) + log_prior
