"""Plain warnings about a result, each with its remedy."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ismcmc.kernels.faults import NOT_A_NUMBER, UNCONVERGED
from ismcmc.reducer.diagnostics import effective_count
from ismcmc.reducer.sample import WeightedSample

FEW_DRAWS = 200
HIGH_RHAT = 1.02
#: (Pareto k, largest weight over the mean). A tail that is heavy in shape does no harm while all weights are close.
HEAVY_TAILS = ((0.7, 3), (0.5, 20))
Estimates = dict[str, dict[str, Any]]


def _listed(names: list[str]) -> str:
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")


def _better_weights(sample: WeightedSample) -> str:
    weighting = sample.correction.record["settings"]["weighting"] if sample.correction else None
    noisy_chain = sample.store.header["start"]["particles"]
    if weighting == "spdk":
        return "Use phase2.weighting = 'psi', or many more particles."
    if noisy_chain:
        return "Raise phase1.particles and phase2.particles, or phase1.level."
    other = " or use phase2.weighting = 'bsf'" if weighting == "psi" else ""
    return f"Raise phase2.particles{other}. If that does not help, widen the chain with phase1.tempering = 0.7."


def _about_weights(sample: WeightedSample, k: float | None) -> Iterator[str]:
    sizes = np.abs(sample.ratios)
    efficiency = effective_count(sample.ratios) / len(sizes)
    if k is not None and any(k > shape and sizes.max() > ratio * sizes.mean() for shape, ratio in HEAVY_TAILS):
        yield (
            f"The weights are heavy-tailed (Pareto k = {k:.2f}), so the estimates and their errors cannot be "
            f"trusted. {_better_weights(sample)}"
        )
    elif efficiency < 0.1:
        yield (
            f"The weights are very uneven: they keep {efficiency:.1%} of the sample, and the errors may be "
            f"understated. {_better_weights(sample)}"
        )
    if (dead := float(np.mean(sample.log_ratios == -np.inf))) > 0.05:
        yield f"In {dead:.0%} of the filters every particle died, giving weight 0. Raise phase2.particles."


def _about_faults(sample: WeightedSample) -> Iterator[str]:
    proposals = sum(int(chain.holding.sum()) for chain in sample.chains)
    in_chain = np.sum([chain.record["faults"] for chain in sample.stored], axis=0)
    bits = sample.read("faults") if sample.correction else np.zeros(1, np.uint8)
    unconverged, not_numbers = (int((bits >> kind & 1).sum()) for kind in (UNCONVERGED, NOT_A_NUMBER))
    if unconverged > 0.001 * len(bits) or in_chain[UNCONVERGED] > 0.02 * proposals:
        yield (
            f"The Laplace iteration did not converge at {in_chain[UNCONVERGED]:,} proposals and "
            f"{unconverged:,} weighted "
            "states. The weights still correct for it, but the chain may avoid those regions. Use tighter priors, "
            "or check the result with phase1.approximation = 'global'."
        )
    # A built-in model overflows only far out in a tail, where a rejection is right.
    tolerated = 0 if sample.store.header["own_code"] else 0.02 * proposals
    if not_numbers or in_chain[NOT_A_NUMBER] > tolerated:
        yield (
            f"A density was not a number {in_chain[NOT_A_NUMBER]:,} times in Phase 1 and at {not_numbers:,} weighted "
            "states. It was taken as 0, which may bias the result. In your own functions, mend what gives NaN (with "
            "linear-Gaussian dynamics, also -inf). If an sd is almost 0 beside the others, give it a prior that "
            "keeps it larger."
        )


def _about_bounds(sample: WeightedSample, estimates: Estimates) -> Iterator[str]:
    header = sample.store.header
    for column, name in enumerate(header["parameters"]):
        for bound in header["prior_bounds"][name]:
            near = np.abs(sample.theta[:, column] - bound) < 0.25 * (estimates[name]["sd"] or 0)
            if sample.weights[near].sum() > 0.04 * sample.weights.sum():
                yield (
                    f"The posterior of {name} piles up at its prior's bound, {bound:g}, so the bound shapes the "
                    "answer. Widen the prior, unless that is what you mean."
                )


def cautions(sample: WeightedSample, estimates: Estimates, rhats: list[float], k: float | None) -> list[str]:
    header = sample.store.header
    found: list[str] = []
    if sample.correction:
        found += _about_weights(sample, k)
    if few := [
        name for name, row in estimates.items() if row["sd"] != 0 and row["mcse"] != 0 and (row["ess"] or 0) < FEW_DRAWS
    ]:
        found.append(
            f"There are fewer than {FEW_DRAWS} effective draws of {_listed(few)}, so their errors are rough. "
            "Raise phase1.iterations; the stored chain is then extended."
        )
    if apart := [name for name, rhat in zip(header["parameters"], rhats, strict=True) if rhat > HIGH_RHAT]:
        found.append(
            f"R-hat is above {HIGH_RHAT} for {_listed(apart)}: the chains disagree. Raise phase1.iterations and "
            "phase1.burnin. If it stays high, the posterior may have several modes, which tighter priors can rule out."
        )
    return [*found, *_about_faults(sample), *_about_bounds(sample, estimates), *header["warnings"]]
