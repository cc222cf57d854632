"""The report of many series: what failed, what is doubtful, and each parameter across them."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ismcmc.base.errors import InputError
from ismcmc.base.settings import listed
from ismcmc.groups.overview import estimates_table, gathered_notes, own_warnings, parameter_names, printable_label
from ismcmc.groups.results import GroupedResult
from ismcmc.reducer.estimates import QUANTILES
from ismcmc.report import canvas, html
from ismcmc.report.canvas import BLUE, LITERAL, RED, shortened
from ismcmc.report.page import check_page

_MOST_PANELS = 12  # parameters in the figure, which bounds its size
_MOST_NAMED = 30  # series whose labels fit along an axis


def across_groups(groups: Mapping[str, dict[str, Any]], names: list[str]) -> Figure:
    """A panel for each named parameter, with each series' median and 95% interval, in rising order.

    `groups` has the summary of each series by its label.
    """
    figure, axes = canvas.panels(len(names), 3.0, most_columns=1 if len(groups) <= _MOST_NAMED else 2)
    for name, ax in zip(names, axes, strict=True):
        estimates = {label: found["estimates"][name] for label, found in groups.items() if name in found["estimates"]}
        labels = sorted(estimates, key=lambda label: estimates[label]["q50"] or 0)
        low, middle, high = (np.array([estimates[label][q] for label in labels], float) for q in QUANTILES)
        is_doubtful = np.array([bool(own_warnings(groups[label])) for label in labels])
        places = np.arange(len(labels))
        for rows, colour, legend in ((~is_doubtful, BLUE, "95% interval"), (is_doubtful, RED, "With a warning")):
            if rows.any():
                width = 2 if len(labels) <= 100 else 0.6
                ax.vlines(places[rows], low[rows], high[rows], colour, alpha=0.6, linewidth=width, label=legend)
        ax.plot(middle, "o", color="#222222", markersize=3 if len(labels) <= 100 else 1, label="Median")
        ax.set_ylabel(shortened(name, 24), **LITERAL)
        if len(groups) <= _MOST_NAMED:
            ax.set_xticks(
                places, [shortened(printable_label(label), 16) for label in labels], rotation=45, ha="right", **LITERAL
            )
        else:
            ax.set_xlabel("series, by its median")
    canvas.add_legend(figure)
    return figure


def _sections(grouped: GroupedResult) -> Iterator[str]:
    """The HTML of the overview, in order."""
    summary = grouped.summary()
    groups = summary["groups"]
    failed = summary["failed"]
    yield html.heading("Verdict")
    yield from (html.callout(f"Warning: {text}", "warning") for text in summary["warnings"])
    if not summary["warnings"]:
        yield html.callout(f"All {len(groups):,} series are fitted, and the sampling gave no warning.", "good")
    yield from (html.paragraph(f"Note: {text}") for text in grouped.store.header.notes)
    yield from map(html.paragraph, gathered_notes(groups))
    if failed:
        yield html.heading("Failed")
        yield html.table(
            ["group", "why"], [[printable_label(label), reason] for label, reason in failed.items()], text_columns=2
        )
    if warned := [[printable_label(label), text] for label, found in groups.items() for text in own_warnings(found)]:
        yield html.heading("Warnings")
        yield html.table(["group", "warning"], warned, text_columns=2)
    if names := parameter_names(groups)[:_MOST_PANELS]:
        yield html.heading("Parameters")
        yield html.figure(across_groups(groups, names), f"The posteriors of {', '.join(names)} in each series.")
    yield html.heading("The series")
    yield html.paragraph(
        "Mean ± sd. Those with warnings come first, and then those that `ismcmc check` objected to. "
        "`ismcmc report STORE --group LABEL` writes the full report of one."
    )
    objections = {label: grouped.store.outcome(label).get("objections", ()) for label in groups}
    yield html.table(*estimates_table(groups, objections))


def write_overview(grouped: GroupedResult, out: Path, horizon: int = 0, future: Any = None) -> Path:
    """Write the overview as one HTML file, and return the path. It refuses a `horizon` or a `future`."""
    if horizon or future is not None:
        raise InputError("The overview of many series draws no forecast. Choose one with --group, or use `predict`.")
    check_page(out, grouped.store.path)
    data = grouped.config.data
    title = f"{', '.join(listed(data.y))} for each {data.group}"
    return html.write_page(html.document(title, list(_sections(grouped))), out)
