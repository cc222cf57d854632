"""R-hat for the chains; and for the weights, their tail index and their effective number."""

import functools
import math

import numpy as np

from ismcmc.base.special import normal_quantiles
from ismcmc.storage.chain import JumpChain

_RHAT_DRAWS = 40_000  # longer chains are thinned to about so many iterations in all, to bound the cost of ranking


@functools.lru_cache(1)
def _rank_scores(count: int) -> np.ndarray:
    """The normal scores of the ranks 1, 1.5, 2 … count, which all the parameters share. Ties give the halves."""
    return normal_quantiles((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Each draw replaced by the normal score of its rank among all of them. Tied draws share their mean rank."""
    _, positions, counts = np.unique(draws, return_inverse=True, return_counts=True)
    twice_ranks = 2 * np.cumsum(counts) - (counts - 1)
    return _rank_scores(draws.size)[twice_ranks - 2][positions].reshape(draws.shape)


def _split_rhat(halves: np.ndarray) -> float:
    """R-hat of (half chain, iteration): √(pooled variance / variance within). Infinite if no half ever moves."""
    length = halves.shape[1]
    within = halves.var(axis=1, ddof=1).mean()
    if np.ptp(halves, axis=1).max() == 0:
        return math.inf
    return math.sqrt((length - 1) / length + halves.mean(axis=1).var(ddof=1) / within)


def rhats(chains: list[JumpChain]) -> list[float]:
    """Rank-normalised split R-hat of each parameter (Vehtari, Gelman, Simpson, Carpenter and Bürkner 2021).

    It is the larger of the values for the draws and for their distances from the median, the folded form. The chains
    must have equally many iterations.
    """
    iterations = int(chains[0].holding.sum())
    half = min(iterations, max(_RHAT_DRAWS // len(chains), 1000)) // 2
    if half < 2:
        return [math.inf] * chains[0].theta.shape[1]
    # R-hat needs the Markov chain and not the jump chain, so we take θ at evenly spaced iterations.
    times = np.arange(2 * half) * iterations // (2 * half)
    draws = np.array([chain.theta[np.searchsorted(np.cumsum(chain.holding), times, "right")] for chain in chains])
    results = []
    for parameter in np.moveaxis(draws, 2, 0):
        halves = parameter.reshape(-1, half)
        folded = np.abs(halves - np.median(halves))
        results.append(max(_split_rhat(_normal_scores(halves)), _split_rhat(_normal_scores(folded))))
    return results


def pareto_k(ratios: np.ndarray) -> float | None:
    """The shape k of a generalised Pareto fit to the largest |ratios|, by the method of Zhang and Stephens (2009).

    Above 0.5 their variance is infinite. The result is None where the ratios are too few, or the largest take few
    values. The length of the tail and the prior on k are those of Pareto smoothed importance sampling.
    """
    count = int(min(len(ratios) / 5, 3 * math.sqrt(len(ratios))))
    if count < 5:
        return None
    largest = np.sort(np.partition(np.abs(ratios), -count - 1)[-count - 1 :])
    levels, firsts, ties = np.unique(largest, return_index=True, return_counts=True)
    if len(levels) < 6:
        return None
    # Tied values are spread over the gap above them: ties at the threshold would pass for a very heavy tail.
    largest = np.interp(np.arange(count + 1), firsts, levels) if ties.max() > 1 else largest
    excess = largest[1:] - largest[0]
    quartile = excess[int(count / 4 + 0.5) - 1]
    if excess[-1] < 1e-6 * largest[-1]:
        return None
    quartile = max(quartile, 1e-100 * excess[-1])
    # The estimate of the rate, −k / scale, is its mean over a grid, weighted by the profile likelihood.
    grid = 30 + math.isqrt(count)
    rates = 1 / excess[-1] + (1 - np.sqrt(grid / (np.arange(grid) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    profile = count * (np.log(-rates / shapes) - shapes - 1)
    posterior = np.exp(profile - profile.max())
    shape = np.log1p(-(rates * posterior).sum() / posterior.sum() * excess).mean()
    return float((count * shape + 5) / (count + 10))  # a weak prior at 0.5 steadies a short tail


def effective_count(weights: np.ndarray) -> float:
    """(Σ w)² / Σ w²: the number of equally weighted, independent draws that these weights are worth."""
    return float(weights.sum() ** 2 / (weights * weights).sum())
