"""File locks on the parts of a store. The system releases a lock when its process dies, so none is ever stale."""

import contextlib
import errno
import fcntl
import logging
from collections.abc import Iterator
from pathlib import Path

from ismcmc.base.errors import InputError
from ismcmc.storage.files import UNSUPPORTED

log = logging.getLogger("ismcmc")


class Locks:
    """The lock files in `folder`. A store in memory has no folder, and its locks do nothing."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder

    @contextlib.contextmanager
    def hold(self, name: str, part: str, *, shared: bool = False, wait: bool = False) -> Iterator[None]:
        """Hold the lock `name` for the block. `part` says in messages what the lock protects.

        Several processes may hold it at once only if all ask for it `shared`. If it is taken, raise `InputError`, or
        with `wait` block until it is free. On a file system without locks, go on unprotected.
        """
        if self._folder is None:
            yield
            return
        self._folder.mkdir(parents=True, exist_ok=True)
        with open(self._folder / f"{name}.lock", "a+") as file:
            operation = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
            if not wait:
                operation |= fcntl.LOCK_NB
            try:
                fcntl.flock(file, operation)
            except BlockingIOError:
                raise InputError(
                    f"{self._folder.parent}: another process is writing {part}. Wait for it to end, or stop it."
                ) from None
            except OSError as error:
                if error.errno not in (errno.ENOLCK, *UNSUPPORTED):
                    raise
                if not wait:
                    log.warning("This file system has no locks. Make sure that nothing else writes %s.", part)
            yield

    @contextlib.contextmanager
    def share_out(self, name: str, shard: tuple[int, int] | None, part: str) -> Iterator[None]:
        """Hold the lock of one `shard`, (index, count), of the part that the lock `name` protects. None holds nothing.

        Raises `InputError` if another process holds this shard, or any shard of another count, which could overlap it.
        """
        with contextlib.ExitStack() as stack:
            if shard:
                index, count = shard
                with self.hold("setup", part, wait=True):
                    self._check_free(f"{name}=", f"-of-{count}", f"{part} in another number of shards")
                    stack.enter_context(self.hold(f"{name}={index}-of-{count}", f"shard {index}/{count} of {part}"))
            yield

    def _check_free(self, prefix: str, spared_suffix: str, part: str) -> None:
        """Raise `InputError` if a lock is held whose name has this prefix and lacks this suffix."""
        for path in self._folder.glob("*.lock") if self._folder else ():
            if path.stem.startswith(prefix) and not path.stem.endswith(spared_suffix):
                with self.hold(path.stem, part, shared=True):
                    pass
