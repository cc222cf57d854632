"""Stochastic volatility with leverage, whose dynamics stop being linear once the returns are given.

`kernels.twisted.leverage` states the model, and has its Laplace approximation and its filter.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.base.settings import Phase1Settings, Phase2Settings
from ismcmc.compiler.lanes import WIDTH
from ismcmc.inference.interfaces import Anchor, Inference, MemoryUse, Traits, TrajectoryForm
from ismcmc.inference.kinds.laplace import NEWTON_STEPS, NEWTON_TOLERANCE, filter_options, rounding_form
from ismcmc.kernels.estimator import Estimator, evaluate
from ismcmc.kernels.particles.filter import particle_bytes
from ismcmc.kernels.twisted.leverage import volatility_estimator, volatility_filter
from ismcmc.models.families.catalogue import FAMILIES, WITH_MEAN
from ismcmc.models.posterior import Posterior


@dataclass
class Leverage(Inference):
    """L_a is that model's own Laplace approximation. V is the ψ-APF, SPDK or the bootstrap filter.

    Its signals have two columns: the log volatility h_t, and the standardised shock η_t that leads to h_{t+1}. A return
    is correlated with that shock, so `paths.observe` needs it.
    """

    model: Posterior
    settings: Phase1Settings
    anchor: Anchor

    traits = Traits(
        approximations=("local",),
        why_no_others="leverage has a Laplace approximation of its own",
        second_opinion=None,
        batch_width=WIDTH,
        has_gaussian_states=True,
        has_twisting=True,
    )

    @staticmethod
    def suits(model: Posterior) -> bool:
        return model.has_leverage

    @property
    def weightings(self) -> tuple[str, ...]:
        return "psi", "spdk", "bsf"

    def check(self, settings: Phase2Settings) -> None:
        if self.model.families not in ([FAMILIES["sv"]], [WITH_MEAN["sv"]]):
            raise InputError("parameters.leverage needs one series, with model.family = 'sv'.")
        if self.model.parameters.fixed.get("sigma") == 0:
            raise InputError("parameters.leverage is a correlation with the state's shocks, so sigma must be above 0.")
        if settings.twisting not in ("auto", "laplace"):
            raise InputError(f"phase2.twisting = {settings.twisting!r} is not available with leverage. Remove it.")

    def why_no_density(self, settings: Phase2Settings) -> str:
        return "the filter for leverage has none"

    @property
    def is_noisy(self) -> bool:
        return False

    def approximation(self, particles: int = 0, searching: bool = False) -> Estimator:
        model = self.model
        starts = self.anchor.starts
        start = starts[0] if starts.size and not searching else model.first_guess()
        steps, tolerance = (200, 1e-10) if searching else (NEWTON_STEPS, 10 * NEWTON_TOLERANCE)
        return volatility_estimator(
            model.observations(), model.latent_index, model.parameters.blank, start[:, 0], steps, tolerance
        )

    def anchored(self, modes: np.ndarray, design_points: np.ndarray) -> Self:
        """Newton's method will start from the mode of h at the heaviest mode of θ."""
        searcher = self.approximation(searching=True)
        evaluate(searcher, modes[:1])
        starts = searcher.context.point[None, :, :1].copy()
        return dataclasses.replace(self, anchor=self.anchor._replace(starts=starts))

    def surrogate_weighting(self, settings: Phase2Settings) -> Phase2Settings | None:
        return Phase2Settings(weighting="psi")

    def weighting(self, settings: Phase2Settings, most_particles: int, prepared: Estimator | None = None) -> Estimator:
        weighted = settings.estimator != "approximate"
        twisted = settings.weighting != "bsf" or not weighted
        options = filter_options(settings, most_particles)
        # V is unbiased only if it builds on this class's own approximation, and a subclass may have another L_a.
        if type(self).approximation is not Leverage.approximation:
            prepared = None
        approximation = prepared or Leverage.approximation(self)
        return volatility_filter(
            approximation, options, follows_laplace=prepared is not None, twisted=twisted, weighted=weighted
        )

    def approximation_work(self, particles: int = 0) -> float:
        return 200 + 25 * len(self.model.data.y)

    def weighting_work(self, settings: Phase2Settings, particles: int) -> float:
        return self.approximation_work() + len(self.model.data.y) * (40 + 45 * math.ceil(particles / WIDTH))

    def memory(self) -> MemoryUse:
        return MemoryUse(64 * 10, particle_bytes(len(self.model.data.y), 2, 1))

    def trajectory_form(self, settings: Phase2Settings, mode: np.ndarray, seed: int) -> TrajectoryForm:
        return rounding_form(self, mode, seed)

    def _return_shocks(self, theta: np.ndarray, h: np.ndarray, row: int) -> np.ndarray:
        """(draw,): u_t, the standardised return on this row, given each draw's θ and log volatility `h`."""
        model = self.model
        index = self.model.parameters.index
        mean = theta[:, index(["mean"])[0]] if model.family_parameters[0] else 0.0
        if model.mean_parameters:
            mean = model.means_of_returns(theta, 0, row)[:, 0]
        signal = h + theta[:, index(model.betas[0])] @ model.data.covariates[row]
        return (model.data.y[row, 0] - mean) * np.exp(-signal / 2)

    def simulate(
        self, theta: np.ndarray, last: np.ndarray | None, first: int, level: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        mu, rho, sigma, leverage = theta[:, self.model.latent_index].T
        signals = np.empty((len(theta), len(self.model.data.y) - first, 2))
        h = signals[:, :, 0]
        shocks = signals[:, :, 1]
        shocks[:] = rng.standard_normal(shocks.shape)
        if last is None:
            h[:, 0] = mu + sigma / np.sqrt(1 - rho**2) * rng.standard_normal(len(theta))
        else:
            h[:, 0] = last[:, 0]
            if np.isfinite(self.model.data.y[first, 0]):  # the first shock is correlated with that known return
                return_shocks = self._return_shocks(theta, h[:, 0], first)
                shocks[:, 0] = leverage * return_shocks + np.sqrt(1 - leverage**2) * shocks[:, 0]
        for t in range(1, h.shape[1]):
            h[:, t] = mu + rho * (h[:, t - 1] - mu) + sigma * shocks[:, t - 1]
        return signals[:, :, :1].copy(), signals

    def signals(self, theta: np.ndarray, states: np.ndarray, first: int) -> np.ndarray:
        mu, rho, sigma, _ = theta[:, self.model.latent_index].T[:, :, None]
        h = states[:, :, 0]
        last_shock = np.random.default_rng(0).standard_normal((len(theta), 1))  # no later state determines it
        shocks = (h[:, 1:] - mu - rho * (h[:, :-1] - mu)) / sigma
        return np.stack([h, np.hstack([shocks, last_shock])], axis=2)
