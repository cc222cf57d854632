"""The mass in the far tails, where no chain may ever go and which could yet move a mean. The reducer judges by it."""

import math

import numpy as np

from ismcmc.base.special import softmax
from ismcmc.inference.interfaces import Inference
from ismcmc.phase1.density import LogDensity
from ismcmc.phase1.proposal.densities import mixture_draws, new_mixture
from ismcmc.phase1.proposal.mixtures import with_wide_densities
from ismcmc.phase1.scale import theta_at
from ismcmc.phase1.warmup.search import SearchResult
from ismcmc.phase1.warmup.smc import BATCH
from ismcmc.storage.records import ProposalRecord

_WORK, _BATCHES = 3e7, (2, 64)
_WIDENING = 3.0  # of the modes' laws, where no population was tempered from the prior
_WIDE_SHARE = 0.75
_LEAST_MASS = math.exp(-40)


def wide_sample(
    target: LogDensity, proposal: ProposalRecord, found: SearchResult, work: float, key: int
) -> tuple[np.ndarray, np.ndarray]:
    """An importance sample of z, and its masses. Most of it is from the search's lower powers, which are wide."""
    laws = found.tempered or [mode._replace(factor=_WIDENING * mode.factor) for mode in found.modes]
    mixture = with_wide_densities(proposal, laws, _WIDE_SHARE)
    z, log_mixture = mixture_draws(new_mixture(**mixture), BATCH * int(np.clip(_WORK / work / BATCH, *_BATCHES)), key)
    logs = target(z) - log_mixture
    is_alive = logs > -np.inf
    return z[is_alive], softmax(logs[is_alive]) if is_alive.any() else np.zeros(0)


@np.errstate(over="ignore", invalid="ignore")  # under a prior that reaches the end of floating point
def far_tails(inference: Inference, z: np.ndarray, masses: np.ndarray, members: np.ndarray) -> list[list[float]]:
    """Of an importance sample, the part beyond a population's members, in bins whose distances double.

    Each is a parameter's index, a value and its mass.
    """
    draws = theta_at(inference, z)
    tails = []
    masses = np.minimum(masses, 1 / len(members))  # or the population would have had a member there
    for index, seen in enumerate(theta_at(inference, members).T):
        is_far = (draws[:, index] < seen.min()) | (draws[:, index] > seen.max())
        values = draws[is_far, index]
        weights = masses[is_far]
        fractions, exponents = np.frexp(values - np.median(seen))
        bins = np.unique(2 * exponents + (fractions > 0), return_inverse=True)[1]
        for mass, moment in zip(np.bincount(bins, weights), np.bincount(bins, weights * values), strict=True):
            if mass > _LEAST_MASS and math.isfinite(moment):
                tails.append([index, float(moment / mass), float(mass)])
    return tails
