"""An exception in a model's function, reported with the θ that caused it."""

import numpy as np

from ismcmc.base.errors import RunError
from ismcmc.kernels.callback import CallbackFailed
from ismcmc.kernels.estimator import Estimator, evaluate
from ismcmc.models.functions.signatures import describe_failure
from ismcmc.models.posterior import Posterior


def failure_at(model: Posterior, error: Exception, theta: np.ndarray, where: str = "") -> BaseException:
    """The exception to raise in place of `error`: a `RunError` that names θ, or else the user's own interrupt.

    `where` follows "The model failed" in the message, and so begins with a space.
    """
    cause = error.cause if isinstance(error, CallbackFailed) else error
    if not isinstance(cause, Exception):
        return cause  # Ctrl-C inside a user's function
    if isinstance(error, CallbackFailed):
        text = describe_failure(cause, model.latent.functions[0].__code__.co_filename)
    else:
        text = f"{type(cause).__name__}: {cause}"
    return RunError(f"The model failed{where} at {model.parameters.describe(theta) or 'its fixed parameters'}: {text}")


def culprit(estimator: Estimator, candidates: np.ndarray, particles: int) -> np.ndarray:
    """The first row of `candidates`, a batch of θ that failed, which also fails alone; or row 0 if none does."""
    for theta in candidates:
        try:
            evaluate(estimator, theta[None], particles)
        except Exception:
            return theta
    return candidates[0]


def evaluate_named(
    model: Posterior,
    estimator: Estimator,
    free: np.ndarray,
    particles: int,
    key: int,
    streams: np.ndarray | None = None,
) -> np.ndarray:
    """(point,): `evaluate` at each row of `free`, but a failure becomes a `RunError` that names its θ."""
    try:
        return evaluate(estimator, free, particles, key, streams)
    except RunError:
        raise
    except Exception as error:
        batch = estimator.theta[: free.shape[1]].T.copy()
        raise failure_at(model, error, culprit(estimator, batch, particles)) from None
