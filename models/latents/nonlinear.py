"""Dynamics in discrete time whose mean is any function of the state, and whose noise is normal."""

from collections.abc import Callable, Sequence
from typing import Any

from ismcmc.base.errors import InputError
from ismcmc.compiler.decorators import inline
from ismcmc.compiler.views import Lanes1, Lanes2, stack_lanes, window
from ismcmc.kernels.nonlinear.bootstrap import Clock
from ismcmc.kernels.nonlinear.guided import guide_normals
from ismcmc.kernels.random.streams import normals
from ismcmc.models.functions.signatures import argument_names, as_function, parameter_names, place_of, plain
from ismcmc.models.latents.simulated import Compiler, Linearisation, Moves, SimulatedLatent, spread_noise


def _no_start(clock: Clock, x: Lanes1) -> None:
    for i in range(len(x)):
        x[i] = 0.0


def _law(compiler: Compiler, mean: Any, noise: Callable, size: int) -> tuple[Any, int]:
    """`law(clock, row, time, x, following, noise)`, and its sources."""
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
    """A step replaces the state, and the first row is one too."""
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

    uses_level = filters_by_default = False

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
        none = [0.0] * (1 if isinstance(states, str) else len(states))
        self._later = plain(mean, "mean"), as_function(none if noise is None else noise, "noise")
        self._first = (
            as_function(initial_mean, "initial_mean"),
            as_function(none if initial_noise is None else initial_noise, "initial_noise"),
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
        first, first_sources = _law(compiler, compiler.initial(self._first[0], size), self._first[1], size)
        later, later_sources = _law(compiler, compiler.returning(self._later[0], size, "state"), self._later[1], size)
        moments, move = _steps(first, later, size, sources := max(first_sources, later_sources))
        parts = Linearisation(
            compiler.kernel(moments, "moments"), compiler.kernel(_no_start, "start"), guide_normals, carried=0.0
        )
        return Moves(compiler.kernel(move, "move"), sources, 20 * (size + sources), None, parts)
