"""Judging a model: out-of-sample checks, comparisons, and the effect of an event."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from ismcmc import algorithm
from ismcmc.api.assessment import Assessment, GroupedCheck
from ismcmc.api.fit import Fit, result_of
from ismcmc.api.grouped_fit import GroupedFit, grouped_result_of
from ismcmc.api.model import Model, problem_of
from ismcmc.api.runs import PathLike, open_store, store_at
from ismcmc.assessment import check as checking
from ismcmc.assessment import comparison
from ismcmc.assessment import impact as impacts
from ismcmc.base.errors import InputError
from ismcmc.base.settings import Phase1Options, Phase2Options
from ismcmc.cluster.clients import Compute, as_compute, open_pool
from ismcmc.groups.driver import across
from ismcmc.groups.jobs import SeriesCheck
from ismcmc.groups.results import together
from ismcmc.problems.defaults import resolve
from ismcmc.problems.problem import Problem, stored_code
from ismcmc.results.corrections import settings_of
from ismcmc.results.result import Result
from ismcmc.runs.driver import RunOptions
from ismcmc.storage.grouped import SeriesStore
from ismcmc.storage.output import disk_errors
from ismcmc.storage.store import Store


def _opened(fit: Fit | PathLike) -> Fit:
    if not isinstance(fit, Fit | str | os.PathLike):
        raise InputError(f"Give a Fit or the path of a store, and not a {type(fit).__name__}. `run` makes one.")
    return fit if isinstance(fit, Fit) else open_store(fit)


def _result(fit: Fit | PathLike) -> Result:
    return result_of(_opened(fit))


def check(
    fit: Fit | PathLike,
    *,
    start: int | None = None,
    horizon: int = 1,
    draws: int | None = None,
    seed: int = 0,
    compute: Compute | Any = None,
    progress: bool = True,
) -> Assessment:
    """Compare each row with its forecast from the earlier rows alone. The store keeps the work, so it can resume.

    Parameters
    ----------
    fit : Fit or path
        A result, or its store. For a model with your own code, give what `run` or `open_store` returned.
        With groups, each series is checked by itself.
    start : int, optional
        The first row to check, counted from 1. By default the first fifth is left out, and more if checking
        all the rest would be expensive.
    horizon : int, default 1
        Also score the forecasts up to this many rows ahead.
    draws : int, optional
        How many parameter draws are weighted at each row. By default 200 for each free parameter, and at least 1,000.
    seed : int, default 0
        The seed of the check's own random numbers.
    compute : Compute or distributed.Client, optional
        Where the tasks run. By default on every core of this machine.
    progress : bool, default True
        Show progress bars on stderr.

    Returns
    -------
    Assessment

    Examples
    --------
    >>> import ismcmc
    >>> counts, priors = [2, 0, 3, 5, 4, 9, 7, 6], {"sd_level": "halfnormal(0.5)"}
    >>> model = ismcmc.Model(counts, latent="structural", family="poisson", parameters=priors)
    >>> checked = ismcmc.check(ismcmc.run(model, progress=False), start=4, progress=False)
    >>> [row["time"] for row in checked.summary()["rows"]]
    ['4', '5', '6', '7', '8']
    """
    fit = _opened(fit)
    if isinstance(fit, GroupedFit):
        groups = grouped_result_of(fit)
        # A bad option is refused here, once, or it would be a failure of every series.
        checking.checked_options(horizon, draws or checking.FEWEST_DRAWS, seed)
        job = SeriesCheck(stored_code(groups.store, groups.code), groups.name, start, horizon, draws, seed)
        checks, failed = across(groups.store, job, as_compute(compute), progress)
        return GroupedCheck(together(checks, failed), groups.store)
    result = result_of(fit)
    checker = checking.Checker(result, horizon, draws, seed)
    problem = result.problem
    checker.first_row(start)  # bad input is refused before any wait for a cluster
    with open_pool(as_compute(compute), problem.own_modules, problem.inference.traits.holds_gil) as pool:
        return Assessment("check", checking.check(checker, start, pool, progress), [result.store])


def _named(fits: Sequence[Fit | PathLike] | Mapping[str, Fit | PathLike]) -> dict[str, Result]:
    """The results to compare, by name: a dict's key, or else the store's path, or "model i" for a temporary store."""
    if isinstance(fits, Fit | str | os.PathLike) or len(fits) < 2:
        raise InputError("compare needs at least two stores.")
    if isinstance(fits, Mapping):
        return {str(name): _result(fit) for name, fit in fits.items()}
    results = [_result(fit) for fit in fits]
    stores = [
        result.store.grouped_store if isinstance(result.store, SeriesStore) else result.store for result in results
    ]
    names = [
        str(store.path) if store.path and not store.is_temporary else f"model {position}"
        for position, store in enumerate(stores, 1)
    ]
    if len(set(names)) < len(names):
        raise InputError("The same store is given twice. Give each once.")
    return dict(zip(names, results, strict=True))


def compare(
    fits: Sequence[Fit | PathLike] | Mapping[str, Fit | PathLike],
    *,
    start: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    compute: Compute | Any = None,
    progress: bool = True,
) -> Assessment:
    """Rank models of the same data by the log score of `check`, and by marginal likelihood.

    Parameters
    ----------
    fits : list or dict of Fit or path
        Two or more. The keys of a dict name them.
    start : int, optional
        The first row to score, counted from 1. By default the latest that `check` would choose for any of them.
    draws : int, optional
        How many parameter draws are weighted at each row. By default 200 for each free parameter, and at least 1,000.
    seed : int, default 0
        The seed of the check's own random numbers.
    compute : Compute or distributed.Client, optional
        Where the tasks run. By default on every core of this machine.
    progress : bool, default True
        Show progress bars on stderr.

    Returns
    -------
    Assessment

    Examples
    --------
    >>> import ismcmc
    >>> counts, priors = [2, 0, 3, 5, 4, 9, 7, 6], {"sd_level": "halfnormal(0.5)"}
    >>> model = ismcmc.Model(counts, latent="structural", family="poisson", parameters=priors)
    >>> flat = ismcmc.Model(counts, latent="structural", family="poisson", parameters={"sd_level": 0})
    >>> fits = {"moving": ismcmc.run(model, progress=False), "flat": ismcmc.run(flat, progress=False)}
    >>> list(ismcmc.compare(fits, start=3, progress=False).table().index)
    ['moving', 'flat']
    """
    results = _named(fits)
    checkers = {name: checking.Checker(result, horizon=1, draws=draws, seed=seed) for name, result in results.items()}
    firsts = comparison.first_rows(checkers, start)
    problems = [result.problem for result in results.values()]
    modules = list(dict.fromkeys(module for problem in problems for module in problem.own_modules))
    where = as_compute(compute)
    holds_gil = any(problem.inference.traits.holds_gil for problem in problems)
    with open_pool(where, modules, holds_gil) as pool:
        summary = comparison.compare(checkers, firsts, pool, progress)
    return Assessment("comparison", summary, [result.store for result in results.values()])


def impact(
    model: Model,
    store: PathLike | None = None,
    *,
    start: Any,
    end: Any = None,
    placebo: Any = None,
    seed: int | None = None,
    phase1: Phase1Options | None = None,
    phase2: Phase2Options | None = None,
    compute: Compute | Any = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Assessment:
    """The effect of an event: fit the rows before it, and compare the rest with their forecast.

    Parameters
    ----------
    model : Model
        With all the rows. Its covariates are the control series.
    store : path, optional
        The zarr folder that holds the fit to the rows before the event, and the effect.
    start : str, number or date
        The time of the event, whose row is the first that it may have touched.
    end : str, number or date, optional
        The last time to count. By default the last row.
    placebo : str, number or date, optional
        An earlier time, for the same analysis of the rows before the event. It should find nothing.
    seed : int, optional
        Decides every random number. By default the model's own, which is 1 unless its config gives another.
    phase1 : Phase1Options, optional
        Keys of the config's ``[phase1]``, such as ``{"target_ess": 4000}``.
    phase2 : Phase2Options, optional
        Keys of the config's ``[phase2]``, such as ``{"particles": 64}``.
    compute : Compute or distributed.Client, optional
        Where the tasks run. By default on every core of this machine.
    overwrite : bool, default False
        Replace what is stored. Without it, other settings or times than the stored ones are refused.
    progress : bool, default True
        Show progress bars on stderr.

    Returns
    -------
    Assessment

    Examples
    --------
    >>> import ismcmc
    >>> counts, priors = [21, 18, 24, 20, 19, 23, 22, 8, 6, 9], {"sd_level": "halfnormal(0.05)"}
    >>> model = ismcmc.Model(counts, latent="structural", family="poisson", parameters=priors)
    >>> effect = ismcmc.impact(model, start=8, progress=False).summary()["effect"]
    >>> round(effect["relative"]["q50"], 1)
    -0.6
    """
    problem = problem_of(model).overridden(settings_of(seed, phase1, phase2))
    where = as_compute(compute)
    window, placebo_window = impacts.windows_of(problem, start, end, placebo)
    target = store_at(store, Store)
    if target.exists and not overwrite:
        impacts.require_same_window(problem, window, target)
    for rows in filter(None, (window, placebo_window)):
        resolve(impacts.before(problem, rows))  # bad input is refused before any wait for a cluster
    with open_pool(where, problem.own_modules, problem.inference.traits.holds_gil) as pool, disk_errors(target.path):

        def fit(part: Problem, is_kept: bool) -> Result:
            destination = target if is_kept else store_at(None, Store)
            options = RunOptions("default", where.local_threads, pool, overwrite=overwrite, progress=progress)
            return algorithm.fit(part, destination, options)

        return Assessment("impact", impacts.impact(problem, window, placebo_window, fit), [target])
