"""A zarr group on disk, whose arrays grow along their first axis and are written a whole chunk at a time.

"Group" here is zarr's word for a folder of attributes and arrays. For the groups of `data.group`, see `grouped`.
"""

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
    """The type and shape of one row of an array."""

    dtype: str
    dimensions: Mapping[str, int] = {}  # the name and size of each axis after the first

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one row."""
        return tuple(self.dimensions.values())

    @property
    def row_bytes(self) -> int:
        """The size of one row in bytes."""
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize

    def zeros(self, rows: int) -> np.ndarray:
        """Return (rows, *shape): an array of zeros of this type."""
        return np.zeros((rows, *self.shape), self.dtype)


def over_time(dimensions: Sequence[str], time: slice | None) -> list[slice]:
    """Return a slice for each axis after the first: `time`, if given, for the axis named "time", and else all."""
    return [time if time and dimension == "time" else slice(None) for dimension in dimensions[1:]]


class Blank(NamedTuple):
    """The description of an array to create, with nothing written in it yet."""

    variable: Variable
    row_name: str  # the name of the first axis
    chunk_rows: int  # the rows in one file
    rows: int = 0  # the initial length


#: An empty array, whose folder holds files that are not zarr's. zarr's readers do not look inside an array's folder, so
#: the files do not disturb them.
UNUSED = Blank(Variable("uint8"), "unused", 1)


def _group_document(path: str, attributes: Mapping[str, Any]) -> tuple[str, Any]:
    """Return the zarr.json of the group at `path`, as one of the writes that `Files.write` takes."""
    document = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    text = json.dumps(document, allow_nan=False)
    return f"{path}/zarr.json".lstrip("/"), text.encode


class Group:
    """The group at `path` within a store, where "" is the root. It need not exist yet, and nothing is cached."""

    def __init__(self, files: Files, path: str) -> None:
        self.files = files
        self.path = path
        self.label = str(files.folder)  # names the store in messages

    def key(self, name: str) -> str:
        """Return the path of the member `name`, relative to the store's root."""
        return f"{self.path}/{name}".lstrip("/")

    def child(self, name: str) -> "Group":
        """Return the subgroup `name`, without creating it."""
        return Group(self.files, self.key(name))

    def _damaged(self, name: str, what: str) -> DamagedError:
        return DamagedError(f"{self.label}: {self.key(name)} {what}")

    def _open(self, name: str) -> Any:
        return open(os.path.join(self.label, self.key(name)), "rb")

    def attributes(self) -> dict[str, Any] | None:
        """Return the attributes as they are stored now, or None if the group does not exist."""
        try:
            with self._open("zarr.json") as file:
                return dict(json.load(file)["attributes"])
        except _MISSING:
            return None
        except MALFORMED:
            raise self._damaged("zarr.json", "is damaged.") from None

    def set_attributes(self, attributes: Mapping[str, Any]) -> None:
        """Create the group or replace its attributes, in one atomic write."""
        self.files.write([_group_document(self.path, attributes)])

    def children(self, everything: bool = False) -> list[str]:
        """Return the sorted names in the group's folder. Its own zarr.json is listed only with `everything`."""
        try:
            names = os.listdir(self.files.folder / self.path)
        except _MISSING:
            return []
        return sorted(name for name in names if everything or not name.startswith("zarr.json"))

    def delete(self) -> None:
        """Delete the group and all below it. Its zarr.json goes first, so that an interruption leaves no group."""
        folder = self.files.folder / self.path
        if folder.is_symlink():
            folder.unlink()
        elif folder.exists():
            (folder / "zarr.json").unlink(missing_ok=True)
            shutil.rmtree(folder)

    def remove_partial_files(self) -> None:
        """Delete the temporary files that a killed writer left. Only the holder of the group's lock may call this."""
        for path in (self.files.folder / self.path).rglob("*.partial"):
            path.unlink(missing_ok=True)

    def _layout(self, name: str) -> ArrayLayout:
        try:
            with self._open(f"{name}/zarr.json") as file:
                return ArrayLayout.parsed(file.read())
        except (*_MISSING, *MALFORMED):
            raise self._damaged(name, "is missing, or its zarr.json is damaged.") from None

    def _array_documents(self, layouts: Mapping[str, ArrayLayout]) -> list[tuple[str, Any]]:
        """Return the write of each array's zarr.json. One with empty rows is left out: zarr has no chunk of size 0."""
        return [
            (self.key(f"{name}/zarr.json"), layout.document)
            for name, layout in layouts.items()
            if all(layout.shape[1:])
        ]

    def _chunk_files(self, name: str, layout: ArrayLayout, start: int, values: np.ndarray) -> list[tuple[str, Any]]:
        """Return the writes of the chunks that hold `values` from the row `start`, which has to begin a chunk."""
        chunk_rows = layout.chunk[0]
        assert not start % chunk_rows
        if not values.size:
            return []
        writes = []
        for first in range(0, len(values), chunk_rows):
            file_name = layout.file_name((start + first) // chunk_rows)
            encode = functools.partial(layout.encode, values[first : first + chunk_rows])
            writes.append((self.key(f"{name}/{file_name}"), encode))
        return writes

    def create(self, blanks: Mapping[str, Blank]) -> None:
        """Create these arrays, with no chunks yet, and also the group if it does not exist."""
        layouts = {
            name: ArrayLayout.planned(
                (rows, *variable.shape), variable.dtype, (row_name, *variable.dimensions), chunk_rows
            )
            for name, (variable, row_name, chunk_rows, rows) in blanks.items()
        }
        exists = "zarr.json" in self.children(everything=True)
        writes = [] if exists else [_group_document(self.path, {})]
        self.files.write(writes + self._array_documents(layouts))

    def put(self, arrays: Mapping[str, tuple[np.ndarray, tuple[str, ...]]]) -> None:
        """Store arrays that will never grow, each in one chunk. `arrays` is {name: (values, names of the axes)}."""
        writes = []
        for name, (values, dimensions) in arrays.items():
            dtype = "string" if values.dtype.kind in "UT" else values.dtype.name
            layout = ArrayLayout.planned(values.shape, dtype, dimensions, max(len(values), 1))
            writes += self._array_documents({name: layout}) + self._chunk_files(name, layout, 0, values)
        self.files.write(writes)

    def length(self, name: str) -> int:
        """Return the number of rows of an array, whether or not they have been written."""
        return self._layout(name).shape[0]

    def _grown_documents(self, layouts: Mapping[str, ArrayLayout], rows: Mapping[str, int]) -> list[tuple[str, Any]]:
        """Return the write of a new zarr.json for each array that has fewer than its `rows`."""
        grown = {
            name: layout._replace(shape=(rows[name], *layout.shape[1:]))
            for name, layout in layouts.items()
            if layout.shape[0] < rows[name]
        }
        return self._array_documents(grown)

    def grow(self, rows: Mapping[str, int]) -> None:
        """Lengthen each named array to at least so many rows. Raises `DamagedError` if one does not exist."""
        self.files.write(self._grown_documents({name: self._layout(name) for name in rows}, rows))

    def write(self, name: str, start: int, values: np.ndarray) -> None:
        """Write `values` from the row `start`, which has to begin a chunk, and lengthen the array if need be.

        Whole chunks are replaced, so any rows that the last chunk held beyond `values` are lost.
        """
        self.write_together([(name, start, values)])

    def write_together(self, writes: Iterable[tuple[str, int, np.ndarray]]) -> None:
        """Do `write` for each (name, start, values), in any order."""
        wanted = [(name, start, values) for name, start, values in writes if values.size]
        layouts = {name: self._layout(name) for name, _, _ in wanted}
        growth = self._grown_documents(layouts, {name: start + len(values) for name, start, values in wanted})
        chunks = (self._chunk_files(name, layouts[name], start, values) for name, start, values in wanted)
        self.files.write([*growth, *itertools.chain(*chunks)])

    def read(self, name: str, start: int = 0, stop: int | None = None, time: slice | None = None) -> np.ndarray:
        """Return (row, …): the rows from `start` to `stop` of an array, by default all of them.

        `time` selects a part of the axis named "time". Raises `DamagedError` if a chunk is missing or damaged.
        """
        layout = self._layout(name)
        chunk_rows = layout.chunk[0]
        stop = layout.shape[0] if stop is None else stop
        try:
            if layout.shape[0] < stop:
                raise ValueError("too short")
            selections = over_time(layout.dimensions, time)
            other_axes = [range(extent)[part] for extent, part in zip(layout.shape[1:], selections, strict=True)]
            out = layout.empty([len(range(start, stop)), *map(len, other_axes)])
            if not out.size:
                return out
            for first in range(start // chunk_rows * chunk_rows, stop, chunk_rows):
                low = max(first, start)
                high = min(first + chunk_rows, stop)
                chunk = layout.file_name(first // chunk_rows)
                with self._open(f"{name}/{chunk}") as file:
                    region = [range(low - first, high - first), *other_axes]
                    layout.decode(file, region, out[low - start : high - start])
        except FileNotFoundError:
            raise self._damaged(name, f"lacks the chunk {chunk}.") from None
        except TimeoutError:  # a slow file server is not damage
            raise RunError(f"{self.label}: reading {self.key(name)} timed out. Try again.") from None
        except (*MALFORMED, OSError):
            raise self._damaged(name, f"has a damaged chunk within rows {start} to {stop}.") from None
        return out
