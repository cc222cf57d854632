"""Simulating a model forward, for forecasts, replicated data and calibration. Arrays are (draw, time, …)."""

from typing import NamedTuple

import numpy as np

from ismcmc.errors import InputError
from ismcmc.kernels.estimator import theta_lanes
from ismcmc.kernels.linear import Matrices
from ismcmc.kernels.simulated import follow
from ismcmc.kernels.views import lanes_array
from ismcmc.models.estimators import new_dynamics
from ismcmc.models.functions import call_by_name
from ismcmc.models.general import LatentModel
from ismcmc.models.posterior import Posterior
from ismcmc.models.simulated import packed

_CHUNK_NUMBERS = 2**22


class Paths(NamedTuple):
    first_row: int
    states: np.ndarray  # (draw, time, stored component)
    signals: np.ndarray  # (draw, time, series), covariates included


def _matrices(model: Posterior, theta: np.ndarray, rows: slice) -> dict[str, np.ndarray]:
    """The system of each draw at these rows: (draw, time or 1, …)."""
    structure = model.structure
    dense = {name: matrix.copy() for name, matrix in structure.matrices.items()}
    record, found = Matrices(**dense), []
    for values in theta[:, model.parameters.index(model.latent.domains)]:
        structure.fill(np.concatenate([values, structure.constants]), record)
        found.append([(matrix[rows] if len(matrix) > 1 else matrix).copy() for matrix in dense.values()])
    return dict(zip(dense, map(np.array, zip(*found, strict=True)), strict=True))


def _linear_signals(system: dict[str, np.ndarray], states: np.ndarray) -> np.ndarray:
    loading = system["loading"][..., : states.shape[2]]
    return system["offset"][..., 0] + (loading * states[:, :, None]).sum(axis=3)


def _linear_paths(
    model: Posterior, theta: np.ndarray, known: np.ndarray | None, first: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The states from row `first` on, and their signals. `known` is the whole state at that row, if there is one."""
    system = _matrices(model, theta, slice(first, None))

    def at(name: str, t: int) -> np.ndarray:
        return system[name][:, min(t, system[name].shape[1] - 1)]

    def shock(noise: np.ndarray) -> np.ndarray:
        return np.einsum("nr,nrd->nd", rng.standard_normal(noise.shape[:2]), noise)

    x = at("initial_mean", 0)[:, 0] + shock(at("initial_noise", 0)) if known is None else known
    states = np.empty((len(theta), len(model.data.y) - first, len(model.latent.states)))
    for t in range(states.shape[1]):
        states[:, t] = x[:, : states.shape[2]]
        x = at("intercept", t)[:, 0] + np.einsum("nij,nj->ni", at("transition", t), x) + shock(at("noise", t))
    return states, _linear_signals(system, states)


def _simulated_paths(
    model: Posterior, theta: np.ndarray, known: np.ndarray, first: int, level: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """`known` holds the states at some rows from `first` on, and the rest are simulated."""
    dynamics, rows, after = new_dynamics(model), len(model.data.y), first + known.shape[1]
    x, signal = lanes_array(rows, model.dimension), lanes_array(rows, len(model.families))
    states, signals = [], []
    for values, given in zip(theta, known, strict=True):
        x[first:after] = given[:, :, None]
        follow(dynamics, theta_lanes(values), level, int(rng.integers(2**63)), after, x, signal)
        states.append(x[first:, :, 0].copy())
        signals.append(signal[first:, :, 0].copy())
    return np.array(states), np.array(signals)


def _chunks(model: Posterior, count: int) -> list[slice]:
    size = sum(matrix.size for matrix in model.structure.matrices.values()) if model.is_linear else 1
    step = max(_CHUNK_NUMBERS // size, 1)
    return [slice(start, start + step) for start in range(0, count, step)]


def _with_covariates(model: Posterior, theta: np.ndarray, first: int, states: np.ndarray, signals: np.ndarray) -> Paths:
    for series, names in enumerate(model.betas if model.families else []):
        signals[:, :, series] += theta[:, model.parameters.index(names)] @ model.data.covariates[first:].T
    return Paths(first, states, signals)


def require_dynamics(model: Posterior) -> None:
    if isinstance(model.latent, LatentModel):
        raise InputError(
            "A LatentModel has no dynamics and no family, so nothing can be simulated or forecast from it."
        )


def simulate_paths(
    model: Posterior,
    theta: np.ndarray,
    level: int,
    rng: np.random.Generator,
    after: int = 0,
    last: np.ndarray | None = None,
) -> Paths:
    """From the model's start, or for the rows past the first `after`, given the whole state at the last of those."""
    require_dynamics(model)
    first, skip, parts = max(after - 1, 0), int(after > 0), []
    for rows in _chunks(model, len(theta)):
        if model.is_linear:
            parts.append(_linear_paths(model, theta[rows], None if last is None else last[rows], first, rng))
        else:
            known = np.zeros((len(theta[rows]), 0, model.dimension)) if last is None else last[rows, None]
            parts.append(_simulated_paths(model, theta[rows], known, first, level, rng))
    states, signals = (np.concatenate(pieces)[:, skip:] for pieces in zip(*parts, strict=True))
    return _with_covariates(model, theta, after, states, signals)


def paths_through(model: Posterior, theta: np.ndarray, states: np.ndarray) -> Paths:
    """Known states at every row, with their signals."""
    require_dynamics(model)
    if model.is_linear:
        chunks = _chunks(model, len(theta))
        signals = np.concatenate([_linear_signals(_matrices(model, theta[c], slice(None)), states[c]) for c in chunks])
    else:
        signals = _simulated_paths(model, theta, states, 0, 0, np.random.default_rng(0))[1]
    return _with_covariates(model, theta, 0, states, signals)


def can_observe(model: Posterior) -> bool:
    if model.families:
        return all(family.can_simulate for family in model.families)
    return getattr(model.latent, "simulate", None) is not None


def observe(model: Posterior, theta: np.ndarray, paths: Paths, rng: np.random.Generator) -> np.ndarray:
    """Draws of y, NaN where a covariate or an exposure is missing: (draw, time, series)."""
    data, first = model.data, paths.first_row
    y = np.full((*paths.states.shape[:2], len(data.series)), np.nan)
    for draw, values in enumerate(theta.tolist()):
        named = dict(zip(model.parameters.names, values, strict=True))
        for series, family in enumerate(model.families):
            signal, size = paths.signals[draw, :, series], data.size[first:, series]
            usable = np.isfinite(signal + size)
            with np.errstate(over="ignore", invalid="ignore"):
                y[draw, usable, series] = family.draw(signal[usable], size[usable], model.of_family(series, named), rng)
        for t, x in enumerate([] if model.families else paths.states[draw].tolist()):
            available = {"x": packed(x), "t": data.times[first + t], "inputs": data.inputs[first + t], "rng": rng}
            y[draw, t] = call_by_name(model.latent.simulate, named | available)  # type: ignore[union-attr]
    return y
