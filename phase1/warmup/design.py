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
from ismcmc.phase1.warmup.smc import BATCH, Population, drawn_from, temper
from ismcmc.phase1.warmup.tempered_search import modes_of_sample
from ismcmc.storage.records import ProposalRecord

#: Design points of each kind for each parameter. Every point costs two runs of the exact filter.
_POINTS_FOR_A_PARAMETER = 12
#: The most points drawn from the widened target, before the factor `growth`.
_MOST_MEMBERS = 240
#: The most points from each of `_in_tails` and `beyond_frontier`.
_MOST_IN_TAILS = 96
#: The SMC population is this many times the number of members that the design takes from it.
_POPULATION = 2
#: Roughly the evaluations of the target for each member. Only the progress display uses it.
_EVALUATIONS_FOR_A_MEMBER = 9
#: A point in the tails lies between `_NEAREST` and `_FURTHEST` sds from its mode.
_NEAREST = 2.0
_FURTHEST = 12.0
#: In `beyond_frontier`, one point in this many counts as outermost.
_FRONTIER = 25
#: The longest step beyond the outermost points, as a multiple of their distance from the next ones.
_LONGEST_STEP = 3.0
#: The share of the reference density for modes that the last population lacked.
_OTHERS_SHARE = 0.15


class Design(NamedTuple):
    """The design points of one pass, and the shape of the target that they were drawn from."""

    z: np.ndarray  # (point, coordinate): draws from the widened target, and then points in the tails and at modes
    members: int  # how many of the first rows are those draws
    modes: list[Mode]  # of the target
    mixture: ProposalRecord  # fitted to the widened target


def _power(size: int) -> float:
    """The members are draws from the target to this power, so that they reach into its tails."""
    return 1 / (1 + 1.7 / size**0.5)


def _widened(modes: list[Mode], power: float) -> list[Mode]:
    """The modes' normal laws, raised to this power."""
    return [Mode(mode.z, mode.factor / power**0.5, power * mode.log_mass) for mode in modes]


def _in_tails(modes: list[Mode], count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, coordinate): points far out along each axis, with the other coordinates at their conditional means.

    The exact posterior can have a plateau there that the target lacks.
    """
    size = len(modes[0].z)
    reaches = _NEAREST * (_FURTHEST / _NEAREST) ** ((np.arange(count) + rng.random(count)) / count)
    points = []
    for number, reach in enumerate(reaches):
        z, factor, _ = modes[number // (2 * size) % len(modes)]
        axis = number // 2 % size
        points.append(z + (-1) ** number * reach * (factor @ factor[axis]) / np.linalg.norm(factor[axis]))
    return np.array(points)


def beyond_frontier(estimates: ExactEstimates, rng: np.random.Generator) -> np.ndarray:
    """(point, coordinate): points extrapolated beyond those at which the exact posterior is known to be high.

    For each end of each axis, the step is from the next-outermost of the high points towards the outermost. That
    follows a curved ridge further than the target does. There are no rows if too few estimates are high.
    """
    size = estimates.z.shape[1]
    z = estimates.z[estimates.exact > estimates.exact.max(initial=-np.inf) - (4 + size / 2)]
    count = min(_POINTS_FOR_A_PARAMETER * size, _MOST_IN_TAILS)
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


def _modes_of_target(population: Population, laws: list[Mode], power: float) -> list[Mode]:
    """The target's modes, heaviest first, from a population on target^power and the normal `laws` of its clusters."""
    owners = nearest(laws, population.z)
    modes = []
    for index in np.unique(owners):
        factor = power**0.5 * laws[index].factor
        highest_log_density = population.log_target[owners == index].max() / power
        modes.append(Mode(laws[index].z, factor, laplace_mass(highest_log_density, factor)))
    return ranked(modes)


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
    """A design for `target`, from a population tempered from `reference`, or else from about the supposed `modes`.

    `others` are modes that the target is thought to lack; the design visits them too. `growth` multiplies the number of
    members.
    """
    size = len(parameters.free)
    power = _power(size)
    count = round(growth * min(_POINTS_FOR_A_PARAMETER * (size + 1), _MOST_MEMBERS))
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
    found = _modes_of_target(population, laws, power)
    members = rng.permutation(np.unique(population.z, axis=0))[:count]
    in_tails = _in_tails(found, min(_POINTS_FOR_A_PARAMETER * size * len(found), _MOST_IN_TAILS), rng)
    z = np.vstack([members, in_tails, *(mode.z for mode in candidates)])
    return Design(z, len(members), found, fit_proposal(population.z, laws, rng))
