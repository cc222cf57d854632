"""The log densities of the built-in families, with their derivatives in the signal.

A family's log density is split in two, so that the filters do not compute for each particle what all of them share:

    log g(y | s) = NAME(y, s, …) + NAME_normaliser(y, …)

`catalogue.BuiltInFamily` finds three functions here by the family's name, so none is unused, though nothing imports it:

    NAME              the terms that depend on the signal s
    NAME_derivatives  the first and the second derivative of NAME in s
    NAME_normaliser   the other terms, which must not take s. A family may borrow another's, by `normaliser_of`

Arguments are passed by name too. A function lists those that it needs among `y`, `signal`, `exposure` or `trials`, and
the parameters in the family's `domains`. The formulas write s for the signal, and u for the exposure or the trials.

`base.Family.kernels` compiles the functions. The signal and the parameters are `Lanes`, eight numbers at once, so use
`exp` and `log` from `kernels.special` on them, and `where` in place of `if` (see docs/kernels.md). The data are plain
floats, for which `math` and `if` will do. A function that another calls must be wrapped in `inline`.
"""

import math

from ismcmc.compiler.decorators import inline
from ismcmc.compiler.lanes import Lanes, spread, where
from ismcmc.kernels.special import (
    HALF_LOG_2PI,
    digammas,
    exp,
    log,
    log1p,
    log_rising_ratio,
    softplus,
    stirling_remainder,
)

# These limits only guard against rounding, underflow and overflow, so they are round figures.
_SMALL_GAP = 1e-4  # below it, gap + exp(−gap) − 1 cancels, and its Taylor series is the more accurate
_LARGEST_LOG_ODDS = 600.0  # beyond it, p or 1 − p is close to underflow, and the beta density is taken as 0
_SMALLEST_SHAPE = 1e-290  # keeps a shape of the beta-binomial above 0 where p or 1 − p underflows
_BINOMIAL_PRECISION = 1e7  # per trial. Above it, the beta-binomial takes the binomial's derivatives


def poisson(y: float, signal: Lanes, exposure: float) -> Lanes:
    """y ~ Poisson(u eˢ)."""
    return y * signal - exposure * exp(signal)


def poisson_derivatives(y: float, signal: Lanes, exposure: float) -> tuple[Lanes, Lanes]:
    mean = exposure * exp(signal)
    return y - mean, -mean


def poisson_normaliser(y: float, exposure: float) -> float:
    return y * math.log(exposure) - math.lgamma(y + 1)


def binomial(y: float, signal: Lanes, trials: float) -> Lanes:
    """y ~ Binomial(u, p), with p = 1 / (1 + e⁻ˢ). softplus(s) is log(1 + eˢ)."""
    return y * signal - trials * softplus(signal)


def binomial_derivatives(y: float, signal: Lanes, trials: float) -> tuple[Lanes, Lanes]:
    success = 1.0 / (1.0 + exp(-signal))
    failure = 1.0 / (1.0 + exp(signal))
    return y * failure - (trials - y) * success, -trials * success * failure


def binomial_normaliser(y: float, trials: float) -> float:
    return math.lgamma(trials + 1) - math.lgamma(y + 1) - math.lgamma(trials - y + 1)


def negative_binomial(y: float, signal: Lanes, exposure: float, dispersion: Lanes) -> Lanes:
    """A count with the mean μ = u eˢ and the variance μ + μ² / dispersion."""
    return y * signal - (y + dispersion) * log1p(exposure * exp(signal) / dispersion)


def negative_binomial_derivatives(y: float, signal: Lanes, exposure: float, dispersion: Lanes) -> tuple[Lanes, Lanes]:
    odds = exposure * exp(signal) / dispersion
    complement = 1.0 / (1.0 + odds)
    return y - (y + dispersion) * odds * complement, -(y + dispersion) * odds * complement * complement


def negative_binomial_normaliser(y: float, exposure: float, dispersion: Lanes) -> Lanes:
    return log_rising_ratio(dispersion, spread(y)) + y * math.log(exposure) - math.lgamma(y + 1)


def gamma(y: float, signal: Lanes, exposure: float, shape: Lanes) -> Lanes:
    """A gamma variable with the mean u eˢ.

    The terms in s are written as −shape (gap + exp(−gap) − 1), with gap = s − log(y / u). That is 0 at its maximum, so
    a huge shape does not make two huge terms that cancel.
    """
    gap = signal - math.log(y / exposure)
    return -shape * where(abs(gap) < _SMALL_GAP, gap * gap * (0.5 - gap / 6.0), gap + exp(-gap) - 1.0)


def gamma_derivatives(y: float, signal: Lanes, exposure: float, shape: Lanes) -> tuple[Lanes, Lanes]:
    ratio = y / exposure * exp(-signal)
    return shape * (ratio - 1.0), -shape * ratio


def gamma_normaliser(y: float, exposure: float, shape: Lanes) -> Lanes:
    return 0.5 * log(shape) - HALF_LOG_2PI - stirling_remainder(shape) - math.log(y)


def gaussian(y: float, signal: Lanes, sd_obs: Lanes) -> Lanes:
    """y ~ N(s, sd_obs²)."""
    return -0.5 * ((y - signal) / sd_obs) ** 2


def gaussian_derivatives(y: float, signal: Lanes, sd_obs: Lanes) -> tuple[Lanes, Lanes]:
    precision = 1.0 / (sd_obs * sd_obs)
    return (y - signal) * precision, -precision


def gaussian_normaliser(sd_obs: Lanes) -> Lanes:
    return -log(sd_obs) - HALF_LOG_2PI


def student_t(y: float, signal: Lanes, sd_obs: Lanes, df: Lanes) -> Lanes:
    """y = s + sd_obs × t(df)."""
    return -0.5 * (df + 1.0) * log1p((y - signal) ** 2 / (df * sd_obs * sd_obs))


def student_t_derivatives(y: float, signal: Lanes, sd_obs: Lanes, df: Lanes) -> tuple[Lanes, Lanes]:
    """The first derivative, and a substitute for the second that is always negative.

    The true second derivative is positive at an outlier, where Newton's method could not use it. The substitute shrinks
    towards 0 for outliers, and its expectation is minus the Fisher information. Below df = 3 its factor is kept at 2/3,
    so that Newton's steps still contract.
    """
    weight = (df + 1.0) / (df * sd_obs * sd_obs + (y - signal) ** 2)
    return weight * (y - signal), -weight * max((df + 1.0) / (df + 3.0), 2 / 3)


def student_t_normaliser(sd_obs: Lanes, df: Lanes) -> Lanes:
    return log_rising_ratio(0.5 * df, spread(0.5)) - log(sd_obs) - HALF_LOG_2PI


def sv(y: float, signal: Lanes) -> Lanes:
    """Stochastic volatility: y ~ N(0, eˢ)."""
    return -0.5 * (signal + y * y * exp(-signal))


def sv_derivatives(y: float, signal: Lanes) -> tuple[Lanes, Lanes]:
    half_square = 0.5 * y * y * exp(-signal)
    return half_square - 0.5, -half_square


def sv_normaliser() -> float:
    return -HALF_LOG_2PI


def sv_t(y: float, signal: Lanes, df: Lanes) -> Lanes:
    """Stochastic volatility with heavy tails: y = exp(s / 2) × t(df). The t is not rescaled to variance 1."""
    return -0.5 * (signal + (df + 1.0) * log1p(y * y * exp(-signal) / df))


def sv_t_derivatives(y: float, signal: Lanes, df: Lanes) -> tuple[Lanes, Lanes]:
    odds = y * y * exp(-signal) / df
    complement = 1.0 / (1.0 + odds)
    return 0.5 * (df + 1.0) * odds * complement - 0.5, -0.5 * (df + 1.0) * odds * complement * complement


def sv_t_normaliser(df: Lanes) -> Lanes:
    return log_rising_ratio(0.5 * df, spread(0.5)) - HALF_LOG_2PI


# Compiled copies, for the families with a mean to call.
_sv = inline(sv)
_sv_derivatives = inline(sv_derivatives)
_sv_t = inline(sv_t)
_sv_t_derivatives = inline(sv_t_derivatives)


def sv_about_mean(y: float, signal: Lanes, mean: Lanes) -> Lanes:
    """y − mean follows `sv`, whose normaliser this family uses."""
    return _sv(y - mean, signal)


def sv_about_mean_derivatives(y: float, signal: Lanes, mean: Lanes) -> tuple[Lanes, Lanes]:
    return _sv_derivatives(y - mean, signal)


def sv_t_about_mean(y: float, signal: Lanes, mean: Lanes, df: Lanes) -> Lanes:
    """y − mean follows `sv_t`, whose normaliser this family uses."""
    return _sv_t(y - mean, signal, df)


def sv_t_about_mean_derivatives(y: float, signal: Lanes, mean: Lanes, df: Lanes) -> tuple[Lanes, Lanes]:
    return _sv_t_derivatives(y - mean, signal, df)


def lognormal(y: float, signal: Lanes, exposure: float, sd_obs: Lanes) -> Lanes:
    """log y ~ N(s + log u, sd_obs²)."""
    return -0.5 * ((math.log(y / exposure) - signal) / sd_obs) ** 2


def lognormal_derivatives(y: float, signal: Lanes, exposure: float, sd_obs: Lanes) -> tuple[Lanes, Lanes]:
    precision = 1.0 / (sd_obs * sd_obs)
    return (math.log(y / exposure) - signal) * precision, -precision


def lognormal_normaliser(y: float, sd_obs: Lanes) -> Lanes:
    return -log(sd_obs) - HALF_LOG_2PI - math.log(y)


@inline
def _chances(signal: Lanes) -> tuple[Lanes, Lanes]:
    """Return p = 1 / (1 + e⁻ˢ) and 1 − p. Each is computed directly, so that it keeps its digits when tiny."""
    return 1.0 / (1.0 + exp(-signal)), 1.0 / (1.0 + exp(signal))


def beta(y: float, signal: Lanes, precision: Lanes) -> Lanes:
    """y ~ Beta(p × precision, (1 − p) × precision), with the mean p = 1 / (1 + e⁻ˢ).

    The log gamma functions are expanded by Stirling's series. Their large terms then add up to −precision × divergence,
    where the divergence is Kullback and Leibler's, between Bernoulli(p) and Bernoulli(y). It is 0 at p = y, so a huge
    precision costs no digits.
    """
    success, failure = _chances(signal)
    log_success = -softplus(-signal)
    log_failure = -softplus(signal)
    divergence = success * (log_success - math.log(y)) + failure * (log_failure - math.log1p(-y))
    remainders = stirling_remainder(precision * success) + stirling_remainder(precision * failure)
    log_density = 0.5 * (log_success + log_failure) - precision * divergence - remainders
    return where(abs(signal) < _LARGEST_LOG_ODDS, log_density, -math.inf)


def beta_derivatives(y: float, signal: Lanes, precision: Lanes) -> tuple[Lanes, Lanes]:
    success, failure = _chances(signal)
    digamma_a, trigamma_a = digammas(precision * success)
    digamma_b, trigamma_b = digammas(precision * failure)
    rate = precision * success * failure  # da/ds = −db/ds, for the two shapes a and b
    slope = rate * (math.log(y / (1.0 - y)) - digamma_a + digamma_b)
    information = rate * rate * (trigamma_a + trigamma_b)
    return slope, slope * (failure - success) - information


def beta_normaliser(y: float, precision: Lanes) -> Lanes:
    return 0.5 * log(precision) + stirling_remainder(precision) - HALF_LOG_2PI - math.log(y) - math.log1p(-y)


def beta_binomial(y: float, signal: Lanes, trials: float, precision: Lanes) -> Lanes:
    """y ~ Binomial(u, q), where q follows the family `beta`.

    The terms in s are the binomial's, plus two that vanish as the precision grows. log_rising_ratio(x, n) is log[Γ(x +
    n) / (Γ(x) xⁿ)].
    """
    success, failure = _chances(signal)
    rising = log_rising_ratio(max(precision * success, _SMALLEST_SHAPE), spread(y))
    rising += log_rising_ratio(max(precision * failure, _SMALLEST_SHAPE), spread(trials - y))
    return y * signal - trials * softplus(signal) + rising


def beta_binomial_derivatives(y: float, signal: Lanes, trials: float, precision: Lanes) -> tuple[Lanes, Lanes]:
    success, failure = _chances(signal)
    a = precision * success
    b = precision * failure
    rate = precision * success * failure  # da/ds = −db/ds
    digamma_a, trigamma_a = digammas(a)
    digamma_a_after, trigamma_a_after = digammas(a + y)
    digamma_b, trigamma_b = digammas(b)
    digamma_b_after, trigamma_b_after = digammas(b + (trials - y))
    slope = rate * ((digamma_a_after - digamma_a) - (digamma_b_after - digamma_b))
    trigamma_changes = (trigamma_a_after - trigamma_a) + (trigamma_b_after - trigamma_b)
    second = slope * (failure - success) + rate * rate * trigamma_changes
    # At a huge precision those differences lose their digits, and the binomial's derivatives are as good.
    is_binomial = precision > _BINOMIAL_PRECISION * trials
    return (
        where(is_binomial, y * failure - (trials - y) * success, slope),
        where(is_binomial, -trials * success * failure, second),
    )


def beta_binomial_normaliser(y: float, trials: float, precision: Lanes) -> Lanes:
    log_choices = math.lgamma(trials + 1) - math.lgamma(y + 1) - math.lgamma(trials - y + 1)
    return log_choices - log_rising_ratio(precision, spread(trials))


@inline
def _inflated(y: float, log_density: Lanes, zero_inflation: Lanes) -> Lanes:
    """Return the terms in s of a zero-inflated count, given those of the plain count in `log_density`.

    With π = zero_inflation, the density is (1 − π) g(y) for y > 0, and π + (1 − π) g(0) for y = 0. The count's
    normaliser must be 0 at y = 0, so that `log_density` is all of log g(0).
    """
    from_count = log1p(-zero_inflation) + log_density
    from_inflation = log(zero_inflation)
    if y:
        return from_count
    return where(from_inflation > -math.inf, from_inflation + softplus(from_count - from_inflation), from_count)


@inline
def _inflated_derivatives(
    y: float, log_density: Lanes, derivatives: tuple[Lanes, Lanes], zero_inflation: Lanes
) -> tuple[Lanes, Lanes]:
    """Return the two derivatives of `_inflated`, given those of the plain count."""
    if y:
        return derivatives
    odds = zero_inflation / (1.0 - zero_inflation) * exp(-log_density)
    # The probability that this zero came from the count, and not from the inflation.
    counted = where(zero_inflation > 0.0, 1.0 / (1.0 + odds), 1.0)
    # Where that is 0 the count's derivatives may be infinite, and 0 × ∞ would be NaN.
    first = where(counted > 0.0, derivatives[0], 0.0)
    second = where(counted > 0.0, derivatives[1], 0.0)
    return counted * first, counted * (second + (1.0 - counted) * first * first)


# Compiled copies, for the zero-inflated families to call.
_poisson = inline(poisson)
_poisson_derivatives = inline(poisson_derivatives)
_negative_binomial = inline(negative_binomial)
_negative_binomial_derivatives = inline(negative_binomial_derivatives)


def zero_inflated_poisson(y: float, signal: Lanes, exposure: float, zero_inflation: Lanes) -> Lanes:
    """0 with the probability `zero_inflation`, and otherwise `poisson`, whose normaliser this family uses."""
    return _inflated(y, _poisson(y, signal, exposure), zero_inflation)


def zero_inflated_poisson_derivatives(
    y: float, signal: Lanes, exposure: float, zero_inflation: Lanes
) -> tuple[Lanes, Lanes]:
    derivatives = _poisson_derivatives(y, signal, exposure)
    return _inflated_derivatives(y, _poisson(y, signal, exposure), derivatives, zero_inflation)


def zero_inflated_negative_binomial(
    y: float, signal: Lanes, exposure: float, dispersion: Lanes, zero_inflation: Lanes
) -> Lanes:
    """0 with the probability `zero_inflation`, and otherwise `negative_binomial`, whose normaliser it uses."""
    return _inflated(y, _negative_binomial(y, signal, exposure, dispersion), zero_inflation)


def zero_inflated_negative_binomial_derivatives(
    y: float, signal: Lanes, exposure: float, dispersion: Lanes, zero_inflation: Lanes
) -> tuple[Lanes, Lanes]:
    derivatives = _negative_binomial_derivatives(y, signal, exposure, dispersion)
    return _inflated_derivatives(y, _negative_binomial(y, signal, exposure, dispersion), derivatives, zero_inflation)
