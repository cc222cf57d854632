"""Deciding when prefetching pays, and sending the chains' likelihoods to a pool while it does.

The chains take the same steps with prefetching as on a thread each, so the choice may depend on the clock. `lookup`
explains the method.
"""

import math
import threading
import time

from ismcmc.base.tasks import URGENT, Entry, Pool, tasks_to_submit
from ismcmc.inference.evaluation import task_rows
from ismcmc.inference.interfaces import Inference
from ismcmc.phase1.chains.chain import Chain
from ismcmc.phase1.chains.prefetch import AnswerJob, Prefetcher, Requests, trajectory_variables
from ismcmc.phase1.chains.target import ChainPlan, Target
from ismcmc.phase1.proposal.densities import CYCLE

#: A step must take longer than this for prefetching its likelihood to repay the overhead.
_PREFETCH_SECONDS = 1e-5
#: The pool takes over only if the remaining steps would take more than this many of its latencies.
_LATENCIES_A_STAGE = 40
#: Where most steps depend on the one before, a single step must take more than this many latencies.
_LATENCIES_A_STEP = 10
#: The prefetchers look ahead far enough to fill every slot this many times, since a wrong prediction takes a few round
#: trips to mend.
_ROUNDS_AHEAD = 10
#: The memory for all the chains' tables of answers.
_RING_BYTES = 2**27
#: Roughly the bytes of one entry of such a table, apart from θ and the trajectory.
_SLOT_BYTES = 96
#: The pool's speed is judged over trials that last this many tasks' time, and at least `_TRIAL_SECONDS`.
_TRIAL_ROUNDS = 40
_TRIAL_SECONDS = 2.0
#: After a trial in which the pool was slower, it is left unused for this many times the trial's length.
_REST = 10


def may_prefetch(inference: Inference) -> bool:
    """Whether prefetching could pay, judged by counted work, so that the chains could use more than a core each."""
    settings = inference.settings
    is_expensive = inference.is_noisy or inference.approximation_work() * 1e-9 > _PREFETCH_SECONDS * settings.chains
    return settings.proposal == "independence" and (is_expensive or settings.sampler != "approximate")


def _is_serial(chain: Chain) -> bool:
    """Whether most steps depend on the one before."""
    return chain.mixture.walks > CYCLE // 2 or (chain.is_burning_in and chain.mixture.adapts)


class PrefetchScheduler:
    """Runs the chains by prefetching, with their likelihoods spread over a pool."""

    def __init__(self, plan: ChainPlan, chains: list[Chain], threads: int, pool: Pool) -> None:
        self._plan = plan
        self._chains = chains
        self._threads = threads
        self._pool = pool
        self._job = AnswerJob(plan)
        self._paused_until = 0.0
        # Exponentially discounted totals over the finished tasks.
        self._answered_seconds = 0.0
        self._answered_rows = 0.0

    @property
    def _step_seconds(self) -> float:
        """The mean seconds that a step has taken on one local thread."""
        steps = sum(chain.timed_steps for chain in self._chains)
        return sum(chain.timed_seconds for chain in self._chains) / max(steps, 1)

    def _unfinished(self, goal: int) -> list[Chain]:
        return [chain for chain in self._chains if chain.iteration < goal]

    def gains(self, goal: int, chain: Chain) -> bool:
        """Whether prefetching would reach `goal` sooner than threads. `chain` is any one that is open."""
        unfinished = self._unfinished(goal)
        step_seconds = self._step_seconds
        latency = self._pool.latency
        if not unfinished or time.monotonic() < self._paused_until or self._plan.start.surrogate["alone"]:
            return False
        busy = 1 if self._plan.inference.traits.holds_gil else min(self._threads, len(unfinished))
        seconds_left = step_seconds * self._plan.start.thinning * sum(goal - other.iteration for other in unfinished)
        if _is_serial(chain):
            least_step_seconds = _LATENCIES_A_STEP * latency
        else:
            # Each random-walk step in a cycle takes a further round trip to the pool, and leaves one independence
            # proposal fewer to decide the draw that it starts from.
            least_step_seconds = _PREFETCH_SECONDS * busy * chain.mixture.walks**2
        return (
            step_seconds > least_step_seconds
            and seconds_left / busy > _LATENCIES_A_STAGE * latency
            and self._pool.offer(seconds_left) > busy
        )

    @property
    def _answer_seconds(self) -> float:
        """The seconds that a worker takes for one likelihood; until one has answered, those of a step here."""
        seconds = self._answered_seconds / self._answered_rows if self._answered_rows else self._step_seconds
        return max(seconds, 1e-7)

    def _full_task_rows(self, width: int) -> int:
        """The number of likelihoods in a task when there is no shortage of requests."""
        return task_rows(self._pool, 2**40, 1, self._answer_seconds, width)

    @property
    def _least_reach(self) -> int:
        """The steps that a prefetcher has to see, for its chain to finish an iteration."""
        return 2 * CYCLE + self._plan.start.thinning - 1

    def _window(self, chains: int, width: int) -> int:
        """The number of steps by which each prefetcher should run ahead of its chain."""
        rows_ahead = _ROUNDS_AHEAD * max(self._pool.slots, 1) * self._full_task_rows(width)
        return max(rows_ahead // chains, 2 * self._least_reach)

    def _reach(self, chains: list[Chain], goal: int, width: int) -> int:
        """The number of steps that each prefetcher's table holds: a few windows, within the limit on memory."""
        slot_bytes = _SLOT_BYTES + 16 * len(self._plan.start.z)
        slot_bytes += sum(variable.row_bytes for variable in trajectory_variables(chains[0]).values())
        steps_left = max(goal - chain.iteration for chain in chains) * self._plan.start.thinning + CYCLE
        wanted = min(steps_left, 4 * self._window(len(chains), width), _RING_BYTES // slot_bytes // len(chains))
        return max(wanted, self._least_reach)

    def _tasks(self, asked: list[tuple[Prefetcher, Requests]], width: int) -> list[Entry]:
        """Split the requests into tasks, of a size that uses the idle slots."""
        pool = self._pool
        rows = sum(len(requests.theta) for _, requests in asked)
        size = task_rows(pool, rows, pool.slots - pool.in_flight, self._answer_seconds, width)
        tasks: list[Entry] = []
        for prefetcher, requests in asked:
            for start in range(0, len(requests.theta), size):
                # The earliest steps go first, since the chain waits for those.
                priority = URGENT + 1 if start == 0 else URGENT
                tasks.append(((prefetcher, requests.stage), requests.take(slice(start, start + size)), priority))
        return tasks

    def _ask(self, prefetchers: list[Prefetcher], width: int) -> None:
        """Advance each chain as far as its answers go, and submit new requests, first for the chain furthest behind."""
        pool = self._pool
        window = self._window(len(prefetchers), width)
        rows = tasks_to_submit(pool) * self._full_task_rows(width)
        asked = []
        for done, prefetcher in enumerate(sorted(prefetchers, key=lambda prefetcher: prefetcher.chain.iteration)):
            # With slots to spare, steps of the walk are tried as if those before them were rejected.
            chain = prefetcher.chain
            spare = min(pool.slots // len(prefetchers), 2 * CYCLE) * width
            doubts = spare - 1 if chain.mixture.walks > CYCLE // 2 and not chain.is_burning_in else 0
            found = prefetcher.look(window, max(math.ceil(rows / (len(prefetchers) - done)), 1), doubts)
            rows -= sum(len(requests.theta) for requests in found)
            asked += [(prefetcher, requests) for requests in found]
        if asked:
            pool.submit(self._job, self._tasks(asked, width))

    def _receive(self, timeout: float) -> bool:
        """Hand the finished tasks to their prefetchers. Returns whether there were any."""
        has_new_answers = False
        for (prefetcher, stage), (arrays, seconds) in self._pool.results(timeout):
            prefetcher.receive(stage, arrays)
            self._answered_seconds = 0.95 * self._answered_seconds + seconds
            self._answered_rows = 0.95 * self._answered_rows + len(arrays["values"])
            has_new_answers = True
        return has_new_answers

    def run(self, goal: int, target: Target, stopping: threading.Event) -> None:
        """Advance the open chains to `goal` by prefetching.

        It returns early if `stopping` is set, if the pool proves slower than threads, or if the pool has outgrown the
        tables.
        """
        pool = self._pool
        chains = self._unfinished(goal)
        width = target.width
        reach = self._reach(chains, goal, width)
        prefetchers = [Prefetcher(self._plan, target, chain, goal, reach) for chain in chains]
        began = time.monotonic()
        before = sum(chain.steps for chain in chains)
        has_new_answers = True
        while True:
            prefetchers = [prefetcher for prefetcher in prefetchers if prefetcher.chain.iteration < goal]
            if not prefetchers or stopping.is_set():
                break
            # Running ahead takes time on this thread, so it waits for new answers and for a short queue of tasks.
            if not pool.in_flight or (has_new_answers and pool.in_flight <= 1.45 * pool.slots):
                self._ask(prefetchers, width)
                has_new_answers = False
            if pool.in_flight and any(prefetcher.chain.iteration < goal for prefetcher in prefetchers):
                has_new_answers |= self._receive(0.1)
            seconds = time.monotonic() - began
            if seconds > max(_TRIAL_SECONDS, _TRIAL_ROUNDS * max(pool.task_seconds, self._answer_seconds)):
                steps = sum(chain.steps for chain in chains) - before
                # The pool must reach 80% of the speed that a thread for each chain would have.
                if steps * self._step_seconds < 0.8 * seconds * min(self._threads, len(prefetchers)):
                    self._paused_until = time.monotonic() + _REST * seconds
                    break
                began += seconds
                before += steps
            if self._reach(chains, goal, width) > 8 * reach:
                break
        pool.give_up()
