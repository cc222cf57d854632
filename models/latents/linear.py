"""Linear-Gaussian latents: their base class `LinearLatent`, and `LinearGaussian`, a user's own."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from ismcmc.base.errors import InputError
from ismcmc.compiler.decorators import Kernel
from ismcmc.compiler.views import Floats, flat
from ismcmc.kernels.gaussian.systems import Matrices, Structure
from ismcmc.models.data import Data
from ismcmc.models.functions.compilation import compile_checked, from_source, jitted, model_kernel
from ismcmc.models.functions.signatures import (
    argument_names,
    parameter_names,
    place_of,
    python_function,
    try_out,
)
from ismcmc.models.latents.base import Latent, state_names
from ismcmc.models.parameters.vector import REAL, Parameters


class Layout(NamedTuple):
    """The dense matrices with their constant entries, and the kernel that fills in those that depend on θ."""

    fill: Kernel  # fill(values, matrices), where the values are the parameters and then the constants
    matrices: dict[str, np.ndarray]  # by the names and in the shapes of `Matrices`
    constants: np.ndarray = np.zeros(0)


MATRICES = ("initial_mean", "initial_noise", "intercept", "transition", "noise", "offset", "loading")
Trials = Sequence[Mapping[str, float]]  # several trial values of θ, each by name


class LinearLatent(Latent):
    """Linear-Gaussian dynamics. A subclass writes `layout`.

    x_1 = initial_mean + initial_noise ε
    x_{t+1} = intercept + transition x_t + noise ε,    ε ~ N(0, I)
    signal_t = offset + loading x_t
    """

    sparse = True  # whether the kernels may skip the entries that are 0 at every trial value of θ
    varying: Collection[str] = MATRICES  # the matrices that `Layout.fill` writes
    lags = 0  # the number of components of the state that come after the stored ones
    start_meaning = ""  # the states in `start`, in words, for an error message

    def layout(self, data: Data, trial: Mapping[str, float]) -> Layout:
        """Return new matrices for these data, and their fill kernel. `trial` is a value of θ, by name."""
        raise NotImplementedError

    def structure(self, data: Data, trials: Trials) -> Structure:
        """Return the layout with its sparsity: the entries that are not 0 at some trial value of θ."""
        fill, matrices, constants = self.layout(data, trials[0])
        # Scale the initial noise of the states in `start` by their sds. A diffuse one keeps the scale 1.
        states, sds = self.start
        matrices["initial_noise"][0, states, states] = 1.0
        matrices["initial_noise"][0, states] *= np.where(np.isinf(sds), 1.0, sds)[:, None]
        patterns = {name: np.full(matrix.shape[1:], not self.sparse) for name, matrix in matrices.items()}
        record = Matrices(**matrices)
        for trial in trials:
            fill(np.concatenate([[trial[name] for name in self.domains], constants]), record)
            for name, matrix in matrices.items():
                patterns[name] |= (matrix != 0).any(axis=0)
        varying = frozenset(self.varying)
        ones = (matrices["transition"] == 1).all(axis=0)  # the entries that are 1 at every time and every θ
        if "transition" in varying:
            ones[:] = False
        return Structure(fill, matrices, patterns, len(self.states), constants, self.start.diffuse, varying, ones)

    def compile(self, data: Data, parameters: Parameters) -> Structure:
        """Return the `structure`, as it is found at four moderate values of θ and four draws from the prior."""
        values = np.concatenate([parameters.trial_values(4), parameters.draw(np.random.default_rng(0), 4)])
        return self.structure(data, [parameters.named(row) for row in values])


def blank_matrices(dimension: int, sources: int, series: int, steps: int = 1) -> dict[str, np.ndarray]:
    """Return the arrays of `Matrices` by name, all 0. The transition and the noise have `steps` times."""
    return {
        "initial_mean": np.zeros((1, 1, dimension)),
        "initial_noise": np.zeros((1, dimension, dimension)),
        "intercept": np.zeros((1, 1, dimension)),
        "transition": np.zeros((steps, dimension, dimension)),
        "noise": np.zeros((steps, sources, dimension)),
        "offset": np.zeros((1, series, 1)),
        "loading": np.zeros((1, series, dimension)),
    }


def gaps_of(data: Data) -> np.ndarray:
    """(time,): the time from each row to the next, with 1 after the last. If the gaps are equal it is (1,)."""
    gaps = np.append(np.diff(data.times), 1.0)
    return gaps[:1] if np.all(gaps[:-1] == gaps[0]) else gaps


class SystemParts(NamedTuple):
    """What `System` returns."""

    transition: Any
    noise: Any
    loading: Any
    initial_noise: Any
    initial_mean: Any
    intercept: Any
    offset: Any


@register_jitable  # a function, because numba's named tuples have no defaults
def System(
    transition: Any,
    noise: Any,
    loading: Any,
    initial_noise: Any,
    initial_mean: Any = 0.0,
    intercept: Any = 0.0,
    offset: Any = 0.0,
) -> SystemParts:
    """The matrices of a `LinearGaussian`, with d states, r noise sources, S series and T rows.

    x_1 = initial_mean + initial_noise ε;  x_{t+1} = intercept + transition x_t + noise ε;
    the signals are offset + loading x_t. With one state, a number will do for each.

    Parameters
    ----------
    transition : array
        (d,) as a diagonal, (d, d) or (T, d, d).
    noise : array
        (d,) as sds, (d, r) or (T, d, r).
    loading : array
        (d,) for every series, (S, d) or (T, S, d).
    initial_noise : array
        (d,) as sds, or (d, r).
    initial_mean : float or array, default 0
        (d,).
    intercept : float or array, default 0
        (d,) or (T, d).
    offset : float or array, default 0
        (S,) or (T, S).

    Examples
    --------
    >>> import numpy as np, ismcmc
    >>> def trend(sd_level, sd_slope):
    ...     transition, sds = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([sd_level, sd_slope])
    ...     return ismcmc.System(transition, sds, loading=np.array([1.0, 0.0]), initial_noise=np.full(2, 10.0))
    >>> latent = ismcmc.LinearGaussian(trend, states=["level", "slope"])
    """
    return SystemParts(transition, noise, loading, initial_noise, initial_mean, intercept, offset)


# The source of a `LinearGaussian`'s fill kernel. It calls the user's function, and has one `_COPY` for each matrix.
_FILL = """
def glue(p, matrices):
    system = function({passed})
{copies}
"""
_COPY = """
    source, target = np.asarray(system.{name}).ravel(), flat(matrices.{name})
    if len(source) != {size}:
        raise ValueError("{name} has another size than at first")
    for i in range(len(from_{name})):
        target[to_{name}[i]] = source[from_{name}[i]]
"""


class LinearGaussian(LinearLatent):
    """Your own linear-Gaussian dynamics.

    Parameters
    ----------
    system : callable
        A function of the parameters that returns a `System`. It may also take ``times`` and ``inputs``, to build
        matrices that vary in time.
    states : list of str
        The names of all the components.
    sparse : bool, default True
        Skip the entries that are 0 at several trial values of the parameters.

    Examples
    --------
    >>> import ismcmc
    >>> walk = ismcmc.LinearGaussian(lambda sd: ismcmc.System(1.0, sd, 1.0, 3.0), states=["level"])
    >>> model = ismcmc.Model([2, 0, 3], latent=walk, family="poisson", parameters={"sd": "halfnormal(0.5)"})
    >>> list(ismcmc.run(model, progress=False).estimates)
    ['sd', 'level[1]', 'level[3]']
    """

    def __init__(self, system: Callable, states: Sequence[str], *, sparse: bool = True) -> None:
        self._system = python_function(system, "system")
        self.functions = [self._system]
        self.states = state_names(states)
        self.sparse = sparse
        self.domains = dict.fromkeys(parameter_names([self._system], ["times", "inputs"]), REAL)
        self.continuous = "times" in argument_names(self._system)

    def _positions(self, name: str, shape: tuple, steps: int, series: int) -> np.ndarray:
        """Return, for each entry of the dense matrix `name`, its flat position in the user's array, or −1 for a 0.

        `shape` is that of the user's array, and the result has the shape that `Matrices` gives the name.
        """
        given = np.arange(int(np.prod(shape))).reshape(shape)
        if name in ("initial_mean", "intercept", "offset"):
            return self._vector_positions(name, given, steps, series)
        return self._matrix_positions(name, given, steps, series)

    def _vector_positions(self, name: str, given: np.ndarray, steps: int, series: int) -> np.ndarray:
        """A vector may be given as one number, as itself or, unless it is the initial mean, once for each time."""
        width = series if name == "offset" else len(self.states)
        may_vary = name != "initial_mean"
        if given.shape in ((), (width,)) or (may_vary and given.shape == (steps, width)):
            rows = np.broadcast_to(given, given.shape or (width,)).reshape(-1, width)
            return rows[:, :, None] if name == "offset" else rows[:, None, :]
        wanted = f"({width},) or ({steps}, {width})" if may_vary else f"({width},)"
        raise self._wrong_shape(name, given.shape, wanted)

    def _matrix_positions(self, name: str, given: np.ndarray, steps: int, series: int) -> np.ndarray:
        """A matrix may be given as a vector, as itself or, unless it is the initial noise, once for each time."""
        shape = given.shape
        d = len(self.states)
        rows = series if name == "loading" else d
        is_noise = name.endswith("noise")  # with any number of columns, and transposed in `Matrices`
        may_vary = name != "initial_noise"
        if shape == (d,) or (shape == () and d == 1):
            # A vector is every series' loading, or else a diagonal.
            row = given.reshape(1, d)
            given = np.repeat(row, series, axis=0) if name == "loading" else np.where(np.eye(d), row, -1)
        if given.ndim == 2:
            given = given[None]
        lengths = (1, steps) if may_vary else (1,)
        if given.ndim == 3 and len(given) in lengths and given.shape[1] == rows and (is_noise or given.shape[2] == d):
            return given.transpose(0, 2, 1) if is_noise else given
        matrix = f"{rows}, {'sources' if is_noise else d}"
        wanted = f"({d},) or ({matrix})"
        if may_vary:
            wanted += f" or ({steps}, {matrix})"
        raise self._wrong_shape(name, shape, wanted)

    def _wrong_shape(self, name: str, shape: tuple, wanted: str) -> InputError:
        return InputError(f"{place_of(self._system)}: {name} has shape {shape}, and must have {wanted}.")

    def layout(self, data: Data, trial: Mapping[str, float]) -> Layout:
        """Try the user's function, and generate a kernel that copies its results into the dense matrices."""
        scope: dict[str, Any] = {"times": data.times, "inputs": data.inputs}
        system = try_out(self._system, {**trial, **scope})
        if not isinstance(system, SystemParts):
            raise InputError(f"{place_of(self._system)}: it must return an ismcmc.System.")
        matrices = {}
        copies = []
        for name, value in system._asdict().items():
            if not isinstance(value, np.ndarray | float | int):
                raise InputError(f"{place_of(self._system)}: {name} must be a NumPy array or a number.")
            positions = self._positions(name, np.shape(value), *data.y.shape)
            matrices[name] = np.zeros(positions.shape)
            scope[f"to_{name}"] = np.flatnonzero(positions >= 0)
            scope[f"from_{name}"] = positions[positions >= 0]
            copies.append(_COPY.format(name=name, size=np.size(value)))
        order = list(self.domains)
        passed = ", ".join(f"p[{order.index(n)}]" if n in order else n for n in argument_names(self._system))
        glue = from_source(
            _FILL.format(passed=passed, copies="".join(copies)),
            {"function": jitted(self._system), "flat": flat, **scope},
        )
        glue.__annotations__ = {"p": Floats, "matrices": Matrices, "return": None}
        fill = model_kernel(glue, "fill", built_in=False, from_python=True)
        compile_checked(self._system, fill.compile)
        return Layout(fill, matrices)
