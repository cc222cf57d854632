"""The report's plots, which `ismcmc.plots` makes public. Each returns a Figure that pyplot knows nothing of."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ismcmc.base.errors import InputError, suggestion
from ismcmc.base.settings import listed
from ismcmc.inference.paths import can_observe
from ismcmc.report import canvas
from ismcmc.report.canvas import BLUE, GREEN, GREY, LITERAL, ORANGE, PINK, RED, SKY, shortened
from ismcmc.report.density import Draws, bin_edges, smooth_density
from ismcmc.report.variance import is_weighted, variance_shares
from ismcmc.results.forecast import forecast, hindcast, series_quantities
from ismcmc.results.frames import states_frame, time_index
from ismcmc.results.result import Result
from ismcmc.tables import Timeline

Names = str | Sequence[str] | None
_CHAIN_COLOURS = (BLUE, ORANGE, GREEN, PINK, SKY, RED, GREY, "black")
_TRACE_POINTS = 1500  # a trace is thinned to so many iterations, about the pixels across a figure


def _chosen(kind: str, known: list[str], names: Names) -> list[str]:
    """The names to plot, by default all the `known` ones. `kind` is what an error calls them."""
    if names is None:
        chosen = known
    elif isinstance(names, str):
        chosen = [names]
    else:
        chosen = list(names)
    for name in chosen:
        if name not in known:
            raise InputError(f"There is no {kind} {name!r}. {suggestion(name, known)}")
    if not chosen:
        raise InputError(f"There is no {kind} to plot.")
    return chosen


def _finished(result: Result, figure: Figure) -> Figure:
    """The figure with its legend. An approximate one says so itself, since it may be copied out of its report."""
    canvas.add_legend(figure)
    if not result.reducer.is_exact:
        figure.supxlabel("APPROXIMATE: no correction applied", color=RED, fontsize="medium")
    return figure


def _time_name(result: Result) -> str:
    return " and ".join(listed(result.store.header.config["data"]["time"])) or "time"


def _data_panels(result: Result, names: Names) -> tuple[Figure, dict[str, Axes]]:
    """A figure of the observations, and the axes of each series by its name."""
    store = result.store
    series = _chosen("series", listed(store.header.config["data"]["y"]), names)
    columns = store.columns()
    times = canvas.time_values(Timeline(**store.timeline()).index())
    height = 3.9 if len(series) == 1 else 2.6
    figure, axes = canvas.panels(len(series), height, most_columns=1 if len(series) <= 6 else 2)
    size = 3 if len(times) <= 500 else 1.2
    for name, ax in zip(series, axes, strict=True):
        ax.plot(times, columns[name], "o", color="#222222", markersize=size, markeredgewidth=0, label="Data")
        ax.set_ylabel(shortened(name), **LITERAL)
        canvas.label_times(ax, times, _time_name(result))
    return figure, dict(zip(series, axes, strict=True))


def data(result: Result, names: Names = None) -> Figure:
    """The observations alone, with a panel for each series."""
    return _data_panels(result, names)[0]


def _draw_prediction(ax: Axes, frame: pd.DataFrame, names: tuple[str, str | None], ahead: bool) -> None:
    """Draw one series' bands from a `Prediction.frame`. `names` is its entry of `series_quantities`."""
    observed, centre = names
    colour = ORANGE if ahead else BLUE
    present = frame.index.unique("quantity")
    if observed in present:
        label = "Forecast of observations, 95%" if ahead else "Replicated observations, 95%"
        canvas.band(ax, frame.xs(observed), colour, 0.3 if ahead else 0.17, label)
    kind = centre and centre.rpartition("_")[2]
    if kind in ("mean", "scale"):
        what = f"{'Forecast' if ahead else 'Fitted'} {kind}"
        estimates = frame.xs(centre)
        canvas.band(ax, estimates, colour, 0.4, f"{what}, 95%")
        canvas.curve(ax, estimates["q50"], RED if ahead else BLUE, f"{what}, median")
    elif observed in present:  # a signal is not on the scale of the data
        canvas.curve(ax, frame.xs(observed)["q50"], colour, "Forecast median" if ahead else "Replicated median")


def fitted(result: Result, horizon: int = 0, future: Any = None, names: Names = None, *, seed: int = 0) -> Figure:
    """The observations with the fit's 95% bands, and with a forecast of `horizon` rows if that is not 0."""
    posterior = result.problem.posterior
    if not can_observe(posterior):
        raise InputError("A fitted band needs a `simulate` function beside your own log density. Add one.")
    figure, axes = _data_panels(result, names)
    coming = forecast(result, horizon, future, seed).frame() if horizon else None
    past = hindcast(result, seed).frame()
    quantities = dict(zip(posterior.data.series, series_quantities(posterior), strict=True))
    for name, ax in axes.items():
        _draw_prediction(ax, past, quantities[name], ahead=False)
        if coming is not None:
            _draw_prediction(ax, coming, quantities[name], ahead=True)
    return _finished(result, figure)


def states(result: Result, names: Names = None) -> Figure:
    """The posterior mean and the 95% interval of each latent state over time."""
    chosen = _chosen("state", result.store.header.states, names)
    frame = states_frame(result)
    height = 3.0 if len(chosen) == 1 else 2.3
    figure, axes = canvas.panels(len(chosen), height, most_columns=1 if len(chosen) <= 6 else 2)
    times = canvas.time_values(time_index(result.store))
    for name, ax in zip(chosen, axes, strict=True):
        estimates = frame.xs(name)
        canvas.band(ax, estimates, BLUE, 0.25, "95% interval")
        canvas.curve(ax, estimates["mean"], BLUE, "Posterior mean")
        ax.set_ylabel(shortened(name, 24), **LITERAL)
        canvas.label_times(ax, times, _time_name(result))
    return _finished(result, figure)


def _posteriors(result: Result, names: list[str]) -> Iterator[dict[str, Draws]]:
    """For each parameter, the draws of its posteriors by their labels: before and after a correction, or just one."""
    sample = result.with_parameters().sample
    uncorrected = np.concatenate(sample.chain_values("coefficients"))
    holding = np.concatenate([chain.holding for chain in sample.chains])
    for column in map(sample.names.index, names):
        weighted = sample.draws[:, column], sample.weights
        chain = None if np.isnan(uncorrected[0, column]) else (uncorrected[:, column], holding)
        if not is_weighted(result):
            yield {"Exact" if result.reducer.is_exact else "Approximate": chain or weighted}
        elif chain:
            yield {"Approximate": chain, "Corrected": weighted}
        else:
            yield {"Corrected": weighted}


def _draw_prior(ax: Axes, points: np.ndarray, density: np.ndarray, highest: float) -> None:
    """Shade the prior's density. A wide one would be invisible, so it is magnified by a stated power of ten.

    `highest` is the peak of the posterior densities in the panel.
    """
    power = 0
    if density.max() > 1e-300 * highest:
        power = math.floor(math.log10(0.6 * highest) - math.log10(density.max()))
    factor = 10.0 ** max(power, 0)
    ax.fill_between(points, factor * density, facecolor="#e6e6e6", edgecolor="#aaaaaa", zorder=1, label="Prior")
    if factor > 1:
        ax.set_title(f"prior × {factor:,g}", loc="right", fontsize="small", color="#555555")


def parameters(result: Result, names: Names = None) -> Figure:
    """The posterior density of each parameter over its prior, before and after any correction."""
    sample = result.with_parameters().sample
    chosen = _chosen("free parameter", sample.names, names)
    figure, axes = canvas.panels(len(chosen), 2.5, most_columns=3)
    for name, posteriors, ax in zip(chosen, _posteriors(result, chosen), axes, strict=True):
        prior = sample.prior_of(name)
        edges = bin_edges(list(posteriors.values()), prior.low, prior.high)
        points = (edges[1:] + edges[:-1]) / 2
        highest = 0.0
        for kind, draws in posteriors.items():
            density = smooth_density(draws, edges)
            # The dashes go on top, because the two posteriors often coincide.
            colour, dashes, order = (ORANGE, "--", 3) if kind == "Approximate" else (BLUE, "-", 2)
            ax.plot(points, density, dashes, color=colour, linewidth=1.8, zorder=order, label=f"{kind} posterior")
            highest = max(highest, density.max())
        _draw_prior(ax, points, prior.density(points), highest)
        ax.set(xlim=(edges[0], edges[-1]), ylim=(-0.02 * highest, 1.08 * highest), ylabel="density")
        ax.set_xlabel(shortened(name), **LITERAL)
        ax.locator_params(nbins=4)
        ax.ticklabel_format(scilimits=(-3, 5))
    return _finished(result, figure)


def coefficient_names(result: Result) -> list[str]:
    """The names of the free coefficients of covariates and holidays."""
    data = result.store.header.config["data"]
    has_any = any(data.get(key) for key in ("covariates", "holidays", "mean_covariates"))
    return [name for name in result.with_parameters().sample.names if has_any and name.startswith("beta_")]


def coefficients(result: Result, names: Names = None) -> Figure:
    """The median and the 95% interval of each coefficient, in one panel."""
    chosen = _chosen("coefficient", coefficient_names(result), names)
    estimates = result.summary()["estimates"]
    low, middle, high = (np.array([estimates[name][q] for name in chosen], float) for q in ("q2.5", "q50", "q97.5"))
    figure, (ax,) = canvas.panels(1, 0.9 + 0.22 * len(chosen))
    rows = np.arange(len(chosen))
    ax.axvline(0, color=GREY, linewidth=1)
    ax.hlines(rows, low, high, color=BLUE, linewidth=2, label="95% interval")
    ax.plot(middle, rows, "o", color=BLUE, markersize=4, label="Median")
    ax.set_yticks(rows, [shortened(name.removeprefix("beta_"), 40) for name in chosen], **LITERAL)
    ax.set(ylim=(len(chosen) - 0.5, -0.5), xlabel="coefficient")
    return _finished(result, figure)


def traces(result: Result, names: Names = None) -> Figure:
    """The trace of each parameter after burn-in, for up to eight chains."""
    sample = result.reducer.sample
    known = sample.names
    chains = sample.chains
    draws = sample.chain_values("coefficients")
    chosen = _chosen("free parameter", known, names)
    figure, axes = canvas.panels(len(chosen), 1.7, most_columns=1 if len(chosen) <= 4 else 2)
    for number, (chain, colour) in enumerate(zip(chains, _CHAIN_COLOURS, strict=False), 1):
        ends = np.cumsum(chain.holding)
        iterations = np.unique(np.linspace(1, ends[-1], _TRACE_POINTS).round())
        values = draws[number - 1][np.searchsorted(ends, iterations)]
        style: dict[str, Any] = {"color": colour, "linewidth": 0.5, "alpha": 1 if len(chains) == 1 else 0.7}
        for name, ax in zip(chosen, axes, strict=True):
            ax.plot(result.store.burnin + iterations, values[:, known.index(name)], label=f"Chain {number}", **style)
    for name, ax in zip(chosen, axes, strict=True):
        ax.set_title(shortened(name, 48), loc="left", fontsize="medium", **LITERAL)
        ax.margins(x=0.01)
    grid = axes[0].get_gridspec()
    for ax in axes[-(grid.ncols if grid else 1) :]:
        ax.set_xlabel("iteration")
    return _finished(result, figure)


def weights(result: Result) -> Figure:
    """The ratios V_k / L_a(θ_k) over their mean, in the order of the chains and as a histogram."""
    if not is_weighted(result):
        raise InputError("This result has no weights. Only `ismcmc phase2` on an approximate chain gives them.")
    sample = result.reducer.sample
    relative = sample.ratios * sample.holding.sum() / sample.weights.sum()
    figure, (in_order, histogram) = canvas.panels(2, 2.9, most_columns=2)
    ends = min(relative.min(), 0.95), max(relative.max(), 1.05)  # so that rounding error does not fill the plot
    size = 3 if len(relative) <= 3000 else 1.5
    in_order.plot(relative, "o", color=BLUE, markersize=size, markeredgewidth=0, alpha=0.6, label="Accepted draws")
    in_order.axhline(1, color=ORANGE, label="Equal weights")
    in_order.update_datalim([(0, end) for end in ends])
    in_order.set(xlabel="accepted draw, chain after chain", ylabel="weight / mean weight")
    in_order.locator_params(axis="x", nbins=5)
    histogram.hist(relative, bins=61, range=ends, log=True, color=BLUE)
    histogram.axvline(1, color=ORANGE)
    histogram.set(xlabel="weight / mean weight", ylabel="draws (log scale)", ylim=(0.5, None))
    return _finished(result, figure)


def variance(result: Result, names: Names = None) -> Figure:
    """For each estimate, a bar of the `variance.Shares` of its Monte Carlo variance."""
    shares = variance_shares(result)
    chosen = _chosen("estimate with a Monte Carlo error", list(shares), names)
    figure, (ax,) = canvas.panels(1, 0.7 + 0.3 * len(chosen))
    sources = {"Filter noise": RED, "Approximation": ORANGE, "Spread of the draws": SKY, "Autocorrelation": BLUE}
    parts = np.array([shares[name] for name in chosen]).T
    rows = np.arange(len(chosen))
    bars = zip(sources.items(), parts, parts.cumsum(axis=0) - parts, strict=True)
    first_source = 0 if is_weighted(result) else 2  # the first two come from the weights
    for (label, colour), widths, starts in itertools.islice(bars, first_source, None):
        ax.barh(rows, widths, 0.7, starts, color=colour, label=label)
    ax.set_yticks(rows, [shortened(name) for name in chosen], **LITERAL)
    ax.set(xlim=(0, 1), ylim=(len(chosen) - 0.5, -0.5), xlabel="share of the Monte Carlo variance")
    ax.xaxis.set_major_formatter(ticker.PercentFormatter(1))
    ax.grid(False, axis="y")
    return _finished(result, figure)
