"""What a worker does for a check: weight values of θ given only the first rows, and forecast from each."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ismcmc.base.settings import Phase2Settings
from ismcmc.base.tasks import Pool, room
from ismcmc.compiler.lanes import WIDTH
from ismcmc.inference.interfaces import Inference
from ismcmc.inference.paths import Paths, can_observe, observe, paths_through
from ismcmc.kernels.random.streams import root_key
from ismcmc.models.families.catalogue import BuiltInFamily
from ismcmc.phase2.task import Task, WeightingJob
from ismcmc.storage.chain import JumpChain, coefficient_variables, trajectory_variables

_TASK_WORK, _TASK_NUMBERS = 1e8, 2**20
_NEGLIGIBLE = 15.0
_REPLICATES = 8  # of y for each path, where a family draws them in bulk


class Draws(NamedTuple):
    """Values of θ that serve several prefixes. Each keeps its random stream, so neighbours' errors mostly cancel."""

    theta: np.ndarray
    offsets: np.ndarray  # the log of the prior over the proposal, and over their number
    settings: Phase2Settings  # with particles and twisting decided
    seed: int


class Weighed(NamedTuple):
    """A row for each draw."""

    logs: np.ndarray  # as weights, they sum to the marginal likelihood
    state_means: np.ndarray  # (draw, component) at the last known row, from all the particles
    states: np.ndarray  # the same from one path
    ahead: np.ndarray  # (draw, replicate, step, series): y at the rows that follow


class _Part(NamedTuple):
    known: int
    first: int  # the number of its first draw
    draws: Draws

    def __str__(self) -> str:
        return f"{len(self.draws.theta)} draw(s) given the first {self.known} row(s)"


@dataclass(frozen=True)
class Forecaster:
    inference: Inference
    horizon: int

    def _ahead(self, inference: Inference, theta: np.ndarray, states: np.ndarray, part: _Part) -> np.ndarray:
        model = inference.model
        steps = min(self.horizon, states.shape[1])
        in_bulk = model.families and all(isinstance(family, BuiltInFamily) for family in model.families)
        replicates = (_REPLICATES if in_bulk else 1) * can_observe(model)
        if not (steps and replicates and len(theta)):
            return np.zeros((len(theta), replicates, steps, len(model.data.series)))
        rng = np.random.default_rng(root_key(part.draws.seed, "ahead", part.known, part.first) % 2**64)
        with np.errstate(all="ignore"):  # a path with no weight may have exploded
            paths = Paths(part.known, *(v[:, :steps] for v in paths_through(inference, theta, states, part.known)[1:]))
            return np.stack([observe(model, theta, paths, rng) for _ in range(replicates)], axis=1)

    def __call__(self, part: _Part) -> Weighed:
        known = part.known
        free, offsets, settings, seed = part.draws
        stop, count = known + self.horizon + 1, len(free)  # with leverage, a return depends on the next state too
        inference = self.inference.until(known, stop)
        model = inference.model
        components = len(inference.model.latent.states)
        variables = trajectory_variables(model.latent_size, components, components, "float64")
        job = WeightingJob(
            inference, settings, seed, variables | coefficient_variables(len(model.parameters.integrated))
        )
        states = JumpChain(free, np.ones(count, np.int64), np.zeros(count))
        found = job(Task(0, part.first + np.arange(count), states, np.zeros(count, bool)))
        theta = model.parameters.complete(free, found.get("coefficients"))
        paths = found["path"][:, 0]
        logs = found["log_weight"] + offsets
        last = max(known - 1, 0)
        alive = logs > logs.max() - _NEGLIGIBLE  # an absurd θ could break a user's own `simulate`
        drawn = self._ahead(inference, theta[alive], paths[alive, known:stop], part)
        ahead = np.full((count, *drawn.shape[1:]), np.nan)
        ahead[alive] = drawn
        return Weighed(logs, found["mean"][:, last].copy(), paths[:, last].copy(), ahead)

    def _parts(self, known: int, draws: Draws) -> list[_Part]:
        """Their size is from counted work, since each has its own stream for y."""
        model = self.inference.model
        work = self.inference.weighting_work(draws.settings, int(draws.settings.particles))
        most = min(_TASK_WORK / work, _TASK_NUMBERS / (model.latent_size * len(model.latent.states)))
        size = math.ceil(most / WIDTH) * WIDTH if most > 2 or self.inference.traits.batch_width > 1 else 1
        slices = (slice(at, at + size) for at in range(0, len(draws.theta), size))
        return [
            _Part(known, at.start, draws._replace(theta=draws.theta[at], offsets=draws.offsets[at])) for at in slices
        ]

    def each(self, prefixes: Iterable[int], draws: Draws, pool: Pool) -> Iterator[Weighed]:
        """In the order given. Idle workers run ahead, and their work is dropped if the caller stops."""
        parts = enumerate(part for known in prefixes for part in self._parts(known, draws))
        count = len(self._parts(0, draws))
        given = 0
        done = dict[int, Weighed]()
        try:
            while True:
                if batch := [(number, part, 0) for _, (number, part) in zip(range(room(pool)), parts, strict=False)]:
                    pool.submit(self, batch)
                if not pool.in_flight:
                    return
                done.update(pool.results(0.1))
                while all(number in done for number in range(given, given + count)):
                    given += count
                    yield Weighed(*map(np.concatenate, zip(*map(done.pop, range(given - count, given)), strict=True)))
        finally:
            pool.give_up()
