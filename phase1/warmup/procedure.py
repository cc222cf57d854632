"""The warm-up: find the posterior, settle L_a, and fit the chains' proposal. docs/warm-up.md has the method."""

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

DEFAULT_INFLATION = 0.001
_MOST_ZEROS = 0.03
_DESIGN_POINTS = 16  # for each mode
_MOST_LIGHT_MODES = 8  # that the surrogate's pilot visits, in case L_a has misjudged their mass
_EFFORT_AFTER_A_RUN, _BRIEF_EFFORT = 0.5, 0.25
_MOST_STARTS = 64  # members that the store keeps for the chains
#: The walk takes so many steps in a cycle, up to this autocorrelation time of the independence proposal alone.
_WALKS = ((1, 4.5), (3, 100.0), (CYCLE - 2, math.inf))
_THINNINGS = (1, 2, 4, 8, 16, 32)
_WORTH_OF_THINNING = 1.1  # work that it may add to the least. A chain sticks longer than a population predicts


class LocatedPosterior(NamedTuple):
    start: Start  # with no proposal yet
    inference: Inference  # anchored there
    found: SearchResult
    estimates: ExactEstimates | None = None  # to which a surrogate was fitted
    weighting_work: float = 0.0  # of one of the last of those


@dataclass
class WarmUp:
    """Every choice follows from the seed and the likelihoods, so a `journal` of those lets a stopped one go on."""

    seed: int
    pool: Pool | None = None
    journal: Journal | None = None
    monitor: Monitor = dataclasses.field(default_factory=Monitor)

    def evaluator(self, inference: Inference) -> Evaluator:
        return Evaluator(inference, self.pool, self.monitor.advance, self.journal)

    def _rng(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng(root_key(self.seed, purpose) % 2**64)

    def modes(self, inference: Inference, near: list[Mode]) -> list[Mode]:
        """Of a posterior that differs from one with known modes by some rows. The inference is left as it is."""
        return find_modes(self.evaluator(inference), self._rng("search"), _BRIEF_EFFORT, near).modes

    def heaviest_mode(self, inference: Inference) -> tuple[Inference, Mode]:
        """Under L_a as it is, by a brief search."""
        inference, found, _ = self._search(inference.reduced(), _BRIEF_EFFORT, None)
        return inference, found.modes[0]

    def _search(
        self, inference: Inference, effort: float, earlier: Earlier | None
    ) -> tuple[Inference, SearchResult, np.ndarray]:
        """The modes and design points about them, by a form of the inference that is sound at all of those."""
        evaluator = self.evaluator(inference)
        rng = self._rng("search")
        found = find_modes(evaluator, rng, effort, earlier.modes if earlier else (), self.monitor)
        size = len(inference.model.parameters.free)
        tops = np.array([mode.z for mode in found.modes]).reshape(len(found.modes), size)
        points = tops[:1]
        if tops.size and (inference.traits.has_gaussian_states or inference.traits.fewest_particles):
            points = _design_points(approximate_posterior(evaluator, rng, searching=True), found, rng)
        if more_stable := inference.more_stable(theta_at(inference, tops), theta_at(inference, points)):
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

    def _learner(self, inference: Inference, modes: list[Mode], exact: ExactPosterior) -> SurrogateTrainer:
        rng = self._rng("learning")
        posterior = approximate_posterior(self.evaluator(inference), rng, searching=False)
        return SurrogateTrainer(
            posterior, exact, modes[: max(len(significant_modes(modes)), _MOST_LIGHT_MODES)], rng, self.monitor
        )

    def _located(self, inference: Inference, found: SearchResult, points: np.ndarray) -> LocatedPosterior:
        """`points` are z from all over the posterior, with the highest first."""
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

    def _with_surrogate(self, inference: Inference, found: SearchResult, learned: TrainedSurrogate) -> LocatedPosterior:
        moved = found._replace(modes=learned.design.modes, fits=[learned.design.mixture])
        located = self._located(inference, moved, learned.points)
        unlearned = [mode.record() for mode in found.modes]
        allocation = learned.allocation.record() if learned.allocation else None
        start = dataclasses.replace(
            located.start, surrogate=learned.surrogate, approximate_modes=unlearned, allocation=allocation
        )
        start = _with_inflation(start, inference, moved.modes[0])
        return LocatedPosterior(start, inference, located.found, learned.estimates, learned.work)

    def search(self, inference: Inference, earlier: Earlier | None = None) -> LocatedPosterior:
        """Find the posterior under L_a, and anchor L_a there."""
        effort = (inference.settings.effort or 1) * (_EFFORT_AFTER_A_RUN if earlier else 1)
        inference, found, points = self._search(inference if earlier else inference.reduced(), effort, earlier)
        peaks = np.array([mode.z for mode in found.modes])
        self.monitor.begin("trying the approximation")
        inference = inference.anchored(theta_at(inference, peaks), theta_at(inference, points))
        if earlier:
            found = found._replace(fits=[*found.fits, earlier.fit])
        return self._located(inference, found, np.vstack([peaks[:1], points]))._replace(found=found)

    def settle(
        self, located: LocatedPosterior, exact: ExactPosterior | None, earlier: Earlier | None = None
    ) -> LocatedPosterior:
        """Fix L_a. Given `exact` estimates, a poor one gets a surrogate."""
        start = located.start
        inference = located.inference
        found = located.found
        if exact and start.z:
            guide = reference_mixture(found) if inference.is_noisy else None
            if earlier and earlier.start.has_surrogate:
                guide = earlier.fit
            if learned := self._learner(inference, found.modes, exact).learn(guide):
                return self._with_surrogate(inference, found, learned)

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
        """For a new round of the same run. The log of one of its `estimates` has the variance noise / particles."""
        warmup = earlier.start.warmup
        assert warmup
        found = SearchResult(earlier.modes, is_sure=warmup["is_sure"], rounds=warmup["rounds"])
        learner = self._learner(inference, found.modes, exact)
        learned = learner.learn_again(estimates, noise, stored_modes(earlier.start.modes), earlier.fit)
        return self._with_surrogate(inference, found, learned)

    def with_proposal(self, plan: ChainPlan, located: LocatedPosterior) -> Start:
        """The plan's start, with all that the chains need to run."""
        inference = plan.inference
        start = plan.start
        settings = plan.inference.settings
        found = located.found
        if not start.z:
            return dataclasses.replace(start, proposal=NO_MIXTURE)
        if settings.sampler == "da":  # its proposals meet L_a first, and most of them nothing else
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
        own_time = last.typical_time / plan.noise_time
        thinning = _thinning(plan, last, located.weighting_work)
        acceptance, autocorrelation_time = last.thinned(thinning)
        return dataclasses.replace(
            start,
            proposal=_chains_proposal(proposal, own_time, settings.proposal == "ram", len(found.modes)),
            chain_starts=_by_turns(last.sample, found.modes, rng)[: min(_MOST_STARTS, 4 * settings.chains)].tolist(),
            thinning=thinning,
            far_tails=far_tails(inference, *wide, last.sample),
            warmup={
                "rounds": found.rounds,
                "is_sure": found.is_sure,
                "acceptance": acceptance,
                "autocorrelation_time": autocorrelation_time,
                "log_evidence": None if settings.sampler == "da" else last.log_evidence,
                "log_evidence_error": last.log_evidence_error,
                "was_hurried": self.monitor.is_short_of_time(),
            },
        )


def _design_points(posterior: Density, found: SearchResult, rng: np.random.Generator) -> np.ndarray:
    """The modes, and for each some draws from the square root of the posterior, which reach into its tails."""
    modes = significant_modes(found.modes)
    reference = new_mixture(**reference_mixture(found._replace(modes=modes)))
    z, log_reference = mixture_draws(reference, BATCH * len(modes), int(rng.integers(2**63)))
    keys = posterior(z) / 2 - log_reference + rng.gumbel(size=len(z))  # the largest are draws without replacement
    order = np.argsort(-keys, kind="stable")[: np.isfinite(keys).sum()]
    owners = nearest(modes, z[order])
    return np.vstack(
        [*(mode.z for mode in modes), *(z[order[owners == i][:_DESIGN_POINTS]] for i in range(len(modes)))]
    )


def _with_particles(start: Start, evaluator: Evaluator, seed: int) -> Start:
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
    """ε is `phase1.inflation` times the mass of the tempered target, which the heaviest mode gives roughly."""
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
    """The steps in an iteration. Where a filter costs many steps, it is best spent on nearly independent states."""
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
    """The walk of `ram` adapts in burn-in, and has independence proposals only to cross between modes."""
    if is_ram:
        return NO_MIXTURE if modes == 1 else proposal | {"directions": [], "walks": CYCLE - 2, "adapts": True}
    walks = next(count for count, longest in _WALKS if autocorrelation_time <= longest)
    return proposal | {"walks": walks, "adapts": False}


def _by_turns(z: np.ndarray, modes: list[Mode], rng: np.random.Generator) -> np.ndarray:
    """The points in an order that takes the modes in turn, so that the chains start apart."""
    z = rng.permutation(z)
    owners = nearest(modes, z)
    turns = np.zeros(len(z))
    for owner in range(len(modes)):
        turns[owners == owner] = np.arange(np.count_nonzero(owners == owner))
    return z[np.argsort(turns, kind="stable")]
