"""Results as pandas tables and xarray data sets, labelled with the data's own times."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ismcmc.base.errors import InputError
from ismcmc.reducer.estimates import FIELDS
from ismcmc.reducer.sample import WeightedSample
from ismcmc.reducer.summary import plain
from ismcmc.reducer.warnings import Estimates
from ismcmc.results.result import Result, stored_kind
from ismcmc.storage.store import Store
from ismcmc.tables import Timeline


def time_index(store: Store) -> pd.Index:
    """The time of each row. The latent values of a `LatentModel` have no times, and are numbered from 1."""
    if not stored_kind(store).traits.has_dynamics:
        return pd.RangeIndex(1, store.header.rows + 1, name="time")
    return Timeline(**store.timeline()).index().rename("time")


def estimates_frame(estimates: Estimates) -> pd.DataFrame:
    """A table with a row for each quantity, and a column for each of `FIELDS`."""
    rows = [[row[field] for field in FIELDS] for row in estimates.values()]
    return pd.DataFrame(rows, pd.Index(list(estimates), name="quantity"), list(FIELDS), dtype=float)


def states_frame(result: Result) -> pd.DataFrame:
    """The estimates of the latent states at every row, indexed by state and time."""
    store = result.store
    states = result.all_states()
    index = pd.MultiIndex.from_product([store.header.states, time_index(store)], names=["state", "time"])
    return estimates_frame(states).set_axis(index)


def prediction_records(frame: pd.DataFrame) -> dict[str, list[dict[str, Any]]]:
    """A `Prediction.frame` for JSON: for each quantity, a record for each time."""
    return {
        str(name): [
            {"time": label, **{str(field): plain(value) for field, value in row.items()}}
            for label, row in zip(frame.attrs["labels"], part.to_dict("records"), strict=True)
        ]
        for name, part in frame.groupby(level="quantity", sort=False)
    }


def labelled(variables: Mapping[str, Any], coordinates: Mapping[str, Any]) -> xr.Dataset:
    """A data set of these variables. One that has a coordinate's name gets a trailing underscore.

    Periods become their first moments, which xarray and netCDF can hold.
    """
    time = coordinates.get("time")
    if time is not None:
        time = time.to_timestamp() if isinstance(time, pd.PeriodIndex) else time
        coordinates = {**coordinates, "time": time.rename("time")}
    return xr.Dataset({f"{name}_" if name in coordinates else name: v for name, v in variables.items()}, coordinates)


def _dataset(
    sample: WeightedSample,
    rows: np.ndarray,
    paths: np.ndarray | None,
    shape: dict[str, int],
    coordinates: dict[str, Any],
) -> xr.Dataset:
    """The parameters and any `paths`, (draw, time, component), with the draws laid out in the dimensions of `shape`.

    `rows` gives the place in the sample of the accepted draw that each belongs to.
    """
    header = sample.store.header
    sizes = tuple(shape.values())
    variables = {name: (tuple(shape), sample.draws[rows, i].reshape(sizes)) for i, name in enumerate(sample.names)}
    if paths is not None:
        coordinates = coordinates | {"time": time_index(sample.store)}
        for i, name in enumerate(header.states):
            variables[f"{name}_state" if name in variables else name] = (
                (*shape, "time"),
                paths[:, :, i].reshape(*sizes, -1),
            )
    return labelled(variables, coordinates)


def _chain_of(sample: WeightedSample) -> np.ndarray:
    """(draw,): the index of the chain that each accepted draw comes from."""
    return np.repeat(np.arange(len(sample.lengths)), sample.lengths)


def _sample(result: Result, states: bool) -> WeightedSample:
    """The sample that has every parameter, and if `states` is true the latent states too, where they can be had."""
    return (result.with_states() if states else result.with_parameters()).sample


def weighted_draws(result: Result, states: bool, thin: int) -> xr.Dataset:
    """Every `thin`-th accepted draw, along the dimension `draw`, with the coordinates `weight`, `chain` and `holding`.

    The weights sum to 1. With `states`, each stored path is a draw, and each latent state is (draw, time).
    """
    sample = _sample(result, states)
    if thin < 1:
        raise InputError(f"thin = {thin} must be 1 or more.")
    rows = np.arange(0, len(sample.weights), thin)
    paths = None
    weights = sample.weights[rows]
    if states and sample.has_states:
        paths = sample.take("path", rows)
        shares = sample.shares()[rows]
        paths = paths.reshape(-1, *paths.shape[2:])
        weights = (weights[:, None] * shares).ravel()
        rows = rows.repeat(shares.shape[1])
    coordinates = {
        "draw": np.arange(len(rows)),
        "weight": ("draw", weights / weights.sum()),
        "chain": ("draw", _chain_of(sample)[rows]),
        "holding": ("draw", sample.holding[rows]),
    }
    return _dataset(sample, rows, paths, {"draw": len(rows)}, coordinates)


def resampled_draws(result: Result, draws: int, states: bool, seed: int) -> xr.Dataset:
    """So many equally weighted `draws` from each chain: parameters are (chain, draw), and states (chain, draw, time).

    The resampling is systematic, which keeps the draws of a chain in their order.
    """
    sample = _sample(result, states)
    if sample.is_signed:
        raise InputError("Signed weights are no probabilities, so they cannot be resampled. Use the weighted draws.")
    if draws < 1:
        raise InputError(f"draws = {draws} must be 1 or more.")
    rng = np.random.default_rng(seed)
    chain_of = _chain_of(sample)
    parts = []
    for chain in range(len(sample.lengths)):
        cumulative = np.cumsum(np.where(chain_of == chain, sample.weights, 0))
        points = (np.arange(draws) + rng.random()) / draws * cumulative[-1]
        parts.append(np.searchsorted(cumulative, points, "right"))
    rows = np.concatenate(parts)
    paths = sample.take("path", rows)[:, 0] if states and sample.has_states else None
    shape = {"chain": len(parts), "draw": draws}
    return _dataset(sample, rows, paths, shape, {name: np.arange(size) for name, size in shape.items()})


def for_arviz(posterior: xr.Dataset) -> Any:
    """The draws as the installed ArviZ takes them: an `InferenceData` before version 1, and then a `DataTree`."""
    try:
        import arviz
    except ImportError:
        raise InputError("This needs ArviZ. Install it, as with `pip install arviz`.") from None
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(posterior=posterior)
    return xr.DataTree.from_dict({"posterior": posterior})
