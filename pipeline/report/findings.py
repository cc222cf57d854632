"""`Finding`: the summary of a check, a comparison or an impact as a figure, a table, or a part of a page."""

import dataclasses
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ismcmc.assessment.outline import OUTLINES, Summary, TextTable
from ismcmc.base.errors import InputError
from ismcmc.problems.config import flatten
from ismcmc.report import finding_figures, html
from ismcmc.report.export import write_table
from ismcmc.storage.output import check_place, write_file
from ismcmc.storage.store import Store
from ismcmc.tables import Timeline

TITLES = {"check": "Out-of-sample check", "comparison": "Comparison of models", "impact": "Effect of the event"}
_CAPTIONS = {
    "check": "Each row against its forecast from the earlier rows alone. The PIT values should be level, and the "
    "autocorrelations mostly within the dashed lines.",
    "comparison": "Each model's log score less the best one's, summed over the rows. A step shows where they part.",
    "impact": "The data and what would have been without the event; their difference; and its running sum.",
}
_ENDINGS = (".csv", ".parquet", ".png", ".html")


def _flat(record: dict[str, Any]) -> dict[str, Any]:
    """The record with nested fields joined by dots, and NaN for None."""
    return {key: np.nan if value is None else value for key, value in flatten(record).items()}


class Finding(NamedTuple):
    """The `summary` of one assessment, whose `kind` is a key of `TITLES`."""

    kind: str
    summary: Summary
    timeline: Timeline  # of the store; only the kind of its times is read

    def times(self, rows: list[dict[str, Any]]) -> pd.Index:
        """The times of these records, as an index of the same type as the data's."""
        return dataclasses.replace(self.timeline, labels=[row["time"] for row in rows]).index()

    def rows(self, key: str = "rows") -> pd.DataFrame:
        """The records in `summary[key]` as a table indexed by time. Nested fields are joined by dots."""
        records = self.summary[key]
        return pd.DataFrame(list(map(_flat, records)), self.times(records)).drop(columns="time")

    def table(self) -> pd.DataFrame:
        """The table to export: a row for each model of a comparison, and otherwise for each time."""
        if self.kind != "comparison":
            return self.rows()
        models = [model | {"objections": ", ".join(model["objections"])} for model in self.summary["models"]]
        return pd.DataFrame(list(map(_flat, models))).set_index("name")

    def figure(self) -> Figure:
        """The figure of this kind, from `finding_figures`."""
        if self.kind == "impact":
            return finding_figures.impact(self.summary, self.rows("before"), self.rows())
        return getattr(finding_figures, self.kind)(self.summary, self.rows())

    def section(self) -> Iterator[str]:
        """The HTML of the verdict, the warnings, the figure, the tables and the notes."""
        summary = self.summary
        yield html.callout(
            summary["verdict"], "warning" if summary.get("objections") or summary["warnings"] else "good"
        )
        yield from (html.callout(f"Warning: {text}", "warning") for text in summary["warnings"])
        yield html.figure(self.figure(), _CAPTIONS[self.kind])
        for part in OUTLINES[self.kind](summary):
            yield html.table(*part) if isinstance(part, TextTable) else html.paragraph(part)
        yield from (html.paragraph(f"Note: {text}") for text in summary["notes"])

    def write(self, out: Path, stores: list[Path | None]) -> Path:
        """Write a page, a figure or a table, by the ending of `out`, and return the path."""
        check_out(out, stores)
        if out.suffix.lower() == ".html":
            return html.write_page(html.document(TITLES[self.kind], list(self.section())), out)
        if out.suffix.lower() == ".png":
            png = io.BytesIO()
            self.figure().savefig(png, format="png", dpi=150, facecolor="white")
            return write_file(png.getvalue(), out)
        return write_table(self.table().reset_index(), out)


def check_out(out: Path, stores: list[Path | None]) -> None:
    """Raise an `InputError` unless `out` has an ending that a finding can take, and lies outside all the `stores`."""
    if out.suffix.lower() not in _ENDINGS:
        raise InputError(f"{out}: the ending chooses the format. End the name in one of {', '.join(_ENDINGS)}.")
    for store in stores:
        check_place(out, store)


def stored_sections(store: Store) -> Iterator[str]:
    """The HTML of each finding that the store keeps, under its heading."""
    for kind in ("impact", "check", "comparison"):
        if summary := store.finding(kind):
            yield html.heading(TITLES[kind])
            yield from Finding(kind, summary, Timeline(**store.timeline())).section()
