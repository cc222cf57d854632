"""Climbing a surface from many points side by side, so that each call of it fills the lanes.

The method is BFGS on central differences, in coordinates scaled by the surface's own widths. A noisy surface gets
differences as wide as the posterior, which is Kelley's implicit filtering.
"""

from collections.abc import Callable

import numpy as np

#: The log posterior at each row of z.
Surface = Callable[[np.ndarray], np.ndarray]
#: Which of some points, with their heights, need climb no further.
Arrival = Callable[[np.ndarray, np.ndarray], np.ndarray]
_STEPS = 2.0 ** np.arange(-32, 32)
_FRACTIONS = np.array([3.0, 1.0, 0.25, 0.03])


def heights_at(surface: Surface, points: np.ndarray) -> np.ndarray:
    """For points along the last axis of any array."""
    return surface(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])


def remembering(surface: Surface) -> Surface:
    """A search comes back to many of its points, and each call costs a whole batch."""
    known: dict[bytes, float] = {}

    def heights(points: np.ndarray) -> np.ndarray:
        keys = [point.tobytes() for point in points]
        if new := {key: row for row, key in enumerate(keys) if key not in known}:
            known.update(zip(new, surface(points[list(new.values())]).tolist(), strict=True))
        return np.array([known[key] for key in keys], float)

    return heights


class Climber:
    """`axes` are (point, direction, coordinate). If `surface` has fixed noise, `afresh` has other noise in each row."""

    def __init__(self, surface: Surface, afresh: Surface | None = None) -> None:
        self.surface, self._afresh, self.noisy = surface, afresh, afresh is not None

    def _levels(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The heights, and their noise. A climb ends on a spike of the fixed noise, which says nothing of the width."""
        heights = self.surface(points)[:, None]
        if not self._afresh:
            return heights, np.zeros_like(heights)
        low, middle, high = np.sort(heights_at(self._afresh, np.repeat(points[:, None], 7, axis=1))).T[1::2, :, None]
        return np.where(middle > -np.inf, middle, heights), np.where(low > -np.inf, (high - low) / 1.5, 0)

    def _both_sides(self, points: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return heights_at(self.surface, points[:, None] + np.array([steps, -steps]))

    def scaled(self, points: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """Each axis with the length of the sd of a normal density that falls along it as the surface does."""
        (heights, noise), shape = self._levels(points), axes.shape[:2]
        drop = 4.5 + 3 * noise if self.noisy else 0.5
        near, far, fall = np.zeros(shape, int), np.full(shape, len(_STEPS) - 1), np.full(shape, np.inf)
        while (far - near > 1).any():
            middle = (near + far + 1) // 2
            falls = heights - self._both_sides(points, axes * _STEPS[middle][..., None]).mean(axis=0)
            beyond = ~(falls < drop)
            near, far = np.where(beyond, near, middle), np.where(beyond, middle, far)
            fall = np.where(beyond, falls, fall)
        return axes * (_STEPS[far] / np.sqrt(2 * np.clip(np.nan_to_num(fall, nan=np.inf), drop, 4 * drop)))[..., None]

    def _slopes(self, points: np.ndarray, axes: np.ndarray, heights: np.ndarray) -> np.ndarray:
        step = 1.5 if self.noisy else 0.01
        ahead, behind = self._both_sides(points, step * axes) - heights[:, None]
        ahead, behind = np.where(ahead > -1e12, ahead, -abs(behind)), np.where(behind > -1e12, behind, -abs(ahead))
        return np.nan_to_num((ahead - behind) / (2 * step), posinf=0, neginf=0)

    def _ascend(self, points: np.ndarray, axes: np.ndarray, arrived: Arrival | None) -> np.ndarray:
        """One run of BFGS, which moves `points`. Returns what each has gained; 0 where it has arrived."""
        count, size = points.shape
        heights, inverse = self.surface(points), np.tile(np.eye(size), (count, 1, 1))
        first, old_slopes, moves, rows = heights.copy(), *np.zeros((2, count, size)), np.arange(count)
        for _ in range((6 if self.noisy else 12) + 2 * size):
            slopes = self._slopes(points[rows], axes[rows], heights[rows])
            inverse[rows] = _updated(inverse[rows], moves[rows], old_slopes[rows] - slopes)
            steps = _FRACTIONS[:, None] * np.einsum("nij,nj->ni", inverse[rows], slopes)[:, None]
            tried = points[rows, None] + np.einsum("nfi,nij->nfj", steps, axes[rows])
            found = heights_at(self.surface, tried)
            best = np.arange(len(rows)), found.argmax(axis=1)
            gains = found[best] - heights[rows]
            moved = rows[gains > 0]
            points[moved], heights[moved] = tried[best][gains > 0], found[best][gains > 0]
            old_slopes[rows], moves[rows] = slopes, steps[best]
            done = arrived(points[rows], heights[rows]) if arrived else np.zeros(len(rows), bool)
            first[rows[done]] = heights[rows[done]]
            if not len(rows := rows[(gains > (0.3 if self.noisy else 1e-3)) & ~done]):
                break
        return heights - first

    def climb(self, starts: np.ndarray, arrived: Arrival | None = None) -> np.ndarray:
        """The widths change on the way up, so they are measured again until nothing is gained."""
        points, rows = starts.copy(), np.arange(len(starts))
        with np.errstate(all="ignore"):
            for _ in range(3 if self.noisy else 8):
                moving = points[rows]
                axes = self.scaled(moving, np.tile(np.eye(starts.shape[1]), (len(rows), 1, 1)))
                gains, points[rows] = self._ascend(moving, axes, arrived), moving
                if not len(rows := rows[gains > (5 if self.noisy else 0.3)]):
                    break
        return points

    def _curvature(self, point: np.ndarray, axes: np.ndarray) -> np.ndarray:
        step, (first, second) = 2.0 if self.noisy else 0.5, np.tril_indices(len(axes), -1)
        steps = step * np.vstack([axes, axes[first] + axes[second]])
        falls = (2 * self._levels(point[None])[0] - self._both_sides(point[None], steps[None]).sum(axis=0))[0] / step**2
        along, across = falls[: len(axes)], falls[len(axes) :]
        # Over the diagonal, so that a skewed direction does not pass for a ridge.
        correlations = (across - along[first] - along[second]) / (2 * np.sqrt(along[first] * along[second]))
        curvature = np.eye(len(axes))
        curvature[first, second] = curvature[second, first] = np.nan_to_num(correlations, posinf=0, neginf=0)
        return curvature

    def summit(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The top near a point, and the Cholesky factor of the covariance about it.

        The widths are measured along the principal axes, and these are found again in the new scale, so that a
        ridge keeps its length however narrow it is.
        """
        points = point[None].copy()
        with np.errstate(all="ignore"):
            axes = self.scaled(points, np.eye(len(point))[None])
            for _ in range(2 if self.noisy else 5):
                strengths, directions = np.linalg.eigh(self._curvature(points[0], axes[0]))
                axes = self.scaled(points, np.einsum("ji,jk->ik", directions, axes[0])[None])
                if self._ascend(points, axes, None)[0] < (2 if self.noisy else 0.3) and strengths[0] > 0.03:
                    break
        factor = np.linalg.qr(axes[0]).R.T
        return points[0], factor * np.sign(np.diag(factor))


def _updated(inverse: np.ndarray, moves: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """The BFGS update of inverse Hessians, left out where the surface did not curve downwards."""
    products = np.einsum("ni,ni->n", moves, changes)[:, None, None]
    pulled = np.einsum("nij,nj->ni", inverse, changes)
    cross = moves[:, :, None] * pulled[:, None]
    outer = moves[:, :, None] * moves[:, None] * (1 + np.einsum("ni,ni->n", changes, pulled)[:, None, None] / products)
    updated = inverse + (outer - cross - cross.transpose(0, 2, 1)) / products
    return np.where((products > 0) & np.isfinite(updated).all(axis=(1, 2), keepdims=True), updated, inverse)
