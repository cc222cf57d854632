"""The two proposals: a robust adaptive random walk, and an independent mixture of t densities."""

import math
from typing import Any

import numpy as np

from ismcmc.compiler.compile import entry, helper
from ismcmc.compiler.structs import Struct
from ismcmc.compiler.views import Floats, Floats2, Floats3, Words
from ismcmc.kernels.random import normal, uniform
from ismcmc.kernels.resampling import pick

_DF, _BROAD_DF = 10, 4  # even, so that a χ² is a sum of exponentials
#: Weight, df and scale of the components that reach where burn-in has not been.
_DEFENSIVE = ((0.05, _BROAD_DF, 1.5), (0.04, 2, 3.0))
_MOST_COMPONENTS, _EM_STEPS = 4, 20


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
    """t densities. All but the first `plain` are on a Box-Cox scale, (exp(power (z − origin)) − 1) / power.

    That scale takes the skew out of the log of an sd whose posterior touches 0.
    """

    weights: Floats
    dfs: Floats
    means: Floats2
    factors: Floats3  # Cholesky factors of the scale matrices
    log_constants: Floats
    plain: int
    powers: Floats
    origin: Floats
    warped: Floats
    scratch: Floats


def new_mixture(
    weights: list, dfs: list, means: list, factors: list, plain: int, powers: list, origin: list
) -> Mixture:
    count, size = len(weights), len(origin)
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
        plain=plain,
        powers=np.array(powers, float),
        origin=np.array(origin, float),
        warped=np.zeros(size),
        scratch=np.zeros(size),
    )


NO_MIXTURE: dict[str, Any] = {
    "weights": [],
    "dfs": [],
    "means": [],
    "factors": [],
    "plain": 0,
    "powers": [],
    "origin": [],
}


def broad_mixture(mean: np.ndarray, factor: np.ndarray) -> dict[str, Any]:
    component = {"weights": [1.0], "dfs": [_BROAD_DF], "means": [mean.tolist()], "factors": [factor.tolist()]}
    return component | {"plain": 1, "powers": [1.0] * len(mean), "origin": mean.tolist()}


@helper
def draw(mixture: Mixture, stream: Words, out: Floats) -> None:
    """A draw beyond the end of the Box-Cox scale is NaN, which the prior rejects."""
    k, product = pick(mixture.weights, 1.0, stream), 1.0
    for _ in range(int(mixture.dfs[k]) // 2):
        product *= uniform(stream)
    for i in range(len(out)):
        mixture.scratch[i] = normal(stream)
    stretch = math.sqrt(mixture.dfs[k] / (-2.0 * math.log(product)))
    add_product(mixture.factors[k], mixture.scratch, stretch, mixture.means[k], out)
    if k >= mixture.plain:
        for i in range(len(out)):
            out[i] = mixture.origin[i] + math.log1p(mixture.powers[i] * out[i]) / mixture.powers[i]


@helper
def log_density(mixture: Mixture, z: Floats) -> float:
    top, total, log_jacobian, u = -math.inf, 0.0, 0.0, mixture.scratch
    for i in range(len(z)):
        exponent = mixture.powers[i] * (z[i] - mixture.origin[i])
        mixture.warped[i] = math.expm1(min(exponent, 300.0)) / mixture.powers[i]
        log_jacobian += min(exponent, 300.0)
    for k in range(len(mixture.weights)):
        point, distance = z if k < mixture.plain else mixture.warped, 0.0
        for i in range(len(z)):
            rest = point[i] - mixture.means[k, i]
            for j in range(i):
                rest -= mixture.factors[k, i, j] * u[j]
            u[i] = rest / mixture.factors[k, i, i]
            distance += u[i] * u[i]
        term = mixture.log_constants[k] - 0.5 * (mixture.dfs[k] + len(z)) * math.log(1.0 + distance / mixture.dfs[k])
        term += log_jacobian if k >= mixture.plain else 0.0
        total = total * math.exp(top - term) + 1.0 if term > top else total + math.exp(term - top)
        top = max(top, term)
    return top + math.log(total)


@entry
def draw_rows(mixture: Mixture, key: int, stream: Words, z: Floats2, log_densities: Floats) -> None:
    stream[0] = key
    for row in range(len(z)):
        draw(mixture, stream, z[row])
        log_densities[row] = log_density(mixture, z[row])


def _moments(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and the covariance's Cholesky factor."""
    gaps = points - points.mean(axis=0)
    return points.mean(axis=0), np.linalg.cholesky(np.einsum("ni,nj->ij", gaps, gaps) / len(points))


def _best_power(gaps: np.ndarray) -> float:
    """The Box-Cox power of greatest normal likelihood. Below 1, the proposal's tail at 0 outweighs an sd's."""
    powers = np.linspace(-1, 1, 16) * min(0.7, 1.5 / gaps.std())  # an even count leaves out 0
    warped = np.expm1(np.minimum(powers[:, None] * gaps, 300)) / powers[:, None]
    return float(powers[np.argmin(warped.var(axis=1))])


def fit_mixture(history: np.ndarray) -> dict[str, Any] | None:
    """The arguments of `new_mixture` that fit a chain's history, or None where it is too short to tell.

    Two wide components with heavy tails keep the ratio of posterior to proposal bounded.
    """
    count, size = history.shape
    moves = int((history[1:] != history[:-1]).any(axis=1).sum())
    if not size or moves < 12 * size:
        return None
    try:
        origin, plain_root = _moments(history)
        powers = np.array([_best_power(gaps) for gaps in (history - origin).T])
        warped = np.expm1(powers * (history - origin)) / powers
        centre, root = _moments(warped)
    except np.linalg.LinAlgError:
        return None
    points = np.einsum("ij,nj->in", np.linalg.inv(root), warped - centre, order="C")
    components = min(max(moves // (16 * (size + 1) * (size + 2)), 1), _MOST_COMPONENTS)
    weights, means, roots = _gaussian_mixture(points, components, shrinkage=(size + 2) * count / moves)
    wide_weights, wide_dfs, wide_scales = zip(*_DEFENSIVE, strict=True)
    return {
        "weights": [*wide_weights, *((1 - sum(wide_weights)) * weights).tolist()],
        "dfs": [*wide_dfs] + [_DF] * components,
        "means": [origin.tolist()] * len(_DEFENSIVE) + (centre + means @ root.T).tolist(),
        "factors": [(scale * plain_root).tolist() for scale in wide_scales] + (root @ roots).tolist(),
        "plain": len(_DEFENSIVE),
        "powers": powers.tolist(),
        "origin": origin.tolist(),
    }


def _gaussian_mixture(points: np.ndarray, components: int, shrinkage: float) -> tuple[np.ndarray, ...]:
    """EM on whitened points (coordinate, point). Covariances are shrunk to I, so none collapses."""
    size, count = points.shape
    seeds = points[:, np.linspace(0, count - 1, components).astype(int)].T
    logs = -0.5 * ((points - seeds[:, :, None]) ** 2).sum(axis=1)
    for _ in range(_EM_STEPS if components > 1 else 1):
        shares = np.exp(logs - logs.max(axis=0))
        shares /= shares.sum(axis=0)
        masses = shares.sum(axis=1) + shrinkage
        means = np.einsum("kn,in->ki", shares, points) / masses[:, None]
        gaps = points - means[:, :, None]
        scatter = np.einsum("kin,kjn->kij", gaps * shares[:, None], gaps) + shrinkage * np.eye(size)
        roots = np.linalg.cholesky(scatter / masses[:, None, None])
        distances = (np.einsum("kij,kjn->kin", np.linalg.inv(roots), gaps) ** 2).sum(axis=1)
        logs = (np.log(masses) - np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1))[:, None] - 0.5 * distances
    return masses / masses.sum(), means, roots
