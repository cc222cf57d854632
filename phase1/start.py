"""All that the warm-up settles before a chain's first step. The store keeps it under these names."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ismcmc.inference.protocol import Inference
from ismcmc.phase1.scale import constrained, new_scale
from ismcmc.phase1.surrogate import NO_SURROGATE


@dataclass(frozen=True)
class Start:
    """The fields with defaults are absent from format 1, and those from `proposal` on from format 2."""

    mode: list[float]  # of the free parameters
    z: list[float]  # the same on the unconstrained scale
    factor: list[list[float]]  # the Cholesky factor of the covariance there
    log_inflation: float | None  # log ε
    particles: int  # of a pseudo-marginal approximation
    noise_sd: float | None  # of its log
    modes: list[dict[str, Any]] = field(default_factory=list)
    probes: list[list[float]] = field(default_factory=list)  # design points: values of θ from all over the posterior
    learned: dict[str, Any] = field(default_factory=NO_SURROGATE.copy)  # the surrogate
    outskirts: list[list[float]] = field(default_factory=list)  # far tails: a parameter's index, a value and its mass
    unlearned: list[dict[str, Any]] = field(default_factory=list)  # the modes before the surrogate
    proposal: dict[str, Any] = field(default_factory=dict)  # formats 1 and 2 keep it with each chain
    members: list[list[float]] = field(default_factory=list)  # of the last population, as z; the chains start there
    warmup: dict[str, Any] = field(default_factory=dict)  # how the warm-up judged itself
    round: int = 0  # the chains that the run has given up, each time for a better surrogate
    fewest_particles: int = 0  # that a correction may choose, since those of an earlier round gave heavy-tailed weights
    allocation: dict[str, Any] | None = None  # of particles over θ, from the noise of the surrogate's estimates
    thinning: int = 1  # the Metropolis steps in one iteration of a chain


def theta_at(inference: Inference, z: np.ndarray) -> np.ndarray:
    return constrained(new_scale(inference.model.parameters), z)[0]
