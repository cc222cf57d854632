"""Inference for a `LatentModel`, whose two Python functions are the estimators of the two phases.

This is the simplest kind of inference, and the example to follow in writing another. Its members stand in the order of
the interfaces in `inference.interfaces`, which documents them. It needs nothing from `Anchoring`, because the user's
L_a is a function of θ already, and nothing from `PathSimulator`, because the model has no dynamics.
"""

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

#: The work of one call of a user's function. It cannot be counted, so a millisecond is a round guess.
_PYTHON_CALL_WORK = 1e6
#: The particles of a noisy L_a if the user gives no number, and those at which V is taken to cost as much as all the
#: other work for an accepted draw. It is a round figure.
_USUAL_PARTICLES = 64
#: Stands in for signed weights that sum to exactly 0. Each part is stored as a multiple of the sum, and still counts.
_TINY_TOTAL = 1e-12


@dataclass
class Own(Inference):
    """L_a is the user's `log_likelihood`, and V the user's `weighting`."""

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

    @property
    def _functions(self) -> OwnFunctions:
        return self.model.compiled

    def _arguments(self, theta: np.ndarray, particles: int) -> dict[str, Any]:
        """What a user's function may ask for by name, except for `rng`. `theta` has the fixed parameters too."""
        parameters = dict(zip(self.model.parameters.names, theta.tolist(), strict=True))
        return parameters | {"data": self.model.data.columns, "particles": particles}

    # Suitability: which models and settings this kind takes.

    @staticmethod
    def suits(model: Posterior) -> bool:
        return isinstance(model.latent, LatentModel)

    @property
    def weightings(self) -> tuple[str, ...]:
        return ("own",)

    # Approximator: L_a, for Phase 1.

    def approximation(self, particles: int = 0, searching: bool = False) -> Estimator:
        log_likelihood = self._functions.log_likelihood
        is_noisy = self.is_noisy

        def log_approximation(theta: np.ndarray, particles: int, key: int) -> float:
            arguments = self._arguments(theta, particles)
            if is_noisy:
                arguments["rng"] = _generator(key)
            return float(call_by_name(log_likelihood, arguments))

        no_trajectory = new_trajectory(steps=0, components=1, dimension=0)
        return callback_estimator(log_approximation, self.model.parameters.blank, no_trajectory)

    def approximation_work(self, particles: int = 0) -> float:
        return _PYTHON_CALL_WORK

    @property
    def is_noisy(self) -> bool:
        return "rng" in argument_names(self._functions.log_likelihood)

    @property
    def may_vanish(self) -> bool:
        return self.is_noisy

    @property
    def chain_particles(self) -> int | str:
        return _USUAL_PARTICLES if self.settings.particles == "auto" else self.settings.particles

    # Weighter: V, for Phase 2.

    def weighting(self, settings: Phase2Settings, most_particles: int, prepared: Estimator | None = None) -> Estimator:
        weighting = self._functions.weighting
        # The latent values are stored as if they were a trajectory of one component, with one value at each time.
        trajectory = new_trajectory(steps=self.model.latent_size, components=1, dimension=0)

        def log_estimate(theta: np.ndarray, particles: int, key: int) -> float:
            arguments = self._arguments(theta, particles)
            rng = _generator(key)
            arguments["rng"] = rng
            log_weights, values, signs = unpack_weighting(call_by_name(weighting, arguments))
            return _summarise(log_weights, values, signs, rng, trajectory)

        return callback_estimator(log_estimate, self.model.parameters.blank, trajectory)

    def weighting_work(self, settings: Phase2Settings, particles: int) -> float:
        return _PYTHON_CALL_WORK

    def draw_work(self, settings: Phase2Settings, particles: int, other_work: float) -> float:
        """The pilot needs a work that grows with the particles, so we assume that it does so in proportion."""
        return other_work * (1 + particles / _USUAL_PARTICLES)

    def task_work(self, settings: Phase2Settings, mode: np.ndarray) -> float:
        """The nanoseconds that one call of the user's weighting takes at the mode, by the clock."""
        particles = int(settings.particles)
        estimator = self.weighting(settings, particles)
        before = time.perf_counter()
        evaluate_named(self.model, estimator, mode[None], particles, key=0)
        return (time.perf_counter() - before) * 1e9

    def memory(self) -> MemoryUse:
        return MemoryUse(per_row=0, per_particle=0)  # what the user's functions allocate is unknown

    def pilot_options(self, settings: Phase2Settings, design_points: np.ndarray) -> list[PilotOption]:
        """The user's weighting may be slow, so a pilot runs only if there is a number of particles to choose."""
        if settings.particles == "auto" and "particles" in argument_names(self._functions.weighting):
            return Inference.pilot_options(self, settings, design_points)
        return []

    def trajectory_form(self, settings: Phase2Settings, mode: np.ndarray, seed: int) -> TrajectoryForm:
        return TrajectoryForm(signed=True)  # the user's weights may be negative


def _generator(key: int) -> np.random.Generator:
    """The random stream of one estimate. A key may be negative, and NumPy's seeds may not."""
    return np.random.default_rng(key % 2**64)


def _summarise(
    log_weights: np.ndarray, values: np.ndarray, signs: np.ndarray, rng: np.random.Generator, out: Trajectory
) -> float:
    """Reduce the user's weighted sample (V_i, X_i) to what the store keeps, and return log |V|, where V = Σ V_i.

    `log_weights` holds log |V_i|, and `values` is (i, latent value). `out` gets the sign of V, the weighted mean
    Σ V_i X_i / V, and one X_j, drawn with a chance in proportion to |V_j|. Its share is sign(V_j) Σ |V_i| / V, so that
    share × f(X_j) has the expectation Σ V_i f(X_i) / V.
    """
    largest = float(log_weights.max())
    if not math.isfinite(largest):
        return largest
    is_nonzero = log_weights > -math.inf
    sizes = np.exp(log_weights[is_nonzero] - largest)
    values = values[is_nonzero]
    signs = signs[is_nonzero]
    weights = signs * sizes
    total = float(weights.sum())
    if total == 0:
        total = _TINY_TOTAL

    cumulative = np.cumsum(sizes)
    chosen = int(np.searchsorted(cumulative, rng.random() * cumulative[-1]))
    out.sign[0] = math.copysign(1, total)
    out.share[0] = signs[chosen] * cumulative[-1] / total
    out.path[0, :, 0] = values[chosen]
    out.mean[:, 0] = (weights[:, None] * values).sum(axis=0) / total
    return largest + math.log(abs(total))
