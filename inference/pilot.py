"""Pilot runs about the posterior mode, which choose the particles and the twisting."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ismcmc.base.settings import MOST_PARTICLES, Phase2Settings
from ismcmc.base.special import logsumexp
from ismcmc.compiler.lanes import WIDTH
from ismcmc.inference.allocation import Allocation, fit_allocation
from ismcmc.inference.evaluation import Evaluator, Recipe
from ismcmc.inference.interfaces import Weighter, affordable_particles
from ismcmc.kernels.random.streams import root_key

LARGEST_SD = 1.2  # of log V in a chain that accepts on it: the paper's aim
_LARGEST_WEIGHT_SD = 0.8  # in a weight. The cost is flat up to 1.2, but the tail grows, and more so off the mode
PILOT_ESTIMATES = 300  # about, for showing progress
_MOST_AUTOMATIC = 2**15
_STORING_WORK = 8.0  # for each number of a trajectory
_MEASURING_WORK = 3e8
_CHECKING_WORK, _CHECKING_RUNS = 2e7, 4  # of the filters that check those with fewer particles
_PROBES, _FAR_PROBES = 32, 12  # at which the noise is measured. The first lie in the bulk, and the later in the tails
_RUNS = 4  # of the filter at each
_MOST_FEWEST = 48  # that a kind asks for; more were asked for by an earlier round
_CORNER_WORK = 3e6  # of one filter, up to which a corner of the posterior gets the particles that it asks for
#: How much of the weights' variance reaches an estimate, beside the chain's own.
_WEIGHT_SHARE = 0.7


class Pilot(NamedTuple):
    particles: int
    sd: float | None  # of log V at that number of particles
    zero_share: float = 0.0
    cost: float = math.inf  # work × variance
    allocation: Allocation | None = None


def _variance(logs: np.ndarray) -> float:
    alive = logs[logs > -1e100]
    return float(alive.var(ddof=1)) if len(alive) > 1 else math.inf


def reference_particles(inference: Weighter, settings: Phase2Settings) -> int:
    """As many as a few checking filters can afford, where a filter can miss a rare path; else 0."""
    if not inference.traits.fewest_particles:
        return 0
    ladder = (2**power for power in range(_MOST_AUTOMATIC.bit_length()))
    return affordable_particles(inference, settings, _CHECKING_WORK, ladder)


def _misses_paths(evaluator: Evaluator, recipe: Recipe, theta: np.ndarray, logs: np.ndarray, key: int) -> bool:
    """Whether far more particles find much more than these `logs`, which then only seem precise."""
    sure = reference_particles(evaluator.inference, recipe.weighting) if recipe.weighting else 0
    if sure < 4 * recipe.particles:
        return False
    sure_logs = evaluator(recipe._replace(particles=sure), np.tile(theta, (_CHECKING_RUNS, 1)), key ^ 2)
    return bool(np.median(sure_logs) > logsumexp(logs) - math.log(len(logs)) + 1)


def tune(
    evaluator: Evaluator,
    weighting: Phase2Settings | None,
    work: Callable[[int], float],
    given: int | str,
    design_points: np.ndarray,
    key: int,
    weight_share: float = _WEIGHT_SHARE,
    fewest: int = 0,
) -> Pilot:
    """The particles with the least work × variance, taking Var(log V) to fall as 1 / m. The first probe is the mode."""
    m = given if isinstance(given, int) else max(2 * WIDTH, fewest)
    first = m
    while True:
        affordable = int(_MEASURING_WORK / work(m))
        if isinstance(given, int) and affordable < 16:
            return Pilot(given, None)
        logs = evaluator(Recipe(m, weighting), np.tile(design_points[0], (min(max(affordable, 32), 96), 1)), key)
        variance = _variance(logs)
        zero_share = float(np.mean(~(logs > -1e100)))
        if isinstance(given, int) or m >= _MOST_AUTOMATIC:
            break
        if (
            variance < 2
            and not zero_share
            and not _misses_paths(evaluator, Recipe(m, weighting), design_points[0], logs, key)
        ):
            break
        m = min(4 * m, _MOST_AUTOMATIC)
    if not math.isfinite(variance):
        return Pilot(m, None, zero_share)
    at_mode = variance
    allocation = None
    if evaluator.inference.traits.fewest_particles and given == "auto":
        # A bootstrap filter can be far noisier off the mode, and the weights then uneven. A steered one adapts to θ.
        is_bootstrap = not weighting or weighting.weighting != "psi" or weighting.twisting == "none"
        points = np.vstack([design_points[:_PROBES], design_points[_PROBES :: len(design_points) // _FAR_PROBES + 1]])
        logs = evaluator(Recipe(m, weighting), np.repeat(points, _RUNS, axis=0), key ^ 1)
        variances = np.array([_variance(runs) for runs in logs.reshape(-1, _RUNS)])
        z = evaluator.inference.model.parameters.unconstrained(design_points[:_PROBES])
        allocation = fit_allocation(z, variances[: len(z)], _RUNS)
        usual = min(fewest, _MOST_FEWEST)
        most = max(fewest, usual * (np.clip(_CORNER_WORK / work(usual), 4, 16) if is_bootstrap else 2))
        fewest = int(np.clip(max(variances) * m / _LARGEST_WEIGHT_SD**2, fewest, most))
        variance = float(np.clip(np.median(variances), variance, 3 * variance))

    def cost(count: int) -> float:
        return work(count) * (1 + weight_share * math.expm1(min(variance * m / count, 50)))

    ladder = sorted({WIDTH * round(2 ** (step / 4)) for step in range(70)})
    # Below a pilot that had to grow, particles die or the 1 / m law fails.
    largest = _LARGEST_WEIGHT_SD if weight_share == _WEIGHT_SHARE else LARGEST_SD
    least = max(variance * m / largest**2, m // 2 if m > first else 0, fewest)
    choices = [count for count in ladder if least <= count <= min(max(4 * m + 256, 1.2 * least), MOST_PARTICLES)] or [m]
    best = given if isinstance(given, int) else min(choices, key=cost)
    return Pilot(best, math.sqrt(at_mode * m / best), zero_share, cost(best), allocation)


def tune_chain(evaluator: Evaluator, design_points: np.ndarray, seed: int) -> Pilot:
    """The particles of a pseudo-marginal Phase 1, whose noise also makes the chain stick."""
    inference = evaluator.inference
    given = inference.chain_particles
    key = root_key(seed, "coarse")
    # Under delayed acceptance this noise comes back in the second stage, and wastes the dear filter's work.
    share = 30.0 if inference.settings.sampler == "da" else 3.0
    return tune(
        evaluator,
        None,
        inference.approximation_work,
        given,
        design_points,
        key,
        share,
        inference.traits.fewest_particles,
    )


def tune_weighting(
    evaluator: Evaluator,
    settings: Phase2Settings,
    design_points: np.ndarray,
    seed: int,
    chain_particles: int = 0,
    fewest: int = 0,
) -> tuple[Phase2Settings, Pilot]:
    """The settings with `particles` and `twisting` decided, and the pilot behind them. The first probe is the mode."""
    inference = evaluator.inference
    model = inference.model
    sampler = inference.settings.sampler
    given = settings.particles
    proposals = 1.5 if inference.settings.proposal == "independence" else 4.3  # for each accepted state
    other_work = _STORING_WORK * model.latent_size * len(model.latent.states) + 2000
    other_work += inference.approximation_work(chain_particles) * (proposals if sampler != "pm" else 0)
    key = root_key(seed, "pilot")

    def state_work(tried: Phase2Settings, particles: int) -> float:
        return inference.state_work(tried, particles, other_work)

    count = given if isinstance(given, int) else 1
    share = _WEIGHT_SHARE if sampler == "approximate" else 3.0
    best: tuple[Phase2Settings, Pilot] | None = None
    for trial in inference.pilot_options(settings, design_points):
        work = functools.partial(state_work, trial.chosen if given == "auto" else trial.measured)
        if best and best[1].cost < work(given if isinstance(given, int) else WIDTH):
            continue  # it would lose even with no noise
        pilot = tune(
            evaluator, trial.measured, work, given, design_points, key, share, max(trial.fewest_particles, fewest)
        )
        if not best or pilot.cost < best[1].cost:
            best = dataclasses.replace(trial.chosen, particles=pilot.particles), pilot
    return best or (dataclasses.replace(settings, particles=count), Pilot(count, None))
