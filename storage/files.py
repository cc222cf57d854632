"""Files that are safe to rely on: a write is whole, and reaches the disk."""

import errno
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

#: How file systems say that they lack a call. 524 is the kernel's own ENOTSUPP, which Cray's DVS lets out.
UNSUPPORTED = (errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, 524)
_WRITERS = 8


def _flush(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in UNSUPPORTED:
            raise


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        _flush(descriptor)
    finally:
        os.close(descriptor)


def _make_folder(folder: Path) -> list[Path]:
    """Returns the folders that have a new entry."""
    if folder.is_dir():
        return []
    changed = _make_folder(folder.parent)
    folder.mkdir(exist_ok=True)
    return [*changed, folder.parent]


def _put(path: Path, content: bytes, flushes: bool) -> None:
    partial = path.with_name(f"{path.name}.{os.urandom(4).hex()}.partial")
    try:
        with open(partial, "wb", buffering=0) as file:
            rest = memoryview(content)
            while rest := rest[file.write(rest) :]:
                pass
            if flushes:
                _flush(file.fileno())
        partial.replace(path)
    except BaseException:
        partial.unlink(missing_ok=True)
        raise


def write_durably(path: Path, content: bytes) -> None:
    """All of the new content or all of the old, also after a power cut."""
    changed = _make_folder(path.parent)
    _put(path, content, flushes=True)
    for folder in (*changed, path.parent):
        _sync_folder(folder)


def _write_hastily(path: Path, content: bytes) -> None:
    """Whole to any reader, but not after a power cut."""
    _make_folder(path.parent)
    _put(path, content, flushes=False)


class Files(NamedTuple):
    """A store's folder. One that ends with its process need not wait for the disk."""

    folder: Path
    is_temporary: bool = False

    def write(self, writes: Sequence[tuple[str, Callable[[], bytes]]]) -> None:
        """Each path with what makes its content. They go in no order, so that their waits for the disk overlap."""

        def write(key: str, content: Callable[[], bytes]) -> None:
            (_write_hastily if self.is_temporary else write_durably)(self.folder / key, content())

        if len(writes) < 2 or self.is_temporary:
            for each in writes:
                write(*each)
            return
        with ThreadPoolExecutor(_WRITERS, "ismcmc-files") as threads:  # none may outlast the caller's lock
            list(threads.map(write, *zip(*writes, strict=True)))


def folder_bytes(path: Path | None) -> int:
    return sum(file.stat().st_size for file in path.rglob("*") if file.is_file()) if path else 0
