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
BLUE = "#0072b2"
ORANGE = "#e69f00"
GREEN = "#009e73"
RED = "#d55e00"
SKY = "#56b4e9"
PINK = "#cc79a7"
GREY = "#777777"
#: For every text that may come from a user, where a dollar sign is no formula.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_WIDTH = 9.5  # of every figure, in inches
_MOST_BAND_POINTS = 10_000  # far more than a figure has pixels across, so that more would only slow the drawing


class NotebookFigure(Figure):
    """A figure that a notebook can show. It shows a plain `Figure` only once pyplot has been used."""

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
    """A figure and its `count` axes, in a grid whose rows are `height` inches high, with room for a legend."""
    rows = math.ceil(count / most_columns)
    columns = math.ceil(count / rows)
    figure = _figure(rows, height)
    grid = figure.add_gridspec(rows, columns)
    return figure, [_panel(figure, grid[divmod(i, columns)]) for i in range(count)]


def rows_of_panels(counts: list[int], height: float) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, in reading order. `counts` has the number of panels in each row, 1 or 2."""
    figure = _figure(len(counts), height)
    grid = figure.add_gridspec(len(counts), 2)
    places = []
    for row, count in enumerate(counts):
        for column in range(count):
            places.append(grid[row, column] if count > 1 else grid[row, :])
    return figure, [_panel(figure, place) for place in places]


def shortened(name: str, most: int = 32) -> str:
    """The name in at most so many characters. The middle is cut, since names tend to differ at their ends."""
    name = " ".join(name.split())
    return name if len(name) <= most else f"{name[: most // 2]}…{name[-(most // 2 - 1) :]}"


def add_legend(figure: Figure) -> None:
    """Add one legend for all the panels, above them, so that it hides nothing."""
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    columns = len(entries) if len(entries) <= 4 else 3
    legend = figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=columns, frameon=False)
    for line in legend.get_lines():
        line.set(linewidth=2, markersize=5, alpha=1)


def time_values(index: pd.Index) -> np.ndarray:
    """(time,): the index as matplotlib can plot it. Years become numbers, since its dates end in 9999."""
    if isinstance(index, pd.PeriodIndex):
        return np.asarray(index.year if index.freqstr.startswith("Y") else index.to_timestamp())
    return np.asarray(index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index)


def label_times(ax: Axes, times: np.ndarray, name: str) -> None:
    """Give the x axis its name, and ticks that suit these `time_values`."""
    if times.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=4)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=times.dtype.kind == "i", steps=[1, 2, 5, 10]))
        ax.ticklabel_format(axis="x", useOffset=False)
    ax.set_xlabel(shortened(name), **LITERAL)
    ax.margins(x=0.01)


def line_width(points: int) -> float:
    """The width of a line through so many points. A long series gets a thin one, to keep its detail."""
    return 1.5 if points <= 500 else 0.7


def band(ax: Axes, estimates: pd.DataFrame, colour: str, alpha: float, label: str) -> None:
    """Shade the 95% intervals of a table indexed by time. Where rows far outnumber pixels, shade their envelope."""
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
    """Draw a series indexed by time as a line, or as a point if it has one value. `style` goes to `Axes.plot`."""
    style = {"linewidth": line_width(len(values)), "marker": "o" if len(values) == 1 else None} | style
    ax.plot(time_values(values.index), values.to_numpy(), color=colour, label=label, **style)
