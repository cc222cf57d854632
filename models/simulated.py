"""Latents that are simulated: what they share, and `Simulator`, a user's own."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.compiler.compile import Kernel
from ismcmc.compiler.lanes import Lanes, spread
from ismcmc.compiler.views import Lanes1, Lanes2, stack_lanes
from ismcmc.kernels.observations import log_density as family_density
from ismcmc.kernels.observations import observed, regression
from ismcmc.kernels.simulated import Clock
from ismcmc.models.data import Data
from ismcmc.models.functions import (
    is_built_in,
    model_kernel,
    on_lanes,
    parameter_names,
    plain,
    shape_of,
    try_out,
)
from ismcmc.models.latent import Latent, state_names
from ismcmc.models.parameters import REAL, Parameters

RESERVED = ("x", "t", "dt", "level", "inputs", "rng", "y")
_ARGUMENTS = {"clock": Clock, "row": int, "time": float, "x": Lanes1}


class DynamicsKernels(NamedTuple):
    move: Kernel
    cheap_move: Kernel
    potential: Kernel
    signals: Kernel | None
    sources: int  # the normals that a step draws
    uses_level: bool
    built_in: bool


def _first_state(x: Lanes) -> Lanes:
    return x


def packed(items: Sequence[Any]) -> Any:
    return items[0] if len(items) == 1 else tuple(items)


def _packed_source(template: str, count: int) -> str:
    return f"({', '.join(template.format(i) for i in range(count))})"


class Compiler:
    """Tries a latent's functions as Python and compiles them, for one set of data."""

    def __init__(self, latent: "SimulatedLatent", data: Data, trial: Mapping[str, float]) -> None:
        self._parameters, self._inputs = list(latent.domains), data.inputs
        self.built_in = all(map(is_built_in, latent.functions))
        self._reserved = {
            "x": _packed_source("x[{}@]", len(latent.states)),
            "y": _packed_source("clock.data.y[row, {}]", len(data.series)),
            "t": "time",
            "dt": "clock.times[row + 1] - clock.times[row]",
            "level": "clock.level[0]",
            "inputs": "inputs[row]",
            "rng": "generator_on(clock.noise.stream)",
        }
        row = int(np.argmax(np.isfinite(data.y).any(axis=1)))
        self.available = {**trial, "t": float(data.times[0]), "dt": 1.0, "level": 0, "inputs": data.inputs[0]}
        self.available |= {"rng": np.random.default_rng(0), "y": packed(data.y[row].tolist())}

    def compiled(self, function: Callable) -> Any:
        """`glue(clock, row, time, x, p, out)`."""
        return on_lanes(function, _ARGUMENTS, self._reserved, self._parameters, {"inputs": self._inputs})

    def returning(self, function: Callable, count: int, each: str) -> Any:
        if not self.built_in:
            shapes = [(count,), ()] if count == 1 else [(count,)]
            shape_of(function, self.available, shapes.__contains__, f"{count} number(s), one for each {each}")
        return self.compiled(function)

    def initial(self, function: Callable, dimension: int) -> Any:
        glue = self.returning(function, dimension, "state")
        self.available["x"] = packed(np.ravel(try_out(function, self.available)).astype(float).tolist())
        return glue


class SimulatedLatent(Latent):
    continuous = True
    name = "own"
    uses_level = True

    def __init__(
        self,
        functions: Sequence[Callable | None],
        states: Sequence[str],
        signal: Callable | None,
        log_density: Callable | None,
        simulate: Callable | None,
    ) -> None:
        self.states = state_names(states)
        self._signal, self.log_density = plain(signal, "signal"), plain(log_density, "log_density")
        self.simulate, self.needs_family = plain(simulate, "simulate"), not log_density
        if (signal and log_density) or not (signal or log_density or len(self.states) == 1):
            raise InputError("Give either signal, a function of the state for model.family, or log_density.")
        self.functions = [f for f in (*functions, self._signal, self.log_density, self.simulate) if f]
        self.domains = dict.fromkeys(parameter_names(self.functions, RESERVED), REAL)

    def moves(self, compiler: Compiler) -> tuple[Callable, Callable | None, int]:
        """The move, a cheaper one if there is one, and the number of noise sources."""
        raise NotImplementedError

    def compile(self, data: Data, parameters: Parameters) -> DynamicsKernels:
        compiler = Compiler(self, data, parameters.trial)
        move, cheap_move, sources = self.moves(compiler)

        def kernel(function: Callable, role: str) -> Kernel:
            made = model_kernel(function, f"{self.name}_{role}", compiler.built_in)
            if not compiler.built_in:
                made.compile()
            return made

        if self.log_density:
            potential, signals = _direct_potential(compiler.returning(self.log_density, 1, "row")), None
        else:
            signal, count = self._signal or _first_state, 1
            if self._signal and not compiler.built_in:
                count = len(data.series) if np.size(try_out(signal, compiler.available)) > 1 else 1
            potential, signals = _through_signals(compiler.returning(signal, count, "series"), count)
        exact = kernel(move, "move")
        cheap = kernel(cheap_move, "cheap_move") if cheap_move else exact
        densities = kernel(potential, "potential"), signals and kernel(signals, "signals")
        return DynamicsKernels(exact, cheap, *densities, sources, self.uses_level, compiler.built_in)


def _through_signals(signal: Any, count: int) -> tuple[Callable, Callable]:
    def potential(clock: Clock, t: int, x: Lanes1) -> Lanes:
        data, values, total = clock.data, stack_lanes(count), spread(0.0)
        signal(clock, t, clock.times[t + 1], x, clock.parameters, values)
        for series in range(data.y.shape[1]):
            if observed(data, t, series):
                total += family_density(data, t, series, values[min(series, count - 1)] + regression(data, t, series))
        return total

    def signals(clock: Clock, t: int, x: Lanes1, out: Lanes1) -> None:
        values = stack_lanes(count)
        signal(clock, t, clock.times[t + 1], x, clock.parameters, values)
        for series in range(len(out)):
            out[series] = values[min(series, count - 1)]

    return potential, signals


def _direct_potential(density: Any) -> Callable:
    def potential(clock: Clock, t: int, x: Lanes1) -> Lanes:
        out = stack_lanes(1)
        for series in range(clock.data.y.shape[1]):
            if not math.isnan(clock.data.y[t, series]):
                density(clock, t, clock.times[t + 1], x, clock.parameters, out)
                return out[0]
        return spread(0.0)

    return potential


def _stepping(initial: Any, step: Any) -> Callable:
    def move(clock: Clock, t: int, x: Lanes2, coupled: bool) -> None:
        for row in range(len(x)):
            if t == 0:
                initial(clock, t, clock.times[0], x[row], clock.parameters, x[row])
            step(clock, t, clock.times[t], x[row], clock.parameters, x[row])

    return move


class Simulator(SimulatedLatent):
    """Any Markov dynamics that you can simulate.

    Each function names what it needs among ``x``, ``rng``, ``t``, ``dt``, ``inputs`` and ``level``; any other
    argument is a parameter.

    Parameters
    ----------
    initial : callable
        The state one time unit before the first row.
    step : callable
        Takes ``x`` to the next row. Phase 1 passes it ``phase1.level``, and Phase 2 ``phase2.level``.
    states : list of str, default ("state",)
        The names of the components.
    cheap_step : callable, optional
        Stands in for ``step`` in Phase 1.
    signal : callable, optional
        ``signal(x, …)``: one signal, or one for each series, for the model's family. A single state is its own.
    log_density : callable, optional
        ``log_density(y, x, …)``, in place of a signal and a family.
    simulate : callable, optional
        ``simulate(x, rng, …)``: a draw of y from that density, for forecasts.

    Examples
    --------
    >>> import ismcmc
    >>> herd = ismcmc.Simulator(lambda: 20.0, lambda x, rng, survival: 1.0 * rng.binomial(int(x), survival))
    >>> priors = {"survival": "uniform(0, 1)", "sd_obs": 2}
    >>> model = ismcmc.Model([17, 13, 12], latent=herd, family="gaussian", parameters=priors)
    >>> list(ismcmc.run(model, progress=False).estimates)
    ['survival', 'state[1]', 'state[3]']
    """

    def __init__(
        self,
        initial: Callable,
        step: Callable,
        states: Sequence[str] = ("state",),
        *,
        cheap_step: Callable | None = None,
        signal: Callable | None = None,
        log_density: Callable | None = None,
        simulate: Callable | None = None,
    ) -> None:
        self._initial, self._step = plain(initial, "initial"), plain(step, "step")
        self._cheap_step = plain(cheap_step, "cheap_step")
        super().__init__([self._initial, self._step, self._cheap_step], states, signal, log_density, simulate)
        taken = parameter_names(self.functions, [])
        self.continuous, self.uses_level = "dt" in taken, "level" in taken

    def moves(self, compiler: Compiler) -> tuple[Callable, Callable | None, int]:
        size = len(self.states)
        initial = compiler.initial(self._initial, size)
        exact = _stepping(initial, compiler.returning(self._step, size, "state"))
        cheap = self._cheap_step and _stepping(initial, compiler.returning(self._cheap_step, size, "state"))
        return exact, cheap, 10 * size  # draws one at a time cost some ten times ours
