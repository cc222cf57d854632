"""A correction's lasting choices: particles, twisting, precision and the size of a block."""

import dataclasses
import time
from typing import Any

import numpy as np

from ismcmc.models.estimators import Estimators
from ismcmc.models.failures import evaluate_named
from ismcmc.models.general import LatentModel
from ismcmc.models.pilot import path_precision, tune_weighting
from ismcmc.phase2.task import Job
from ismcmc.settings import Phase2Settings
from ismcmc.storage.chain import rows_that_fit, trajectory_variables
from ismcmc.storage.correction import WEIGHT_VARIABLES, StoredCorrection
from ismcmc.storage.group import Variable

_BLOCK_WORK = 2e9  # small enough to share among shards, large enough to be worth its files
_MOST_BLOCKS, _FEW_ROWS = 500, 16


def trajectories_for(
    estimators: Estimators, settings: Phase2Settings, mode: np.ndarray, seed: int
) -> dict[str, Variable]:
    model, multilevel = estimators.model, settings.weighting == "multilevel"
    return trajectory_variables(
        model.latent_size,
        len(model.latent.states),
        model.dimension,
        path_precision(estimators, mode, seed),
        draws=3 if multilevel else 1,
        signed=multilevel or settings.weighting == "own",
        lags=settings.smoother == "forward_backward" and settings.estimator != "simple",
    )


def _work(estimators: Estimators, settings: Phase2Settings, mode: np.ndarray) -> float:
    particles = int(settings.particles)
    if not isinstance(estimators.model.latent, LatentModel):
        return float(estimators.weighting_work(settings, particles))
    # Python code can only be timed. That sizes tasks and blocks, and has no effect on any estimate.
    estimator, before = estimators.weighting(settings, particles), time.perf_counter()
    evaluate_named(estimators.model, estimator, mode[None], particles, 0)
    return (time.perf_counter() - before) * 1e9


def plan_correction(
    estimators: Estimators, settings: Phase2Settings, seed: int, start: dict[str, Any], expected_states: int
) -> tuple[dict[str, Any], dict[str, Variable]]:
    """The record and the trajectory arrays of a new correction."""
    mode = np.array(start["mode"])
    if settings.estimator == "approximate":  # an antithetic pair has the exact mean
        chosen, sd = dataclasses.replace(settings, particles=2, twisting="laplace"), None
    else:
        chosen, pilot = tune_weighting(estimators, settings, mode, seed, start["particles"])
        sd = pilot.sd
    trajectories, work = trajectories_for(estimators, chosen, mode, seed), _work(estimators, chosen, mode)
    rows = expected_states / settings.thin
    # A Laplace model's blocks set the order of a sum, so they must not depend on the run's length.
    least = _FEW_ROWS if estimators.model.is_linear else max(rows / _MOST_BLOCKS, min(_FEW_ROWS, rows / 64), 1)
    wanted = int(max(_BLOCK_WORK / work, least))
    record = {
        "seed": seed,
        "settings": dataclasses.asdict(settings),
        "particles": chosen.particles,
        "twisting": chosen.twisting,
        "log_weight_sd": sd,
        "work": work,
        "block_rows": min(rows_that_fit(trajectories), 1 << (wanted - 1).bit_length()),
        "has_approx": estimators.model.is_linear,
    }
    return record, trajectories


def job_for(estimators: Estimators, correction: StoredCorrection) -> Job:
    record = correction.record
    settings = Phase2Settings(**record["settings"] | {"particles": record["particles"], "twisting": record["twisting"]})
    trajectories = {name: variable for name, variable in correction.variables.items() if name not in WEIGHT_VARIABLES}
    return Job(estimators, settings, record["seed"], trajectories)
