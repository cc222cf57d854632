"""Fitting a mixture of normal densities to a sample, by EM.

A component with a covariance of its own in 40 dimensions needs thousands of points. But most of a large posterior is
usually near normal, given a few parameters that are not. So the components differ only in the few coordinates whose
dependence is least linear. The others are a regression on those, with a scale for each component.
"""

from typing import NamedTuple

import numpy as np

#: More components follow a curved posterior better, and make each evaluation of the proposal slower.
_MOST_COMPONENTS = 16
#: The most coordinates in which the components have means and covariances of their own.
_MOST_CLUSTERED = 8
#: The effective points required for each free parameter of a component, against overfitting.
_POINTS_FOR_A_PARAMETER = 8
#: EM ends after this many steps, or once a step gains less than `_LEAST_GAIN` in the mean log density.
_MOST_STEPS = 15
_LEAST_GAIN = 3e-3


class Components(NamedTuple):
    """A mixture of normal densities."""

    weights: np.ndarray  # (component,)
    means: np.ndarray  # (component, coordinate)
    factors: np.ndarray  # (component, coordinate, coordinate): the Cholesky factors of the covariances


def lower_root(rows: np.ndarray) -> np.ndarray:
    """The Cholesky factor of rowsᵀ rows, by QR, since forming that product would round away a narrow ridge."""
    root = np.linalg.qr(rows).R.T
    return root * np.where(np.diag(root) < 0, -1, 1)


def moments(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the (point, coordinate) points, and the Cholesky factor of their covariance.

    Raises `LinAlgError` where that is singular.
    """
    mean = points.mean(axis=0)
    sds = points.std(axis=0)
    if not (sds > 0).all():
        raise np.linalg.LinAlgError
    gaps = (points - mean) / sds
    correlations = np.einsum("ni,nj->ij", gaps, gaps) / len(points)
    return mean, sds[:, None] * np.linalg.cholesky(correlations + 1e-14 * np.eye(len(mean)))


def _whitened(points: np.ndarray, mean: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """(coordinate, point): factor⁻¹ (point − mean) for each row of `points`."""
    return np.einsum("ij,nj->in", np.linalg.inv(factor), points - mean, order="C")


def _by_nonlinearity(points: np.ndarray, mean: np.ndarray, factor: np.ndarray, effective: float) -> np.ndarray:
    """The indexes of the coordinates, those with the least linear dependence first.

    A pair scores by the squared correlation, beyond chance, between one coordinate's square and the other's residual
    from its regression on all the rest. The score counts for both.
    """
    residuals = np.einsum("ji,jn->in", np.linalg.inv(factor), _whitened(points, mean, factor))
    squares = np.ascontiguousarray((points - mean).T ** 2)
    squares -= squares.mean(axis=1, keepdims=True)
    residuals, squares = (rows / rows.std(axis=1, keepdims=True) for rows in (residuals, squares))
    correlations = np.einsum("in,jn->ij", squares, residuals) / len(points)
    excess = np.maximum(correlations**2 - 4 / effective, 0)
    return np.argsort(-excess.sum(axis=0) - excess.sum(axis=1), kind="stable")


def _seed_distances(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """(centre, point): the squared distances of the points from `count` centres, chosen as by k-means++."""
    distances = []
    chances = np.ones(points.shape[1])
    for _ in range(count):
        ends = chances.cumsum()
        centre = points[:, np.searchsorted(ends, rng.random() * ends[-1])]
        distances.append(((points - centre[:, None]) ** 2).sum(axis=0))
        chances = np.min(distances, axis=0)
    return np.array(distances)


def _em(points: np.ndarray, count: int, shrinkage: float, rng: np.random.Generator) -> tuple[Components, np.ndarray]:
    """Fit `count` components to whitened (coordinate, point) points.

    Also returns the responsibilities, (component, point). Each covariance is shrunk towards I by `shrinkage` imaginary
    points, so that none collapses.
    """
    logs = -2 * _seed_distances(points, count, rng)
    fit = -np.inf
    identity = np.eye(len(points))
    products = (points[:, None] * points).reshape(len(points) ** 2, -1)
    for step in range(_MOST_STEPS):
        # The E step, from `logs`: (component, point), the log of weight × density up to a constant.
        largest = logs.max(axis=0)
        responsibilities = np.exp(logs - largest)
        totals = responsibilities.sum(axis=0)
        responsibilities /= totals
        # The M step.
        masses = responsibilities.sum(axis=1) + 1e-9
        means = np.einsum("kn,in->ki", responsibilities, points) / masses[:, None]
        scatters = np.einsum("kn,in->ki", responsibilities, products).reshape(count, *identity.shape)
        scatters -= masses[:, None, None] * means[:, :, None] * means[:, None]
        covariances = (scatters + shrinkage * identity) / (masses + shrinkage)[:, None, None]
        factors = np.linalg.cholesky(covariances)
        before = fit
        fit = (largest + np.log(totals)).mean()
        if step > 2 and fit < before + _LEAST_GAIN:
            break
        precisions = np.linalg.inv(covariances)
        precision_means = np.einsum("kij,kj->ki", precisions, means)
        constants = (
            np.log(masses / np.diagonal(factors, axis1=1, axis2=2).prod(axis=1)) - (precision_means * means).sum(1) / 2
        )
        logs = np.einsum("ki,in->kn", precision_means, points) + constants[:, None]
        logs -= np.einsum("ki,in->kn", precisions.reshape(count, -1) / 2, products)
    return Components(masses / masses.sum(), means, factors), responsibilities


def _affordable_components(size: int, effective: float) -> int:
    """How many components in `size` dimensions can be estimated from `effective` independent points."""
    return min(int(effective / (_POINTS_FOR_A_PARAMETER * (size + 1) * (size + 2) / 2)), _MOST_COMPONENTS)


def fit_components(points: np.ndarray, effective: float, rng: np.random.Generator) -> Components:
    """A normal mixture fitted to the (point, coordinate) points, which are worth `effective` independent ones.

    Raises `LinAlgError` where they span too few dimensions.
    """
    size = points.shape[1]
    mean, factor = moments(points)
    # Cluster in fewer coordinates, down to three, if that is what it takes to afford six components.
    clustered = min(size, _MOST_CLUSTERED)
    while clustered > 3 and _affordable_components(clustered, effective) < 6:
        clustered -= 1
    if (count := _affordable_components(clustered, effective)) < 2:
        return Components(np.ones(1), mean[None], factor[None])

    order = _by_nonlinearity(points, mean, factor, effective) if clustered < size else np.arange(size)
    factor = lower_root(factor[order].T)
    white = _whitened(points[:, order], mean[order], factor)
    shrinkage = 2 * len(points) / effective
    (weights, centres, roots), responsibilities = _em(white[:clustered], count, shrinkage, rng)

    # In the other whitened coordinates each component has the mean 0 and one scale. Then the whitening is undone.
    means = np.zeros((count, size))
    factors = np.tile(np.eye(size), (count, 1, 1))
    means[:, :clustered] = centres
    factors[:, :clustered, :clustered] = roots
    if clustered < size:
        spreads = np.einsum("kn,n->k", responsibilities, (white[clustered:] ** 2).mean(axis=0))
        factors[:, clustered:] *= np.sqrt((spreads + shrinkage) / (responsibilities.sum(axis=1) + shrinkage))[
            :, None, None
        ]
    unwhitening = factor[np.argsort(order)]
    factors = np.array([lower_root(np.einsum("ij,jk->ki", unwhitening, each)) for each in factors])
    return Components(weights, mean + np.einsum("ij,kj->ki", unwhitening, means), factors)
