"""The plots of a study's report."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from ismcmc.study.analysis import RANK_BINS

Variants = dict[str, dict[str, Any]]


def _as_text(label: str) -> str:
    """The label with its dollar signs escaped, or matplotlib would read them as mathematics."""
    return label.replace("$", r"\$")


def _dots(variants: Variants, key: str, label: str, reference: float) -> Figure:
    """A dot plot of the figure `key` ± one standard error, with a row for each variant and a line at `reference`."""
    figure = Figure((8, 1.6 + 0.36 * len(variants)), layout="constrained")
    axes = figure.subplots()
    quantities = list(next(iter(variants.values()))["quantities"])
    for index, quantity in enumerate(quantities):
        rows = [variant["quantities"][quantity] for variant in variants.values()]
        values = np.array([row[key] for row in rows], float)
        errors = np.array([row[f"{key}_se"] for row in rows], float)
        offset = 0.6 * ((index + 0.5) / len(quantities) - 0.5)  # so that the quantities' dots do not overlap
        heights = np.arange(len(rows)) + offset
        axes.errorbar(values, heights, xerr=errors, fmt="o", markersize=4, linewidth=1, label=_as_text(quantity))
    axes.axvline(reference, color="0.4", linewidth=1)
    axes.set_yticks(range(len(variants)), [_as_text(name) for name in variants])
    axes.set(xlabel=label, xscale="log" if key == "relative_ire" else "linear", ylim=(len(variants) - 0.5, -0.5))
    axes.grid(alpha=0.25)
    figure.legend(loc="outside upper center", ncols=min(len(quantities), 5), frameon=False)
    return figure


def _against_particles(variants: Variants) -> Figure | None:
    """Relative IRE against particles, with a curve for each exact method. None if no method has two numbers of them."""
    curves: dict[str, list[tuple[float, float]]] = {}
    for variant in variants.values():
        ratios = [row["relative_ire"] for row in variant["quantities"].values() if row["relative_ire"]]
        if variant["exact"] and ratios:
            curves.setdefault(variant["method"], []).append((variant["particles"], float(stats.gmean(ratios))))
    curves = {method: sorted(points) for method, points in curves.items() if len({m for m, _ in points}) > 1}
    if not curves:
        return None
    figure = Figure((8, 4), layout="constrained")
    axes = figure.subplots()
    for method, points in curves.items():
        axes.plot(*zip(*points, strict=True), marker="o", label=method)
    counts = sorted({m for points in curves.values() for m, _ in points})
    axes.set(xscale="log", yscale="log", xlabel="particles", ylabel="relative IRE (lower is better)")
    axes.set_xticks(counts, [f"{m:g}" for m in counts])
    axes.set_xticks([], minor=True)
    axes.grid(alpha=0.25)
    axes.legend(frameon=False)
    return figure


def _rank_histograms(quantities: Variants, replications: int) -> Figure:
    """A histogram of ranks for each quantity, over the band that holds 99% of the bars of a calibrated variant."""
    columns = min(len(quantities), 4)
    rows = math.ceil(len(quantities) / columns)
    figure = Figure((8, 0.4 + 2 * rows), layout="constrained")
    edges = np.linspace(0, 1, RANK_BINS + 1)
    for position, (quantity, row) in enumerate(quantities.items(), 1):
        axes = figure.add_subplot(rows, columns, position)
        axes.axhspan(*stats.binom.interval(0.99, replications, 1 / RANK_BINS), color="0.88")
        axes.stairs(row["histogram"], edges, fill=True, alpha=0.7)
        axes.set_title(f"{_as_text(quantity)} (p = {row['p_value']:.2g})", fontsize="medium")
    figure.supxlabel("posterior probability below the true value", fontsize="medium")
    figure.supylabel("replications", fontsize="medium")
    return figure


def study_figures(result: dict[str, Any]) -> Iterator[tuple[Figure, str]]:
    """Yield each figure of the report with its caption. `result` is what `analyse` returns."""
    variants = result["variants"]
    if result["kind"] == "calibration":
        for name, variant in variants.items():
            caption = f"{name}: weighted ranks. Calibrated ones are flat; the band holds 99% of such bars."
            yield _rank_histograms(variant["quantities"], result["replications"]), caption
        yield _dots(variants, "coverage_95", "share of true values in the 95% posterior interval", 0.95), "Coverage."
        return
    label = _as_text(f"MSE × time, relative to {result['baseline']} (lower is better)")
    yield _dots(variants, "relative_ire", label, 1), "Inverse relative efficiency, with one standard error."
    if figure := _against_particles(variants):
        yield figure, "Efficiency against the number of particles: the geometric mean over the quantities."
    yield _dots(variants, "coverage", "share of 95% Monte Carlo intervals that hold the truth", 0.95), "Coverage."
