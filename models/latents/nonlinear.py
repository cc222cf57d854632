"""`NonlinearGaussian`: dynamics in discrete time, whose mean is any function of the state and whose noise is normal."""

from collections.abc import Callable, Sequence
from typing import Any

from ismcmc.base.errors import InputError
from ismcmc.compiler.decorators import inline
from ismcmc.compiler.views import Lanes1, Lanes2, stack_lanes, window
from ismcmc.kernels.nonlinear.bootstrap import Clock
from ismcmc.kernels.nonlinear.guided import guide_normals
from ismcmc.kernels.random.streams import normals
from ismcmc.models.functions.signatures import argument_names, as_function, parameter_names, place_of, python_function
from ismcmc.models.latents.simulated import Compiler, Linearisation, Moves, SimulatedLatent, spread_noise


def _no_start(clock: Clock, x: Lanes1) -> None:
    """Set the state before the first row to 0. It is a placeholder, because the first row's law does not use it."""
    for i in range(len(x)):
        x[i] = 0.0


def _law(compiler: Compiler, mean: Any, noise: Callable, size: int) -> tuple[Any, int]:
    """Return the compiled `law(clock, row, time, x, following, out)` of one step, and its number of noise sources.

    `mean` is glue, and `noise` a Python function. The law writes the next state's mean into `following`, and its noise
    into `out`, (source, state), unless that has no rows.
    """
    sources, diagonal = compiler.noise_shape(noise, size)
    scales = compiler.compiled(noise)
    entries = size if diagonal else size * sources

    def law(clock: Clock, t: int, time: float, x: Lanes1, following: Lanes1, out: Lanes2) -> None:
        values = stack_lanes(entries)
        mean(clock, t, time, x, clock.parameters, following)
        if len(out):
            scales(clock, t, time, x, clock.parameters, values)
            spread_noise(values, diagonal, 1.0, out)

    law.__qualname__ = f"law_{mean.__qualname__}_{scales.__qualname__}"
    return inline(law), sources


def _steps(first: Any, later: Any, size: int, sources: int) -> tuple[Callable, Callable]:
    """Return `Linearisation.moments` and `Dynamics.move`, from the laws of the first row and of the later ones.

    A step gives the new state itself, and not a change in it. The draw at the first row counts as a step.
    """
    entries = sources * size

    def moments(clock: Clock, t: int, time: float, dt: float, x: Lanes1, following: Lanes1, noise: Lanes2) -> None:
        if t:
            later(clock, t, time, x, following, noise)
        else:
            first(clock, t, clock.times[1], x, following, noise)

    def move(clock: Clock, t: int, x: Lanes2, coupled: bool) -> None:
        following = stack_lanes(size)
        noise = window(stack_lanes(entries), 0, (sources, size))
        for row in range(len(x)):
            if t:
                later(clock, t, clock.times[t], x[row], following, noise)
            else:
                first(clock, t, clock.times[1], x[row], following, noise)
            for j in range(sources):
                drawn = normals(clock.noise)
                for i in range(size):
                    following[i] += noise[j, i] * drawn
            for i in range(size):
                x[row, i] = following[i]

    return moments, move


class NonlinearGaussian(SimulatedLatent):
    """Your own dynamics x′ = mean(x) + noise(x) ε, with standard normal ε. No derivatives are needed.

    Each function names what it needs among ``x`` (a tuple with several states), ``t``, ``dt`` and ``inputs``; any other
    argument is a parameter.

    Parameters
    ----------
    mean : callable
        The mean of the next row's state: a number for each state.
    noise : callable, list of floats or None
        An sd for each state, or the rows of a matrix with a column for each ε. None is no noise.
    initial_mean : callable or list of floats
        The mean of the state at the first row.
    initial_noise : callable or list of floats, optional
        Its noise, in the same form as ``noise``. Without it that state is known.
    states : list of str, default ("state",)
        The names of the components.
    signal : callable, optional
        ``signal(x, …)``: one signal, or one for each series, for the model's family. A single state is its own.
    log_density : callable, optional
        ``log_density(y, x, …)``, in place of a signal and a family.
    simulate : callable, optional
        ``simulate(x, rng, …)``: a draw of y from that density, for forecasts.

    Examples
    --------
    >>> import math, ismcmc
    >>> ricker = ismcmc.NonlinearGaussian(lambda x, r: x + r * (1 - math.exp(x) / 50), 0.1, 2.0, 0.5)
    >>> model = ismcmc.Model([6, 13, 22, 41], latent=ricker, family="poisson", parameters={"r": "uniform(0, 2)"})
    >>> list(ismcmc.run(model, progress=False).estimates)
    ['r', 'state[1]', 'state[4]']
    """

    uses_level = False
    filters_by_default = False

    def __init__(
        self,
        mean: Callable,
        noise: Callable | float | Sequence[float] | None,
        initial_mean: Callable | float | Sequence[float],
        initial_noise: Callable | float | Sequence[float] | None = None,
        states: Sequence[str] = ("state",),
        *,
        signal: Callable | None = None,
        log_density: Callable | None = None,
        simulate: Callable | None = None,
    ) -> None:
        size = 1 if isinstance(states, str) else len(states)
        no_noise = [0.0] * size
        # The functions (mean, noise) of the later rows, and of the first.
        self._later = (python_function(mean, "mean"), as_function(no_noise if noise is None else noise, "noise"))
        self._first = (
            as_function(initial_mean, "initial_mean"),
            as_function(no_noise if initial_noise is None else initial_noise, "initial_noise"),
        )
        super().__init__([*self._later, *self._first], states, signal, log_density, simulate)
        for function in (*self._later, *self._first):
            if {"rng", "level"} & set(argument_names(function)):
                raise InputError(f"{place_of(function)}: a mean or a noise cannot take rng or level. Use a Simulator.")
        for function in self._first:
            if {"x", "dt"} & set(argument_names(function)):
                raise InputError(f"{place_of(function)}: the first row has no x or dt before it.")
        self.continuous = "dt" in parameter_names(self.functions, [])
        self.is_deterministic = noise is None and initial_noise is None and not self.takes_rng
        self.is_linearisable = not self.is_deterministic

    def moves(self, compiler: Compiler) -> Moves:
        size = len(self.states)
        initial_mean, initial_noise = self._first
        mean, noise = self._later
        first, first_sources = _law(compiler, compiler.initial(initial_mean, size), initial_noise, size)
        later, later_sources = _law(compiler, compiler.returning(mean, size, "state"), noise, size)
        sources = max(first_sources, later_sources)
        moments, move = _steps(first, later, size, sources)
        linearisation = Linearisation(
            moments=compiler.kernel(moments, "moments"),
            start=compiler.kernel(_no_start, "start"),
            guided_move=guide_normals,
            carried=0.0,
        )
        return Moves(
            compiler.kernel(move, "move"), sources, step_work=20 * (size + sources), linearisation=linearisation
        )
