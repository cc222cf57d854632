"""The typed records that a store keeps as JSON attributes.

A field is stored under its own name, unless `_stored_as` gives another key. Stored keys never change. Each record has
the current form, whichever release wrote it, because `formats` converts the older ones as it reads them.

θ is the vector of the parameters that the chains sample, and z is θ on the unconstrained scale. L_a is the approximate
likelihood, and V the unbiased estimate of the true likelihood L.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NotRequired, TypedDict

from ismcmc.base.settings import Phase1Settings, Phase2Settings, Twisting

Matrix = list[list[float]]
#: Why a run with a target ESS or a time limit ended. "futile" means that more iterations would not reach the target.
StopReason = Literal["target_ess", "max_iterations", "max_seconds", "futile"]


def _stored_as(key: str, **options: Any) -> Any:
    """Return a dataclass field that is stored under `key` and not under its name. `options` go to `field`."""
    return field(metadata={"key": key}, **options)


class ProposalRecord(TypedDict):
    """A mixture of multivariate t densities for z. The chains' own proposal also describes their random walk.

    A component is a t density either on z itself or on a transformed scale, on which the marginal laws near its mode
    are nearly normal. The keys are the arguments of `new_mixture`; see `Mixture` in phase1/proposal/densities.py.
    """

    weights: list[float]  # (component,): the mixture's probabilities
    dfs: list[int]  # (component,): the degrees of freedom
    means: Matrix  # (component, parameter): the locations, each on its component's scale
    factors: list[Matrix]  # (component, parameter, parameter): the Cholesky factors of the scale matrices
    scales: list[int]  # (component,): the index of the transformed scale, or −1 for z itself
    knots: list[Matrix]  # (scale, parameter, knot): the z that a piecewise linear scale maps to fixed normal scores
    #: (scale, parameter). Formats 1 and 2 have a Box-Cox scale instead of knots: (exp(power (z − origin)) − 1) / power.
    powers: NotRequired[Matrix]
    origins: NotRequired[Matrix]  # (scale, parameter): the origins in that formula
    directions: NotRequired[Matrix]  # (direction, parameter): the random walk's; with none, it takes normal steps
    walks: NotRequired[int]  # the random-walk steps in each cycle of proposals; the rest are independence proposals
    adapts: NotRequired[bool]  # whether the random walk adapts its covariance during burn-in


class SurrogateRecord(TypedDict):
    """The function, fitted to exact likelihood estimates, that is added to log L_a or replaces it.

    If there is no `process` and `patches` is empty, the run has no surrogate. docs/surrogate.md describes the fit.
    """

    alone: bool  # true if it replaces log L_a, and false if it is added to log L_a
    power: float  # the chains sample the posterior under the surrogate raised to this power; below 1, that widens it
    top: float  # the highest log posterior density among the estimates, which the power leaves unchanged
    patches: list[dict[str, Any]]  # the local fits that were the surrogate in format 2
    process: NotRequired[dict[str, Any]]  # the fitted Gaussian process, which is the surrogate in format 3


def no_surrogate() -> SurrogateRecord:
    """Return the record of a run that uses L_a unchanged."""
    return {"alone": False, "power": 1.0, "top": 0.0, "patches": []}


class AllocationRecord(TypedDict):
    """How the number of particles varies over θ, so that the filter gets more where it is noisy.

    An accepted draw at z gets the usual number times exp(slopes · (z − centre)), within the bounds that
    inference/allocation.py sets.
    """

    centre: list[float]  # (parameter,): the z that gets the usual number
    slopes: list[float]  # (parameter,): the gradient in z of the log of the number


class WarmUpRecord(TypedDict):
    """The warm-up's diagnostics, and its predictions for the chains."""

    rounds: int  # the repetitions of the search for modes, which have nothing to do with `Start.round`
    is_sure: bool  # false if the last repetition still found a new mode, so that there may be others
    acceptance: float  # the predicted probability that an iteration moves a chain
    autocorrelation_time: float  # the predicted iterations for one effective draw
    #: The warm-up's estimate of the log marginal likelihood under the chains' target; None for the sampler "da".
    log_evidence: float | None
    log_evidence_error: float  # the standard error of that estimate
    was_hurried: bool  # whether `max_seconds` cut the warm-up short


@dataclass(frozen=True)
class Start:
    """Everything that the warm-up fixes before the chains' first step."""

    mode: list[float]  # (parameter,): θ at the highest point of the posterior that the warm-up found
    z: list[float]  # (parameter,): the same point on the unconstrained scale
    factor: Matrix  # (parameter, parameter): the Cholesky factor of the covariance of z at the heaviest mode
    log_inflation: float | None  # log ε, where the chains use L_a + ε for L_a; None if ε = 0
    particles: int  # of the filter that estimates L_a, where L_a is a noisy estimate; otherwise 0
    noise_sd: float | None  # the sd of the log of that estimate, if it was measured
    modes: list[dict[str, Any]]  # each mode's "z", "factor" and "log_mass", from `Mode.record`, the heaviest first
    #: (point, parameter): values of θ from all over the posterior, at which pilots run. Format 1 has none.
    design_points: Matrix = _stored_as("probes")
    #: The fitted surrogate, or `no_surrogate()`.
    surrogate: SurrogateRecord = _stored_as("learned", default_factory=no_surrogate)
    #: (bin, 3): the posterior mass in tails that the chains may never visit. A row has a parameter's index, its mean
    #: value in the bin, and the bin's mass.
    far_tails: Matrix = _stored_as("outskirts", default_factory=list)
    #: Where there is a surrogate, the modes under L_a without it, in the form of `modes`.
    approximate_modes: list[dict[str, Any]] = _stored_as("unlearned", default_factory=list)
    proposal: ProposalRecord | None = None  # of all the chains; formats 1 and 2 keep one with each chain instead
    #: (point, parameter): values of z from the warm-up's last SMC sample, at which the chains start.
    chain_starts: Matrix = _stored_as("members", default_factory=list)
    warmup: WarmUpRecord | None = None  # the warm-up's diagnostics; formats 1 and 2 have none
    round: int = 0  # how often the run has replaced its chains, each time for a better surrogate
    #: The fewest particles that a correction may choose. It is raised when a round has given heavy-tailed weights.
    fewest_particles: int = 0
    allocation: AllocationRecord | None = None  # of particles over θ, from the noise of the surrogate's estimates
    thinning: int = 1  # the Metropolis steps in one iteration of a chain

    @property
    def has_surrogate(self) -> bool:
        """Whether a surrogate of either format was fitted."""
        return bool(self.surrogate.get("process") or self.surrogate["patches"])


@dataclass(frozen=True)
class AnchorRecord:
    """What the warm-up fixes about L_a: the fields of `Anchor`, in inference/interfaces.py, other than its array.

    The defaults are what the releases did that stored no such field.
    """

    precise: bool = False  # the data may be far more precise than the state noise, so the square-root smoother is used
    divides_gaps: bool = False  # a long gap between two rows gets more steps of the mesh than a usual one
    integrated: Sequence[str] = ()  # the coefficients that L_a integrates out, which the chains then do not sample
    #: Whether the filter that the approximation guides did better than the bootstrap filter.
    is_guided: bool = _stored_as("steers", default=True)
    smooths_logs: bool = False  # the extended smoother works on the log of a latent state, where the model offers that
    passes: int = 0  # after which an iterated smoother stops, if so few were seen to be enough; otherwise 0
    tries: Sequence[int] = ()  # (row,): the tries of each particle of a bootstrap filter; empty for one on every row
    filter_noise: float = 0.0  # particles × Var(log V) of that filter with one try; 0 if it was not measured


@dataclass(frozen=True)
class FilterRecord:
    """The particle filter that gives the unbiased likelihood estimates V, as a pilot chose it."""

    particles: int  # m, the usual number for one estimate
    twisting: Twisting  # the value of `phase2.twisting` that is used
    log_weight_sd: float | None  # the sd of log V at the mode, if it was measured
    mesh_error: float  # how far log L on the mesh is from that in continuous time; 0 if within the tolerance


@dataclass(frozen=True)
class Header:
    """The definition of a run, and what its warm-up found. These are the attributes of the store's root."""

    config: dict[str, Any]  # the tables and keys of a config file, with the defaults filled in
    versions: dict[str, str]  # of ismcmc, Python and the libraries
    data_sha256: str  # a digest of the data, by which a resumed run knows that they have not changed
    own_code: dict[str, str]  # a hash of each latent and family that the user wrote
    parameters: list[str]  # the names of the parameters that the chains sample, in the order of θ
    priors: dict[str, str | float]  # each parameter's prior, or its value if it is fixed
    levels: dict[str, list[str]]  # the levels of each categorical column
    #: For each parameter, the ends of its prior's support that the user chose, and that its domain does not impose.
    prior_bounds: dict[str, list[float]]
    states: list[str]  # the names of the latent state's components
    rows: int  # the time points of a trajectory
    time_unit: str | None  # the unit of time in which rates are given, if there is one
    shares: list[str]  # the parameters whose priors look like a proportion's, so that a bound of 1 may be natural
    laplace: bool  # whether L_a comes with a Gaussian approximation of the latent states
    anchor: AnchorRecord  # what is fixed about L_a
    filter: FilterRecord | None  # the filter that the chains run under the samplers "pm" and "da"; otherwise None
    fell_back: bool  # whether the model's own approximation failed, and the bootstrap filter of "coarse" replaced it
    notes: list[str]  # remarks for the user, from reading the data and setting up the run
    warnings: list[str]  # the warnings that were known before the chains began
    start: Start  # the result of the warm-up

    @property
    def phase1(self) -> Phase1Settings:
        """The run's `[phase1]` settings. Format 1 lacks `learn` and `integrate`, and ran as if they were false."""
        return Phase1Settings(**{"learn": False, "integrate": False} | self.config["phase1"])

    @property
    def phase2(self) -> Phase2Settings:
        """The `[phase2]` settings that the run began with. Each correction also stores its own."""
        return Phase2Settings(**self.config["phase2"])


class MarginalLikelihoodRecord(TypedDict, total=False):
    """An estimate of the normalising constant of the chains' target, or the `reason` why there is none.

    It comes from bridge sampling between the chains and independent draws from a proposal, so its error has two parts.
    """

    log: float  # the log of the estimate
    draws: float  # the part of the standard error of `log` that comes from the independent draws
    chain: float  # the part that comes from the chains; the two add in squares
    reason: str  # for the user, where there is no estimate
    goal: int  # the `Progress.goal` of the chains that it was computed from


@dataclass(frozen=True)
class Progress:
    """How long the chains are to be, and how they ended. These are the attributes of the group `chains`."""

    goal: int  # the iterations that each chain is to reach, burn-in included
    seconds: float = 0.0  # the time spent on the chains so far
    stopped: StopReason | None = None  # why the run ended, if it had a target ESS or a time limit
    why: str = ""  # if it stopped as "futile", the reason why more iterations would not help
    has_ended: bool = False  # whether the run has ended once, after which no new round may replace the chains
    #: (extension, 2): the chains' length after burn-in and their ESS, just before each extension.
    trail: Matrix = field(default_factory=list)
    #: The marginal likelihood under the chains' target, once it has been estimated.
    marginal_likelihood: MarginalLikelihoodRecord | None = _stored_as("evidence", default=None)


@dataclass(frozen=True)
class CorrectionRecord(FilterRecord):
    """The attributes of a correction's group: the choices fixed when it was created, and then its progress."""

    seed: int  # from which each accepted draw's random stream is derived
    settings: Phase2Settings  # as the user gave them, and so perhaps with "auto"
    allocation: AllocationRecord | None  # of the particles over θ; None for the same number everywhere
    tries: list[int] | None  # (row,): the tries of a bootstrap filter's particles; None for those of the anchor
    round: int  # the `Start.round` of the chains that it weights
    misses_tails: bool  # whether the filter's particles seldom reach some part of the latent states' posterior
    work: float  # the counted cost of one accepted draw, in nanoseconds of a typical core
    block_rows: int  # the weighted draws in one block, which is the unit of writing and of sharing out among shards
    has_approx: bool  # whether it also stores `approx_sum`, for the means of the latent states under L_a
    trajectories: dict[str, Any] = field(default_factory=dict)  # `describe_variables` of its trajectory arrays
    seconds: float = 0.0  # the time spent on it so far, summed over runs and shards
    tasks: int = 0  # the tasks run for it so far
    finished_blocks: list[int] = field(default_factory=list)  # (chain,): the blocks it had when it was last complete
    is_cut_short: bool = False  # whether `max_seconds` stopped it before it was complete


@dataclass(frozen=True)
class GroupsHeader:
    """The attributes of the root of a store of many series."""

    config: dict[str, Any]  # the config that all the series share
    labels: list[str]  # each series' value in the column `data.group`
    notes: list[str]  # remarks for the user on the run as a whole
    own_code: dict[str, str]  # a hash of each latent and family that the user wrote
    versions: dict[str, str]  # the version of ismcmc that made the store, under the key "ismcmc"
