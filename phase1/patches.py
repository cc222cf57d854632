"""Fitting one patch of the learned correction to a pilot's estimates.

It is a Bayesian linear regression. Each kind of term has a prior variance, and these and the
misfit are set by MacKay's evidence rule, so that a pilot that sees only noise learns nothing.
"""

from typing import Any, NamedTuple

import numpy as np

from ismcmc.phase1.learned import MOST_CROSSED, new_learned, quadratic_pairs, term_rows

_PASSES, _SETTLED = 25, 1e-3
_MOST_LIFT = 30.0  # of a point, over the usual; where L_a has broken down, no patch can mend it
_LARGEST_BUMP = 1.5  # the prior sd of their heights; taller ones would raise false peaks between the points
_LEAST_CURVATURE = 0.1  # of a patch that stands alone, where that of the points' own normal law is 1
_MARGIN = 1.15  # the ball's radius over that of the points


class Evidence(NamedTuple):
    """The pilot's points, with log posterior densities."""

    z: np.ndarray
    exact: np.ndarray
    variance: np.ndarray  # of `exact`
    approximate: np.ndarray

    def joined(self, other: "Evidence") -> "Evidence":
        return Evidence(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))


def _far_apart(u: np.ndarray, count: int) -> np.ndarray:
    """So many of the points, each the furthest from those before it."""
    chosen, gaps = [np.zeros(u.shape[1])], (u**2).sum(axis=1)
    while len(chosen) < count:
        chosen.append(u[gaps.argmax()])
        gaps = np.minimum(gaps, ((u - chosen[-1]) ** 2).sum(axis=1))
    return np.array(chosen)


def _frame(z: np.ndarray, factor: np.ndarray) -> dict[str, Any]:
    """A patch about these points, with no coefficients yet. The mode's `factor` steadies their covariance."""
    (count, size), origin, inverse = z.shape, z.mean(axis=0), np.linalg.inv(factor)
    gaps = np.einsum("ij,nj->ni", inverse, z - origin)
    covariance = (np.einsum("ni,nj->ij", gaps, gaps) + size * np.eye(size)) / (count + size)
    whitening = np.einsum("ij,jk->ik", np.linalg.inv(np.linalg.cholesky(covariance)), inverse)
    u, bumps = np.einsum("ij,nj->ni", whitening, z - origin), min(10 * size, 40)
    levels = np.linspace(0, 1, 1 + max(24 // size, 8) * (size <= MOST_CROSSED))
    even = z.min(axis=0) + levels[:, None] * (np.ptp(z, axis=0) + np.diag(factor))
    return {
        "origin": origin.tolist(),
        "whitening": whitening.tolist(),
        "radius": _MARGIN * float(np.sqrt(max((u**2).sum(axis=1).max(), size))),
        "knots": _far_apart(u, bumps).tolist(),
        "reach": 0.7 * size**0.7,
        "breaks": ((np.quantile(z, levels, axis=0) + even) / 2).T.tolist(),
        "coefficients": [0.0] * (1 + size + len(quadratic_pairs(size)) + bumps + size * (len(levels) - 1)),
    }


def _regress(
    terms: np.ndarray, groups: np.ndarray, values: np.ndarray, noise: np.ndarray, slack: np.ndarray, ceiling: np.ndarray
) -> np.ndarray:
    """A point's variance is its `noise`, and its `slack` times the misfit. A `ceiling` binds only a fit above it."""
    scales, misfit, counted = np.full(groups.max() + 1, max(values[~ceiling].var(), 0.01)), 0.1, ~ceiling
    residuals = values
    for step in range(_PASSES):
        scales[0], scales[3] = 1e12, min(scales[3], _LARGEST_BUMP**2)
        weights = counted / (noise + misfit * slack)
        gram = np.einsum("ni,nj->ij", terms * weights[:, None], terms)
        covariance = np.linalg.inv(gram + np.diag(1 / scales[groups] + 1e-10 * np.diag(gram)))
        coefficients = np.einsum("ij,j->i", covariance, np.einsum("ni,n->i", terms, weights * values))
        before, residuals = residuals, values - np.einsum("ni,i->n", terms, coefficients)
        determined = np.bincount(groups, np.einsum("ij,ji->i", covariance, gram))
        scales = np.maximum(np.bincount(groups, coefficients**2) / np.maximum(determined, 1e-6), 1e-8)
        excess = (weights * residuals**2).sum() / max(counted.sum() - determined.sum(), 1)
        misfit = float(np.clip(misfit * excess, 1e-3, 1e12))
        if (counted | (residuals >= 0)).all() and np.abs(residuals - before).max() < _SETTLED and step > 2:
            break
        counted = counted | (residuals < 0)
    return coefficients


def _concave(coefficients: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Those of the nearest quadratic that falls in every direction."""
    half = np.zeros((pairs.max() + 1,) * 2)
    half[*pairs.T] = coefficients
    curvatures, directions = np.linalg.eigh(-(half + half.T))
    whole = -np.einsum("ik,k,jk->ij", directions, np.maximum(curvatures, _LEAST_CURVATURE), directions)
    return whole[*pairs.T] / (1 + (pairs[:, 0] == pairs[:, 1]))


def fit_patch(evidence: Evidence, factor: np.ndarray, alone: bool) -> dict[str, Any]:
    """The fit is closest where the posterior is high. Of a point far below, it asks only to be low too."""
    z, exact, variance, approximate = evidence
    size, top = z.shape[1], exact.max()
    alive = np.sort(top - exact[exact > -np.inf])
    deep = max(15 + 2 * size, alive[min(8 * (size + 1), len(alive) - 1)])
    # Where L_a is high the correction has to hold it down, however low the posterior is.
    matters = (exact >= top - deep) | (False if alone else approximate > approximate.max() - deep)
    ceiling = exact < top - deep
    patch = _frame(z[matters], factor)
    terms, offsets = np.zeros((len(z), len(patch["coefficients"]))), np.zeros(len(z))
    term_rows(new_learned(size, alone, 1.0, 0.0, [patch]), np.ascontiguousarray(z), terms, offsets)

    values = np.maximum(exact, top - deep) - (offsets if alone else approximate)
    counts = [1, size, len(quadratic_pairs(size)), len(patch["knots"]), size * (len(patch["breaks"][0]) - 1)]
    groups = np.repeat(np.arange(5), counts)
    slack, centre = 1 + (np.minimum(top - exact, deep) / (size + 3)) ** 2, float(np.median(values[~ceiling]))
    usual = np.quantile(values[~ceiling], 0.8, method="lower")
    values = np.minimum(values, usual + _MOST_LIFT + 3 * (usual - centre) + np.where(ceiling, 1e6, 0))
    coefficients = _regress(terms, groups, values - centre, variance, slack, ceiling)
    if alone:
        quadratic = _concave(coefficients[groups == 2], quadratic_pairs(size))
        rest = values - centre - np.einsum("ni,i->n", terms[:, groups == 2], quadratic)
        coefficients = _regress(terms * (groups != 2), groups, rest, variance, slack, ceiling)
        coefficients[groups == 2] = quadratic
    coefficients = coefficients.astype(np.float32).astype(float)  # the last bits may depend on LAPACK's threads
    coefficients[0] += centre
    return patch | {"coefficients": coefficients.tolist()}
