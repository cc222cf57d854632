"""The initial law of the states that are not stationary, and whether a diffuse one has a proper posterior.

A diffuse state has a flat prior. The data *pin it down* if the likelihood has a finite integral over it.
"""

import bisect
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.base.settings import ModelSettings

# A convention: an sd of 10 is vague for a signal on a log or a logit scale.
DEFAULT_INITIAL_VARIANCE = 100.0


class InitialLaw(NamedTuple):
    """Some components of the state, each N(0, sd²) at the first row. Component k uses initial noise source k."""

    states: np.ndarray  # the positions of these components in the state
    sds: np.ndarray  # infinite for a diffuse component

    @property
    def diffuse(self) -> np.ndarray:
        """The positions in the state of the components that have a flat prior."""
        return self.states[np.isinf(self.sds)]


NO_START = InitialLaw(np.zeros(0, np.int64), np.zeros(0))  # for a latent that sets all of its initial law itself


def initial_law_of(settings: ModelSettings, states: Sequence[int], meaning: str) -> InitialLaw:
    """Return the law that model.initial_variance gives these states. `meaning` names them in an error message."""
    given = DEFAULT_INITIAL_VARIANCE if settings.initial_variance is None else settings.initial_variance
    if isinstance(given, list) and len(given) != len(states):
        raise InputError(
            f"model.initial_variance lists {len(given)} values. Give one number, or {len(states)}: {meaning}."
        )
    variances = given if isinstance(given, list) else [given] * len(states)
    sds = np.sqrt([math.inf if variance == "diffuse" else float(variance) for variance in variances])
    return InitialLaw(np.array(states, np.int64), sds)


def _effects(matrices: dict[str, np.ndarray], states: np.ndarray, rows: int) -> Iterator[np.ndarray]:
    """Yield for each row the derivative of its signals in these initial states, (series, state)."""
    transition = matrices["transition"]
    loading = matrices["loading"]
    sensitivity = matrices["initial_noise"][0, states].T
    for t in range(rows):
        yield loading[min(t, len(loading) - 1)] @ sensitivity
        sensitivity = transition[min(t, len(transition) - 1)] @ sensitivity


def _is_pinned(effects: np.ndarray, sides: np.ndarray) -> bool:
    """Whether every direction in which the initial states can move sends some observation's density to 0.

    `effects` is (observation, state), and `sides` is (observation,), as in `pinning_rows`.
    """
    effects = effects / np.maximum(np.abs(effects).max(axis=0, initial=0), 1e-300)
    count = effects.shape[1]
    two_sided = effects[sides == 0]
    if len(two_sided) >= count and np.linalg.matrix_rank(two_sided, rtol=1e-9) == count:
        return True
    if len(effects) <= count or np.linalg.matrix_rank(effects, rtol=1e-9) < count:
        return False
    from scipy.optimize import linprog

    # This is the test for separation in logistic regression. Seek a direction v that changes no two-sided signal, and
    # moves each one-sided signal only towards its open side. Maximise their total move, which is 0 if there is no v.
    one_sided = np.unique(effects[sides != 0] * sides[sides != 0, None], axis=0)
    found = linprog(
        -one_sided.sum(axis=0),
        A_ub=-one_sided,
        b_ub=np.zeros(len(one_sided)),
        A_eq=two_sided,
        b_eq=np.zeros(len(two_sided)),
        bounds=(-1, 1),
    )
    return bool(found.success and found.fun > -1e-7)


def pinning_rows(matrices: dict[str, np.ndarray], states: np.ndarray, sides: np.ndarray) -> int | None:
    """Return the fewest first rows that pin down these initial states, or None if all the rows do not.

    `sides` is (time, series), from `Family.open_side`: 1 or −1 where a density does not vanish as its signal goes to +∞
    or −∞, 0 where it vanishes on both sides, and NaN for an observation that is missing or says nothing.
    """
    effects = list[np.ndarray]()
    next_tested = len(states)
    too_few = 0

    def are_enough(rows: int) -> bool:
        seen = np.isfinite(sides[:rows])
        return _is_pinned(np.array(effects[:rows])[seen], sides[:rows][seen])

    # A test may need a linear programme. So lengthen the rows by half until they are enough, and then bisect.
    for rows, effect in enumerate(_effects(matrices, states, len(sides)), 1):
        effects.append(effect)
        if rows in (next_tested, len(sides)):
            if are_enough(rows):
                fewest_possible = too_few + 1 if too_few else rows
                return bisect.bisect_left(range(rows), True, lo=fewest_possible, key=are_enough)
            too_few = rows
            next_tested = math.ceil(1.5 * rows)
    return None
