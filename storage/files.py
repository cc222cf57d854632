"""zarr stores that are safe to rely on: writes reach the disk, and a missing chunk is an error."""

import asyncio
import errno
import os
import uuid
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any, NamedTuple

from zarr.abc.store import Store
from zarr.storage import LocalStore

#: How file systems say that they lack a call. 524 is the kernel's own ENOTSUPP, which Cray's DVS lets out.
UNSUPPORTED = (errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, 524)


def _is_chunk(key: str) -> bool:
    return not key.endswith("zarr.json") and key.rpartition("/")[2].partition(".")[0] == "c"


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


def _make_folder(folder: Path) -> None:
    if not folder.is_dir():
        _make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        _sync_folder(folder.parent)


def write_durably(path: Path, content: Any) -> None:
    """All of the new content or all of the old, also after a power cut."""
    _make_folder(path.parent)
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with open(partial, "wb") as file:
            file.write(content)
            file.flush()
            _flush(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    _sync_folder(path.parent)


class _Guarded(Store):
    """It has only the calls that every store must have, so no fast path of zarr's can get round `get` and `set`.

    zarr would read a missing chunk as the fill value. A writer never consults the old chunk, which may be damaged,
    because chunks are only written whole.
    """

    supports_writes = supports_deletes = supports_listing = True

    def __init__(self, inner: Store, folder: Path, writes: bool) -> None:
        super().__init__()
        self._inner, self._folder, self._writes = inner, folder, writes

    def __eq__(self, other: object) -> bool:
        return self is other

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if self._writes and _is_chunk(key):
            return None
        content = await self._inner.get(key, prototype, byte_range)
        if _is_chunk(key) and not content:
            raise FileNotFoundError(key)
        return content

    async def get_partial_values(self, prototype: Any, key_ranges: Any) -> Any:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def set(self, key: str, value: Any) -> None:
        await asyncio.to_thread(write_durably, self._folder / key, value.as_numpy_array())

    async def exists(self, key: str) -> bool:
        return await self._inner.exists(key)

    async def delete(self, key: str) -> None:
        await self._inner.delete(key)

    def list(self) -> AsyncIterator[str]:
        return self._inner.list()

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        return self._inner.list_prefix(prefix)

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return self._inner.list_dir(prefix)


class Files(NamedTuple):
    folder: Path
    reading: Store
    writing: Store


def open_files(folder: Path) -> Files:
    store = LocalStore(folder)
    return Files(folder, _Guarded(store, folder, writes=False), _Guarded(store, folder, writes=True))


def folder_bytes(path: Path | None) -> int:
    return sum(file.stat().st_size for file in path.rglob("*") if file.is_file()) if path else 0
