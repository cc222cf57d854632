"""The data and the density of each series given its signal."""

import math
from typing import Any

from ismcmc.compiler.decorators import helper, inline
from ismcmc.compiler.lanes import Lanes, spread
from ismcmc.compiler.structs import Struct, call, pointer, pointer_at
from ismcmc.compiler.views import Floats2, Ints, Ints2, Lanes1, Lanes2

_density_at = pointer_at(pointer(Lanes, float, Lanes, float, Lanes1))
_expansion_at = pointer_at(pointer(tuple[Lanes, Lanes, Lanes], float, Lanes, float, Lanes1))
_normaliser_at = pointer_at(pointer(Lanes, Floats2, Floats2, int, Lanes1))


class Observations(Struct):
    """log g(y | s) = density(y, s, u, p) + normaliser(y, u, p), with s = latent signal + covariates · β."""

    y: Floats2  # (time, series), NaN where missing
    size: Floats2  # (time, series): the exposure or the trials
    covariates: Floats2  # (time, covariate)
    beta_index: Ints2  # (series, covariate), positions in θ
    parameter_index: Ints2  # (series, parameter), positions in θ
    floors: Floats2  # (series, parameter): a smaller value is read as this one
    density: Ints  # (series,) kernel addresses
    expansion: Ints  # the density with its slope and its curvature in s
    normaliser: Ints  # summed over a series
    normaliser_varies: bool
    mean_covariates: Floats2  # (time, covariate), with 1 first; no width unless a family's first parameter is a mean
    mean_index: Ints2  # (series, covariate), positions in θ
    mean_beta: Lanes2
    beta: Lanes2
    parameters: Lanes2
    constant: Lanes1  # (1,) the normalisers' sum; NaN until it is first needed

    fixable = dict.fromkeys(["y", "size"], "width")


@inline
def read(values: Lanes1, index: int, lane: int | None) -> Any:
    """All the lanes of an item, or only one."""
    if lane is None:
        return values[index]
    return values[index, lane]


@helper
def bind(data: Observations, theta: Lanes1, lane: int | None) -> None:
    """Take the parameters from all the lanes of θ, or spread those of one."""
    for series in range(data.y.shape[1]):
        for i in range(data.beta.shape[1]):
            data.beta[series, i] = read(theta, data.beta_index[series, i], lane)
        for i in range(data.mean_beta.shape[1]):
            data.mean_beta[series, i] = read(theta, data.mean_index[series, i], lane)
        for i in range(data.parameters.shape[1]):
            data.parameters[series, i] = read(theta, data.parameter_index[series, i], lane)
            data.parameters[series, i] = max(data.parameters[series, i], data.floors[series, i])


@helper
def normaliser(data: Observations) -> Lanes:
    if data.normaliser_varies or math.isnan(data.constant[0, 0]):
        total = spread(0.0)
        for series in range(data.y.shape[1]):
            total += call(_normaliser_at(data.normaliser[series]), data.y, data.size, series, data.parameters[series])
        data.constant[0] = total
    return data.constant[0]


@inline
def observed(data: Observations, t: int, series: int) -> bool:
    return not math.isnan(data.y[t, series])


@inline
def regression(data: Observations, t: int, series: int) -> Lanes:
    total = spread(0.0)
    for i in range(data.covariates.shape[1]):
        total += data.covariates[t, i] * data.beta[series, i]
    return total


@inline
def parameters_at(data: Observations, t: int, series: int) -> Lanes1:
    if data.mean_covariates.shape[1] > 1:
        total = spread(0.0)
        for i in range(data.mean_covariates.shape[1]):
            total += data.mean_covariates[t, i] * data.mean_beta[series, i]
        data.parameters[series, 0] = total
    return data.parameters[series]


@inline
def log_density(data: Observations, t: int, series: int, signal: Lanes) -> Lanes:
    function = _density_at(data.density[series])
    return call(function, data.y[t, series], signal, data.size[t, series], parameters_at(data, t, series))


@inline
def expansion(data: Observations, t: int, series: int, signal: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    function = _expansion_at(data.expansion[series])
    return call(function, data.y[t, series], signal, data.size[t, series], parameters_at(data, t, series))
