"""The normalising constant of the chain's target, by importance sampling from the fitted mixture."""

import numpy as np

from ismcmc.base.settings import Phase1Settings
from ismcmc.compiler.lanes import WIDTH
from ismcmc.inference.failures import evaluate_named
from ismcmc.models.posterior import Posterior
from ismcmc.phase1.metropolis import Target, softened
from ismcmc.phase1.proposals import Mixture, draw_rows
from ismcmc.phase1.scale import constrained


def evidence_draws(settings: Phase1Settings) -> int:
    """For each chain: a small part of what its burn-in costs, in which `da` seldom runs its filter."""
    every, least = (50, 256) if settings.sampler == "da" else (12, 512)
    return min(max((settings.burnin or 0) // every, least // settings.chains, 4), 4096)


def sample_evidence(model: Posterior, target: Target, mixture: Mixture, draws: int, key: int) -> list[float] | None:
    """The log of the estimate, and its standard error."""
    z, log_proposal = np.zeros((draws, mixture.means.shape[1])), np.zeros(draws)
    draw_rows(mixture, key, np.zeros(1, np.uint64), z, log_proposal)
    theta, log_prior = constrained(target.scale, z)
    rows, logs = np.flatnonzero(np.isfinite(log_prior)), np.full(draws, -np.inf)
    if target.has_second:
        for start in range(0, len(rows), WIDTH):  # the filter builds on the approximation of the same batch
            batch = rows[start : start + WIDTH]
            evaluate_named(model, target.first, theta[batch], target.first_particles, key)
            logs[batch] = evaluate_named(model, target.second, theta[batch], target.second_particles, key ^ start)
    else:
        values = evaluate_named(model, target.first, theta[rows], target.first_particles, key)
        logs[rows] = [softened.py_func(value, target.tempering, target.log_inflation) for value in values.tolist()]
    logs[rows] += log_prior[rows] - log_proposal[rows]
    if not np.isfinite(top := logs.max()):
        return None
    weights = np.exp(logs - top)
    return [float(top + np.log(weights.mean())), float(weights.std(ddof=1) / weights.mean() / draws**0.5)]
