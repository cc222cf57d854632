"""A normalising constant by bridge sampling (Meng and Wong 1996), with the error of Frühwirth-Schnatter (2004)."""

import math

import numpy as np

from ismcmc.base.special import expit
from ismcmc.reducer.diagnostics import effective_count
from ismcmc.reducer.estimates import chain_window, mean_and_error
from ismcmc.storage.records import MarginalLikelihoodRecord
from ismcmc.storage.store import Store

_FEWEST = 20  # effective draws on each side of the bridge, below which no estimate is given
_MOST_FOR_FORMAT_1 = 10  # parameters, beyond which the estimate in a store of format 1 is not trusted


def bridge(
    at_states: np.ndarray, holding: np.ndarray, lengths: list[int], theta: np.ndarray, at_draws: np.ndarray
) -> MarginalLikelihoodRecord:
    """Estimate log Z, where Z is the integral of the chains' target, by iterating the optimal bridge.

    `at_states` is log(target / proposal) at the accepted draws `theta`, (draw, parameter), and `at_draws` is the same
    at independent draws from the proposal. The record has the estimate as `log`, and the standard errors that the
    proposal's `draws` and the `chain` contribute. If there is no estimate, it has only the `reason`.
    """
    window = chain_window(np.ascontiguousarray(theta.T), holding, lengths)
    independent = len(holding) / max(window / 5, 1)  # the chain's effective draws: a window is 5 autocorrelation times
    log_odds = math.log(independent / len(at_draws))
    estimate = float(np.median(at_states))
    for _ in range(200):
        draw_terms = expit(at_draws - estimate + log_odds)
        chain_terms = expit(estimate - at_states - log_odds)
        if not (draw_terms.sum() > 0 and chain_terms.sum() > 0):
            break
        change = math.log(draw_terms.mean() / np.average(chain_terms, weights=holding)) - log_odds
        estimate += change
        if abs(change) < 1e-10:
            break
    if independent < _FEWEST:
        return {"reason": "the chains are too short. Raise phase1.iterations"}
    if not draw_terms.sum() > 0 or min(effective_count(draw_terms), effective_count(chain_terms * holding)) < _FEWEST:
        return {"reason": "the chains are too short to shape a proposal like the posterior. Raise phase1.iterations"}
    mean, error, _ = mean_and_error(chain_terms[None], holding, lengths, window)
    return {
        "log": estimate,
        "draws": float(draw_terms.std() / draw_terms.mean() / len(draw_terms) ** 0.5),
        "chain": float(error[0] / mean[0]),
    }


def stored_marginal_likelihood(store: Store) -> MarginalLikelihoodRecord | None:
    """What `bridge` gave for the chains at their present length; None if no usable estimate is stored.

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
