"""The keys of a config's tables, with their defaults and limits.

None means "decided from the rest of the config".
"""

import math
from dataclasses import dataclass, field
from typing import Any, Literal, TypedDict

MOST_PARTICLES = 1_000_000
MOST_LEVEL = 24
MOST_ROWS = 2_000_000
MOST_DIMENSION = 400
DEFAULT_TARGET_ESS = 1000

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
    return [] if value is None else [value] if isinstance(value, str) else list(value)


def within(default: Any, low: float, high: float = math.inf) -> Any:
    return field(default=default, metadata={"low": low, "high": high})


@dataclass(frozen=True)
class DataSettings:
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
    latent: str | None = None
    family: str | list[str] | None = None
    period: int | None = within(None, 2)
    initial_variance: Variance | list[Variance] | None = within(None, 0)
    initial_state: float | None = None
    order: list[int] | None = within(None, 0, 50)


@dataclass(frozen=True)
class ComponentSettings:
    kind: str
    period: float | None = within(None, 2)
    harmonics: int | None = within(None, 1, MOST_DIMENSION // 2)
    order: list[int] | None = within(None, 0, 50)
    column: str | None = None
    series: str | list[str] | None = None


@dataclass(frozen=True)
class Phase1Settings:
    chains: int = within(4, 1, 1024)
    iterations: int | None = within(None, 2, 10**10)
    burnin: int | None = within(None, 0)
    target_ess: int | None = within(None, 1)
    max_iterations: int = within(1_000_000, 2, 10**10)
    max_seconds: float | None = within(None, 0.001)
    sampler: Sampler = "approximate"
    proposal: Proposal = "independence"
    approximation: Approximation | None = None
    level: int = within(4, 0, MOST_LEVEL)
    particles: Count = within("auto", 1, MOST_PARTICLES)
    inflation: float | None = within(None, 0, 1e300)
    tempering: float = within(1.0, 0.001, 1)
    learn: bool = True
    integrate: bool = True
    effort: float | None = within(None, 0.1, 1000)

    def first_goal(self, burnin: int, each: float = 2) -> int:
        """The iterations of each chain before the stopping rule first looks, if an effective draw takes `each`."""
        wanted = burnin + max(min(int(each * (self.target_ess or 0)), 40_000) // self.chains, 500)
        return self.iterations or min(wanted, self.max_iterations)


@dataclass(frozen=True)
class Phase2Settings:
    estimator: EstimatorName = "is2"
    weighting: Weighting | None = None
    particles: Count = within("auto", 1, MOST_PARTICLES)
    thin: int = within(1, 1)
    level: int = within(8, 0, MOST_LEVEL)
    resampling: Resampling = "systematic"
    resample_below: float = within(0.5, 0, 1)
    smoother: Smoother = "filter"
    twisting: Twisting = "auto"
    means: Means = "particles"
    states_per_task: Count = within("auto", 1)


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
