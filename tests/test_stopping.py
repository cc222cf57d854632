"""The stopping rule says why it goes on, and stops where going on cannot help."""

import re

import numpy as np
from support import ar1_model, with_defaults

import ismcmc
from ismcmc.runs import stopping_rule

COUNTS = np.random.default_rng(0).poisson(3, 40)
PRIORS = {"mu": "normal(1, 1)", "rho": 0.8, "sigma": 0.6}


def test_a_great_extension_is_announced_and_the_bar_shows_the_ess(caplog, capsys):
    first = {"proposal": "ram", "target_ess": 3000}
    fit = ismcmc.run(ar1_model(COUNTS, "poisson", PRIORS | {"rho": "uniform(-1, 1)"}), phase1=first)
    assert re.search(r"Extending each chain from .* because the ESS of \w+ is .* will take about \d+ s", caplog.text)
    least = min(row["ess"] for row in fit.estimates.values())
    assert least >= 3000
    assert f"ESS {least:,.0f} of 3,000" in capsys.readouterr().err


def test_it_gives_up_on_degenerate_weights_and_says_what_would_help(monkeypatch):
    monkeypatch.setattr(stopping_rule, "_EXPENSIVE_WORK", 0)
    settings = {"phase1.burnin": 2000, "phase2.weighting": "bsf", "phase2.particles": 2}
    fit = with_defaults(ar1_model(COUNTS, "poisson", PRIORS), settings)
    assert fit.diagnostics["stopped"] == "futile" and not fit._result.store.progress.trail
    assert re.search("would not help.*phase2.particles = ", fit.warnings[-1])


def test_the_cap_is_named_and_raising_it_goes_on(tmp_path):
    def run(cap):
        first = {"target_ess": 5000, "max_iterations": cap, "burnin": 1100}
        return ismcmc.run(ar1_model(COUNTS, "poisson", PRIORS), tmp_path, phase1=first, progress=False)

    assert "phase1.max_iterations" in run(2200).warnings[-1]
    assert not run(100_000).warnings
