"""What the one-step-ahead residuals say against a model, in plain words.

A residual is the normal quantile of a PIT value, and NaN where y is missing. Under the model they are independent and
standard normal. The tests share `LEVEL`, so that a true model seldom meets any objection.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import stats

LEVEL = 0.04
FEWEST_ROWS = 12
_TESTS = 8
_CLIP = 3.5  # or one outlier would fail every test
_LONGEST_SCANNED = 60
Objection = tuple[str, str]  # its kind, and its text


def _standardised(residuals: np.ndarray) -> np.ndarray:
    """With 0 for the missing."""
    residuals = np.clip(residuals, -_CLIP, _CLIP)
    return np.nan_to_num((residuals - np.nanmean(residuals)) / (np.nanstd(residuals) or 1))


def autocorrelations(residuals: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """From lag 1 on, and the pairs of rows behind each."""
    seen = np.isfinite(residuals) * 1.0
    z = _standardised(residuals) if seen.any() else seen
    sums, pairs = (np.array([(v[lag:] * v[:-lag]).sum() for lag in range(1, lags + 1)]) for v in (z, seen))
    return sums / np.maximum(pairs, 1), pairs


def _portmanteau(residuals: np.ndarray, lags: int) -> float:
    """The p-value of Ljung and Box's test."""
    correlations, pairs = autocorrelations(residuals, lags)
    return float(stats.chi2.sf((pairs * correlations**2).sum(), max(np.count_nonzero(pairs), 1)))


def _by_phase(z: np.ndarray, seen: np.ndarray, period: int) -> float:
    """The p-value of an analysis of variance among the points of a season."""
    phases = np.arange(len(z)) % period
    counts = np.bincount(phases, seen)
    rows = seen.sum()
    groups = np.count_nonzero(counts)
    between = (np.bincount(phases, z) ** 2 / np.maximum(counts, 1)).sum()
    if not 1 < groups <= rows / 2:
        return 1.0
    ratio = between / (groups - 1) / (max(rows - between, 1e-9) / (rows - groups))
    return float(stats.f.sf(ratio, groups - 1, rows - groups))


def _season(residuals: np.ndarray, usual: Sequence[float]) -> tuple[float, float]:
    """The likeliest period in rows, and its p-value, allowing for three searches."""
    z = _standardised(residuals)
    seen = np.isfinite(residuals) * 1.0
    whole = range(2, min(len(z) // 3, _LONGEST_SCANNED) + 1)
    found = [(3 * len(whole) * _by_phase(z, seen, period), float(period)) for period in whole]
    found += [(3 * len(usual) * _by_phase(z, seen, int(p)), p) for p in usual if p == int(p)]
    frequencies = np.fft.rfftfreq(4 * len(z))
    # A smooth season of any period is a peak of the periodogram that stands above its neighbours.
    powers = np.abs(np.fft.rfft(z, 4 * len(z))) ** 2 / seen.sum()
    if len(z) >= 24:
        peak = int(np.argmax(powers * (frequencies >= 2 / len(z)) * (frequencies < 0.49)))
        near = np.abs(np.arange(len(powers)) - peak)
        floor = max(np.mean(powers[(near > 6) & (near < 50)]), 1.0)
        calendar = [p for p in usual if abs(1 / p - frequencies[peak]) < 1 / len(z)]
        found.append((3 * len(z) * math.exp(-powers[peak] / floor), (calendar or [1 / frequencies[peak]])[0]))
    chance, period = min(found, default=(1.0, 0.0))
    divisors = [p for value, p in found if value < LEVEL / _TESTS and p in usual and period % p == 0]
    return min(divisors, default=period), chance


def objections(residuals: np.ndarray, level: float, periods: Sequence[float], is_poisson: bool) -> Iterator[Objection]:
    """`periods` are the seasons that the calendar suggests. `is_poisson`: the family has no dispersion of its own."""
    z = np.clip(residuals[np.isfinite(residuals)], -_CLIP, _CLIP)
    each = level / _TESTS
    if len(z) < FEWEST_ROWS:
        return
    held = np.mean(np.abs(z) < stats.norm.ppf(0.975))
    spread = len(z) * z.var()
    (first,), (pairs,) = autocorrelations(residuals, 1)
    period, chance = _season(residuals, periods)
    has_season = chance < each
    if has_season:
        remedy = f"Add a season with a period of {period:.5g}, or more harmonics, or let it change."
        yield "season", f"A season is missed: the errors repeat about every {period:.3g} rows. {remedy}"
    family = "negative_binomial or beta_binomial" if is_poisson else "a family with heavier tails"
    # Where the family cannot hold the noise, the state chases it, and each error is followed by one of the other sign.
    chases = first * pairs**0.5 < stats.norm.ppf(each) and not has_season
    is_wide = stats.chi2.sf(spread, len(z) - 1) < each
    is_narrow = stats.chi2.cdf(spread, len(z) - 1) < each / 2
    is_chased = chases and is_poisson and z.var() > 0.85
    if is_wide or is_chased:
        sign = f"the 95% intervals hold {held:.0%} of the rows" if is_wide else "the state chases their noise"
        yield "overdispersed", f"The data are overdispersed for this model: {sign}. Try {family}."
    elif is_narrow:
        text = f"The forecasts are too wide: the errors are {z.std():.0%} of what the model expects."
        yield "underdispersed", f"{text} Its noise, or a prior, is too large."
    elif stats.jarque_bera(z).pvalue < each / 20 or stats.kstest((z - z.mean()) / z.std(), "norm").pvalue < each:
        yield "shape", "The errors have the wrong shape: they are skewed or heavy-tailed. Try another family."
    if stats.ttest_1samp(z, 0).pvalue < each:
        side = "low" if z.mean() > 0 else "high"
        yield (
            "bias",
            f"The forecasts run too {side}, by {abs(z.mean()):.2f} sds on average. Try a slope or a covariate.",
        )
    lags = min(len(z) // 5, 5)
    if not has_season and not is_chased and (chases or _portmanteau(residuals, lags) < each):
        remedy = "Try an ar1 component, or a slope." if first > 0 else "The state moves too freely, or lacks a part."
        yield "autocorrelation", f"The errors are autocorrelated: {first:.2f} from one row to the next. {remedy}"
    (sizes,), _ = autocorrelations(np.abs(residuals), 1)
    if sizes > 0 and _portmanteau(np.abs(residuals), 2 * lags) < each / 4 and not has_season:
        yield "clustering", "Large errors come in clusters: the noise changes over time."
