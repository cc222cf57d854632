"""`LatentModel`: any latent variable model, from two ordinary Python functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.models.data import Data
from ismcmc.models.functions.signatures import parameter_names, place_of, python_function, shape_of, try_out
from ismcmc.models.latents.base import Latent
from ismcmc.models.parameters.vector import REAL, Parameters


class OwnFunctions(NamedTuple):
    """The two functions of a `LatentModel`, which stay in Python and are never compiled."""

    log_likelihood: Callable
    weighting: Callable


class LatentModel(Latent):
    """Any latent variable model, from two ordinary Python functions: the paper's general case.

    Both may take ``data``, a dict of the columns, and ``particles``; any other argument is a parameter.

    Parameters
    ----------
    log_likelihood : callable
        log L_a(θ), or, if it takes ``rng``, the log of an unbiased estimate of it.
    weighting : callable
        ``weighting(rng, …)`` returns (log V, X) or (log V, X, sign of V): one weight and one vector of latent
        values, or m weights and m rows, such that E[Σ V f(X)] = L(θ) E[f(X) | θ, y].
    name : str, default "x"
        Of the latent values in the results.

    Examples
    --------
    >>> import ismcmc
    >>> def weighting(data, rng, mu):
    ...     x = rng.normal(mu, 1)
    ...     return -0.5 * (data["y"][0] - x) ** 2, [x]
    >>> latent = ismcmc.LatentModel(lambda mu: -0.2 * (mu - 1) ** 2, weighting)
    >>> model = ismcmc.Model([1.0], latent=latent, parameters={"mu": "normal(0, 1)"})
    >>> list(ismcmc.run(model, progress=False).estimates)
    ['mu', 'x[1]']
    """

    needs_family = False
    in_time = False

    def __init__(self, log_likelihood: Callable, weighting: Callable, name: str = "x") -> None:
        self.functions = OwnFunctions(
            python_function(log_likelihood, "log_likelihood"), python_function(weighting, "weighting")
        )
        self.states = [name]
        self.domains = dict.fromkeys(parameter_names(self.functions, ["data", "rng", "particles"]), REAL)

    def compile(self, data: Data, parameters: Parameters) -> OwnFunctions:
        return OwnFunctions(*self.functions)

    def rows(self, data: Data, parameters: Parameters) -> int:
        """Return the number of latent values, which is found by trying both functions once."""
        log_likelihood, weighting = self.functions
        available = {**parameters.trial, "data": data.columns, "rng": np.random.default_rng(0), "particles": 2}
        shape_of(log_likelihood, available, lambda shape: shape == (), "a number")
        try:
            _, values, _ = unpack_weighting(try_out(weighting, available))
            return values.shape[1]
        except (TypeError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(
                f"{place_of(weighting)}: it must return (log V, X): a number and a vector, or m numbers and m rows."
            ) from None


def unpack_weighting(result: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a user's weighting as arrays: log |V|, (m,); the latent values, (m, value); the signs of V, (m,)."""
    log_weights, values, *rest = result
    log_weights = np.atleast_1d(np.asarray(log_weights, float))
    values = np.asarray(values, float)
    if len(rest) > 1 or log_weights.ndim > 1 or (len(log_weights) > 1 and len(values) != len(log_weights)):
        raise ValueError("the weighting must return as many rows as weights")
    signs = np.broadcast_to(np.sign(rest[0]) if rest else 1.0, log_weights.shape)
    return log_weights, values.reshape(len(log_weights), -1), signs
