"""`GroupedProblem`: one config for each series of a long table. It is what a `Model` with `data.group` wraps."""

import dataclasses
import hashlib
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ismcmc.base.errors import InputError, quietly
from ismcmc.kernels.random.streams import root_key
from ismcmc.problems.config import Config
from ismcmc.problems.defaults import resolve
from ismcmc.problems.own_code import OwnDefinition
from ismcmc.problems.posterior import column_names, make_latent, needs_of
from ismcmc.problems.problem import Problem, bind, data_path, with_code
from ismcmc.tables import Groups, Table, read_groups


def seed_of(seed: int, label: str) -> int:
    """Return the seed of one series, below 2**63, from the config's seed and the series' label alone."""
    return root_key(seed, "group", int.from_bytes(hashlib.sha256(label.encode(errors="replace")).digest())) % 2**63


def series_problem(config: Config, own: Mapping[str, OwnDefinition], label: str, table: Table) -> Problem:
    """Return one series as an ordinary problem, with its own seed and no `data.group`."""
    alone = dataclasses.replace(
        config, seed=seed_of(config.seed, label), data=dataclasses.replace(config.data, group=None)
    )
    return bind(alone, lambda config, needs: table, own)


@dataclass(frozen=True)
class GroupedProblem:
    """A config and the user's code, with the series that they are fitted to one by one."""

    config: Config
    own: Mapping[str, OwnDefinition]
    groups: Groups

    def overridden(self, settings: Mapping[str, Any]) -> "GroupedProblem":
        """Return a copy with these dotted keys set. The series are not read again."""
        return dataclasses.replace(self, config=self.config.overridden(settings))

    def problem(self, label: str) -> Problem:
        """Read the series with this label, and return its problem. Its notes are not logged."""
        with quietly():
            return series_problem(self.config, self.own, label, self.groups.tables[label]())

    def example(self) -> Problem:
        """Return the problem of the first series that can be fitted, with its defaults filled in.

        If none can, the fault is likely to be in the config, and the first series' error is raised.
        """
        errors = []
        for label in self.groups.tables:
            try:
                return resolve(self.problem(label))
            except InputError as error:
                errors.append(f"No group can be fitted. The first, {label!r}: {error}")
        raise InputError(errors[0])


def grouped_problem(
    config: Config, frame: Any = None, known: Mapping[str, OwnDefinition] | None = None
) -> GroupedProblem:
    """Return the grouped problem of a config with `data.group`, checked on one series.

    The data are the config's file, unless a `frame` is given. `known` is the user's code that is loaded already.
    """
    config, own = with_code(config, known)
    source = data_path(config) if frame is None else frame
    data = config.data
    needs = needs_of(config, make_latent(config, own))
    groups = read_groups(source, data.group or "", column_names(config), data.time, config.table_format, needs)
    for note in groups.notes:
        logging.getLogger("ismcmc").warning("Note: %s", note)
    priors = GroupedProblem(config, own, groups).example().config.parameters  # as a store spells them
    return GroupedProblem(dataclasses.replace(config, parameters=priors), own, groups)


def problem_from_config(config: Config) -> Problem | GroupedProblem:
    """Return the problem of a config and its data file: a grouped one if `data.group` is set."""
    return grouped_problem(config) if config.data.group else bind(config)
