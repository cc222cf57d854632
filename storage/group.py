"""A zarr group whose arrays grow along their first axis and are written a whole chunk at a time."""

import asyncio
import json
import math
import shutil
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync

from ismcmc.base.errors import RunError
from ismcmc.storage.files import Files

_SLAB_BYTES = 2**20  # the least that is read to get one time of one block
_ARRAY_SETTINGS: Any = {"write_empty_chunks": True, "order": "C"}  # whatever zarr's own say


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


class Group:
    def __init__(self, files: Files, path: str) -> None:
        self.files, self.path, self.label = files, path, str(files.folder)
        self._arrays: dict[tuple[str, bool], Any] = {}

    def key(self, name: str) -> str:
        return f"{self.path}/{name}".lstrip("/")

    def child(self, name: str) -> "Group":
        return Group(self.files, self.key(name))

    def _damaged(self, name: str, what: str) -> DamagedError:
        return DamagedError(f"{self.label}: {self.key(name)} {what}")

    def attributes(self) -> dict[str, Any] | None:
        """Read afresh; None where the group does not exist."""
        content = sync(self.files.reading.get(self.key("zarr.json"), default_buffer_prototype()))
        try:
            return None if content is None else dict(json.loads(content.to_bytes())["attributes"])
        except (ValueError, KeyError, TypeError):
            raise self._damaged("zarr.json", "is damaged.") from None

    def set_attributes(self, attributes: Mapping[str, Any]) -> None:
        """Create the group or replace its attributes, in one atomic write."""
        document = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        content = default_buffer_prototype().buffer.from_bytes(json.dumps(document, allow_nan=False).encode())
        sync(self.files.writing.set(self.key("zarr.json"), content))

    def children(self, everything: bool = False) -> list[str]:
        async def names() -> list[str]:
            return [name async for name in self.files.reading.list_dir(self.path)]

        return sorted(name for name in sync(names()) if everything or not name.startswith("zarr.json"))

    def delete(self) -> None:
        """The attributes go first, so that what an interruption leaves is no group."""
        sync(self.files.writing.delete(self.key("zarr.json")))
        if (folder := self.files.folder / self.path).is_symlink():
            folder.unlink()
        elif folder.exists():
            shutil.rmtree(folder)
        self._arrays.clear()

    def remove_partial_files(self) -> None:
        """Those that a killed writer left. Only the holder of the lock may call this."""
        for path in (self.files.folder / self.path).rglob("*.partial"):
            path.unlink(missing_ok=True)

    def create(self, name: str, variable: Variable, row_name: str, chunk_rows: int, rows: int = 0) -> None:
        """Arrays with no width are not stored: zarr has no chunk of size 0."""
        if not math.prod(variable.shape):
            return
        chunk = (chunk_rows, *variable.shape)
        slabs = chunk_rows * variable.row_bytes // _SLAB_BYTES if "time" in variable.dimensions else 0
        inner = None
        if slabs > 1:  # one file, in which a stretch of time can be read alone
            axis = 1 + list(variable.dimensions).index("time")
            width = math.ceil(chunk[axis] / slabs)
            inner = (*chunk[:axis], width, *chunk[axis + 1 :])
            chunk = (*chunk[:axis], width * math.ceil(chunk[axis] / width), *chunk[axis + 1 :])
        self._arrays[name, True] = zarr.create_array(
            self.files.writing,
            name=self.key(name),
            shape=(rows, *variable.shape),
            dtype=variable.dtype,
            chunks=inner or chunk,
            shards=inner and chunk,
            compressors=[Crc32cCodec()],
            fill_value=np.nan if variable.dtype.startswith("float") else None,
            dimension_names=(row_name, *variable.dimensions),
            chunk_key_encoding={"name": "default", "separator": "."},
            config=_ARRAY_SETTINGS,
            zarr_format=3,
        )

    def _array(self, name: str, writing: bool, rows: int) -> Any:
        array = self._arrays.get((name, writing))
        if array is None or array.shape[0] < rows:
            store = self.files.writing if writing else self.files.reading
            try:
                array = zarr.open_array(store, path=self.key(name), mode="r+" if writing else None, zarr_format=3)
            except (ValueError, TypeError, KeyError, FileNotFoundError):
                raise self._damaged(name, "is missing, or its zarr.json is damaged.") from None
            array = self._arrays[name, writing] = array.with_config(_ARRAY_SETTINGS)
        return array

    def length(self, name: str) -> int:
        self._arrays.pop((name, False), None)
        return self._array(name, False, 0).shape[0]

    def grow(self, name: str, rows: int) -> None:
        array = self._array(name, True, 0)
        if array.shape[0] < rows:
            array.resize((rows, *array.shape[1:]))

    def write(self, name: str, start: int, values: np.ndarray) -> None:
        """`start` begins a chunk, and whatever the last chunk held beyond `values` is lost."""
        self.write_together([(name, start, values)])

    def write_together(self, writes: Iterable[tuple[str, int, np.ndarray]]) -> None:
        """Several of `write`, in no order, so that their waits for the disk overlap."""
        wanted = [(name, slice(start, start + len(values)), values) for name, start, values in writes if values.size]
        for name, rows, _ in wanted:
            self.grow(name, rows.stop)

        async def write_all() -> list[Any]:
            each = (self._arrays[name, True].async_array.setitem(rows, values) for name, rows, values in wanted)
            return await asyncio.gather(*each, return_exceptions=True)  # none may outlast the caller's lock

        for error in filter(None, sync(write_all())):
            raise error

    def put(self, name: str, values: np.ndarray, *dimensions: str) -> None:
        """An array that never grows."""
        dtype = "str" if values.dtype.kind in "UT" else values.dtype.name
        variable = Variable(dtype, dict(zip(dimensions[1:], values.shape[1:], strict=True)))
        self.create(name, variable, dimensions[0], max(len(values), 1), len(values))
        self.write(name, 0, values)

    def read(self, name: str, start: int = 0, stop: int | None = None, time: slice | None = None) -> np.ndarray:
        array = self._array(name, False, stop or 0)
        stop = array.shape[0] if stop is None else stop
        rest = over_time(array.metadata.dimension_names, time)
        try:
            if array.shape[0] < stop:
                raise ValueError("too short")
            return np.asarray(array[slice(start, stop), *rest])
        except TimeoutError:  # zarr's own setting, or a slow server
            raise RunError(f"{self.label}: reading {self.key(name)} timed out. Try again.") from None
        except FileNotFoundError as error:
            raise self._damaged(name, f"lacks the chunk {str(error).rpartition('/')[2]}.") from None
        except (ValueError, TypeError, IndexError, OverflowError, OSError, RuntimeError):
            raise self._damaged(name, f"has a damaged chunk within rows {start} to {stop}.") from None
