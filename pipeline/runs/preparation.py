"""Opening a run: a new store is planned and created, and an old one is compared with what is asked."""

import contextlib
import dataclasses
import functools
import importlib.metadata
import logging
import math
import platform
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ismcmc.base.errors import InputError, some_of
from ismcmc.base.settings import Phase1Settings, Phase2Settings
from ismcmc.base.tasks import Pool
from ismcmc.base.version import __version__
from ismcmc.cluster.local import InlinePool
from ismcmc.inference.interfaces import Inference
from ismcmc.inference.pilot import PILOT_ESTIMATES
from ismcmc.kernels.random.streams import round_seed
from ismcmc.models.posterior import Posterior
from ismcmc.phase1.chains.target import ChainPlan
from ismcmc.phase1.warmup.procedure import WarmUp
from ismcmc.phase2.plan import trajectories_for
from ismcmc.problems.defaults import resolve
from ismcmc.problems.misfits import misfits
from ismcmc.problems.problem import Problem
from ismcmc.reducer.summary import Reducer
from ismcmc.runs.deadline import Deadline
from ismcmc.runs.fallbacks import WarmUpResult, noted, settle
from ismcmc.runs.identity import LENGTH_KEYS, run_digest, same_run
from ismcmc.runs.limits import (
    check_disk,
    check_memory,
    expected_states,
    most_particles,
    this_machine,
    threads_that_fit,
)
from ismcmc.runs.precompilation import compile_for
from ismcmc.runs.prior_conflicts import prior_conflicts
from ismcmc.runs.progress import Bars, WarmUpMonitor
from ismcmc.runs.rounds import locate_again
from ismcmc.runs.run import CorrectionPlan, Run, chain_plan
from ismcmc.storage.chain import coefficient_variables
from ismcmc.storage.files import folder_bytes
from ismcmc.storage.group import DamagedError, Variable
from ismcmc.storage.journal import StoredJournal
from ismcmc.storage.records import AnchorRecord, CorrectionRecord, Header, Start
from ismcmc.storage.store import Store

log = logging.getLogger("ismcmc")
_LIBRARIES = ("numpy", "scipy", "numba", "zarr", "dask", "distributed")
_DIFFUSE = (
    "The start is diffuse, so the marginal likelihood compares only models with the same diffuse states, on the same "
    "scale of the signal."
)
_MARGIN = 1.25  # on the first length of the chains, where looking twice would cost more than that
_CHEAP_STATE = 3e5  # the work of weighting one state, up to which that is so


def _shares(model: Posterior) -> list[str]:
    """Parameters with no range of their own, whose priors look like a proportion's."""
    priors = model.parameters.priors.items()
    domains = model.parameters.domains
    return [name for name, prior in priors if prior.low >= 0 and prior.high == 1 and domains[name].low == -math.inf]


def _prior_bounds(model: Posterior) -> dict[str, list[float]]:
    """Those that are the user's choice, and not the parameter's nature."""
    bounds = {}
    shares = _shares(model)
    for name, prior in model.parameters.priors.items():
        domain = model.parameters.domains[name]
        natural = (0, domain.low, domain.high, int(name in shares))
        bounds[name] = [float(end) for end in (prior.low, prior.high) if math.isfinite(end) and end not in natural]
    return bounds


@functools.cache
def _versions() -> dict[str, str]:
    libraries = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    return {"ismcmc": __version__, "python": platform.python_version(), **libraries}


def _chain_threads(problem: Problem, threads: int, pool: Pool) -> int:
    """Refuses chains that do not fit in memory."""
    inference = problem.inference.reduced()
    particles = most_particles(problem.config.phase1, problem.config.phase2)[0]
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


def _first_goal(settings: Phase1Settings, start: Start, correction: CorrectionRecord | None) -> int:
    """The length that should just reach the target ESS, by the warm-up's measure of the proposal."""
    if settings.proposal == "ram" or not start.warmup:
        return settings.first_goal(settings.burnin or 0)
    each = start.warmup["autocorrelation_time"]
    variance = (correction.log_weight_sd or 0) ** 2 if correction else 0
    if not correction or correction.work < _CHEAP_STATE:
        # The pilot measures the filter's noise at the mode. The weights vary about twice as much.
        each *= _MARGIN * math.exp(min(2 * variance, 1))
    return settings.first_goal(settings.burnin or 0, each)


def _stopped_in_old_burnin(store: Store) -> bool:
    """Formats 1 and 2 fitted the proposal in burn-in, so such a store has none to go on with."""
    try:
        return not store.header.start.proposal and not any(chain.states for chain in store.chains())
    except DamagedError:
        return False


@contextlib.contextmanager
def _warming_up(
    problem: Problem, store: Store, seed: int, pool: Pool, bars: Bars, deadline: Deadline
) -> Iterator[WarmUp]:
    """It is checkpointed in a store that is kept."""
    is_kept = store.path is not None and not store.is_temporary
    with StoredJournal(store, run_digest(problem)) if is_kept else contextlib.nullcontext() as journal:
        yield WarmUp(seed, pool, journal, WarmUpMonitor(bars, deadline))


def _chain_variables(plan: ChainPlan) -> dict[str, Variable]:
    inference = plan.inference
    mode = np.array(plan.start.mode)
    variables = {
        "theta": Variable("float64", {"parameter": len(mode)}),
        "holding": Variable("int64"),
        "log_approx": Variable("float64"),
    }
    if plan.filter:
        return variables | trajectories_for(inference, plan.filter, mode, plan.seed)
    if plan.start.surrogate["alone"]:
        return variables
    if inference.traits.chain_has_states:
        return variables | trajectories_for(inference, Phase2Settings(), mode, plan.seed)
    return variables | coefficient_variables(len(inference.model.parameters.integrated))


def _write(run: Run, settled: WarmUpResult, header: Header, corrected: bool, warm_up: WarmUp) -> CorrectionPlan | None:
    """Everything that can refuse the run comes before anything in the store is replaced."""
    store = run.store
    settings = run.config.phase1
    start = settled.start
    table = settled.problem.table
    variables = _chain_variables(chain_plan(run.config, run.inference, start, settled.filter))
    reclaimed = folder_bytes(store.path) if store.exists else 0
    plan = None
    if corrected and not settled.filter:
        warm_up.monitor.begin("choosing the particles of Phase 2", PILOT_ESTIMATES)
        plan = run.plan(start, settings.first_goal(settings.burnin or 0), reclaimed, warm_up.evaluator(run.inference))
    goal = _first_goal(settings, start, plan[0] if plan else None)
    check_disk(store.path, variables, expected_states(settings, goal), reclaimed)
    estimates = np.column_stack(settled.estimates[:3]) if settled.estimates else None
    timeline = dataclasses.asdict(table.timeline)
    starts = run.inference.anchor.starts
    store.create(header, table.columns, timeline, starts, variables, goal, estimates)
    return plan


def _header(settled: WarmUpResult, remarks: list[str], warnings: list[str]) -> Header:
    problem = settled.problem
    inference = settled.inference
    posterior = inference.model
    stored = problem.config.to_dict()
    stored["data"]["path"] = problem.config.data.path and Path(problem.config.data.path).name
    anchor = {name: value for name, value in inference.anchor._asdict().items() if name != "starts"}
    notes = filter(None, (settled.fallback, settled.origin, _DIFFUSE if posterior.opening else ""))
    return Header(
        config=stored,
        versions=_versions(),
        data_sha256=problem.data_digest,
        own_code=problem.fingerprints,
        parameters=posterior.parameters.free,
        priors=posterior.parameters.given,
        levels=problem.table.levels,
        prior_bounds=_prior_bounds(posterior),
        states=posterior.latent.states,
        rows=posterior.latent_size,
        time_unit=problem.time_unit,
        shares=_shares(posterior),
        laplace=inference.traits.has_gaussian_states,
        anchor=AnchorRecord(**anchor),
        filter=settled.filter,
        fell_back=bool(settled.fallback),
        notes=[*problem.table.notes, *remarks, *notes, *_about_coefficients(problem, inference)],
        warnings=warnings,
        start=settled.start,
    )


def open_run(
    problem: Problem,
    store: Store,
    threads: int,
    overwrite: bool,
    corrected: bool,
    pool: Pool | None = None,
    progress: bool = False,
    earlier: Store | None = None,
    deadline: Deadline | None = None,
) -> tuple[Run, CorrectionPlan | None]:
    """With `corrected`, a new store's correction is planned too, so that it can be refused in time."""
    pool = pool or InlinePool()
    if store.exists and not overwrite:
        stored = same_run(problem, store)
        if not _stopped_in_old_burnin(store):
            return Run.of_store(store, stored, _chain_threads(stored, threads, pool), pool), None
        noted(f"{store.label} was stopped in the burn-in of an earlier release, and holds no draws. It begins again.")

    def fitting(resolved: Problem) -> int:
        if corrected:
            Run(store, resolved.config, resolved.inference.reduced(), threads, pool).check_weighting_fits()
        return _chain_threads(resolved, threads, pool)

    fitting(resolved := resolve(problem))
    compile_for(resolved.inference, threads)
    warnings = _told(misfits(resolved))
    remarks = list(map(noted, _remarks(resolved)))
    with (
        Bars(progress) as bars,
        _warming_up(problem, store, problem.config.seed, pool, bars, deadline or Deadline()) as warm_up,
    ):
        settled = settle(problem, warm_up, bars, earlier)
        run = Run(store, settled.problem.config, settled.inference, fitting(settled.problem), pool)
        warm_up.monitor.begin("checking the priors")
        conflicts = prior_conflicts(settled.problem, settled.inference, settled.start, warm_up)
        with bars.aside():
            warnings += _told(conflicts)
        return run, _write(run, settled, _header(settled, remarks, warnings), corrected, warm_up)


def open_next_round(
    problem: Problem, run: Run, reducer: Reducer, why: str, progress: bool, deadline: Deadline
) -> CorrectionPlan | None:
    """Replace the chains and the correction of the store, once the new round's warm-up has ended."""
    store = run.store
    header = run.store.header
    number = header.start.round + 1
    note = noted(f"Round {number + 1} began with a surrogate fitted to all the exact estimates so far, because {why}.")
    seed = round_seed(run.config.seed, number)
    with Bars(progress) as bars, _warming_up(problem, store, seed, run.pool, bars, deadline) as warm_up:
        located = locate_again(run, reducer, warm_up)
        start = warm_up.with_proposal(chain_plan(run.config, run.inference, located.start, None), located)
        settled = WarmUpResult(same_run(problem, store), start, run.inference, None, located.estimates)
        header = dataclasses.replace(header, start=start, notes=[*header.notes, note])
        return _write(run, settled, header, True, warm_up)


def set_length(run: Run) -> None:
    """Extend the goal of a store to what the config now asks."""
    store = run.store
    settings = run.config.phase1
    goal = store.progress.goal
    wanted = settings.first_goal(store.burnin)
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
    stored = store.header.config
    lengths = {key: getattr(settings, key) for key in LENGTH_KEYS}
    if any(stored["phase1"].get(key) != value for key, value in lengths.items()):
        store.update_header(config=stored | {"phase1": stored["phase1"] | lengths})
        store.update_progress(stopped=None)


def extend(run: Run, goal: int, **progress: Any) -> None:
    store = run.store
    grown = (goal - store.burnin) / (store.progress.goal - store.burnin) - 1
    if store.chains_complete:
        states = sum(chain.states for chain in store.chains())
        check_disk(
            store.path,
            {"state": Variable("uint8", {"bytes": folder_bytes(store.path) // states})},
            int(grown * states),
        )
    store.update_progress(goal=goal, stopped=None, **progress)
