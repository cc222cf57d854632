"""Pilot runs of a filter, which choose its number of particles m and its twisting.

More particles cost more work, and fewer make the weights or the chain noisier. The pilot measures σ² = Var(log V),
takes it to fall as 1 / m, and minimises work × (1 + penalty × (exp(σ²) − 1)). For a log-normal V, exp(σ²) − 1 is the
variance of V over its squared mean.

Throughout, `design_points` is (point, free parameter), and its first row is the posterior's mode.
"""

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
from ismcmc.inference.interfaces import FEWEST_MIXED_PARTICLES, Approximator, Weighter, affordable_particles
from ismcmc.kernels.random.streams import root_key

#: The largest sd of log V in a chain that accepts on V. It is what the paper aims at.
LARGEST_SD = 1.2
#: The largest sd of log V in a weight. The cost is flat up to 1.2, but the weights' tail grows, more so off the mode.
_LARGEST_WEIGHT_SD = 0.8
#: About how many estimates a pilot makes. It serves only to show progress.
PILOT_ESTIMATES = 300
#: The work of storing one number of a trajectory.
_STORING_WORK = 8.0
#: An estimate whose log is not above this counts as 0: all its particles died.
_LOG_OF_ZERO = -1e100

# The following round figures trade the pilot's own cost against how well it measures.
#: The most particles at which the pilot measures the noise.
_MOST_AUTOMATIC = 2**15
#: The work for the runs at the mode, of which there are from 32 to 96 all the same.
_MEASURING_WORK = 3e8
#: The work of one reference filter, whose many particles show what a smaller filter misses, and its number of runs.
_CHECKING_WORK = 2e7
_CHECKING_RUNS = 4
#: Away from the mode, the noise is measured at the first design points, which lie in the bulk, and at up to so many of
#: the later ones, which lie in the tails. The filter runs `_RUNS` times at each.
_BULK_POINTS = 32
_TAIL_POINTS = 12
_RUNS = 4
#: A noisy tail of the posterior raises a bootstrap filter's particles until one filter takes about this work.
_TAIL_WORK = 3e6


class _Objective(NamedTuple):
    """How much the noise of an estimate harms a run, which depends on what the estimate is used for."""

    penalty: float  # how much of V's relative variance reaches a posterior mean, beside the chain's own variance
    largest_sd: float  # the sd of log V may not exceed this, whatever it costs


_FOR_WEIGHTS = _Objective(penalty=0.7, largest_sd=_LARGEST_WEIGHT_SD)
#: Noise also makes a pseudo-marginal chain stick.
_FOR_CHAIN = _Objective(penalty=3.0, largest_sd=LARGEST_SD)
#: Under delayed acceptance, the noise of L_a comes back in the second stage, and wastes the expensive filter's work.
_FOR_FIRST_STAGE = _Objective(penalty=30.0, largest_sd=LARGEST_SD)


class Pilot(NamedTuple):
    """What a pilot chose and measured."""

    particles: int
    sd: float | None  # of log V at the mode with so many particles, or None if it was not measured
    zero_share: float = 0.0  # the share of the estimates at the mode that were 0
    cost: float = math.inf  # work × variance, which the pilot minimises
    allocation: Allocation | None = None  # how the particles should vary over θ, if they should


def _variance(logs: np.ndarray) -> float:
    """The sample variance of the logs of the estimates that are not 0. It is infinite if there are fewer than two."""
    nonzero = logs[logs > _LOG_OF_ZERO]
    return float(nonzero.var(ddof=1)) if len(nonzero) > 1 else math.inf


def reference_particles(inference: Weighter, settings: Phase2Settings) -> int:
    """The particles of a reference filter, which checks whether a smaller one misses a rare path.

    It is the largest power of two that the checking work allows, or 0 if this kind needs no such check.
    """
    if not inference.traits.fewest_particles:
        return 0
    powers_of_two = (2**power for power in range(_MOST_AUTOMATIC.bit_length()))
    return affordable_particles(inference, settings, _CHECKING_WORK, powers_of_two)


def _misses_paths(evaluator: Evaluator, recipe: Recipe, theta: np.ndarray, logs: np.ndarray, key: int) -> bool:
    """Whether a reference filter finds a likelihood over e times the mean of the estimates with these `logs`.

    If so, the smaller filter misses a rare path in every run, and only seems precise.
    """
    reference = reference_particles(evaluator.inference, recipe.weighting) if recipe.weighting else 0
    if reference < 4 * recipe.particles:
        return False
    reference_logs = evaluator(recipe._replace(particles=reference), np.tile(theta, (_CHECKING_RUNS, 1)), key ^ 2)
    return bool(np.median(reference_logs) > logsumexp(logs) - math.log(len(logs)) + 1)


def _measure_across_posterior(
    evaluator: Evaluator, recipe: Recipe, design_points: np.ndarray, key: int
) -> tuple[np.ndarray, Allocation | None]:
    """Var(log V) at design points of the bulk and the tails, (point,), and the allocation that the bulk suggests."""
    bulk = design_points[:_BULK_POINTS]
    tails = design_points[_BULK_POINTS :: len(design_points) // _TAIL_POINTS + 1]
    logs = evaluator(recipe, np.repeat(np.vstack([bulk, tails]), _RUNS, axis=0), key)
    variances = np.array([_variance(runs) for runs in logs.reshape(-1, _RUNS)])
    z = evaluator.inference.model.parameters.unconstrained(bulk)
    return variances, fit_allocation(z, variances[: len(z)], _RUNS)


def _most_for_tails(weighting: Phase2Settings | None, work: Callable[[int], float], fewest: int) -> float:
    """The number of particles up to which a noisy tail of the posterior may raise the minimum, `fewest`.

    A bootstrap filter can be far noisier off the mode, which makes the weights uneven. A guided filter adapts to θ.
    """
    is_bootstrap = not weighting or weighting.weighting != "psi" or weighting.twisting == "none"
    usual = min(fewest, FEWEST_MIXED_PARTICLES)  # a higher minimum comes from an earlier round
    factor = np.clip(_TAIL_WORK / work(usual), 4, 16) if is_bootstrap else 2
    return max(fewest, usual * factor)


def _candidate_counts(least: float, measured: int) -> list[int]:
    """The numbers of particles to choose from: at least `least`, and not far above that or the number `measured`."""
    most = min(max(4 * measured + 256, 1.2 * least), MOST_PARTICLES)
    counts = sorted({WIDTH * round(2 ** (step / 4)) for step in range(70)})  # whole lanes, four to a doubling
    return [count for count in counts if least <= count <= most] or [measured]


def _tune(
    evaluator: Evaluator,
    weighting: Phase2Settings | None,
    work: Callable[[int], float],
    given: int | str,
    design_points: np.ndarray,
    key: int,
    objective: _Objective,
    fewest: int,
) -> Pilot:
    """The pilot of one `weighting`, or of a noisy L_a if that is None.

    `work(m)` is the cost with m particles. If `given` is "auto", the pilot chooses at least `fewest` particles. If it
    is a number, the pilot only measures the noise, and not even that where it would be expensive.
    """
    mode = design_points[0]
    initial = given if isinstance(given, int) else max(2 * WIDTH, fewest)

    # Measure at the mode, with more and more particles until the measurement can be trusted.
    m = initial
    while True:
        affordable_runs = int(_MEASURING_WORK / work(m))
        if isinstance(given, int) and affordable_runs < 16:
            return Pilot(given, None)
        recipe = Recipe(m, weighting)
        runs = min(max(affordable_runs, 32), 96)
        logs = evaluator(recipe, np.tile(mode, (runs, 1)), key)
        variance_at_mode = _variance(logs)
        zero_share = float(np.mean(~(logs > _LOG_OF_ZERO)))
        if isinstance(given, int) or m >= _MOST_AUTOMATIC:
            break
        if variance_at_mode < 2 and not zero_share and not _misses_paths(evaluator, recipe, mode, logs, key):
            break
        m = min(4 * m, _MOST_AUTOMATIC)
    if not math.isfinite(variance_at_mode):
        return Pilot(m, None, zero_share)

    # For a simulated latent, the noisiest design point raises the minimum, and the typical one the variance.
    variance = variance_at_mode
    allocation = None
    if evaluator.inference.traits.fewest_particles and given == "auto":
        variances, allocation = _measure_across_posterior(evaluator, recipe, design_points, key ^ 1)
        needed_at_worst = max(variances) * m / _LARGEST_WEIGHT_SD**2
        fewest = int(np.clip(needed_at_worst, fewest, _most_for_tails(weighting, work, fewest)))
        variance = float(np.clip(np.median(variances), variance_at_mode, 3 * variance_at_mode))

    def cost(count: int) -> float:
        return work(count) * (1 + objective.penalty * math.expm1(min(variance * m / count, 50)))

    # If m had to grow, then far below it the particles die or the 1 / m law fails.
    least_trusted = m // 2 if m > initial else 0
    least = max(variance * m / objective.largest_sd**2, least_trusted, fewest)
    best = given if isinstance(given, int) else min(_candidate_counts(least, m), key=cost)
    return Pilot(best, math.sqrt(variance_at_mode * m / best), zero_share, cost(best), allocation)


def tune_chain(evaluator: Evaluator, design_points: np.ndarray, seed: int) -> Pilot:
    """The pilot that chooses the particles of a noisy L_a, for a pseudo-marginal Phase 1."""
    inference = evaluator.inference
    return _tune(
        evaluator,
        weighting=None,
        work=inference.approximation_work,
        given=inference.chain_particles,
        design_points=design_points,
        key=root_key(seed, "coarse"),
        objective=_FOR_FIRST_STAGE if inference.settings.sampler == "da" else _FOR_CHAIN,
        fewest=inference.traits.fewest_particles,
    )


def _other_work(inference: Approximator, chain_particles: int) -> float:
    """The work for one accepted draw apart from V: storing it, and evaluating L_a at the proposals that led to it."""
    model = inference.model
    work = _STORING_WORK * model.latent_size * len(model.latent.states) + 2000
    if inference.settings.sampler != "pm":
        # The proposals for each accepted draw. A random walk accepts about 0.234 of them.
        proposals = 1.5 if inference.settings.proposal == "independence" else 4.3
        work += inference.approximation_work(chain_particles) * proposals
    return work


def tune_weighting(
    evaluator: Evaluator,
    settings: Phase2Settings,
    design_points: np.ndarray,
    seed: int,
    chain_particles: int = 0,
    fewest: int = 0,
) -> tuple[Phase2Settings, Pilot]:
    """The settings with `particles` and `twisting` decided, and the pilot of the option that costs least.

    `chain_particles` are those of a noisy L_a, and `fewest` is a minimum for the weighting's.
    """
    inference = evaluator.inference
    given = settings.particles
    other_work = _other_work(inference, chain_particles)
    objective = _FOR_WEIGHTS if inference.settings.sampler == "approximate" else _FOR_CHAIN
    key = root_key(seed, "pilot")

    def draw_work(tried: Phase2Settings, particles: int) -> float:
        return inference.draw_work(tried, particles, other_work)

    best_settings = settings
    best: Pilot | None = None
    for option in inference.pilot_options(settings, design_points):
        work = functools.partial(draw_work, option.chosen if given == "auto" else option.measured)
        if best is not None and best.cost < work(given if isinstance(given, int) else WIDTH):
            continue  # this option would lose even with no noise
        minimum = max(option.fewest_particles, fewest)
        pilot = _tune(evaluator, option.measured, work, given, design_points, key, objective, minimum)
        if best is None or pilot.cost < best.cost:
            best_settings = option.chosen
            best = pilot
    if best is None:  # the kind has nothing to try
        best = Pilot(given if isinstance(given, int) else 1, None)
    return dataclasses.replace(best_settings, particles=best.particles), best
