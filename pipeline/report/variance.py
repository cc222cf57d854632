"""Where the Monte Carlo variance comes from, and what would lower it."""

import math
from typing import NamedTuple

from ismcmc.inference.kinds.catalogue import closer_approximation
from ismcmc.reducer.diagnostics import effective_count
from ismcmc.results.result import Result

_WORTH_REMOVING = 0.3  # the advice names a source of variance only if its share is above this
_STICKY_LOG_SD = 1.5  # beyond it, a chain that accepts with a filter's estimate sticks
_ITERATIONS = "Twice the iterations (phase1.iterations, or phase1.target_ess) halve the variance."


class Shares(NamedTuple):
    """The parts of one estimate's variance. They sum to 1, and the first three to its `is_share`."""

    filter_noise: float  # from the noise of V at a given θ, which more particles lower
    approximation: float  # from the change of L / L_a with θ, which a closer L_a lowers
    spread: float  # what independent draws with equal weights would have too
    autocorrelation: float  # from the dependence between the chain's draws


def is_weighted(result: Result) -> bool:
    """Whether the result has importance weights: it is exact by a correction, and not by the sampler pm or da."""
    return result.reducer.is_exact and result.reducer.sample.correction is not None


def weight_efficiency(result: Result) -> float:
    """The part of the sample that the correction keeps: 1 where its weights are equal."""
    ratios = result.reducer.sample.ratios
    return min(effective_count(ratios) / len(ratios), 1.0)


def _filter_efficiency(result: Result, overall: float) -> float:
    """The efficiency that the filter's noise alone would leave, exp(−Var(log V)) if V is log-normal.

    It is at least the `overall` efficiency. Where the noise is unknown or the weights are signed, it equals that.
    """
    log_sd = result.summary()["diagnostics"]["log_weight_sd"]
    return overall if log_sd is None or result.reducer.sample.is_signed else max(math.exp(-(log_sd**2)), overall)


def variance_shares(result: Result) -> dict[str, Shares]:
    """The `Shares` of each estimate that has a Monte Carlo error, by its name.

    Uneven weights are taken to inflate only the IS share, so that is split by the weights' efficiencies.
    """
    kept = weight_efficiency(result)
    kept_by_filter = _filter_efficiency(result, kept) if is_weighted(result) else 1.0
    shares = {}
    for name, row in result.summary()["estimates"].items():
        if row["is_share"] is not None:
            is_share = min(row["is_share"], 1.0)
            shares[name] = Shares(
                filter_noise=is_share * (1 - kept_by_filter),
                approximation=is_share * (kept_by_filter - kept),
                spread=is_share * kept,
                autocorrelation=1 - is_share,
            )
    return shares


def _about_exact_chain(log_sd: float | None) -> str:
    """The advice for the sampler pm or da, whose filter's log V has this sd."""
    if log_sd is not None and log_sd > _STICKY_LOG_SD:
        return (
            f"More particles would help: the filter's log likelihood has an sd of {log_sd:.2f}, which makes the chain "
            "stick. Raise phase2.particles until it is near 1, and run the chain again."
        )
    noise = "" if log_sd is None else f": the filter's log likelihood has an sd of {log_sd:.2f}, and 1 is low enough"
    return f"More iterations would help, and more particles little{noise}. {_ITERATIONS}"


def _about_approximation(result: Result, share: float) -> str:
    """The advice where this `share` of the variance comes from L_a."""
    header = result.store.header
    remedy = "A closer approximation would lower it."
    if header.start.particles:
        remedy = "Raise phase1.particles or phase1.level."
    elif closer := closer_approximation(header.phase1):
        remedy = f"Try phase1.approximation = {closer!r}."
    return f"Up to {share:.0%} comes from Phase 1's approximation, which Phase 2's particles cannot lower. {remedy}"


def advice(result: Result) -> str:
    """A paragraph on whether more particles or more iterations would lower the Monte Carlo error."""
    if not result.reducer.is_exact:
        return (
            "Neither more particles nor more iterations remove the approximation's bias: `ismcmc phase2 STORE` does. "
            f"{_ITERATIONS}"
        )
    if not is_weighted(result):
        return _about_exact_chain(result.summary()["diagnostics"]["log_weight_sd"])
    header = result.store.header
    kept = f"The weights keep {weight_efficiency(result):.0%} of the sample"
    if not header.parameters:
        return (
            "More particles and more iterations would both help: with no free parameter, each iteration is one more "
            f"filter. {kept}."
        )
    shares = [found for name, found in variance_shares(result).items() if name in result.reducer.sample.names]
    noise = max((found.filter_noise for found in shares), default=0.0)
    mismatch = max((found.approximation for found in shares), default=0.0)
    amount = f"up to {noise:.0%}" if noise >= 0.01 else "under 1%"
    cause = f"{kept}, and the filter's noise makes {amount} of a parameter's Monte Carlo variance."
    if noise > _WORTH_REMOVING:
        text = (
            f"More particles would help. {cause} The chain need not be run again: `ismcmc phase2 STORE --name more "
            f"--set phase2.particles={4 * result.summary()['diagnostics']['particles']}` weights it anew."
        )
    else:
        text = f"More iterations would help, and more particles little. {cause} {_ITERATIONS}"
    return f"{text} {_about_approximation(result, mismatch)}" if mismatch > _WORTH_REMOVING else text
