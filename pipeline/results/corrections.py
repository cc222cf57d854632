"""Adding a correction to stored chains, and choosing among a store's corrections."""

from collections.abc import Mapping, Sequence
from typing import Any

from ismcmc.base.errors import InputError, RunError
from ismcmc.problems.config import flatten
from ismcmc.problems.defaults import resolve
from ismcmc.problems.problem import Problem
from ismcmc.runs.correction import correct, opened_correction
from ismcmc.runs.deadline import Deadline
from ismcmc.runs.progress import Bars
from ismcmc.runs.run import Run
from ismcmc.storage.grouped import GroupedStore
from ismcmc.storage.store import Store


def settings_of(seed: int | None, phase1: Mapping[str, Any] | None, phase2: Mapping[str, Any] | None) -> dict[str, Any]:
    """The given settings as dotted keys of a config, such as "phase2.particles"."""
    settings: dict[str, Any] = {"phase1": phase1 or {}, "phase2": phase2 or {}}
    if seed is not None:
        settings["seed"] = seed
    return flatten(settings)


def require_correctable(store: Store | GroupedStore, shard: tuple[int, int] | None, overwrite: bool) -> None:
    """Raise unless the store's chains are approximate and have stopped, and the `shard` is valid."""
    if (sampler := store.header.config["phase1"]["sampler"]) != "approximate":
        raise InputError(
            f"{store.label} was made by the exact sampler {sampler!r} and needs no correction. Use `ismcmc summary`."
        )
    require_shard(shard, overwrite)
    if isinstance(store, Store) and not (store.chains_complete or store.progress.stopped == "max_seconds"):
        raise RunError(f"{store.label}: Phase 1 is incomplete. Run the command that began it again, and it goes on.")


def require_shard(shard: tuple[int, int] | None, overwrite: bool) -> None:
    """Raise an `InputError` unless the `shard`, if any, is (i, n) with 1 ≤ i ≤ n, and comes without `overwrite`."""
    if shard and (overwrite or not 1 <= shard[0] <= shard[1]):
        raise InputError(
            "--shard I/N needs I from 1 to N, and cannot go with --overwrite, which would undo the other shards."
        )


def for_correction(bound: Problem, store: Store, name: str, settings: dict[str, Any], overwrite: bool) -> Problem:
    """The resolved problem with these `settings`. If none is given, a correction that is begun keeps its own."""
    existing = store.correction(name, unless_damaged=True)
    if existing.exists and not overwrite and settings.keys() <= {"phase2.states_per_task"}:
        settings = settings_of(existing.record.seed, None, vars(existing.record.settings)) | settings
    return resolve(bound.overridden(settings), store.burnin)


def weigh_stored(
    run: Run,
    name: str,
    overwrite: bool,
    shard: tuple[int, int] | None = None,
    progress: bool = False,
    deadline: Deadline | None = None,
) -> None:
    """Run Phase 2 on chains that are stored already, into the correction of this name."""
    with opened_correction(run, name, overwrite=overwrite, shard=shard) as correction, Bars(progress) as bars:
        correct(run, correction, bars, shard=shard, deadline=deadline)


def chosen_correction(names: Sequence[str], name: str | None, label: str) -> str | None:
    """Which of a store's corrections to read: `name`, or else "default" or the only one. None if it has none.

    `label` names the store in the error for an unknown or an ambiguous choice.
    """
    if name is None and "default" not in names and len(names) > 1:
        raise InputError(f"{label} has several corrections: {', '.join(names)}. Choose one with --name.")
    if name is None or (name == "default" and not names):
        return "default" if "default" in names else next(iter(names), None)
    if name not in names:
        raise InputError(f"{label} has no correction {name!r}. It has: {', '.join(names) or 'none'}.")
    return name
