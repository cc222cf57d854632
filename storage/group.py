"""A zarr group whose arrays grow along their first axis and are written a whole chunk at a time."""

import functools
import itertools
import json
import math
import os
import shutil
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ismcmc.base.errors import RunError
from ismcmc.storage.arrays import MALFORMED, ArrayLayout
from ismcmc.storage.files import Files

_MISSING = (FileNotFoundError, NotADirectoryError, IsADirectoryError)


class DamagedError(RunError):
    """A part of the store is missing or fails its checksum."""


class Variable(NamedTuple):
    """What one row of an array holds."""

    dtype: str
    dimensions: Mapping[str, int] = {}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.dimensions.values())

    @property
    def row_bytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize

    def zeros(self, rows: int) -> np.ndarray:
        return np.zeros((rows, *self.shape), self.dtype)


def over_time(dimensions: Sequence[str], time: slice | None) -> list[slice]:
    """An index for each axis but the first."""
    return [time if time and dimension == "time" else slice(None) for dimension in dimensions[1:]]


class Blank(NamedTuple):
    """An array with nothing written yet."""

    variable: Variable
    row_name: str
    chunk_rows: int
    rows: int = 0


#: zarr does not look inside an array's folder, so other files there disturb no reader.
UNUSED = Blank(Variable("uint8"), "unused", 1)


def _node(path: str, attributes: Mapping[str, Any]) -> tuple[str, Any]:
    document = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return f"{path}/zarr.json".lstrip("/"), json.dumps(document, allow_nan=False).encode


class Group:
    def __init__(self, files: Files, path: str) -> None:
        self.files = files
        self.path = path
        self.label = str(files.folder)

    def key(self, name: str) -> str:
        return f"{self.path}/{name}".lstrip("/")

    def child(self, name: str) -> "Group":
        return Group(self.files, self.key(name))

    def _damaged(self, name: str, what: str) -> DamagedError:
        return DamagedError(f"{self.label}: {self.key(name)} {what}")

    def _open(self, name: str) -> Any:
        return open(os.path.join(self.label, self.key(name)), "rb")

    def attributes(self) -> dict[str, Any] | None:
        """Read afresh; None where the group does not exist."""
        try:
            with self._open("zarr.json") as file:
                return dict(json.load(file)["attributes"])
        except _MISSING:
            return None
        except MALFORMED:
            raise self._damaged("zarr.json", "is damaged.") from None

    def set_attributes(self, attributes: Mapping[str, Any]) -> None:
        """Create the group or replace its attributes, in one atomic write."""
        self.files.write([_node(self.path, attributes)])

    def children(self, everything: bool = False) -> list[str]:
        try:
            names = os.listdir(self.files.folder / self.path)
        except _MISSING:
            return []
        return sorted(name for name in names if everything or not name.startswith("zarr.json"))

    def delete(self) -> None:
        """The attributes go first, so that what an interruption leaves is no group."""
        if (folder := self.files.folder / self.path).is_symlink():
            folder.unlink()
        elif folder.exists():
            (folder / "zarr.json").unlink(missing_ok=True)
            shutil.rmtree(folder)

    def remove_partial_files(self) -> None:
        """Those that a killed writer left. Only the holder of the lock may call this."""
        for path in (self.files.folder / self.path).rglob("*.partial"):
            path.unlink(missing_ok=True)

    def _layout(self, name: str) -> ArrayLayout:
        try:
            with self._open(f"{name}/zarr.json") as file:
                return ArrayLayout.parsed(file.read())
        except (*_MISSING, *MALFORMED):
            raise self._damaged(name, "is missing, or its zarr.json is damaged.") from None

    def _documents(self, layouts: Mapping[str, ArrayLayout]) -> list[tuple[str, Any]]:
        """Arrays with no width are not stored: zarr has no chunk of size 0."""
        return [(self.key(f"{name}/zarr.json"), new.document) for name, new in layouts.items() if all(new.shape[1:])]

    def _chunks(self, name: str, layout: ArrayLayout, start: int, values: np.ndarray) -> list[tuple[str, Any]]:
        size = layout.chunk[0]
        assert not start % size
        return [
            (
                self.key(f"{name}/{layout.file_name((start + first) // size)}"),
                functools.partial(layout.encode, values[first : first + size]),
            )
            for first in range(0, len(values) * bool(values.size), size)
        ]

    def create(self, blanks: Mapping[str, Blank]) -> None:
        layouts = {
            name: ArrayLayout.planned(
                (rows, *variable.shape), variable.dtype, (row_name, *variable.dimensions), chunk_rows
            )
            for name, (variable, row_name, chunk_rows, rows) in blanks.items()
        }
        self.files.write([_node(self.path, {})] * ("zarr.json" not in self.children(True)) + self._documents(layouts))

    def put(self, arrays: Mapping[str, tuple[np.ndarray, tuple[str, ...]]]) -> None:
        """Arrays that never grow, each with the names of its dimensions."""
        writes = []
        for name, (values, dimensions) in arrays.items():
            dtype = "string" if values.dtype.kind in "UT" else values.dtype.name
            layout = ArrayLayout.planned(values.shape, dtype, dimensions, max(len(values), 1))
            writes += self._documents({name: layout}) + self._chunks(name, layout, 0, values)
        self.files.write(writes)

    def length(self, name: str) -> int:
        return self._layout(name).shape[0]

    def _growth(self, layouts: Mapping[str, ArrayLayout], rows: Mapping[str, int]) -> list[tuple[str, Any]]:
        short = {name: layout for name, layout in layouts.items() if layout.shape[0] < rows[name]}
        return self._documents({name: old._replace(shape=(rows[name], *old.shape[1:])) for name, old in short.items()})

    def grow(self, rows: Mapping[str, int]) -> None:
        self.files.write(self._growth({name: self._layout(name) for name in rows}, rows))

    def write(self, name: str, start: int, values: np.ndarray) -> None:
        """`start` begins a chunk, and whatever the last chunk held beyond `values` is lost."""
        self.write_together([(name, start, values)])

    def write_together(self, writes: Iterable[tuple[str, int, np.ndarray]]) -> None:
        """Several of `write`, in no order."""
        wanted = [(name, start, values) for name, start, values in writes if values.size]
        layouts = {name: self._layout(name) for name, _, _ in wanted}
        growth = self._growth(layouts, {name: start + len(values) for name, start, values in wanted})
        chunks = (self._chunks(name, layouts[name], start, values) for name, start, values in wanted)
        self.files.write([*growth, *itertools.chain(*chunks)])

    def read(self, name: str, start: int = 0, stop: int | None = None, time: slice | None = None) -> np.ndarray:
        layout = self._layout(name)
        size = layout.chunk[0]
        stop = layout.shape[0] if stop is None else stop
        try:
            if layout.shape[0] < stop:
                raise ValueError("too short")
            rest = [
                range(n)[part] for n, part in zip(layout.shape[1:], over_time(layout.dimensions, time), strict=True)
            ]
            out = layout.empty([len(range(start, stop)), *map(len, rest)])
            for first in range(start // size * size, stop, size) if out.size else ():
                low = max(first, start)
                high = min(first + size, stop)
                with self._open(f"{name}/{(chunk := layout.file_name(first // size))}") as file:
                    layout.decode(file, [range(low - first, high - first), *rest], out[low - start : high - start])
        except FileNotFoundError:
            raise self._damaged(name, f"lacks the chunk {chunk}.") from None
        except TimeoutError:  # a slow server
            raise RunError(f"{self.label}: reading {self.key(name)} timed out. Try again.") from None
        except (*MALFORMED, OSError):
            raise self._damaged(name, f"has a damaged chunk within rows {start} to {stop}.") from None
        return out
