"""The draws on lanes against SciPy: the whole law, the far tails and the edges."""

import math

import numpy as np
import pytest
from scipy import stats

import ismcmc
from ismcmc.compiler.decorators import Kernel, inline
from ismcmc.compiler.lanes import spread
from ismcmc.compiler.structs import call
from ismcmc.compiler.views import Lanes1, Lanes2, lanes_array
from ismcmc.kernels.random.generator import generator_on
from ismcmc.kernels.random.samplers import Samplers, new_samplers
from ismcmc.kernels.random.streams import new_noise, reseed

WAYS = ["binomial", "by_odds", "poisson", "gamma", "normal", "uniform", "exponential", "lognormal", "t", "nbinom"]
SMALL_CHANCE = 1e-5


@inline
def one(rng, way, a, b):
    if way == 0:
        return rng.binomial(a, b)
    if way == 1:
        return call(rng.binomials_by_odds, rng.noise, a, b / (1 - b), math.log1p(-b))
    if way == 2:
        return rng.poisson(a)
    if way == 3:
        return rng.gamma(shape=a, scale=b)
    if way == 4:
        return rng.normal(a, b)
    if way == 5:
        return rng.uniform(a, b)
    if way == 6:
        return rng.exponential(a)
    if way == 7:
        return rng.lognormal(a, b)
    return rng.standard_t(a) if way == 8 else rng.negative_binomial(a, b)


def _fill(rng: Samplers, way: int, given: Lanes1, out: Lanes1) -> None:
    reseed(rng.noise, 1)
    for row in range(len(out)):
        out[row] = one(rng, way, given[0], given[1])


def _split(rng: Samplers, n: float, rates: Lanes1, out: Lanes2) -> None:
    reseed(rng.noise, 1)
    for row in range(len(out)):
        counts = ismcmc.euler_multinomial(rng, spread(n), (rates[0], 0, rates[1], rates[2]), 0.5)
        scalar = ismcmc.euler_multinomial(
            generator_on(rng.noise.stream), n, (rates[0, 0], 0, rates[1, 0], rates[2, 0]), 0.5
        )
        for j in range(4):
            out[row, j] = counts[j]
            out[row, j, 0] = scalar[j]


fill, split = (Kernel(function, cache=False, from_python=True) for function in (_fill, _split))


def drawn(way, a, b=0.0, rows=500_000):
    given, out = lanes_array(2), lanes_array(rows)
    given[0], given[1] = a, b
    fill(new_samplers(new_noise()), WAYS.index(way), given, out)
    return out


def assert_follows(draws, law):
    """Pearson's test, on bins that narrow into both tails until some five draws are expected in the last."""
    tail = np.geomspace(5 / draws.size, 0.02, 12)
    edges = np.unique([*law.ppf([*tail, *np.linspace(0.03, 0.97, 200)]), *law.isf(tail)])
    edges = edges[(edges > 1e-300) | (edges <= 0) & (law.cdf(edges) > 0)]
    expected = draws.size * np.diff([0, *law.cdf(edges), 1])
    found = np.bincount(np.searchsorted(edges, draws.ravel()), minlength=len(expected))
    assert not found[expected == 0].any()
    kept = expected > 0.5
    assert stats.chi2.sf(((found - expected)[kept] ** 2 / expected[kept]).sum(), kept.sum() - 1) > SMALL_CHANCE
    for count, mean in zip(found[[0, 1, -2, -1]], expected[[0, 1, -2, -1]], strict=True):
        assert min(stats.poisson.cdf(count, mean), stats.poisson.sf(count - 1, mean)) > SMALL_CHANCE / 10


@pytest.mark.parametrize("way", ["binomial", "by_odds"])
@pytest.mark.parametrize(
    ("n", "p"),
    [(1, 0.3), (5, 0.5), (20, 0.97), (96, 0.5), (97, 0.5), (700, 0.02), (1000, 0.0479), (1000, 0.0481), (300, 0.7),
     (10**6, 0.3), (10**12, 3e-12), (10**12, 1e-10), (10**13, 0.4), (10**9, 1 - 2e-8)],
)  # fmt: skip
def test_binomials(way, n, p):
    assert_follows(drawn(way, n, p), stats.binom(n, p))


@pytest.mark.parametrize("mean", [1e-4, 0.7, 9, 47.9, 48.1, 300, 1e5, 1e9])
def test_poissons(mean):
    assert_follows(drawn("poisson", mean), stats.poisson(mean))


@pytest.mark.parametrize(
    ("way", "a", "b", "law"),
    [
        *(("gamma", shape, 2.5, stats.gamma(shape, scale=2.5)) for shape in (0.003, 0.36, 0.999, 1, 3.2, 500)),
        ("gamma", 1e12, 1, stats.norm(1e12, 1e6)),  # SciPy's gamma loses its tails here; the skewness is 2e-6
        ("normal", 3, 2, stats.norm(3, 2)),
        ("uniform", -1, 4, stats.uniform(-1, 5)),
        ("exponential", 3, 0, stats.expon(scale=3)),
        ("lognormal", 1, 0.5, stats.lognorm(0.5, scale=math.e)),
        ("t", 2.5, 0, stats.t(2.5)),
        ("nbinom", 1.5, 0.02, stats.nbinom(1.5, 0.02)),
    ],
)
def test_the_other_laws(way, a, b, law):
    assert_follows(drawn(way, a, b), law)


def test_each_lane_follows_its_own_law_whatever_its_neighbours_do():
    n, p = np.array([3, 1e6, 0, 40, 500, np.nan, 2000, 90]), np.array([0.5, 0.2, 0.5, 0.9, 0.01, 0.5, 0.95, 0.5])
    counts, means, gammas = drawn("binomial", n, p), drawn("poisson", n * p), drawn("gamma", n * p / 4, 1)
    for lane in (0, 1, 3, 4, 6, 7):
        assert_follows(counts[:, lane], stats.binom(n[lane], p[lane]))
        assert_follows(means[:, lane], stats.poisson(n[lane] * p[lane]))
        assert_follows(gammas[:, lane], stats.gamma(n[lane] * p[lane] / 4))
    assert abs(np.corrcoef(counts[:, 1], counts[:, 6])[0, 1]) < 4 / len(counts) ** 0.5


@pytest.mark.parametrize(
    ("way", "a", "b", "expected"),
    [
        ("binomial", [0, 0, 7, 7, 7, 7, -2, 7.9], [0.5, np.nan, 0, 1, 1.5, -1, 0.5, 1], [0, 0, 0, 7, 7, 0, 0, 7]),
        ("binomial", [7, np.nan, np.inf, 1e15], [np.nan, 0.5, 0.5, 1e-300], [np.nan, np.nan, np.nan, 0]),
        ("by_odds", [7, 7, 0, 7], [0, 1, 1, np.nan], [0, 7, 0, np.nan]),
        ("poisson", [0, -1, np.nan, np.inf, 1e-300, 1e300, -np.inf, 0], [0], [0, 0, np.nan, np.inf, 0, 1e300, 0, 0]),
        ("gamma", [0, -1, np.nan, np.inf], [1], [0, np.nan, np.nan, np.inf]),
    ],
)
def test_edges(way, a, b, expected):
    found = drawn(way, np.resize(a, 8), np.resize(b, 8), 1000)
    np.testing.assert_array_equal(found, np.tile(np.resize(expected, 8), (1000, 1)))


@pytest.mark.parametrize("n", [6, 5000])
def test_the_euler_multinomial_on_lanes_on_one_and_in_python(n):
    rates, out, rng = lanes_array(3), lanes_array(40_000, 4), np.random.default_rng(0)
    rates[:] = [[0.3], [1.1], [0.02]]
    split(new_samplers(new_noise()), n, rates, out)
    plain = np.array([ismcmc.euler_multinomial(rng, n, (0.3, 0, 1.1, 0.02), 0.5) for _ in range(10_000)])
    chances = np.array([0.3, 0, 1.1, 0.02]) / 1.42 * -math.expm1(-0.71)
    for counts in (np.moveaxis(out[:, :, 1:], 1, 2).reshape(-1, 4), out[:, :, 0], plain):
        assert not counts[:, 1].any()
        for columns in ([0], [2], [3], [0, 2], [0, 2, 3]):
            assert_follows(counts[:, columns].sum(axis=1), stats.binom(n, chances[columns].sum()))
    rates[:] = 0
    split(new_samplers(new_noise()), n, rates, out)
    assert not out.any()
