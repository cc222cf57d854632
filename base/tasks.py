"""`Pool`, the interface through which tasks run on threads or on a cluster.

A *job* is a function of one argument, and a *task* is one argument for it. `ismcmc.cluster` has the implementations. No
result depends on which is used.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

from ismcmc.base.machine import Machine

#: (tag, task, priority). The caller's tag comes back with the result, and the highest priority starts first.
Entry = tuple[Any, Any, int]
#: The priority of a task that holds up the caller. It is higher than that of any task of Phase 2's weighting.
URGENT = 100


class Pool(Protocol):
    """The tasks that one thread has submitted to some workers. Another thread needs its own `branch`."""

    latency: float  # the overhead of one task, in seconds
    is_remote: bool  # whether the workers have memory of their own

    @property
    def slots(self) -> int:
        """The number of tasks that can run at once now. It is 0 until a worker has connected."""

    @property
    def task_seconds(self) -> float:
        """The seconds of work to put in one task, so that the driver can keep all the workers busy."""

    @property
    def in_flight(self) -> int:
        """The number of tasks that have been submitted, and whose results have not been taken yet."""

    def offer(self, seconds: float) -> int:
        """Announce `seconds` of work that the caller could also do itself, and return the slots that could speed it up.

        Workers that are costly to start are started only once that work and the time already spent justify it. Until
        then the answer is 0.
        """

    def start_workers(self) -> bool:
        """Start the workers early, unless they cost something while idle. Return whether workers have been started."""

    def machine(self) -> Machine | None:
        """Return the memory and threads of the worker with the least memory per thread.

        Return None if the workers are on this machine, or report no limit.
        """

    def branch(self) -> "Pool":
        """Return a new pool on the same workers, with its own tasks and results."""

    def submit(self, job: Callable, tasks: Sequence[Entry]) -> None:
        """Queue the call `job(task)` for each entry, without waiting for its result."""

    def results(self, timeout: float) -> Iterator[tuple[Any, Any]]:
        """Yield (tag, result) for each task that has ended, after waiting up to `timeout` seconds for the first.

        If a task has failed, its error is raised after the successful results have been yielded.
        """

    def give_up(self) -> None:
        """Abandon the tasks in flight, so that their results are never delivered."""


def tasks_to_submit(pool: Pool) -> int:
    """Return how many more tasks to submit, so that each slot has one running and one waiting, with one to spare."""
    return max(2 * max(pool.slots, 1) + 1 - pool.in_flight, 0)
