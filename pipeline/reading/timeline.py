"""The times of a table's rows, and the times that follow them."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ismcmc.base.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

CALENDAR_KINDS = {"year": "Y", "quarter": "Q", "month": "M"}  # with pandas' code for each
MONDAY_TO_FRIDAY = "1111100"


@dataclass(frozen=True)
class Timeline:
    """Every field is JSON-able, so that `Timeline(**asdict(timeline))` survives a store."""

    labels: list[str]
    positions: list[float]  # the time of each row for continuous-time models
    kind: str = "number"  # or "year", "quarter", "month", "date", "trading day", "instant"
    step: float = 1.0  # to the next row: in months for the calendar kinds, in seconds for other dates
    position_step: float = 1.0
    regular: bool = True
    weekmask: str = MONDAY_TO_FRIDAY  # the days that count as trading days

    def future(self, horizon: int) -> "Timeline":
        """The next `horizon` rows alone."""
        if horizon < 0:
            raise InputError(f"The horizon must not be negative, but it is {horizon}.")
        ahead = np.arange(1, horizon + 1)
        positions = self.positions[-1] + ahead * self.position_step
        if self.kind != "number":
            labels = time_labels(self._dates_ahead(ahead), self.kind, utc=self.labels[-1].endswith("Z"))
            return replace(self, labels=labels, positions=positions.tolist())
        recent = np.array([*map(float, self.labels[-100:])])
        # A median gap can lie halfway between two gaps, and then needs one more decimal.
        decimals = decimal_places(recent) + (not self.regular)
        if self.step < 10.0**-decimals:
            decimals = decimal_places(np.array([self.step]))
        numbers = (recent[-1] + ahead * self.step).round(decimals)
        if np.isclose(self.positions[-1], recent[-1]) and self.position_step == self.step:
            positions = numbers
        return replace(self, labels=time_labels(numbers, "number"), positions=positions.tolist())

    def index(self) -> "pd.Index":
        """A PeriodIndex for years, quarters and months, a DatetimeIndex for other dates, else numbers."""
        import pandas as pd

        if self.kind == "number":
            numbers = np.array(self.labels, dtype=np.float64)
            whole = (numbers == numbers.round()).all() and (np.abs(numbers) < 2**53).all()
            return pd.Index(numbers.astype(np.int64) if whole else numbers, name="time")
        dates = pd.DatetimeIndex(self._dates(self.labels), name="time")
        if self.kind in CALENDAR_KINDS:
            return dates.to_period(CALENDAR_KINDS[self.kind])
        return dates.tz_localize("UTC") if self.labels and self.labels[0].endswith("Z") else dates

    def _dates(self, labels: list[str]) -> np.ndarray:
        if self.kind == "quarter":
            labels = [f"{label[:-2]}-{3 * int(label[-1]) - 2:02}" for label in labels]
        return np.array([label.removesuffix("Z") for label in labels], dtype="datetime64[us]")

    def _dates_ahead(self, ahead: np.ndarray) -> np.ndarray:
        last = self._dates(self.labels[-1:])
        if self.kind in CALENDAR_KINDS:
            return last.astype("datetime64[M]") + ahead * round(self.step)
        if self.kind == "trading day":
            return np.busday_offset(last.astype("datetime64[D]"), ahead, weekmask=self.weekmask)
        return last + ahead * round(self.step * 1e6)


def numbered_timeline(n: int) -> Timeline:
    """The timeline of a table with no time column: 1 to n."""
    rows = range(1, n + 1)
    return Timeline(list(map(str, rows)), list(map(float, rows)))


def time_labels(values: np.ndarray, kind: str, *, utc: bool = False) -> list[str]:
    """The canonical text of numbers or dates."""
    if kind == "number":
        return [repr(number + 0.0).removesuffix(".0") for number in values.tolist()]
    if kind == "quarter":
        months = values.astype("datetime64[M]").astype(np.int64).tolist()
        return [f"{1970 + month // 12:04}Q{month % 12 // 3 + 1}" for month in months]
    unit = CALENDAR_KINDS.get(kind, "D")
    if kind == "instant":
        unit = "s" if (values == values.astype("datetime64[s]")).all() else "us"
    labels: list[str] = values.astype(f"datetime64[{unit}]").astype(str).tolist()
    return [label + "Z" for label in labels] if utc and kind == "instant" else labels


def decimal_places(numbers: np.ndarray) -> int:
    """The fewest decimals that write all the numbers, but for floating-point error."""
    slack = 1e-14 * np.abs(numbers).max()
    return next((count for count in range(30) if np.abs(numbers.round(count) - numbers).max() <= slack), 30)
