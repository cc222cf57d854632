"""What a worker does with one series. It gets the series' packed store and gives it back, so only the driver writes."""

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
from ismcmc.tables.times.timeline import CALENDAR_KINDS


class Series(NamedTuple):
    label: str
    content: bytes | None = None  # its store so far
    outcome: Mapping[str, Any] = {}
    table: Table | None = None
    earlier: bytes | None = None  # a store to start from


class Bundle(list[Series]):
    """One task. A small series costs the driver as much in Dask as in writing."""

    def __str__(self) -> str:
        return " or ".join(f"the group {series.label!r}" for series in self)


class Answer(NamedTuple):
    content: bytes | None = None
    found: dict[str, Any] | None = None
    failure: str = ""


@dataclass(frozen=True)
class SeriesJob:
    own: Mapping[str, OwnDefinition]

    def _work(self, series: Series) -> Answer:
        raise NotImplementedError

    def __call__(self, bundle: Bundle) -> tuple[list[Answer], float]:
        """With the seconds that each took."""
        began = time.perf_counter()
        return list(map(self._answer, bundle)), (time.perf_counter() - began) / len(bundle)

    def _answer(self, series: Series) -> Answer:
        try:
            with quietly():
                return self._work(series)
        except (InputError, RunError) as error:
            return Answer(failure=str(error))
        except Exception as error:  # even a fault of ours, or of the user's code, must cost only this series
            return Answer(failure=f"{type(error).__name__}: {error}")


def _units(store: Store) -> dict[str, str]:
    """What gives a parameter its meaning, and is settled by the series' own rows."""
    timeline = Timeline(**store.timeline())
    levels = store.header.levels
    units = {f"baseline of {name!r}": repr(found[0]) for name, found in levels.items() if found[0]}
    if timeline.regular and len(timeline.labels) > 1:
        days = timeline.kind != "number" and timeline.kind not in CALENDAR_KINDS
        unit = " day(s)" if days else " month(s)" * (timeline.kind != "number")
        units["time step"] = f"{timeline.step / (86_400 if days else 1):.6g}{unit}"
    return units


def _ended(series: Series, result: Result) -> Answer:
    """The outcome has the summary, so that one over all the series opens no array."""
    store = result.store
    latest: dict[str, Any] = {"name": result.name, "summary": result.summary(), "corrections": store.correction_names()}
    latest["units"] = _units(store)
    return Answer(packed(store, {**series.outcome, "label": series.label, "rows": store.header.rows, **latest}))


def _unless_damaged(content: bytes | None, label: str) -> Store:
    try:
        return unpacked(content, label)
    except DamagedError:
        return unpacked(None, label)


@dataclass(frozen=True)
class SeriesFit(SeriesJob):
    config: Config
    name: str | None

    def _work(self, series: Series) -> Answer:
        assert series.table is not None
        problem = series_problem(self.config, self.own, series.label, series.table)
        store, earlier = (_unless_damaged(content, series.label) for content in (series.content, series.earlier))
        options = RunOptions(self.name, earlier=earlier if earlier.exists else None)
        return _ended(series, algorithm.fit(problem, store, options))


@dataclass(frozen=True)
class SeriesWeighting(SeriesJob):
    name: str
    settings: dict[str, Any]
    overwrite: bool

    def _work(self, series: Series) -> Answer:
        store = unpacked(series.content, series.label)
        settings = dict(self.settings)
        if "seed" in settings:
            settings["seed"] = seed_of(settings["seed"], series.label)
        bound = stored_problem(store, self.own)
        problem = for_correction(bound, store, self.name, settings, self.overwrite)
        weigh_stored(Run.of_store(store, problem, 0), self.name, self.overwrite)
        return _ended(series._replace(outcome={**series.outcome, "asked": None}), Result(store, self.name, bound))


@dataclass(frozen=True)
class SeriesCheck(SeriesJob):
    name: str | None
    start: int | None
    horizon: int
    draws: int | None
    seed: int

    def _work(self, series: Series) -> Answer:
        from ismcmc.assessment.check import Checker, check  # it brings scipy.stats, which a run can do without

        store = unpacked(series.content, series.label)
        result = Result(store, chosen_correction(store.correction_names(), self.name, store.label), self.own)
        found = check(Checker(result, self.horizon, self.draws, self.seed), self.start, InlinePool(), False)
        objections = list(dict.fromkeys(item["kind"] for item in found["objections"]))
        return Answer(packed(store, {**series.outcome, "objections": objections}), found)
