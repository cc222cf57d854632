"""The keys of `[model]`, `[phase1]` and `[phase2]`, with their defaults and limits.

Like `errors`, this module imports nothing of ours. None means "decided from the rest of the config".
"""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

MOST_PARTICLES = 1_000_000
MOST_LEVEL = 24
MOST_ROWS = 2_000_000
MOST_DIMENSION = 400
DEFAULT_TARGET_ESS = 1000


def within(default: Any, low: float, high: float = math.inf) -> Any:
    return field(default=default, metadata={"low": low, "high": high})


@dataclass(frozen=True)
class DataSettings:
    path: str | None = None
    y: str | list[str] | None = None
    time: str | None = None
    covariates: str | list[str] | None = None
    exposure: str | list[str] | None = None
    trials: str | list[str] | None = None
    inputs: str | list[str] | None = None


@dataclass(frozen=True)
class ModelSettings:
    latent: str | None = None
    family: str | list[str] | None = None
    period: int | None = within(None, 2)
    initial_variance: float | list[float] | None = within(None, 0)
    initial_state: float | None = None
    order: list[int] | None = within(None, 0, 50)


@dataclass(frozen=True)
class Phase1Settings:
    chains: int = within(4, 1, 1024)
    iterations: int | None = within(None, 2, 10**10)
    burnin: int | None = within(None, 0)
    target_ess: int | None = within(None, 1)
    max_iterations: int = within(1_000_000, 2, 10**10)
    sampler: Literal["approximate", "pm", "da"] = "approximate"
    proposal: Literal["independence", "ram"] = "independence"
    approximation: Literal["local", "global", "coarse", "own"] | None = None
    level: int = within(4, 0, MOST_LEVEL)
    particles: int | Literal["auto"] = within("auto", 1, MOST_PARTICLES)
    inflation: float | None = within(None, 0, 1e300)
    tempering: float = within(1.0, 0.001, 1)


@dataclass(frozen=True)
class Phase2Settings:
    estimator: Literal["is2", "is1", "simple", "approximate"] = "is2"
    weighting: Literal["psi", "spdk", "bsf", "multilevel", "own"] | None = None
    particles: int | Literal["auto"] = within("auto", 1, MOST_PARTICLES)
    thin: int = within(1, 1)
    level: int = within(8, 0, MOST_LEVEL)
    resampling: Literal["systematic", "stratified", "residual", "multinomial"] = "systematic"
    resample_below: float = within(0.5, 0, 1)
    smoother: Literal["filter", "backward_sampling", "forward_backward"] = "filter"
    twisting: Literal["auto", "fitted", "laplace"] = "auto"
    means: Literal["particles", "trajectory"] = "particles"
    states_per_task: int | Literal["auto"] = within("auto", 1)
