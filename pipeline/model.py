"""`Model`: data, a latent, families and priors, from a config, from Python objects or from a store."""

import dataclasses
import hashlib
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ismcmc.binding import column_names, listed, make_latent, make_posterior
from ismcmc.config import Config, load_config, parse_config
from ismcmc.errors import InputError
from ismcmc.models.priors import canonical
from ismcmc.own import Own, adopt, file_hash, is_own, load_own
from ismcmc.reading import Table, Timeline, numbered_timeline, read_table, table_from_frame
from ismcmc.schema import field_names
from ismcmc.settings import ModelSettings
from ismcmc.storage.store import Store

log = logging.getLogger("ismcmc")
#: Gives the table for a config, and whether time is continuous.
Reader = Callable[[Config, bool], Table]


def _from_file(config: Config, continuous: bool) -> Table:
    if config.data.path is None:
        raise InputError('data.path is missing. Name the table, such as path = "data.csv".')
    names = column_names(config.data)
    return read_table(Path(config.data.path), names, config.data.time, config.table_format, continuous=continuous)


def _as_frame(data: Any) -> Any:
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


class Model:
    """A state space model with its data and priors.

    `data` is a pandas object, an array, a dict of arrays or a path. The other arguments are the keys of
    the config's `[data]`, `[model]` and `[parameters]`; `latent` and `family` may also be your own objects.
    """

    def __init__(
        self,
        data: Any,
        *,
        latent: Any,
        parameters: Mapping[str, str | float],
        family: Any = None,
        y: str | Sequence[str] | None = None,
        **options: Any,
    ) -> None:
        own: list[Own] = []

        def named(value: Any, role: str, label: str) -> Any:
            if value is None or isinstance(value, str):
                return value
            if isinstance(value, list | tuple):
                return [named(item, role, f"{label} {i + 1}") for i, item in enumerate(value)]
            own.append(adopt(value, role, label))
            return own[-1].reference

        of_model = {key: options.pop(key) for key in field_names(ModelSettings) if key in options}
        of_model |= {"latent": named(latent, "latent", "latent"), "family": named(family, "family", "family")}
        reader: Reader = _from_file
        if isinstance(data, str | os.PathLike):
            options["path"] = os.fspath(data)
        else:
            frame = _as_frame(data)
            if y is None and not (hasattr(data, "keys") and frame.shape[1] > 1):
                y = list(frame.columns)

            def reader(config: Config, continuous: bool) -> Table:
                names = column_names(config.data)
                return table_from_frame(frame, names, config.data.time, config.table_format, continuous=continuous)

        config = parse_config({"data": {**options, "y": y}, "model": of_model, "parameters": parameters})
        self._bind(config, reader, {item.reference: item for item in own})

    def _bind(self, config: Config, reader: Reader, own: Mapping[str, Own]) -> "Model":
        self._own = dict(own)

        def loaded(reference: Any, role: str) -> Any:
            if isinstance(reference, list):
                return [loaded(item, role) for item in reference]
            if reference is None or reference in own or ".py:" not in reference:
                return reference
            item = load_own(reference, role)
            if self._own.setdefault(item.reference, item).fingerprint != item.fingerprint:
                raise InputError(f"Two model files are both named {item.reference}. Rename one.")
            return item.reference

        names = {role: loaded(getattr(config.model, role), role) for role in ("latent", "family")}
        config = dataclasses.replace(config, model=dataclasses.replace(config.model, **names))
        latent = make_latent(config, self._own)
        self._table = reader(config, latent.continuous)
        self._posterior = make_posterior(config, latent, self._own, self._table)
        priors = {name: canonical(v) if isinstance(v, str) else v for name, v in config.parameters.items()}
        self._config = dataclasses.replace(config, parameters=priors)
        for note in self._table.notes:
            log.warning("Note: %s", note)
        return self

    @classmethod
    def from_config(cls, path: str | os.PathLike, settings: Mapping[str, Any] | None = None) -> "Model":
        """The model of a TOML file, which keeps that file's seed and phases as its defaults.

        `settings` overrides keys, as in {"phase2.particles": 200}.
        """
        return bound_model(load_config(Path(path), settings or {}))

    def __repr__(self) -> str:
        model, rows = self._config.model, len(self._table.places)
        return f"<ismcmc.Model: {model.latent}, {model.family}, {rows} rows, free {self._posterior.parameters.free}>"


def bound_model(config: Config, reader: Reader = _from_file, own: Mapping[str, Own] | None = None) -> Model:
    return object.__new__(Model)._bind(config, reader, own or {})


def bare_table(columns: Mapping[str, np.ndarray], timeline: Timeline | None = None) -> Table:
    count = len(next(iter(columns.values())))
    return Table(dict(columns), timeline or numbered_timeline(count), [f"row {i + 1}" for i in range(count)], [])


def data_digest(table: Table) -> str:
    digest = hashlib.sha256("\n".join([*table.columns, *table.timeline.labels]).encode())
    for values in (*table.columns.values(), np.array(table.timeline.positions, float)):
        digest.update(np.where(np.isnan(values), np.inf, values + 0.0).tobytes())
    return digest.hexdigest()


def stored_model(store: Store, given: Model | Sequence[str | os.PathLike] | None = None) -> Model:
    """The model of a store. A user's own code is run only from what is `given`: their files, or the model."""
    config, fingerprints = parse_config(store.header["config"]), store.header["own_code"]
    own = dict(given._own) if isinstance(given, Model) else {}
    paths = [] if isinstance(given, Model) else [Path(path) for path in given or ()]
    by_hash = {file_hash(path): path for path in paths}
    for role in ("latent", "family"):
        for reference in filter(is_own, listed(getattr(config.model, role))):
            wanted, (filename, _, name) = fingerprints[reference], reference.rpartition(":")
            if wanted in by_hash:
                own[reference] = load_own(f"{by_hash[wanted]}:{name}", role)
            if reference in own and own[reference].fingerprint == wanted:
                continue
            if reference in own or paths:
                raise InputError(
                    f"{store.path} was made with another version of {reference}: its hash has changed. "
                    "Give the code as it was, or start afresh with `ismcmc run --overwrite`."
                )
            mend = f"Name the file, as in --model {filename}" if filename else "From Python, pass model=…"
            raise InputError(
                f"{store.path} needs your own code, {reference}, and runs none unless you name it. {mend}."
            )
    table = bare_table(store.columns(), Timeline(**store.timeline()))
    return bound_model(config, lambda config, continuous: table, own)
