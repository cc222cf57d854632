"""Builds a checked `Posterior` from a config and a table: its latent, its families and its data."""

import dataclasses
from collections.abc import Iterator, Mapping

import numpy as np

from ismcmc.base.errors import InputError, suggestion
from ismcmc.base.settings import MOST_DIMENSION, MOST_ROWS, DataSettings, listed
from ismcmc.models.data import Data
from ismcmc.models.families.base import Family
from ismcmc.models.families.catalogue import FAMILIES, WITH_MEAN
from ismcmc.models.latents.base import Latent
from ismcmc.models.latents.catalogue import LATENTS
from ismcmc.models.latents.components import with_components
from ismcmc.models.posterior import Posterior
from ismcmc.problems.config import Config
from ismcmc.problems.own_code import OwnDefinition
from ismcmc.tables import HOLIDAY, Needs, Table, level_columns


def column_names(config: Config) -> list[str]:
    """Every column that the model reads, y first."""
    data = config.data
    if not listed(data.y):
        raise InputError('data.y is missing. Name the column of observations, such as y = "count".')
    roles = listed(data.y) + listed(data.covariates) + listed(data.mean_covariates)
    for name in roles:
        if roles.count(name) > 1:
            raise InputError(f"The column {name!r} is named twice in data.y and data.covariates. Remove one.")
    for name in set(listed(data.categories)) - set(listed(data.covariates)):
        raise InputError(f"data.categories names {name!r}, which is not in data.covariates. List it there too.")
    for name in set(_multipliers(config)) & set(listed(data.y)):
        raise InputError(f"The column {name!r} is in data.y, so no component's coefficient can multiply it.")
    names = roles + listed(data.exposure) + listed(data.trials) + listed(data.inputs) + _multipliers(config)
    return [name for name in dict.fromkeys(names) if name]


def _multipliers(config: Config) -> list[str]:
    """Return the names of the columns that components' coefficients multiply."""
    return [component.column for component in config.components.values() if component.column]


def needs_of(config: Config, latent: Latent | type[Latent]) -> Needs:
    """Return what the model asks of its table: how rows relate to time, and which columns may be categories."""
    data = config.data
    numbers = {*listed(data.exposure), *listed(data.trials), *listed(data.inputs), *_multipliers(config)}
    for name in numbers & set(listed(data.categories)):
        raise InputError(f"data.categories names {name!r}, which the model also reads as numbers. Copy the column.")
    periods = list(config.periods.values())
    texts = set(listed(data.covariates)) - numbers
    return Needs(
        continuous=latent.continuous,
        periods=periods,
        one_series=latent.in_time,
        may_be_text=texts,
        categories=listed(data.categories),
    )


def code_references(config: Config) -> dict[str, str]:
    """Return the role, "latent" or "family", of each name that the config gives to a part of the model.

    The names are those of the latent, the components' kinds and the families, whether built in or the user's own.
    """
    latents = [*listed(config.model.latent), *(component.kind for component in config.components.values())]
    return dict.fromkeys(latents, "latent") | dict.fromkeys(listed(config.model.family), "family")


def make_latent(config: Config, own: Mapping[str, OwnDefinition]) -> Latent:
    """Return the config's latent, summed with its components. `own` holds the user's code by its name there."""
    name = config.model.latent
    settings = config.model
    if name is None:
        raise InputError(f"model.latent is missing. Choose from: {', '.join(LATENTS)}, or file.py:name.")
    if name not in own and name not in LATENTS:
        raise InputError(
            f"model.latent = {name!r} is unknown. {suggestion(name, LATENTS)} Name your own as file.py:name."
        )
    if config.components:  # the variances are then those of the whole sum
        settings = dataclasses.replace(settings, initial_variance=None)
    for option, value in dataclasses.asdict(settings).items():
        if value is not None and option not in ("latent", "family", *LATENTS.get(name, Latent).options):
            raise InputError(f"model.{option} has no meaning for the latent {name!r}. Remove it.")
    latent = own[name].value if name in own else LATENTS[name](settings, config.parameters)
    codes = {reference: item.value for reference, item in own.items()}
    return with_components(latent, config.model, config.components, listed(config.data.y), config.parameters, codes)


def _per_series(key: str, value: str | list[str] | None, count: int) -> list[str]:
    """Return `count` names from a key that gives one for all series or one for each. They are "" if it is unset."""
    names = listed(value) or [""]
    if len(names) not in (1, count):
        raise InputError(f"{key} lists {len(names)} names for {count} series. Give one for all, or one for each.")
    return names * (count // len(names))


def make_families(config: Config, latent: Latent, own: Mapping[str, OwnDefinition]) -> list[Family]:
    """Return the family of each observed series, or [] if the latent has its own observation density."""
    if not latent.needs_family:
        for key, value in (
            ("model.family", config.model.family),
            ("data.covariates", config.data.covariates),
            ("data.holidays", config.data.holidays),
            ("data.mean_covariates", config.data.mean_covariates),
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
    are_returns = set(names) <= WITH_MEAN.keys()
    has_mean = "mean" in config.parameters.keys() - latent.domains.keys()
    if config.data.mean_covariates and not are_returns:
        raise InputError("data.mean_covariates is for the families sv and sv_t. For others, use data.covariates.")
    built_in = WITH_MEAN if are_returns and (has_mean or config.data.mean_covariates) else FAMILIES
    return [own[name].value if name in own else built_in[name] for name in names]


def size_columns(settings: DataSettings, families: list[Family]) -> list[str]:
    """Return, for each series, the name of its column of exposures or trials, or "" if it has none."""
    count = len(listed(settings.y))
    chosen = [""] * count
    for key in ("exposure", "trials"):
        names = _per_series(f"data.{key}", getattr(settings, key), count)
        users = [series for series, family in enumerate(families) if key in family.sizes and names[series]]
        if any(names) and not users:
            raise InputError(
                f"data.{key} has no meaning for this family. The binomial ones take data.trials; those of counts, "
                "`gamma` and `lognormal` take data.exposure."
            )
        for series in users:
            chosen[series] = names[series]
    return chosen


def make_data(config: Config, families: list[Family], table: Table) -> Data:
    """Return the table's columns as the model's arrays, with categories and holidays expanded into indicators."""
    settings = config.data
    columns = table.columns
    times = table.timeline.positions

    def stacked(names: list[str]) -> np.ndarray:
        """Return (row, name): these columns side by side. An empty name gives a column of ones."""
        values = [columns[name] if name else np.ones(len(times)) for name in names]
        return np.ascontiguousarray(np.array(values, float).reshape(len(names), len(times)).T)

    expanded = {name: level_columns(name, levels) for name, levels in table.levels.items()}
    named = listed(settings.covariates)
    if settings.holidays:
        named = [*named, HOLIDAY]
    covariates = [column for name in named for column in expanded.get(name, [name])]
    series = listed(settings.y)
    inputs = listed(settings.inputs)
    return Data(
        series,
        stacked(series),
        stacked(size_columns(settings, families)),
        covariates,
        stacked(covariates),
        inputs,
        stacked(inputs),
        np.array(times, float),
        groups={column: name for name, group in expanded.items() for column in group},
        multipliers={name: columns[name] for name in _multipliers(config)},
        mean_covariates={name: columns[name] for name in listed(settings.mean_covariates)},
    )


def _faults(config: Config, families: list[Family], data: Data) -> Iterator[tuple[np.ndarray, str, np.ndarray, str]]:
    """Yield each check of a column as (a mask of the bad rows, its name, its values, what a value must be)."""
    seen = np.isfinite(data.y)
    sizes = size_columns(config.data, families)
    covariates = dict(zip(data.covariate_names, data.covariates.T, strict=True))
    for name, values in (covariates | data.multipliers | data.mean_covariates).items():
        yield (
            np.isnan(values) & seen.any(axis=1),
            data.groups.get(name, name),
            values,
            "given wherever y is. Fill it in, or blank y there",
        )
    for name, values in zip(data.input_names, data.inputs.T, strict=True):
        yield np.isnan(values), name, values, "given in every row"
    for series, family in enumerate(families):
        y = data.y[:, series]
        size = data.size[:, series]
        yield (
            (seen[:, series] & np.isnan(size)) | (size < 0),
            sizes[series],
            size,
            "0 or more wherever y is given",
        )
        bad, requirement = family.invalid_values(y, size)
        yield (
            bad & seen[:, series],
            data.series[series],
            y,
            f"{requirement}. Mend it, blank it, or choose another model.family",
        )


def make_posterior(config: Config, latent: Latent, own: Mapping[str, OwnDefinition], table: Table) -> Posterior:
    """Return the posterior of the model on this table. A value that the model cannot take is refused by row."""
    families = make_families(config, latent, own)
    data = make_data(config, families, table)
    if len(data.y) > MOST_ROWS:
        raise InputError(
            f"The data have {len(data.y):,} rows, and the limit is {MOST_ROWS:,}. Aggregate them, or fit a part."
        )
    if len(latent.states) > MOST_DIMENSION:
        raise InputError(f"The latent has {len(latent.states)} states, and the limit is {MOST_DIMENSION}.")
    for bad, column, values, requirement in _faults(config, families, data):
        if bad.any():
            row = int(bad.argmax())
            others = int(bad.sum()) - 1
            found = "missing" if np.isnan(values[row]) else f"{values[row]:.15g}"
            more = f" The same holds for {others:,} more row(s)." if others else ""
            raise InputError(f"{table.places[row]}: column {column!r} is {found}, and must be {requirement}.{more}")
    return Posterior(latent, families, data, config.parameters)
