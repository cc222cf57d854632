"""A normalising constant by bridge sampling (Meng and Wong), with the error of Frühwirth-Schnatter."""

import math

import numpy as np

from ismcmc.base.special import expit
from ismcmc.reducer.diagnostics import effective_count
from ismcmc.reducer.estimates import chain_window, mean_and_error
from ismcmc.storage.records import MarginalLikelihoodRecord
from ismcmc.storage.store import Store

_FEWEST = 20  # effective draws on each side of the bridge
_MOST_FOR_FORMAT_1 = 10  # parameters


def bridge(
    at_states: np.ndarray, holding: np.ndarray, lengths: list[int], theta: np.ndarray, at_draws: np.ndarray
) -> MarginalLikelihoodRecord:
    """From log(target / proposal) at a chain's states and at the proposal's own draws.

    Gives the constant's `log`, and the errors that the `draws` and the `chain` bring; or the `reason` for none.
    """
    window = chain_window(np.ascontiguousarray(theta.T), holding, lengths)
    independent = len(holding) / max(window / 5, 1)
    odds = math.log(independent / len(at_draws))
    estimate = float(np.median(at_states))
    for _ in range(200):
        there = expit(at_draws - estimate + odds)
        back = expit(estimate - at_states - odds)
        if not (there.sum() > 0 and back.sum() > 0):
            break
        change = math.log(there.mean() / np.average(back, weights=holding)) - odds
        estimate += change
        if abs(change) < 1e-10:
            break
    if independent < _FEWEST:
        return {"reason": "the chains are too short. Raise phase1.iterations"}
    if not there.sum() > 0 or min(effective_count(there), effective_count(back * holding)) < _FEWEST:
        return {"reason": "the chains are too short to shape a proposal like the posterior. Raise phase1.iterations"}
    mean, error, _ = mean_and_error(back[None], holding, lengths, window)
    return {
        "log": estimate,
        "draws": float(there.std() / there.mean() / len(there) ** 0.5),
        "chain": float(error[0] / mean[0]),
    }


def stored_marginal_likelihood(store: Store) -> MarginalLikelihoodRecord | None:
    """What `bridge` gave for the chains as they now stand.

    Format 1 has each chain's importance sampling estimate instead, which is biased where the parameters are many.
    """
    progress = store.progress
    length = min(progress.goal, *(chain.iteration for chain in store.chains()))
    if progress.marginal_likelihood and progress.marginal_likelihood.get("goal") == length:
        return progress.marginal_likelihood
    parts = [chain.record.get("evidence") for chain in store.chains()]
    if None in parts or len(store.header.parameters) > _MOST_FOR_FORMAT_1:
        return None
    logs, errors = np.array(parts).T
    shares = np.exp(logs - logs.max())
    return {
        "log": logs.max() + math.log(shares.mean()),
        "draws": math.hypot(*(shares * errors / shares.sum())),
        "chain": 0,
    }
