"""Design points: where the exact likelihood is estimated, to test a target and to fit the surrogate."""

import math
from typing import NamedTuple

import numpy as np

from ismcmc.base.errors import RunError
from ismcmc.inference.modes import Mode, laplace_mass, nearest, ranked
from ismcmc.models.parameters.vector import Parameters
from ismcmc.phase1.density import LogDensity
from ismcmc.phase1.proposal.directions import walk_directions
from ismcmc.phase1.proposal.mixtures import about_modes, fit_proposal, joined, with_directions
from ismcmc.phase1.surrogate.estimates import ExactEstimates
from ismcmc.phase1.warmup.monitor import Monitor
from ismcmc.phase1.warmup.smc import BATCH, drawn_from, temper
from ismcmc.phase1.warmup.tempered_search import modes_of_sample
from ismcmc.storage.records import ProposalRecord

_FOR_A_PARAMETER, _MOST_MEMBERS, _MOST_IN_TAILS = 12, 240, 96
_POPULATION = 2  # times the members that are taken from it
_EVALUATIONS_FOR_A_MEMBER = 9  # about
_NEAREST, _FURTHEST = 2.0, 12.0  # sds from the mode, of a point in the tails
_FRONTIER, _LONGEST_STEP = 25, 3.0  # one point in so many is outermost; a step over their lead on the next
_OTHERS_SHARE = 0.15  # of the reference, for the modes that the last population lacked


class Design(NamedTuple):
    z: np.ndarray  # the members, and then the points in the tails
    members: int
    modes: list[Mode]  # of the target
    mixture: ProposalRecord  # like the widened target


def _power(size: int) -> float:
    """The members are draws from the target to this power, so that they reach into its tails."""
    return 1 / (1 + 1.7 / size**0.5)


def _widened(modes: list[Mode], power: float) -> list[Mode]:
    return [Mode(mode.z, mode.factor / power**0.5, power * mode.log_mass) for mode in modes]


def _in_tails(modes: list[Mode], count: int, rng: np.random.Generator) -> np.ndarray:
    """Far out along each parameter, with the others at their conditional means. A target can hide a plateau there."""
    size = len(modes[0].z)
    reaches = _NEAREST * (_FURTHEST / _NEAREST) ** ((np.arange(count) + rng.random(count)) / count)
    points = []
    for number, reach in enumerate(reaches):
        z, factor, _ = modes[number // (2 * size) % len(modes)]
        axis = number // 2 % size
        points.append(z + (-1) ** number * reach * (factor @ factor[axis]) / np.linalg.norm(factor[axis]))
    return np.array(points)


def beyond_frontier(estimates: ExactEstimates, rng: np.random.Generator) -> np.ndarray:
    """Points beyond those at which the exact posterior is high, in the directions that the outermost of those take.

    They follow a curved ridge further than the target does.
    """
    size = estimates.z.shape[1]
    z = estimates.z[estimates.exact > estimates.exact.max(initial=-np.inf) - (4 + size / 2)]
    count = min(_FOR_A_PARAMETER * size, _MOST_IN_TAILS)
    outermost = max(len(z) // _FRONTIER, 3)
    if len(z) < 3 * outermost:
        return np.zeros((0, size))
    points = []
    for number in range(count):
        order = np.argsort((-1) ** number * z[:, number // 2 % size], kind="stable")
        outer = z[order[:outermost]]
        inner = z[order[outermost : 3 * outermost]]
        start = outer[rng.integers(outermost, size=2)].mean(axis=0)
        points.append(start + rng.uniform(0.5, _LONGEST_STEP) * (outer.mean(axis=0) - inner.mean(axis=0)))
    return np.array(points)


def design_for(
    target: LogDensity,
    modes: list[Mode],
    others: list[Mode],
    reference: ProposalRecord | None,
    growth: float,
    parameters: Parameters,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Design:
    """From a population that is tempered from the `reference`, or else from about the target's supposed `modes`.

    The `others` are modes that it is not supposed to have. The number of points is `growth` times the least.
    """
    size = len(parameters.free)
    power = _power(size)
    count = round(growth * min(_FOR_A_PARAMETER * (size + 1), _MOST_MEMBERS))
    candidates = _widened([*modes, *others], power)
    reference = reference or about_modes(candidates[: len(modes)])
    if others:
        reference = joined([reference, about_modes(candidates[len(modes) :])], [1 - _OTHERS_SHARE, _OTHERS_SHARE])

    def fit(sample: np.ndarray) -> ProposalRecord:
        laws = modes_of_sample(sample, candidates, 0.0)
        return with_directions(fit_proposal(sample, laws, rng), sample, laws, parameters.is_bounded, rng)

    drawn = BATCH * math.ceil(_POPULATION * count / BATCH)
    monitor.begin("choosing design points", _EVALUATIONS_FOR_A_MEMBER * drawn)
    population = drawn_from(reference, drawn, lambda z: power * target(z), rng, parameters)
    if not population.is_alive:
        raise RunError("The approximate likelihood is 0 all about its mode. Give phase1.learn = false.")
    temper(population, fit)
    population.move(fit(population.z), most=1)
    population.walk_where_thin(lambda z: walk_directions(z, nearest(candidates, z), parameters.is_bounded, rng))

    laws = modes_of_sample(population.z, candidates, 0.0)
    owners = nearest(laws, population.z)
    found = []
    for index in np.unique(owners):
        factor = power**0.5 * laws[index].factor
        top = population.log_target[owners == index].max() / power
        found.append(Mode(laws[index].z, factor, laplace_mass(top, factor)))
    found = ranked(found)
    members = rng.permutation(np.unique(population.z, axis=0))[:count]
    in_tails = _in_tails(found, min(_FOR_A_PARAMETER * size * len(found), _MOST_IN_TAILS), rng)
    z = np.vstack([members, in_tails, *(mode.z for mode in candidates)])
    return Design(z, len(members), found, fit_proposal(population.z, laws, rng))
