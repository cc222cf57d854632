"""The two proposals: a robust adaptive random walk, and an independent mixture of t densities."""

import math
from typing import Any

import numpy as np

from ismcmc.compiler.compile import entry, helper
from ismcmc.compiler.structs import Struct
from ismcmc.compiler.views import Floats, Floats2, Floats3, Ints, Words
from ismcmc.kernels.random import normal, uniform
from ismcmc.kernels.resampling import pick

CYCLE = 8  # iterations, of which the first few are steps of the walk


@helper
def add_product(factor: Floats2, u: Floats, scale: float, base: Floats, out: Floats) -> None:
    """out = base + scale · factor u, for a lower-triangular factor."""
    for i in range(len(out)):
        total = 0.0
        for j in range(i + 1):
            total += factor[i, j] * u[j]
        out[i] = base[i] + scale * total


@helper
def adapt_walk(factor: Floats2, u: Floats, step: int, surprise: float, v: Floats) -> None:
    """Vihola's rule: S Sᵀ ← S (I + η (α − α*) u uᵀ / |u|²) Sᵀ, as a rank-one Cholesky update."""
    size, length = len(u), 0.0
    for i in range(size):
        length += u[i] * u[i]
        v[i] = 0.0
    if length == 0.0:
        return
    change = min(1.0, size * step ** (-2 / 3)) * surprise
    sign = math.copysign(1.0, change)
    add_product(factor, u, math.sqrt(abs(change) / length), v, v)
    for k in range(size):
        diagonal = math.sqrt(factor[k, k] ** 2 + sign * v[k] ** 2)
        cosine, sine = diagonal / factor[k, k], v[k] / factor[k, k]
        factor[k, k] = diagonal
        for i in range(k + 1, size):
            factor[i, k] = (factor[i, k] + sign * sine * v[i]) / cosine
            v[i] = cosine * v[i] - sine * factor[i, k]


class Mixture(Struct):
    """t densities, some on a Box-Cox scale, (exp(power (z − origin)) − 1) / power.

    That scale takes the skew out of the log of an sd whose posterior touches 0. Each mode has its own.
    """

    weights: Floats
    dfs: Floats
    means: Floats2
    factors: Floats3  # Cholesky factors of the scale matrices
    log_constants: Floats
    scales: Ints  # each component's row of `powers` and `origins`, or −1 for z itself
    powers: Floats2
    origins: Floats2
    walks: int  # in each cycle
    adapts: bool  # whether the walk does, in burn-in
    warped: Floats
    scratch: Floats


def new_mixture(
    weights: list,
    dfs: list,
    means: list,
    factors: list,
    scales: list,
    powers: list,
    origins: list,
    walks: int = 1,
    adapts: bool = True,
) -> Mixture:
    count, size = len(weights), len(means[0]) if means else 0
    roots = np.array(factors, float).reshape(count, size, size)
    constants = [
        math.log(weight) - size / 2 * math.log(df * math.pi) + math.lgamma((df + size) / 2) - math.lgamma(df / 2)
        for weight, df in zip(weights, dfs, strict=True)
    ]
    return Mixture(
        weights=np.array(weights, float),
        dfs=np.array(dfs, float),
        means=np.array(means, float).reshape(count, size),
        factors=roots,
        log_constants=np.array(constants) - np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1),
        scales=np.array(scales, np.int64),
        powers=np.array(powers, float).reshape(len(powers), size),
        origins=np.array(origins, float).reshape(len(origins), size),
        walks=walks if count else CYCLE,
        adapts=adapts,
        warped=np.zeros(size),
        scratch=np.zeros(size),
    )


NO_MIXTURE: dict[str, Any] = {
    name: [] for name in ("weights", "dfs", "means", "factors", "scales", "powers", "origins")
}


def stored_mixture(record: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had one Box-Cox scale, for all components but the first `plain`."""
    if "plain" not in record:
        return record
    scales = [-1 if k < record["plain"] else 0 for k in range(len(record["weights"]))]
    kept = {name: record[name] for name in ("weights", "dfs", "means", "factors")}
    return kept | {"scales": scales, "powers": [record["powers"]], "origins": [record["origin"]]}


@helper
def draw(mixture: Mixture, stream: Words, out: Floats) -> None:
    """A draw beyond the end of the Box-Cox scale is NaN, which the prior rejects."""
    k, product, log_product = pick(mixture.weights, 1.0, stream), 1.0, 0.0
    for _ in range(int(mixture.dfs[k]) // 2):
        product *= uniform(stream)
        if product < 1e-200:
            product, log_product = 1.0, log_product + math.log(product)
    for i in range(len(out)):
        mixture.scratch[i] = normal(stream)
    stretch = math.sqrt(mixture.dfs[k] / (-2.0 * (log_product + math.log(product))))
    add_product(mixture.factors[k], mixture.scratch, stretch, mixture.means[k], out)
    scale = mixture.scales[k]
    for i in range(len(out) * (scale >= 0)):
        out[i] = mixture.origins[scale, i] + math.log1p(mixture.powers[scale, i] * out[i]) / mixture.powers[scale, i]


@helper
def log_density(mixture: Mixture, z: Floats) -> float:
    top, total, log_jacobian, u, held = -math.inf, 0.0, 0.0, mixture.scratch, -1
    for k in range(len(mixture.weights)):
        scale = mixture.scales[k]
        if scale >= 0 and scale != held:
            held, log_jacobian = scale, 0.0
            for i in range(len(z)):
                exponent = min(mixture.powers[scale, i] * (z[i] - mixture.origins[scale, i]), 300.0)
                mixture.warped[i] = math.expm1(exponent) / mixture.powers[scale, i]
                log_jacobian += exponent
        point, distance = z if scale < 0 else mixture.warped, 0.0
        for i in range(len(z)):
            rest = point[i] - mixture.means[k, i]
            for j in range(i):
                rest -= mixture.factors[k, i, j] * u[j]
            u[i] = rest / mixture.factors[k, i, i]
            distance += u[i] * u[i]
        term = mixture.log_constants[k] - 0.5 * (mixture.dfs[k] + len(z)) * math.log(1.0 + distance / mixture.dfs[k])
        term += log_jacobian if scale >= 0 else 0.0
        total = total * math.exp(top - term) + 1.0 if term > top else total + math.exp(term - top)
        top = max(top, term)
    return top + math.log(total)


@entry
def draw_rows(mixture: Mixture, key: int, stream: Words, z: Floats2, log_densities: Floats) -> None:
    stream[0] = key
    for row in range(len(z)):
        draw(mixture, stream, z[row])
        log_densities[row] = log_density(mixture, z[row])


@entry
def density_rows(mixture: Mixture, z: Floats2, log_densities: Floats) -> None:
    for row in range(len(z)):
        log_densities[row] = log_density(mixture, z[row])


def mixture_draws(record: dict[str, Any], count: int, key: int) -> tuple[np.ndarray, np.ndarray]:
    """z, and the log density there. A draw that is NaN has 0 for it."""
    mixture = new_mixture(**record)
    z, log_densities = np.zeros((count, mixture.means.shape[1])), np.zeros(count)
    draw_rows(mixture, key, np.zeros(1, np.uint64), z, log_densities)
    return z, np.nan_to_num(log_densities)
