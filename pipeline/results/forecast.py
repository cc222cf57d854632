"""Forecasts and fitted values: each weighted draw is carried forward, and keeps its weight."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ismcmc.base.errors import InputError
from ismcmc.base.settings import listed
from ismcmc.inference.kinds.catalogue import inference_for
from ismcmc.inference.paths import Paths, can_observe, observe, paths_through, require_dynamics, with_covariates
from ismcmc.models.families.catalogue import BuiltInFamily
from ismcmc.models.posterior import Posterior
from ismcmc.problems.config import parse_config
from ismcmc.problems.posterior import column_names, make_data
from ismcmc.problems.problem import Problem
from ismcmc.reducer.estimates import summarise
from ismcmc.reducer.sample import WeightedSample
from ismcmc.reducer.tails import NO_MEAN, NO_VARIANCE, WITHHELD, tail_shapes, why_withheld
from ismcmc.results.frames import labelled
from ismcmc.results.result import Result
from ismcmc.storage.grouped import GroupedStore, SeriesStore
from ismcmc.tables import HOLIDAY, Future, Timeline, future_by_group, holiday_columns, holidays_at, read_future

MOST_HORIZON = 10_000  # rows. It bounds the memory of a forecast, which holds every draw at every row
FINEST_LEVEL = 10  # beyond it, the mesh's error is far below a forecast's Monte Carlo error
COLUMNS = ["mean", "sd", "mcse", "q2.5", "q50", "q97.5"]
# A prediction uses as many accepted draws as give about `_NUMBERS` values, within these limits. More draws lower its
# Monte Carlo error, and take more memory and time.
_NUMBERS = 2**23
_FEWEST_DRAWS = 500
_MOST_DRAWS = 20_000


@dataclass(frozen=True)
class Selection:
    """Evenly spaced accepted draws of a sample. Each gives the prediction one draw for each of its stored paths."""

    rows: np.ndarray  # (accepted draw,): their places in the sample
    weights: np.ndarray  # (accepted draw,)
    shares: np.ndarray  # (accepted draw, path): each path's part in its weight
    lengths: list[int]  # how many come from each chain
    theta: np.ndarray  # (draw, parameter), fixed ones included

    @property
    def draw_weights(self) -> np.ndarray:
        """(draw,): the weight of each path. They sum to 1."""
        weights = (self.weights[:, None] * self.shares).ravel()
        return weights / weights.sum()

    def estimates(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """The fields of `reducer.estimates.summarise`, each (quantity,), for `values` that are (quantity, draw)."""
        with np.errstate(all="ignore"):
            means = (values.reshape(len(values), *self.shares.shape) * self.shares).sum(axis=2)
            return summarise(means, values, self.weights, self.shares, self.lengths, least_window=0)


def _select(model: Posterior, sample: WeightedSample, numbers_each: int) -> Selection:
    """Thin the draws whose weight is not 0, for a prediction that holds `numbers_each` values for each."""
    wanted = min(max(_NUMBERS // numbers_each, _FEWEST_DRAWS), _MOST_DRAWS)
    alive = np.flatnonzero(sample.weights)
    stride = -(-len(alive) // wanted)  # rounded up
    rows = alive[::stride]
    shares = sample.shares()[rows]
    lengths = np.diff(np.searchsorted(rows, np.cumsum([0, *sample.lengths]))).tolist()
    theta = model.parameters.complete(sample.draws[rows]).repeat(shares.shape[1], axis=0)
    return Selection(rows, sample.weights[rows], shares, lengths, theta)


@dataclass(frozen=True)
class Prediction:
    """Weighted draws of named quantities at the times of `timeline`. It is a forecast if `ahead`, and else a fit."""

    quantities: dict[str, np.ndarray]  # (draw, time)
    selection: Selection
    timeline: Timeline
    ahead: bool = False

    def _too_heavy(self, values: np.ndarray) -> np.ndarray:
        """(time,): whether the tail is too heavy to give a mean and an sd.

        A forecast's tail only grows with the horizon. So once it has no mean, a lighter tail at a later row is chance.
        """
        shapes = tail_shapes(values, self.selection.draw_weights)
        return (shapes > NO_VARIANCE) | (self.ahead & (np.maximum.accumulate(shapes) > NO_MEAN))

    def frame(self) -> pd.DataFrame:
        """A table of `COLUMNS`, indexed by quantity and time.

        Its `attrs` hold the times' `labels`, and `warnings` of the means that are withheld.
        """
        tables = {}
        withheld = []
        for name, draws in self.quantities.items():
            values = np.ascontiguousarray(draws.T)
            tables[name] = pd.DataFrame(self.selection.estimates(values), index=self.timeline.index())[COLUMNS]
            if (heavy := self._too_heavy(values)).any():
                tables[name].loc[heavy, [column for column in COLUMNS if column in WITHHELD]] = np.nan
                withheld.append(f"{name} ({heavy.sum():,} row(s), from {self.timeline.labels[heavy.argmax()]})")
        frame = pd.concat(tables, names=["quantity", "time"])
        frame.attrs = {
            "labels": self.timeline.labels,
            "warnings": [why_withheld(" and ".join(withheld))] if withheld else [],
        }
        return frame

    def dataset(self) -> xr.Dataset:
        """The draws of each quantity, (draw, time), with their weights as the coordinate `weight`."""
        variables = {name: (("draw", "time"), draws) for name, draws in self.quantities.items()}
        return labelled(variables, {"weight": ("draw", self.selection.draw_weights), "time": self.timeline.index()})


def series_quantities(model: Posterior) -> list[tuple[str, str | None]]:
    """For each series, the names of two quantities: its observations, and its mean, scale or signal.

    The second is None for a model with no families.
    """
    names = []
    for index, series in enumerate(model.data.series):
        family = model.families[index] if model.families else None
        if family and family.is_volatility:
            centre = "scale"
        elif isinstance(family, BuiltInFamily):
            centre = "mean"
        else:
            centre = "signal"
        taken = series in (*model.latent.states, "time", "draw", "weight")
        names.append((f"{series}_observed" if taken else series, f"{series}_{centre}" if family else None))
    return names


def _quantities(model: Posterior, theta: np.ndarray, paths: Paths, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """The draws, (draw, time), of each of the `series_quantities` that the model can give along these paths."""
    found = {}
    y = observe(model, theta, paths, rng) if can_observe(model) else None
    for index, (observed, centre) in enumerate(series_quantities(model)):
        if centre:
            family = model.families[index]
            signal = paths.signals[:, :, index]
            size = model.data.size[paths.first_row :, index]
            with np.errstate(over="ignore"):
                own = model.family_values(index, dict(zip(model.parameters.names, theta.T[:, :, None], strict=True)))
                found[centre] = family.mean(signal, size, own) if isinstance(family, BuiltInFamily) else signal
        if y is not None:
            found[observed] = y[:, :, index]
    return found


def hindcast(result: Result, seed: int, first: int = 0) -> Prediction:
    """Fitted values and replicated observations at the rows of the data, from row `first` on."""
    problem = result.problem
    posterior = result.problem.posterior
    sample = result.with_states().sample
    require_dynamics(problem.inference)
    sample.require_states()
    rows = slice(first, posterior.latent_size)
    width = len(posterior.data.series) + len(posterior.latent.states)
    chosen = _select(posterior, sample, (rows.stop - first) * width)
    states = sample.take("path", chosen.rows, rows).astype(float)
    paths = paths_through(problem.inference, chosen.theta, states.reshape(-1, *states.shape[2:]), first)
    quantities = _quantities(posterior, chosen.theta, paths, np.random.default_rng(seed))
    return Prediction(quantities, chosen, problem.table.timeline.part(rows))


def _read_future(problem: Problem, horizon: int, source: Any) -> Future:
    """The times and the covariates of the next `horizon` rows, with the covariates from the table `source`."""
    config = problem.config
    timeline = problem.table.timeline
    names = [name for name in column_names(config) if name not in listed(config.data.y)]
    if names and source is None:
        raise InputError(
            f"A forecast needs {', '.join(names)} for the next {horizon} row(s). Give a table of them as "
            "--future FILE, or as future= in Python."
        )
    continuous = problem.posterior.latent.continuous
    future = read_future(
        source, names, config.data.time, config.table_format, timeline, horizon, continuous, problem.table.levels
    )
    if config.data.holidays:
        found = holidays_at(future.ahead.timeline, config.data.holidays)
        levels = problem.table.levels[HOLIDAY]
        future.columns.update(holiday_columns(found, levels))
        if new := sorted(set[str]().union(*found) - set(levels)):
            future.notes.append(f"The data hold no {', '.join(new)}, so the forecast takes that for an ordinary day.")
    for note in future.notes:
        logging.getLogger("ismcmc").warning("Note: %s", note)
    for name, values in future.columns.items():
        is_size = name in listed(config.data.exposure) + listed(config.data.trials)
        if (bad := np.isnan(values) | (is_size & (values < 0))).any():
            column = problem.posterior.data.groups.get(name, name)
            raise InputError(
                f"{future.places[bad.argmax()]}: column {column!r} is missing or negative. A forecast needs it."
            )
    return future


def _extended(problem: Problem, coming: dict[str, np.ndarray], positions: list[float]) -> Posterior:
    """The model with more rows, at these `positions` in time. They have the `coming` columns, and no observations."""
    table = problem.table
    blank = np.full(len(positions), np.nan)
    columns = {name: np.concatenate([values, coming.get(name, blank)]) for name, values in table.columns.items()}
    table = replace(
        table, columns=columns, timeline=replace(table.timeline, positions=table.timeline.positions + positions)
    )
    return problem.posterior.with_data(make_data(problem.config, problem.posterior.families, table))


def by_group(future: Any, store: GroupedStore) -> Callable[[str], Any]:
    """A function from a group's label to its rows of a future table.

    That function may itself be given as `future`, which saves reading the table again.
    """
    if callable(future):
        return future
    config = parse_config(store.header.config)
    used = [*column_names(config), *listed(config.data.time)]
    return future_by_group(future, config.data.group or "", store.labels, used, config.table_format)


def forecast(result: Result, horizon: int, future: Any, seed: int) -> Prediction:
    """The latent states and the series over the next `horizon` rows, simulated on from the end of each stored path.

    `future` is a table of the covariates at those rows, for a model that has any.
    """
    if not isinstance(horizon, Integral) or not 1 <= horizon <= MOST_HORIZON:
        raise InputError(f"The horizon is {horizon!r}, and must be a whole number from 1 to {MOST_HORIZON:,}.")
    problem = result.problem
    sample = result.with_states().sample
    posterior = problem.posterior
    require_dynamics(problem.inference)
    sample.require_states()
    if isinstance(store := result.store, SeriesStore):
        future = by_group(future, store.grouped_store)(store.group_label)
    ahead, coming, *_ = _read_future(problem, horizon, future)
    # The dynamics may take steps between the rows that are reported. So one model has the rows to report, and the other
    # all those to simulate.
    reported_model = _extended(problem, coming, ahead.timeline.positions)
    simulated_model = reported_model
    if ahead.positions != ahead.timeline.positions:  # the rows in between have no covariates
        spaced = {name: np.full(len(ahead.positions), np.nan) for name in coming}
        for name, values in spaced.items():
            values[ahead.steps] = coming[name]
        simulated_model = _extended(problem, spaced, ahead.positions)

    known = posterior.latent_size
    components = posterior.latent.states
    chosen = _select(posterior, sample, horizon * (len(components) + len(posterior.data.series)))
    last = sample.read("final") if "final" in sample.variables else sample.read("path", slice(known - 1, known))
    settings = sample.correction.record.settings if sample.correction else sample.store.header.phase2
    level = FINEST_LEVEL if settings.weighting == "multilevel" else min(settings.level, FINEST_LEVEL)
    rng = np.random.default_rng(seed)
    last = last[chosen.rows].reshape(len(chosen.theta), -1).astype(float)
    simulated = inference_for(simulated_model, problem.config.phase1).simulate(
        chosen.theta, last, known - 1, level, rng
    )
    # The simulation begins with the last known row, which is not reported.
    latent, signals = (values[:, 1 + ahead.steps] for values in simulated)
    paths = with_covariates(reported_model, chosen.theta, known, latent, signals)
    states = {name: paths.states[:, :, i] for i, name in enumerate(components)}
    return Prediction(
        states | _quantities(reported_model, chosen.theta, paths, rng), chosen, ahead.timeline, ahead=True
    )
