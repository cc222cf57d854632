"""The mean errors of the forecasts so many rows ahead, beside those of a naive one."""

from typing import Any

import numpy as np

from ismcmc.assessment.sweep import Records
from ismcmc.models.posterior import Posterior


def _learned_columns(model: Posterior) -> dict[str, np.ndarray]:
    """Those whose effect the data have to teach. For categories, the one that has no dummy is among them."""
    data = model.data
    fixed = model.parameters.fixed
    covariates = enumerate(zip(data.covariate_names, data.covariates.T, strict=True))
    columns = {name: values for i, (name, values) in covariates if any(own[i] not in fixed for own in model.betas)}
    for group in dict.fromkeys(data.groups[name] for name in columns if name in data.groups):
        columns[group] = np.sum([values for name, values in columns.items() if data.groups.get(name) == group], axis=0)
    return columns | data.multipliers


def first_moves(model: Posterior) -> dict[str, int]:
    """For each such column that changes at all, the first observed row at which it does."""
    seen = np.flatnonzero(np.isfinite(model.data.informative).any(axis=1))
    moves = {name: seen[values[seen] != values[seen[:1]]] for name, values in _learned_columns(model).items()}
    return {name: int(rows[0]) for name, rows in moves.items() if len(rows)}


def _informed_from(model: Posterior) -> np.ndarray:
    """For each row, the rows that must be known for its forecast to rest on more than a coefficient's prior."""
    needed = np.zeros(len(model.data.y), int)
    columns = _learned_columns(model)
    first = np.isfinite(model.data.informative).any(axis=1).argmax()
    for name, row in first_moves(model).items():
        needed = np.maximum(needed, (row + 1) * (columns[name] != columns[name][first]))
    return needed


def by_horizon(model: Posterior, records: Records, series: int, horizon: int, season: int) -> list[dict[str, Any]]:
    """The naive forecast is the latest known value at the same point of the season."""
    y = model.data.informative[:, series]
    needed = _informed_from(model)
    found = []
    for step in range(horizon):
        cases = []
        for known in range(min(records), len(y) - step):
            row = known + step
            ahead = records[known]["ahead"][step][series]
            earlier = y[np.arange(row - season * (step // season + 1), -1, -season)]
            if ahead.get("crps") is not None and known >= needed[row] and len(earlier := earlier[np.isfinite(earlier)]):
                # A count on the interval's end is inside by the share of its probability that is.
                low = ahead["below"]
                high = ahead["up_to"]
                inside = (min(high, 0.975) - max(low, 0.025)) / (high - low) if high > low else 0.025 < low < 0.975
                cases.append([ahead["crps"], abs(y[row] - ahead["q50"]), abs(y[row] - earlier[0]), max(inside, 0)])
        if cases:
            means = zip(("crps", "mae", "naive_mae", "coverage"), np.mean(cases, axis=0).tolist(), strict=True)
            found.append({"horizon": step + 1, "forecasts": len(cases), **dict(means)})
    return found
