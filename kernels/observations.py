"""The data, and the observation density g(y | s) of each series given its signal s."""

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
    """The data and their families: log g(y | s) = density(y, s, u, p) + normaliser(y, u, p).

    The signal is s = latent signal + covariates · β, u is the observation's `size`, and p are the family's parameters.
    The normaliser holds the terms that do not depend on s.
    """

    y: Floats2  # (time, series), NaN where missing
    size: Floats2  # (time, series): the exposure or the trials
    covariates: Floats2  # (time, covariate)
    beta_index: Ints2  # (series, covariate), positions in θ
    parameter_index: Ints2  # (series, parameter), positions in θ
    floors: Floats2  # (series, parameter): a smaller value is read as this one
    density: Ints  # (series,) the address of the kernel for each series' density
    expansion: Ints  # (series,) the same for the kernel that also gives the slope and the curvature in s
    normaliser: Ints  # (series,) the same for the kernel that sums the normaliser over a whole series
    normaliser_varies: bool  # whether it depends on θ; if not, it is computed only once
    # A family's first parameter may be a mean with a regression of its own. Otherwise these arrays have width 0.
    mean_covariates: Floats2  # (time, covariate); the first covariate is the constant 1
    mean_index: Ints2  # (series, covariate), positions in θ
    # The current values, which `bind` takes from θ.
    mean_beta: Lanes2  # (series, covariate)
    beta: Lanes2  # (series, covariate)
    parameters: Lanes2  # (series, parameter)
    constant: Lanes1  # (1,) the normalisers' sum; NaN until it is first needed

    fixable = dict.fromkeys(["y", "size"], "width")


@inline
def read(values: Lanes1, index: int, lane: int | None) -> Any:
    """All the lanes of values[index] if `lane` is None, or else the number in that lane.

    Code that reads through this serves both eight values of θ, and eight particles at one θ. The choice is made when it
    is compiled.
    """
    if lane is None:
        return values[index]
    return values[index, lane]


@helper
def bind(data: Observations, theta: Lanes1, lane: int | None) -> None:
    """Copy the coefficients and the families' parameters from θ into `data`.

    If `lane` is None, each lane gets its own θ. Otherwise every lane gets the θ of that one.
    """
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
    """The sum over all the observations of the terms of log g that do not depend on the signal."""
    if data.normaliser_varies or math.isnan(data.constant[0, 0]):
        total = spread(0.0)
        for series in range(data.y.shape[1]):
            total += call(_normaliser_at(data.normaliser[series]), data.y, data.size, series, data.parameters[series])
        data.constant[0] = total
    return data.constant[0]


@inline
def observed(data: Observations, t: int, series: int) -> bool:
    """Whether y[t, series] is present."""
    return not math.isnan(data.y[t, series])


@inline
def regression(data: Observations, t: int, series: int) -> Lanes:
    """covariates[t] · β, the regression's part of the signal of this series."""
    total = spread(0.0)
    for i in range(data.covariates.shape[1]):
        total += data.covariates[t, i] * data.beta[series, i]
    return total


@inline
def parameters_at(data: Observations, t: int, series: int) -> Lanes1:
    """(parameter,): the family's parameters at time t. A mean with covariates is computed here for that time."""
    if data.mean_covariates.shape[1] > 1:
        total = spread(0.0)
        for i in range(data.mean_covariates.shape[1]):
            total += data.mean_covariates[t, i] * data.mean_beta[series, i]
        data.parameters[series, 0] = total
    return data.parameters[series]


@inline
def log_density(data: Observations, t: int, series: int, signal: Lanes) -> Lanes:
    """log g(y[t, series] | signal), without the normaliser."""
    function = _density_at(data.density[series])
    return call(function, data.y[t, series], signal, data.size[t, series], parameters_at(data, t, series))


@inline
def expansion(data: Observations, t: int, series: int, signal: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """`log_density`, its slope in the signal, and its curvature: minus the second derivative, or a stand-in ≥ 0."""
    function = _expansion_at(data.expansion[series])
    return call(function, data.y[t, series], signal, data.size[t, series], parameters_at(data, t, series))
