"""Tables and text that show many series at once, those with warnings first, for the terminal and the report alike."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

from ismcmc.assessment.outline import TextTable
from ismcmc.base.errors import some_of
from ismcmc.reducer.summary import APPROXIMATE
from ismcmc.results.display import number, prediction_text, table, to_precision

# These keep an overview to about one screen.
_MOST_LINES = 30
_MOST_PARAMETERS = 5
Summary = dict[str, Any]


def printable_label(label: str) -> str:
    """A label as it is safe to print: quoted and escaped if it is empty or has a control character."""
    return label if label and label.isprintable() else json.dumps(label)


def own_warnings(found: Summary) -> list[str]:
    """The warnings of one series, without the one that only says that the posterior is approximate."""
    return [text for text in found["warnings"] if text != APPROXIMATE]


def parameter_names(groups: Mapping[str, Summary]) -> list[str]:
    """The parameters that any series has, in order. Latent states, such as `level[1]`, are left out."""
    return list(dict.fromkeys(name for found in groups.values() for name in found["estimates"] if name[-1] != "]"))


def gathered_notes(groups: Mapping[str, Summary]) -> list[str]:
    """A line for each kind of note, naming the series that have it. Notes that differ only in numbers are one kind."""
    kinds: dict[str, tuple[str, list[str]]] = {}
    for label, found in groups.items():
        for text in found["notes"]:
            without_numbers = re.sub(r"[\d,]+", "", text)
            _, labels = kinds.setdefault(without_numbers, (text, []))
            labels.append(printable_label(label))
    lines = [f"Note on {some_of(list(dict.fromkeys(labels)), 3)}: {text}" for text, labels in kinds.values()]
    return lines[:_MOST_LINES]


def _warning_flags(found: Summary) -> list[str]:
    """A flag that counts a series' warnings, if it has any."""
    count = len(own_warnings(found))
    return [f"{count} warning(s)"] if count else []


def estimates_table(groups: Mapping[str, Summary], objections: Mapping[str, Sequence[str]] = {}) -> TextTable:
    """A row for each series, with the mean ± sd of the first few parameters and the least ESS.

    `objections` has, by label, the kinds of objection from a check. The series with most warnings come first.
    """
    names = parameter_names(groups)[:_MOST_PARAMETERS]
    rows = []
    for label in sorted(groups, key=lambda label: (-len(own_warnings(groups[label])), -len(objections.get(label, ())))):
        found = groups[label]
        estimates = groups[label]["estimates"]
        flags = _warning_flags(found) + list(objections.get(label, ()))
        cells = [
            " ± ".join(to_precision(row[key], row["sd"] and row["sd"] / 10) for key in ("mean", "sd")) if row else "-"
            for row in map(estimates.get, names)
        ]
        least = min((row["ess"] for row in estimates.values() if row["ess"]), default=None)
        rows.append([printable_label(label), ", ".join(flags) or "-", *cells, number(least, ",.0f")])
    return TextTable(["group", "doubts", *names, "least ESS"], rows, text_columns=2)


def checks_table(groups: Mapping[str, Summary]) -> TextTable:
    """A row for each series' check, with its log score and 95% coverage. Those with most objections come first."""
    rows = []
    for label in sorted(
        groups, key=lambda label: (-len(groups[label]["objections"]), -len(own_warnings(groups[label])))
    ):
        found = groups[label]
        flags = list(dict.fromkeys(item["kind"] for item in found["objections"]))
        flags += _warning_flags(found)
        coverage = ", ".join(f"{series['coverage']['95']:.0%}" for series in found["series"].values())
        rows.append(
            [
                printable_label(label),
                ", ".join(flags) or "-",
                f"{len(found['rows']):,}",
                f"{found['log_score']:.2f}",
                coverage,
            ]
        )
    return TextTable(["group", "objections", "rows", "log score", "in 95%"], rows, text_columns=2)


def _text(title: str, overview: TextTable, summary: Summary) -> str:
    header, rows, text_columns = overview
    failed = summary["failed"]
    lines = [title, "", table(header, rows[:_MOST_LINES], text_columns)]
    if len(rows) > _MOST_LINES:
        lines.append(f"… and {len(rows) - _MOST_LINES:,} more, which --json and the report have.")
    return "\n".join(
        [
            *lines,
            *_failures(failed),
            "",
            *gathered_notes(summary["groups"]),
            "For one series in full, add --group LABEL to `summary` or `check`, or take fit[label] in Python.",
        ]
    )


def _failures(failed: Mapping[str, str]) -> list[str]:
    """A blank line and then a line for each of the first failures, or nothing if there are none."""
    if not failed:
        return []
    lines = [f"FAILED {printable_label(label)}: {reason}" for label, reason in list(failed.items())[:_MOST_LINES]]
    if len(failed) > _MOST_LINES:
        lines.append(f"… and {len(failed) - _MOST_LINES:,} more.")
    return ["", *lines]


def summaries_text(summary: Summary) -> str:
    """What `run` and `summary` print for many series."""
    groups = summary["groups"]
    kind = "Exact" if all(found["exact"] for found in groups.values()) else "APPROXIMATE"
    title = f"{kind} posteriors of {len(groups):,} series, as mean ± sd, the doubtful ones first"
    return _text(title, estimates_table(groups), summary)


def checks_text(summary: Summary) -> str:
    """What `check` prints for many series."""
    groups = summary["groups"]
    objected = sum(bool(found["objections"]) for found in groups.values())
    title = f"Objections to {objected:,} of {len(groups):,} series. A true model meets one in about 4% of them."
    return _text(title, checks_table(groups), summary)


def predictions_text(summary: Summary) -> str:
    """What `predict` prints for many series: each one's table in turn, and then the failures."""
    parts = [f"{printable_label(label)}\n{prediction_text(found)}\n" for label, found in summary["groups"].items()]
    return "\n".join([*parts, *_failures(summary["failed"])]).rstrip()


def groups_status_text(status: Summary) -> str:
    """What `status` prints for a store of many series, from `GroupedResult.status`."""
    counts = f"{status['fitted']:,} of {status['groups']:,} groups are fitted, and {status['failed']:,} failed"
    about = f"Format {status['format']}; {status['bytes'] / 1e6:,.1f} MB; {counts}."
    return "\n".join([about, *(status["damage"] or ["Every stored file is intact."])])
