"""The warm-up of a new run: from an earlier run if it can, and with the fallback if it must."""

import dataclasses
import functools
import logging
from typing import Any, NamedTuple

import numpy as np

from ismcmc.base.tasks import Pool
from ismcmc.describing.config import Config
from ismcmc.describing.defaults import on_coarse_mesh, resolve
from ismcmc.describing.problem import Problem
from ismcmc.inference.evaluation import Journal
from ismcmc.inference.pilot import tune_weighting
from ismcmc.inference.protocol import Inference, UnfitError
from ismcmc.kernels.random import root_key
from ismcmc.phase1.reuse import StaleError
from ismcmc.phase1.start import Start
from ismcmc.phase1.target import ChainPlan
from ismcmc.phase1.warmup import Located, WarmUp
from ismcmc.running.continuing import from_earlier
from ismcmc.running.identity import on_stored_mesh
from ismcmc.running.progress import Bars
from ismcmc.running.trials import PilotEstimates
from ismcmc.storage.store import Store

log = logging.getLogger("ismcmc")


class Settled(NamedTuple):
    problem: Problem  # resolved, with any fallback
    start: Start
    inference: Inference
    filter: dict[str, Any] | None  # of pm and da, as the store has it
    fallback: str = ""
    origin: str = ""  # what came of an earlier run


def noted(text: str) -> str:
    log.warning("Note: %s", text)
    return text


def chain_plan(config: Config, inference: Inference, start: Start, exact: dict[str, Any] | None) -> ChainPlan:
    if not exact:
        return ChainPlan(inference, start, config.seed, None, None)
    settings = dataclasses.replace(config.phase2, particles=exact["particles"], twisting=exact["twisting"])
    return ChainPlan(inference, start, config.seed, settings, exact["log_weight_sd"])


def _exact_filter(problem: Problem, located: Located, pool: Pool | None) -> dict[str, Any]:
    config, inference, points = problem.config, located.inference, np.array(located.start.probes)
    chosen, pilot = tune_weighting(inference, config.phase2, points, config.seed, located.start.particles, pool)
    return {
        "particles": chosen.particles,
        "twisting": chosen.twisting,
        "log_weight_sd": pilot.sd,
        "mesh_error": inference.mesh_error(chosen, points, root_key(config.seed, "mesh")),
    }


def _warmed_up(problem: Problem, warm_up: WarmUp, earlier_store: Store | None = None) -> Settled:
    config, settings = problem.config, problem.inference.learning(problem.config.phase2)
    is_exact, pilot = config.phase1.sampler != "approximate", None
    if settings and config.phase1.learn and not is_exact:
        pilot = functools.partial(PilotEstimates, settings=settings, warm_up=warm_up)
    inference, earlier = from_earlier(problem, earlier_store) if earlier_store else (problem.inference, None)
    located = warm_up.locate(inference, pilot, earlier)
    exact = _exact_filter(problem, located, warm_up.pool) if is_exact else None
    start = warm_up.with_proposal(chain_plan(config, located.inference, located.start, exact), located.found)
    return Settled(problem, start, located.inference, exact)


def _afresh(problem: Problem, warm_up: WarmUp, bars: Bars) -> Settled:
    try:
        return _warmed_up(problem, warm_up)
    except UnfitError as error:
        with bars.aside():
            fallback = noted(
                f"The approximation {problem.config.phase1.approximation!r} does not serve here: {error}. So both "
                "phases use the bootstrap filter, as with phase1.approximation = 'coarse'."
            )
    return _warmed_up(resolve(on_coarse_mesh(problem)), warm_up)._replace(fallback=fallback)


def settle(given: Problem, pool: Pool, progress: bool, earlier: Store | None, journal: Journal | None) -> Settled:
    with Bars(progress) as bars:
        advanced = functools.partial(bars.count, "Warm-up", "evaluations")
        warm_up = WarmUp(given.config.seed, pool, journal, advanced, bars.remark)
        if not earlier:
            return _afresh(resolve(given), warm_up, bars)
        try:
            settled = _warmed_up(resolve(on_stored_mesh(given, earlier)), warm_up, earlier)
        except (StaleError, UnfitError) as error:
            reason = error if isinstance(error, StaleError) else "the new data need another form of the approximation"
            with bars.aside():
                origin = noted(f"The earlier run is not reused: {reason}. So this one starts afresh.")
            return _afresh(resolve(given), warm_up, bars)._replace(origin=origin)
    fallback = "As in the earlier run, both phases use the bootstrap filter." if earlier.header.get("fell_back") else ""
    origin = f"It started from an earlier run of {earlier.header['rows']:,} rows."
    return settled._replace(fallback=fallback, origin=origin)
