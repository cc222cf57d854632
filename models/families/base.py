"""`Family`: the density g(y | s) of an observation given its signal, and the kernels that are compiled from it.

Throughout, `size` is an observation's exposure or its number of trials.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ismcmc.compiler.decorators import Kernel, inline
from ismcmc.compiler.lanes import Lanes, spread
from ismcmc.compiler.views import Floats2, Lanes1, stack_lanes
from ismcmc.models.functions.compilation import model_kernel, on_lanes
from ismcmc.models.functions.signatures import (
    call_by_name,
    is_built_in,
    parameter_names,
    python_function,
    shape_of,
)
from ismcmc.models.parameters.vector import REAL, Domain

# For `on_lanes`: the arguments of a family's glue, and the expression in them that each reserved name stands for.
_ARGUMENTS = {"y": float, "size": float, "signal": Lanes1}
_RESERVED = {"y": "y", "signal": "signal[0@]", "exposure": "size", "trials": "size"}
# A vague prior can give a log mean so large that NumPy refuses to draw. Beyond this round figure, a user's `simulate`
# that fails gives NaN. A lower one would hide more of the function's own errors.
_ABSURD_SIGNAL = 30.0
# The signals that `Family.first_guess` tries. A finer grid costs more calls in Python, and Newton's method refines it.
_START_GRID = np.arange(-20.0, 20.5, 1.0)
# The relative step of numerical derivatives. The fourth root of the machine's precision is the usual balance between
# the rounding error and the truncation error of a second difference.
_DIFFERENCE_STEP = 1e-4


class FamilyKernels(NamedTuple):
    """A family's compiled functions. p holds its parameters, in the order of `Family.domains`."""

    density: Kernel  # (y, signal, size, p) -> log g(y | signal), without the normaliser
    expansion: Kernel  # the same arguments -> that value, its slope, and its curvature max(−second derivative, 0)
    normaliser: Kernel  # (y, size, series, p) -> the terms without the signal, summed over one series


class Family:
    """Your own density of an observation given its signal.

    Each function names what it needs. It may also take ``exposure`` or ``trials``; any other argument is a parameter.

    Parameters
    ----------
    log_density : callable
        ``log_density(y, signal, …)``.
    derivatives : callable, optional
        Its first and second derivative in the signal. Without it they are numerical.
    simulate : callable, optional
        ``simulate(signal, rng, …)``: a draw of y, for forecasts.

    Examples
    --------
    >>> import math, ismcmc
    >>> exponential = ismcmc.Family(lambda y, signal: -signal - y * math.exp(-signal))
    >>> priors = {"mu": "normal(0, 2)", "rho": 0.5, "sigma": 0.3}
    >>> model = ismcmc.Model([0.3, 1.1, 2.4], latent="ar1", family=exponential, parameters=priors)
    >>> list(ismcmc.run(model, progress=False).estimates)
    ['mu', 'state[1]', 'state[3]']
    """

    _normaliser: Callable | None = None  # the terms without the signal, which only a built-in family keeps apart
    is_log_concave = False  # whether the log density is known to be concave in the signal
    is_volatility = False  # whether the signal is the log variance of y
    noise_parameter = ""  # the name of the parameter that sets the noise of a continuous y, or "" if unknown
    remarks: tuple[str, ...] = ()  # for each compiled function, why it runs one lane at a time, or else ""

    def __init__(
        self, log_density: Callable, derivatives: Callable | None = None, simulate: Callable | None = None
    ) -> None:
        self._log_density = python_function(log_density, "log_density")
        self._derivatives = python_function(derivatives, "derivatives")
        self._simulate = python_function(simulate, "simulate")

    def __getstate__(self) -> dict:
        """Leave the compiled kernels out of a pickle, because their addresses hold only in this process."""
        return {name: value for name, value in vars(self).items() if name != "kernels"}

    @property
    def functions(self) -> list[Callable]:
        """The Python functions that define the family."""
        return [f for f in (self._log_density, self._derivatives, self._normaliser, self._simulate) if f]

    @property
    def domains(self) -> dict[str, Domain]:
        """The range of each parameter, by name, in the order in which the kernels read them."""
        return dict.fromkeys(parameter_names(self.functions, [*_RESERVED, "rng"]), REAL)

    @property
    def sizes(self) -> set[str]:
        """Which of the names "exposure" and "trials" the family's functions take."""
        return {"exposure", "trials"} & set(parameter_names(self.functions, []))

    @property
    def can_simulate(self) -> bool:
        """Whether `draw` can be called."""
        return self._simulate is not None

    def invalid_values(self, y: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, str]:
        """Return a mask, (time,), of the values that the family cannot produce, and in words what they must be."""
        return np.zeros(len(y), bool), ""

    def open_side(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Return for each y, (time,), the direction in which the signal may grow without its density vanishing.

        That is −1 for −∞, as for a count of 0; 1 for +∞, as where every trial succeeds; and 0 for neither. A subclass
        may give NaN for both. `initial_law.pinning_rows` judges from it whether a diffuse start is proper.
        """
        are_all_successes = (y == size) & ("exposure" not in self.sizes)
        return np.where(y == 0, -1, are_all_successes)

    def check(self, y: float, size: float, parameters: Mapping[str, float]) -> None:
        """Try the user's functions on one observation, and compile them."""
        signal = float(self.first_guess(np.array([y]), np.array([size]), parameters)[0])
        available = family_arguments(y, signal, size, parameters)
        shape_of(self._log_density, available, lambda shape: shape == (), "a number")
        if self._derivatives:
            shape_of(self._derivatives, available, lambda shape: shape == (2,), "the first and second derivative")
        for kernel in self.kernels:
            kernel.compile()

    def first_guess(self, y: np.ndarray, size: np.ndarray, parameters: Mapping[str, float]) -> np.ndarray:
        """Return a signal that suits each observation, (time,), from which Newton's method can start.

        It is the best of a grid and a few natural candidates. A mild penalty on large signals decides where the density
        is flat or has no maximum.
        """

        def score(value: float, exposure: float, signal: float) -> float:
            try:
                density = float(call_by_name(self._log_density, family_arguments(value, signal, exposure, parameters)))
            except Exception:  # `check` reports a function that fails at every signal
                return -math.inf
            return density - 0.1 * math.log1p(signal * signal) if density < math.inf else -math.inf

        distinct_pairs, positions = np.unique(np.column_stack([y, size]), axis=0, return_inverse=True)
        best = []
        with np.errstate(all="ignore"):
            for value, exposure in distinct_pairs.tolist():
                candidates = [0.5, value, value / exposure, *_START_GRID.tolist()]
                best.append(max(candidates, key=functools.partial(score, value, exposure)))
        return np.array(best)[positions.ravel()]

    def draw(
        self, signal: np.ndarray, size: np.ndarray, parameters: Mapping[str, Any], rng: np.random.Generator
    ) -> np.ndarray:
        """Return a draw of y for each signal, (draw,). A parameter is a number, or has a value for each signal."""
        assert self._simulate is not None
        draws = []
        rows = np.transpose(np.broadcast_arrays(signal, size, *parameters.values())).tolist()
        for one_signal, one_size, *values in rows:
            available = family_arguments(math.nan, one_signal, one_size, dict(zip(parameters, values, strict=True)))
            try:
                draws.append(call_by_name(self._simulate, available | {"rng": rng}))
            except (ValueError, OverflowError):
                if abs(one_signal) < _ABSURD_SIGNAL:
                    raise
                draws.append(math.nan)
        return np.array(draws)

    @functools.cached_property
    def kernels(self) -> FamilyKernels:
        """The family's kernels. Without `derivatives`, the expansion uses central differences."""

        def compiled(function: Callable) -> Any:
            glue, remark = on_lanes(function, _ARGUMENTS, _RESERVED, list(self.domains))
            self.remarks = (*self.remarks, remark)
            return glue

        density = _density(compiled(self._log_density))
        expansion = _expansion(density, compiled(self._derivatives)) if self._derivatives else _differences(density)
        normaliser = _summed(_density(compiled(self._normaliser or _nothing)))
        name = self._log_density.__name__.strip("_<>")
        built_in = is_built_in(self._log_density)
        return FamilyKernels(
            model_kernel(density, f"{name}_density", built_in),
            model_kernel(expansion, f"{name}_expansion", built_in),
            model_kernel(normaliser, f"{name}_normaliser" if self._normaliser else "no_normaliser", built_in=True),
        )


def family_arguments(y: Any, signal: Any, size: Any, parameters: Mapping[str, float]) -> dict[str, Any]:
    """Return everything that a family's function may take, by the argument's name."""
    return {**parameters, "y": y, "signal": signal, "exposure": size, "trials": size}


def _nothing() -> float:
    """The normaliser of a user's family, whose log density already has all its terms."""
    return 0.0


def _density(glue: Any) -> Callable:
    """Return `FamilyKernels.density` as a Python function, from the glue of a log density."""

    def density(y: float, signal: Lanes, size: float, p: Lanes1) -> Lanes:
        given = stack_lanes(1)
        out = stack_lanes(1)
        given[0] = signal
        glue(y, size, given, p, out)
        return out[0]

    density.__qualname__ = f"density_{glue.__qualname__}"  # the linker tells functions by name
    return density


def _expansion(density_function: Callable, derivatives: Any) -> Callable:
    """Return `FamilyKernels.expansion` as a Python function, from a density and the glue of its derivatives."""
    density = inline(density_function)

    def expansion(y: float, signal: Lanes, size: float, p: Lanes1) -> tuple[Lanes, Lanes, Lanes]:
        given = stack_lanes(1)
        out = stack_lanes(2)
        given[0] = signal
        derivatives(y, size, given, p, out)
        return density(y, signal, size, p), out[0], max(-out[1], 0.0)

    return expansion


def _differences(density_function: Callable) -> Callable:
    """Return `FamilyKernels.expansion` as a Python function that takes central differences of the density."""
    density = inline(density_function)

    def expansion(y: float, signal: Lanes, size: float, p: Lanes1) -> tuple[Lanes, Lanes, Lanes]:
        step = _DIFFERENCE_STEP * (1.0 + abs(signal))
        values = stack_lanes(3)
        for i in range(3):
            values[i] = density(y, signal + (i - 1) * step, size, p)
        curvature = (2.0 * values[1] - values[0] - values[2]) / (step * step)
        return values[1], (values[2] - values[0]) / (2.0 * step), max(curvature, 0.0)

    return expansion


def _summed(term_function: Callable) -> Callable:
    """Return `FamilyKernels.normaliser` as a Python function that sums a term over the observed rows."""
    term = inline(term_function)

    def normaliser(y: Floats2, size: Floats2, series: int, p: Lanes1) -> Lanes:
        total = spread(0.0)
        for t in range(len(y)):
            if not math.isnan(y[t, series]):
                total += term(y[t, series], spread(0.0), size[t, series], p)
        return total

    return normaliser
