"""The warm-up: find the posterior, settle L_a, and fit the chains' proposal. docs/warm-up.md has the method."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.base.settings import DEFAULT_TARGET_ESS
from ismcmc.base.tasks import Pool
from ismcmc.inference.evaluation import Evaluator, Journal
from ismcmc.inference.modes import Mode, nearest, weighty
from ismcmc.inference.pilot import tune_chain
from ismcmc.inference.protocol import Inference, UnfitError
from ismcmc.kernels.random import root_key
from ismcmc.kernels.special import HALF_LOG_2PI
from ismcmc.phase1.adaptation import Budget, adapt, reference_mixture
from ismcmc.phase1.clouds import Cloud
from ismcmc.phase1.density import Density, approximate_posterior
from ismcmc.phase1.learned import NOTHING_LEARNED
from ismcmc.phase1.learning import ExactPosterior, Lesson, learn
from ismcmc.phase1.mixtures import Record
from ismcmc.phase1.proposals import CYCLE, NO_MIXTURE, mixture_draws, new_mixture
from ismcmc.phase1.reuse import Earlier, StaleError, kept_surrogate
from ismcmc.phase1.scale import constrained, new_scale
from ismcmc.phase1.search import Found, find_modes
from ismcmc.phase1.smc import BATCH
from ismcmc.phase1.start import Start, theta_at
from ismcmc.phase1.tails import far_tails, wide_sample
from ismcmc.phase1.target import ChainPlan, chain_target

DEFAULT_INFLATION = 0.001
_MOST_ZEROS = 0.03
_DESIGN_POINTS = 16  # for each mode
_MOST_LIGHT_MODES = 8  # that the surrogate's pilot visits, in case L_a has misjudged their mass
_EFFORT_AFTER_A_RUN, _BRIEF_EFFORT = 0.5, 0.25
_MOST_STARTS = 64  # members that the store keeps for the chains
#: The walk takes so many steps in a cycle, up to this autocorrelation time of the independence proposal alone.
_WALKS = ((1, 4.5), (3, 100.0), (CYCLE - 2, math.inf))


class Located(NamedTuple):
    start: Start  # with no proposal yet
    inference: Inference  # anchored there
    found: Found


@dataclass
class WarmUp:
    """Every choice follows from the seed and the likelihoods, so a `journal` of those lets a stopped one go on.

    `advanced` is told the number of evaluations as they are made, and `tell` what they are for.
    """

    seed: int
    pool: Pool | None = None
    journal: Journal | None = None
    advanced: Callable[[int], None] = lambda rows: None
    tell: Callable[[str], None] = lambda text: None

    def evaluator(self, inference: Inference) -> Evaluator:
        return Evaluator(inference, self.pool, self.advanced, self.journal)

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
    ) -> tuple[Inference, Found, np.ndarray]:
        """The modes and design points about them, by a form of the inference that is sound at all of those."""
        evaluator, rng = self.evaluator(inference), self._rng("search")
        found = find_modes(evaluator, rng, effort, earlier.modes if earlier else (), self.tell)
        size = len(inference.model.parameters.free)
        tops = np.array([mode.z for mode in found.modes]).reshape(len(found.modes), size)
        points = tops[:1]
        if tops.size and (inference.has_gaussian_states or inference.fewest_particles):
            points = _design_points(approximate_posterior(evaluator, rng, searching=True), found, rng)
        if sturdier := inference.sturdier(theta_at(inference, tops), theta_at(inference, points)):
            if earlier:
                raise StaleError("the new data need another form of the approximation")
            return self._search(sturdier, effort, None)
        if not found.modes:
            if inference.has_fallback:
                raise UnfitError("it is 0 or not a number at every value of the parameters that was tried")
            raise InputError(
                "The approximate likelihood is 0 or not a number at every value of the parameters that was tried. "
                "Check that the model can produce these data; with a particle filter in Phase 1, every particle "
                "died, so raise phase1.particles."
            )
        return inference, found, points

    def _surrogate(
        self, inference: Inference, found: Found, exact: ExactPosterior, earlier: Earlier | None
    ) -> Lesson | None:
        """None where L_a is good as it is."""
        self.tell("trying the approximation")
        evaluator, rng, is_noisy = self.evaluator(inference), self._rng("learning"), inference.is_noisy
        if earlier and earlier.start.learned["patches"]:
            return kept_surrogate(evaluator, earlier, found, exact, rng)
        posterior = approximate_posterior(evaluator, rng, searching=False)
        modes = found.modes[: max(len(weighty(found.modes)), _MOST_LIGHT_MODES)]
        may_replace = is_noisy and inference.settings.particles == "auto"
        return learn(modes, posterior.log_prior, posterior, exact, is_noisy, may_replace, rng)

    def locate(
        self,
        inference: Inference,
        pilot: Callable[[Inference], ExactPosterior] | None = None,
        earlier: Earlier | None = None,
    ) -> Located:
        """Find the posterior and settle L_a. With a `pilot` of exact estimates, a poor L_a gets a surrogate."""
        effort = (inference.settings.effort or 1) * (_EFFORT_AFTER_A_RUN if earlier else 1)
        inference, found, points = self._search(inference if earlier else inference.reduced(), effort, earlier)
        tops = np.array([mode.z for mode in found.modes])
        inference = inference.anchored(theta_at(inference, tops), theta_at(inference, points))

        learned, modes, top, unlearned = NOTHING_LEARNED, found.modes, tops[0], []
        if pilot and len(top) and (lesson := self._surrogate(inference, found, pilot(inference), earlier)):
            learned, modes, top, points = lesson
            unlearned = [mode.record() for mode in found.modes]
        found = found._replace(modes=weighty(modes), fits=[*found.fits, *([earlier.fit] if earlier else [])])

        mode = theta_at(inference, top[None])[0].tolist()
        start = Start(
            mode=mode,
            z=top.tolist(),
            factor=modes[0].factor.tolist(),
            log_inflation=None,
            particles=0,
            noise_sd=None,
            modes=[each.record() for each in found.modes],
            probes=[mode, *theta_at(inference, points).tolist()],
            learned=learned,
            unlearned=unlearned,
        )
        if inference.is_noisy and not learned["alone"]:
            start = _with_particles(start, inference, self.seed, self.pool)
        return Located(_with_inflation(start, inference, modes[0]), inference, found)

    def with_proposal(self, plan: ChainPlan, found: Found) -> Start:
        """The plan's start, with all that the chains need to run."""
        inference, start, settings = plan.inference, plan.start, plan.inference.settings
        if not start.z:
            return dataclasses.replace(start, proposal=NO_MIXTURE)
        if settings.sampler == "da":  # its proposals meet L_a first, and most of them nothing else
            plan = dataclasses.replace(plan, filter=None)
        rng = self._rng("proposal")
        target = chain_target(plan, self.evaluator(inference), rng)
        target_ess = settings.target_ess or DEFAULT_TARGET_ESS
        budget = Budget(plan.evaluation_work, target_ess, settings.effort or 1, plan.noise_time)
        proposal, stages = adapt(target, found, inference.model.parameters, budget, rng, self.tell)
        last = stages[-1]
        self.tell("measuring the tails")
        wide = wide_sample(target, proposal, found, plan.evaluation_work, root_key(self.seed, "tails"))
        own_time = last.typical_time / plan.noise_time
        return dataclasses.replace(
            start,
            proposal=_chains_proposal(proposal, own_time, settings.proposal == "ram", len(found.modes)),
            members=_by_turns(last.sample, found.modes, rng)[: min(_MOST_STARTS, 4 * settings.chains)].tolist(),
            outskirts=far_tails(inference, *wide, last.sample),
            warmup={
                "rounds": found.rounds,
                "is_sure": found.is_sure,
                "acceptance": last.acceptance,
                "autocorrelation_time": last.typical_time,
                "log_evidence": None if settings.sampler == "da" else last.log_evidence,
                "log_evidence_error": last.log_evidence_error,
            },
        )


def _design_points(posterior: Density, found: Found, rng: np.random.Generator) -> np.ndarray:
    """The modes, and for each some draws from the square root of the posterior, which reach into its tails."""
    modes = weighty(found.modes)
    reference = new_mixture(**reference_mixture(found._replace(modes=modes)))
    draws = Cloud(*mixture_draws(reference, BATCH * len(modes), int(rng.integers(2**63))))
    logs, owners = posterior(draws.z), nearest(modes, draws.z)
    rows = [draws.spread_out(np.where(owners == i, logs, -np.inf), _DESIGN_POINTS, rng) for i in range(len(modes))]
    return np.vstack([[mode.z for mode in modes], draws.z[np.concatenate(rows)]])


def _with_particles(start: Start, inference: Inference, seed: int, pool: Pool | None) -> Start:
    settings, pilot = inference.settings, tune_chain(inference, np.array(start.probes), seed, pool)
    if pilot.zero_share > _MOST_ZEROS and settings.sampler != "pm" and not settings.inflation:
        raise InputError(
            f"Near the posterior mode, {pilot.zero_share:.0%} of Phase 1's likelihood estimates are 0, with "
            f"{pilot.particles} particles. A chain that rejects them cannot be corrected (the paper's condition "
            "C4). Raise phase1.particles, or set phase1.inflation, at least to that share."
        )
    return dataclasses.replace(start, particles=pilot.particles, noise_sd=pilot.sd)


def _with_inflation(start: Start, inference: Inference, mode: Mode) -> Start:
    """ε is `phase1.inflation` times the mass of the tempered target, which the heaviest mode gives roughly."""
    settings, inflation = inference.settings, inference.settings.inflation
    if inflation is None and settings.sampler != "pm" and start.particles and inference.may_vanish:
        inflation = DEFAULT_INFLATION
    if not inflation:
        return start
    power, size = settings.tempering, len(mode.z)
    log_prior = constrained(new_scale(inference.model.parameters), mode.z[None])[1][0]
    log_volume = log_prior + size * HALF_LOG_2PI + np.log(np.diag(mode.factor)).sum()
    log_mass = power * (mode.log_mass - log_volume) + log_volume - size / 2 * math.log(power)
    return dataclasses.replace(start, log_inflation=math.log(inflation) + float(log_mass))


def _chains_proposal(proposal: Record, autocorrelation_time: float, is_ram: bool, modes: int) -> Record:
    """The walk of `ram` adapts in burn-in, and has independence proposals only to cross between modes."""
    if is_ram:
        return NO_MIXTURE if modes == 1 else proposal | {"directions": [], "walks": CYCLE - 2, "adapts": True}
    walks = next(count for count, longest in _WALKS if autocorrelation_time <= longest)
    return proposal | {"walks": walks, "adapts": False}


def _by_turns(z: np.ndarray, modes: list[Mode], rng: np.random.Generator) -> np.ndarray:
    """The points in an order that takes the modes in turn, so that the chains start apart."""
    z = rng.permutation(z)
    owners, turns = nearest(modes, z), np.zeros(len(z))
    for owner in range(len(modes)):
        turns[owners == owner] = np.arange(np.count_nonzero(owners == owner))
    return z[np.argsort(turns, kind="stable")]
