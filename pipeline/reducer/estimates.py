"""Weighted estimates and their Monte Carlo errors, for many quantities at once.

With f_k the value of a quantity at the accepted draw k, and w_k = N_k V_k / L_a(θ_k) its weight:

    E_n(f) = Σ_k w_k f_k / Σ_k w_k                                      `weighted_mean`
    mcse²  = τ Σ_k c_k²,  where  c_k = w_k (f_k − E_n(f)) / Σ_j w_j     `mean_and_error`
    τ      = the integrated autocorrelation time of the series c_k      `autocorrelation_times`

Arrays are (quantity, draw). The chains lie end to end along the second axis, and `lengths` has the number of draws of
each. Sums use `einsum` and not BLAS, whose result depends on its number of threads.
"""

import numpy as np

Z_95 = 1.959963984540054  # the 97.5% quantile of the standard normal law
#: The quantiles that are reported, by the names of their fields.
QUANTILES = {"q2.5": 0.025, "q50": 0.5, "q97.5": 0.975}
FIELDS = ("mean", "sd", "mcse", "ess", *QUANTILES, "ci_low", "ci_high", "is_share", "approx_mean")
NEARLY_ALL = 0.8  # a quantity is called nearly constant if more than this share of its draws have one value
_ROUNDING = 1e-12  # a relative difference below this is taken for rounding error
# The window of lags spans this many autocorrelation times, by convention. A longer one has less bias and more noise.
_SOKAL_FACTOR = 5
_FIRST_LAGS = 512  # the lags that are tried first, since a short transform is faster and usually enough


def _fast_length(least: int) -> int:
    """The smallest length from `least` up that is 1, 3, 5, 9 or 15 times a power of 2. Its FFT is fast."""
    return min(odd << ((least - 1) // odd).bit_length() for odd in (1, 3, 5, 9, 15))


@np.errstate(over="ignore", invalid="ignore")  # under a prior that reaches the end of floating point
def _lagged_products(centred: np.ndarray, lengths: list[int], lags: int) -> np.ndarray:
    """(quantity, lags + 1): Σ_k c_k c_{k+lag} from lag 0 on, within each chain and summed over the chains."""
    products = np.zeros((len(centred), lags + 1))
    start = 0
    for length in lengths:
        size = _fast_length(length + lags)  # the zeros that pad the chain keep the products from wrapping round
        spectrum = np.fft.rfft(centred[:, start : start + length], size)
        products += np.fft.irfft(spectrum.real**2 + spectrum.imag**2, size)[:, : lags + 1]
        start += length
    return products


def autocorrelation_times(centred: np.ndarray, lengths: list[int], least_window: int = 0) -> np.ndarray:
    """(quantity,): Sokal's estimate of the integrated autocorrelation time, τ = 1 + 2 Σ_{lag ≤ M} ρ(lag).

    The series are `centred` on the estimate from all the chains. The window M is the shortest with M ≥ 5 τ. Noise in
    the weights can hide a slow chain from that rule, so M is also at least `least_window`. If no window up to half the
    longest chain will do, the result is the largest τ of any window.
    """
    longest = max(lengths) // 2
    for lags in (min(max(_FIRST_LAGS, 2 * least_window), longest), longest):
        if not lags:
            break
        products = _lagged_products(centred, lengths, lags)
        times = 1 + 2 * np.cumsum(products[:, 1:], axis=1) / np.where(products[:, :1] > 0, products[:, :1], 1)
        windows = np.arange(1, lags + 1)
        is_wide_enough = (windows >= _SOKAL_FACTOR * times) & (windows >= min(least_window, lags))
        has_window = is_wide_enough.any(axis=1)
        if lags == longest or has_window.all():
            at_first_window = times[np.arange(len(times)), is_wide_enough.argmax(axis=1)]
            # τ is kept from falling below 1: a short series can seem anticorrelated, but a Metropolis chain hardly is.
            return np.maximum(np.where(has_window, at_first_window, times.max(axis=1)), 1.0)
    return np.ones(len(centred))


def chain_window(theta: np.ndarray, holding: np.ndarray, lengths: list[int]) -> int:
    """The window, in lags, that the slowest parameter needs before the correction. `theta` is (parameter, draw)."""
    if not len(theta):
        return 0
    # Each parameter is scaled by a power of 2, which is exact, so that the square of a huge value cannot overflow.
    _, exponents = np.frexp(np.abs(theta).max(axis=1, keepdims=True))
    theta = np.ldexp(theta, -exponents)
    centred = holding * (theta - weighted_mean(theta, holding)[:, None])
    return int(np.ceil(_SOKAL_FACTOR * autocorrelation_times(centred, lengths).max()))


@np.errstate(invalid="ignore")  # an infinite value gives NaN, which is reported as no mean
def weighted_mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(quantity,): the paper's estimator E_n(f) = Σ_k w_k f_k / Σ_k w_k.

    `values` is (quantity, draw) and holds the f_k. `weights` is (draw,), on any scale, and some may be negative.
    """
    # Summing the differences from one draw's value makes the mean of a constant come out exact.
    origin = values[:, np.argmax(np.abs(weights))]
    weighted_sum = np.einsum("qk,k->q", values - origin[:, None], weights.astype(float))
    return origin + weighted_sum / weights.sum()


def weighted_quantiles(values: np.ndarray, weights: np.ndarray, levels: list[float]) -> np.ndarray:
    """(level, quantity): the weighted quantiles of `values`, which is (quantity, draw).

    With negative weights the cumulative weight is not monotone. The quantile is then that of its increasing
    rearrangement: the least value, plus the lengths of all the intervals on which it is below the level.
    """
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
    """The estimate E_n(f), its Monte Carlo standard error, and its IS share. Each is (quantity,).

    The squared error is τ Σ_k c_k², as in the module's docstring. The sum alone is the variance that independent draws
    would give. So its share of the whole is 1 / τ, which is the paper's variance decomposition n v̂ / ŝ.
    """
    mean = weighted_mean(values, weights)
    centred = (values - mean[:, None]) * (weights / weights.sum())
    independent_variance = np.einsum("qk,qk->q", centred, centred)
    times = autocorrelation_times(centred, lengths, least_window)
    error = np.sqrt(independent_variance * times) if len(weights) > 1 else np.full(len(mean), np.nan)
    return mean, error, np.where(independent_variance > 0, 1 / times, np.nan)


def _variance_from_means(means: np.ndarray, draws: np.ndarray, weights: np.ndarray, from_draws: float) -> float:
    """The posterior variance of a nearly constant quantity, with the help of the particles' `means`.

    The stored `draws` may never show its rare values, so their variance, `from_draws`, may be too low. The variance of
    the means is a lower bound. An integer whose mean has the fractional part p adds at least p (1 − p) to that, and
    exactly so much if it takes only two values.
    """
    means = means[weights != 0].astype(float)
    weights = weights[weights != 0]
    variances = (means - np.average(means, weights=weights)) ** 2
    is_integer = not (draws % 1).any()
    if is_integer:
        variances += means % 1 * (1 - means % 1)
    lower_bound = float(np.average(variances, weights=weights))
    has_two_values = is_integer and max(draws.max(), means.max()) - min(draws.min(), means.min()) <= 1
    return lower_bound if has_two_values else max(lower_bound, from_draws)


def summarise(
    means: np.ndarray,
    draws: np.ndarray,
    weights: np.ndarray,
    shares: np.ndarray,
    lengths: list[int],
    least_window: int,
) -> dict[str, np.ndarray]:
    """Every one of `FIELDS` but `approx_mean`, each as an array (quantity,).

        means      (quantity, draw)           estimates of E[f | θ_k, data], which give the mean and its error
        draws      (quantity, draw · path)    f on each stored path, which gives the sd and the quantiles
        weights    (draw,)                    w_k
        shares     (draw, path)               each path's part in its draw's weight

    The result's `is_share` is the IS (importance sampling) share of `mean_and_error`, and its `ess` is (sd / mcse)².
    """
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
        is_median = draws == medians
        is_nearly_constant = is_median.mean(axis=1) > NEARLY_ALL
        for quantity in np.flatnonzero(is_nearly_constant & (mcse > 0) & (weights >= 0).all()):
            alive = draws[quantity, draw_weights != 0]
            variance[quantity] = _variance_from_means(means[quantity], alive, weights, variance[quantity])
            # The rare values come from lineages that resampling seldom keeps. A run that has met too few of them has
            # both a low mean and a low error, so we cap the ESS at the number of paths.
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
