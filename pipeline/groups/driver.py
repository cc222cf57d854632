"""Taking the series of a store through a job, on a pool. Each is written as it ends, so a run resumes by series."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ismcmc.base.errors import InputError, some_of
from ismcmc.base.tasks import room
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

Shard = tuple[int, int] | None
NOT_FITTED = "It is not fitted yet, or its file is damaged. The command that began the run goes on with it."
_BUNDLE_SECONDS, _MOST_IN_A_BUNDLE = 0.5, 8


class Harvest(NamedTuple):
    found: dict[str, dict[str, Any]]
    failed: dict[str, str]


def _share(store: GroupedStore, shard: Shard) -> list[str]:
    index, count = shard or (1, 1)
    return store.labels[index - 1 :: count]


def _answers(
    job: SeriesJob, work: Iterable[tuple[str, Series | Answer]], count: int, where: Compute
) -> Iterator[tuple[str, Answer]]:
    """An `Answer` in the work needs no worker."""
    waiting = iter(work)
    size = 1
    with open_pool(where, modules_of(job.own.values()), holds_gil=True) as pool:
        while (batch := list(itertools.islice(waiting, size * room(pool)))) or pool.in_flight:
            count -= len(batch)
            yield from ((label, item) for label, item in batch if isinstance(item, Answer))
            series = [item for _, item in batch if isinstance(item, Series)]
            if bundles := [Bundle(series[start : start + size]) for start in range(0, len(series), size)]:
                pool.submit(job, [([item.label for item in bundle], bundle, 0) for bundle in bundles])
            if pool.in_flight and not (batch and room(pool)):
                for labels, (answers, each) in pool.results(0.2):
                    yield from zip(labels, answers, strict=True)
                    even = count // (4 * max(pool.slots, 1))  # so that the workers end together
                    size = max(min(int(_BUNDLE_SECONDS / max(each, 1e-3)), _MOST_IN_A_BUNDLE, even), 1)


def _carry_out(
    store: GroupedStore,
    job: SeriesJob,
    work: Iterable[tuple[str, Series | Answer]],
    count: int,
    where: Compute,
    shown: bool,
) -> Harvest:
    harvest = Harvest({}, {})
    with Bars(shown) as bars, contextlib.closing(_answers(job, work, count, where)) as answers:  # type: ignore[type-var]
        bars.update("Groups", "series", 0, count)
        for done, (label, answer) in enumerate(answers, 1):
            if answer.content:
                store.write(label, answer.content)
            if answer.failure:
                harvest.failed[label] = answer.failure
                if isinstance(job, SeriesFit) and "summary" not in store.outcome(label):
                    store.write(label, packed(unpacked(None, label), {"label": label, "failure": answer.failure}))
            elif answer.found:
                harvest.found[label] = answer.found
            bars.update("Groups", "series", done, count)
    return harvest


def _require_same_data(panel: GroupedProblem, store: GroupedStore, labels: list[str]) -> None:
    def differs(label: str) -> bool:
        if stored := store.outcome(label).get("data"):
            with contextlib.suppress(InputError):
                return stored != table_digest(panel.groups.tables[label]())
        return bool(stored)

    if changed := [repr(label) for label in labels if differs(label)]:
        raise InputError(
            f"{store.path} holds other data for {some_of(changed)}. Choose another --store, with --start-from to save "
            "time, or replace it with --overwrite."
        )


def require_same_groups(panel: GroupedProblem, store: GroupedStore, shard: Shard = None) -> None:
    """Series may come and go, and the chains may grow."""
    if found := changes(store, panel.config, fingerprints_of(panel.own)):
        raise InputError(
            f"{store.path} holds another run: {'; '.join(found)}. Choose another --store, or replace it with "
            "--overwrite."
        )
    index, count = shard or (1, 1)
    _require_same_data(panel, store, list(panel.groups.tables)[index - 1 :: count])


def prepare(panel: GroupedProblem, store: GroupedStore, overwrite: bool, shard: Shard = None) -> None:
    """Make the store, or see that it holds this run."""
    config = panel.config.to_dict()
    config["data"]["path"] = panel.config.data.path and Path(panel.config.data.path).name
    labels = list(panel.groups.tables)
    notes = panel.groups.notes
    is_kept = store.exists and not overwrite
    if is_kept:
        require_same_groups(panel, store, shard)
    with disk_errors(store.path), store.locks.hold("setup", "this store", wait=True):
        if overwrite or not store.exists:  # another shard may have been first
            store.create(GroupsHeader(config, labels, notes, fingerprints_of(panel.own), {"ismcmc": __version__}))
        elif (store.header.config, store.header.labels, store.header.notes) != (config, labels, notes):
            with store.locks.hold("groups", "the groups", shared=shard is not None):
                store.update_header(config=config, labels=labels, notes=notes)


def fit_groups(
    panel: GroupedProblem,
    store: GroupedStore,
    name: str | None,
    where: Compute,
    progress: bool,
    shard: Shard = None,
    earlier: GroupedStore | None = None,
) -> dict[str, str]:
    """In a store that is prepared. Returns the failures."""
    asked = digest([panel.config.to_dict()[key] for key in ("phase1", "phase2")] + [name])
    labels = _share(store, shard)

    def work(label: str) -> Series | Answer:
        outcome = store.outcome(label)
        if outcome.get("asked") == asked and outcome["name"] in (name, None) and store.is_intact(label):
            return Answer()
        try:
            table = panel.groups.tables[label]()
        except InputError as error:
            return Answer(failure=str(error))
        outcome = {key: outcome[key] for key in outcome.keys() & {"objections"}}
        outcome |= {"asked": asked, "data": table_digest(table)}
        return Series(label, store.read(label), outcome, table, earlier.read(label) if earlier else None)

    with disk_errors(store.path), store.writing(shard):
        job = SeriesFit(panel.own, panel.config, name)
        each = ((label, work(label)) for label in labels)
        return _carry_out(store, job, each, len(labels), where, progress).failed


def across(store: GroupedStore, job: SeriesJob, where: Compute, progress: bool, shard: Shard = None) -> Harvest:
    """A job for each series that is fitted."""

    def work(label: str) -> Series | Answer:
        if "summary" in (outcome := store.outcome(label)):
            return Series(label, store.read(label), outcome)
        return Answer(failure=outcome.get("failure", NOT_FITTED))

    labels = _share(store, shard)
    with disk_errors(store.path), store.writing(shard):
        harvest = _carry_out(store, job, ((label, work(label)) for label in labels), len(labels), where, progress)
    return Harvest(*({label: part[label] for label in labels if label in part} for part in harvest))  # type: ignore[arg-type]


def fit_shard(
    panel: Problem | GroupedProblem,
    path: Path,
    name: str,
    where: Compute,
    overwrite: bool,
    progress: bool,
    shard: tuple[int, int],
    start_from: Path | None,
) -> dict[str, str]:
    """One task of a job array. Shard 0 only makes the store, and so it alone may overwrite."""
    if not isinstance(panel, GroupedProblem):
        raise InputError("`run --shard` shares out the series of data.group. For one series, use `phase2 --shard`.")
    store = GroupedStore(path)
    earlier = GroupedStore(start_from) if start_from else None
    require_shard(shard if shard[0] else None, overwrite)
    if earlier:
        require_same_model(panel.config, fingerprints_of(panel.own), earlier, store)
    prepare(panel, store, overwrite, shard if shard[0] else None)
    return fit_groups(panel, store, checked_name(name), where, progress, shard, earlier) if shard[0] else {}
