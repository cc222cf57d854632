"""The mean errors of the forecasts at each horizon, beside those of a naive forecast.

A forecast that rests on nothing but a coefficient's prior is left out, since it would dominate the means.
"""

from typing import Any

import numpy as np

from ismcmc.assessment.sweep import Records
from ismcmc.models.posterior import Posterior


def _estimated_columns(model: Posterior) -> dict[str, np.ndarray]:
    """By name, the columns of the data whose effect has to be estimated, each of shape (row,).

    These are the covariates with a coefficient that is not fixed, and the multipliers. A column of categories also
    gives the sum of its dummies, which changes where the baseline category, which has no dummy, comes or goes.
    """
    data = model.data
    fixed = model.parameters.fixed
    covariates = enumerate(zip(data.covariate_names, data.covariates.T, strict=True))
    columns = {name: values for i, (name, values) in covariates if any(own[i] not in fixed for own in model.betas)}
    for group in dict.fromkeys(data.groups[name] for name in columns if name in data.groups):
        columns[group] = np.sum([values for name, values in columns.items() if data.groups.get(name) == group], axis=0)
    return columns | data.multipliers


def first_moves(model: Posterior) -> dict[str, int]:
    """For each column with an estimated effect, the first observed row at which it differs from its first value.

    Before that row, the data say nothing of the effect. Rows are counted from 0, and a constant column is left out.
    """
    seen = np.flatnonzero(np.isfinite(model.data.informative).any(axis=1))
    moves = {name: seen[values[seen] != values[seen[:1]]] for name, values in _estimated_columns(model).items()}
    return {name: int(rows[0]) for name, rows in moves.items() if len(rows)}


def _informed_from(model: Posterior) -> np.ndarray:
    """(row,): how many rows must be known for each row's forecast to rest on more than a coefficient's prior."""
    needed = np.zeros(len(model.data.y), int)
    columns = _estimated_columns(model)
    first = np.isfinite(model.data.informative).any(axis=1).argmax()
    for name, row in first_moves(model).items():
        has_moved = columns[name] != columns[name][first]
        needed = np.maximum(needed, np.where(has_moved, row + 1, 0))
    return needed


def _share_covered(forecast: dict[str, Any]) -> float:
    """1 if y is in the forecast's central 95% interval, and 0 if not.

    A count on the interval's end is inside by the share of its probability that is.
    """
    low = forecast["below"]
    high = forecast["up_to"]
    if high > low:
        return max((min(high, 0.975) - max(low, 0.025)) / (high - low), 0)
    return 1.0 if 0.025 < low < 0.975 else 0.0


def by_horizon(model: Posterior, records: Records, series: int, horizon: int, season: int) -> list[dict[str, Any]]:
    """For each horizon from 1 to `horizon` that has forecasts: their count, mean CRPS, mean errors and 95% coverage.

    `mae` is the mean absolute error of the forecast's median. `naive_mae` is that of the naive forecast, which is the
    latest known value at the same point of a season of `season` rows.
    """
    y = model.data.informative[:, series]
    needed = _informed_from(model)
    entries = []
    for step in range(horizon):
        cases = []
        for known in range(min(records), len(y) - step):
            row = known + step
            forecast = records[known]["ahead"][step][series]
            if forecast.get("crps") is None or known < needed[row]:
                continue
            latest_known = row - season * (step // season + 1)
            earlier = y[np.arange(latest_known, -1, -season)]  # at this point of the season, the latest first
            earlier = earlier[np.isfinite(earlier)]
            if len(earlier):
                error = abs(y[row] - forecast["q50"])
                naive_error = abs(y[row] - earlier[0])
                cases.append([forecast["crps"], error, naive_error, _share_covered(forecast)])
        if cases:
            means = zip(("crps", "mae", "naive_mae", "coverage"), np.mean(cases, axis=0).tolist(), strict=True)
            entries.append({"horizon": step + 1, "forecasts": len(cases), **dict(means)})
    return entries
