"""The chains' likelihoods as tasks of a pool, while that is quicker than a thread for each chain.

The steps are the same either way, so the clock decides.
"""

import math
import threading
import time

from ismcmc.base.tasks import URGENT, Entry, Pool, room
from ismcmc.inference.evaluation import task_rows
from ismcmc.inference.interfaces import Inference
from ismcmc.phase1.chains.chain import Chain
from ismcmc.phase1.chains.prefetch import AnswerJob, Questions, Scout, trajectory_variables
from ismcmc.phase1.chains.target import ChainPlan, Target
from ismcmc.phase1.proposal.densities import CYCLE

_SCOUTING_SECONDS = 1e-5  # a step has to cost more than this to be worth sending
_LATENCIES_A_STAGE, _LATENCIES_A_STEP = 40, 10  # the same, for all that is left, and where each step waits
_ROUNDS_AHEAD = 10  # of tasks on every slot; a wrong guess takes a few rounds to mend
_RING_BYTES, _SLOT_BYTES = 2**27, 96
_TRIAL_ROUNDS, _TRIAL_SECONDS = 40, 2.0  # before the pool is judged by its speed
_REST = 10  # after a trial that it lost, in lengths of that trial


def may_spread(inference: Inference) -> bool:
    """Whether, by counted work, the chains could use more cores than one each."""
    settings = inference.settings
    is_dear = inference.is_noisy or inference.approximation_work() * 1e-9 > _SCOUTING_SECONDS * settings.chains
    return settings.proposal == "independence" and (is_dear or settings.sampler != "approximate")


def _is_serial(chain: Chain) -> bool:
    """Whether most steps depend on the one before."""
    return chain.mixture.walks > CYCLE // 2 or (chain.is_burning_in and chain.mixture.adapts)


class Spreader:
    def __init__(self, plan: ChainPlan, chains: list[Chain], threads: int, pool: Pool) -> None:
        self._plan = plan
        self._chains = chains
        self._threads = threads
        self._pool = pool
        self._job = AnswerJob(plan)
        self._rested = 0.0
        self._answering = [0.0, 0]  # seconds and rows

    @property
    def _pace(self) -> float:
        """The seconds of a step on one thread here."""
        steps = sum(chain.timed_steps for chain in self._chains)
        return sum(chain.timed_seconds for chain in self._chains) / max(steps, 1)

    def _going(self, goal: int) -> list[Chain]:
        return [chain for chain in self._chains if chain.iteration < goal]

    def gains(self, goal: int, chain: Chain) -> bool:
        """Whether the pool should take over. `chain` is any that is open."""
        going = self._going(goal)
        pace = self._pace
        latency = self._pool.latency
        if not going or time.monotonic() < self._rested or self._plan.start.surrogate["alone"]:
            return False
        busy = 1 if self._plan.inference.traits.holds_gil else min(self._threads, len(going))
        left = pace * self._plan.start.thinning * sum(goal - other.iteration for other in going)
        # Each step of the walk in a cycle takes a further round, and leaves a jump fewer to end the doubt.
        least = _LATENCIES_A_STEP * latency if _is_serial(chain) else _SCOUTING_SECONDS * busy * chain.mixture.walks**2
        return pace > least and left / busy > _LATENCIES_A_STAGE * latency and self._pool.offer(left) > busy

    @property
    def _each(self) -> float:
        seconds, rows = self._answering
        return max(seconds / rows if rows else self._pace, 1e-7)

    def _full_task(self, width: int) -> int:
        return task_rows(self._pool, 2**40, 1, self._each, width)

    @property
    def _least_reach(self) -> int:
        """The steps that a scout has to see, for its chain to finish an iteration."""
        return 2 * CYCLE + self._plan.start.thinning - 1

    def _window(self, chains: int, width: int) -> int:
        return max(_ROUNDS_AHEAD * max(self._pool.slots, 1) * self._full_task(width) // chains, 2 * self._least_reach)

    def _reach(self, chains: list[Chain], goal: int, width: int) -> int:
        each = _SLOT_BYTES + 16 * len(self._plan.start.z)
        each += sum(variable.row_bytes for variable in trajectory_variables(chains[0]).values())
        left = max(goal - chain.iteration for chain in chains) * self._plan.start.thinning + CYCLE
        return max(
            min(left, 4 * self._window(len(chains), width), _RING_BYTES // each // len(chains)), self._least_reach
        )

    def _tasks(self, asked: list[tuple[Scout, Questions]], width: int) -> list[Entry]:
        pool = self._pool
        rows = sum(len(questions.theta) for _, questions in asked)
        size = task_rows(pool, rows, pool.slots - pool.in_flight, self._each, width)
        return [
            ((scout, questions.stage), questions.take(slice(start, start + size)), URGENT + (start == 0))
            for scout, questions in asked
            for start in range(0, len(questions.theta), size)
        ]

    def _ask(self, scouts: list[Scout], width: int) -> None:
        pool = self._pool
        window = self._window(len(scouts), width)
        rows = room(pool) * self._full_task(width)
        asked = []
        for done, scout in enumerate(sorted(scouts, key=lambda scout: scout.chain.iteration)):
            # With slots to spare, steps of the walk are tried as if those before them were rejected.
            chain = scout.chain
            spare = min(pool.slots // len(scouts), 2 * CYCLE) * width
            doubts = spare - 1 if chain.mixture.walks > CYCLE // 2 and not chain.is_burning_in else 0
            found = scout.look(window, max(math.ceil(rows / (len(scouts) - done)), 1), doubts)
            rows -= sum(len(questions.theta) for questions in found)
            asked += [(scout, questions) for questions in found]
        if asked:
            pool.submit(self._job, self._tasks(asked, width))

    def _receive(self, timeout: float) -> bool:
        news = False
        for (scout, stage), (arrays, seconds) in self._pool.results(timeout):
            scout.receive(stage, arrays)
            total, rows = self._answering
            self._answering = [0.95 * total + seconds, 0.95 * rows + len(arrays["values"])]
            news = True
        return news

    def run(self, goal: int, target: Target, stopping: threading.Event) -> None:
        """Until the open chains reach the goal, the pool has grown much, or it proves slower."""
        pool = self._pool
        chains = self._going(goal)
        width = target.width
        reach = self._reach(chains, goal, width)
        scouts = [Scout(self._plan, target, chain, goal, reach) for chain in chains]
        began = time.monotonic()
        before = sum(chain.steps for chain in chains)
        news = True
        while (scouts := [scout for scout in scouts if scout.chain.iteration < goal]) and not stopping.is_set():
            if not pool.in_flight or (news and pool.in_flight <= 1.45 * pool.slots):
                self._ask(scouts, width)
                news = False
            if pool.in_flight and any(scout.chain.iteration < goal for scout in scouts):
                news |= self._receive(0.1)
            seconds = time.monotonic() - began
            if seconds > max(_TRIAL_SECONDS, _TRIAL_ROUNDS * max(pool.task_seconds, self._each)):
                steps = sum(chain.steps for chain in chains) - before
                if steps * self._pace < 0.8 * seconds * min(self._threads, len(scouts)):
                    self._rested = time.monotonic() + _REST * seconds
                    break
                began = began + seconds
                before = before + steps
            if self._reach(chains, goal, width) > 8 * reach:
                break
        pool.give_up()
