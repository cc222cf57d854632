"""Pilot runs about the posterior mode, which choose the particles and the twisting."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ismcmc.base.settings import MOST_PARTICLES, Phase2Settings
from ismcmc.base.tasks import Pool
from ismcmc.compiler.lanes import WIDTH
from ismcmc.inference.evaluation import Evaluator, Recipe
from ismcmc.inference.protocol import Inference
from ismcmc.kernels.random import root_key

LARGEST_SD = 1.2  # of log V in a chain that accepts on it: the paper's aim
_LARGEST_WEIGHT_SD = 0.8  # in a weight. The cost is flat up to 1.2, but the tail grows, and more so off the mode
_MOST_AUTOMATIC = 2**15
_STORING_WORK = 8.0  # for each number of a trajectory
_MEASURING_WORK = 3e8
_CORNER_WORK = 3e6  # of one filter, up to which a corner of the posterior gets the particles that it asks for
#: How much of the weights' variance reaches an estimate, beside the chain's own.
_WEIGHT_SHARE = 0.7


class Pilot(NamedTuple):
    particles: int
    sd: float | None  # of log V at that number of particles
    zero_share: float = 0.0
    cost: float = math.inf  # work × variance


def _variance(logs: np.ndarray) -> float:
    alive = logs[logs > -1e100]
    return float(alive.var(ddof=1)) if len(alive) > 1 else math.inf


def tune(
    evaluator: Evaluator,
    weighting: Phase2Settings | None,
    work: Callable[[int], float],
    given: int | str,
    probes: np.ndarray,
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
        logs = evaluator(Recipe(m, weighting), np.tile(probes[0], (min(max(affordable, 32), 96), 1)), key)
        variance, zero_share = _variance(logs), float(np.mean(~(logs > -1e100)))
        if isinstance(given, int) or (variance < 2 and not zero_share) or m >= _MOST_AUTOMATIC:
            break
        m = min(4 * m, _MOST_AUTOMATIC)
    if not math.isfinite(variance):
        return Pilot(m, None, zero_share)
    at_mode = variance
    if evaluator.inference.fewest_particles and given == "auto":
        # A bootstrap filter can be far noisier off the mode, and the weights then uneven. A steered one adapts to θ.
        is_blind = not weighting or weighting.weighting != "psi" or weighting.twisting == "none"
        logs = evaluator(Recipe(m, weighting), np.repeat(probes[:: len(probes) // 24 + 1], 6, axis=0), key ^ 1)
        variances = [_variance(runs) for runs in logs.reshape(-1, 6)]
        most = fewest * (np.clip(_CORNER_WORK / work(fewest), 4, 16) if is_blind else 2)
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
    return Pilot(best, math.sqrt(at_mode * m / best), zero_share, cost(best))


def tune_chain(inference: Inference, probes: np.ndarray, seed: int, pool: Pool | None = None) -> Pilot:
    """The particles of a pseudo-marginal Phase 1, whose noise also makes the chain stick."""
    given, key = inference.chain_particles, root_key(seed, "coarse")
    # Under delayed acceptance this noise comes back in the second stage, and wastes the dear filter's work.
    share = 30.0 if inference.settings.sampler == "da" else 3.0
    evaluator, work = Evaluator(inference, pool), inference.approximation_work
    return tune(evaluator, None, work, given, probes, key, share, inference.fewest_particles)


def tune_weighting(
    inference: Inference,
    settings: Phase2Settings,
    probes: np.ndarray,
    seed: int,
    chain_particles: int = 0,
    pool: Pool | None = None,
) -> tuple[Phase2Settings, Pilot]:
    """The settings with `particles` and `twisting` decided, and the pilot behind them. The first probe is the mode."""
    model, sampler, given = inference.model, inference.settings.sampler, settings.particles
    proposals = 1.5 if inference.settings.proposal == "independence" else 4.3  # for each accepted state
    other_work = _STORING_WORK * model.latent_size * len(model.latent.states) + 2000
    other_work += inference.approximation_work(chain_particles) * (proposals if sampler != "pm" else 0)
    evaluator, key = Evaluator(inference, pool), root_key(seed, "pilot")

    def state_work(tried: Phase2Settings, particles: int) -> float:
        return inference.state_work(tried, particles, other_work)

    count, share = given if isinstance(given, int) else 1, _WEIGHT_SHARE if sampler == "approximate" else 3.0
    best: tuple[Phase2Settings, Pilot] | None = None
    for trial in inference.trials(settings, probes):
        work = functools.partial(state_work, trial.chosen if given == "auto" else trial.measured)
        if best and best[1].cost < work(given if isinstance(given, int) else WIDTH):
            continue  # it would lose even with no noise
        pilot = tune(evaluator, trial.measured, work, given, probes, key, share, trial.fewest_particles)
        if not best or pilot.cost < best[1].cost:
            best = dataclasses.replace(trial.chosen, particles=pilot.particles), pilot
    return best or (dataclasses.replace(settings, particles=count), Pilot(count, None))
