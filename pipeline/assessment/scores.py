"""The summaries that a check stores of a forecast and of the filtered latent states, from their weighted draws."""

from typing import Any

import numpy as np

from ismcmc.reducer.estimates import QUANTILES, weighted_mean, weighted_quantiles
from ismcmc.reducer.summary import plain

COVERAGES = (50, 80, 95)  # the central intervals whose coverage is reported, in percent
_EDGE = 2.5e-4  # the outermost quantile that a few thousand draws can estimate; a round figure


def forecast_record(draws: np.ndarray, weights: np.ndarray, y: float) -> dict[str, float | None]:
    """The summary of one forecast, from `draws` and `weights` of shape (draw,). It is empty if no draw is usable.

    It has the usual quantiles, and the outermost ones as `lowest` and `highest`. Unless y is NaN, it also has `below` =
    P(Y < y), `up_to` = P(Y ≤ y) and `crps`, the continuous ranked probability score.
    """
    usable = (weights > 0) & ~np.isnan(draws)
    if not usable.any():
        return {}
    order = np.argsort(draws[usable], kind="stable")
    x = draws[usable][order]
    cdf = np.append(0, np.cumsum(weights[usable][order]))
    cdf /= cdf[-1]
    levels = QUANTILES | {"lowest": _EDGE, "highest": 1 - _EDGE}
    found = {name: x[np.searchsorted(cdf[1:], level)] for name, level in levels.items()}
    if not np.isnan(y):
        found["below"] = cdf[np.searchsorted(x, y, "left")]
        found["up_to"] = cdf[np.searchsorted(x, y, "right")]
        # CRPS = ∫ (F(x) − 1{x ≥ y})² dx, a sum over the gaps between the sorted draws. Clipping them to the outermost
        # quantiles hardly changes it, unless a draw has overflowed.
        x = np.clip(x, found["lowest"], found["highest"])
        with np.errstate(all="ignore"):
            under = np.diff(np.minimum(x, y))
            over = np.diff(np.maximum(x, y))
            within = (under * cdf[1:-1] ** 2 + over * (1 - cdf[1:-1]) ** 2).sum()
            found["crps"] = within + max(x[0] - y, 0) + max(y - x[-1], 0)
    return {name: plain(value) for name, value in found.items()}


def state_records(means: np.ndarray, draws: np.ndarray, weights: np.ndarray) -> list[dict[str, Any]]:
    """For each component of the latent state: its mean, sd, Monte Carlo error and quantiles.

    `means` and `draws` are (draw, component): the mean given each θ, and one value drawn given it. `weights` is
    (draw,). The draws are independent, so the error is that of self-normalised importance sampling.
    """
    alive = weights > 0
    means = means[alive].T
    draws = draws[alive].T
    weights = weights[alive]
    with np.errstate(all="ignore"):
        mean = weighted_mean(means, weights)
        columns = {
            "mean": mean,
            "sd": np.sqrt(weighted_mean((draws - mean[:, None]) ** 2, weights)),
            "mcse": np.sqrt((((means - mean[:, None]) * weights) ** 2).sum(axis=1)) / weights.sum(),
            **dict(zip(QUANTILES, weighted_quantiles(draws, weights, list(QUANTILES.values())), strict=True)),
        }
    return [{field: plain(values[i]) for field, values in columns.items()} for i in range(len(mean))]
