"""Writing files atomically, so that no reader sees half of one, and durably, so that they survive a power cut."""

import errno
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

#: The errors by which a file system says that it lacks a call. 524 is ENOTSUPP, which is meant to be internal to
#: Linux, but which Cray's DVS returns.
UNSUPPORTED = (errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, 524)
_WRITER_THREADS = 8  # a round figure: more would overlap more waits for the disk, and hold more chunks in memory


def _flush(descriptor: int) -> None:
    """Wait until a file or a folder has reached the disk, if its file system supports that."""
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
    """Create a folder and any missing parents. Return the folders that gained an entry, which need flushing."""
    if folder.is_dir():
        return []
    changed = _make_folder(folder.parent)
    folder.mkdir(exist_ok=True)
    return [*changed, folder.parent]


def _replace_file(path: Path, content: bytes, flushes: bool) -> None:
    """Write `content` under a temporary name, and then rename it to `path`, which is atomic."""
    partial = path.with_name(f"{path.name}.{os.urandom(4).hex()}.partial")
    try:
        with open(partial, "wb", buffering=0) as file:
            rest = memoryview(content)
            while True:  # an unbuffered write may take only a part
                written = file.write(rest)
                rest = rest[written:]
                if not rest:
                    break
            if flushes:
                _flush(file.fileno())
        partial.replace(path)
    except BaseException:
        partial.unlink(missing_ok=True)
        raise


def write_durably(path: Path, content: bytes) -> None:
    """Write a file, creating its folders. Even after a power cut it has all of the new content or all of the old."""
    changed = _make_folder(path.parent)
    _replace_file(path, content, flushes=True)
    for folder in (*changed, path.parent):
        _sync_folder(folder)


def _write_unflushed(path: Path, content: bytes) -> None:
    """Write a file atomically without waiting for the disk. A power cut may damage it."""
    _make_folder(path.parent)
    _replace_file(path, content, flushes=False)


class Files(NamedTuple):
    """The folder of a store. A temporary store is deleted with its process, so its files are never flushed."""

    folder: Path
    is_temporary: bool = False

    def write(self, writes: Sequence[tuple[str, Callable[[], bytes]]]) -> None:
        """Write files, each given as (its path within the folder, a function that returns its content).

        They may be written in any order, so that their waits for the disk can overlap.
        """
        write_file = _write_unflushed if self.is_temporary else write_durably

        def write_one(key: str, make_content: Callable[[], bytes]) -> None:
            write_file(self.folder / key, make_content())

        if len(writes) < 2 or self.is_temporary:
            for key, make_content in writes:
                write_one(key, make_content)
            return
        # Leaving the block waits for every thread, so no write can happen after the caller has released its lock.
        with ThreadPoolExecutor(_WRITER_THREADS, "ismcmc-files") as threads:
            keys, makers = zip(*writes, strict=True)
            list(threads.map(write_one, keys, makers))


def folder_bytes(path: Path | None) -> int:
    """Return the total size of the files in a folder and below it, or 0 for None."""
    return sum(file.stat().st_size for file in path.rglob("*") if file.is_file()) if path else 0
