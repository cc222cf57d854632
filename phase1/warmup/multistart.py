"""The distinct optima that an optimiser reaches from many starts."""

import math

import numpy as np

from ismcmc.inference.modes import DEEPEST, Mode, is_known, ranked, significant_modes
from ismcmc.phase1.density import Density, LogDensity
from ismcmc.phase1.scale import theta_at
from ismcmc.phase1.warmup.initial_points import dispersed_points
from ismcmc.phase1.warmup.optimiser import evaluated, mode_near, optimise

#: The search wants this many random starts for each optimum found, and for one more. See `Optima.starts_lacking`.
_STARTS_FOR_AN_OPTIMUM = 8
#: Draws from the prior for each start. A draw costs one evaluation, and a poor start costs the optimiser many.
_DRAWS_FOR_A_START = 6
#: Two optima are distinct if the log density between them falls this far below the lower one.
_VALLEY = 0.3
#: Where on the segment between two optima the density is evaluated, to look for a valley.
_SEGMENT_FRACTIONS = np.array([0.03, 0.1, 0.25, 0.4, 0.6, 0.75, 0.9, 0.97])[:, None]


class Optima:
    """The distinct optima found so far.

    An optimum far below the highest is only counted. The others are `modes`, with Laplace's approximation.
    """

    def __init__(self, density: LogDensity) -> None:
        self._density = density
        self.starts = 0
        self.modes: list[Mode] = []
        self._mode_log_densities: list[float] = []
        self._points: list[np.ndarray] = []  # of all the optima
        self._log_densities: list[float] = []

    def __len__(self) -> int:
        return len(self._points)

    def starts_lacking(self, optima: int, effort: float) -> int:
        """How many more starts are called for, given that those so far have reached so many optima.

        After n starts that reach w optima, the basins of the unseen ones have an expected share of the prior of
        w (w + 1) / (n (n − 1)) (Boender and Rinnooy Kan 1987). An effort of 1 keeps that near 1%.
        """
        return math.ceil(effort * _STARTS_FOR_AN_OPTIMUM * (optima + 1)) - self.starts

    def _have_arrived(self, points: np.ndarray, log_densities: np.ndarray) -> np.ndarray:
        """(point,): whether each point has reached a known mode, so that optimising it further is pointless.

        It has if it lies in the bulk of the mode's normal law, with a log density not above the mode's and not far
        below what that law predicts.
        """
        arrived = np.zeros(len(points), bool)
        for mode, at_mode in zip(self.modes, self._mode_log_densities, strict=True):
            distances = mode.squared_distances(points)
            arrived |= (
                (distances < len(mode.z) + 4)
                & (log_densities < at_mode + 0.01)
                & (log_densities > at_mode - distances - 1)
            )
        return arrived

    def _is_new(self, point: np.ndarray, log_density: float) -> bool:
        """Whether a valley lies on the segment from `point` to every known optimum that is about as high or higher."""
        others = [
            (other, at_other)
            for other, at_other in zip(self._points, self._log_densities, strict=True)
            if at_other > log_density - _VALLEY
        ]
        if not others:
            return True
        segments = np.array([point + _SEGMENT_FRACTIONS * (other - point) for other, _ in others])
        lowest = evaluated(self._density, segments).min(axis=1)
        return bool((lowest < log_density - _VALLEY).all())

    def add(self, starts: np.ndarray, random: int) -> None:
        """Optimise from each of the (start, coordinate) `starts`, and keep the new optima.

        `random` is how many of the starts were drawn at random. Only those tell how much is left to find.
        """
        self.starts += random
        if not len(starts):
            return
        ends, log_densities = optimise(self._density, starts, self._have_arrived)
        for row in np.argsort(-log_densities, kind="stable"):
            point = ends[row]
            log_density = float(log_densities[row])
            if (
                log_density == -np.inf
                or self._have_arrived(point[None], log_densities[[row]])[0]
                or not self._is_new(point, log_density)
            ):
                continue
            if log_density > max(self._log_densities, default=log_density) - DEEPEST:
                mode, at_mode = mode_near(self._density, point, log_density)
                if at_mode > log_density + _VALLEY and not self._is_new(mode.z, at_mode):
                    continue
                self.modes.append(mode)
                self._mode_log_densities.append(at_mode)
                point = mode.z
                log_density = at_mode
            self._points.append(point)
            self._log_densities.append(log_density)


def evaluations_of_a_start(size: int) -> int:
    """Roughly the evaluations that the optimiser makes from one start, with `size` parameters."""
    return 100 + 35 * size


def _random_starts(posterior: Density, count: int, rng: np.random.Generator) -> np.ndarray:
    """(start, coordinate): up to `count` starts, chosen among many draws from the prior.

    A quarter are the draws with the highest density. The rest are taken as they come from the better half.
    """
    points, log_densities = dispersed_points(
        posterior, posterior.inference.model.parameters, rng, _DRAWS_FOR_A_START * count
    )
    order = np.argsort(-log_densities, kind="stable")
    rows = np.append(order[: count // 4], np.sort(order[count // 4 : len(order) // 2]))[:count]
    return points[rows[log_densities[rows] > -np.inf]]


def _mirror_images(posterior: Density, modes: list[Mode]) -> np.ndarray:
    """(mode, coordinate): each mode with the sign of every parameter changed, where its prior allows that.

    A mode at the mirror image is common, and a prior can make its basin too small for random starts to find.
    """
    z = np.array([mode.z for mode in modes])
    mirrored = posterior.inference.model.parameters.unconstrained(-theta_at(posterior.inference, z))
    return np.where(np.isfinite(mirrored), mirrored, z)


def optimised(
    optima: Optima, posterior: Density, starts: list[np.ndarray], count: int, rng: np.random.Generator
) -> list[Mode]:
    """Add to `optima` from `starts`, `count` random starts, and the mirror images of the new modes.

    Returns all the modes so far, the heaviest first.
    """
    random = _random_starts(posterior, count, rng)
    known = list(optima.modes)
    optima.add(np.vstack([random, *starts]), len(random))
    if new := [mode for mode in significant_modes(ranked(optima.modes)) if not is_known(mode, known)]:
        optima.add(_mirror_images(posterior, new), random=0)
    return ranked(optima.modes)
