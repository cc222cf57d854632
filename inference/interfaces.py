"""What the rest of the package asks of a kind of inference. Each caller needs one of five small interfaces.

    Suitability      the config    which models and settings the kind takes
    Approximator     Phase 1       L_a, and its cost
    Anchoring        the warm-up   fixing L_a before the chains start
    Weighter         Phase 2       the unbiased estimate V, its cost, and what the pilot tries
    PathSimulator    forecasts     drawing latent states forward

`Inference` joins them. A kind subclasses it as a dataclass, gives its `traits`, writes the abstract methods, and
overrides a default only where it differs. Work is counted in nanoseconds of a typical core. It is never timed, so a
seed fixes every choice. An `Estimator` has its own workspace, and so belongs to one thread.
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

MESH_TOLERANCE = 0.03  # in the log likelihood. A posterior mean moves by at most so many sds


class Anchor(NamedTuple):
    """What is settled about L_a before the chains start, so that it is a function of θ alone. The store keeps it."""

    starts: np.ndarray = np.zeros((0, 0, 0))  # (start, time, series): the signals from which Newton's method sets out
    precise: bool = False  # the data may be far more precise than the state noise
    divides_gaps: bool = True  # a long gap between rows has more steps than a usual one
    integrated: Sequence[str] = ()  # the coefficients that L_a integrates out, which are then no part of the chain
    is_guided: bool = True  # a filter that the approximation twists does better than a blind one
    smooths_logs: bool = True  # the extended smoother follows the log of a state, where the latent offers that
    passes: int = 0  # at which an iterated smoother stops, if that has been seen to be enough
    tries: Sequence[int] = ()  # of a bootstrap filter's particles on each row; by default one
    filter_noise: float = 0.0  # the variance of that filter's log V with one try, times its particles, if measured


class UnfitError(Exception):
    """A kind's approximation fails on these data, so the run has to filter on a coarse mesh. Its text says how."""


class PilotOption(NamedTuple):
    """A way of weighting for the pilot to try."""

    chosen: Phase2Settings
    measured: Phase2Settings  # no dearer, and with about the same noise
    fewest_particles: int = 0


class TrajectoryForm(NamedTuple):
    dtype: str = "float64"
    draws: int = 1  # the paths kept for each state
    signed: bool = False  # whether their shares in the weight can be negative


class MemoryUse(NamedTuple):
    """Bytes on one thread."""

    per_row: int
    per_particle: int


class Traits(NamedTuple):
    """Facts about a kind, which a reader of a store can know without the model."""

    approximations: tuple[str, ...]  # its values of phase1.approximation, the default and closest first
    why_no_others: str  # ends the message that refuses another approximation or weighting
    second_opinion: str = "coarse"  # the approximation to check with, where this one's iteration does not converge
    batch_width: int = 1  # the values of θ whose L_a costs no more than one's
    has_gaussian_states: bool = False  # L_a comes with a law of the states, on which weightings build
    has_twisting: bool = False  # the approximation can twist Phase 2's filter
    chain_has_states: bool = False  # an estimate of L_a comes with a trajectory, which the chain stores
    has_dynamics: bool = True  # the states are in time, and can be simulated
    is_bootstrap: bool = False  # its filters are bootstrap filters, whose particles move without seeing the data
    has_fallback: bool = False  # the approximation "coarse" suits its models too
    takes_surrogate: bool = True  # the warm-up may add one to its L_a
    holds_gil: bool = False
    search_slowness: float = 1.0  # the work of L_a while searching for modes, over its usual work
    fewest_particles: int = 0  # that the pilot may choose for a noisy approximation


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
    def suits(model: Posterior) -> bool: ...

    @staticmethod
    def is_preferred(model: Posterior) -> bool:
        """Whether it may be the default of a model that it suits."""
        return True

    @property
    @abstractmethod
    def weightings(self) -> tuple[str, ...]:
        """The values of phase2.weighting that fit the model, the default first."""

    def check(self, settings: Phase2Settings) -> None:
        """Refuse what this kind alone cannot do."""
        if self.model.has_exact_series:
            raise InputError(
                "An sd_obs of 0 needs linear-Gaussian dynamics, and phase2.weighting = 'psi' or 'spdk': no simulated "
                "particle would meet the data. Give it a value above 0."
            )

    def why_no_density(self, settings: Phase2Settings) -> str:
        """Why the backward smoothers have no transition density to use; empty if they have."""
        return "this latent can only be simulated"

    @property
    def remarks(self) -> list[str]:
        """On how the model was compiled."""
        return []


class Approximator(ForModel, Protocol):
    """The approximate likelihood L_a, which Phase 1 samples under."""

    @abstractmethod
    def approximation(self, particles: int = 0, searching: bool = False) -> Estimator:
        """L_a or its estimate. While `searching` for the mode there is no anchor yet, and it has to be smooth."""

    @abstractmethod
    def approximation_work(self, particles: int = 0) -> float: ...

    @property
    @abstractmethod
    def is_noisy(self) -> bool:
        """Whether Phase 1 sees only an estimate of L_a."""

    @property
    def may_vanish(self) -> bool:
        """Whether that estimate can be 0, against the paper's condition C4."""
        return False

    @property
    def chain_particles(self) -> int | str:
        """Those of a noisy approximation, or "auto" for the pilot to choose."""
        return self.settings.particles


class Anchoring(ForModel, Protocol):
    """How the warm-up fixes L_a. A method that gives `Self` returns a changed copy."""

    def reduced(self) -> Self:
        """Itself with every parameter integrated out that can be. Its `model` then has fewer free ones."""
        return self

    def more_stable(self, ends: np.ndarray, design_points: np.ndarray) -> Self | None:
        """Itself in a slower form, if the usual one fails at the θ where climbs ended, or at those of the posterior."""
        return None

    def anchored(self, modes: np.ndarray, design_points: np.ndarray) -> Self:
        """Itself with its anchor, from θ at the posterior's modes, the heaviest first, and from all over it.

        It may raise `UnfitError`.
        """
        return self

    def with_tries(self, design_points: np.ndarray, key: int) -> Self:
        """Itself with the `Anchor.tries` that suit these values of θ. They change no expectation, only the noise."""
        return self

    def surrogate_weighting(self, settings: Phase2Settings) -> Phase2Settings | None:
        """The weighting whose estimates correct L_a before the chains start; None if there is nothing to learn."""
        return None

    def is_same_filter(self, settings: Phase2Settings) -> bool:
        """Whether a noisy L_a is the very filter of this weighting, and so no cheaper."""
        return False

    def precompile(self) -> None:
        """Make the estimators that a run is likely to need, if that takes no anchor, so that they compile together."""


class Weighter(ForModel, Protocol):
    """The unbiased estimate V of the likelihood, which Phase 2 weights with."""

    @abstractmethod
    def weighting(self, settings: Phase2Settings, most_particles: int, after: Estimator | None = None) -> Estimator:
        """V. `after` is an approximation that is always prepared first, whose work may then be shared."""

    @abstractmethod
    def weighting_work(self, settings: Phase2Settings, particles: int) -> float: ...

    def state_work(self, settings: Phase2Settings, particles: int, other_work: float) -> float:
        """All the work for one accepted state, of which `other_work` does not depend on the particles."""
        return other_work + self.weighting_work(settings, particles)

    def task_work(self, settings: Phase2Settings, mode: np.ndarray) -> float:
        """For one state. It sizes tasks and blocks and has no effect on any estimate, so it alone may be timed."""
        return float(self.weighting_work(settings, int(settings.particles)))

    def relative_work(self, settings: Phase2Settings, key: int, indexes: np.ndarray) -> np.ndarray:
        """For each of these states of a chain, where that of a usual one is 1."""
        return np.ones(len(indexes))

    @abstractmethod
    def memory(self) -> MemoryUse: ...

    def pilot_options(self, settings: Phase2Settings, design_points: np.ndarray) -> list[PilotOption]:
        """The pilot chooses among these, of which the last is the least noisy. With none there is no pilot."""
        chosen = dataclasses.replace(settings, twisting="laplace") if settings.twisting == "auto" else settings
        return [PilotOption(chosen, chosen)]

    def misses_tails(self, settings: Phase2Settings, design_points: np.ndarray) -> bool:
        """Whether, at some of these values of θ, the weighting seldom goes where a part of the states' posterior is."""
        return False

    def mesh_error(self, settings: Phase2Settings, design_points: np.ndarray, key: int) -> float:
        """How far the weighting's log L is from that of continuous time, over these θ; 0 within the tolerance."""
        return 0.0

    def trajectory_form(self, settings: Phase2Settings, mode: np.ndarray, seed: int) -> TrajectoryForm:
        return TrajectoryForm()


def affordable_particles(weighter: Weighter, settings: Phase2Settings, work: float, counts: Iterable[int]) -> int:
    """The largest of these `counts` with which one estimate takes at most this `work`; 0 if there is none."""
    return max((count for count in counts if weighter.weighting_work(settings, count) <= work), default=0)


class PathSimulator(ForModel, Protocol):
    """The latent states' law. Arrays are (draw, time, …), and θ is (draw, parameter), the fixed ones included."""

    @property
    def dimension(self) -> int:
        """Of the whole state, lags included."""
        return len(self.model.latent.states)

    def simulate(
        self, theta: np.ndarray, last: np.ndarray | None, first: int, level: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The states from row `first` on, and their signals. `last` is the whole state at that row, if it is known."""
        raise NotImplementedError

    def signals(self, theta: np.ndarray, states: np.ndarray, first: int) -> np.ndarray:
        """Of states that are known at some rows from `first` on."""
        raise NotImplementedError

    def start_law(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row of the free θ, the approximate means and variances of the states in `latent.start`, and then
        of the integrated coefficients.
        """
        return np.zeros((len(theta), 0)), np.zeros((len(theta), 0))

    def until(self, known: int, rows: int | None = None) -> Self:
        """Itself given only the first `known` rows. Its paths go on as forecasts, for `rows` in all or for more."""
        rows, starts = (
            rows if self.traits.has_gaussian_states else None,
            self.anchor.starts,
        )  # a mesh depends on all the times
        changes = {
            "model": self.model.until(known, rows),
            "anchor": self.anchor._replace(starts=starts[:, :rows].copy()),
        }
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


class Inference(Suitability, Approximator, Anchoring, Weighter, PathSimulator, Protocol):
    """One way of fitting a model: all the interfaces together."""
