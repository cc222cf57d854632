"""The likelihood at many values of θ: here, or on a pool where that is quicker.

Each row has its own random stream, so the clock may decide where it is evaluated.
"""

import math
import threading
import time
import zlib
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ismcmc.base.settings import Phase2Settings
from ismcmc.base.tasks import URGENT, Pool, room
from ismcmc.inference.failures import evaluate_named
from ismcmc.inference.interfaces import Inference

_WORTH_SENDING = 3  # latencies of work
_SLICE_SECONDS = 0.5  # between two looks for workers
_FEWEST_IN_A_RUN = 2000  # estimates, so one dear call is reason enough to call workers
_KEPT_ESTIMATORS = 2
_THREAD_LATENCY = 1e-3


class Recipe(NamedTuple):
    """V by this `weighting`, or else L_a."""

    particles: int = 0
    weighting: Phase2Settings | None = None
    searching: bool = False  # for L_a with no anchor yet, and smooth enough for an optimiser


class Journal(Protocol):
    """The batches of evaluations that an earlier attempt made, in order."""

    def recall(self, checksum: int) -> np.ndarray | None: ...

    def record(self, checksum: int, values: np.ndarray) -> None: ...


class _Rows(NamedTuple):
    recipe: Recipe
    theta: np.ndarray
    key: int
    streams: np.ndarray

    def __str__(self) -> str:
        return f"{len(self.theta)} estimate(s) of the likelihood, the first with θ = {self.theta[0].tolist()}"

    def part(self, start: int, count: int) -> "_Rows":
        return self._replace(theta=self.theta[start : start + count], streams=self.streams[start : start + count])


class _Job:
    def __init__(self, inference: Inference) -> None:
        self._inference = inference
        self._workspaces = threading.local()

    def __reduce__(self) -> tuple:
        return _Job, (self._inference,)

    def __call__(self, rows: _Rows) -> tuple[np.ndarray, float]:
        """The logs, and the seconds that they took."""
        inference = self._inference
        estimators = vars(self._workspaces).setdefault("estimators", {})
        recipe = rows.recipe
        if recipe not in estimators:
            if len(estimators) == _KEPT_ESTIMATORS:
                estimators.clear()
            estimators[recipe] = (
                inference.weighting(recipe.weighting, recipe.particles)
                if recipe.weighting
                else inference.approximation(recipe.particles, recipe.searching)
            )
            evaluate_named(inference.model, estimators[recipe], rows.theta[:0], 0, 0)  # loading is not timed
        before = time.perf_counter()
        logs = evaluate_named(inference.model, estimators[recipe], rows.theta, recipe.particles, rows.key, rows.streams)
        return logs, time.perf_counter() - before


def task_rows(pool: Pool, rows: int, idle_slots: int, each: float, width: int) -> int:
    """How many to a task: whole batches of lanes, few enough to use the idle slots, and enough to be worth sending."""
    seconds = min(max(each * rows / max(idle_slots, 1), pool.latency), pool.task_seconds)
    return math.ceil(seconds / each / width - 1e-9) * width


class Evaluator:
    """`advanced` is told the number of rows that have been done, as they are."""

    def __init__(
        self,
        inference: Inference,
        pool: Pool | None = None,
        advanced: Callable[[int], None] = lambda rows: None,
        journal: Journal | None = None,
    ) -> None:
        self._journal = journal
        self.inference = inference
        self._pool = pool
        self._advanced = advanced
        self._job = _Job(inference)
        self._slowness: dict[bool, float] = {}  # seconds over counted work, for L_a and for V

    def of(self, inference: Inference) -> "Evaluator":
        """One like it, for another form of the model."""
        return self if inference is self.inference else Evaluator(inference, self._pool, self._advanced, self._journal)

    def _work(self, recipe: Recipe) -> float:
        inference = self.inference
        particles, weighting, _ = recipe
        return inference.weighting_work(weighting, particles) if weighting else inference.approximation_work(particles)

    def _each(self, recipe: Recipe) -> float:
        return self._work(recipe) * self._slowness.get(bool(recipe.weighting), 1e-9)

    def _note(self, recipe: Recipe, rows: int, seconds: float) -> None:
        width = self.inference.traits.batch_width
        self._slowness[bool(recipe.weighting)] = max(seconds, 1e-6) / (-(-rows // width) * width) / self._work(recipe)
        self._advanced(rows)

    def _spread(self, pool: Pool, rows: _Rows, logs: np.ndarray) -> None:
        def task_size() -> int:
            return task_rows(pool, len(logs), pool.slots, self._each(rows.recipe), self.inference.traits.batch_width)

        # Where a task for each thread does it all, this thread takes one: it is awake, and has its estimator.
        is_brief = pool.latency < _THREAD_LATENCY and task_size() * pool.slots >= len(logs)
        sent = own = task_size() * is_brief
        while sent < len(logs) or pool.in_flight or own:
            if starts := range(sent, len(logs), size := task_size())[: room(pool)]:
                pool.submit(self._job, [(start, rows.part(start, size), URGENT) for start in starts])
                sent = starts[-1] + size
            for start, (values, seconds) in [(0, self._job(rows.part(0, own)))] if own else pool.results(0.1):
                logs[start : start + len(values)] = values
                self._note(rows.recipe, len(values), seconds)
            own = 0

    def __call__(self, recipe: Recipe, theta: np.ndarray, key: int) -> np.ndarray:
        """The log of L_a or |V| at each row of the free θ."""
        if not (self._journal and len(theta)):
            return self._evaluate(recipe, theta, key)
        checksum = zlib.crc32(theta.tobytes(), zlib.crc32(repr((recipe, key, self.inference.anchor[1:])).encode()))
        if (logs := self._journal.recall(checksum)) is None:
            logs = self._evaluate(recipe, theta, key)
            self._journal.record(checksum, logs)
        else:
            self._advanced(len(logs))
        return logs

    def _evaluate(self, recipe: Recipe, theta: np.ndarray, key: int) -> np.ndarray:
        rows = _Rows(recipe, theta, key, np.arange(len(theta)))
        logs = np.empty(len(theta))
        done = 0
        pool = self._pool
        width = self.inference.traits.batch_width
        while left := len(theta) - done:
            each = self._each(recipe)
            is_timed = bool(recipe.weighting) in self._slowness
            is_long = pool and is_timed and left > width and each * left > _WORTH_SENDING * pool.latency
            if pool and is_long and pool.offer(each * max(left, _FEWEST_IN_A_RUN)) > 1:
                self._spread(pool, rows.part(done, left), logs[done:])
                break
            count = min(math.ceil(_SLICE_SECONDS / each / width) * width if is_timed else width, left)
            logs[done : done + count], seconds = self._job(rows.part(done, count))
            self._note(recipe, count, seconds)
            done += count
        return logs
