"""Estimates of functions of the whole trajectory, from the stored paths."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.reducer.summary import Reducer
from ismcmc.reducer.tails import NO_VARIANCE, WITHHELD, tail_shapes, why_withheld
from ismcmc.reducer.warnings import Estimates


def _named(value: Any) -> dict[str, float]:
    if isinstance(value, Mapping):
        return {str(name): float(item) for name, item in value.items()}
    values = np.asarray(value, float)
    return (
        {"f": float(values)} if not values.ndim else {f"f[{i + 1}]": v for i, v in enumerate(values.ravel().tolist())}
    )


def estimate_function(reducer: Reducer, function: Callable) -> tuple[Estimates, list[str]]:
    """The estimates, and warnings of the means that are withheld."""
    sample = reducer.sample
    header = reducer.header
    sample.require_states()
    fixed = {name: value for name, value in sample.given.items() if not isinstance(value, str)}
    shares = sample.shares()
    names = None
    values = np.zeros(0)
    for place, (paths,) in sample.blocks("path"):
        # A state of weight 0 has no path.
        for row, draw in zip(*np.nonzero(sample.weights[place, None] * shares[place]), strict=True):
            theta = fixed | dict(zip(sample.names, sample.draws[place][row].tolist(), strict=True))
            found = _named(function(theta, dict(zip(header.states, paths[row, draw].T.astype(float), strict=True))))
            if names is None:
                names = list(found)
                values = np.zeros((*shares.shape, len(found)))
            if list(found) != names or not np.isfinite(list(found.values())).all():
                raise InputError(
                    f"The function must return the same finite quantities each time. At {theta} it gave {found}."
                )
            values[place][row, draw] = list(found.values())
    means = (values * shares[:, :, None]).sum(axis=1)
    draws = values.reshape(-1, values.shape[-1])
    estimates = reducer.reduce(names or [], means, draws, shares, None)
    shapes = tail_shapes(draws.T, (sample.weights[:, None] * shares).ravel())
    heavy = [name for name, shape in zip(estimates, shapes, strict=True) if shape > NO_VARIANCE]
    for name in heavy:
        estimates[name] |= dict.fromkeys(WITHHELD)
    return estimates, [why_withheld(", ".join(heavy))] * bool(heavy)


def lag_covariances(reducer: Reducer, index: Any) -> Any:
    """From the forward-backward smoother's pairs where they are stored, and else from the paths."""
    import pandas as pd

    sample = reducer.sample
    sample.require_states()
    weights = sample.weights / sample.weights.sum()
    shares = sample.shares()
    centre = sum(np.einsum("k,ktc->tc", weights[place], means) for place, (means,) in sample.blocks("mean"))
    pairs = "lag_covariance" in sample.variables
    total = 0
    for place, arrays in sample.blocks(*(["mean", "lag_covariance"] if pairs else ["path"])):
        gaps = (arrays[0][:, None] if pairs else arrays[0]) - centre
        products = gaps[:, :, 1:] * gaps[:, :, :-1] + (arrays[1][:, None, 1:] if pairs else 0)
        total = total + np.einsum("kd,kdtc->tc", weights[place, None] * shares[place], products)
    return pd.DataFrame(total, index[1:], reducer.header.states)
