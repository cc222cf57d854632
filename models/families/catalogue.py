"""The built-in observation families. `densities` has their compiled parts."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ismcmc.models.families import densities
from ismcmc.models.families.base import Family, family_arguments
from ismcmc.models.functions.signatures import call_by_name
from ismcmc.models.parameters.vector import POSITIVE, REAL, SD, SHARE, Domain

_NOISE_SD = Domain(0, math.inf, "halfnormal(1)")
_COUNT = "a whole number, 0 or more, and 0 where the exposure is 0"
_SUCCESSES = "a whole number from 0 to the trials, themselves whole (data.trials names their column)"
_POSITIVE = "above 0, with an exposure above 0"


class BuiltInFamily(Family):
    """A family whose terms without the signal stand apart, and whose NumPy parts take arrays."""

    def __init__(
        self,
        name: str,
        simulate: Callable,
        guess: Callable,
        mean: Callable,
        valid: Callable | None = None,
        requirement: str = "",
        domains: Mapping[str, Domain] | None = None,
        normaliser_of: str = "",
        is_log_concave: bool = True,
    ) -> None:
        super().__init__(getattr(densities, name), getattr(densities, f"{name}_derivatives"), simulate)
        self._normaliser = getattr(densities, f"{normaliser_of or name}_normaliser")
        self._guess = guess
        self._mean = mean
        self._valid = valid
        self._requirement = requirement
        self._domains = dict(domains or {})
        self.name = name
        self.is_log_concave = is_log_concave
        self.is_volatility = mean is _scale

    def __reduce__(self) -> tuple:
        return _built_in, (self.name,)

    @property
    def domains(self) -> dict[str, Domain]:
        return self._domains

    @property
    def is_discrete(self) -> bool:
        return self._valid in (_is_count, _is_successes)

    @property
    def link(self) -> str:
        """The scale of the signal."""
        if self._valid is None:
            return "log variance" if self.is_volatility else "identity"
        return "log" if self._valid in (_is_count, _is_positive) else "logit"

    def fault(self, y: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, str]:
        return (~self._valid(y, size), self._requirement) if self._valid else super().fault(y, size)

    def open_side(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        if "zero_inflation" in self._domains:  # a zero is possible at any signal
            return np.where(y == 0, np.nan, 0)
        return super().open_side(y, size) * ("sd_obs" not in self._domains)

    def check(self, y: float, size: float, parameters: Mapping[str, float]) -> None:
        pass

    def first_guess(self, y: np.ndarray, size: np.ndarray, parameters: Mapping[str, float]) -> np.ndarray:
        return self._guess(y, size)

    def mean(self, signal: np.ndarray, size: np.ndarray, parameters: Mapping[str, Any]) -> np.ndarray:
        return call_by_name(self._mean, {**parameters, "signal": signal, "size": size})

    def draw(
        self, signal: np.ndarray, size: np.ndarray, parameters: Mapping[str, Any], rng: np.random.Generator
    ) -> np.ndarray:
        assert self._simulate is not None
        return call_by_name(self._simulate, family_arguments(None, signal, size, parameters) | {"rng": rng})


def _built_in(name: str) -> Family:
    return (FAMILIES | {family.name: family for family in WITH_MEAN.values()})[name]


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


def _chance(signal: np.ndarray) -> np.ndarray:
    return np.exp(-np.logaddexp(0, -signal))


def _log_odds(y: np.ndarray, size: np.ndarray) -> np.ndarray:
    return np.log((y + 0.5) / (size - y + 0.5))


def _is_successes(y: np.ndarray, size: np.ndarray) -> np.ndarray:
    return _is_count(y, size) & (y <= size) & (size == np.round(size))


def _is_positive(y: np.ndarray, size: np.ndarray) -> np.ndarray:
    return (y > 0) & (size > 0)


def _negative_binomials(
    signal: np.ndarray, exposure: np.ndarray, dispersion: float, rng: np.random.Generator
) -> np.ndarray:
    return _counts(rng.gamma(dispersion, _rate(signal, exposure) / dispersion), rng)


def _proportions(signal: np.ndarray, precision: float, rng: np.random.Generator) -> np.ndarray:
    shapes = (np.maximum(precision * _chance(side * signal), 1e-300) for side in (1, -1))
    return np.clip(rng.beta(*shapes), 1e-300, 1 - 2.0**-53)


def _with_zeros(counts: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    return np.where(rng.random(counts.shape) < share, 0, counts)


def _inflated_rate(signal: np.ndarray, size: np.ndarray, zero_inflation: np.ndarray) -> np.ndarray:
    return (1 - zero_inflation) * _rate(signal, size)


def _scale(signal: np.ndarray) -> np.ndarray:
    return np.exp(signal / 2)


def _log_variance(y: np.ndarray, size: np.ndarray) -> np.ndarray:
    return np.log(0.5 * (y * y + (np.mean(y * y) or 1.0)))


FAMILIES = {
    "poisson": BuiltInFamily(
        "poisson",
        lambda signal, exposure, rng: _counts(_rate(signal, exposure), rng),
        guess=_log_rate,
        mean=_rate,
        valid=_is_count,
        requirement=_COUNT,
    ),
    "binomial": BuiltInFamily(
        "binomial",
        lambda signal, trials, rng: rng.binomial(trials.astype(np.int64), _chance(signal)),
        guess=_log_odds,
        mean=lambda signal, size: size * _chance(signal),
        valid=_is_successes,
        requirement=_SUCCESSES,
    ),
    "negative_binomial": BuiltInFamily(
        "negative_binomial",
        _negative_binomials,
        guess=_log_rate,
        mean=_rate,
        valid=_is_count,
        requirement=_COUNT,
        domains={"dispersion": POSITIVE},
    ),
    "gamma": BuiltInFamily(
        "gamma",
        lambda signal, exposure, shape, rng: rng.gamma(shape, _rate(signal, exposure) / shape),
        guess=lambda y, size: np.log(y / size),
        mean=_rate,
        valid=_is_positive,
        requirement=_POSITIVE,
        domains={"shape": POSITIVE},
    ),
    "gaussian": BuiltInFamily(
        "gaussian",
        lambda signal, sd_obs, rng: rng.normal(signal, sd_obs),
        guess=lambda y, size: y,
        mean=lambda signal, size: signal,
        domains={"sd_obs": SD},
    ),
    "student_t": BuiltInFamily(
        "student_t",
        lambda signal, sd_obs, df, rng: signal + sd_obs * rng.standard_t(df, signal.shape),
        guess=lambda y, size: y,
        mean=lambda signal, size: signal,
        domains={"sd_obs": _NOISE_SD, "df": POSITIVE},
        is_log_concave=False,
    ),
    "lognormal": BuiltInFamily(
        "lognormal",
        lambda signal, exposure, sd_obs, rng: _rate(rng.normal(signal, sd_obs), exposure),
        guess=lambda y, size: np.log(y / size),
        mean=lambda signal, size, sd_obs: _rate(signal + sd_obs**2 / 2, size),
        valid=_is_positive,
        requirement=_POSITIVE,
        domains={"sd_obs": _NOISE_SD},
    ),
    "beta": BuiltInFamily(
        "beta",
        _proportions,
        guess=lambda y, size: np.clip(np.log(y / (1 - y)), -6, 6),
        mean=_chance,
        valid=lambda y, size: (y > 0) & (y < 1),
        requirement="a proportion, above 0 and below 1",
        domains={"precision": POSITIVE},
        is_log_concave=False,
    ),
    "beta_binomial": BuiltInFamily(
        "beta_binomial",
        lambda signal, trials, precision, rng: rng.binomial(
            trials.astype(np.int64), _proportions(signal, precision, rng)
        ),
        guess=_log_odds,
        mean=lambda signal, size: size * _chance(signal),
        valid=_is_successes,
        requirement=_SUCCESSES,
        domains={"precision": POSITIVE},
        is_log_concave=False,
    ),
    "zero_inflated_poisson": BuiltInFamily(
        "zero_inflated_poisson",
        lambda signal, exposure, zero_inflation, rng: _with_zeros(
            _counts(_rate(signal, exposure), rng), zero_inflation, rng
        ),
        guess=_log_rate,
        mean=_inflated_rate,
        valid=_is_count,
        requirement=_COUNT,
        domains={"zero_inflation": SHARE},
        normaliser_of="poisson",
        is_log_concave=False,
    ),
    "zero_inflated_negative_binomial": BuiltInFamily(
        "zero_inflated_negative_binomial",
        lambda signal, exposure, dispersion, zero_inflation, rng: _with_zeros(
            _negative_binomials(signal, exposure, dispersion, rng), zero_inflation, rng
        ),
        guess=_log_rate,
        mean=_inflated_rate,
        valid=_is_count,
        requirement=_COUNT,
        domains={"dispersion": POSITIVE, "zero_inflation": SHARE},
        normaliser_of="negative_binomial",
        is_log_concave=False,
    ),
    # The signal does not move the mean of a return, so for these two the fitted value is the scale.
    "sv": BuiltInFamily(
        "sv",
        lambda signal, rng: rng.normal(0, np.exp(signal / 2)),
        guess=_log_variance,
        mean=_scale,
    ),
    "sv_t": BuiltInFamily(
        "sv_t",
        lambda signal, df, rng: np.exp(signal / 2) * rng.standard_t(df, signal.shape),
        guess=_log_variance,
        mean=_scale,
        domains={"df": POSITIVE},
    ),
}
#: What stands for those two where the returns have a mean. It is their first parameter, as the kernels expect.
WITH_MEAN = {
    "sv": BuiltInFamily(
        "sv_about_mean",
        lambda signal, mean, rng: rng.normal(mean, _scale(signal)),
        guess=_log_variance,
        mean=_scale,
        domains={"mean": REAL},
        normaliser_of="sv",
    ),
    "sv_t": BuiltInFamily(
        "sv_t_about_mean",
        lambda signal, mean, df, rng: mean + _scale(signal) * rng.standard_t(df, signal.shape),
        guess=_log_variance,
        mean=_scale,
        domains={"mean": REAL, "df": POSITIVE},
        normaliser_of="sv_t",
    ),
}
