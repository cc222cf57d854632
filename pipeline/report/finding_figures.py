"""The figures of a check, a comparison and an impact. `rows` is the summary's table, with dots in its names."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ismcmc.report import canvas
from ismcmc.report.canvas import BLUE, GREEN, GREY, LITERAL, ORANGE, PINK, RED, SKY, shortened

_MOST_SERIES, _MOST_STATES = 3, 2
_COLOURS = (ORANGE, GREEN, PINK, SKY, RED, BLUE, GREY)


def _part(rows: pd.DataFrame, prefix: str) -> pd.DataFrame:
    return rows[[name for name in rows if name.startswith(f"{prefix}.")]].rename(columns=lambda n: n[len(prefix) + 1 :])


def _over_time(ax: Axes, index: pd.Index, name: str) -> None:
    ax.set_ylabel(shortened(name, 24), **LITERAL)
    canvas.label_times(ax, canvas.time_values(index), "")


def _points(ax: Axes, values: pd.Series, label: str = "Data") -> None:
    size = 3 if len(values) <= 500 else 1.2
    canvas.curve(ax, values, "#222222", label, linestyle="", marker="o", markersize=size, markeredgewidth=0)


def _interval(ax: Axes, estimates: pd.DataFrame, colour: str, label: str) -> None:
    canvas.band(ax, estimates, colour, 0.25, f"{label}, 95%")
    canvas.curve(ax, estimates["q50"], colour, None)


def _frame_the_usual(ax: Axes, estimates: pd.DataFrame) -> None:
    """A forecast from a vague prior would flatten all the others."""
    low = estimates["q2.5"].quantile(0.1)
    high = estimates["q97.5"].quantile(0.9)
    low = min(low, estimates["observed"].min())
    high = max(high, estimates["observed"].max())
    if high > low:
        shown = ax.get_ylim()
        ends = (
            max(estimates["q2.5"].min(), 1.5 * low - 0.5 * high),
            min(estimates["q97.5"].max(), 1.5 * high - 0.5 * low),
        )
        if shown[1] - shown[0] > 3 * (high - low):
            ax.set_ylim(min(ends[0], low) - 0.05 * (high - low), max(ends[1], high) + 0.05 * (high - low))


def _calibration(histogram: Axes, lags: Axes, pits: pd.Series, correlations: list[float]) -> None:
    bins = 10 if len(pits) >= 50 else 5
    histogram.hist(pits, bins, range=(0, 1), density=True, color=BLUE, alpha=0.6, edgecolor="white")
    histogram.set(xlabel="PIT value", ylabel="density", xlim=(0, 1))
    lags.bar(np.arange(1, len(correlations) + 1), correlations, 0.5, color=BLUE)
    lags.set(xlabel="lag", ylabel="autocorrelation")
    lags.locator_params(axis="x", integer=True)
    for side in (-1.96, 1.96):
        histogram.axhline(max(1 + side * ((bins - 1) / len(pits)) ** 0.5, 0), color=GREY, linestyle="--", linewidth=1)
        lags.axhline(side / len(pits) ** 0.5, color=GREY, linestyle="--", linewidth=1)


def check(summary: dict[str, Any], rows: pd.DataFrame) -> Figure:
    series = list(summary["series"])[:_MOST_SERIES]
    states = list(summary["rows"][0]["states"])[:_MOST_STATES]
    figure, axes = canvas.rows_of_panels([1, 2] * len(series) + [1] * (1 + len(states)), 2.0)
    for number, name in enumerate(series):
        ax = axes[3 * number]
        own = _part(rows, f"series.{name}")
        _interval(ax, own, BLUE, "Forecast one row ahead")
        _points(ax, own["observed"])
        flagged = [entry["row"] for entry in summary["surprises"] if entry["outlier"] and entry["series"] == name]
        if flagged:
            ringed = own["observed"][rows["row"].isin(flagged)]
            canvas.curve(ax, ringed, RED, "Outlier", linestyle="", marker="o", markersize=9, fillstyle="none")
        _frame_the_usual(ax, own)
        _over_time(ax, rows.index, name)
        correlations = summary["series"][name]["autocorrelation"]
        _calibration(axes[3 * number + 1], axes[3 * number + 2], own["pit"].dropna(), correlations)
    scores, *rest = axes[3 * len(series) :]
    canvas.curve(scores, rows["log_score"], GREY, None, marker="o", markersize=2, linewidth=0.5)
    _over_time(scores, rows.index, "log score")
    for name, ax in zip(states, rest, strict=True):
        _interval(ax, _part(rows, f"states.{name}"), GREEN, "Filtered state")
        _over_time(ax, rows.index, name)
    canvas.add_legend(figure)
    return figure


def comparison(summary: dict[str, Any], rows: pd.DataFrame) -> Figure:
    figure, (ax,) = canvas.panels(1, 3.4)
    scores = _part(rows, "log_score")
    best, *others = [model["name"] for model in summary["models"]]
    ax.axhline(0, color="black", linewidth=1.5)
    for name, colour in zip(others, _COLOURS, strict=False):
        canvas.curve(ax, (scores[name] - scores[best]).cumsum(), colour, None)
    _over_time(ax, rows.index, "running log score")
    names = [shortened(name, 40) for name in (best, *others)][: len(ax.lines)]
    for text in figure.legend(ax.lines, names, loc="outside upper center", ncols=3, frameon=False).get_texts():
        text.set(**LITERAL)
    return figure


def impact(summary: dict[str, Any], before: pd.DataFrame, rows: pd.DataFrame) -> Figure:
    figure, (data, each, running) = canvas.panels(3, 2.3)
    observed = pd.concat([before["observed"], rows["observed"]])
    fitted = _part(before, "fitted")
    _interval(data, fitted, BLUE, "Fit before the event")
    _interval(data, _part(rows, "counterfactual"), ORANGE, "Without the event")
    _points(data, observed)
    residuals = fitted.rsub(before["observed"], axis=0).rename(columns={"q2.5": "q97.5", "q97.5": "q2.5"})
    _interval(each, residuals, BLUE, "Fit before the event")
    _interval(each, _part(rows, "effect"), RED, "Effect")
    _interval(running, _part(rows, "cumulative"), RED, "Effect")
    for ax, name in ((data, summary["series"]), (each, "effect at each row"), (running, "cumulative effect")):
        ax.axvline(canvas.time_values(rows.index)[0], color=GREY, linestyle="--", linewidth=1)
        if ax is not data:
            ax.axhline(0, color="black", linewidth=0.8)
            ax.sharex(data)
        _over_time(ax, observed.index, name)
    canvas.add_legend(figure)
    return figure
