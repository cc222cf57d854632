"""Finds, before a run, data that the model cannot be meant for, such as prices given to a model of returns.

A certain mismatch is an error, and a likely one is a warning. The thresholds are round figures chosen by judgement.
"""

from collections.abc import Iterator

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.models.families.catalogue import BuiltInFamily
from ismcmc.models.posterior import Posterior
from ismcmc.problems.config import Config
from ismcmc.problems.problem import Problem

#: Numbers that data files often hold in place of a missing value.
_CODES = [-9, -9.9, -9.99, -99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, -999999, -32768]
_CODES += [999, 999.9, 9999, 9999.9, 99999, 999999]


def lag_one_autocorrelation(values: np.ndarray) -> float:
    """Return the lag-one autocorrelation of (row,) values, or 0 if they are constant."""
    centred = values - values.mean()
    return float(centred[1:] @ centred[:-1] / (centred @ centred or 1.0))


def missing_codes(values: np.ndarray) -> list[str]:
    """Return, as text, the values that seem to be codes for missing: those such as −999, far outside all the others."""
    values = values[np.isfinite(values)]
    # Besides the usual codes, we suspect 99, 99.9 and a very negative whole minimum, if they come three times or more.
    lowest = values.min(initial=0)
    repeated = [code for code in (lowest, 99, 99.9) if (values == code).sum() > 2]
    lowest_is_code = lowest % 1 == 0 and (lowest <= -99 or (lowest <= -9 and (values[values < 0] == lowest).all()))
    is_suspect = np.isin(values, _CODES + [code for code in repeated if code > 0 or lowest_is_code])
    rest = values[~is_suspect]
    if len(np.unique(rest)) < 2:
        return []
    low = rest.min()
    high = rest.max()
    span = np.ptp(rest)
    suspects = np.unique(values[is_suspect])
    far_below = (suspects < low - 2 * span) | ((suspects <= -99) & (low >= 0))
    far_above = suspects > high + 5 * span
    return [f"{code:.10g}" for code in suspects[far_below | far_above]]


def _about_returns(name: str, y: np.ndarray) -> Iterator[str]:
    """Yield warnings if a volatility model's y looks like prices or has many zeros. Clear prices are refused."""
    autocorrelation = lag_one_autocorrelation(y)
    one_sided = y.min() > 0 or y.max() < 0
    remedy = (
        "This family takes returns, which lie about 0. Give it the differences of the prices' logs, such as "
        "100 × log(price / the price before), or choose another model.family."
    )
    if len(y) >= 10 and one_sided and (autocorrelation > 0.8 or abs(y.mean()) > 3 * y.std()):
        raise InputError(f"The values of {name!r} look like prices: they run from {y.min():g} to {y.max():g}. {remedy}")
    if len(y) >= 30 and (
        autocorrelation > 0.75 or (one_sided and autocorrelation > 0.3) or abs(y.mean()) > 1.5 * y.std()
    ):
        yield f"The values of {name!r} look like prices or their logs, since they stay away from 0 for long. {remedy}"
    if np.mean(y == 0) > 0.05:
        yield (
            f"{np.mean(y == 0):.0%} of {name!r} are exactly 0. The likelihood of a zero return has no upper bound, so "
            "many of them inflate the volatility's variance. Blank those of days with no trading."
        )


def _about_constants(model: Posterior, series: int, y: np.ndarray, size: np.ndarray, asked: bool) -> Iterator[str]:
    """Yield a warning if y is constant or a counter. A constant is refused if its noise is to be estimated."""
    name = model.data.series[series]
    family = model.families[series]
    noise_parameter = model.family_parameters[series].get(family.noise_parameter)
    if len(y) >= 5 and not np.ptp(y) and not np.ptp(size):
        found = f"{name!r} is constant: every value is {y[0]:g}"
        if noise_parameter in model.parameters.free:
            raise InputError(
                f"{found}. So {noise_parameter} has nothing to measure. Check that data.y is the right column."
            )
        if not asked or (y[0] != 0 and "trials" not in family.sizes and isinstance(family, BuiltInFamily)):
            yield f"{found}. Check that data.y is the right column."
    elif len(y) >= 10 and y[1] != y[0] and np.allclose(np.diff(y), y[1] - y[0], rtol=1e-9, atol=0):
        yield f"{name!r} moves by {y[1] - y[0]:g} in every row, like a counter. Check that data.y is the right column."


def _about_series(config: Config, model: Posterior, asked: bool) -> Iterator[str]:
    """Yield the warnings about each observed series."""
    for series, (family, values) in enumerate(zip(model.families, model.data.informative.T, strict=False)):
        name = model.data.series[series]
        seen = np.isfinite(values)
        if not seen.any():
            continue
        yield from _about_constants(model, series, values[seen], model.data.size[seen, series], asked)
        if family.is_volatility and not model.data.mean_covariates:
            yield from _about_returns(name, values[seen])
        is_centred = config.model.order and not config.model.order[1] and "mu" not in config.parameters
        if is_centred and not model.data.covariate_names and not config.components and seen.sum() >= 10:
            signal = model.first_guess()[seen, series]
            if abs(signal.mean()) > 3 * signal.std():
                yield f"The signal lies near {signal.mean():.3g}, but this arima's mean is 0. Add parameters.mu."


def _about_season(problem: Problem) -> Iterator[str]:
    """Yield warnings if a season, which counts rows, does not match the calendar."""
    timeline = problem.table.timeline
    periods = problem.config.periods
    week = timeline.weekmask.count("1")
    if timeline.kind == "trading day":
        for key, period in periods.items():
            if period == 7:
                yield f"A week of these trading days has {week} rows, so {key} = 7 is no weekly season. Use {week}."
            if 364 <= period <= 366:
                year = 365.25 * week / 7
                yield f"A year of these days has at most {year:.0f} rows, so {key} = {period:g} is no year."
    if periods and not timeline.regular and problem.config.table_format.frequency is None:
        yield (
            "The times are unevenly spaced, so the season, which counts rows, follows no calendar. Name their period "
            'in data.frequency, which fills the absent ones, or set it to "rows".'
        )


def data_warnings(problem: Problem, asked: bool = True) -> list[str]:
    """Return warnings about data that do not seem to suit the model. A certain mismatch raises `InputError`.

    `asked` says that the user chose the model. Counts that are all 0 are then ordinary, whereas in a guessed config
    they hint at a wrong column.
    """
    found = [*_about_series(problem.config, problem.posterior, asked), *_about_season(problem)]
    for name, values in problem.table.columns.items():
        if codes := missing_codes(values):
            listed = ", ".join(f'"{code}"' for code in codes)
            found.append(
                f"{name!r} holds {codes[0]}, far outside its other values. If that stands for a missing value, set "
                f"data.missing = [{listed}]."
            )
    return found
