"""The figures of a check, a comparison and an impact. `rows` is the summary's table, with dots in its names."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ismcmc.report import canvas
from ismcmc.report.canvas import BLUE, GREEN, GREY, LITERAL, ORANGE, PINK, RED, SKY, shortened

# A check draws only the first few series and latent states, so that its figure fits on a page.
_MOST_SERIES = 3
_MOST_STATES = 2
_COLOURS = (ORANGE, GREEN, PINK, SKY, RED, BLUE, GREY)


def _columns_under(rows: pd.DataFrame, prefix: str) -> pd.DataFrame:
    """The columns whose names begin with "PREFIX.", without that beginning."""
    names = [name for name in rows if name.startswith(f"{prefix}.")]
    return rows[names].rename(columns=lambda name: name[len(prefix) + 1 :])


def _label_axes(ax: Axes, index: pd.Index, name: str) -> None:
    ax.set_ylabel(shortened(name, 24), **LITERAL)
    canvas.label_times(ax, canvas.time_values(index), "")


def _points(ax: Axes, values: pd.Series, label: str = "Data") -> None:
    size = 3 if len(values) <= 500 else 1.2
    canvas.curve(ax, values, "#222222", label, linestyle="", marker="o", markersize=size, markeredgewidth=0)


def _interval(ax: Axes, estimates: pd.DataFrame, colour: str, label: str) -> None:
    """Draw a 95% band with its median."""
    canvas.band(ax, estimates, colour, 0.25, f"{label}, 95%")
    canvas.curve(ax, estimates["q50"], colour, None)


def _limit_y_axis(ax: Axes, estimates: pd.DataFrame) -> None:
    """Fit the y axis to the data and the typical intervals, if a few very wide ones would flatten the rest.

    The first forecasts under a vague prior are such.
    """
    low = estimates["q2.5"].quantile(0.1)
    high = estimates["q97.5"].quantile(0.9)
    low = min(low, estimates["observed"].min())
    high = max(high, estimates["observed"].max())
    if high > low:
        shown_low, shown_high = ax.get_ylim()
        # The intervals are shown up to half the typical range beyond it.
        bottom = max(estimates["q2.5"].min(), 1.5 * low - 0.5 * high)
        top = min(estimates["q97.5"].max(), 1.5 * high - 0.5 * low)
        if shown_high - shown_low > 3 * (high - low):
            margin = 0.05 * (high - low)
            ax.set_ylim(min(bottom, low) - margin, max(top, high) + margin)


def _calibration(histogram: Axes, lags: Axes, pits: pd.Series, correlations: list[float]) -> None:
    """Draw the PIT values' histogram and the autocorrelations, with 95% limits for a calibrated forecast."""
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
    """Each series' one-step forecasts, PIT histogram and autocorrelations; the log score; and the filtered states."""
    series = list(summary["series"])[:_MOST_SERIES]
    states = list(summary["rows"][0]["states"])[:_MOST_STATES]
    figure, axes = canvas.rows_of_panels([1, 2] * len(series) + [1] * (1 + len(states)), 2.0)
    for number, name in enumerate(series):
        ax = axes[3 * number]
        of_series = _columns_under(rows, f"series.{name}")
        _interval(ax, of_series, BLUE, "Forecast one row ahead")
        _points(ax, of_series["observed"])
        flagged = [entry["row"] for entry in summary["surprises"] if entry["outlier"] and entry["series"] == name]
        if flagged:
            ringed = of_series["observed"][rows["row"].isin(flagged)]
            canvas.curve(ax, ringed, RED, "Outlier", linestyle="", marker="o", markersize=9, fillstyle="none")
        _limit_y_axis(ax, of_series)
        _label_axes(ax, rows.index, name)
        correlations = summary["series"][name]["autocorrelation"]
        _calibration(axes[3 * number + 1], axes[3 * number + 2], of_series["pit"].dropna(), correlations)
    scores, *rest = axes[3 * len(series) :]
    canvas.curve(scores, rows["log_score"], GREY, None, marker="o", markersize=2, linewidth=0.5)
    _label_axes(scores, rows.index, "log score")
    for name, ax in zip(states, rest, strict=True):
        _interval(ax, _columns_under(rows, f"states.{name}"), GREEN, "Filtered state")
        _label_axes(ax, rows.index, name)
    canvas.add_legend(figure)
    return figure


def comparison(summary: dict[str, Any], rows: pd.DataFrame) -> Figure:
    """Each model's cumulative log score less that of the best model."""
    figure, (ax,) = canvas.panels(1, 3.4)
    scores = _columns_under(rows, "log_score")
    best, *others = [model["name"] for model in summary["models"]]
    ax.axhline(0, color="black", linewidth=1.5)
    for name, colour in zip(others, _COLOURS, strict=False):
        canvas.curve(ax, (scores[name] - scores[best]).cumsum(), colour, None)
    _label_axes(ax, rows.index, "running log score")
    names = [shortened(name, 40) for name in (best, *others)][: len(ax.lines)]
    for text in figure.legend(ax.lines, names, loc="outside upper center", ncols=3, frameon=False).get_texts():
        text.set(**LITERAL)
    return figure


def impact(summary: dict[str, Any], before: pd.DataFrame, rows: pd.DataFrame) -> Figure:
    """Three panels: the data with the counterfactual, the effect at each row, and the cumulative effect.

    `before` has the rows before the event, and `rows` those from it on.
    """
    figure, (data, each, running) = canvas.panels(3, 2.3)
    observed = pd.concat([before["observed"], rows["observed"]])
    fitted = _columns_under(before, "fitted")
    _interval(data, fitted, BLUE, "Fit before the event")
    _interval(data, _columns_under(rows, "counterfactual"), ORANGE, "Without the event")
    _points(data, observed)
    # Subtracting the fit from the data turns its upper quantile into the residual's lower one.
    residuals = fitted.rsub(before["observed"], axis=0).rename(columns={"q2.5": "q97.5", "q97.5": "q2.5"})
    _interval(each, residuals, BLUE, "Fit before the event")
    _interval(each, _columns_under(rows, "effect"), RED, "Effect")
    _interval(running, _columns_under(rows, "cumulative"), RED, "Effect")
    for ax, name in ((data, summary["series"]), (each, "effect at each row"), (running, "cumulative effect")):
        ax.axvline(canvas.time_values(rows.index)[0], color=GREY, linestyle="--", linewidth=1)
        if ax is not data:
            ax.axhline(0, color="black", linewidth=0.8)
            ax.sharex(data)
        _label_axes(ax, observed.index, name)
    canvas.add_legend(figure)
    return figure
