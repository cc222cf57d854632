"""A correction's lasting choices: particles, twisting, precision and the size of a block."""

import dataclasses
from typing import Any

import numpy as np

from ismcmc.base.settings import Phase2Settings
from ismcmc.inference.allocation import Allocation
from ismcmc.inference.evaluation import Evaluator
from ismcmc.inference.pilot import tune_weighting
from ismcmc.inference.protocol import Inference
from ismcmc.kernels.random import root_key, round_seed
from ismcmc.phase2.task import Job
from ismcmc.storage.chain import coefficient_variables, rows_that_fit, trajectory_variables
from ismcmc.storage.correction import WEIGHT_VARIABLES, StoredCorrection
from ismcmc.storage.group import Variable

_BLOCK_WORK = 2e9  # small enough to share among shards, large enough to be worth its files
_MOST_BLOCKS, _FEW_ROWS = 500, 16


def trajectories_for(
    inference: Inference, settings: Phase2Settings, mode: np.ndarray, seed: int
) -> dict[str, Variable]:
    model, form = inference.model, inference.trajectory_form(settings, mode, seed)
    lags = settings.smoother == "forward_backward" and settings.estimator != "simple"
    states = trajectory_variables(model.latent_size, len(model.latent.states), inference.dimension, *form, lags)
    return states | coefficient_variables(len(model.parameters.integrated))


def _chose_safely(settings: Phase2Settings) -> bool:
    return settings.twisting == "auto" and settings.weighting == "psi"


def plan_correction(
    evaluator: Evaluator, settings: Phase2Settings, seed: int, start: dict[str, Any], expected_states: int
) -> tuple[dict[str, Any], dict[str, Variable]]:
    """The record and the trajectory arrays of a new correction."""
    inference, sd, allocation = evaluator.inference, None, None
    mode, probes = np.array(start["mode"]), np.array(start.get("probes") or [start["mode"]])
    if settings.estimator == "approximate":  # an antithetic pair has the exact mean
        chosen = dataclasses.replace(settings, particles=2, twisting="laplace")
    else:
        fewest = start.get("fewest_particles", 0)
        inference = inference.with_tries(probes, root_key(seed, "tries"))
        chosen, pilot = tune_weighting(evaluator.of(inference), settings, probes, seed, start["particles"], fewest)
        sd = pilot.sd
        allocation = pilot.allocation._asdict() if pilot.allocation else None
        if settings.particles == "auto" and inference.fewest_particles:
            allocation = start.get("allocation") or allocation  # the surrogate had far more estimates than the pilot
    trajectories, work = trajectories_for(inference, chosen, mode, seed), inference.task_work(chosen, mode)
    rows = expected_states / settings.thin
    # Blocks set the order in which the approximate states are summed, so they must not depend on the run's length.
    least = _FEW_ROWS if inference.has_gaussian_states else max(rows / _MOST_BLOCKS, min(_FEW_ROWS, rows / 64), 1)
    wanted = int(max(_BLOCK_WORK / work, least))
    record = {
        "seed": seed,
        "settings": dataclasses.asdict(settings),
        "particles": chosen.particles,
        "allocation": allocation,
        "tries": list(inference.anchor.tries),
        "round": start.get("round", 0),
        "twisting": chosen.twisting,
        "log_weight_sd": sd,
        "misses_tails": not _chose_safely(settings) and inference.misses_tails(chosen, probes),
        "mesh_error": inference.mesh_error(chosen, probes, root_key(seed, "mesh")),
        "work": work,
        "block_rows": min(rows_that_fit(trajectories), 1 << (wanted - 1).bit_length()),
        "has_approx": inference.has_gaussian_states,
    }
    return record, trajectories


def job_for(inference: Inference, correction: StoredCorrection) -> Job:
    record = correction.record
    settings = Phase2Settings(**record["settings"] | {"particles": record["particles"], "twisting": record["twisting"]})
    trajectories = {name: variable for name, variable in correction.variables.items() if name not in WEIGHT_VARIABLES}
    if "tries" in record and record["tries"] != list(inference.anchor.tries):
        inference = dataclasses.replace(inference, anchor=inference.anchor._replace(tries=record["tries"]))  # type: ignore[type-var]
    allocation = Allocation(**record["allocation"]) if record.get("allocation") else None
    return Job(inference, settings, round_seed(record["seed"], record.get("round", 0)), trajectories, allocation)
