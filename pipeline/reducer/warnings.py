"""Plain warnings about a result, each with its remedy."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ismcmc.base.errors import some_of
from ismcmc.inference.interfaces import MESH_TOLERANCE
from ismcmc.inference.kinds.catalogue import kind_of
from ismcmc.kernels.faults import NOT_A_NUMBER, UNCONVERGED
from ismcmc.models.families.catalogue import FAMILIES
from ismcmc.models.parameters.priors import unconstrained
from ismcmc.reducer.bridge import stored_marginal_likelihood
from ismcmc.reducer.sample import WeightedSample
from ismcmc.reducer.tails import has_variance
from ismcmc.reducer.weights import WeightReview

FEW_DRAWS = 200  # an ESS below this gets a warning, since the mcse is then itself imprecise
HIGH_RHAT = 1.02  # an R-hat above this gets a warning. It is a little looser than the stopping rule's 1.01
_LEAST_GAP = 0.05  # two estimates of a log marginal likelihood may differ by this much beyond their errors
#: For the name of each quantity, the values of its `estimates.FIELDS`.
Estimates = dict[str, dict[str, Any]]


def _about_faults(sample: WeightedSample) -> Iterator[str]:
    """Warn of numerical faults in either phase: an iteration that did not converge, or a density that was NaN."""
    proposals = sum(int(chain.holding.sum()) for chain in sample.chains)
    in_chain = np.sum([chain.record["faults"] for chain in sample.stored], axis=0)
    bits = sample.read("faults") if sample.correction else np.zeros(1, np.uint8)
    unconverged, not_numbers = (int((bits >> kind & 1).sum()) for kind in (UNCONVERGED, NOT_A_NUMBER))
    other = kind_of(sample.store.header.phase1).traits.second_opinion
    if sample.store.header.anchor.passes:  # then the chain's smoother stops early on purpose
        in_chain[UNCONVERGED] = 0
    far_out = 0.1 * proposals  # about so many proposals lie far out in the tails on purpose, where faults are expected
    # A few unconverged iterations do no harm: the weights are right whatever L_a is.
    if unconverged > 0.05 * len(bits) or in_chain[UNCONVERGED] > far_out:
        advice = "Use tighter priors"
        if other:
            advice += f", or check the result with phase1.approximation = {other!r}"
        yield (
            f"The approximation's iteration did not converge at {in_chain[UNCONVERGED]:,} proposals and "
            f"{unconverged:,} weighted draws. The weights still correct for it, but the chain may avoid those "
            f"regions. {advice}."
        )
    # A built-in model overflows only far out in a tail, where a rejection is right.
    tolerated = 0 if sample.store.header.own_code else far_out
    if not_numbers or in_chain[NOT_A_NUMBER] > tolerated:
        yield (
            f"A density was not a number {in_chain[NOT_A_NUMBER]:,} time(s) in Phase 1 and at {not_numbers:,} weighted "
            "draws. It was taken as 0, which may bias the result. In your own functions, mend what gives NaN (with "
            "linear-Gaussian dynamics, also -inf). Otherwise give tighter priors, which keep the numbers in range."
        )


def _piles_up(sample: WeightedSample, estimates: Estimates, name: str, bound: float) -> bool:
    """Whether over 4% of a parameter's posterior lies within a quarter of its sd of the `bound`."""
    values = sample.theta[:, sample.store.header.parameters.index(name)]
    near = np.abs(values - bound) < 0.25 * (estimates[name]["sd"] or 0)
    return bool(sample.weights[near].sum() > 0.04 * sample.weights.sum())


def _about_bounds(sample: WeightedSample, estimates: Estimates) -> Iterator[str]:
    """Warn of each posterior that piles up at a bound that the user chose for its prior."""
    header = sample.store.header
    for name in header.parameters:
        for bound in header.prior_bounds[name]:
            if _piles_up(sample, estimates, name, bound):
                yield (
                    f"The posterior of {name} piles up at its prior's bound, {bound:g}, so the bound shapes the "
                    "answer. Widen the prior, unless that is what you mean."
                )


def notes_on_shares(sample: WeightedSample, estimates: Estimates) -> Iterator[str]:
    """A note for each parameter whose prior looks like a proportion's, and whose posterior piles up at 1.

    It is no warning, because only the user knows whether the parameter is a proportion, whose bound is natural.
    """
    for name in sample.store.header.shares:
        if _piles_up(sample, estimates, name, 1):
            yield f"The posterior of {name} piles up at 1, where its prior ends. Widen that, unless it is a proportion."


def _about_floats(sample: WeightedSample) -> Iterator[str]:
    """Warn of a prior with mass beyond the range of floating point, on a side where the posterior goes too."""
    for column, (name, prior) in enumerate(sample.priors.items()):
        for side, bound in ((-1, prior.low), (1, prior.high)):
            is_log = math.isinf(prior.low) != math.isinf(prior.high)
            if math.isinf(bound) and not is_log:
                continue
            # On the scale of z, floating point gives out at `end`: e^-690 is about 1e-300. Next to a finite bound other
            # than 0 its precision gives out much sooner, at e^-36 or about 2e-16. A draw beyond `far` is on its way
            # there.
            far, end = (100, 690) if bound == 0 or math.isinf(bound) else (25, 36)
            outward = side if math.isfinite(prior.low) else -side  # the sign of z towards this bound
            z = sample.z[:, column] * outward
            if sample.weights[z > far].sum() < 0.001 * sample.weights.sum():
                continue
            with np.errstate(all="ignore"):
                draws = unconstrained([prior], prior.draw(np.random.default_rng(0), 4000)[:, None])
            if (lost := np.mean(draws * outward > end)) > 0.002:
                yield (
                    f"The prior of {name}, {sample.given[name]}, puts {lost:.0%} of its "
                    f"mass beyond what floating point can hold, and the data do not rule that out. So "
                    "the estimates are wrong. Give it a prior that means what you know, such as "
                    f"{'halfnormal or lognormal' if is_log else 'uniform'}."
                )


def _about_mesh(sample: WeightedSample) -> Iterator[str]:
    """Warn where a diffusion's time steps are too long for the estimates to be those of continuous time."""
    if not sample.filter:
        return
    header = sample.store.header
    settings = sample.correction.record.settings if sample.correction else header.phase2
    is_ou = header.config["model"]["latent"] == "ou"
    level = settings.level
    if error := sample.filter.mesh_error:
        other = ", or the latent 'ou_exact'" if is_ou else ""
        yield (
            f"The mesh is too coarse for a part of this posterior: halving its steps changes the log likelihood by "
            f"about {error:.2g}. So the estimates are not those of continuous time. Use phase2.level = "
            f"{level + 2 + math.ceil(math.log2(error / MESH_TOLERANCE))}{other}."
        )
    elif is_ou and "rate" in sample.priors and settings.weighting != "multilevel":
        rates = sample.theta[:, list(sample.priors).index("rate")]
        step = np.median(np.diff([0, *sample.store.timeline()["positions"]])) / 2**level
        if sample.weights[rates * step > 0.5].sum() > 0.002 * sample.weights.sum():
            yield (
                f"The mesh is too coarse for a part of this posterior: its steps explode beyond a rate of "
                f"{2 / step:.3g}, which cuts the posterior off. Use the latent 'ou_exact'."
            )


def _about_precision(sample: WeightedSample, estimates: Estimates) -> Iterator[str]:
    """Warn where sd_obs may be near 0 under a bootstrap filter, whose particles then all miss the data."""
    config = sample.store.header.config
    built_in = [FAMILIES[name] for name in np.ravel(config["model"]["family"]) if name in FAMILIES]
    has_noise = any(family.noise_parameter == "sd_obs" for family in built_in)
    is_untwisted = sample.correction and sample.correction.record.twisting == "none"
    if not (has_noise and (is_untwisted or kind_of(sample.store.header.phase1).traits.is_bootstrap)):
        return
    for name in sample.store.header.parameters:
        if not name.startswith("sd_obs"):
            continue
        if (estimates[name]["q2.5"] or math.inf) < 0.3 * (estimates[name]["q50"] or 0):
            exact = "Use the latent 'ou_exact', or give" if config["model"]["latent"] == "ou" else "Give"
            yield (
                f"The data do not rule out an {name} near 0, where a bootstrap filter fails, so the estimates miss a "
                f"part of the posterior. {exact} it a prior that keeps away from 0."
            )


def _about_modes(modes: list[dict[str, Any]], estimates: Estimates) -> Iterator[str]:
    """Warn of several modes, and locate them by the two parameters that differ most between them, in sds."""
    if modes:
        gaps = {n: np.ptp([mode["means"][n] for mode in modes]) / (estimates[n]["sd"] or 1) for n in modes[0]["means"]}
        names = sorted(gaps, key=lambda name: -gaps[name])[:2]
        places = [
            f"{mode['share']:.1%} about " + " and ".join(f"{name} = {mode['means'][name]:.3g}" for name in names)
            for mode in modes
        ]
        yield (
            f"The posterior has several modes: {'; '.join(places)}. The estimates cover them all, so a mean may lie "
            "between them. To keep one, give priors that rule out the others."
        )


def _about_warmup(sample: WeightedSample) -> Iterator[str]:
    """Warn if the warm-up's search was unfinished, or if its marginal likelihood disagrees with the chains'.

    Stores of formats 1 and 2 record neither.
    """
    header = sample.store.header
    chains = stored_marginal_likelihood(sample.store) or {}
    warmup = header.start.warmup
    if not warmup:
        return
    effort = header.phase1.effort or 1
    remedy = f"Run it again with phase1.effort = {4 * effort:g}, or give priors that leave fewer ways to fit the data."
    if warmup["was_hurried"]:
        yield (
            "The warm-up was cut short to keep within phase1.max_seconds, so it may have missed a part of the "
            "posterior. Run it afresh with more time."
        )
    elif not warmup["is_sure"]:
        yield (
            "The warm-up was still finding new modes when it stopped, so the estimates may miss a part of the "
            f"posterior. {remedy}"
        )
    if warmup["log_evidence"] is not None and "log" in chains:
        gap = chains["log"] - warmup["log_evidence"]
        if abs(gap) > _LEAST_GAP + 4 * math.hypot(warmup["log_evidence_error"], chains["draws"], chains["chain"]):
            yield (
                f"The chains and the warm-up disagree by {abs(gap):.2g} on the approximate log marginal likelihood, so "
                f"the {'warm-up' if gap > 0 else 'chains'} missed a part of the posterior. {remedy}"
            )


def _about_chains(sample: WeightedSample, estimates: Estimates, rhats: list[float]) -> Iterator[str]:
    """Warn of a low ESS or a high R-hat. If the run stopped short, `_about_stop` gives the remedy instead."""
    is_short = sample.stopped in ("max_iterations", "max_seconds", "futile", "unfinished")
    if few := [
        name for name, row in estimates.items() if row["sd"] != 0 and row["mcse"] != 0 and (row["ess"] or 0) < FEW_DRAWS
    ]:
        remedy = "" if is_short else " Raise phase1.iterations; the stored chain is then extended."
        yield f"There are fewer than {FEW_DRAWS} effective draws of {some_of(few)}, so their errors are rough.{remedy}"
    if apart := [name for name, rhat in zip(sample.store.header.parameters, rhats, strict=True) if rhat > HIGH_RHAT]:
        remedy = "" if is_short else " Raise phase1.iterations and phase1.effort."
        yield (
            f"R-hat is above {HIGH_RHAT} for {some_of(apart)}: the chains disagree.{remedy} If it stays high, the "
            "posterior may have several modes, which tighter priors can rule out."
        )


def _about_tails(sample: WeightedSample, names: list[str]) -> Iterator[str]:
    """Warn of the heavy-tailed quantities in `names`, and say which of them may have no mean at all.

    That takes a prior with a heavy tail: the parameter's own, or for a latent state that of any parameter.
    """
    heavy = [name for name, prior in sample.priors.items() if not has_variance(prior)]
    unbounded = [name for name in names if name in heavy or (heavy and name not in sample.priors)]
    if unbounded:
        yield (
            f"The posterior of {some_of(unbounded)} has so heavy a tail that its mean and sd may not exist, and a "
            "few draws decide them. Give priors with lighter tails, or use the quantiles."
        )
    if others := [name for name in names if name not in unbounded]:
        yield (
            f"The mean and sd of {some_of(others)} rest on a few draws far out in a tail, so their errors may be "
            "understated. Raise target_ess, or use the quantiles."
        )


def _about_stop(sample: WeightedSample) -> Iterator[str]:
    """Warn if the run ended short of its target, or has not ended."""
    progress = sample.store.progress
    length = f"{sample.iterations:,} iterations of each chain"
    if sample.stopped == "max_iterations":
        yield (
            f"The run stopped at phase1.max_iterations, {progress.goal:,}, short of its target for the ESS or "
            "R-hat. Raise the cap and run it again, and it goes on."
        )
    elif sample.stopped == "futile":
        yield f"The run stopped short of its target, because more iterations would not help: {progress.why}"
    elif sample.stopped == "max_seconds":
        yield (
            f"The run stopped at phase1.max_seconds, short of its target. The estimates and their errors are those of "
            f"{length}. Give the same command again, and it goes on."
        )
    elif sample.stopped == "unfinished":
        yield (
            f"The run is unfinished: it is still going, or was interrupted. The estimates and their errors are those "
            f"of the first {length}. If it has stopped, the command that began it goes on."
        )


def all_warnings(
    sample: WeightedSample,
    estimates: Estimates,
    rhats: list[float],
    weights: WeightReview,
    heavy_tailed: list[str],
    modes: list[dict[str, Any]],
) -> list[str]:
    """Every warning about a result. Causes come before their symptoms, so the first is the one to mend first."""
    return [
        *_about_floats(sample),
        *_about_mesh(sample),
        *_about_precision(sample, estimates),
        *_about_warmup(sample),
        *weights.warnings(),
        *_about_tails(sample, heavy_tailed),
        *_about_chains(sample, estimates, rhats),
        *_about_faults(sample),
        *_about_bounds(sample, estimates),
        *_about_modes(modes, estimates),
        *sample.store.header.warnings,
        *_about_stop(sample),
    ]
