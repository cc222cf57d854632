"""An adaptive tempered SMC sampler (Del Moral, Doucet and Jasra 2006).

A population moves from a reference density r to a target π through r^(1 − β) π^β. Each step raises β as far as leaves
half of the effective sample, resamples, and moves every member by Metropolis-Hastings. A move is one batch of
evaluations, so it fills the lanes and a cluster.
"""

import math
from collections.abc import Callable

import numpy as np

from ismcmc.base.special import logsumexp, softmax
from ismcmc.models.parameters.vector import Parameters
from ismcmc.phase1.density import LogDensity
from ismcmc.phase1.log_scale import LogScale
from ismcmc.phase1.proposal.densities import mixture_density, mixture_draws, new_mixture, step_rows
from ismcmc.storage.records import ProposalRecord

#: A proposal for the law of some points: a mixture, with the directions of a walk.
Fitter = Callable[[np.ndarray], ProposalRecord]
BATCH = 96  # populations are multiples of it, which fills 8 lanes and 48 or 96 cores
_KEPT_SHARE = 0.5  # of the effective sample, by a rise of the power
_RISES = 2.0 ** np.arange(-6, 8, 0.25)
_UNMOVED_SHARE = 0.35  # of the members, below which a step needs no more moves
_WALKING_SHARE, _WALK_EVALUATIONS = 1 / 16, 2  # the members that walk on, and their steps over all the members
_LOG_SHARE = 0.4  # of the steps of the walk
_STEPS_FOR_DIRECTIONS = 8  # of a walk, after which they are chosen again from where its members now are


def resampled(weights: np.ndarray, count: int, offset: float = 0.5) -> np.ndarray:
    """So many rows, at even steps of the cumulative weight: systematic resampling."""
    ends = np.cumsum(weights)
    return np.searchsorted(ends, (np.arange(count) + offset) * ends[-1] / count)


def _truncated(gaps: np.ndarray, rise: np.ndarray | float) -> np.ndarray:
    """The logs of the weights after a rise of the power, from each log ratio's gap below a high one.

    They are truncated near √n times the usual one (Ionides 2008), or one lucky member could take over the population.
    """
    return np.minimum(-rise * gaps, max(math.log(math.sqrt(len(gaps)) / 5), 0))


def _next_rise(gaps: np.ndarray, most: float) -> float:
    """How far the power can rise, up to `most`, before the weights lose their share of the effective sample."""
    rises = np.minimum(_RISES / max(np.median(gaps), 1 / _RISES[-1]), most)
    with np.errstate(over="ignore"):
        weights = np.exp(_truncated(gaps, rises[:, None]))
    is_even = weights.sum(axis=1) ** 2 >= _KEPT_SHARE * len(gaps) * (weights**2).sum(axis=1)
    return float(rises[is_even].max(initial=rises[0]))


class Population:
    """Its members have equal weights. They begin as draws `z` from the reference."""

    def __init__(
        self,
        target: LogDensity,
        reference: LogDensity,
        z: np.ndarray,
        rng: np.random.Generator,
        parameters: Parameters | None = None,
    ) -> None:
        """Given the `parameters`, some steps of its walk are on their logs."""
        self._target = target
        self._reference = reference
        self._rng = rng
        self._log_scale = LogScale(parameters) if parameters else None
        self.z = z.copy()
        self.log_target = target(z)
        self.log_reference = reference(z)
        self.evaluations = len(z)
        self.power = 0.0
        self.log_evidence = 0.0  # of the target's normalising constant over the reference's, so far

    @property
    def is_alive(self) -> bool:
        return bool((self.log_target > -np.inf).any())

    @property
    def log_ratios(self) -> np.ndarray:
        """Of the target over the reference, at each member."""
        with np.errstate(invalid="ignore"):
            return np.where(self.log_target > -np.inf, self.log_target - self.log_reference, -np.inf)

    def raise_power(self) -> None:
        """Reweight and resample."""
        alive = np.flatnonzero(self.log_target > -np.inf)
        high = np.quantile(self.log_ratios[alive], 0.95, method="higher")
        gaps = high - self.log_ratios[alive]
        rise = _next_rise(gaps, 1 - self.power)
        log_weights = _truncated(gaps, rise)
        self.log_evidence += rise * high + logsumexp(log_weights) - math.log(len(self.z))
        self.power = 1.0 if rise == 1 - self.power else self.power + rise
        rows = alive[resampled(softmax(log_weights), len(self.z), self._rng.uniform(1e-9, 1))]
        self.z, self.log_target, self.log_reference = self.z[rows], self.log_target[rows], self.log_reference[rows]

    def estimate_again(self) -> float:
        """Estimate a noisy target anew at each member, so that no lucky one takes over. Returns about its sd."""
        old = self.log_target
        self.log_target = self._target(self.z)
        with np.errstate(invalid="ignore"):
            return float(np.quantile(np.nan_to_num(np.abs(self.log_target - old), nan=1e300), 0.5, method="lower"))

    def _tempered(self, log_target: np.ndarray, log_reference: np.ndarray) -> np.ndarray:
        return log_target if self.power == 1 else self.power * log_target + (1 - self.power) * log_reference

    def _try(
        self, rows: np.ndarray, z: np.ndarray, log_correction: np.ndarray | float = 0.0, lowest_ratio: float = -math.inf
    ) -> np.ndarray:
        """One Metropolis-Hastings step of some members, within the region above `lowest_ratio`. Returns who moved."""
        log_target = self._target(z)
        log_reference = self._reference(z)
        self.evaluations += len(z)
        with np.errstate(invalid="ignore"):
            current = self._tempered(self.log_target[rows], self.log_reference[rows])
            log_chances = self._tempered(log_target, log_reference) - current + log_correction
            accepted = -self._rng.standard_exponential(len(z)) < log_chances
            accepted &= ~(log_target - log_reference < lowest_ratio)
        moved = rows[accepted]
        self.z[moved] = z[accepted]
        self.log_target[moved] = log_target[accepted]
        self.log_reference[moved] = log_reference[accepted]
        return moved

    def _steps(self, rows: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Proposals of the walk, and their log Hastings ratios."""
        z = np.empty_like(self.z[rows])
        log_ratios = np.zeros(len(rows))
        step_rows(directions, int(self._rng.integers(2**63)), np.zeros(1, np.uint64), self.z[rows], z)
        if self._log_scale and self._log_scale.straightens:
            on_logs = self._rng.random(len(rows)) < _LOG_SHARE
            z[on_logs], log_ratios[on_logs] = self._log_scale.steps(self.z[rows[on_logs]], self.z, self._rng)
        return z, log_ratios

    def move(self, proposal: ProposalRecord, most: int) -> None:
        """Independence proposals, each followed by a step of the walk, until most members have taken one."""
        mixture = new_mixture(**proposal)
        rows = np.arange(len(self.z))
        is_unmoved = np.ones(len(self.z), bool)
        for _ in range(most):
            z, at_draws = mixture_draws(mixture, len(rows), int(self._rng.integers(2**63)))
            is_unmoved[self._try(rows, z, mixture_density(mixture, self.z) - at_draws)] = False
            self._try(rows, *self._steps(rows, mixture.directions))
            if is_unmoved.mean() < _UNMOVED_SHARE:
                break

    def walk_where_thin(self, directions: Callable[[np.ndarray], np.ndarray]) -> None:
        """Walk the few members at which the reference is thinnest beside the target, along their own `directions`.

        They stay within the region where it is that thin, so the target remains invariant. A long ridge takes many
        steps to follow, and only these members have to take them.
        """
        count = BATCH // 2 * math.ceil(_WALKING_SHARE * len(self.z) / (BATCH // 2))
        rows = np.argsort(-self.log_ratios, kind="stable")[:count]
        lowest = self.log_ratios[rows[-1]]
        for step in range(_WALK_EVALUATIONS * len(self.z) // count):
            if step % _STEPS_FOR_DIRECTIONS == 0:
                along = directions(self.z[rows])
            self._try(rows, *self._steps(rows, along), lowest_ratio=lowest)


def drawn_from(
    reference: ProposalRecord,
    count: int,
    target: LogDensity,
    rng: np.random.Generator,
    parameters: Parameters | None = None,
) -> Population:
    mixture = new_mixture(**reference)
    z = mixture_draws(mixture, count, int(rng.integers(2**63)))[0]
    return Population(target, lambda z: mixture_density(mixture, z), z, rng, parameters)


def temper(population: Population, fit: Fitter) -> None:
    """Until it has been resampled at the power 1. It has to be alive."""
    if not population.z.shape[1]:
        return
    population.raise_power()
    while population.power < 1:
        population.move(fit(population.z), most=1)
        population.raise_power()
