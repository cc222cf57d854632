"""The start of a new run: from an earlier one if it can, or by a search, with the fallback if it must."""

import functools
import logging
from typing import NamedTuple

from ismcmc.base.tasks import Pool
from ismcmc.describing.defaults import on_coarse_mesh, resolve
from ismcmc.describing.problem import Problem
from ismcmc.inference.kinds import inference_for
from ismcmc.inference.protocol import Inference, UnfitError
from ismcmc.phase1.reuse import StaleError, reused_start
from ismcmc.phase1.start import Start, find_start
from ismcmc.running.continuing import from_earlier, with_short_burnin
from ismcmc.running.identity import on_stored_mesh
from ismcmc.running.progress import Bars
from ismcmc.running.trials import PilotEstimates
from ismcmc.storage.store import Store

log = logging.getLogger("ismcmc")


def _find_start(problem: Problem, pool: Pool, progress: bool, earlier: Store | None) -> tuple[Start, Inference]:
    config, settings = problem.config, problem.inference.learning(problem.config.phase2)
    with Bars(progress) as bars:
        pilot = None
        if settings and config.phase1.learn and config.phase1.sampler == "approximate":
            pilot = functools.partial(PilotEstimates, settings=settings, seed=config.seed, pool=pool, bars=bars)
        if earlier:
            return reused_start(*from_earlier(problem, earlier), config.seed, pilot, pool)
        return find_start(problem.inference, config.seed, pilot, pool)


class Settled(NamedTuple):
    problem: Problem  # resolved, with any fallback
    start: Start
    inference: Inference
    fallback: str = ""
    origin: str = ""  # what came of an earlier run


def noted(text: str) -> str:
    log.warning("Note: %s", text)
    return text


def _afresh(problem: Problem, pool: Pool, progress: bool) -> Settled:
    try:
        return Settled(problem, *_find_start(problem, pool, progress, None))
    except UnfitError as error:
        fallback = noted(
            f"The approximation {problem.config.phase1.approximation!r} does not serve here: {error}. So both phases "
            "use the bootstrap filter, as with phase1.approximation = 'coarse'."
        )
    problem = resolve(on_coarse_mesh(problem))
    return Settled(problem, *_find_start(problem, pool, progress, None), fallback)


def settle(given: Problem, pool: Pool, progress: bool, earlier: Store | None) -> Settled:
    if not earlier:
        return _afresh(resolve(given), pool, progress)
    problem = resolve(on_stored_mesh(given, earlier))
    try:
        start, inference = _find_start(problem, pool, progress, earlier)
    except StaleError as error:
        origin = noted(f"The earlier run is not reused: {error}. So this one starts afresh.")
        return _afresh(resolve(given), pool, progress)._replace(origin=origin)
    if start.proposal and given.config.phase1.burnin is None:
        problem = with_short_burnin(problem)
        inference = inference_for(problem.posterior, problem.config.phase1, inference.anchor)
    fallback = "As in the earlier run, both phases use the bootstrap filter." * bool(earlier.header.get("fell_back"))
    origin = f"It started from an earlier run of {earlier.header['rows']:,} rows."
    return Settled(problem, start, inference, fallback, origin)
