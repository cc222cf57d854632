"""Linear-Gaussian dynamics: a Laplace approximation in Phase 1, and a filter that it twists in Phase 2."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.base.settings import Phase1Settings, Phase2Settings
from ismcmc.compiler.decorators import defer_entries
from ismcmc.compiler.lanes import WIDTH
from ismcmc.inference.failures import evaluate_named
from ismcmc.inference.interfaces import Anchor, Inference, MemoryUse, PilotOption, Traits, TrajectoryForm
from ismcmc.inference.kinds.columns import awkward_coefficients, kept_in_covariance, start_moments
from ismcmc.inference.kinds.newton_starts import distinct, first_starts, have_rivals, is_log_concave, useful
from ismcmc.kernels.estimator import Estimator, evaluate, sample_paths
from ismcmc.kernels.gaussian import coefficients
from ismcmc.kernels.gaussian.covariance import new_covariance
from ismcmc.kernels.gaussian.kalman import new_smoother
from ismcmc.kernels.gaussian.laplace import WIDENINGS, laplace_estimator
from ismcmc.kernels.gaussian.square_root import backward_by_roots
from ismcmc.kernels.gaussian.systems import Structure, new_system
from ismcmc.kernels.particles.filter import HISTORY_BYTES, FilterOptions, particle_bytes
from ismcmc.kernels.random.streams import root_key
from ismcmc.kernels.twisted.mixed import mixed_estimator
from ismcmc.kernels.twisted.psi_apf import Twist, twisted_estimator
from ismcmc.models.families.catalogue import FAMILIES, BuiltInFamily
from ismcmc.models.latents import linear_paths
from ismcmc.models.latents.linear import LinearLatent
from ismcmc.models.parameters.coefficients import regression_of
from ismcmc.models.posterior import Posterior

NEWTON_STEPS, NEWTON_TOLERANCE = 60, 1e-4
_FRAIL = 1e-9  # a smoothed noise variance, over its prior one, at which the usual smoother has few digits left
_COLLINEAR = 1e-11  # the share of a column that the others leave, at which the normal equations have few digits
_NARROW = 2.0  # a proposal with less than half the variance of its target gives weights of infinite variance
_FEWEST_MIXED = 48  # particles, so that each guide leads some; the pilot cannot see what is rare


def filter_options(settings: Phase2Settings, most_particles: int) -> FilterOptions:
    resamples = settings.estimator != "approximate" and settings.weighting != "spdk"
    options = FilterOptions(most_particles, settings.resampling, settings.resample_below * resamples, settings.smoother)
    return options if settings.weighting == "bsf" else options._replace(check_every=4)  # twisted weights move slowly


@np.errstate(over="ignore", invalid="ignore")  # under a prior that reaches the end of floating point
def rounding_form(inference: Inference, mode: np.ndarray, seed: int) -> TrajectoryForm:
    """float32 halves the store, and is used where its rounding is below 1e-4 of every state's sd."""
    draws = inference.weighting(Phase2Settings(estimator="approximate"), 2)
    paths = sample_paths(draws, mode, 2, root_key(seed, "precision"), runs=12)
    size = np.abs(paths).max(axis=0)
    sd = paths.std(axis=0)
    fits = (size == 0) | ((size * 2.0**-24 < 1e-4 * sd) & (size > 1e-20) & (size < 1e20))
    return TrajectoryForm("float32" if fits.all() else "float64")


@dataclass
class Laplace(Inference):
    model: Posterior
    settings: Phase1Settings
    anchor: Anchor

    traits = Traits(
        approximations=("local", "global"),
        why_no_others="linear-Gaussian dynamics have no mesh",
        second_opinion="global",
        batch_width=WIDTH,
        has_gaussian_states=True,
        has_twisting=True,
    )

    def __post_init__(self) -> None:
        self.model = self.model.integrating(self.anchor.integrated)

    @staticmethod
    def suits(model: Posterior) -> bool:
        return isinstance(model.latent, LinearLatent) and not model.has_leverage

    @property
    def weightings(self) -> tuple[str, ...]:
        return "psi", "spdk", "bsf"

    @property
    def _structure(self) -> Structure:
        return self.model.compiled

    @property
    def _is_gaussian(self) -> bool:
        return all(family in (FAMILIES["gaussian"], FAMILIES["lognormal"]) for family in self.model.families)

    @functools.cached_property
    def _sources(self) -> int:
        return int(self._structure.patterns["noise"].any(axis=1).sum())

    @functools.cached_property
    def _entries(self) -> int:
        return int(self._structure.patterns["transition"].sum())

    @property
    def dimension(self) -> int:
        return self._structure.matrices["transition"].shape[1]

    def check(self, settings: Phase2Settings) -> None:
        if settings.weighting == "bsf":
            Inference.check(self, settings)
        if settings.twisting == "none":
            raise InputError(
                "phase2.twisting = 'none' is for the approximation 'extended'. Use phase2.weighting = 'bsf'."
            )
        if settings.weighting == "spdk" and settings.twisting == "mixed":
            raise InputError("phase2.twisting = 'mixed' needs resampling, which 'spdk' lacks. Use 'psi'.")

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

    @functools.cached_property
    def _kept(self) -> np.ndarray:
        return kept_in_covariance(self._structure, self._guesses[0], self.model.data.informative)

    @functools.cached_property
    def _by_covariance(self) -> bool:
        """Whether Newton's steps use that form, with no coefficient to integrate. A tiny system has a faster one."""
        return not (self.anchor.precise or self._structure.is_small)

    def _laplace(
        self,
        starts: np.ndarray,
        steps: int = NEWTON_STEPS,
        tolerance: float = NEWTON_TOLERANCE,
        integrates: bool = True,
        completes: bool = False,
        wary: bool = False,
    ) -> Estimator:
        model = self.model
        precise = self.anchor.precise
        covariance = None
        system = new_system(self._structure, model.latent_index)
        by_roots = backward_by_roots if precise else None
        smoother = new_smoother(system, model.observations(precise), by_roots, model.opening or 0)
        regression = regression_of(model.parameters, model.betas, model.data, integrates)
        if self._by_covariance or len(regression.positions):
            covariance = new_covariance(
                smoother, regression, self._kept[system.first.noise.source_row], self._structure.ones
            )
        refines = any(isinstance(family, BuiltInFamily) and not family.is_log_concave for family in model.families)
        steps = 1 if self._is_gaussian else steps
        return laplace_estimator(
            smoother, covariance, model.parameters.blank, starts, steps, tolerance, refines, completes, wary
        )

    @functools.cached_property
    def _guesses(self) -> np.ndarray:
        return first_starts(self.model)

    @property
    def _starts(self) -> np.ndarray:
        return self.anchor.starts if self.anchor.starts.size else self._guesses

    @property
    def _every_start(self) -> np.ndarray:
        """Those of the mixed twisting."""
        if is_log_concave(self.model) or not self.anchor.starts.size:
            return self._starts
        return distinct(np.concatenate([self._starts, self._guesses]))

    def _searcher(self, completes: bool = False) -> Estimator:
        steps, tolerance = (60, 1e-6) if self.anchor.precise else (200, 1e-12)
        return self._laplace(self._guesses, steps, tolerance, completes=completes, wary=True)

    def approximation(self, particles: int = 0, searching: bool = False) -> Estimator:
        """A search for the mode needs the local approximation, fully converged."""
        if searching:
            return self._searcher()
        return self._laplace(self._starts, 1 if self.settings.approximation == "global" else NEWTON_STEPS)

    def precompile(self) -> None:
        self.weighting(Phase2Settings(weighting="psi"), WIDTH)
        defer_entries(*[coefficients] * bool(self.anchor.integrated))

    def _with(self, **changes: Any) -> Self:
        return dataclasses.replace(self, anchor=self.anchor._replace(**changes))

    def reduced(self) -> Self:
        return self._with(integrated=self.model.integrable) if self.settings.integrate else self

    def more_stable(self, ends: np.ndarray, design_points: np.ndarray) -> Self | None:
        estimator = self._laplace(self._guesses, completes=True)
        theta = np.vstack([ends, design_points])
        smoother = estimator.context.smoother
        covariance = estimator.context.covariance
        least = 1.0
        soundness = 1.0
        for start in range(0, len(theta), WIDTH):
            evaluate_named(self.model, estimator, theta[start : start + WIDTH], 0, 0)
            least = np.fmin.reduce(smoother.variance[smoother.system.first.noise.rows :], None, initial=least)
            if covariance and start + WIDTH > len(ends):
                soundness = np.fmin.reduce(covariance.soundness[0, max(len(ends) - start, 0) :], initial=soundness)
        if soundness < _COLLINEAR:
            return self._with(integrated=()) if self.anchor.integrated else self._with(precise=True)
        if least < _FRAIL and not self.anchor.precise:
            return self._with(precise=True)
        if (
            self.anchor.integrated
            and not self._is_gaussian
            and (far := awkward_coefficients(self.model, estimator, design_points))
        ):
            return self._with(integrated=tuple(name for name in self.anchor.integrated if name not in far))
        return None

    def _from_each(self, starts: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """(start, θ): log L_a."""
        return np.array([evaluate_named(self.model, self._laplace(start[None]), theta, 0, 0) for start in starts])

    def anchored(self, modes: np.ndarray, design_points: np.ndarray) -> Self:
        """The first start is the signal at the heaviest mode. Others are kept where they lead higher."""
        searcher = self._searcher(completes=True)
        several = not is_log_concave(self.model)
        evaluate(searcher, modes[:WIDTH])
        smoother = searcher.context.smoother
        starts = np.moveaxis(smoother.point + smoother.change, 2, 0)[: len(modes) if several else 1]
        if several and self.settings.approximation != "global":
            starts = np.concatenate([starts, self._guesses])
            starts = starts[useful(self._from_each(starts, np.vstack([modes, design_points])))]
        else:
            starts = starts[:1]
        anchored = self._with(starts=np.ascontiguousarray(starts))
        if not np.isfinite(evaluate(anchored.approximation(), modes[:1])[0]):
            raise InputError(
                "The Laplace approximation fails at its own mode. It needs a family whose density is positive and "
                "smooth at every signal. For one that is not, write the latent as a Simulator."
            )
        return anchored

    def surrogate_weighting(self, settings: Phase2Settings) -> Phase2Settings | None:
        return None if self._is_gaussian else Phase2Settings(weighting="psi")

    def weighting(self, settings: Phase2Settings, most_particles: int, after: Estimator | None = None) -> Estimator:
        weighted = settings.estimator != "approximate"
        bootstrap = settings.weighting == "bsf"
        options = filter_options(settings, most_particles)
        approximation = after or self.approximation()
        data = self.model.observations(self.anchor.precise)
        if self._mixes(settings):
            guides = self._laplace(self._every_start, integrates=False).context
            return mixed_estimator(approximation, after is not None, guides, data, options._replace(check_every=1))
        twist = Twist(self._refits(settings), weighted and bootstrap, weighted, after is not None, 0, self._is_gaussian)
        return twisted_estimator(approximation, data, twist, options)

    def _mixes(self, settings: Phase2Settings) -> bool:
        return settings.twisting == "mixed" and settings.estimator != "approximate" and settings.weighting != "bsf"

    def tail_ratio(self, design_points: np.ndarray) -> float:
        """The most by which a signal's variance, under the fitted twisting, has to grow for it to cover the tails."""
        twist = Twist(refits=1, weighted=False, widenings=WIDENINGS + 1)
        ratio = 1.0
        data = self.model.observations(self.anchor.precise)
        estimator = twisted_estimator(self._laplace(self._starts), data, twist, FilterOptions(1))
        for start in range(0, len(design_points), WIDTH):
            evaluate_named(self.model, estimator, design_points[start : start + WIDTH], 0, 0)
            fit = estimator.context.unwidened
            wide = estimator.context.variances
            with np.errstate(all="ignore"):
                ratio = np.fmax.reduce(np.where(fit > 0, wide / fit, 1), None, initial=ratio)
        return ratio

    def misses_tails(self, settings: Phase2Settings, design_points: np.ndarray) -> bool:
        unguided = settings.weighting == "bsf" or settings.estimator == "approximate"
        if unguided or self._is_gaussian or settings.twisting == "mixed":
            return False
        if len(self._every_start) > 1 and have_rivals(self._from_each(self._every_start, design_points)):
            return True
        return bool(self.tail_ratio(design_points) > _NARROW)

    def _refits(self, settings: Phase2Settings) -> int:
        fitted = settings.twisting == "fitted" and settings.estimator != "approximate" and settings.weighting != "bsf"
        return 0 if not fitted else 2 if self.settings.approximation == "global" else 1

    @functools.cached_property
    def _solve_work(self) -> float:
        steps, series = self.model.data.y.shape
        d = self.dimension
        rotations = 8 * d * (d + 8) * (d + series + self._sources) * self.anchor.precise
        return steps * (25 + 25 * series + 1.6 * d * (2 * self._entries + self._sources * d) + rotations) / WIDTH

    @property
    def _columns(self) -> int:
        is_used = self._by_covariance or self.anchor.integrated
        return len(self.anchor.integrated) + len(self._structure.diffuse) if is_used else 0

    @functools.cached_property
    def _newton_work(self) -> float:
        if not (self._by_covariance or self.anchor.integrated):
            return self._solve_work
        steps, series = self.model.data.y.shape
        d = self.dimension
        k = self._columns
        each = 60 * (1 + series) + 12 * d + 0.6 * (d + k) * (self._entries + series * d) + 0.2 * series * k * (k + 20)
        return (steps * each + 0.1 * k**3) / WIDTH

    def approximation_work(self, particles: int = 0) -> float:
        solves = 1 if self._is_gaussian or self.settings.approximation == "global" else 4
        return 200 + self._newton_work * solves * len(self._starts)

    def weighting_work(self, settings: Phase2Settings, particles: int) -> float:
        steps, series = self.model.data.y.shape
        d = self.dimension
        rows = math.ceil(particles / WIDTH)
        per_row = (
            8 + 14 * series + self._entries + d + self._sources * (d + (22 if settings.weighting == "bsf" else 10))
        )
        per_row += series * self._columns * bool(self.anchor.integrated)
        replays = 2 if steps * rows * 64 * (len(self.model.latent.states) + 2) > HISTORY_BYTES else 1
        smoothing = {"filter": 0, "backward_sampling": WIDTH, "forward_backward": particles}[settings.smoother]
        solves = 2 * self._refits(settings) + self._by_covariance
        if self._mixes(settings):
            solves = len(self._every_start) * (10 + 4 * WIDENINGS)
            per_row = 3 * per_row + 120
        filtering = steps * (30 + rows * per_row * (replays + smoothing))
        return self.approximation_work() + solves * self._solve_work + filtering

    def memory(self) -> MemoryUse:
        steps, series = self.model.data.y.shape
        d = self.dimension
        stored = len(self.model.latent.states)
        copies = 1 if self._is_gaussian else 2 * len(self._every_start) + 3  # the mixed twisting may be chosen
        columns = 2 * series * (d + self._columns + 4)
        return MemoryUse(
            64 * (copies * (self._sources * (d + 2) + 3 * series) + 3 * stored + 2 * series + columns),
            particle_bytes(steps, d + self._columns, stored),
        )

    def pilot_options(self, settings: Phase2Settings, design_points: np.ndarray) -> list[PilotOption]:
        may_fit = settings.weighting == "psi" and settings.estimator != "approximate" and not self._is_gaussian
        twistings = [settings.twisting] if settings.twisting != "auto" else ["laplace"] + ["fitted"] * may_fit
        if settings.twisting == "auto" and may_fit and self.misses_tails(settings, design_points):
            twistings = ["mixed"]
        choices = (dataclasses.replace(settings, twisting=twisting) for twisting in twistings)  # type: ignore[arg-type]
        return [
            PilotOption(chosen, dataclasses.replace(chosen, smoother="filter"), _FEWEST_MIXED * self._mixes(chosen))
            for chosen in choices
        ]

    def trajectory_form(self, settings: Phase2Settings, mode: np.ndarray, seed: int) -> TrajectoryForm:
        return rounding_form(self, mode, seed)

    def start_law(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not (len(self.model.latent.start.states) or self.anchor.integrated):
            return Inference.start_law(self, theta)
        return start_moments(self.model, self._searcher(completes=True), theta)

    def simulate(
        self, theta: np.ndarray, last: np.ndarray | None, first: int, level: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        own = theta[:, self.model.latent_index]
        return linear_paths.simulate(self._structure, own, last, slice(first, len(self.model.data.y)), rng)

    def signals(self, theta: np.ndarray, states: np.ndarray, first: int) -> np.ndarray:
        return linear_paths.signals(self._structure, theta[:, self.model.latent_index], states, first)
