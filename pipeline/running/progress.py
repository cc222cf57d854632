"""Progress bars on stderr, with the time left."""

import contextlib
import sys
import time
from collections import Counter
from typing import Any

from tqdm import tqdm

_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} {unit} [{elapsed}, {remaining} left{postfix}]"
_COUNT_FORMAT = "{desc}: {n:,} {unit} [{elapsed}{postfix}]"
_SILENT_SECONDS = 0.5


class Bars:
    """A bar appears when its work first moves. In a log file it is redrawn only now and then."""

    def __init__(self, shown: bool) -> None:
        self._shown = shown
        self._bars: dict[str, Any] = {}
        self._first: dict[str, int] = {}
        self._counts: Counter[str] = Counter()
        self._remark = ""
        self._began = time.monotonic()

    def _open(self, title: str, unit: str, **options: Any) -> None:
        interval = 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 15
        self._bars[title] = tqdm(
            desc=title, unit=unit, mininterval=interval, maxinterval=60, smoothing=0.05, miniters=0,
            postfix=self._remark, **options,
        )  # fmt: skip

    def update(self, title: str, unit: str, done: int, total: int) -> None:
        if not self._shown or self._first.setdefault(title, done) == done:
            return
        if title not in self._bars:
            self._open(
                title, unit, total=total, initial=self._first[title], bar_format=_FORMAT, unit_scale=total > 9999
            )
        bar = self._bars[title]
        bar.total = max(total, done)
        bar.update(done - bar.n)

    def count(self, title: str, unit: str, more: int) -> None:
        """For work whose total is not known. It stays silent if that is over in a moment."""
        self._counts[title] += more
        if title in self._bars:
            self._bars[title].update(more)
        elif self._shown and time.monotonic() - self._began > _SILENT_SECONDS:
            self._open(title, unit, initial=self._counts[title], bar_format=_COUNT_FORMAT)

    def remark(self, text: str) -> None:
        """Shown at the end of every bar."""
        self._remark = text
        for bar in self._bars.values():
            bar.set_postfix_str(text, refresh=False)

    def aside(self) -> contextlib.AbstractContextManager:
        """For a message, which would otherwise land on a bar's line."""
        return tqdm.external_write_mode(sys.stderr) if self._bars else contextlib.nullcontext()

    def __enter__(self) -> "Bars":
        return self

    def __exit__(self, *exception: Any) -> None:
        for bar in self._bars.values():
            bar.close()
