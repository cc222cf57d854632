"""What a warm-up takes from an earlier run of the same model: its modes, its posterior and its surrogate."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ismcmc.base.special import logsumexp
from ismcmc.inference.evaluation import Evaluator
from ismcmc.inference.modes import Mode, is_known, stored_modes, weighty
from ismcmc.phase1.adaptation import proposal_fitter
from ismcmc.phase1.exploration import modes_of_sample
from ismcmc.phase1.learning import ExactPosterior, Lesson
from ismcmc.phase1.mixtures import Record
from ismcmc.phase1.search import Found
from ismcmc.phase1.smc import BATCH, drawn_from, temper
from ismcmc.phase1.start import Start
from ismcmc.phase1.target import ChainPlan, chain_target

_LEAST_EFFICIENCY = 0.35  # of weighting from the surrogate's posterior to the exact one
_EXACT_POINTS, _HEADROOM = 64, 1e4


class StaleError(Exception):
    """The earlier run is no guide. Its text says why."""


class Earlier(NamedTuple):
    start: Start
    fit: Record  # a mixture like the law of its chains
    particles: int  # of its weighting

    @property
    def modes(self) -> list[Mode]:
        """Of L_a without the surrogate."""
        return stored_modes({"z": self.start.z, "modes": self.start.unlearned or self.start.modes})


def _efficiency(log_weights: np.ndarray) -> float:
    """The share of a sample that weighting would keep, from two independent estimates of each weight: (2, point).

    Their product has the mean of the weight's square, without the noise of the estimates.
    """
    log_mean = logsumexp(log_weights) - math.log(log_weights.size)
    log_square = logsumexp(log_weights.sum(axis=0)) - math.log(log_weights.shape[1])
    return float(np.exp(2 * log_mean - log_square)) if log_square > -np.inf else 0.0


def kept_surrogate(
    evaluator: Evaluator, earlier: Earlier, found: Found, exact: ExactPosterior, rng: np.random.Generator
) -> Lesson:
    """The earlier surrogate, if L_a has no new mode and exact estimates bear it out on the new data.

    They are made at a population that is tempered from the earlier posterior.
    """
    if not all(is_known(mode, earlier.modes) for mode in weighty(found.modes)):
        raise StaleError("the posterior has moved too far, or has a new mode")
    learned, modes = earlier.start.learned, stored_modes(vars(earlier.start))
    # New rows shift the whole log posterior, and so the cap that guards a surrogate which is added to log L_a.
    uncapped = learned if learned["alone"] else learned | {"power": 1.0, "top": learned["top"] + _HEADROOM}
    start = dataclasses.replace(earlier.start, learned=uncapped, log_inflation=None)
    target = chain_target(ChainPlan(evaluator.inference, start, 0, None, None), evaluator, rng)
    population, parameters = drawn_from(earlier.fit, 4 * BATCH, target, rng), evaluator.inference.model.parameters
    if not population.is_alive:
        raise StaleError("the posterior has moved too far")
    temper(population, proposal_fitter(Found(modes), parameters.is_bounded, rng))

    rows = rng.choice(len(population.z), _EXACT_POINTS, replace=False)
    estimates = exact(population.z[rows], min(earlier.particles, exact.most_particles))
    if _efficiency(estimates - population.log_target[rows]) < _LEAST_EFFICIENCY:
        raise StaleError("its approximation does not fit the new data")
    if not learned["alone"]:
        learned = learned | {"top": float(population.log_target.max())}
    moved = modes_of_sample(population.z, modes, population.log_evidence)
    design_points = parameters.unconstrained(np.array(earlier.start.probes[1:]))
    return Lesson(learned, moved, population.z[population.log_target.argmax()], design_points)
