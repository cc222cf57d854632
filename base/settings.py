"""The keys of a config's tables, with their defaults and limits. docs/config.md explains each key.

A value of None means that the key was not given. Where it is needed, it is decided from the rest of the config.
"""

import math
from dataclasses import dataclass, field
from typing import Any, Literal, TypedDict

# The limits that docs/config.md lists. They are round figures, which refuse at once an input that would otherwise
# exhaust the memory or the user's time.
MOST_PARTICLES = 1_000_000
MOST_LEVEL = 24  # of a time mesh, which has 2^level steps
MOST_ROWS = 2_000_000  # of the data
MOST_DIMENSION = 400  # of the latent state, with its lags
#: The effective sample size at which a run stops by default. It is a convention, and makes the Monte Carlo error of a
#: mean about 3% of the posterior sd. Halving that error takes four times the work.
DEFAULT_TARGET_ESS = 1000
# Bounds on the first length of the chains after burn-in. Both are round figures.
_MOST_FIRST_ITERATIONS = 40_000  # of all chains together, so that a pessimistic prediction wastes little
_FEWEST_FIRST_ITERATIONS = 500  # of each chain, so that the stopping rule has enough to estimate an ESS from

Sampler = Literal["approximate", "pm", "da"]
Proposal = Literal["independence", "ram"]
Approximation = Literal["local", "global", "coarse", "extended", "deterministic", "own"]
EstimatorName = Literal["is2", "is1", "simple", "approximate"]
Weighting = Literal["psi", "spdk", "bsf", "multilevel", "own"]
Resampling = Literal["systematic", "stratified", "residual", "multinomial"]
Smoother = Literal["filter", "backward_sampling", "forward_backward"]
Twisting = Literal["auto", "fitted", "laplace", "mixed", "none"]
Means = Literal["particles", "trajectory"]
Count = int | Literal["auto"]
Variance = float | Literal["diffuse"]


def listed(value: str | list[str] | None) -> list[str]:
    """Return the value of a key that takes no name, one name or several, as a new list."""
    if value is None:
        return []
    return [value] if isinstance(value, str) else list(value)


def bounded_field(default: Any, low: float, high: float = math.inf) -> Any:
    """Return a dataclass field with this default, whose value `schema.build` requires to lie in [low, high]."""
    return field(default=default, metadata={"low": low, "high": high})


@dataclass(frozen=True)
class DataSettings:
    """The keys of `[data]` that name the table and give its columns their roles. docs/data.md explains them."""

    path: str | None = None
    y: str | list[str] | None = None
    time: str | list[str] | None = None
    covariates: str | list[str] | None = None
    exposure: str | list[str] | None = None
    trials: str | list[str] | None = None
    inputs: str | list[str] | None = None
    categories: str | list[str] | None = None
    holidays: str | None = None
    mean_covariates: str | list[str] | None = None
    group: str | None = None
    time_unit: Literal["day", "week", "month", "year"] | None = None


@dataclass(frozen=True)
class ModelSettings:
    """The keys of `[model]`: the latent process and the family of the observations. docs/models.md explains them."""

    latent: str | None = None
    family: str | list[str] | None = None
    period: int | None = bounded_field(None, 2)
    initial_variance: Variance | list[Variance] | None = bounded_field(None, 0)
    initial_state: float | None = None
    order: list[int] | None = bounded_field(None, 0, 50)


@dataclass(frozen=True)
class ComponentSettings:
    """The keys of a `[components.NAME]` table: one term of a latent process that is a sum of components."""

    kind: str
    period: float | None = bounded_field(None, 2)
    harmonics: int | None = bounded_field(None, 1, MOST_DIMENSION // 2)
    order: list[int] | None = bounded_field(None, 0, 50)
    column: str | None = None
    series: str | list[str] | None = None


@dataclass(frozen=True)
class Phase1Settings:
    """The keys of `[phase1]`: the approximation L_a, the warm-up and the chains."""

    chains: int = bounded_field(4, 1, 1024)
    iterations: int | None = bounded_field(None, 2, 10**10)
    burnin: int | None = bounded_field(None, 0)
    target_ess: int | None = bounded_field(None, 1)
    max_iterations: int = bounded_field(1_000_000, 2, 10**10)
    max_seconds: float | None = bounded_field(None, 0.001)
    sampler: Sampler = "approximate"
    proposal: Proposal = "independence"
    approximation: Approximation | None = None
    level: int = bounded_field(4, 0, MOST_LEVEL)
    particles: Count = bounded_field("auto", 1, MOST_PARTICLES)
    inflation: float | None = bounded_field(None, 0, 1e300)
    tempering: float = bounded_field(1.0, 0.001, 1)
    learn: bool = True  # whether a surrogate may be fitted where L_a is poor
    integrate: bool = True  # whether L_a integrates out the coefficients that have normal priors
    effort: float | None = bounded_field(None, 0.1, 1000)

    def first_goal(self, burnin: int, each: float = 2) -> int:
        """Return the iterations of each chain, burn-in included, after which the stopping rule is first applied.

        That is `iterations` if it is given. Otherwise the chains together get `each` × `target_ess` iterations after
        burn-in, within bounds, where `each` is the predicted number of iterations for one effective draw.
        """
        in_all = min(int(each * (self.target_ess or 0)), _MOST_FIRST_ITERATIONS)
        wanted = burnin + max(in_all // self.chains, _FEWEST_FIRST_ITERATIONS)
        return self.iterations or min(wanted, self.max_iterations)


@dataclass(frozen=True)
class Phase2Settings:
    """The keys of `[phase2]`: the estimator, and the particle filter that gives the unbiased likelihood estimate V."""

    estimator: EstimatorName = "is2"
    weighting: Weighting | None = None
    particles: Count = bounded_field("auto", 1, MOST_PARTICLES)
    thin: int = bounded_field(1, 1)
    level: int = bounded_field(8, 0, MOST_LEVEL)
    resampling: Resampling = "systematic"
    resample_below: float = bounded_field(0.5, 0, 1)
    smoother: Smoother = "filter"
    twisting: Twisting = "auto"
    means: Means = "particles"
    states_per_task: Count = bounded_field("auto", 1)


class Phase1Options(TypedDict, total=False):
    """The keys of the config's ``[phase1]``, as ``phase1=`` takes them. docs/config.md explains each.

    Examples
    --------
    >>> import ismcmc
    >>> longer: ismcmc.Phase1Options = {"chains": 8, "target_ess": 4000}
    """

    chains: int
    iterations: int | None
    burnin: int | None
    target_ess: int | None
    max_iterations: int
    max_seconds: float | None
    sampler: Sampler
    proposal: Proposal
    approximation: Approximation | None
    level: int
    particles: Count
    inflation: float | None
    tempering: float
    learn: bool
    integrate: bool
    effort: float | None


class Phase2Options(TypedDict, total=False):
    """The keys of the config's ``[phase2]``, as ``phase2=`` takes them. docs/config.md explains each.

    Examples
    --------
    >>> import ismcmc
    >>> bootstrap: ismcmc.Phase2Options = {"weighting": "bsf", "particles": 200}
    """

    estimator: EstimatorName
    weighting: Weighting | None
    particles: Count
    thin: int
    level: int
    resampling: Resampling
    resample_below: float
    smoother: Smoother
    twisting: Twisting
    means: Means
    states_per_task: Count
