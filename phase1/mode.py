"""The approximate posterior's mode and its width, found without the user's help."""

import itertools
from collections.abc import Callable

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.models.parameters import Parameters
from ismcmc.phase1.scale import Scale, unconstrained

#: The log posterior at each row of z.
Surface = Callable[[np.ndarray], np.ndarray]
_MAGNITUDES = 10.0 ** np.arange(-5, 7)
_STEPS = 2.0 ** np.arange(-32, 32)


def _candidates(parameters: Parameters, scale: Scale, rng: np.random.Generator) -> np.ndarray:
    """Draws from the prior, and round numbers, which serve where a vague prior's draws are absurd."""
    draws = unconstrained(scale, parameters.draw(rng, 64))
    draws = np.where(np.isfinite(draws), draws, 0.0)
    typical = np.median(draws, axis=0)
    round_numbers = unconstrained(scale, np.outer(_MAGNITUDES, np.ones(len(typical))))
    round_numbers = np.where(np.isfinite(round_numbers), round_numbers, typical)
    at_zero = np.where(np.isinf(scale.low) & np.isinf(scale.high), 0.0, round_numbers)
    return np.vstack([typical, round_numbers, draws[:11], at_zero, draws[11:39]])


def _sweep(surface: Surface, best: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    for axis in range(len(best)):
        trials = np.tile(best, (len(candidates), 1))
        trials[1:, axis] = candidates[1:, axis]
        best = trials[np.argmax(surface(trials))]
    return best


def _widths(surface: Surface, centre: np.ndarray, drop: float) -> np.ndarray:
    """Along each axis, the sd of a normal density that falls by `drop` where the surface does."""
    size = len(centre)
    height = surface(centre[None])[0]
    near, far, fall = np.zeros(size, int), np.full(size, len(_STEPS) - 1), np.full(size, np.inf)
    while (far - near > 1).any():
        middle = (near + far + 1) // 2
        steps = np.diag(_STEPS[middle])
        falls = height - surface(np.vstack([centre + steps, centre - steps])).reshape(2, size).mean(axis=0)
        beyond = ~(falls < drop)
        near, far, fall = (
            np.where(beyond, near, middle),
            np.where(beyond, middle, far),
            np.where(beyond, falls, fall),
        )
    return _STEPS[far] / np.sqrt(2 * np.clip(np.nan_to_num(fall, nan=np.inf), drop, 4 * drop))


def _climb(surface: Surface, start: np.ndarray, widths: np.ndarray, noisy: bool) -> np.ndarray:
    from scipy.optimize import minimize

    size, floor = len(start), surface(start[None])[0]

    def depths(offsets: np.ndarray) -> np.ndarray:
        return np.minimum(floor - surface(start + widths * offsets), 1e12)

    def with_gradient(offset: np.ndarray) -> tuple[float, np.ndarray]:
        values = depths(offset + np.vstack([np.zeros(size), 1e-2 * np.eye(size), -1e-2 * np.eye(size)]))
        return values[0], (values[1 : size + 1] - values[size + 1 :]) / 2e-2

    if noisy:
        options = {
            "initial_simplex": 3 * np.eye(size + 1, size, -1),
            "maxfev": 50 * size,
            "xatol": 0.2,
            "fatol": 0.5,
        }
        found = minimize(lambda offset: depths(offset[None])[0], np.zeros(size), method="Nelder-Mead", options=options)
    else:
        options = {"gtol": 5e-3, "maxiter": 60 + 5 * size}
        found = minimize(with_gradient, np.zeros(size), jac=True, method="BFGS", options=options)
    return start + widths * found.x if found.fun < 0 else start


def _covariance_factor(surface: Surface, mode: np.ndarray, widths: np.ndarray) -> np.ndarray:
    size, unit = len(mode), 0.5 * np.diag(widths)
    pairs = list(itertools.combinations_with_replacement(range(size), 2))
    corners = [mode + a * unit[i] + b * unit[j] for i, j in pairs for a, b in ((1, 1), (-1, -1), (1, -1), (-1, 1))]
    values = surface(np.array(corners)).reshape(-1, 4)
    if not np.isfinite(values).all():
        return np.diag(widths)
    curvature = np.zeros((size, size))
    for (i, j), (both, neither, first, second) in zip(pairs, values, strict=True):
        curvature[i, j] = curvature[j, i] = first + second - both - neither
    strengths, directions = np.linalg.eigh(curvature)
    strengths = np.where(strengths > 1e-5, strengths, 1.0)
    return widths[:, None] * np.linalg.cholesky((directions / strengths) @ directions.T)


def find_mode(
    surface: Surface, parameters: Parameters, scale: Scale, rng: np.random.Generator, noisy: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The mode in z, and the Cholesky factor of the covariance about it."""
    candidates = _candidates(parameters, scale, rng) if parameters.free else np.zeros((1, 0))
    heights = surface(candidates)
    if not np.isfinite(heights).any():
        raise InputError(
            "The approximate likelihood is 0 or not a number at every value of the parameters that was tried. "
            "Check that the model can produce these data; with a particle filter in Phase 1, every particle "
            "died, so raise phase1.particles."
        )
    mode = candidates[np.argmax(heights)]
    if not parameters.free:
        return mode, np.zeros((0, 0))
    for _ in range(2):
        mode = _sweep(surface, mode, candidates[:24])
    drop = 4.5 if noisy else 0.5
    for _ in range(2 if noisy else 6):
        widths = _widths(surface, mode, drop)
        start, mode = mode, _climb(surface, mode, widths, noisy)
        if np.all(np.abs(mode - start) < 0.5 * widths):
            break
    return mode, np.diag(widths) if noisy else _covariance_factor(surface, mode, widths)
