"""Latents that are simulated: what they share, and `Simulator`, a user's own."""

import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.compiler.decorators import Kernel, inline
from ismcmc.compiler.lanes import Lanes, spread, where
from ismcmc.compiler.structs import Struct
from ismcmc.compiler.views import Lanes1, Lanes2, stack_lanes
from ismcmc.kernels.nonlinear.bootstrap import Clock, input_at
from ismcmc.kernels.observations import log_density as family_density
from ismcmc.kernels.observations import observed, regression
from ismcmc.models.data import Data
from ismcmc.models.functions.compilation import model_kernel, on_lanes
from ismcmc.models.functions.signatures import (
    argument_names,
    is_built_in,
    parameter_names,
    plain,
    shape_of,
    try_out,
)
from ismcmc.models.latents.base import Latent, state_names
from ismcmc.models.parameters.vector import REAL, Parameters

RESERVED = ("x", "t", "dt", "level", "inputs", "rng", "y")
_ARGUMENTS = {"clock": Clock, "row": int, "time": float, "x": Lanes1}
_STEP_ARGUMENTS = {"clock": Clock, "row": int, "time": float, "dt": float, "x": Lanes1}
_MOST_FIRST_STEPS = 10**6
_NO_SIGNAL = -700.0  # for the log of a mean of 0, under which a count of 0 is certain


class Linearisation(NamedTuple):
    """What the extended smoother and its filter need. `kernels.nonlinear.extended.Steps` has the signatures."""

    moments: Kernel
    start: Kernel
    guided_move: Kernel
    take: Kernel | None = None
    start_is_random: bool = False
    carried: float = 1.0
    start_density: Kernel | None = None
    log_moments: Kernel | None = None  # those of the log of a single state, if that is the more nearly Gaussian


class Moves(NamedTuple):
    move: Kernel
    sources: int  # of noise in a step
    step_work: float  # nanoseconds for eight particles
    cheap_move: Kernel | None = None
    linearisation: Linearisation | None = None
    details: Callable[[], Struct] | None = None  # makes one thread's `Clock.details`


class DynamicsKernels(NamedTuple):
    moves: Moves
    potential: Kernel
    signals: Kernel | None
    reads: np.ndarray  # as in `kernels.nonlinear.moment_matching.MomentMatching`
    built_in: bool
    remarks: list[str]  # of functions that run one particle at a time


def _first_state(x: Lanes) -> Lanes:
    return x


def usual_gap(times: np.ndarray) -> float:
    return float(np.quantile(np.diff(times), 0.5, method="lower")) if len(times) > 1 else 1.0


def packed(items: Sequence[Any]) -> Any:
    return items[0] if len(items) == 1 else tuple(items)


def _packed_source(template: str, count: int) -> str:
    return f"({', '.join(template.format(i) for i in range(count))})"


class Compiler:
    """Tries a latent's functions as Python and compiles them, for one set of data."""

    def __init__(self, latent: "SimulatedLatent", data: Data, trial: Mapping[str, float]) -> None:
        self._latent = latent
        self._inputs = data.inputs
        self.remarks: dict[Callable, str] = {}
        self.built_in = all(map(is_built_in, latent.functions))
        for name in set(latent.covariates) - set(data.input_names):
            raise InputError(f"The latent reads the covariate {name!r}, so data.inputs must list that column.")
        columns = {name: data.input_names.index(name) for name in latent.covariates}
        self._reserved = {
            "x": _packed_source("x[{}@]", len(latent.states)),
            "y": _packed_source("clock.data.y[row, {}]", len(data.series)),
            "t": "time",
            "dt": "clock.times[row + 1] - clock.times[row]",
            "level": "clock.level[0]",
            "inputs": "inputs[row]",
            "rng": "clock.draws",
            **{name: f"input_at(clock, row, time, {column})" for name, column in columns.items()},
            **{name: f"x[{index}@]" for index, name in enumerate(latent.named_states)},
        }
        row = int(np.argmax(np.isfinite(data.y).any(axis=1)))
        self.available: dict[str, Any] = {
            **trial,
            "t": float(data.times[0]),
            "dt": 1.0,
            "level": 0,
            "rng": np.random.default_rng(0),
        }
        self.available |= {"y": packed(data.y[row].tolist())} | latent.of_row(data, 0)

    def compiled(self, function: Callable, in_step: bool = False) -> Any:
        """`glue(clock, row, time, x, p, out)`. In a step it takes `dt` after the time."""
        arguments, reserved = (
            (_STEP_ARGUMENTS, self._reserved | {"dt": "dt"}) if in_step else (_ARGUMENTS, self._reserved)
        )
        constants = {"inputs": self._inputs, "input_at": input_at}
        glue, self.remarks[function] = on_lanes(function, arguments, reserved, list(self._latent.domains), constants)
        return glue

    def returning(self, function: Callable, count: int, each: str, in_step: bool = False) -> Any:
        if not self.built_in:
            shapes = [(count,), ()] if count == 1 else [(count,)]
            shape_of(function, self.available, shapes.__contains__, f"{count} number(s), one for each {each}")
        return self.compiled(function, in_step)

    def start_at(self, state: Any) -> None:
        """Later functions are tried there."""
        self.available |= self._latent.of_state(np.ravel(state).astype(float).tolist())

    def initial(self, function: Callable, dimension: int) -> Any:
        glue = self.returning(function, dimension, "state")
        self.start_at(try_out(function, self.available))
        del self.remarks[function]  # it runs once
        return glue

    def noise_shape(self, function: Callable, size: int) -> tuple[int, bool]:
        """Of a function that returns sds or a matrix: its sources, and whether it is diagonal."""
        wanted = f"{size} number(s), or {size} row(s) of a matrix"
        shape = shape_of(function, self.available, lambda shape: (shape or (1,))[0] == size and len(shape) <= 2, wanted)
        return (shape[1], False) if len(shape) == 2 else (size, True)

    def kernel(self, function: Callable, role: str) -> Kernel:
        return model_kernel(function, f"{self._latent.name}_{role}", self.built_in)

    def states_read(self, function: Callable, count: int) -> np.ndarray:
        """(result, state): 1 where a change of the state is seen to change the result, or else where it might."""
        latent = self._latent
        arguments = argument_names(function)

        def result(x: np.ndarray) -> np.ndarray:
            try:
                return np.ravel(try_out(function, self.available | latent.of_state(x.tolist())))
            except InputError:
                return np.full(count, np.nan)

        start = np.ravel(self.available["x"])
        found = np.zeros((count, len(latent.states)))
        for x in (start, 1.1 * start + 0.37, start + 11.3):
            here = result(x)
            there = np.array([result(x + step) for step in np.diag(0.01 * np.abs(x) + 0.13)])
            found[((there > here) | (there < here)).T] = 1
        found[~found.any(axis=1)] = [name in arguments or "x" in arguments or not arguments for name in latent.states]
        return found


class SimulatedLatent(Latent):
    continuous = True
    name = "own"
    uses_level = True
    is_deterministic = is_linearisable = is_positive = False
    filters_by_default = True  # whether Phase 1 filters on a coarse mesh, even if it could linearise
    couples_levels = False
    counters: Sequence[str] = ()  # the states that each row resets
    named_states: Sequence[str] = ()  # the states and the columns that functions may take by their names
    covariates: Sequence[str] = ()
    start_time: float | None = None  # of the initial state, if the user gave it

    def __init__(
        self,
        functions: Sequence[Callable | None],
        states: Sequence[str],
        signal: Callable | None,
        log_density: Callable | None,
        simulate: Callable | None,
    ) -> None:
        self.states = state_names(states)
        self._signal = plain(signal, "signal")
        self.log_density = plain(log_density, "log_density")
        self.simulate = plain(simulate, "simulate")
        self.needs_family = not log_density
        if (signal and log_density) or not (signal or log_density or len(self.states) == 1):
            raise InputError("Give either signal, a function of the state for model.family, or log_density.")
        self.functions = [f for f in (*functions, self._signal, self.log_density, self.simulate) if f]
        reserved = (*RESERVED, *self.named_states, *self.covariates)
        self.domains = dict.fromkeys(parameter_names(self.functions, reserved), REAL)
        self.takes_rng = any("rng" in argument_names(f) for f in self.functions if f is not self.simulate)

    @property
    def needs_samplers(self) -> bool:
        return self.takes_rng and self.name == "own"

    def of_state(self, x: Sequence[float]) -> dict[str, Any]:
        """The arguments that a state gives to the functions, in Python."""
        return {"x": packed(x), **dict(zip(self.named_states, x, strict=False))}

    def of_row(self, data: Data, row: int) -> dict[str, Any]:
        columns = dict(zip(data.input_names, data.inputs[row].tolist(), strict=True))
        return {"inputs": data.inputs[row], **{name: columns[name] for name in self.covariates}}

    def _start_at(self, start: float | None) -> None:
        if not (start is None or (isinstance(start, Real) and math.isfinite(start))):
            raise InputError(
                f"start is {start!r}, and must be a number. With dates the first row is at 1, so start = -9 is ten "
                "time units before it."
            )
        self.start_time = start

    def _initial_time(self, times: np.ndarray, usual_lead: float) -> float:
        start = times[0] - usual_lead if self.start_time is None else self.start_time
        if not start < times[0]:
            raise InputError(f"The latent's start is {start:g}, and must be before the first row, at {times[0]:g}.")
        return start

    def mesh(self, times: np.ndarray, divides_gaps: bool) -> tuple[float, np.ndarray]:
        """The time of the initial state, and `Clock.pieces`."""
        return self._initial_time(times, 1), np.ones(len(times), np.int64)

    def moves(self, compiler: Compiler) -> Moves:
        raise NotImplementedError

    def compile(self, data: Data, parameters: Parameters) -> DynamicsKernels:
        compiler = Compiler(self, data, parameters.trial)
        series = len(data.series)
        moves = self.moves(compiler)
        function = self.log_density or self._signal or _first_state
        count = 1
        if self.log_density:
            potential = _direct_potential(compiler.returning(function, 1, "row"))
            signals = None
        else:
            if self._signal and not compiler.built_in and np.size(try_out(function, compiler.available)) > 1:
                count = series
            potential, signals = _through_signals(compiler.returning(function, count, "series"), count)
        reads = np.ones((1, len(self.states)))
        if self.is_linearisable and len(self.states) > 1:
            reads = compiler.states_read(function, count)
        if signals:
            reads = np.resize(reads, (series, len(self.states)))
        elif series > 1 and reads.any():  # taken for a sum of terms in one state each
            reads = np.diag(reads[0])[reads[0] > 0]
        densities = compiler.kernel(potential, "potential"), signals and compiler.kernel(signals, "signals")
        remarks = list(filter(None, compiler.remarks.values()))
        return DynamicsKernels(moves, *densities, reads, compiler.built_in, remarks)


@inline
def _finite(signal: Lanes) -> Lanes:
    return where(signal == -math.inf, _NO_SIGNAL, signal)


def _through_signals(signal: Any, count: int) -> tuple[Callable, Callable]:
    def potential(clock: Clock, t: int, x: Lanes1) -> Lanes:
        data = clock.data
        values = stack_lanes(count)
        total = spread(0.0)
        signal(clock, t, clock.times[t + 1], x, clock.parameters, values)
        for series in range(data.y.shape[1]):
            if observed(data, t, series):
                value = values[min(series, count - 1)]
                value = _finite(value) if data.y[t, series] == 0 else value
                total += family_density(data, t, series, value + regression(data, t, series))
        return total

    def signals(clock: Clock, t: int, x: Lanes1, out: Lanes1) -> None:
        values = stack_lanes(count)
        signal(clock, t, clock.times[t + 1], x, clock.parameters, values)
        for series in range(len(out)):
            out[series] = _finite(values[min(series, count - 1)])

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


@inline
def spread_noise(values: Lanes1, diagonal: bool, scale: float, noise: Lanes2) -> None:
    """From sds, or the rows of a matrix, to a row for each source. Spare rows are 0."""
    size = noise.shape[1]
    sources = size if diagonal else len(values) // size
    for j in range(len(noise)):
        for i in range(size):
            is_used = i == j if diagonal else j < sources
            noise[j, i] = scale * values[i if diagonal else i * sources + j] if is_used else spread(0.0)


def starting(initial: Any) -> Callable:
    def start(clock: Clock, x: Lanes1) -> None:
        initial(clock, 0, clock.times[0], x, clock.parameters, x)

    return start


def _stepping(initial: Any, step: Any) -> Callable:
    def move(clock: Clock, t: int, x: Lanes2, coupled: bool) -> None:
        for row in range(len(x)):
            if t == 0:
                initial(clock, t, clock.times[0], x[row], clock.parameters, x[row])
            for piece in range(clock.pieces[t]):
                time = clock.times[t] + piece * (clock.times[t + 1] - clock.times[t]) / clock.pieces[t]
                step(clock, t, time, x[row], clock.parameters, x[row])

    return move


class Simulator(SimulatedLatent):
    """Any Markov dynamics that you can simulate.

    Each function names what it needs among ``x``, ``rng``, ``t``, ``dt``, ``inputs`` and ``level``; any other
    argument is a parameter.

    Parameters
    ----------
    initial : callable
        The state at ``start``.
    step : callable
        Takes ``x`` to the next row. Phase 1 passes it ``phase1.level``, and Phase 2 ``phase2.level``.
    states : list of str, default ("state",)
        The names of the components.
    start : float, optional
        The time of the initial state; by default one unit before the first row. A ``step`` that takes ``dt`` goes from
        there to the first row at once. Any other is repeated, once for each usual gap between rows.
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
        start: float | None = None,
        cheap_step: Callable | None = None,
        signal: Callable | None = None,
        log_density: Callable | None = None,
        simulate: Callable | None = None,
    ) -> None:
        self._initial = plain(initial, "initial")
        self._step = plain(step, "step")
        self._cheap_step = plain(cheap_step, "cheap_step")
        super().__init__([self._initial, self._step, self._cheap_step], states, signal, log_density, simulate)
        taken = parameter_names(self.functions, [])
        self.continuous = "dt" in taken
        self.uses_level = "level" in taken
        self.is_deterministic = not self.takes_rng
        self._start_at(start)
        self.definition = "" if start is None else f"start={start!r}"

    def mesh(self, times: np.ndarray, divides_gaps: bool) -> tuple[float, np.ndarray]:
        start, pieces = super().mesh(times, divides_gaps)
        if self.start_time is not None and not self.continuous:
            steps = (times[0] - start) / usual_gap(times)
            if abs(steps - round(steps)) > 1e-6 or not 1 <= round(steps) <= _MOST_FIRST_STEPS:
                raise InputError(
                    f"start = {start:g} is {steps:.6g} steps before the first row, at {times[0]:g}. It has to be a "
                    f"whole number up to {_MOST_FIRST_STEPS:,}, unless step takes dt."
                )
            pieces[0] = round(steps)
        return start, pieces

    def moves(self, compiler: Compiler) -> Moves:
        size = len(self.states)
        initial = compiler.initial(self._initial, size)
        exact, cheap = (
            step and compiler.kernel(_stepping(initial, compiler.returning(step, size, "state")), "move")
            for step in (self._step, self._cheap_step)
        )
        return Moves(exact, size, 1800 if compiler.remarks[self._step] else 160, cheap)
