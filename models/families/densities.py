"""The built-in families' compiled parts, which see the signal and the parameters as `Lanes`.

Each has its log density without the terms that lack the signal, two derivatives in the signal, and those other terms.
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


def poisson(y: float, signal: Lanes, exposure: float) -> Lanes:
    return y * signal - exposure * exp(signal)


def poisson_derivatives(y: float, signal: Lanes, exposure: float) -> tuple[Lanes, Lanes]:
    mean = exposure * exp(signal)
    return y - mean, -mean


def poisson_normaliser(y: float, exposure: float) -> float:
    return y * math.log(exposure) - math.lgamma(y + 1)


def binomial(y: float, signal: Lanes, trials: float) -> Lanes:
    return y * signal - trials * softplus(signal)


def binomial_derivatives(y: float, signal: Lanes, trials: float) -> tuple[Lanes, Lanes]:
    success = 1.0 / (1.0 + exp(-signal))
    failure = 1.0 / (1.0 + exp(signal))
    return y * failure - (trials - y) * success, -trials * success * failure


def binomial_normaliser(y: float, trials: float) -> float:
    return math.lgamma(trials + 1) - math.lgamma(y + 1) - math.lgamma(trials - y + 1)


def negative_binomial(y: float, signal: Lanes, exposure: float, dispersion: Lanes) -> Lanes:
    return y * signal - (y + dispersion) * log1p(exposure * exp(signal) / dispersion)


def negative_binomial_derivatives(y: float, signal: Lanes, exposure: float, dispersion: Lanes) -> tuple[Lanes, Lanes]:
    odds = exposure * exp(signal) / dispersion
    rest = 1.0 / (1.0 + odds)
    return y - (y + dispersion) * odds * rest, -(y + dispersion) * odds * rest * rest


def negative_binomial_normaliser(y: float, exposure: float, dispersion: Lanes) -> Lanes:
    return log_rising_ratio(dispersion, spread(y)) + y * math.log(exposure) - math.lgamma(y + 1)


def gamma(y: float, signal: Lanes, exposure: float, shape: Lanes) -> Lanes:
    # The deviance, which is 0 at the peak: beside terms as large as a huge shape, the rest would lose its digits.
    gap = signal - math.log(y / exposure)
    return -shape * where(abs(gap) < 1e-4, gap * gap * (0.5 - gap / 6.0), gap + exp(-gap) - 1.0)


def gamma_derivatives(y: float, signal: Lanes, exposure: float, shape: Lanes) -> tuple[Lanes, Lanes]:
    ratio = y / exposure * exp(-signal)
    return shape * (ratio - 1.0), -shape * ratio


def gamma_normaliser(y: float, exposure: float, shape: Lanes) -> Lanes:
    return 0.5 * log(shape) - HALF_LOG_2PI - stirling_remainder(shape) - math.log(y)


def gaussian(y: float, signal: Lanes, sd_obs: Lanes) -> Lanes:
    return -0.5 * ((y - signal) / sd_obs) ** 2


def gaussian_derivatives(y: float, signal: Lanes, sd_obs: Lanes) -> tuple[Lanes, Lanes]:
    precision = 1.0 / (sd_obs * sd_obs)
    return (y - signal) * precision, -precision


def gaussian_normaliser(sd_obs: Lanes) -> Lanes:
    return -log(sd_obs) - HALF_LOG_2PI


def student_t(y: float, signal: Lanes, sd_obs: Lanes, df: Lanes) -> Lanes:
    return -0.5 * (df + 1.0) * log1p((y - signal) ** 2 / (df * sd_obs * sd_obs))


def student_t_derivatives(y: float, signal: Lanes, sd_obs: Lanes, df: Lanes) -> tuple[Lanes, Lanes]:
    # The true curvature is negative at an outlier. This stand-in is positive, falls for outliers and
    # has the Fisher information as its mean; below df = 3 it is held up, so that Newton's steps contract.
    weight = (df + 1.0) / (df * sd_obs * sd_obs + (y - signal) ** 2)
    return weight * (y - signal), -weight * max((df + 1.0) / (df + 3.0), 2 / 3)


def student_t_normaliser(sd_obs: Lanes, df: Lanes) -> Lanes:
    return log_rising_ratio(0.5 * df, spread(0.5)) - log(sd_obs) - HALF_LOG_2PI


def sv(y: float, signal: Lanes) -> Lanes:
    return -0.5 * (signal + y * y * exp(-signal))


def sv_derivatives(y: float, signal: Lanes) -> tuple[Lanes, Lanes]:
    half_square = 0.5 * y * y * exp(-signal)
    return half_square - 0.5, -half_square


def sv_normaliser() -> float:
    return -HALF_LOG_2PI


def sv_t(y: float, signal: Lanes, df: Lanes) -> Lanes:
    return -0.5 * (signal + (df + 1.0) * log1p(y * y * exp(-signal) / df))


def sv_t_derivatives(y: float, signal: Lanes, df: Lanes) -> tuple[Lanes, Lanes]:
    odds = y * y * exp(-signal) / df
    rest = 1.0 / (1.0 + odds)
    return 0.5 * (df + 1.0) * odds * rest - 0.5, -0.5 * (df + 1.0) * odds * rest * rest


def sv_t_normaliser(df: Lanes) -> Lanes:
    return log_rising_ratio(0.5 * df, spread(0.5)) - HALF_LOG_2PI


_sv, _sv_derivatives = inline(sv), inline(sv_derivatives)
_sv_t, _sv_t_derivatives = inline(sv_t), inline(sv_t_derivatives)


def sv_about_mean(y: float, signal: Lanes, mean: Lanes) -> Lanes:
    return _sv(y - mean, signal)


def sv_about_mean_derivatives(y: float, signal: Lanes, mean: Lanes) -> tuple[Lanes, Lanes]:
    return _sv_derivatives(y - mean, signal)


def sv_t_about_mean(y: float, signal: Lanes, mean: Lanes, df: Lanes) -> Lanes:
    return _sv_t(y - mean, signal, df)


def sv_t_about_mean_derivatives(y: float, signal: Lanes, mean: Lanes, df: Lanes) -> tuple[Lanes, Lanes]:
    return _sv_t_derivatives(y - mean, signal, df)


def lognormal(y: float, signal: Lanes, exposure: float, sd_obs: Lanes) -> Lanes:
    return -0.5 * ((math.log(y / exposure) - signal) / sd_obs) ** 2


def lognormal_derivatives(y: float, signal: Lanes, exposure: float, sd_obs: Lanes) -> tuple[Lanes, Lanes]:
    precision = 1.0 / (sd_obs * sd_obs)
    return (math.log(y / exposure) - signal) * precision, -precision


def lognormal_normaliser(y: float, sd_obs: Lanes) -> Lanes:
    return -log(sd_obs) - HALF_LOG_2PI - math.log(y)


@inline
def _chances(signal: Lanes) -> tuple[Lanes, Lanes]:
    return 1.0 / (1.0 + exp(-signal)), 1.0 / (1.0 + exp(signal))


def beta(y: float, signal: Lanes, precision: Lanes) -> Lanes:
    # By Stirling's series, in which the large terms are a deviance, 0 at the peak.
    success, failure = _chances(signal)
    log_success = -softplus(-signal)
    log_failure = -softplus(signal)
    deviance = success * (log_success - math.log(y)) + failure * (log_failure - math.log1p(-y))
    remainders = stirling_remainder(precision * success) + stirling_remainder(precision * failure)
    return where(abs(signal) < 600.0, 0.5 * (log_success + log_failure) - precision * deviance - remainders, -math.inf)


def beta_derivatives(y: float, signal: Lanes, precision: Lanes) -> tuple[Lanes, Lanes]:
    success, failure = _chances(signal)
    up, up_slope = digammas(precision * success)
    down, down_slope = digammas(precision * failure)
    rate = precision * success * failure
    slope = rate * (math.log(y / (1.0 - y)) - up + down)
    information = rate * rate * (up_slope + down_slope)
    return slope, slope * (failure - success) - information


def beta_normaliser(y: float, precision: Lanes) -> Lanes:
    return 0.5 * log(precision) + stirling_remainder(precision) - HALF_LOG_2PI - math.log(y) - math.log1p(-y)


def beta_binomial(y: float, signal: Lanes, trials: float, precision: Lanes) -> Lanes:
    success, failure = _chances(signal)
    rising = log_rising_ratio(max(precision * success, 1e-290), spread(y))
    rising += log_rising_ratio(max(precision * failure, 1e-290), spread(trials - y))
    return y * signal - trials * softplus(signal) + rising


def beta_binomial_derivatives(y: float, signal: Lanes, trials: float, precision: Lanes) -> tuple[Lanes, Lanes]:
    success, failure = _chances(signal)
    a = precision * success
    b = precision * failure
    rate = precision * success * failure
    before = digammas(a)
    after = digammas(a + y)
    others_before = digammas(b)
    others_after = digammas(b + (trials - y))
    slope = rate * ((after[0] - before[0]) - (others_after[0] - others_before[0]))
    second = slope * (failure - success) + rate * rate * ((after[1] - before[1]) + (others_after[1] - others_before[1]))
    # Beyond this precision the differences lose their digits, and the binomial's derivatives are as good.
    plain = precision > 1e7 * trials
    return where(plain, y * failure - (trials - y) * success, slope), where(plain, -trials * success * failure, second)


def beta_binomial_normaliser(y: float, trials: float, precision: Lanes) -> Lanes:
    choices = math.lgamma(trials + 1) - math.lgamma(y + 1) - math.lgamma(trials - y + 1)
    return choices - log_rising_ratio(precision, spread(trials))


@inline
def _inflated(y: float, log_density: Lanes, zero_inflation: Lanes) -> Lanes:
    """At y = 0 the count's log density has no other terms."""
    own = log1p(-zero_inflation) + log_density
    extra = log(zero_inflation)
    return own if y else where(extra > -math.inf, extra + softplus(own - extra), own)


@inline
def _inflated_derivatives(
    y: float, log_density: Lanes, derivatives: tuple[Lanes, Lanes], zero_inflation: Lanes
) -> tuple[Lanes, Lanes]:
    if y:
        return derivatives
    odds = zero_inflation / (1.0 - zero_inflation) * exp(-log_density)
    counted = where(zero_inflation > 0.0, 1.0 / (1.0 + odds), 1.0)  # the chance that the zero is the count's own
    first = where(counted > 0.0, derivatives[0], 0.0)
    second = where(counted > 0.0, derivatives[1], 0.0)
    return counted * first, counted * (second + (1.0 - counted) * first * first)


_poisson, _poisson_derivatives = inline(poisson), inline(poisson_derivatives)
_negative_binomial, _negative_binomial_derivatives = inline(negative_binomial), inline(negative_binomial_derivatives)


def zero_inflated_poisson(y: float, signal: Lanes, exposure: float, zero_inflation: Lanes) -> Lanes:
    return _inflated(y, _poisson(y, signal, exposure), zero_inflation)


def zero_inflated_poisson_derivatives(
    y: float, signal: Lanes, exposure: float, zero_inflation: Lanes
) -> tuple[Lanes, Lanes]:
    derivatives = _poisson_derivatives(y, signal, exposure)
    return _inflated_derivatives(y, _poisson(y, signal, exposure), derivatives, zero_inflation)


def zero_inflated_negative_binomial(
    y: float, signal: Lanes, exposure: float, dispersion: Lanes, zero_inflation: Lanes
) -> Lanes:
    return _inflated(y, _negative_binomial(y, signal, exposure, dispersion), zero_inflation)


def zero_inflated_negative_binomial_derivatives(
    y: float, signal: Lanes, exposure: float, dispersion: Lanes, zero_inflation: Lanes
) -> tuple[Lanes, Lanes]:
    derivatives = _negative_binomial_derivatives(y, signal, exposure, dispersion)
    return _inflated_derivatives(y, _negative_binomial(y, signal, exposure, dispersion), derivatives, zero_inflation)
