"""The warm-up's second half: populations on the chains' own target, which give their proposal and their starts.

In each stage a new population is drawn from the proposal, tempered to the target, and moved by a random walk, which
takes members to where the proposal is too thin. Then the proposal is fitted again. The first is a mixture of all that
the search has found. A stage tries the last fit on new points, which tells how long the chains would have to be.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ismcmc.base.errors import RunError
from ismcmc.base.special import logsumexp, softmax
from ismcmc.inference.modes import Mode, nearest
from ismcmc.phase1.density import LogDensity
from ismcmc.phase1.directions import walk_directions
from ismcmc.phase1.mixtures import Record, about_modes, fit_proposal, joined, t_density, with_directions
from ismcmc.phase1.search import Found
from ismcmc.phase1.smc import BATCH, Fitter, drawn_from, resampled, temper
from ismcmc.phase1.umbrella import NO_UMBRELLA, Umbrella, umbrella_for

_TAIL_SHARE, _TAIL_DF, _MOST_TAILS = 0.06, 4, 6  # of the components from the search's lower powers
_MEMBERS_FOR_A_PARAMETER, _MOST_COUNTED_MODES, _FEWEST_MEMBERS = 16, 4, 144  # of the first stage, for each mode
_FIRST_SHARE = 1 / 12  # its members over the fewest evaluations, which two stages then about reach
_GROWTH = 1.5  # from each stage to the next
_MOST_MOVES, _WALKS = 2, 2  # independence proposals in a stage, and steps of the walk after each
_LEAST_WORK = 3e7  # worth spending in any case, since a small sample sees no tails
_EVALUATIONS_FOR_A_PARAMETER = (1000, 16_000)  # the most for that reason, and the most for any
_EVALUATIONS_FOR_AN_ITERATION = 4  # that the chains would waste. An iteration costs more, as it may be weighted
_BEST_TIME = 1.5  # the autocorrelation time that a good proposal has, with its wide components
_USUAL_TIME, _SPARE_WORK = 1 / 3, 4e9  # for each parameter; and the work that a longer time may call for
_LONGEST_STAY = 1000.0  # iterations


class Stage(NamedTuple):
    """A log weight is the log of target / proposal."""

    draws: np.ndarray  # from the proposal
    log_weights: np.ndarray
    members: np.ndarray  # draws from the target
    member_log_weights: np.ndarray
    spread_members: np.ndarray  # draws from the target under the umbrella
    umbrella: Umbrella
    evaluations: int

    @property
    def leaving_chances(self) -> np.ndarray:
        """For each member, with its weight w: the chance E min(1, w′ / w) that an independence proposal is accepted."""
        draws = np.sort(self.log_weights)
        below = np.searchsorted(draws, self.member_log_weights)
        log_sums = np.append(-np.inf, np.logaddexp.accumulate(draws))[below]
        return (np.exp(log_sums - self.member_log_weights) + len(draws) - below) / len(draws)

    @property
    def autocorrelation_time(self) -> float:
        """Of an independence sampler with this proposal, about."""
        return float(np.mean(2 / np.maximum(self.leaving_chances, 1 / _LONGEST_STAY) - 1))

    @property
    def log_evidence(self) -> float:
        """Of the target, by importance sampling."""
        return float(logsumexp(self.log_weights)) - math.log(len(self.draws))

    @property
    def log_evidence_error(self) -> float:
        """The weights' variance is measured at the members too, since the draws may miss the largest."""
        at_draws = logsumexp(2 * (self.log_weights - self.log_evidence))
        at_members = logsumexp(self.member_log_weights - self.log_evidence)
        log_mean_square = max(at_draws, at_members) - math.log(len(self.draws))
        return math.sqrt(math.expm1(np.clip(log_mean_square, 0, 100)) / len(self.draws))


class Budget(NamedTuple):
    """The stages end once they have cost about what a better proposal could save."""

    work: float  # of one evaluation
    target_ess: int
    effort: float = 1.0
    noise_time: float = 1.0  # the factor of the autocorrelation time that no proposal can remove

    def fewest_evaluations(self, size: int) -> float:
        return min(_LEAST_WORK / self.work, _EVALUATIONS_FOR_A_PARAMETER[0] * size)

    def evaluations(self, size: int, autocorrelation_time: float) -> float:
        own_time = autocorrelation_time / self.noise_time
        usual = _EVALUATIONS_FOR_AN_ITERATION * (own_time - _BEST_TIME) * self.target_ess
        # A time that is long for the dimension tells of an awkward shape, whose rare parts take more to find.
        thorough = min(usual * own_time / (_USUAL_TIME * size), _SPARE_WORK / self.work)
        wanted = max(usual, thorough, self.fewest_evaluations(size))
        return self.effort * min(wanted, _EVALUATIONS_FOR_A_PARAMETER[1] * size)


class Adapted(NamedTuple):
    proposal: Record
    stages: list[Stage]


def _with_tails(mixture: Record, tempered: Sequence[Mode]) -> Record:
    """A tempered posterior is wide wherever the posterior has a long tail, so it bounds posterior / proposal."""
    if not tempered:
        return mixture
    chosen = np.unique(np.linspace(0, len(tempered) - 1, _MOST_TAILS).round().astype(int))
    tails = [t_density(tempered[i].z, tempered[i].factor, _TAIL_DF) for i in chosen]
    return joined([mixture, *tails], [1 - _TAIL_SHARE, *[_TAIL_SHARE / len(tails)] * len(tails)])


def reference_mixture(found: Found) -> Record:
    """All that the search knows of the posterior."""
    return _with_tails(joined([about_modes(found.modes), *found.fits], np.ones(1 + len(found.fits))), found.tempered)


def proposal_fitter(found: Found, is_bounded: np.ndarray, rng: np.random.Generator) -> Fitter:
    def fit(sample: np.ndarray) -> Record:
        mixture = _with_tails(fit_proposal(sample, found.modes, rng), found.tempered)
        return with_directions(mixture, sample, found.modes, is_bounded, rng)

    return fit


def _stage(
    target: LogDensity,
    umbrella: Umbrella,
    proposal: Record,
    count: int,
    found: Found,
    is_bounded: np.ndarray,
    rng: np.random.Generator,
) -> Stage:
    population = drawn_from(proposal, count, lambda z: target(z) + umbrella.log_factor(z), rng)
    if not population.is_alive:
        raise RunError("No chain can start: every particle died in all the filters near the mode. Use more particles.")
    draws, log_weights = population.z, population.log_ratios - umbrella.log_factor(population.z)
    temper(population, proposal_fitter(found, is_bounded, rng))
    directions = walk_directions(population.z, nearest(found.modes, population.z), is_bounded, rng)
    population.move(proposal | {"directions": directions}, _MOST_MOVES, _WALKS)
    log_factors = umbrella.log_factor(population.z)
    rows = resampled(softmax(-log_factors), count)
    return Stage(
        draws,
        log_weights,
        population.z[rows],
        (population.log_ratios - log_factors)[rows],
        population.z,
        umbrella,
        population.evaluations,
    )


def adapt(
    target: LogDensity,
    found: Found,
    is_bounded: np.ndarray,
    budget: Budget,
    rng: np.random.Generator,
    tell: Callable[[str], None],
) -> Adapted:
    size, fit = len(is_bounded), proposal_fitter(found, is_bounded, rng)
    count = max(
        _MEMBERS_FOR_A_PARAMETER * size * min(len(found.modes), _MOST_COUNTED_MODES),
        _FIRST_SHARE * budget.fewest_evaluations(size),
        _FEWEST_MEMBERS,
    )
    proposal, umbrella, stages = reference_mixture(found), NO_UMBRELLA, list[Stage]()
    while True:
        tell(f"fitting the proposal, stage {len(stages) + 1}")
        stages.append(_stage(target, umbrella, proposal, BATCH * math.ceil(count / BATCH), found, is_bounded, rng))
        recent = stages[-max(len(stages) // 2, 2) :]
        umbrella = umbrella_for(np.vstack([stage.members for stage in recent]), is_bounded)
        proposal = fit(np.vstack([stage.umbrella.thinned(stage.spread_members, umbrella, rng) for stage in recent]))
        spent = sum(stage.evaluations for stage in stages)
        if len(stages) > 1 and spent >= budget.evaluations(size, stages[-1].autocorrelation_time):
            return Adapted(proposal, stages)
        count *= _GROWTH
