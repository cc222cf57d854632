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

#: The conventional optimal acceptance rate of a random walk (Roberts, Gelman and Gilks 1997).
_ACCEPTANCE = 0.234
#: The nominal work of evaluating a surrogate that stands alone.
_SURROGATE_WORK = 4000.0


@dataclass(frozen=True)
class ChainPlan:
    """What all the chains of a run share: the model, the warm-up's result and the seed."""

    inference: Inference
    start: Start
    seed: int
    filter: Phase2Settings | None  # the exact filter of `pm` and `da`, with its particles decided; else None
    filter_sd: float | None  # the sd of the log of that filter's estimate

    @property
    def log_inflation(self) -> float:
        """log ε, where the chain uses L_a^tempering + ε; −∞ if there is no inflation."""
        return -math.inf if self.start.log_inflation is None else self.start.log_inflation

    @property
    def evaluation_work(self) -> float:
        """The work of evaluating the target at one point."""
        if self.filter:
            return self.inference.weighting_work(self.filter, int(self.filter.particles))
        if self.start.surrogate["alone"]:
            return _SURROGATE_WORK
        return self.inference.approximation_work(self.start.particles)

    @property
    def noise_time(self) -> float:
        """The autocorrelation time that the noise of the target's estimates would give even a perfect proposal."""
        if not (self.filter or self.start.particles):
            return 1.0
        sd = self.filter_sd if self.filter else self.start.noise_sd
        if sd is None:
            sd = LARGEST_SD
        return 2 * math.exp(min(sd, 3) ** 2) - 1

    @property
    def wanted_acceptance(self) -> float:
        """The acceptance rate at which the adaptive walk aims.

        If the log likelihood has noise with this sd, even tiny steps are accepted only at the rate erfc(sd / 2). Aiming
        above that would shrink the steps to nothing.
        """
        walks_on_filter = self.inference.settings.sampler == "pm" and not self.inference.traits.has_gaussian_states
        sd = self.filter_sd if walks_on_filter else self.start.noise_sd
        return min(_ACCEPTANCE, max(0.6 * math.erfc((sd or 0) / 2), 0.02))


def new_target(plan: ChainPlan) -> Target:
    """A new `Target` for the plan. It holds workspace, so each thread needs its own."""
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
        if len(first.trajectory.coefficients) != len(model.parameters.integrated):
            raise TypeError(
                f"{type(inference).__name__} integrates coefficients out, but its L_a does not draw them. "
                "Let its `reduced` return the object itself."
            )
        particles = plan.start.particles
        second = exact and inference.weighting(exact, exact_particles, prepared=first)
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
    """The log density of `posterior` (prior × L_a) after the record's surrogate, tempering and inflation."""
    surrogate = new_surrogate(len(posterior.inference.model.parameters.free), record)

    def log_density(z: np.ndarray) -> np.ndarray:
        if record["alone"]:
            log_prior = posterior.log_prior(z)
            logs = np.zeros(len(z))
        else:
            log_prior, logs = posterior.parts(z)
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
