"""Running a model: in one call, or phase by phase. The CLI is a thin layer over these functions."""

import contextlib
import os
import shutil
import tempfile
import weakref
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ismcmc.base.errors import InputError, RunError
from ismcmc.base.settings import Phase1Options, Phase2Options
from ismcmc.base.tasks import Pool
from ismcmc.cluster.clients import Compute, as_compute, open_pool
from ismcmc.describing.config import flatten
from ismcmc.describing.defaults import resolve
from ismcmc.describing.problem import OwnCode, Problem, stored_problem
from ismcmc.fit import Fit, result_of
from ismcmc.model import Model, problem_of
from ismcmc.results.result import Result
from ismcmc.running.driver import correct, opened_correction, sample
from ismcmc.running.identity import require_same_model
from ismcmc.running.preparation import Run, open_run
from ismcmc.running.progress import Bars
from ismcmc.running.simulation import simulated_frame
from ismcmc.storage.output import disk_errors
from ismcmc.storage.store import Store, checked_name

if TYPE_CHECKING:
    import pandas as pd

PathLike = str | os.PathLike
ModelCode = Model | Sequence[PathLike] | PathLike | None


def settings_of(seed: int | None, phase1: Mapping[str, Any] | None, phase2: Mapping[str, Any] | None) -> dict[str, Any]:
    return flatten({"phase1": phase1 or {}, "phase2": phase2 or {}} | ({} if seed is None else {"seed": seed}))


def store_at(path: PathLike | None) -> Store:
    if path is not None:
        return Store(Path(path))
    store = Store(Path(tempfile.mkdtemp(prefix="ismcmc-")))
    store.is_temporary = True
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
        An earlier run of the same model, on fewer rows or unrevised ones. It is only read, and saves the search, the
        pilot and most of the burn-in.

    Returns
    -------
    Fit
        The exact posterior. Read its ``warnings`` before you rely on it.

    Examples
    --------
    >>> import ismcmc
    >>> counts, priors = [2, 0, 3, 5, 4, 9, 7, 6], {"sd_level": "halfnormal(0.5)"}
    >>> model = ismcmc.Model(counts, latent="structural", family="poisson", parameters=priors)
    >>> fit = ismcmc.run(model, phase1={"chains": 2}, progress=False)
    >>> list(fit.estimates)
    ['sd_level', 'level[1]', 'level[8]']
    """
    problem = problem_of(model).overridden(settings_of(seed, phase1, phase2))
    where, name, target = as_compute(compute), checked_name(name), store_at(store)
    return _fitted(problem, target, name, where, overwrite, progress, start_from)


def sampled(
    problem: Problem,
    store: Store,
    name: str | None,
    where: Compute,
    pool: Pool,
    overwrite: bool,
    progress: bool,
    earlier: Store | None = None,
) -> Result:
    """With no name, the chains alone."""
    name = name if problem.config.phase1.sampler == "approximate" else None
    opened, plan = open_run(problem, store, where.local_threads, overwrite, bool(name), pool, progress, earlier)
    with (
        store.writing_chains(),
        opened_correction(opened, name, plan) if name else contextlib.nullcontext() as correction,
    ):
        return Result(store, name, problem, sample(opened, correction, progress))


def _fitted(
    problem: Problem,
    store: Store,
    name: str | None,
    where: Compute,
    overwrite: bool,
    progress: bool,
    start_from: Fit | PathLike | None,
) -> Fit:
    earlier = None
    if overwrite or not store.exists:
        resolve(problem)  # bad input is told before any wait for a cluster
        if start_from is not None:
            earlier = result_of(start_from).store if isinstance(start_from, Fit) else Store(Path(start_from))
            require_same_model(problem, earlier, store)
    with open_pool(where, problem.own_modules, problem.inference.holds_gil) as pool, disk_errors(store.path):
        return Fit(sampled(problem, store, name, where, pool, overwrite, progress, earlier))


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
        An earlier run of the same model, on fewer rows or unrevised ones. It is only read, and saves the search, the
        pilot and most of the burn-in.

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
    problem = problem_of(model).overridden(settings_of(seed, phase1, phase2))
    if workers is not None and compute is not None:
        raise InputError("workers and compute each say where to run. Give only one.")
    where = Compute(workers) if compute is None else as_compute(compute)
    return _fitted(problem, Store(Path(store)), None, where, overwrite, progress, start_from)


def _own_code(model: ModelCode) -> OwnCode:
    if isinstance(model, Model):
        return problem_of(model)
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
    target, where = Store(Path(store)), as_compute(compute)
    if (sampler := target.header["config"]["phase1"]["sampler"]) != "approximate":
        raise InputError(
            f"{store} was made by the exact sampler {sampler!r} and needs no correction. Use `ismcmc summary`."
        )
    if shard and (overwrite or not 1 <= shard[0] <= shard[1]):
        raise InputError(
            "--shard I/N needs I from 1 to N, and cannot go with --overwrite, which would undo the other shards."
        )
    if not target.chains_complete:
        raise RunError(f"{store}: Phase 1 is incomplete. Run the command that began it again, and it goes on.")
    bound, settings = stored_problem(target, _own_code(model)), settings_of(seed, None, phase2)
    existing = target.correction(name, unless_damaged=True)
    if existing.exists and not overwrite and settings.keys() <= {"phase2.states_per_task"}:
        settings = settings_of(existing.record["seed"], None, existing.record["settings"]) | settings
    problem = resolve(bound.overridden(settings))
    with open_pool(where, bound.own_modules, problem.inference.holds_gil) as pool, disk_errors(store):
        opened = Run.of_store(target, problem, where.local_threads, pool)
        with opened_correction(opened, name, None, overwrite, shard) as correction, Bars(progress) as bars:
            correct(opened, correction, bars, shard=shard)
    return Fit(Result(target, name, bound))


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
    target = Store(Path(store))
    _ = target.header
    names = target.correction_names()
    if name is None and "default" not in names and len(names) > 1:
        raise InputError(f"{store} has several corrections: {', '.join(names)}. Choose one with --name.")
    if name is None or (name == "default" and not names):
        name = "default" if "default" in names else next(iter(names), None)
    elif name not in names:
        raise InputError(f"{store} has no correction {name!r}. It has: {', '.join(names) or 'none'}.")
    return Fit(Result(target, name, _own_code(model)))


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
        The model's table with new observations, and the true states as ``true_NAME``. The values of the parameters
        are in ``attrs["parameters"]``.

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
