"""Nearly Gaussian dynamics: an iterated extended Kalman smoother in Phase 1, and a filter that it steers in Phase 2.

For compartments the smoother is the linear noise approximation. Before it is relied on, it is tried against the
bootstrap filter, which assumes nothing.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.base.settings import Phase2Settings
from ismcmc.base.special import logsumexp
from ismcmc.compiler.lanes import WIDTH
from ismcmc.inference.failures import evaluate_named
from ismcmc.inference.interfaces import MemoryUse, PilotOption, Traits, UnfitError, affordable_particles
from ismcmc.inference.kinds.coarse import SIMULATED_HISTORY_BYTES, Coarse
from ismcmc.kernels.estimator import Estimator, sample_paths
from ismcmc.kernels.faults import UNCONVERGED
from ismcmc.kernels.nonlinear.extended import Steps, extended_estimator
from ismcmc.kernels.nonlinear.guided import guide_normals, guided_estimator
from ismcmc.kernels.nonlinear.moment_matching import new_moment_matching
from ismcmc.kernels.particles.filter import FilterOptions
from ismcmc.models.latents.simulated import Linearisation, SimulatedLatent
from ismcmc.models.posterior import Posterior

_PASSES, _USUAL_PASSES = 20, 4
_FEWER_PASSES = (2, 3, 4, 6, 10)
_PASS_TOLERANCE = (
    0.4  # in log L_a, at four design_points in five. The weights then lose under a tenth of the sample by it
)
_SEARCH_PASSES = 4  # far from the posterior, more would cost much and change nothing
_TOLERANCE, _SEARCH_TOLERANCE, _GUIDE_TOLERANCE = 0.03, 0.001, 0.3  # for the path, in sds
_GUIDE_LEVEL = 4  # a finer smoother would steer no better
_MIXED_SHARE, _FEWEST_MIXED = 0.25, 48
#: Small counts have tails that no Gaussian guide covers. On 14 years of measles, 3% cut the rare large weights at no
#: cost in variance, and 10% added a tenth to it.
_LEAST_SHARE_FOR_COUNTS = 0.03
_TRIAL_PARTICLES, _TRIAL_WORK = 32, 2e7  # the second for one bootstrap filter that checks the steered one
_TRIAL_POINTS, _MOST_MISSED = 16, 0.7  # at which it does, and the log gap allowed at any of them, beyond its noise
_CHEAP_BOOTSTRAP = 1e6  # the work of one whose log has a variance of 1
_MESH_TOLERANCE = 0.25  # in sds. Compartments are defined on their mesh, so only a large effect is worth a warning


@dataclass
class Extended(Coarse):
    traits = Traits(
        approximations=("extended",),
        why_no_others="these dynamics are not linear, and only a diffusion has levels that can be coupled",
        batch_width=WIDTH,
        has_twisting=True,
        has_fallback=True,
        search_slowness=16.0,  # a search has a tight tolerance, and lanes far from the posterior settle slowly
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
    def _parts(self) -> Linearisation:
        assert self._kernels.moves.linearisation
        return self._kernels.moves.linearisation

    @property
    def _in_logs(self) -> bool:
        return self.anchor.smooths_logs and self._parts.log_moments is not None

    def _smoother(
        self, level: int, tolerance: float = _TOLERANCE, passes: int = _PASSES, has_points: bool = False
    ) -> Estimator:
        latent = self._latent
        parts = self._parts
        kept = np.array([1.0 * (name not in latent.counters) for name in latent.states])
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
            self._dynamics(), self._kernels.reads, is_positive, self._in_logs, bool(latent.named_states)
        )
        return extended_estimator(matching, steps, self.model.parameters.blank, level, passes, tolerance, has_points)

    def approximation(self, particles: int = 0, searching: bool = False) -> Estimator:
        if searching:
            return self._smoother(self.settings.level, _SEARCH_TOLERANCE, _SEARCH_PASSES)
        return self._smoother(self.settings.level, passes=self.anchor.passes or _PASSES)

    def _guide_level(self, level: int) -> int:
        return min(level, max(self.settings.level, _GUIDE_LEVEL))

    @staticmethod
    def _is_steered(settings: Phase2Settings) -> bool:
        return settings.weighting == "psi" and settings.twisting != "none"

    def _bootstrap_share(self, settings: Phase2Settings) -> float:
        """Of the guided filter's particles, which move by the model's own dynamics on a row and so bound its weights."""
        if settings.twisting == "mixed":
            return _MIXED_SHARE
        # Under a good guide each of them is wasted, so the whole series gets about as many as it has particles.
        share = min(0.1, 1 / len(self.model.data.y))
        return max(share, _LEAST_SHARE_FOR_COUNTS) if self._latent.named_states else share

    def weighting(self, settings: Phase2Settings, most_particles: int, after: Estimator | None = None) -> Estimator:
        if not self._is_steered(settings):
            return super().weighting(settings, most_particles)
        share = self._bootstrap_share(settings)
        options = FilterOptions(
            most_particles, settings.resampling, settings.resample_below, history_bytes=SIMULATED_HISTORY_BYTES
        )
        guided_move = self._parts.guided_move
        smoother = self._smoother(self._guide_level(settings.level), _GUIDE_TOLERANCE)
        dynamics = self._dynamics(antithetic=guided_move is guide_normals)
        return guided_estimator(smoother, guided_move, dynamics, settings.level, share, options)

    def surrogate_weighting(self, settings: Phase2Settings) -> Phase2Settings | None:
        return dataclasses.replace(
            super().surrogate_weighting(settings) or Phase2Settings(level=self.settings.level), weighting="psi"
        )

    def _smoother_work(self, level: int) -> float:
        d = self.dimension
        moves = self._kernels.moves
        step = (d + 1) * (15 + 6 * moves.sources) + d * d * (6 + d + moves.sources / 2)
        matching = len(self.model.data.y) * len(self._kernels.reads) * (700 if self._latent.is_positive else 350)
        return _USUAL_PASSES * (self._steps(level) * step + matching) / WIDTH

    def approximation_work(self, particles: int = 0) -> float:
        return 200 + self._smoother_work(self.settings.level)

    def weighting_work(self, settings: Phase2Settings, particles: int) -> float:
        blind = super().weighting_work(settings, particles)
        d = self.dimension
        sources = self._kernels.moves.sources
        if not self._is_steered(settings):
            return blind
        each = 40 + 25 * sources + d * d * (1 + sources * (self._parts.guided_move is guide_normals))
        steering = math.ceil(particles / WIDTH) * (self._steps(settings.level) * each + 50 * len(self.model.data.y))
        return blind + steering + self._smoother_work(self._guide_level(settings.level))

    def memory(self) -> MemoryUse:
        d = self.dimension
        knots = 1 + self._steps(max(self.settings.level, _GUIDE_LEVEL)) / len(self.model.data.y)
        return MemoryUse(int(64 * knots * d * (4 + 4 * d + self._kernels.moves.sources)), super().memory().per_particle)

    def pilot_options(self, settings: Phase2Settings, design_points: np.ndarray) -> list[PilotOption]:
        twisting = settings.twisting if settings.weighting == "psi" else "none"
        if twisting == "auto":
            has_tails = not all(family.is_log_concave for family in self.model.families)
            twisting = "none" if not self.anchor.is_guided else "mixed" if has_tails else "laplace"
        settings = dataclasses.replace(settings, twisting=twisting)
        if twisting == "none":
            return [
                trial._replace(fewest_particles=Coarse.traits.fewest_particles)
                for trial in super().pilot_options(settings, design_points)
            ]
        return [PilotOption(settings, settings, _FEWEST_MIXED if twisting == "mixed" else self.traits.fewest_particles)]

    def mesh_error(self, settings: Phase2Settings, design_points: np.ndarray, key: int) -> float:
        if self._latent.couples_levels or not self._latent.uses_level:
            return super().mesh_error(settings, design_points, key)
        level = self._guide_level(settings.level)
        coarse, fine = (self._logs(self._smoother(level + extra), design_points) for extra in (0, 1))
        gaps = (fine - coarse)[np.isfinite(fine + coarse)]
        error = (
            float(np.subtract(*np.quantile(gaps, [0.84, 0.16]))) / 2 * 2.0 ** (level - settings.level)
            if len(gaps)
            else 0
        )
        return error if error > _MESH_TOLERANCE else 0.0

    # Trying the approximation.

    def _logs(self, estimator: Estimator, theta: np.ndarray, particles: int = 0) -> np.ndarray:
        return evaluate_named(self.model, estimator, theta, particles, 0)

    def _check_smoothness(self, design_points: np.ndarray) -> None:
        """Along short lines from each probe, log L_a should be a parabola."""
        smoother = self.approximation()
        steps = 0.01 * (np.roll(design_points, 1, axis=0) - design_points)
        logs = np.array([self._logs(smoother, design_points + count * steps) for count in range(4)])
        with np.errstate(invalid="ignore"):
            ragged = np.mean(~(np.abs(np.diff(logs, 3, axis=0)) < 1))
        if max(ragged, smoother.faults[UNCONVERGED] / logs.size) > 0.15:
            raise UnfitError(
                "it does not settle, or jumps as the parameters move, as with counts near 0 or chaotic dynamics"
            )

    def _check_rivals(self, mode: np.ndarray) -> None:
        """Set out from eight paths of the bootstrap filter, and see whether one leads to another likely path."""
        usual = self.approximation()
        restarted = self._smoother(self.settings.level, has_points=True)
        height = self._logs(usual, mode[None])[0]
        e = usual.context
        paths = sample_paths(super().weighting(self._on_own_mesh("bsf"), 64), mode, 64, 0, WIDTH)
        if self._in_logs:
            paths = np.log(paths)
        ends = e.first_knots[1:] - 1
        knots = np.arange(len(e.path))
        for lane, i in np.ndindex(WIDTH, self.dimension):
            shift = np.interp(knots, ends, paths[lane, :, i] - e.path[ends, i, 0])
            restarted.context.point[:, i, lane] = np.maximum(
                e.path[:, i, 0] + shift, 0 if e.matching.is_positive else -np.inf
            )
        heights = self._logs(restarted, np.tile(mode, (WIDTH, 1)))
        variances = e.covariance[ends, :: self.dimension + 1] + 1e-12 * e.path[ends] ** 2
        is_far = ((restarted.context.path - e.path)[ends] ** 2 > variances).any(axis=(0, 1))
        if (is_far & (heights > height - 8 - 0.1 * len(ends)) & (restarted.context.unconverged[0] == 0)).any():
            raise UnfitError("several different paths of the states fit the data, and it follows only one")

    def _on_own_mesh(self, weighting: str) -> Phase2Settings:
        return self.pilot_options(Phase2Settings(weighting=weighting, level=self.settings.level), np.zeros(0))[0].chosen  # type: ignore[arg-type]

    def _steers(self, design_points: np.ndarray) -> bool:
        """Whether steering is needed, is clearly the less noisy for its work, and finds all that is to be found."""
        steered = self._on_own_mesh("psi")
        blind = self._on_own_mesh("bsf")
        points = np.resize(design_points, (_TRIAL_POINTS, design_points.shape[1]))

        def runs(settings: Phase2Settings, work: float, repeats: int) -> np.ndarray:
            """(point, repeat): the logs of estimates with the most particles that the work allows."""
            counts = [WIDTH * round(2 ** (power / 2)) for power in range(19)]
            count = max(affordable_particles(self, settings, work, counts), _TRIAL_PARTICLES)
            logs = self._logs(self.weighting(settings, count), np.repeat(points, repeats, axis=0), count)
            return np.maximum(logs, -1e30).reshape(-1, repeats)

        work = self.weighting_work(steered, _TRIAL_PARTICLES)
        ours = runs(steered, work, 2)
        theirs = runs(blind, 1.4 * work, 2)
        if not np.median(ours.var(axis=1)) < 0.5 * np.median(theirs.var(axis=1)):
            return False
        # Steering can follow one likely path so closely that it misses another, if only in a part of the posterior.
        # No trial can rule that out, so it is not risked where the bootstrap filter costs little.
        sure_work = max(work, _TRIAL_WORK)
        sure = runs(blind, sure_work, 2)
        if sure_work * np.quantile(sure.var(axis=1, ddof=1), 0.75) < _CHEAP_BOOTSTRAP:
            return False
        ours = runs(steered, 4 * work, 2)
        gaps = logsumexp(sure, axis=1) - logsumexp(ours, axis=1)
        misses_on_average = gaps.mean() > 0.15 + 4 * gaps.std() / len(gaps) ** 0.5
        margins = _MOST_MISSED + np.ptp(ours, axis=1) + np.ptp(sure, axis=1)
        return not (misses_on_average or (gaps > margins).any())

    def _enough_passes(self, design_points: np.ndarray) -> int:
        """0 if it needs them all. A batch waits for its slowest lane, and on a long series some lane never settles."""
        settled = self._logs(self._smoother(self.settings.level), design_points)
        for passes in _FEWER_PASSES:
            with np.errstate(invalid="ignore"):
                errors = self._logs(self._smoother(self.settings.level, passes=passes), design_points) - settled
                if np.mean(np.abs(errors - np.median(errors)) < _PASS_TOLERANCE) > 0.8:  # a constant does no harm
                    return passes
        return 0

    def anchored(self, modes: np.ndarray, design_points: np.ndarray) -> Self:
        self._check_smoothness(design_points)
        self._check_rivals(modes[0])
        anchor = self.anchor._replace(is_guided=self._steers(design_points), passes=self._enough_passes(design_points))
        return dataclasses.replace(self, anchor=anchor).with_tries(design_points, 0)

    def with_tries(self, design_points: np.ndarray, key: int) -> Self:
        return self if self.anchor.is_guided else super().with_tries(design_points, key)
