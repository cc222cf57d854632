"""Linear-Gaussian dynamics: a Laplace approximation in Phase 1, and a filter that it twists in Phase 2."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.base.settings import Phase1Settings, Phase2Settings
from ismcmc.compiler.lanes import WIDTH
from ismcmc.inference.protocol import Inference, Memory, TrajectoryForm, Trial
from ismcmc.kernels.estimator import Estimator, evaluate, sample_paths
from ismcmc.kernels.filter import HISTORY_BYTES, FilterOptions, particle_bytes
from ismcmc.kernels.kalman import new_smoother
from ismcmc.kernels.laplace import laplace_estimator
from ismcmc.kernels.linear import Structure, new_system
from ismcmc.kernels.random import root_key
from ismcmc.kernels.twisted import Twist, twisted_estimator
from ismcmc.models import linear_paths
from ismcmc.models.families import FAMILIES
from ismcmc.models.linear import LinearLatent
from ismcmc.models.posterior import Posterior

NEWTON_STEPS, NEWTON_TOLERANCE = 60, 1e-4


@dataclass
class Laplace(Inference):
    """Its anchor is the signal from which Newton's method sets out."""

    model: Posterior
    settings: Phase1Settings
    anchor: np.ndarray

    approximations = ("local", "global")
    why_no_others = "linear-Gaussian dynamics have no mesh"
    batch_width = WIDTH
    has_gaussian_states = True

    @staticmethod
    def suits(model: Posterior) -> bool:
        return isinstance(model.latent, LinearLatent)

    @property
    def weightings(self) -> tuple[str, ...]:
        return "psi", "spdk", "bsf"

    @property
    def _structure(self) -> Structure:
        return self.model.compiled

    @property
    def _is_gaussian(self) -> bool:
        return all(family is FAMILIES["gaussian"] for family in self.model.families)

    @property
    def _sources(self) -> int:
        return int(self._structure.patterns["noise"].any(axis=1).sum())

    @property
    def _entries(self) -> int:
        return int(self._structure.patterns["transition"].sum())

    @property
    def dimension(self) -> int:
        return self._structure.matrices["transition"].shape[1]

    def why_no_density(self, settings: Phase2Settings) -> str:
        if settings.weighting == "spdk":
            return "'spdk' draws whole paths, with no filter to smooth"
        pattern = self._structure.patterns["noise"]
        pattern = pattern[pattern.any(axis=1)]
        if len(pattern) < self.dimension:
            return "this model's state noise is singular (lags, or an sd fixed at 0)"
        if not np.array_equal(pattern.argmax(axis=1), np.arange(self.dimension)):
            return "the noise matrix is not square and lower triangular (give its Cholesky factor)"
        return ""

    @property
    def is_noisy(self) -> bool:
        return False

    def approximation(self, particles: int = 0, searching: bool = False) -> Estimator:
        """A search for the mode needs the local approximation, fully converged."""
        model = self.model
        one_step = self._is_gaussian or (self.settings.approximation == "global" and not searching)
        steps, tolerance = (200, 1e-12) if searching else (NEWTON_STEPS, NEWTON_TOLERANCE)
        system = new_system(self._structure, model.latent_index)
        smoother = new_smoother(system, model.observations())
        start, refines = (
            self.anchor if self.anchor.size else model.first_guess(),
            FAMILIES["student_t"] in model.families,
        )
        return laplace_estimator(smoother, model.parameters.blank, start, 1 if one_step else steps, tolerance, refines)

    def anchored(self, searcher: Estimator, mode: np.ndarray) -> Self:
        smoother = searcher.context.smoother
        anchor = np.ascontiguousarray(smoother.point[..., 0] + smoother.change[..., 0])
        anchored = dataclasses.replace(self, anchor=anchor)
        if not np.isfinite(evaluate(anchored.approximation(), mode[None])[0]):
            raise InputError(
                "The Laplace approximation fails at its own mode. It needs a family whose density is positive and "
                "smooth at every signal. For one that is not, write the latent as a Simulator."
            )
        return anchored

    def weighting(self, settings: Phase2Settings, most_particles: int, after: Estimator | None = None) -> Estimator:
        weighted, bootstrap = settings.estimator != "approximate", settings.weighting == "bsf"
        threshold = settings.resample_below if weighted and settings.weighting != "spdk" else 0.0
        options = FilterOptions(most_particles, settings.resampling, threshold, settings.smoother)
        if not bootstrap:  # twisted weights move slowly
            options = options._replace(check_every=4)
        twist = Twist(self._refits(settings), weighted and bootstrap, weighted, after is not None)
        return twisted_estimator(after or self.approximation(), self.model.observations(), twist, options)

    def _refits(self, settings: Phase2Settings) -> int:
        fitted = settings.twisting == "fitted" and settings.estimator != "approximate" and settings.weighting != "bsf"
        return 0 if not fitted else 2 if self.settings.approximation == "global" else 1

    def _solve_work(self) -> float:
        (steps, series), d = self.model.data.y.shape, self.dimension
        return steps * (25 + 25 * series + 1.6 * d * (2 * self._entries + self._sources * d)) / WIDTH

    def approximation_work(self, particles: int = 0) -> float:
        return 200 + self._solve_work() * (1 if self._is_gaussian or self.settings.approximation == "global" else 4)

    def weighting_work(self, settings: Phase2Settings, particles: int) -> float:
        (steps, series), d, rows = self.model.data.y.shape, self.dimension, math.ceil(particles / WIDTH)
        per_row = (
            8 + 14 * series + self._entries + d + self._sources * (d + (22 if settings.weighting == "bsf" else 10))
        )
        replays = 2 if steps * rows * 64 * (len(self.model.latent.states) + 2) > HISTORY_BYTES else 1
        smoothing = {"filter": 0, "backward_sampling": WIDTH, "forward_backward": particles}[settings.smoother]
        filtering = steps * (30 + rows * per_row * (replays + smoothing))
        return self.approximation_work() + 2 * self._refits(settings) * self._solve_work() + filtering

    def memory(self) -> Memory:
        (steps, series), d, stored = self.model.data.y.shape, self.dimension, len(self.model.latent.states)
        return Memory(64 * (self._sources * (d + 2) + 3 * stored + 5 * series), particle_bytes(steps, d, stored))

    def trials(self, settings: Phase2Settings) -> list[Trial]:
        may_fit = settings.weighting == "psi" and settings.estimator != "approximate" and not self._is_gaussian
        twistings = [settings.twisting] if settings.twisting != "auto" else ["laplace"] + ["fitted"] * may_fit
        choices = (dataclasses.replace(settings, twisting=twisting) for twisting in twistings)  # type: ignore[arg-type]
        return [Trial(chosen, dataclasses.replace(chosen, smoother="filter")) for chosen in choices]

    def trajectory_form(self, settings: Phase2Settings, mode: np.ndarray, seed: int) -> TrajectoryForm:
        """float32 halves the store, and is used where its rounding is below 1e-4 of every state's sd."""
        draws = self.weighting(Phase2Settings(estimator="approximate"), 2)
        paths = sample_paths(draws, mode, 2, root_key(seed, "precision"), runs=12)
        size, sd = np.abs(paths).max(axis=0), paths.std(axis=0)
        fits = (size == 0) | ((size * 2.0**-24 < 1e-4 * sd) & (size > 1e-20) & (size < 1e20))
        return TrajectoryForm("float32" if fits.all() else "float64")

    def simulate(
        self, theta: np.ndarray, last: np.ndarray | None, first: int, level: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        own = theta[:, self.model.latent_index]
        return linear_paths.simulate(self._structure, own, last, slice(first, len(self.model.data.y)), rng)

    def signals(self, theta: np.ndarray, states: np.ndarray) -> np.ndarray:
        return linear_paths.signals(self._structure, theta[:, self.model.latent_index], states)
