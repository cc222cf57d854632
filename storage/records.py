"""The records that a run's store keeps as JSON attributes. Each field is stored under its name, or `_stored_as`.

Stored keys never change. Each record is in today's form, whichever release wrote it: `formats` reads the older ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NotRequired, TypedDict

from ismcmc.base.settings import Phase1Settings, Phase2Settings, Twisting

Matrix = list[list[float]]
#: What ended a run with a target ESS or a time limit.
StopReason = Literal["target_ess", "max_iterations", "max_seconds", "futile"]


def _stored_as(key: str, **options: Any) -> Any:
    return field(metadata={"key": key}, **options)


class ProposalRecord(TypedDict):
    """A mixture of t densities, and for the chains' own proposal also their random walk.

    The keys are the arguments of `new_mixture`, whose `Mixture` explains them.
    """

    weights: list[float]
    dfs: list[int]
    means: Matrix
    factors: list[Matrix]
    scales: list[int]
    knots: list[Matrix]
    powers: NotRequired[Matrix]  # this and the next are of formats 1 and 2
    origins: NotRequired[Matrix]
    directions: NotRequired[Matrix]
    walks: NotRequired[int]
    adapts: NotRequired[bool]


class SurrogateRecord(TypedDict):
    """With no `process` and no `patches`, there is no surrogate."""

    alone: bool  # it replaces L_a, and is not added to its log
    power: float  # of the posterior under it, which the chains sample
    top: float  # the highest log posterior among its estimates
    patches: list[dict[str, Any]]  # the local fits of format 2
    process: NotRequired[dict[str, Any]]  # the Gaussian process


def no_surrogate() -> SurrogateRecord:
    """The record of a run that takes L_a as it is."""
    return {"alone": False, "power": 1.0, "top": 0.0, "patches": []}


class AllocationRecord(TypedDict):
    """A state at z gets the usual particles times exp(slopes · (z − centre))."""

    centre: list[float]
    slopes: list[float]


class WarmUpRecord(TypedDict):
    """How the warm-up judged itself, and what it predicts of the chains."""

    rounds: int  # of the search for modes
    is_sure: bool  # that search ended by its rule, and not by its budget
    acceptance: float
    autocorrelation_time: float
    log_evidence: float | None  # the log marginal likelihood under the chains' target
    log_evidence_error: float
    was_hurried: bool  # it was cut short by `max_seconds`


@dataclass(frozen=True)
class Start:
    """All that the warm-up settles before a chain's first step."""

    mode: list[float]  # of the free parameters
    z: list[float]  # the same on the unconstrained scale
    factor: Matrix  # the Cholesky factor of the covariance there
    log_inflation: float | None  # log ε
    particles: int  # of a pseudo-marginal approximation; else 0
    noise_sd: float | None  # of its log
    modes: list[dict[str, Any]]  # the `Mode.record` of each, the heaviest first
    design_points: Matrix = _stored_as("probes")  # values of θ from all over the posterior. Format 1 has none
    surrogate: SurrogateRecord = _stored_as("learned", default_factory=no_surrogate)
    #: Rows of a parameter's index, a value far out in a tail, and the mass there.
    far_tails: Matrix = _stored_as("outskirts", default_factory=list)
    #: The modes under L_a itself, where there is a surrogate.
    approximate_modes: list[dict[str, Any]] = _stored_as("unlearned", default_factory=list)
    proposal: ProposalRecord | None = None  # formats 1 and 2 keep one with each chain instead
    chain_starts: Matrix = _stored_as("members", default_factory=list)  # values of z from the last SMC sample
    warmup: WarmUpRecord | None = None  # formats 1 and 2 have none
    round: int = 0  # how often the run has replaced its chains, each time for a better surrogate
    fewest_particles: int = 0  # that a correction may choose, since those of an earlier round gave heavy-tailed weights
    allocation: AllocationRecord | None = None  # of particles over θ, from the noise of the surrogate's estimates
    thinning: int = 1  # the Metropolis steps in one iteration of a chain

    @property
    def has_surrogate(self) -> bool:
        return bool(self.surrogate.get("process") or self.surrogate["patches"])


@dataclass(frozen=True)
class AnchorRecord:
    """The fields of `Anchor`, which explains them, but for its arrays. The defaults are what older formats did."""

    precise: bool = False
    divides_gaps: bool = False
    integrated: Sequence[str] = ()
    is_guided: bool = _stored_as("steers", default=True)
    smooths_logs: bool = False
    passes: int = 0
    tries: Sequence[int] = ()
    filter_noise: float = 0.0


@dataclass(frozen=True)
class FilterRecord:
    """The particle filter behind the exact estimates, as a pilot chose it."""

    particles: int
    twisting: Twisting
    log_weight_sd: float | None  # of log V at the mode, if it was measured
    mesh_error: float  # how far log L is from that of continuous time; 0 within the tolerance


@dataclass(frozen=True)
class Header:
    """What a run is, and what its warm-up found. These are the attributes of the store's root."""

    config: dict[str, Any]  # resolved, with the tables and keys of a config file
    versions: dict[str, str]  # of ismcmc, Python and the libraries
    data_sha256: str
    own_code: dict[str, str]  # the hash of each of the user's latents and families
    parameters: list[str]  # those that the chains sample
    priors: dict[str, str | float]  # each parameter's prior or value
    levels: dict[str, list[str]]  # of each column of categories
    prior_bounds: dict[str, list[float]]  # those that are the user's choice, and not the parameter's nature
    states: list[str]  # the names of the latent state's components
    rows: int
    time_unit: str | None
    shares: list[str]  # the parameters whose priors look like a proportion's
    laplace: bool  # L_a comes with a Gaussian law of the latent states
    anchor: AnchorRecord
    filter: FilterRecord | None  # of the samplers pm and da
    fell_back: bool  # to the bootstrap filter, since the model's own approximation failed
    notes: list[str]
    warnings: list[str]
    start: Start

    @property
    def phase1(self) -> Phase1Settings:
        """Format 1 lacks `learn` and `integrate`, and ran as if they were false."""
        return Phase1Settings(**{"learn": False, "integrate": False} | self.config["phase1"])

    @property
    def phase2(self) -> Phase2Settings:
        """Those that the run began with. Each correction has its own."""
        return Phase2Settings(**self.config["phase2"])


class MarginalLikelihoodRecord(TypedDict, total=False):
    """The normalising constant of the chains' target, or the `reason` why there is no estimate."""

    log: float
    draws: float  # the standard error that the independent draws bring
    chain: float  # and that which the chains bring
    reason: str
    goal: int  # the length of the chains behind it


@dataclass(frozen=True)
class Progress:
    """How far the chains are to go, and how they ended. These are the attributes of the group `chains`."""

    goal: int  # the iterations that each chain is to reach, with burn-in
    seconds: float = 0.0
    stopped: StopReason | None = None
    why: str = ""  # more iterations would not help, if it stopped as "futile"
    has_ended: bool = False  # once it has, no new round may replace the chains
    trail: Matrix = field(default_factory=list)  # the length after burn-in and the ESS, before each extension
    marginal_likelihood: MarginalLikelihoodRecord | None = _stored_as("evidence", default=None)


@dataclass(frozen=True)
class CorrectionRecord(FilterRecord):
    """A correction's lasting choices, and then its effort so far. These are the attributes of its group."""

    seed: int
    settings: Phase2Settings  # as given, and so perhaps with "auto"
    allocation: AllocationRecord | None  # of the particles over θ
    tries: list[int] | None  # of a bootstrap filter on each row; None for those of the anchor
    round: int
    misses_tails: bool  # the weighting seldom goes where a part of the latent states' posterior is
    work: float  # for one accepted draw, in nanoseconds of a typical core
    block_rows: int
    has_approx: bool  # it has the means of the latent states under L_a too
    trajectories: dict[str, Any] = field(default_factory=dict)  # the types and shapes of those arrays
    seconds: float = 0.0
    tasks: int = 0
    finished_blocks: list[int] = field(default_factory=list)  # of each chain, when it was last whole
    is_cut_short: bool = False  # by `max_seconds`


@dataclass(frozen=True)
class GroupsHeader:
    """The attributes of the root of a store of many series."""

    config: dict[str, Any]
    labels: list[str]
    notes: list[str]
    own_code: dict[str, str]
    versions: dict[str, str]
