"""Estimates of functions of the whole trajectory, from the stored paths."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.reducer.summary import Reducer
from ismcmc.reducer.tails import NO_VARIANCE, WITHHELD, tail_shapes, why_withheld
from ismcmc.reducer.warnings import Estimates


def _named(value: Any) -> dict[str, float]:
    """What a user's function returned, as named numbers. A scalar is "f", and an array "f[1]", "f[2]" and so on."""
    if isinstance(value, Mapping):
        return {str(name): float(item) for name, item in value.items()}
    values = np.asarray(value, float)
    if not values.ndim:
        return {"f": float(values)}
    return {f"f[{index + 1}]": item for index, item in enumerate(values.ravel().tolist())}


def estimate_function(reducer: Reducer, function: Callable) -> tuple[Estimates, list[str]]:
    """The estimates of E[function(θ, x) | data], and a list with a warning if any mean is withheld.

    The function is called for each stored path, with a dict of the parameters and a dict of the latent states.
    """
    sample = reducer.sample
    header = reducer.header
    sample.require_states()
    fixed = {name: value for name, value in sample.given.items() if not isinstance(value, str)}
    shares = sample.shares()
    names = None
    values = np.zeros(0)
    for place, (paths,) in sample.blocks("path"):
        # An accepted draw of weight 0 has no path.
        for row, draw in zip(*np.nonzero(sample.weights[place, None] * shares[place]), strict=True):
            theta = fixed | dict(zip(sample.names, sample.draws[place][row].tolist(), strict=True))
            states = dict(zip(header.states, paths[row, draw].T.astype(float), strict=True))
            found = _named(function(theta, states))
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
    warnings = [why_withheld(", ".join(heavy))] if heavy else []
    return estimates, warnings


def lag_covariances(reducer: Reducer, index: Any) -> Any:
    """A DataFrame (time − 1, component) of Cov(x_t, x_{t−1} | data), labelled by `index` from its second row on.

    Where the forward-backward smoother stored the covariances given θ, it adds their mean to the covariance of the
    means given θ. Otherwise it uses the stored paths.
    """
    import pandas as pd

    sample = reducer.sample
    sample.require_states()
    weights = sample.weights / sample.weights.sum()
    shares = sample.shares()
    centre = sum(np.einsum("k,ktc->tc", weights[place], means) for place, (means,) in sample.blocks("mean"))
    has_covariances = "lag_covariance" in sample.variables
    total = 0
    for place, arrays in sample.blocks(*(["mean", "lag_covariance"] if has_covariances else ["path"])):
        values = arrays[0][:, None] if has_covariances else arrays[0]  # (draw, path, time, component)
        given_theta = arrays[1][:, None, 1:] if has_covariances else 0
        deviations = values - centre
        products = deviations[:, :, 1:] * deviations[:, :, :-1] + given_theta
        total = total + np.einsum("kd,kdtc->tc", weights[place, None] * shares[place], products)
    return pd.DataFrame(total, index[1:], reducer.header.states)
