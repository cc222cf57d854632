import math

import numpy as np
import pytest
from scipy import special, stats

from ismcmc.base import special as plain
from ismcmc.compiler.decorators import Kernel
from ismcmc.compiler.views import Floats, Floats2, Lanes1, Lanes2, Words, lanes_array
from ismcmc.kernels.random.generator import generator_on
from ismcmc.kernels.random.streams import Noise, new_noise, normals, reseed, root_key, subkey, uniform
from ismcmc.kernels.special import exp, log, log1p, log_rising_ratio, softplus, stirling_remainder


def uncached(function):
    return Kernel(function, cache=False, from_python=True)


@uncached
def apply_all(x: Lanes1, out: Lanes2) -> None:
    for i in range(len(x)):
        out[0, i], out[1, i], out[2, i], out[3, i] = exp(x[i]), log(x[i]), log1p(x[i]), softplus(x[i])
        out[4, i], out[5, i] = stirling_remainder(x[i]), log_rising_ratio(x[i], x[i] * 0.0 + 3.0)


def applied(values):
    x = np.resize(np.asarray(values, float), (-(-len(values) // 8), 8))
    out = np.zeros((6, *x.shape))
    apply_all(x, out)
    return out.reshape(6, -1)[:, : len(values)]


def test_exp_and_log_match_libm_over_their_range():
    rng = np.random.default_rng(1)
    x = np.concatenate([rng.uniform(-706, 709.7, 50_000), rng.normal(size=50_000)])
    np.testing.assert_allclose(applied(x)[0], np.exp(x), rtol=1e-15)
    np.testing.assert_allclose(applied(x)[3], np.logaddexp(0, x), rtol=2e-15)
    x = np.concatenate([np.exp(rng.uniform(-744, 709, 50_000)), 1 + rng.normal(0, 1e-6, 1000), rng.random(1000)])
    np.testing.assert_allclose(applied(x)[1], np.log(x), rtol=1e-15)
    np.testing.assert_allclose(applied(x)[2], np.log1p(x), rtol=2e-15)


def test_special_values():
    x = np.array([0.0, -0.0, np.inf, -np.inf, np.nan, -1.0, 710.0, -800.0, 1e300, -1e300, 5e-324])
    with np.errstate(all="ignore"):
        for found, function in zip(applied(x), (np.exp, np.log, np.log1p), strict=False):
            np.testing.assert_allclose(found, function(x), rtol=1e-15)


def test_gamma_functions_keep_their_digits():
    x = np.exp(np.random.default_rng(2).uniform(-20, 5, 5000))
    stirling = (x - 0.5) * np.log(x) - x + 0.5 * math.log(2 * math.pi)
    np.testing.assert_allclose(applied(x)[4], special.gammaln(x) - stirling, atol=5e-13)
    x = np.concatenate([x, [1e8, 1e15]])
    np.testing.assert_allclose(applied(x)[5], np.log1p(1 / x) + np.log1p(2 / x), atol=1e-12)


@uncached
def fill_normals(noise: Noise, key: int, out: Lanes1) -> None:
    reseed(noise, key)
    for i in range(len(out)):
        out[i] = normals(noise)


def normals_of(key, rows, antithetic=False):
    out = lanes_array(rows)
    fill_normals(new_noise(antithetic), key, out)
    return out


def test_normals_are_normal_also_in_the_tails():
    z = normals_of(1, 500_000).ravel()
    assert stats.kstest(z, "norm").pvalue > 1e-3
    for edge in (3, 4):
        for tail in (z > edge, z < -edge):
            assert stats.binomtest(int(tail.sum()), len(z), stats.norm.sf(edge)).pvalue > 1e-3


def test_normals_are_uncorrelated_within_a_pool_and_between_keys():
    pools = np.hstack([normals_of(key, 32 * 4000).reshape(4000, -1) for key in (1, 2)])
    for values in (pools, pools**2):
        correlation = np.corrcoef(values.T) - np.eye(512)
        assert np.abs(correlation).max() < 6 / math.sqrt(4000)


def test_antithetic_neighbours_are_mirror_images():
    z = normals_of(3, 20_000, antithetic=True)
    np.testing.assert_array_equal(z[:, ::2], -z[:, 1::2])
    assert stats.kstest(z[:, ::2].ravel(), "norm").pvalue > 1e-3


@uncached
def first_uniforms(key: int, stream: Words, out: Floats) -> None:
    for i in range(len(out)):
        stream[0] = subkey(key, i)
        out[i] = uniform(stream)


def test_streams_of_consecutive_states_are_unrelated():
    u = np.zeros(100_000)
    first_uniforms(root_key(1, "phase2", 0), np.zeros(1, np.uint64), u)
    assert stats.kstest(u, "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(u[1:], u[:-1])[0, 1]) < 4 / math.sqrt(len(u))
    assert len({root_key(s, purpose, c) for s in (0, 1) for purpose in ("phase1", "phase2") for c in (0, 1)}) == 8


@uncached
def users_draws(stream: Words, out: Floats2) -> None:
    rng = generator_on(stream)
    for i in range(len(out)):
        out[i, 0], out[i, 1], out[i, 2] = rng.binomial(40, 0.1), rng.binomial(900, 0.3), rng.binomial(50, 0.93)
        out[i, 3], out[i, 4], out[i, 5] = rng.poisson(25.0), rng.normal(1.0, 2.0), rng.gamma(0.7, 2.0)


@pytest.fixture(scope="module")
def drawn():
    out = np.zeros((400_000, 6))
    users_draws(np.ones(1, np.uint64), out)
    return out


LAWS = [
    stats.binom(40, 0.1),
    stats.binom(900, 0.3),
    stats.binom(50, 0.93),
    stats.poisson(25),
    stats.norm(1, 2),
    stats.gamma(0.7, scale=2),
]


@pytest.mark.parametrize("column", range(len(LAWS)))
def test_the_generator_in_users_functions_has_the_right_laws(drawn, column):
    edges = np.unique(LAWS[column].ppf(np.linspace(0.001, 0.999, 25)))
    edges = edges[LAWS[column].cdf(edges) < 1]
    counts = np.bincount(np.searchsorted(edges, drawn[:, column]), minlength=len(edges) + 1)
    expected = np.diff([0, *LAWS[column].cdf(edges), 1]) * len(drawn)
    assert stats.chisquare(counts, expected).pvalue > 1e-3


def test_the_stand_ins_for_scipy():
    logs = np.random.default_rng(0).normal(0, 500, (4, 6))
    logs[0], logs[1, :3] = -np.inf, -np.inf
    for axis in (None, 0, 1):
        np.testing.assert_allclose(plain.logsumexp(logs, axis), special.logsumexp(logs, axis), rtol=1e-14)
    np.testing.assert_allclose(plain.softmax(logs[1] / 100), special.softmax(logs[1] / 100), rtol=1e-13)
    np.testing.assert_allclose(plain.expit(logs), special.expit(logs), rtol=1e-13, atol=1e-300)
    levels = np.array([[1e-9, 0.01, 0.3], [0.5, 0.9, 1 - 1e-7]])
    np.testing.assert_allclose(plain.normal_quantiles(levels), special.ndtri(levels), rtol=1e-12)
