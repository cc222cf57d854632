"""`Pool`: where tasks run. `ismcmc.cluster` has the implementations. No result depends on which is used."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

from ismcmc.base.machine import Machine

#: The caller's tag for a task, the argument of its job, and its priority, of which the highest starts first.
Entry = tuple[Any, Any, int]
#: The priority of work that something waits for, over that of any weight.
URGENT = 100


class Pool(Protocol):
    """One thread's window of tasks. Another thread takes a `branch`, which shares the workers."""

    latency: float  # the seconds that a task takes beyond its work
    is_remote: bool  # whether the workers have memory of their own

    @property
    def slots(self) -> int:
        """The tasks that can run at once now; 0 until a worker has come."""

    @property
    def task_seconds(self) -> float:
        """The work in a task that keeps them all busy without swamping the driver."""

    @property
    def in_flight(self) -> int: ...

    def offer(self, seconds: float) -> int:
        """Tell of work that the caller could also do itself. Workers are called once that and the time so far repay it.

        Returns the slots that would gain anything on it now.
        """

    def warm_up(self) -> bool:
        """Call the workers, unless they cost something while idle. Returns whether they have been called."""

    def machine(self) -> Machine | None:
        """The workers with the least memory for a thread; None if they are on this machine or do not say."""

    def branch(self) -> "Pool": ...

    def submit(self, job: Callable, tasks: Sequence[Entry]) -> None: ...

    def results(self, timeout: float) -> Iterator[tuple[Any, Any]]:
        """(tag, result) of the tasks that have ended. The successes come before any error."""

    def give_up(self) -> None:
        """Forget the tasks in flight."""


def room(pool: Pool) -> int:
    """The further tasks to send, so that each slot has one waiting."""
    return max(2 * max(pool.slots, 1) + 1 - pool.in_flight, 0)
