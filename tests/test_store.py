"""The store's format, as docs/store.md gives it, and the stores of released formats."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr
import zarr
from support import ROOT, assert_twins, quick

import ismcmc
from ismcmc.inference.evaluation import Evaluator
from ismcmc.phase1.chains.target import chain_target
from ismcmc.phase1.scale import constrained, new_scale
from ismcmc.runs.run import Run
from ismcmc.storage.formats import read_chain_proposal
from ismcmc.storage.store import FORMAT

ARCHIVES = sorted((ROOT / "tests" / "stores").glob("*.tar.gz"))


def released(archive, folder):
    """Its store, its result and its model."""
    shutil.unpack_archive(archive, folder, filter="data")
    result, model = ismcmc.open_store(folder / "store")._result, ismcmc.Model.__new__(ismcmc.Model)
    model._problem = result.problem
    return folder / "store", result, model


@pytest.mark.filterwarnings("error")
def test_xarray_reads_every_group_and_gets_the_same_mean(cli, vans, tmp_path):
    result = cli("run", vans, "--store", tmp_path / "s", "--json", "--set", "phase1.iterations=3000").json
    tree = xr.open_datatree(tmp_path / "s", engine="zarr", consolidated=False, chunks=None).load()
    assert tree.attrs["ismcmc"]["format"] == 3
    assert tree.attrs["config"]["seed"] == 1
    assert {"ismcmc", "numba", "zarr"} <= tree.attrs["versions"].keys()
    assert tree["data"]["label"].values[0] == "1969-01"

    weights, levels = [], []
    for chain in "01":
        states, correction = tree[f"chains/{chain}"], tree[f"corrections/default/{chain}"]
        assert states["holding"].sum() == 3000 - 800
        weights.append(states["holding"].values * correction["sign"].values * np.exp(correction["log_weight"].values))
        levels.append(correction["mean"].values[:, -1, 0])
    mean = np.average(np.concatenate(levels), weights=np.concatenate(weights))
    assert mean == pytest.approx(result["estimates"]["level[192]"]["mean"], rel=1e-12)

    for path in (tmp_path / "s").rglob("zarr.json"):
        document = json.loads(path.read_text(), parse_constant=lambda word: pytest.fail(word))
        assert document["zarr_format"] == 3
        assert document["node_type"] == "group" or "crc32c" in json.dumps(document["codecs"])
        assert str(tmp_path) not in path.read_text()


def test_states_that_float32_would_blur_are_stored_as_float64(tmp_path):
    def stored_type(level):
        y = level + np.array([0.0, 1.0, 0.5])
        options = {"initial_variance": 1e16, "parameters": {"sd_level": 1, "sd_obs": 1}}
        model = ismcmc.Model(y, latent="structural", family="gaussian", **options)
        ismcmc.run(model, tmp_path, phase1={"chains": 1, "iterations": 10}, overwrite=True, progress=False)
        return zarr.open_array(tmp_path / "corrections/default/0/path", mode="r").dtype

    assert (stored_type(1.0), stored_type(1e7)) == (np.float32, np.float64)


def test_a_later_format_is_refused(cli, vans, tmp_path):
    assert cli("phase1", vans, "--store", tmp_path / "s").status == 0
    root = tmp_path / "s" / "zarr.json"
    root.write_text(root.read_text().replace('"format": 3', '"format": 99'))
    outcome = cli("summary", tmp_path / "s")
    assert (outcome.status, "Upgrade ismcmc" in outcome.err) == (2, True)


@pytest.mark.parametrize("archive", ARCHIVES, ids=lambda path: path.name)
def test_a_released_store_opens_whole_and_can_be_weighted_again(cli, tmp_path, archive):
    """Each archive holds a store and the summary that its release printed. They are never made again."""
    shutil.unpack_archive(archive, tmp_path, filter="data")
    store, then = tmp_path / "store", json.loads((tmp_path / "summary.json").read_text())
    status = cli("status", store, "--json").json
    assert status["intact"]
    assert status["complete"]
    now = cli("summary", store, "--states", "--json").json
    assert now["estimates"].keys() == then["estimates"].keys()
    for name, row in then["estimates"].items():
        for field, value in row.items():
            assert now["estimates"][name][field] == (None if value is None else pytest.approx(value, rel=1e-6))
    assert now["diagnostics"].keys() >= then["diagnostics"].keys()
    assert cli("predict", store, "--horizon", 2).status == 0
    assert cli("phase2", store, "--name", "again", "--json").json["exact"]


@pytest.mark.parametrize("archive", ARCHIVES, ids=lambda path: path.name)
def test_a_released_store_is_extended_under_the_approximation_that_it_began_with(tmp_path, archive):
    store, before, model = released(archive, tmp_path)
    config, first = before.store.header.config, before.store.chain(0).jump_chain()
    proposal = read_chain_proposal(before.store.chain(0).record["proposal"])
    fit = ismcmc.run(model, store, phase1={"iterations": config["phase1"]["iterations"] + 4000}, progress=False)

    run = Run.of_store(fit._result.store, before.problem, 1)
    chain, parameters = run.store.chain(0).jump_chain(), before.problem.posterior.parameters
    np.testing.assert_array_equal(chain.theta[: len(first.theta)], first.theta)
    assert run.store.chain(0).record["proposal"] == proposal
    z = parameters.unconstrained(chain.theta)
    target = chain_target(run.chain_plan, Evaluator(run.inference), np.random.default_rng(0))
    logs = target(z) - constrained(new_scale(parameters), z)[1]
    np.testing.assert_allclose(logs, chain.log_approx, atol=1e-6)
    assert run.store.format == FORMAT
    assert fit.diagnostics["log_marginal_likelihood"] is not None
    assert_twins(fit, quick(model, 9000, seed=2), {name: name for name in fit.estimates})


@pytest.mark.parametrize("archive", [path for path in ARCHIVES if "surrogate" not in path.name], ids=lambda p: p.name)
def test_a_released_store_with_no_draws_begins_again_and_a_lost_chain_is_made_again(tmp_path, archive, caplog):
    store, before, model = released(archive, tmp_path)
    expected, names = quick(model, 9000, seed=2), {name: name for name in before.reducer.headline}
    shutil.rmtree(store / "chains/0/theta")
    assert_twins(ismcmc.run(model, store, phase1={"iterations": 5000}, progress=False), expected, names)
    assert "begins again" not in caplog.text

    for chain in range(before.store.chain_count):
        shutil.rmtree(store / f"chains/{chain}")
    fit = ismcmc.run(model, store, phase1={"iterations": 5000}, progress=False)
    assert "begins again" in caplog.text and fit._result.store.header.start.warmup
    assert_twins(fit, expected, names)
