"""The warm-up of a new run: from an earlier run if it can, and with the fallback if it must."""

import contextlib
import logging
from typing import NamedTuple

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.inference.interfaces import Inference, UnfitError
from ismcmc.inference.kinds.extended import Extended
from ismcmc.inference.pilot import tune_weighting
from ismcmc.kernels.random.streams import root_key
from ismcmc.phase1.surrogate.estimates import ExactEstimates
from ismcmc.phase1.warmup.procedure import LocatedPosterior, WarmUp
from ismcmc.phase1.warmup.reuse import Earlier, StaleError
from ismcmc.problems.defaults import on_coarse_mesh, resolve
from ismcmc.problems.problem import Problem
from ismcmc.runs.earlier_run import from_earlier
from ismcmc.runs.exact_estimates import PilotEstimates
from ismcmc.runs.identity import on_stored_mesh
from ismcmc.runs.progress import Bars
from ismcmc.runs.run import chain_plan
from ismcmc.storage.records import FilterRecord, Start
from ismcmc.storage.store import Store

log = logging.getLogger("ismcmc")
_MOST_BOOTSTRAP_NOISE = 100.0  # about the particles that it would need


class WarmUpResult(NamedTuple):
    problem: Problem  # resolved, with any fallback
    start: Start
    inference: Inference
    filter: FilterRecord | None  # of pm and da
    estimates: ExactEstimates | None  # to which a surrogate was fitted
    fallback: str = ""
    origin: str = ""  # what came of an earlier run


def noted(text: str) -> str:
    log.warning("Note: %s", text)
    return text


def _exact_filter(problem: Problem, located: LocatedPosterior, warm_up: WarmUp) -> FilterRecord:
    config = problem.config
    inference = located.inference
    points = np.array(located.start.design_points)
    warm_up.monitor.begin("choosing the particles")
    evaluator = warm_up.evaluator(inference)
    chosen, pilot = tune_weighting(evaluator, config.phase2, points, config.seed, located.start.particles)
    return FilterRecord(
        particles=int(chosen.particles),
        twisting=chosen.twisting,
        log_weight_sd=pilot.sd,
        mesh_error=inference.mesh_error(chosen, points, root_key(config.seed, "mesh")),
    )


def _settled(
    problem: Problem, warm_up: WarmUp, located: LocatedPosterior, earlier: Earlier | None = None
) -> WarmUpResult:
    config = problem.config
    settings = located.inference.surrogate_weighting(problem.config.phase2)
    is_exact = config.phase1.sampler != "approximate"
    pilot = None
    if settings and config.phase1.learn and not is_exact:
        pilot = PilotEstimates(located.inference, settings, warm_up)
    located = warm_up.settle(located, pilot, earlier)
    exact = _exact_filter(problem, located, warm_up) if is_exact else None
    start = warm_up.with_proposal(chain_plan(config, located.inference, located.start, exact), located)
    return WarmUpResult(problem, start, located.inference, exact, located.estimates)


def _guided(given: Problem, located: LocatedPosterior, warm_up: WarmUp) -> tuple[Problem, LocatedPosterior] | None:
    """A diffusion under its Gaussian approximation, if its bootstrap filter is very noisy and was not asked for."""
    first = given.config.phase1
    second = given.config.phase2
    is_chosen = first.approximation or second.weighting or first.particles != "auto" or first.sampler != "approximate"
    inference = located.inference
    if is_chosen or not inference.traits.is_bootstrap or not Extended.suits(inference.model):
        return None
    if inference.anchor.filter_noise < _MOST_BOOTSTRAP_NOISE:
        return None
    with contextlib.suppress(UnfitError, InputError):
        problem = resolve(given.overridden({"phase1.approximation": "extended"}))
        if (other := warm_up.search(problem.inference)).inference.anchor.is_guided:
            return problem, other
    return None


def _afresh(given: Problem, warm_up: WarmUp, bars: Bars) -> WarmUpResult:
    problem = resolve(given)
    try:
        located = warm_up.search(problem.inference)
    except UnfitError as error:
        with bars.aside():
            fallback = noted(
                f"The approximation {problem.config.phase1.approximation!r} does not serve here: {error}. So both "
                "phases use the bootstrap filter, as with phase1.approximation = 'coarse'."
            )
        problem = resolve(on_coarse_mesh(problem))
        return _settled(problem, warm_up, warm_up.search(problem.inference))._replace(fallback=fallback)
    problem, located = _guided(given, located, warm_up) or (problem, located)
    return _settled(problem, warm_up, located)


def settle(given: Problem, warm_up: WarmUp, bars: Bars, earlier: Store | None = None) -> WarmUpResult:
    if not earlier:
        return _afresh(given, warm_up, bars)
    try:
        problem = resolve(on_stored_mesh(given, earlier))
        inference, guide = from_earlier(problem, earlier)
        settled = _settled(problem, warm_up, warm_up.search(inference, guide), guide)
    except (StaleError, UnfitError) as error:
        reason = error if isinstance(error, StaleError) else "the new data need another form of the approximation"
        with bars.aside():
            origin = noted(f"The earlier run is not reused: {reason}. So this one starts afresh.")
        return _afresh(given, warm_up, bars)._replace(origin=origin)
    fallback = "As in the earlier run, both phases use the bootstrap filter." if earlier.header.fell_back else ""
    origin = f"It started from an earlier run of {earlier.header.rows:,} rows."
    return settled._replace(fallback=fallback, origin=origin)
