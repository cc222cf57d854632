"""Dynamics that can only be simulated: a bootstrap filter on a coarse mesh in Phase 1, and on a fine one in Phase 2.

A mesh of level l cuts each piece of the time between two rows into 2^l steps. The coefficients in the formulas for work
are rough costs in nanoseconds.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import NamedTuple, Self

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

#: The finest mesh on which the pilot runs. Once no step explodes, the weights' variance hardly depends on the mesh.
_PILOT_LEVEL = 10
#: The surrogate is fitted on a mesh at most so many levels above Phase 1's. A finer one would not improve the fit.
_SURROGATE_LEVELS = 6
#: A filter keeps at most so much history. Beyond it, the filter simulates everything again to find its trajectory.
SIMULATED_HISTORY_BYTES = 2**28
#: The pilot that chooses the tries runs one filter at each of so many design points. Each has the particles that this
#: work allows, within this range. They are round figures, which trade the pilot's cost against its noise.
_TRIES_POINTS = 12
_TRIES_WORK = 2e7
_TRIES_PARTICLES = (64, 4096)
#: A gap in log L between two levels is clipped to this size, which stands for a mesh that explodes.
_LARGEST_GAP = 3.0


class _MeshTest(NamedTuple):
    """One comparison of the likelihoods on two neighbouring meshes."""

    finest_level: int
    particles: int
    gap_if_dead: float  # the gap in log L to assume where both filters die, as they do when both meshes explode


#: The second, expensive test is run only if the first finds an error.
_MESH_TESTS = (
    _MeshTest(finest_level=5, particles=64, gap_if_dead=_LARGEST_GAP),
    _MeshTest(finest_level=10, particles=512, gap_if_dead=0.0),
)


@dataclass
class Coarse(Inference):
    """L_a and V are both bootstrap filters, so Phase 1 is pseudo-marginal.

    It is also the base of `Deterministic` and `Extended`, which share its mesh and its simulation.
    """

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
        self._dynamics()  # this compiles the user's functions, so that their errors are reported now

    @property
    def is_noisy(self) -> bool:
        return True

    @property
    def may_vanish(self) -> bool:
        """Only a built-in latent with built-in families is known never to give a particle the weight 0."""
        families = self.model.families
        return not (self._kernels.built_in and families and all(isinstance(f, BuiltInFamily) for f in families))

    @functools.cached_property
    def _mesh(self) -> tuple[float, np.ndarray]:
        """The time of the initial latent state, and for each row the number of pieces in the time before it."""
        return self._latent.mesh(self.model.data.times, self.anchor.divides_gaps)

    def _steps(self, level: int) -> int:
        """The number of steps over the whole series, on a mesh of this level."""
        pieces = int(self._mesh[1].sum())
        return pieces << level if self._latent.uses_level else pieces

    @property
    def _tries(self) -> np.ndarray:
        """(row,): the moves that each particle tries. It is 1 on a row with no data, or beyond the anchor's rows."""
        tries = np.ones(len(self.model.data.y), np.int64)
        known = self.anchor.tries[: len(self.model.data.y)]
        tries[: len(known)] = known
        return np.where(np.isnan(self.model.data.y).all(axis=1), 1, tries)

    def _dynamics(self, cheap: bool = False, antithetic: bool = False) -> Dynamics:
        """The model's kernels, with a new workspace. `cheap` takes the latent's approximate move, if it has one."""
        model = self.model
        kernels = self._kernels
        moves = kernels.moves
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
        move = moves.cheap_move if cheap and moves.cheap_move else moves.move
        return Dynamics(clock, move, kernels.potential, kernels.signals, self.dimension)

    def approximation(self, particles: int = 0, searching: bool = False) -> Estimator:
        theta = self.model.parameters.blank
        return simulated_estimator(
            self._dynamics(cheap=True), theta, self.settings.level, FilterOptions(particles), self._tries
        )

    def weighting(self, settings: Phase2Settings, most_particles: int, prepared: Estimator | None = None) -> Estimator:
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
        """Run filters with two tries on every row, and see how much of each row's noise more tries would remove."""
        rows = len(self.model.data.y)
        work = self._filter_work(self.settings.level, WIDTH) / self._mean_tries
        particle_rows = int(np.clip(_TRIES_WORK / work, *np.divide(_TRIES_PARTICLES, WIDTH)))
        record = lanes_array(2 * rows, particle_rows)
        options = FilterOptions(WIDTH * particle_rows, threshold=1)
        blank = self.model.parameters.blank
        estimator = simulated_estimator(
            self._dynamics(), blank, self.settings.level, options, np.full(rows, 2), record=record
        )
        variances = []
        for number, theta in enumerate(design_points[:_TRIES_POINTS]):
            record[:] = 0
            evaluate_named(self.model, estimator, theta[None], WIDTH * particle_rows, key ^ number)
            variances.append(row_variances(record.reshape(rows, 2, -1)))
        within, between = np.mean(variances, axis=0)
        # A row that is an outlier at only some θ gives heavy-tailed weights there, and tries on one row cost little.
        worst_within = np.max(variances, axis=0)[0]
        tries = best_tries(worst_within, between, work=self._mesh[1])
        filter_noise = float((within + between).sum())
        return dataclasses.replace(self, anchor=self.anchor._replace(tries=tries, filter_noise=filter_noise))

    def anchored(self, modes: np.ndarray, design_points: np.ndarray) -> Self:
        return self.with_tries(design_points, 0)

    def surrogate_weighting(self, settings: Phase2Settings) -> Phase2Settings | None:
        finest = self.settings.level + _SURROGATE_LEVELS
        level = finest if settings.weighting == "multilevel" else min(settings.level, finest)
        weighting = Phase2Settings(weighting="bsf", level=level)
        user_chose_filter = self.settings.particles != "auto" and self._latent.filters_by_default
        return None if user_chose_filter and self.is_same_filter(weighting) else weighting

    def is_same_filter(self, settings: Phase2Settings) -> bool:
        has_same_mesh = settings.level == self.settings.level or not self._latent.uses_level
        return has_same_mesh and not self._kernels.moves.cheap_move

    @property
    def _level_chances(self) -> np.ndarray:
        """The chances of the multilevel weighting's random level, from one level above the base upwards.

        Milstein's scheme, for one state with one source of noise, has differences between levels that shrink fast
        enough for a finite variance at a finite expected cost. Those of Euler's scheme do not quite.
        """
        milstein = self.dimension == self._kernels.moves.sources == 1
        chances = 2.0 ** (-1.5 * np.arange(24)) if milstein else 2.0 ** -np.arange(16.0)
        return chances / chances.sum()

    @property
    def _mean_refinement(self) -> float:
        """How many times finer than the base the multilevel weighting's mesh is, on average."""
        return float((self._level_chances * 2.0 ** np.arange(1, len(self._level_chances) + 1)).sum())

    @functools.cached_property
    def _mean_tries(self) -> float:
        """The mean number of tries, over all the steps of the series."""
        return float(np.average(self._tries, weights=self._mesh[1]))

    def _filter_work(self, level: int, particles: int) -> float:
        """The work of one bootstrap filter on a mesh of this level."""
        y = self.model.data.y
        moving = self._steps(level) * self._kernels.moves.step_work
        return 50 * len(y) + math.ceil(particles / WIDTH) * (moving + 50 * y.size) * self._mean_tries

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

    def _level_gap(self, level: int, test: _MeshTest, design_points: np.ndarray, key: int) -> float:
        """The root mean square, over θ, of log L at this level less log L at the one below; or 0 if noise hides it.

        A filter on coupled pairs estimates the gap twice at each θ. The two are independent, so their product is an
        estimate of the squared gap that the filter's noise does not inflate.
        """
        blank = self.model.parameters.blank
        options = FilterOptions(test.particles)
        estimator = simulated_estimator(
            self._dynamics(), blank, level - 1, options, self._tries, level_chances=np.ones(1)
        )
        points = np.resize(design_points, (16, design_points.shape[1]))
        gaps = []
        for run, theta in enumerate(np.repeat(points, 2, axis=0)):
            evaluate_named(self.model, estimator, theta[None], test.particles, key ^ run)
            _, fine, minus_coarse = estimator.context.terms
            with np.errstate(all="ignore"):
                gaps.append(np.log(fine / -minus_coarse))
        pairs = np.clip(np.nan_to_num(gaps, nan=test.gap_if_dead), -_LARGEST_GAP, _LARGEST_GAP).reshape(-1, 2)
        products = pairs.prod(axis=1)
        mean_square = products.mean()
        noise_variance = np.diff(pairs).var() / 2
        exploded = products >= _LARGEST_GAP**2
        if mean_square > noise_variance / 2 or exploded.any():
            return math.sqrt(max(mean_square, exploded.mean()))
        return 0.0

    @property
    def _is_ode(self) -> bool:
        """Whether the latent is an ODE that we solve on a mesh with levels. Its start may still be random."""
        return self._latent.uses_level and not self._kernels.moves.sources

    def _ode_error(self, level: int, design_points: np.ndarray, key: int) -> float:
        """The root mean square, over θ, of the change in log L from this level to the next.

        Both filters draw the same starts and never resample, so only their meshes differ.
        """
        meshes = (Phase2Settings(level=level + extra, resample_below=0) for extra in (0, 1))
        logs = [evaluate_named(self.model, self.weighting(mesh, 64), design_points, 64, key) for mesh in meshes]
        with np.errstate(invalid="ignore"):
            floored = np.maximum(logs, np.max(logs) - 20)  # errors do not matter where the likelihood is negligible
            return math.sqrt(np.mean(np.nan_to_num(np.diff(floored, axis=0)) ** 2))

    def mesh_error(self, settings: Phase2Settings, design_points: np.ndarray, key: int) -> float:
        """A diffusion's error halves with each level, so we measure it on a cheap mesh and scale it down."""
        if self._is_ode:
            error = self._ode_error(settings.level, design_points, key)
            return error if error >= MESH_TOLERANCE else 0.0
        if not self._latent.couples_levels or settings.weighting == "multilevel":
            return 0.0
        for test in _MESH_TESTS:
            level = min(max(settings.level, 1), test.finest_level)
            error = self._level_gap(level, test, design_points, key) * 2.0 ** (level - settings.level)
            if error < MESH_TOLERANCE:
                return 0.0
        return error

    def pilot_options(self, settings: Phase2Settings, design_points: np.ndarray) -> list[PilotOption]:
        chosen = Inference.pilot_options(self, settings, design_points)[0].chosen
        level = self.settings.level if settings.weighting == "multilevel" else settings.level
        measured = dataclasses.replace(chosen, weighting="bsf", level=min(level, _PILOT_LEVEL))
        return [PilotOption(chosen, measured, self.traits.fewest_particles)]

    def trajectory_form(self, settings: Phase2Settings, mode: np.ndarray, seed: int) -> TrajectoryForm:
        """The multilevel weighting keeps three paths: the base filter's, and the fine and coarse of one pair."""
        return TrajectoryForm(draws=3, signed=True) if settings.weighting == "multilevel" else TrajectoryForm()

    def _follow(
        self, theta: np.ndarray, known: np.ndarray, first: int, level: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The latent states and their signals from row `first` to the end, as `simulate` returns them.

        `known` is (draw, time, dimension): the latent states at the first of those rows. The later ones are simulated.
        """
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
        _, signals = self._follow(theta, states, first, level=0, rng=np.random.default_rng(0))
        return signals[:, : states.shape[1]]  # the later rows were simulated, and are not wanted
