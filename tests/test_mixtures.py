"""The independence proposal: its density is that of its draws, and its fit follows an awkward sample."""

import numpy as np
import pytest
from scipy import special, stats
from support import TOLERANCE

from ismcmc.phase1.proposal.densities import mixture_density, mixture_draws, new_mixture, step_rows
from ismcmc.phase1.proposal.em import fit_components
from ismcmc.phase1.proposal.mixtures import effective_points, fit_mixture, joined, t_density

BOX_COX = {
    "weights": [1.0],
    "dfs": [20],
    "means": [[0.0, 0.2]],
    "factors": [[[0.3, 0.0], [0.1, 0.4]]],
    "scales": [0],
    "powers": [[0.3, -0.2]],
    "origins": [[-0.5, 0.3]],
}


def skewed_sample(rng, count):
    """The log of a half-normal, and a normal that depends on it."""
    first = np.log(np.abs(rng.standard_normal(count)))
    return np.column_stack([first, rng.normal(np.exp(first), 0.3)])


def fitted(rng):
    return joined([fit_mixture(skewed_sample(rng, 2000), rng), t_density(np.array([-3.0, 2]), np.eye(2))], [9, 1])


@pytest.mark.parametrize("make", [fitted, lambda rng: BOX_COX], ids=["normal scores", "Box-Cox"])
def test_the_density_is_that_of_the_draws(make):
    mixture, count = new_mixture(**make(np.random.default_rng(0))), 40_000
    z, log_densities = mixture_draws(mixture, count, 1)
    np.testing.assert_allclose(log_densities, mixture_density(mixture, z))
    for low, high in (([-1, 0], [0, 1]), ([-8, -1], [-1, 0.5]), ([0, 0.5], [2, 4])):
        edges = np.linspace(low, high, 401).T
        grid = np.stack(np.meshgrid(*(edges[:, 1:] + edges[:, :-1]) / 2), -1).reshape(-1, 2)
        mass = np.exp(mixture_density(mixture, grid)).mean() * np.subtract(high, low).prod()
        seen = ((z > low) & (z < high)).all(axis=1).mean()
        assert abs(seen - mass) < TOLERANCE * (mass * (1 - mass) / count) ** 0.5


def test_a_plain_component_is_scipys_t():
    rng = np.random.default_rng(1)
    mean, factor, z = rng.normal(size=7), np.tril(rng.normal(size=(7, 7)), -1) + np.eye(7), rng.normal(size=(20, 7))
    expected = stats.multivariate_t(mean, factor @ factor.T, df=6).logpdf(z)
    np.testing.assert_allclose(mixture_density(new_mixture(**t_density(mean, factor, 6)), z), expected)


@pytest.mark.parametrize("law", [stats.gumbel_l(1e6, 0.01), stats.uniform(-12, 11), stats.t(3)])
def test_a_product_of_awkward_marginals_needs_no_more_than_their_scores(law):
    """The divergence of the fit from ten such coordinates is under a third of the best normal law's."""
    rng = np.random.default_rng(2)
    points, new = law.rvs((2, 4000, 10), random_state=rng)
    exact = law.logpdf(new).sum(axis=1)
    plain = np.mean(exact - stats.norm(law.mean(), law.std()).logpdf(new).sum(axis=1))
    assert np.mean(exact - mixture_density(new_mixture(**fit_mixture(points, rng)), new)) < plain / 3


def test_a_narrow_ridge_is_not_bent():
    rng = np.random.default_rng(3)
    factor = np.array([[1, 0], [-1, 1e-5]])
    points, new = rng.standard_normal((2, 2000, 2)) @ factor.T
    exact = stats.norm.logpdf(np.linalg.solve(factor, new.T)).sum(axis=0) - np.log(1e-5)
    assert np.mean(exact - mixture_density(new_mixture(**fit_mixture(points, rng)), new)) < 0.15


def test_the_components_differ_in_the_coordinates_that_need_it():
    """Two of 30 lie on a parabola. No single normal law comes within log(√2 / 0.2) of that."""
    rng = np.random.default_rng(4)
    points = rng.standard_normal((6000, 30))
    points[:, 17] = points[:, 23] ** 2 + 0.2 * points[:, 17]
    weights, means, factors = fit_components(points[:4000], 4000, rng)
    new = points[4000:]
    logs = [stats.multivariate_normal(m, f @ f.T).logpdf(new) for m, f in zip(means, factors, strict=True)]
    exact = stats.norm.logpdf(np.delete(new, 17, 1)).sum(axis=1) + stats.norm.logpdf(new[:, 17], new[:, 23] ** 2, 0.2)
    assert np.mean(exact - special.logsumexp(logs, axis=0, b=weights[:, None])) < np.log(2**0.5 / 0.2) / 2


def test_copies_of_a_few_points_give_no_fit():
    rng = np.random.default_rng(5)
    points = rng.standard_normal((6, 3)).repeat(100, axis=0)
    assert effective_points(points) == pytest.approx(6)
    assert fit_mixture(points, rng) is None


def test_the_steps_of_the_walk_are_symmetric_and_along_its_directions():
    z, out = np.ones((20_000, 2)), np.empty((20_000, 2))
    step_rows(np.array([[1.0, 2], [0, 3]]), 1, np.zeros(1, np.uint64), z, out)
    steps = out - z
    is_first = steps[:, 0] != 0
    np.testing.assert_allclose(steps[is_first, 1], 2 * steps[is_first, 0], atol=1e-12)
    assert abs(is_first.mean() - 0.5) < TOLERANCE * 0.5 / len(z) ** 0.5
    assert stats.ks_2samp(steps[::2, 1], -steps[1::2, 1]).pvalue > 1e-4
