"""What a chain samples: the plan that all the chains share, and one thread's workspace for it."""

import math
from dataclasses import dataclass

import numpy as np

from ismcmc.base.settings import Phase2Settings
from ismcmc.compiler.lanes import WIDTH
from ismcmc.inference.evaluation import Evaluator, Recipe
from ismcmc.inference.interfaces import Inference
from ismcmc.inference.pilot import LARGEST_SD
from ismcmc.kernels.estimator import flat_estimator
from ismcmc.phase1.chains.metropolis import DELAYED_ACCEPTANCE, METROPOLIS, PSEUDO_MARGINAL, Target, soften_rows
from ismcmc.phase1.density import Density, LogDensity
from ismcmc.phase1.scale import new_scale
from ismcmc.phase1.surrogate.evaluation import apply_rows, new_surrogate
from ismcmc.storage.records import Start, SurrogateRecord

_ACCEPTANCE = 0.234
_SURROGATE_WORK = 4000.0


@dataclass(frozen=True)
class ChainPlan:
    inference: Inference
    start: Start
    seed: int
    filter: Phase2Settings | None  # of pm and da, with its particles decided
    filter_sd: float | None

    @property
    def log_inflation(self) -> float:
        return -math.inf if self.start.log_inflation is None else self.start.log_inflation

    @property
    def evaluation_work(self) -> float:
        """Of the target at one point."""
        if self.filter:
            return self.inference.weighting_work(self.filter, int(self.filter.particles))
        if self.start.surrogate["alone"]:
            return _SURROGATE_WORK
        return self.inference.approximation_work(self.start.particles)

    @property
    def noise_time(self) -> float:
        """The autocorrelation time that the noise of the target's estimates would give even a perfect proposal."""
        is_noisy = self.filter or self.start.particles
        sd = self.filter_sd if self.filter else self.start.noise_sd
        return 2 * math.exp(min(LARGEST_SD if sd is None else sd, 3) ** 2) - 1 if is_noisy else 1.0

    @property
    def wanted_acceptance(self) -> float:
        """Of the walk. Noise in the likelihood caps it; aiming above the cap would shrink the steps to nothing."""
        walks_on_filter = self.inference.settings.sampler == "pm" and not self.inference.traits.has_gaussian_states
        sd = self.filter_sd if walks_on_filter else self.start.noise_sd
        return min(_ACCEPTANCE, max(0.6 * math.erfc((sd or 0) / 2), 0.02))


def new_target(plan: ChainPlan) -> Target:
    inference = plan.inference
    exact = plan.filter
    alone = plan.start.surrogate["alone"]
    settings = inference.settings
    model = inference.model
    exact_particles = int(exact.particles) if exact else 0
    if alone:
        first = flat_estimator(model.parameters.blank)
        particles = 0
        second = None
    elif exact and settings.sampler == "pm" and not inference.traits.has_gaussian_states:
        first = inference.weighting(exact, exact_particles)
        particles = exact_particles
        second = None
    else:
        first = inference.approximation(plan.start.particles)
        particles = plan.start.particles
        second = exact and inference.weighting(exact, exact_particles, after=first)
    rule = METROPOLIS
    if second:
        rule = PSEUDO_MARGINAL if settings.sampler == "pm" else DELAYED_ACCEPTANCE
    return Target(
        scale=new_scale(model.parameters),
        first=first,
        second=second or first,
        surrogate=new_surrogate(len(plan.start.z), plan.start.surrogate),
        first_particles=particles,
        second_particles=exact_particles,
        rule=rule,
        tempering=settings.tempering,
        log_inflation=plan.log_inflation,
        width=WIDTH if alone else inference.traits.batch_width,
    )


def surrogate_posterior(
    record: SurrogateRecord, posterior: Density, tempering: float = 1.0, log_inflation: float = -math.inf
) -> LogDensity:
    """The `posterior` under L_a, with the surrogate of this record, if it has one."""
    surrogate = new_surrogate(len(posterior.inference.model.parameters.free), record)

    def log_density(z: np.ndarray) -> np.ndarray:
        log_prior, logs = (posterior.log_prior(z), np.zeros(len(z))) if record["alone"] else posterior.parts(z)
        apply_rows(surrogate, np.ascontiguousarray(z), log_prior, logs)
        soften_rows(logs, tempering, log_inflation)
        return np.where(np.isfinite(log_prior), log_prior + logs, -np.inf)

    return log_density


def chain_target(plan: ChainPlan, evaluator: Evaluator, rng: np.random.Generator) -> LogDensity:
    """The log of the density that the chain samples, or of an unbiased estimate of it."""
    if plan.filter:
        return Density(evaluator, Recipe(int(plan.filter.particles), plan.filter), rng)
    posterior = Density(evaluator, Recipe(plan.start.particles), rng)
    return surrogate_posterior(plan.start.surrogate, posterior, plan.inference.settings.tempering, plan.log_inflation)
