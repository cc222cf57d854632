"""The built-in observation families, in `FAMILIES`, with the parts of them that run in NumPy.

To add a family:

    1. Write NAME, NAME_derivatives and NAME_normaliser in `densities`, whose docstring gives the rules.
    2. Add an entry to `FAMILIES`. `BuiltInFamily` describes its arguments, and "gamma" is a short example.
    3. Add it to the tests and the docs, as "Adding to it" in docs/architecture.md lists.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ismcmc.models.families import densities
from ismcmc.models.families.base import Family, family_arguments
from ismcmc.models.functions.signatures import call_by_name
from ismcmc.models.parameters.vector import POSITIVE, REAL, SD, SHARE, Domain

_NOISE_SD = Domain(0, math.inf, "halfnormal(1)")  # like `SD`, but it cannot be fixed at 0
_LARGEST_POISSON_MEAN = 1e15  # a round figure, below the mean at which NumPy refuses to draw


class Support(NamedTuple):
    """The values that a family's observations can take, and the scale on which the signal describes them."""

    link: str  # the scale of the signal, in words
    contains: Callable | None = None  # contains(y, size) marks the possible values. None allows every number
    requirement: str = ""  # what y must be, in the words of an error message
    is_discrete: bool = False


def _is_count(y: np.ndarray, size: np.ndarray) -> np.ndarray:
    return (y >= 0) & (y == np.round(y)) & ((size > 0) | (y == 0))


def _is_successes(y: np.ndarray, size: np.ndarray) -> np.ndarray:
    return _is_count(y, size) & (y <= size) & (size == np.round(size))


def _is_positive(y: np.ndarray, size: np.ndarray) -> np.ndarray:
    return (y > 0) & (size > 0)


def _is_proportion(y: np.ndarray, size: np.ndarray) -> np.ndarray:
    return (y > 0) & (y < 1)


_COUNTS = Support("log", _is_count, "a whole number, 0 or more, and 0 where the exposure is 0", is_discrete=True)
_SUCCESSES = Support(
    "logit",
    _is_successes,
    "a whole number from 0 to the trials, themselves whole (data.trials names their column)",
    is_discrete=True,
)
_POSITIVE_NUMBERS = Support("log", _is_positive, "above 0, with an exposure above 0")
_PROPORTIONS = Support("logit", _is_proportion, "a proportion, above 0 and below 1")
_REAL_NUMBERS = Support("identity")
_RETURNS = Support("log variance")  # any number, of which the signal sets the variance and not the mean


class BuiltInFamily(Family):
    """A family whose compiled functions are in `densities`, and whose other functions work on whole arrays.

    Parameters
    ----------
    name : str
        Its name in a config, and that of its functions in `densities`.
    support : Support
        The values that y can take.
    simulate : callable
        Returns a draw of y for each signal. It names what it needs among ``signal``, ``exposure`` or ``trials``,
        ``rng`` and the parameters.
    guess : callable
        ``guess(y, size)`` returns a finite signal that suits each y, from which Newton's method starts. ``size`` is
        the exposure or the trials.
    mean : callable
        Returns E[y | signal], or the scale of a return. It names what it needs among ``signal``, ``size`` and the
        parameters.
    domains : dict, optional
        The range of each parameter, by its name.
    noise_parameter : str, optional
        For a continuous y, the parameter that sets its noise about the signal. Constant data are refused if it is free.
    normaliser_of : str, optional
        The name of another family, whose normaliser this one shares.
    is_log_concave : bool, default True
        Whether the log density is concave in the signal. If not, the latent states may have several modes, and the
        Laplace approximation takes more care.
    is_zero_inflated : bool, default False
        Whether a count may be 0 whatever the signal.
    """

    def __init__(
        self,
        name: str,
        *,
        support: Support,
        simulate: Callable,
        guess: Callable,
        mean: Callable,
        domains: Mapping[str, Domain] | None = None,
        noise_parameter: str = "",
        normaliser_of: str = "",
        is_log_concave: bool = True,
        is_zero_inflated: bool = False,
    ) -> None:
        super().__init__(getattr(densities, name), getattr(densities, f"{name}_derivatives"), simulate)
        self._normaliser = getattr(densities, f"{normaliser_of or name}_normaliser")
        self._support = support
        self._guess = guess
        self._mean = mean
        self._domains = dict(domains or {})
        self._is_zero_inflated = is_zero_inflated
        self.name = name
        self.noise_parameter = noise_parameter
        self.is_log_concave = is_log_concave
        self.is_volatility = support is _RETURNS

    def __reduce__(self) -> tuple:
        """Pickle by name, so that a worker uses its own entry of the catalogue, with its compiled code."""
        return _built_in, (self.name,)

    @property
    def domains(self) -> dict[str, Domain]:
        return self._domains

    @property
    def is_discrete(self) -> bool:
        """Whether y is a whole number, so that its density is a probability."""
        return self._support.is_discrete

    @property
    def link(self) -> str:
        """The scale of the signal: "identity", "log", "logit" or "log variance"."""
        return self._support.link

    def invalid_values(self, y: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, str]:
        if self._support.contains is None:
            return super().invalid_values(y, size)
        return ~self._support.contains(y, size), self._support.requirement

    def open_side(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        if self.is_volatility:  # only a return of 0 allows a variance of 0
            return np.where(y == 0, -1, 0)
        if not self.is_discrete:  # the density of a continuous y vanishes on both sides
            return np.zeros(len(y), np.int64)
        if self._is_zero_inflated:  # a zero is possible at any signal
            return np.where(y == 0, np.nan, 0)
        return super().open_side(y, size)

    def check(self, y: float, size: float, parameters: Mapping[str, float]) -> None:
        """A built-in family has no user's functions to try."""

    def first_guess(self, y: np.ndarray, size: np.ndarray, parameters: Mapping[str, float]) -> np.ndarray:
        return self._guess(y, size)

    def mean(self, signal: np.ndarray, size: np.ndarray, parameters: Mapping[str, Any]) -> np.ndarray:
        """Return E[y | signal] in the shape of `signal`. For returns it is the scale, exp(signal / 2)."""
        return call_by_name(self._mean, {**parameters, "signal": signal, "size": size})

    def draw(
        self, signal: np.ndarray, size: np.ndarray, parameters: Mapping[str, Any], rng: np.random.Generator
    ) -> np.ndarray:
        assert self._simulate is not None
        return call_by_name(self._simulate, family_arguments(None, signal, size, parameters) | {"rng": rng})


def _built_in(name: str) -> Family:
    """Return the family that was pickled under this name."""
    with_mean = {family.name: family for family in WITH_MEAN.values()}
    return (FAMILIES | with_mean)[name]


# First guesses of the signal. Half a count is added where a count of 0 would make the guess infinite.


def _log_rate(y: np.ndarray, size: np.ndarray) -> np.ndarray:
    return np.log((y + 0.5) / size)


def _log_odds(y: np.ndarray, size: np.ndarray) -> np.ndarray:
    return np.log((y + 0.5) / (size - y + 0.5))


def _log_variance(y: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Average each y² with the series' mean square, because a single return may be 0."""
    mean_square = np.mean(y * y) or 1.0
    return np.log(0.5 * (y * y + mean_square))


# Means of y given the signal.


def _rate(signal: np.ndarray, size: np.ndarray) -> np.ndarray:
    return size * np.exp(signal)


def _inflated_rate(signal: np.ndarray, size: np.ndarray, zero_inflation: np.ndarray) -> np.ndarray:
    return (1 - zero_inflation) * _rate(signal, size)


def _chance(signal: np.ndarray) -> np.ndarray:
    """Return 1 / (1 + exp(−signal)), without overflow."""
    return np.exp(-np.logaddexp(0, -signal))


def _expected_successes(signal: np.ndarray, size: np.ndarray) -> np.ndarray:
    return size * _chance(signal)


def _scale(signal: np.ndarray) -> np.ndarray:
    """The signal does not move the mean of a return, so its scale stands in for the mean as the fitted value."""
    return np.exp(signal / 2)


# Draws of y given the signal.


def _poisson_counts(mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A huge mean is returned as it is: NumPy would refuse it, and the Poisson noise is negligible beside it."""
    can_draw = mean < _LARGEST_POISSON_MEAN
    return np.where(can_draw, rng.poisson(np.where(can_draw, mean, 0)), mean)


def _draw_poisson(signal: np.ndarray, exposure: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return _poisson_counts(_rate(signal, exposure), rng)


def _draw_negative_binomial(
    signal: np.ndarray, exposure: np.ndarray, dispersion: float, rng: np.random.Generator
) -> np.ndarray:
    """A negative binomial count is a Poisson count whose mean is a gamma variable."""
    return _poisson_counts(rng.gamma(dispersion, _rate(signal, exposure) / dispersion), rng)


def _draw_beta(signal: np.ndarray, precision: float, rng: np.random.Generator) -> np.ndarray:
    """The shapes are kept above 0, and the draws strictly between 0 and 1, whatever the rounding."""
    a = np.maximum(precision * _chance(signal), 1e-300)
    b = np.maximum(precision * _chance(-signal), 1e-300)
    return np.clip(rng.beta(a, b), 1e-300, 1 - 2.0**-53)


def _draw_beta_binomial(
    signal: np.ndarray, trials: np.ndarray, precision: float, rng: np.random.Generator
) -> np.ndarray:
    return rng.binomial(trials.astype(np.int64), _draw_beta(signal, precision, rng))


def _with_zeros(counts: np.ndarray, zero_inflation: float, rng: np.random.Generator) -> np.ndarray:
    return np.where(rng.random(counts.shape) < zero_inflation, 0, counts)


def _draw_zero_inflated_poisson(
    signal: np.ndarray, exposure: np.ndarray, zero_inflation: float, rng: np.random.Generator
) -> np.ndarray:
    return _with_zeros(_draw_poisson(signal, exposure, rng), zero_inflation, rng)


def _draw_zero_inflated_negative_binomial(
    signal: np.ndarray, exposure: np.ndarray, dispersion: float, zero_inflation: float, rng: np.random.Generator
) -> np.ndarray:
    return _with_zeros(_draw_negative_binomial(signal, exposure, dispersion, rng), zero_inflation, rng)


#: The built-in families, by the names that `model.family` takes.
FAMILIES = {
    "poisson": BuiltInFamily(
        "poisson",
        support=_COUNTS,
        simulate=_draw_poisson,
        guess=_log_rate,
        mean=_rate,
    ),
    "binomial": BuiltInFamily(
        "binomial",
        support=_SUCCESSES,
        simulate=lambda signal, trials, rng: rng.binomial(trials.astype(np.int64), _chance(signal)),
        guess=_log_odds,
        mean=_expected_successes,
    ),
    "negative_binomial": BuiltInFamily(
        "negative_binomial",
        support=_COUNTS,
        simulate=_draw_negative_binomial,
        guess=_log_rate,
        mean=_rate,
        domains={"dispersion": POSITIVE},
    ),
    "gamma": BuiltInFamily(
        "gamma",
        support=_POSITIVE_NUMBERS,
        simulate=lambda signal, exposure, shape, rng: rng.gamma(shape, _rate(signal, exposure) / shape),
        guess=lambda y, size: np.log(y / size),
        mean=_rate,
        domains={"shape": POSITIVE},
        noise_parameter="shape",
    ),
    "gaussian": BuiltInFamily(
        "gaussian",
        support=_REAL_NUMBERS,
        simulate=lambda signal, sd_obs, rng: rng.normal(signal, sd_obs),
        guess=lambda y, size: y,
        mean=lambda signal: signal,
        domains={"sd_obs": SD},
        noise_parameter="sd_obs",
    ),
    "student_t": BuiltInFamily(
        "student_t",
        support=_REAL_NUMBERS,
        simulate=lambda signal, sd_obs, df, rng: signal + sd_obs * rng.standard_t(df, signal.shape),
        guess=lambda y, size: y,
        mean=lambda signal: signal,
        domains={"sd_obs": _NOISE_SD, "df": POSITIVE},
        noise_parameter="sd_obs",
        is_log_concave=False,
    ),
    "lognormal": BuiltInFamily(
        "lognormal",
        support=_POSITIVE_NUMBERS,
        simulate=lambda signal, exposure, sd_obs, rng: _rate(rng.normal(signal, sd_obs), exposure),
        guess=lambda y, size: np.log(y / size),
        mean=lambda signal, size, sd_obs: _rate(signal + sd_obs**2 / 2, size),
        domains={"sd_obs": _NOISE_SD},
        noise_parameter="sd_obs",
    ),
    "beta": BuiltInFamily(
        "beta",
        support=_PROPORTIONS,
        simulate=_draw_beta,
        guess=lambda y, size: np.clip(np.log(y / (1 - y)), -6, 6),
        mean=_chance,
        domains={"precision": POSITIVE},
        noise_parameter="precision",
        is_log_concave=False,
    ),
    "beta_binomial": BuiltInFamily(
        "beta_binomial",
        support=_SUCCESSES,
        simulate=_draw_beta_binomial,
        guess=_log_odds,
        mean=_expected_successes,
        domains={"precision": POSITIVE},
        is_log_concave=False,
    ),
    "zero_inflated_poisson": BuiltInFamily(
        "zero_inflated_poisson",
        support=_COUNTS,
        simulate=_draw_zero_inflated_poisson,
        guess=_log_rate,
        mean=_inflated_rate,
        domains={"zero_inflation": SHARE},
        normaliser_of="poisson",
        is_log_concave=False,
        is_zero_inflated=True,
    ),
    "zero_inflated_negative_binomial": BuiltInFamily(
        "zero_inflated_negative_binomial",
        support=_COUNTS,
        simulate=_draw_zero_inflated_negative_binomial,
        guess=_log_rate,
        mean=_inflated_rate,
        domains={"dispersion": POSITIVE, "zero_inflation": SHARE},
        normaliser_of="negative_binomial",
        is_log_concave=False,
        is_zero_inflated=True,
    ),
    "sv": BuiltInFamily(
        "sv",
        support=_RETURNS,
        simulate=lambda signal, rng: rng.normal(0, _scale(signal)),
        guess=_log_variance,
        mean=_scale,
    ),
    "sv_t": BuiltInFamily(
        "sv_t",
        support=_RETURNS,
        simulate=lambda signal, df, rng: _scale(signal) * rng.standard_t(df, signal.shape),
        guess=_log_variance,
        mean=_scale,
        domains={"df": POSITIVE},
    ),
}
#: The families that replace "sv" and "sv_t" where the returns have a mean. `mean` must be their first parameter, which
#: is where the kernels put a regression in the mean.
WITH_MEAN = {
    "sv": BuiltInFamily(
        "sv_about_mean",
        support=_RETURNS,
        simulate=lambda signal, mean, rng: rng.normal(mean, _scale(signal)),
        guess=_log_variance,
        mean=_scale,
        domains={"mean": REAL},
        normaliser_of="sv",
    ),
    "sv_t": BuiltInFamily(
        "sv_t_about_mean",
        support=_RETURNS,
        simulate=lambda signal, mean, df, rng: mean + _scale(signal) * rng.standard_t(df, signal.shape),
        guess=_log_variance,
        mean=_scale,
        domains={"mean": REAL, "df": POSITIVE},
        normaliser_of="sv_t",
    ),
}
