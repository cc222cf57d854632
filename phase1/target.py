"""What a chain samples: the plan that all the chains share, and one thread's workspace for it."""

import math
from dataclasses import dataclass

import numpy as np

from ismcmc.base.settings import Phase2Settings
from ismcmc.compiler.lanes import WIDTH
from ismcmc.inference.failures import evaluate_named
from ismcmc.inference.protocol import Inference
from ismcmc.kernels.estimator import flat_estimator
from ismcmc.models.posterior import Posterior
from ismcmc.phase1.learned import correct_rows, new_learned
from ismcmc.phase1.metropolis import Target, softened
from ismcmc.phase1.scale import constrained, new_scale
from ismcmc.phase1.start import Start


@dataclass(frozen=True)
class ChainPlan:
    inference: Inference
    start: Start
    seed: int
    filter: Phase2Settings | None  # of pm and da, with its particles decided
    filter_sd: float | None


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
        log_inflation=-math.inf if plan.start.log_inflation is None else plan.start.log_inflation,
        width=WIDTH if alone else inference.batch_width,
    )


def log_target(model: Posterior, target: Target, z: np.ndarray, key: int) -> np.ndarray:
    """The log of the density that the chain samples, or of an unbiased estimate of it, at each row of z."""
    theta, log_prior = constrained(target.scale, z)
    rows, logs = np.flatnonzero(np.isfinite(log_prior)), np.full(len(z), -np.inf)
    if target.has_second:
        for start in range(0, len(rows), WIDTH):  # the filter builds on the approximation of the same batch
            batch = rows[start : start + WIDTH]
            evaluate_named(model, target.first, theta[batch], target.first_particles, key)
            logs[batch] = evaluate_named(model, target.second, theta[batch], target.second_particles, key ^ start)
    else:
        logs[rows] = evaluate_named(model, target.first, theta[rows], target.first_particles, key)
        correct_rows(target.learned, z, log_prior, logs)
        logs[rows] = [softened.py_func(value, target.tempering, target.log_inflation) for value in logs[rows].tolist()]
    logs[rows] += log_prior[rows]
    return logs
