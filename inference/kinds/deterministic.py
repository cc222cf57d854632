"""Dynamics with no noise: both phases follow one path, each on its own mesh."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ismcmc.base.settings import Phase2Settings
from ismcmc.compiler.lanes import WIDTH
from ismcmc.inference.failures import evaluate_named
from ismcmc.inference.interfaces import MemoryUse, PilotOption, UnfitError
from ismcmc.inference.kinds.coarse import Coarse
from ismcmc.kernels.estimator import Estimator
from ismcmc.kernels.nonlinear.deterministic import deterministic_estimator
from ismcmc.models.latents.simulated import SimulatedLatent
from ismcmc.models.posterior import Posterior

#: How often L_a may halve an ODE's steps until its value converges. Each halving doubles the work, and lets the chain
#: reach values of θ at which the equation is stiffer.
_REFINEMENTS = 4


@dataclass
class Deterministic(Coarse):
    """L_a and V are the likelihoods of the one path, so neither has particles or noise."""

    traits = Coarse.traits._replace(
        approximations=("deterministic",),
        why_no_others="dynamics with no noise have one path, and nothing to approximate but their mesh",
        batch_width=WIDTH,
        is_bootstrap=False,
    )

    @staticmethod
    def suits(model: Posterior) -> bool:
        return isinstance(model.latent, SimulatedLatent) and model.latent.is_deterministic

    @property
    def is_noisy(self) -> bool:
        return False

    def approximation(self, particles: int = 0, searching: bool = False) -> Estimator:
        dynamics = self._dynamics(cheap=True)
        theta = self.model.parameters.blank
        refinements = _REFINEMENTS if self._is_ode else 0
        return deterministic_estimator(dynamics, theta, self.settings.level, refinements)

    def anchored(self, modes: np.ndarray, design_points: np.ndarray) -> Self:
        """There is nothing to fix, but a user's function might draw random numbers of its own, which we check."""
        once, again = (evaluate_named(self.model, self.approximation(), design_points, 0, 0) for _ in range(2))
        if not np.array_equal(once, again):
            raise UnfitError("the dynamics are random, although no function takes rng")
        return self

    def with_tries(self, design_points: np.ndarray, key: int) -> Self:
        return self

    def surrogate_weighting(self, settings: Phase2Settings) -> Phase2Settings | None:
        if self._latent.uses_level or self._kernels.moves.cheap_move:
            return super().surrogate_weighting(settings)
        return None  # L_a is the exact likelihood

    def weighting(self, settings: Phase2Settings, most_particles: int, prepared: Estimator | None = None) -> Estimator:
        return deterministic_estimator(self._dynamics(), self.model.parameters.blank, settings.level)

    def approximation_work(self, particles: int = 0) -> float:
        solutions = 3 if self._is_ode else 1  # an ODE is solved again with twice the steps, as a check
        return self._filter_work(self.settings.level, 1) * solutions / WIDTH

    def weighting_work(self, settings: Phase2Settings, particles: int) -> float:
        return self._filter_work(settings.level, 1) / WIDTH

    def memory(self) -> MemoryUse:
        return MemoryUse(64 * self.dimension, 0)

    def pilot_options(self, settings: Phase2Settings, design_points: np.ndarray) -> list[PilotOption]:
        return []
