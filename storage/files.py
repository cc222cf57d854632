"""zarr stores that are safe to rely on: writes reach the disk, and a missing chunk is an error."""

import asyncio
import os
import uuid
from pathlib import Path
from typing import Any, NamedTuple

from zarr.abc.store import Store
from zarr.storage import LocalStore, MemoryStore, WrapperStore


def _is_chunk(key: str) -> bool:
    return not key.endswith("zarr.json") and key.rpartition("/")[2].partition(".")[0] == "c"


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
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
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    _sync_folder(path.parent)


class _DurableStore(LocalStore):
    async def set(self, key: str, value: Any) -> None:
        await asyncio.to_thread(write_durably, self.root / key, value.as_numpy_array())

    async def set_if_not_exists(self, key: str, value: Any) -> None:
        if not (self.root / key).exists():
            await self.set(key, value)


class _Reading(WrapperStore):
    """zarr would read a missing chunk as the fill value."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await self._store.get(key, prototype, byte_range)
        if _is_chunk(key) and not content:
            raise FileNotFoundError(key)
        return content


class _Writing(WrapperStore):
    """Chunks are only ever written whole, so the old one, which may be damaged, is never consulted."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        return None if _is_chunk(key) else await self._store.get(key, prototype, byte_range)


class Files(NamedTuple):
    folder: Path | None  # None in memory
    reading: Store
    writing: Store

    @property
    def label(self) -> str:
        return str(self.folder or "the store in memory")


def open_files(folder: Path | None) -> Files:
    store = MemoryStore() if folder is None else _DurableStore(folder)
    return Files(folder, _Reading(store), _Writing(store))


def folder_bytes(path: Path | None) -> int:
    return sum(file.stat().st_size for file in path.rglob("*") if file.is_file()) if path else 0
