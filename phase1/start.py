"""All that is settled before a chain's first step. The store keeps it, so a resumed run does not search again."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.inference.failures import evaluate_named
from ismcmc.inference.pilot import tune_chain
from ismcmc.inference.protocol import Inference
from ismcmc.kernels.estimator import Estimator
from ismcmc.kernels.random import root_key
from ismcmc.kernels.special import HALF_LOG_2PI
from ismcmc.models.posterior import Posterior
from ismcmc.phase1.mode import Surface, find_mode
from ismcmc.phase1.scale import Scale, constrained, new_scale

DEFAULT_INFLATION = 0.001
_SEARCH_PARTICLES = 256
_MOST_ZEROS = 0.03


@dataclass(frozen=True)
class Start:
    mode: list[float]  # of the free parameters
    z: list[float]  # the same on the unconstrained scale
    factor: list[list[float]]  # the Cholesky factor of the covariance there
    log_inflation: float | None  # log ε
    particles: int  # of a pseudo-marginal approximation
    noise_sd: float | None  # of its log


def _surface(
    model: Posterior, estimator: Estimator, scale: Scale, tempering: float, particles: int, key: int
) -> Surface:
    def log_posterior(z: np.ndarray) -> np.ndarray:
        theta, heights = constrained(scale, z)
        possible = np.isfinite(heights)
        heights[possible] += tempering * evaluate_named(model, estimator, theta[possible], particles, key, True)
        return np.where(possible, heights, -np.inf)

    return log_posterior


def find_start(inference: Inference, seed: int) -> tuple[Start, Inference]:
    """The start, and the inference anchored there."""
    model, settings = inference.model, inference.settings
    scale, key = new_scale(model.parameters), root_key(seed, "search")
    particles = max(settings.particles, _SEARCH_PARTICLES) if isinstance(settings.particles, int) else _SEARCH_PARTICLES
    estimator = inference.approximation(particles, searching=True)
    surface = _surface(model, estimator, scale, settings.tempering, particles, key)
    z, factor = find_mode(surface, model.parameters, scale, np.random.default_rng(key % 2**64), inference.is_noisy)
    mode = constrained(scale, z[None])[0][0]

    log_evidence = surface(z[None])[0] + len(z) * HALF_LOG_2PI + np.log(np.diag(factor)).sum()
    start = Start(mode.tolist(), z.tolist(), factor.tolist(), None, 0, None)
    inference = inference.anchored(estimator, mode)
    if inference.is_noisy:
        pilot = tune_chain(inference, mode, seed)
        start = dataclasses.replace(start, particles=pilot.particles, noise_sd=pilot.sd)
        if pilot.zero_share > _MOST_ZEROS and settings.sampler != "pm" and not settings.inflation:
            raise InputError(
                f"Near the posterior mode, {pilot.zero_share:.0%} of Phase 1's likelihood estimates are 0, with "
                f"{pilot.particles} particles. A chain that rejects them cannot be corrected (the paper's condition "
                "C4). Raise phase1.particles, or set phase1.inflation, at least to that share."
            )
    inflation = settings.inflation
    if inflation is None and settings.sampler != "pm" and inference.may_vanish:
        inflation = DEFAULT_INFLATION
    if inflation:
        start = dataclasses.replace(start, log_inflation=math.log(inflation) + float(log_evidence))
    return start, inference
