import json
import shutil
from pathlib import Path
from typing import NamedTuple

import pytest

from ismcmc.cli import execute

CONFIGS = Path(__file__).parent.parent / "configs"

#: The files of `pytest -m quick`. Between them they pass through every layer.
QUICK = {
    "test_arrays",
    "test_categories",
    "test_components",
    "test_export",
    "test_future",
    "test_laplace",
    "test_mixtures",
    "test_posteriors",
    "test_priors",
    "test_reading_downloads",
    "test_reading_time",
    "test_reducer",
    "test_stopping",
    "test_store",
    "test_weightings",
}


def pytest_itemcollected(item):
    if item.path.stem in QUICK:
        item.add_marker(pytest.mark.quick)


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=lambda word: pytest.fail(f"{word} is not strict JSON"))


@pytest.fixture(autouse=True)
def no_wait_for_the_disk(monkeypatch):
    """It is a fifth of a small run, and only a power cut would tell. Tests of flushing count the calls themselves."""
    monkeypatch.setattr("os.fsync", lambda descriptor: None)


@pytest.fixture
def cli(capsys, caplog):
    """Runs a command in this process."""

    def run(*arguments):
        caplog.clear()
        status = execute([str(argument) for argument in arguments])
        captured = capsys.readouterr()
        return Outcome(status, captured.out, captured.err + caplog.text)

    return run


@pytest.fixture
def vans(tmp_path):
    """A copy of the van drivers' config and data, with a short run."""
    shutil.copy(CONFIGS / "van_drivers.csv", tmp_path)
    config = tmp_path / "van_drivers.toml"
    short = "\n[phase1]\nchains = 2\niterations = 1500\nburnin = 800\n\n[phase2]\nparticles = 8\n"
    config.write_text((CONFIGS / "van_drivers.toml").read_text() + short)
    return config
