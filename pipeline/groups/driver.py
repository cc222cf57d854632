"""Running a job on each series of a grouped store, on a pool.

Each series is written as soon as it ends, so an interrupted run resumes with the series that are left.
"""

import contextlib
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ismcmc.base.errors import InputError, some_of
from ismcmc.base.tasks import tasks_to_submit
from ismcmc.base.version import __version__
from ismcmc.cluster.clients import Compute, open_pool
from ismcmc.groups.jobs import Answer, Bundle, Series, SeriesFit, SeriesJob
from ismcmc.problems.grouped import GroupedProblem
from ismcmc.problems.own_code import fingerprints_of, modules_of
from ismcmc.problems.problem import Problem, table_digest
from ismcmc.results.corrections import require_shard
from ismcmc.runs.identity import changes, require_same_model
from ismcmc.runs.progress import Bars
from ismcmc.storage.grouped import GroupedStore, packed, unpacked
from ismcmc.storage.numbered_records import digest
from ismcmc.storage.output import disk_errors
from ismcmc.storage.records import GroupsHeader
from ismcmc.storage.store import checked_name

Shard = tuple[int, int] | None  # (i, n) is part i of n, counted from 1; None is all the series
NOT_FITTED = "It is not fitted yet, or its file is damaged. The command that began the run goes on with it."
# Larger bundles save the overhead of tasks, but share out less evenly and lose more when a run stops. Round figures.
_BUNDLE_SECONDS = 0.5
_MOST_IN_A_BUNDLE = 8


class GroupResults(NamedTuple):
    """By label: what a job found for each series, and why it failed on the others."""

    found: dict[str, dict[str, Any]]
    failed: dict[str, str]


def _shard_labels(store: GroupedStore, shard: Shard) -> list[str]:
    index, count = shard or (1, 1)
    return store.labels[index - 1 :: count]


def _bundle_size(seconds_each: float, unsent: int, slots: int) -> int:
    """The number of series for the next tasks, from the time that one takes and the number still to be sent."""
    by_time = int(_BUNDLE_SECONDS / max(seconds_each, 1e-3))
    by_balance = unsent // (4 * max(slots, 1))  # several tasks are left for each worker, so that they end together
    return max(min(by_time, _MOST_IN_A_BUNDLE, by_balance), 1)


def _answers(
    job: SeriesJob, work: Iterable[tuple[str, Series | Answer]], count: int, where: Compute
) -> Iterator[tuple[str, Answer]]:
    """Yield (label, answer) for each of the `count` items of `work`, in the order in which they end.

    An item that is already an `Answer` needs no worker. The work is read only as the pool has room, so that few series
    are in memory at once.
    """
    waiting = iter(work)
    unsent = count
    size = 1
    with open_pool(where, modules_of(job.own.values()), holds_gil=True) as pool:
        while (batch := list(itertools.islice(waiting, size * tasks_to_submit(pool)))) or pool.in_flight:
            unsent -= len(batch)
            yield from ((label, item) for label, item in batch if isinstance(item, Answer))
            series = [item for _, item in batch if isinstance(item, Series)]
            if bundles := [Bundle(series[start : start + size]) for start in range(0, len(series), size)]:
                pool.submit(job, [([item.label for item in bundle], bundle, 0) for bundle in bundles])
            if pool.in_flight and not (batch and tasks_to_submit(pool)):  # wait only when no more can be sent
                for labels, (answers, seconds_each) in pool.results(0.2):
                    yield from zip(labels, answers, strict=True)
                    size = _bundle_size(seconds_each, unsent, pool.slots)


def _run_job(
    store: GroupedStore,
    job: SeriesJob,
    work: Iterable[tuple[str, Series | Answer]],
    count: int,
    where: Compute,
    progress: bool,
) -> GroupResults:
    """Run `job` on the work, and write each series' new store as it arrives.

    A failed fit is recorded in the series' file, unless that file holds an earlier result.
    """
    results = GroupResults({}, {})
    with Bars(progress) as bars, contextlib.closing(_answers(job, work, count, where)) as answers:  # type: ignore[type-var]
        bars.update("Groups", "series", 0, count)
        for done, (label, answer) in enumerate(answers, 1):
            if answer.content:
                store.write(label, answer.content)
            if answer.failure:
                results.failed[label] = answer.failure
                if isinstance(job, SeriesFit) and "summary" not in store.outcome(label):
                    store.write(label, packed(unpacked(None, label), {"label": label, "failure": answer.failure}))
            elif answer.found:
                results.found[label] = answer.found
            bars.update("Groups", "series", done, count)
    return results


def _require_same_data(problem: GroupedProblem, store: GroupedStore, labels: list[str]) -> None:
    """Refuse a series that was fitted to other data than it has now, or whose data can no longer be read."""

    def differs(label: str) -> bool:
        if stored := store.outcome(label).get("data"):
            with contextlib.suppress(InputError):
                return stored != table_digest(problem.groups.tables[label]())
        return bool(stored)

    if changed := [repr(label) for label in labels if differs(label)]:
        raise InputError(
            f"{store.path} holds other data for {some_of(changed)}. Choose another --store, with --start-from to save "
            "time, or replace it with --overwrite."
        )


def require_same_groups(problem: GroupedProblem, store: GroupedStore, shard: Shard = None) -> None:
    """Refuse a store that holds another run, or other data for a series of this shard.

    Series may be added or removed, and the chains may be made longer.
    """
    if found := changes(store, problem.config, fingerprints_of(problem.own)):
        raise InputError(
            f"{store.path} holds another run: {'; '.join(found)}. Choose another --store, or replace it with "
            "--overwrite."
        )
    index, count = shard or (1, 1)
    _require_same_data(problem, store, list(problem.groups.tables)[index - 1 :: count])


def prepare(problem: GroupedProblem, store: GroupedStore, overwrite: bool, shard: Shard = None) -> None:
    """Create the store, or verify that it holds this run and bring its header up to date."""
    config = problem.config.to_dict()
    config["data"]["path"] = problem.config.data.path and Path(problem.config.data.path).name
    labels = list(problem.groups.tables)
    notes = problem.groups.notes
    is_kept = store.exists and not overwrite
    if is_kept:
        require_same_groups(problem, store, shard)
    with disk_errors(store.path), store.locks.hold("setup", "this store", wait=True):
        if overwrite or not store.exists:  # another shard may have been first
            store.create(GroupsHeader(config, labels, notes, fingerprints_of(problem.own), {"ismcmc": __version__}))
        elif (store.header.config, store.header.labels, store.header.notes) != (config, labels, notes):
            with store.locks.hold("groups", "the groups", shared=shard is not None):
                store.update_header(config=config, labels=labels, notes=notes)


def fit_groups(
    problem: GroupedProblem,
    store: GroupedStore,
    name: str | None,
    where: Compute,
    progress: bool,
    shard: Shard = None,
    earlier: GroupedStore | None = None,
) -> dict[str, str]:
    """Fit the shard's series that are not yet fitted with these settings. Returns the reason for each failure, by
    label.

    `prepare` must have been called on the store. `name` is the correction's, or None for the chains alone. `earlier` is
    a store to start from.
    """
    # A series whose outcome has this digest of the settings needs no more work.
    asked = digest([problem.config.to_dict()[key] for key in ("phase1", "phase2")] + [name])
    labels = _shard_labels(store, shard)

    def work(label: str) -> Series | Answer:
        outcome = store.outcome(label)
        if outcome.get("asked") == asked and outcome["name"] in (name, None) and store.is_intact(label):
            return Answer()
        try:
            table = problem.groups.tables[label]()
        except InputError as error:
            return Answer(failure=str(error))
        outcome = {key: outcome[key] for key in outcome.keys() & {"objections"}}
        outcome |= {"asked": asked, "data": table_digest(table)}
        return Series(label, store.read(label), outcome, table, earlier.read(label) if earlier else None)

    with disk_errors(store.path), store.writing(shard):
        job = SeriesFit(problem.own, problem.config, name)
        items = ((label, work(label)) for label in labels)
        return _run_job(store, job, items, len(labels), where, progress).failed


def across(store: GroupedStore, job: SeriesJob, where: Compute, progress: bool, shard: Shard = None) -> GroupResults:
    """Run `job` on each fitted series of the shard. Returns the findings and the failures, in the store's order.

    A series that is not fitted counts as a failure.
    """

    def work(label: str) -> Series | Answer:
        if "summary" in (outcome := store.outcome(label)):
            return Series(label, store.read(label), outcome)
        return Answer(failure=outcome.get("failure", NOT_FITTED))

    labels = _shard_labels(store, shard)
    with disk_errors(store.path), store.writing(shard):
        results = _run_job(store, job, ((label, work(label)) for label in labels), len(labels), where, progress)
    return GroupResults(
        found={label: results.found[label] for label in labels if label in results.found},
        failed={label: results.failed[label] for label in labels if label in results.failed},
    )


def fit_shard(
    problem: Problem | GroupedProblem,
    path: Path,
    name: str,
    where: Compute,
    overwrite: bool,
    progress: bool,
    shard: tuple[int, int],
    start_from: Path | None,
) -> dict[str, str]:
    """Do one task of a job array. Returns the reason for each series that failed, by label.

    Shard 0 only makes the store, and so it alone may overwrite.
    """
    if not isinstance(problem, GroupedProblem):
        raise InputError("`run --shard` shares out the series of data.group. For one series, use `phase2 --shard`.")
    store = GroupedStore(path)
    earlier = GroupedStore(start_from) if start_from else None
    is_setup = shard[0] == 0
    fitted_shard = None if is_setup else shard
    require_shard(fitted_shard, overwrite)
    if earlier:
        require_same_model(problem.config, fingerprints_of(problem.own), earlier, store)
    prepare(problem, store, overwrite, fitted_shard)
    if is_setup:
        return {}
    return fit_groups(problem, store, checked_name(name), where, progress, shard, earlier)
