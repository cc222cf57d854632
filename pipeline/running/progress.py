"""Progress bars on stderr, with the time left."""

import contextlib
import sys
from typing import Any

from tqdm import tqdm

_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} {unit} [{elapsed}, {remaining} left{postfix}]"


class Bars:
    """A bar appears when its work first moves. In a log file it is redrawn only now and then."""

    def __init__(self, shown: bool) -> None:
        self._shown = shown
        self._bars: dict[str, Any] = {}
        self._first: dict[str, int] = {}
        self._remark = ""

    def update(self, title: str, unit: str, done: int, total: int) -> None:
        if not self._shown or self._first.setdefault(title, done) == done:
            return
        if title not in self._bars:
            interval = 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 15
            self._bars[title] = tqdm(
                desc=title, unit=unit, total=total, initial=self._first[title], bar_format=_FORMAT,
                unit_scale=total > 9999, mininterval=interval, maxinterval=60, smoothing=0.05, miniters=0,
                postfix=self._remark,
            )  # fmt: skip
        bar = self._bars[title]
        bar.total = max(total, done)
        bar.update(done - bar.n)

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
