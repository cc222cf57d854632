"""All that is settled before a chain's first step. The store keeps it, so a resumed run does not search again."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from ismcmc.errors import InputError
from ismcmc.kernels.estimator import Estimator, evaluate
from ismcmc.kernels.random import root_key
from ismcmc.kernels.special import HALF_LOG_2PI
from ismcmc.models.estimators import Estimators, is_noisy
from ismcmc.models.failures import evaluate_named
from ismcmc.models.family import BuiltInFamily
from ismcmc.models.general import LatentModel
from ismcmc.models.pilot import tune_coarse
from ismcmc.models.posterior import Posterior
from ismcmc.phase1.mode import Surface, find_mode
from ismcmc.phase1.scale import Scale, constrained, new_scale
from ismcmc.settings import Phase1Settings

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


def _may_vanish(model: Posterior) -> bool:
    """Whether an estimate of L_a can be 0, against the paper's condition C4."""
    if isinstance(model.latent, LatentModel):
        return model.latent.noisy
    own_density = not model.families or not all(isinstance(family, BuiltInFamily) for family in model.families)
    return not model.is_linear and (own_density or getattr(model.latent, "name", "") == "own")


def find_start(model: Posterior, settings: Phase1Settings, seed: int) -> tuple[Start, np.ndarray]:
    """The start, and the signal from which Newton's method will set out at every θ."""
    scale, key = new_scale(model.parameters), root_key(seed, "search")
    newton_start = model.first_guess() if model.is_linear else np.zeros((0, 0))
    estimators = Estimators(model, settings, newton_start)
    particles = max(settings.particles, _SEARCH_PARTICLES) if isinstance(settings.particles, int) else _SEARCH_PARTICLES
    estimator = estimators.approximation(particles, searching=True)
    surface = _surface(model, estimator, scale, settings.tempering, particles, key)
    z, factor = find_mode(surface, model.parameters, scale, np.random.default_rng(key % 2**64), is_noisy(model))
    mode = constrained(scale, z[None])[0][0]

    log_evidence = surface(z[None])[0] + len(z) * HALF_LOG_2PI + np.log(np.diag(factor)).sum()
    start = Start(mode.tolist(), z.tolist(), factor.tolist(), None, 0, None)
    if model.is_linear:
        smoother = estimator.context.smoother
        newton_start = np.ascontiguousarray(smoother.point[..., 0] + smoother.change[..., 0])
        if not np.isfinite(evaluate(Estimators(model, settings, newton_start).approximation(), mode[None])[0]):
            raise InputError(
                "The Laplace approximation fails at its own mode. It needs a family whose density is positive and "
                "smooth at every signal. For one that is not, write the latent as a Simulator."
            )
    elif is_noisy(model):
        pilot = tune_coarse(estimators, mode, seed)
        start = dataclasses.replace(start, particles=pilot.particles, noise_sd=pilot.sd)
        if pilot.zero_share > _MOST_ZEROS and settings.sampler != "pm" and not settings.inflation:
            raise InputError(
                f"Near the posterior mode, {pilot.zero_share:.0%} of Phase 1's likelihood estimates are 0, with "
                f"{pilot.particles} particles. A chain that rejects them cannot be corrected (the paper's condition "
                "C4). Raise phase1.particles, or set phase1.inflation, at least to that share."
            )
    inflation = settings.inflation
    if inflation is None and settings.sampler != "pm" and _may_vanish(model):
        inflation = DEFAULT_INFLATION
    if inflation:
        start = dataclasses.replace(start, log_inflation=math.log(inflation) + float(log_evidence))
    return start, newton_start
