"""What a new run takes from an earlier store of the same model, which it only reads."""

import numpy as np

from ismcmc.base.settings import Phase1Settings
from ismcmc.inference.interfaces import Anchor, Inference
from ismcmc.inference.kinds.catalogue import inference_for
from ismcmc.inference.modes import stored_modes
from ismcmc.phase1.proposal.mixtures import fit_proposal
from ismcmc.phase1.warmup.reuse import Earlier, StaleError
from ismcmc.phase1.warmup.smc import resampled
from ismcmc.problems.config import parse_config
from ismcmc.problems.problem import Problem
from ismcmc.storage.store import Store

# The keys of [phase1] that decide the chains' target or the kind of their proposal.
_KEYS_THAT_MUST_MATCH = (
    "sampler",
    "approximation",
    "level",
    "particles",
    "proposal",
    "tempering",
    "inflation",
    "learn",
    "integrate",
)
_PROPOSAL_DRAWS = 8192  # the earlier chains' draws that a proposal is fitted to. More would make the fit slower


def _require_same_target(then: Phase1Settings, now: Phase1Settings) -> None:
    for key in _KEYS_THAT_MUST_MATCH:
        if getattr(then, key) != getattr(now, key):
            raise StaleError(f"phase1.{key} differs")


def from_earlier(problem: Problem, store: Store) -> tuple[Inference, Earlier]:
    """The inference for a resolved `problem`, and the earlier run's start with a proposal fitted to its chains.

    The inference integrates out the same coefficients as the earlier one. Raises `StaleError` if nothing can be reused.
    """
    header = store.header
    settings = problem.config.phase1
    if not header.start.design_points:
        raise StaleError("it was made by a version that kept too little")
    _require_same_target(parse_config(header.config).phase1, settings)
    if not header.parameters:
        raise StaleError("with no free parameter there is nothing to reuse")
    integrated = [name for name in problem.inference.reduced().anchor.integrated if name not in header.parameters]
    anchor = Anchor(precise=header.anchor.precise, integrated=tuple(integrated))
    inference = inference_for(problem.posterior, settings, anchor)
    if inference.model.parameters.free != header.parameters:
        raise StaleError("the new data bring other parameters")

    chains = [chain.jump_chain() for chain in store.chains()]
    theta = np.vstack([chain.theta[resampled(chain.holding, _PROPOSAL_DRAWS // len(chains))] for chain in chains])
    z = inference.model.parameters.unconstrained(theta)
    modes = stored_modes(header.start.modes)
    return inference, Earlier(header.start, fit_proposal(z, modes, np.random.default_rng(0)))
