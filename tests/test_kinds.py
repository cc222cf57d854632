"""Kinds of inference that change L_a, and keep the V of `Laplace`.

A real kind is listed in `KINDS` under a name of its own. These borrow the name "global", which configs already allow.
"""

import copy
from dataclasses import dataclass

import numpy as np
import pytest
from support import TOLERANCE, assert_agrees, quick, z_scores
from test_coefficients import counts_case
from test_posteriors import case

from ismcmc.inference.kinds import catalogue
from ismcmc.inference.kinds.laplace import Laplace
from ismcmc.kernels.callback import callback_estimator
from ismcmc.kernels.estimator import evaluate, new_trajectory
from ismcmc.models.families.catalogue import FAMILIES


@dataclass
class Flattened(Laplace):
    """L_a is the square root of the Laplace approximation."""

    traits = Laplace.traits._replace(approximations=("global",), batch_width=1, holds_gil=True, takes_surrogate=False)

    @staticmethod
    def is_preferred(model):
        return False

    def approximation(self, particles=0, searching=False):
        laplace = Laplace.approximation(self, particles, searching)
        free = len(self.model.parameters.free)  # these come first in θ

        def log_approximation(theta, particles, key):
            return 0.5 * evaluate(laplace, theta[None, :free])[0]

        return callback_estimator(log_approximation, self.model.parameters.blank, new_trajectory(0, 1, 0))

    def reduced(self):
        return self


@dataclass
class QuasiLikelihood(Flattened):
    """L_a is the Laplace approximation of another model, whose observations are Gaussian."""

    def approximation(self, particles=0, searching=False):
        gaussian = copy.copy(self.model)
        gaussian.families = [FAMILIES["gaussian"]]
        return Laplace(gaussian, self.settings, self.anchor).approximation(particles, searching)


@pytest.fixture(autouse=True)
def listed(monkeypatch):
    monkeypatch.setattr(catalogue, "KINDS", (Flattened, *catalogue.KINDS))


def test_the_weights_correct_a_subclass_with_another_approximation():
    model, expected, _, log_evidence, _ = counts_case()
    fit = quick(model, phase1={"approximation": "global"})
    assert_agrees(fit, expected, log_evidence)
    assert abs(z_scores(fit, {"beta_x0": expected["beta_x0"]}, "approx_mean")["beta_x0"]) > TOLERANCE


def test_delayed_acceptance_is_exact_for_a_subclass_with_another_approximation():
    model, expected, *_ = counts_case()
    assert_agrees(quick(model, phase1={"approximation": "global", "sampler": "da"}), expected)


@pytest.mark.parametrize("sampler", ["pm", "da"])
def test_an_exact_sampler_does_not_build_its_filter_on_the_approximation_of_another_model(sampler, monkeypatch):
    monkeypatch.setattr(catalogue, "KINDS", (QuasiLikelihood, *catalogue.KINDS))
    model, expected, _ = case("student_t", [0.1, 0.5, np.nan, 4, 0.2, -1], {}, {"sd_obs": 1.5}, ("df", 1, 12))
    assert_agrees(quick(model, 12_000, phase1={"approximation": "global", "sampler": sampler}), expected)


def test_an_approximation_must_draw_the_coefficients_that_it_integrates_out(monkeypatch):
    monkeypatch.setattr(Flattened, "reduced", Laplace.reduced)
    with pytest.raises(TypeError, match="does not draw them"):
        quick(counts_case()[0], phase1={"approximation": "global"})
