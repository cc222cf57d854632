"""From a problem or a stored chain to a `Result`, on a pool that is open already."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

from ismcmc.base.errors import InputError, RunError
from ismcmc.base.tasks import Pool
from ismcmc.describing.config import flatten
from ismcmc.describing.defaults import resolve
from ismcmc.describing.problem import Problem
from ismcmc.results.result import Result
from ismcmc.running.deadline import Deadline, OutOfTimeError
from ismcmc.running.driver import correct, end_out_of_time, opened_correction, sample
from ismcmc.running.preparation import open_next_round, open_run
from ismcmc.running.progress import Bars
from ismcmc.running.run import CorrectionPlan, Run
from ismcmc.storage.store import Container, Store


def settings_of(seed: int | None, phase1: Mapping[str, Any] | None, phase2: Mapping[str, Any] | None) -> dict[str, Any]:
    return flatten({"phase1": phase1 or {}, "phase2": phase2 or {}} | ({} if seed is None else {"seed": seed}))


def sampled(
    problem: Problem,
    store: Store,
    name: str | None,
    threads: int = 0,
    pool: Pool | None = None,
    overwrite: bool = False,
    progress: bool = False,
    earlier: Store | None = None,
) -> Result:
    """With no name, the chains alone. With no threads and no pool, all runs in the caller's thread."""
    name = name if problem.config.phase1.sampler == "approximate" else None
    deadline = Deadline(problem.config.phase1.max_seconds)
    run, plan = open_run(problem, store, threads, overwrite, bool(name), pool, progress, earlier, deadline)
    return in_rounds(problem, run, name, plan, progress, deadline)


def in_rounds(
    problem: Problem, run: Run, name: str | None, plan: CorrectionPlan | None, progress: bool, deadline: Deadline
) -> Result:
    """Sample and weight an opened run, and begin again under a better surrogate for as long as the weights ask."""
    store = run.store
    while True:
        with (
            store.writing_chains(),
            opened_correction(run, name, plan) if name else contextlib.nullcontext() as correction,
        ):
            reducer, why_again = sample(run, correction, progress, deadline)
        if not (reducer and why_again):
            return Result(store, name, problem, reducer)
        try:
            plan = open_next_round(problem, run, reducer, why_again, progress, deadline)
        except OutOfTimeError:
            with store.writing_chains():
                end_out_of_time(run)
            return Result(store, name, problem, reducer)


def require_correctable(store: Container, shard: tuple[int, int] | None, overwrite: bool) -> None:
    if (sampler := store.header["config"]["phase1"]["sampler"]) != "approximate":
        raise InputError(
            f"{store.label} was made by the exact sampler {sampler!r} and needs no correction. Use `ismcmc summary`."
        )
    require_shard(shard, overwrite)
    if isinstance(store, Store) and not (store.chains_complete or store.progress.get("stopped") == "max_seconds"):
        raise RunError(f"{store.label}: Phase 1 is incomplete. Run the command that began it again, and it goes on.")


def require_shard(shard: tuple[int, int] | None, overwrite: bool) -> None:
    if shard and (overwrite or not 1 <= shard[0] <= shard[1]):
        raise InputError(
            "--shard I/N needs I from 1 to N, and cannot go with --overwrite, which would undo the other shards."
        )


def for_correction(bound: Problem, store: Store, name: str, settings: dict[str, Any], overwrite: bool) -> Problem:
    """Resolved. With no settings given, a correction that is begun keeps its own."""
    existing = store.correction(name, unless_damaged=True)
    if existing.exists and not overwrite and settings.keys() <= {"phase2.states_per_task"}:
        settings = settings_of(existing.record["seed"], None, existing.record["settings"]) | settings
    return resolve(bound.overridden(settings), store.burnin)


def weigh_stored(
    run: Run,
    name: str,
    overwrite: bool,
    shard: tuple[int, int] | None = None,
    progress: bool = False,
    deadline: Deadline | None = None,
) -> None:
    with opened_correction(run, name, None, overwrite, shard) as correction, Bars(progress) as bars:
        correct(run, correction, bars, shard=shard, deadline=deadline)


def chosen_correction(names: Sequence[str], name: str | None, label: str) -> str | None:
    """By default "default" or the only one; None where there is none."""
    if name is None and "default" not in names and len(names) > 1:
        raise InputError(f"{label} has several corrections: {', '.join(names)}. Choose one with --name.")
    if name is None or (name == "default" and not names):
        return "default" if "default" in names else next(iter(names), None)
    if name not in names:
        raise InputError(f"{label} has no correction {name!r}. It has: {', '.join(names) or 'none'}.")
    return name
