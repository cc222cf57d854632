"""Damage, rival writers, shards and what `--overwrite` may delete."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from processes import CHUNK_ROWS, on_result, small_chunks  # noqa: F401

import ismcmc
from ismcmc.storage.store import Store

pytestmark = pytest.mark.usefixtures("small_chunks")


def delete(path):
    path.unlink()


def truncate(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def chunk(store, array, number):
    (path,) = [path for path in (store / array).glob("c.*") if path.name.split(".")[1] == str(number)]
    return path


def chunk_identities(store):
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in store.glob("c*/**/c.*")}


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


@pytest.fixture
def estimates(cli, vans, store):
    return cli("run", vans, "--store", store, "--json").json["estimates"]


def assert_damaged(cli, store, array):
    status = cli("status", store)
    assert status.status == 1 and array in status.out and "DAMAGED" in status.out


@pytest.mark.parametrize("harm", [delete, truncate, flip_a_bit])
def test_only_the_damaged_block_is_computed_again(cli, store, estimates, monkeypatch, harm):
    weighted = on_result(monkeypatch, 0, None)
    for name in ("log_weight", "path", "approx_sum", "receipt"):
        array = f"corrections/default/1/{name}"
        before = chunk_identities(store)
        harm(chunk(store, array, 1))
        assert_damaged(cli, store, array)
        summary = cli("summary", store, "--json")
        assert (summary.status, summary.out) == (1, "")
        weighted.clear()
        assert cli("phase2", store, "--json").json["estimates"] == estimates
        assert sum(weighted) == CHUNK_ROWS
        changed = [path for path, identity in chunk_identities(store).items() if identity != before[path]]
        assert {(path.parent.parent.name, path.name.split(".")[1]) for path in changed} == {("1", "1")}
    assert cli("status", store, "--json").json["complete"]


@pytest.mark.parametrize(("harm", "name"), [(delete, "holding"), (truncate, "theta"), (flip_a_bit, "log_approx")])
def test_a_damaged_chain_is_run_again_and_keeps_its_weights(cli, vans, store, estimates, monkeypatch, harm, name):
    harm(chunk(store, f"chains/0/{name}", 1))
    assert_damaged(cli, store, f"chains/0/{name}")
    assert cli("summary", store).status == cli("phase2", store).status == 1
    weighted = on_result(monkeypatch, 0, None)
    assert cli("run", vans, "--store", store, "--json").json["estimates"] == estimates
    assert not weighted


@pytest.mark.parametrize("harm", [delete, truncate])
@pytest.mark.parametrize("part", ["chains/1", "chains/1/theta", "corrections/default", "corrections/default/0/sign"])
def test_damaged_metadata_is_found_and_mended(cli, vans, store, estimates, harm, part):
    harm(store / part / "zarr.json")
    status = cli("status", store)
    assert "DAMAGED" in status.out or "incomplete" in status.out
    assert cli("run", vans, "--store", store, "--json").json["estimates"] == estimates


def test_two_writers_are_refused_and_a_dead_one_blocks_nobody(cli, vans, store, estimates):
    script = (
        "import sys; from ismcmc.storage.store import Store; store = Store(sys.argv[1])\n"
        "with store.writing_chains(), store.writing_correction('default'): print(flush=True); sys.stdin.read()"
    )
    run = ("run", vans, "--store", store)
    with subprocess.Popen(
        [sys.executable, "-c", script, store], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as rival:
        assert rival.stdout.readline()
        for command in (run, (*run, "--overwrite"), ("phase2", store), ("phase2", store, "--shard", "1/2")):
            refused = cli(*command)
            assert refused.status == 2 and "another process is writing" in refused.err
        assert cli("phase2", store, "--name", "other", "--json").json["estimates"] == estimates
        rival.kill()
    assert cli(*run, "--json").json["estimates"] == estimates


def test_shards_fill_one_correction(cli, store, estimates):
    assert cli("phase2", store, "--name", "parts", "--shard", "2/3").status == 0
    early = cli("summary", store, "--name", "parts", "--json")
    assert (early.status, early.out) == (1, "") and "incomplete" in early.err
    assert cli("status", store, "--json").json["intact"]
    for shard in ("3/3", "1/3"):
        assert cli("phase2", store, "--name", "parts", "--shard", shard).status == 0
    assert cli("summary", store, "--name", "parts", "--json").json["estimates"] == estimates
    delete(chunk(store, "corrections/parts/0/receipt", 0))
    assert_damaged(cli, store, "corrections/parts/0/receipt")


def test_shards_may_start_together(store, estimates):
    from distributed import Client

    def shard(index):
        ismcmc.run_phase2(store, name="parts", shard=(index, 4), compute=client, progress=False)

    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, set_as_default=False, **options) as client, ThreadPoolExecutor(4) as threads:
        list(threads.map(shard, range(1, 5)))
    assert ismcmc.open_store(store, "parts").estimates == estimates


def test_shards_that_would_overlap_are_refused(cli, store, estimates):
    with Store(store).writing_correction("default", (1, 3)):
        for options in (("--shard", "1/3"), ("--shard", "2/4"), ()):
            refused = cli("phase2", store, *options)
            assert refused.status == 2 and "another process is writing" in refused.err
        assert cli("phase2", store, "--shard", "2/3").status == 0
    for bad in ("0/3", "4/3", "3"):
        assert cli("phase2", store, "--shard", bad).status == 2


def test_overwrite_spares_what_is_not_ours(cli, vans, store, estimates, tmp_path):
    thesis = tmp_path / "thesis" / "data" / "chapter.tex"
    thesis.parent.mkdir(parents=True)
    thesis.write_text("years of work")
    for target in (thesis, thesis.parent.parent):
        refused = cli("run", vans, "--store", target, "--overwrite")
        assert refused.status == 2 and "no ismcmc store" in refused.err
    (store / "notes.txt").write_text("mine")
    (store / "corrections" / "link").symlink_to(thesis.parent)
    assert cli("run", vans, "--store", store, "--overwrite", "--set", "seed=2", "--json").json["estimates"] != estimates
    assert (thesis.read_text(), (store / "notes.txt").read_text()) == ("years of work", "mine")
