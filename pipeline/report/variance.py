"""Where the Monte Carlo variance comes from, and what would lower it."""

import math
from typing import NamedTuple

from ismcmc.inference.kinds.catalogue import closer_approximation
from ismcmc.reducer.diagnostics import effective_count
from ismcmc.results.result import Result

_WORTH_REMOVING = 0.3  # of the variance
_STICKY_LOG_SD = 1.5  # beyond it, a chain that accepts with a filter's estimate sticks
_ITERATIONS = "Twice the iterations (phase1.iterations, or phase1.target_ess) halve the variance."


class Shares(NamedTuple):
    """The parts of one estimate's variance. They sum to 1, and the first three to its `is_share`."""

    filter_noise: float
    approximation: float
    spread: float
    autocorrelation: float


def is_weighted(result: Result) -> bool:
    return result.reducer.is_exact and result.reducer.sample.correction is not None


def weight_efficiency(result: Result) -> float:
    """The part of the sample that the correction keeps: 1 where its weights are equal."""
    ratios = result.reducer.sample.ratios
    return min(effective_count(ratios) / len(ratios), 1.0)


def _filter_efficiency(result: Result, overall: float) -> float:
    """What the filter's noise alone would keep, were it log-normal. Where that is unknown, it takes all the blame."""
    log_sd = result.summary()["diagnostics"]["log_weight_sd"]
    return overall if log_sd is None or result.reducer.sample.is_signed else max(math.exp(-(log_sd**2)), overall)


def variance_shares(result: Result) -> dict[str, Shares]:
    """For each estimate that has a Monte Carlo error. Uneven weights inflate only the part without autocorrelation."""
    kept = weight_efficiency(result)
    kept_by_filter = _filter_efficiency(result, kept) if is_weighted(result) else 1.0
    shares = {}
    for name, row in result.summary()["estimates"].items():
        if row["is_share"] is not None:
            part = min(row["is_share"], 1.0)
            shares[name] = Shares(part * (1 - kept_by_filter), part * (kept_by_filter - kept), part * kept, 1 - part)
    return shares


def _about_exact_chain(log_sd: float | None) -> str:
    if log_sd is not None and log_sd > _STICKY_LOG_SD:
        return (
            f"More particles would help: the filter's log likelihood has an sd of {log_sd:.2f}, which makes the chain "
            "stick. Raise phase2.particles until it is near 1, and run the chain again."
        )
    noise = "" if log_sd is None else f": the filter's log likelihood has an sd of {log_sd:.2f}, and 1 is low enough"
    return f"More iterations would help, and more particles little{noise}. {_ITERATIONS}"


def _about_approximation(result: Result, share: float) -> str:
    header = result.store.header
    mend = "A closer approximation would lower it."
    if header.start.particles:
        mend = "Raise phase1.particles or phase1.level."
    elif closer := closer_approximation(header.phase1):
        mend = f"Try phase1.approximation = {closer!r}."
    return f"Up to {share:.0%} comes from Phase 1's approximation, which Phase 2's particles cannot lower. {mend}"


def advice(result: Result) -> str:
    """Whether more particles or more iterations would help."""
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
