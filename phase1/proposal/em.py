"""Fitting a mixture of normal densities to a sample, by EM.

A component with a covariance of its own in 40 dimensions needs thousands of points. But most of a large posterior is
usually near normal, given a few parameters that are not. So the components differ only in the few coordinates whose
dependence is least linear. The others are a regression on those, with a scale for each component.
"""

from typing import NamedTuple

import numpy as np

_MOST_COMPONENTS, _MOST_CLUSTERED = 16, 8
_POINTS_FOR_A_PARAMETER = 8
_STEPS, _LEAST_GAIN = 15, 3e-3  # of EM, and in the mean log density


class Components(NamedTuple):
    weights: np.ndarray
    means: np.ndarray
    factors: np.ndarray  # the Cholesky factors of the covariances


def lower_root(rows: np.ndarray) -> np.ndarray:
    """The Cholesky factor of rowsᵀ rows. It is found without that product, which a narrow ridge would not survive."""
    root = np.linalg.qr(rows).R.T
    return root * np.where(np.diag(root) < 0, -1, 1)


def moments(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and the Cholesky factor of the covariance. Raises `LinAlgError` where that is singular."""
    mean = points.mean(axis=0)
    sds = points.std(axis=0)
    if not (sds > 0).all():
        raise np.linalg.LinAlgError
    gaps = (points - mean) / sds
    correlations = np.einsum("ni,nj->ij", gaps, gaps) / len(points)
    return mean, sds[:, None] * np.linalg.cholesky(correlations + 1e-14 * np.eye(len(mean)))


def _whitened(points: np.ndarray, mean: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """(coordinate, point)."""
    return np.einsum("ij,nj->in", np.linalg.inv(factor), points - mean, order="C")


def _by_nonlinearity(points: np.ndarray, mean: np.ndarray, factor: np.ndarray, effective: float) -> np.ndarray:
    """The coordinates, first those whose squares best predict the residuals of others, or the reverse."""
    residuals = np.einsum("ji,jn->in", np.linalg.inv(factor), _whitened(points, mean, factor))
    squares = np.ascontiguousarray((points - mean).T ** 2)
    squares -= squares.mean(axis=1, keepdims=True)
    residuals, squares = (rows / rows.std(axis=1, keepdims=True) for rows in (residuals, squares))
    correlations = np.einsum("in,jn->ij", squares, residuals) / len(points)
    excess = np.maximum(correlations**2 - 4 / effective, 0)
    return np.argsort(-excess.sum(axis=0) - excess.sum(axis=1), kind="stable")


def _seeds(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The squared distances of the points from each of so many centres, chosen as by k-means++."""
    distances = []
    chances = np.ones(points.shape[1])
    for _ in range(count):
        ends = chances.cumsum()
        centre = points[:, np.searchsorted(ends, rng.random() * ends[-1])]
        distances.append(((points - centre[:, None]) ** 2).sum(axis=0))
        chances = np.min(distances, axis=0)
    return np.array(distances)


def _em(points: np.ndarray, count: int, shrinkage: float, rng: np.random.Generator) -> tuple[Components, np.ndarray]:
    """On whitened points (coordinate, point). Also returns each component's share in each point.

    A covariance is shrunk to I by so many imaginary points, so that none collapses.
    """
    logs = -2 * _seeds(points, count, rng)
    fit = -np.inf
    identity = np.eye(len(points))
    products = (points[:, None] * points).reshape(len(points) ** 2, -1)
    for step in range(_STEPS):
        tops = logs.max(axis=0)
        shares = np.exp(logs - tops)
        totals = shares.sum(axis=0)
        shares /= totals
        masses = shares.sum(axis=1) + 1e-9
        means = np.einsum("kn,in->ki", shares, points) / masses[:, None]
        scatters = np.einsum("kn,in->ki", shares, products).reshape(count, *identity.shape)
        scatters -= masses[:, None, None] * means[:, :, None] * means[:, None]
        covariances = (scatters + shrinkage * identity) / (masses + shrinkage)[:, None, None]
        factors = np.linalg.cholesky(covariances)
        before = fit
        fit = (tops + np.log(totals)).mean()
        if step > 2 and fit < before + _LEAST_GAIN:
            break
        precisions = np.linalg.inv(covariances)
        pulls = np.einsum("kij,kj->ki", precisions, means)
        constants = np.log(masses / np.diagonal(factors, axis1=1, axis2=2).prod(axis=1)) - (pulls * means).sum(1) / 2
        logs = np.einsum("ki,in->kn", pulls, points) + constants[:, None]
        logs -= np.einsum("ki,in->kn", precisions.reshape(count, -1) / 2, products)
    return Components(masses / masses.sum(), means, factors), shares


def _affordable(size: int, effective: float) -> int:
    """The components that the points can estimate, in so many dimensions."""
    return min(int(effective / (_POINTS_FOR_A_PARAMETER * (size + 1) * (size + 2) / 2)), _MOST_COMPONENTS)


def fit_components(points: np.ndarray, effective: float, rng: np.random.Generator) -> Components:
    """The points are worth `effective` independent ones. Raises `LinAlgError` where they span too few dimensions."""
    size = points.shape[1]
    mean, factor = moments(points)
    clustered = min(size, _MOST_CLUSTERED)
    while clustered > 3 and _affordable(clustered, effective) < 6:
        clustered -= 1
    if (count := _affordable(clustered, effective)) < 2:
        return Components(np.ones(1), mean[None], factor[None])

    order = _by_nonlinearity(points, mean, factor, effective) if clustered < size else np.arange(size)
    factor = lower_root(factor[order].T)
    white = _whitened(points[:, order], mean[order], factor)
    shrinkage = 2 * len(points) / effective
    (weights, centres, roots), shares = _em(white[:clustered], count, shrinkage, rng)

    means = np.zeros((count, size))
    factors = np.tile(np.eye(size), (count, 1, 1))
    means[:, :clustered] = centres
    factors[:, :clustered, :clustered] = roots
    if clustered < size:
        spreads = np.einsum("kn,n->k", shares, (white[clustered:] ** 2).mean(axis=0))
        factors[:, clustered:] *= np.sqrt((spreads + shrinkage) / (shares.sum(axis=1) + shrinkage))[:, None, None]
    unwhitening = factor[np.argsort(order)]
    factors = np.array([lower_root(np.einsum("ij,jk->ki", unwhitening, each)) for each in factors])
    return Components(weights, mean + np.einsum("ij,kj->ki", unwhitening, means), factors)
