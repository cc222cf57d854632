"""The warm-up as a whole: it finds all of a posterior, says when it is unsure, and goes on after a stop."""

import itertools
import shutil

import numpy as np
import oracles
import pytest
from scipy import special, stats
from support import TOLERANCE, ar1_model, assert_agrees, with_defaults

import ismcmc
from ismcmc.cli import Stopped
from ismcmc.inference import evaluation
from ismcmc.phase1.warmup import procedure as warmup
from ismcmc.phase1.warmup import search
from ismcmc.runs import preparation, progress
from ismcmc.storage import journal
from ismcmc.storage.store import Store

COUNTS = np.random.default_rng(0).poisson(3, 40)
MODEL = ar1_model(COUNTS, "poisson", {"mu": "normal(1, 1)", "rho": 0.8, "sigma": "halfnormal(0.5)"})


def two_factors(first_means):
    """Each loads on its own first series, with this prior mean, and on the last four."""
    rng, rows = np.random.default_rng(5), 80
    loadings = np.array([[1, 0, 0.8, -0.7, 0.6, 0.9], [0, 1, 0.7, 0.8, -0.9, 0.5]])
    y = rng.standard_normal((rows, 2)) @ loadings + 0.4 * rng.standard_normal((rows, 6))
    parameters = {"mu": 0, "rho": 0, "sigma": 1, "sd_g": 1, "sd_obs": "halfnormal(1)", "loading_b": 0}
    parameters |= {f"loading_{name}{suffix}": "normal(0, 1)" for name in "cdef" for suffix in ("", "_g")}
    parameters |= {"loading_a": f"normal({first_means[0]}, 1)", "loading_b_g": f"normal({first_means[1]}, 1)"}
    options = {"latent": "ar1", "family": "gaussian", "components": {"g": {"kind": "noise", "series": list("bcdef")}}}
    return ismcmc.Model(dict(zip("abcdef", y.T, strict=True)), y=list("abcdef"), parameters=parameters, **options)


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("first_means", [(0, 0), (1, 0.5)], ids=["symmetric", "nearly symmetric"])
def test_every_sign_of_two_factors_has_its_share(first_means, seed):
    """The likelihood ignores the signs, so given the sizes their chances follow from the priors of two loadings."""
    fit = with_defaults(two_factors(first_means), {"seed": seed})
    sample = fit._result.reducer.sample
    firsts = sample.theta[:, [sample.names.index(name) for name in ("loading_a", "loading_b_g")]]
    chances = special.expit(2 * np.abs(firsts) * first_means)
    for signs in itertools.product([True, False], repeat=2):
        expected = np.average(np.where(signs, chances, 1 - chances).prod(axis=1), weights=sample.weights)
        share = np.average(((firsts > 0) == signs).all(axis=1), weights=sample.weights)
        assert abs(share - expected) < TOLERANCE * (expected * (1 - expected) / 1000) ** 0.5
    assert len(fit.diagnostics["modes"]) == 4
    assert [text[:31] for text in fit.warnings] == ["The posterior has several modes"]


def test_a_plateau_under_a_vague_prior_has_its_share():
    """The level may explain all, and sd_obs is then anything down to 0.001."""
    rng, rows = np.random.default_rng(3), 60
    y = rng.normal(0, 0.5, rows).cumsum() + rng.normal(0, 0.55, rows)
    # The differences have a tridiagonal covariance, which sines diagonalise.
    angles = np.pi * np.arange(1, rows) / rows
    rotated = np.sin(np.outer(np.arange(1, rows), angles)).T @ np.diff(y) * (2 / rows) ** 0.5
    level, noise = np.exp(np.meshgrid(np.linspace(-4, 1, 200), np.linspace(-10, 1, 400)))
    variances = level[..., None] ** 2 + noise[..., None] ** 2 * (2 - 2 * np.cos(angles))
    logs = -0.5 * (rotated**2 / variances + np.log(variances)).sum(axis=2)
    prior = stats.invgamma(0.001, scale=0.001)
    posterior = special.softmax(logs + sum(prior.logpdf(sd) + np.log(sd) for sd in (level, noise)))

    parameters = dict.fromkeys(["sd_level", "sd_obs"], "invgamma(0.001, 0.001)")
    model = ismcmc.Model(y, latent="structural", family="gaussian", initial_variance="diffuse", parameters=parameters)
    shares = []
    for seed in range(1, 13):
        fit = with_defaults(model, {"seed": seed})
        assert_agrees(fit, {"sd_level": (posterior * level).sum(), "sd_obs": (posterior * noise).sum()})
        sample = fit._result.reducer.sample
        shares.append(np.average(sample.theta[:, 1] < 0.1, weights=sample.weights))
    assert min(shares) > 0
    assert abs(np.mean(shares) - posterior[noise < 0.1].sum()) < TOLERANCE * stats.sem(shares)


def test_a_corner_with_a_hundredth_of_the_mass_is_covered():
    """There the season explains all, and the level is far from its mean."""
    y = np.array([1.04, 0.514, 0.312, 1.127, 3.553, 3.105, 1.894, 2.802, -2.705, -3.264, -3.432])
    sds = np.exp(np.stack(np.meshgrid(np.linspace(-7, 3, 50), np.linspace(-7, 3, 50)), -1).reshape(-1, 2))
    logs = stats.lognorm(2).logpdf(sds[:, 0]) + stats.halfnorm(0, 30).logpdf(sds[:, 1]) + np.log(sds).sum(axis=1)
    for row, (level, season) in enumerate(sds):
        parts = oracles.structural_covariances(len(y), {"sd_level": level, "sd_seasonal": season}, 4, 100)
        logs[row] += oracles.gaussian_posterior(y, 0, sum(parts.values()), 0.143)[0]
    expected = dict(zip(["sd_level", "sd_seasonal"], special.softmax(logs) @ sds, strict=True))
    priors = {"sd_level": "lognormal(0, 2)", "sd_seasonal": "halfnormal(30)", "sd_obs": 0.143}
    model = ismcmc.Model(y, latent="structural", family="gaussian", period=4, parameters=priors)
    for seed in range(8):
        fit = with_defaults(model, {"seed": seed})
        assert_agrees(fit, expected)
        assert fit._result.reducer.sample.theta[:, 0].min() < 0.2


def test_two_modes_of_a_noisy_likelihood():
    def log_likelihood(rng, a):
        return -2 * (abs(a) - 4) ** 2 + rng.normal(-0.125, 0.5)

    latent = ismcmc.LatentModel(log_likelihood, lambda a: (-2 * (abs(a) - 4) ** 2, [0.0]))
    fit = with_defaults(ismcmc.Model([0.0], latent=latent, parameters={"a": "normal(1, 4)"}))
    a = np.linspace(-8, 8, 1601)
    assert_agrees(fit, {"a": special.softmax(-2 * (abs(a) - 4) ** 2 - (a - 1) ** 2 / 32) @ a})
    assert len(fit.diagnostics["modes"]) == 2


def test_it_says_when_it_was_still_finding_modes(monkeypatch):
    monkeypatch.setattr(search, "_MOST_ROUNDS", 1)
    warning = with_defaults(two_factors((0, 0))).warnings[0]
    assert "still finding new modes" in warning and "phase1.effort = 4" in warning


def test_it_says_when_the_chains_miss_what_it_has_found(monkeypatch):
    """They are given short steps and one start, so they stay in one of two modes."""
    short_steps = {"walks": 8, "adapts": False, "directions": [[0.3]]}
    monkeypatch.setattr(warmup, "_chains_proposal", lambda proposal, *_: proposal | short_steps)
    monkeypatch.setattr(warmup, "_MOST_STARTS", 1)
    latent = ismcmc.LatentModel(lambda a: -2 * (abs(a) - 4) ** 2, lambda a: (-2 * (abs(a) - 4) ** 2, [0.0]))
    fit = with_defaults(ismcmc.Model([0.0], latent=latent, parameters={"a": "normal(0, 4)"}))
    assert any("the chains missed a part of the posterior" in text for text in fit.warnings)


@pytest.fixture
def evaluations(monkeypatch):
    """The rows of each batch that is really computed. A number in `stops` raises a signal at that batch."""
    rows, real = [], evaluation.Evaluator._evaluate

    def counted(evaluator, recipe, theta, key):
        if len(rows) in counted.stops:
            counted.stops.clear()
            raise Stopped(15)
        rows.append(len(theta))
        return real(evaluator, recipe, theta, key)

    counted.rows, counted.stops = rows, set()
    monkeypatch.setattr(evaluation.Evaluator, "_evaluate", counted)
    return counted


def stopped_run(evaluations, batch, *arguments, **options):
    evaluations.rows.clear()
    evaluations.stops.add(batch)
    with pytest.raises(Stopped):
        ismcmc.run(*arguments, progress=False, **options)


def test_more_effort_or_a_longer_run_has_a_longer_warm_up(evaluations):
    def total(settings):
        evaluations.rows.clear()
        with_defaults(MODEL, settings)
        return sum(evaluations.rows)

    assert min(total({"phase1.effort": 4}), total({"phase1.target_ess": 8000})) > 1.2 * total({})


@pytest.mark.parametrize("damage", [None, "1/log_likelihood", "2/zarr.json"])
def test_a_stopped_warm_up_goes_on_to_the_last_bit(tmp_path, monkeypatch, evaluations, damage):
    expected, whole = ismcmc.run(MODEL, progress=False).estimates, list(evaluations.rows)
    monkeypatch.setattr(journal, "CHECKPOINT_SECONDS", 0)
    stopped_run(evaluations, 20, MODEL, tmp_path)
    with pytest.raises(ismcmc.RunError, match="warm-up is incomplete"):
        ismcmc.open_store(tmp_path)
    if damage:
        path = tmp_path / "warmup" / damage
        shutil.rmtree(path) if path.is_dir() else path.write_text("{")
    evaluations.rows.clear()
    assert ismcmc.run(MODEL, tmp_path, progress=False).estimates == expected
    assert len(whole) - len(evaluations.rows) == (int(damage[0]) if damage else 20)
    assert not (tmp_path / "warmup").exists()


def test_a_signal_saves_what_no_checkpoint_has_yet(tmp_path, evaluations):
    ismcmc.run(MODEL, progress=False)
    batches = len(evaluations.rows)
    stopped_run(evaluations, 10, MODEL, tmp_path)
    evaluations.rows.clear()
    ismcmc.run(MODEL, tmp_path, progress=False)
    assert len(evaluations.rows) == batches - 10


def test_the_warm_up_of_other_data_is_not_used_and_an_old_result_outlives_it(tmp_path, evaluations):
    other = ar1_model(COUNTS + 1, "poisson", {"mu": "normal(1, 1)", "rho": 0.8, "sigma": "halfnormal(0.5)"})
    expected = ismcmc.run(MODEL, tmp_path, progress=False).estimates
    stopped_run(evaluations, 15, other, tmp_path, overwrite=True)
    assert ismcmc.open_store(tmp_path).estimates == expected
    assert ismcmc.run(MODEL, tmp_path, overwrite=True, progress=False).estimates == expected


def test_a_refused_run_leaves_no_warm_up_behind(tmp_path, monkeypatch):
    def refuse(*arguments):
        raise ismcmc.InputError("no room")

    monkeypatch.setattr(journal, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(preparation, "check_disk", refuse)
    with pytest.raises(ismcmc.InputError, match="no room"):
        ismcmc.run(MODEL, tmp_path / "store", progress=False)
    assert not (tmp_path / "store").exists()


def test_a_refused_run_deletes_neither_a_users_file_nor_another_process_s_journal(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "CHECKPOINT_SECONDS", 0)
    path = tmp_path / "store"
    first, second = (journal.StoredJournal(Store(path), "run") for _ in range(2))
    with pytest.raises(ismcmc.InputError, match="no room"), first:
        first.record(1, np.ones(3))
        with pytest.raises(ismcmc.InputError, match="another process"), second:
            second.record(1, np.ones(3))
        assert (path / "warmup/0").exists()
        (path / "notes.txt").write_text("mine")
        raise ismcmc.InputError("no room")
    assert (path / "notes.txt").read_text() == "mine" and not (path / "warmup").exists()


def test_it_shows_its_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_SILENT_SECONDS", 0)
    monkeypatch.setattr(progress, "_LINE_SECONDS", 0)
    ismcmc.run(MODEL)
    assert "Warm-up: " in (shown := capsys.readouterr().err) and "measuring the tails" in shown


def test_a_lost_chain_is_made_again_and_another_burn_in_is_refused(tmp_path):
    estimates = ismcmc.run(MODEL, tmp_path, progress=False).estimates
    shutil.rmtree(tmp_path / "chains/1/theta")
    assert ismcmc.run(MODEL, tmp_path, progress=False).estimates == estimates
    with pytest.raises(ismcmc.InputError, match=r"phase1\.burnin"):
        ismcmc.run(MODEL, tmp_path, phase1={"burnin": 2000}, progress=False)


def test_a_later_correction_plans_for_the_chains_as_they_are(tmp_path, monkeypatch):
    states, planned = ismcmc.run(MODEL, tmp_path, progress=False).diagnostics["accepted_states"], []
    monkeypatch.setattr("ismcmc.runs.run.check_disk", lambda path, variables, count, _: planned.append(count))
    ismcmc.run_phase2(tmp_path, name="again", progress=False)
    assert planned == [pytest.approx(states, rel=0.3)]


def test_noise_that_no_proposal_can_remove_does_not_lengthen_the_warm_up(evaluations):
    with_defaults(MODEL, {"phase1.sampler": "pm", "phase1.iterations": 60, "phase2.weighting": "bsf"})
    assert sum(evaluations.rows) < 12_000
