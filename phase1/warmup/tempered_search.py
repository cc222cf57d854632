"""A population that is tempered from the prior, and the clusters that it ends in."""

import contextlib
import math
from collections.abc import Sequence

import numpy as np

from ismcmc.inference.evaluation import Evaluator, Recipe
from ismcmc.inference.interfaces import Inference
from ismcmc.inference.modes import Mode, nearest, ranked, separate_modes
from ismcmc.phase1.density import Density, approximate_posterior
from ismcmc.phase1.proposal.em import fit_components, moments
from ismcmc.phase1.proposal.mixtures import effective_points, fit_mixture, mixture_about, with_directions
from ismcmc.phase1.warmup.initial_points import dispersed_points, prior_draws
from ismcmc.phase1.warmup.monitor import Monitor
from ismcmc.phase1.warmup.smc import BATCH, Population

#: The work allowed for the population of the search's first round (about 0.1 s of a core). It doubles each round.
_FIRST_WORK = 1e8
#: The work of proposing and accepting one move of one member, beside its likelihood.
_EVALUATION_OVERHEAD = 3000
#: The fewest members for each parameter that make a population worth running, and the most in the first round.
_MEMBERS_FOR_A_PARAMETER = (32, 128)
#: The most members in any round at an effort of 1, unless L_a is noisy.
_MOST_MEMBERS = 3072
#: If L_a is positive at less than this share of the prior's draws, the population starts from `dispersed_points`.
_FEWEST_ALIVE = 0.25
#: The factor on a filter's particles while those points are chosen, so that fewer of its estimates are 0.
_FOR_SURVIVAL = 4
#: The particles of a noisy L_a at the power 0, where its noise matters least.
_FIRST_PARTICLES = 32
#: The particles are doubled when the sd of power × log L_a exceeds this.
_LARGEST_NOISE = 1.5


def _most_moves(size: int) -> int:
    """The most moves of the population at each power, for `size` parameters."""
    return 2 + size // 2


def _evaluations_of_a_member(size: int) -> float:
    """Roughly the evaluations that tempering makes for one member: the number of powers times the moves at each."""
    return 5 * math.sqrt(size) * _most_moves(size)


def affordable_members(inference: Inference, number: int, effort: float) -> int:
    """The size of the population in round `number` of the search, from 0; or 0 if too few are affordable."""
    size = len(inference.model.parameters.free)
    fewest, most = (each * size for each in _MEMBERS_FOR_A_PARAMETER)
    if inference.is_noisy:
        return BATCH * math.ceil(effort * fewest * 2 ** max(number - 1, 0) / BATCH)
    work = inference.traits.search_slowness * inference.approximation_work()
    member_work = _evaluations_of_a_member(size) * (work + _EVALUATION_OVERHEAD)
    affordable = effort * _FIRST_WORK * 2**number / member_work
    if affordable < max(fewest, BATCH):
        return 0
    return BATCH * math.ceil(min(affordable, effort * most * 2**number, effort * _MOST_MEMBERS) / BATCH)


def _has_enough_particles(population: Population, posterior: Density, most: int) -> bool:
    """Double the particles if their noise would swamp the tempered likelihood, as SMC² does.

    Returns False if more are needed and they have already reached `most`.
    """
    if population.power * population.estimate_again() > _LARGEST_NOISE:
        if posterior.recipe.particles >= most:
            return False
        posterior.recipe = Recipe(2 * posterior.recipe.particles)
    return True


def _law_of(population: Population, fallback: np.ndarray) -> Mode:
    """The population's mean and covariance. `fallback` is the Cholesky factor to use if that is singular."""
    try:
        return Mode(*moments(population.z), population.log_marginal_likelihood)
    except np.linalg.LinAlgError:
        return Mode(population.z.mean(axis=0), fallback, population.log_marginal_likelihood)


def tempered_from_prior(
    evaluator: Evaluator, count: int, rng: np.random.Generator, monitor: Monitor
) -> tuple[Population, list[Mode]]:
    """Temper `count` draws from the prior. Returns the population, and its normal law at each earlier power.

    The population stops short of the power 1 if L_a is 0 at every member, or too noisy even with the most particles.
    """
    parameters = evaluator.inference.model.parameters
    is_noisy = evaluator.inference.is_noisy
    laws = list[Mode]()
    posterior = approximate_posterior(evaluator, rng, searching=True)
    monitor.begin(f"tempering {count} draws from the prior", count * _evaluations_of_a_member(len(parameters.free)))
    most_particles = posterior.recipe.particles
    posterior.recipe = posterior.recipe._replace(particles=_FIRST_PARTICLES)
    population = Population(posterior, posterior.log_prior, prior_draws(parameters, rng, count), rng, parameters)
    if np.mean(population.log_target > -np.inf) < _FEWEST_ALIVE:
        posterior.recipe = posterior.recipe._replace(particles=_FOR_SURVIVAL * most_particles)
        points = dispersed_points(posterior, parameters, rng, count)[0]
        population = Population(posterior, posterior.log_prior, points, rng, parameters)
        posterior.recipe = posterior.recipe._replace(particles=most_particles)
    law = _law_of(population, np.diag(population.z.std(axis=0)))
    while population.is_alive and population.power < 1:
        laws.append(law)
        population.raise_power()
        law = _law_of(population, law.factor)
        mixture = fit_mixture(population.z, rng) or mixture_about(law)
        proposal = with_directions(mixture, population.z, [law], parameters.is_bounded, rng)
        has_enough = not is_noisy or _has_enough_particles(population, posterior, most_particles)
        population.move(proposal, _most_moves(len(law.z)))
        if not has_enough:
            break
    return population, laws


def _clusters(z: np.ndarray, rng: np.random.Generator) -> list[Mode]:
    """The components of a normal mixture fitted to the rows of z; none if their covariance is singular."""
    try:
        components = fit_components(z, effective_points(z), rng)
    except np.linalg.LinAlgError:
        return []
    return [Mode(mean, factor, math.log(weight)) for weight, mean, factor in zip(*components, strict=True)]


def best_of_each_cluster(population: Population, rng: np.random.Generator) -> np.ndarray:
    """(cluster, coordinate): the member with the highest log density in each cluster of the population."""
    clusters = _clusters(population.z, rng)
    owners = nearest(clusters, population.z) if clusters else np.zeros(len(population.z), int)
    order = np.argsort(-population.log_target, kind="stable")
    return population.z[order[np.unique(owners[order], return_index=True)[1]]]


def modes_of_sample(z: np.ndarray, clusters: Sequence[Mode], log_mass: float) -> list[Mode]:
    """The modes of the sample z, heaviest first, which share the total `log_mass` by their numbers of points.

    Clusters with no valley of the density between them are merged. Each mode has the mean and covariance of its points,
    or its cluster's covariance if the points are too few.
    """
    owners = separate_modes(clusters, z, np.ones(len(z)))
    modes = []
    for owner in np.unique(owners):
        points = z[owners == owner]
        mean = points.mean(axis=0)
        factor = clusters[owner].factor
        if effective_points(points) > 3 * len(mean):
            with contextlib.suppress(np.linalg.LinAlgError):
                mean, factor = moments(points)
        modes.append(Mode(mean, factor, log_mass + math.log(len(points) / len(z))))
    return ranked(modes)


def modes_of_populations(populations: list[Population], laws: Sequence[Mode], rng: np.random.Generator) -> list[Mode]:
    """The modes of all the populations pooled, heaviest first. The last of `laws` serves if clustering fails."""
    if not populations:
        return []
    z = np.vstack([population.z for population in populations])
    return modes_of_sample(z, _clusters(z, rng) or laws[-1:], populations[-1].log_marginal_likelihood)
