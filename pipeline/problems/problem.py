"""`Problem`: a config bound to its table and its code. It is what a `Model` wraps, and what a run is given."""

import dataclasses
import hashlib
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.base.settings import listed
from ismcmc.inference.interfaces import Inference
from ismcmc.inference.kinds.catalogue import inference_for
from ismcmc.models.parameters.priors import canonical
from ismcmc.models.posterior import Posterior
from ismcmc.problems.config import Config, parse_config
from ismcmc.problems.own_code import OwnDefinition, file_hash, fingerprints_of, is_own, load_own, modules_of
from ismcmc.problems.posterior import code_references, column_names, make_latent, make_posterior, needs_of
from ismcmc.storage.grouped import GroupedStore
from ismcmc.storage.store import Store
from ismcmc.tables import HOLIDAY, Needs, Table, Timeline, numbered_timeline, read_table, with_holidays
from ismcmc.tables.times.units import in_unit, unit_text

log = logging.getLogger("ismcmc")
ONE_SERIES = "This takes one series, and data.group makes many. Remove it, and choose one with data.where."
Reader = Callable[[Config, Needs], Table]  # supplies the table, from a file or from elsewhere


@dataclass(frozen=True)
class Problem:
    """A config, with the table that it names and the posterior that they define."""

    config: Config
    table: Table
    posterior: Posterior
    own: Mapping[str, OwnDefinition]  # the user's code, by its name in the config

    def overridden(self, settings: Mapping[str, Any]) -> "Problem":
        """Return a copy with these dotted keys set, which must be the seed or keys of the two phases.

        The table and the posterior are not rebuilt.
        """
        return dataclasses.replace(self, config=self.config.overridden(settings))

    @property
    def inference(self) -> Inference:
        """A new `Inference` of the kind that suits the model and `[phase1]`. It has no anchor yet."""
        return inference_for(self.posterior, self.config.phase1)

    @property
    def fingerprints(self) -> dict[str, str]:
        """The hash of each piece of the user's code, by its name in the config."""
        return fingerprints_of(self.own)

    @property
    def own_modules(self) -> list[str]:
        """The names of the user's modules whose code has to be sent to workers."""
        return modules_of(self.own.values())

    @property
    def time_unit(self) -> str | None:
        """The unit of time of the model's rates, in words; None for a model in discrete time."""
        if not self.posterior.latent.continuous:
            return None
        column = ", ".join(listed(self.config.data.time))
        return unit_text(self.table.timeline, column, self.config.table_format.frequency)

    @property
    def data_digest(self) -> str:
        """The `table_digest` of the problem's table."""
        return table_digest(self.table)


def table_digest(table: Table) -> str:
    """Return the SHA-256, in hex, of a table's column names, time labels, values and positions."""
    digest = hashlib.sha256("\n".join([*table.columns, *table.timeline.labels]).encode())
    for values in (*table.columns.values(), np.array(table.timeline.positions, float)):
        # Equal data must give equal bytes, so every NaN becomes infinity, and adding 0.0 turns -0.0 into 0.0.
        digest.update(np.where(np.isnan(values), np.inf, values + 0.0).tobytes())
    return digest.hexdigest()


#: A user's own code for a stored model: their files, the code itself, or a problem that holds it.
OwnCode = Problem | Mapping[str, OwnDefinition] | Sequence[str | os.PathLike] | None


def data_path(config: Config) -> Path:
    """Return `data.path`, or raise an error if it is not set."""
    if config.data.path is None:
        raise InputError('data.path is missing. Name the table, such as path = "data.csv".')
    return Path(config.data.path)


def from_file(config: Config, needs: Needs) -> Table:
    """Return the table in the config's data file. This is the default `Reader`."""
    return read_table(data_path(config), column_names(config), config.data.time, config.table_format, needs)


def with_code(
    config: Config, known: Mapping[str, OwnDefinition] | None = None
) -> tuple[Config, dict[str, OwnDefinition]]:
    """Load the user's code that the config names, and return the config and that code by name.

    In the returned config each "folder/file.py:name" is shortened to "file.py:name". `known` is code that is loaded
    already.
    """
    own = dict(known or {})

    def loaded(reference: Any, role: str) -> Any:
        if isinstance(reference, list):
            return [loaded(item, role) for item in reference]
        if reference is None or reference in (known or {}) or ".py:" not in reference:
            return reference
        item = load_own(reference, role)
        if own.setdefault(item.reference, item).fingerprint != item.fingerprint:
            raise InputError(f"Two model files are both named {item.reference}. Rename one.")
        return item.reference

    names = {role: loaded(getattr(config.model, role), role) for role in ("latent", "family")}
    components = {name: dataclasses.replace(c, kind=loaded(c.kind, "latent")) for name, c in config.components.items()}
    config = dataclasses.replace(config, model=dataclasses.replace(config.model, **names), components=components)
    return config, own


def bind(config: Config, reader: Reader = from_file, known: Mapping[str, OwnDefinition] | None = None) -> Problem:
    """Load the config's code, read its table, and return the checked problem of one series.

    `known` is the user's code that is loaded already. The priors are respelled canonically, and the table's notes are
    logged.
    """
    if config.data.group:
        raise InputError(ONE_SERIES)
    config, own = with_code(config, known)
    latent = make_latent(config, own)
    table = reader(config, needs_of(config, latent))
    if config.data.holidays and table.levels.get(HOLIDAY, [None])[0] != "":  # a store has them already
        table = with_holidays(table, config.data.holidays)
    if (unit := config.data.time_unit) and not table.timeline.unit:  # a store has it already
        if not latent.continuous:
            raise InputError("data.time_unit is the unit of rates, and this model steps from row to row. Remove it.")
        table = dataclasses.replace(table, timeline=in_unit(table.timeline, unit, config.table_format.frequency))
    posterior = make_posterior(config, latent, own, table)
    priors = {name: canonical(v) if isinstance(v, str) else v for name, v in config.parameters.items()}
    for note in table.notes:
        log.warning("Note: %s", note)
    return Problem(dataclasses.replace(config, parameters=priors), table, posterior, own)


def bare_table(columns: Mapping[str, np.ndarray], timeline: Timeline | None = None) -> Table:
    """Return a table of (row,) arrays that come from no file. Its times are 1, 2, 3, ... unless given."""
    count = len(next(iter(columns.values())))
    return Table(dict(columns), timeline or numbered_timeline(count), [f"row {i + 1}" for i in range(count)], [])


def stored_code(store: Store | GroupedStore, given: OwnCode) -> dict[str, OwnDefinition]:
    """Return the user's code that a store's model needs, by name, after checking its fingerprints.

    It comes only from what is `given`: opening a store never runs a file that the user did not name.
    """
    config = parse_config(store.header.config)
    fingerprints = store.header.own_code
    given = given.own if isinstance(given, Problem) else given
    own: dict[str, OwnDefinition] = {}
    paths: list[Path] = []
    if isinstance(given, Mapping):
        own = dict(given)
    else:
        paths = [Path(path) for path in given or ()]
    by_hash = {file_hash(path): path for path in paths}
    for reference, role in code_references(config).items():
        if is_own(reference):
            wanted = fingerprints[reference]
            filename, _, name = reference.rpartition(":")
            if wanted in by_hash:
                own[reference] = load_own(f"{by_hash[wanted]}:{name}", role)
            if reference in own and own[reference].fingerprint == wanted:
                continue
            if reference in own or paths:
                raise InputError(
                    f"{store.label} was made with another version of {reference}: its hash has changed. "
                    "Give the code as it was, or start afresh with `ismcmc run --overwrite`."
                )
            remedy = f"Name the file, as in --model {filename}" if filename else "From Python, pass model=…"
            raise InputError(
                f"{store.label} needs your own code, {reference}, and runs none unless you name it. {remedy}."
            )
    return own


def stored_problem(store: Store, given: OwnCode = None) -> Problem:
    """Rebuild a stored run's problem from its config and data, with the user's code from `given`."""
    config = parse_config(store.header.config)
    own = stored_code(store, given)
    table = bare_table(store.columns(), Timeline(**store.timeline()))
    table.levels.update(store.header.levels)
    return bind(config, lambda config, needs: table, own)
