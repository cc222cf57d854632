"""A kind of inference that is added as docs/architecture.md says. It changes L_a, and keeps the V of `Laplace`."""

from dataclasses import dataclass

import pytest
from support import TOLERANCE, assert_agrees, quick, z_scores
from test_coefficients import counts_case

from ismcmc.inference.kinds import catalogue
from ismcmc.inference.kinds.laplace import Laplace
from ismcmc.kernels.callback import callback_estimator
from ismcmc.kernels.estimator import evaluate, new_trajectory


@dataclass
class Flattened(Laplace):
    """L_a is the square root of the Laplace approximation. It takes the name "global", which configs already allow."""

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


@pytest.fixture(autouse=True)
def listed(monkeypatch):
    monkeypatch.setattr(catalogue, "KINDS", (Flattened, *catalogue.KINDS))


def test_the_weights_correct_a_subclass_with_another_approximation():
    model, expected, _, log_evidence, _ = counts_case()
    fit = quick(model, phase1={"approximation": "global"})
    assert_agrees(fit, expected, log_evidence)
    assert max(map(abs, z_scores(fit, {"beta_x0": expected["beta_x0"]}, "approx_mean").values())) > TOLERANCE


def test_delayed_acceptance_works_with_it():
    model, expected, *_ = counts_case()
    assert_agrees(quick(model, phase1={"approximation": "global", "sampler": "da"}), expected)


def test_an_approximation_must_draw_the_coefficients_that_it_integrates_out(monkeypatch):
    monkeypatch.setattr(Flattened, "reduced", Laplace.reduced)
    with pytest.raises(TypeError, match="does not draw them"):
        quick(counts_case()[0], phase1={"approximation": "global"})
