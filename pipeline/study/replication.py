"""One replication, as a worker runs it: the whole pipeline on one thread, in a store in memory."""

import dataclasses
import time
import zlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ismcmc import algorithm
from ismcmc.base.errors import InputError, RunError, quietly
from ismcmc.kernels.random.streams import root_key
from ismcmc.problems.problem import Problem
from ismcmc.reducer.sample import WeightedSample
from ismcmc.results.result import Result
from ismcmc.runs.deadline import Deadline
from ismcmc.runs.driver import RunOptions
from ismcmc.runs.simulation import Simulation, draw_data
from ismcmc.storage.store import Store


@dataclass(frozen=True)
class Replication:
    """One task of a study: the variant's name, and the replication's number, counted from 0."""

    variant: str
    number: int

    def __str__(self) -> str:
        return f"replication {self.number + 1} of {self.variant!r}"


def fit_in_memory(problem: Problem) -> tuple[Result, float]:
    """Fit a problem on this thread. Returns the result, and the processor seconds after the first warm-up."""
    warm_up_ends: list[float] = []
    # A replication has no time limit, so that it depends on its seed alone.
    options = RunOptions(deadline=Deadline(), after_warm_up=lambda: warm_up_ends.append(time.thread_time()))
    result = algorithm.fit(problem, Store(None), options)
    return result, time.thread_time() - warm_up_ends[0]


def _with_observations(problem: Problem, y: np.ndarray) -> Problem:
    """The problem with the simulated `y`, of shape (row, series), in place of its observations."""
    posterior = problem.posterior
    for series, family in enumerate(posterior.families):
        values = y[:, series]
        if (
            np.isinf(y).any()
            or (family.invalid_values(values, posterior.data.size[:, series])[0] & ~np.isnan(values)).any()
        ):
            raise InputError("the priors gave data too extreme for floating point. Calibrate with tighter priors.")
    columns = problem.table.columns | dict(zip(posterior.data.series, y.T, strict=True))
    table = dataclasses.replace(problem.table, columns=columns)
    data = dataclasses.replace(posterior.data, y=y)
    return dataclasses.replace(problem, table=table, posterior=posterior.with_data(data))


def _ranks(weighted: WeightedSample, truth: Simulation, rng: np.random.Generator) -> dict[str, float]:
    """The posterior probability below the true value, for each parameter and each latent state at the first and last
    row.

    Ties are split at random, so that the ranks of discrete quantities are uniform too.
    """
    header = weighted.store.header
    weights = weighted.weights

    def rank(draws: np.ndarray, draw_weights: np.ndarray, value: float) -> float:
        below = np.where(np.isclose(draws, value, rtol=1e-10, atol=0), rng.random(), draws < value)
        return float(np.clip((below * draw_weights).sum() / draw_weights.sum(), 0, 1))

    ranks = {name: rank(weighted.draws[:, i], weights, truth.parameters[name]) for i, name in enumerate(weighted.names)}
    path_weights = weights[:, None] * weighted.shares()
    for row in sorted({0, header.rows - 1}):
        paths = weighted.read("path", slice(row, row + 1))[:, :, 0].astype(float)
        for i, name in enumerate(header.states):
            ranks[f"{name}[{row + 1}]"] = rank(paths[:, :, i], path_weights, truth.states[row, i])
    return ranks


@dataclass
class Replicator:
    """The job that a pool runs for a study. Called on a `Replication`, it returns the record that the store keeps.

    If `calibrating`, each replication draws its parameters and data from the prior, with the same seed in all variants.
    Otherwise each fits the variant's own data with a new seed.
    """

    variants: dict[str, Problem]
    seed: int
    calibrating: bool
    _warm: set[str] = field(default_factory=set)  # the variants whose compiled code this worker has loaded

    def _run(self, task: Replication) -> dict[str, Any]:
        problem = self.variants[task.variant]
        truth = None
        seed = root_key(self.seed, "study", zlib.crc32(task.variant.encode()), task.number) % 2**63
        config = dataclasses.replace(problem.config, seed=seed)
        if self.calibrating:
            problem.posterior.check()  # compiled once, for every set of data
            truth = draw_data(problem, root_key(self.seed, "calibration", task.number) % 2**63)
            problem = _with_observations(problem, truth.y)
        elif task.variant not in self._warm:  # a brief run first, so that loading compiled code is not timed
            brief = dataclasses.replace(config.phase1, chains=1, iterations=3, burnin=1, target_ess=None)
            fit_in_memory(dataclasses.replace(problem, config=dataclasses.replace(config, phase1=brief)))
            self._warm.add(task.variant)
        fit, seconds = fit_in_memory(dataclasses.replace(problem, config=config))
        summary = fit.summary()
        phases = summary["seconds"]
        estimates = summary["estimates"]
        result = {
            "seed": seed,
            "seconds": seconds,
            "phase1_share": phases["phase1"] / (phases["phase1"] + phases["phase2"]),
            "particles": summary["diagnostics"]["particles"],
            "warnings": len(summary["warnings"]),
            "estimates": {name: [row["mean"], row["mcse"], row["is_share"]] for name, row in estimates.items()},
        }
        if truth:
            result["ranks"] = _ranks(fit.reducer.sample, truth, np.random.default_rng(seed))
        fit.store.memory.arrays.clear()  # free them now, without waiting for the garbage collector
        return result

    def __call__(self, task: Replication) -> dict[str, Any]:
        try:
            with quietly():  # warnings are counted in the record, and not shown
                return self._run(task)
        except (InputError, RunError) as error:  # stop, since leaving failures out would bias the results
            raise RunError(f"In {task}: {error}") from None
