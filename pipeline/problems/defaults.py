"""The settings that depend on the model."""

import dataclasses

from ismcmc.base.errors import InputError
from ismcmc.base.settings import DEFAULT_TARGET_ESS
from ismcmc.inference.kinds.catalogue import check_settings
from ismcmc.problems.problem import Problem

_SHORT_BURNIN = 50  # the warm-up leaves the chains at draws from their target, with nothing to adapt


def on_coarse_mesh(problem: Problem) -> Problem:
    """What a run falls back to where its approximation is unfit."""
    is_twisted = problem.config.phase2.weighting == "psi"
    return problem.overridden({"phase1.approximation": "coarse"} | ({"phase2.weighting": "bsf"} if is_twisted else {}))


def resolve(problem: Problem, stored_burnin: int | None = None) -> Problem:
    """Fill in the defaults that depend on the model, and refuse what does not fit it."""
    first = problem.config.phase1
    second = problem.config.phase2
    model = problem.posterior
    inference = problem.inference
    limit = first.iterations or first.max_iterations
    size = len(model.parameters.free) - len(inference.reduced().anchor.integrated)
    wanted = max(2000, 1000 * size) if first.proposal == "ram" else _SHORT_BURNIN
    usual = min(limit // 2, wanted) if stored_burnin is None else stored_burnin
    first = dataclasses.replace(
        first,
        approximation=first.approximation or inference.traits.approximations[0],  # type: ignore[arg-type]
        burnin=usual if first.burnin is None else first.burnin,
        target_ess=first.target_ess or (None if first.iterations else DEFAULT_TARGET_ESS),
    )
    if (first.burnin or 0) >= limit:
        key = "iterations" if first.iterations else "max_iterations"
        raise InputError(
            f"phase1.burnin = {first.burnin} leaves nothing of phase1.{key} = {limit}, which includes it. Lower burnin."
        )
    second = dataclasses.replace(second, weighting=second.weighting or inference.weightings[0])  # type: ignore[arg-type]
    model.check()
    resolved = dataclasses.replace(problem, config=dataclasses.replace(problem.config, phase1=first, phase2=second))
    check_settings(resolved.inference, second)
    return resolved
