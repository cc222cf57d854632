"""Burn-in ends when the shared proposal is good, and a run that was cut short ends it at the same iteration."""

import shutil

import numpy as np
import pytest
from scipy.special import softmax
from support import CONFIGS, ar1_model, with_defaults

import ismcmc
from ismcmc.cli import Stopped
from ismcmc.inference.modes import Mode
from ismcmc.phase1 import chain
from ismcmc.phase1.mixtures import mixture_about, with_component_at
from ismcmc.phase1.pooling import doubling_ends, is_good
from ismcmc.phase1.proposals import density_rows, new_mixture
from ismcmc.phase1.target import log_target
from ismcmc.running import preparation
from ismcmc.storage.store import Store
from ismcmc.study import replication

COUNTS = np.random.default_rng(0).poisson(3, 40)
MODEL = ar1_model(COUNTS, "poisson", {"mu": "normal(1, 1)", "rho": 0.8, "sigma": "halfnormal(0.5)"})
MODE = Mode(np.zeros(2), np.eye(2), 0.0)


def burnin(fit):
    store = fit._result.store
    assert all(stored.jump_chain().holding.sum() == store.progress["goal"] - store.burnin for stored in store.chains())
    return fit.diagnostics["burnin"]


@pytest.mark.parametrize(
    "settings", [{"phase1.burnin": 2000}, {"phase1.iterations": 4000}, {"phase1.proposal": "ram"}], ids=str
)
def test_only_the_default_is_shortened(settings):
    assert burnin(with_defaults(MODEL)) <= 512
    assert burnin(with_defaults(MODEL, settings)) == 2000


def test_a_longer_run_has_a_longer_burn_in():
    assert burnin(with_defaults(MODEL, {"phase1.target_ess": 6000})) == 1024


def test_the_chains_are_pooled():
    assert burnin(with_defaults(MODEL, {"phase1.chains": 1})) > burnin(with_defaults(MODEL, {"phase1.chains": 8}))


def test_a_corner_that_burn_in_has_missed_is_covered():
    """A hundredth of this posterior lies where the season explains all, and the level is far from its mean there."""
    y = [1.04, 0.514, 0.312, 1.127, 3.553, 3.105, 1.894, 2.802, -2.705, -3.264, -3.432]
    priors = {"sd_level": "lognormal(0, 2)", "sd_seasonal": "halfnormal(30)", "sd_obs": 0.143}
    model = ismcmc.Model(y, latent="structural", family="gaussian", period=4, parameters=priors)
    z = np.stack(np.meshgrid(np.linspace(-7, 3, 100), np.linspace(-7, 3, 100)), -1).reshape(-1, 2)
    missed = []
    for seed in range(8):
        result = with_defaults(model, {"seed": seed})._result
        run = preparation.Run.of_store(result.store, result.problem, 0)
        heights, proposal = log_target(run.chain_plan, z, 0), run.store.pooled_stages()[-1]["proposal"]
        density_rows(new_mixture(**proposal), z, log_proposal := np.zeros(len(z)))
        masses = softmax(heights)
        missed.append(masses[masses / (10 / 99) ** 2 > 10 * np.exp(log_proposal)].sum())
    assert max(missed) < 0.002


def test_an_added_component_spans_its_points():
    points, weights = np.array([[5.0, 1], [7, 3], [9, -4]]), np.array([1, 2, 0.5])
    mixture = with_component_at(mixture_about(MODE), points, weights)
    factor = np.array(mixture["factors"][-1])
    assert sum(mixture["weights"]) == pytest.approx(1)
    assert (np.diag(factor) > 0).all()
    np.testing.assert_allclose(factor @ factor.T, np.cov(points.T, aweights=weights, ddof=0) + np.eye(2) / 4)


def test_what_keeps_burn_in_going():
    histories, tallies = list(np.random.default_rng(1).normal(size=(4, 400, 2))), np.array([100, 30, 700, 600])
    assert is_good(histories, 1, tallies, [MODE])
    assert not is_good(histories, 1, tallies, [MODE, MODE])
    assert not is_good(histories, 1, tallies - [0, 0, 0, 200], [MODE])
    assert not is_good(histories, 1, tallies // 2, [MODE])
    assert not is_good([history[:50] for history in histories], 1, tallies, [MODE])
    for stuck in (slice(0, 40), slice(200, 240), slice(360, 400)):
        harmed = histories[2].copy()
        harmed[stuck] = 0
        assert not is_good([*histories[:2], harmed, histories[3]], 1, tallies, [MODE])


@pytest.mark.parametrize("size", [0, 1, 3, 7, 20])
def test_a_shortened_burn_in_has_the_same_stages(size):
    ends = doubling_ends(max(2000, 1000 * size), size)
    assert all(doubling_ends(end, size) == ends[: count + 1] for count, end in enumerate(ends))


@pytest.mark.parametrize("after", [False, True], ids=["before", "after"])
@pytest.mark.parametrize("method", ["set_pooled_stages", "update_progress"])
def test_a_stop_at_the_decision_changes_nothing(tmp_path, monkeypatch, method, after):
    expected, real = ismcmc.run(MODEL, progress=False), getattr(Store, method)

    def stopping(store, *stages, **progress):
        decides = "burnin" in progress or (stages and stages[0][-1]["is_last"])
        if after or not decides:
            real(store, *stages, **progress)
        if decides:
            raise Stopped(15)

    with monkeypatch.context() as patch, pytest.raises(Stopped):
        patch.setattr(chain, "CHECKPOINT_SECONDS", 0)
        patch.setattr(Store, method, stopping)
        ismcmc.run(MODEL, tmp_path, progress=False)
    resumed = ismcmc.run(MODEL, tmp_path, progress=False)
    assert (resumed.estimates, burnin(resumed)) == (expected.estimates, burnin(expected))


def test_checkpoints_in_burn_in_change_nothing_in_memory(monkeypatch):
    expected = with_defaults(MODEL).estimates
    monkeypatch.setattr(chain, "CHECKPOINT_SECONDS", 0)
    assert with_defaults(MODEL).estimates == expected


def test_it_is_mended_extended_and_told_from_a_given_burn_in(tmp_path):
    first = ismcmc.run(MODEL, tmp_path, progress=False)
    estimates, length = first.estimates, burnin(first)
    shutil.rmtree(tmp_path / "chains/1/theta")
    assert ismcmc.run(MODEL, tmp_path, progress=False).estimates == estimates
    shutil.rmtree(tmp_path / "chains/1/theta")
    shutil.rmtree(tmp_path / "chains/pooled")
    assert burnin(ismcmc.run(MODEL, tmp_path, progress=False)) == length
    longer = ismcmc.run(MODEL, tmp_path, phase1={"iterations": 1900}, progress=False)
    assert (burnin(longer), longer.diagnostics["iterations"]) == (length, 1900)
    with pytest.raises(ismcmc.InputError, match=r"phase1\.burnin"):
        ismcmc.run(MODEL, tmp_path, phase1={"burnin": 2000}, progress=False)


def test_a_later_correction_plans_for_the_chains_as_they_are(tmp_path, monkeypatch):
    states, planned = ismcmc.run(MODEL, tmp_path, progress=False).diagnostics["accepted_states"], []
    monkeypatch.setattr(preparation, "check_disk", lambda path, variables, count, reclaimed: planned.append(count))
    ismcmc.run_phase2(tmp_path, name="again", progress=False)
    assert planned == [pytest.approx(states, rel=0.3)]


def test_a_study_runs_as_the_defaults_do(tmp_path, monkeypatch):
    fit, lengths = replication.fit_in_memory, []
    monkeypatch.setattr(replication, "fit_in_memory", lambda p: lengths.append((f := fit(p))[0].store.burnin) or f)
    text = f'config = "{CONFIGS / "poisson_trend.toml"}"\nreplications = 2\n[[variants]]\nname = "a"\n'
    (tmp_path / "study.toml").write_text(text)
    ismcmc.run_study(tmp_path / "study.toml", tmp_path / "s", compute=ismcmc.Compute(workers=1), progress=False)
    assert len(lengths) >= 2 and max(lengths) < 2000
