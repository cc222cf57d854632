"""The signals from which Newton's method starts.

If an observation density is not log-concave, the signals' posterior can have several modes, and each needs a start.
"""

import numpy as np

from ismcmc.models.posterior import Posterior

_WINDOWS = (9, 41)  # the observations in each running median: one ignores short runs of outliers, and one long runs
_NOTABLE = 0.2  # two starts that lead to the same mode differ by less than this in log L_a
_NEGLIGIBLE = 15.0  # a mode whose log L_a is so far below the best has no mass to speak of


def is_log_concave(model: Posterior) -> bool:
    """Whether every family is known to be log-concave in its signal, so that the signals have one mode."""
    return all(family.is_log_concave for family in model.families)


def distinct_starts(starts: np.ndarray) -> np.ndarray:
    """(start, time, series): the starts in their order, without repeats."""
    return starts[np.sort(np.unique(starts.reshape(len(starts), -1), axis=0, return_index=True)[1])]


def first_starts(model: Posterior) -> np.ndarray:
    """(start, time, series): the starts to use before the warm-up has found the modes.

    The first follows the data, and so explains a sudden change as a shift of the signal. Unless the model is
    log-concave there are also its running medians, which explain a brief change as outliers.
    """
    guess = model.first_guess()
    if is_log_concave(model):
        return guess[None]
    from scipy.ndimage import median_filter

    starts = np.repeat(guess[None], 1 + len(_WINDOWS), axis=0)
    for series, seen in enumerate(np.isfinite(model.data.informative).T):
        for start, window in zip(starts[1:], _WINDOWS, strict=True):
            if seen.any():
                start[seen, series] = median_filter(guess[seen, series], min(window, int(seen.sum())), mode="mirror")
    return distinct_starts(starts)


def useful_starts(log_likelihoods: np.ndarray) -> list[int]:
    """The indexes of the first start, and of enough others to reach the highest L_a at every θ.

    `log_likelihoods` is (start, point): log L_a from each start. The others are chosen greedily.
    """
    kept = [0]
    with np.errstate(invalid="ignore"):
        while (gains := (log_likelihoods > log_likelihoods[kept].max(axis=0) + _NOTABLE).sum(axis=1)).any():
            kept.append(int(gains.argmax()))
    return kept


def have_competing_modes(log_likelihoods: np.ndarray) -> bool:
    """Whether at some θ two starts lead to different modes that both matter, or a later start wins.

    `log_likelihoods` is (start, point): log L_a from each start.
    """
    with np.errstate(invalid="ignore"):
        gaps = log_likelihoods.max(axis=0) - log_likelihoods
    return bool(((gaps > _NOTABLE) & (gaps < _NEGLIGIBLE)).any()) or len(useful_starts(log_likelihoods)) > 1
