"""The algorithm: importance sampling on an approximate Markov chain (Vihola, Helske and Franks 2020).

Phase 1 samples prior(θ) × L_a(θ), where L_a is a cheap approximation of the likelihood L. It keeps the jump chain: the
accepted draws θ_k, and their holding times N_k. Phase 2 runs a particle filter at each θ_k, which gives an unbiased
estimate V_k of L(θ_k) and a trajectory x_k of the latent states. The estimate of E[f(θ, x) | data] is then

    Σ_k w_k f(θ_k, x_k) / Σ_k w_k,    with the weights    w_k = N_k V_k / L_a(θ_k).

Its three parts are computed where their numbers are:

    log(V_k / L_a(θ_k))    `phase2.task.log_ratios`, on a worker, from the log L_a that the chain stored
    w_k                    `reducer.sample.WeightedSample.weights`, from the store
    the weighted mean      `reducer.estimates.weighted_mean`
"""

from ismcmc.problems.problem import Problem
from ismcmc.results.result import Result
from ismcmc.runs.deadline import OutOfTimeError
from ismcmc.runs.driver import Driver, RunOptions
from ismcmc.runs.stopping_rule import Extend, NewRound, Stop
from ismcmc.storage.store import Store


def fit(problem: Problem, store: Store, options: RunOptions) -> Result:
    """Run the algorithm, or what the store still lacks of it."""
    with Driver(problem, store, options) as driver:
        # 1. Warm up: find the posterior, fix L_a and the proposal, and choose the particles.
        driver.warm_up()
        try:
            while True:
                # 2. Sample: take the chains to the store's goal, and store θ_k, N_k and L_a(θ_k).
                with driver.sample() as chains:
                    # 3. Weight: store V_k / L_a(θ_k) and x_k for each accepted draw, while the chains still run.
                    driver.weight(chains)

                # 4. Estimate: the weighted means, and their Monte Carlo errors.
                result = Result(store, driver.correction_name, problem)
                if driver.has_fixed_length:
                    driver.finish(Stop(None))
                    return result

                # 5. Decide: stop, lengthen the chains, or begin again under a better L_a.
                match driver.decide(result.reducer):
                    case Stop() as stop:
                        driver.finish(stop)
                        return result
                    case Extend() as extension:
                        driver.extend(extension, result.reducer)
                    case NewRound(reason):
                        driver.warm_up_again(reason, result.reducer)
        except OutOfTimeError:
            driver.finish(Stop("max_seconds"))
            return Result(store, driver.correction_name, problem)
