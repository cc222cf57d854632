"""Opening a run: a new store is planned and created, and an old one is compared with what is asked."""

import contextlib
import dataclasses
import functools
import importlib.metadata
import logging
import math
import platform
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ismcmc.base.errors import InputError, some_of
from ismcmc.base.settings import Phase1Settings, Phase2Settings
from ismcmc.base.tasks import Pool
from ismcmc.base.version import __version__
from ismcmc.cluster.local import InlinePool
from ismcmc.describing.config import Config, differences, flatten
from ismcmc.describing.defaults import resolve
from ismcmc.describing.misfits import misfits
from ismcmc.describing.problem import Problem
from ismcmc.inference.evaluation import Journal
from ismcmc.inference.kinds import inference_for
from ismcmc.inference.protocol import Anchor, Inference
from ismcmc.models.posterior import Posterior
from ismcmc.phase1.start import Start
from ismcmc.phase1.target import ChainPlan
from ismcmc.phase2.plan import plan_correction, trajectories_for
from ismcmc.running.compiling import compile_for
from ismcmc.running.conflicts import prior_conflicts
from ismcmc.running.identity import LENGTH_KEYS, run_digest, same_run
from ismcmc.running.limits import (
    check_disk,
    check_memory,
    expected_states,
    most_particles,
    this_machine,
    threads_that_fit,
)
from ismcmc.running.settling import chain_plan, noted, settle
from ismcmc.storage.chain import coefficient_variables
from ismcmc.storage.correction import StoredCorrection
from ismcmc.storage.files import folder_bytes
from ismcmc.storage.group import DamagedError, Variable
from ismcmc.storage.journal import StoredJournal
from ismcmc.storage.store import Store

log = logging.getLogger("ismcmc")
_LIBRARIES = ("numpy", "scipy", "numba", "zarr", "dask", "distributed")
_DIFFUSE = (
    "The start is diffuse, so the marginal likelihood compares only models with the same diffuse states, on the same "
    "scale of the signal."
)
_MARGIN = 1.25  # on the first length of the chains, since a second round costs more
CorrectionPlan = tuple[dict[str, Any], dict[str, Variable]]


def _shares(model: Posterior) -> list[str]:
    """Parameters with no range of their own, whose priors look like a proportion's."""
    priors, domains = model.parameters.priors.items(), model.parameters.domains
    return [name for name, prior in priors if prior.low >= 0 and prior.high == 1 and domains[name].low == -math.inf]


def _prior_bounds(model: Posterior) -> dict[str, list[float]]:
    """Those that are the user's choice, and not the parameter's nature."""
    bounds, shares = {}, _shares(model)
    for name, prior in model.parameters.priors.items():
        domain = model.parameters.domains[name]
        natural = (0, domain.low, domain.high, int(name in shares))
        bounds[name] = [float(end) for end in (prior.low, prior.high) if math.isfinite(end) and end not in natural]
    return bounds


@functools.cache
def _versions() -> dict[str, str]:
    libraries = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    return {"ismcmc": __version__, "python": platform.python_version(), **libraries}


@dataclass
class Run:
    """A store with the model that it belongs to."""

    store: Store
    config: Config
    inference: Inference
    threads: int  # for the chains; with none they run in the caller's
    pool: Pool

    @classmethod
    def of_store(cls, store: Store, problem: Problem, threads: int, pool: Pool | None = None) -> "Run":
        anchor = Anchor(store.newton_starts(), **store.header.get("anchor", {"divides_gaps": False}))
        inference = inference_for(problem.posterior, problem.config.phase1, anchor)
        return cls(store, problem.config, inference, threads, pool or InlinePool())

    @property
    def chain_plan(self) -> ChainPlan:
        header = self.store.header
        return chain_plan(self.config, self.inference, Start(**header["start"]), header["filter"])

    def check_weighting_fits(self) -> None:
        particles = most_particles(self.config.phase1, self.config.phase2)[1]
        if machine := self.pool.machine() or (None if self.pool.is_remote else this_machine(self.threads)):
            check_memory(self.inference, particles, machine)

    def plan(self, start: dict[str, Any], goal: int, reclaimed: int = 0) -> CorrectionPlan:
        settings, states = self.config.phase2, expected_states(self.config.phase1, goal)
        self.check_weighting_fits()
        record, trajectories = plan_correction(self.inference, settings, self.config.seed, start, states, self.pool)
        check_disk(self.store.path, trajectories, states // settings.thin, reclaimed)
        return record, trajectories

    def check_correction(self, correction: StoredCorrection, name: str) -> None:
        def identity(seed: int, settings: dict[str, Any]) -> dict[str, Any]:
            return flatten({"seed": seed, "phase2": settings | {"states_per_task": None}})

        stored = identity(
            correction.record["seed"], dataclasses.asdict(Phase2Settings(**correction.record["settings"]))
        )
        if found := differences(stored, identity(self.config.seed, dataclasses.asdict(self.config.phase2))):
            raise InputError(
                f"{self.store.label} has a correction {name!r} with other settings: {'; '.join(found)}. "
                "Keep both with another --name, or replace it with `ismcmc phase2 --overwrite`."
            )


def _chain_threads(problem: Problem, threads: int, pool: Pool) -> int:
    """Refuses chains that do not fit in memory."""
    inference, particles = problem.inference.reduced(), most_particles(problem.config.phase1, problem.config.phase2)[0]
    if machine := pool.machine():
        check_memory(inference, particles, machine)
    if pool.is_remote:
        return threads_that_fit(inference, particles, threads)
    check_memory(inference, particles, this_machine(threads))
    return threads


def _told(warnings: list[str]) -> list[str]:
    """They come again with the result, but now the run can still be stopped."""
    for text in warnings:
        log.warning("Warning: %s", text)
    return warnings


def _remarks(problem: Problem) -> list[str]:
    of_families = (text for family in problem.posterior.families for text in family.remarks if text)
    return list(dict.fromkeys([*problem.inference.remarks, *of_families]))


def _about_coefficients(problem: Problem, inference: Inference) -> list[str]:
    kept = [name for name in problem.inference.reduced().anchor.integrated if name not in inference.anchor.integrated]
    names = some_of(kept)
    text = (
        f"The chain samples {names}, which is slower: the posterior is too skewed or collinear to integrate them out."
    )
    return [text] * bool(kept)


def _first_goal(settings: Phase1Settings, start: Start, weight_sd: float) -> int:
    """The length that should just reach the target ESS, by the warm-up's measure of the proposal."""
    if settings.proposal == "ram" or not start.warmup:
        return settings.first_goal(settings.burnin or 0)
    # The pilot measures the filter's noise at the mode. The weights vary about twice as much.
    each = _MARGIN * start.warmup["autocorrelation_time"] * math.exp(min(2 * weight_sd**2, 1))
    return settings.first_goal(settings.burnin or 0, each)


def _stopped_in_old_burnin(store: Store) -> bool:
    """Formats 1 and 2 fitted the proposal in burn-in, so such a store has none to go on with."""
    try:
        return not store.header["start"].get("proposal") and not any(chain.states for chain in store.chains())
    except DamagedError:
        return False


def _create(
    given: Problem,
    store: Store,
    threads: int,
    corrected: bool,
    pool: Pool,
    progress: bool,
    earlier: Store | None,
    journal: Journal | None,
) -> tuple[Run, CorrectionPlan | None]:
    """Everything that can refuse the run comes before anything in the store is replaced."""

    def fitting(problem: Problem) -> int:
        if corrected:
            Run(store, problem.config, problem.inference.reduced(), threads, pool).check_weighting_fits()
        return _chain_threads(problem, threads, pool)

    fitting(problem := resolve(given))
    compile_for(problem.inference, threads)
    warnings, remarks = _told(misfits(problem)), list(map(noted, _remarks(problem)))
    problem, start, inference, filter_record, fallback, origin = settle(given, pool, progress, earlier, journal)
    config, first, threads = problem.config, problem.config.phase1, fitting(problem)
    warnings += _told(prior_conflicts(problem, inference, start, pool))
    run, mode, posterior = Run(store, config, inference, threads, pool), np.array(start.mode), inference.model

    variables = {
        "theta": Variable("float64", {"parameter": len(mode)}),
        "holding": Variable("int64"),
        "log_approx": Variable("float64"),
    }
    if exact_filter := chain_plan(config, inference, start, filter_record).filter:
        variables |= trajectories_for(run.inference, exact_filter, mode, config.seed)
    elif inference.chain_has_states and not start.learned["alone"]:
        variables |= trajectories_for(run.inference, Phase2Settings(), mode, config.seed)
    elif not start.learned["alone"]:
        variables |= coefficient_variables(len(posterior.parameters.integrated))
    goal, reclaimed = first.first_goal(first.burnin or 0), folder_bytes(store.path) if store.exists else 0
    plan = run.plan(vars(start), goal, reclaimed) if corrected and not exact_filter else None
    goal = _first_goal(first, start, (plan[0]["log_weight_sd"] if plan else None) or 0)
    check_disk(store.path, variables, expected_states(first, goal), reclaimed)

    stored, notes = config.to_dict(), (fallback, origin, _DIFFUSE * bool(posterior.opening))
    stored["data"]["path"] = config.data.path and Path(config.data.path).name
    header = {
        "config": stored,
        "versions": _versions(),
        "data_sha256": problem.data_digest,
        "own_code": problem.fingerprints,
        "parameters": posterior.parameters.free,
        "priors": posterior.parameters.given,
        "levels": problem.table.levels,
        "prior_bounds": _prior_bounds(posterior),
        "states": posterior.latent.states,
        "rows": posterior.latent_size,
        "shares": _shares(posterior),
        "laplace": inference.has_gaussian_states,
        "start": vars(start),
        "anchor": {name: value for name, value in inference.anchor._asdict().items() if name != "starts"},
        "filter": filter_record,
        "fell_back": bool(fallback),
        "notes": [*problem.table.notes, *remarks, *filter(None, notes), *_about_coefficients(problem, inference)],
        "warnings": warnings,
    }
    store.create(
        header,
        problem.table.columns,
        dataclasses.asdict(problem.table.timeline),
        inference.anchor.starts,
        variables,
        goal=goal,
    )
    return run, plan


def open_run(
    problem: Problem,
    store: Store,
    threads: int,
    overwrite: bool,
    corrected: bool,
    pool: Pool | None = None,
    progress: bool = False,
    earlier: Store | None = None,
) -> tuple[Run, CorrectionPlan | None]:
    """With `corrected`, a new store's correction is planned too, so that it can be refused in time."""
    pool = pool or InlinePool()
    if store.exists and not overwrite:
        stored = same_run(problem, store)
        if not _stopped_in_old_burnin(store):
            return Run.of_store(store, stored, _chain_threads(stored, threads, pool), pool), None
        noted(f"{store.label} was stopped in the burn-in of an earlier release, and holds no draws. It begins again.")
    is_kept = store.path is not None and not store.is_temporary
    with StoredJournal(store, run_digest(problem)) if is_kept else contextlib.nullcontext() as journal:
        return _create(problem, store, threads, corrected, pool, progress, earlier, journal)


def set_length(run: Run) -> None:
    """Extend the goal of a store to what the config now asks."""
    store, settings = run.store, run.config.phase1
    goal, wanted = store.progress["goal"], settings.first_goal(store.burnin)
    if wanted < goal and not settings.target_ess:
        if any(chain.iteration > wanted for chain in store.chains()):
            raise InputError(
                f"{store.label} holds another run: phase1.iterations is {goal} there and {wanted} here, and "
                "a chain cannot be "
                "shortened. Choose another --store, or replace it with --overwrite."
            )
        store.update_progress(goal=wanted, stopped=None)
    elif wanted > goal and settings.iterations:
        extend(run, wanted)
    stored = store.header["config"]
    lengths = {key: getattr(settings, key) for key in LENGTH_KEYS}
    if any(stored["phase1"][key] != value for key, value in lengths.items()):
        store.update_header(config=stored | {"phase1": stored["phase1"] | lengths})
        store.update_progress(stopped=None)


def extend(run: Run, goal: int, **progress: Any) -> None:
    store = run.store
    grown = (goal - store.burnin) / (store.progress["goal"] - store.burnin) - 1
    if store.chains_complete:
        states = sum(chain.states for chain in store.chains())
        check_disk(
            store.path,
            {"state": Variable("uint8", {"bytes": folder_bytes(store.path) // states})},
            int(grown * states),
        )
    store.update_progress(goal=goal, stopped=None, **progress)
