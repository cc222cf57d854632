"""Evaluating L_a or V at many values of θ: on this thread, or on a pool where that is quicker.

Each value of θ has its own random stream, so the clock may decide where it is evaluated without changing the result.
"""

import math
import threading
import time
import zlib
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ismcmc.base.settings import Phase2Settings
from ismcmc.base.tasks import URGENT, Pool, tasks_to_submit
from ismcmc.inference.failures import evaluate_named
from ismcmc.inference.interfaces import Inference

# These are round figures, and affect only speed and memory.
#: Evaluations go to the pool only if they would take longer here than so many times the pool's latency.
_WORTH_SENDING = 3
#: This thread evaluates for so long before it asks again whether the pool has workers.
_SLICE_SECONDS = 0.5
#: The pool is told to expect at least so many estimates, as a whole run has. So one expensive call starts workers.
_FEWEST_IN_A_RUN = 2000
#: Each thread keeps so many estimators. More would be rebuilt less often, but each holds a workspace.
_KEPT_ESTIMATORS = 2
#: A pool whose latency is below so many seconds is taken to be this machine's threads.
_THREAD_LATENCY = 1e-3


class Recipe(NamedTuple):
    """What to evaluate: V by this `weighting`, or L_a if it is None. Its `repr` goes into the journal's checksums."""

    particles: int = 0
    weighting: Phase2Settings | None = None
    searching: bool = False  # for L_a with no anchor yet, and smooth enough for an optimiser


class Journal(Protocol):
    """The batches of evaluations that an earlier attempt made, in order."""

    def recall(self, checksum: int) -> np.ndarray | None:
        """The values of the next recorded batch if it has this checksum, and otherwise None."""

    def record(self, checksum: int, values: np.ndarray) -> None:
        """Add a batch of log likelihoods, with the checksum of what was asked for."""


class _Rows(NamedTuple):
    """One task: values of θ, (point, free parameter), with the number of each one's random stream under the `key`."""

    recipe: Recipe
    theta: np.ndarray
    key: int
    streams: np.ndarray

    def __str__(self) -> str:
        return f"{len(self.theta)} estimate(s) of the likelihood, the first with θ = {self.theta[0].tolist()}"

    def part(self, start: int, count: int) -> "_Rows":
        """The task for up to `count` of these points, from `start` on."""
        return self._replace(theta=self.theta[start : start + count], streams=self.streams[start : start + count])


class _Job:
    """The function that a pool runs on each task. Each thread builds its own estimators, which are never pickled."""

    def __init__(self, inference: Inference) -> None:
        self._inference = inference
        self._workspaces = threading.local()

    def __reduce__(self) -> tuple:
        return _Job, (self._inference,)

    def __call__(self, rows: _Rows) -> tuple[np.ndarray, float]:
        """The log likelihoods, (point,), and the seconds that they took."""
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
    """The number of evaluations for one task, out of `rows` that take `each` seconds apiece.

    It is a multiple of the batch `width`, small enough to use all the idle slots, and large enough to be worth sending.
    """
    seconds = min(max(each * rows / max(idle_slots, 1), pool.latency), pool.task_seconds)
    return math.ceil(seconds / each / width - 1e-9) * width


class Evaluator:
    """Evaluates the likelihoods of one `inference`, on the `pool` where that pays.

    A batch that the `journal` holds is read from it, and any other is added to it. To show progress, `advanced` is
    called with the number of evaluations that have just finished.
    """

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
        self._seconds_per_work: dict[bool, float] = {}  # as last timed, for L_a (False) and for V (True)

    def of(self, inference: Inference) -> "Evaluator":
        """An evaluator for another `inference`, with the same pool, journal and progress."""
        return self if inference is self.inference else Evaluator(inference, self._pool, self._advanced, self._journal)

    def _work(self, recipe: Recipe) -> float:
        if recipe.weighting:
            return self.inference.weighting_work(recipe.weighting, recipe.particles)
        return self.inference.approximation_work(recipe.particles)

    def _seconds_each(self, recipe: Recipe) -> float:
        """The expected time of one evaluation. Until one has been timed, a unit of work counts as a nanosecond."""
        return self._work(recipe) * self._seconds_per_work.get(bool(recipe.weighting), 1e-9)

    def _note_finished(self, recipe: Recipe, rows: int, seconds: float) -> None:
        """Update the timing and the progress. A batch that is partly empty takes as long as a full one."""
        width = self.inference.traits.batch_width
        padded_rows = math.ceil(rows / width) * width
        self._seconds_per_work[bool(recipe.weighting)] = max(seconds, 1e-6) / padded_rows / self._work(recipe)
        self._advanced(rows)

    def _evaluate_on_pool(self, pool: Pool, rows: _Rows, logs: np.ndarray) -> None:
        """Fill `logs`, (point,). The tasks are sized afresh as their timings come in."""

        def task_size() -> int:
            each = self._seconds_each(rows.recipe)
            return task_rows(pool, len(logs), pool.slots, each, self.inference.traits.batch_width)

        # Where a task for each thread does it all, this thread takes the first: it is awake, and has its estimator.
        is_brief = pool.latency < _THREAD_LATENCY and task_size() * pool.slots >= len(logs)
        own_rows = task_size() if is_brief else 0
        assigned = own_rows
        while assigned < len(logs) or pool.in_flight or own_rows:
            size = task_size()
            starts = range(assigned, len(logs), size)[: tasks_to_submit(pool)]
            if starts:
                pool.submit(self._job, [(start, rows.part(start, size), URGENT) for start in starts])
                assigned = starts[-1] + size
            finished = [(0, self._job(rows.part(0, own_rows)))] if own_rows else pool.results(0.1)
            for start, (values, seconds) in finished:
                logs[start : start + len(values)] = values
                self._note_finished(rows.recipe, len(values), seconds)
            own_rows = 0

    def __call__(self, recipe: Recipe, theta: np.ndarray, key: int) -> np.ndarray:
        """(point,): log L_a or log |V| at each row of `theta`, which is (point, free parameter)."""
        if not (self._journal and len(theta)):
            return self._evaluate(recipe, theta, key)
        request = repr((recipe, key, self.inference.anchor[1:]))  # all of the anchor but its array of starts
        checksum = zlib.crc32(theta.tobytes(), zlib.crc32(request.encode()))
        if (logs := self._journal.recall(checksum)) is None:
            logs = self._evaluate(recipe, theta, key)
            self._journal.record(checksum, logs)
        else:
            self._advanced(len(logs))
        return logs

    def _evaluate(self, recipe: Recipe, theta: np.ndarray, key: int) -> np.ndarray:
        """Evaluate here, a slice at a time, until the pool has workers and the rest is worth sending."""
        rows = _Rows(recipe, theta, key, np.arange(len(theta)))
        logs = np.empty(len(theta))
        done = 0
        pool = self._pool
        width = self.inference.traits.batch_width
        while left := len(theta) - done:
            each = self._seconds_each(recipe)
            is_timed = bool(recipe.weighting) in self._seconds_per_work
            is_long = pool and is_timed and left > width and each * left > _WORTH_SENDING * pool.latency
            if pool and is_long and pool.offer(each * max(left, _FEWEST_IN_A_RUN)) > 1:
                self._evaluate_on_pool(pool, rows.part(done, left), logs[done:])
                break
            count = min(math.ceil(_SLICE_SECONDS / each / width) * width if is_timed else width, left)
            logs[done : done + count], seconds = self._job(rows.part(done, count))
            self._note_finished(recipe, count, seconds)
            done += count
        return logs
