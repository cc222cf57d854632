"""Weighted estimates and their Monte Carlo errors, for many quantities at once: arrays are (quantity, state).

Sums use `einsum` and not BLAS, whose result depends on its number of threads.
"""

import numpy as np

Z_95 = 1.959963984540054
QUANTILES = {"q2.5": 0.025, "q50": 0.5, "q97.5": 0.975}
FIELDS = ("mean", "sd", "mcse", "ess", *QUANTILES, "ci_low", "ci_high", "is_share", "approx_mean")
NEARLY_ALL = 0.8  # of the draws of a nearly constant quantity have one value
_ROUNDING = 1e-12
_SOKAL = 5  # the window spans so many autocorrelation times


def _fast_length(least: int) -> int:
    return min(odd << ((least - 1) // odd).bit_length() for odd in (1, 3, 5, 9, 15))


@np.errstate(over="ignore", invalid="ignore")  # under a prior that reaches the end of floating point
def _lagged_products(centred: np.ndarray, lengths: list[int], lags: int) -> np.ndarray:
    """Σ c_k c_{k+lag}, within each chain and summed over them."""
    products = np.zeros((len(centred), lags + 1))
    start = 0
    for length in lengths:
        size = _fast_length(length + lags)
        spectrum = np.fft.rfft(centred[:, start : start + length], size)
        products += np.fft.irfft(spectrum.real**2 + spectrum.imag**2, size)[:, : lags + 1]
        start += length
    return products


def autocorrelation_times(centred: np.ndarray, lengths: list[int], least_window: int = 0) -> np.ndarray:
    """Sokal's estimate, for series that are centred on the estimate from all the chains.

    Noise in the weights can hide a slow chain from the rule for the window, so it has a lower limit.
    """
    longest = max(lengths) // 2
    for lags in (min(max(512, 2 * least_window), longest), longest):
        if not lags:
            break
        products = _lagged_products(centred, lengths, lags)
        times = 1 + 2 * np.cumsum(products[:, 1:], axis=1) / np.where(products[:, :1] > 0, products[:, :1], 1)
        windows = np.arange(1, lags + 1)
        settled = (windows >= _SOKAL * times) & (windows >= min(least_window, lags))
        if lags == longest or settled.any(axis=1).all():
            found = times[np.arange(len(times)), settled.argmax(axis=1)]
            # A short series can seem to be anticorrelated, which a Metropolis chain hardly is.
            return np.maximum(np.where(settled.any(axis=1), found, times.max(axis=1)), 1.0)
    return np.ones(len(centred))


def chain_window(theta: np.ndarray, holding: np.ndarray, lengths: list[int]) -> int:
    """The window that the slowest parameter needs, before any weighting."""
    if not len(theta):
        return 0
    theta = np.ldexp(theta, -np.frexp(np.abs(theta).max(axis=1, keepdims=True))[1])  # or a huge one's square overflows
    centred = holding * (theta - weighted_mean(theta, holding)[:, None])
    return int(np.ceil(_SOKAL * autocorrelation_times(centred, lengths).max()))


@np.errstate(invalid="ignore")  # an infinite value gives NaN, which is reported as no mean
def weighted_mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    origin = values[:, np.argmax(np.abs(weights))]  # so that a constant comes out exact
    return origin + np.einsum("qk,k->q", values - origin[:, None], weights.astype(float)) / weights.sum()


def weighted_quantiles(values: np.ndarray, weights: np.ndarray, levels: list[float]) -> np.ndarray:
    """(level, quantity). Signed weights give a cumulative weight with spikes, which is rearranged to rise."""
    out = np.empty((len(levels), len(values)))
    signed = (weights < 0).any()
    for quantity, row in enumerate(values):
        order = np.argsort(row)
        cumulative = np.cumsum(weights[order])
        targets = np.array(levels) * cumulative[-1]
        if signed:
            gaps = np.diff(row[order].astype(float))
            out[:, quantity] = [row[order[0]] + gaps[cumulative[:-1] < target].sum() for target in targets]
        else:
            out[:, quantity] = row[order[np.minimum(np.searchsorted(cumulative, targets), len(row) - 1)]]
    return out


def mean_and_error(
    values: np.ndarray, weights: np.ndarray, lengths: list[int], least_window: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The estimate, its standard error, and the share of its variance that independent draws would have."""
    mean = weighted_mean(values, weights)
    centred = (values - mean[:, None]) * (weights / weights.sum())
    independent = np.einsum("qk,qk->q", centred, centred)
    times = autocorrelation_times(centred, lengths, least_window)
    error = np.sqrt(independent * times) if len(weights) > 1 else np.full(len(mean), np.nan)
    return mean, error, np.where(independent > 0, 1 / times, np.nan)


def _variance_from_means(means: np.ndarray, draws: np.ndarray, weights: np.ndarray, from_draws: float) -> float:
    """Of a nearly constant quantity, whose other values the draws may never show, though the particles' means do.

    A whole number with the mean m has at least the variance f (1 − f), for the fraction f of m. With two values, that.
    """
    means = means[weights != 0].astype(float)
    weights = weights[weights != 0]
    variances = (means - np.average(means, weights=weights)) ** 2
    is_whole = not (draws % 1).any()
    if is_whole:
        variances += means % 1 * (1 - means % 1)
    least = float(np.average(variances, weights=weights))
    has_two_values = is_whole and max(draws.max(), means.max()) - min(draws.min(), means.min()) <= 1
    return least if has_two_values else max(least, from_draws)


def summarise(
    means: np.ndarray,
    draws: np.ndarray,
    weights: np.ndarray,
    shares: np.ndarray,
    lengths: list[int],
    least_window: int,
) -> dict[str, np.ndarray]:
    """`means` estimates E[f | θ] for each state. `draws` is (quantity, state · draw), weighted by `shares`."""
    draw_weights = (weights[:, None] * shares).ravel()
    quantiles = weighted_quantiles(draws, draw_weights, list(QUANTILES.values()))
    medians = quantiles[1][:, None]
    means = np.asarray(means, float)
    with np.errstate(invalid="ignore"):  # the particles' mean of a constant is that constant only to within rounding
        if (is_constant := (quantiles[0] == quantiles[2])[:, None]).any():
            means = np.where(is_constant & (np.abs(means - medians) < _ROUNDING * np.abs(medians)), medians, means)
    mean, mcse, is_share = mean_and_error(means, weights, lengths, least_window)
    with np.errstate(all="ignore"):
        squares = (draws - mean[:, None]) ** 2
        squares[:, draw_weights == 0] = 0  # a path that has exploded has no weight
        variance = weighted_mean(squares, draw_weights)
        is_usual = draws == medians
        for quantity in np.flatnonzero((is_usual.mean(axis=1) > NEARLY_ALL) & (mcse > 0) & (weights >= 0).all()):
            alive = draws[quantity, draw_weights != 0]
            variance[quantity] = _variance_from_means(means[quantity], alive, weights, variance[quantity])
            if not np.ptp(alive):
                # The other values then come from lineages that resampling seldom keeps, so the means only seem precise.
                mcse[quantity] = max(mcse[quantity], np.sqrt(variance[quantity] / len(alive)))
        sd = np.sqrt(variance)
        ess = np.where(mcse > 0, (sd / mcse) ** 2, np.nan)
    return {
        "mean": mean,
        "sd": sd,
        "mcse": mcse,
        "ess": ess,
        **dict(zip(QUANTILES, quantiles, strict=True)),
        "ci_low": mean - Z_95 * mcse,
        "ci_high": mean + Z_95 * mcse,
        "is_share": is_share,
    }
