"""The built-in latents with a trend, `structural` and `spline`; and `none`, which has no state of its own."""

import math
from collections.abc import Collection, Mapping

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.base.settings import ModelSettings
from ismcmc.compiler.decorators import entry
from ismcmc.compiler.views import Floats
from ismcmc.kernels.gaussian.systems import Matrices
from ismcmc.models.data import Data
from ismcmc.models.latents.initial_law import initial_law_of
from ismcmc.models.latents.linear import Layout, LinearLatent, blank_matrices, gaps_of
from ismcmc.models.latents.parts import Constant, Season, Trend, WhiteNoise
from ismcmc.models.latents.sums import Sum, Term
from ismcmc.models.parameters.vector import SD


class Structural(Sum):
    """A random-walk level, with a slope, a season and white noise where their sds are among the parameters.

    The signal is level + seasonal + noise.
    """

    options = ("period", "initial_variance")
    optional = ("sd_slope", "sd_noise", "sd_seasonal", "rho_slope")

    def __init__(self, settings: ModelSettings, given: Collection[str]) -> None:
        if "sd_seasonal" in given and settings.period is None:
            raise InputError("parameters.sd_seasonal needs model.period, the rows in one season, such as 12.")
        if "sd_seasonal" not in given and settings.period is not None:
            raise InputError("model.period needs parameters.sd_seasonal: a prior, or 0 for a fixed seasonal pattern.")
        if "rho_slope" in given and "sd_slope" not in given:
            raise InputError("parameters.rho_slope damps the slope, so it needs parameters.sd_slope. Add that.")
        trend = Trend(has_slope="sd_slope" in given, is_damped="rho_slope" in given)
        terms = [Term(trend, trend.states, {name: name for name in trend.domains} | {"sd": "sd_level"})]
        if "sd_noise" in given:
            terms.append(Term(WhiteNoise(), ["noise"], {"sd": "sd_noise"}))
        if settings.period:
            terms.append(Term(Season(settings.period), ["seasonal"], {"sd": "sd_seasonal"}))
        super().__init__(terms, settings)


class Nothing(Sum):
    """No level: the signal is the components alone, and `mu` if it is listed."""

    optional = ("mu",)

    def __init__(self, settings: ModelSettings, given: Collection[str]) -> None:
        terms = [Term(Constant(), [], {"mu": "mu"})] if "mu" in given else []
        super().__init__(terms, settings)


@entry
def _fill_spline(parameters: Floats, matrices: Matrices) -> None:
    """Write the Cholesky factor of the noise's covariance over each gap h, sigma² [[h³/3, h²/2], [h²/2, h]]."""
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
    varying = ("noise",)
    start_meaning = "the level and the slope"

    def __init__(self, settings: ModelSettings, given: Collection[str]) -> None:
        self.states = ["level", "slope"]
        self.domains = {"sigma": SD}
        self.start = initial_law_of(settings, [0, 1], self.start_meaning)

    def layout(self, data: Data, trial: Mapping[str, float]) -> Layout:
        gaps = gaps_of(data)
        matrices = blank_matrices(dimension=2, sources=2, series=len(data.series), steps=len(gaps))
        matrices["transition"][:] = np.eye(2)
        matrices["transition"][:, 0, 1] = gaps
        matrices["loading"][0, :, 0] = 1
        return Layout(_fill_spline, matrices)
