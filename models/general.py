"""`LatentModel`: any latent variable model, from two ordinary Python functions."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ismcmc.errors import InputError
from ismcmc.kernels.callback import callback_estimator
from ismcmc.kernels.estimator import Estimator, Trajectory, new_trajectory
from ismcmc.models.data import Data
from ismcmc.models.functions import (
    argument_names,
    call_by_name,
    parameter_names,
    place_of,
    plain,
    shape_of,
    try_out,
)
from ismcmc.models.parameters import REAL, Parameters


class LatentModel:
    """The paper's general case. Neither function is compiled.

    `log_likelihood(…)` is log L_a(θ), or with `rng` the log of an unbiased estimate of it.
    `weighting(rng, …)` returns (log V, X) or (log V, X, sign of V): one weight and one vector of latent
    values, or m weights and m rows, such that E[Σ V f(X)] = L(θ) E[f(X) | θ, y].
    Both may take `data`, a dict of the columns, and `particles`.
    """

    continuous = False

    def __init__(self, log_likelihood: Callable, weighting: Callable, name: str = "x") -> None:
        self._approximation, self._weighting = (
            plain(log_likelihood, "log_likelihood"),
            plain(weighting, "weighting"),
        )
        self.functions = [self._approximation, self._weighting]
        self.states = [name]
        self.domains = dict.fromkeys(parameter_names(self.functions, ["data", "rng", "particles"]), REAL)
        self.takes_particles = "particles" in argument_names(self._weighting)
        self.noisy = "rng" in argument_names(self._approximation)

    def check(self, data: Data, trial: Mapping[str, float]) -> int:
        """Try both functions. Returns the number of latent values."""
        available = {**trial, "data": data.columns, "rng": np.random.default_rng(0), "particles": 2}
        shape_of(self._approximation, available, lambda shape: shape == (), "a number")
        try:
            return _unpack(try_out(self._weighting, available))[1].shape[1]
        except (TypeError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(
                f"{place_of(self._weighting)}: it must return (log V, X): a number and a vector, or m "
                "numbers and m rows."
            ) from None

    def estimator(self, data: Data, parameters: Parameters, theta: np.ndarray, size: int | None) -> Estimator:
        """The approximation, or with `size` the weighting of so many latent values."""
        columns, trajectory = data.columns, new_trajectory(size or 0, 1, 0)

        def function(theta: np.ndarray, particles: int, key: int) -> float:
            available: dict[str, Any] = dict(zip(parameters.names, theta.tolist(), strict=True))
            available |= {"data": columns, "particles": particles}
            if size or self.noisy:
                available["rng"] = np.random.default_rng(key % 2**64)
            if not size:
                return float(call_by_name(self._approximation, available))
            return _summarise(*_unpack(call_by_name(self._weighting, available)), available["rng"], trajectory)

        return callback_estimator(function, theta, trajectory)


def _unpack(result: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    log_weights, values, *rest = result
    log_weights, values = np.atleast_1d(np.asarray(log_weights, float)), np.asarray(values, float)
    if len(rest) > 1 or log_weights.ndim > 1 or (len(log_weights) > 1 and len(values) != len(log_weights)):
        raise ValueError("the weighting must return as many rows as weights")
    signs = np.broadcast_to(np.sign(rest[0]) if rest else 1.0, log_weights.shape)
    return log_weights, values.reshape(len(log_weights), -1), signs


def _summarise(
    log_weights: np.ndarray, values: np.ndarray, signs: np.ndarray, rng: np.random.Generator, out: Trajectory
) -> float:
    """Keep the weighted mean and one row, drawn by the weights' sizes. Returns log |Σ V|."""
    top = float(log_weights.max())
    if not math.isfinite(top):
        return top
    alive = log_weights > -math.inf
    sizes, values, signs = np.exp(log_weights[alive] - top), values[alive], signs[alive]
    cumulative = np.cumsum(sizes)
    total = float((signs * sizes).sum()) or 1e-12  # the parts still count, as multiples of the total
    chosen = int(np.searchsorted(cumulative, rng.random() * cumulative[-1]))
    out.sign[0], out.share[0] = math.copysign(1, total), signs[chosen] * cumulative[-1] / total
    out.path[0, :, 0] = values[chosen]
    out.mean[:, 0] = ((signs * sizes)[:, None] * values).sum(axis=0) / total
    return top + math.log(abs(total))
