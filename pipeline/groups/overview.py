"""Many series in one table, the doubtful ones first, for the terminal and the report alike."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

from ismcmc.assessment.outline import TextTable
from ismcmc.base.errors import some_of
from ismcmc.reducer.summary import APPROXIMATE
from ismcmc.results.display import number, prediction_text, table, to_precision

_MOST_LINES, _MOST_PARAMETERS = 30, 5
Summary = dict[str, Any]


def shown(label: str) -> str:
    """A label cannot send a control character to the terminal."""
    return label if label and label.isprintable() else json.dumps(label)


def doubts(found: Summary) -> list[str]:
    return [text for text in found["warnings"] if text != APPROXIMATE]


def parameter_names(groups: Mapping[str, Summary]) -> list[str]:
    return list(dict.fromkeys(name for found in groups.values() for name in found["estimates"] if name[-1] != "]"))


def gathered_notes(groups: Mapping[str, Summary]) -> list[str]:
    """Each kind once, with the series that have it. Notes that differ only in their numbers are one kind."""
    kinds: dict[str, tuple[str, list[str]]] = {}
    for label, found in groups.items():
        for text in found["notes"]:
            kinds.setdefault(re.sub(r"[\d,]+", "", text), (text, []))[1].append(shown(label))
    return [f"Note on {some_of(list(dict.fromkeys(labels)), 3)}: {text}" for text, labels in kinds.values()][
        :_MOST_LINES
    ]


def estimates_table(groups: Mapping[str, Summary], objections: Mapping[str, Sequence[str]] = {}) -> TextTable:
    """Each parameter's mean ± sd."""
    names = parameter_names(groups)[:_MOST_PARAMETERS]
    rows = []
    for label in sorted(groups, key=lambda label: (-len(doubts(groups[label])), -len(objections.get(label, ())))):
        found = groups[label]
        estimates = groups[label]["estimates"]
        flags = [f"{len(doubts(found))} warning(s)"] * bool(doubts(found)) + list(objections.get(label, ()))
        cells = [
            " ± ".join(to_precision(row[key], row["sd"] and row["sd"] / 10) for key in ("mean", "sd")) if row else "-"
            for row in map(estimates.get, names)
        ]
        least = min((row["ess"] for row in estimates.values() if row["ess"]), default=None)
        rows.append([shown(label), ", ".join(flags) or "-", *cells, number(least, ",.0f")])
    return TextTable(["group", "doubts", *names, "least ESS"], rows, 2)


def checks_table(groups: Mapping[str, Summary]) -> TextTable:
    rows = []
    for label in sorted(groups, key=lambda label: (-len(groups[label]["objections"]), -len(doubts(groups[label])))):
        found = groups[label]
        flags = list(dict.fromkeys(item["kind"] for item in found["objections"]))
        flags += [f"{len(doubts(found))} warning(s)"] * bool(doubts(found))
        held = ", ".join(f"{own['coverage']['95']:.0%}" for own in found["series"].values())
        rows.append(
            [shown(label), ", ".join(flags) or "-", f"{len(found['rows']):,}", f"{found['log_score']:.2f}", held]
        )
    return TextTable(["group", "objections", "rows", "log score", "in 95%"], rows, 2)


def _text(title: str, overview: TextTable, summary: Summary) -> str:
    header, rows, text_columns = overview
    failed = summary["failed"]
    lines = [title, "", table(header, rows[:_MOST_LINES], text_columns)]
    lines += [f"… and {len(rows) - _MOST_LINES:,} more, which --json and the report have."] * (len(rows) > _MOST_LINES)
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
    lines = [f"FAILED {shown(label)}: {reason}" for label, reason in list(failed.items())[:_MOST_LINES]]
    return [""] * bool(lines) + lines + [f"… and {len(failed) - _MOST_LINES:,} more."] * (len(failed) > _MOST_LINES)


def summaries_text(summary: Summary) -> str:
    groups = summary["groups"]
    kind = "Exact" if all(found["exact"] for found in groups.values()) else "APPROXIMATE"
    title = f"{kind} posteriors of {len(groups):,} series, as mean ± sd, the doubtful ones first"
    return _text(title, estimates_table(groups), summary)


def checks_text(summary: Summary) -> str:
    groups = summary["groups"]
    objected = sum(bool(found["objections"]) for found in groups.values())
    title = f"Objections to {objected:,} of {len(groups):,} series. A true model meets one in about 4% of them."
    return _text(title, checks_table(groups), summary)


def predictions_text(summary: Summary) -> str:
    parts = [f"{shown(label)}\n{prediction_text(found)}\n" for label, found in summary["groups"].items()]
    return "\n".join([*parts, *_failures(summary["failed"])]).rstrip()


def groups_status_text(status: Summary) -> str:
    counts = f"{status['fitted']:,} of {status['groups']:,} groups are fitted, and {status['failed']:,} failed"
    about = f"Format {status['format']}; {status['bytes'] / 1e6:,.1f} MB; {counts}."
    return "\n".join([about, *(status["damage"] or ["Every stored file is intact."])])
