"""The two proposals: a random walk, and an independence proposal that is a mixture of t densities."""

import math
from collections.abc import Sequence

import numpy as np

from ismcmc.compiler.decorators import entry, helper
from ismcmc.compiler.structs import Struct
from ismcmc.compiler.views import Floats, Floats2, Floats3, Ints, Words
from ismcmc.kernels.particles.resampling import pick
from ismcmc.kernels.random.streams import normal, uniform
from ismcmc.storage.records import ProposalRecord

#: The steps go in cycles of this many. The first `Mixture.walks` of each are random-walk steps, and the rest
#: independence proposals.
CYCLE = 8
#: The log of the scale of a step along a direction is uniform between `_SHORTEST` and `_LONGEST`.
_SHORTEST = -1.0
_LONGEST = 1.5
#: The knots of a normal-score map lie at `SCORES`: this far apart, out to ± `_LAST_SCORE`. Stored mixtures rely on
#: both.
SCORE_STEP = 0.25
_LAST_SCORE = 4.0
SCORES = np.arange(-_LAST_SCORE, _LAST_SCORE + SCORE_STEP, SCORE_STEP)
_SEGMENTS = len(SCORES) - 1  # a power of two, for the bisection


@helper
def add_product(factor: Floats2, u: Floats, scale: float, base: Floats, out: Floats) -> None:
    """out = base + scale · factor u, for a lower-triangular factor."""
    for i in range(len(out)):
        total = 0.0
        for j in range(i + 1):
            total += factor[i, j] * u[j]
        out[i] = base[i] + scale * total


@helper
def adapt_walk(factor: Floats2, u: Floats, step: int, acceptance_error: float, v: Floats) -> None:
    """Robust adaptive Metropolis (Vihola 2012): S Sᵀ ← S (I + η (α − α*) u uᵀ / |u|²) Sᵀ, by a rank-one update.

    S is `factor`, which is changed in place. u is the normal vector behind the proposal, `acceptance_error` is α − α*,
    and η = min(1, size × step^(−2/3)). `v` is workspace.
    """
    size = len(u)
    length = 0.0
    for i in range(size):
        length += u[i] * u[i]
        v[i] = 0.0
    if length == 0.0:
        return
    change = min(1.0, size * step ** (-2 / 3)) * acceptance_error
    sign = math.copysign(1.0, change)
    add_product(factor, u, math.sqrt(abs(change) / length), v, v)
    for k in range(size):
        diagonal = math.sqrt(factor[k, k] ** 2 + sign * v[k] ** 2)
        cosine = diagonal / factor[k, k]
        sine = v[k] / factor[k, k]
        factor[k, k] = diagonal
        for i in range(k + 1, size):
            factor[i, k] = (factor[i, k] + sign * sine * v[i]) / cosine
            v[i] = cosine * v[i] - sine * factor[i, k]


@helper
def step_along(directions: Floats2, stream: Words, base: Floats, out: Floats) -> None:
    """Fill `out` with `base` plus a symmetric step along a random one of the directions.

    The step's scale is log-uniform, so that some steps suit a narrow part of the posterior.
    """
    row = int(uniform(stream) * len(directions))
    length = normal(stream) * math.exp(_SHORTEST + (_LONGEST - _SHORTEST) * uniform(stream))
    for i in range(len(out)):
        out[i] = base[i] + length * directions[row, i]


@entry
def step_rows(directions: Floats2, key: int, stream: Words, z: Floats2, out: Floats2) -> None:
    """Fill each row of `out` with a random-walk proposal from that row of z. `key` seeds the workspace `stream`."""
    stream[0] = key
    for row in range(len(z)):
        step_along(directions, stream, z[row], out[row])


class Mixture(Struct):
    """t densities, each on z itself or on a scale that makes the marginal laws of its mode nearly normal.

    Such a scale is piecewise linear in each coordinate: it takes the `knots` to `SCORES`. The stores of formats 1 and 2
    have a Box-Cox scale instead, (exp(power (z − origin)) − 1) / power.
    """

    weights: Floats
    dfs: Floats
    means: Floats2
    factors: Floats3  # Cholesky factors of the scale matrices
    columns: Floats3  # the same, transposed
    log_constants: Floats
    scales: Ints  # each component's row of `knots`, or of `powers` and `origins`; −1 for z itself
    knots: Floats3  # (scale, coordinate, knot)
    log_slopes: Floats3  # of the scale, between each two knots
    powers: Floats2
    origins: Floats2
    directions: Floats2  # of the walk; with none, it has a normal step whose covariance may adapt
    walks: int  # the random-walk steps in each cycle
    adapts: bool  # whether the walk's covariance adapts in burn-in
    warped: Floats  # workspace: z on a component's scale
    scratch: Floats


def new_mixture(
    weights: list,
    dfs: list,
    means: list,
    factors: list,
    scales: list,
    knots: Sequence = (),
    powers: Sequence = (),
    origins: Sequence = (),
    directions: Sequence = (),
    walks: int = 1,
    adapts: bool = True,
) -> Mixture:
    """The compiled form of a `ProposalRecord`, whose keys are the arguments. With no components, every step walks."""
    count = len(weights)
    size = len(means[0]) if means else 0
    roots = np.array(factors, float).reshape(count, size, size)
    knot_table = np.array(knots, float).reshape(len(knots), size, len(SCORES))
    constants = [
        math.log(weight) - size / 2 * math.log(df * math.pi) + math.lgamma((df + size) / 2) - math.lgamma(df / 2)
        for weight, df in zip(weights, dfs, strict=True)
    ]
    return Mixture(
        weights=np.array(weights, float),
        dfs=np.array(dfs, float),
        means=np.array(means, float).reshape(count, size),
        factors=roots,
        columns=roots.transpose(0, 2, 1).copy(),
        log_constants=np.array(constants) - np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1),
        scales=np.array(scales, np.int64),
        knots=knot_table,
        log_slopes=np.log(SCORE_STEP / np.diff(knot_table)),
        powers=np.array(powers, float).reshape(len(powers), size),
        origins=np.array(origins, float).reshape(len(origins), size),
        directions=np.array(directions, float).reshape(len(directions), size),
        walks=walks if count else CYCLE,
        adapts=adapts,
        warped=np.zeros(size),
        scratch=np.zeros(size),
    )


NO_MIXTURE: ProposalRecord = {"weights": [], "dfs": [], "means": [], "factors": [], "scales": [], "knots": []}


@helper
def _from_scale(mixture: Mixture, scale: int, point: Floats) -> None:
    """Turn a point on this scale into z. Beyond the end of a Box-Cox scale it is NaN, which the prior rejects."""
    for i in range(len(point)):
        if len(mixture.knots):
            position = (point[i] + _LAST_SCORE) / SCORE_STEP
            k = int(min(max(position, 0.0), _SEGMENTS - 1.0))
            low = mixture.knots[scale, i, k]
            high = mixture.knots[scale, i, k + 1]
            point[i] = low + (position - k) * (high - low)
        else:
            power = mixture.powers[scale, i]
            point[i] = mixture.origins[scale, i] + math.log1p(power * point[i]) / power


@helper
def _to_scale(mixture: Mixture, scale: int, z: Floats) -> float:
    """Fill `mixture.warped` with z on this scale. Returns the log Jacobian of that map."""
    log_jacobian = 0.0
    for i in range(len(z)):
        if len(mixture.knots):
            k = 0
            step = _SEGMENTS // 2
            while step:
                k = k + step if z[i] >= mixture.knots[scale, i, k + step] else k
                step //= 2
            low = mixture.knots[scale, i, k]
            high = mixture.knots[scale, i, k + 1]
            mixture.warped[i] = (k + (z[i] - low) / (high - low)) * SCORE_STEP - _LAST_SCORE
            log_jacobian += mixture.log_slopes[scale, i, k]
        else:
            exponent = min(mixture.powers[scale, i] * (z[i] - mixture.origins[scale, i]), 300.0)
            mixture.warped[i] = math.expm1(exponent) / mixture.powers[scale, i]
            log_jacobian += exponent
    return log_jacobian


@helper
def draw(mixture: Mixture, stream: Words, out: Floats) -> None:
    """Fill `out` with one draw of z from the mixture."""
    k = pick(mixture.weights, 1.0, stream)
    product = 1.0
    log_product = 0.0
    # For an even df, −2 log of a product of df / 2 uniforms is χ² with df degrees of freedom.
    for _ in range(int(mixture.dfs[k]) // 2):
        product *= uniform(stream)
        if product < 1e-200:
            log_product += math.log(product)  # before the product underflows
            product = 1.0
    for i in range(len(out)):
        mixture.scratch[i] = normal(stream)
    stretch = math.sqrt(mixture.dfs[k] / (-2.0 * (log_product + math.log(product))))
    add_product(mixture.factors[k], mixture.scratch, stretch, mixture.means[k], out)
    if mixture.scales[k] >= 0:
        _from_scale(mixture, mixture.scales[k], out)


@helper
def _squared_distance(mixture: Mixture, k: int, point: Floats) -> float:
    """The squared Mahalanobis distance of the point from component k.

    The forward substitution goes by columns, so that the steps of its inner loop do not depend on one another.
    """
    rest = mixture.scratch
    total = 0.0
    for i in range(len(point)):
        rest[i] = point[i] - mixture.means[k, i]
    for j in range(len(point)):
        column = mixture.columns[k, j]
        u = rest[j] / column[j]
        total += u * u
        for i in range(j + 1, len(point)):
            rest[i] -= column[i] * u
    return total


@helper
def log_density(mixture: Mixture, z: Floats) -> float:
    """The mixture's log density at z."""
    top = -math.inf
    total = 0.0
    log_jacobian = 0.0
    transformed_scale = -1
    for k in range(len(mixture.weights)):
        scale = mixture.scales[k]
        if scale >= 0 and scale != transformed_scale:
            transformed_scale = scale
            log_jacobian = _to_scale(mixture, scale, z)
        distance = _squared_distance(mixture, k, z if scale < 0 else mixture.warped)
        term = mixture.log_constants[k] - 0.5 * (mixture.dfs[k] + len(z)) * math.log(1.0 + distance / mixture.dfs[k])
        term += log_jacobian if scale >= 0 else 0.0
        # A running log-sum-exp: `total` is the sum so far, divided by exp(top).
        total = total * math.exp(top - term) + 1.0 if term > top else total + math.exp(term - top)
        top = max(top, term)
    return top + math.log(total)


@entry
def draw_rows(mixture: Mixture, key: int, stream: Words, z: Floats2, log_densities: Floats) -> None:
    """Fill the rows of z with draws from the mixture, and `log_densities` with its log density at each."""
    stream[0] = key
    for row in range(len(z)):
        draw(mixture, stream, z[row])
        log_densities[row] = log_density(mixture, z[row])


@entry
def density_rows(mixture: Mixture, z: Floats2, log_densities: Floats) -> None:
    """Fill `log_densities` with the mixture's log density at each row of z."""
    for row in range(len(z)):
        log_densities[row] = log_density(mixture, z[row])


def mixture_draws(mixture: Mixture, count: int, key: int) -> tuple[np.ndarray, np.ndarray]:
    """Draws of z (count, coordinate), and the mixture's log density at each (count,), with 0 in place of NaN."""
    z = np.zeros((count, mixture.means.shape[1]))
    log_densities = np.zeros(count)
    draw_rows(mixture, key, np.zeros(1, np.uint64), z, log_densities)
    return z, np.nan_to_num(log_densities)


def mixture_density(mixture: Mixture, z: np.ndarray) -> np.ndarray:
    """(point,): the mixture's log density at each row of z."""
    log_densities = np.zeros(len(z))
    density_rows(mixture, np.ascontiguousarray(z), log_densities)
    return log_densities
