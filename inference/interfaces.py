"""What the rest of the package asks of a kind of inference. Each caller needs one of five small interfaces.

    interface        used by       what it gives
    Suitability      the config    which models and settings the kind takes
    Approximator     Phase 1       the approximate likelihood L_a, and its cost
    Anchoring        the warm-up   the choices that fix L_a before the chains start
    Weighter         Phase 2       the unbiased estimate V of the likelihood, its cost, and what the pilot tries
    PathSimulator    forecasts     latent states drawn forward in time

`Inference` joins them. To add a kind, follow `kinds/own.py`:

    1. Subclass `Inference` as a dataclass with the fields `model`, `settings` and `anchor`, and give its `traits`.
    2. Write the eight abstract members: `suits` and `weightings`; `approximation`, `approximation_work` and
       `is_noisy`; `weighting`, `weighting_work` and `memory`. Unless `traits.has_dynamics` is False, also write
       `simulate` and `signals`.
    3. Override another member only where its default does not fit, and list the kind in `kinds/catalogue.py`.

These conventions hold throughout:

    θ                has its natural scale, and only the free parameters unless a docstring says otherwise.
    `design_points`  is (point, free parameter): values of θ from all over the approximate posterior.
    `mode`           is (free parameter,): θ at the posterior's heaviest mode.
    `settings`       is Phase 2's as an argument, and Phase 1's as a field.
    `key`            is an integer that names a random stream.
    a row            is one time of the data.
    work             is cost in nanoseconds of a typical core. It is counted, not timed, so a seed fixes every choice.
    an `Estimator`   has its own workspace, and so belongs to one thread. A method that gives one makes a new one.
"""

import dataclasses
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.base.settings import Phase1Settings, Phase2Settings
from ismcmc.kernels.estimator import Estimator
from ismcmc.models.posterior import Posterior

#: The error in the log likelihood below which a mesh counts as fine enough. An error of this size moves a posterior
#: mean by at most as many posterior sds.
MESH_TOLERANCE = 0.03
#: The fewest particles of a mixed twisting, so that each part of the mixture moves some. A pilot cannot choose this
#: number, since it does not see what is rare. No kind asks for a higher minimum.
FEWEST_MIXED_PARTICLES = 48


class Anchor(NamedTuple):
    """What the warm-up fixes about L_a before the chains start, so that L_a is a function of θ alone.

    The store keeps it. Each kind reads only the fields that concern it.
    """

    #: (start, time, series): the signals from which Newton's method starts. It is empty until the warm-up sets it.
    starts: np.ndarray = np.zeros((0, 0, 0))
    #: Whether the data may be far more precise than the state noise, so that the square-root smoother is needed.
    precise: bool = False
    #: Whether a long gap between two rows is simulated in more steps than a usual gap.
    divides_gaps: bool = True
    #: The regression coefficients that L_a integrates out, which are then no part of the chain.
    integrated: Sequence[str] = ()
    #: Whether the guided filter is to be used, rather than the bootstrap filter, where the config leaves that open.
    is_guided: bool = True
    #: Whether the extended smoother works on the log of the latent state, where the latent offers that.
    smooths_logs: bool = True
    #: The passes after which the extended smoother stops, if so few were seen to be enough. 0 means its usual limit.
    passes: int = 0
    #: For each row, how many moves each particle of a bootstrap filter tries. Empty means one on every row.
    tries: Sequence[int] = ()
    #: Var(log V) × particles for the bootstrap filter with one try on every row, or 0 if it was not measured.
    filter_noise: float = 0.0


class UnfitError(Exception):
    """A kind's approximation fails on these data, so the run begins again with the approximation "coarse".

    The message says how it fails, and is shown to the user.
    """


class PilotOption(NamedTuple):
    """A way of weighting for the pilot to try."""

    chosen: Phase2Settings  # what Phase 2 uses if this option wins
    measured: Phase2Settings  # what the pilot runs in its place: no more expensive, and with about the same noise
    fewest_particles: int = 0  # the pilot chooses at least so many


class TrajectoryForm(NamedTuple):
    """How the store keeps the trajectories that come with a weighting."""

    dtype: str = "float64"
    draws: int = 1  # the number of trajectories for each accepted draw
    signed: bool = False  # whether their shares in the weight can be negative


class MemoryUse(NamedTuple):
    """The bytes that a kind's estimators need on one thread."""

    per_row: int  # for each row of the data, whatever the number of particles
    per_particle: int  # for each particle, over all the rows


class Traits(NamedTuple):
    """Facts about a kind, which a reader of a store can know without the model."""

    #: The values of phase1.approximation that choose this kind. The first is the default, and the closest to L.
    approximations: tuple[str, ...]
    #: The reason in the message "… does not fit this model: REASON.", which refuses an approximation or a weighting.
    why_no_others: str
    #: The approximation that a warning suggests as a check, where this kind's iteration does not converge.
    #: It is None if the kind's models have no other.
    second_opinion: str | None = "coarse"
    #: For how many values of θ at once L_a costs no more than for one.
    batch_width: int = 1
    #: Whether L_a comes with a Gaussian law of the latent states, on which the weightings build.
    has_gaussian_states: bool = False
    #: Whether the approximation can twist or guide Phase 2's filter.
    has_twisting: bool = False
    #: Whether an estimate of L_a comes with a trajectory, which the chain then stores.
    chain_has_states: bool = False
    #: Whether the latent states are ordered in time, and can be simulated.
    has_dynamics: bool = True
    #: Whether its filters are bootstrap filters, whose particles move without seeing the data.
    is_bootstrap: bool = False
    #: Whether the approximation "coarse" suits its models too, so that a run can fall back on that.
    has_fallback: bool = False
    #: Whether the warm-up may add a surrogate to log L_a. It does so only where `surrogate_weighting` gives a filter.
    takes_surrogate: bool = True
    #: Whether its estimators run Python code, as any `callback_estimator` does, so that threads do not speed them up.
    holds_gil: bool = False
    #: The work of L_a during the search for modes, as a multiple of its usual work.
    search_slowness: float = 1.0
    #: The fewest particles that the pilot may choose. Above 0 it also marks a kind whose filter can miss a rare path,
    #: or be much noisier away from the mode; the pilot then checks for both.
    fewest_particles: int = 0


class ForModel(Protocol):
    """What every interface has: a kind's traits, and the model and settings that it is applied to."""

    traits: ClassVar[Traits]
    model: Posterior
    settings: Phase1Settings
    anchor: Anchor


class Suitability(ForModel, Protocol):
    """Which models and settings a kind takes."""

    @staticmethod
    @abstractmethod
    def suits(model: Posterior) -> bool:
        """Whether this kind can fit the model."""

    @staticmethod
    def is_preferred(model: Posterior) -> bool:
        """Whether this kind may be the default for a model that it suits."""
        return True

    @property
    @abstractmethod
    def weightings(self) -> tuple[str, ...]:
        """The values of phase2.weighting that fit the model, the default first."""

    def check(self, settings: Phase2Settings) -> None:
        """Raise an `InputError` for a model or settings that this kind cannot handle.

        `catalogue.check_settings` has the checks that all kinds share. This default refuses data with no noise.
        """
        if self.model.has_noiseless_series:
            raise InputError(
                "An sd_obs of 0 needs linear-Gaussian dynamics, and phase2.weighting = 'psi' or 'spdk': no simulated "
                "particle would meet the data. Give it a value above 0."
            )

    def why_no_density(self, settings: Phase2Settings) -> str:
        """Why the backward smoothers have no transition density to use, or "" if they have one.

        The text follows "phase2.smoother = … needs a transition density, but" in a message.
        """
        return "this latent can only be simulated"

    @property
    def remarks(self) -> list[str]:
        """Notes for the user on how the model's functions were compiled."""
        return []


class Approximator(ForModel, Protocol):
    """The approximate likelihood L_a, which Phase 1 samples under."""

    @abstractmethod
    def approximation(self, particles: int = 0, searching: bool = False) -> Estimator:
        """A new estimator of L_a(θ), or of an unbiased estimate of it if `is_noisy`.

        `particles` is the most that a noisy estimator will be asked to use. `searching` is True during the search for
        the modes: there is no anchor yet, and an optimiser needs an L_a that is smooth in θ.
        """

    @abstractmethod
    def approximation_work(self, particles: int = 0) -> float:
        """The work of L_a at one θ, as its share of a full batch of `traits.batch_width`. It must be above 0."""

    @property
    @abstractmethod
    def is_noisy(self) -> bool:
        """Whether Phase 1 sees only a random estimate of L_a, and so is pseudo-marginal."""

    @property
    def may_vanish(self) -> bool:
        """Whether that estimate can be 0, although the paper's condition C4 asks for a positive one."""
        return False

    @property
    def chain_particles(self) -> int | str:
        """The number of particles of a noisy approximation, or "auto" for the pilot to choose."""
        return self.settings.particles


class Anchoring(ForModel, Protocol):
    """How the warm-up fixes L_a. Every default here leaves it as it is.

    A method that returns `Self` never changes this object: it returns a copy with another `anchor`, or the object
    itself.
    """

    def reduced(self) -> Self:
        """A copy whose L_a integrates out every parameter that it can. Its `model` has fewer free ones."""
        return self

    def more_stable(self, ends: np.ndarray, design_points: np.ndarray) -> Self | None:
        """A copy with a slower but more stable L_a, or None if the present one is accurate enough.

        L_a is tried at the design points and at `ends`, (point, free parameter), where the optimiser's runs ended. The
        warm-up repeats its search with the copy, and then asks again.
        """
        return None

    def anchored(self, modes: np.ndarray, design_points: np.ndarray) -> Self:
        """A copy with the anchor that the chains will use.

        `modes` is (mode, free parameter): θ at the posterior's modes, the heaviest first. This raises `UnfitError` if
        the approximation turns out not to suit the data.
        """
        return self

    def with_tries(self, design_points: np.ndarray, key: int) -> Self:
        """A copy whose `Anchor.tries` suit the design points. Tries change only the noise of V, not its mean."""
        return self

    def surrogate_weighting(self, settings: Phase2Settings) -> Phase2Settings | None:
        """The weighting whose estimates the surrogate is fitted to, or None if L_a needs no surrogate."""
        return None

    def is_same_filter(self, settings: Phase2Settings) -> bool:
        """Whether a noisy L_a comes from the same filter as this weighting, and so is no cheaper."""
        return False

    def precompile(self) -> None:
        """Make those estimators that a run is likely to need and that take no anchor, so that they compile together."""


class Weighter(ForModel, Protocol):
    """The unbiased estimate V of the likelihood, which Phase 2 weights with."""

    @abstractmethod
    def weighting(self, settings: Phase2Settings, most_particles: int, prepared: Estimator | None = None) -> Estimator:
        """A new estimator of V(θ), which also gives a trajectory. The method is exact only if E[V] = L(θ).

        `most_particles` sizes its workspace. `prepared` is an estimator from `approximation` that the caller always
        prepares first, at the same θ, so that the weighting may reuse its results. A kind is free to ignore it. It
        must ignore it if a subclass has replaced `approximation`.
        """

    @abstractmethod
    def weighting_work(self, settings: Phase2Settings, particles: int) -> float:
        """The work of one estimate V with so many particles. It must be above 0."""

    def draw_work(self, settings: Phase2Settings, particles: int, other_work: float) -> float:
        """All the work for one accepted draw, which the pilot trades against the noise of V.

        `other_work` is the part that does not depend on the particles: Phase 1's steps, and storing the trajectory.
        """
        return other_work + self.weighting_work(settings, particles)

    def task_work(self, settings: Phase2Settings, mode: np.ndarray) -> float:
        """The work of weighting one accepted draw, with the particles in `settings`.

        It only sizes tasks and blocks, and has no effect on any estimate. So it is the one work that may be timed.
        """
        return float(self.weighting_work(settings, int(settings.particles)))

    def relative_work(self, settings: Phase2Settings, key: int, indexes: np.ndarray) -> np.ndarray:
        """(draw,): the work of each of these accepted draws, as a multiple of the usual work.

        `indexes` are the draws' positions in one chain, and `key` names that chain's random streams in Phase 2.
        """
        return np.ones(len(indexes))

    @abstractmethod
    def memory(self) -> MemoryUse:
        """The memory that the estimators need, roughly, so that a run can keep within the machine's."""

    def pilot_options(self, settings: Phase2Settings, design_points: np.ndarray) -> list[PilotOption]:
        """The weightings among which the pilot chooses, the least noisy last. With none there is no pilot."""
        chosen = dataclasses.replace(settings, twisting="laplace") if settings.twisting == "auto" else settings
        return [PilotOption(chosen, chosen)]

    def misses_tails(self, settings: Phase2Settings, design_points: np.ndarray) -> bool:
        """Whether, at some design point, the particles seldom reach a part of the latent states' posterior."""
        return False

    def mesh_error(self, settings: Phase2Settings, design_points: np.ndarray, key: int) -> float:
        """How far the weighting's log L lies from that of continuous time, over the design points.

        It is 0 if the model has no mesh, or if the error is within the kind's tolerance, such as `MESH_TOLERANCE`.
        """
        return 0.0

    def trajectory_form(self, settings: Phase2Settings, mode: np.ndarray, seed: int) -> TrajectoryForm:
        """How this weighting's trajectories are to be stored. A kind may draw some at the `mode` to decide."""
        return TrajectoryForm()


def affordable_particles(weighter: Weighter, settings: Phase2Settings, work: float, counts: Iterable[int]) -> int:
    """The largest of these `counts` with which one estimate takes at most this `work`; 0 if there is none."""
    return max((count for count in counts if weighter.weighting_work(settings, count) <= work), default=0)


class PathSimulator(ForModel, Protocol):
    """The law of the latent states, for simulation and forecasts.

    In `simulate` and `signals`, `theta` is (draw, parameter), with the fixed parameters too. A signal is what a family
    sees of the latent state, here without the covariates' part, which `paths.with_covariates` adds.
    """

    @property
    def dimension(self) -> int:
        """The length of the whole latent state, including any lags that the results leave out."""
        return len(self.model.latent.states)

    def simulate(
        self, theta: np.ndarray, last: np.ndarray | None, first: int, level: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw the latent states from row `first` to the last row, on a mesh of this `level` if there is one.

        `last` is (draw, dimension): the whole latent state at row `first`, or None to draw from the model's start.
        Returns the latent states, (draw, time, stored component), and their signals, (draw, time, series).
        """
        raise NotImplementedError

    def signals(self, theta: np.ndarray, states: np.ndarray, first: int) -> np.ndarray:
        """(draw, time, series): the signals of known `states`, (draw, time, component), that begin at row `first`."""
        raise NotImplementedError

    def start_law(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The approximate posterior means and variances, given θ, of the quantities that are not in the chain.

        `theta` is (draw, free parameter). Both results are (draw, quantity): first the initial latent states in
        `latent.start`, and then the integrated coefficients. The default has no quantities.
        """
        return np.zeros((len(theta), 0)), np.zeros((len(theta), 0))

    def until(self, known: int, rows: int | None = None) -> Self:
        """A copy that sees only the first `known` rows of the data.

        Its trajectories go on as forecasts, to at least `rows` rows in all, or to the data's end if that is None.
        """
        if not self.traits.has_gaussian_states:
            rows = None  # a mesh depends on all the times, so no row can be dropped
        model = self.model.until(known, rows)
        anchor = self.anchor._replace(starts=self.anchor.starts[:, :rows].copy())
        return dataclasses.replace(self, model=model, anchor=anchor)  # type: ignore[type-var]


class Inference(Suitability, Approximator, Anchoring, Weighter, PathSimulator, Protocol):
    """One way of fitting a model: all the interfaces together."""
