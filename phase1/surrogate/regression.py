"""Fitting the surrogate to noisy estimates of the log posterior. It imports SciPy, which most runs do without."""

from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ismcmc.base.special import softmax
from ismcmc.inference.modes import Mode
from ismcmc.phase1.log_scale import LogScale
from ismcmc.phase1.proposal.mixtures import joined, t_density
from ismcmc.phase1.surrogate.estimates import ExactEstimates, log_bias
from ismcmc.phase1.surrogate.evaluation import locate_rows, new_surrogate
from ismcmc.phase1.surrogate.gaussian_process import TrainingData, fit_process
from ismcmc.storage.records import SurrogateRecord

#: The ellipsoid's radius over that of the design points: how far the surrogate may extrapolate.
_MARGIN = 1.15
#: The kernel's inputs are compressed beyond this many robust sds from the median.
_WIDTH = 2.0
#: Limits how far the surrogate is asked to raise one point above the usual one, and the error counted at a point. Where
#: L_a has broken down, nothing that is added can mend it.
_MOST_LIFT = 30.0
#: If a surrogate that is added to log L_a has at most this loss, one that stands alone is not tried.
_GOOD_LOSS = 0.15


class _Responses(NamedTuple):
    """The log posterior that the surrogate should give at each point. The arrays are (point,).

    A value below `floor` is censored: the surrogate is asked only to stay below the floor there.
    """

    logs: np.ndarray
    noise: np.ndarray  # their variance
    slack: np.ndarray  # grows with the depth below `top`, so that the fit is closest where the posterior is high
    is_censored: np.ndarray
    top: float  # the highest of the log posteriors, each less two sds of its noise
    floor: float


class Candidate(NamedTuple):
    """A fitted surrogate, with the loss by which it is compared with another."""

    record: SurrogateRecord
    loss: float  # about the mean square of its errors at left-out points, beyond their noise


def _responses(estimates: ExactEstimates, noise: float) -> _Responses:
    """The estimates as responses: with the bias of their logs removed, and the very low ones censored."""
    size = estimates.z.shape[1]
    variances = noise / estimates.particles
    logs = estimates.exact + log_bias(variances)
    top = float((logs - 2 * variances**0.5).max())
    alive = -np.sort(-logs[logs > -np.inf])
    # The floor is far below the top, and low enough to leave about 8 (size + 1) points uncensored.
    floor = min(top - 15 - 2 * size, alive[min(8 * (size + 1), len(alive) - 1)])
    is_censored = logs < floor
    logs = np.maximum(logs, floor)
    variances = variances + variances**2 / 4 + np.where(is_censored, ((top - floor) / 8) ** 2, 0)
    slack = 1 + (np.maximum(top - logs, 0) / (size + 3)) ** 2
    return _Responses(logs, variances, slack, is_censored, top, floor)


def _whitening(points: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The matrix that whitens the points and keeps nearest to the axes: correlation^(−1/2) / sds.

    The points' covariance is first shrunk towards factor factorᵀ, which counts as one point for each coordinate.
    """
    count, size = points.shape
    gaps = np.vstack([points - points.mean(axis=0), size**0.5 * factor.T]) / (count + size) ** 0.5
    sds = np.linalg.norm(gaps, axis=0)
    _, singular_values, directions = np.linalg.svd(gaps / sds, full_matrices=False)
    return directions.T / singular_values @ directions / sds


def _coordinates(z: np.ndarray, modes: list[Mode], scale: LogScale) -> dict[str, Any]:
    """The part of a process's record that fixes its coordinates: the ellipsoid, the kernel's inputs and the mixture."""
    logs = scale.logs(z)
    laws = [scale.mode(mode) for mode in modes]
    factor = laws[0].factor
    origin = logs.mean(axis=0)
    whitening = _whitening(logs, factor)
    lengths = np.linalg.norm((logs - origin) @ whitening.T, axis=1)
    low, medians, high = np.quantile(logs, [0.25, 0.5, 0.75], axis=0)
    # The interquartile range of a normal law is 1.35 sds.
    widths = _WIDTH * np.maximum((high - low) / 1.35, 0.1 * np.linalg.norm(factor, axis=1))
    masses = np.maximum(softmax(np.array([law.log_mass for law in laws])), 1e-9)
    return {
        "logits": scale.columns.tolist(),
        "low": scale.low.tolist(),
        "high": scale.high.tolist(),
        "origin": origin.tolist(),
        "whitening": whitening.tolist(),
        "radius": _MARGIN * float(max(lengths.max(), len(origin) ** 0.5)),
        "medians": medians.tolist(),
        "widths": widths.tolist(),
        "scaling": _whitening(np.arcsinh((logs - medians) / widths), factor / widths[:, None]).tolist(),
        "mixture": joined([t_density(law.z, law.factor) for law in laws], masses),
    }


def _loss(predicted: np.ndarray, responses: _Responses) -> float:
    """The weighted mean of the squared errors, less their noise. A censored point counts only if overpredicted."""
    errors = np.minimum(np.abs(predicted - responses.logs), _MOST_LIFT * responses.slack**0.5)
    is_counted = ~responses.is_censored | (predicted > responses.logs)
    excess = (errors**2 - responses.noise) / responses.slack
    weights = 1 / (1 + responses.noise) ** 2
    return float(np.average(excess[is_counted], weights=weights[is_counted]))


def candidate(
    estimates: ExactEstimates, noise: float, modes: list[Mode], scale: LogScale, alone: bool, rng: np.random.Generator
) -> Candidate:
    """Fit one kind of surrogate: one that stands `alone`, or one that is added to log L_a. Returns it with its loss."""
    z = np.ascontiguousarray(estimates.z)
    responses = _responses(estimates, noise)
    count, size = estimates.z.shape
    matters = ~responses.is_censored
    # Points at which L_a is high matter too, however low the posterior is, since the surrogate must lower them.
    if not alone:
        matters |= estimates.approximate > estimates.approximate.max() - (responses.top - responses.floor)
    process = _coordinates(z[matters], modes, scale)
    record: SurrogateRecord = {"alone": alone, "power": 1.0, "top": responses.top, "patches": [], "process": process}
    blank = new_surrogate(size, record)
    inputs = np.zeros(z.shape)
    terms = np.zeros((count, len(blank.terms)))
    offsets = np.zeros(count)
    locate_rows(blank, z, inputs, terms, offsets)
    if not alone:
        offsets = estimates.approximate

    values = responses.logs - offsets
    centre, usual = np.quantile(values[~responses.is_censored], [0.5, 0.8], method="lower")
    values = np.minimum(values, np.where(responses.is_censored, np.inf, usual + _MOST_LIFT + 3 * (usual - centre)))
    mixture_centre = np.median(terms[:, 1])
    terms[:, 1] -= mixture_centre
    # The terms share a prior variance within four groups: constant, mixture, linear and quadratic.
    groups = np.repeat(np.arange(4), [1, 1, size, len(blank.pairs)])
    fitted = fit_process(
        TrainingData(inputs, terms, values - centre, responses.noise, responses.slack, responses.is_censored),
        groups,
        rng,
    )

    # Fold the centring of the values and of the mixture's term back into the constant.
    constant, *others = fitted.coefficients.tolist()
    process["coefficients"] = [float(constant + centre - others[0] * mixture_centre), *others]
    process["scaling"] = (np.array(process["scaling"]) / fitted.lengths[:, None]).tolist()
    process["inducing"] = fitted.inducing.tolist()
    process["kernel_weights"] = fitted.kernel_weights.tolist()
    return Candidate(record, _loss(fitted.left_out + centre + offsets, responses))


def fit_surrogate(
    estimates: ExactEstimates, noise: float, modes: list[Mode], scale: LogScale, may_add: bool, rng: np.random.Generator
) -> SurrogateRecord:
    """A record for `new_surrogate`, with a power of 1. The log of an estimate has the variance noise / particles.

    It is added to log L_a if it `may_add`, unless one that stands alone predicts left-out points better.
    """
    with threadpool_limits(1, "blas"):  # or the last bits would depend on the machine's cores
        candidates = [candidate(estimates, noise, modes, scale, alone=False, rng=rng)] if may_add else []
        if not candidates or candidates[0].loss > _GOOD_LOSS:
            candidates.append(candidate(estimates, noise, modes, scale, alone=True, rng=rng))
    return min(candidates, key=lambda each: each.loss).record
