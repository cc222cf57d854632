"""Building the independence proposal. A mixture is kept as a record: the arguments of `densities.new_mixture`."""

import copy
import math
from collections.abc import Sequence

import numpy as np

from ismcmc.base.special import softmax
from ismcmc.inference.modes import Mode, laplace_mass, nearest, separate_modes
from ismcmc.phase1.proposal.densities import NO_MIXTURE, mixture_density, new_mixture
from ismcmc.phase1.proposal.directions import walk_directions
from ismcmc.phase1.proposal.em import Components, fit_components, moments
from ismcmc.phase1.proposal.normal_scores import normal_scores, score_knots
from ismcmc.storage.records import ProposalRecord

#: The share of each mode's wide component, which bounds posterior / proposal but is mostly rejected.
_WIDE_SHARE = 0.04
#: The degrees of freedom of a wide component, few so that its tails are heavy.
_WIDE_DF = 4
#: A mode's wide component has this many times the mode's scale.
_WIDENING = 1.5
#: The share of the draws that is divided equally among the modes, so that a light one is proposed too.
_EVEN_SHARE = 0.15
#: A fitted component's weight is raised to this power, so that light components are proposed more often.
_FLATTENING = 0.8
#: A larger sample is subsampled to this size, which bounds the time of a fit.
_MOST_POINTS = 2**13
#: A mixture `reaches` a mode if more than this share of its draws land there.
_REACHED = 0.005


def _record(components: Components, df: int, knots: np.ndarray | None = None) -> ProposalRecord:
    """The components as t densities: on the normal scores that `knots` define, or else on z itself."""
    count = len(components.weights)
    return {
        "weights": components.weights.tolist(),
        "dfs": [df] * count,
        "means": components.means.tolist(),
        "factors": components.factors.tolist(),
        "scales": [-1 if knots is None else 0] * count,
        "knots": [] if knots is None else [knots.tolist()],
    }


def _usual_df(size: int) -> int:
    """The degrees of freedom of a component in `size` dimensions, an even number as `densities.draw` needs.

    They grow with the dimension, or most draws would lie at the wrong distance from the mean.
    """
    return 2 * max(5, size * 3 // 2)


def t_density(mean: np.ndarray, factor: np.ndarray, df: int | None = None) -> ProposalRecord:
    """A mixture of one t density, whose scale matrix has the Cholesky factor `factor`."""
    return _record(Components(np.ones(1), mean[None], factor[None]), df or _usual_df(len(mean)))


def joined(parts: Sequence[ProposalRecord], shares: Sequence[float] | np.ndarray) -> ProposalRecord:
    """One mixture of all the `parts`, with weights in proportion to `shares`, which need not sum to 1."""
    whole = copy.deepcopy(NO_MIXTURE)
    for part, share in zip(parts, np.divide(shares, np.sum(shares)).tolist(), strict=True):
        whole["weights"] += [share * weight for weight in part["weights"]]
        whole["scales"] += [scale + len(whole["knots"]) if scale >= 0 else -1 for scale in part["scales"]]
        whole["dfs"] += part["dfs"]
        whole["means"] += part["means"]
        whole["factors"] += part["factors"]
        whole["knots"] += part["knots"]
    return whole


def with_wide_densities(mixture: ProposalRecord, laws: Sequence[Mode], share: float) -> ProposalRecord:
    """The mixture, with `share` of its draws divided among heavy-tailed densities located and scaled as `laws`."""
    wide = [t_density(law.z, law.factor, _WIDE_DF) for law in laws]
    return joined([mixture, *wide], [1 - share] + [share / len(wide)] * len(wide))


def _with_wide_component(mixture: ProposalRecord, mean: np.ndarray, factor: np.ndarray) -> ProposalRecord:
    return with_wide_densities(mixture, [Mode(mean, _WIDENING * factor, 0.0)], _WIDE_SHARE)


def mixture_about(mode: Mode) -> ProposalRecord:
    """A t density with the mode's location and scale, plus a wide component."""
    return _with_wide_component(t_density(mode.z, mode.factor), mode.z, mode.factor)


def _shares(masses: np.ndarray, others: int = 0) -> np.ndarray:
    """The shares of modes with these masses, followed by those of `others` more that get only an equal part."""
    shares = np.append((1 - _EVEN_SHARE) * masses / masses.sum(), np.zeros(others))
    return shares + _EVEN_SHARE / len(shares)


def about_modes(modes: Sequence[Mode]) -> ProposalRecord:
    """A mixture over the modes, built from their normal laws alone."""
    masses = softmax(np.array([mode.log_mass for mode in modes]))
    return joined([mixture_about(mode) for mode in modes], _shares(masses))


def effective_points(points: np.ndarray) -> float:
    """The effective size n² / Σ multiplicity² of a (point, coordinate) sample with repeated values.

    A random-walk step may change only a few coordinates, so repeats are counted within single coordinates. Up to three
    are examined, and the smallest size is returned.
    """
    stride = points.shape[1] // 3 + 1
    repeats = [(np.unique(column, return_counts=True)[1] ** 2).sum() for column in points.T[::stride]]
    return len(points) ** 2 / max([1, *repeats])


def fit_mixture(points: np.ndarray, rng: np.random.Generator) -> ProposalRecord | None:
    """A mixture of t densities on the normal scores of the (point, coordinate) points, plus a wide component.

    Returns None where the points are too few or too alike.
    """
    return _fit_mixture(points, effective_points(points), rng)


def _fit_mixture(points: np.ndarray, effective: float, rng: np.random.Generator) -> ProposalRecord | None:
    """`fit_mixture`, for points whose effective number is known."""
    size = points.shape[1]
    if not size or effective < 3 * (size + 2):
        return None
    try:
        mean, factor = moments(points)
        narrowness = ((np.linalg.inv(factor) * points.std(axis=0)) ** 2).sum(axis=0)
        knots = score_knots(points, effective, narrowness)
        components = fit_components(normal_scores(points, knots), effective, rng)
    except np.linalg.LinAlgError:
        return None
    if not (np.diff(knots) > 0).all():
        return None
    weights = components.weights**_FLATTENING
    fitted = _record(components._replace(weights=weights / weights.sum()), _usual_df(size), knots)
    return _with_wide_component(fitted, mean, factor)


def _fit_about(mode: Mode, points: np.ndarray, rng: np.random.Generator) -> ProposalRecord:
    """A mixture for one mode's points. The mode's own law keeps a share while they are too few for a covariance."""
    effective = effective_points(points)
    fitted = _fit_mixture(points, effective, rng)
    if not fitted:
        return mixture_about(mode)
    share = min((len(mode.z) ** 2 / 2 / effective) ** 2, 0.5)
    return joined([fitted, t_density(mode.z, mode.factor)], [1 - share, share]) if share > _WIDE_SHARE else fitted


def fit_proposal(
    sample: np.ndarray, modes: list[Mode], rng: np.random.Generator, others: Sequence[Mode] = ()
) -> ProposalRecord:
    """A mixture like the posterior from which the sample comes, with a part for each mode.

    A mode that the sample has hardly seen keeps the normal law that the search found. So do the `others`, which get a
    few draws whatever their mass.
    """
    if len(sample) > _MOST_POINTS:
        sample = sample[rng.choice(len(sample), _MOST_POINTS, replace=False)]
    owners = separate_modes(modes, sample, np.ones(len(sample)))
    counts = np.bincount(owners, minlength=len(modes)) + softmax(np.array([mode.log_mass for mode in modes]))
    parts = [_fit_about(mode, sample[owners == index], rng) for index, mode in enumerate(modes)]
    return joined([*parts, *map(mixture_about, others)], _shares(counts, len(others)))


def with_directions(
    mixture: ProposalRecord, sample: np.ndarray, modes: Sequence[Mode], is_bounded: np.ndarray, rng: np.random.Generator
) -> ProposalRecord:
    """The mixture, with directions for the random walk chosen from the (draw, coordinate) sample."""
    return mixture | {"directions": walk_directions(sample, nearest(modes, sample), is_bounded, rng).tolist()}


def reaches(mixture: ProposalRecord, mode: Mode) -> bool:
    """Whether some of a few hundred draws would land on the mode."""
    return laplace_mass(mixture_density(new_mixture(**mixture), mode.z[None])[0], mode.factor) > math.log(_REACHED)
