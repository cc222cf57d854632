"""Running a model: in one call, or phase by phase. The CLI is a thin layer over these functions."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

from ismcmc import algorithm
from ismcmc.api.fit import Fit, result_of
from ismcmc.api.grouped_fit import GroupedFit, grouped_fit, grouped_result_of
from ismcmc.api.model import Model, description_of, problem_of
from ismcmc.base.errors import InputError
from ismcmc.base.settings import Phase1Options, Phase2Options
from ismcmc.cluster.clients import Compute, as_compute, open_pool
from ismcmc.groups.driver import across, fit_groups, prepare
from ismcmc.groups.jobs import SeriesWeighting
from ismcmc.groups.results import GroupedResult
from ismcmc.problems.config import parse_config
from ismcmc.problems.defaults import resolve
from ismcmc.problems.grouped import GroupedProblem
from ismcmc.problems.own_code import fingerprints_of
from ismcmc.problems.problem import OwnCode, Problem, stored_code, stored_problem
from ismcmc.results.corrections import (
    chosen_correction,
    for_correction,
    require_correctable,
    settings_of,
    weigh_stored,
)
from ismcmc.results.result import Result
from ismcmc.runs.deadline import Deadline
from ismcmc.runs.driver import RunOptions
from ismcmc.runs.identity import require_same_model
from ismcmc.runs.run import Run
from ismcmc.runs.simulation import simulated_frame
from ismcmc.storage.grouped import GroupedStore, holds_groups
from ismcmc.storage.output import disk_errors
from ismcmc.storage.store import Store, checked_name

if TYPE_CHECKING:
    import pandas as pd

PathLike = str | os.PathLike
ModelCode = Model | Sequence[PathLike] | PathLike | None


Kind = TypeVar("Kind", Store, GroupedStore)


def store_at(path: PathLike | None, kind: type[Kind]) -> Kind:
    """A store of the class `kind` at `path`. With no path it is temporary, and is deleted along with the object."""
    if path is not None:
        return kind(Path(path))
    store = kind(Path(tempfile.mkdtemp(prefix="ismcmc-")), is_temporary=True)
    weakref.finalize(store, shutil.rmtree, str(store.path), ignore_errors=True)
    return store


def run(
    model: Model,
    store: PathLike | None = None,
    *,
    seed: int | None = None,
    phase1: Phase1Options | None = None,
    phase2: Phase2Options | None = None,
    name: str = "default",
    compute: Compute | Any = None,
    overwrite: bool = False,
    progress: bool = True,
    start_from: Fit | PathLike | None = None,
) -> Fit:
    """Run both phases, or what is left of them in the store.

    Parameters
    ----------
    model : Model
        The model, with its data and priors.
    store : path, optional
        The zarr folder that holds the run. Without one, a temporary store lasts as long as the result.
    seed : int, optional
        Decides every random number. By default the model's own, which is 1 unless its config gives another.
    phase1 : Phase1Options, optional
        Keys of the config's ``[phase1]``, such as ``{"target_ess": 4000}``.
    phase2 : Phase2Options, optional
        Keys of the config's ``[phase2]``, such as ``{"particles": 64}``.
    name : str, default "default"
        The name of the correction. A store keeps any number of them side by side.
    compute : Compute or distributed.Client, optional
        Where the tasks run. By default on every core of this machine.
    overwrite : bool, default False
        Replace what is stored. Without it, other settings than the stored ones are refused.
    progress : bool, default True
        Show progress bars on stderr.
    start_from : Fit or path, optional
        An earlier run of the same model, on fewer rows or unrevised ones. It is only read, and
        shortens the warm-up.

    Returns
    -------
    Fit
        The exact posterior. Read its ``warnings`` before you rely on it. With ``group``, a `GroupedFit`.

    Examples
    --------
    >>> import ismcmc
    >>> counts, priors = [2, 0, 3, 5, 4, 9, 7, 6], {"sd_level": "halfnormal(0.5)"}
    >>> model = ismcmc.Model(counts, latent="structural", family="poisson", parameters=priors)
    >>> fit = ismcmc.run(model, phase1={"chains": 2}, progress=False)
    >>> list(fit.estimates)
    ['sd_level', 'level[1]', 'level[8]']
    """
    problem = description_of(model).overridden(settings_of(seed, phase1, phase2))
    name = checked_name(name)
    where = as_compute(compute)
    return _fit(problem, store, name, where, overwrite=overwrite, progress=progress, start_from=start_from)


def _earlier_store(start_from: Fit | PathLike, problem: Problem | GroupedProblem, store: Kind) -> Kind:
    """The store that `start_from` names. It must be of the same kind as `store`, and hold the same model."""
    earlier: Store | GroupedStore
    if isinstance(start_from, GroupedFit):
        earlier = grouped_result_of(start_from).store
    elif isinstance(start_from, Fit):
        earlier = result_of(start_from).store
    else:
        earlier = type(store)(Path(start_from))
    if earlier.kind != store.kind:
        raise InputError(f"start_from is a {earlier.kind}, and this is a {store.kind}. Run it without.")
    require_same_model(problem.config, fingerprints_of(problem.own), earlier, store)
    return cast(Kind, earlier)


def _fit(
    problem: Problem | GroupedProblem,
    path: PathLike | None,
    name: str | None,
    where: Compute,
    overwrite: bool,
    progress: bool,
    start_from: Fit | PathLike | None,
) -> Fit:
    """Fit one series or many, in the store at `path`. `name` is the correction's, or None to run the chains alone."""
    if isinstance(problem, GroupedProblem):
        problem.example()  # bad input is refused before the store is made
        groups = store_at(path, GroupedStore)
        earlier_groups = None if start_from is None else _earlier_store(start_from, problem, groups)
        prepare(problem, groups, overwrite)
        failed = fit_groups(problem, groups, name, where, progress, earlier=earlier_groups)
        if problem.config.phase1.sampler != "approximate":
            name = None  # the chains of an exact sampler have no correction
        return grouped_fit(GroupedResult(groups, name, problem.own, failed, chains_alone=name is None))
    store = store_at(path, Store)
    earlier = None
    if overwrite or not store.exists:
        resolve(problem)  # bad input is refused before any wait for a cluster
        earlier = None if start_from is None else _earlier_store(start_from, problem, store)
    with open_pool(where, problem.own_modules, problem.inference.traits.holds_gil) as pool, disk_errors(store.path):
        options = RunOptions(name, where.local_threads, pool, overwrite=overwrite, progress=progress, earlier=earlier)
        return Fit(algorithm.fit(problem, store, options))


def run_phase1(
    model: Model,
    store: PathLike,
    *,
    seed: int | None = None,
    phase1: Phase1Options | None = None,
    phase2: Phase2Options | None = None,
    workers: int | None = None,
    compute: Compute | Any = None,
    overwrite: bool = False,
    progress: bool = True,
    start_from: Fit | PathLike | None = None,
) -> Fit:
    """Run the chains alone, and store them.

    Parameters
    ----------
    model : Model
        The model, with its data and priors.
    store : path
        The zarr folder that holds the run.
    seed : int, optional
        Decides every random number. By default the model's own, which is 1 unless its config gives another.
    phase1 : Phase1Options, optional
        Keys of the config's ``[phase1]``, such as ``{"target_ess": 4000}``.
    phase2 : Phase2Options, optional
        The filter of the samplers ``pm`` and ``da``, or the defaults of later corrections.
    workers : int, optional
        The cores to use; by default all.
    compute : Compute or distributed.Client, optional
        Where the tasks run, in place of `workers`.
    overwrite : bool, default False
        Replace what is stored. Without it, other settings than the stored ones are refused.
    progress : bool, default True
        Show progress bars on stderr.
    start_from : Fit or path, optional
        An earlier run of the same model, on fewer rows or unrevised ones. It is only read, and
        shortens the warm-up.

    Returns
    -------
    Fit
        Approximate, unless the sampler is ``pm`` or ``da``.

    Examples
    --------
    >>> import ismcmc
    >>> counts, priors = [2, 0, 3, 5, 4, 9, 7, 6], {"sd_level": "halfnormal(0.5)"}
    >>> model = ismcmc.Model(counts, latent="structural", family="poisson", parameters=priors)
    >>> ismcmc.run_phase1(model, "chains.zarr", progress=False).summary()["exact"]
    False
    """
    problem = description_of(model).overridden(settings_of(seed, phase1, phase2))
    if workers is not None and compute is not None:
        raise InputError("workers and compute each say where to run. Give only one.")
    where = Compute(workers) if compute is None else as_compute(compute)
    return _fit(problem, store, name=None, where=where, overwrite=overwrite, progress=progress, start_from=start_from)


def _own_code(model: ModelCode) -> OwnCode:
    """The user's own code as the layers below take it: a model's definitions, a list of files, or None."""
    if isinstance(model, Model):
        return description_of(model).own
    return [model] if isinstance(model, str | os.PathLike) else model


def run_phase2(
    store: PathLike,
    *,
    name: str = "default",
    seed: int | None = None,
    phase2: Phase2Options | None = None,
    model: ModelCode = None,
    compute: Compute | Any = None,
    shard: tuple[int, int] | None = None,
    max_seconds: float | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Fit:
    """Weight a stored chain.

    Parameters
    ----------
    store : path
        A store whose chains are complete.
    name : str, default "default"
        The name of the correction. A store keeps any number of them side by side.
    seed : int, optional
        For the filters. By default that of the store.
    phase2 : Phase2Options, optional
        Keys of the config's ``[phase2]``, such as ``{"particles": 64}``.
    model : Model, path or list of paths, optional
        Your own code, where the store was made with some: the model, or its files. No code is run unless named.
    compute : Compute or distributed.Client, optional
        Where the tasks run. By default on every core of this machine.
    shard : (int, int), optional
        ``(i, n)`` does part i of n, counted from 1. The result is whole once all are done.
    max_seconds : float, optional
        Stop within this time, and estimate from the accepted draws weighted so far. It does not apply to many series.
    overwrite : bool, default False
        Replace what is stored. Without it, other settings than the stored ones are refused.
    progress : bool, default True
        Show progress bars on stderr.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import ismcmc
    >>> counts, priors = [2, 0, 3, 5, 4, 9, 7, 6], {"sd_level": "halfnormal(0.5)"}
    >>> model = ismcmc.Model(counts, latent="structural", family="poisson", parameters=priors)
    >>> _ = ismcmc.run_phase1(model, "chains.zarr", progress=False)
    >>> fit = ismcmc.run_phase2("chains.zarr", name="many", phase2={"particles": 64}, progress=False)
    >>> fit.diagnostics["particles"]
    64
    """
    where = as_compute(compute)
    settings = settings_of(seed, None, phase2)
    store = Path(store)
    if holds_groups(store):
        groups = GroupedStore(store)
        require_correctable(groups, shard, overwrite)
        # A bad key is refused here, once, or it would be a failure of every series.
        parse_config(groups.header.config).overridden(settings)
        job = SeriesWeighting(stored_code(groups, _own_code(model)), checked_name(name), settings, overwrite)
        failed = across(groups, job, where, progress, shard).failed
        return grouped_fit(GroupedResult(groups, name, job.own, failed))
    target = Store(store)
    require_correctable(target, shard, overwrite)
    stored = stored_problem(target, _own_code(model))
    problem = for_correction(stored, target, name, settings, overwrite)
    limited = stored.overridden({"phase1.max_seconds": max_seconds})  # this validates it as the config's key
    deadline = Deadline(limited.config.phase1.max_seconds)
    with open_pool(where, stored.own_modules, problem.inference.traits.holds_gil) as pool, disk_errors(store):
        run = Run.of_store(target, problem, where.local_threads, pool)
        weigh_stored(run, name, overwrite, shard, progress, deadline)
    return Fit(Result(target, name, stored))


def open_store(store: PathLike, name: str | None = None, *, model: ModelCode = None) -> Fit:
    """The result in a store.

    Parameters
    ----------
    store : path
        The zarr folder.
    name : str, optional
        The correction. By default "default" or the only one; with none stored, the result is approximate.
    model : Model, path or list of paths, optional
        Your own code, where the store was made with some: the model, or its files. No code is run unless named.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import ismcmc
    >>> counts, priors = [2, 0, 3, 5, 4, 9, 7, 6], {"sd_level": "halfnormal(0.5)"}
    >>> model = ismcmc.Model(counts, latent="structural", family="poisson", parameters=priors)
    >>> fit = ismcmc.run(model, "counts.zarr", progress=False)
    >>> ismcmc.open_store("counts.zarr").estimates == fit.estimates
    True
    """
    if holds_groups(Path(store)):
        return grouped_fit(GroupedResult(GroupedStore(Path(store)), name, _own_code(model)))
    target = Store(Path(store))
    target.require_ready()
    correction = chosen_correction(target.correction_names(), name, str(store))
    return Fit(Result(target, correction, _own_code(model)))


def simulate(model: Model, seed: int | None = None) -> "pd.DataFrame":
    """Draw data from a model. Parameters with priors are drawn from them.

    Parameters
    ----------
    model : Model
        The model, with its data and priors.
    seed : int, optional
        Decides every random number. By default the model's own, which is 1 unless its config gives another.

    Returns
    -------
    DataFrame
        The model's table with new observations, and the true latent states as ``true_NAME``. The values of the
        parameters are in ``attrs["parameters"]``.

    Examples
    --------
    >>> import ismcmc
    >>> counts, priors = [2, 0, 3, 5, 4, 9, 7, 6], {"sd_level": "halfnormal(0.5)"}
    >>> model = ismcmc.Model(counts, latent="structural", family="poisson", parameters=priors)
    >>> list(ismcmc.simulate(model, seed=3).columns)
    ['y', 'true_level']
    """
    return simulated_frame(problem_of(model), seed)


def run_study(
    study: PathLike,
    store: PathLike,
    *,
    settings: Mapping[str, Any] | None = None,
    out: Sequence[PathLike] = (),
    compute: Compute | Any = None,
    overwrite: bool = False,
    progress: bool = True,
) -> dict[str, Any]:
    """Run or resume a study of error, efficiency and coverage, or of calibration.

    Parameters
    ----------
    study : path
        The study's TOML file.
    store : path
        The zarr folder that holds the replications.
    settings : dict, optional
        Overrides. A key with a dot in it goes to every variant's config, and any other to the study.
    out : list of paths
        Files to write, ending in .csv, .parquet or .html.
    compute : Compute or distributed.Client, optional
        Where the tasks run. By default on every core of this machine.
    overwrite : bool, default False
        Replace what is stored. Without it, other settings than the stored ones are refused.
    progress : bool, default True
        Show progress bars on stderr.

    Returns
    -------
    dict
        What ``ismcmc study --json`` prints.

    Examples
    --------
    >>> import ismcmc
    >>> brief = {"replications": 2}
    >>> result = ismcmc.run_study("configs/calibration_poisson.toml", "study.zarr", settings=brief, progress=False)
    >>> result["kind"]
    'calibration'
    """
    from ismcmc.study.runner import carry_out  # it brings scipy.stats, which a run can do without

    paths = [Path(path) for path in out]
    return carry_out(Path(study), Path(store), settings or {}, paths, as_compute(compute), overwrite, progress)
