"""The algorithm: importance sampling on an approximate Markov chain (Vihola, Helske and Franks 2020).

Phase 1 samples prior(θ) × L_a(θ), where L_a is a cheap approximation of the likelihood L. It keeps the jump chain: the
accepted draws θ_k, and their holding times N_k, the number of iterations that the chain stayed at each. Phase 2 runs a
particle filter at each θ_k, which gives an unbiased estimate V_k of L(θ_k) and a trajectory x_k of the latent states.
The estimate of E[f(θ, x) | data] is then the paper's jump chain estimator,

    E_n(f) = Σ_k w_k f(θ_k, x_k) / Σ_k w_k,    with the weights    w_k = N_k V_k / L_a(θ_k).

It is consistent under the paper's conditions C1 to C3: L_a is positive wherever L is and gives a proper target, the
chain is Harris ergodic, and E[V_k f(θ_k, x_k) | θ_k] is proportional to L(θ_k) E[f | θ_k, data]. So a poor L_a costs
variance, and leaves no bias in the limit.

The paper gives each particle a weight V_k^(i). Our V_k is their sum. Regression coefficients that L_a integrates out
count as latent states. For the mean of a latent state, f(θ_k, x_k) is replaced by the particles' weighted mean, which
has less noise; sds and quantiles use the one trajectory.

`runs.driver.Driver` carries out the steps of `fit`. The formula's parts are computed in these places:

    L_a(θ) and V           by the model's kind of inference, in its `approximation` and `weighting`. For most models
                           that is `inference.kinds.laplace.Laplace`: L_a is `kernels.gaussian.laplace.find_mode`, and V
                           is `kernels.twisted.psi_apf`, which `kernels.particles.filter.run_filter` runs
    log(V_k / L_a(θ_k))    `phase2.task.log_ratios`, on a worker, from the log L_a that the chain stored
    w_k                    `reducer.sample.WeightedSample.__init__`, from the store, as the attribute `weights`
    E_n(f)                 `reducer.estimates.weighted_mean`, with its Monte Carlo error in `mean_and_error`
"""

from ismcmc.problems.problem import Problem
from ismcmc.results.result import Result
from ismcmc.runs.deadline import OutOfTimeError
from ismcmc.runs.driver import Driver, RunOptions
from ismcmc.runs.stopping_rule import Extend, NewRound, Stop
from ismcmc.storage.store import Store


def fit(problem: Problem, store: Store, options: RunOptions) -> Result:
    """Run the algorithm, and return the `Result` that reads its estimates from the store.

    If the store holds a part of this run already, only the rest is computed. If `max_seconds` runs out after the first
    warm-up, the result is that of the draws so far.
    """
    with Driver(problem, store, options) as driver:
        # 1. Warm up: find the posterior, fix L_a and the proposal, and choose the particles.
        driver.warm_up()
        try:
            while True:
                # 2. Sample: run the chains to the length that the store asks for, and store θ_k, N_k and L_a(θ_k).
                with driver.sample() as chains:
                    # 3. Weight: store V_k / L_a(θ_k) and x_k for each accepted draw, while the chains still run.
                    driver.weight(chains)

                # 4. Estimate: `result.reducer` computes E_n(f) and its Monte Carlo error when they are first read.
                result = Result(store, driver.correction_name, problem)
                if driver.has_fixed_length:
                    driver.finish(Stop(reason=None))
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
