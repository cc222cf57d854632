"""From a model and the settings to the `Estimator` that a phase runs, with the work that it takes.

Work is counted in nanoseconds of a typical core. It is never timed, so a seed fixes every choice.
"""

import math
from dataclasses import dataclass

import numpy as np

from ismcmc.errors import InputError
from ismcmc.kernels.estimator import Estimator
from ismcmc.kernels.filter import HISTORY_BYTES, FilterOptions
from ismcmc.kernels.kalman import new_smoother
from ismcmc.kernels.lanes import WIDTH
from ismcmc.kernels.laplace import laplace_estimator
from ismcmc.kernels.linear import new_system
from ismcmc.kernels.simulated import Dynamics, new_clock, simulated_estimator
from ismcmc.kernels.twisted import Twist, twisted_estimator
from ismcmc.models.diffusions import Diffusion
from ismcmc.models.families import FAMILIES
from ismcmc.models.general import LatentModel
from ismcmc.models.posterior import Posterior
from ismcmc.models.simulated import SimulatedLatent
from ismcmc.settings import Phase1Settings, Phase2Settings

NEWTON_STEPS, NEWTON_TOLERANCE = 60, 1e-4
_PYTHON_CALL = 1e6  # all that can be said of an ordinary function without timing it


def is_gaussian(model: Posterior) -> bool:
    return model.is_linear and all(family is FAMILIES["gaussian"] for family in model.families)


def is_noisy(model: Posterior) -> bool:
    """Whether Phase 1 sees only an estimate of L_a."""
    return model.latent.noisy if isinstance(model.latent, LatentModel) else not model.is_linear


def new_dynamics(model: Posterior, cheap: bool = False) -> Dynamics:
    kernels, times = model.dynamics, model.data.times
    index = model.parameters.index(model.latent.domains)
    clock = new_clock(np.concatenate([times[:1] - 1, times]), model.observations(), index)
    move = kernels.cheap_move if cheap else kernels.move
    return Dynamics(clock, move, kernels.potential, kernels.signals, model.dimension)


def check_weighting(model: Posterior, first: Phase1Settings, second: Phase2Settings) -> None:
    """Refuse a combination that has no meaning, with the reason."""
    latent, weighting = model.latent, second.weighting
    if isinstance(latent, LatentModel):
        approximations, weightings, kind = ["own"], ["own"], "a LatentModel brings its own"
    elif model.is_linear:
        approximations, weightings = ["local", "global"], ["psi", "spdk", "bsf"]
        kind = "linear-Gaussian dynamics have no mesh"
    else:
        approximations, weightings = (
            ["coarse"],
            ["bsf", "multilevel"] if isinstance(latent, Diffusion) else ["bsf"],
        )
        kind = "a simulated latent has no Laplace approximation, and only a diffusion has levels that can be coupled"
    for key, value, valid in (
        ("phase1.approximation", first.approximation, approximations),
        ("phase2.weighting", weighting, weightings),
    ):
        if value not in valid:
            raise InputError(f"{key} = {value!r} does not fit this model: {kind}. Choose from: {', '.join(valid)}.")
    if first.sampler != "approximate":
        if weighting == "multilevel":
            raise InputError(
                f"phase1.sampler = {first.sampler!r} cannot accept on the signed weights of 'multilevel'. Use 'bsf'."
            )
        if second.estimator != "is2" or second.thin != 1:
            raise InputError(
                f"phase1.sampler = {first.sampler!r} needs no correction: remove phase2.estimator and phase2.thin."
            )
    if first.sampler == "pm" and (first.inflation or first.tempering != 1):
        raise InputError("phase1.sampler = 'pm' has no approximation to inflate or temper. Remove those keys.")
    if second.estimator == "approximate" and not model.is_linear:
        raise InputError(
            "phase2.estimator = 'approximate' draws from a Laplace approximation, which this model lacks. "
            "For approximate estimates, run `ismcmc phase1` and then `ismcmc summary`."
        )
    if second.smoother != "filter" and (reason := _why_no_density(model, second)):
        raise InputError(
            f"phase2.smoother = {second.smoother!r} needs a transition density, but {reason}. Use 'filter'."
        )


def _why_no_density(model: Posterior, settings: Phase2Settings) -> str:
    if not model.is_linear:
        return "this latent can only be simulated"
    if settings.weighting == "spdk":
        return "'spdk' draws whole paths, with no filter to smooth"
    pattern = model.structure.patterns["noise"]
    pattern = pattern[pattern.any(axis=1)]
    if len(pattern) < model.dimension:
        return "this model's state noise is singular (lags, or an sd fixed at 0)"
    if not np.array_equal(pattern.argmax(axis=1), np.arange(model.dimension)):
        return "the noise matrix is not square and lower triangular (give its Cholesky factor)"
    return ""


@dataclass(frozen=True)
class Estimators:
    """Makes estimators. Each has its own workspace, so each belongs to one thread."""

    model: Posterior
    settings: Phase1Settings
    start: np.ndarray  # (time, series): where Newton's method starts; empty without a Laplace approximation

    @property
    def _theta(self) -> np.ndarray:
        return self.model.parameters.complete(np.zeros(len(self.model.parameters.free)))

    def approximation(self, particles: int = 0, searching: bool = False) -> Estimator:
        """L_a or its estimate. A search for the mode needs the local approximation, fully converged."""
        model = self.model
        if isinstance(model.latent, LatentModel):
            return model.latent.estimator(model.data, model.parameters, self._theta, None)
        if not model.is_linear:
            dynamics = new_dynamics(model, cheap=True)
            return simulated_estimator(dynamics, self._theta, self.settings.level, FilterOptions(particles))
        one_step = is_gaussian(model) or (self.settings.approximation == "global" and not searching)
        steps, tolerance = (200, 1e-12) if searching else (NEWTON_STEPS, NEWTON_TOLERANCE)
        system = new_system(model.structure, model.parameters.index(model.latent.domains))
        smoother = new_smoother(system, model.observations())
        refines = FAMILIES["student_t"] in model.families
        return laplace_estimator(smoother, self._theta, self.start, 1 if one_step else steps, tolerance, refines)

    def weighting(self, settings: Phase2Settings, most_particles: int, after: Estimator | None = None) -> Estimator:
        """V. `after` is an approximation that is always prepared first, whose work is then shared."""
        model, weighted = self.model, settings.estimator != "approximate"
        if isinstance(model.latent, LatentModel):
            return model.latent.estimator(model.data, model.parameters, self._theta, model.latent_size)
        threshold = settings.resample_below if weighted and settings.weighting != "spdk" else 0.0
        options = FilterOptions(most_particles, settings.resampling, threshold, settings.smoother)
        if model.is_linear:
            if settings.weighting != "bsf":  # twisted weights move slowly
                options = options._replace(check_every=4)
            twist = Twist(self._refits(settings), weighted and settings.weighting == "bsf", weighted, after is not None)
            return twisted_estimator(after or self.approximation(), model.observations(), twist, options)
        if settings.weighting == "multilevel":
            return simulated_estimator(
                new_dynamics(model), self._theta, self.settings.level, options, self.level_chances
            )
        return simulated_estimator(new_dynamics(model), self._theta, settings.level, options)

    def _refits(self, settings: Phase2Settings) -> int:
        fitted = settings.twisting == "fitted" and settings.estimator != "approximate" and settings.weighting != "bsf"
        return 0 if not fitted else 2 if self.settings.approximation == "global" else 1

    @property
    def level_chances(self) -> np.ndarray:
        """Milstein's differences shrink fast enough for finite variance at finite cost; Euler's do not quite."""
        milstein = self.model.dimension == self.model.dynamics.sources == 1
        chances = 2.0 ** (-1.5 * np.arange(24)) if milstein else 2.0 ** -np.arange(16.0)
        return chances / chances.sum()

    @property
    def mean_refinement(self) -> float:
        """How many times finer than the base the multilevel weighting's mesh is, on average."""
        return float((self.level_chances * 2.0 ** np.arange(1, len(self.level_chances) + 1)).sum())

    def _sizes(self) -> tuple[int, int, int]:
        """The state's dimension, the noise sources, and the entries of the transition."""
        patterns = self.model.structure.patterns
        return (
            self.model.dimension,
            int(patterns["noise"].any(axis=1).sum()),
            int(patterns["transition"].sum()),
        )

    def _solve_work(self) -> float:
        (steps, series), (d, sources, entries) = self.model.data.y.shape, self._sizes()
        return steps * (25 + 25 * series + 1.6 * d * (2 * entries + sources * d)) / WIDTH

    def _simulation_work(self, level: int, particles: int) -> float:
        assert isinstance(self.model.latent, SimulatedLatent)
        steps, series = self.model.data.y.shape
        mesh = 2**level if self.model.latent.uses_level else 1
        return steps * (50 + math.ceil(particles / WIDTH) * (mesh * 16 * self.model.dynamics.sources + 50 * series))

    def approximation_work(self, particles: int = 0) -> float:
        if isinstance(self.model.latent, LatentModel):
            return _PYTHON_CALL
        if not self.model.is_linear:
            return self._simulation_work(self.settings.level, particles)
        return 200 + self._solve_work() * (
            1 if is_gaussian(self.model) or self.settings.approximation == "global" else 4
        )

    def weighting_work(self, settings: Phase2Settings, particles: int) -> float:
        model = self.model
        if isinstance(model.latent, LatentModel):
            return _PYTHON_CALL
        if settings.weighting == "multilevel":
            levels = 1.5 * self.mean_refinement
            return (1 + levels) * self._simulation_work(self.settings.level, particles)
        if not model.is_linear:
            return self._simulation_work(settings.level, particles)
        (steps, series), (d, sources, entries) = model.data.y.shape, self._sizes()
        rows = math.ceil(particles / WIDTH)
        per_row = 8 + 14 * series + entries + d + sources * (d + (22 if settings.weighting == "bsf" else 10))
        replays = 2 if steps * rows * 64 * (len(model.latent.states) + 2) > HISTORY_BYTES else 1
        smoothing = {"filter": 0, "backward_sampling": WIDTH, "forward_backward": particles}[settings.smoother]
        filtering = steps * (30 + rows * per_row * (replays + smoothing))
        return self.approximation_work() + 2 * self._refits(settings) * self._solve_work() + filtering
