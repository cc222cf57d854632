"""Maximising a log density from many points side by side, so that each call of it fills the lanes.

The method is BFGS on finite differences, in coordinates scaled by the density's own widths. An array of `axes` is
(point, direction, coordinate).
"""

from collections.abc import Callable

import numpy as np

from ismcmc.inference.modes import Mode, laplace_mass
from ismcmc.phase1.density import LogDensity
from ismcmc.phase1.proposal.em import lower_root

#: Which of some points, with their log densities, need go no further.
Arrival = Callable[[np.ndarray, np.ndarray], np.ndarray]
_LENGTHS = 2.0 ** np.arange(-32, 32)
_FRACTIONS = np.array([3.0, 1.0, 0.25, 0.03])  # of a quasi-Newton step, tried together
_DIFFERENCE = 0.002  # sds
_RUN_LENGTHS = (3, 4, 6, 10, 15, 25, 40, 60, 90, 90)  # steps between two measurements of the widths
_MOST_ROTATIONS = 5
_LEAST_GAIN, _NOTABLE_GAIN = 3e-3, 0.3  # in log density: of one step, and of a whole run of BFGS


def evaluated(density: LogDensity, points: np.ndarray) -> np.ndarray:
    """For points along the last axis of any array."""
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
    """Each axis with the length of the sd of a normal density that falls along it as this one does, by ½.

    A guess from a parabola mostly settles it, and bisection takes over where the guess leaves its bracket.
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
        is_settled = (falls > 0.2) & (falls < 1.25)
        is_sound = is_settled | ((near[rows] < guesses) & (guesses < far[rows]) & (attempt < 3))
        middles = np.clip(np.sqrt(near[rows] * far[rows]), tried / 256, tried * 16)
        lengths[rows] = np.where(is_sound, guesses, middles)
        if not len(rows := rows[~is_settled & (far[rows] > 2 * near[rows])]):
            break
    return (axes * lengths[:, None]).reshape(count, size, -1)


def _slopes(density: LogDensity, points: np.ndarray, logs: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """By forward differences, less the part that a curvature of 1 explains. Into a wall, the slope is taken as −1."""
    slopes = (evaluated(density, points[:, None] + _DIFFERENCE * axes) - logs[:, None]) / _DIFFERENCE
    return np.where(np.abs(slopes) < 1e14, slopes + _DIFFERENCE / 2, -1.0)


def _bfgs(
    density: LogDensity, points: np.ndarray, logs: np.ndarray, axes: np.ndarray, steps: int, arrived: Arrival | None
) -> np.ndarray:
    """One run, which updates `points` and `logs`. Returns what each has gained; 0 where it has arrived."""
    count, size = points.shape
    first = logs.copy()
    inverse = np.tile(np.eye(size), (count, 1, 1))
    rows = np.arange(count)
    old_slopes, moves = np.zeros((2, count, size))
    for _ in range(steps):
        slopes = _slopes(density, points[rows], logs[rows], axes[rows])
        inverse[rows] = _updated(inverse[rows], moves[rows], old_slopes[rows] - slopes)
        tries = _FRACTIONS[:, None] * np.einsum("nij,nj->ni", inverse[rows], slopes)[:, None]
        tried = points[rows, None] + np.einsum("nfi,nij->nfj", tries, axes[rows])
        found = evaluated(density, tried)
        best = np.arange(len(rows)), found.argmax(axis=1)
        gains = found[best] - logs[rows]
        moved = rows[gains > 0]
        points[moved], logs[moved] = tried[best][gains > 0], found[best][gains > 0]
        old_slopes[rows], moves[rows] = slopes, tries[best]
        # Where even the shortest step overshot, although the slope promised much, shorter ones are tried.
        has_overshot = ~(gains > 0) & (np.einsum("ni,ni->n", slopes, tries[:, -1]) > _LEAST_GAIN)
        inverse[rows[has_overshot]] *= _FRACTIONS[-1] ** 2
        done = arrived(points[rows], logs[rows]) if arrived else np.zeros(len(rows), bool)
        first[rows[done]] = logs[rows[done]]
        if not len(rows := rows[((gains > _LEAST_GAIN) | has_overshot) & ~done]):
            break
    return logs - first


@np.errstate(all="ignore")
def optimise(density: LogDensity, starts: np.ndarray, arrived: Arrival | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Where each start leads, and the log density there. The widths change on the way, so they are measured again."""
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
        if not len(rows := rows[gains > _NOTABLE_GAIN]):
            break
    return points, logs


def _correlations(density: LogDensity, point: np.ndarray, log: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The Hessian along the axes, scaled to a unit diagonal so that a skewed direction does not pass for a ridge."""
    first, second = np.tril_indices(len(axes), -1)
    falls = _falls(density, point, log, np.vstack([axes, axes[first] + axes[second]]) / 2)
    along = falls[: len(axes)]
    across = falls[len(axes) :]
    off_diagonal = (across - along[first] - along[second]) / (2 * np.sqrt(along[first] * along[second]))
    hessian = np.eye(len(axes))
    hessian[first, second] = hessian[second, first] = np.nan_to_num(off_diagonal, posinf=0, neginf=0)
    return hessian


@np.errstate(all="ignore")
def mode_near(density: LogDensity, point: np.ndarray, log: float) -> tuple[Mode, float]:
    """With Laplace's approximation about it, and its log density.

    The widths are measured along the principal axes, and these are found again in the new scale, so that a ridge keeps
    its length however narrow it is. A mode that lies against a wall gets the widths of its open sides.
    """
    points = point[None].copy()
    logs = np.array([log])
    axes = _scaled(density, points, logs, np.eye(len(point))[None], ignores_walls=True)
    for _ in range(_MOST_ROTATIONS):
        strengths, directions = np.linalg.eigh(_correlations(density, points[0], logs, axes[0]))
        axes = _scaled(density, points, logs, np.einsum("ji,jk->ik", directions, axes[0])[None], ignores_walls=True)
        if _bfgs(density, points, logs, axes, _RUN_LENGTHS[-1], None)[0] < _NOTABLE_GAIN and strengths[0] > 0.03:
            break
    factor = lower_root(axes[0])
    return Mode(points[0], factor, laplace_mass(logs[0], factor)), float(logs[0])


def _updated(inverse: np.ndarray, moves: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """The BFGS update of inverse Hessians, left out where the density did not curve downwards."""
    products = np.einsum("ni,ni->n", moves, changes)[:, None, None]
    pulled = np.einsum("nij,nj->ni", inverse, changes)
    cross = moves[:, :, None] * pulled[:, None]
    outer = moves[:, :, None] * moves[:, None] * (1 + np.einsum("ni,ni->n", changes, pulled)[:, None, None] / products)
    updated = inverse + (outer - cross - cross.transpose(0, 2, 1)) / products
    return np.where((products > 0) & np.isfinite(updated).all(axis=(1, 2), keepdims=True), updated, inverse)
