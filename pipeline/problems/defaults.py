"""Fills in the settings whose defaults depend on the model."""

import dataclasses

from ismcmc.base.errors import InputError
from ismcmc.base.settings import DEFAULT_TARGET_ESS
from ismcmc.inference.kinds.catalogue import check_settings
from ismcmc.problems.problem import Problem

#: The burn-in of a fixed proposal. It can be short, since the warm-up leaves the chains at draws from their target and
#: nothing adapts. It is a round figure.
_SHORT_BURNIN = 50


def on_coarse_mesh(problem: Problem) -> Problem:
    """Return the problem that a run falls back to when its approximation raises `UnfitError`.

    It uses the `coarse` approximation, and the bootstrap filter in place of the ψ-APF.
    """
    settings = {"phase1.approximation": "coarse"}
    if problem.config.phase2.weighting == "psi":
        settings["phase2.weighting"] = "bsf"
    return problem.overridden(settings)


def resolve(problem: Problem, stored_burnin: int | None = None) -> Problem:
    """Return the problem with its approximation, burn-in, target ESS and weighting filled in.

    Settings that do not suit the model are refused. `stored_burnin` is that of a stored run, and replaces the default.
    """
    phase1 = problem.config.phase1
    phase2 = problem.config.phase2
    model = problem.posterior
    inference = problem.inference
    limit = phase1.iterations or phase1.max_iterations
    dimension = len(model.parameters.free) - len(inference.reduced().anchor.integrated)
    # The walk of `ram` adapts its covariance during burn-in, which takes longer in more dimensions.
    wanted = max(2000, 1000 * dimension) if phase1.proposal == "ram" else _SHORT_BURNIN
    usual = min(limit // 2, wanted) if stored_burnin is None else stored_burnin
    phase1 = dataclasses.replace(
        phase1,
        approximation=phase1.approximation or inference.traits.approximations[0],  # type: ignore[arg-type]
        burnin=usual if phase1.burnin is None else phase1.burnin,
        target_ess=phase1.target_ess or (None if phase1.iterations else DEFAULT_TARGET_ESS),
    )
    if (phase1.burnin or 0) >= limit:
        key = "iterations" if phase1.iterations else "max_iterations"
        raise InputError(
            f"phase1.burnin = {phase1.burnin} leaves nothing of phase1.{key} = {limit}, which includes it. "
            "Lower burnin."
        )
    phase2 = dataclasses.replace(phase2, weighting=phase2.weighting or inference.weightings[0])  # type: ignore[arg-type]
    model.check()
    resolved = dataclasses.replace(problem, config=dataclasses.replace(problem.config, phase1=phase1, phase2=phase2))
    check_settings(resolved.inference, phase2)
    return resolved
