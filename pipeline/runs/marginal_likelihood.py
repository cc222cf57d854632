"""Z_a, the normalising constant of the chains' target, from the finished chains.

A proposal is fitted to the first half of each chain. The second half, with fresh draws from that proposal, goes to the
bridge estimator; fitting and estimating on the same draws would bias it.
"""

import numpy as np

from ismcmc.base.tasks import Pool
from ismcmc.inference.evaluation import Evaluator
from ismcmc.inference.modes import stored_modes
from ismcmc.kernels.random.streams import root_key
from ismcmc.phase1.chains.target import ChainPlan, chain_target
from ismcmc.phase1.proposal.densities import mixture_density, mixture_draws, new_mixture
from ismcmc.phase1.proposal.mixtures import fit_proposal
from ismcmc.phase1.scale import constrained, new_scale
from ismcmc.reducer.bridge import bridge
from ismcmc.storage.chain import JumpChain
from ismcmc.storage.records import MarginalLikelihoodRecord

# These numbers of draws trade the estimate's accuracy against its time.
_PROPOSAL_DRAWS = 4096  # from the first halves, unless there are many parameters
_MOST_BRIDGE_DRAWS = 2**16  # from the second halves


def _first_half(chain: JumpChain, count: int) -> np.ndarray:
    """(draw, parameter): θ at up to `count` evenly spaced iterations in the first half of the chain."""
    ends = np.cumsum(chain.holding)
    return chain.theta[np.searchsorted(ends, np.unique(np.arange(count) * ends[-1] // (2 * count)), "right")]


def _second_half(chain: JumpChain, most: int) -> JumpChain:
    """The accepted draws of the second half of the chain's iterations, thinned to at most `most`."""
    start = min(int(np.searchsorted(np.cumsum(chain.holding), chain.holding.sum() / 2)) + 1, len(chain.holding) - 1)
    return chain.take(slice(start, None, (len(chain.holding) - start) // most + 1))


def chain_marginal_likelihood(
    plan: ChainPlan, chains: list[JumpChain], pool: Pool | None = None
) -> MarginalLikelihoodRecord:
    """The record of `reducer.bridge.bridge`: log Z_a with its errors, or the reason why there is no estimate."""
    model = plan.inference.model
    size = len(plan.start.z)
    history = np.vstack([_first_half(chain, max(_PROPOSAL_DRAWS, 200 * size) // len(chains)) for chain in chains])
    history = model.parameters.unconstrained(history)
    key = root_key(plan.seed, "evidence")
    rng = np.random.default_rng(key % 2**64)
    mixture = new_mixture(**fit_proposal(history, stored_modes(plan.start.modes), rng))

    # The fresh draws should cost a small part of what the chains did. `da` gets fewer, since each of them runs the
    # exact filter, which its chain does only at some iterations.
    iterations_per_draw, fewest_draws = (100, 256) if plan.inference.settings.sampler == "da" else (25, 512)
    iterations = sum(chain.holding.sum() for chain in chains)
    count = int(np.clip(iterations // iterations_per_draw, fewest_draws, 2**15))
    drawn, log_proposal = mixture_draws(mixture, count, key)
    at_draws = chain_target(plan, Evaluator(plan.inference, pool), rng)(drawn) - log_proposal

    halves = [_second_half(chain, max(_MOST_BRIDGE_DRAWS // len(chains), 1)) for chain in chains]
    theta, holding, log_approx = (np.concatenate(column) for column in zip(*halves, strict=True))
    z = model.parameters.unconstrained(theta)
    log_prior = constrained(new_scale(model.parameters), z)[1]
    at_states = log_prior + log_approx - mixture_density(mixture, z)  # log(target / proposal), as is `at_draws`
    return bridge(at_states, holding, [len(half.holding) for half in halves], theta, at_draws)
