"""A `LatentModel`: the user's two Python functions, as the estimators of the two phases."""

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from ismcmc.base.settings import Phase1Settings, Phase2Settings
from ismcmc.inference.failures import evaluate_named
from ismcmc.inference.interfaces import Anchor, Inference, MemoryUse, PilotOption, Traits, TrajectoryForm
from ismcmc.kernels.callback import callback_estimator
from ismcmc.kernels.estimator import Estimator, Trajectory, new_trajectory
from ismcmc.models.functions.signatures import argument_names, call_by_name
from ismcmc.models.latents.general import LatentModel, OwnFunctions, unpack_weighting
from ismcmc.models.posterior import Posterior

_PYTHON_CALL = 1e6  # all that can be said of an ordinary function without timing it
_USUAL_PARTICLES = 64


@dataclass
class Own(Inference):
    model: Posterior
    settings: Phase1Settings
    anchor: Anchor

    traits = Traits(
        approximations=("own",),
        why_no_others="a LatentModel brings its own",
        has_dynamics=False,
        takes_surrogate=False,
        holds_gil=True,
    )

    @staticmethod
    def suits(model: Posterior) -> bool:
        return isinstance(model.latent, LatentModel)

    @property
    def weightings(self) -> tuple[str, ...]:
        return ("own",)

    @property
    def _functions(self) -> OwnFunctions:
        return self.model.compiled

    @property
    def is_noisy(self) -> bool:
        return "rng" in argument_names(self._functions.log_likelihood)

    @property
    def may_vanish(self) -> bool:
        return self.is_noisy

    def _estimator(self, weights: bool) -> Estimator:
        names = self.model.parameters.names
        columns = self.model.data.columns
        functions = self._functions
        trajectory = new_trajectory(self.model.latent_size * weights, 1, 0)
        draws = weights or self.is_noisy

        def function(theta: np.ndarray, particles: int, key: int) -> float:
            available: dict[str, Any] = dict(zip(names, theta.tolist(), strict=True))
            available |= {"data": columns, "particles": particles}
            if draws:
                available["rng"] = np.random.default_rng(key % 2**64)
            if not weights:
                return float(call_by_name(functions.log_likelihood, available))
            found = unpack_weighting(call_by_name(functions.weighting, available))
            return _summarise(*found, available["rng"], trajectory)

        return callback_estimator(function, self.model.parameters.blank, trajectory)

    def approximation(self, particles: int = 0, searching: bool = False) -> Estimator:
        return self._estimator(weights=False)

    def weighting(self, settings: Phase2Settings, most_particles: int, after: Estimator | None = None) -> Estimator:
        return self._estimator(weights=True)

    def approximation_work(self, particles: int = 0) -> float:
        return _PYTHON_CALL

    def weighting_work(self, settings: Phase2Settings, particles: int) -> float:
        return _PYTHON_CALL

    def state_work(self, settings: Phase2Settings, particles: int, other_work: float) -> float:
        return other_work * (1 + particles / _USUAL_PARTICLES)

    def task_work(self, settings: Phase2Settings, mode: np.ndarray) -> float:
        particles = int(settings.particles)
        estimator = self.weighting(settings, particles)
        before = time.perf_counter()
        evaluate_named(self.model, estimator, mode[None], particles, 0)
        return (time.perf_counter() - before) * 1e9

    def memory(self) -> MemoryUse:
        return MemoryUse(0, 0)

    @property
    def chain_particles(self) -> int | str:
        return _USUAL_PARTICLES if self.settings.particles == "auto" else self.settings.particles

    def pilot_options(self, settings: Phase2Settings, design_points: np.ndarray) -> list[PilotOption]:
        """The function may be slow, so it is tried only where there are particles to choose."""
        open_choice = settings.particles == "auto" and "particles" in argument_names(self._functions.weighting)
        return Inference.pilot_options(self, settings, design_points) if open_choice else []

    def trajectory_form(self, settings: Phase2Settings, mode: np.ndarray, seed: int) -> TrajectoryForm:
        return TrajectoryForm(signed=True)


def _summarise(
    log_weights: np.ndarray, values: np.ndarray, signs: np.ndarray, rng: np.random.Generator, out: Trajectory
) -> float:
    """Keep the weighted mean and one row, drawn by the weights' sizes. Returns log |Σ V|."""
    top = float(log_weights.max())
    if not math.isfinite(top):
        return top
    alive = log_weights > -math.inf
    sizes = np.exp(log_weights[alive] - top)
    values = values[alive]
    signs = signs[alive]
    cumulative = np.cumsum(sizes)
    total = float((signs * sizes).sum()) or 1e-12  # the parts still count, as multiples of the total
    chosen = int(np.searchsorted(cumulative, rng.random() * cumulative[-1]))
    out.sign[0], out.share[0] = math.copysign(1, total), signs[chosen] * cumulative[-1] / total
    out.path[0, :, 0] = values[chosen]
    out.mean[:, 0] = ((signs * sizes)[:, None] * values).sum(axis=0) / total
    return top + math.log(abs(total))
