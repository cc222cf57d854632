"""Figures, axes and bands in one style, made without pyplot."""

import io
import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec

# Okabe and Ito's colours, which stay distinct with colour blindness.
BLUE, ORANGE, GREEN, RED, SKY, PINK, GREY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#56b4e9", "#cc79a7", "#777777"
#: For every text that may come from a user, where a dollar sign is no formula.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_WIDTH = 9.5
_MOST_BAND_POINTS = 10_000


class NotebookFigure(Figure):
    """A notebook shows a plain Figure only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        png = io.BytesIO()
        self.savefig(png, format="png")
        return png.getvalue()


def _figure(rows: int, height: float) -> Figure:
    figure = NotebookFigure((_WIDTH, rows * height + 0.5), layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def _panel(figure: Figure, place: SubplotSpec) -> Axes:
    ax = figure.add_subplot(place)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#e6e9ec", linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def panels(count: int, height: float, most_columns: int = 1) -> tuple[Figure, list[Axes]]:
    """A grid of `count` axes, each row so many inches high, with room for a legend."""
    rows = math.ceil(count / most_columns)
    columns = math.ceil(count / rows)
    figure = _figure(rows, height)
    grid = figure.add_gridspec(rows, columns)
    return figure, [_panel(figure, grid[divmod(i, columns)]) for i in range(count)]


def rows_of_panels(counts: list[int], height: float) -> tuple[Figure, list[Axes]]:
    """Each row has one panel or two."""
    figure = _figure(len(counts), height)
    grid = figure.add_gridspec(len(counts), 2)
    places = [grid[row, i if count > 1 else slice(None)] for row, count in enumerate(counts) for i in range(count)]
    return figure, [_panel(figure, place) for place in places]


def shortened(name: str, most: int = 32) -> str:
    """Keeps both ends, where names tend to differ."""
    name = " ".join(name.split())
    return name if len(name) <= most else f"{name[: most // 2]}…{name[-(most // 2 - 1) :]}"


def add_legend(figure: Figure) -> None:
    """One for all the panels, above them, so that it hides nothing."""
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    columns = len(entries) if len(entries) <= 4 else 3
    legend = figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=columns, frameon=False)
    for line in legend.get_lines():
        line.set(linewidth=2, markersize=5, alpha=1)


def time_values(index: pd.Index) -> np.ndarray:
    """Years are numbers, since matplotlib's dates end in 9999."""
    if isinstance(index, pd.PeriodIndex):
        return np.asarray(index.year if index.freqstr.startswith("Y") else index.to_timestamp())
    return np.asarray(index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index)


def label_times(ax: Axes, times: np.ndarray, name: str) -> None:
    if times.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=4)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=times.dtype.kind == "i", steps=[1, 2, 5, 10]))
        ax.ticklabel_format(axis="x", useOffset=False)
    ax.set_xlabel(shortened(name), **LITERAL)
    ax.margins(x=0.01)


def line_width(points: int) -> float:
    return 1.5 if points <= 500 else 0.7


def band(ax: Axes, estimates: pd.DataFrame, colour: str, alpha: float, label: str) -> None:
    """The 95% intervals of a table indexed by time. Where rows far outnumber pixels, their envelope."""
    times = time_values(estimates.index)
    low = estimates["q2.5"].to_numpy()
    high = estimates["q97.5"].to_numpy()
    if len(times) == 1:
        ax.vlines(times, low, high, colour, alpha=alpha, linewidth=6, label=label)
        return
    starts = np.arange(0, len(times), math.ceil(len(times) / _MOST_BAND_POINTS))
    low = np.fmin.reduceat(low, starts)
    high = np.fmax.reduceat(high, starts)
    ax.fill_between(times[starts], low, high, color=colour, alpha=alpha, linewidth=0, label=label)


def curve(ax: Axes, values: pd.Series, colour: str, label: str | None, **style: Any) -> None:
    style = {"linewidth": line_width(len(values)), "marker": "o" if len(values) == 1 else None} | style
    ax.plot(time_values(values.index), values.to_numpy(), color=colour, label=label, **style)
