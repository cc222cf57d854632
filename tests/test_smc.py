"""The parts of the warm-up, on densities whose answers are known."""

import numpy as np
import pytest
from scipy import special, stats
from support import TOLERANCE

from ismcmc.inference.modes import Mode
from ismcmc.models.parameters.vector import Domain, Parameters
from ismcmc.phase1.proposal.densities import mixture_density, new_mixture
from ismcmc.phase1.proposal.mixtures import t_density
from ismcmc.phase1.warmup.adaptation import Budget, Stage, adapt, proposal_fitter
from ismcmc.phase1.warmup.monitor import Monitor
from ismcmc.phase1.warmup.multistart import Optima
from ismcmc.phase1.warmup.optimiser import mode_near, optimise
from ismcmc.phase1.warmup.search import SearchResult
from ismcmc.phase1.warmup.smc import Population, drawn_from, temper
from ismcmc.phase1.warmup.umbrella import NO_UMBRELLA, umbrella_for


def test_tempering_gives_the_mean_the_variance_and_the_normalising_constant():
    def target(z):
        return 7 + stats.norm.logpdf(z, [3, -2, 0], [0.05, 0.5, 2]).sum(axis=1)

    found = []
    for seed in range(16):
        rng = np.random.default_rng(seed)
        population = drawn_from(t_density(np.zeros(3), 5 * np.eye(3)), 1000, target, rng)
        temper(population, proposal_fitter(SearchResult([Mode(np.zeros(3), np.eye(3), 0)]), np.zeros(3, bool), rng))
        found.append([population.z[:, 0].mean(), population.z[:, 1].var(), population.log_marginal_likelihood])
    errors = np.std(found, axis=0, ddof=1) / 4
    assert (np.abs(np.mean(found, axis=0) - [3, 0.25, 7]) < TOLERANCE * errors).all()
    assert (errors < [0.002, 0.01, 0.1]).all()


def test_the_moves_keep_the_target():
    rng, count = np.random.default_rng(0), 20_000
    population = drawn_from(t_density(np.zeros(1), np.eye(1), 8), count, lambda z: stats.t.logpdf(z[:, 0], 8), rng)
    population.raise_power()
    before = population.z.copy()
    population.move(t_density(np.ones(1), 2 * np.eye(1)) | {"directions": [[1.0]]}, most=3)
    assert population.power == 1 and np.mean(population.z != before) > 0.9
    assert stats.kstest(population.z[:, 0], stats.t(8).cdf).pvalue > 1e-4


def test_a_walk_where_the_reference_is_thin_keeps_the_target():
    """The target has heavier tails than the reference, so those who walk are in its tails."""
    rng, law = np.random.default_rng(0), stats.t(3)
    start = law.rvs((15_360, 1), random_state=rng)
    population = Population(lambda z: law.logpdf(z[:, 0]), lambda z: stats.norm.logpdf(z[:, 0]), start, rng)
    population.power = 1.0
    population.walk_where_thin(lambda z: np.ones((1, 1)))
    is_moved = population.z[:, 0] != start[:, 0]
    assert 900 < is_moved.sum() <= 960 and np.abs(start[is_moved]).min() > 2.7
    edge = np.sort(np.abs(start[:, 0]))[-960]
    assert stats.kstest(np.abs(population.z[is_moved, 0]), lambda x: 1 - law.sf(x) / law.sf(edge)).pvalue > 1e-4


@pytest.mark.parametrize("size", [1, 5, 30])
def test_the_optimiser_finds_a_normal_law_from_far_away_whatever_its_scales(size):
    rng = np.random.default_rng(size)
    factor = 10 ** rng.uniform(-3, 3, (size, 1)) * (np.tril(rng.normal(0, 0.3, (size, size)), -1) + np.eye(size))
    mean, inverse = rng.normal(size=size), np.linalg.inv(factor)

    def density(z):
        return -0.5 * (((z - mean) @ inverse.T) ** 2).sum(axis=1)

    ends, logs = optimise(density, mean + 30 * rng.normal(size=(8, size)) @ factor.T)
    assert logs.min() > -0.5
    mode = mode_near(density, ends[0], logs[0])[0]
    np.testing.assert_allclose(inverse @ mode.factor, np.eye(size), atol=0.01)
    assert mode.log_mass == pytest.approx(size / 2 * np.log(2 * np.pi) + np.linalg.slogdet(factor)[1], abs=0.05)


@pytest.mark.parametrize("seed", range(5))
def test_an_optimum_where_the_density_jumps_has_a_normal_law(seed):
    point = np.random.default_rng(seed).normal(size=2)

    def density(z):
        return np.where((z == point).all(axis=1), 0.0, -2.0 - ((z - point) ** 2).sum(axis=1))

    mode = mode_near(density, point, 0.0)[0]
    assert (np.diag(mode.factor) >= np.spacing(1.0)).all()
    assert np.isfinite([mode.log_mass, *mode.squared_distances(np.ones((1, 2)))]).all()


def test_optima_are_counted_once_and_call_for_more_starts():
    optima = Optima(lambda z: (-2 * (z**2 - 4) ** 2).sum(axis=1))
    optima.add(np.random.default_rng(0).normal(0, 3, (64, 3)), 64)
    assert sorted(np.round(mode.z, 1).tolist() for mode in optima.modes) == [
        [x, y, z] for x in (-2, 2) for y in (-2, 2) for z in (-2, 2)
    ]
    assert optima.starts_lacking(4, 1) < 0 < optima.starts_lacking(len(optima), 1)


@pytest.mark.parametrize("seed", range(3))
def test_a_mode_against_a_wall_keeps_its_mass(seed):
    """The likelihood is 0 beyond the wall. The two modes have equal mass, which Laplace's law gives only roughly."""

    def density(z):
        cut = stats.truncnorm(0.5, np.inf, -0.5).logpdf(z).sum(axis=1)
        return np.where((z > 10).all(axis=1), stats.norm(20).logpdf(z).sum(axis=1), cut)

    optima = Optima(density)
    optima.add(np.random.default_rng(seed).uniform(0, 4, (16, 3)) + np.repeat([0, 17], 8)[:, None], 16)
    masses = [max(mode.log_mass for mode in optima.modes if (mode.z[0] > 10) == is_far) for is_far in (False, True)]
    assert abs(masses[0] - masses[1]) < 4


def test_the_chance_of_leaving_is_that_of_metropolis_and_hastings():
    rng = np.random.default_rng(0)
    at_draws, at_members = np.append(rng.normal(size=300), -np.inf), rng.normal(1, 2, 50)
    stage = Stage(at_draws, at_members[:, None], at_members, NO_UMBRELLA, 0)
    expected = np.minimum(np.exp(at_draws - at_members[:, None]), 1).mean(axis=1)
    np.testing.assert_allclose(stage.leaving_chances, expected)


def test_the_umbrella_favours_a_long_tail_and_not_a_normal_one():
    rng = np.random.default_rng(0)
    z = rng.standard_normal((50_000, 2))
    z[:1000, 1] = rng.uniform(-40, 0, 1000)
    assert np.exp(umbrella_for(z, np.array([True, False])).log_factor(z)).mean() < 1.05
    factors = np.exp(umbrella_for(z, np.array([True, True])).log_factor(z))
    assert factors.mean() < 1.61 and factors[:1000].sum() > 0.25 * factors.sum()


@pytest.mark.parametrize("seed", range(4))
def test_the_proposal_covers_both_arms_of_a_bent_ridge(seed):
    """Two log sds of which the data know the sum of squares, and 15 others. The search gave only the bend."""

    def target(z):
        with np.errstate(over="ignore"):
            variances = np.exp(2 * z[:, :2]).sum(axis=1)
        return -0.5 * ((variances**0.5 - 1) / 0.04) ** 2 + z[:, :2].sum(axis=1) - 0.5 * (z[:, 2:] ** 2).sum(axis=1)

    rng, factor = np.random.default_rng(seed), np.eye(17)
    factor[:2, :2] = [[0.3, 0], [-0.3, 0.08]]
    found = SearchResult([Mode(np.append([-0.35, -0.35], np.zeros(15)), factor, 0)])
    priors = {f"p{i}": "halfnormal(1)" if i < 2 else "normal(0, 1)" for i in range(17)}
    parameters = Parameters(priors, dict.fromkeys(priors, Domain()))
    proposal, stages = adapt(target, found, parameters, Budget(1e3, 1000), rng, Monitor())

    angles, radii = rng.uniform(0, np.pi / 2, 4000), rng.normal(1, 0.04, 4000)
    z = np.column_stack([np.log(radii * np.cos(angles)), np.log(radii * np.sin(angles)), rng.normal(size=(4000, 15))])
    log_evidence = np.log(np.pi / 2 * 0.04) + 8 * np.log(2 * np.pi)
    assert special.expit(target(z) - mixture_density(new_mixture(**proposal), z) - log_evidence - 5).mean() < 0.02
    assert abs(stages[-1].log_marginal_likelihood - log_evidence) < TOLERANCE * stages[-1].log_marginal_likelihood_error
