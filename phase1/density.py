"""The log of prior × likelihood on the unconstrained scale, for batches of points."""

from collections.abc import Callable

import numpy as np

from ismcmc.inference.evaluation import Evaluator, Recipe
from ismcmc.phase1.scale import constrained, new_scale

#: The log density at each row of z, or the log of an unbiased estimate of it.
LogDensity = Callable[[np.ndarray], np.ndarray]
#: The fewest particles of a noisy L_a until the pilot has chosen their number. It trades noise against work.
_SEARCH_PARTICLES = 128


class Density:
    """A `LogDensity` with the likelihood of a `recipe`. Each call of a noisy one has new noise."""

    def __init__(self, evaluator: Evaluator, recipe: Recipe, rng: np.random.Generator) -> None:
        self.inference = evaluator.inference
        self.recipe = recipe
        self.evaluations = 0
        self._evaluator = evaluator
        self._rng = rng
        self._scale = new_scale(self.inference.model.parameters)

    def log_prior(self, z: np.ndarray) -> np.ndarray:
        """(point,): the log prior density at each row of z, Jacobian included."""
        return constrained(self._scale, z)[1]

    def parts(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log prior and the log likelihood at each row of z, both (point,).

        Both are −∞ where θ is impossible, and the model is never evaluated there.
        """
        theta, log_prior = constrained(self._scale, z)
        possible = np.isfinite(log_prior)
        log_likelihood = np.full(len(z), -np.inf)
        log_likelihood[possible] = self._evaluator(self.recipe, theta[possible], int(self._rng.integers(2**63)))
        self.evaluations += len(z)
        return np.where(possible, log_prior, -np.inf), log_likelihood

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return np.add(*self.parts(z))


def approximate_posterior(evaluator: Evaluator, rng: np.random.Generator, searching: bool) -> Density:
    """The density prior × L_a, for use before the pilot has chosen L_a's particles.

    With `searching`, L_a is computed without an anchor, since the search has yet to find one.
    """
    given = evaluator.inference.settings.particles
    particles = max(given, _SEARCH_PARTICLES) if isinstance(given, int) else _SEARCH_PARTICLES
    return Density(evaluator, Recipe(particles, searching=searching), rng)
