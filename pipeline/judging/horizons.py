"""The mean errors of the forecasts so many rows ahead, beside those of a naive one."""

from typing import Any

import numpy as np

from ismcmc.judging.sweep import Records
from ismcmc.models.posterior import Posterior


def first_moves(model: Posterior) -> dict[str, int]:
    """For each covariate with a free coefficient, the first observed row at which it changes; else the row count."""
    data, found = model.data, {}
    seen = np.flatnonzero(np.isfinite(data.informative).any(axis=1))
    for column, (name, values) in enumerate(zip(data.covariate_names, data.covariates[seen].T, strict=True)):
        if any(betas[column] not in model.parameters.fixed for betas in model.betas):
            found[name] = int(np.append(seen[values != values[:1]], len(data.y))[0])
    return found


def _informed_from(model: Posterior) -> np.ndarray:
    """For each row, the rows that must be known for its forecast to rest on more than a coefficient's prior."""
    needed, columns = np.zeros(len(model.data.y), int), model.data.columns
    first = np.isfinite(model.data.informative).any(axis=1).argmax()
    for name, row in first_moves(model).items():
        needed = np.maximum(needed, (row + 1) * (columns[name] != columns[name][first]))
    return needed


def by_horizon(model: Posterior, records: Records, series: int, horizon: int, season: int) -> list[dict[str, Any]]:
    """The naive forecast is the latest known value at the same point of the season."""
    y, needed, found = model.data.informative[:, series], _informed_from(model), []
    for step in range(horizon):
        cases = []
        for known in range(min(records), len(y) - step):
            row, ahead = known + step, records[known]["ahead"][step][series]
            earlier = y[np.arange(row - season * (step // season + 1), -1, -season)]
            if ahead.get("crps") is not None and known >= needed[row] and len(earlier := earlier[np.isfinite(earlier)]):
                # A count on the interval's end is inside by the share of its probability that is.
                low, high = ahead["below"], ahead["up_to"]
                inside = (min(high, 0.975) - max(low, 0.025)) / (high - low) if high > low else 0.025 < low < 0.975
                cases.append([ahead["crps"], abs(y[row] - ahead["q50"]), abs(y[row] - earlier[0]), max(inside, 0)])
        if cases:
            means = zip(("crps", "mae", "naive_mae", "coverage"), np.mean(cases, axis=0).tolist(), strict=True)
            found.append({"horizon": step + 1, "forecasts": len(cases), **dict(means)})
    return found
