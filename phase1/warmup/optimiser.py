"""Maximising a log density from many points side by side, so that each call of it fills the lanes.

The method is BFGS on finite differences, in coordinates scaled by the density's own widths. Throughout, `points` is
(point, coordinate), `logs` (point,) has their log densities, and `axes` is (point, direction, coordinate).
"""

from collections.abc import Callable

import numpy as np

from ismcmc.inference.modes import Mode, laplace_mass
from ismcmc.phase1.density import LogDensity
from ismcmc.phase1.proposal.em import lower_root

#: From points and their log densities, a mask of those that need no more optimising.
Arrival = Callable[[np.ndarray, np.ndarray], np.ndarray]
#: Its first and last entries bracket the factor by which `_scaled` may stretch an axis.
_LENGTHS = 2.0 ** np.arange(-32, 32)
#: The line search: multiples of the quasi-Newton step, which are all tried in one batch.
_FRACTIONS = np.array([3.0, 1.0, 0.25, 0.03])
#: The step of a finite difference, in sds. It trades truncation error against rounding error.
_DIFFERENCE = 0.002
#: The most steps in each run of BFGS. The widths are measured before each run, and so most often at first.
_RUN_LENGTHS = (3, 4, 6, 10, 15, 25, 40, 60, 90, 90)
#: The most times that `mode_near` finds the principal axes anew.
_MOST_ROTATIONS = 5
#: A run of BFGS ends for a point once a step gains no more than this in log density.
_LEAST_GAIN = 3e-3
#: A point gets another run only if the last gained more than this.
_NOTABLE_GAIN = 0.3


def evaluated(density: LogDensity, points: np.ndarray) -> np.ndarray:
    """The log density at an array of points (..., coordinate), with the shape (...)."""
    return density(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])


def _falls(
    density: LogDensity, points: np.ndarray, logs: np.ndarray, steps: np.ndarray, ignores_walls: bool = False
) -> np.ndarray:
    """How far the log density falls from each point to the two sides of it, on average.

    A wall is where the density is 0. With `ignores_walls`, a side beyond one is left out.
    """
    sides = evaluated(density, points + np.array([steps, -steps]))
    if ignores_walls:
        sides = np.where(sides > -np.inf, sides, sides[::-1])
    return logs - sides.mean(axis=0)


def _scaled(
    density: LogDensity, points: np.ndarray, logs: np.ndarray, axes: np.ndarray, ignores_walls: bool = False
) -> np.ndarray:
    """The axes, each rescaled so that the log density falls by about ½ along it, as a normal one does in one sd.

    A parabola through the last trial usually gives the length. Bisection takes over where that guess leaves the
    bracket.
    """
    count, size = axes.shape[:2]
    axes = axes.reshape(count * size, -1)
    owners = np.repeat(np.arange(count), size)
    rows = np.arange(count * size)
    near = np.full(len(axes), _LENGTHS[0])
    far = np.full(len(axes), _LENGTHS[-1])
    lengths = np.ones(len(axes))
    for attempt in range(12):
        tried = lengths[rows]
        steps = axes[rows] * tried[:, None]
        falls = np.abs(_falls(density, points[owners[rows]], logs[owners[rows]], steps, ignores_walls))
        near[rows], far[rows] = np.where(falls < 0.5, [tried, far[rows]], [near[rows], tried])
        guesses = tried / np.sqrt(2 * falls)
        is_close = (falls > 0.2) & (falls < 1.25)
        trusts_guess = is_close | ((near[rows] < guesses) & (guesses < far[rows]) & (attempt < 3))
        middles = np.clip(np.sqrt(near[rows] * far[rows]), tried / 256, tried * 16)
        lengths[rows] = np.where(trusts_guess, guesses, middles)
        rows = rows[~is_close & (far[rows] > 2 * near[rows])]
        if not len(rows):
            break
    return (axes * lengths[:, None]).reshape(count, size, -1)


def _slopes(density: LogDensity, points: np.ndarray, logs: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """(point, direction): the gradient along the axes, by forward differences.

    The bias that a curvature of −1 causes is removed. Where the step lands on a density of 0, the slope is taken as −1.
    """
    slopes = (evaluated(density, points[:, None] + _DIFFERENCE * axes) - logs[:, None]) / _DIFFERENCE
    return np.where(np.abs(slopes) < 1e14, slopes + _DIFFERENCE / 2, -1.0)


def _bfgs(
    density: LogDensity, points: np.ndarray, logs: np.ndarray, axes: np.ndarray, steps: int, arrived: Arrival | None
) -> np.ndarray:
    """One run of BFGS, which updates `points` and `logs` in place.

    Returns (point,): each point's gain in log density, or 0 if it has `arrived`.
    """
    count, size = points.shape
    first = logs.copy()
    inverse = np.tile(np.eye(size), (count, 1, 1))
    rows = np.arange(count)
    old_slopes, moves = np.zeros((2, count, size))
    for _ in range(steps):
        slopes = _slopes(density, points[rows], logs[rows], axes[rows])
        inverse[rows] = _bfgs_update(inverse[rows], moves[rows], old_slopes[rows] - slopes)
        tries = _FRACTIONS[:, None] * np.einsum("nij,nj->ni", inverse[rows], slopes)[:, None]
        tried = points[rows, None] + np.einsum("nfi,nij->nfj", tries, axes[rows])
        found = evaluated(density, tried)
        best = np.arange(len(rows)), found.argmax(axis=1)
        gains = found[best] - logs[rows]
        moved = rows[gains > 0]
        points[moved] = tried[best][gains > 0]
        logs[moved] = found[best][gains > 0]
        old_slopes[rows] = slopes
        moves[rows] = tries[best]
        # Where even the shortest step overshot, although the slope predicted a gain, shorter ones are tried.
        has_overshot = ~(gains > 0) & (np.einsum("ni,ni->n", slopes, tries[:, -1]) > _LEAST_GAIN)
        inverse[rows[has_overshot]] *= _FRACTIONS[-1] ** 2
        done = arrived(points[rows], logs[rows]) if arrived else np.zeros(len(rows), bool)
        first[rows[done]] = logs[rows[done]]
        rows = rows[((gains > _LEAST_GAIN) | has_overshot) & ~done]
        if not len(rows):
            break
    return logs - first


@np.errstate(all="ignore")
def optimise(density: LogDensity, starts: np.ndarray, arrived: Arrival | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Maximise from each start. Returns the end points (start, coordinate) and their log densities (start,).

    The density's widths change on the way, so they are measured again between runs of BFGS.
    """
    points = starts.copy()
    logs = density(starts)
    rows = np.arange(len(starts))
    axes = np.tile(np.eye(starts.shape[1]), (len(starts), 1, 1))
    for steps in _RUN_LENGTHS:
        moving = points[rows]
        reached = logs[rows]
        axes[rows] = _scaled(density, moving, reached, axes[rows])
        gains = _bfgs(density, moving, reached, axes[rows], steps, arrived)
        points[rows] = moving
        logs[rows] = reached
        rows = rows[gains > _NOTABLE_GAIN]
        if not len(rows):
            break
    return points, logs


def _correlations(density: LogDensity, point: np.ndarray, log: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Minus the Hessian along the axes, with a unit diagonal so that skewness is not mistaken for a ridge."""
    first, second = np.tril_indices(len(axes), -1)
    falls = _falls(density, point, log, np.vstack([axes, axes[first] + axes[second]]) / 2)
    along = falls[: len(axes)]
    across = falls[len(axes) :]
    off_diagonal = (across - along[first] - along[second]) / (2 * np.sqrt(along[first] * along[second]))
    hessian = np.eye(len(axes))
    hessian[first, second] = np.nan_to_num(off_diagonal, posinf=0, neginf=0)
    hessian[second, first] = hessian[first, second]
    return hessian


@np.errstate(all="ignore")
def mode_near(density: LogDensity, point: np.ndarray, log: float) -> tuple[Mode, float]:
    """Refine an optimum whose log density is `log`. Returns Laplace's approximation, and the log density at its mode.

    The widths are measured along the principal axes, and these are found again in the new scale, so that a ridge keeps
    its length however narrow it is. A mode that lies against a region of zero density gets the widths of its open
    sides.
    """
    points = point[None].copy()
    logs = np.array([log])
    axes = _scaled(density, points, logs, np.eye(len(point))[None], ignores_walls=True)
    for _ in range(_MOST_ROTATIONS):
        eigenvalues, directions = np.linalg.eigh(_correlations(density, points[0], logs, axes[0]))
        axes = _scaled(density, points, logs, np.einsum("ji,jk->ik", directions, axes[0])[None], ignores_walls=True)
        if _bfgs(density, points, logs, axes, _RUN_LENGTHS[-1], None)[0] < _NOTABLE_GAIN and eigenvalues[0] > 0.03:
            break
    factor = lower_root(axes[0])
    # Where the density jumps, the widths shrink without end. None can be finer than the numbers themselves.
    resolution = np.spacing(np.maximum(np.abs(points[0]), 1.0))
    np.fill_diagonal(factor, np.maximum(np.diag(factor), resolution))
    return Mode(points[0], factor, laplace_mass(logs[0], factor)), float(logs[0])


def _bfgs_update(inverse: np.ndarray, moves: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """The BFGS update of inverse Hessians, left out where the density did not curve downwards."""
    products = np.einsum("ni,ni->n", moves, changes)[:, None, None]
    pulled = np.einsum("nij,nj->ni", inverse, changes)
    cross = moves[:, :, None] * pulled[:, None]
    outer = moves[:, :, None] * moves[:, None] * (1 + np.einsum("ni,ni->n", changes, pulled)[:, None, None] / products)
    updated = inverse + (outer - cross - cross.transpose(0, 2, 1)) / products
    return np.where((products > 0) & np.isfinite(updated).all(axis=(1, 2), keepdims=True), updated, inverse)
