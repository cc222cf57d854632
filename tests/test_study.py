import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import CONFIGS

from ismcmc.storage.studies import StudyStore
from ismcmc.study.design import load_study

CONFIG = """
[data]
path = "data.csv"
y = "y"
[model]
latent = "ar1"
family = "binomial"
[parameters]
mu = "uniform(0, 3)"
rho = 0.3
sigma = 3
[phase1]
chains = 1
iterations = 1400
burnin = 600
learn = false
"""
VARIANTS = """
[[variants]]
name = "exact"
[[variants]]
name = "=rough"
phase2.estimator = "approximate"
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "data.csv").write_text("y\n" + "1\n1\n0\n1\n" * 3)
    (tmp_path / "config.toml").write_text(CONFIG)

    def write(text):
        (tmp_path / "study.toml").write_text(f'config = "config.toml"\n{text}')
        return "study", tmp_path / "study.toml", "--store", tmp_path / "s", "--json"

    return write


def test_errors_bias_and_coverage_and_then_more_replications(cli, study, tmp_path):
    command = study("replications = 5\n" + VARIANTS)
    assert cli(*command).status == 0
    first = StudyStore(tmp_path / "s").results("exact", 5)
    outputs = ["--out", tmp_path / "out.csv", "--out", tmp_path / "out.html"]
    result = cli(*command, "--set", "replications=30", *outputs).json
    records = StudyStore(tmp_path / "s").results("exact", 30)
    assert all(records[number] == first[number] for number in first)

    exact, rough = (result["variants"][name]["quantities"]["state[1]"] for name in ("exact", "=rough"))
    means = np.array([record["estimates"]["state[1]"][0] for record in records.values()])
    assert exact["mse"] == pytest.approx(means.var())
    assert exact["ire"] == pytest.approx(exact["mse"] * result["variants"]["exact"]["seconds"])
    assert exact["relative_ire"] == 1
    assert stats.binomtest(round(30 * exact["coverage"]), 30, 0.95).pvalue > 1e-3
    assert rough["bias"] < -10 * rough["bias_se"]
    assert rough["coverage"] == 0
    assert len(pd.read_csv(tmp_path / "out.csv")) == 6
    assert "=rough" in (tmp_path / "out.html").read_text()

    given = cli(*study('replications = 30\ntruth = {mu = 100}\nbaseline = "=rough"\n' + VARIANTS)).json
    assert given["variants"]["exact"]["quantities"]["mu"]["bias"] < -90
    changed = cli(*command, "--set", "phase1.iterations=1500")
    assert (changed.status, "phase1.iterations is 1400 there" in changed.err) == (2, True)


def test_calibration_passes_with_the_correction_and_fails_without(cli, study, tmp_path):
    command = study(
        'kind = "calibration"\nreplications = 100\nrows = 100\nset = {parameters.mu = "uniform(1, 3)"}\n' + VARIANTS
    )
    variants = cli(*command, "--set", "phase1.iterations=900", "--out", tmp_path / "out.html").json["variants"]
    assert variants["exact"]["calibrated"]
    assert not variants["=rough"]["calibrated"]
    assert sum(variants["exact"]["quantities"]["mu"]["histogram"]) == 100


def test_a_grid_gives_the_plot_of_efficiency_against_particles(cli, study, tmp_path):
    command = study('replications = 2\n[grid]\nphase2.particles = [2, 16]\nphase2.weighting = ["psi", "bsf"]\n')
    result = cli(*command, "--workers", 3, "--out", tmp_path / "out.html").json
    assert list(result["variants"]) == ["particles=2 psi", "particles=2 bsf", "particles=16 psi", "particles=16 bsf"]
    assert "against the number of particles" in (tmp_path / "out.html").read_text()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("replicatons = 3", "Did you mean 'replications'"),
        ('baseline = "exat"\n' + VARIANTS, "Did you mean 'exact'"),
        ('quantities = ["muu"]', "Did you mean 'mu'"),
        ('grid = {phase2.weighting = ["multilevel"]}', "variant 'multilevel'"),
        ("grid = {parameters.rho = [0.1, 0.2]}", "no truth can be pooled"),
        ('set = {phase2.estimator = "approximate"}', "No variant is exact"),
    ],
)
def test_a_bad_study_is_refused_before_any_work(cli, study, tmp_path, text, message):
    outcome = cli(*study(text))
    assert (outcome.status, message in outcome.err) == (2, True), outcome.err
    assert not (tmp_path / "s").exists()


@pytest.mark.parametrize(
    "path", sorted([*CONFIGS.glob("paper/*.toml"), *CONFIGS.glob("calibration_*.toml")]), ids=lambda p: p.stem
)
def test_the_shipped_studies_are_valid(path, tmp_path):
    returns = pd.DataFrame({"date": pd.bdate_range("1995-01-05", periods=5473), "log_return": np.sin(np.arange(5473))})
    returns.to_csv(tmp_path / "sp500.csv", index=False)
    study = load_study(path, {"data.path": str(tmp_path / "sp500.csv")} if path.stem.startswith("sv") else {})
    assert len(study.variants) > 1
