"""A check, a comparison or an impact as sentences and tables, for the terminal and the report alike."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from ismcmc.assessment.outliers import RESOLUTION
from ismcmc.assessment.scores import COVERAGES
from ismcmc.reducer.estimates import QUANTILES
from ismcmc.results.display import number, table, to_precision

Summary = dict[str, Any]
_MOST_UNEXPECTED = 10  # lines in the table of the least expected rows; the JSON has them all


class TextTable(NamedTuple):
    """A table of formatted cells. Its first `text_columns` columns hold words, and the rest numbers."""

    header: list[str]
    rows: list[list[str]]
    text_columns: int = 1


Outline = Iterator[str | TextTable]  # paragraphs and tables, in the order in which they are shown


def _check(summary: Summary) -> Outline:
    yield from (item["text"] for item in summary["objections"])
    score = to_precision(summary["log_score"], summary["log_score_se"])
    series = summary["series"]
    first = summary["rows"][0]
    last = summary["rows"][-1]
    yield (
        f"Log score of rows {first['row']:,} to {last['row']:,} ({first['time']} to {last['time']}): {score}, with a "
        f"Monte Carlo error of {summary['log_score_se']:.2g}. Higher is better."
    )
    if not series:
        return
    yield TextTable(
        ["series", "rows", *(f"in {share}%" for share in COVERAGES), "lag 1 autocorrelation"],
        [
            [
                name,
                f"{figures['rows']:,}",
                *(f"{v:.0%}" for v in figures["coverage"].values()),
                f"{figures['autocorrelation'][0]:.2f}",
            ]
            for name, figures in series.items()
        ],
    )
    if errors := [
        [
            name,
            str(row["horizon"]),
            *(f"{row[key]:.4g}" for key in ("crps", "mae", "naive_mae")),
            f"{row['coverage']:.0%}",
        ]
        for name, figures in series.items()
        for row in figures["horizons"]
    ]:
        period = summary["naive_period"]
        naive = f"the value {period} rows earlier" if period > 1 else "the last known value"
        yield f"Mean errors, of which lower is better. The naive forecast is {naive}."
        yield TextTable(["series", "rows ahead", "CRPS", "MAE", "naive MAE", "in 95%"], errors)
    yield "The most surprising rows:"
    yield _least_expected_table(summary)


def _least_expected_table(summary: Summary) -> TextTable:
    cells = []
    for row in summary["surprises"][:_MOST_UNEXPECTED]:
        probability = f"{max(row['tail_probability'], 1e-99):.1g}"
        if row["tail_probability"] <= RESOLUTION:  # beyond the draws, it is only an upper bound
            probability = f"< {probability}"
        quantiles = (number(row[q], ".4g") for q in QUANTILES)
        cells.append([row["series"], row["time"], f"{row['observed']:.6g}", *quantiles, probability])
    return TextTable(["series", "time", "observed", "2.5%", "50%", "97.5%", "tail probability"], cells, text_columns=2)


def _comparison(summary: Summary) -> Outline:
    rows = summary["rows"]
    yield f"One-step-ahead log scores of {len(rows):,} rows, from {rows[0]['time']} to {rows[-1]['time']}:"
    header = ["model", "objections", "log score", "difference", "its se", "median CRPS", "log marginal", "log BF"]
    specs = {"log_score": ".2f", "difference": ".2f", "difference_se": ".2f", "median_crps": ".4g"}
    specs |= {"log_marginal_likelihood": ".2f", "log_bayes_factor": ".2f"}
    cells = [
        [
            model["name"],
            ", ".join(model["objections"]) or "-",
            *(number(model[key], spec) for key, spec in specs.items()),
        ]
        for model in summary["models"]
    ]
    yield TextTable(header, cells, text_columns=2)


def _impact(summary: Summary) -> Outline:
    def cells(name: str, row: dict[str, Any], scale: float = 1) -> list[str]:
        fields = ("mcse", "mean", "sd", *QUANTILES)
        mcse, *values = [None if row[field] is None else scale * row[field] for field in fields]
        return [name, *(to_precision(value, mcse) for value in values), number(mcse, ".2g")]

    effect = summary["effect"]
    yield (
        f"From {summary['from']} to {summary['to']}, the {summary['observed_rows']:,} observed rows of "
        f"{summary['series']} sum to {summary['observed']:,.6g}."
    )
    rows = [cells("sum without the event", summary["counterfactual"]), cells("total effect", effect["total"])]
    rows += [cells("effect on a row", effect["average"]), cells("relative effect, %", effect["relative"], 100)]
    yield TextTable(["", "mean", "sd", "2.5%", "50%", "97.5%", "mcse"], rows)
    yield f"Without the event, a sum so far out on that side has a probability of {summary['tail_probability']:.2g}."
    if placebo := summary["placebo"]:
        yield f"Placebo, from {placebo['from']} to {placebo['to']}. {placebo['verdict']}"
    yield from (f"Assumed: {text}" for text in summary["assumptions"])


OUTLINES: dict[str, Callable[[Summary], Outline]] = {"check": _check, "comparison": _comparison, "impact": _impact}


def finding_text(kind: str, summary: Summary) -> str:
    """A summary's verdict, outline and notes as text for the terminal. `kind` is a key of `OUTLINES`."""
    parts = [summary["verdict"], *OUTLINES[kind](summary), *(f"Note: {text}" for text in summary["notes"])]
    lines = [f"\n{table(*part)}\n" if isinstance(part, TextTable) else part for part in parts]
    return "\n".join(lines).replace("\n\n\n", "\n\n").strip()
