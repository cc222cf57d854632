"""What is kept of one forecast, from its weighted draws."""

from typing import Any

import numpy as np

from ismcmc.reducer.estimates import QUANTILES, weighted_mean, weighted_quantiles
from ismcmc.reducer.summary import plain

COVERAGES = (50, 80, 95)
_EDGE = 2.5e-4  # the quantile as far out as the draws can tell


def forecast_record(draws: np.ndarray, weights: np.ndarray, y: float) -> dict[str, float | None]:
    """Its quantiles and, where y is known, the chances `below` it and `up_to` it, and the CRPS."""
    usable = (weights > 0) & ~np.isnan(draws)
    if not usable.any():
        return {}
    order = np.argsort(draws[usable], kind="stable")
    x = draws[usable][order]
    chances = np.append(0, np.cumsum(weights[usable][order]))
    chances /= chances[-1]
    levels = QUANTILES | {"lowest": _EDGE, "highest": 1 - _EDGE}
    found = {name: x[np.searchsorted(chances[1:], level)] for name, level in levels.items()}
    if not np.isnan(y):
        found |= {name: chances[np.searchsorted(x, y, side)] for name, side in (("below", "left"), ("up_to", "right"))}  # type: ignore[call-overload]
        # ∫ (F(x) − 1{x ≥ y})² dx, in which the edges count for nothing unless a draw has overflowed.
        x = np.clip(x, found["lowest"], found["highest"])
        with np.errstate(all="ignore"):
            under = np.diff(np.minimum(x, y))
            over = np.diff(np.maximum(x, y))
            within = (under * chances[1:-1] ** 2 + over * (1 - chances[1:-1]) ** 2).sum()
            found["crps"] = within + max(x[0] - y, 0) + max(y - x[-1], 0)
    return {name: plain(value) for name, value in found.items()}


def state_records(means: np.ndarray, draws: np.ndarray, weights: np.ndarray) -> list[dict[str, Any]]:
    """For each column of (draw, component). The draws are independent."""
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
