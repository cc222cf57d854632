"""The warm-up's second half: populations on the chains' own target, which give their proposal and their starts.

In each stage a new population is drawn from the proposal, tempered to the target, and moved. The members at which the
proposal is thinnest walk on, and so follow a ridge to its end. Then the proposal is fitted again. The first is a
mixture of all that the search has found. A stage tries the last fit on new points, and so predicts its chain.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ismcmc.base.errors import RunError
from ismcmc.base.special import logsumexp, softmax
from ismcmc.inference.modes import Mode, nearest
from ismcmc.models.parameters.vector import Parameters
from ismcmc.phase1.density import LogDensity
from ismcmc.phase1.proposal.directions import walk_directions
from ismcmc.phase1.proposal.mixtures import about_modes, fit_proposal, joined, with_directions, with_wide_densities
from ismcmc.phase1.scale import constrained, new_scale
from ismcmc.phase1.warmup.monitor import Monitor
from ismcmc.phase1.warmup.search import SearchResult
from ismcmc.phase1.warmup.smc import BATCH, Fitter, drawn_from, resampled, temper
from ismcmc.phase1.warmup.umbrella import NO_UMBRELLA, Umbrella, umbrella_for
from ismcmc.storage.records import ProposalRecord

_TAIL_SHARE, _MOST_TAILS = 0.06, 6  # of the components from the search's lower powers
_MEMBERS_FOR_A_PARAMETER, _MOST_COUNTED_MODES, _FEWEST_MEMBERS = 16, 4, 144  # of the first stage, for each mode
_FIRST_SHARE = 1 / 12  # its members over the fewest evaluations, which two stages then about reach
_GROWTH = 1.5  # from each stage to the next
_MOST_MOVES = 2  # of the whole population in a stage
_EVALUATIONS_FOR_A_MEMBER = 8  # about, in a stage
_LEAST_WORK = 3e7  # worth spending in any case, since a small sample sees no tails
_FEWEST_FOR_A_PARAMETER = 1000  # the most evaluations for that reason
_MOST_EVALUATIONS, _MOST_FOR_A_PARAMETER = 200_000, 8000  # their sum ends the stages, however poor the proposal
_WORTH_OF_AN_ITERATION = 2  # evaluations for each that the chains would waste, as an iteration may be weighted too
_WEIGHTING_SHARE = 0.1  # or this share of the work of weighting it, if that is more
_THOROUGH_WORTH, _SPARE_WORK = 6, 5e9  # up to this work, more: the rare parts of an awkward shape take long to find
_BEST_TIME = 1.5  # the autocorrelation time that a good proposal has, with its wide components
_LONGEST_STAY = 1000.0  # iterations


def _autocorrelation_times(leaving_chances: np.ndarray) -> np.ndarray:
    """A state that is left with the chance a adds about 2 / a − 1 to an autocorrelation time."""
    return 2 / np.maximum(leaving_chances, 1 / _LONGEST_STAY) - 1


class Stage(NamedTuple):
    """A log weight is the log of target / proposal."""

    draw_log_weights: np.ndarray  # at draws from the proposal
    members: np.ndarray  # draws of z from the target under the umbrella
    log_weights: np.ndarray  # at the members
    umbrella: Umbrella
    evaluations: int

    @property
    def masses(self) -> np.ndarray:
        """Of the members, under the target itself."""
        return softmax(-self.umbrella.log_factor(self.members))

    @property
    def sample(self) -> np.ndarray:
        """Draws of z from the target itself."""
        return self.members[resampled(self.masses, len(self.members))]

    @property
    def leaving_chances(self) -> np.ndarray:
        """For each member, with its weight w: the chance E min(1, w′ / w) that an independence proposal is accepted."""
        draws = np.sort(self.draw_log_weights)
        below = np.searchsorted(draws, self.log_weights)
        log_sums = np.append(-np.inf, np.logaddexp.accumulate(draws))[below]
        return (np.exp(log_sums - self.log_weights) + len(draws) - below) / len(draws)

    @property
    def _times(self) -> np.ndarray:
        return _autocorrelation_times(self.leaving_chances)

    @property
    def typical_time(self) -> float:
        """The autocorrelation time of an independence sampler, for a function that is unrelated to the weights."""
        return float(self.masses @ self._times)

    def thinned(self, steps: int) -> tuple[float, float]:
        """The acceptance rate and the `typical_time` of a chain that is recorded after every so many steps."""
        chances = 1 - (1 - self.leaving_chances) ** steps
        return float(self.masses @ chances), float(self.masses @ _autocorrelation_times(chances))

    @np.errstate(all="ignore")  # under a prior that reaches the end of floating point
    def longest_time(self, parameters: Parameters) -> float:
        """The same for the slowest parameter, whose far values may be just those at which the chain sticks."""
        theta = constrained(new_scale(parameters), self.members)[0]
        masses = self.masses[:, None]
        variances = masses * (theta - (masses * theta).sum(axis=0)) ** 2
        times = (variances * self._times[:, None]).sum(axis=0) / variances.sum(axis=0)
        return float(np.nanmax(np.append(times, self.typical_time)))

    @property
    def log_evidence(self) -> float:
        """Of the target, by importance sampling."""
        return float(logsumexp(self.draw_log_weights)) - math.log(len(self.members))

    @property
    def log_evidence_error(self) -> float:
        """The weights' variance is measured at the members too, since the draws may miss the largest."""
        count = len(self.members)
        at_draws = logsumexp(2 * (self.draw_log_weights - self.log_evidence)) - math.log(count)
        at_members = logsumexp(np.log(self.masses) + self.log_weights - self.log_evidence)
        return math.sqrt(math.expm1(np.clip(max(at_draws, at_members), 0, 100)) / count)


class Budget(NamedTuple):
    """The stages end once they have cost about what a better proposal could save."""

    work: float  # of one evaluation
    target_ess: int
    effort: float = 1.0
    noise_time: float = 1.0  # the factor of the autocorrelation time that no proposal can remove
    weighting_work: float = 0.0  # of one state in Phase 2, where that is known to be large

    def fewest_evaluations(self, size: int) -> float:
        return min(_LEAST_WORK / self.work, _FEWEST_FOR_A_PARAMETER * size)

    def _wasted(self, autocorrelation_time: float) -> float:
        """Iterations, beside a chain with a good proposal."""
        return (autocorrelation_time / self.noise_time - _BEST_TIME) * self.target_ess

    def evaluations(self, size: int, times: Sequence[float]) -> float:
        """`times` are the autocorrelation times of the stages so far, but for the first, whose proposal is no fit."""
        worth = max(_WORTH_OF_AN_ITERATION, _WEIGHTING_SHARE * self.weighting_work / self.work)
        worth *= self._wasted(times[-1])
        # One stage can miss a thin arm by luck and look good, so where there is time, the one before has to agree.
        thorough = min(_THOROUGH_WORTH * self._wasted(max(times[-2:])), _SPARE_WORK / self.work)
        wanted = max(worth, thorough, self.fewest_evaluations(size))
        return self.effort * min(wanted, _MOST_EVALUATIONS + _MOST_FOR_A_PARAMETER * size)


class Adapted(NamedTuple):
    proposal: ProposalRecord
    stages: list[Stage]


def _with_tails(mixture: ProposalRecord, tempered: Sequence[Mode]) -> ProposalRecord:
    """A tempered posterior is wide wherever the posterior has a long tail, so it bounds posterior / proposal."""
    if not tempered:
        return mixture
    chosen = np.unique(np.linspace(0, len(tempered) - 1, _MOST_TAILS).round().astype(int))
    return with_wide_densities(mixture, [tempered[i] for i in chosen], _TAIL_SHARE)


def reference_mixture(found: SearchResult) -> ProposalRecord:
    """All that the search knows of the posterior."""
    return _with_tails(joined([about_modes(found.modes), *found.fits], np.ones(1 + len(found.fits))), found.tempered)


def proposal_fitter(found: SearchResult, is_bounded: np.ndarray, rng: np.random.Generator) -> Fitter:
    def fit(sample: np.ndarray) -> ProposalRecord:
        mixture = _with_tails(fit_proposal(sample, found.modes, rng), found.tempered)
        return with_directions(mixture, sample, found.modes, is_bounded, rng)

    return fit


def _stage(
    target: LogDensity,
    umbrella: Umbrella,
    proposal: ProposalRecord,
    count: int,
    found: SearchResult,
    parameters: Parameters,
    rng: np.random.Generator,
) -> Stage:
    is_bounded = parameters.is_bounded
    population = drawn_from(proposal, count, lambda z: target(z) + umbrella.log_factor(z), rng, parameters)
    if not population.is_alive:
        raise RunError("No chain can start: every particle died in all the filters near the mode. Use more particles.")
    draw_log_weights = population.log_ratios - umbrella.log_factor(population.z)
    temper(population, proposal_fitter(found, is_bounded, rng))

    def directions(z: np.ndarray) -> np.ndarray:
        return walk_directions(z, nearest(found.modes, z), is_bounded, rng)

    population.move(proposal | {"directions": directions(population.z).tolist()}, _MOST_MOVES)
    population.walk_where_thin(directions)
    log_weights = population.log_ratios - umbrella.log_factor(population.z)
    return Stage(draw_log_weights, population.z, log_weights, umbrella, population.evaluations)


def adapt(
    target: LogDensity,
    found: SearchResult,
    parameters: Parameters,
    budget: Budget,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Adapted:
    is_bounded = parameters.is_bounded
    size = len(parameters.free)
    fit = proposal_fitter(found, is_bounded, rng)
    count = max(
        _MEMBERS_FOR_A_PARAMETER * size * min(len(found.modes), _MOST_COUNTED_MODES),
        _FIRST_SHARE * budget.fewest_evaluations(size),
        _FEWEST_MEMBERS,
    )
    proposal = reference_mixture(found)
    umbrella = NO_UMBRELLA
    stages = list[Stage]()
    times: list[float] = []
    while True:
        monitor.begin(f"fitting the proposal, stage {len(stages) + 1}", _EVALUATIONS_FOR_A_MEMBER * count)
        stages.append(_stage(target, umbrella, proposal, BATCH * math.ceil(count / BATCH), found, parameters, rng))
        recent = stages[-max(len(stages) // 2, 2) :]
        umbrella = umbrella_for(np.vstack([stage.sample for stage in recent]), is_bounded)
        proposal = fit(np.vstack([stage.umbrella.thinned(stage.members, umbrella, rng) for stage in recent]))
        spent = sum(stage.evaluations for stage in stages)
        # On a noisy target a chain sticks at lucky estimates, and which parameter they seem to slow is chance.
        times.append(stages[-1].typical_time if budget.noise_time > 1 else stages[-1].longest_time(parameters))
        if monitor.is_short_of_time() or (len(stages) > 1 and spent >= budget.evaluations(size, times[1:])):
            return Adapted(proposal, stages)
        count *= _GROWTH
