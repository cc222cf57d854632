"""The posterior mass in the far tails, which no chain may ever visit and which could yet move a mean.

The reducer uses it to judge whether the chains are long enough.
"""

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

#: The work spent on the importance sample. More sees rarer tails, and delays every run.
_WORK = 3e7
#: The fewest and the most batches in that sample, whatever their work.
_BATCHES = (2, 64)
#: The factor on the modes' sds, where no population was tempered from the prior.
_WIDENING = 3.0
#: The share of the sample that comes from wide densities. The rest is from the chains' proposal.
_WIDE_SHARE = 0.75
#: A bin with no more mass than this is not stored.
_LEAST_MASS = math.exp(-40)


def wide_sample(
    target: LogDensity, proposal: ProposalRecord, found: SearchResult, work: float, key: int
) -> tuple[np.ndarray, np.ndarray]:
    """An importance sample of the target: z (draw, coordinate), and normalised weights (draw,).

    Most of it is drawn from the search's tempered posteriors, which are wide. `work` is that of one evaluation.
    """
    laws = found.tempered or [mode._replace(factor=_WIDENING * mode.factor) for mode in found.modes]
    mixture = with_wide_densities(proposal, laws, _WIDE_SHARE)
    batches = int(np.clip(_WORK / work / BATCH, *_BATCHES))
    z, log_mixture = mixture_draws(new_mixture(**mixture), BATCH * batches, key)
    logs = target(z) - log_mixture
    is_alive = logs > -np.inf
    return z[is_alive], softmax(logs[is_alive]) if is_alive.any() else np.zeros(0)


@np.errstate(over="ignore", invalid="ignore")  # under a prior that reaches the end of floating point
def far_tails(inference: Inference, z: np.ndarray, masses: np.ndarray, members: np.ndarray) -> list[list[float]]:
    """The part of the importance sample (`z`, `masses`) that lies beyond the range of a population's `members`.

    For each parameter it is binned by the distance from the members' median, in bins that double in width. Returns
    [parameter's index, mean value, mass] for each bin.
    """
    draws = theta_at(inference, z)
    tails = []
    # A draw cannot really have more mass than one member, or the population would have had a member there.
    masses = np.minimum(masses, 1 / len(members))
    for index, seen in enumerate(theta_at(inference, members).T):
        is_far = (draws[:, index] < seen.min()) | (draws[:, index] > seen.max())
        values = draws[is_far, index]
        weights = masses[is_far]
        fractions, exponents = np.frexp(values - np.median(seen))
        sides = np.where(fractions > 0, 1, 0)  # above or below the median
        bins = np.unique(2 * exponents + sides, return_inverse=True)[1]
        for mass, moment in zip(np.bincount(bins, weights), np.bincount(bins, weights * values), strict=True):
            if mass > _LEAST_MASS and math.isfinite(moment):
                tails.append([index, float(moment / mass), float(mass)])
    return tails
