"""The built-in latents that wander: `structural` and `spline`."""

import math
from collections.abc import Collection, Mapping

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.base.settings import MOST_DIMENSION, ModelSettings
from ismcmc.compiler.compile import entry
from ismcmc.compiler.views import Floats
from ismcmc.kernels.linear import Matrices
from ismcmc.models.data import Data
from ismcmc.models.linear import Layout, LinearLatent, blank_matrices, gaps_of
from ismcmc.models.parameters import SD
from ismcmc.models.starts import start_of


@entry
def _fill_structural(sds: Floats, matrices: Matrices) -> None:
    for k in range(len(sds)):
        matrices.noise[0, k, k] = sds[k]
        if matrices.transition[0, k, k] == 0.0:  # the noise term has no memory, so it starts as it goes on
            matrices.initial_noise[0, k, k] = sds[k]


class Structural(LinearLatent):
    """level' = level + slope + N(0, sd_level²);  slope' = slope + N(0, sd_slope²);
    `period` consecutive seasonal values sum to N(0, sd_seasonal²);  noise ~ N(0, sd_noise²).

    The signal is level + seasonal + noise.
    """

    options = ("period", "initial_variance")
    optional = ("sd_slope", "sd_noise", "sd_seasonal")

    def __init__(self, settings: ModelSettings, given: Collection[str]) -> None:
        self.domains = dict.fromkeys(["sd_level", *(name for name in self.optional if name in given)], SD)
        self.states = [name.removeprefix("sd_") for name in self.domains]
        if "seasonal" in self.states and settings.period is None:
            raise InputError("parameters.sd_seasonal needs model.period, the rows in one season, such as 12.")
        if "seasonal" not in self.states and settings.period is not None:
            raise InputError("model.period needs parameters.sd_seasonal: a prior, or 0 for a fixed seasonal pattern.")
        self.dimension = len(self.states) + (settings.period or 2) - 2
        if self.dimension > MOST_DIMENSION:
            raise InputError(
                f"model.period = {settings.period} makes {self.dimension} states, and the limit is {MOST_DIMENSION}. "
                "Describe so long a season by sines and cosines in data.covariates."
            )
        started = [k for k in range(self.dimension) if self.states[k : k + 1] != ["noise"]]
        meaning = "the level, the slope if there is one, and period − 1 seasonal values"
        self.start = start_of(settings, started, meaning)

    def layout(self, data: Data, trial: Mapping[str, float]) -> Layout:
        matrices = blank_matrices(self.dimension, len(self.states), len(data.series))
        transition = matrices["transition"][0]
        for k, state in enumerate(self.states):
            matrices["loading"][0, :, k] = state != "slope"
            if state == "seasonal":
                transition[k, k:] = -1
                transition[k + 1 :, k:-1] = np.eye(self.dimension - k - 1)
            elif state != "noise":
                transition[: k + 1, k] = 1
        return Layout(_fill_structural, matrices)


@entry
def _fill_spline(parameters: Floats, matrices: Matrices) -> None:
    for t in range(len(matrices.noise)):
        gap = matrices.transition[t, 0, 1]
        scale = parameters[0] * math.sqrt(gap)
        matrices.noise[t, 0, 0] = scale * gap / math.sqrt(3.0)
        matrices.noise[t, 0, 1] = scale * math.sqrt(3.0) / 2
        matrices.noise[t, 1, 1] = scale / 2


class Spline(LinearLatent):
    """d level = slope dt;  d slope = sigma dB. The posterior mean is a cubic smoothing spline."""

    options = ("initial_variance",)
    continuous = True

    def __init__(self, settings: ModelSettings, given: Collection[str]) -> None:
        self.states, self.domains = ["level", "slope"], {"sigma": SD}
        self.start = start_of(settings, [0, 1], "the level and the slope")

    def layout(self, data: Data, trial: Mapping[str, float]) -> Layout:
        gaps = gaps_of(data)
        matrices = blank_matrices(2, 2, len(data.series), len(gaps))
        matrices["transition"][:] = np.eye(2)
        matrices["transition"][:, 0, 1] = gaps
        matrices["loading"][0, :, 0] = 1
        return Layout(_fill_spline, matrices)
