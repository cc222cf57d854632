"""What the numbers suggest for a first config: a family, a season, and priors on their scale."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from ismcmc.base.settings import listed
from ismcmc.problems.config import Config
from ismcmc.problems.misfits import correlation_with_last
from ismcmc.tables import Table, Timeline

_HOUR, _DAY = 3600, 86_400


LONGEST_SEASON = 24  # a longer one is described by harmonics


class SignalScale(NamedTuple):
    """Of the signal, which is on the scale of the family's link."""

    centre: float
    spread: float
    step: float  # the size of a change from one row to the next


def rounded(value: float) -> float:
    return float(f"{value:.2g}")


def _looks_like_returns(name: str, y: np.ndarray) -> bool:
    """Centred on 0 and without memory, but with calm and wild spells."""
    if len(y) < 30 or y.min() >= 0 or abs(y.mean()) > 0.3 * y.std() or abs(correlation_with_last(y)) > 0.25:
        return False
    return "return" in name.lower() or correlation_with_last(np.abs(y - y.mean())) > 2.5 / math.sqrt(len(y))


def _dispersion_index(y: np.ndarray, size: np.ndarray, period: int | None) -> float:
    """Variance over mean, from pairs of counts a row or a season apart, which a trend hardly affects."""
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
    """The family, and the reason for it."""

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
    """One that most of the tables suggest, or the wider one that a fifth of them need."""
    guesses = [guess_family(config, table, series, period) for table in tables]
    votes = Counter(family for family, _ in guesses)
    family = votes.most_common(1)[0][0]
    for narrow, wide in (("binomial", "poisson"), ("poisson", "negative_binomial"), ("gamma", "gaussian")):
        family = wide if family == narrow and votes[wide] >= len(tables) / 5 else family
    return next(guess for guess in guesses if guess[0] == family)


def guess_season(timeline: Timeline) -> int | None:
    """The rows in a year, a week or a day, where the data hold two of them."""
    step = timeline.step
    if timeline.kind in ("month", "quarter"):
        rows = 12 / step
    elif timeline.kind in ("date", "instant"):
        rows = 52 if step == 7 * _DAY else 7 if step == _DAY else _DAY / step if step >= _HOUR / 4 else 0
    else:
        return None
    return int(rows) if timeline.regular and rows == int(rows) and 2 <= rows <= len(timeline.labels) / 2 else None


def guess_harmonics(timeline: Timeline) -> dict[str, tuple[float, int, bool]]:
    """The long seasons that the data hold once: the rows in each, its harmonics, and whether they hold it twice."""
    if not timeline.regular or timeline.kind not in ("date", "instant"):
        return {}
    found = {}
    for name, days, count in (("day", 1, 6), ("week", 7, 6), ("year", 365.2425, 3)):  # a week's seventh is a day
        rows = round(days * _DAY / timeline.step, 2)
        if LONGEST_SEASON < rows <= len(timeline.labels):
            found[name] = rows, count, 2 * rows <= len(timeline.labels) + 1
    return found


def scale_of(signals: list[np.ndarray]) -> SignalScale:
    pooled = np.concatenate([np.zeros(0), *signals])
    if not len(pooled):
        return SignalScale(0.0, 1.0, 1.0)
    changes = np.concatenate([np.diff(signal) for signal in signals])
    centre = float(pooled.mean())
    spread = float(pooled.std()) if np.ptp(pooled) else 0.1 * abs(centre) or 1.0
    return SignalScale(centre, spread, math.sqrt(np.mean(changes**2)) if changes.any() else spread)


def scaled_priors(scale: SignalScale, is_volatility: bool) -> dict[str, str]:
    step = 1.0 if is_volatility else rounded(scale.step)  # single returns say little about the log variance's moves
    return dict.fromkeys(("sd_level", "sd_seasonal", "sd_noise", "sd_obs", "sigma"), f"halfnormal({step:g})") | {
        "sd_slope": f"halfnormal({step / 10:g})",
        "zero_inflation": "uniform(0, 1)",
        "precision": "lognormal(3, 2)",
        "rho": "uniform(-0.9999, 0.9999)",
        # Each is 1 over a variance, which the changes from row to row bound. The data seldom rule out a tiny one.
        **dict.fromkeys(("dispersion", "shape"), f"exponential({rounded(min(step**2, 1) / 50):g})"),
    }


def mean_prior(scale: SignalScale, shift: float, is_volatility: bool) -> str:
    """`shift` is how far the covariates may move the signal."""
    reach = rounded(math.hypot(2.5 * (2.0 if is_volatility else scale.spread), shift))
    return f"normal({round(scale.centre, 1 - math.floor(math.log10(reach))) + 0.0:.12g}, {reach:g})"


def beta_sd(covariate: np.ndarray, scale: SignalScale) -> float:
    """Lets a usual change in the covariate move the signal across its range."""
    values = covariate[np.isfinite(covariate)]
    return rounded(2.5 * scale.spread / (values.std() if np.ptp(values) else abs(values[0]) or 1.0))
