"""What a chain samples: the plan that all the chains share, and one thread's workspace for it."""

import math
from dataclasses import dataclass

import numpy as np

from ismcmc.base.settings import Phase2Settings
from ismcmc.base.tasks import Pool
from ismcmc.compiler.lanes import WIDTH
from ismcmc.inference.evaluation import Evaluator, Recipe
from ismcmc.inference.protocol import Inference
from ismcmc.kernels.estimator import flat_estimator
from ismcmc.phase1.learned import correct_rows, new_learned
from ismcmc.phase1.metropolis import Target, softened
from ismcmc.phase1.scale import constrained, new_scale
from ismcmc.phase1.start import Start

_ACCEPTANCE = 0.234


@dataclass(frozen=True)
class ChainPlan:
    inference: Inference
    start: Start
    seed: int
    filter: Phase2Settings | None  # of pm and da, with its particles decided
    filter_sd: float | None

    @property
    def log_inflation(self) -> float:
        return -math.inf if self.start.log_inflation is None else self.start.log_inflation

    @property
    def wanted_acceptance(self) -> float:
        """Of the walk. Noise in the likelihood caps it; aiming above the cap would shrink the steps to nothing."""
        walks_on_filter = self.inference.settings.sampler == "pm" and not self.inference.has_gaussian_states
        sd = self.filter_sd if walks_on_filter else self.start.noise_sd
        return min(_ACCEPTANCE, max(0.6 * math.erfc((sd or 0) / 2), 0.02))


def new_target(plan: ChainPlan) -> Target:
    inference, exact, alone = plan.inference, plan.filter, plan.start.learned["alone"]
    settings, model = inference.settings, inference.model
    exact_particles = int(exact.particles) if exact else 0
    if alone:
        first, particles, second = flat_estimator(model.parameters.blank), 0, None
    elif exact and settings.sampler == "pm" and not inference.has_gaussian_states:
        first, particles, second = inference.weighting(exact, exact_particles), exact_particles, None
    else:
        first, particles = inference.approximation(plan.start.particles), plan.start.particles
        second = exact and inference.weighting(exact, exact_particles, after=first)
    return Target(
        scale=new_scale(model.parameters),
        first=first,
        second=second or first,
        learned=new_learned(len(plan.start.z), **plan.start.learned),
        first_particles=particles,
        second_particles=exact_particles,
        accepts_on_first=settings.sampler != "pm" or second is None,
        has_second=second is not None,
        tempering=settings.tempering,
        log_inflation=plan.log_inflation,
        width=WIDTH if alone else inference.batch_width,
    )


def log_target(plan: ChainPlan, z: np.ndarray, key: int, pool: Pool | None = None) -> np.ndarray:
    """The log of the density that the chain samples, or of an unbiased estimate of it, at each row of z."""
    inference, start = plan.inference, plan.start
    theta, log_prior = constrained(new_scale(inference.model.parameters), z)
    rows, logs = np.flatnonzero(np.isfinite(log_prior)), np.full(len(z), -np.inf)
    recipe = Recipe(int(plan.filter.particles), plan.filter) if plan.filter else Recipe(start.particles)
    logs[rows] = 0.0 if start.learned["alone"] else Evaluator(inference, pool)(recipe, theta[rows], key)
    if not plan.filter:
        correct_rows(new_learned(z.shape[1], **start.learned), z, log_prior, logs)
        softening = inference.settings.tempering, plan.log_inflation
        logs[rows] = [softened.py_func(value, *softening) for value in logs[rows].tolist()]
    logs[rows] += log_prior[rows]
    return logs
