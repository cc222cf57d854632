"""The time that `max_seconds` leaves. It is the one place where the clock decides anything but where work is done."""

import math
import time

from ismcmc.base.errors import RunError

_HURRY = 0.6  # the share of the time after which a warm-up takes what it has
_RESERVE, _MOST_RESERVE = 0.05, 60.0  # a share of the time and seconds, for the tasks in flight and the summary
_STATE_SECONDS = 1e-5  # that the summary takes for each state


class OutOfTimeError(RunError):
    """A run catches it and gives its result so far, unless it is still in its first warm-up."""


class Deadline:
    def __init__(self, seconds: float | None = None) -> None:
        self.seconds = seconds or math.inf
        self._began = time.monotonic()

    @property
    def _left(self) -> float:
        return self.seconds - (time.monotonic() - self._began)

    @property
    def is_short_of_time(self) -> bool:
        return self._left < (1 - _HURRY) * self.seconds

    def is_near(self, states: int = 0) -> bool:
        """Whether a run with so many states has to stop now, to have its result in time."""
        return self._left < min(_RESERVE * self.seconds, _MOST_RESERVE) + _STATE_SECONDS * states
