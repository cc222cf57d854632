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

_MARGIN = 1.15  # the ellipsoid's radius over that of the points
_WIDTH = 2.0  # robust sds, beyond which the kernel's inputs are compressed
_MOST_LIFT = 30.0  # of a point, over the usual one. Where L_a has broken down, nothing that is added can mend it
_GOOD_LOSS = 0.15  # of a surrogate that is added to log L_a, below which one that stands alone is not tried


class _Levels(NamedTuple):
    """What the surrogate should give at each point. Of a point far below the top, it is asked only to be low too."""

    logs: np.ndarray
    noise: np.ndarray  # their variance
    slack: np.ndarray  # grows with the depth, so that the fit is closest where the posterior is high
    is_deep: np.ndarray
    top: float
    floor: float


class Candidate(NamedTuple):
    record: SurrogateRecord
    loss: float  # about the mean square of its errors at left-out points, beyond their noise


def _levels(estimates: ExactEstimates, noise: float) -> _Levels:
    size = estimates.z.shape[1]
    variances = noise / estimates.particles
    logs = estimates.exact + log_bias(variances)
    top = float((logs - 2 * variances**0.5).max())
    alive = -np.sort(-logs[logs > -np.inf])
    floor = min(top - 15 - 2 * size, alive[min(8 * (size + 1), len(alive) - 1)])
    is_deep = logs < floor
    logs = np.maximum(logs, floor)
    variances = variances + variances**2 / 4 + np.where(is_deep, ((top - floor) / 8) ** 2, 0)
    return _Levels(logs, variances, 1 + (np.maximum(top - logs, 0) / (size + 3)) ** 2, is_deep, top, floor)


def _whitening(points: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The one that keeps nearest to the axes. The points' covariance is steadied by factor factorᵀ."""
    count, size = points.shape
    gaps = np.vstack([points - points.mean(axis=0), size**0.5 * factor.T]) / (count + size) ** 0.5
    sds = np.linalg.norm(gaps, axis=0)
    _, strengths, directions = np.linalg.svd(gaps / sds, full_matrices=False)
    return directions.T / strengths @ directions / sds


def _coordinates(z: np.ndarray, modes: list[Mode], scale: LogScale) -> dict[str, Any]:
    """The part of a process's record that follows from the points that matter."""
    logs = scale.logs(z)
    laws = [scale.mode(mode) for mode in modes]
    factor = laws[0].factor
    origin = logs.mean(axis=0)
    whitening = _whitening(logs, factor)
    lengths = np.linalg.norm((logs - origin) @ whitening.T, axis=1)
    low, medians, high = np.quantile(logs, [0.25, 0.5, 0.75], axis=0)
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


def _loss(predicted: np.ndarray, levels: _Levels) -> float:
    errors = np.minimum(np.abs(predicted - levels.logs), _MOST_LIFT * levels.slack**0.5)
    counts = ~levels.is_deep | (predicted > levels.logs)
    excess = (errors**2 - levels.noise) / levels.slack
    weights = 1 / (1 + levels.noise) ** 2
    return float(np.average(excess[counts], weights=weights[counts]))


def candidate(
    estimates: ExactEstimates, noise: float, modes: list[Mode], scale: LogScale, alone: bool, rng: np.random.Generator
) -> Candidate:
    z = np.ascontiguousarray(estimates.z)
    levels = _levels(estimates, noise)
    count, size = estimates.z.shape
    matters = ~levels.is_deep
    if not alone:  # where L_a is high, the surrogate has to hold it down, however low the posterior is
        matters |= estimates.approximate > estimates.approximate.max() - (levels.top - levels.floor)
    process = _coordinates(z[matters], modes, scale)
    record: SurrogateRecord = {"alone": alone, "power": 1.0, "top": levels.top, "patches": [], "process": process}
    blank = new_surrogate(size, record)
    inputs = np.zeros(z.shape)
    terms = np.zeros((count, len(blank.terms)))
    offsets = np.zeros(count)
    locate_rows(blank, z, inputs, terms, offsets)
    if not alone:
        offsets = estimates.approximate

    values = levels.logs - offsets
    centre, usual = np.quantile(values[~levels.is_deep], [0.5, 0.8], method="lower")
    values = np.minimum(values, np.where(levels.is_deep, np.inf, usual + _MOST_LIFT + 3 * (usual - centre)))
    mixture_centre = np.median(terms[:, 1])
    terms[:, 1] -= mixture_centre
    groups = np.repeat(np.arange(4), [1, 1, size, len(blank.pairs)])
    fitted = fit_process(
        TrainingData(inputs, terms, values - centre, levels.noise, levels.slack, levels.is_deep), groups, rng
    )

    constant, *others = fitted.coefficients.tolist()
    process["coefficients"] = [float(constant + centre - others[0] * mixture_centre), *others]
    process["scaling"] = (np.array(process["scaling"]) / fitted.lengths[:, None]).tolist()
    process["inducing"] = fitted.inducing.tolist()
    process["kernel_weights"] = fitted.kernel_weights.tolist()
    return Candidate(record, _loss(fitted.left_out + centre + offsets, levels))


def fit_surrogate(
    estimates: ExactEstimates, noise: float, modes: list[Mode], scale: LogScale, may_add: bool, rng: np.random.Generator
) -> SurrogateRecord:
    """A record for `new_surrogate`, with a power of 1. The log of an estimate has the variance noise / particles.

    It is added to log L_a if it `may_add`, unless one that stands alone predicts left-out points better.
    """
    with threadpool_limits(1, "blas"):  # or the last bits would depend on the machine's cores
        candidates = [candidate(estimates, noise, modes, scale, False, rng)] if may_add else []
        if not candidates or candidates[0].loss > _GOOD_LOSS:
            candidates.append(candidate(estimates, noise, modes, scale, True, rng))
    return min(candidates, key=lambda each: each.loss).record
