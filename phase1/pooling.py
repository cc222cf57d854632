"""The proposal of each stage of burn-in, fitted to what all the chains have seen, with a part for each mode."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ismcmc.inference.modes import Mode, nearest
from ismcmc.kernels.special import HALF_LOG_2PI
from ismcmc.phase1.mixtures import fit_mixture, joined, mixture_about, moves_for_a_component
from ismcmc.phase1.proposals import CYCLE, NO_MIXTURE, density_rows, new_mixture

_MOST_POINTS = 2**14
_REACHED = 0.005  # a share of the draws
_EVEN_SHARE = 0.15  # of the jumps, divided equally among the modes
_FIRST_STAGE = 64  # iterations for each parameter
_FEWEST_JUMPS, _GOOD_ACCEPTANCE, _STUCK = 400, 0.7, 20


def stage_ends(burnin: int, fits: bool) -> list[int]:
    return sorted({burnin // 8, burnin // 4, burnin // 2, burnin} - {0} if fits else {burnin} - {0})


def doubling_ends(most: int, size: int) -> list[int]:
    """Of the stages of a burn-in that may end early. With one of them as `most`, the earlier ones stay the same."""
    ends = (_FIRST_STAGE * max(size, 2) << stage for stage in itertools.count())
    return [*itertools.takewhile(lambda end: end < 0.75 * most, ends), *[most] * bool(most)]


def is_good(histories: list[np.ndarray], step: int, tallies: np.ndarray, modes: list[Mode]) -> bool:
    """Whether burn-in may end: a fitted proposal has done well on new iterations, and the next fit has enough to go on.

    A chain's history has its every `step`-th state, and `tallies` are those of `next_proposal`. Where the proposal
    misses a part of the posterior, a chain that gets there sticks. The shares of several modes take long to learn.
    """
    (_, _, jumps, jumped), size = tallies, len(modes[0].z)
    moves = [np.flatnonzero((history[1:] != history[:-1]).any(axis=1)) for history in histories]
    stays = [np.diff([-1, *at, len(history) - 1]).max() for at, history in zip(moves, histories, strict=True)]
    is_tested = jumps >= _FEWEST_JUMPS and sum(map(len, moves)) >= 2 * moves_for_a_component(size)
    return bool(len(modes) == 1 and is_tested and jumped >= _GOOD_ACCEPTANCE * jumps and max(stays) * step <= _STUCK)


def reaches(mixture: dict[str, Any], mode: Mode) -> bool:
    """Whether some of a few hundred draws would land on the mode."""
    density_rows(new_mixture(**mixture), np.array([mode.z]), log_density := np.zeros(1))
    return bool(log_density[0] + len(mode.z) * HALF_LOG_2PI + np.log(np.diag(mode.factor)).sum() > np.log(_REACHED))


def cover(history: np.ndarray, modes: list[Mode], others: Sequence[Mode] = ()) -> dict[str, Any]:
    """A mixture like the posterior. A mode that the history has hardly seen keeps the law that the search found.

    So do the `others`, which get a few draws whatever their mass.
    """
    history = history[:: len(history) // _MOST_POINTS + 1]
    owners, masses = nearest(modes, history), np.array([mode.log_mass for mode in modes])
    shares = np.bincount(owners, minlength=len(modes)) + np.exp(masses - masses.max())
    parts = [fit_mixture(history[owners == index]) or mixture_about(mode) for index, mode in enumerate(modes)]
    shares = np.append((1 - _EVEN_SHARE) * shares / shares.sum(), np.zeros(len(others)))
    return joined([*parts, *map(mixture_about, others)], shares + _EVEN_SHARE / len(shares))


def next_proposal(
    history: np.ndarray, modes: list[Mode], tallies: np.ndarray, independent: bool, last: bool, wanted: float
) -> dict[str, Any]:
    """`tallies` are the walks tried and accepted in the stage before, and then the jumps.

    `wanted` is the acceptance rate at which the walk aims.
    """
    walks, walked, jumps, jumped = np.maximum(tallies, 0)
    size, several = len(modes[0].z), len(modes) > 1
    # Jumps that are seldom accepted stick, but in many dimensions each is worth many steps of the walk.
    worth = (jumped / jumps) / max(walked / max(walks, 1), 1e-3) if jumps else None
    useless = not independent or (last and (worth is None or worth < min(0.5, 2 / max(size, 1))))
    if not size or (useless and not several):
        return NO_MIXTURE
    # Steps that adapt cannot be evaluated ahead, so a walk is left as it is while both proposals do well.
    adapts = useless or bool(jumps and not (jumped >= wanted * jumps and 0.5 < walked / max(walks, 1) / wanted < 2.5))
    steps = CYCLE - 2 if useless else 1 if (worth or 0) >= 0.5 else CYCLE // 2
    return cover(history, modes) | {"walks": steps, "adapts": bool(adapts)}
