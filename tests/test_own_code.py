"""Users' files: their errors, their hashes, when they are run, and how they reach the workers."""

import shutil
import subprocess
import sys

import numpy as np
import pytest
from distributed import Client, LocalCluster
from support import CONFIGS, ar1_model, quick

import ismcmc

SHORT = ("--set", "phase1.chains=1", "--set", "phase1.iterations=300", "--set", "phase1.target_ess=", "-q")


@pytest.fixture
def own(tmp_path):
    return shutil.copytree(CONFIGS / "own", tmp_path / "own")


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))
    return text[: text.index(old)].count("\n") + 1


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("growth", "return volatility * x", "return volatility * xx", "NameError"),
        ("growth", "return volatility * x", "return volatility * x +", "SyntaxError"),
        ("growth", "return volatility * x", "return volatility * x * len(repr(object()))", "cannot be compiled"),
        ("growth", "import math", "import no_such_module", "ModuleNotFoundError"),
        ("zero_inflated", "mean = math.exp(signal)", "mean = math.exp(signal) / 0", "ZeroDivisionError"),
        ("random_effects", 'y = data["count"]', 'y = data["counts"]', "KeyError"),
        ("sir", "susceptible, infected, _ = x", "susceptible, infected = x", "ValueError"),
    ],
)
def test_an_error_is_told_with_its_line_before_any_work(cli, own, name, old, new, message):
    line = edit(own / f"{name}.py", old, new)
    outcome = cli("run", own / f"{name}.toml", "--store", own / "s")
    assert outcome.status == 2
    assert f"{name}.py, line {line}" in outcome.err
    assert message in outcome.err
    assert not (own / "s").exists()


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("bivariate", "np.eye(2)", "np.eye(3)", "loading has shape (3, 3)"),
        ("sir", "return susceptible, infected, new_cases", "return susceptible, infected", "3 number(s)"),
        ("growth", "latent =", "model =", "defines no 'latent'"),
        ("growth", "x, volatility):\n    return volatility", "x, noise):\n    return noise", "parameters.volatility"),
    ],
)
def test_a_wrong_shape_or_name_is_told(cli, own, name, old, new, message):
    edit(own / f"{name}.py", old, new)
    outcome = cli("run", own / f"{name}.toml", "--store", own / "s")
    assert (outcome.status, message in outcome.err) == (2, True), outcome.err


def test_a_file_runs_only_when_named_and_unchanged(cli, own):
    file, config, store, trace = own / "zero_inflated.py", own / "zero_inflated.toml", own / "s", own / "ran"
    file.write_text(file.read_text() + f"\nopen({str(trace)!r}, 'w').close()\n")
    assert cli("phase1", config, "--store", store, *SHORT).status == 0
    trace.unlink()
    assert cli("summary", store).status == cli("status", store).status == 0
    unnamed = cli("phase2", store)
    assert (unnamed.status, "--model zero_inflated.py" in unnamed.err) == (2, True)
    changed = own / "changed.py"
    changed.write_text(file.read_text() + "# a remark\n")
    assert "hash has changed" in cli("phase2", store, "--model", changed).err
    assert not trace.exists()

    result = cli("phase2", store, "--model", file, "--json").json
    trace.unlink()
    assert cli("summary", store, "--states", "--json").json["estimates"]["lost"] == result["estimates"]["lost"]
    assert cli("predict", store, "--horizon", 1).status == 2
    assert not trace.exists()
    changed.replace(file)
    assert "the hash of zero_inflated.py:family" in cli("run", config, "--store", store, *SHORT).err


def test_an_object_is_recognised_by_its_code_and_the_values_it_uses(tmp_path):
    def model(precision):
        family = ismcmc.Family(lambda y, signal: -0.5 * precision * (y - signal) ** 2)
        return ar1_model([1.0, 2.0], family, {"mu": "normal(0, 1)", "rho": 0.5, "sigma": 1})

    ismcmc.run_phase1(model(2.0), tmp_path, phase1={"iterations": 100}, progress=False)
    with pytest.raises(ismcmc.InputError, match="hash has changed"):
        ismcmc.run_phase2(tmp_path, model=model(3.0))
    assert ismcmc.run_phase2(tmp_path, model=model(2.0), progress=False).summary()["exact"]


def test_a_compiled_function_that_raises_is_reported_with_its_theta():
    def density(y, signal, scale):
        if 2.0 < scale < 2.05:
            raise ValueError("not here")
        return -np.log(scale) - 0.5 * ((y - signal) / scale) ** 2

    model = ar1_model(
        [1.0, -2.0], ismcmc.Family(density), {"mu": 0, "rho": 0.5, "sigma": 1, "scale": "uniform(0.1, 4)"}
    )
    with pytest.raises(ismcmc.RunError, match=r"scale = 2\.0[0-4].*not here"):
        quick(model)


def test_a_density_that_is_not_a_number_raises_a_warning():
    family = ismcmc.Family(lambda y, signal: np.log(signal + 2) * y - signal)
    fit = quick(ar1_model([1.0, 2.0], family, {"mu": 0, "rho": 0.5, "sigma": 1}), 500, 0, weighting="bsf")
    assert any("not a number" in text for text in fit.warnings)


@pytest.fixture(scope="module")
def worker_process():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize("name", sorted(path.stem for path in (CONFIGS / "own").glob("*.py")))
def test_each_example_runs_on_a_worker_that_cannot_see_its_file(own, worker_process, name):
    model = ismcmc.Model.from_config(own / f"{name}.toml", {"phase1.target_ess": None})
    shutil.rmtree(own)
    first = {"chains": 1, "iterations": 60, "burnin": 20}
    remote = ismcmc.run(model, phase1=first, compute=worker_process, progress=False)
    assert remote.estimates == quick(model, 60, 20).estimates


def test_an_imported_object_travels_as_code(own, worker_process, monkeypatch):
    monkeypatch.syspath_prepend(own)
    import zero_inflated

    model = ar1_model([3, 0, 2], zero_inflated.family, {"mu": 1, "rho": 0.5, "sigma": 1, "lost": "beta(1, 4)"})
    fit = ismcmc.run(
        model, phase1={"chains": 1, "iterations": 60, "burnin": 20}, compute=worker_process, progress=False
    )
    assert fit.estimates == quick(model, 60, 20).estimates


def test_the_cli_gives_ordinary_python_functions_processes(own):
    command = [sys.executable, "-m", "ismcmc", "run", own / "random_effects.toml", "--store", own / "s", *SHORT]
    done = subprocess.run([*command, "--workers", "1"], capture_output=True, text=True, timeout=300)
    assert (done.returncode, "effect[20]" in done.stdout) == (0, True), done.stderr
