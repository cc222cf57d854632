"""Nearly Gaussian dynamics: an iterated extended Kalman smoother in Phase 1, and a filter that it guides in Phase 2.

For compartments the smoother is the linear noise approximation. Before a run relies on the smoother, `anchored` tests
it against the bootstrap filter, which assumes nothing. The coefficients in the formulas for work are rough costs in
nanoseconds.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.base.settings import Phase2Settings, Twisting, Weighting
from ismcmc.base.special import logsumexp
from ismcmc.compiler.lanes import WIDTH
from ismcmc.inference.failures import evaluate_named
from ismcmc.inference.interfaces import (
    FEWEST_MIXED_PARTICLES,
    MemoryUse,
    PilotOption,
    Traits,
    UnfitError,
    affordable_particles,
)
from ismcmc.inference.kinds.coarse import SIMULATED_HISTORY_BYTES, Coarse
from ismcmc.inference.kinds.newton_starts import is_log_concave
from ismcmc.kernels.estimator import Estimator, sample_paths
from ismcmc.kernels.faults import UNCONVERGED
from ismcmc.kernels.nonlinear.extended import Steps, extended_estimator
from ismcmc.kernels.nonlinear.guided import guide_normals, guided_estimator
from ismcmc.kernels.nonlinear.moment_matching import new_moment_matching
from ismcmc.kernels.particles.filter import FilterOptions
from ismcmc.models.latents.simulated import Linearisation, SimulatedLatent
from ismcmc.models.posterior import Posterior

#: The most passes that the smoother makes, and the number that the count of its work assumes.
_PASSES = 20
_USUAL_PASSES = 4
#: The lower limits on the passes that the warm-up tries. One is enough if it changes log L_a by less than the tolerance
#: at four design points in five. The weights then lose under a tenth of the sample by it.
_FEWER_PASSES = (2, 3, 4, 6, 10)
_PASS_TOLERANCE = 0.4
#: The limit during the search for modes. Far from the posterior, more passes would cost much and change nothing.
_SEARCH_PASSES = 4
#: The smoother has converged when its path moves by less than so many sds. An optimiser needs a tighter tolerance, so
#: that L_a is smooth. A guide can have a looser one, since it affects only the noise of V.
_TOLERANCE = 0.03
_SEARCH_TOLERANCE = 0.001
_GUIDE_TOLERANCE = 0.3
#: The guide's mesh need be no finer than this, or than Phase 1's: a finer smoother would guide no better.
_GUIDE_LEVEL = 4

#: Under the twisting "mixed", this share of the particles moves by the model's own dynamics, to cover heavy tails.
_MIXED_SHARE = 0.25
#: The lowest such share for compartments. Small counts have tails that no Gaussian guide covers. On 14 years of
#: measles, 3% cut the rare large weights at no cost in variance, and 10% added a tenth to it.
_LEAST_SHARE_FOR_COUNTS = 0.03

#: The guided filter is compared with the bootstrap filter at so many design points, with at least so many particles.
_COMPARISON_POINTS = 16
_COMPARISON_PARTICLES = 32
#: The work of one reference bootstrap filter, which looks for paths that the guided filter misses.
_REFERENCE_WORK = 2e7
#: At any one design point, the reference's log V may exceed the guided filter's by this much beyond their noise.
_MOST_MISSED = 0.7
#: The bootstrap filter is used anyway if it reaches Var(log V) = 1 with less than this work.
_CHEAP_BOOTSTRAP = 1e6

#: The tolerance for the mesh's error, in posterior sds. Compartments are defined on their mesh, so only a large effect
#: is worth a warning.
_MESH_TOLERANCE = 0.25


@dataclass
class Extended(Coarse):
    """L_a is the extended smoother's likelihood. V is the guided filter, or else one of `Coarse`'s weightings."""

    traits = Traits(
        approximations=("extended",),
        why_no_others="these dynamics are not linear, and only a diffusion has levels that can be coupled",
        batch_width=WIDTH,
        has_twisting=True,
        has_fallback=True,
        search_slowness=16.0,  # a search has a tight tolerance, and converges slowly far from the posterior
        fewest_particles=16,
    )

    @staticmethod
    def suits(model: Posterior) -> bool:
        return isinstance(model.latent, SimulatedLatent) and model.latent.is_linearisable

    @staticmethod
    def is_preferred(model: Posterior) -> bool:
        return isinstance(model.latent, SimulatedLatent) and not model.latent.filters_by_default

    @property
    def weightings(self) -> tuple[str, ...]:
        return "psi", *super().weightings

    def check(self, settings: Phase2Settings) -> None:
        super().check(settings)
        if settings.twisting == "fitted":
            raise InputError("phase2.twisting = 'fitted' needs linear-Gaussian dynamics. Remove it.")

    def why_no_density(self, settings: Phase2Settings) -> str:
        return "the filters for this latent use none"

    @property
    def is_noisy(self) -> bool:
        return False

    @property
    def _linearisation(self) -> Linearisation:
        assert self._kernels.moves.linearisation
        return self._kernels.moves.linearisation

    @property
    def _in_logs(self) -> bool:
        """Whether the smoother works on the log of the latent state."""
        return self.anchor.smooths_logs and self._linearisation.log_moments is not None

    def _smoother(
        self, level: int, tolerance: float = _TOLERANCE, passes: int = _PASSES, has_points: bool = False
    ) -> Estimator:
        """A new extended smoother. With `has_points`, the caller fills in the path that it starts from."""
        latent = self._latent
        parts = self._linearisation
        kept = np.array([0.0 if name in latent.counters else 1.0 for name in latent.states])
        steps = Steps(
            moments=parts.log_moments if self._in_logs else parts.moments,
            start=parts.start,
            take=parts.take,
            has_take=parts.take is not None,
            start_is_random=parts.start_is_random,
            carried=parts.carried,
            sources=self._kernels.moves.sources,
            kept=kept,
            start_density=parts.start_density,
            has_start_density=parts.start_density is not None,
        )
        is_positive = latent.is_positive and not self._in_logs
        matching = new_moment_matching(
            self._dynamics(),
            self._kernels.reads,
            is_positive=is_positive,
            in_logs=self._in_logs,
            are_counts=bool(latent.named_states),
        )
        return extended_estimator(matching, steps, self.model.parameters.blank, level, passes, tolerance, has_points)

    def approximation(self, particles: int = 0, searching: bool = False) -> Estimator:
        if searching:
            return self._smoother(self.settings.level, _SEARCH_TOLERANCE, _SEARCH_PASSES)
        return self._smoother(self.settings.level, passes=self.anchor.passes or _PASSES)

    def _guide_level(self, level: int) -> int:
        """The level of the smoother that guides particles on a mesh of this `level`."""
        return min(level, max(self.settings.level, _GUIDE_LEVEL))

    @staticmethod
    def _is_guided(settings: Phase2Settings) -> bool:
        return settings.weighting == "psi" and settings.twisting != "none"

    def _bootstrap_share(self, settings: Phase2Settings) -> float:
        """The chance that a particle of the guided filter moves by the model's own dynamics on a row.

        Those particles bound the weights.
        """
        if settings.twisting == "mixed":
            return _MIXED_SHARE
        # Under a good guide such a move is wasted, so each particle makes only about one in the whole series.
        share = min(0.1, 1 / len(self.model.data.y))
        return max(share, _LEAST_SHARE_FOR_COUNTS) if self._latent.named_states else share

    def weighting(self, settings: Phase2Settings, most_particles: int, prepared: Estimator | None = None) -> Estimator:
        if not self._is_guided(settings):
            return super().weighting(settings, most_particles)
        share = self._bootstrap_share(settings)
        options = FilterOptions(
            most_particles, settings.resampling, settings.resample_below, history_bytes=SIMULATED_HISTORY_BYTES
        )
        guided_move = self._linearisation.guided_move
        smoother = self._smoother(self._guide_level(settings.level), _GUIDE_TOLERANCE)
        dynamics = self._dynamics(antithetic=guided_move is guide_normals)
        return guided_estimator(smoother, guided_move, dynamics, settings.level, share, options)

    def surrogate_weighting(self, settings: Phase2Settings) -> Phase2Settings | None:
        on_mesh = super().surrogate_weighting(settings) or Phase2Settings(level=self.settings.level)
        return dataclasses.replace(on_mesh, weighting="psi")

    def _smoother_work(self, level: int) -> float:
        d = self.dimension
        moves = self._kernels.moves
        step = (d + 1) * (15 + 6 * moves.sources) + d * d * (6 + d + moves.sources / 2)
        matching = len(self.model.data.y) * len(self._kernels.reads) * (700 if self._latent.is_positive else 350)
        return _USUAL_PASSES * (self._steps(level) * step + matching) / WIDTH

    def approximation_work(self, particles: int = 0) -> float:
        return 200 + self._smoother_work(self.settings.level)

    def weighting_work(self, settings: Phase2Settings, particles: int) -> float:
        bootstrap = super().weighting_work(settings, particles)
        if not self._is_guided(settings):
            return bootstrap
        d = self.dimension
        sources = self._kernels.moves.sources
        matrix_products = 1 + sources if self._linearisation.guided_move is guide_normals else 1
        per_step = 40 + 25 * sources + d * d * matrix_products
        guiding = math.ceil(particles / WIDTH) * (self._steps(settings.level) * per_step + 50 * len(self.model.data.y))
        return bootstrap + guiding + self._smoother_work(self._guide_level(settings.level))

    def memory(self) -> MemoryUse:
        d = self.dimension
        knots = 1 + self._steps(max(self.settings.level, _GUIDE_LEVEL)) / len(self.model.data.y)
        return MemoryUse(int(64 * knots * d * (4 + 4 * d + self._kernels.moves.sources)), super().memory().per_particle)

    def _twisting(self, settings: Phase2Settings) -> Twisting:
        """The twisting that these settings come to, which is never "auto"."""
        if settings.weighting != "psi":
            return "none"
        if settings.twisting != "auto":
            return settings.twisting
        if not self.anchor.is_guided:
            return "none"
        return "laplace" if is_log_concave(self.model) else "mixed"

    def pilot_options(self, settings: Phase2Settings, design_points: np.ndarray) -> list[PilotOption]:
        settings = dataclasses.replace(settings, twisting=self._twisting(settings))
        if settings.twisting == "none":
            return [
                option._replace(fewest_particles=Coarse.traits.fewest_particles)
                for option in super().pilot_options(settings, design_points)
            ]
        fewest = FEWEST_MIXED_PARTICLES if settings.twisting == "mixed" else self.traits.fewest_particles
        return [PilotOption(settings, settings, fewest)]

    def mesh_error(self, settings: Phase2Settings, design_points: np.ndarray, key: int) -> float:
        """Where two meshes cannot be coupled, the error is how much the gap between their smoothers varies with θ."""
        if self._latent.couples_levels or not self._latent.uses_level:
            return super().mesh_error(settings, design_points, key)
        level = self._guide_level(settings.level)
        coarse, fine = (self._logs(self._smoother(level + extra), design_points) for extra in (0, 1))
        gaps = (fine - coarse)[np.isfinite(fine + coarse)]
        if not len(gaps):
            return 0.0
        upper, lower = np.quantile(gaps, [0.84, 0.16])
        robust_sd = float(upper - lower) / 2
        error = robust_sd * 2.0 ** (level - settings.level)  # it halves with each level
        return error if error > _MESH_TOLERANCE else 0.0

    # Testing the approximation, before the chains start.

    def _logs(self, estimator: Estimator, theta: np.ndarray, particles: int = 0) -> np.ndarray:
        """(point,): the estimator's log likelihood at each row of `theta`, always with the same random streams."""
        return evaluate_named(self.model, estimator, theta, particles, 0)

    def _check_smoothness(self, design_points: np.ndarray) -> None:
        """Raise `UnfitError` if the smoother often fails to converge, or log L_a is often not smooth in θ.

        Along a short line from each design point, log L_a should be nearly a parabola, whose third differences are 0.
        """
        smoother = self.approximation()
        steps = 0.01 * (np.roll(design_points, 1, axis=0) - design_points)
        logs = np.array([self._logs(smoother, design_points + count * steps) for count in range(4)])
        with np.errstate(invalid="ignore"):
            rough_share = np.mean(~(np.abs(np.diff(logs, 3, axis=0)) < 1))
        if max(rough_share, smoother.faults[UNCONVERGED] / logs.size) > 0.15:
            raise UnfitError(
                "it does not converge, or jumps as the parameters move, as with counts near 0 or chaotic dynamics"
            )

    def _check_unique_path(self, mode: np.ndarray) -> None:
        """Raise `UnfitError` if, at the mode, the smoother can converge to another path that also fits the data.

        The smoother is restarted from eight paths of the bootstrap filter, one in each lane.
        """
        usual = self.approximation()
        restarted = self._smoother(self.settings.level, has_points=True)
        usual_log = self._logs(usual, mode[None])[0]
        smoother = usual.context
        bootstrap = super().weighting(self._on_phase1_mesh("bsf"), 64)
        paths = sample_paths(bootstrap, mode, particles=64, key=0, runs=WIDTH)
        if self._in_logs:
            paths = np.log(paths)

        # The filter's paths are known only at the rows, so their gaps from the smoothed path are interpolated.
        ends = smoother.first_knots[1:] - 1  # the knot of each row's observation
        knots = np.arange(len(smoother.path))
        lowest = 0 if smoother.matching.is_positive else -np.inf
        for lane, i in np.ndindex(WIDTH, self.dimension):
            shift = np.interp(knots, ends, paths[lane, :, i] - smoother.path[ends, i, 0])
            restarted.context.point[:, i, lane] = np.maximum(smoother.path[:, i, 0] + shift, lowest)
        restarted_logs = self._logs(restarted, np.tile(mode, (WIDTH, 1)))

        variances = smoother.covariance[ends, :: self.dimension + 1] + 1e-12 * smoother.path[ends] ** 2
        is_far = ((restarted.context.path - smoother.path)[ends] ** 2 > variances).any(axis=(0, 1))
        is_likely = restarted_logs > usual_log - 8 - 0.1 * len(ends)
        has_converged = restarted.context.unconverged[0] == 0
        if (is_far & is_likely & has_converged).any():
            raise UnfitError("several different paths of the states fit the data, and it follows only one")

    def _on_phase1_mesh(self, weighting: Weighting) -> Phase2Settings:
        """The default settings of this weighting, at Phase 1's level and with the twisting decided."""
        settings = Phase2Settings(weighting=weighting, level=self.settings.level)
        return dataclasses.replace(settings, twisting=self._twisting(settings))

    def _two_estimates(self, settings: Phase2Settings, work: float, points: np.ndarray) -> np.ndarray:
        """(point, 2): log V twice at each point, from filters with the most particles that this `work` allows."""
        counts = [WIDTH * round(2 ** (power / 2)) for power in range(19)]
        particles = max(affordable_particles(self, settings, work, counts), _COMPARISON_PARTICLES)
        logs = self._logs(self.weighting(settings, particles), np.repeat(points, 2, axis=0), particles)
        return np.maximum(logs, -1e30).reshape(-1, 2)  # the floor keeps a dead filter's variance finite

    def _prefers_guided_filter(self, design_points: np.ndarray) -> bool:
        """Whether to use the guided filter rather than the bootstrap filter. It has to pass three tests.

        This chooses between two filters, and the pilot then chooses the particles of the one that won. The pilot
        compares that filter only with itself, and so could not see a path that guiding always misses.
        """
        guided = self._on_phase1_mesh("psi")
        bootstrap = self._on_phase1_mesh("bsf")
        points = np.resize(design_points, (_COMPARISON_POINTS, design_points.shape[1]))
        work = self.weighting_work(guided, _COMPARISON_PARTICLES)

        # 1. It is clearly the less noisy, for about the same work.
        guided_logs = self._two_estimates(guided, work, points)
        bootstrap_logs = self._two_estimates(bootstrap, 1.4 * work, points)
        if not np.median(guided_logs.var(axis=1)) < 0.5 * np.median(bootstrap_logs.var(axis=1)):
            return False

        # 2. It is needed. Guided particles can follow one likely path so closely that they miss another, if only in a
        # part of the posterior. No test can rule that out, so it is not risked where the bootstrap filter is cheap.
        reference_work = max(work, _REFERENCE_WORK)
        reference_logs = self._two_estimates(bootstrap, reference_work, points)
        if reference_work * np.quantile(reference_logs.var(axis=1, ddof=1), 0.75) < _CHEAP_BOOTSTRAP:
            return False

        # 3. It finds as much likelihood as that large bootstrap filter does, on average and at every point.
        guided_logs = self._two_estimates(guided, 4 * work, points)
        gaps = logsumexp(reference_logs, axis=1) - logsumexp(guided_logs, axis=1)
        misses_on_average = gaps.mean() > 0.15 + 4 * gaps.std() / len(gaps) ** 0.5
        margins = _MOST_MISSED + np.ptp(guided_logs, axis=1) + np.ptp(reference_logs, axis=1)
        return not (misses_on_average or (gaps > margins).any())

    def _enough_passes(self, design_points: np.ndarray) -> int:
        """The fewest passes that give nearly the converged log L_a, or 0 if no lower limit does.

        A limit saves time because a batch waits for its slowest lane, and on a long series some lane never converges.
        """
        converged = self._logs(self._smoother(self.settings.level), design_points)
        for passes in _FEWER_PASSES:
            with np.errstate(invalid="ignore"):
                errors = self._logs(self._smoother(self.settings.level, passes=passes), design_points) - converged
                if np.mean(np.abs(errors - np.median(errors)) < _PASS_TOLERANCE) > 0.8:  # a constant does no harm
                    return passes
        return 0

    def anchored(self, modes: np.ndarray, design_points: np.ndarray) -> Self:
        self._check_smoothness(design_points)
        self._check_unique_path(modes[0])
        anchor = self.anchor._replace(
            is_guided=self._prefers_guided_filter(design_points), passes=self._enough_passes(design_points)
        )
        return dataclasses.replace(self, anchor=anchor).with_tries(design_points, 0)

    def with_tries(self, design_points: np.ndarray, key: int) -> Self:
        return self if self.anchor.is_guided else super().with_tries(design_points, key)
