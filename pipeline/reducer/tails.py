"""Tests for quantities whose mean or sd rests on a few draws in a tail. Arrays are (quantity, draw)."""

import numpy as np

from ismcmc.models.parameters.priors import Prior
from ismcmc.reducer.diagnostics import pareto_k
from ismcmc.reducer.estimates import NEARLY_ALL, mean_and_error, weighted_mean, weighted_quantiles

NO_VARIANCE = 0.5  # the Pareto k above which the variance is infinite
NO_MEAN = 0.7  # the conventional Pareto k above which no feasible sample estimates the mean well
#: The fields of an estimate that are left out where the tail is too heavy.
WITHHELD = ("mean", "sd", "mcse", "ess", "ci_low", "ci_high", "is_share")
# An sd is unstable if its relative error and the kurtosis both pass these. Lower limits would warn more often.
_ROUGH_SD = 0.05
_MOST_KURTOSIS = 150
_FEW = 10  # a tail is examined only if fewer effective draws than this decide the variance


def _is_nearly_constant(row: np.ndarray) -> bool:
    """Whether nearly all draws have one value, as the number infected has after an outbreak.

    Few draws decide the sd of such a quantity, though it has no heavy tail.
    """
    return bool(np.mean(row == np.median(row)) > NEARLY_ALL)


def tail_shapes(draws: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(quantity,): Pareto k of the deviations from the median, or 0 where many draws share the variance.

    That exception keeps a far mode of little mass from passing for a heavy tail. The result is the lesser k of the
    weighted and the unweighted deviations, since a tail that is only in the weights has its own warning.
    """
    alive = weights != 0
    shapes = np.zeros(len(draws))
    for quantity, row in enumerate(draws[:, alive].astype(float)):
        if np.isinf(row).any():
            shapes[quantity] = np.inf
            continue
        if np.isnan(row).any() or _is_nearly_constant(row):
            continue
        deviations = np.abs(row - np.median(row))
        if not deviations.any():
            continue
        weighted = deviations * np.abs(weights[alive])
        squares = (weighted / weighted.max()) ** 2
        # The second test is whether the effective number of the squares, (Σ s)² / Σ s², is below _FEW.
        if len(row) > 20 * _FEW and squares.sum() ** 2 < _FEW * (squares**2).sum():
            shapes[quantity] = min(pareto_k(values[values > 0]) or 0 for values in (weighted, deviations))
    return shapes


def has_variance(prior: Prior) -> bool:
    """Whether the prior's density falls faster than x⁻³ far out, as the posterior's then does too."""
    nearer, further = prior.density(np.array([1e30, 1e31]))
    return not further > 0.99e-3 * nearer


def keeps_prior_tail(prior: Prior, draws: np.ndarray, weights: np.ndarray) -> bool:
    """Whether the prior has no variance, and the posterior of one parameter has a heavy tail too.

    In a Pareto tail of shape k, the 99% quantile is 10^k times the 90% one. We compare those two because the most
    extreme draws can look light: the chain's approximation does not reach arbitrarily far.
    """
    if has_variance(prior):
        return False
    median = weighted_quantiles(draws[None], weights, [0.5])[0, 0]
    q90, q99 = weighted_quantiles(np.abs(draws - median)[None], weights, [0.9, 0.99])[:, 0]
    return bool(q99 > 10**NO_MEAN * q90)


def sd_errors(
    draws: np.ndarray, weights: np.ndarray, shares: np.ndarray, lengths: list[int], window: int
) -> np.ndarray:
    """(quantity,): the Monte Carlo error of each sd, over the sd; 0 for a nearly constant quantity.

    By the delta method it is half the relative error of the variance. The arrays are as in `estimates.summarise`.
    """
    draw_weights = (weights[:, None] * shares).ravel()
    deviations = np.where(draw_weights != 0, draws - weighted_mean(draws, draw_weights)[:, None], 0)
    deviations = deviations / np.maximum(np.abs(deviations).max(axis=1, keepdims=True), 1e-300)
    squares = (deviations.reshape(len(draws), *shares.shape) ** 2 * shares).sum(axis=2)
    variance, error, _ = mean_and_error(squares, weights, lengths, window)
    is_constant = np.array([_is_nearly_constant(row[draw_weights != 0]) for row in draws], bool)
    return np.divide(error, 2 * variance, np.zeros(len(draws)), where=(variance > 0) & ~is_constant)


@np.errstate(all="ignore")  # the kurtosis of a constant is 0 / 0
def kurtoses(draws: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(quantity,): the weighted kurtosis, which is 3 for a normal law; 0 for a constant."""
    deviations = np.where(weights != 0, draws - weighted_mean(draws, weights)[:, None], 0)
    squares = (deviations / np.abs(deviations).max(axis=1, keepdims=True)) ** 2
    return np.nan_to_num(weighted_mean(squares**2, weights) / weighted_mean(squares, weights) ** 2)


def has_unstable_sd(sd_error: float, draws: float, kurtosis: float) -> bool:
    """Whether an imprecise sd is decided by a rare, far region, which the chains may have seen only in part.

    A high kurtosis shows that. So does a relative `sd_error` that is large for so many effective `draws`: independent
    ones would give about √(kurtosis / (4 draws)), which we solve for the kurtosis.
    """
    return bool(sd_error > _ROUGH_SD and max(kurtosis, 4 * sd_error**2 * draws) > _MOST_KURTOSIS)


def why_withheld(what: str) -> str:
    """The warning that the mean and sd of `what` are left out."""
    return (
        f"The mean and sd of {what} are withheld: the tail is so heavy that they may not exist, and a few draws "
        "would decide them. Use the quantiles."
    )


def unseen_mean_shift(values: np.ndarray, masses: np.ndarray, draws: np.ndarray) -> float:
    """How far a mean would move if the sample had those `masses` whose `values` lie beyond all its `draws`."""
    beyond = (values < draws.min()) | (values > draws.max())
    return abs(float(masses[beyond] @ (values[beyond] - np.median(draws))))
