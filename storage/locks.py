"""Locks on the parts of a store. The system drops a lock with its process, so a dead writer blocks no one."""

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
    def __init__(self, folder: Path | None) -> None:
        self._folder = folder

    @contextlib.contextmanager
    def hold(self, name: str, part: str, *, shared: bool = False, wait: bool = False) -> Iterator[None]:
        if self._folder is None:
            yield
            return
        self._folder.mkdir(parents=True, exist_ok=True)
        with open(self._folder / f"{name}.lock", "a+") as file:
            try:
                fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | (0 if wait else fcntl.LOCK_NB))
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
        """Hold one shard of a part, unless another process holds it or has divided the part otherwise."""
        with contextlib.ExitStack() as stack:
            if shard:
                index, count = shard
                with self.hold("setup", part, wait=True):
                    self._check_free(f"{name}=", f"-of-{count}", f"{part} in another number of shards")
                    stack.enter_context(self.hold(f"{name}={index}-of-{count}", f"shard {index}/{count} of {part}"))
            yield

    def _check_free(self, prefix: str, spared_suffix: str, part: str) -> None:
        """Refuse if a lock with this prefix, and without the suffix, is held."""
        for path in self._folder.glob("*.lock") if self._folder else ():
            if path.stem.startswith(prefix) and not path.stem.endswith(spared_suffix):
                with self.hold(path.stem, part, shared=True):
                    pass
