"""The surrogate as a chain evaluates it: the mean of a Gaussian process. `regression` fits it.

It is added to log(prior × L_a), or it stands `alone` for the log posterior, and is then added to the log density of a t
mixture. It is a function of w, which is z on the `LogScale`. Outside the ellipsoid that holds its data, w is projected
onto the surface, so the surrogate is bounded. One that stands alone falls from there.
"""

import math

import numpy as np

from ismcmc.compiler.decorators import entry, helper
from ismcmc.compiler.structs import Struct
from ismcmc.compiler.views import Floats, Floats2, Ints, Ints2
from ismcmc.phase1.proposal.densities import NO_MIXTURE, Mixture, log_density, new_mixture
from ismcmc.phase1.surrogate.format2 import (
    LARGEST_VALUE,
    TAIL_DF,
    LocalRegressions,
    new_local_regressions,
    quadratic_pairs,
    with_local_regressions,
)
from ismcmc.storage.records import SurrogateRecord


class Surrogate(Struct):
    """The compiled form of a `SurrogateRecord`, with workspace. One with no coefficients leaves L_a as it is."""

    alone: bool
    power: float  # of the surrogate's posterior; below 1, it leaves the chain a little wide
    top: float  # the highest log posterior at its data, which the power leaves as it is
    logits: Ints  # the coordinates of z that w has as logs, with their parameters' bounds
    low: Floats
    high: Floats
    # The ellipsoid: u = whitening (w − origin) has a length of `radius` on its edge.
    origin: Floats
    whitening: Floats2
    radius: float
    # The kernel's inputs, scaling (asinh((w − medians) / widths)), in which a long tail takes up little room.
    medians: Floats
    widths: Floats
    scaling: Floats2
    inducing: Floats2  # (point, input)
    kernel_weights: Floats
    mixture: Mixture
    pairs: Ints2
    coefficients: Floats  # of the `terms`; none if there is no process
    format2: LocalRegressions  # empty unless the store has format 2
    # Workspace, which holds the values at the last z.
    w: Floats
    compressed: Floats
    inputs: Floats
    terms: Floats  # 1, the mixture's log density, u, and the products of its `pairs`


def new_surrogate(size: int, record: SurrogateRecord) -> Surrogate:
    """The `Surrogate` of a stored record, for `size` parameters."""
    process = record.get("process", {})
    pairs = quadratic_pairs(size)

    def vector(name: str) -> np.ndarray:
        return np.array(process.get(name, []), float)

    def matrix(name: str) -> np.ndarray:
        return vector(name).reshape(len(process.get(name, [])), size)

    return Surrogate(
        alone=record["alone"],
        power=record["power"],
        top=record["top"],
        logits=np.array(process.get("logits", []), np.int64),
        low=vector("low"),
        high=vector("high"),
        origin=vector("origin"),
        whitening=matrix("whitening"),
        radius=process.get("radius", 0.0),
        medians=vector("medians"),
        widths=vector("widths"),
        scaling=matrix("scaling"),
        inducing=matrix("inducing"),
        kernel_weights=vector("kernel_weights"),
        mixture=new_mixture(**process.get("mixture", NO_MIXTURE)),
        pairs=pairs,
        coefficients=vector("coefficients"),
        format2=new_local_regressions(size, record["alone"], record["power"], record["top"], record["patches"]),
        w=np.zeros(size),
        compressed=np.zeros(size),
        inputs=np.zeros(size),
        terms=np.zeros(2 + size + len(pairs)),
    )


@helper
def _to_logs(surrogate: Surrogate, z: Floats) -> float:
    """Fill w. Returns the log of the Jacobian determinant |dw / dz|."""
    for i in range(len(z)):
        surrogate.w[i] = z[i]
    log_jacobian = 0.0
    for k in range(len(surrogate.logits)):
        logit = z[surrogate.logits[k]]
        span = surrogate.high[k] - surrogate.low[k]
        log_share = min(logit, 0.0) - math.log1p(math.exp(-abs(logit)))
        log_theta = math.log(max(surrogate.low[k] + span * math.exp(log_share), 1e-300))
        surrogate.w[surrogate.logits[k]] = log_theta
        log_jacobian += math.log(span) + 2.0 * log_share - logit - log_theta
    return log_jacobian


@helper
def _fill_regressors(surrogate: Surrogate, z: Floats) -> tuple[float, float]:
    """Fill `inputs` and `terms` for z.

    Returns the offset (the part of the value that has no coefficient), and how far the value falls outside the
    ellipsoid. Both are 0 unless the surrogate stands alone.
    """
    size = len(z)
    w = surrogate.w
    terms = surrogate.terms
    log_jacobian = _to_logs(surrogate, z)
    squared_length = 0.0
    for i in range(size):
        terms[2 + i] = 0.0
        for j in range(size):
            terms[2 + i] += surrogate.whitening[i, j] * (w[j] - surrogate.origin[j])
        squared_length += terms[2 + i] ** 2
    beyond = max(math.sqrt(squared_length) / surrogate.radius, 1.0)
    for i in range(size):
        terms[2 + i] /= beyond
        w[i] = surrogate.origin[i] + (w[i] - surrogate.origin[i]) / beyond
        surrogate.compressed[i] = math.asinh((w[i] - surrogate.medians[i]) / surrogate.widths[i])
    for i in range(size):
        surrogate.inputs[i] = 0.0
        for j in range(size):
            surrogate.inputs[i] += surrogate.scaling[i, j] * surrogate.compressed[j]
    for k in range(len(surrogate.pairs)):
        terms[2 + size + k] = terms[2 + surrogate.pairs[k, 0]] * terms[2 + surrogate.pairs[k, 1]]
    terms[0] = 1.0
    if not surrogate.alone:
        return 0.0, 0.0
    terms[1] = log_density(surrogate.mixture, w)
    return log_jacobian + terms[1], (size + TAIL_DF) * math.log(beyond) + beyond - 1


@helper
def _mean(surrogate: Surrogate) -> float:
    """The mean of the Gaussian process, at the z last given to `_fill_regressors`."""
    total = 0.0
    for k in range(len(surrogate.terms)):
        total += surrogate.coefficients[k] * surrogate.terms[k]
    for k in range(len(surrogate.inducing)):
        squared_distance = 0.0
        for i in range(len(surrogate.inputs)):
            squared_distance += (surrogate.inputs[i] - surrogate.inducing[k, i]) ** 2
        r = math.sqrt(5.0 * squared_distance)
        total += surrogate.kernel_weights[k] * (1.0 + r + r * r / 3.0) * math.exp(-r)  # Matérn 5/2
    return total


@helper
def with_surrogate(surrogate: Surrogate, z: Floats, log_prior: float, log_likelihood: float) -> float:
    """The value that takes the place of log L_a, which is given as `log_likelihood`. `log_prior` is that of z."""
    if len(surrogate.format2.radii):
        return with_local_regressions(surrogate.format2, z, log_prior, log_likelihood)
    if not len(surrogate.coefficients):
        return log_likelihood
    offset, fall = _fill_regressors(surrogate, z)
    log_posterior = offset + _mean(surrogate)
    if not surrogate.alone:
        log_posterior += log_prior + log_likelihood
    rise = min(log_posterior - surrogate.top, 2.0 + len(z))  # a spike that no estimate has seen would trap the chain
    return min(surrogate.top + surrogate.power * (rise - fall) - log_prior, LARGEST_VALUE)


@entry
def apply_rows(surrogate: Surrogate, z: Floats2, log_prior: Floats, log_likelihood: Floats) -> None:
    """Overwrite `log_likelihood` with the value of `with_surrogate`, at each row of z that the prior allows."""
    for row in range(len(z)):
        if log_prior[row] > -math.inf:
            log_likelihood[row] = with_surrogate(surrogate, z[row], log_prior[row], log_likelihood[row])


@entry
def locate_rows(surrogate: Surrogate, z: Floats2, inputs: Floats2, terms: Floats2, offsets: Floats) -> None:
    """Fill the regression's data for each row of z: `inputs` (point, input), `terms` (point, term) and `offsets`."""
    for row in range(len(z)):
        offset, fall = _fill_regressors(surrogate, z[row])
        offsets[row] = offset - fall
        for i in range(inputs.shape[1]):
            inputs[row, i] = surrogate.inputs[i]
        for k in range(terms.shape[1]):
            terms[row, k] = surrogate.terms[k]
