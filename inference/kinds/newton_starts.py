"""Where Newton's method sets out. If a density is not log-concave, the signals can have several modes."""

import numpy as np

from ismcmc.models.posterior import Posterior

_WINDOWS = (9, 41)
_NOTABLE = 0.2  # in log L_a; two runs that reach the same mode differ by less
_NEGLIGIBLE = 15.0


def is_log_concave(model: Posterior) -> bool:
    """As far as is known."""
    return all(family.is_log_concave for family in model.families)


def distinct(starts: np.ndarray) -> np.ndarray:
    return starts[np.sort(np.unique(starts.reshape(len(starts), -1), axis=0, return_index=True)[1])]


def first_starts(model: Posterior) -> np.ndarray:
    """(start, time, series). The data take every jump for a shift, and their running medians for outliers."""
    guess = model.first_guess()
    if is_log_concave(model):
        return guess[None]
    from scipy.ndimage import median_filter

    starts = np.repeat(guess[None], 1 + len(_WINDOWS), axis=0)
    for series, seen in enumerate(np.isfinite(model.data.informative).T):
        for start, window in zip(starts[1:], _WINDOWS, strict=True):
            if seen.any():
                start[seen, series] = median_filter(guess[seen, series], min(window, int(seen.sum())), mode="mirror")
    return distinct(starts)


def useful(values: np.ndarray) -> list[int]:
    """From log L_a by (start, θ): the first start, and as few others as reach the highest value at every θ."""
    kept = [0]
    with np.errstate(invalid="ignore"):
        while (gains := (values > values[kept].max(axis=0) + _NOTABLE).sum(axis=1)).any():
            kept.append(int(gains.argmax()))
    return kept


def have_rivals(values: np.ndarray) -> bool:
    """Whether at some θ two starts lead to different modes, or different starts win."""
    with np.errstate(invalid="ignore"):
        gaps = values.max(axis=0) - values
    return bool(((gaps > _NOTABLE) & (gaps < _NEGLIGIBLE)).any()) or len(useful(values)) > 1
