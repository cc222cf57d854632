"""The built-in autoregressive latents, `ar1`, `arima` and `ou_exact`, each after its `Layout.fill` kernel."""

import math
from collections.abc import Collection, Mapping

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.base.settings import ModelSettings
from ismcmc.compiler.decorators import entry, helper
from ismcmc.compiler.views import Floats
from ismcmc.kernels.gaussian.systems import Matrices
from ismcmc.models.data import Data
from ismcmc.models.latents.initial_law import initial_law_of
from ismcmc.models.latents.linear import Layout, LinearLatent, blank_matrices, gaps_of
from ismcmc.models.parameters.vector import CORRELATION, RATE, REAL, SD, Domain


@entry
def _fill_ar1(parameters: Floats, matrices: Matrices) -> None:
    mu = parameters[0]
    rho = parameters[1]
    sigma = parameters[2]
    matrices.initial_mean[0, 0, 0] = mu
    matrices.initial_noise[0, 0, 0] = sigma / math.sqrt((1 - rho) * (1 + rho))
    matrices.intercept[0, 0, 0] = mu * (1 - rho)
    matrices.transition[0, 0, 0] = rho
    matrices.noise[0, 0, 0] = sigma


class Ar1(LinearLatent):
    """x_{t+1} = mu + rho (x_t − mu) + N(0, sigma²), stationary from the start.

    Under the family `sv`, that noise may have the correlation `leverage` with the noise of the return y_t.
    """

    optional = ("leverage",)
    varying = ("initial_mean", "initial_noise", "intercept", "transition", "noise")

    def __init__(self, settings: ModelSettings, given: Collection[str]) -> None:
        self.states = ["state"]
        self.domains = {"mu": REAL, "rho": CORRELATION, "sigma": SD}
        if "leverage" in given:
            self.domains["leverage"] = CORRELATION

    def layout(self, data: Data, trial: Mapping[str, float]) -> Layout:
        matrices = blank_matrices(dimension=1, sources=1, series=len(data.series))
        matrices["loading"][:] = 1
        return Layout(_fill_ar1, matrices)


@helper
def _times_transposed(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return a bᵀ, for two square matrices of one size."""
    out = np.zeros(a.shape)
    for i in range(len(a)):
        for j in range(len(a)):
            for k in range(len(a)):
                out[i, j] += a[i, k] * b[j, k]
    return out


@helper
def _stationary_covariance(power: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return Σ Tᵏ Q (Tᵏ)ᵀ over k ≥ 0: the stationary covariance under the transition T with noise covariance Q.

    `power` is T, and `covariance` is Q, which is overwritten. Each pass doubles the number of terms, and squares T.
    """
    for _ in range(60):  # 2⁶⁰ terms are enough for any root that a float can tell from 1
        more = _times_transposed(power, _times_transposed(power, covariance))
        transposed = power.copy()
        largest = 0.0
        for i in range(len(power)):
            for j in range(len(power)):
                covariance[i, j] += more[i, j]
                transposed[i, j] = power[j, i]
                largest = max(largest, abs(power[i, j]))
        if largest < 1e-9:  # the power enters squared, so the remaining terms are below rounding
            break
        power = _times_transposed(power, transposed)
    return covariance


@entry
def _fill_arima(parameters: Floats, matrices: Matrices) -> None:
    """Write the matrices of `Arima`. `parameters` is (pacf_1 … pacf_p, ma_1 … ma_q, sigma, mu if any, p, d, q).

    The state is x and its first d − 1 differences, and then the ARMA process in Harvey's state space form.
    """
    last = len(parameters) - 1
    p = int(parameters[last - 2])
    d = int(parameters[last - 1])
    q = int(parameters[last])
    sigma = parameters[p + q]
    has_mu = last == p + q + 4
    mu = parameters[p + q + 1] if has_mu else 0.0
    size = max(p, q + 1)
    arma = np.zeros((size, size))  # the transition of the ARMA process
    column = np.zeros(size)  # one array serves three steps in turn, to save allocations
    covariance = np.zeros((size, size))

    # The Durbin-Levinson recursion turns the partial autocorrelations into the coefficients in arma[:, 0]. Any values
    # within (−1, 1) give a stationary process.
    for k in range(p):
        for j in range(k):
            column[j] = arma[j, 0] - parameters[k] * arma[k - 1 - j, 0]
        for j in range(k):
            arma[j, 0] = column[j]
        arma[k, 0] = parameters[k]

    # `column` is now the noise of the ARMA process, sigma × (1, ma_1, …, ma_q, 0, …).
    column[0] = sigma
    for i in range(1, size):
        column[i] = sigma * parameters[p + i - 1] if i <= q else 0.0
        arma[i - 1, i] = 1.0

    # x and each of its differences gain the next value of the ARMA process, and so share its first row.
    for i in range(d + size):
        row = max(i - d, 0)
        matrices.noise[0, 0, i] = column[row]
        for j in range(size):
            matrices.transition[0, i, d + j] = arma[row, j]
            covariance[row, j] = column[row] * column[j]
        if d:  # mu is a drift in x and its differences
            share_of_mu = 1.0 if i < d else 0.0
        else:  # the state has the mean m = (mu, 0, …), and so the intercept (I − arma) m
            identity = 1.0 if i == 0 else 0.0
            share_of_mu = identity - arma[i, 0]
        matrices.intercept[0, 0, i] = mu * share_of_mu
    matrices.initial_mean[0, 0, 0] = 0.0 if d else mu

    # The ARMA process starts stationary. `column` takes each column of the Cholesky factor of that covariance, and is 0
    # where the covariance is singular.
    covariance = _stationary_covariance(arma, covariance)
    negligible = 1e-14 * covariance[0, 0]
    for k in range(size):
        scale = 1 / math.sqrt(covariance[k, k]) if covariance[k, k] > negligible else 0.0
        for i in range(k, size):
            column[i] = covariance[i, k] * scale
            matrices.initial_noise[0, d + k, d + i] = column[i]
            for j in range(k + 1, i + 1):
                covariance[i, j] -= column[i] * column[j]


class Arima(LinearLatent):
    """Δᵈx − mu is a stationary ARMA(p, q) process with innovations N(0, sigma²).

    Its autoregression is given by the partial autocorrelations pacf_1 … pacf_p, and its moving average
    by ma_1 … ma_q. x and its first d − 1 differences start as N(0, initial_variance).
    """

    options = ("order", "initial_variance")
    optional = ("mu",)
    varying = Ar1.varying
    start_meaning = "the series and its first d − 1 differences"

    def __init__(self, settings: ModelSettings, given: Collection[str]) -> None:
        if settings.order is None or len(settings.order) != 3:
            raise InputError("An arima latent needs model.order = [p, d, q], such as [2, 0, 1].")
        self._order = settings.order
        p, d, q = self._order
        if not d and settings.initial_variance is not None:
            raise InputError("model.initial_variance has no use where d = 0: the process starts stationary. Remove it.")
        self.states = ["state"]
        self.domains = {f"pacf_{k + 1}": CORRELATION for k in range(p)}
        self.domains |= {f"ma_{k + 1}": Domain(example="uniform(-1, 1)") for k in range(q)}
        self.domains["sigma"] = SD
        if "mu" in given:
            self.domains["mu"] = REAL
        self.start = initial_law_of(settings, range(d), self.start_meaning)
        self.lags = d + max(p, q + 1) - 1

    def layout(self, data: Data, trial: Mapping[str, float]) -> Layout:
        p, d, q = self._order
        matrices = blank_matrices(dimension=d + max(p, q + 1), sources=1, series=len(data.series))
        matrices["transition"][0, :d, :d] = np.triu(np.ones((d, d)))
        matrices["loading"][0, :, 0] = 1
        return Layout(_fill_arima, matrices, np.array(self._order, float))


@entry
def _fill_ou(parameters: Floats, matrices: Matrices) -> None:
    """Write the exact transition over each gap. `parameters` is (rate, mu, sigma, initial_state, the gaps …).

    `initial_state` is the state one time unit before the first row, or NaN for a stationary start.
    """
    rate = parameters[0]
    mu = parameters[1]
    sigma = parameters[2]
    start = parameters[3]
    stationary_sd = sigma / math.sqrt(2 * rate)
    has_start = not math.isnan(start)
    matrices.initial_mean[0, 0, 0] = mu + (start - mu) * math.exp(-rate) if has_start else mu
    matrices.initial_noise[0, 0, 0] = stationary_sd * math.sqrt(-math.expm1(-2 * rate)) if has_start else stationary_sd
    for t in range(len(matrices.transition)):
        decay = -rate * parameters[4 + t]
        matrices.intercept[t, 0, 0] = -mu * math.expm1(decay)
        matrices.transition[t, 0, 0] = math.exp(decay)
        matrices.noise[t, 0, 0] = stationary_sd * math.sqrt(-math.expm1(2 * decay))


class ExactOrnsteinUhlenbeck(LinearLatent):
    """The diffusion `ou`, with its exact transitions in place of a mesh."""

    options = ("initial_state",)
    continuous = True
    sparse = False

    def __init__(self, settings: ModelSettings, given: Collection[str]) -> None:
        self.states = ["state"]
        self.domains = {"rate": RATE, "mu": REAL, "sigma": SD}
        self._start = math.nan if settings.initial_state is None else settings.initial_state

    def layout(self, data: Data, trial: Mapping[str, float]) -> Layout:
        gaps = gaps_of(data)
        matrices = blank_matrices(dimension=1, sources=1, series=len(data.series), steps=len(gaps))
        matrices["intercept"] = np.zeros((len(gaps), 1, 1))
        matrices["loading"][:] = 1
        return Layout(_fill_ou, matrices, np.append(self._start, gaps))
