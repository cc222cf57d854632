"""Builds a `Problem` from the Python objects that are passed to `Model`."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.base.schema import field_names
from ismcmc.base.settings import ModelSettings
from ismcmc.problems.config import Config, parse_config
from ismcmc.problems.grouped import GroupedProblem, grouped_problem
from ismcmc.problems.own_code import OwnDefinition, adopt
from ismcmc.problems.posterior import column_names
from ismcmc.problems.problem import Problem, Reader, bind, from_file
from ismcmc.tables import Needs, Table, table_from_frame


def _as_frame(data: Any) -> Any:
    """Return the data as a DataFrame. Unnamed columns are called y, or y1, y2, ..."""
    import pandas as pd

    try:
        if isinstance(data, pd.Series):
            return data.to_frame("y" if data.name is None else str(data.name))
        if isinstance(data, pd.DataFrame | Mapping):
            return pd.DataFrame(data).rename(columns=str)
        values: np.ndarray = np.ma.filled(np.ma.asarray(data, float), np.nan)
        return pd.DataFrame(
            values, columns=["y"] if values.ndim == 1 else [f"y{i + 1}" for i in range(values.shape[1])]
        )
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"data must be a path, an array, a pandas object or a dict of equally long arrays: {error}"
        ) from None


def python_problem(
    data: Any, latent: Any, family: Any, parameters: Mapping[str, str | float], y: Any, options: dict[str, Any]
) -> Problem | GroupedProblem:
    """Return the problem that the arguments of `Model` describe: a grouped one if `group` is set.

    `options` holds the other keywords, which are keys of `[model]` and `[data]`, and `components`. It is modified.
    """
    if misplaced := sorted({"phase1", "phase2", "seed"} & set(options)):
        raise InputError(f"{misplaced[0]} is an argument of ismcmc.run, and not of Model.")
    own: list[OwnDefinition] = []

    def named(value: Any, role: str, label: str) -> Any:
        """Return the name by which the config refers to `value`, and add a user's object to `own`."""
        if value is None or isinstance(value, str):
            return value
        if isinstance(value, list | tuple):
            return [named(item, role, f"{label} {i + 1}") for i, item in enumerate(value)]
        own.append(adopt(value, role, label))
        return own[-1].reference

    of_model = {key: options.pop(key) for key in field_names(ModelSettings) if key in options}
    of_model |= {"latent": named(latent, "latent", "latent"), "family": named(family, "family", "family")}
    if isinstance(components := options.pop("components", None), Mapping):
        components = {
            name: {**keys, "kind": named(keys.get("kind"), "latent", f"component {name}")}
            if isinstance(keys, Mapping)
            else keys
            for name, keys in components.items()
        }
    reader: Reader = from_file
    frame = None
    if isinstance(data, str | os.PathLike):
        options["path"] = os.fspath(data)
    else:
        frame = _as_frame(data)
        if y is None and not (hasattr(data, "keys") and frame.shape[1] > 1):
            y = list(frame.columns)

        def reader(config: Config, needs: Needs) -> Table:
            names = column_names(config)
            return table_from_frame(frame, names, config.data.time, config.table_format, needs)

    config = parse_config(
        {"data": {**options, "y": y}, "model": of_model, "components": components, "parameters": parameters}
    )
    known = {item.reference: item for item in own}
    return grouped_problem(config, frame, known) if config.data.group else bind(config, reader, known)
