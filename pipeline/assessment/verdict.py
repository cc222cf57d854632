"""What the one-step-ahead residuals say against a model, in plain words.

A residual is the normal quantile of a PIT value, and NaN where y is missing. Under the model they are independent and
standard normal. The tests share `LEVEL`, so that a true model seldom meets any objection.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import stats

# These are round figures. docs/judging.md has the measured rates of false objections.
LEVEL = 0.04  # roughly the probability that a true model meets an objection; a higher one gives more power
FEWEST_ROWS = 12  # with fewer residuals, nothing is tested
_TESTS = 8  # the level is divided among about this many tests, as in Bonferroni's correction
_CLIP = 3.5  # residuals are clipped to this size, or one outlier would fail every test
_LONGEST_SCANNED = 60  # whole periods are tried up to this many rows; each one tried costs the others some power
_SEASON_SEARCHES = 3  # of whole periods, of the calendar's periods, and of the periodogram
Objection = tuple[str, str]  # its kind, and its text


def _standardised(residuals: np.ndarray) -> np.ndarray:
    """The residuals, clipped and then scaled to mean 0 and variance 1, with 0 where they are missing."""
    residuals = np.clip(residuals, -_CLIP, _CLIP)
    return np.nan_to_num((residuals - np.nanmean(residuals)) / (np.nanstd(residuals) or 1))


def autocorrelations(residuals: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """The autocorrelations at lags 1 to `lags`, and the number of observed pairs behind each. Both are (lag,)."""

    def lagged_products(values: np.ndarray) -> np.ndarray:
        return np.array([(values[lag:] * values[:-lag]).sum() for lag in range(1, lags + 1)])

    seen = np.isfinite(residuals).astype(float)
    z = _standardised(residuals) if seen.any() else seen
    pairs = lagged_products(seen)
    return lagged_products(z) / np.maximum(pairs, 1), pairs


def _portmanteau(residuals: np.ndarray, lags: int) -> float:
    """The p-value of Ljung and Box's test."""
    correlations, pairs = autocorrelations(residuals, lags)
    return float(stats.chi2.sf((pairs * correlations**2).sum(), max(np.count_nonzero(pairs), 1)))


def _by_phase(z: np.ndarray, seen: np.ndarray, period: int) -> float:
    """The p-value of a one-way analysis of variance of the standardised residuals z, by their point in a season.

    `seen` is 1 where a row is observed and 0 elsewhere. The total sum of squares of z is the number of such rows.
    """
    phases = np.arange(len(z)) % period
    counts = np.bincount(phases, seen)
    rows = seen.sum()
    groups = np.count_nonzero(counts)
    between = (np.bincount(phases, z) ** 2 / np.maximum(counts, 1)).sum()
    if not 1 < groups <= rows / 2:
        return 1.0
    ratio = between / (groups - 1) / (max(rows - between, 1e-9) / (rows - groups))
    return float(stats.f.sf(ratio, groups - 1, rows - groups))


def _periodogram_peak(z: np.ndarray, seen: np.ndarray, calendar_periods: Sequence[float]) -> tuple[float, float]:
    """The p-value of the periodogram's highest peak, allowing for all the searches, and its period in rows.

    A smooth season of any period gives a peak that stands above the nearby frequencies. Without a season, the ratio of
    the two is about exponential. A calendar period that the data cannot tell from the peak's is returned in its place.
    """
    padded_length = 4 * len(z)  # a finer grid, for periods that fall between the Fourier frequencies
    frequencies = np.fft.rfftfreq(padded_length)
    powers = np.abs(np.fft.rfft(z, padded_length)) ** 2 / seen.sum()
    is_candidate = (frequencies >= 2 / len(z)) & (frequencies < 0.49)  # two whole cycles, and short of Nyquist's limit
    peak = int(np.argmax(np.where(is_candidate, powers, 0)))
    from_peak = np.abs(np.arange(len(powers)) - peak)
    background = max(np.mean(powers[(from_peak > 6) & (from_peak < 50)]), 1.0)  # white noise has a power of 1
    p_value = _SEASON_SEARCHES * len(z) * math.exp(-powers[peak] / background)
    matching = [period for period in calendar_periods if abs(1 / period - frequencies[peak]) < 1 / len(z)]
    return p_value, matching[0] if matching else 1 / frequencies[peak]


def _season(residuals: np.ndarray, calendar_periods: Sequence[float]) -> tuple[float, float]:
    """The most significant seasonal period of the residuals, in rows, and its p-value.

    Each p-value has Bonferroni's correction for the searches and for the periods that its search tries, so it may
    exceed 1. A multiple of a true period is significant too, so a significant calendar period that divides the best
    one is returned in its place.
    """
    z = _standardised(residuals)
    seen = np.isfinite(residuals).astype(float)
    scanned = range(2, min(len(z) // 3, _LONGEST_SCANNED) + 1)
    candidates = [(_SEASON_SEARCHES * len(scanned) * _by_phase(z, seen, period), float(period)) for period in scanned]
    candidates += [
        (_SEASON_SEARCHES * len(calendar_periods) * _by_phase(z, seen, int(period)), period)
        for period in calendar_periods
        if period == int(period)
    ]
    if len(z) >= 24:  # a shorter series has too few frequencies around a peak
        candidates.append(_periodogram_peak(z, seen, calendar_periods))
    best_p_value, best_period = min(candidates, default=(1.0, 0.0))
    divisors = [
        period
        for p_value, period in candidates
        if p_value < LEVEL / _TESTS and period in calendar_periods and best_period % period == 0
    ]
    return min(divisors, default=best_period), best_p_value


def objections(residuals: np.ndarray, level: float, periods: Sequence[float], is_poisson: bool) -> Iterator[Objection]:
    """Yield (kind, text) for each test that the residuals, of shape (row,), fail. The tests share `level`.

    `periods` are the seasons that the model or the calendar suggests. `is_poisson` says that the family has no
    dispersion parameter, like the Poisson and the binomial.
    """
    z = np.clip(residuals[np.isfinite(residuals)], -_CLIP, _CLIP)
    alpha = level / _TESTS  # the level of one test
    if len(z) < FEWEST_ROWS:
        return
    coverage = np.mean(np.abs(z) < stats.norm.ppf(0.975))
    sum_of_squares = len(z) * z.var()
    (lag_one,), (pairs,) = autocorrelations(residuals, 1)
    period, season_p_value = _season(residuals, periods)
    has_season = season_p_value < alpha
    if has_season:
        remedy = f"Add a season with a period of {period:.5g}, or more harmonics, or let it change."
        yield "season", f"A season is missed: the errors repeat about every {period:.3g} rows. {remedy}"
    family = "negative_binomial or beta_binomial" if is_poisson else "a family with heavier tails"
    # Where the family cannot account for the noise, the latent state follows it instead. Then the residuals' variance
    # may look right, but each error tends to be followed by one of the other sign.
    alternates = lag_one * pairs**0.5 < stats.norm.ppf(alpha) and not has_season
    is_wide = stats.chi2.sf(sum_of_squares, len(z) - 1) < alpha
    is_narrow = stats.chi2.cdf(sum_of_squares, len(z) - 1) < alpha / 2
    follows_noise = alternates and is_poisson and z.var() > 0.85
    if is_wide or follows_noise:
        sign = f"the 95% intervals hold {coverage:.0%} of the rows" if is_wide else "the state chases their noise"
        yield "overdispersed", f"The data are overdispersed for this model: {sign}. Try {family}."
    elif is_narrow:
        text = f"The forecasts are too wide: the errors are {z.std():.0%} of what the model expects."
        yield "underdispersed", f"{text} Its noise, or a prior, is too large."
    # Jarque and Bera's p-value is asymptotic and too small in short series, so it is held to a stricter level.
    elif stats.jarque_bera(z).pvalue < alpha / 20 or stats.kstest((z - z.mean()) / z.std(), "norm").pvalue < alpha:
        yield "shape", "The errors have the wrong shape: they are skewed or heavy-tailed. Try another family."
    if stats.ttest_1samp(z, 0).pvalue < alpha:
        side = "low" if z.mean() > 0 else "high"
        yield (
            "bias",
            f"The forecasts run too {side}, by {abs(z.mean()):.2f} sds on average. Try a slope or a covariate.",
        )
    lags = min(len(z) // 5, 5)
    if not has_season and not follows_noise and (alternates or _portmanteau(residuals, lags) < alpha):
        remedy = "Try an ar1 component, or a slope." if lag_one > 0 else "The state moves too freely, or lacks a part."
        yield "autocorrelation", f"The errors are autocorrelated: {lag_one:.2f} from one row to the next. {remedy}"
    (size_correlation,), _ = autocorrelations(np.abs(residuals), 1)
    if size_correlation > 0 and _portmanteau(np.abs(residuals), 2 * lags) < alpha / 4 and not has_season:
        yield "clustering", "Large errors come in clusters: the noise changes over time."
