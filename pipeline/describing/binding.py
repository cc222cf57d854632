"""From a config and a table to a checked `Posterior`."""

import dataclasses
from collections.abc import Iterator, Mapping

import numpy as np

from ismcmc.base.errors import InputError, suggestion
from ismcmc.base.settings import MOST_DIMENSION, MOST_ROWS, DataSettings
from ismcmc.describing.config import Config
from ismcmc.describing.own import Own
from ismcmc.models.data import Data
from ismcmc.models.families import FAMILIES
from ismcmc.models.family import Family
from ismcmc.models.latent import Latent
from ismcmc.models.latents import LATENTS
from ismcmc.models.posterior import Posterior
from ismcmc.reading import Table


def listed(value: str | list[str] | None) -> list[str]:
    return [] if value is None else [value] if isinstance(value, str) else list(value)


def column_names(data: DataSettings) -> list[str]:
    """Every column that the model reads, y first."""
    if not listed(data.y):
        raise InputError('data.y is missing. Name the column of observations, such as y = "count".')
    roles = listed(data.y) + listed(data.covariates)
    for name in roles:
        if roles.count(name) > 1:
            raise InputError(f"The column {name!r} is named twice in data.y and data.covariates. Remove one.")
    names = roles + listed(data.exposure) + listed(data.trials) + listed(data.inputs)
    return [name for name in dict.fromkeys(names) if name]


def make_latent(config: Config, own: Mapping[str, Own]) -> Latent:
    name = config.model.latent
    if name is None:
        raise InputError(f"model.latent is missing. Choose from: {', '.join(LATENTS)}, or file.py:name.")
    if name not in own and name not in LATENTS:
        raise InputError(
            f"model.latent = {name!r} is unknown. {suggestion(name, LATENTS)} Name your own as file.py:name."
        )
    for option, value in dataclasses.asdict(config.model).items():
        if value is not None and option not in ("latent", "family", *LATENTS.get(name, Latent).options):
            raise InputError(f"model.{option} has no meaning for the latent {name!r}. Remove it.")
    return own[name].value if name in own else LATENTS[name](config.model, config.parameters)


def _per_series(key: str, value: str | list[str] | None, count: int) -> list[str]:
    names = listed(value) or [""]
    if len(names) not in (1, count):
        raise InputError(f"{key} lists {len(names)} names for {count} series. Give one for all, or one for each.")
    return names * (count // len(names))


def make_families(config: Config, latent: Latent, own: Mapping[str, Own]) -> list[Family]:
    if not latent.needs_family:
        for key, value in (
            ("model.family", config.model.family),
            ("data.covariates", config.data.covariates),
        ):
            if value:
                raise InputError(f"{key} has no use, because this latent has its own density. Remove it.")
        return []
    if not config.model.family:
        raise InputError(f"model.family is missing. Choose from: {', '.join(FAMILIES)}, or file.py:name.")
    names = _per_series("model.family", config.model.family, len(listed(config.data.y)))
    for name in names:
        if name not in own and name not in FAMILIES:
            raise InputError(
                f"model.family = {name!r} is unknown. {suggestion(name, FAMILIES)} Name your own as file.py:name."
            )
    return [own[name].value if name in own else FAMILIES[name] for name in names]


def size_columns(settings: DataSettings, families: list[Family]) -> list[str]:
    """For each series, the column of its exposure or trials, or ""."""
    count = len(listed(settings.y))
    chosen = [""] * count
    for key in ("exposure", "trials"):
        names = _per_series(f"data.{key}", getattr(settings, key), count)
        users = [series for series, family in enumerate(families) if key in family.sizes and names[series]]
        if any(names) and not users:
            raise InputError(
                f"data.{key} has no meaning for this family. `binomial` takes data.trials; `poisson`, "
                "`negative_binomial` and `gamma` take data.exposure."
            )
        for series in users:
            chosen[series] = names[series]
    return chosen


def make_data(
    settings: DataSettings, families: list[Family], columns: Mapping[str, np.ndarray], times: list[float]
) -> Data:
    def stacked(names: list[str]) -> np.ndarray:
        values = [columns[name] if name else np.ones(len(times)) for name in names]
        return np.ascontiguousarray(np.array(values, float).reshape(len(names), len(times)).T)

    series, covariates, inputs = listed(settings.y), listed(settings.covariates), listed(settings.inputs)
    size = stacked(size_columns(settings, families))
    return Data(
        series,
        stacked(series),
        size,
        covariates,
        stacked(covariates),
        inputs,
        stacked(inputs),
        np.array(times, float),
    )


def _faults(config: Config, families: list[Family], data: Data) -> Iterator[tuple[np.ndarray, str, np.ndarray, str]]:
    """(bad rows, column, its values, what it must be)."""
    seen, sizes = np.isfinite(data.y), size_columns(config.data, families)
    for name, values in zip(data.covariate_names, data.covariates.T, strict=True):
        yield (
            np.isnan(values) & seen.any(axis=1),
            name,
            values,
            "given wherever y is. Fill it in, or blank y there",
        )
    for name, values in zip(data.input_names, data.inputs.T, strict=True):
        yield np.isnan(values), name, values, "given in every row"
    for series, family in enumerate(families):
        y, size = data.y[:, series], data.size[:, series]
        yield (
            (seen[:, series] & np.isnan(size)) | (size < 0),
            sizes[series],
            size,
            "0 or more wherever y is given",
        )
        bad, requirement = family.fault(y, size)
        yield (
            bad & seen[:, series],
            data.series[series],
            y,
            f"{requirement}. Mend it, blank it, or choose another model.family",
        )


def make_posterior(config: Config, latent: Latent, own: Mapping[str, Own], table: Table) -> Posterior:
    families = make_families(config, latent, own)
    data = make_data(config.data, families, table.columns, table.timeline.positions)
    if len(data.y) > MOST_ROWS:
        raise InputError(
            f"The data have {len(data.y):,} rows, and the limit is {MOST_ROWS:,}. Aggregate them, or fit a part."
        )
    if len(latent.states) > MOST_DIMENSION:
        raise InputError(f"The latent has {len(latent.states)} states, and the limit is {MOST_DIMENSION}.")
    for bad, column, values, requirement in _faults(config, families, data):
        if bad.any():
            row, others = int(bad.argmax()), int(bad.sum()) - 1
            found = "missing" if np.isnan(values[row]) else f"{values[row]:.15g}"
            more = f" The same holds for {others:,} more row(s)." if others else ""
            raise InputError(f"{table.places[row]}: column {column!r} is {found}, and must be {requirement}.{more}")
    return Posterior(latent, families, data, config.parameters)
