"""Opening a run: `open_run` warms up and creates a new store, or checks that an old one holds the run asked for.

`open_next_round` replaces the chains after a new warm-up, and `set_length` and `extend` change their goal.
"""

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
from ismcmc.problems.data_warnings import data_warnings
from ismcmc.problems.defaults import resolve
from ismcmc.problems.problem import Problem
from ismcmc.reducer.summary import Reducer
from ismcmc.runs.deadline import Deadline
from ismcmc.runs.fallbacks import WarmUpResult, first_warm_up, noted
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
# Where weighting one accepted draw takes less work than `_CHEAP_DRAW`, the first goal is longer by `_MARGIN`: the extra
# iterations then cost less than a second pass of the stopping rule would.
_MARGIN = 1.25
_CHEAP_DRAW = 3e5


def _proportions(model: Posterior) -> list[str]:
    """The parameters that may be proportions: they have no lower limit by nature, and priors from 0 or more to 1."""
    priors = model.parameters.priors.items()
    domains = model.parameters.domains
    return [name for name, prior in priors if prior.low >= 0 and prior.high == 1 and domains[name].low == -math.inf]


def _prior_bounds(model: Posterior) -> dict[str, list[float]]:
    """For each free parameter, the bounds of its prior that the user chose, and that are not natural to it."""
    bounds = {}
    proportions = _proportions(model)
    for name, prior in model.parameters.priors.items():
        domain = model.parameters.domains[name]
        natural = [0, domain.low, domain.high]
        if name in proportions:
            natural.append(1)
        bounds[name] = [float(end) for end in (prior.low, prior.high) if math.isfinite(end) and end not in natural]
    return bounds


@functools.cache
def _versions() -> dict[str, str]:
    """The versions of this package, of Python and of the main libraries, for the store's header."""
    libraries = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    return {"ismcmc": __version__, "python": platform.python_version(), **libraries}


def _chain_threads(problem: Problem, threads: int, pool: Pool) -> int:
    """The number of threads for the chains. Raises an `InputError` if the chains do not fit in memory."""
    inference = problem.inference.reduced()
    particles = most_particles(problem.config.phase1, problem.config.phase2)[0]
    if machine := pool.machine():
        check_memory(inference, particles, machine)
    if pool.is_remote:
        return threads_that_fit(inference, particles, threads)
    check_memory(inference, particles, this_machine(threads))
    return threads


def _logged_as_warnings(warnings: list[str]) -> list[str]:
    """Log the warnings now, while the user can still stop the run, and return them for the result to repeat."""
    for text in warnings:
        log.warning("Warning: %s", text)
    return warnings


def _remarks(problem: Problem) -> list[str]:
    """The notes on how the model and its families were compiled, without repeats."""
    of_families = (text for family in problem.posterior.families for text in family.remarks if text)
    return list(dict.fromkeys([*problem.inference.remarks, *of_families]))


def _about_coefficients(problem: Problem, inference: Inference) -> list[str]:
    """A note on the coefficients that could be integrated out, but that the warm-up left in the chain; if any."""
    kept = [name for name in problem.inference.reduced().anchor.integrated if name not in inference.anchor.integrated]
    if not kept:
        return []
    names = some_of(kept)
    return [
        f"The chain samples {names}, which is slower: the posterior is too skewed or collinear to integrate them out."
    ]


def _first_goal(settings: Phase1Settings, start: Start, correction: CorrectionRecord | None) -> int:
    """The iterations of each chain that should just reach the target ESS, by the warm-up's autocorrelation time."""
    if settings.proposal == "ram" or not start.warmup:
        return settings.first_goal(settings.burnin or 0)
    iterations_per_ess = start.warmup["autocorrelation_time"]
    variance = (correction.log_weight_sd or 0) ** 2 if correction else 0
    if not correction or correction.work < _CHEAP_DRAW:
        # The pilot measures the filter's noise at the mode. The weights vary about twice as much.
        iterations_per_ess *= _MARGIN * math.exp(min(2 * variance, 1))
    return settings.first_goal(settings.burnin or 0, iterations_per_ess)


def _stopped_in_old_burnin(store: Store) -> bool:
    """Whether a store of format 1 or 2 was stopped in burn-in. Those fitted their proposal there, so it has none."""
    try:
        return not store.header.start.proposal and not any(chain.draw_count for chain in store.chains())
    except DamagedError:
        return False


@contextlib.contextmanager
def _warming_up(
    problem: Problem, store: Store, seed: int, pool: Pool, bars: Bars, deadline: Deadline
) -> Iterator[WarmUp]:
    """A context with a `WarmUp`. In a store that is kept, it journals its likelihoods so that it can resume."""
    is_kept = store.path is not None and not store.is_temporary
    with StoredJournal(store, run_digest(problem)) if is_kept else contextlib.nullcontext() as journal:
        yield WarmUp(seed, pool, journal, WarmUpMonitor(bars, deadline))


def _chain_variables(plan: ChainPlan) -> dict[str, Variable]:
    """The arrays that a chain stores for each accepted draw: θ_k, N_k, log L_a, and any paths or coefficients."""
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


def _create_store(
    run: Run, warmed: WarmUpResult, header: Header, corrected: bool, warm_up: WarmUp
) -> CorrectionPlan | None:
    """Plan the correction, if the run is `corrected`, and create the store. Returns that plan, or None.

    Every check that can refuse the run comes before anything in the store is replaced.
    """
    store = run.store
    settings = run.config.phase1
    start = warmed.start
    table = warmed.problem.table
    variables = _chain_variables(chain_plan(run.config, run.inference, start, warmed.filter))
    reclaimed = folder_bytes(store.path) if store.exists else 0
    plan = None
    if corrected and not warmed.filter:
        warm_up.monitor.begin("choosing the particles of Phase 2", PILOT_ESTIMATES)
        plan = run.plan(start, settings.first_goal(settings.burnin or 0), reclaimed, warm_up.evaluator(run.inference))
    goal = _first_goal(settings, start, plan[0] if plan else None)
    check_disk(store.path, variables, expected_states(settings, goal), reclaimed)
    estimates = None
    if warmed.estimates:
        estimates = np.column_stack((warmed.estimates.z, warmed.estimates.exact, warmed.estimates.particles))
    timeline = dataclasses.asdict(table.timeline)
    starts = run.inference.anchor.starts
    store.create(header, table.columns, timeline, starts, variables, goal, estimates)
    return plan


def _header(warmed: WarmUpResult, remarks: list[str], warnings: list[str]) -> Header:
    """The header of a new store: what a reader needs to know of the model and the warm-up."""
    problem = warmed.problem
    inference = warmed.inference
    posterior = inference.model
    stored = problem.config.to_dict()
    stored["data"]["path"] = problem.config.data.path and Path(problem.config.data.path).name
    anchor = {name: value for name, value in inference.anchor._asdict().items() if name != "starts"}
    notes = filter(None, (warmed.fallback, warmed.origin, _DIFFUSE if posterior.diffuse_rows else ""))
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
        shares=_proportions(posterior),
        laplace=inference.traits.has_gaussian_states,
        anchor=AnchorRecord(**anchor),
        filter=warmed.filter,
        fell_back=bool(warmed.fallback),
        notes=[*problem.table.notes, *remarks, *notes, *_about_coefficients(problem, inference)],
        warnings=warnings,
        start=warmed.start,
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
    """Open the run that the store holds, or warm up and create the store.

    Returns the run, and the plan of its correction if the store is new and the run is `corrected`. That plan is made
    before the chains start, so that a Phase 2 which would not fit in memory or on the disk is refused at once.
    """
    pool = pool or InlinePool()
    if store.exists and not overwrite:
        stored = same_run(problem, store)
        if not _stopped_in_old_burnin(store):
            return Run.of_store(store, stored, _chain_threads(stored, threads, pool), pool), None
        noted(f"{store.label} was stopped in the burn-in of an earlier release, and holds no draws. It begins again.")

    def checked_threads(resolved: Problem) -> int:
        """The threads for the chains, once both phases are seen to fit in memory."""
        if corrected:
            Run(store, resolved.config, resolved.inference.reduced(), threads, pool).check_weighting_fits()
        return _chain_threads(resolved, threads, pool)

    resolved = resolve(problem)
    checked_threads(resolved)  # refuses the run before the warm-up spends any time
    compile_for(resolved.inference, threads)
    warnings = _logged_as_warnings(data_warnings(resolved))
    remarks = [noted(text) for text in _remarks(resolved)]
    with (
        Bars(progress) as bars,
        _warming_up(problem, store, problem.config.seed, pool, bars, deadline or Deadline()) as warm_up,
    ):
        warmed = first_warm_up(problem, warm_up, bars, earlier)
        run = Run(store, warmed.problem.config, warmed.inference, checked_threads(warmed.problem), pool)
        warm_up.monitor.begin("checking the priors")
        conflicts = prior_conflicts(warmed.problem, warmed.inference, warmed.start, warm_up)
        with bars.aside():
            warnings += _logged_as_warnings(conflicts)
        header = _header(warmed, remarks, warnings)
        return run, _create_store(run, warmed, header, corrected, warm_up)


def open_next_round(
    problem: Problem, run: Run, reducer: Reducer, why: str, progress: bool, deadline: Deadline
) -> CorrectionPlan | None:
    """Warm up for a new round, and only then replace the store's chains. Returns the plan of the new correction."""
    store = run.store
    header = run.store.header
    number = header.start.round + 1
    note = noted(f"Round {number + 1} began with a surrogate fitted to all the exact estimates so far, because {why}.")
    seed = round_seed(run.config.seed, number)
    with Bars(progress) as bars, _warming_up(problem, store, seed, run.pool, bars, deadline) as warm_up:
        located = locate_again(run, reducer, warm_up)
        start = warm_up.with_proposal(chain_plan(run.config, run.inference, located.start, None), located)
        warmed = WarmUpResult(same_run(problem, store), start, run.inference, filter=None, estimates=located.estimates)
        header = dataclasses.replace(header, start=start, notes=[*header.notes, note])
        return _create_store(run, warmed, header, corrected=True, warm_up=warm_up)


def set_length(run: Run) -> None:
    """Bring the store's goal and its settings of length into line with the config. No chain is ever shortened."""
    store = run.store
    settings = run.config.phase1
    goal = store.progress.goal
    wanted = settings.first_goal(store.burnin)
    if wanted < goal and not settings.target_ess:
        if any(chain.iteration > wanted for chain in store.chains()):
            raise InputError(
                f"{store.label} holds another run: phase1.iterations is {goal} there and {wanted} here, and "
                "a chain cannot be shortened. Choose another --store, or replace it with --overwrite."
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
    """Store a longer `goal`, with any other fields of `progress`. Raises an `InputError` if the disk is too small."""
    store = run.store
    relative_increase = (goal - store.burnin) / (store.progress.goal - store.burnin) - 1
    if store.chains_complete:
        draws = sum(chain.draw_count for chain in store.chains())
        # The new draws are taken to need as many bytes each as those stored so far.
        one_draw = Variable("uint8", {"bytes": folder_bytes(store.path) // draws})
        check_disk(store.path, {"state": one_draw}, int(relative_increase * draws))
    store.update_progress(goal=goal, stopped=None, **progress)
