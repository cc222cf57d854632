"""The built-in parts of a sum. Each is a latent by itself, with its own names; `sums` renames and adds them.

The `_fill_…` kernel before a class is its `Layout.fill`, and reads the parameters in the order of its `domains`. In the
formulas, x' is the value of x at the next row.
"""

import math
from collections.abc import Collection, Mapping

import numpy as np

from ismcmc.base.settings import ModelSettings
from ismcmc.compiler.decorators import entry
from ismcmc.compiler.views import Floats
from ismcmc.kernels.gaussian.systems import Matrices
from ismcmc.models.data import Data
from ismcmc.models.latents.initial_law import initial_law_of
from ismcmc.models.latents.linear import Layout, LinearLatent, blank_matrices
from ismcmc.models.parameters.vector import CORRELATION, REAL, SD, SHARE, Domain

_PERIOD = Domain(2, math.inf, "uniform(20, 60)")  # in rows. A shorter period could not be told from a longer one


class Part(LinearLatent):
    """A latent whose signal is the first component of its state. By default it stores that alone, and has one sd."""

    states = ["state"]
    domains = {"sd": SD}
    varying: Collection[str] = ("noise",)

    def _set_nonstationary(self, count: int, meaning: str) -> None:
        """Let model.initial_variance apply to the first `count` components. `meaning` names them in a message."""
        self.start = initial_law_of(ModelSettings(), range(count), meaning)
        self.start_meaning = meaning

    def _blank(self, data: Data, sources: int = 1) -> dict[str, np.ndarray]:
        """Return matrices that are 0, but for a loading of 1 on the first component."""
        matrices = blank_matrices(len(self.states) + self.lags, sources, len(data.series))
        matrices["loading"][0, :, 0] = 1
        return matrices


@entry
def _fill_sds(sds: Floats, matrices: Matrices) -> None:
    for k in range(matrices.noise.shape[1]):
        matrices.noise[0, k, k] = sds[k]


@entry
def _fill_damped(parameters: Floats, matrices: Matrices) -> None:
    sd_level = parameters[0]
    sd_slope = parameters[1]
    rho = parameters[2]
    matrices.noise[0, 0, 0] = sd_level
    matrices.noise[0, 1, 1] = sd_slope
    matrices.transition[0, 1, 1] = rho
    matrices.initial_noise[0, 1, 1] = sd_slope / math.sqrt((1 - rho) * (1 + rho))


class Trend(Part):
    """A random-walk level, with or without a slope.

        level' = level + slope + N(0, sd²)
        slope' = rho_slope × slope + N(0, sd_slope²)

    A damped slope starts from its stationary law. Otherwise rho_slope is 1.
    """

    def __init__(self, has_slope: bool = False, is_damped: bool = False) -> None:
        self.states = ["level"]
        self.domains = {"sd": SD}
        self._is_damped = is_damped
        if has_slope:
            self.states.append("slope")
            self.domains["sd_slope"] = SD
        if is_damped:
            self.domains["rho_slope"] = CORRELATION
            self.varying = ("noise", "transition", "initial_noise")
        nonstationary = self.states[:-1] if is_damped else self.states
        self._set_nonstationary(len(nonstationary), ", ".join(f"the {state}" for state in nonstationary))

    def layout(self, data: Data, trial: Mapping[str, float]) -> Layout:
        matrices = self._blank(data, len(self.states))
        matrices["transition"][0] = np.triu(np.ones(len(self.states)))
        return Layout(_fill_damped if self._is_damped else _fill_sds, matrices)


class MovingCoefficient(Part):
    """A time-varying coefficient: x' = x + N(0, sd²), and the signal is x times a column of the data."""

    def __init__(self, column: str) -> None:
        self._column = column
        self._set_nonstationary(1, f"the coefficient of {column}")

    def layout(self, data: Data, trial: Mapping[str, float]) -> Layout:
        matrices = self._blank(data)
        values = np.nan_to_num(data.multipliers[self._column])
        matrices["transition"][:] = 1
        return Layout(_fill_sds, matrices | {"loading": matrices["loading"] * values[:, None, None]})


@entry
def _fill_noise(sds: Floats, matrices: Matrices) -> None:
    sd = sds[0]
    matrices.initial_noise[0, 0, 0] = sd
    matrices.noise[0, 0, 0] = sd


class WhiteNoise(Part):
    """Values that are independent N(0, sd²) at each row."""

    varying = ("noise", "initial_noise")

    def layout(self, data: Data, trial: Mapping[str, float]) -> Layout:
        return Layout(_fill_noise, self._blank(data))


class Season(Part):
    """A seasonal pattern in dummy-variable form: any `period` consecutive values sum to N(0, sd²)."""

    def __init__(self, period: int) -> None:
        self.lags = period - 2
        self._set_nonstationary(period - 1, f"{period - 1} seasonal values")

    def layout(self, data: Data, trial: Mapping[str, float]) -> Layout:
        matrices = self._blank(data)
        matrices["transition"][0] = np.eye(self.lags + 1, k=-1)
        matrices["transition"][0, 0] = -1
        return Layout(_fill_sds, matrices)


@entry
def _fill_harmonics(sds: Floats, matrices: Matrices) -> None:
    for k in range(matrices.noise.shape[1]):
        matrices.noise[0, k, k] = sds[0]
        if not k & 1:  # an even k is some a_j, whose noise also enters the sum in component 0
            matrices.noise[0, k, 0] = sds[0]


class Harmonics(Part):
    """A seasonal pattern in trigonometric form, whose signal is Σ a_j over j = 1, …, count.

    At each row the pair (a_j, b_j) rotates by the angle 2πj / period, and each member gains N(0, sd²). The state is (Σ
    a_j, b_1, a_2, b_2, …), so that its first component is the signal. Where j = period / 2 the angle is π, and b_j is
    left out because it never affects a_j.
    """

    def __init__(self, period: float, count: int) -> None:
        self._angles = 2 * math.pi * np.arange(1, count + 1) / period
        self.lags = 2 * count - 1
        if 2 * count == period:
            self.lags -= 1
        self._set_nonstationary(self.lags + 1, f"{self.lags + 1} terms of harmonics")

    def layout(self, data: Data, trial: Mapping[str, float]) -> Layout:
        size = self.lags + 1
        rotation = np.zeros((size + 1, size + 1))
        summing = np.eye(size)
        for j, (cosine, sine) in enumerate(zip(np.cos(self._angles), np.sin(self._angles), strict=True)):
            rotation[2 * j : 2 * j + 2, 2 * j : 2 * j + 2] = [[cosine, sine], [-sine, cosine]]
        summing[0, ::2] = 1
        matrices = self._blank(data, size)
        # `summing` takes (a_1, b_1, a_2, …) to the state, and 2 I − summing is its inverse.
        matrices["transition"][0] = summing @ rotation[:size, :size] @ (2 * np.eye(size) - summing)
        matrices["initial_noise"][0] = summing.T
        return Layout(_fill_harmonics, matrices)


@entry
def _fill_cycle(parameters: Floats, matrices: Matrices) -> None:
    angle = 2 * math.pi / parameters[0]
    rho = parameters[1]
    sd = parameters[2]
    matrices.transition[0, 0, 1] = rho * math.sin(angle)
    matrices.transition[0, 1, 0] = -rho * math.sin(angle)
    for k in range(2):
        matrices.transition[0, k, k] = rho * math.cos(angle)
        matrices.noise[0, k, k] = sd
        matrices.initial_noise[0, k, k] = sd / math.sqrt((1 - rho) * (1 + rho))


class Cycle(Part):
    """A stationary stochastic cycle, whose signal is the first member of a pair.

    At each row the pair rotates by the angle 2π / period and is multiplied by rho, and each member gains N(0, sd²).
    """

    domains = {"period": _PERIOD, "rho": SHARE, "sd": SD}
    lags = 1
    varying = ("noise", "transition", "initial_noise")

    def layout(self, data: Data, trial: Mapping[str, float]) -> Layout:
        return Layout(_fill_cycle, self._blank(data, sources=2))


@entry
def _fill_constant(parameters: Floats, matrices: Matrices) -> None:
    for series in range(matrices.offset.shape[1]):
        matrices.offset[0, series, 0] = parameters[0]


class Constant(LinearLatent):
    """An intercept, with no state."""

    states = []
    domains = {"mu": REAL}
    varying = ("offset",)

    def layout(self, data: Data, trial: Mapping[str, float]) -> Layout:
        return Layout(_fill_constant, blank_matrices(dimension=0, sources=0, series=len(data.series)))
