"""Guesses a family, a season and priors on the data's scale, for the config that `ismcmc init` writes.

The thresholds and the priors' widths are round figures chosen by judgement. The user is asked to check the result.
"""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from ismcmc.base.settings import listed
from ismcmc.problems.config import Config
from ismcmc.problems.data_warnings import lag_one_autocorrelation
from ismcmc.tables import Table, Timeline

_HOUR = 3600  # seconds
_DAY = 24 * _HOUR
#: The most rows in a guessed `model.period`. Each row costs a latent state, so a longer season gets harmonics instead.
LONGEST_SEASON = 24


class SignalScale(NamedTuple):
    """The mean, sd and typical step of the signal, on the scale of the family's link."""

    centre: float
    spread: float
    step: float  # the size of a change from one row to the next


def rounded(value: float) -> float:
    """Return the value to two significant digits."""
    return float(f"{value:.2g}")


def _looks_like_returns(name: str, y: np.ndarray) -> bool:
    """Whether y is centred on 0 and hardly autocorrelated, and is named a return or has clustered volatility."""
    if len(y) < 30 or y.min() >= 0 or abs(y.mean()) > 0.3 * y.std() or abs(lag_one_autocorrelation(y)) > 0.25:
        return False
    return "return" in name.lower() or lag_one_autocorrelation(np.abs(y - y.mean())) > 2.5 / math.sqrt(len(y))


def _dispersion_index(y: np.ndarray, size: np.ndarray, period: int | None) -> float:
    """Estimate the counts' variance over their mean, which is 1 for Poisson counts with exposures `size`.

    It compares pairs of counts a row apart, and a season apart, so that a trend hardly affects it. The lower of the two
    estimates is returned.
    """
    indices = []
    for lag in (1, period or 1):
        total = y[lag:] + y[:-lag]
        share = size[lag:] / (size[lag:] + size[:-lag])
        if (usable := total > 0).any():  # given their total, one of two Poisson counts is binomial
            total = total[usable]
            share = share[usable]
            indices.append(float(np.mean((y[lag:][usable] - total * share) ** 2 / (total * share * (1 - share)))))
    return min(indices, default=1.0)


def guess_family(config: Config, table: Table, series: int, period: int | None) -> tuple[str, str]:
    """Return the name of a family for the observed series at index `series`, and the reason for it in words."""

    def column(names: str | list[str] | None) -> str:
        found = listed(names) or [""]
        return found[min(series, len(found) - 1)]

    name = column(config.data.y)
    exposure = column(config.data.exposure)
    size = table.columns[exposure] if exposure else np.ones(len(table.places))
    values = np.where(size > 0, table.columns[name], np.nan)
    y = values[np.isfinite(values)]
    if column(config.data.trials):
        return "binomial", "successes out of trials"
    if not exposure and np.isin(y, (0, 1)).all():
        return "binomial", "every value is 0 or 1"
    if (y >= 0).all() and (y == y.round()).all():
        index = _dispersion_index(values, size, period)
        if index > 1.5:
            return "negative_binomial", f"counts that vary about {rounded(index):g} times as much as Poisson counts"
        if index > 0.3 or y.mean() < 20:
            return "poisson", "counts"
    if exposure or (y.min() > 0 and y.max() > 3 * y.min()):
        return "gamma", "positive values whose noise is taken to grow with their size"
    if _looks_like_returns(name, y):
        return "sv", "values around 0 with a changing volatility, like returns"
    return "gaussian", "real values"


def family_for_all(config: Config, tables: list[Table], series: int, period: int | None) -> tuple[str, str]:
    """Return one family for all the tables, and the reason for it.

    It is the commonest of their guesses, or a more general family if at least a fifth of them need that.
    """
    guesses = [guess_family(config, table, series, period) for table in tables]
    votes = Counter(family for family, _ in guesses)
    family = votes.most_common(1)[0][0]
    for narrow, wide in (("binomial", "poisson"), ("poisson", "negative_binomial"), ("gamma", "gaussian")):
        if family == narrow and votes[wide] >= len(tables) / 5:
            family = wide
    return next(guess for guess in guesses if guess[0] == family)


def guess_season(timeline: Timeline) -> int | None:
    """Return the rows in a year, a week or a day, if that is a whole number and the data cover two; else None."""
    step = timeline.step
    if timeline.kind in ("month", "quarter"):
        rows = 12 / step
    elif timeline.kind not in ("date", "instant"):
        return None
    elif step == 7 * _DAY:
        rows = 52
    elif step == _DAY:
        rows = 7
    elif step >= _HOUR / 4:
        rows = _DAY / step
    else:
        return None
    return int(rows) if timeline.regular and rows == int(rows) and 2 <= rows <= len(timeline.labels) / 2 else None


def guess_harmonics(timeline: Timeline) -> dict[str, tuple[float, int, bool]]:
    """Return the seasons of more than `LONGEST_SEASON` rows that the data cover at least once.

    Each of "day", "week" and "year" maps to (its rows, its number of harmonics, whether the data cover it twice).
    """
    if not timeline.regular or timeline.kind not in ("date", "instant"):
        return {}
    found = {}
    # The week stops at six harmonics, because its seventh is the day's first.
    for name, days, count in (("day", 1, 6), ("week", 7, 6), ("year", 365.2425, 3)):
        rows = round(days * _DAY / timeline.step, 2)
        if LONGEST_SEASON < rows <= len(timeline.labels):
            found[name] = rows, count, 2 * rows <= len(timeline.labels) + 1
    return found


def scale_of(signals: list[np.ndarray]) -> SignalScale:
    """Return the pooled scale of several (row,) signals. Constant or empty ones still get a positive scale."""
    pooled = np.concatenate([np.zeros(0), *signals])
    if not len(pooled):
        return SignalScale(0.0, 1.0, 1.0)
    changes = np.concatenate([np.diff(signal) for signal in signals])
    centre = float(pooled.mean())
    spread_if_constant = 0.1 * abs(centre) or 1.0
    spread = float(pooled.std()) if np.ptp(pooled) else spread_if_constant
    step = math.sqrt(np.mean(changes**2)) if changes.any() else spread
    return SignalScale(centre, spread, step)


def scaled_priors(scale: SignalScale, is_volatility: bool) -> dict[str, str]:
    """Return the text of a prior for each of the built-in models' usual parameters, by name."""
    step = 1.0 if is_volatility else rounded(scale.step)  # single returns say little about the log variance's moves
    return dict.fromkeys(("sd_level", "sd_seasonal", "sd_noise", "sd_obs", "sigma"), f"halfnormal({step:g})") | {
        "sd_slope": f"halfnormal({step / 10:g})",
        "zero_inflation": "uniform(0, 1)",
        "precision": "lognormal(3, 2)",
        "rho": "uniform(-0.9999, 0.9999)",
        # Each of these is about 1 over a variance on the signal's scale, which is at most about step². The data seldom
        # rule out a far smaller variance, so the prior's mean is 50 / min(step², 1).
        **dict.fromkeys(("dispersion", "shape"), f"exponential({rounded(min(step**2, 1) / 50):g})"),
    }


def mean_prior(scale: SignalScale, shift: float, is_volatility: bool) -> str:
    """Return the text of a normal prior for mu, centred on the signal, and widened by the covariates' `shift`."""
    reach = rounded(math.hypot(2.5 * (2.0 if is_volatility else scale.spread), shift))
    decimals = 1 - math.floor(math.log10(reach))  # as many as `reach` has at two significant digits
    centre = round(scale.centre, decimals) + 0.0  # + 0.0 turns -0.0 into 0.0
    return f"normal({centre:.12g}, {reach:g})"


def beta_sd(covariate: np.ndarray, scale: SignalScale) -> float:
    """Return the prior sd of a coefficient: 2.5 × the signal's sd / the covariate's sd.

    So a usual change in the covariate can move the signal across its range. A constant covariate's size stands in for
    its sd.
    """
    values = covariate[np.isfinite(covariate)]
    usual_change = values.std() if np.ptp(values) else (abs(values[0]) or 1.0)
    return rounded(2.5 * scale.spread / usual_change)
