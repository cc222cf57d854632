"""Dynamics that can only be simulated: a bootstrap filter on a coarse mesh in Phase 1, and on a fine one in Phase 2."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ismcmc.base.settings import Phase1Settings, Phase2Settings
from ismcmc.compiler.lanes import WIDTH
from ismcmc.compiler.views import lanes_array
from ismcmc.inference.failures import evaluate_named
from ismcmc.inference.interfaces import (
    MESH_TOLERANCE,
    Anchor,
    Inference,
    MemoryUse,
    PilotOption,
    Traits,
    TrajectoryForm,
)
from ismcmc.inference.kinds.tries import best_tries, row_variances
from ismcmc.kernels.estimator import Estimator, theta_lanes
from ismcmc.kernels.nonlinear.bootstrap import Clock, Dynamics, extra_levels, follow, simulated_estimator
from ismcmc.kernels.particles.filter import FilterOptions, particle_bytes
from ismcmc.kernels.random.samplers import new_samplers
from ismcmc.kernels.random.streams import new_noise
from ismcmc.models.families.catalogue import BuiltInFamily
from ismcmc.models.latents.simulated import DynamicsKernels, SimulatedLatent
from ismcmc.models.posterior import Posterior

_PILOT_LEVEL = 10  # the weights' variance hardly depends on the mesh, once no step explodes
_LEARNING_LEVELS = 6  # above Phase 1's; a finer mesh would teach it no more
SIMULATED_HISTORY_BYTES = 2**28  # beyond it a filter simulates everything again for its trajectory
_TRYING_PROBES, _TRYING_WORK, _TRYING_PARTICLES = 12, 2e7, (64, 4096)  # of the pilot that counts the tries
_LARGEST_GAP = 3.0
_GAP_TRIALS = ((5, 64, _LARGEST_GAP), (10, 512, 0.0))  # the finest level, the particles, and the gap of dead filters


@dataclass
class Coarse(Inference):
    model: Posterior
    settings: Phase1Settings
    anchor: Anchor

    traits = Traits(
        approximations=("coarse",),
        why_no_others=(
            "a simulated latent has no Laplace approximation, only a diffusion has levels that can be coupled, and "
            "'psi' needs the approximation 'extended'"
        ),
        chain_has_states=True,
        is_bootstrap=True,
        fewest_particles=32,  # with fewer, a bootstrap filter is far noisier off the mode than the pilot sees
    )

    @staticmethod
    def suits(model: Posterior) -> bool:
        return isinstance(model.latent, SimulatedLatent)

    @property
    def _latent(self) -> SimulatedLatent:
        assert isinstance(self.model.latent, SimulatedLatent)
        return self.model.latent

    @property
    def weightings(self) -> tuple[str, ...]:
        return ("bsf", "multilevel") if self._latent.couples_levels else ("bsf",)

    @property
    def _kernels(self) -> DynamicsKernels:
        return self.model.compiled

    @property
    def remarks(self) -> list[str]:
        return self._kernels.remarks

    def check(self, settings: Phase2Settings) -> None:
        Inference.check(self, settings)
        self._dynamics()  # compiles

    @property
    def is_noisy(self) -> bool:
        return True

    @property
    def may_vanish(self) -> bool:
        families = self.model.families
        return not (self._kernels.built_in and families and all(isinstance(f, BuiltInFamily) for f in families))

    @functools.cached_property
    def _mesh(self) -> tuple[float, np.ndarray]:
        return self._latent.mesh(self.model.data.times, self.anchor.divides_gaps)

    def _steps(self, level: int) -> int:
        return int(self._mesh[1].sum()) << level * self._latent.uses_level

    @property
    def _tries(self) -> np.ndarray:
        """For each row. A forecast has more rows than the anchor knows."""
        tries = np.ones(len(self.model.data.y), np.int64)
        known = self.anchor.tries[: len(self.model.data.y)]
        tries[: len(known)] = known
        return np.where(np.isnan(self.model.data.y).all(axis=1), 1, tries)

    def _dynamics(self, cheap: bool = False, antithetic: bool = False) -> Dynamics:
        model = self.model
        kernels = self._kernels
        moves = self._kernels.moves
        noise = new_noise(antithetic)
        clock = Clock(
            times=np.append(self._mesh[0], model.data.times),
            pieces=self._mesh[1],
            level=np.zeros(1, np.int64),
            uses_level=self._latent.uses_level,
            noise=noise,
            draws=new_samplers(noise, self._latent.needs_samplers),
            data=model.observations(),
            inputs=np.ascontiguousarray(model.data.inputs),
            parameter_index=model.latent_index,
            parameters=lanes_array(len(model.latent_index)),
            details=moves.details and moves.details(),
        )
        move = (cheap and moves.cheap_move) or moves.move
        return Dynamics(clock, move, kernels.potential, kernels.signals, self.dimension)

    def approximation(self, particles: int = 0, searching: bool = False) -> Estimator:
        theta = self.model.parameters.blank
        return simulated_estimator(
            self._dynamics(cheap=True), theta, self.settings.level, FilterOptions(particles), self._tries
        )

    def weighting(self, settings: Phase2Settings, most_particles: int, after: Estimator | None = None) -> Estimator:
        options = FilterOptions(
            most_particles, settings.resampling, settings.resample_below, settings.smoother, SIMULATED_HISTORY_BYTES
        )
        theta = self.model.parameters.blank
        if settings.weighting == "multilevel":
            return simulated_estimator(
                self._dynamics(), theta, self.settings.level, options, self._tries, self._level_chances
            )
        return simulated_estimator(self._dynamics(), theta, settings.level, options, self._tries)

    def with_tries(self, design_points: np.ndarray, key: int) -> Self:
        rows = len(self.model.data.y)
        work = self._filter_work(self.settings.level, WIDTH) / self._repetition
        lanes = int(np.clip(_TRYING_WORK / work, *np.divide(_TRYING_PARTICLES, WIDTH)))
        record = lanes_array(2 * rows, lanes)
        options = FilterOptions(WIDTH * lanes, threshold=1)
        blank = self.model.parameters.blank
        estimator = simulated_estimator(
            self._dynamics(), blank, self.settings.level, options, np.full(rows, 2), record=record
        )
        variances = []
        for number, theta in enumerate(design_points[:_TRYING_PROBES]):
            record[:] = 0
            evaluate_named(self.model, estimator, theta[None], WIDTH * lanes, key ^ number)
            variances.append(row_variances(record.reshape(rows, 2, -1)))
        within, between = np.mean(variances, axis=0)
        # A row that is an outlier at only some θ gives heavy-tailed weights there, and tries on one row cost little.
        worst_within = np.max(variances, axis=0)[0]
        anchor = self.anchor._replace(tries=best_tries(worst_within, between, self._mesh[1]))
        return dataclasses.replace(self, anchor=anchor._replace(filter_noise=float((within + between).sum())))

    def anchored(self, modes: np.ndarray, design_points: np.ndarray) -> Self:
        return self.with_tries(design_points, 0)

    def surrogate_weighting(self, settings: Phase2Settings) -> Phase2Settings | None:
        finest = self.settings.level + _LEARNING_LEVELS
        level = finest if settings.weighting == "multilevel" else min(settings.level, finest)
        weighting = Phase2Settings(weighting="bsf", level=level)
        is_chosen = self.settings.particles != "auto" and self._latent.filters_by_default
        return None if is_chosen and self.is_same_filter(weighting) else weighting

    def is_same_filter(self, settings: Phase2Settings) -> bool:
        has_same_mesh = settings.level == self.settings.level or not self._latent.uses_level
        return has_same_mesh and not self._kernels.moves.cheap_move

    @property
    def _level_chances(self) -> np.ndarray:
        """Milstein's differences shrink fast enough for finite variance at finite cost; Euler's do not quite."""
        milstein = self.dimension == self._kernels.moves.sources == 1
        chances = 2.0 ** (-1.5 * np.arange(24)) if milstein else 2.0 ** -np.arange(16.0)
        return chances / chances.sum()

    @property
    def _mean_refinement(self) -> float:
        """How many times finer than the base the multilevel weighting's mesh is, on average."""
        return float((self._level_chances * 2.0 ** np.arange(1, len(self._level_chances) + 1)).sum())

    @functools.cached_property
    def _repetition(self) -> float:
        """The tries of a usual step."""
        return float(np.average(self._tries, weights=self._mesh[1]))

    def _filter_work(self, level: int, particles: int) -> float:
        y = self.model.data.y
        moving = self._steps(level) * self._kernels.moves.step_work
        return 50 * len(y) + math.ceil(particles / WIDTH) * (moving + 50 * y.size) * self._repetition

    def approximation_work(self, particles: int = 0) -> float:
        return self._filter_work(self.settings.level, particles)

    def weighting_work(self, settings: Phase2Settings, particles: int) -> float:
        if settings.weighting == "multilevel":
            return (1 + 1.5 * self._mean_refinement) * self._filter_work(self.settings.level, particles)
        return self._filter_work(settings.level, particles)

    def relative_work(self, settings: Phase2Settings, key: int, indexes: np.ndarray) -> np.ndarray:
        if settings.weighting != "multilevel":
            return np.ones(len(indexes))
        levels = np.zeros(len(indexes), np.int64)
        extra_levels(self._level_chances, np.zeros(1, np.uint64), key, indexes, levels)
        return 2.0**levels / self._mean_refinement

    def memory(self) -> MemoryUse:
        return MemoryUse(64 * self.dimension, particle_bytes(len(self.model.data.y), self.dimension, self.dimension))

    def _level_gap(self, level: int, particles: int, design_points: np.ndarray, key: int, dead: float) -> float:
        """The root mean square of log L at this level less that at the one below, where it stands out of the noise.

        `dead` is the gap where both filters die, as they do when both meshes explode.
        """
        theta = self.model.parameters.blank
        options = FilterOptions(particles)
        estimator = simulated_estimator(self._dynamics(), theta, level - 1, options, self._tries, np.ones(1))
        gaps = []
        for run, row in enumerate(np.repeat(np.resize(design_points, (16, design_points.shape[1])), 2, axis=0)):
            evaluate_named(self.model, estimator, row[None], particles, key ^ run)
            with np.errstate(all="ignore"):
                gaps.append(np.log(estimator.context.terms[1] / -estimator.context.terms[2]))
        pairs = np.clip(np.nan_to_num(gaps, nan=dead), -_LARGEST_GAP, _LARGEST_GAP).reshape(-1, 2)
        square = pairs.prod(axis=1).mean()
        noise = np.diff(pairs).var() / 2
        exploded = pairs.prod(axis=1) >= _LARGEST_GAP**2
        return math.sqrt(max(square, exploded.mean())) if square > noise / 2 or exploded.any() else 0.0

    @property
    def _is_ode(self) -> bool:
        """Whether we solve it, on a mesh that the levels decide. Its start may still be random."""
        return self._latent.uses_level and not self._kernels.moves.sources

    def _ode_error(self, level: int, design_points: np.ndarray, key: int) -> float:
        """Both meshes draw the same starts, and never resample."""
        meshes = (Phase2Settings(level=level + extra, resample_below=0) for extra in (0, 1))
        logs = [evaluate_named(self.model, self.weighting(mesh, 64), design_points, 64, key) for mesh in meshes]
        with np.errstate(invalid="ignore"):
            return math.sqrt(np.mean(np.nan_to_num(np.diff(np.maximum(logs, np.max(logs) - 20), axis=0)) ** 2))

    def mesh_error(self, settings: Phase2Settings, design_points: np.ndarray, key: int) -> float:
        """A diffusion's halves with each level, so a cheap one mostly settles the matter."""
        if self._is_ode:
            return error if (error := self._ode_error(settings.level, design_points, key)) >= MESH_TOLERANCE else 0.0
        if not self._latent.couples_levels or settings.weighting == "multilevel":
            return 0.0
        for finest, particles, dead in _GAP_TRIALS:
            level = min(max(settings.level, 1), finest)
            error = self._level_gap(level, particles, design_points, key, dead) * 2.0 ** (level - settings.level)
            if error < MESH_TOLERANCE:
                return 0.0
        return error

    def pilot_options(self, settings: Phase2Settings, design_points: np.ndarray) -> list[PilotOption]:
        chosen = Inference.pilot_options(self, settings, design_points)[0].chosen
        level = self.settings.level if settings.weighting == "multilevel" else settings.level
        return [
            PilotOption(
                chosen,
                dataclasses.replace(chosen, weighting="bsf", level=min(level, _PILOT_LEVEL)),
                self.traits.fewest_particles,
            )
        ]

    def trajectory_form(self, settings: Phase2Settings, mode: np.ndarray, seed: int) -> TrajectoryForm:
        return TrajectoryForm(draws=3, signed=True) if settings.weighting == "multilevel" else TrajectoryForm()

    def _follow(
        self, theta: np.ndarray, known: np.ndarray, first: int, level: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """`known` holds the states at some rows from `first` on, and the rest are simulated."""
        dynamics = self._dynamics()
        rows = len(self.model.data.y)
        after = first + known.shape[1]
        x = lanes_array(rows, self.dimension)
        signal = lanes_array(rows, len(self.model.families))
        states = []
        signals = []
        for values, given in zip(theta, known, strict=True):
            x[first:after] = given[:, :, None]
            follow(dynamics, theta_lanes(values), level, int(rng.integers(2**63)), after, x, signal)
            states.append(x[first:, :, 0].copy())
            signals.append(signal[first:, :, 0].copy())
        return np.array(states), np.array(signals)

    def simulate(
        self, theta: np.ndarray, last: np.ndarray | None, first: int, level: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        known = np.zeros((len(theta), 0, self.dimension)) if last is None else last[:, None]
        return self._follow(theta, known, first, level, rng)

    def signals(self, theta: np.ndarray, states: np.ndarray, first: int) -> np.ndarray:
        return self._follow(theta, states, first, 0, np.random.default_rng(0))[1][:, : states.shape[1]]
