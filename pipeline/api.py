"""Running a model: in one call, or phase by phase. The CLI is a thin layer over these functions."""

import contextlib
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ismcmc.cluster.clients import Compute, open_pool
from ismcmc.config import Config, flatten
from ismcmc.driver import correct, opened_correction, sample
from ismcmc.errors import InputError, RunError
from ismcmc.fit import Fit
from ismcmc.model import Model, stored_model
from ismcmc.own import modules_of
from ismcmc.preparation import Run, open_run, resolve
from ismcmc.progress import Bars
from ismcmc.storage.store import Store, checked_name

PathLike = str | os.PathLike
OwnCode = Model | Sequence[PathLike] | PathLike | None


def as_compute(compute: Any) -> Compute:
    return compute if isinstance(compute, Compute) else Compute(client=compute)


def _settings(seed: int | None, phase1: Mapping[str, Any] | None, phase2: Mapping[str, Any] | None) -> dict[str, Any]:
    return flatten({"phase1": phase1 or {}, "phase2": phase2 or {}} | ({} if seed is None else {"seed": seed}))


@contextlib.contextmanager
def disk_errors(path: Any) -> Iterator[None]:
    try:
        yield
    except (PermissionError, NotADirectoryError, FileExistsError, IsADirectoryError) as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another path.") from error
    except OSError as error:
        if error.errno is None:
            raise
        raise RunError(
            f"Cannot write {path}: {error.strerror}. What was finished is kept: make room, and the same "
            "command goes on."
        ) from error


def _store_at(path: PathLike | None) -> Store:
    if path is not None:
        return Store(Path(path))
    store = Store(Path(tempfile.mkdtemp(prefix="ismcmc-")))
    weakref.finalize(store, shutil.rmtree, str(store.path), ignore_errors=True)
    return store


def run(
    model: Model,
    store: PathLike | None = None,
    *,
    seed: int | None = None,
    phase1: Mapping[str, Any] | None = None,
    phase2: Mapping[str, Any] | None = None,
    name: str = "default",
    compute: Compute | Any = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Fit:
    """Both phases, or what is left of them. `phase1` and `phase2` hold the config's keys.

    With no `store`, a temporary one lasts as long as the result. `compute` is a `Compute` or a Dask `Client`.
    """
    config, where, name = (
        model._config.overridden(_settings(seed, phase1, phase2)),
        as_compute(compute),
        checked_name(name),
    )
    if config.phase1.sampler != "approximate":
        return _chains_alone(model, config, _store_at(store), where.local_threads, overwrite, progress)
    target = _store_at(store)
    resolve(config, model._posterior)  # bad input is told before any wait for a cluster
    with open_pool(where, modules_of(model._own.values())) as pool, disk_errors(target.path):
        opened, plan = open_run(model, config, target, where.local_threads, overwrite, corrected=True)
        with target.writing_chains(), opened_correction(opened, name, plan) as correction:
            # Batch workers would stand idle, at a price, while they waited for the chains.
            reducer = sample(opened, correction, pool, progress, overlap=not where.cluster)
    return Fit(target, name, model, reducer)


def _chains_alone(model: Model, config: Config, store: Store, threads: int, overwrite: bool, progress: bool) -> Fit:
    with disk_errors(store.path):
        opened, _ = open_run(model, config, store, threads, overwrite, corrected=False)
        with store.writing_chains():
            return Fit(store, None, model, sample(opened, None, None, progress))


def run_phase1(
    model: Model,
    store: PathLike,
    *,
    seed: int | None = None,
    phase1: Mapping[str, Any] | None = None,
    phase2: Mapping[str, Any] | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Fit:
    """The chains alone, on so many threads. The result is approximate, unless the sampler is `pm` or `da`."""
    config = model._config.overridden(_settings(seed, phase1, phase2))
    return _chains_alone(model, config, Store(Path(store)), Compute(workers).local_threads, overwrite, progress)


def _own_code(model: OwnCode) -> Model | Sequence[PathLike] | None:
    return [model] if isinstance(model, str | os.PathLike) else model


def run_phase2(
    store: PathLike,
    *,
    name: str = "default",
    seed: int | None = None,
    phase2: Mapping[str, Any] | None = None,
    model: OwnCode = None,
    compute: Compute | Any = None,
    shard: tuple[int, int] | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Fit:
    """Weight a stored chain, keeping the result as `name`. Own code has to be named in `model`.

    `shard=(i, n)` does part i of n, counted from 1, and the result is whole once all are done.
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
    bound, settings = stored_model(target, _own_code(model)), _settings(seed, None, phase2)
    existing = target.correction(name, unless_damaged=True)
    if existing.exists and not overwrite and settings.keys() <= {"phase2.states_per_task"}:
        settings = _settings(existing.record["seed"], None, existing.record["settings"]) | settings
    config = resolve(bound._config.overridden(settings), bound._posterior)
    opened = Run.of_store(target, config, bound._posterior, where.local_threads)
    with (
        open_pool(where, modules_of(bound._own.values())) as pool,
        disk_errors(store),
        opened_correction(opened, name, None, overwrite, shard) as correction,
        Bars(progress) as bars,
    ):
        correct(opened, correction, pool, bars, shard=shard)
    return Fit(target, name, bound)


def open_store(store: PathLike, name: str | None = None, *, model: OwnCode = None) -> Fit:
    """The result in a store. This runs no code from it; `model` names your own, for forecasts.

    With no `name`, it is the correction "default" or the only one, or else the approximate result.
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
    return Fit(target, name, _own_code(model))
