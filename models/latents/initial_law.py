"""The start of the states that are not stationary, and whether the data pin a diffuse one down."""

import bisect
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.base.settings import ModelSettings

DEFAULT_INITIAL_VARIANCE = 100.0


class InitialLaw(NamedTuple):
    """Each of these components of the state is N(0, sd²) at the first row, by the source of the same number."""

    states: np.ndarray
    sds: np.ndarray  # infinite where it is diffuse

    @property
    def diffuse(self) -> np.ndarray:
        return self.states[np.isinf(self.sds)]


NO_START = InitialLaw(np.zeros(0, np.int64), np.zeros(0))


def start_of(settings: ModelSettings, states: Sequence[int], meaning: str) -> InitialLaw:
    given = DEFAULT_INITIAL_VARIANCE if settings.initial_variance is None else settings.initial_variance
    if isinstance(given, list) and len(given) != len(states):
        raise InputError(
            f"model.initial_variance lists {len(given)} values. Give one number, or {len(states)}: {meaning}."
        )
    variances = given if isinstance(given, list) else [given] * len(states)
    return InitialLaw(
        np.array(states, np.int64), np.sqrt([math.inf if v == "diffuse" else float(v) for v in variances])
    )


def _effects(matrices: dict[str, np.ndarray], states: np.ndarray, rows: int) -> Iterator[np.ndarray]:
    """Row by row, how the signals change with these states of the start: (series, state)."""
    transition = matrices["transition"]
    loading = matrices["loading"]
    carried = matrices["initial_noise"][0, states].T
    for t in range(rows):
        yield loading[min(t, len(loading) - 1)] @ carried
        carried = transition[min(t, len(transition) - 1)] @ carried


def _is_pinned(effects: np.ndarray, sides: np.ndarray) -> bool:
    """Whether no change of the start leaves every observation's density from falling."""
    effects = effects / np.maximum(np.abs(effects).max(axis=0, initial=0), 1e-300)
    count = effects.shape[1]
    fixed = effects[sides == 0]
    if len(fixed) >= count and np.linalg.matrix_rank(fixed, rtol=1e-9) == count:
        return True
    if len(effects) <= count or np.linalg.matrix_rank(effects, rtol=1e-9) < count:
        return False
    from scipy.optimize import linprog

    # The test for separation in logistic regression.
    free = np.unique(effects[sides != 0] * sides[sides != 0, None], axis=0)
    found = linprog(-free.sum(axis=0), -free, np.zeros(len(free)), fixed, np.zeros(len(fixed)), (-1, 1))
    return bool(found.success and found.fun > -1e-7)


def pinning_rows(matrices: dict[str, np.ndarray], states: np.ndarray, sides: np.ndarray) -> int | None:
    """The fewest rows whose likelihood has a finite integral over these states of the start; None if none has.

    `sides` is (time, series): 1 or −1 where a density stays up as the signal goes to +∞ or −∞, else 0; NaN if missing.
    """
    effects = list[np.ndarray]()
    wanted = len(states)
    too_few = 0

    def pin(rows: int) -> bool:
        seen = np.isfinite(sides[:rows])
        return _is_pinned(np.array(effects[:rows])[seen], sides[:rows][seen])

    for rows, effect in enumerate(_effects(matrices, states, len(sides)), 1):
        effects.append(effect)
        if rows in (wanted, len(sides)):
            if pin(rows):
                return bisect.bisect_left(range(rows), True, too_few + 1 if too_few else rows, key=pin)
            too_few = rows
            wanted = math.ceil(1.5 * rows)
    return None
