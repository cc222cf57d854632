"""The times of a table's rows, and the times that follow them."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timezone
from typing import TYPE_CHECKING, Any

import numpy as np

from ismcmc.base.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

CALENDAR_KINDS = {"year": "Y", "quarter": "Q", "month": "M"}  # with pandas' code for each
MONDAY_TO_FRIDAY = "1111100"
_OFFSET = re.compile(r"(?:Z|[-+]\d\d:\d\d(?::\d\d)?)$")


@dataclass(frozen=True)
class Timeline:
    """The times of a table's rows, as labels for the user and as positions for the model.

    Every field can be written as JSON, so that `Timeline(**asdict(timeline))` survives a store.
    """

    labels: list[str]  # the time of each row, as `time_labels` or `local_labels` writes it
    positions: list[float]  # the time of each row for continuous-time models
    kind: str = "number"  # or "year", "quarter", "month", "date", "trading day", "instant"
    step: float = 1.0  # to the next row: in months for the calendar kinds, in seconds for other dates
    position_step: float = 1.0  # the same step, in the unit of `positions`
    regular: bool = True  # False if the times are uneven; `step` is then a typical gap
    weekmask: str = MONDAY_TO_FRIDAY  # the days that count as trading days
    holidays: bool = False  # whether a trading day with no trading has a row
    offset: float | None = None  # where the rows follow a local clock, its seconds ahead of UTC at the last one
    zone: str | None = None  # the name of that clock's time zone, if it is known
    unit: str | None = None  # the unit of the positions, if data.time_unit gave one
    scale: float = 1.0  # the factor by which data.time_unit stretched the gaps between positions

    @property
    def is_zoned(self) -> bool:
        """Whether the labels are instants that end in Z or in an offset from UTC."""
        return self.kind == "instant" and bool(_OFFSET.search(self.labels[-1]))

    @property
    def values(self) -> np.ndarray:
        """The (row,) times: floats, or datetime64[us], which are in UTC if the labels have offsets."""
        if self.kind == "number":
            return np.array(self.labels, dtype=np.float64)
        labels = self.labels
        if self.kind == "quarter":
            labels = [f"{label[:-2]}-{3 * int(label[-1]) - 2:02}" for label in labels]
        if labels and self.is_zoned:
            return np.array([datetime.fromisoformat(t).astimezone(UTC).replace(tzinfo=None) for t in labels], "M8[us]")
        return np.array(labels, dtype="datetime64[us]")

    @property
    def last(self) -> Any:
        """The last of `values`, without parsing the other labels."""
        return replace(self, labels=self.labels[-1:]).values[0]

    def part(self, rows: slice) -> "Timeline":
        """Return the timeline of only these rows."""
        return replace(self, labels=self.labels[rows], positions=self.positions[rows])

    def labelled(self, values: np.ndarray, offsets: np.ndarray | None = None) -> list[str]:
        """Return labels for other times, in this timeline's style. `offsets` default to the last row's."""
        if not self.is_zoned or self.labels[-1].endswith("Z"):
            return time_labels(values, self.kind, utc=self.is_zoned)
        last_offset = np.full(len(values), round((self.offset or 0) * 1e6), "timedelta64[us]")
        return local_labels(values, last_offset if offsets is None else offsets)

    def future(self, horizon: int) -> "Timeline":
        """Return the timeline of the `horizon` rows that follow these."""
        if horizon < 0:
            raise InputError(f"The horizon must not be negative, but it is {horizon}.")
        ahead = np.arange(1, horizon + 1)
        positions = self.positions[-1] + ahead * self.position_step
        if self.kind != "number":
            return replace(self, labels=self.labelled(self._dates_ahead(ahead)), positions=positions.tolist())
        recent = np.array([*map(float, self.labels[-100:])])
        # A median gap can lie halfway between two gaps, and then needs one more decimal.
        decimals = decimal_places(recent)
        if not self.regular:
            decimals += 1
        if self.step < 10.0**-decimals:
            decimals = decimal_places(np.array([self.step]))
        numbers = (recent[-1] + ahead * self.step).round(decimals)
        if np.isclose(self.positions[-1], recent[-1]) and self.position_step == self.step:
            positions = numbers
        return replace(self, labels=time_labels(numbers, "number"), positions=positions.tolist())

    def index(self) -> "pd.Index":
        """A PeriodIndex for years, quarters and months, a DatetimeIndex for other dates, else numbers."""
        import pandas as pd

        values = self.values
        if self.kind == "number":
            whole = (values == values.round()).all() and (np.abs(values) < 2**53).all()
            return pd.Index(values.astype(np.int64) if whole else values, name="time")
        dates = pd.DatetimeIndex(values, name="time")
        if self.kind in CALENDAR_KINDS:
            return dates.to_period(CALENDAR_KINDS[self.kind])
        return dates.tz_localize("UTC").tz_convert(self.zone or "UTC") if self.labels and self.is_zoned else dates

    def _dates_ahead(self, ahead: np.ndarray) -> np.ndarray:
        """Return the dates that are these numbers of steps after the last row."""
        if self.kind in CALENDAR_KINDS:
            return self.last.astype("datetime64[M]") + (ahead * round(self.step)).astype("timedelta64[M]")
        if self.kind == "trading day":
            return np.busday_offset(self.last.astype("datetime64[D]"), ahead, weekmask=self.weekmask)
        return self.last + (ahead * round(self.step * 1e6)).astype("timedelta64[us]")


def numbered_timeline(n: int) -> Timeline:
    """The timeline of a table with no time column: 1 to n."""
    rows = range(1, n + 1)
    return Timeline(list(map(str, rows)), list(map(float, rows)))


def time_labels(values: np.ndarray, kind: str, *, utc: bool = False) -> list[str]:
    """Return the canonical text of each number or date, for a timeline of this kind. `utc` ends instants in Z."""
    if kind == "number":
        return [repr(number + 0.0).removesuffix(".0") for number in values.tolist()]  # + 0.0 turns -0.0 into 0.0
    if kind == "quarter":
        months = values.astype("datetime64[M]").astype(np.int64).tolist()
        return [f"{1970 + month // 12:04}Q{month % 12 // 3 + 1}" for month in months]
    unit = CALENDAR_KINDS.get(kind, "D")
    if kind == "instant":
        unit = "s" if (values == values.astype("datetime64[s]")).all() else "us"
    labels: list[str] = values.astype(f"datetime64[{unit}]").astype(str).tolist()
    return [label + "Z" for label in labels] if utc and kind == "instant" else labels


def local_labels(instants: np.ndarray, offsets: np.ndarray) -> list[str]:
    """Return ISO labels for times in UTC, each on the local clock and with its offset."""
    pairs = zip((instants + offsets).astype("datetime64[us]").tolist(), offsets.tolist(), strict=True)
    return [local.replace(tzinfo=timezone(offset)).isoformat() for local, offset in pairs]


def decimal_places(numbers: np.ndarray) -> int:
    """The fewest decimals that write all the numbers, but for floating-point error."""
    slack = 1e-14 * np.abs(numbers).max()
    return next((count for count in range(30) if np.abs(numbers.round(count) - numbers).max() <= slack), 30)
