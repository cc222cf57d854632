"""The Kalman recursions and the Laplace approximation against dense linear algebra."""

import numpy as np
import oracles
import pytest
from support import ar1_model, inference_of, laplace_of

import ismcmc
from ismcmc.compiler.decorators import Kernel
from ismcmc.compiler.views import Lanes2, lanes_array
from ismcmc.kernels.estimator import evaluate
from ismcmc.kernels.gaussian.kalman import Smoother, signal_variances


def variances_into(smoother: Smoother, out: Lanes2) -> None:
    signal_variances(smoother, out)


variances_into = Kernel(variances_into, cache=False, from_python=True)


def gappy_data(rng, n):
    y = rng.normal(size=n).cumsum()
    y[1:][rng.random(n - 1) < 0.25] = np.nan
    return np.roll(y, rng.integers(n))


def check_gaussian(data, mean, covariance, parameters, **model):
    fitted = ismcmc.Model(data, y="y", family="gaussian", parameters=parameters | {"sd_obs": 0.7}, **model)
    found, smoother = laplace_of(fitted)
    expected, signal, posterior = oracles.gaussian_posterior(data["y"], mean, covariance, 0.7)
    assert found == pytest.approx(expected, abs=1e-7)
    np.testing.assert_allclose((smoother.point + smoother.change)[:, 0, 0], signal, atol=1e-7)
    variances = lanes_array(len(signal), 1)
    variances_into(smoother, variances)
    np.testing.assert_allclose(variances[:, 0, 0], np.diag(posterior), rtol=1e-6, atol=1e-8)
    return smoother


@pytest.mark.parametrize("seed", range(30))
def test_any_structural_model_with_gaps_zero_sds_and_a_covariate(seed):
    rng = np.random.default_rng(seed)
    n, period = int(rng.integers(1, 40)), [None, None, 2, 4, 7][seed % 5]
    names = ["sd_level", *(name for name in ("sd_slope", "sd_noise") if rng.random() < 0.5)]
    if period:
        names.append("sd_seasonal")
    sds = {name: float(rng.choice([0, rng.random(), rng.random()])) for name in names}
    parts = oracles.structural_covariances(n, sds, period, 9.0)
    data = {"y": gappy_data(rng, n), "x": rng.normal(size=n)}
    model = {"latent": "structural", "period": period, "initial_variance": 9.0, "covariates": ["x"]}
    smoother = check_gaussian(data, 0.4 * data["x"], sum(parts.values()), sds | {"beta_x": 0.4}, **model)
    level = oracles.gaussian_posterior(data["y"], 0.4 * data["x"], sum(parts.values()), 0.7, parts["level"])[1]
    np.testing.assert_allclose(smoother.states[:, 0, 0], level, atol=1e-7)


@pytest.mark.parametrize("rho", [-0.8, 0.0, 0.95])
def test_ar1(rho):
    y = gappy_data(np.random.default_rng(1), 30)
    covariance = oracles.arma_covariance(30, [rho], [], 0.6)
    check_gaussian({"y": y}, np.full(30, 1.5), covariance, {"mu": 1.5, "rho": rho, "sigma": 0.6}, latent="ar1")


@pytest.mark.parametrize(("p", "d", "q"), [(0, 0, 0), (2, 0, 0), (0, 0, 2), (3, 0, 1), (1, 1, 1), (0, 1, 0), (2, 2, 3)])
def test_arima(p, d, q):
    rng, n = np.random.default_rng(p + 3 * q), 25
    ar, ma = [[], [0.7], [0.5, 0.3], [0.9, -0.6, 0.3]][p], rng.uniform(-0.9, 0.9, q).tolist()
    pure = oracles.arma_covariance(p + 1, ar, [], 1.0)
    pacf = [np.linalg.solve(pure[:k, :k], pure[0, 1 : k + 1])[-1] for k in range(1, p + 1)]
    mean, covariance = np.full(n, 0.3), oracles.arma_covariance(n, ar, ma, 0.8)
    for _ in range(d):
        summing = np.tril(np.ones((n, n))) * (np.arange(n) > 0)
        mean, covariance = summing @ mean, summing @ covariance @ summing.T + 4.0
    parameters = {f"pacf_{k + 1}": v for k, v in enumerate(pacf)} | {f"ma_{k + 1}": v for k, v in enumerate(ma)}
    model = {"latent": "arima", "order": [p, d, q], "initial_variance": 4.0 if d else None}
    check_gaussian({"y": gappy_data(rng, n)}, mean, covariance, parameters | {"sigma": 0.8, "mu": 0.3}, **model)


@pytest.mark.parametrize("even", [True, False])
def test_spline(even):
    rng = np.random.default_rng(3)
    times = 0.5 * np.arange(20) if even else rng.exponential(size=20).cumsum().round(3)
    covariance = oracles.spline_covariance(times, 0.3, 100.0)
    check_gaussian(
        {"y": gappy_data(rng, 20), "t": times}, np.zeros(20), covariance, {"sigma": 0.3}, latent="spline", time="t"
    )


@pytest.mark.parametrize("start", [None, 2.0])
def test_ou_with_exact_transitions(start):
    rng = np.random.default_rng(5)
    times = rng.choice([0.1, 1, 40], 20).cumsum().round(1)
    decay, variance = np.exp(-0.4 * (times - times[0] + 1)) * (start is not None), 0.9**2 / 0.8
    covariance = variance * (np.exp(-0.4 * np.abs(np.subtract.outer(times, times))) - np.outer(decay, decay))
    data, parameters = {"y": gappy_data(rng, 20), "t": times}, {"rate": 0.4, "mu": 0.5, "sigma": 0.9}
    check_gaussian(data, 0.5 + 1.5 * decay, covariance, parameters, latent="ou_exact", time="t", initial_state=start)


@pytest.mark.parametrize("sd_obs", [0.7, 1e-5, 1e-10, 0])
@pytest.mark.parametrize("seed", range(4))
def test_the_square_root_smoother_at_any_precision_of_the_data(seed, sd_obs):
    rng, n = np.random.default_rng(seed), 24
    y = gappy_data(rng, n)
    if seed % 2:
        parameters = {"pacf_1": 0.6, "ma_1": [0.5, -1.7][seed // 2], "sigma": 0.8}  # the second is not invertible
        covariance = oracles.arma_covariance(n, [0.6], [parameters["ma_1"]], 0.8)
        options = {"latent": "arima", "order": [1, 0, 1]}
    else:
        parameters = {"sd_level": 0.5, "sd_slope": 0.1 * seed, "sd_seasonal": 0.3}
        covariance = sum(oracles.structural_covariances(n, parameters, 4).values())
        options = {"latent": "structural", "period": 4}
    inference = inference_of(ismcmc.Model(y, family="gaussian", parameters=parameters | {"sd_obs": sd_obs}, **options))
    inference.anchor = inference.anchor._replace(precise=True)
    estimator = inference.approximation()
    expected, signal, _ = oracles.gaussian_posterior(y, 0, covariance, sd_obs)
    assert evaluate(estimator, np.zeros((1, 0)))[0] == pytest.approx(expected, abs=1e-4)
    smoother = estimator.context.smoother
    np.testing.assert_allclose((smoother.point + smoother.change)[:, 0, 0], signal, atol=1e-5)


CASES = {
    "poisson": ([0, 3, np.nan, 9, 0, 1], {"exposure": [1, 2, 1, 0.5, 3, 1]}, {}),
    "binomial": ([0, 3, np.nan, 9, 5, 1], {"trials": [4, 3, 1, 20, 5, 1]}, {}),
    "negative_binomial": ([0, 3, np.nan, 19, 0, 1], {"exposure": [1, 2, 1, 0.5, 3, 1]}, {"dispersion": 2.5}),
    "gamma": ([0.1, 3, np.nan, 9, 2, 1], {"exposure": [1, 2, 1, 0.5, 3, 1]}, {"shape": 1.7}),
    "sv": ([0.0, -3, np.nan, 0.9, 0.0, 0.01], {}, {}),
    "sv_t": ([0.0, -3, np.nan, 9.0, 0.0, 0.01], {}, {"df": 4.0}),
}


@pytest.mark.parametrize("family", CASES)
def test_laplace_approximation(family):
    y, sizes, own = CASES[family]
    found, smoother = laplace_of(ar1_model(y, family, {"mu": 0.3, "rho": 0.8, "sigma": 0.7} | own, **sizes))
    size = np.array(next(iter(sizes.values()), 1.0))
    expected, mode = oracles.dense_laplace(
        lambda s: oracles.LOG_DENSITY[family](np.array(y), s, size, own),
        np.full(6, 0.3),
        oracles.arma_covariance(6, [0.8], [], 0.7),
    )
    assert found == pytest.approx(expected, abs=2e-5)
    np.testing.assert_allclose(smoother.states[:, 0, 0], mode, atol=2e-5)


def test_damping_brings_newton_home_from_a_bad_start():
    model = ar1_model([0, 20, 0, 20, 7], "binomial", {"mu": 0.0, "rho": 0.1, "sigma": 6.0}, trials=20)
    start = np.array([[[9.0], [-9], [9], [-9], [9]]])  # undamped steps cycle from here
    estimator = inference_of(model)._laplace(start, 200, 1e-12)
    assert evaluate(estimator, np.zeros((1, 0)))[0] == pytest.approx(laplace_of(model)[0], abs=1e-5)
    assert not estimator.faults.any()


@pytest.mark.parametrize("approximation", ["local", "global"])
def test_the_approximation_is_a_function_of_theta_alone(approximation):
    rng = np.random.default_rng(4)
    priors = {"mu": "normal(0, 3)", "rho": "uniform(-1, 1)", "sigma": "halfnormal(2)"}
    model = ar1_model(rng.poisson(2, 50), "poisson", priors)
    estimator = inference_of(model, approximation=approximation).approximation()
    theta = model._problem.posterior.parameters.draw(rng, 40)
    alone = [evaluate(estimator, row[None])[0] for row in theta]
    order = rng.permutation(40)
    np.testing.assert_array_equal(evaluate(estimator, theta[order]), np.array(alone)[order])


def test_a_search_cuts_short_the_steps_that_overshoot_and_finds_the_same_mode():
    returns = np.random.default_rng(0).standard_t(4, 300) * (np.arange(300) % 7 > 0) + 1e-3
    inference = inference_of(ar1_model(returns, "sv", {"mu": 0, "rho": 0.98, "sigma": 4}))

    def log_likelihood(steps, guards_overshoot):
        return evaluate(
            inference._laplace(inference._guesses, steps, 1e-12, guards_overshoot=guards_overshoot), np.zeros((1, 0))
        )[0]

    converged = log_likelihood(200, guards_overshoot=False)
    assert log_likelihood(20, guards_overshoot=True) == pytest.approx(converged, abs=1e-4)
    assert log_likelihood(20, guards_overshoot=False) != pytest.approx(converged, abs=1)
