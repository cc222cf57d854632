"""The warm-up's second half: fitting the chains' proposal to SMC populations on the chains' own target.

In each stage a new population is drawn from the proposal, tempered to the target, and moved. The members at which
proposal / target is lowest take further random-walk steps, and so follow a ridge to its end. Then the proposal is
fitted again. The first proposal is a mixture of all that the search has found. Each stage tries the previous fit on new
points, and so predicts how a chain with that proposal would mix.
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

#: The share of the proposal for wide components from the search's lower powers. They guard the tails, but their draws
#: are mostly rejected.
_TAIL_SHARE = 0.06
#: The most such components. Each adds to the cost of the proposal's density.
_MOST_TAILS = 6
#: The first stage has this many members for each parameter and mode, counting at most `_MOST_COUNTED_MODES` modes, and
#: at least `_FEWEST_MEMBERS` in all. More members give a better first fit for more evaluations.
_MEMBERS_FOR_A_PARAMETER = 16
_MOST_COUNTED_MODES = 4
_FEWEST_MEMBERS = 144
#: The first stage also has at least this share of `Budget.fewest_evaluations` as members, so that two stages about
#: reach that number.
_FIRST_SHARE = 1 / 12
#: The factor by which the population grows from each stage to the next.
_GROWTH = 1.5
#: The most moves of the whole population at the end of a stage.
_MOST_MOVES = 2
#: Roughly the evaluations that a stage makes for each member. Only the progress display uses it.
_EVALUATIONS_FOR_A_MEMBER = 8
#: This much work is spent even on a good proposal, since a small sample does not see the tails.
_LEAST_WORK = 3e7
#: But `_LEAST_WORK` calls for no more than this many evaluations for each parameter.
_FEWEST_FOR_A_PARAMETER = 1000
#: However poor the proposal, the stages end after this many evaluations plus `_MOST_FOR_A_PARAMETER` for each
#: parameter.
_MOST_EVALUATIONS = 200_000
_MOST_FOR_A_PARAMETER = 8000
#: The evaluations worth spending to save the chains one iteration. It is over 1 since Phase 2 may weight that iteration
#: too.
_WORTH_OF_AN_ITERATION = 2
#: Saving an iteration is instead worth this share of the work of weighting it, if that is more.
_WEIGHTING_SHARE = 0.1
#: It is worth this many evaluations while their work stays below `_THOROUGH_WORK` (about 5 s of a core), because the
#: rare parts of an awkward posterior take long to find.
_THOROUGH_WORTH = 6
_THOROUGH_WORK = 5e9
#: The autocorrelation time of a good proposal. It is over 1 because of the wide components.
_BEST_TIME = 1.5
#: The cap on a predicted holding time, in iterations, which keeps the autocorrelation times finite.
_LONGEST_STAY = 1000.0


def _autocorrelation_times(leaving_chances: np.ndarray) -> np.ndarray:
    """2 / a − 1 for each chance a: the autocorrelation time of a chain that moves with that chance at each step."""
    return 2 / np.maximum(leaving_chances, 1 / _LONGEST_STAY) - 1


class Stage(NamedTuple):
    """The outcome of one stage, and what it predicts of a chain. A log weight is log(target / proposal)."""

    draw_log_weights: np.ndarray  # (draw,): at the initial draws from the proposal
    members: np.ndarray  # (member, coordinate): draws of z from the target times the umbrella's factor
    log_weights: np.ndarray  # (member,): at the members
    umbrella: Umbrella
    evaluations: int

    @property
    def masses(self) -> np.ndarray:
        """(member,): normalised weights that undo the umbrella, so that the members represent the target itself."""
        return softmax(-self.umbrella.log_factor(self.members))

    @property
    def sample(self) -> np.ndarray:
        """(member, coordinate): equally weighted draws of z from the target itself."""
        return self.members[resampled(self.masses, len(self.members))]

    @property
    def leaving_chances(self) -> np.ndarray:
        """(member,): the chance E min(1, w′ / w) that an independence proposal is accepted from each member.

        Here w is the member's weight, and w′ that of a draw from the proposal.
        """
        draws = np.sort(self.draw_log_weights)
        below = np.searchsorted(draws, self.log_weights)
        log_sums = np.append(-np.inf, np.logaddexp.accumulate(draws))[below]
        return (np.exp(log_sums - self.log_weights) + len(draws) - below) / len(draws)

    @property
    def _member_times(self) -> np.ndarray:
        return _autocorrelation_times(self.leaving_chances)

    @property
    def typical_time(self) -> float:
        """The autocorrelation time of an independence sampler, for a function that is unrelated to the weights."""
        return float(self.masses @ self._member_times)

    def thinned(self, steps: int) -> tuple[float, float]:
        """The acceptance rate and the `typical_time` of a chain that is recorded after every so many steps."""
        chances = 1 - (1 - self.leaving_chances) ** steps
        return float(self.masses @ chances), float(self.masses @ _autocorrelation_times(chances))

    @np.errstate(all="ignore")  # under a prior that reaches the end of floating point
    def longest_time(self, parameters: Parameters) -> float:
        """The autocorrelation time of the slowest parameter, and at least `typical_time`.

        Each member counts by its share of the parameter's variance, since the chain may stick at just the far values.
        """
        theta = constrained(new_scale(parameters), self.members)[0]
        masses = self.masses[:, None]
        variances = masses * (theta - (masses * theta).sum(axis=0)) ** 2
        times = (variances * self._member_times[:, None]).sum(axis=0) / variances.sum(axis=0)
        return float(np.nanmax(np.append(times, self.typical_time)))

    @property
    def log_marginal_likelihood(self) -> float:
        """The log of the target's integral (its marginal likelihood), by importance sampling from the proposal."""
        return float(logsumexp(self.draw_log_weights)) - math.log(len(self.members))

    @property
    def log_marginal_likelihood_error(self) -> float:
        """The standard error of `log_marginal_likelihood`.

        The weights' second moment is estimated both at the draws and at the members, and the larger estimate is used,
        since the draws may miss the largest weights.
        """
        count = len(self.members)
        at_draws = logsumexp(2 * (self.draw_log_weights - self.log_marginal_likelihood)) - math.log(count)
        at_members = logsumexp(np.log(self.masses) + self.log_weights - self.log_marginal_likelihood)
        return math.sqrt(math.expm1(np.clip(max(at_draws, at_members), 0, 100)) / count)


class Budget(NamedTuple):
    """When the stages end: once they have cost about what a better proposal could save."""

    work: float  # of one evaluation
    target_ess: int
    effort: float = 1.0
    noise_time: float = 1.0  # the factor of the autocorrelation time that no proposal can remove
    weighting_work: float = 0.0  # of one accepted draw in Phase 2, where that is known to be large

    def fewest_evaluations(self, size: int) -> float:
        """The evaluations to make however good the proposal is, for `size` parameters."""
        return min(_LEAST_WORK / self.work, _FEWEST_FOR_A_PARAMETER * size)

    def _wasted_iterations(self, autocorrelation_time: float) -> float:
        """The iterations that the chains would need beyond those of chains with a good proposal."""
        return (autocorrelation_time / self.noise_time - _BEST_TIME) * self.target_ess

    def evaluations(self, size: int, times: Sequence[float]) -> float:
        """The total number of evaluations after which the stages should end.

        `times` has the autocorrelation time of each stage so far except the first, whose proposal was not fitted.
        """
        worth = max(_WORTH_OF_AN_ITERATION, _WEIGHTING_SHARE * self.weighting_work / self.work)
        worth *= self._wasted_iterations(times[-1])
        # One stage can miss a narrow branch of the posterior by chance and look good. So where the work is affordable,
        # the worse of the last two stages counts.
        thorough = min(_THOROUGH_WORTH * self._wasted_iterations(max(times[-2:])), _THOROUGH_WORK / self.work)
        wanted = max(worth, thorough, self.fewest_evaluations(size))
        return self.effort * min(wanted, _MOST_EVALUATIONS + _MOST_FOR_A_PARAMETER * size)


class Adapted(NamedTuple):
    """The final proposal, and the stages that led to it."""

    proposal: ProposalRecord
    stages: list[Stage]


def _with_tails(mixture: ProposalRecord, tempered: Sequence[Mode]) -> ProposalRecord:
    """The mixture with wide components at some of the search's tempered posteriors.

    A tempered posterior is wide wherever the posterior has a long tail, so these bound posterior / proposal.
    """
    if not tempered:
        return mixture
    chosen = np.unique(np.linspace(0, len(tempered) - 1, _MOST_TAILS).round().astype(int))
    return with_wide_densities(mixture, [tempered[i] for i in chosen], _TAIL_SHARE)


def reference_mixture(found: SearchResult) -> ProposalRecord:
    """A mixture of all that the search has found: the modes' normal laws, its fits and its tempered posteriors."""
    return _with_tails(joined([about_modes(found.modes), *found.fits], np.ones(1 + len(found.fits))), found.tempered)


def proposal_fitter(found: SearchResult, is_bounded: np.ndarray, rng: np.random.Generator) -> Fitter:
    """A function that fits a proposal, with wide components and the walk's directions, to a sample of z."""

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
    """Draw `count` members from the proposal, temper them to the target times the umbrella, and move them."""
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
    """Run stages until the budget is spent. Returns the proposal fitted after the last, and all the stages."""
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
        # The fit uses the later half of the stages, and at least two, each thinned to match the new umbrella.
        recent = stages[-max(len(stages) // 2, 2) :]
        umbrella = umbrella_for(np.vstack([stage.sample for stage in recent]), is_bounded)
        proposal = fit(np.vstack([stage.umbrella.thinned(stage.members, umbrella, rng) for stage in recent]))
        spent = sum(stage.evaluations for stage in stages)
        if budget.noise_time > 1:
            # On a noisy target a chain sticks at overestimates, so which parameter looks slowest is mere chance.
            times.append(stages[-1].typical_time)
        else:
            times.append(stages[-1].longest_time(parameters))
        if monitor.is_short_of_time() or (len(stages) > 1 and spent >= budget.evaluations(size, times[1:])):
            return Adapted(proposal, stages)
        count *= _GROWTH
