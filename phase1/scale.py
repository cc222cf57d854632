"""The unconstrained scale z on which the chain moves, and the prior's density there."""

import math

import numpy as np

from ismcmc.compiler.decorators import entry, helper
from ismcmc.compiler.structs import Struct, call, pointer, pointer_at
from ismcmc.compiler.views import Floats, Floats2, Ints
from ismcmc.inference.interfaces import Inference
from ismcmc.models.parameters.vector import Parameters

_prior_at = pointer_at(pointer(float, float, Floats))


class Scale(Struct):
    """The parameters' bounds and priors, for compiled code. Each array has a row for each free parameter."""

    low: Floats
    high: Floats
    kernels: Ints  # the address of the prior's compiled log density
    constants: Floats2  # the constants that are passed to that function
    log_normaliser: float
    #: For a normal prior whose sd is another parameter, that parameter's index in θ; otherwise −1. The mean of such a
    #: prior is its first constant.
    sd_positions: Ints


def new_scale(parameters: Parameters) -> Scale:
    """The `Scale` of these parameters."""
    priors = list(parameters.priors.values())
    constants = np.zeros((len(priors), 4))
    sd_positions = np.full(len(priors), -1)
    for i, prior in enumerate(priors):
        constants[i, : len(prior.constants)] = prior.constants
        if prior.normal and isinstance(prior.normal.sd, str):
            constants[i, 0] = prior.normal.mean
            sd_positions[i] = parameters.free.index(prior.normal.sd)
    return Scale(
        np.array([prior.low for prior in priors], float),
        np.array([prior.high for prior in priors], float),
        np.array([prior.kernel.address for prior in priors], np.int64),
        constants,
        sum(prior.log_normaliser for prior in priors),
        sd_positions,
    )


@helper
def constrain(scale: Scale, z: Floats, theta: Floats) -> float:
    """Fill θ. Returns the log prior density of z, Jacobian included; −∞ where θ rounds to a bound."""
    total = scale.log_normaliser
    for i in range(len(z)):
        low = scale.low[i]
        high = scale.high[i]
        if low > -math.inf and high < math.inf:
            odds = math.exp(-abs(z[i]))
            gap = (high - low) * odds / (1.0 + odds)
            theta[i] = high - gap if z[i] > 0 else low + gap
            total += math.log(gap / (1.0 + odds))
        elif low > -math.inf or high < math.inf:
            theta[i] = low + math.exp(z[i]) if low > -math.inf else high - math.exp(z[i])
            total += z[i]
        else:
            theta[i] = z[i]
        if not low < theta[i] < high:
            return -math.inf
        total += call(_prior_at(scale.kernels[i]), theta[i], scale.constants[i])
    for i in range(len(z)):
        if scale.sd_positions[i] >= 0:
            sd = theta[scale.sd_positions[i]]
            total -= math.log(sd) + 0.5 * ((theta[i] - scale.constants[i, 0]) / sd) ** 2
    return total


@entry
def _constrain_rows(scale: Scale, z: Floats2, theta: Floats2, log_prior: Floats) -> None:
    for row in range(len(z)):
        log_prior[row] = constrain(scale, z[row], theta[row])


def constrained(scale: Scale, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """θ (point, parameter) and the log prior density of z (point,), Jacobian included, for each row of z."""
    theta = np.zeros(z.shape)
    log_prior = np.empty(len(z))
    _constrain_rows(scale, np.ascontiguousarray(z, float), theta, log_prior)
    return theta, log_prior


def theta_at(inference: Inference, z: np.ndarray) -> np.ndarray:
    """(point, parameter): the free parameters at each row of z."""
    return constrained(new_scale(inference.model.parameters), z)[0]
