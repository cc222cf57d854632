"""The distinct optima that an optimiser reaches from many starts."""

import math

import numpy as np

from ismcmc.inference.modes import DEEPEST, Mode, is_known, ranked, significant_modes
from ismcmc.phase1.density import Density, LogDensity
from ismcmc.phase1.scale import theta_at
from ismcmc.phase1.warmup.initial_points import dispersed_points
from ismcmc.phase1.warmup.optimiser import evaluated, mode_near, optimise

_STARTS_FOR_AN_OPTIMUM, _DRAWS_FOR_A_START = 8, 6
_VALLEY = 0.3  # the depth that parts two optima, in log density
_WAY = np.array([0.03, 0.1, 0.25, 0.4, 0.6, 0.75, 0.9, 0.97])[:, None]


class Optima:
    """An optimum far below the highest is only counted. The others are `modes`, with Laplace's approximation."""

    def __init__(self, density: LogDensity) -> None:
        self._density = density
        self.starts = 0
        self.modes: list[Mode] = []
        self._mode_logs: list[float] = []
        self._points: list[np.ndarray] = []  # of all the optima
        self._logs: list[float] = []

    def __len__(self) -> int:
        return len(self._points)

    def starts_lacking(self, optima: int, effort: float) -> int:
        """How many more starts are called for, given that those so far have reached so many optima.

        After n starts that reach w optima, the basins of the unseen ones have an expected share of the prior of
        w (w + 1) / (n (n − 1)) (Boender and Rinnooy Kan 1987). An effort of 1 keeps that near 1%.
        """
        return math.ceil(effort * _STARTS_FOR_AN_OPTIMUM * (optima + 1)) - self.starts

    def _have_arrived(self, points: np.ndarray, logs: np.ndarray) -> np.ndarray:
        """At a known mode: within the bulk of its normal law, and about as high as that law has it, or higher."""
        arrived = np.zeros(len(points), bool)
        for mode, top in zip(self.modes, self._mode_logs, strict=True):
            distances = mode.squared_distances(points)
            arrived |= (distances < len(mode.z) + 4) & (logs < top + 0.01) & (logs > top - distances - 1)
        return arrived

    def _is_new(self, point: np.ndarray, log: float) -> bool:
        """Whether a valley lies on the straight way to each optimum that is as high."""
        others = [(other, high) for other, high in zip(self._points, self._logs, strict=True) if high > log - _VALLEY]
        if not others:
            return True
        lowest = evaluated(self._density, np.array([point + _WAY * (other - point) for other, _ in others])).min(axis=1)
        return bool((lowest < log - _VALLEY).all())

    def add(self, starts: np.ndarray, random: int) -> None:
        """So many of the starts are `random`. Only those tell how much is left to find."""
        self.starts += random
        if not len(starts):
            return
        ends, logs = optimise(self._density, starts, self._have_arrived)
        for row in np.argsort(-logs, kind="stable"):
            point = ends[row]
            log = float(logs[row])
            if log == -np.inf or self._have_arrived(point[None], logs[[row]])[0] or not self._is_new(point, log):
                continue
            if log > max(self._logs, default=log) - DEEPEST:
                mode, top = mode_near(self._density, point, log)
                if top > log + _VALLEY and not self._is_new(mode.z, top):
                    continue
                self.modes.append(mode)
                self._mode_logs.append(top)
                point = mode.z
                log = top
            self._points.append(point)
            self._logs.append(log)


def evaluations_of_a_start(size: int) -> int:
    """About. The optimiser takes more steps, and more differences in each, as the parameters grow."""
    return 100 + 35 * size


def _random_starts(posterior: Density, count: int, rng: np.random.Generator) -> np.ndarray:
    """A quarter are the best of many draws from the prior. The rest are any of the better half."""
    points, logs = dispersed_points(posterior, posterior.inference.model.parameters, rng, _DRAWS_FOR_A_START * count)
    order = np.argsort(-logs, kind="stable")
    rows = np.append(order[: count // 4], np.sort(order[count // 4 : len(order) // 2]))[:count]
    return points[rows[logs[rows] > -np.inf]]


def _mirror_images(posterior: Density, modes: list[Mode]) -> np.ndarray:
    """With every sign changed that the priors allow. Such a mode is common, and a prior can make its basin small."""
    z = np.array([mode.z for mode in modes])
    mirrored = posterior.inference.model.parameters.unconstrained(-theta_at(posterior.inference, z))
    return np.where(np.isfinite(mirrored), mirrored, z)


def optimised(
    optima: Optima, posterior: Density, starts: list[np.ndarray], count: int, rng: np.random.Generator
) -> list[Mode]:
    """The modes, after these starts, so many random ones, and the mirror images of the new modes."""
    random = _random_starts(posterior, count, rng)
    known = list(optima.modes)
    optima.add(np.vstack([random, *starts]), len(random))
    if new := [mode for mode in significant_modes(ranked(optima.modes)) if not is_known(mode, known)]:
        optima.add(_mirror_images(posterior, new), 0)
    return ranked(optima.modes)
