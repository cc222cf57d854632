"""Whether a store holds the run that is asked for.

A run's *identity* is all that decides its chains but their length: the seed, the model, the data, the user's own code
and the settings. It is a flat dict, so that a difference can be shown to the user by its key.
"""

import logging
from typing import Any

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.base.version import __version__
from ismcmc.inference.kinds.catalogue import kind_of
from ismcmc.problems.config import Config, differences, flatten
from ismcmc.problems.defaults import on_coarse_mesh, resolve
from ismcmc.problems.problem import Problem, bare_table, bind
from ismcmc.storage.grouped import GroupedStore
from ismcmc.storage.numbered_records import digest
from ismcmc.storage.store import Store
from ismcmc.tables import Timeline
from ismcmc.tables.table_format import SECONDS_PER_DAY

log = logging.getLogger("ismcmc")
#: The keys of [phase1] that decide only how long the chains run, and so may change when a run is resumed.
LENGTH_KEYS = ("iterations", "target_ess", "max_iterations", "max_seconds")
NEWER_KEYS = ("phase1.learn", "phase1.integrate")  # format 1 lacks them, and ran as if they were false
# A key of the config is part of the identity if it begins with one of these.
_IDENTITY_PREFIXES = (
    "seed",
    "model.",
    "parameters.",
    "phase1.",
    "data.y",
    "data.group",
    "data.covariates",
    "data.exposure",
    "data.trials",
    "data.inputs",
    "data.categories",
    "data.holidays",
    "data.time_unit",
    "data.mean_covariates",
    "components.",
)


def _chain_identity(config: dict[str, Any], data_digest: str, own_code: dict[str, str]) -> dict[str, Any]:
    """The identity of a run. Phase 2's settings belong to it only under pm and da, whose chains run that filter."""
    keys = flatten(config)
    prefixes = _IDENTITY_PREFIXES if config["phase1"]["sampler"] == "approximate" else (*_IDENTITY_PREFIXES, "phase2.")
    ignored = [f"phase1.{key}" for key in LENGTH_KEYS] + ["phase2.states_per_task"]
    identity = {key: value for key, value in keys.items() if key.startswith(prefixes) and key not in ignored}
    identity["the order of the free parameters"] = [
        name for name, given in config["parameters"].items() if isinstance(given, str)
    ]
    identity["the order of the components"] = list(config.get("components", ()))
    identity["the checksum of the data"] = data_digest[:16]
    return identity | {f"the hash of {reference}": fingerprint[:16] for reference, fingerprint in own_code.items()}


def run_digest(problem: Problem) -> str:
    """A hash of the run's identity and the package's version, which together decide the warm-up's likelihoods."""
    identity = _chain_identity(problem.config.to_dict(), problem.data_digest, problem.fingerprints)
    return digest([identity, __version__])


def _with_stored_rows(problem: Problem, store: Store) -> Problem:
    """The problem on the store's own rows, if a store of format 1 has the same data in other rows; else unchanged.

    Format 1 knew no holidays, local clocks or MMWR weeks, and its chain must go on with the rows that it began with.
    """
    then = store.header.config["data"]
    now = problem.config.to_dict()["data"]
    table = problem.table
    if problem.data_digest == store.header.data_sha256:
        return problem
    fields = store.timeline()
    if "holidays" in fields:  # a later format
        return problem
    stored = bare_table(store.columns(), Timeline(**fields))
    if list(stored.columns) != list(table.columns) or any(then[key] != now[key] for key in ("time", "frequency")):
        return problem
    old, new = (np.transpose(list(rows.columns.values())) for rows in (stored, table))
    if table.timeline.offset is not None:  # on a local clock, the new table leaves out an hour
        old = old[np.isin(stored.timeline.values, table.timeline.values)]
    elif not (table.timeline.holidays or table.timeline.step == 7 * SECONDS_PER_DAY):
        return problem
    old, new = (rows[~np.isnan(rows).all(axis=1)] for rows in (old, new))
    if not np.array_equal(old, new, equal_nan=True):
        return problem
    log.warning(
        "Warning: this store's rows do not follow the calendar. It goes on as it began; --overwrite mends that."
    )
    return bind(problem.config, lambda config, needs: stored, problem.own)


def on_stored_mesh(problem: Problem, store: Store) -> Problem:
    """The problem with the store's approximation, if its warm-up fell back on that or the config names none."""
    kind = kind_of(store.header.phase1)
    is_open = problem.config.phase1.approximation is None
    if store.header.fell_back or (is_open and kind.traits.is_bootstrap):
        return on_coarse_mesh(problem)
    if is_open and kind.suits(problem.posterior) and not kind.is_preferred(problem.posterior):
        return problem.overridden({"phase1.approximation": store.header.phase1.approximation})
    return problem


def changes(store: Store | GroupedStore, config: Config, own_code: dict[str, str]) -> list[str]:
    """A text for each difference between the identities of the store and the config, leaving the data aside."""
    stored = _chain_identity(store.header.config, "", store.header.own_code)
    return differences(stored, _chain_identity(config.to_dict(), "", own_code))


def require_same_model(
    config: Config, own_code: dict[str, str], earlier: Store | GroupedStore, store: Store | GroupedStore
) -> None:
    """Raise an `InputError` unless a new run in `store` can start from `earlier`.

    That must be finished, lie elsewhere and have the same model. The data, the seed and the phases' settings may
    differ.
    """
    earlier.require_ready()
    if earlier.path and store.path and store.path.resolve().is_relative_to(earlier.path.resolve()):
        raise InputError(f"--start-from leaves {earlier.path} as it is, so the new run needs a --store outside it.")
    if isinstance(earlier, Store) and not earlier.chains_complete:
        raise InputError(f"{earlier.label}: Phase 1 is incomplete, so no run can start from it. Finish it first.")
    if found := [text for text in changes(earlier, config, own_code) if not text.startswith(("seed", "phase"))]:
        raise InputError(f"{earlier.label} holds another model: {'; '.join(found)}. Run it without --start-from.")


def same_run(problem: Problem, store: Store) -> Problem:
    """The problem, resolved as the store has it. Any difference but the length is refused."""
    problem = resolve(_with_stored_rows(on_stored_mesh(problem, store), store), store.burnin)
    stored = _chain_identity(store.header.config, store.header.data_sha256, store.header.own_code)
    given = _chain_identity(problem.config.to_dict(), problem.data_digest, problem.fingerprints)
    stored = {key: given[key] for key in NEWER_KEYS} | stored  # a chain of format 1 goes on as it began
    stored["phase1.burnin"] = store.burnin
    if found := differences(stored, given):
        raise InputError(
            f"{store.label} holds another run: {'; '.join(found)}. Choose another --store, or replace it "
            "with --overwrite."
        )
    return problem
