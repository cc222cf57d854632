"""Quantities whose mean or sd rests on a few draws. Arrays are (quantity, draw)."""

import numpy as np

from ismcmc.models.parameters.priors import Prior
from ismcmc.reducer.diagnostics import pareto_k
from ismcmc.reducer.estimates import NEARLY_ALL, mean_and_error, weighted_mean, weighted_quantiles

NO_VARIANCE, NO_MEAN = 0.5, 0.7  # Pareto k; beyond the second, no sample that can be had pins the mean
WITHHELD = ("mean", "sd", "mcse", "ess", "ci_low", "ci_high", "is_share")
_ROUGH_SD, _MOST_KURTOSIS = 0.05, 150
_FEW = 10  # effective draws behind a variance


def _is_nearly_constant(row: np.ndarray) -> bool:
    """As the infected after an outbreak, or a regime that is all but certain. Few draws decide its sd, and no tail."""
    return bool(np.mean(row == np.median(row)) > NEARLY_ALL)


def tail_shapes(draws: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Pareto k of each quantity's weighted deviations, or 0 where many draws share its variance.

    The second test keeps a far, light mode from passing for a heavy tail. A tail that is only in the weights is not
    the quantity's, and has its own warning.
    """
    alive = weights != 0
    shapes = np.zeros(len(draws))
    for quantity, row in enumerate(draws[:, alive].astype(float)):
        if np.isinf(row).any():
            shapes[quantity] = np.inf
        elif not (np.isnan(row).any() or _is_nearly_constant(row)) and (gaps := np.abs(row - np.median(row))).any():
            sizes = gaps * np.abs(weights[alive])
            squares = (sizes / sizes.max()) ** 2
            if len(row) > 20 * _FEW and squares.sum() ** 2 < _FEW * (squares**2).sum():
                shapes[quantity] = min(pareto_k(values[values > 0]) or 0 for values in (sizes, gaps))
    return shapes


def has_variance(prior: Prior) -> bool:
    """Whether its density falls faster than the inverse cube, far out. Then so does the posterior's."""
    nearer, further = prior.density(np.array([1e30, 1e31]))
    return not further > 0.99e-3 * nearer


def keeps_prior_tail(prior: Prior, draws: np.ndarray, weights: np.ndarray) -> bool:
    """Whether the prior has no variance, and the posterior is as heavy over the quantiles that a sample reaches well.

    Its very end can look light, because the chain's approximation ends somewhere.
    """
    if has_variance(prior):
        return False
    middle = weighted_quantiles(draws[None], weights, [0.5])[0, 0]
    ninth, last = weighted_quantiles(np.abs(draws - middle)[None], weights, [0.9, 0.99])[:, 0]
    return bool(last > 10**NO_MEAN * ninth)


def sd_errors(
    draws: np.ndarray, weights: np.ndarray, shares: np.ndarray, lengths: list[int], window: int
) -> np.ndarray:
    """The Monte Carlo error of each sd, over the sd; 0 for a nearly constant quantity."""
    draw_weights = (weights[:, None] * shares).ravel()
    gaps = np.where(draw_weights != 0, draws - weighted_mean(draws, draw_weights)[:, None], 0)
    gaps = gaps / np.maximum(np.abs(gaps).max(axis=1, keepdims=True), 1e-300)
    squares = (gaps.reshape(len(draws), *shares.shape) ** 2 * shares).sum(axis=2)
    variance, error, _ = mean_and_error(squares, weights, lengths, window)
    counts = np.array([_is_nearly_constant(row[draw_weights != 0]) for row in draws], bool)
    return np.divide(error, 2 * variance, np.zeros(len(draws)), where=(variance > 0) & ~counts)


@np.errstate(all="ignore")  # a constant has none
def kurtoses(draws: np.ndarray, weights: np.ndarray) -> np.ndarray:
    gaps = np.where(weights != 0, draws - weighted_mean(draws, weights)[:, None], 0)
    squares = (gaps / np.abs(gaps).max(axis=1, keepdims=True)) ** 2
    return np.nan_to_num(weighted_mean(squares**2, weights) / weighted_mean(squares, weights) ** 2)


def never_settles(sd_error: float, draws: float, kurtosis: float) -> bool:
    """Whether a rough sd is decided by a rare, far region, which may be half seen.

    The kurtosis shows that. So does an error that is large for so many draws, where a chain seldom got there.
    """
    return bool(sd_error > _ROUGH_SD and max(kurtosis, 4 * sd_error**2 * draws) > _MOST_KURTOSIS)


def why_withheld(what: str) -> str:
    return (
        f"The mean and sd of {what} are withheld: the tail is so heavy that they may not exist, and a few draws "
        "would decide them. Use the quantiles."
    )


def unseen_pull(values: np.ndarray, masses: np.ndarray, draws: np.ndarray) -> float:
    """How far the mean would move if these masses, where they lie beyond every draw, were in the sample."""
    beyond = (values < draws.min()) | (values > draws.max())
    return abs(float(masses[beyond] @ (values[beyond] - np.median(draws))))
