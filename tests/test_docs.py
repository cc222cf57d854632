"""The `sh` and `python` blocks of the docs run as written, and their links lead somewhere."""

import math
import re
import shlex
import shutil
import subprocess
import sys
import tomllib

import pytest
from support import CONFIGS, ROOT

from ismcmc.problems.config import _KEYS
from ismcmc.study.design import load_study

PAGES = [
    "gallery",
    "tutorial",
    "tutorial-daily",
    "tutorial-epidemic",
    "nonlinear",
    "groups",
    "models",
    "config",
    "python",
    "own-models",
    "studies",
    "store",
    "kernels",
]


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / f"{page}.md").read_text(), re.DOTALL)


@pytest.mark.parametrize("page", PAGES)
def test_the_code_runs(page, cli, tmp_path, monkeypatch):
    shutil.copytree(CONFIGS, tmp_path / "configs")
    shutil.copy(CONFIGS / "van_drivers.csv", tmp_path)
    monkeypatch.chdir(tmp_path)
    names, ran = {}, 0
    for language, code in blocks(page):
        ran += language in ("sh", "python")
        if language == "python":
            exec(code, names)
        for line in code.splitlines() if language == "sh" else ():
            if line.startswith("ismcmc "):
                outcome = cli(*shlex.split(line)[1:])
                assert outcome.status == 0, (line, outcome.err)
            else:
                subprocess.run(line, shell=True, check=True)
    assert ran
    if page == "tutorial-daily":
        assert math.expm1(names["fit"].estimates["beta_holiday_christmas_day"]["mean"]) == pytest.approx(
            -0.46, abs=0.01
        )
        assert tomllib.loads(blocks(page)[0][1]) == tomllib.loads((CONFIGS / "births.toml").read_text())
    if page == "tutorial-epidemic":
        assert names["answers"].loc["R0", ["mean", "q2.5", "q97.5"]].tolist() == pytest.approx(
            [2.9, 2.1, 4.0], abs=0.15
        )
    if page == "tutorial":  # what its text says of the results
        assert names["fit"].estimates["beta_law"]["mean"] == pytest.approx(-0.27, abs=0.03)
        effect = names["effect"].summary()
        assert not names["checked"].summary()["objections"] and effect["observed"] == 119
        assert effect["counterfactual"]["mean"] == pytest.approx(155, abs=4)
        assert effect["tail_probability"] == pytest.approx(0.07, abs=0.03)
        assert (
            names["fit"].diagnostics["log_marginal_likelihood"] > names["other"].diagnostics["log_marginal_likelihood"]
        )


def test_the_heavy_tutorial_shows_its_model_and_submits_it(cli, tmp_path, monkeypatch):
    """Its fits take a minute, and are left to docs/make_figures.py."""
    shutil.copytree(CONFIGS, tmp_path / "configs")
    monkeypatch.chdir(tmp_path)
    assert blocks("tutorial-heavy")[0][1] in (CONFIGS / "own" / "measles.py").read_text()
    submit = [code for language, code in blocks("tutorial-heavy") if language == "sh"][-1]
    assert len(cli(*shlex.split(submit)[1:], "--json").json["jobs"]) == 3


def test_the_readme_opens_with_its_picture_and_five_lines_that_make_it(tmp_path):
    shutil.copytree(ROOT / "docs", tmp_path / "docs", ignore=shutil.ignore_patterns("*.png"))
    shutil.copytree(CONFIGS, tmp_path / "configs")
    subprocess.run([sys.executable, tmp_path / "docs/make_figures.py", ROOT / "README.md"], check=True)
    assert [path.name for path in (tmp_path / "docs/figures").iterdir()] == ["vans.png"]
    assert sum(map(bool, blocks("../README")[0][1].splitlines())) == 5


def test_the_study_file_is_valid(tmp_path):
    (text,) = [code for language, code in blocks("studies") if language == "toml"]
    (tmp_path / "study.toml").write_text(text)
    study = load_study(tmp_path / "study.toml", {"config": str(CONFIGS / tomllib.loads(text)["config"])})
    assert list(study.variants) == ["IS2 psi", "DA psi", "IS2 spdk", "DA spdk"]


def test_every_key_is_documented():
    text = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    assert [key for keys in _KEYS.values() for key in keys if not re.search(rf"[`.]{key}\b", text)] == []


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda path: path.name
)
def test_links(page):
    targets = re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
