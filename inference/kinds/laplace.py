"""Linear-Gaussian dynamics: a Laplace approximation in Phase 1, and a filter that it twists in Phase 2.

The coefficients in the formulas for work are rough costs in nanoseconds. In those formulas d is the latent state's
dimension, and a source is one independent normal variable of the state noise.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.base.settings import Phase1Settings, Phase2Settings, Twisting
from ismcmc.compiler.decorators import defer_entries
from ismcmc.compiler.lanes import WIDTH
from ismcmc.inference.failures import evaluate_named
from ismcmc.inference.interfaces import (
    FEWEST_MIXED_PARTICLES,
    Anchor,
    Inference,
    MemoryUse,
    PilotOption,
    Traits,
    TrajectoryForm,
    Weighter,
)
from ismcmc.inference.kinds.columns import heavy_tailed_coefficients, kept_in_covariance, start_moments
from ismcmc.inference.kinds.newton_starts import (
    distinct_starts,
    first_starts,
    have_competing_modes,
    is_log_concave,
    useful_starts,
)
from ismcmc.kernels.estimator import Estimator, evaluate, sample_paths
from ismcmc.kernels.gaussian import coefficients
from ismcmc.kernels.gaussian.covariance import new_covariance
from ismcmc.kernels.gaussian.kalman import new_smoother
from ismcmc.kernels.gaussian.laplace import WIDENINGS, laplace_estimator
from ismcmc.kernels.gaussian.square_root import backward_square_root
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

#: Newton's method stops after so many steps, or at this tolerance. They trade the cost of L_a against its closeness to
#: the converged Laplace approximation. The weights correct for either.
NEWTON_STEPS = 60
NEWTON_TOLERANCE = 1e-4
#: If the data shrink a noise source to less than this share of its variance, the usual smoother has few digits left.
_ILL_CONDITIONED = 1e-9
#: If the other columns leave less than this share of a column unexplained, the normal equations have few digits left.
_COLLINEAR = 1e-11
#: A proposal with less than half the variance of its target gives weights of infinite variance.
_LARGEST_TAIL_RATIO = 2.0


def filter_options(settings: Phase2Settings, most_particles: int) -> FilterOptions:
    """The filter's options for a weighting that builds on a Laplace approximation."""
    resamples = settings.estimator != "approximate" and settings.weighting != "spdk"
    threshold = settings.resample_below if resamples else 0.0
    options = FilterOptions(most_particles, settings.resampling, threshold, settings.smoother)
    if settings.weighting == "bsf":
        return options
    return options._replace(check_every=4)  # twisted weights change slowly, so the ESS need not be found on every row


def _is_twisted_weighting(settings: Phase2Settings) -> bool:
    """Whether the particles are both twisted and weighted, so that `settings.twisting` has an effect."""
    return settings.estimator != "approximate" and settings.weighting != "bsf"


@np.errstate(over="ignore", invalid="ignore")  # under a prior that reaches the end of floating point
def rounding_form(inference: Weighter, mode: np.ndarray, seed: int) -> TrajectoryForm:
    """The precision in which to store trajectories, judged from draws of the approximation at the mode.

    float32 halves the store, and is used if its rounding error is below 1e-4 of every latent state's sd.
    """
    draws = inference.weighting(Phase2Settings(estimator="approximate"), 2)
    paths = sample_paths(draws, mode, 2, root_key(seed, "precision"), runs=12)
    size = np.abs(paths).max(axis=0)
    sd = paths.std(axis=0)
    fits = (size == 0) | ((size * 2.0**-24 < 1e-4 * sd) & (size > 1e-20) & (size < 1e20))
    return TrajectoryForm("float32" if fits.all() else "float64")


@dataclass
class Laplace(Inference):
    """L_a is the Laplace approximation about the signals' mode. V is the ψ-APF, SPDK or the bootstrap filter.

    The approximation "local" finds that mode at each θ. "global" takes a single Newton step from the anchor's start.
    """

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
        """Whether the observations are Gaussian too, perhaps in logs, so that L_a is the exact likelihood."""
        return all(family in (FAMILIES["gaussian"], FAMILIES["lognormal"]) for family in self.model.families)

    @functools.cached_property
    def _sources(self) -> int:
        """The number of noise sources in one step of the dynamics."""
        return int(self._structure.patterns["noise"].any(axis=1).sum())

    @functools.cached_property
    def _transition_entries(self) -> int:
        """The number of entries of the transition matrix that may differ from 0."""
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
        """(source,): how much of each source of the initial state the covariance form holds in its covariance."""
        return kept_in_covariance(self._structure, self._guesses[0], self.model.data.informative)

    @functools.cached_property
    def _by_covariance(self) -> bool:
        """Whether Newton's steps use the covariance form even if no coefficient is integrated out.

        A tiny system has a faster form, and very precise data need the square-root form.
        """
        return not (self.anchor.precise or self._structure.is_small)

    def _laplace(
        self,
        starts: np.ndarray,
        steps: int = NEWTON_STEPS,
        tolerance: float = NEWTON_TOLERANCE,
        *,
        integrates: bool = True,
        completes: bool = False,
        guards_overshoot: bool = False,
    ) -> Estimator:
        """A new estimator of L_a, by at most so many Newton `steps` from each of the `starts`.

        Unless it `integrates`, the coefficients are taken from θ. If it `completes`, its smoother always ends with the
        gains and the smoothed states. With `guards_overshoot` it shortens first steps that overshoot, as a
        search at absurd θ needs.
        """
        model = self.model
        precise = self.anchor.precise
        covariance = None
        system = new_system(self._structure, model.latent_index)
        square_root_pass = backward_square_root if precise else None
        smoother = new_smoother(system, model.observations(precise), square_root_pass, model.diffuse_rows or 0)
        regression = regression_of(model.parameters, model.betas, model.data, integrates)
        if self._by_covariance or len(regression.positions):
            covariance = new_covariance(
                smoother, regression, self._kept[system.first.noise.source_row], self._structure.ones
            )
        refines = any(isinstance(family, BuiltInFamily) and not family.is_log_concave for family in model.families)
        steps = 1 if self._is_gaussian else steps
        return laplace_estimator(
            smoother,
            covariance,
            model.parameters.blank,
            starts,
            steps,
            tolerance,
            refines=refines,
            completes=completes,
            guards_overshoot=guards_overshoot,
        )

    @functools.cached_property
    def _guesses(self) -> np.ndarray:
        """(start, time, series): the starts that come from the data alone."""
        return first_starts(self.model)

    @property
    def _starts(self) -> np.ndarray:
        """(start, time, series): the starts of L_a, which are the anchor's once it has some."""
        return self.anchor.starts if self.anchor.starts.size else self._guesses

    @property
    def _every_start(self) -> np.ndarray:
        """(start, time, series): the starts from which the mixed twisting looks for modes of the signals."""
        if is_log_concave(self.model) or not self.anchor.starts.size:
            return self._starts
        return distinct_starts(np.concatenate([self._starts, self._guesses]))

    def _searcher(self, completes: bool = False) -> Estimator:
        """The local approximation, converged tightly from the data's own starts, and so smooth in θ."""
        steps, tolerance = (60, 1e-6) if self.anchor.precise else (200, 1e-12)
        return self._laplace(self._guesses, steps, tolerance, completes=completes, guards_overshoot=True)

    def approximation(self, particles: int = 0, searching: bool = False) -> Estimator:
        """A search for the mode needs the local approximation, fully converged."""
        if searching:
            return self._searcher()
        return self._laplace(self._starts, 1 if self.settings.approximation == "global" else NEWTON_STEPS)

    def precompile(self) -> None:
        self.weighting(Phase2Settings(weighting="psi"), WIDTH)
        if self.anchor.integrated:
            defer_entries(coefficients)

    def _with_anchor(self, **changes: Any) -> Self:
        return dataclasses.replace(self, anchor=self.anchor._replace(**changes))

    def reduced(self) -> Self:
        return self._with_anchor(integrated=self.model.integrable) if self.settings.integrate else self

    def _conditioning(self, estimator: Estimator, ends: np.ndarray, design_points: np.ndarray) -> tuple[float, float]:
        """Two shares that are near 0 where rounding errors are large, each at its worst over θ.

        The first is a noise source's smoothed variance over its prior one, at the `ends` and the design points. The
        second is the part of a column that the other columns leave unexplained, at the design points alone.
        """
        theta = np.vstack([ends, design_points])
        smoother = estimator.context.smoother
        covariance = estimator.context.covariance
        variance_share = 1.0
        column_share = 1.0
        for start in range(0, len(theta), WIDTH):
            evaluate_named(self.model, estimator, theta[start : start + WIDTH], 0, 0)
            variances = smoother.variance[smoother.system.first.noise.rows :]  # without the initial state's
            variance_share = np.fmin.reduce(variances, None, initial=variance_share)
            if covariance and start + WIDTH > len(ends):
                first_design_lane = max(len(ends) - start, 0)
                column_share = np.fmin.reduce(covariance.least_pivot_ratio[0, first_design_lane:], initial=column_share)
        return variance_share, column_share

    def more_stable(self, ends: np.ndarray, design_points: np.ndarray) -> Self | None:
        """The remedies are the square-root smoother, and leaving coefficients to the chain."""
        estimator = self._laplace(self._guesses, completes=True)
        variance_share, column_share = self._conditioning(estimator, ends, design_points)
        if column_share < _COLLINEAR:
            return self._with_anchor(integrated=()) if self.anchor.integrated else self._with_anchor(precise=True)
        if variance_share < _ILL_CONDITIONED and not self.anchor.precise:
            return self._with_anchor(precise=True)
        if self.anchor.integrated and not self._is_gaussian:
            heavy_tailed = heavy_tailed_coefficients(self.model, estimator, design_points)
            if heavy_tailed:
                others = tuple(name for name in self.anchor.integrated if name not in heavy_tailed)
                return self._with_anchor(integrated=others)
        return None

    def _logs_from_each(self, starts: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """(start, point): log L_a at each row of `theta`, when Newton's method has only that start."""
        return np.array([evaluate_named(self.model, self._laplace(start[None]), theta, 0, 0) for start in starts])

    def anchored(self, modes: np.ndarray, design_points: np.ndarray) -> Self:
        """The first start is the signal at the heaviest mode. Others are kept if they give a higher L_a at some θ."""
        searcher = self._searcher(completes=True)
        may_be_multimodal = not is_log_concave(self.model)
        evaluate(searcher, modes[:WIDTH])
        smoother = searcher.context.smoother
        signals = np.moveaxis(smoother.point + smoother.change, 2, 0)  # (lane, time, series), with a mode in each lane
        if may_be_multimodal and self.settings.approximation != "global":
            starts = np.concatenate([signals[: len(modes)], self._guesses])
            starts = starts[useful_starts(self._logs_from_each(starts, np.vstack([modes, design_points])))]
        else:
            starts = signals[:1]
        anchored = self._with_anchor(starts=np.ascontiguousarray(starts))
        if not np.isfinite(evaluate(anchored.approximation(), modes[:1])[0]):
            raise InputError(
                "The Laplace approximation fails at its own mode. It needs a family whose density is positive and "
                "smooth at every signal. For one that is not, write the latent as a Simulator."
            )
        return anchored

    def surrogate_weighting(self, settings: Phase2Settings) -> Phase2Settings | None:
        return None if self._is_gaussian else Phase2Settings(weighting="psi")

    def weighting(self, settings: Phase2Settings, most_particles: int, prepared: Estimator | None = None) -> Estimator:
        weighted = settings.estimator != "approximate"
        bootstrap = settings.weighting == "bsf"
        options = filter_options(settings, most_particles)
        # V is unbiased only if it builds on this class's own approximation, and a subclass may have another L_a.
        if type(self).approximation is not Laplace.approximation:
            prepared = None
        approximation = prepared or Laplace.approximation(self)
        data = self.model.observations(self.anchor.precise)
        if self._mixes(settings):
            guides = self._laplace(self._every_start, integrates=False).context
            options = options._replace(check_every=1)
            return mixed_estimator(approximation, guides, data, options, follows_approximation=prepared is not None)
        twist = Twist(
            refits=self._refits(settings),
            bootstrap=weighted and bootstrap,
            weighted=weighted,
            follows_laplace=prepared is not None,
            is_gaussian=self._is_gaussian,
        )
        return twisted_estimator(approximation, data, twist, options)

    def _mixes(self, settings: Phase2Settings) -> bool:
        """Whether these settings use the mixed twisting."""
        return settings.twisting == "mixed" and _is_twisted_weighting(settings)

    def tail_ratio(self, design_points: np.ndarray) -> float:
        """The largest factor by which the fitted twisting's variance of a signal must grow to cover its tails."""
        twist = Twist(refits=1, weighted=False, widenings=WIDENINGS + 1)
        ratio = 1.0
        data = self.model.observations(self.anchor.precise)
        estimator = twisted_estimator(self._laplace(self._starts), data, twist, FilterOptions(1))
        for start in range(0, len(design_points), WIDTH):
            evaluate_named(self.model, estimator, design_points[start : start + WIDTH], 0, 0)
            fitted = estimator.context.unwidened
            widened = estimator.context.variances
            with np.errstate(all="ignore"):
                ratio = np.fmax.reduce(np.where(fitted > 0, widened / fitted, 1), None, initial=ratio)
        return ratio

    def misses_tails(self, settings: Phase2Settings, design_points: np.ndarray) -> bool:
        if not _is_twisted_weighting(settings) or self._is_gaussian or settings.twisting == "mixed":
            return False
        if len(self._every_start) > 1 and have_competing_modes(self._logs_from_each(self._every_start, design_points)):
            return True
        return bool(self.tail_ratio(design_points) > _LARGEST_TAIL_RATIO)

    def _refits(self, settings: Phase2Settings) -> int:
        """How often the twisting is refitted by quadrature. "global" starts further from the mode, and needs two."""
        if settings.twisting != "fitted" or not _is_twisted_weighting(settings):
            return 0
        return 2 if self.settings.approximation == "global" else 1

    @functools.cached_property
    def _solve_work(self) -> float:
        """The work, for one θ, of a backward and a forward pass of the smoother."""
        steps, series = self.model.data.y.shape
        d = self.dimension
        rotations = 8 * d * (d + 8) * (d + series + self._sources) if self.anchor.precise else 0
        return (
            steps
            * (25 + 25 * series + 1.6 * d * (2 * self._transition_entries + self._sources * d) + rotations)
            / WIDTH
        )

    @property
    def _columns(self) -> int:
        """The number of extra columns in the covariance form, or 0 if that form is not used."""
        is_used = self._by_covariance or self.anchor.integrated
        return len(self.anchor.integrated) + len(self._structure.diffuse) if is_used else 0

    @functools.cached_property
    def _newton_work(self) -> float:
        """The work of one Newton step, for one θ."""
        if not (self._by_covariance or self.anchor.integrated):
            return self._solve_work
        steps, series = self.model.data.y.shape
        d = self.dimension
        k = self._columns
        each = (
            60 * (1 + series)
            + 12 * d
            + 0.6 * (d + k) * (self._transition_entries + series * d)
            + 0.2 * series * k * (k + 20)
        )
        return (steps * each + 0.1 * k**3) / WIDTH

    def approximation_work(self, particles: int = 0) -> float:
        solves = 1 if self._is_gaussian or self.settings.approximation == "global" else 4
        return 200 + self._newton_work * solves * len(self._starts)

    def weighting_work(self, settings: Phase2Settings, particles: int) -> float:
        steps, series = self.model.data.y.shape
        d = self.dimension
        rows = math.ceil(particles / WIDTH)  # of eight particles
        per_normal = 22 if settings.weighting == "bsf" else 10  # twisted particles share normals, in antithetic pairs
        per_row = 8 + 14 * series + self._transition_entries + d + self._sources * (d + per_normal)
        if self.anchor.integrated:
            per_row += series * self._columns
        history_bytes = steps * rows * 64 * (len(self.model.latent.states) + 2)
        sweeps = 2 if history_bytes > HISTORY_BYTES else 1  # a filter that cannot keep its history replays it
        smoothing = {"filter": 0, "backward_sampling": WIDTH, "forward_backward": particles}[settings.smoother]
        solves = 2 * self._refits(settings)
        if self._by_covariance:
            solves += 1  # for the gains, which the covariance form does not give
        if self._mixes(settings):
            solves = len(self._every_start) * (10 + 4 * WIDENINGS)
            per_row = 3 * per_row + 120
        filtering = steps * (30 + rows * per_row * (sweeps + smoothing))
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

    def _twistings_to_try(self, settings: Phase2Settings, design_points: np.ndarray) -> list[Twisting]:
        if settings.twisting != "auto":
            return [settings.twisting]
        if settings.weighting != "psi" or settings.estimator == "approximate" or self._is_gaussian:
            return ["laplace"]
        if self.misses_tails(settings, design_points):
            return ["mixed"]
        return ["laplace", "fitted"]

    def pilot_options(self, settings: Phase2Settings, design_points: np.ndarray) -> list[PilotOption]:
        options = []
        for twisting in self._twistings_to_try(settings, design_points):
            chosen = dataclasses.replace(settings, twisting=twisting)
            measured = dataclasses.replace(chosen, smoother="filter")  # the smoother has no effect on V's noise
            options.append(PilotOption(chosen, measured, FEWEST_MIXED_PARTICLES if self._mixes(chosen) else 0))
        return options

    def trajectory_form(self, settings: Phase2Settings, mode: np.ndarray, seed: int) -> TrajectoryForm:
        return rounding_form(self, mode, seed)

    def start_law(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not (len(self.model.latent.start.states) or self.anchor.integrated):
            return Inference.start_law(self, theta)
        return start_moments(self.model, self._searcher(completes=True), theta)

    def simulate(
        self, theta: np.ndarray, last: np.ndarray | None, first: int, level: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        latent_theta = theta[:, self.model.latent_index]
        return linear_paths.simulate(self._structure, latent_theta, last, slice(first, len(self.model.data.y)), rng)

    def signals(self, theta: np.ndarray, states: np.ndarray, first: int) -> np.ndarray:
        return linear_paths.signals(self._structure, theta[:, self.model.latent_index], states, first)
