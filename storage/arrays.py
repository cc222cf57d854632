"""Arrays in zarr's format 3, as far as a store uses it: raw or UTF-8 chunks with a CRC32C, alone or in shards.

The zarr library reads them, but does not write them here. It takes a missing chunk for the fill value, never flushes a
file, and its import and event loop would be a third of a small run. An array grows along its first axis, and a chunk
spans all the others.
"""

import functools
import itertools
import json
import math
import os
import struct
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO, NamedTuple

import google_crc32c
import numpy as np

_SLAB_BYTES = 2**20  # the least that is read to get one time of one chunk
_SHARD_BYTES, _STRETCHES = 2**18, 16  # a larger chunk is cut into stretches of rows, and the unused ones are left out
_ABSENT = 2**64 - 1  # in a shard's index
_COUNT = struct.Struct("<I")
_RAW, _CHECKED = {"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}
#: What damaged content raises.
MALFORMED = (ValueError, TypeError, LookupError, ArithmeticError, struct.error)


def _sealed(content: Any) -> list[Any]:
    return [content, _COUNT.pack(google_crc32c.value(content))]


def _unsealed(content: bytes) -> np.ndarray:
    body = np.frombuffer(content, np.uint8)[:-4]
    if _COUNT.pack(google_crc32c.value(body)) != content[-4:]:
        raise ValueError("wrong checksum")
    return body


def _texts(content: bytes) -> Iterator[str]:
    end = _COUNT.size
    for _ in range(_COUNT.unpack_from(content)[0]):
        start = end + _COUNT.size
        end = start + _COUNT.unpack_from(content, end)[0]
        yield content[start:end].decode()


class ArrayLayout(NamedTuple):
    shape: tuple[int, ...]
    dtype: str
    dimensions: tuple[str, ...]
    chunk: tuple[int, ...]  # of a file
    piece: tuple[int, ...] | None = None  # where that is a shard

    @classmethod
    def planned(cls, shape: tuple[int, ...], dtype: str, dimensions: tuple[str, ...], chunk_rows: int) -> "ArrayLayout":
        chunk = [chunk_rows, *shape[1:]]
        piece = list(chunk)
        size = 0 if dtype == "string" else math.prod(chunk) * np.dtype(dtype).itemsize
        if "time" in dimensions[1:] and size >= 2 * _SLAB_BYTES:
            axis = dimensions.index("time", 1)
            piece[axis] = math.ceil(chunk[axis] / (size // _SLAB_BYTES))
            chunk[axis] = piece[axis] * math.ceil(chunk[axis] / piece[axis])
        if size > _SHARD_BYTES:
            piece[0] //= math.gcd(chunk_rows, _STRETCHES)
        return cls(shape, dtype, dimensions, tuple(chunk), None if piece == chunk else tuple(piece))

    @classmethod
    @functools.lru_cache(256)
    def parsed(cls, content: bytes) -> "ArrayLayout":
        found = json.loads(content)
        codecs = found["codecs"]
        chunk = tuple(found["chunk_grid"]["configuration"]["chunk_shape"])
        piece = None
        if codecs[0]["name"] == "sharding_indexed":
            piece = tuple(codecs[0]["configuration"]["chunk_shape"])
            codecs = codecs[0]["configuration"]["codecs"]
        layout = cls(tuple(found["shape"]), found["data_type"], tuple(found["dimension_names"]), chunk, piece)
        is_known = codecs[0] in (layout._codecs[0], {"name": "bytes"}) and codecs[1:] == [_CHECKED]
        spans = all(whole >= extent for whole, extent in zip(chunk[1:], layout.shape[1:], strict=True))
        if not (is_known and spans and min(*chunk, *piece or chunk) > 0 and layout.shape[0] >= 0 and layout._type.name):
            raise ValueError("no array of ours")
        return layout

    @property
    def _type(self) -> np.dtype:
        return np.dtypes.StringDType() if self.dtype == "string" else np.dtype(self.dtype).newbyteorder("<")

    @property
    def _codecs(self) -> list[dict[str, Any]]:
        return [{"name": "vlen-utf8", "configuration": {}} if self.dtype == "string" else _RAW, _CHECKED]

    @property
    def _fill(self) -> Any:
        return "" if self.dtype == "string" else math.nan if self.dtype.startswith("float") else 0

    def document(self) -> bytes:
        """Its zarr.json."""
        codecs = self._codecs
        if self.piece:
            shards = {"chunk_shape": self.piece, "codecs": codecs, "index_codecs": [_RAW, _CHECKED]}
            codecs = [{"name": "sharding_indexed", "configuration": shards | {"index_location": "end"}}]
        document = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": self.shape,
            "data_type": self.dtype,
            "dimension_names": self.dimensions,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self.chunk}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": "NaN" if self._fill is math.nan else self._fill,
            "codecs": codecs,
            "attributes": {},
        }
        return json.dumps(document).encode()

    def file_name(self, number: int) -> str:
        return f"c.{number}" + ".0" * (len(self.shape) - 1)

    def empty(self, shape: Sequence[int]) -> np.ndarray:
        return np.empty(shape, self._type)

    def _encoded(self, values: np.ndarray, shape: tuple[int, ...]) -> list[Any]:
        if values.shape != shape:
            values, given = np.full(shape, self._fill, self._type), values
            values[tuple(map(slice, given.shape))] = given
        if self.dtype != "string":
            return _sealed(np.ascontiguousarray(values, self._type).reshape(-1).view(np.uint8))
        texts = [text.encode() for text in values.ravel().tolist()]
        return _sealed(_COUNT.pack(len(texts)) + b"".join(_COUNT.pack(len(text)) + text for text in texts))

    def _decoded(self, content: bytes, shape: tuple[int, ...]) -> np.ndarray:
        body = _unsealed(content)
        values = np.array([*_texts(content)], self._type) if self.dtype == "string" else body.view(self._type)
        return values.reshape(shape)

    @property
    def _grid(self) -> list[int]:
        """The pieces of a file along each axis."""
        return [whole // part for whole, part in zip(self.chunk, self.piece or self.chunk, strict=True)]

    def _pieces(self, region: Sequence[range]) -> Iterator[tuple[Any, ...]]:
        """Each that meets a region of a file: its place in the grid, and the overlap in it and in the region."""
        axes: list[list[tuple[int, slice, slice]]] = []
        for span, size in zip(region, self.piece or self.chunk, strict=True):
            axes.append(axis := [])
            for start in range(span.start // size * size, span.stop, size):
                low = max(span.start, start)
                high = min(span.stop, start + size)
                axis.append(
                    (start // size, slice(low - start, high - start), slice(low - span.start, high - span.start))
                )
        return (tuple(zip(*meeting, strict=True)) for meeting in itertools.product(*axes))

    def encode(self, values: np.ndarray) -> bytes:
        """The file of a chunk that begins with these rows."""
        if not self.piece:
            return b"".join(self._encoded(values, self.chunk))
        parts = []
        end = 0
        index = np.full((*self._grid, 2), _ABSENT, "<u8")
        for place, _, part in self._pieces([*map(range, values.shape)]):
            parts += (encoded := self._encoded(values[part], self.piece))
            index[place] = end, (size := sum(map(len, encoded)))
            end += size
        return b"".join([*parts, *_sealed(index.tobytes())])

    def decode(self, file: BinaryIO, region: Sequence[range], out: np.ndarray) -> None:
        """A region of a chunk's file."""
        size = os.fstat(file.fileno()).st_size
        index = np.reshape([0, size], (*[1] * len(self.shape), 2))
        if self.piece:
            file.seek(max(size - 16 * math.prod(self._grid) - _COUNT.size, 0))
            index = _unsealed(file.read()).view("<u8").reshape(*self._grid, 2)
        for place, within, part in self._pieces(region):
            start, length = index[place].tolist()
            if start == _ABSENT:
                out[part] = self._fill
            else:
                file.seek(start)
                out[part] = self._decoded(file.read(length), self.piece or self.chunk)[within]
