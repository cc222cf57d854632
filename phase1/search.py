"""The modes of the approximate posterior, found from many dispersed points without the user's help."""

from typing import NamedTuple

import numpy as np

from ismcmc.inference.modes import Mode
from ismcmc.kernels.special import HALF_LOG_2PI
from ismcmc.models.parameters import Parameters
from ismcmc.phase1.climbing import Climber, heights_at
from ismcmc.phase1.scale import constrained, new_scale

MOST_MODES = 8
_MAGNITUDES = 10.0 ** np.arange(-5, 7)
_WORK = 1.5e8  # for the further climbs, within the limits on their number
_DEAR = 1e5  # of one evaluation
_FEWEST_CLIMBS, _MOST_CLIMBS = 4, 24
_DEEPEST = 40.0  # below the highest mode; L_a may be wrong by that much


class Found(NamedTuple):
    modes: list[Mode]  # the heaviest first; none if the surface is nowhere finite
    ends: np.ndarray  # of all the climbs


def _candidates(parameters: Parameters, is_dear: bool, rng: np.random.Generator) -> np.ndarray:
    """Draws from the prior, and round numbers, which serve where a vague prior's draws are absurd.

    Those far beyond the prior cost many times as much as the others, so a dear model does without them.
    """
    draws = _prior_draws(parameters, rng, 64)
    typical = np.median(draws, axis=0)
    round_numbers = parameters.unconstrained(np.outer(_MAGNITUDES, np.ones(len(typical))))
    reach = 4 * np.abs(constrained(new_scale(parameters), draws)[0]).max(axis=0) if is_dear else np.inf
    round_numbers = np.where(np.isfinite(round_numbers) & (_MAGNITUDES[:, None] < reach), round_numbers, typical)
    unbounded = [np.isinf([prior.low, prior.high]).all() for prior in parameters.priors.values()]
    return np.vstack([typical, round_numbers, draws[:11], np.where(unbounded, 0.0, round_numbers), draws[11:39]])


def _prior_draws(parameters: Parameters, rng: np.random.Generator, count: int) -> np.ndarray:
    draws = parameters.unconstrained(parameters.draw(rng, count))
    return np.where(np.isfinite(draws), draws, 0.0)


def _swept(climber: Climber, best: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    for axis in range(len(best)):
        trials = np.tile(best, (len(candidates), 1))
        trials[1:, axis] = candidates[1:, axis]
        best = trials[np.argmax(climber.surface(trials))]
    return best


def _peaks(climber: Climber, lines: np.ndarray, leader: Mode) -> np.ndarray:
    """The points that stand above their neighbours on their line and apart from the leader, the highest first."""
    heights = heights_at(climber.surface, lines)
    padded = np.pad(heights, ((0, 0), (1, 1)), constant_values=-np.inf)
    peak = (heights > padded[:, :-2]) & (heights > padded[:, 2:])
    points = lines[peak][np.argsort(-heights[peak], kind="stable")]
    return points[leader.squared_distances(points) > len(leader.z) + 9]


def _dispersed(
    climber: Climber, parameters: Parameters, leader: Mode, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Starts for further climbs: peaks on lines through the leader, and draws from the prior."""
    size, draws = len(leader.z), _prior_draws(parameters, rng, 8 * count)
    axes = np.tile(leader.z, (size, len(draws) + 1, 1))
    axes[np.arange(size), :, np.arange(size)] = np.sort(np.vstack([draws, leader.z]), axis=0).T
    # Half of the draws keep some of the leader's coordinates: where the prior is vague, the rest start far below.
    draws[::2] = np.where(rng.random(draws[::2].shape) < 0.5 * (size > 1), leader.z, draws[::2])
    rays = leader.z + np.linspace(0, 1, 7)[:, None] * (draws[: 3 * count, None] - leader.z)
    peaks = [_peaks(climber, lines, leader)[: count // 3] for lines in (axes, rays)]
    return np.vstack([*peaks, draws[np.isfinite(climber.surface(draws))]])[:count]


def _mode_at(climber: Climber, point: np.ndarray) -> Mode:
    z, factor = climber.summit(point)
    return Mode(z, factor, float(climber.surface(z[None])[0] + len(z) * HALF_LOG_2PI + np.log(np.diag(factor)).sum()))


def _is_apart(climber: Climber, point: np.ndarray, modes: list[Mode]) -> bool:
    """Whether a valley lies on the straight way to each mode."""
    fractions = np.array([0, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97, 1])[:, None]
    heights = heights_at(climber.surface, np.array([point + fractions * (mode.z - point) for mode in modes]))
    depths = np.minimum(heights[:, 0], heights[:, -1]) - heights.min(axis=1)
    return bool((depths > (4 if climber.noisy else 0.3)).all())


def find_modes(
    climber: Climber, parameters: Parameters, work: float, rng: np.random.Generator, hint: np.ndarray | None = None
) -> Found:
    """`work` is that of one evaluation. A `hint`, a point near a mode, shortens the first climb."""
    size = len(parameters.free)
    candidates = _candidates(parameters, work > _DEAR, rng) if size else np.zeros((1, 0))
    if is_hinted := hint is not None and np.isfinite(climber.surface(hint[None])[0]):
        candidates = np.array([hint])
    heights = climber.surface(candidates)
    best = candidates[np.argmax(heights)]
    if not np.isfinite(heights).any():
        return Found([], candidates)
    if not size:
        return Found([Mode(best, np.zeros((0, 0)), float(heights[0]))], candidates)
    for _ in range(0 if is_hinted else 2):
        best = _swept(climber, best, candidates[:24])
    leader = _mode_at(climber, climber.climb(best[None])[0])
    top = climber.surface(leader.z[None])[0]

    def arrived(points: np.ndarray, heights: np.ndarray) -> np.ndarray:
        distances = leader.squared_distances(points)
        return (distances < size + (16 if climber.noisy else 4)) & (heights < top + 3 * climber.noisy + 0.01)

    count = int(np.clip(_WORK / (work * 30 * (2 * size + 4)), _FEWEST_CLIMBS, _MOST_CLIMBS))
    ends = climber.climb(_dispersed(climber, parameters, leader, count, rng), arrived)
    heights, modes = climber.surface(ends), [leader]
    others = (heights > max(top, heights.max(initial=top)) - _DEEPEST) & ~arrived(ends, heights)
    for row in sorted(np.flatnonzero(others), key=lambda row: -heights[row]):
        if heights[row] > top + 1 + 3 * climber.noisy:  # the leader may have stuck on the way up
            modes, top = [_mode_at(climber, ends[row])], heights[row]
            modes += [leader] * _is_apart(climber, leader.z, modes)
        elif len(modes) < MOST_MODES and _is_apart(climber, ends[row], modes):
            mode = _mode_at(climber, ends[row])
            modes += [mode] * _is_apart(climber, mode.z, modes)
    modes.sort(key=lambda mode: -mode.log_mass)
    return Found([mode for mode in modes if mode.log_mass > modes[0].log_mass - _DEEPEST], np.vstack([leader.z, ends]))
