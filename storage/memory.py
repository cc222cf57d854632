"""A store in memory, with the interface of `Group` and none of the cost of files. It packs into one .npz file."""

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
    """An array with spare capacity, so that it need not be copied each time that it grows."""

    buffer: np.ndarray  # only its first `rows` rows are in use
    rows: int
    dimensions: list[str]  # the name of each axis


@dataclass
class Memory:
    """The contents of a store in memory: the groups' attributes and the arrays, each by its path from the root."""

    label: str = "the store in memory"
    attributes: dict[str, str] = field(default_factory=dict)  # as JSON text, so that each reader gets its own copy
    arrays: dict[str, _Array] = field(default_factory=dict)

    def packed(self, documents: Mapping[str, Any]) -> bytes:
        """Return the store as the bytes of an .npz file. `documents` are further JSON files to put in it, by name."""
        layout = {
            "attributes": {path: json.loads(text) for path, text in self.attributes.items()},
            "dimensions": {path: array.dimensions for path, array in self.arrays.items()},
        }
        content = io.BytesIO()
        with zipfile.ZipFile(content, "w") as archive:
            for name, document in {**documents, _LAYOUT: layout}.items():
                archive.writestr(zipfile.ZipInfo(name), json.dumps(document, allow_nan=False))
            for path, array in self.arrays.items():
                with archive.open(zipfile.ZipInfo(f"{path}.npy"), "w", force_zip64=True) as file:
                    np.save(file, array.buffer[: array.rows], allow_pickle=False)
        return content.getvalue()

    @classmethod
    def unpacked(cls, content: bytes, label: str) -> "Memory":
        """Return the store that `packed` wrote, which messages will call `label`. Raises `DamagedError`."""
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


#: The errors that reading a damaged archive can raise.
UNREADABLE = (zipfile.BadZipFile, KeyError, ValueError, EOFError, NotImplementedError, RuntimeError, OverflowError)


class MemoryGroup(Group):
    """A `Group` whose attributes and arrays are in a `Memory`. Its arrays have no chunks."""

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

    def _descendants(self) -> list[str]:
        """Return the paths of all the groups and arrays below this group."""
        paths = [*self._memory.attributes, *self._memory.arrays]
        return [path for path in paths if path and path.startswith(self.key(""))]

    def children(self, everything: bool = False) -> list[str]:
        names = {path.removeprefix(self.key("")).partition("/")[0] for path in self._descendants()}
        exists = self.path in self._memory.attributes or self.path in self._memory.arrays
        if everything and exists:
            names.add("zarr.json")  # callers test for this name to learn whether a group exists
        return sorted(names)

    def delete(self) -> None:
        for path in [self.path, *self._descendants()]:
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

    def _array(self, name: str) -> _Array:
        if self.key(name) not in self._memory.arrays:
            raise self._damaged(name, "is missing.")
        return self._memory.arrays[self.key(name)]

    def length(self, name: str) -> int:
        return self._array(name).rows

    def grow(self, rows: Mapping[str, int]) -> None:
        for name, count in rows.items():
            self._grow(name, count)

    def _grow(self, name: str, rows: int) -> None:
        """Lengthen an array to at least `rows`. A full buffer grows by half or more, so that copying stays rare."""
        array = self._array(name)
        if rows > len(array.buffer):
            shape = (max(rows, len(array.buffer) * 3 // 2), *array.buffer.shape[1:])
            dtype = array.buffer.dtype
            buffer = np.full(shape, np.nan if dtype.kind == "f" else 0, dtype)
            buffer[: array.rows] = array.buffer[: array.rows]
            array.buffer = buffer
        array.rows = max(array.rows, rows)

    def write_together(self, writes: Iterable[tuple[str, int, np.ndarray]]) -> None:
        for name, start, values in writes:
            self._grow(name, start + len(values))
            self._array(name).buffer[start : start + len(values)] = values

    def read(self, name: str, start: int = 0, stop: int | None = None, time: slice | None = None) -> np.ndarray:
        array = self._array(name)
        stop = array.rows if stop is None else stop
        if stop > array.rows:
            raise self._damaged(name, f"has fewer than {stop} rows.")
        return array.buffer[slice(start, stop), *over_time(array.dimensions, time)].copy()
