"""What a worker does for a check: weight values of θ given a prefix of the series, and forecast from each.

A prefix is the first `known` rows. The weights come from Phase 2's own job, run on the model with the later rows
missing.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ismcmc.base.settings import Phase2Settings
from ismcmc.base.tasks import Pool, tasks_to_submit
from ismcmc.compiler.lanes import WIDTH
from ismcmc.inference.interfaces import Inference
from ismcmc.inference.paths import Paths, can_observe, observe, paths_through
from ismcmc.kernels.random.streams import root_key
from ismcmc.models.families.catalogue import BuiltInFamily
from ismcmc.phase2.task import Task, WeightingJob
from ismcmc.storage.chain import JumpChain, coefficient_variables, trajectory_variables

# These are round figures. A larger task has less overhead, but shares out less evenly.
_TASK_WORK = 1e8  # the counted work of a task: about 0.1 s
_TASK_NUMBERS = 2**20  # the numbers in a task's trajectories, which bounds its memory
_NEGLIGIBLE = 15.0  # a draw whose log weight is this far below the largest in its task gets no forecast
_REPLICATES = 8  # draws of y for each path, which cut the forecast's noise cheaply where the families are vectorised


class Draws(NamedTuple):
    """An importance sample of θ that serves several prefixes.

    Each draw keeps its random stream from one prefix to the next, so the errors of neighbouring prefixes mostly cancel.
    """

    theta: np.ndarray  # (draw, free parameter)
    offsets: np.ndarray  # (draw,): log(prior / (proposal × n)), for n draws from the proposal
    settings: Phase2Settings  # with particles and twisting decided
    seed: int


class Weighed(NamedTuple):
    """The weights, latent states and forecasts of some `Draws`, given one prefix."""

    log_weights: np.ndarray  # (draw,): log weights; the weights sum to an estimate of the prefix's marginal likelihood
    state_means: np.ndarray  # (draw, component) at the last known row, from all the particles
    states: np.ndarray  # the same from one path
    ahead: np.ndarray  # (draw, replicate, step, series): y at the rows that follow


def _concatenated(pieces: list[Weighed]) -> Weighed:
    return Weighed(*(np.concatenate(arrays) for arrays in zip(*pieces, strict=True)))


class _PrefixTask(NamedTuple):
    """A slice of the draws, to be weighted given the first `known` rows."""

    known: int
    first: int  # the number of its first draw
    draws: Draws

    def __str__(self) -> str:
        return f"{len(self.draws.theta)} draw(s) given the first {self.known} row(s)"


@dataclass(frozen=True)
class Forecaster:
    """The job that a pool runs for a check. Called on a task, it weights the draws and forecasts `horizon` rows."""

    inference: Inference
    horizon: int

    def _simulate_ahead(
        self, inference: Inference, theta: np.ndarray, states: np.ndarray, task: _PrefixTask
    ) -> np.ndarray:
        """(draw, replicate, step, series): y simulated along `states`, the latent paths after the prefix.

        There are no replicates if the model cannot simulate y.
        """
        model = inference.model
        steps = min(self.horizon, states.shape[1])
        in_bulk = model.families and all(isinstance(family, BuiltInFamily) for family in model.families)
        if not can_observe(model):
            replicates = 0
        elif in_bulk:
            replicates = _REPLICATES
        else:
            replicates = 1
        if not (steps and replicates and len(theta)):
            return np.zeros((len(theta), replicates, steps, len(model.data.series)))
        rng = np.random.default_rng(root_key(task.draws.seed, "ahead", task.known, task.first) % 2**64)
        with np.errstate(all="ignore"):  # a path with no weight may have exploded
            _, *arrays = paths_through(inference, theta, states, task.known)
            paths = Paths(task.known, *(array[:, :steps] for array in arrays))
            return np.stack([observe(model, theta, paths, rng) for _ in range(replicates)], axis=1)

    def __call__(self, task: _PrefixTask) -> Weighed:
        known = task.known
        free, offsets, settings, seed = task.draws
        count = len(free)
        stop = known + self.horizon + 1  # with leverage, a return depends on the next latent state too
        inference = self.inference.until(known, stop)
        model = inference.model
        components = len(inference.model.latent.states)
        variables = trajectory_variables(model.latent_size, components, components, "float64")
        variables = variables | coefficient_variables(len(model.parameters.integrated))
        job = WeightingJob(inference, settings, seed, variables)
        # With holding times of 1 and log L_a = 0, the job's log weight is log V, the likelihood's estimate itself.
        chain = JumpChain(free, np.ones(count, np.int64), np.zeros(count))
        found = job(Task(0, task.first + np.arange(count), chain, np.zeros(count, bool)))
        theta = model.parameters.complete(free, found.get("coefficients"))
        paths = found["path"][:, 0]
        log_weights = found["log_weight"] + offsets
        last = max(known - 1, 0)
        alive = log_weights > log_weights.max() - _NEGLIGIBLE  # an absurd θ could break a user's own `simulate`
        drawn = self._simulate_ahead(inference, theta[alive], paths[alive, known:stop], task)
        ahead = np.full((count, *drawn.shape[1:]), np.nan)
        ahead[alive] = drawn
        return Weighed(log_weights, found["mean"][:, last].copy(), paths[:, last].copy(), ahead)

    def _tasks(self, known: int, draws: Draws) -> list[_PrefixTask]:
        """The draws, cut into tasks for one prefix.

        Each task has its own random stream for y. So their size comes from counted work, and never from the pool or the
        clock, on which the results must not depend.
        """
        model = self.inference.model
        work = self.inference.weighting_work(draws.settings, int(draws.settings.particles))
        most = min(_TASK_WORK / work, _TASK_NUMBERS / (model.latent_size * len(model.latent.states)))
        fills_lanes = most > 2 or self.inference.traits.batch_width > 1
        size = math.ceil(most / WIDTH) * WIDTH if fills_lanes else 1
        slices = (slice(at, at + size) for at in range(0, len(draws.theta), size))
        return [
            _PrefixTask(known, at.start, draws._replace(theta=draws.theta[at], offsets=draws.offsets[at]))
            for at in slices
        ]

    def each(self, prefixes: Iterable[int], draws: Draws, pool: Pool) -> Iterator[Weighed]:
        """Yield all the draws weighted given each prefix, in the order of `prefixes`.

        Idle workers run ahead to later prefixes, and their work is dropped if the caller stops.
        """
        tasks = enumerate(task for known in prefixes for task in self._tasks(known, draws))
        tasks_per_prefix = len(self._tasks(0, draws))
        due = range(tasks_per_prefix)  # the numbers of the tasks of the next prefix to yield
        done: dict[int, Weighed] = {}
        try:
            while True:
                if batch := [(number, task, 0) for number, task in itertools.islice(tasks, tasks_to_submit(pool))]:
                    pool.submit(self, batch)
                if not pool.in_flight:
                    return
                done.update(pool.results(0.1))
                while all(number in done for number in due):
                    yield _concatenated([done.pop(number) for number in due])
                    due = range(due.stop, due.stop + tasks_per_prefix)
        finally:
            pool.give_up()
