"""`impact`: the effect of an event, as the observed rows after it less their counterfactual.

The counterfactual is the forecast of y from the rows before the event and from the control series. A placebo repeats
the analysis at an earlier time, when nothing happened.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ismcmc.assessment.check import unsigned
from ismcmc.assessment.horizons import first_moves
from ismcmc.base.errors import InputError, some_of
from ismcmc.base.settings import listed
from ismcmc.problems.posterior import make_data
from ismcmc.problems.problem import Problem
from ismcmc.reducer.diagnostics import effective_count
from ismcmc.reducer.estimates import FIELDS, QUANTILES, weighted_quantiles
from ismcmc.reducer.summary import plain
from ismcmc.reducer.tails import NO_VARIANCE, WITHHELD, tail_shapes, why_withheld
from ismcmc.results.forecast import Selection, hindcast, series_quantities
from ismcmc.results.result import Result
from ismcmc.runs.simulation import require_simulation
from ismcmc.storage.store import Store
from ismcmc.tables import row_at

_FEWEST_BEFORE = 3  # observed rows before the event; a bare minimum, and no guarantee of a good fit
_PLACEBO_LEVEL = 0.025  # a placebo finds an effect at a lower tail probability: a two-sided test at the usual 5%
_ROW_FIELDS = ("mean", "mcse", *QUANTILES)


class Window(NamedTuple):
    """The rows that the event may have affected: `first` up to but not including `stop`, counted from 0."""

    first: int
    stop: int


def window_of(problem: Problem, start: Any, end: Any, flag: str = "--from") -> Window:
    """The rows from the time `start` to the time `end`, or to the last row. Errors name `start` as `flag`."""
    timeline = problem.table.timeline
    seen = np.isfinite(problem.posterior.data.informative).any(axis=1)
    first = row_at(timeline, start, flag)
    stop = len(seen) if end is None else row_at(timeline, end, "--to", last=True) + 1
    if seen[:first].sum() < _FEWEST_BEFORE:
        raise InputError(f"{flag} {start} leaves {seen[:first].sum()} observed row(s) to fit. Give a later time.")
    if not seen[first:stop].any():
        raise InputError(
            f"No value is observed from {flag} {start} up to {timeline.labels[stop - 1]}. Give an earlier time."
        )
    return Window(first, stop)


def before(problem: Problem, window: Window) -> Problem:
    """The problem to fit: y is missing inside the window, so that the latent states there are forecasts.

    The rows after the window are dropped.
    """
    table = problem.table
    rows = slice(window.stop)
    columns = {name: values[rows].copy() for name, values in table.columns.items()}
    for name in listed(problem.config.data.y):
        columns[name][window.first :] = np.nan
    table = dataclasses.replace(table, columns=columns, timeline=table.timeline.part(rows), places=table.places[rows])
    data = make_data(problem.config, problem.posterior.families, table)
    config = dataclasses.replace(problem.config, phase2=unsigned(problem.config.phase2))
    return dataclasses.replace(problem, config=config, table=table, posterior=problem.posterior.with_data(data))


def _estimates(selection: Selection, values: np.ndarray, fields: tuple[str, ...]) -> list[dict[str, float | None]]:
    """The `fields` of the estimate of each quantity in `values`, which is (quantity, draw).

    A field is None where the quantity's tail is too heavy for it, as for a mean.
    """
    values = np.ascontiguousarray(values)
    found = selection.estimates(values)
    heavy = tail_shapes(values, selection.draw_weights) > NO_VARIANCE
    return [
        {
            name: None if name not in found or (heavy[i] and name in WITHHELD) else plain(found[name][i])
            for name in fields
        }
        for i in range(len(values))
    ]


def _effects(selection: Selection, draws: np.ndarray, y: np.ndarray) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """The effects over all the observed rows together, and the effects at each row.

    `draws` is (row, draw), the counterfactual y inside the window. `y` is (row,), NaN where it is missing.
    """
    seen = np.isfinite(y)
    weights = selection.draw_weights
    with np.errstate(all="ignore"):
        effects = y[:, None] - draws
        cumulative = np.where(seen[:, None], effects, 0).cumsum(axis=0)
        expected = draws[seen].sum(axis=0)
        total_draws = cumulative[-1]
        average_draws = total_draws / seen.sum()
        relative_draws = y[seen].sum() / expected - 1
    relative_draws[(expected == 0) & (total_draws == 0)] = 0  # 0 observed against 0 expected is no effect
    totals = np.array([total_draws, average_draws, relative_draws, expected])
    total, average, relative, counterfactual = _estimates(selection, totals, FIELDS)
    # Where the counterfactual total could be of either sign, a ratio to it says nothing.
    if (counterfactual["q2.5"] or 0) < 0 < (counterfactual["q97.5"] or 0):
        relative = dict.fromkeys(FIELDS)
    probability = min(weights[total_draws <= 0].sum(), weights[total_draws >= 0].sum(), 0.5)
    overall = {
        "observed": float(y[seen].sum()),
        "observed_rows": int(seen.sum()),
        "counterfactual": counterfactual,
        "effect": {"total": total, "average": average, "relative": relative},
        "tail_probability": max(float(probability), 1 / (effective_count(weights) + 1)),
    }
    parts = {"counterfactual": draws, "effect": effects, "cumulative": cumulative}
    columns = {name: _estimates(selection, values, _ROW_FIELDS) for name, values in parts.items()}
    return overall, [
        {"observed": plain(y[i])} | {name: each[i] for name, each in columns.items()} for i in range(len(y))
    ]


def _rows_before(result: Result, y: np.ndarray, name: str, seed: int) -> list[dict[str, Any]]:
    """For each row before the event, y and the quantiles of its replicates under the fit. The plots show them."""
    fitted = hindcast(result, seed)
    values = np.ascontiguousarray(fitted.quantities[name][:, : len(y)].T)
    quantiles = weighted_quantiles(values, fitted.selection.draw_weights, list(QUANTILES.values()))
    return [
        {"observed": plain(value), "fitted": dict(zip(QUANTILES, map(plain, column), strict=True))}
        for value, column in zip(y, quantiles.T, strict=True)
    ]


def _assumptions(problem: Problem, window: Window) -> list[str]:
    """In words, what must hold for the difference from the forecast to be the event's effect."""
    data = problem.posterior.data
    config = problem.config.data
    controls = list(
        dict.fromkeys([*listed(config.covariates), *data.multipliers, *data.input_names, *data.mean_covariates])
    )
    sizes = [name for name in listed(config.exposure) + listed(config.trials) if name]
    return [
        f"Without the event, the model that fits the rows before {problem.table.timeline.labels[window.first]} would "
        "have gone on to hold.",
        "Nothing else changed at that time, and nobody acted on the event before it came.",
        f"The event did not touch {some_of(controls + sizes, 8)}, and their relation to y stayed as it was."
        if controls + sizes
        else "There is no control series, so whatever else moved y in those rows counts as the effect.",
    ]


def _verdict(found: dict[str, Any]) -> str:
    total = found["effect"]["total"]
    relative = found["effect"]["relative"]
    if None in (total[q] for q in QUANTILES):
        return "The forecast is too wide to tell anything."
    span = f"{total['q2.5']:,.4g} to {total['q97.5']:,.4g}"
    if total["q2.5"] <= 0 <= total["q97.5"]:
        return f"No clear effect: the 95% interval of the total, {span}, includes 0."
    share = f", or {abs(relative['q50']):.1%}" if relative["q50"] is not None else ""
    direction = "rise" if total["q50"] > 0 else "fall"
    return f"A {direction} of {abs(total['q50']):,.4g} in all{share} (95% interval: {span})."


def _summary(problem: Problem, window: Window, result: Result) -> dict[str, Any]:
    """The summary for one window. `problem` has all the rows, and `result` is the fit of `before(problem, window)`."""
    model = problem.posterior
    labels = problem.table.timeline.labels
    seed = problem.config.seed
    y = model.data.informative[:, 0]
    name, _ = series_quantities(model)[0]
    counterfactual = hindcast(result, seed, window.first)
    overall, rows = _effects(counterfactual.selection, counterfactual.quantities[name].T, y[window.first : window.stop])
    warnings = list(result.summary()["warnings"])
    if new := [name for name, row in first_moves(model).items() if window.first <= row < window.stop]:
        warnings.append(
            f"{some_of(new)} first moves after the event, so only its prior knows its coefficient, and that prior "
            "widens the effect. If it marks the event itself, remove it from data.covariates."
        )
    if heavy := [kind for kind, row in overall["effect"].items() if row["mean"] is None and row["q50"] is not None]:
        warnings.append(why_withheld(f"the {' and '.join(heavy)} effect"))

    def with_times(records: list[dict[str, Any]], first: int) -> list[dict[str, Any]]:
        return [{"row": i + 1, "time": labels[i], **record} for i, record in enumerate(records, first)]

    return {
        "series": model.data.series[0],
        "from": labels[window.first],
        "to": labels[window.stop - 1],
        "verdict": _verdict(overall),
        **overall,
        "rows": with_times(rows, window.first),
        "before": with_times(_rows_before(result, y[: window.first], name, seed), 0),
        "assumptions": _assumptions(problem, window),
        "placebo": None,
        "warnings": warnings,
        "notes": result.summary()["notes"],
    }


def windows_of(problem: Problem, start: Any, end: Any, placebo: Any) -> tuple[Window, Window | None]:
    """The event's window, and the placebo's or None. An impossible request is refused here, before any work."""
    require_simulation(problem)
    if len(series := problem.posterior.data.series) > 1:
        raise InputError(
            f"impact takes one series, and data.y names {len(series)}. Give the controls as data.covariates."
        )
    if problem.config.phase2.estimator == "approximate":
        raise InputError("impact needs the exact posterior. Remove phase2.estimator = 'approximate'.")
    window = window_of(problem, start, end)
    if placebo is None:
        return window, None
    if row_at(problem.table.timeline, placebo, "--placebo") >= window.first:
        raise InputError(f"--placebo {placebo} must come before --from {start}.")
    return window, window_of(problem, placebo, problem.table.timeline.labels[window.first - 1], "--placebo")


def require_same_window(problem: Problem, window: Window, store: Store) -> None:
    """Refuse a store that already holds the impact of another window."""
    labels = problem.table.timeline.labels
    stored = store.finding("impact")
    if stored and [stored["from"], stored["to"]] != [labels[window.first], labels[window.stop - 1]]:
        raise InputError(
            f"{store.path} holds the impact from {stored['from']} to {stored['to']}. For other times, choose another "
            "--store, or replace it with --overwrite."
        )


def impact(
    problem: Problem, window: Window, placebo: Window | None, fit: Callable[[Problem, bool], Result]
) -> dict[str, Any]:
    """Fit the rows before the event, and before any placebo. Returns the summary, which the event's store also keeps.

    `fit(problem, is_kept)` runs a problem. `is_kept` is True for the event's fit, which goes into the user's store, and
    False for the placebo's, which is thrown away.
    """
    result = fit(before(problem, window), True)
    summary = _summary(problem, window, result)
    if placebo:
        placebo_summary = _summary(problem, placebo, fit(before(problem, placebo), False))
        summary["placebo"] = {
            key: placebo_summary[key] for key in ("from", "to", "verdict", "effect", "tail_probability")
        }
        summary["warnings"] += [f"The placebo: {text}" for text in placebo_summary["warnings"]]
        if placebo_summary["tail_probability"] < _PLACEBO_LEVEL:
            summary["warnings"].append(
                f"The placebo finds an effect from {placebo_summary['from']}, where there was no event. So the "
                "model misses something, and the effect of the real event may be false too."
            )
    with result.store.writing_findings():
        result.store.set_finding("impact", summary)
    return summary
