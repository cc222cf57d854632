"""Fitting the independent proposal. A mixture is kept as the arguments of `proposals.new_mixture`."""

from typing import Any

import numpy as np

from ismcmc.inference.modes import Mode

_DF = 10  # even, so that a χ² is a sum of exponentials
#: Weight, df and scale of the components that reach where burn-in has not been.
_DEFENSIVE = ((0.05, 4, 1.5), (0.04, 2, 3.0))
_ADDED_SHARE = 0.06
_MOST_COMPONENTS, _EM_STEPS = 4, 20
_EM_GAIN = 1e-3  # in the mean log density, below which a step is the last
_STRAIGHT = 1e-9  # a Box-Cox power that bends nothing


def _with_defence(
    mean: np.ndarray,
    factor: np.ndarray,
    weights: np.ndarray,
    means: np.ndarray,
    factors: np.ndarray,
    powers: np.ndarray,
) -> dict[str, Any]:
    """Two wide components with heavy tails keep the ratio of posterior to proposal bounded."""
    wide_weights, wide_dfs, wide_scales = zip(*_DEFENSIVE, strict=True)
    return {
        "weights": [*wide_weights, *((1 - sum(wide_weights)) * weights).tolist()],
        "dfs": [*wide_dfs] + [max(_DF, len(mean) // 2 * 2)] * len(weights),
        "means": [mean.tolist()] * len(_DEFENSIVE) + means.tolist(),
        "factors": [(scale * factor).tolist() for scale in wide_scales] + factors.tolist(),
        "scales": [-1] * len(_DEFENSIVE) + [0] * len(weights),
        "powers": [powers.tolist()],
        "origins": [mean.tolist()],
    }


def mixture_about(mode: Mode) -> dict[str, Any]:
    size = len(mode.z)
    return _with_defence(
        mode.z, mode.factor, np.ones(1), np.zeros((1, size)), mode.factor[None], np.full(size, _STRAIGHT)
    )


def joined(parts: list[dict[str, Any]], shares: np.ndarray) -> dict[str, Any]:
    whole = {name: [item for part in parts for item in part[name]] for name in parts[0]}
    whole["weights"] = [float(share * w) for part, share in zip(parts, shares, strict=True) for w in part["weights"]]
    whole["scales"] = [index if scale >= 0 else -1 for index, part in enumerate(parts) for scale in part["scales"]]
    return whole


def with_wide_share(mixture: dict[str, Any], share: float) -> dict[str, Any]:
    weights, is_wide = np.array(mixture["weights"]), np.array(mixture["scales"]) < 0
    factors = np.where(is_wide, share / weights[is_wide].sum(), (1 - share) / weights[~is_wide].sum())
    return mixture | {"weights": (weights * factors).tolist()}


def with_component_at(mixture: dict[str, Any], points: np.ndarray, weights: np.ndarray) -> dict[str, Any]:
    """It spans the weighted points, and is never narrow, since they may be few."""
    mean, whole = np.average(points, axis=0, weights=weights), np.array(mixture["factors"][0]) / _DEFENSIVE[0][2]
    gaps = (points - mean) * np.sqrt(weights / weights.sum())[:, None]
    root = np.linalg.qr(np.vstack([gaps, whole.T / 2])).R.T  # a narrow ridge would not survive squaring
    factor = root * np.sign(np.diag(root))
    added = {"dfs": 4, "means": mean.tolist(), "factors": factor.tolist(), "scales": -1}
    shares = [*((1 - _ADDED_SHARE) * weight for weight in mixture["weights"]), _ADDED_SHARE]
    return mixture | {name: [*mixture[name], item] for name, item in added.items()} | {"weights": shares}


def _moments(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and the covariance's Cholesky factor."""
    gaps = points - points.mean(axis=0)
    return points.mean(axis=0), np.linalg.cholesky(np.einsum("ni,nj->ij", gaps, gaps) / len(points))


def _best_power(gaps: np.ndarray) -> float:
    """The Box-Cox power of greatest normal likelihood. Below 1, the proposal's tail at 0 outweighs an sd's."""
    powers = np.linspace(-1, 1, 16) * min(0.7, 1.5 / gaps.std())  # an even count leaves out 0
    warped = np.expm1(np.minimum(powers[:, None] * gaps, 300)) / powers[:, None]
    return float(powers[np.argmin(warped.var(axis=1))])


def moves_for_a_component(size: int) -> int:
    return 16 * (size + 1) * (size + 2)


def fit_mixture(history: np.ndarray) -> dict[str, Any] | None:
    """None where the history is too short to tell."""
    count, size = history.shape
    moves = int((history[1:] != history[:-1]).any(axis=1).sum())
    if not size or moves < 12 * size:
        return None
    try:
        origin, plain_root = _moments(history)
        powers = np.array([_best_power(gaps) for gaps in (history - origin).T])
        # Bending a coordinate of a narrow ridge would bend the ridge.
        on_ridge = (np.linalg.inv(plain_root) ** 2).sum(axis=0) * history.var(axis=0) > 100
        powers = np.where(on_ridge, _STRAIGHT, powers)
        warped = np.expm1(powers * (history - origin)) / powers
        centre, root = _moments(warped)
    except np.linalg.LinAlgError:
        return None
    points = np.einsum("ij,nj->in", np.linalg.inv(root), warped - centre, order="C")
    components = min(max(moves // moves_for_a_component(size), 1), _MOST_COMPONENTS)
    weights, means, roots = _gaussian_mixture(points, components, shrinkage=(size + 2) * count / moves)
    return _with_defence(origin, plain_root, weights, centre + means @ root.T, root @ roots, powers)


def _gaussian_mixture(points: np.ndarray, components: int, shrinkage: float) -> tuple[np.ndarray, ...]:
    """EM on whitened points (coordinate, point). Covariances are shrunk to I, so none collapses."""
    size, count = points.shape
    seeds = points[:, np.linspace(0, count - 1, components).astype(int)].T
    logs = -0.5 * ((points - seeds[:, :, None]) ** 2).sum(axis=1)
    fit = -np.inf
    for step in range(_EM_STEPS if components > 1 else 1):
        totals = (shares := np.exp(logs - (tops := logs.max(axis=0)))).sum(axis=0)
        shares /= totals
        before, fit = fit, (tops + np.log(totals)).mean()
        if step > 2 and fit < before + _EM_GAIN:
            break
        masses = shares.sum(axis=1) + shrinkage
        means = np.einsum("kn,in->ki", shares, points) / masses[:, None]
        gaps = points - means[:, :, None]
        scatter = np.einsum("kin,kjn->kij", gaps * shares[:, None], gaps) + shrinkage * np.eye(size)
        roots = np.linalg.cholesky(scatter / masses[:, None, None])
        distances = (np.einsum("kij,kjn->kin", np.linalg.inv(roots), gaps) ** 2).sum(axis=1)
        logs = (np.log(masses) - np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1))[:, None] - 0.5 * distances
    return masses / masses.sum(), means, roots
