"""The likelihoods that a warm-up has computed, kept until the run's store is made.

A warm-up is a function of its seed. So one that was stopped begins again, is handed these in place of computing them,
and comes to the same point, to the last bit.
"""

import contextlib
import time
from typing import Any

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.storage.group import DamagedError
from ismcmc.storage.store import Store

CHECKPOINT_SECONDS = 2.0  # a shorter warm-up writes nothing
_GROUP = "warmup"


class StoredJournal:
    """A context for one warm-up of the run with this `subject`. It holds batches in order, each with a checksum."""

    def __init__(self, store: Store, subject: str) -> None:
        self._store = store
        self._subject = subject
        self._group = store.group(_GROUP)
        self._batches: list[tuple[int, np.ndarray]] = []
        self._position = 0  # of the batch that is asked for next
        self._saved_batches = self._saved_parts = 0
        self._saved_at = time.monotonic()
        self._locks: contextlib.ExitStack | None = None
        self._was_absent = not (store.path and store.path.exists())

    def _read(self) -> None:
        """The parts up to the first that is missing, damaged or another run's."""
        with contextlib.suppress(DamagedError):
            while ((part := self._group.child(str(self._saved_parts))).attributes() or {}).get(
                "subject"
            ) == self._subject:
                checksums, ends, values = (part.read(name) for name in ("checksum", "end", "log_likelihood"))
                self._batches += zip(checksums.tolist(), np.split(values, ends[:-1]), strict=True)
                self._saved_batches, self._saved_parts = len(self._batches), self._saved_parts + 1

    def recall(self, checksum: int) -> np.ndarray | None:
        """The next batch, if it has this checksum. If not, the warm-up has taken another way, and the rest is void."""
        if self._position == len(self._batches):
            return None
        stored, values = self._batches[self._position]
        if stored != checksum:
            del self._batches[self._position :]
            self._saved_batches = self._saved_parts = 0
            return None
        self._position += 1
        return values.copy()

    def record(self, checksum: int, values: np.ndarray) -> None:
        self._batches.append((checksum, values.copy()))
        self._position += 1
        if time.monotonic() - self._saved_at > CHECKPOINT_SECONDS:
            self._save()

    def _save(self) -> None:
        if not (new := self._batches[self._saved_batches :]):
            return
        if not self._locks:
            locks = contextlib.ExitStack()
            locks.enter_context(self._store.warming_up())
            self._locks = locks  # only now, since a process that is refused must delete nothing
        if not self._saved_parts:
            self._group.delete()
            self._group.set_attributes({})
        part = self._group.child(str(self._saved_parts))
        checksums, values = zip(*new, strict=True)
        part.put(
            {
                "checksum": (np.array(checksums, np.int64), ("batch",)),
                "end": (np.cumsum([len(batch) for batch in values]), ("batch",)),
                "log_likelihood": (np.concatenate(values), ("evaluation",)),
            }
        )
        part.set_attributes({"subject": self._subject})
        self._saved_batches, self._saved_parts = len(self._batches), self._saved_parts + 1
        self._saved_at = time.monotonic()

    def __enter__(self) -> "StoredJournal":
        self._read()
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        """Once the store is made or the run is refused, the journal has served. After any other end it stays."""
        try:
            if error is None or isinstance(error, InputError):
                self._discard(is_refused=error is not None)
            elif not isinstance(error, Exception):  # a signal
                with contextlib.suppress(OSError, InputError):
                    self._save()
        finally:
            if self._locks:
                self._locks.close()

    def _discard(self, is_refused: bool) -> None:
        """A refused run leaves no trace, and does not touch what another process is writing."""
        if self._locks or not is_refused:
            self._group.delete()
            if is_refused and self._was_absent:
                self._store.remove_if_blank()
