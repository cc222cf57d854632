"""Latents that are simulated: their base class `SimulatedLatent`, their `Compiler`, and `Simulator`, a user's own.

The kernels are closures over the *glue* of a latent's functions, which `functions.compilation` explains.
"""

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
    python_function,
    shape_of,
    try_out,
)
from ismcmc.models.latents.base import Latent, state_names
from ismcmc.models.parameters.vector import REAL, Parameters

#: The arguments of a latent's functions that are not parameters.
RESERVED = ("x", "t", "dt", "level", "inputs", "rng", "y")
# The leading arguments of a glue, and those of one that is called within a step of the mesh.
_ARGUMENTS = {"clock": Clock, "row": int, "time": float, "x": Lanes1}
_STEP_ARGUMENTS = {"clock": Clock, "row": int, "time": float, "dt": float, "x": Lanes1}
_MOST_FIRST_STEPS = 10**6  # before the first row. A round figure, above which `start` is probably a mistake
# It replaces a signal of −∞, the log of a mean of 0. A count of 0 is then still certain, and 0 × signal is not NaN.
_NO_SIGNAL = -700.0
# The counted work of a `Simulator`'s step, as in `Moves.step_work`. One figure serves every user's function.
_STEP_WORK = 160
_LANE_BY_LANE_STEP_WORK = 1800


class Linearisation(NamedTuple):
    """What the extended smoother and the guided filter need. `kernels.nonlinear.extended.Steps` has the signatures."""

    moments: Kernel  # the mean change and the noise of one step
    start: Kernel  # the state before the first row
    guided_move: Kernel  # moves the particles of the guided filter
    take: Kernel | None = None  # takes a step with given standard normals, if that is not just change + noise
    start_is_random: bool = False
    carried: float = 1.0  # the multiple of x that the change is added to: 0 where `moments` gives the new mean itself
    start_density: Kernel | None = None  # the log density of a random initial state, where it is known
    log_moments: Kernel | None = None  # the moments of the log of a single state, if that is the more nearly Gaussian


class Moves(NamedTuple):
    """A latent's compiled dynamics."""

    move: Kernel  # a `Dynamics.move`, which takes particles to the next row
    sources: int  # the number of noise sources in a step
    step_work: float  # the counted work of a step, in nanoseconds for eight particles
    cheap_move: Kernel | None = None  # replaces `move` in Phase 1
    linearisation: Linearisation | None = None
    details: Callable[[], Struct] | None = None  # makes one thread's `Clock.details`


class DynamicsKernels(NamedTuple):
    """What `SimulatedLatent.compile` returns."""

    moves: Moves
    potential: Kernel  # log g(y_t | x), for all the series of one row
    signals: Kernel | None  # the signal of each series; None where the latent has its own density of y
    reads: np.ndarray  # (factor of g, state): 1 where that factor depends on the state, as in `MomentMatching`
    built_in: bool  # whether none of the functions is a user's
    remarks: list[str]  # notes for the user on the functions that run one particle at a time


def _first_state(x: Lanes) -> Lanes:
    return x


def usual_gap(times: np.ndarray) -> float:
    """Return the median time between rows, the lower one where there are two. It is 1 for a single row."""
    return float(np.quantile(np.diff(times), 0.5, method="lower")) if len(times) > 1 else 1.0


def packed(items: Sequence[Any]) -> Any:
    """Return a state or an observation as a user's function takes it: one number, or a tuple of several."""
    return items[0] if len(items) == 1 else tuple(items)


def _packed_source(template: str, count: int) -> str:
    """Return the source of an expression that is `packed`, such as "(x[0])" or "(x[0], x[1])"."""
    return f"({', '.join(template.format(i) for i in range(count))})"


class Compiler:
    """Tries a latent's functions as Python and compiles them, for one set of data."""

    def __init__(self, latent: "SimulatedLatent", data: Data, trial: Mapping[str, float]) -> None:
        self._latent = latent
        self._inputs = data.inputs
        self.remarks: dict[Callable, str] = {}  # why each function runs one lane at a time, or else ""
        self.built_in = all(map(is_built_in, latent.functions))
        for name in set(latent.covariates) - set(data.input_names):
            raise InputError(f"The latent reads the covariate {name!r}, so data.inputs must list that column.")
        columns = {name: data.input_names.index(name) for name in latent.covariates}
        # For `on_lanes`, the expression in a glue's arguments that each reserved name stands for.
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
        first_observed = int(np.argmax(np.isfinite(data.y).any(axis=1)))
        #: The values with which the functions are tried in Python. `start_at` adds the state.
        self.available: dict[str, Any] = {
            **trial,
            "t": float(data.times[0]),
            "dt": 1.0,
            "level": 0,
            "rng": np.random.default_rng(0),
        }
        self.available |= {"y": packed(data.y[first_observed].tolist())} | latent.row_arguments(data, 0)

    def compiled(self, function: Callable, in_step: bool = False) -> Any:
        """Return the function's `glue(clock, row, time, x, p, out)`. With `in_step` it takes dt after the time."""
        arguments = _STEP_ARGUMENTS if in_step else _ARGUMENTS
        reserved = self._reserved | {"dt": "dt"} if in_step else self._reserved
        constants = {"inputs": self._inputs, "input_at": input_at}
        glue, self.remarks[function] = on_lanes(function, arguments, reserved, list(self._latent.domains), constants)
        return glue

    def returning(self, function: Callable, count: int, each: str, in_step: bool = False) -> Any:
        """Return the glue, as `compiled` does, after checking that a user's function returns `count` numbers.

        `each` says in an error message what each number is for, such as "state".
        """
        if not self.built_in:
            shapes = [(count,), ()] if count == 1 else [(count,)]
            shape_of(function, self.available, shapes.__contains__, f"{count} number(s), one for each {each}")
        return self.compiled(function, in_step)

    def start_at(self, state: Any) -> None:
        """Set the latent state at which later functions are tried."""
        self.available |= self._latent.state_arguments(np.ravel(state).astype(float).tolist())

    def initial(self, function: Callable, dimension: int) -> Any:
        """Return the glue of the function that gives the initial state, and try later functions at that state."""
        glue = self.returning(function, dimension, "state")
        self.start_at(try_out(function, self.available))
        del self.remarks[function]  # it runs only at the first row, so its speed is not worth a remark
        return glue

    def noise_shape(self, function: Callable, size: int) -> tuple[int, bool]:
        """Try a function that returns sds or a matrix. Return its number of sources, and whether it is diagonal."""
        wanted = f"{size} number(s), or {size} row(s) of a matrix"
        shape = shape_of(function, self.available, lambda shape: (shape or (1,))[0] == size and len(shape) <= 2, wanted)
        return (shape[1], False) if len(shape) == 2 else (size, True)

    def kernel(self, function: Callable, role: str) -> Kernel:
        """Return a closure as a `Kernel`, named after the latent and its `role` there."""
        return model_kernel(function, f"{self._latent.name}_{role}", self.built_in)

    def states_read(self, function: Callable, count: int) -> np.ndarray:
        """(result, state): 1 where one of the function's `count` results depends on a state, and else 0.

        It changes one state at a time, at three points. A result that is never seen to change is taken to depend on
        every state that the function takes, or on all of them if it has no arguments.
        """
        latent = self._latent
        arguments = argument_names(function)

        def result(x: np.ndarray) -> np.ndarray:
            try:
                return np.ravel(try_out(function, self.available | latent.state_arguments(x.tolist())))
            except InputError:
                return np.full(count, np.nan)

        start = np.ravel(self.available["x"])
        found = np.zeros((count, len(latent.states)))
        # The points and the steps are arbitrary. They are uneven, so that a dependence is unlikely to hide by chance.
        for x in (start, 1.1 * start + 0.37, start + 11.3):
            here = result(x)
            there = np.array([result(x + step) for step in np.diag(0.01 * np.abs(x) + 0.13)])
            found[((there > here) | (there < here)).T] = 1  # unlike !=, this does not count NaN as a change
        found[~found.any(axis=1)] = [name in arguments or "x" in arguments or not arguments for name in latent.states]
        return found


class SimulatedLatent(Latent):
    """Markov dynamics that move particles from row to row. A subclass writes `moves`.

    The states reach y either through a `signal` and the model's families, or through the latent's own `log_density`.
    """

    continuous = True
    name = "own"  # the prefix of its kernels' names, which a built-in latent replaces
    uses_level = True  # whether the mesh's level changes its dynamics
    is_deterministic = False  # whether θ decides the whole trajectory
    is_linearisable = False  # whether its `Moves` have a `Linearisation`
    is_positive = False  # whether its states are never below 0
    filters_by_default = True  # whether Phase 1 filters on a coarse mesh, even if it could linearise
    couples_levels = False  # whether `move` can drive two levels by the same noise, for the multilevel weighting
    counters: Sequence[str] = ()  # the states that begin again from 0 at each row
    named_states: Sequence[str] = ()  # the states that functions may take by their names
    covariates: Sequence[str] = ()  # the columns of data.inputs that functions may take by their names
    start_time: float | None = None  # the time of the initial state, if the user gave it

    def __init__(
        self,
        functions: Sequence[Callable | None],
        states: Sequence[str],
        signal: Callable | None,
        log_density: Callable | None,
        simulate: Callable | None,
    ) -> None:
        self.states = state_names(states)
        self._signal = python_function(signal, "signal")
        self.log_density = python_function(log_density, "log_density")
        self.simulate = python_function(simulate, "simulate")
        self.needs_family = not log_density
        if (signal and log_density) or not (signal or log_density or len(self.states) == 1):
            raise InputError("Give either signal, a function of the state for model.family, or log_density.")
        self.functions = [f for f in (*functions, self._signal, self.log_density, self.simulate) if f]
        reserved = (*RESERVED, *self.named_states, *self.covariates)
        self.domains = dict.fromkeys(parameter_names(self.functions, reserved), REAL)
        self.takes_rng = any("rng" in argument_names(f) for f in self.functions if f is not self.simulate)

    @property
    def needs_samplers(self) -> bool:
        """Whether its `Clock` needs the compiled samplers that stand behind `rng`."""
        return self.takes_rng and self.name == "own"

    def state_arguments(self, x: Sequence[float]) -> dict[str, Any]:
        """Return the arguments, by name, through which a function in Python takes the latent state x."""
        return {"x": packed(x), **dict(zip(self.named_states, x, strict=False))}

    def row_arguments(self, data: Data, row: int) -> dict[str, Any]:
        """Return the arguments, by name, through which a function in Python takes the inputs of this row."""
        columns = dict(zip(data.input_names, data.inputs[row].tolist(), strict=True))
        return {"inputs": data.inputs[row], **{name: columns[name] for name in self.covariates}}

    def _start_at(self, start: float | None) -> None:
        """Check the user's `start`, and keep it as `start_time`."""
        if not (start is None or (isinstance(start, Real) and math.isfinite(start))):
            raise InputError(
                f"start is {start!r}, and must be a number. With dates the first row is at 1, so start = -9 is ten "
                "time units before it."
            )
        self.start_time = start

    def _initial_time(self, times: np.ndarray, usual_lead: float) -> float:
        """Return the time of the initial state, which is by default `usual_lead` before the first row."""
        start = times[0] - usual_lead if self.start_time is None else self.start_time
        if not start < times[0]:
            raise InputError(f"The latent's start is {start:g}, and must be before the first row, at {times[0]:g}.")
        return start

    def mesh(self, times: np.ndarray, divides_gaps: bool) -> tuple[float, np.ndarray]:
        """Return the time of the initial state, and `Clock.pieces`, (time,): the pieces of the gap before each row.

        `divides_gaps` lets a diffusion cut a long gap into more pieces than a usual one.
        """
        return self._initial_time(times, 1), np.ones(len(times), np.int64)

    def moves(self, compiler: Compiler) -> Moves:
        """Return the compiled dynamics. It must set the compiler's state, by `initial` or `start_at`."""
        raise NotImplementedError

    def compile(self, data: Data, parameters: Parameters) -> DynamicsKernels:
        compiler = Compiler(self, data, parameters.trial)
        series = len(data.series)
        moves = self.moves(compiler)
        function = self.log_density or self._signal or _first_state
        count = 1  # the number of values that this function returns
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
        if signals:  # g has a factor for each series
            reads = np.resize(reads, (series, len(self.states)))
        elif series > 1 and reads.any():  # a user's g of several series is approximated by a factor for each state read
            reads = np.diag(reads[0])[reads[0] > 0]
        return DynamicsKernels(
            moves=moves,
            potential=compiler.kernel(potential, "potential"),
            signals=compiler.kernel(signals, "signals") if signals else None,
            reads=reads,
            built_in=compiler.built_in,
            remarks=[remark for remark in compiler.remarks.values() if remark],
        )


@inline
def _finite(signal: Lanes) -> Lanes:
    return where(signal == -math.inf, _NO_SIGNAL, signal)


def _through_signals(signal: Any, count: int) -> tuple[Callable, Callable]:
    """Return `Dynamics.potential` and `Dynamics.signals`, from glue that gives one signal, or one for each series."""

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
    """Return `Dynamics.potential` from the glue of a user's log density. It is 0 if every series is missing."""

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
    """Write scale × `values` into `noise`, (source, state), with 0 in any spare rows.

    `values` has an sd for each state if `diagonal`, and else a matrix (state, source), row after row.
    """
    size = noise.shape[1]
    sources = size if diagonal else len(values) // size
    for j in range(len(noise)):
        for i in range(size):
            is_used = i == j if diagonal else j < sources
            position = i if diagonal else i * sources + j
            noise[j, i] = scale * values[position] if is_used else spread(0.0)


def starting(initial: Any) -> Callable:
    """Return `Linearisation.start` as a Python function, from the glue of the initial state."""

    def start(clock: Clock, x: Lanes1) -> None:
        initial(clock, 0, clock.times[0], x, clock.parameters, x)

    return start


def _stepping(initial: Any, step: Any) -> Callable:
    """Return a `Dynamics.move` that calls the user's step once for each piece of the gap before row t."""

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
        self._initial = python_function(initial, "initial")
        self._step = python_function(step, "step")
        self._cheap_step = python_function(cheap_step, "cheap_step")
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

        def compiled_move(step: Callable) -> Kernel:
            return compiler.kernel(_stepping(initial, compiler.returning(step, size, "state")), "move")

        move = compiled_move(self._step)
        cheap_move = compiled_move(self._cheap_step) if self._cheap_step else None
        step_work = _LANE_BY_LANE_STEP_WORK if compiler.remarks[self._step] else _STEP_WORK
        return Moves(move, sources=size, step_work=step_work, cheap_move=cheap_move)
