"""`GroupedResult`: the series of a store together. It is what a `GroupedFit` wraps."""

import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

from ismcmc.base.errors import InputError, RunError, quietly, some_of
from ismcmc.groups.driver import NOT_FITTED
from ismcmc.problems.config import parse_config
from ismcmc.problems.problem import OwnCode, stored_code
from ismcmc.reducer.summary import APPROXIMATE
from ismcmc.results.corrections import chosen_correction
from ismcmc.results.result import Result
from ismcmc.storage.files import folder_bytes
from ismcmc.storage.grouped import GroupedStore, SeriesStore

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")


def together(groups: Mapping[str, dict[str, Any]], failed: Mapping[str, str]) -> dict[str, Any]:
    """The JSON of a command on many series: `groups` and `failed`, both by label, and `warnings` that sum them up."""
    doubtful = [repr(label) for label, found in groups.items() if set(found["warnings"]) - {APPROXIMATE}]
    is_approximate = any(APPROXIMATE in found["warnings"] for found in groups.values())
    warnings = [APPROXIMATE] if is_approximate else []
    total = len(groups) + len(failed)
    if failed:
        warnings.append(f"{len(failed):,} of {total:,} groups failed: {some_of(list(map(repr, failed)))}.")
    if doubtful:
        warnings.append(f"{len(doubtful):,} of {total:,} groups have warnings of their own: {some_of(doubtful)}.")
    return {"groups": dict(groups), "failed": dict(failed), "warnings": warnings}


def _units_warning(what: str, examples: Mapping[str, str]) -> str:
    """The warning that `what` differs among the series. `examples` maps each of its values to one series' label."""
    cases = some_of([f"{value} in {label!r}" for value, label in examples.items()])
    remedy = " data.frequency sets one for all." if what == "time step" else ""
    return f"The {what} differs among the series: {cases}. So a parameter does not mean the same in each.{remedy}"


def stacked(frames: Mapping[str, "pd.DataFrame"], failed: Mapping[str, str]) -> "pd.DataFrame":
    """The series' tables as one, with the label as the first index level, and `warnings` and `failed` in attrs."""
    import pandas as pd

    if not frames:
        label, reason = next(iter(failed.items()))
        raise InputError(f"No group has a result. The first, {label!r}: {reason}")
    warnings = [f"Group {label!r} is left out: {reason}" for label, reason in failed.items()]
    warnings += [
        f"Group {label!r}: {text}" for label, part in frames.items() for text in part.attrs.get("warnings", ())
    ]
    frame = pd.concat(frames, names=["group"])
    frame.attrs = {"warnings": warnings, "failed": dict(failed)}
    return frame


class GroupedResult:
    """The results of all the series in a grouped store.

    `name` chooses the correction, and `chains_alone` ignores every correction. `failed` has the reason for each series
    on which the latest command failed. Such a series has no result here, whatever its file still holds.
    """

    def __init__(
        self,
        store: GroupedStore,
        name: str | None,
        own_code: OwnCode,
        failed: Mapping[str, str] = {},
        chains_alone: bool = False,
    ) -> None:
        self.store = store
        self.name = name
        self._own_code = own_code
        self.failed = failed
        self.config = parse_config(store.header.config)
        self._chains_alone = chains_alone

    @functools.cached_property
    def code(self) -> OwnCode:
        """The user's own code, loaded once for all the series, or None if none was named."""
        return stored_code(self.store, self._own_code) if self._own_code else None

    def _outcome(self, label: str) -> dict[str, Any]:
        """The stored outcome of a series. If it has no result, a `RunError` says why."""
        if label in self.failed or "summary" not in (outcome := self.store.outcome(label)):
            raise RunError(self.failed.get(label) or outcome.get("failure", NOT_FITTED))
        return outcome

    def one(self, label: str) -> Result:
        """The `Result` of one series. An unknown label, or a series that failed, is an error."""
        self.store.require(label)
        try:
            outcome = self._outcome(label)
        except RunError as error:
            raise RunError(f"The group {label!r} has no result. {error}") from None
        return self._result(label, outcome)

    def _result(self, label: str, outcome: dict[str, Any]) -> Result:
        return Result(SeriesStore(self.store, label), self._name(label, outcome), self.code)

    def _each_label(self, find: Callable[[str, dict[str, Any]], T]) -> tuple[dict[str, T], dict[str, str]]:
        found = {}
        failed = {}
        for label in self.store.labels:
            try:
                with quietly():
                    found[label] = find(label, self._outcome(label))
            except (InputError, RunError) as error:
                failed[label] = str(error)
        return found, failed

    def each(self, find: Callable[[Result], T]) -> tuple[dict[str, T], dict[str, str]]:
        """Two dicts by label: `find(result)` for each series, and the reason for each series where that failed."""
        _ = self.code  # load it first, so that a wrong model file is one error and not a failure of every series
        return self._each_label(lambda label, outcome: find(self._result(label, outcome)))

    def _name(self, label: str, outcome: dict[str, Any]) -> str | None:
        return None if self._chains_alone else chosen_correction(outcome["corrections"], self.name, f"Group {label!r}")

    def _summary(self, label: str, outcome: dict[str, Any], every_row: bool) -> dict[str, Any]:
        """A series' summary. The copy in its outcome is used where possible, since that opens no array."""
        is_kept = not every_row and self._name(label, outcome) == outcome["name"]
        return outcome["summary"] if is_kept else self._result(label, outcome).summary(every_row)

    def summary(self, every_row: bool = False) -> dict[str, Any]:
        """The summaries, in the form of `together`. With `every_row`, they have the latent states at every row."""
        units: dict[str, dict[str, str]] = {}

        def summary_of(label: str, outcome: dict[str, Any]) -> dict[str, Any]:
            for what, value in outcome["units"].items():
                units.setdefault(what, {}).setdefault(value, label)
            return self._summary(label, outcome, every_row)

        found = together(*self._each_label(summary_of))
        found["warnings"] += [_units_warning(what, values) for what, values in units.items() if len(values) > 1]
        return found

    def status(self) -> dict[str, Any]:
        """What `status --json` prints: the store's size, the counts of fitted and failed series, and any damage."""
        store = self.store
        outcomes = {label: self.store.outcome(label) for label in self.store.labels}
        damaged = [label for label in outcomes if not store.is_intact(label)]
        counts = {key: sum(key in outcome for outcome in outcomes.values()) for key in ("summary", "failure")}
        return {
            "format": store.format,
            "bytes": folder_bytes(store.path),
            "groups": len(outcomes),
            "fitted": counts["summary"],
            "failed": counts["failure"],
            "complete": counts["summary"] == len(outcomes) and not damaged,
            "intact": not damaged,
            "damage": [
                f"The file of group {label!r} is damaged. The run's command fits it again." for label in damaged
            ],
        }
