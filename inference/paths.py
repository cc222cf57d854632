"""Simulating a model forward, for forecasts, replicated data and calibration. Arrays are (draw, time, …)."""

from typing import Any, NamedTuple

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.inference.protocol import Inference
from ismcmc.models.functions import call_by_name
from ismcmc.models.posterior import Posterior


class Paths(NamedTuple):
    first_row: int
    states: np.ndarray  # (draw, time, stored component)
    signals: np.ndarray  # (draw, time, series), covariates included


def with_covariates(model: Posterior, theta: np.ndarray, first: int, states: np.ndarray, signals: np.ndarray) -> Paths:
    for series, names in enumerate(model.betas if model.families else []):
        signals[:, :, series] += theta[:, model.parameters.index(names)] @ model.data.covariates[first:].T
    for values in model.data.multipliers.values():
        signals[:, np.isnan(values[first:])] = np.nan
    return Paths(first, states, signals)


def require_dynamics(inference: Inference) -> None:
    if not inference.has_dynamics:
        raise InputError(
            "A LatentModel has no dynamics and no family, so nothing can be simulated or forecast from it."
        )


def simulate_paths(inference: Inference, theta: np.ndarray, level: int, rng: np.random.Generator) -> Paths:
    """From the model's start."""
    return with_covariates(inference.model, theta, 0, *inference.simulate(theta, None, 0, level, rng))


def paths_through(inference: Inference, theta: np.ndarray, states: np.ndarray) -> Paths:
    """Known states at every row, with their signals."""
    return with_covariates(inference.model, theta, 0, states, inference.signals(theta, states))


def can_observe(model: Posterior) -> bool:
    if model.families:
        return all(family.can_simulate for family in model.families)
    return model.latent.simulate is not None


def observe(model: Posterior, theta: np.ndarray, paths: Paths, rng: np.random.Generator) -> np.ndarray:
    """Draws of y, NaN where a covariate or an exposure is missing: (draw, time, series)."""
    data, first = model.data, paths.first_row
    y = np.full((*paths.states.shape[:2], len(data.series)), np.nan)
    for draw, values in enumerate(theta.tolist()):
        named = dict(zip(model.parameters.names, values, strict=True))
        for series, family in enumerate(model.families):
            signal, size = paths.signals[draw, :, series], data.size[first:, series]
            own, shift = model.of_family(series, named), 0.0
            if model.mean_parameters:
                shift, own["mean"] = model.means_of_returns(theta[draw, None], series, first)[0], 0.0
            if model.has_leverage:  # a part of the return's shock is the state's
                shift = shift + named["leverage"] * paths.signals[draw, :, 1] * np.exp(signal / 2)
                signal = signal + np.log1p(-(named["leverage"] ** 2))
            usable = np.isfinite(signal + size)
            with np.errstate(over="ignore", invalid="ignore"):
                y[draw, usable, series] = family.draw(signal[usable], size[usable], own, rng)
            y[draw, :, series] += shift
        for t, x in enumerate([] if model.families else paths.states[draw].tolist()):
            latent: Any = model.latent
            available = latent.of_state(x) | latent.of_row(data, first + t) | {"t": data.times[first + t], "rng": rng}
            y[draw, t] = call_by_name(latent.simulate, named | available)
    return y
