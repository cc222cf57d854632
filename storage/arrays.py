"""Reading and writing arrays in zarr's format 3, as far as a store uses it.

An array grows along its first axis. It is cut along that axis into *chunks*, each of which spans all the other axes and
is one file. A large chunk is a zarr *shard*: it is cut further into *pieces* (zarr's inner chunks), and ends with an
index of their offsets and lengths. The values are raw little-endian numbers or UTF-8 text, with a CRC32C checksum.

The zarr library can read these arrays, but we do not use it. It silently takes a missing chunk for the fill value, it
never flushes a file, and its import and event loop would take a third of a small run's time.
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

# The next three are round figures. Smaller pieces waste less reading and less disk, but each costs a checksum and a
# read of its own.
_SLAB_BYTES = 2**20  # a chunk is cut along time into slabs of about this size, so that one time can be read cheaply
_SHARD_BYTES = 2**18  # a larger chunk is also cut along its rows, so that rows not yet written take no room
_ROW_PIECES = 16  # the most pieces along the rows
_ABSENT = 2**64 - 1  # in a shard's index, zarr's offset and length for a piece that is not stored
_INDEX_ENTRY_BYTES = 16  # an offset and a length, of 64 bits each
_UINT32 = struct.Struct("<I")  # the form of a checksum, of a count of strings and of a string's length
_RAW_CODEC = {"name": "bytes", "configuration": {"endian": "little"}}
_CHECKSUM_CODEC = {"name": "crc32c"}
#: The errors that parsing damaged content can raise.
MALFORMED = (ValueError, TypeError, LookupError, ArithmeticError, struct.error)


def _with_checksum(content: Any) -> list[Any]:
    """Return [content, its checksum]. The caller joins them, so that large content is copied only once."""
    return [content, _UINT32.pack(google_crc32c.value(content))]


def _verified_body(content: bytes) -> np.ndarray:
    """Return the bytes before the final checksum, without copying them. Raises `ValueError` if they do not match it."""
    body = np.frombuffer(content, np.uint8)[:-4]
    if _UINT32.pack(google_crc32c.value(body)) != content[-4:]:
        raise ValueError("wrong checksum")
    return body


def _decode_texts(content: bytes) -> Iterator[str]:
    """Yield the strings in zarr's "vlen-utf8" encoding: their count, and then each one's length and bytes."""
    end = _UINT32.size
    for _ in range(_UINT32.unpack_from(content)[0]):
        start = end + _UINT32.size
        end = start + _UINT32.unpack_from(content, end)[0]
        yield content[start:end].decode()


class ArrayLayout(NamedTuple):
    """The metadata of one stored array, with the encoding and decoding of its chunks."""

    shape: tuple[int, ...]
    dtype: str  # NumPy's name for a type of number, or "string"
    dimensions: tuple[str, ...]  # the name of each axis
    chunk: tuple[int, ...]  # the shape that one file holds
    piece: tuple[int, ...] | None = None  # the shape of a piece, if the files are shards

    @classmethod
    def planned(cls, shape: tuple[int, ...], dtype: str, dimensions: tuple[str, ...], chunk_rows: int) -> "ArrayLayout":
        """Return the layout of a new array with `chunk_rows` rows in each file. Large chunks become shards."""
        chunk = [chunk_rows, *shape[1:]]
        piece = list(chunk)
        size = 0 if dtype == "string" else math.prod(chunk) * np.dtype(dtype).itemsize
        if "time" in dimensions[1:] and size >= 2 * _SLAB_BYTES:
            axis = dimensions.index("time", 1)
            piece[axis] = math.ceil(chunk[axis] / (size // _SLAB_BYTES))
            chunk[axis] = piece[axis] * math.ceil(chunk[axis] / piece[axis])  # padded to a whole number of pieces
        if size > _SHARD_BYTES:
            piece[0] //= math.gcd(chunk_rows, _ROW_PIECES)
        return cls(shape, dtype, dimensions, tuple(chunk), None if piece == chunk else tuple(piece))

    @classmethod
    @functools.lru_cache(256)
    def parsed(cls, content: bytes) -> "ArrayLayout":
        """Return the layout in a zarr.json. Raises one of `MALFORMED` if it is damaged, or is not one that we write."""
        found = json.loads(content)
        codecs = found["codecs"]
        chunk = tuple(found["chunk_grid"]["configuration"]["chunk_shape"])
        piece = None
        if codecs[0]["name"] == "sharding_indexed":
            piece = tuple(codecs[0]["configuration"]["chunk_shape"])
            codecs = codecs[0]["configuration"]["codecs"]
        layout = cls(tuple(found["shape"]), found["data_type"], tuple(found["dimension_names"]), chunk, piece)
        has_our_codecs = codecs[0] in (layout._codecs[0], {"name": "bytes"}) and codecs[1:] == [_CHECKSUM_CODEC]
        spans_other_axes = all(whole >= extent for whole, extent in zip(chunk[1:], layout.shape[1:], strict=True))
        has_valid_sizes = min(*chunk, *layout._piece_shape) > 0 and layout.shape[0] >= 0
        # `_numpy_type` raises if the name of the type is unknown.
        if not (has_our_codecs and spans_other_axes and has_valid_sizes and layout._numpy_type.name):
            raise ValueError("no array of ours")
        return layout

    @property
    def _numpy_type(self) -> np.dtype:
        return np.dtypes.StringDType() if self.dtype == "string" else np.dtype(self.dtype).newbyteorder("<")

    @property
    def _codecs(self) -> list[dict[str, Any]]:
        encoding = {"name": "vlen-utf8", "configuration": {}} if self.dtype == "string" else _RAW_CODEC
        return [encoding, _CHECKSUM_CODEC]

    @property
    def _fill_value(self) -> Any:
        if self.dtype == "string":
            return ""
        return math.nan if self.dtype.startswith("float") else 0

    def document(self) -> bytes:
        """Return the content of the array's zarr.json."""
        codecs = self._codecs
        if self.piece:
            shards = {"chunk_shape": self.piece, "codecs": codecs, "index_codecs": [_RAW_CODEC, _CHECKSUM_CODEC]}
            codecs = [{"name": "sharding_indexed", "configuration": shards | {"index_location": "end"}}]
        document = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": self.shape,
            "data_type": self.dtype,
            "dimension_names": self.dimensions,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self.chunk}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": "NaN" if self._fill_value is math.nan else self._fill_value,
            "codecs": codecs,
            "attributes": {},
        }
        return json.dumps(document).encode()

    def file_name(self, number: int) -> str:
        """Return the file name of the chunk with this index along the first axis, such as "c.3.0" for a matrix."""
        return f"c.{number}" + ".0" * (len(self.shape) - 1)

    def empty(self, shape: Sequence[int]) -> np.ndarray:
        """Return an uninitialised NumPy array of this shape, with the stored array's type."""
        return np.empty(shape, self._numpy_type)

    def _encoded(self, values: np.ndarray, shape: tuple[int, ...]) -> list[Any]:
        """Return [bytes, checksum] of `values`, after padding them to `shape` with the fill value."""
        if values.shape != shape:
            padded = np.full(shape, self._fill_value, self._numpy_type)
            padded[tuple(map(slice, values.shape))] = values
            values = padded
        if self.dtype != "string":
            return _with_checksum(np.ascontiguousarray(values, self._numpy_type).reshape(-1).view(np.uint8))
        texts = [text.encode() for text in values.ravel().tolist()]
        return _with_checksum(_UINT32.pack(len(texts)) + b"".join(_UINT32.pack(len(text)) + text for text in texts))

    def _decoded(self, content: bytes, shape: tuple[int, ...]) -> np.ndarray:
        """Return the array of this shape that `_encoded` stored. Raises `ValueError` if the checksum is wrong."""
        body = _verified_body(content)
        values = (
            np.array([*_decode_texts(content)], self._numpy_type)
            if self.dtype == "string"
            else body.view(self._numpy_type)
        )
        return values.reshape(shape)

    @property
    def _piece_shape(self) -> tuple[int, ...]:
        """The shape of a piece. A chunk that is not a shard counts as a single piece."""
        return self.piece or self.chunk

    @property
    def _grid(self) -> list[int]:
        """The number of pieces in a chunk along each axis."""
        return [whole // part for whole, part in zip(self.chunk, self._piece_shape, strict=True)]

    def _pieces(self, region: Sequence[range]) -> Iterator[tuple[Any, ...]]:
        """Yield (place, in_piece, in_region) for each piece that overlaps a `region` of a chunk.

        Each of the three is a tuple with an item for each axis. `place` is the piece's index in the grid. The other
        two are the slices that pick the overlap out of the piece and out of the region.
        """
        axes: list[list[tuple[int, slice, slice]]] = []
        for span, size in zip(region, self._piece_shape, strict=True):
            overlaps = []
            for start in range(span.start // size * size, span.stop, size):
                low = max(span.start, start)
                high = min(span.stop, start + size)
                in_piece = slice(low - start, high - start)
                in_region = slice(low - span.start, high - span.start)
                overlaps.append((start // size, in_piece, in_region))
            axes.append(overlaps)
        return (tuple(zip(*by_axis, strict=True)) for by_axis in itertools.product(*axes))

    def encode(self, values: np.ndarray) -> bytes:
        """Return the file of a chunk whose first rows are `values`. Any further rows read as the fill value."""
        if not self.piece:
            return b"".join(self._encoded(values, self.chunk))
        parts = []
        offset = 0
        index = np.full((*self._grid, 2), _ABSENT, "<u8")
        for place, _, in_values in self._pieces([range(extent) for extent in values.shape]):
            encoded = self._encoded(values[in_values], self.piece)
            length = sum(map(len, encoded))
            parts += encoded
            index[place] = offset, length
            offset += length
        return b"".join([*parts, *_with_checksum(index.tobytes())])

    def decode(self, file: BinaryIO, region: Sequence[range], out: np.ndarray) -> None:
        """Read a `region` of a chunk, with a range for each axis, from its file into `out`, which has that shape."""
        file_bytes = os.fstat(file.fileno()).st_size
        if self.piece:
            index_bytes = _INDEX_ENTRY_BYTES * math.prod(self._grid) + _UINT32.size
            file.seek(max(file_bytes - index_bytes, 0))
            index = _verified_body(file.read()).view("<u8").reshape(*self._grid, 2)
        else:  # the whole file is the only piece
            index = np.reshape([0, file_bytes], (1,) * len(self.shape) + (2,))
        for place, in_piece, in_region in self._pieces(region):
            offset, length = index[place].tolist()
            if offset == _ABSENT:
                out[in_region] = self._fill_value
            else:
                file.seek(offset)
                out[in_region] = self._decoded(file.read(length), self._piece_shape)[in_piece]
