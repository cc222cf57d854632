"""The first warm-up of a run, and its fallbacks.

It starts from an earlier run if one is given and still fits, and otherwise afresh. If the Gaussian approximation fails,
it falls back on the bootstrap filter. If a default bootstrap filter is very noisy, it tries the guided one.
"""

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
# From this Var(log V) × particles on, a guided filter is tried, at the cost of a second search for the modes. The
# figure is about the number of particles that the bootstrap filter would need.
_MOST_BOOTSTRAP_NOISE = 100.0


class WarmUpResult(NamedTuple):
    """What a warm-up has fixed, from which a store is created."""

    problem: Problem  # resolved, with any fallback
    start: Start
    inference: Inference
    filter: FilterRecord | None  # the exact filter of the samplers pm and da
    estimates: ExactEstimates | None  # to which a surrogate was fitted
    fallback: str = ""  # a note for the user, if the run fell back on the bootstrap filter
    origin: str = ""  # a note on whether an earlier run was reused


def noted(text: str) -> str:
    """Log the text as a note, and return it so that it can be stored too."""
    log.warning("Note: %s", text)
    return text


def _exact_filter(problem: Problem, located: LocatedPosterior, warm_up: WarmUp) -> FilterRecord:
    """Choose the particles and the twisting of the filter that the sampler pm or da accepts with."""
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


def _finish_warm_up(
    problem: Problem, warm_up: WarmUp, located: LocatedPosterior, earlier: Earlier | None = None
) -> WarmUpResult:
    """The steps after the search for the modes: fix L_a and its surrogate, any exact filter, and the proposal."""
    config = problem.config
    settings = located.inference.surrogate_weighting(problem.config.phase2)
    is_exact = config.phase1.sampler != "approximate"
    pilot = None
    if settings and located.inference.traits.takes_surrogate and config.phase1.learn and not is_exact:
        pilot = PilotEstimates(located.inference, settings, warm_up)
    located = warm_up.fix_approximation(located, pilot, earlier)
    exact = _exact_filter(problem, located, warm_up) if is_exact else None
    start = warm_up.with_proposal(chain_plan(config, located.inference, located.start, exact), located)
    return WarmUpResult(problem, start, located.inference, exact, located.estimates)


def _try_guided_filter(
    given: Problem, located: LocatedPosterior, warm_up: WarmUp
) -> tuple[Problem, LocatedPosterior] | None:
    """The problem and its posterior under the approximation "extended", or None to keep the bootstrap filter.

    It is tried only if that filter is very noisy, and the user chose none of the settings that it would change.
    """
    phase1 = given.config.phase1
    is_chosen = (
        phase1.approximation
        or given.config.phase2.weighting
        or phase1.particles != "auto"
        or phase1.sampler != "approximate"
    )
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
    """Warm up with no earlier run. If the approximation fails on these data, fall back on "coarse"."""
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
        return _finish_warm_up(problem, warm_up, warm_up.search(problem.inference))._replace(fallback=fallback)
    problem, located = _try_guided_filter(given, located, warm_up) or (problem, located)
    return _finish_warm_up(problem, warm_up, located)


def first_warm_up(given: Problem, warm_up: WarmUp, bars: Bars, earlier: Store | None = None) -> WarmUpResult:
    """Do the whole warm-up, from the `earlier` run if that can be reused, and return what it has fixed."""
    if not earlier:
        return _afresh(given, warm_up, bars)
    try:
        problem = resolve(on_stored_mesh(given, earlier))
        inference, reused = from_earlier(problem, earlier)
        result = _finish_warm_up(problem, warm_up, warm_up.search(inference, reused), reused)
    except (StaleError, UnfitError) as error:
        reason = error if isinstance(error, StaleError) else "the new data need another form of the approximation"
        with bars.aside():
            origin = noted(f"The earlier run is not reused: {reason}. So this one starts afresh.")
        return _afresh(given, warm_up, bars)._replace(origin=origin)
    fallback = "As in the earlier run, both phases use the bootstrap filter." if earlier.header.fell_back else ""
    origin = f"It started from an earlier run of {earlier.header.rows:,} rows."
    return result._replace(fallback=fallback, origin=origin)
