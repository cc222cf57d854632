import numpy as np
import pytest
from scipy import signal, stats
from support import ar1_model, quick

from ismcmc.reducer import estimates, sample
from ismcmc.reducer.diagnostics import pareto_k, rhats
from ismcmc.reducer.estimates import chain_window
from ismcmc.storage.chain import JumpChain


def autoregression(rng, rho, shape):
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.standard_normal((*shape[:-1], shape[-1] + 300)))[
        ..., 300:
    ]


@pytest.mark.parametrize("rho", [0.0, 0.5, 0.95])
def test_autocorrelation_time_of_an_autoregression(rho):
    times = estimates.autocorrelation_times(autoregression(np.random.default_rng(1), rho, (40, 40_000)), [20_000] * 2)
    assert times.mean() == pytest.approx((1 + rho) / (1 - rho), rel=0.05)


def test_a_very_slow_series_gets_a_longer_window():
    series = autoregression(np.random.default_rng(1), 0.997, (20, 200_000))
    assert estimates.autocorrelation_times(series, [200_000]).mean() == pytest.approx(666, rel=0.2)


def test_errors_of_weighted_means_cover_the_truth():
    """Draws of N(0, 1), weighted to N(0.5, 1) with noise, and far from 0 so that centring matters."""
    rng, hits = np.random.default_rng(2), []
    for x in autoregression(rng, 0.8, (1000, 3000)):
        weights = np.exp(0.5 * x + 0.5 * rng.standard_normal(3000))
        window = estimates.chain_window(x[None], np.ones(3000), [1500, 1500])
        mean, error, _ = estimates.mean_and_error(100 + x[None], weights, [1500, 1500], window)
        hits.append(abs(mean[0] - 100.5) < 1.96 * error[0])
    assert stats.binomtest(int(sum(hits)), 1000, 0.95).pvalue > 1e-3


@pytest.mark.parametrize("seed", range(10))
def test_whole_weights_are_repeated_draws(seed):
    rng = np.random.default_rng(seed)
    x, weights = rng.gamma(2, size=(1, 201)), rng.integers(0, 5, 201).astype(float)
    found, repeated = estimates.summarise(x, x, weights, np.ones((201, 1)), [201], 0), x[0].repeat(weights.astype(int))
    assert (found["mean"][0], found["sd"][0]) == pytest.approx((repeated.mean(), repeated.std()))
    for name, level in estimates.QUANTILES.items():
        assert found[name][0] == np.quantile(repeated, level, method="inverted_cdf")


def test_quantiles_with_signed_weights():
    """The cumulative weights 0.3, 0.6, 0.2, 0.7, 1 are rearranged to 0.2, 0.3, 0.6, 0.7, 1."""
    values, weights = np.array([[1.0, 2, 3, 4, 5]]), np.array([0.3, 0.3, -0.4, 0.5, 0.3])
    assert estimates.weighted_quantiles(values, weights, [0.25, 0.5, 0.65, 0.9])[:, 0].tolist() == [2, 3, 4, 5]


@pytest.mark.parametrize("k", [-0.3, 0.2, 0.9])
def test_pareto_k_recovers_the_tail(k):
    rng = np.random.default_rng(3)
    found = [pareto_k(stats.genpareto.rvs(k, size=50_000, random_state=rng)) for _ in range(20)]
    assert np.mean(found) == pytest.approx(k, abs=4 * np.std(found) / np.sqrt(20) + 0.012)  # the prior's pull
    assert pareto_k(np.ones(1000)) is None


@pytest.mark.parametrize("shift", [0, 0.7])
def test_rhat_matches_arviz(shift):
    arviz = pytest.importorskip("arviz")
    rng = np.random.default_rng(4)
    holding = np.tile([1, 3, 2], 200)
    chains = [
        JumpChain(rng.normal(shift * c, size=(600, 1)), rng.permutation(holding), np.zeros(600)) for c in range(3)
    ]
    draws = np.array([chain.theta[:, 0].repeat(chain.holding) for chain in chains])
    assert rhats(chains)[0] == pytest.approx(float(arviz.rhat(draws)), rel=1e-6)


def test_every_row_is_the_same_in_narrow_slabs(monkeypatch):
    model = ar1_model(np.arange(23) % 4, "poisson", {"mu": "normal(0, 2)", "rho": 0.5, "sigma": 0.5})
    whole = quick(model).summary(states=True)["estimates"]
    monkeypatch.setattr(sample, "_SLAB_BYTES", 50_000)
    fit = quick(model)
    assert len(fit._result.reducer.sample.slabs()) > 5
    assert list(whole) == ["mu", *(f"state[{t}]" for t in range(1, 24))]
    for name, row in fit.summary(states=True)["estimates"].items():
        assert row == pytest.approx(whole[name], rel=1e-9)
    assert whole["state[23]"] == pytest.approx(fit.estimates["state[23]"], rel=1e-9)


@pytest.mark.parametrize("sampler", ["approximate", "pm", "da"])
def test_all_the_particles_beat_one_trajectory(sampler):
    model = ar1_model(np.arange(23) % 4, "poisson", {"mu": "normal(0, 2)", "rho": 0.5, "sigma": 0.5})
    every, one = (
        quick(model, phase1={"sampler": sampler}, means=means).estimates["state[23]"]
        for means in ("particles", "trajectory")
    )
    assert every["mcse"] < 0.5 * one["mcse"]
    assert every["q50"] == one["q50"]


def test_the_window_does_not_depend_on_the_scale_even_where_squares_overflow():
    theta, holding = np.random.default_rng(0).normal(size=(1, 500)).cumsum(axis=1), np.ones(500, np.int64)
    assert chain_window(theta * 2.0**700, holding, [500]) == chain_window(theta, holding, [500]) > 20


def test_a_run_that_meets_few_rare_values_does_not_claim_a_small_error():
    """Each row is a run. In 1.5% of its draws, a share 0.3 of the particles has the value 1, and the rest 0."""
    rng = np.random.default_rng(0)
    runs = 3000
    draws = 1000
    means = np.where(rng.random((runs, draws)) < 0.015, 0.3, 0.0)
    paths = rng.binomial(1, means).astype(float)
    found = estimates.summarise(means, paths, np.ones(draws), np.ones((draws, 1)), [draws], 0)
    assert np.abs((found["mean"] - 0.015 * 0.3) / found["mcse"]).max() < 4
