"""What a worker does with one series: fit it, weight its chains, or check it.

The worker gets the series' store packed into bytes, and returns it the same way. So only the driver writes to disk.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from ismcmc import algorithm
from ismcmc.base.errors import InputError, RunError, quietly
from ismcmc.cluster.local import InlinePool
from ismcmc.problems.config import Config
from ismcmc.problems.grouped import seed_of, series_problem
from ismcmc.problems.own_code import OwnDefinition
from ismcmc.problems.problem import stored_problem
from ismcmc.results.corrections import chosen_correction, for_correction, weigh_stored
from ismcmc.results.result import Result
from ismcmc.runs.driver import RunOptions
from ismcmc.runs.run import Run
from ismcmc.storage.group import DamagedError
from ismcmc.storage.grouped import packed, unpacked
from ismcmc.storage.store import Store
from ismcmc.tables import Table, Timeline
from ismcmc.tables.table_format import SECONDS_PER_DAY
from ismcmc.tables.times.timeline import CALENDAR_KINDS


class Series(NamedTuple):
    """What a worker is sent for one series."""

    label: str
    content: bytes | None = None  # its packed store so far
    outcome: Mapping[str, Any] = {}  # the entries to carry over into the outcome that is stored with it
    table: Table | None = None  # its data, which only a fit needs
    earlier: bytes | None = None  # a packed store to start from


class Bundle(list[Series]):
    """Several series sent as one task, since a task's overhead in Dask is large beside a short series' work."""

    def __str__(self) -> str:
        return " or ".join(f"the group {series.label!r}" for series in self)


class Answer(NamedTuple):
    """What a worker returns for one series. With every field empty, there was nothing to do."""

    content: bytes | None = None  # its new packed store
    found: dict[str, Any] | None = None  # the summary of a check
    failure: str = ""  # why the job failed, if it did


@dataclass(frozen=True)
class SeriesJob:
    """A job that a pool runs on bundles of series. A subclass writes `_work`. `own` is the user's own code."""

    own: Mapping[str, OwnDefinition]

    def _work(self, series: Series) -> Answer:
        raise NotImplementedError

    def __call__(self, bundle: Bundle) -> tuple[list[Answer], float]:
        """An answer for each series of the bundle, and the mean seconds that one took."""
        began = time.perf_counter()
        answers = [self._answer(series) for series in bundle]
        return answers, (time.perf_counter() - began) / len(bundle)

    def _answer(self, series: Series) -> Answer:
        try:
            with quietly():
                return self._work(series)
        except (InputError, RunError) as error:
            return Answer(failure=str(error))
        except Exception as error:  # even a fault of ours, or of the user's code, must cost only this series
            return Answer(failure=f"{type(error).__name__}: {error}")


def _units(store: Store) -> dict[str, str]:
    """The baseline categories and the time step of a series, as text.

    They give the parameters their meaning, and are decided by the series' own rows, so they may differ among series.
    """
    timeline = Timeline(**store.timeline())
    levels = store.header.levels
    units = {f"baseline of {name!r}": repr(found[0]) for name, found in levels.items() if found[0]}
    if timeline.regular and len(timeline.labels) > 1:
        if timeline.kind == "number":
            units["time step"] = f"{timeline.step:.6g}"
        elif timeline.kind in CALENDAR_KINDS:
            units["time step"] = f"{timeline.step:.6g} month(s)"
        else:
            units["time step"] = f"{timeline.step / SECONDS_PER_DAY:.6g} day(s)"
    return units


def _packed_answer(series: Series, result: Result) -> Answer:
    """The answer for a series that has a result: its packed store, with an updated outcome.

    The outcome includes the summary, so that a summary of all the series opens no array.
    """
    store = result.store
    latest: dict[str, Any] = {"name": result.name, "summary": result.summary(), "corrections": store.correction_names()}
    latest["units"] = _units(store)
    return Answer(packed(store, {**series.outcome, "label": series.label, "rows": store.header.rows, **latest}))


def _unless_damaged(content: bytes | None, label: str) -> Store:
    """The unpacked store, or an empty one if the bytes are damaged, so that the series is fitted afresh."""
    try:
        return unpacked(content, label)
    except DamagedError:
        return unpacked(None, label)


@dataclass(frozen=True)
class SeriesFit(SeriesJob):
    """Fit a series, or resume its fit. `name` is the correction's, or None for the chains alone."""

    config: Config
    name: str | None

    def _work(self, series: Series) -> Answer:
        assert series.table is not None
        problem = series_problem(self.config, self.own, series.label, series.table)
        store = _unless_damaged(series.content, series.label)
        earlier = _unless_damaged(series.earlier, series.label)
        options = RunOptions(self.name, earlier=earlier if earlier.exists else None)
        return _packed_answer(series, algorithm.fit(problem, store, options))


@dataclass(frozen=True)
class SeriesWeighting(SeriesJob):
    """Run Phase 2 on a series' stored chains, as the correction `name`, with `settings` over the stored ones."""

    name: str
    settings: dict[str, Any]
    overwrite: bool

    def _work(self, series: Series) -> Answer:
        store = unpacked(series.content, series.label)
        settings = dict(self.settings)
        if "seed" in settings:
            settings["seed"] = seed_of(settings["seed"], series.label)
        stored = stored_problem(store, self.own)
        problem = for_correction(stored, store, self.name, settings, self.overwrite)
        weigh_stored(Run.of_store(store, problem, 0), self.name, self.overwrite)
        # Clear the digest of the fit's settings, so that a later `run` does not skip this series.
        series = series._replace(outcome={**series.outcome, "asked": None})
        return _packed_answer(series, Result(store, self.name, stored))


@dataclass(frozen=True)
class SeriesCheck(SeriesJob):
    """Check a series' forecasts. The answer has the check's summary, and the outcome keeps the kinds of objection."""

    name: str | None
    start: int | None
    horizon: int
    draws: int | None
    seed: int

    def _work(self, series: Series) -> Answer:
        from ismcmc.assessment.check import Checker, check  # it brings scipy.stats, which a run can do without

        store = unpacked(series.content, series.label)
        result = Result(store, chosen_correction(store.correction_names(), self.name, store.label), self.own)
        checker = Checker(result, self.horizon, self.draws, self.seed)
        found = check(checker, self.start, InlinePool(), progress=False)
        objections = list(dict.fromkeys(item["kind"] for item in found["objections"]))
        return Answer(packed(store, {**series.outcome, "objections": objections}), found)
