"""The journal of the log-likelihoods that a warm-up has computed, which is kept until the warm-up has ended.

A warm-up is a deterministic function of its seed. So one that was interrupted can begin again, take these values
instead of computing them, and reach the same point to the last bit.
"""

import contextlib
import time
from typing import Any

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.storage.group import DamagedError
from ismcmc.storage.store import Store

#: The time between two saves, so a shorter warm-up writes nothing. A round figure, which trades the cost of writing
#: against the work that is lost if the process is killed.
CHECKPOINT_SECONDS = 2.0
_GROUP = "warmup"


class StoredJournal:
    """A context manager that records and replays the likelihoods of one warm-up. `subject` is a hash of the run.

    The journal is a sequence of *batches*: the log-likelihoods of one request, with a checksum of that request. Each
    save writes the new batches as one *part*, the group `warmup/N`.
    """

    def __init__(self, store: Store, subject: str) -> None:
        self._store = store
        self._subject = subject
        self._group = store.group(_GROUP)
        self._batches: list[tuple[int, np.ndarray]] = []
        self._position = 0  # the index of the batch that will be asked for next
        self._saved_batches = 0
        self._saved_parts = 0
        self._saved_at = time.monotonic()
        self._locks: contextlib.ExitStack | None = None
        self._was_absent = not (store.path and store.path.exists())

    def _read(self) -> None:
        """Load the stored parts, up to the first that is missing, is damaged or belongs to another run."""
        with contextlib.suppress(DamagedError):
            while True:
                part = self._group.child(str(self._saved_parts))
                attributes = part.attributes() or {}
                if attributes.get("subject") != self._subject:
                    return
                checksums, ends, values = (part.read(name) for name in ("checksum", "end", "log_likelihood"))
                self._batches += zip(checksums.tolist(), np.split(values, ends[:-1]), strict=True)
                self._saved_batches = len(self._batches)
                self._saved_parts += 1

    def recall(self, checksum: int) -> np.ndarray | None:
        """Return (evaluation,): the log-likelihoods of the next batch, or None if the caller has to compute them.

        If that batch has another checksum, the warm-up has diverged from the journal, whose rest is then dropped.
        """
        if self._position == len(self._batches):
            return None
        stored, values = self._batches[self._position]
        if stored != checksum:
            del self._batches[self._position :]
            self._saved_batches = 0  # so that the next save writes the whole journal again
            self._saved_parts = 0
            return None
        self._position += 1
        return values.copy()

    def record(self, checksum: int, values: np.ndarray) -> None:
        """Append a batch that the caller has just computed, and save the journal if that is due."""
        self._batches.append((checksum, values.copy()))
        self._position += 1
        if time.monotonic() - self._saved_at > CHECKPOINT_SECONDS:
            self._save()

    def _save(self) -> None:
        """Write the unsaved batches as a new part. Its attributes come last, so an interrupted part does not count."""
        new = self._batches[self._saved_batches :]
        if not new:
            return
        if not self._locks:
            locks = contextlib.ExitStack()
            locks.enter_context(self._store.writing_warm_up())
            self._locks = locks  # only once they are held: a process that is refused them must delete nothing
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
        self._saved_batches = len(self._batches)
        self._saved_parts += 1
        self._saved_at = time.monotonic()

    def __enter__(self) -> "StoredJournal":
        self._read()
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        """Delete the journal if the block succeeded or the input was refused. Otherwise keep it, for resuming."""
        try:
            if error is None or isinstance(error, InputError):
                self._discard(is_refused=error is not None)
            elif not isinstance(error, Exception):  # Ctrl-C or another signal
                with contextlib.suppress(OSError, InputError):
                    self._save()
        finally:
            if self._locks:
                self._locks.close()

    def _discard(self, is_refused: bool) -> None:
        """Delete the journal. After a refusal, also remove the store's folder if only this journal created it.

        A refused process that never held the lock deletes nothing, because the journal may be another process's.
        """
        if self._locks or not is_refused:
            self._group.delete()
            if is_refused and self._was_absent:
                self._store.remove_if_blank()
