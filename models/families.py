"""The built-in observation families. The compiled functions see the signal and parameters as `Lanes`."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from ismcmc.compiler.lanes import Lanes, spread, where
from ismcmc.kernels.special import (
    HALF_LOG_2PI,
    exp,
    log,
    log1p,
    log_rising_ratio,
    softplus,
    stirling_remainder,
)
from ismcmc.models.family import Family, family_arguments
from ismcmc.models.functions import call_by_name
from ismcmc.models.parameters import POSITIVE, SD, Domain

_NOISE_SD = Domain(0, math.inf, "halfnormal(1)")
_COUNT = "a whole number, 0 or more, and 0 where the exposure is 0"


class BuiltInFamily(Family):
    """A family whose terms without the signal stand apart, and whose NumPy parts take arrays."""

    def __init__(
        self,
        log_density: Callable,
        derivatives: Callable,
        normaliser: Callable,
        simulate: Callable,
        guess: Callable,
        mean: Callable,
        valid: Callable | None = None,
        requirement: str = "",
        domains: Mapping[str, Domain] | None = None,
    ) -> None:
        super().__init__(log_density, derivatives, simulate)
        self._normaliser, self._guess, self._mean = normaliser, guess, mean
        self._valid, self._requirement, self._domains = valid, requirement, dict(domains or {})

    def __reduce__(self) -> tuple:
        return _built_in, (self._log_density.__name__.removeprefix("_"),)

    @property
    def domains(self) -> dict[str, Domain]:
        return self._domains

    def fault(self, y: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, str]:
        return (~self._valid(y, size), self._requirement) if self._valid else super().fault(y, size)

    def open_side(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return super().open_side(y, size) * ("sd_obs" not in self._domains)

    def check(self, y: float, size: float, parameters: Mapping[str, float]) -> None:
        pass

    def first_guess(self, y: np.ndarray, size: np.ndarray, parameters: Mapping[str, float]) -> np.ndarray:
        return self._guess(y, size)

    def mean(self, signal: np.ndarray, size: np.ndarray) -> np.ndarray:
        return self._mean(signal, size)

    def draw(
        self, signal: np.ndarray, size: np.ndarray, parameters: Mapping[str, float], rng: np.random.Generator
    ) -> np.ndarray:
        assert self._simulate is not None
        return call_by_name(self._simulate, family_arguments(None, signal, size, parameters) | {"rng": rng})


def _built_in(name: str) -> Family:
    return FAMILIES[name]


def _is_count(y: np.ndarray, size: np.ndarray) -> np.ndarray:
    return (y >= 0) & (y == np.round(y)) & ((size > 0) | (y == 0))


def _log_rate(y: np.ndarray, size: np.ndarray) -> np.ndarray:
    return np.log((y + 0.5) / size)


def _rate(signal: np.ndarray, size: np.ndarray) -> np.ndarray:
    return size * np.exp(signal)


def _counts(mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """NumPy refuses a huge mean, beside which the Poisson noise is nothing."""
    usual = mean < 1e15
    return np.where(usual, rng.poisson(np.where(usual, mean, 0)), mean)


def _poisson(y: float, signal: Lanes, exposure: float) -> Lanes:
    return y * signal - exposure * exp(signal)


def _poisson_derivatives(y: float, signal: Lanes, exposure: float) -> tuple[Lanes, Lanes]:
    mean = exposure * exp(signal)
    return y - mean, -mean


def _poisson_normaliser(y: float, exposure: float) -> float:
    return y * math.log(exposure) - math.lgamma(y + 1)


def _binomial(y: float, signal: Lanes, trials: float) -> Lanes:
    return y * signal - trials * softplus(signal)


def _binomial_derivatives(y: float, signal: Lanes, trials: float) -> tuple[Lanes, Lanes]:
    success, failure = 1.0 / (1.0 + exp(-signal)), 1.0 / (1.0 + exp(signal))
    return y * failure - (trials - y) * success, -trials * success * failure


def _binomial_normaliser(y: float, trials: float) -> float:
    return math.lgamma(trials + 1) - math.lgamma(y + 1) - math.lgamma(trials - y + 1)


def _chance(signal: np.ndarray) -> np.ndarray:
    return np.exp(-np.logaddexp(0, -signal))


def _negative_binomial(y: float, signal: Lanes, exposure: float, dispersion: Lanes) -> Lanes:
    return y * signal - (y + dispersion) * log1p(exposure * exp(signal) / dispersion)


def _negative_binomial_derivatives(y: float, signal: Lanes, exposure: float, dispersion: Lanes) -> tuple[Lanes, Lanes]:
    odds = exposure * exp(signal) / dispersion
    rest = 1.0 / (1.0 + odds)
    return y - (y + dispersion) * odds * rest, -(y + dispersion) * odds * rest * rest


def _negative_binomial_normaliser(y: float, exposure: float, dispersion: Lanes) -> Lanes:
    return log_rising_ratio(dispersion, spread(y)) + y * math.log(exposure) - math.lgamma(y + 1)


def _gamma(y: float, signal: Lanes, exposure: float, shape: Lanes) -> Lanes:
    # The deviance, which is 0 at the peak: beside terms as large as a huge shape, the rest would lose its digits.
    gap = signal - math.log(y / exposure)
    return -shape * where(abs(gap) < 1e-4, gap * gap * (0.5 - gap / 6.0), gap + exp(-gap) - 1.0)


def _gamma_derivatives(y: float, signal: Lanes, exposure: float, shape: Lanes) -> tuple[Lanes, Lanes]:
    ratio = y / exposure * exp(-signal)
    return shape * (ratio - 1.0), -shape * ratio


def _gamma_normaliser(y: float, exposure: float, shape: Lanes) -> Lanes:
    return 0.5 * log(shape) - HALF_LOG_2PI - stirling_remainder(shape) - math.log(y)


def _gaussian(y: float, signal: Lanes, sd_obs: Lanes) -> Lanes:
    return -0.5 * ((y - signal) / sd_obs) ** 2


def _gaussian_derivatives(y: float, signal: Lanes, sd_obs: Lanes) -> tuple[Lanes, Lanes]:
    precision = 1.0 / (sd_obs * sd_obs)
    return (y - signal) * precision, -precision


def _gaussian_normaliser(sd_obs: Lanes) -> Lanes:
    return -log(sd_obs) - HALF_LOG_2PI


def _student_t(y: float, signal: Lanes, sd_obs: Lanes, df: Lanes) -> Lanes:
    return -0.5 * (df + 1.0) * log1p((y - signal) ** 2 / (df * sd_obs * sd_obs))


def _student_t_derivatives(y: float, signal: Lanes, sd_obs: Lanes, df: Lanes) -> tuple[Lanes, Lanes]:
    # The true curvature is negative at an outlier. This stand-in is positive, falls for outliers and
    # has the Fisher information as its mean; below df = 3 it is held up, so that Newton's steps contract.
    weight = (df + 1.0) / (df * sd_obs * sd_obs + (y - signal) ** 2)
    return weight * (y - signal), -weight * max((df + 1.0) / (df + 3.0), 2 / 3)


def _student_t_normaliser(sd_obs: Lanes, df: Lanes) -> Lanes:
    return log_rising_ratio(0.5 * df, spread(0.5)) - log(sd_obs) - HALF_LOG_2PI


def _sv(y: float, signal: Lanes) -> Lanes:
    return -0.5 * (signal + y * y * exp(-signal))


def _sv_derivatives(y: float, signal: Lanes) -> tuple[Lanes, Lanes]:
    half_square = 0.5 * y * y * exp(-signal)
    return half_square - 0.5, -half_square


def _sv_normaliser() -> float:
    return -HALF_LOG_2PI


def _sv_t(y: float, signal: Lanes, df: Lanes) -> Lanes:
    return -0.5 * (signal + (df + 1.0) * log1p(y * y * exp(-signal) / df))


def _sv_t_derivatives(y: float, signal: Lanes, df: Lanes) -> tuple[Lanes, Lanes]:
    odds = y * y * exp(-signal) / df
    rest = 1.0 / (1.0 + odds)
    return 0.5 * (df + 1.0) * odds * rest - 0.5, -0.5 * (df + 1.0) * odds * rest * rest


def _sv_t_normaliser(df: Lanes) -> Lanes:
    return log_rising_ratio(0.5 * df, spread(0.5)) - HALF_LOG_2PI


def _log_variance(y: np.ndarray, size: np.ndarray) -> np.ndarray:
    return np.log(0.5 * (y * y + (np.mean(y * y) or 1.0)))


FAMILIES = {
    "poisson": BuiltInFamily(
        _poisson,
        _poisson_derivatives,
        _poisson_normaliser,
        lambda signal, exposure, rng: _counts(_rate(signal, exposure), rng),
        guess=_log_rate,
        mean=_rate,
        valid=_is_count,
        requirement=_COUNT,
    ),
    "binomial": BuiltInFamily(
        _binomial,
        _binomial_derivatives,
        _binomial_normaliser,
        lambda signal, trials, rng: rng.binomial(trials.astype(np.int64), _chance(signal)),
        guess=lambda y, size: np.log((y + 0.5) / (size - y + 0.5)),
        mean=lambda signal, size: size * _chance(signal),
        valid=lambda y, size: _is_count(y, size) & (y <= size) & (size == np.round(size)),
        requirement="a whole number from 0 to the trials, themselves whole (data.trials names their column)",
    ),
    "negative_binomial": BuiltInFamily(
        _negative_binomial,
        _negative_binomial_derivatives,
        _negative_binomial_normaliser,
        lambda signal, exposure, dispersion, rng: _counts(
            rng.gamma(dispersion, _rate(signal, exposure) / dispersion), rng
        ),
        guess=_log_rate,
        mean=_rate,
        valid=_is_count,
        requirement=_COUNT,
        domains={"dispersion": POSITIVE},
    ),
    "gamma": BuiltInFamily(
        _gamma,
        _gamma_derivatives,
        _gamma_normaliser,
        lambda signal, exposure, shape, rng: rng.gamma(shape, _rate(signal, exposure) / shape),
        guess=lambda y, size: np.log(y / size),
        mean=_rate,
        valid=lambda y, size: (y > 0) & (size > 0),
        requirement="above 0, with an exposure above 0",
        domains={"shape": POSITIVE},
    ),
    "gaussian": BuiltInFamily(
        _gaussian,
        _gaussian_derivatives,
        _gaussian_normaliser,
        lambda signal, sd_obs, rng: rng.normal(signal, sd_obs),
        guess=lambda y, size: y,
        mean=lambda signal, size: signal,
        domains={"sd_obs": SD},
    ),
    "student_t": BuiltInFamily(
        _student_t,
        _student_t_derivatives,
        _student_t_normaliser,
        lambda signal, sd_obs, df, rng: signal + sd_obs * rng.standard_t(df, signal.shape),
        guess=lambda y, size: y,
        mean=lambda signal, size: signal,
        domains={"sd_obs": _NOISE_SD, "df": POSITIVE},
    ),
    # The mean of a return is 0, so for these two the fitted value is the scale.
    "sv": BuiltInFamily(
        _sv,
        _sv_derivatives,
        _sv_normaliser,
        lambda signal, rng: rng.normal(0, np.exp(signal / 2)),
        guess=_log_variance,
        mean=lambda signal, size: np.exp(signal / 2),
    ),
    "sv_t": BuiltInFamily(
        _sv_t,
        _sv_t_derivatives,
        _sv_t_normaliser,
        lambda signal, df, rng: np.exp(signal / 2) * rng.standard_t(df, signal.shape),
        guess=_log_variance,
        mean=lambda signal, size: np.exp(signal / 2),
        domains={"df": POSITIVE},
    ),
}
