"""Simulating a model's latent states and observations, for forecasts, replicated data and calibration.

Throughout, `theta` is (draw, parameter), with the fixed parameters too.
"""

from typing import Any, NamedTuple, cast

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.inference.interfaces import ForModel, PathSimulator
from ismcmc.models.functions.signatures import call_by_name
from ismcmc.models.posterior import Posterior


class Paths(NamedTuple):
    """Trajectories of the latent states and their signals, over consecutive rows of the data from `first_row` on."""

    first_row: int
    states: np.ndarray  # (draw, time, stored component)
    signals: np.ndarray  # (draw, time, series), covariates included

    @property
    def rows(self) -> slice:
        """The rows of the data that the trajectories cover."""
        return slice(self.first_row, self.first_row + self.states.shape[1])


def with_covariates(model: Posterior, theta: np.ndarray, first: int, states: np.ndarray, signals: np.ndarray) -> Paths:
    """The `Paths` that begin at row `first`, after adding the covariates' effects to `signals` in place.

    The signals become NaN on a row where one of the data's multipliers is missing.
    """
    paths = Paths(first, states, signals)
    for series, names in enumerate(model.betas if model.families else []):
        signals[:, :, series] += theta[:, model.parameters.index(names)] @ model.data.covariates[paths.rows].T
    for values in model.data.multipliers.values():
        signals[:, np.isnan(values[paths.rows])] = np.nan
    return paths


def require_dynamics(inference: ForModel) -> None:
    """Raise an `InputError` if the model cannot be simulated."""
    if not inference.traits.has_dynamics:
        raise InputError(
            "A LatentModel has no dynamics and no family, so nothing can be simulated or forecast from it."
        )


def simulate_paths(inference: PathSimulator, theta: np.ndarray, level: int, rng: np.random.Generator) -> Paths:
    """One trajectory over all the rows for each θ, drawn from the model's own law."""
    return with_covariates(inference.model, theta, 0, *inference.simulate(theta, None, 0, level, rng))


def paths_through(inference: PathSimulator, theta: np.ndarray, states: np.ndarray, first: int = 0) -> Paths:
    """The `Paths` of known `states`, (draw, time, component), that begin at row `first`."""
    return with_covariates(inference.model, theta, first, states, inference.signals(theta, states, first))


def can_observe(model: Posterior) -> bool:
    """Whether `observe` can draw observations from this model."""
    if model.families:
        return all(family.can_simulate for family in model.families)
    return model.latent.simulate is not None


def _draw_from_family(
    model: Posterior, series: int, theta: np.ndarray, paths: Paths, rng: np.random.Generator
) -> np.ndarray:
    """(draw, time): draws of one series from its family, given the signals."""
    named = dict(zip(model.parameters.names, theta.T[:, :, None], strict=True))
    signal = paths.signals[:, :, series]
    family_parameters = model.family_values(series, named)
    shift = np.zeros(1)
    if model.mean_parameters:
        shift = model.means_of_returns(theta, series, paths.first_row)[:, : signal.shape[1]]
        family_parameters["mean"] = 0.0
    if model.has_leverage:  # a part of the return's shock is the state's
        shift = shift + named["leverage"] * paths.signals[:, :, 1] * np.exp(signal / 2)
        signal = signal + np.log1p(-(named["leverage"] ** 2))
    size = np.broadcast_to(model.data.size[paths.rows, series], signal.shape)
    y = np.full(signal.shape, np.nan)
    usable = np.isfinite(signal + size)
    family_parameters = {
        name: np.broadcast_to(values, signal.shape)[usable] for name, values in family_parameters.items()
    }
    y[usable] = model.families[series].draw(signal[usable], size[usable], family_parameters, rng)
    return y + shift


def observe(model: Posterior, theta: np.ndarray, paths: Paths, rng: np.random.Generator) -> np.ndarray:
    """Draws of y, NaN where a covariate or an exposure is missing: (draw, time, series)."""
    data = model.data
    latent = cast(Any, model.latent)
    y = np.full((*paths.states.shape[:2], len(data.series)), np.nan)
    with np.errstate(over="ignore", invalid="ignore"):
        for series in range(len(model.families)):
            y[:, :, series] = _draw_from_family(model, series, theta, paths, rng)
    if model.families:
        return y
    # With no family, the user's own function draws the observations, one row at a time.
    for draw, values in enumerate(theta.tolist()):
        named = dict(zip(model.parameters.names, values, strict=True))
        for row, x in enumerate(paths.states[draw].tolist(), paths.first_row):
            available = latent.state_arguments(x) | latent.row_arguments(data, row) | {"t": data.times[row], "rng": rng}
            y[draw, row - paths.first_row] = call_by_name(latent.simulate, named | available)
    return y
