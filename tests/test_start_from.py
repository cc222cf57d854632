"""A run that starts from an earlier store."""

import shutil

import numpy as np
import pytest
from oracles import LOG_DENSITY, ar1_smoother, posterior_by_quadrature
from support import CONFIGS, TOLERANCE, ar1_model, assert_agrees, assert_twins

import ismcmc

RNG = np.random.default_rng(4)
COUNTS = RNG.poisson(np.exp(1.5 + 0.7 * RNG.standard_normal(60))).astype(float)
BINARY = (RNG.random(150) < 0.5 + 0.45 * np.sign(np.sin(np.arange(150) / 2))) * 1.0


def run(model, store=None, **options):
    return ismcmc.run(model, store, progress=False, **options)


def contents(store):
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in store.rglob("*") if path.is_file()}


def note(fit):
    return " ".join(fit.summary()["notes"])


@pytest.mark.parametrize(
    ("y", "family", "fixed", "approximation"),
    [
        (COUNTS, "poisson", {"mu": 1.5, "rho": 0.2}, "local"),
        (BINARY, "binomial", {"mu": 0, "rho": 0.7}, "local + learned"),
    ],
)
def test_it_agrees_with_quadrature_and_leaves_the_store_alone(y, family, fixed, approximation, tmp_path):
    priors, unrevised = fixed | {"sigma": "uniform(0.1, 4)"}, y[:-12].copy()
    unrevised[-1] = unrevised[-1] == 0
    run(ar1_model(unrevised, family, priors), tmp_path / "old")
    before = contents(tmp_path / "old")
    fit = run(ar1_model(y, family, priors), tmp_path / "new", start_from=tmp_path / "old")
    assert contents(tmp_path / "old") == before
    assert fit.diagnostics["approximation"] == approximation
    assert f"earlier run of {len(y) - 12} rows" in note(fit) and fit.diagnostics["acceptance_rate"] > 0.5

    def smoother(sigma):
        return ar1_smoother(LOG_DENSITY[family], y, 1, fixed | {"sigma": sigma}, 200)

    expected, evidence = posterior_by_quadrature(smoother, "sigma", 0.1, 4, nodes=60)[:2]
    assert_agrees(fit, {name: value for name, value in expected.items() if name in fit.estimates}, evidence)
    shutil.rmtree(tmp_path / "old")  # the new store stands alone, and can itself be started from
    longer = run(
        ar1_model(y, family, priors), tmp_path / "new", phase1={"target_ess": 3000}, start_from=tmp_path / "old"
    )
    assert longer.estimates["sigma"]["ess"] > 3000
    assert "It started from" in note(run(ar1_model(np.append(y, 1), family, priors), start_from=longer))


def test_two_modes_keep_their_shares():
    y, priors = (
        np.random.default_rng(8).standard_normal(121),
        {"ma_1": "normal(0, 2)", "sigma": "halfnormal(2)", "sd_obs": 0},
    )

    def model(rows):
        values = (y[1:] + 0.5 * y[:-1])[:rows]
        return ismcmc.Model(values, latent="arima", order=[0, 0, 1], family="gaussian", parameters=priors | {"mu": 0})

    warm, fresh = run(model(120), start_from=run(model(112))), run(model(120), seed=2)
    assert "It started from" in note(warm) and len(warm.diagnostics["modes"]) == 2
    assert_twins(warm, fresh, {"ma_1": "ma_1", "sigma": "sigma"})


def test_a_mode_that_grows_week_by_week_is_found():
    """The period changes from 4 to 9, and no two rows are surprising. The means are a grid's."""
    t, priors = np.arange(80), {"period_c": "uniform(3, 12)", "rho_c": 0.999, "sd_c": 0.03, "sd_obs": 0.5}
    y = np.where(t < 36, np.sin(np.pi * t / 2), 1.1 * np.sin(2 * np.pi * t / 9))
    y, fit, reused = y + 0.5 * np.random.default_rng(0).standard_normal(80), None, 0
    options = {"latent": "none", "family": "gaussian", "components": {"c": {"kind": "cycle"}}, "parameters": priors}
    for rows in [*range(46, 64, 2), 80]:
        fit = run(ismcmc.Model(y[:rows], **options), phase1={"target_ess": 200}, start_from=fit)
        reused += "It started from" in note(fit)
        if exact := {58: 4.67, 60: 4.48, 62: 8.56, 80: 8.84}.get(rows):
            assert (
                abs(fit.estimates["period_c"]["mean"] - exact) < TOLERANCE * fit.estimates["period_c"]["mcse"] + 0.005
            )
    assert reused >= 4


def test_a_posterior_that_has_moved_far_is_followed():
    priors = {"mu": 1.5, "rho": 0.2, "sigma": "uniform(0.1, 4)"}
    model = ar1_model(np.append(COUNTS, [3000, 0, 5000]), "poisson", priors)
    fit = run(model, start_from=run(ar1_model(COUNTS, "poisson", priors)))
    assert "It started from" in note(fit)
    assert_twins(fit, run(model, seed=2), {"sigma": "sigma"})


def test_a_surrogate_is_fitted_anew_to_a_posterior_that_has_moved():
    priors = {"mu": 0, "rho": 0.7, "sigma": "uniform(0.1, 4)"}
    model = ar1_model(np.append(BINARY, np.arange(300) % 2), "binomial", priors)
    fit = run(model, start_from=run(ar1_model(BINARY, "binomial", priors)))
    assert "It started from" in note(fit)
    assert_twins(fit, run(model, seed=2), {"sigma": "sigma"})


def test_where_the_earlier_run_is_no_guide_it_is_a_fresh_one():
    priors, settings = {"mu": 0, "rho": 0.7, "sigma": "uniform(0.1, 4)"}, {"tempering": 0.8}
    model = ar1_model(np.append(BINARY, 1), "binomial", priors)
    fit = run(model, phase1=settings, start_from=run(ar1_model(BINARY, "binomial", priors)))
    assert "phase1.tempering differs" in note(fit)
    assert fit.estimates == run(model, phase1=settings).estimates


def test_the_commands_and_their_refusals(cli, vans, tmp_path):
    old, table = tmp_path / "old", tmp_path / "van_drivers.csv"
    (tmp_path / "short.csv").write_text("".join(table.read_text().splitlines(True)[:-2]))
    cli("run", vans, "--store", old, "--set", f"data.path={tmp_path / 'short.csv'}")
    before = contents(old)
    found = cli("phase1", vans, "--store", tmp_path / "new", "--start-from", old, "--json").json
    assert "It started from an earlier run of 190 rows." in found["notes"]
    site = CONFIGS / "clusters" / "slurm.toml"
    queued = cli(
        "submit", vans, "--store", tmp_path / "q", "--cluster", site, "--start-from", old, "--dry-run", "--json"
    )
    assert f"--start-from={old}" in queued.json["jobs"][0]["script"]
    for arguments, words in (
        (["--store", old, "--overwrite"], "needs a --store outside it"),
        (["--store", old / "inner"], "needs a --store outside it"),
        (["--store", tmp_path / "x", "--set", "parameters.sd_level=0.1"], "another model: parameters.sd_level"),
    ):
        outcome = cli("run", vans, "--start-from", old, *arguments)
        assert outcome.status == 2 and words in outcome.err
    assert "holds no run" in cli("run", vans, "--store", tmp_path / "x", "--start-from", tmp_path / "none").err
    assert contents(old) == before and not (tmp_path / "x").exists()
