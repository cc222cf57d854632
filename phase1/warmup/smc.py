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

#: A function that fits a proposal to (point, coordinate) points: a mixture, with the directions of a random walk.
Fitter = Callable[[np.ndarray], ProposalRecord]
#: A population's size is a multiple of this, which fills 8 lanes and 48 or 96 cores.
BATCH = 96
#: The share of the effective sample that a rise of the power must keep. A larger share means more, safer steps.
_KEPT_SHARE = 0.5
#: The candidate rises of the power, in units of 1 / (the median gap of the log ratios).
_RISES = 2.0 ** np.arange(-6, 8, 0.25)
#: `Population.move` stops once less than this share of the members has yet to accept an independence proposal.
_UNMOVED_SHARE = 0.35
#: The share of the members that `Population.walk_where_thin` moves. The fewer they are, the further each goes.
_WALKING_SHARE = 1 / 16
#: The evaluations that `Population.walk_where_thin` may make, for each member of the whole population.
_WALK_EVALUATIONS = 2
#: The share of the random-walk steps that are taken on the `LogScale`, where that scale can straighten a ridge.
_LOG_SHARE = 0.4
#: After this many steps, the walk's directions are chosen again from where its members now are.
_STEPS_FOR_DIRECTIONS = 8


def resampled(weights: np.ndarray, count: int, offset: float = 0.5) -> np.ndarray:
    """(count,): row indexes by systematic resampling. The weights need not sum to 1, and `offset` is in (0, 1]."""
    ends = np.cumsum(weights)
    return np.searchsorted(ends, (np.arange(count) + offset) * ends[-1] / count)


def _truncated_log_weights(gaps: np.ndarray, rise: np.ndarray | float) -> np.ndarray:
    """The log weights −rise × gap after a rise of the power, where a gap is a high log ratio minus a member's.

    The weights of n members are truncated at max(√n / 5, 1) (after Ionides 2008), or one member could take over the
    population.
    """
    return np.minimum(-rise * gaps, max(math.log(math.sqrt(len(gaps)) / 5), 0))


def _next_rise(gaps: np.ndarray, limit: float) -> float:
    """The largest candidate rise of the power, up to `limit`, that keeps `_KEPT_SHARE` of the effective sample."""
    rises = np.minimum(_RISES / max(np.median(gaps), 1 / _RISES[-1]), limit)
    with np.errstate(over="ignore"):
        weights = np.exp(_truncated_log_weights(gaps, rises[:, None]))
    is_even = weights.sum(axis=1) ** 2 >= _KEPT_SHARE * len(gaps) * (weights**2).sum(axis=1)
    return float(rises[is_even].max(initial=rises[0]))


class Population:
    """The equally weighted members of an SMC sampler. They begin as draws `z` from the reference.

    `z` is (member, coordinate), `log_target` and `log_reference` are (member,), and `power` is β.
    """

    def __init__(
        self,
        target: LogDensity,
        reference: LogDensity,
        z: np.ndarray,
        rng: np.random.Generator,
        parameters: Parameters | None = None,
    ) -> None:
        """If `parameters` are given, some steps of the random walk are taken on their `LogScale`."""
        self._target = target
        self._reference = reference
        self._rng = rng
        self._log_scale = LogScale(parameters) if parameters else None
        self.z = z.copy()
        self.log_target = target(z)
        self.log_reference = reference(z)
        self.evaluations = len(z)
        self.power = 0.0
        # The log of the tempered density's normalising constant over the reference's. With the prior as reference, it
        # ends as the log marginal likelihood.
        self.log_marginal_likelihood = 0.0

    @property
    def is_alive(self) -> bool:
        """Whether the target is positive at any member."""
        return bool((self.log_target > -np.inf).any())

    @property
    def log_ratios(self) -> np.ndarray:
        """(member,): log(target / reference)."""
        with np.errstate(invalid="ignore"):
            return np.where(self.log_target > -np.inf, self.log_target - self.log_reference, -np.inf)

    def raise_power(self) -> None:
        """Raise β by one adaptive step, update `log_marginal_likelihood`, and resample."""
        alive = np.flatnonzero(self.log_target > -np.inf)
        high = np.quantile(self.log_ratios[alive], 0.95, method="higher")
        gaps = high - self.log_ratios[alive]
        rise = _next_rise(gaps, 1 - self.power)
        log_weights = _truncated_log_weights(gaps, rise)
        self.log_marginal_likelihood += rise * high + logsumexp(log_weights) - math.log(len(self.z))
        self.power = 1.0 if rise == 1 - self.power else self.power + rise
        rows = alive[resampled(softmax(log_weights), len(self.z), self._rng.uniform(1e-9, 1))]
        self.z = self.z[rows]
        self.log_target = self.log_target[rows]
        self.log_reference = self.log_reference[rows]

    def estimate_again(self) -> float:
        """Estimate a noisy target anew at each member, so that no member dominates through one overestimate.

        Returns the median absolute change of the log estimates, which is about their sd.
        """
        old = self.log_target
        self.log_target = self._target(self.z)
        with np.errstate(invalid="ignore"):
            changes = np.nan_to_num(np.abs(self.log_target - old), nan=1e300)
            return float(np.quantile(changes, 0.5, method="lower"))

    def _tempered(self, log_target: np.ndarray, log_reference: np.ndarray) -> np.ndarray:
        return log_target if self.power == 1 else self.power * log_target + (1 - self.power) * log_reference

    def _accept_or_reject(
        self, rows: np.ndarray, z: np.ndarray, log_hastings: np.ndarray | float = 0.0, lowest_ratio: float = -math.inf
    ) -> np.ndarray:
        """Accept or reject the proposals `z` for the members in `rows`. Returns the rows that moved.

        `log_hastings` is log(q(current | z) / q(z | current)). A proposal whose log(target / reference) is below
        `lowest_ratio` is rejected.
        """
        log_target = self._target(z)
        log_reference = self._reference(z)
        self.evaluations += len(z)
        with np.errstate(invalid="ignore"):
            current = self._tempered(self.log_target[rows], self.log_reference[rows])
            log_chances = self._tempered(log_target, log_reference) - current + log_hastings
            accepted = -self._rng.standard_exponential(len(z)) < log_chances
            accepted &= ~(log_target - log_reference < lowest_ratio)
        moved = rows[accepted]
        self.z[moved] = z[accepted]
        self.log_target[moved] = log_target[accepted]
        self.log_reference[moved] = log_reference[accepted]
        return moved

    def _steps(self, rows: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Random-walk proposals (row, coordinate) for the members in `rows`, and their log Hastings ratios (row,)."""
        z = np.empty_like(self.z[rows])
        log_ratios = np.zeros(len(rows))
        step_rows(directions, int(self._rng.integers(2**63)), np.zeros(1, np.uint64), self.z[rows], z)
        if self._log_scale and self._log_scale.straightens:
            on_logs = self._rng.random(len(rows)) < _LOG_SHARE
            z[on_logs], log_ratios[on_logs] = self._log_scale.steps(self.z[rows[on_logs]], self.z, self._rng)
        return z, log_ratios

    def move(self, proposal: ProposalRecord, most: int) -> None:
        """Give every member an independence proposal and then a random-walk step, up to `most` times.

        It stops early once most members have accepted an independence proposal.
        """
        mixture = new_mixture(**proposal)
        rows = np.arange(len(self.z))
        is_unmoved = np.ones(len(self.z), bool)
        for _ in range(most):
            z, at_draws = mixture_draws(mixture, len(rows), int(self._rng.integers(2**63)))
            is_unmoved[self._accept_or_reject(rows, z, mixture_density(mixture, self.z) - at_draws)] = False
            self._accept_or_reject(rows, *self._steps(rows, mixture.directions))
            if is_unmoved.mean() < _UNMOVED_SHARE:
                break

    def walk_where_thin(self, directions: Callable[[np.ndarray], np.ndarray]) -> None:
        """Take many random-walk steps with the few members at which target / reference is highest.

        `directions` gives the walk's directions from those members' positions. They stay within the region where the
        ratio is that high, so the target remains invariant. A long ridge takes many steps to follow, and only these
        members have to take them.
        """
        count = BATCH // 2 * math.ceil(_WALKING_SHARE * len(self.z) / (BATCH // 2))
        rows = np.argsort(-self.log_ratios, kind="stable")[:count]
        lowest = self.log_ratios[rows[-1]]
        for step in range(_WALK_EVALUATIONS * len(self.z) // count):
            if step % _STEPS_FOR_DIRECTIONS == 0:
                along = directions(self.z[rows])
            self._accept_or_reject(rows, *self._steps(rows, along), lowest_ratio=lowest)


def drawn_from(
    reference: ProposalRecord,
    count: int,
    target: LogDensity,
    rng: np.random.Generator,
    parameters: Parameters | None = None,
) -> Population:
    """A population of `count` draws from the mixture `reference`, at the power 0."""
    mixture = new_mixture(**reference)
    z = mixture_draws(mixture, count, int(rng.integers(2**63)))[0]
    return Population(target, lambda z: mixture_density(mixture, z), z, rng, parameters)


def temper(population: Population, fit: Fitter) -> None:
    """Raise the population's power to 1, with a move after each step but the last. It must be alive."""
    if not population.z.shape[1]:
        return
    population.raise_power()
    while population.power < 1:
        population.move(fit(population.z), most=1)
        population.raise_power()
