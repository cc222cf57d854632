"""Looking for corners of the posterior that a fitted proposal seldom reaches, with wider draws than a chain would make.

A chain that has been in none of them looks well, and its estimates lack their mass.
"""

from typing import Any

import numpy as np

from ismcmc.base.tasks import Pool
from ismcmc.kernels.random import root_key
from ismcmc.phase1.mixtures import with_component_at, with_wide_share
from ismcmc.phase1.proposals import density_rows, mixture_draws, new_mixture
from ismcmc.phase1.target import ChainPlan, log_target

_WORK, _FEWEST, _MOST = 1e7, 256, 2048
_WIDE_SHARE = 0.8


def mended(proposal: dict[str, Any], plan: ChainPlan, stage: int, pool: Pool | None) -> dict[str, Any] | None:
    """The proposal with a component for what it misses, or None if it misses nothing."""
    if (size := len(plan.start.z)) < 2 or not proposal["weights"]:  # the search has seen all of a line
        return None
    affordable = 0 if plan.filter else _WORK / plan.inference.approximation_work(plan.start.particles)
    count, key = int(np.clip(affordable, _FEWEST, _MOST)), root_key(plan.seed, "probing", stage)
    z, log_wide = mixture_draws(with_wide_share(proposal, _WIDE_SHARE), count, key)
    heights = log_target(plan, z, key, pool)
    if not (possible := np.isfinite(heights)).any():
        return None
    z, log_weights, heights = z[possible], (heights - log_wide)[possible], heights[possible]
    density_rows(new_mixture(**proposal), z, log_proposal := np.zeros(len(z)))
    log_total = np.logaddexp.reduce(log_weights)
    # Posterior over proposal is about the number of iterations for which a chain would stick.
    is_missed = heights - (log_total - np.log(count)) - log_proposal > np.log(size + 2)
    if not is_missed.any():
        return None
    return with_component_at(proposal, z[is_missed], np.exp(log_weights[is_missed] - log_weights[is_missed].max()))
