"""The warm-up: find the posterior, fix L_a, and fit the chains' proposal. docs/warm-up.md has the method.

A run calls `WarmUp.search`, `WarmUp.fix_approximation` and `WarmUp.with_proposal`, in that order.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.base.settings import DEFAULT_TARGET_ESS
from ismcmc.base.tasks import Pool
from ismcmc.inference.evaluation import Evaluator, Journal
from ismcmc.inference.interfaces import Inference, UnfitError
from ismcmc.inference.modes import Mode, laplace_mass, nearest, significant_modes, stored_modes
from ismcmc.inference.pilot import tune_chain
from ismcmc.kernels.random.streams import root_key
from ismcmc.phase1.chains.target import ChainPlan, chain_target
from ismcmc.phase1.density import Density, approximate_posterior
from ismcmc.phase1.proposal.densities import CYCLE, NO_MIXTURE, mixture_draws, new_mixture
from ismcmc.phase1.scale import constrained, new_scale, theta_at
from ismcmc.phase1.surrogate.estimates import ExactEstimates
from ismcmc.phase1.warmup.adaptation import Budget, Stage, adapt, reference_mixture
from ismcmc.phase1.warmup.monitor import Monitor
from ismcmc.phase1.warmup.reuse import Earlier, StaleError
from ismcmc.phase1.warmup.search import SearchResult, find_modes
from ismcmc.phase1.warmup.smc import BATCH
from ismcmc.phase1.warmup.surrogate_training import ExactPosterior, SurrogateTrainer, TrainedSurrogate
from ismcmc.phase1.warmup.tails import far_tails, wide_sample
from ismcmc.storage.records import ProposalRecord, Start

#: `phase1.inflation` where none is given and Phase 1's filter can return 0. See `_with_inflation`.
DEFAULT_INFLATION = 0.001
#: The largest share of Phase 1's estimates that may be 0 near the mode, unless `phase1.inflation` is given.
_MOST_ZEROS = 0.03
#: Design points drawn about each mode. More reach further into the tails, and make each pilot slower.
_DESIGN_POINTS = 16
#: The surrogate's design visits up to this many modes even if they are light, since L_a may misjudge their mass.
_MOST_LIGHT_MODES = 8
#: The factor on the search's effort when an earlier run has supplied its modes.
_EFFORT_AFTER_A_RUN = 0.5
#: The effort of the quick searches of `WarmUp.modes` and `WarmUp.heaviest_mode`.
_BRIEF_EFFORT = 0.25
#: The most members of the last population that the store keeps as starting points for the chains.
_MOST_STARTS = 64
#: Pairs of (random-walk steps in a cycle, largest autocorrelation time of the independence proposal alone for which
#: that number is used). The worse the mixture fits, the more of the steps go to the walk.
_WALKS = ((1, 4.5), (3, 100.0), (CYCLE - 2, math.inf))
#: The candidates for the number of steps in an iteration.
_THINNINGS = (1, 2, 4, 8, 16, 32)
#: The largest thinning is chosen whose predicted work is within this factor of the least, because a real chain sticks
#: for longer than a population predicts.
_WORTH_OF_THINNING = 1.1


class LocatedPosterior(NamedTuple):
    """What the warm-up knows before it fits the proposal."""

    start: Start  # the record for the store, with no proposal yet
    inference: Inference  # with L_a anchored at the modes
    found: SearchResult
    estimates: ExactEstimates | None = None  # those to which a surrogate was fitted, if there is one
    weighting_work: float = 0.0  # the work of one exact estimate in the surrogate's last pass; else 0


@dataclass
class WarmUp:
    """The steps of the warm-up, with the seed and the pool that they share.

    Every choice follows from the seed and the likelihoods. So a stopped warm-up can be resumed from a `journal` of
    those likelihoods.
    """

    seed: int
    pool: Pool | None = None
    journal: Journal | None = None
    monitor: Monitor = dataclasses.field(default_factory=Monitor)

    def evaluator(self, inference: Inference) -> Evaluator:
        """An evaluator of likelihoods that uses this warm-up's pool, monitor and journal."""
        return Evaluator(inference, self.pool, self.monitor.advance, self.journal)

    def _rng(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng(root_key(self.seed, purpose) % 2**64)

    def modes(self, inference: Inference, near: list[Mode]) -> list[Mode]:
        """The modes, heaviest first, by a brief search that starts from those in `near`.

        This serves a posterior whose data differ by a few rows from one with known modes. L_a is not anchored anew.
        """
        return find_modes(self.evaluator(inference), self._rng("search"), _BRIEF_EFFORT, near).modes

    def heaviest_mode(self, inference: Inference) -> tuple[Inference, Mode]:
        """The form of the inference that a brief search used, and the heaviest mode that it found under L_a."""
        inference, found, _ = self._search(inference.reduced(), _BRIEF_EFFORT, None)
        return inference, found.modes[0]

    def _search(
        self, inference: Inference, effort: float, earlier: Earlier | None
    ) -> tuple[Inference, SearchResult, np.ndarray]:
        """Returns the inference, the search's result, and (point, coordinate) design points about the modes.

        If the inference is numerically unsound at any of those points, the search is repeated with a more stable form.
        """
        evaluator = self.evaluator(inference)
        rng = self._rng("search")
        found = find_modes(evaluator, rng, effort, earlier.modes if earlier else (), self.monitor)
        size = len(inference.model.parameters.free)
        mode_points = np.array([mode.z for mode in found.modes]).reshape(len(found.modes), size)
        points = mode_points[:1]
        if mode_points.size and (inference.traits.has_gaussian_states or inference.traits.fewest_particles):
            points = _design_points(approximate_posterior(evaluator, rng, searching=True), found, rng)
        if more_stable := inference.more_stable(theta_at(inference, mode_points), theta_at(inference, points)):
            if earlier:
                raise StaleError("the new data need another form of the approximation")
            return self._search(more_stable, effort, None)
        if not found.modes:
            if inference.traits.has_fallback:
                raise UnfitError("it is 0 or not a number at every value of the parameters that was tried")
            raise InputError(
                "The approximate likelihood is 0 or not a number at every value of the parameters that was tried. "
                "Check that the model can produce these data; with a particle filter in Phase 1, every particle "
                "died, so raise phase1.particles."
            )
        return inference, found, points

    def _trainer(self, inference: Inference, modes: list[Mode], exact: ExactPosterior) -> SurrogateTrainer:
        rng = self._rng("learning")
        posterior = approximate_posterior(self.evaluator(inference), rng, searching=False)
        return SurrogateTrainer(
            posterior, exact, modes[: max(len(significant_modes(modes)), _MOST_LIGHT_MODES)], rng, self.monitor
        )

    def _located(self, inference: Inference, found: SearchResult, points: np.ndarray) -> LocatedPosterior:
        """Build the `Start` record. `points` is (point, coordinate): the design points on z, the highest first."""
        theta = theta_at(inference, points).tolist()
        found = found._replace(modes=significant_modes(found.modes))
        start = Start(
            mode=theta[0],
            z=points[0].tolist(),
            factor=found.modes[0].factor.tolist(),
            log_inflation=None,
            particles=0,
            noise_sd=None,
            modes=[mode.record() for mode in found.modes],
            design_points=theta,
        )
        return LocatedPosterior(start, inference, found)

    def _with_surrogate(self, inference: Inference, found: SearchResult, trained: TrainedSurrogate) -> LocatedPosterior:
        """The posterior as the surrogate locates it. The modes under L_a alone are kept for later runs."""
        moved = found._replace(modes=trained.design.modes, fits=[trained.design.mixture])
        located = self._located(inference, moved, trained.points)
        approximate_modes = [mode.record() for mode in found.modes]
        allocation = trained.allocation.record() if trained.allocation else None
        start = dataclasses.replace(
            located.start, surrogate=trained.surrogate, approximate_modes=approximate_modes, allocation=allocation
        )
        start = _with_inflation(start, inference, moved.modes[0])
        return LocatedPosterior(start, inference, located.found, trained.estimates, trained.work)

    def search(self, inference: Inference, earlier: Earlier | None = None) -> LocatedPosterior:
        """Find the modes of the posterior under L_a, and return them with L_a anchored there."""
        effort: float = inference.settings.effort or 1
        if earlier:
            effort *= _EFFORT_AFTER_A_RUN
        inference, found, points = self._search(inference if earlier else inference.reduced(), effort, earlier)
        mode_points = np.array([mode.z for mode in found.modes])
        self.monitor.begin("trying the approximation")
        inference = inference.anchored(theta_at(inference, mode_points), theta_at(inference, points))
        if earlier:
            found = found._replace(fits=[*found.fits, earlier.fit])
        return self._located(inference, found, np.vstack([mode_points[:1], points]))._replace(found=found)

    def fix_approximation(
        self, located: LocatedPosterior, exact: ExactPosterior | None, earlier: Earlier | None = None
    ) -> LocatedPosterior:
        """Return the posterior with its final L_a, which nothing changes afterwards.

        If `exact` is given, L_a is tested against it, and gets a surrogate if it is poor. Otherwise a noisy L_a gets
        its number of particles. In both cases the inflation ε is chosen.
        """
        start = located.start
        inference = located.inference
        found = located.found
        if exact and start.z:
            guide = reference_mixture(found) if inference.is_noisy else None
            if earlier and earlier.start.has_surrogate:
                guide = earlier.fit
            if trained := self._trainer(inference, found.modes, exact).train(guide):
                return self._with_surrogate(inference, found, trained)

        if inference.is_noisy:
            self.monitor.begin("choosing the particles of Phase 1")
            start = _with_particles(start, self.evaluator(inference), self.seed)
        return LocatedPosterior(
            _with_inflation(start, inference, found.modes[0]),
            inference,
            found._replace(modes=significant_modes(found.modes)),
        )

    def locate_again(
        self, inference: Inference, exact: ExactPosterior, earlier: Earlier, estimates: ExactEstimates, noise: float
    ) -> LocatedPosterior:
        """Return the posterior for a new round of the same run, with the surrogate refitted to `estimates`.

        The log of one of those estimates has the variance noise / particles.
        """
        warmup = earlier.start.warmup
        assert warmup
        found = SearchResult(earlier.modes, is_sure=warmup["is_sure"], rounds=warmup["rounds"])
        trainer = self._trainer(inference, found.modes, exact)
        trained = trainer.train_again(estimates, noise, stored_modes(earlier.start.modes), earlier.fit)
        return self._with_surrogate(inference, found, trained)

    def with_proposal(self, plan: ChainPlan, located: LocatedPosterior) -> Start:
        """Return the plan's `Start`, completed with the proposal, the chains' starts, thinning and diagnostics."""
        inference = plan.inference
        start = plan.start
        settings = plan.inference.settings
        found = located.found
        if not start.z:
            return dataclasses.replace(start, proposal=NO_MIXTURE)
        # Delayed acceptance rejects most proposals on L_a alone, so the proposal is fitted to that.
        if settings.sampler == "da":
            plan = dataclasses.replace(plan, filter=None)
        rng = self._rng("proposal")
        target = chain_target(plan, self.evaluator(inference), rng)
        target_ess = settings.target_ess or DEFAULT_TARGET_ESS
        budget = Budget(plan.evaluation_work, target_ess, settings.effort or 1, plan.noise_time, located.weighting_work)
        proposal, stages = adapt(target, found, inference.model.parameters, budget, rng, self.monitor)
        last = stages[-1]
        self.monitor.begin("measuring the tails")
        # The surrogate's power widens the chains' target, and so lends it tails that the posterior does not have.
        unwidened = dataclasses.replace(start, surrogate=start.surrogate | {"power": 1.0})
        posterior = chain_target(dataclasses.replace(plan, start=unwidened), self.evaluator(inference), rng)
        wide = wide_sample(posterior, proposal, found, plan.evaluation_work, root_key(self.seed, "tails"))
        # The autocorrelation time that is due to the proposal, and not to the noise of the target's estimates.
        proposal_time = last.typical_time / plan.noise_time
        thinning = _thinning(plan, last, located.weighting_work)
        acceptance, autocorrelation_time = last.thinned(thinning)
        is_ram = settings.proposal == "ram"
        chain_starts = _interleaved_by_mode(last.sample, found.modes, rng)[: min(_MOST_STARTS, 4 * settings.chains)]
        return dataclasses.replace(
            start,
            proposal=_chains_proposal(proposal, proposal_time, is_ram, len(found.modes)),
            chain_starts=chain_starts.tolist(),
            thinning=thinning,
            far_tails=far_tails(inference, *wide, last.sample),
            warmup={
                "rounds": found.rounds,
                "is_sure": found.is_sure,
                "acceptance": acceptance,
                "autocorrelation_time": autocorrelation_time,
                "log_evidence": None if settings.sampler == "da" else last.log_marginal_likelihood,
                "log_evidence_error": last.log_marginal_likelihood_error,
                "was_hurried": self.monitor.is_short_of_time(),
            },
        )


def _design_points(posterior: Density, found: SearchResult, rng: np.random.Generator) -> np.ndarray:
    """(point, coordinate): the modes, and then for each some draws from the square root of the posterior.

    The square root is wider than the posterior, so the draws reach into its tails.
    """
    modes = significant_modes(found.modes)
    reference = new_mixture(**reference_mixture(found._replace(modes=modes)))
    z, log_reference = mixture_draws(reference, BATCH * len(modes), int(rng.integers(2**63)))
    # The Gumbel top-k trick: sorting log weights plus Gumbel noise samples by weight without replacement.
    keys = posterior(z) / 2 - log_reference + rng.gumbel(size=len(z))
    order = np.argsort(-keys, kind="stable")[: np.isfinite(keys).sum()]
    owners = nearest(modes, z[order])
    return np.vstack(
        [*(mode.z for mode in modes), *(z[order[owners == i][:_DESIGN_POINTS]] for i in range(len(modes)))]
    )


def _with_particles(start: Start, evaluator: Evaluator, seed: int) -> Start:
    """`start` with the number of particles for Phase 1's filter, which a pilot at the design points chooses."""
    settings = evaluator.inference.settings
    pilot = tune_chain(evaluator, np.array(start.design_points), seed)
    if pilot.zero_share > _MOST_ZEROS and settings.sampler != "pm" and not settings.inflation:
        raise InputError(
            f"Near the posterior mode, {pilot.zero_share:.0%} of Phase 1's likelihood estimates are 0, with "
            f"{pilot.particles} particles. A chain that rejects them cannot be corrected (the paper's condition "
            "C4). Raise phase1.particles, or set phase1.inflation, at least to that share."
        )
    return dataclasses.replace(start, particles=pilot.particles, noise_sd=pilot.sd)


def _with_inflation(start: Start, inference: Inference, mode: Mode) -> Start:
    """`start` with log ε, where the chains' target is prior × (L_a^tempering + ε).

    ε is `phase1.inflation` times the integral of prior × L_a^tempering. Laplace's approximation at the heaviest mode
    gives that integral roughly.
    """
    settings = inference.settings
    inflation = inference.settings.inflation
    if inflation is None and settings.sampler != "pm" and start.particles and inference.may_vanish:
        inflation = DEFAULT_INFLATION
    if not inflation:
        return start
    power = settings.tempering
    size = len(mode.z)
    log_prior = constrained(new_scale(inference.model.parameters), mode.z[None])[1][0]
    log_volume = laplace_mass(log_prior, mode.factor)
    log_mass = power * (mode.log_mass - log_volume) + log_volume - size / 2 * math.log(power)
    return dataclasses.replace(start, log_inflation=math.log(inflation) + float(log_mass))


def _thinning(plan: ChainPlan, stage: Stage, weighting_work: float) -> int:
    """The number of steps in an iteration, chosen by the predicted work for an effective draw.

    Where Phase 2's filter costs as much as many steps, it is best spent on draws that are nearly independent.
    """
    inference = plan.inference
    settings = inference.settings
    stores_trajectories = inference.traits.chain_has_states or inference.anchor.integrated
    if stores_trajectories and not plan.start.surrogate["alone"]:
        return 1
    if not weighting_work or settings.iterations or settings.proposal == "ram":
        return 1

    def work_for_an_effective_draw(steps: int) -> float:
        acceptance, autocorrelation_time = stage.thinned(steps)
        return autocorrelation_time * (steps * plan.evaluation_work + acceptance * weighting_work)

    works = {steps: work_for_an_effective_draw(steps) for steps in _THINNINGS}
    return max(steps for steps, work in works.items() if work <= _WORTH_OF_THINNING * min(works.values()))


def _chains_proposal(proposal: ProposalRecord, autocorrelation_time: float, is_ram: bool, modes: int) -> ProposalRecord:
    """The fitted mixture, with the number of random-walk steps in each cycle and whether the walk adapts.

    With `ram` the walk adapts in burn-in, and independence proposals serve only to cross between modes.
    """
    if is_ram:
        return NO_MIXTURE if modes == 1 else proposal | {"directions": [], "walks": CYCLE - 2, "adapts": True}
    walks = next(count for count, longest in _WALKS if autocorrelation_time <= longest)
    return proposal | {"walks": walks, "adapts": False}


def _interleaved_by_mode(z: np.ndarray, modes: list[Mode], rng: np.random.Generator) -> np.ndarray:
    """The rows of z in a random order that takes the modes in turn, so that the chains start in different modes."""
    z = rng.permutation(z)
    owners = nearest(modes, z)
    turns = np.zeros(len(z))
    for owner in range(len(modes)):
        turns[owners == owner] = np.arange(np.count_nonzero(owners == owner))
    return z[np.argsort(turns, kind="stable")]
