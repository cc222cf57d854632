"""`Deadline`: the time that `max_seconds` leaves. Elsewhere the clock decides only where work is done."""

import math
import time

from ismcmc.base.errors import RunError

_HURRY = 0.6  # the share of the time after which a warm-up stops improving, to leave the rest for the chains
# A run stops early enough for the tasks in flight and the summary. It reserves a share of its time, up to a limit in
# seconds, and a little more for each accepted draw. Too small a reserve would overrun `max_seconds`.
_RESERVE = 0.05
_MOST_RESERVE = 60.0
_SECONDS_PER_DRAW = 1e-5


class OutOfTimeError(RunError):
    """`max_seconds` has run out. `fit` catches this and gives the result so far, except in the first warm-up."""


class Deadline:
    """A limit of so many seconds from now. With None there is no limit."""

    def __init__(self, seconds: float | None = None) -> None:
        self.seconds = seconds or math.inf
        self._began = time.monotonic()

    @property
    def _left(self) -> float:
        return self.seconds - (time.monotonic() - self._began)

    @property
    def is_short_of_time(self) -> bool:
        """Whether so much of the time is spent that a warm-up should end, and no new round begin."""
        return self._left < (1 - _HURRY) * self.seconds

    def is_near(self, states: int = 0) -> bool:
        """Whether a run with so many accepted draws has to stop now, to have its result in time."""
        return self._left < min(_RESERVE * self.seconds, _MOST_RESERVE) + _SECONDS_PER_DRAW * states
