"""A store in memory, with the calls of a zarr group and none of its costs. It packs into one .npz file."""

import io
import json
import zipfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ismcmc.storage.group import Blank, DamagedError, Group, over_time

_LAYOUT = "layout.json"


@dataclass
class _Array:
    room: np.ndarray  # its first `rows` count
    rows: int
    dimensions: list[str]


@dataclass
class Memory:
    label: str = "the store in memory"
    attributes: dict[str, str] = field(default_factory=dict)  # as JSON, so that no reader shares them with a writer
    arrays: dict[str, _Array] = field(default_factory=dict)

    def packed(self, documents: Mapping[str, Any]) -> bytes:
        """With some JSON files beside the arrays."""
        layout = {
            "attributes": {path: json.loads(text) for path, text in self.attributes.items()},
            "dimensions": {path: array.dimensions for path, array in self.arrays.items()},
        }
        with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
            for name, document in {**documents, _LAYOUT: layout}.items():
                archive.writestr(zipfile.ZipInfo(name), json.dumps(document, allow_nan=False))
            for path, array in self.arrays.items():
                with archive.open(zipfile.ZipInfo(f"{path}.npy"), "w", force_zip64=True) as file:
                    np.save(file, array.room[: array.rows], allow_pickle=False)
        return content.getvalue()

    @classmethod
    def unpacked(cls, content: bytes, label: str) -> "Memory":
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                layout = json.loads(archive.read(_LAYOUT))
                memory = cls(label)
                for path, dimensions in layout["dimensions"].items():
                    values = np.load(io.BytesIO(archive.read(f"{path}.npy")), allow_pickle=False)
                    memory.arrays[path] = _Array(values, len(values), dimensions)
        except UNREADABLE:
            raise DamagedError(f"{label} is damaged. The command that made the store fits it again.") from None
        memory.attributes = {path: json.dumps(values) for path, values in layout["attributes"].items()}
        return memory


#: What a damaged archive raises.
UNREADABLE = (zipfile.BadZipFile, KeyError, ValueError, EOFError, NotImplementedError, RuntimeError, OverflowError)


class MemoryGroup(Group):
    def __init__(self, memory: Memory, path: str) -> None:
        self._memory = memory
        self.path = path
        self.label = memory.label

    def child(self, name: str) -> Group:
        return MemoryGroup(self._memory, self.key(name))

    def attributes(self) -> dict[str, Any] | None:
        return json.loads(self._memory.attributes.get(self.path, "null"))

    def set_attributes(self, attributes: Mapping[str, Any]) -> None:
        self._memory.attributes[self.path] = json.dumps(attributes, allow_nan=False)

    def _below(self) -> list[str]:
        paths = [*self._memory.attributes, *self._memory.arrays]
        return [path for path in paths if path and path.startswith(self.key(""))]

    def children(self, everything: bool = False) -> list[str]:
        names = {path.removeprefix(self.key("")).partition("/")[0] for path in self._below()}
        is_node = self.path in self._memory.attributes or self.path in self._memory.arrays
        return sorted(names | ({"zarr.json"} if everything and is_node else set()))

    def delete(self) -> None:
        for path in [self.path, *self._below()]:
            self._memory.attributes.pop(path, None)
            self._memory.arrays.pop(path, None)

    def remove_partial_files(self) -> None:
        pass

    def create(self, blanks: Mapping[str, Blank]) -> None:
        for name, (variable, row_name, _, rows) in blanks.items():
            self._memory.arrays[self.key(name)] = _Array(variable.zeros(0), 0, [row_name, *variable.dimensions])
            self._grow(name, rows)

    def put(self, arrays: Mapping[str, tuple[np.ndarray, tuple[str, ...]]]) -> None:
        for name, (values, dimensions) in arrays.items():
            self._memory.arrays[self.key(name)] = _Array(values.copy(), len(values), list(dimensions))

    def _held(self, name: str) -> _Array:
        if self.key(name) not in self._memory.arrays:
            raise self._damaged(name, "is missing.")
        return self._memory.arrays[self.key(name)]

    def length(self, name: str) -> int:
        return self._held(name).rows

    def grow(self, rows: Mapping[str, int]) -> None:
        for name, count in rows.items():
            self._grow(name, count)

    def _grow(self, name: str, rows: int) -> None:
        if rows > len((array := self._held(name)).room):
            shape = (max(rows, len(array.room) * 3 // 2), *array.room.shape[1:])
            dtype = array.room.dtype
            room = np.full(shape, np.nan if dtype.kind == "f" else 0, dtype)
            room[: array.rows] = array.room[: array.rows]
            array.room = room
        array.rows = max(array.rows, rows)

    def write_together(self, writes: Iterable[tuple[str, int, np.ndarray]]) -> None:
        for name, start, values in writes:
            self._grow(name, start + len(values))
            self._held(name).room[start : start + len(values)] = values

    def read(self, name: str, start: int = 0, stop: int | None = None, time: slice | None = None) -> np.ndarray:
        array = self._held(name)
        if (stop := array.rows if stop is None else stop) > array.rows:
            raise self._damaged(name, f"has fewer than {stop} rows.")
        return array.room[slice(start, stop), *over_time(array.dimensions, time)].copy()
