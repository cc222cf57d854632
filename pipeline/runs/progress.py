"""Progress on stderr, with the time left: bars on a terminal, and a plain line now and then in a log."""

import contextlib
import math
import sys
import time
from collections import Counter
from typing import Any

from tqdm import tqdm

from ismcmc.phase1.warmup.monitor import Monitor
from ismcmc.runs.deadline import Deadline, OutOfTimeError

_BAR = "{desc} {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} {unit} [{elapsed}, {remaining} left{postfix}]"
_LINE = "{desc}: {percentage:.0f}%, {n_fmt}/{total_fmt} {unit} [{elapsed}, {remaining} left{postfix}]"
_COUNT = "{desc}: {n:,} {unit} [{elapsed}{postfix}]"
_SILENT_SECONDS = 0.5  # a count is shown only after so long, so that a quick warm-up prints nothing
_LEAST_DONE = 0.05  # the share of a step that must be done before its time is extrapolated
_BAR_SECONDS = 0.2  # between two updates of a bar on a terminal
_LINE_SECONDS = 15.0  # between two lines in a log, where every update stays


def duration(seconds: float) -> str:
    """A time as text, rounded up to whole seconds, minutes or hours."""
    if seconds > 7200:
        return f"{math.ceil(seconds / 3600)} hours"
    if seconds > 120:
        return f"{math.ceil(seconds / 60)} minutes"
    return f"{math.ceil(seconds)} s"


class _Lines:
    """A file for tqdm that turns each redrawing into a line of its own."""

    def __init__(self) -> None:
        self._last = ""

    def write(self, text: str) -> None:
        if (line := text.strip()) and line != self._last:
            self._last = line
            print(line, file=sys.stderr, flush=True)

    def flush(self) -> None:
        pass


class Bars:
    """A context with progress bars, each known by its title. A bar appears when its work first advances."""

    def __init__(self, shown: bool) -> None:
        self._shown = shown
        self._is_live = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._bars: dict[str, Any] = {}
        self._first: dict[str, int] = {}
        self._counts: Counter[str] = Counter()
        self._remark = ""
        self._began = time.monotonic()

    def _open(self, title: str, unit: str, **options: Any) -> None:
        if self._is_live:
            options |= {"mininterval": _BAR_SECONDS}
        else:
            options |= {"mininterval": _LINE_SECONDS, "file": _Lines(), "position": 0}
        self._bars[title] = tqdm(
            desc=title, unit=unit, maxinterval=60, smoothing=0.05, miniters=0, postfix=self._remark, **options
        )

    def update(self, title: str, unit: str, done: int, total: int) -> None:
        """Show that `done` of `total` units are finished. The first call for a title only notes where it starts."""
        if not self._shown or self._first.setdefault(title, done) == done:
            return
        if title not in self._bars:
            form = _BAR if self._is_live else _LINE
            initial = self._first[title] if self._is_live else done
            self._open(title, unit, total=total, initial=initial, bar_format=form, unit_scale=total > 9999)
        bar = self._bars[title]
        if done != bar.n or done < total:  # a log need not hear again and again of what is finished
            bar.total = max(total, done)
            bar.update(done - bar.n)

    def count(self, title: str, unit: str, more: int) -> None:
        """Add `more` units to work whose total is not known. Nothing is shown if that work is over in a moment."""
        self._counts[title] += more
        if title in self._bars:
            self._bars[title].update(more)
        elif self._shown and time.monotonic() - self._began > _SILENT_SECONDS:
            self._open(title, unit, initial=self._counts[title], bar_format=_COUNT)

    def remark(self, text: str) -> None:
        """Show this text at the end of every bar."""
        self._remark = text
        for bar in self._bars.values():
            bar.set_postfix_str(text, refresh=False)

    def aside(self) -> contextlib.AbstractContextManager:
        """A context in which to log a message, which would otherwise land on a bar's line."""
        return tqdm.external_write_mode(sys.stderr) if self._bars and self._is_live else contextlib.nullcontext()

    def __enter__(self) -> "Bars":
        return self

    def __exit__(self, *exception: Any) -> None:
        for bar in self._bars.values():
            bar.close()


class WarmUpMonitor(Monitor):
    """Shows a warm-up's progress, and raises `OutOfTimeError` at the deadline.

    A warm-up does not know how many steps it will take, so the time shown is that left in the present one.
    """

    def __init__(self, bars: Bars, deadline: Deadline) -> None:
        self.bars = bars
        self._deadline = deadline
        self.begin("beginning")

    def begin(self, step: str, evaluations: float = 0) -> None:
        self._step = step
        self._expected = evaluations
        self._done = 0
        self._began = time.monotonic()
        self.bars.remark(step)

    def advance(self, evaluations: int) -> None:
        self._done += evaluations
        seconds = (time.monotonic() - self._began) * (self._expected - self._done) / max(self._done, 1)
        is_known = seconds >= 1 and self._done > _LEAST_DONE * self._expected
        self.bars.remark(f"{self._step}, about {duration(seconds)} more" if is_known else self._step)
        self.bars.count("Warm-up", "evaluations", evaluations)
        if self._deadline.is_near():
            raise OutOfTimeError(
                f"phase1.max_seconds = {self._deadline.seconds:g} ran out in the warm-up, so there is no estimate yet. "
                "Run it again with more time. With the same --store, it keeps the likelihoods that it has computed."
            )

    def is_short_of_time(self) -> bool:
        return self._deadline.is_short_of_time
