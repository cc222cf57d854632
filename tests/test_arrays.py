"""Our zarr arrays against the zarr library, each reading what the other wrote."""

import numpy as np
import pytest
import zarr
from zarr.codecs import Crc32cCodec

from ismcmc.storage import arrays, files
from ismcmc.storage.group import Blank, DamagedError, Group, Variable

TYPES = ["float32", "float64", "int64", "uint64", "int8", "uint8"]


@pytest.fixture
def group(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "_SLAB_BYTES", 256)
    monkeypatch.setattr(arrays, "_SHARD_BYTES", 128)
    return Group(files.Files(tmp_path), "part")


def random_array(seed):
    rng = np.random.default_rng(seed)
    axes = {name: int(rng.integers(1, most)) for name, most in (("draw", 3), ("time", 14), ("component", 4))}
    variable = Variable(TYPES[seed % 6], {name: size for name, size in axes.items() if rng.random() < 0.7})
    chunk_rows = int(rng.choice([1, 4, 6, 32]))
    values = 100 * rng.random((rng.integers(1, 3 * chunk_rows + 2), *variable.shape))
    return rng, variable, chunk_rows, values.astype(variable.dtype)


def assert_reads(group, variable, values, rng):
    assert np.array_equal(group.read("x"), values) and group.read("x").dtype == values.dtype
    for _ in range(5):
        rows, time = sorted(rng.integers(len(values) + 1, size=2).tolist()), slice(*sorted(rng.integers(15, size=2)))
        wanted = values[slice(*rows), *(time if name == "time" else slice(None) for name in variable.dimensions)]
        assert np.array_equal(group.read("x", *rows, time), wanted)


@pytest.mark.parametrize("seed", range(36))
def test_zarr_reads_what_we_write(group, tmp_path, seed):
    rng, variable, chunk_rows, values = random_array(seed)
    group.create({"x": Blank(variable, "state", chunk_rows)})
    group.write("x", 0, values[: len(values) // 2] + 1)
    group.write("x", 0, values)
    theirs = zarr.open_array(tmp_path / "part/x", mode="r")
    assert np.array_equal(theirs[:], values) and theirs.metadata.dimension_names == ("state", *variable.dimensions)
    assert_reads(group, variable, values, rng)

    group.grow({"x": (whole := -(-len(values) // chunk_rows) * chunk_rows)})
    for unwritten in (group.read("x"), zarr.open_array(tmp_path / "part/x", mode="r")[:]):
        assert len(unwritten) == whole
        np.testing.assert_array_equal(unwritten[len(values) :], np.nan if "float" in variable.dtype else 0)


@pytest.mark.parametrize("seed", range(18))
def test_we_read_what_zarr_writes_as_format_1_had_it(group, tmp_path, seed):
    rng, variable, chunk_rows, values = random_array(seed)
    piece = (chunk_rows, *(3 if name == "time" else size for name, size in variable.dimensions.items()))
    shard = tuple(-(-size // part) * part for size, part in zip((1, *variable.shape), piece, strict=True))
    zarr.create_array(
        tmp_path / "part/x",
        data=values,
        chunks=piece,
        shards=shard if "time" in variable.dimensions else None,
        compressors=[Crc32cCodec()],
        dimension_names=("state", *variable.dimensions),
        chunk_key_encoding={"name": "default", "separator": "."},
        config={"write_empty_chunks": True},
    )
    assert_reads(group, variable, values, rng)
    group.write("x", 0, values[::-1])
    assert np.array_equal(zarr.open_array(tmp_path / "part/x", mode="r")[:], values[::-1])


def test_text_and_arrays_without_width(group, tmp_path):
    labels = np.array(["1969-01", "", "Zürich ✓"])
    group.put({"label": (labels, ("row",)), "nothing": (np.zeros((3, 0)), ("row", "series"))})
    assert group.read("label").tolist() == zarr.open_array(tmp_path / "part/label")[:].tolist() == labels.tolist()
    assert group.children() == ["label"]


@pytest.mark.parametrize("width", [1, 40], ids=["chunks", "shards"])
def test_every_file_is_flushed_and_any_damage_is_found(group, tmp_path, monkeypatch, width):
    write, flushed = files.write_durably, set()
    monkeypatch.setattr(files, "write_durably", lambda path, content: flushed.add(path) or write(path, content))
    group.create({"x": Blank(Variable("int64", {"time": width}), "row", 4)})
    group.write("x", 0, np.zeros((6, width), np.int64))
    assert flushed == {path for path in tmp_path.rglob("*") if path.is_file()} and len(flushed) == 4

    content = (chunk := tmp_path / "part/x/c.0.0").read_bytes()
    flips = [content[:at] + bytes([content[at] ^ 4]) + content[at + 1 :] for at in range(0, len(content), 7)]
    for harmed in (*flips, b"", content[:3], content[:-1], content[8:], content + b"\0"):
        chunk.write_bytes(harmed)
        with pytest.raises(DamagedError, match="damaged chunk"):
            group.read("x")
    chunk.unlink()
    for time in (None, slice(0, 1)):
        with pytest.raises(DamagedError, match=r"lacks the chunk c\.0\.0"):
            group.read("x", time=time)
    with pytest.raises(DamagedError):
        group.read("x", 4, 7)


def test_an_array_that_another_tool_has_compressed_is_refused(group, tmp_path):
    zarr.create_array(tmp_path / "part/x", data=np.arange(4), dimension_names=["row"])
    with pytest.raises(DamagedError, match=r"zarr\.json is damaged"):
        group.read("x")
