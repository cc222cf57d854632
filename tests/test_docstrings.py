"""Every public name explains its arguments, and has an example that runs."""

import doctest
import inspect
import re
import shutil
import typing

import pytest
from support import CONFIGS

import ismcmc
from ismcmc.base import settings

PUBLIC = {name: getattr(ismcmc, name) for name in ismcmc.__all__ if callable(getattr(ismcmc, name))}
PUBLIC |= {f"plots.{name}": getattr(ismcmc.plots, name) for name in ismcmc.plots.__all__}
for owner in (ismcmc.Fit, ismcmc.Model, ismcmc.Assessment):
    PUBLIC |= {f.__qualname__: f for name, f in inspect.getmembers(owner, callable) if not name.startswith("_")}


def run_example(name, names):
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(test, clear_globs=False)
    assert tried
    assert not failed
    return test.globs


@pytest.fixture(scope="module")
def after_fits_example():
    return run_example("Fit", {})


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, request, tmp_path, monkeypatch):
    shutil.copytree(CONFIGS, tmp_path / "configs")
    monkeypatch.chdir(tmp_path)
    earlier = run_example("Assessment", {}) if name.startswith("Assessment.") else {}
    run_example(name, request.getfixturevalue("after_fits_example") if name.startswith(("Fit.", "plots.")) else earlier)


@pytest.mark.parametrize("name", [name for name in PUBLIC if not re.search("(Fit|Assessment)$|Error|Options", name)])
def test_each_argument_is_explained(name):
    text = inspect.getdoc(PUBLIC[name]).partition("Parameters\n----------\n")[2].partition("\n\n")[0]
    explained = re.findall(r"^\**(\w+).*\n    \S", text, re.MULTILINE)
    assert explained == [argument for argument in inspect.signature(PUBLIC[name]).parameters if argument != "self"]


@pytest.mark.parametrize("phase", ["Phase1", "Phase2"])
def test_the_typed_options_are_the_configs_keys(phase):
    options, keys = (typing.get_type_hints(getattr(settings, phase + kind)) for kind in ("Options", "Settings"))
    assert options == keys
