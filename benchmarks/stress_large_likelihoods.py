"""A second-tier case's likelihood, by the textbook Kalman filter. The last axis of an array is over values of θ."""

import math
from typing import NamedTuple

import numba
import numpy as np
from stress_cases import INITIAL_VARIANCE
from stress_large_cases import LargeCase, ar_coefficients

_BATCH = 64  # values of θ that are filtered together


class System(NamedTuple):
    """x′ = T x + N(0, Q), and y = Z (x × that row's multipliers) + N(0, H), from x ~ N(0, P)."""

    transition: np.ndarray
    noise: np.ndarray
    start: np.ndarray
    loading: np.ndarray  # (series, state, θ)
    observation_noise: np.ndarray  # (series, θ)


@numba.njit(cache=False, error_model="numpy", fastmath={"contract"})
def _times_transition(transition, entries, source, out):
    """out = (T source)ᵀ, over the entries of T that are not 0."""
    out[:] = 0.0
    for i, j in entries:
        for k in range(source.shape[1]):
            for b in range(_BATCH):
                out[k, i, b] += transition[i, j, b] * source[j, k, b]


@numba.njit(cache=False, error_model="numpy", fastmath={"contract"})
def _filter(transition, noise, covariance, loading, observation_noise, entries, y, multipliers):
    """The series of a row are taken in one at a time. `y` is (row, series, θ)."""
    size = len(transition)
    mean, moved, gain = np.zeros((size, _BATCH)), np.zeros((size, _BATCH)), np.zeros((size, _BATCH))
    half, z = np.zeros((size, size, _BATCH)), np.zeros((size, _BATCH))
    error, variance, total, product = np.zeros(_BATCH), np.zeros(_BATCH), np.zeros(_BATCH), np.ones(_BATCH)
    for t in range(len(y)):
        for series in range(y.shape[1]):
            for b in range(_BATCH):
                error[b] = y[t, series, b]
                variance[b] = observation_noise[series, b]
            for i in range(size):
                for b in range(_BATCH):
                    z[i, b] = loading[series, i, b] * multipliers[t, i]
                    error[b] -= z[i, b] * mean[i, b]
                    gain[i, b] = 0.0
            for i in range(size):
                for j in range(size):
                    for b in range(_BATCH):
                        gain[i, b] += covariance[i, j, b] * z[j, b]
                for b in range(_BATCH):
                    variance[b] += z[i, b] * gain[i, b]
            for b in range(_BATCH):
                product[b] *= variance[b] if variance[b] > 0 else math.nan
                variance[b] = 1 / variance[b]
                total[b] += error[b] * error[b] * variance[b]
            for i in range(size):
                for b in range(_BATCH):
                    mean[i, b] += gain[i, b] * error[b] * variance[b]
                for j in range(size):
                    for b in range(_BATCH):
                        covariance[i, j, b] -= gain[i, b] * gain[j, b] * variance[b]
            if (t * y.shape[1] + series) % 8 == 7:  # logarithms are slow, and a longer product could overflow
                for b in range(_BATCH):
                    total[b] += math.log(product[b])
                    product[b] = 1.0
        moved[:] = 0.0
        for i, j in entries:
            for b in range(_BATCH):
                moved[i, b] += transition[i, j, b] * mean[j, b]
        mean, moved = moved, mean
        _times_transition(transition, entries, covariance, half)
        _times_transition(transition, entries, half, covariance)
        for i in range(size):
            for j in range(size):
                for b in range(_BATCH):
                    covariance[i, j, b] += noise[i, j, b]
    return -0.5 * (total + np.log(product) + y.shape[0] * y.shape[1] * math.log(2 * math.pi))


def _blank(states: int, series: int, count: int) -> System:
    squares = np.zeros((3, states, states, count))
    return System(*squares, np.zeros((series, states, count)), np.zeros((series, count)))


def _set_state(system: System, i: int, rho: np.ndarray | float, sd: np.ndarray, is_stationary: bool) -> None:
    system.transition[i, i] = rho
    system.noise[i, i] = sd**2
    system.start[i, i] = sd**2 / (1 - rho**2) if is_stationary else INITIAL_VARIANCE


def _factor_system(case: LargeCase, p: dict[str, np.ndarray], count: int) -> System:
    """A regression's noise is one factor with a loading of 1."""
    series = np.ravel(case.arguments["y"])
    suffixes = ["", *(f"_{name}" for name in case.arguments.get("components", ()))]
    system = _blank(len(suffixes), len(series), count)
    for i, suffix in enumerate(suffixes):
        _set_state(system, i, p[f"rho{suffix}"], p[f"sigma{suffix}"], is_stationary=True)
        for row, name in list(enumerate(series))[i:]:
            system.loading[row, i] = p.get(f"loading_{name}{suffix}", 1)
    return system


def _arma_system(case: LargeCase, p: dict[str, np.ndarray], count: int) -> System:
    lags, _, shocks = case.arguments["order"]
    size = max(lags, shocks + 1)
    system, loads = _blank(size, 1, count), np.zeros((size, count))
    system.transition[:lags, 0] = ar_coefficients(np.array([p[f"pacf_{k + 1}"] for k in range(lags)]))
    system.transition[np.arange(size - 1), np.arange(1, size)] = 1
    loads[: shocks + 1] = p["sigma"] * np.array([np.ones(count), *(p[f"ma_{k + 1}"] for k in range(shocks))])
    system.noise[:] = loads[:, None] * loads
    # The stationary covariance solves (I − T ⊗ T) vec P = vec Q. The 1e-13 keeps a unit root from raising an error.
    kronecker = np.einsum("ikb,jlb->bijkl", system.transition, system.transition).reshape(count, size**2, size**2)
    solved = np.linalg.solve((1 + 1e-13) * np.eye(size**2) - kronecker, system.noise.reshape(-1, count).T[..., None])
    system.start[:] = solved[..., 0].T.reshape(size, size, count)
    system.loading[0, 0] = 1
    return system


def _cycle_system(case: LargeCase, p: dict[str, np.ndarray], count: int) -> System:
    names = list(case.arguments["components"])
    system = _blank(1 + 2 * len(names), 1, count)
    _set_state(system, 0, 1, p["sd_level"], is_stationary=False)
    for number, name in enumerate(names):
        i, angle, rho = 1 + 2 * number, 2 * np.pi / p[f"period_{name}"], p[f"rho_{name}"]
        for state in (i, i + 1):
            _set_state(system, state, rho, p[f"sd_{name}"], is_stationary=True)
        cosine, sine = np.cos(angle), np.sin(angle)
        system.transition[i : i + 2, i : i + 2] = rho * np.array([[cosine, sine], [-sine, cosine]])
        system.loading[0, i] = 1
    system.loading[0, 0] = 1
    return system


def _walk_system(case: LargeCase, p: dict[str, np.ndarray], count: int) -> System:
    names = ["level", "slope", *case.arguments["components"]]
    system = _blank(len(names), 1, count)
    for i, name in enumerate(names):
        _set_state(system, i, 1, p[f"sd_{name}"], is_stationary=False)
        system.loading[0, i] = name != "slope"
    system.transition[0, 1] = 1
    return system


_SYSTEMS = {
    "factors": _factor_system,
    "regression": _factor_system,
    "arma": _arma_system,
    "cycles": _cycle_system,
    "small sds": _walk_system,
}


def log_likelihood(case: LargeCase, theta: np.ndarray) -> np.ndarray:
    """For each row of the free parameters."""
    rows, data, series = len(theta), case.arguments["data"], np.ravel(case.arguments["y"])
    theta = np.resize(theta, (math.ceil(rows / _BATCH) * _BATCH, theta.shape[1]))
    p = {name: np.full(len(theta), value) for name, value in case.parameters.items() if not isinstance(value, str)}
    p |= dict(zip(case.quantities, theta.T, strict=True))
    system = _SYSTEMS[case.kind](case, p, len(theta))
    system.observation_noise[:] = [p.get(f"sd_obs_{name}", p.get("sd_obs")) ** 2 for name in series]
    entries = np.argwhere(system.transition.any(axis=2))

    y = np.column_stack([data[name] for name in series])[..., None].repeat(_BATCH, axis=2)
    multipliers = np.ones((len(y), len(system.transition)))
    for i, component in enumerate(case.arguments["components"].values() if case.kind == "small sds" else ()):
        multipliers[:, 2 + i] = data[component["column"]]
    covariates = case.arguments.get("covariates", [])
    x, betas = np.array([data[name] for name in covariates]), np.array([p[f"beta_{name}"] for name in covariates])

    logs = []
    for start in range(0, len(theta), _BATCH):
        part = slice(start, start + _BATCH)
        residuals = y - (x.T @ betas[:, part].copy())[:, None] if covariates else y
        logs.append(_filter(*(array[..., part].copy() for array in system), entries, residuals, multipliers))
    return np.nan_to_num(np.concatenate(logs)[:rows], nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
