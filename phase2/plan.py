"""A correction's lasting choices: particles, twisting, precision and the size of a block."""

import dataclasses

import numpy as np

from ismcmc.base.settings import Phase2Settings
from ismcmc.inference.allocation import Allocation
from ismcmc.inference.evaluation import Evaluator
from ismcmc.inference.interfaces import Inference
from ismcmc.inference.pilot import tune_weighting
from ismcmc.kernels.random.streams import root_key, round_seed
from ismcmc.phase2.task import WeightingJob
from ismcmc.storage.chain import chunk_rows_for, coefficient_variables, trajectory_variables
from ismcmc.storage.correction import WEIGHT_VARIABLES, StoredCorrection
from ismcmc.storage.group import Variable
from ismcmc.storage.records import CorrectionRecord, Start

#: The work aimed at for a block: small enough to share among shards, and large enough to be worth its files.
_BLOCK_WORK = 2e9
#: Without a Gaussian approximation, blocks grow so that the expected draws fill about this many at most.
_MOST_BLOCKS = 500
#: The fewest draws in a block however expensive they are, unless that would leave a short run with few blocks.
_FEW_ROWS = 16


def trajectories_for(
    inference: Inference, settings: Phase2Settings, mode: np.ndarray, seed: int
) -> dict[str, Variable]:
    """The stored variables, by name, that hold each draw's latent states and integrated coefficients."""
    model = inference.model
    form = inference.trajectory_form(settings, mode, seed)
    lags = settings.smoother == "forward_backward" and settings.estimator != "simple"
    states = trajectory_variables(model.latent_size, len(model.latent.states), inference.dimension, *form, lags)
    return states | coefficient_variables(len(model.parameters.integrated))


def _twisting_is_automatic(settings: Phase2Settings) -> bool:
    """Whether the pilot chooses the ψ-APF's twisting, in which case it needs no separate check of the tails."""
    return settings.twisting == "auto" and settings.weighting == "psi"


def _fewest_block_rows(inference: Inference, expected_rows: float) -> float:
    """The fewest draws that a block should hold, in a correction that is expected to weight `expected_rows`."""
    if inference.traits.has_gaussian_states:
        # Blocks set the order in which the approximation's latent states are summed, and so the last bits of their
        # mean. Their size must therefore not depend on the run's length.
        return _FEW_ROWS
    return max(expected_rows / _MOST_BLOCKS, min(_FEW_ROWS, expected_rows / 64), 1)


def plan_correction(
    evaluator: Evaluator, settings: Phase2Settings, seed: int, start: Start, expected_states: int
) -> tuple[CorrectionRecord, dict[str, Variable]]:
    """Run the pilot for a new correction. Returns its record, and its trajectory variables by name."""
    inference = evaluator.inference
    sd = None
    allocation = None
    mode = np.array(start.mode)
    design_points = np.array(start.design_points or [start.mode])
    if settings.estimator == "approximate":  # an antithetic pair has the exact mean
        chosen = dataclasses.replace(settings, particles=2, twisting="laplace")
    else:
        fewest = start.fewest_particles
        inference = inference.with_tries(design_points, root_key(seed, "tries"))
        chosen, pilot = tune_weighting(evaluator.of(inference), settings, design_points, seed, start.particles, fewest)
        sd = pilot.sd
        allocation = pilot.allocation.record() if pilot.allocation else None
        if settings.particles == "auto" and inference.traits.fewest_particles:
            allocation = start.allocation or allocation  # the surrogate had far more estimates than the pilot
    trajectories = trajectories_for(inference, chosen, mode, seed)
    work = inference.task_work(chosen, mode)
    wanted_rows = int(max(_BLOCK_WORK / work, _fewest_block_rows(inference, expected_states / settings.thin)))
    record = CorrectionRecord(
        seed=seed,
        settings=settings,
        particles=int(chosen.particles),
        allocation=allocation,
        tries=list(inference.anchor.tries),
        round=start.round,
        twisting=chosen.twisting,
        log_weight_sd=sd,
        misses_tails=not _twisting_is_automatic(settings) and inference.misses_tails(chosen, design_points),
        mesh_error=inference.mesh_error(chosen, design_points, root_key(seed, "mesh")),
        work=work,
        block_rows=min(chunk_rows_for(trajectories), 1 << (wanted_rows - 1).bit_length()),  # rounded up to a power of 2
        has_approx=inference.traits.has_gaussian_states,
    )
    return record, trajectories


def job_for(inference: Inference, correction: StoredCorrection) -> WeightingJob:
    """The job that weights draws for this correction, with the choices that its record holds."""
    record = correction.record
    settings = dataclasses.replace(record.settings, particles=record.particles, twisting=record.twisting)
    trajectories = {name: variable for name, variable in correction.variables.items() if name not in WEIGHT_VARIABLES}
    if record.tries is not None and record.tries != list(inference.anchor.tries):
        inference = dataclasses.replace(inference, anchor=inference.anchor._replace(tries=record.tries))  # type: ignore[type-var]
    allocation = Allocation(**record.allocation) if record.allocation else None
    return WeightingJob(inference, settings, round_seed(record.seed, record.round), trajectories, allocation)
