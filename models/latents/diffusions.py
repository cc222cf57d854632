"""Diffusions, dx = drift dt + diffusion dB: `Diffusion`, a user's own, and the built-in `gbm` and `ou`.

They are simulated on a mesh of 2^level steps between two rows, and of more across a long gap.
"""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.base.settings import ModelSettings
from ismcmc.compiler.decorators import Kernel, inline
from ismcmc.compiler.lanes import Lanes
from ismcmc.compiler.views import Lanes1, Lanes2, stack_lanes, window
from ismcmc.kernels.nonlinear.bootstrap import Clock, mesh_of
from ismcmc.kernels.nonlinear.guided import guide_normals
from ismcmc.kernels.random.streams import normals
from ismcmc.kernels.special import log
from ismcmc.models.functions.signatures import argument_names, as_function, place_of, python_function
from ismcmc.models.latents.odes import runge_kutta
from ismcmc.models.latents.simulated import (
    Compiler,
    Linearisation,
    Moves,
    SimulatedLatent,
    spread_noise,
    starting,
    usual_gap,
)
from ismcmc.models.parameters.vector import POSITIVE, RATE, REAL, SD

# Milstein's term needs σσ′, for the diffusion σ(x). It is taken as [σ(x + hσ) − σ(x)] / h, with this h, which needs
# no step size for the scale of x. The round figure balances truncation against rounding.
_NUDGE = 1e-6
# Limits on how `Diffusion.mesh` cuts a long gap, each of which trades the mesh's error against work.
_MOST_PIECES = 2**14
_LONGEST_PIECE = 4  # in usual gaps


def _scheme(drift: Any, diffusion: Any, size: int, sources: int, diagonal: bool, reflect: bool) -> Any:
    """Return the compiled `step(clock, row, time, dt, increments, x)`, which moves x by given Brownian increments.

    With one state and one source it is Milstein's scheme, and otherwise Euler-Maruyama, which lacks the last term:

        x + drift dt + σ ΔB + ½ σσ′ (ΔB² − dt)
    """
    entries = size if diagonal else size * sources
    milstein = size == sources == 1

    def step(clock: Clock, row: int, time: float, dt: float, increments: Lanes1, x: Lanes1) -> None:
        change = stack_lanes(size)
        sigma = stack_lanes(entries)
        drift(clock, row, time, x, clock.parameters, change)
        diffusion(clock, row, time, x, clock.parameters, sigma)
        for i in range(size):
            change[i] *= dt
            if diagonal:
                change[i] += sigma[i] * increments[i]
            else:
                for j in range(sources):
                    change[i] += sigma[i * sources + j] * increments[j]
        if milstein:
            nudged = stack_lanes(1)
            nudged_sigma = stack_lanes(1)
            nudged[0] = x[0] + _NUDGE * sigma[0]
            diffusion(clock, row, time, nudged, clock.parameters, nudged_sigma)
            change[0] += (nudged_sigma[0] - sigma[0]) * ((0.5 / _NUDGE) * (increments[0] * increments[0] - dt))
        for i in range(size):
            x[i] = abs(x[i] + change[i]) if reflect else x[i] + change[i]

    step.__qualname__ = f"step_{drift.__qualname__}"
    return inline(step)


def _through_mesh(initial: Any, step: Any, size: int, sources: int) -> Callable:
    """Return a `Dynamics.move` that takes every step of the mesh up to row t.

    If `coupled`, each particle holds a fine state and then a coarse one. For every two steps of the fine state the
    coarse takes one, with the sum of their Brownian increments.
    """

    def move(clock: Clock, t: int, x: Lanes2, coupled: bool) -> None:
        start = clock.times[t]
        steps, dt = mesh_of(clock, t)
        noise = clock.noise
        root_dt = math.sqrt(dt)
        increments = stack_lanes(sources)
        coarse_increments = stack_lanes(sources)
        if t == 0:
            for row in range(len(x)):
                initial(clock, t, start, x[row], clock.parameters, window(x[row], 0, (size,)))
                if coupled:
                    for i in range(size):
                        x[row, size + i] = x[row, i]
        if not coupled:
            for i in range(steps):
                for row in range(len(x)):
                    for j in range(sources):
                        increments[j] = root_dt * normals(noise)
                    step(clock, t, start + i * dt, dt, increments, x[row])
            return
        for i in range(0, steps, 2):
            for row in range(len(x)):
                for half in range(2):
                    for j in range(sources):
                        increments[j] = root_dt * normals(noise)
                        coarse_increments[j] = coarse_increments[j] + increments[j] if half else increments[j]
                    step(clock, t, start + (i + half) * dt, dt, increments, x[row])
                step(clock, t, start + i * dt, 2 * dt, coarse_increments, window(x[row], size, (size,)))

    return move


def _linearised(
    compiler: Compiler, initial: Any, drift: Any, diffusion: Any, step: Any, size: int, sources: int, diagonal: bool
) -> Linearisation:
    """Return a diffusion's `Linearisation`. Its moments are an Euler step's, and `take` uses the scheme itself."""
    entries = size if diagonal else size * sources

    def moments(clock: Clock, t: int, time: float, dt: float, x: Lanes1, change: Lanes1, noise: Lanes2) -> None:
        values = stack_lanes(entries)
        drift(clock, t, time, x, clock.parameters, change)
        for i in range(size):
            change[i] *= dt
        if len(noise):
            diffusion(clock, t, time, x, clock.parameters, values)
            spread_noise(values, diagonal, math.sqrt(dt), noise)

    def take(clock: Clock, t: int, time: float, dt: float, drawn: Lanes1, x: Lanes1) -> None:
        increments = stack_lanes(sources)
        for j in range(sources):
            increments[j] = math.sqrt(dt) * drawn[j]
        step(clock, t, time, dt, increments, x)

    start = compiler.kernel(starting(initial), "start")
    return Linearisation(compiler.kernel(moments, "moments"), start, guide_normals, compiler.kernel(take, "take"))


class Diffusion(SimulatedLatent):
    """Your own diffusion, dx = drift dt + diffusion dB.

    Each function names what it needs among ``x`` (a tuple with several states), ``t`` and ``inputs``; any other
    argument is a parameter.

    Parameters
    ----------
    drift : callable
        A number for each state.
    diffusion : callable or None
        An sd for each state, or the rows of a matrix with a column for each Brownian motion. None makes it an ordinary
        differential equation.
    initial : float, list of floats or callable
        The state at ``start``. A function may take ``rng``.
    states : list of str, default ("state",)
        The names of the components.
    start : float, optional
        The time of the initial state; by default one unit before the first row.
    reflect : bool, default False
        Mirror the states at 0 after each step.
    signal : callable, optional
        ``signal(x, …)``: one signal, or one for each series, for the model's family. A single state is its own.
    log_density : callable, optional
        ``log_density(y, x, …)``, in place of a signal and a family.
    simulate : callable, optional
        ``simulate(x, rng, …)``: a draw of y from that density, for forecasts.

    Examples
    --------
    >>> import ismcmc
    >>> well = ismcmc.Diffusion(lambda x: x - x**3, lambda sigma: sigma, initial=1.0)
    >>> priors = {"sigma": "uniform(0.1, 1)", "sd_obs": 0.5}
    >>> model = ismcmc.Model([0.9, 1.2, -0.7], latent=well, family="gaussian", parameters=priors)
    >>> list(ismcmc.run(model, progress=False).estimates)
    ['sigma', 'state[1]', 'state[3]']
    """

    def __init__(
        self,
        drift: Callable,
        diffusion: Callable | None,
        initial: Callable | float | Sequence[float],
        states: Sequence[str] = ("state",),
        *,
        start: float | None = None,
        reflect: bool = False,
        signal: Callable | None = None,
        log_density: Callable | None = None,
        simulate: Callable | None = None,
    ) -> None:
        self._drift = python_function(drift, "drift")
        self._diffusion = python_function(diffusion, "diffusion")
        self._initial = as_function(initial, "initial")
        self.reflect = bool(reflect)
        self.is_positive = self.reflect
        super().__init__([self._drift, self._diffusion, self._initial], states, signal, log_density, simulate)
        self.couples_levels = diffusion is not None
        self.is_linearisable = diffusion is not None
        self.is_deterministic = diffusion is None and not self.takes_rng
        self._start_at(start)
        self.definition = "" if start is None else f"start={start!r}"
        if diffusion is None and reflect:
            raise InputError("reflect is for noise that crosses 0, and without a diffusion there is none. Remove it.")
        for function in filter(None, (self._drift, self._diffusion)):
            if {"rng", "dt", "level"} & set(argument_names(function)):
                raise InputError(f"{place_of(function)}: a coefficient cannot take rng, dt or level. Use a Simulator.")

    def mesh(self, times: np.ndarray, divides_gaps: bool) -> tuple[float, np.ndarray]:
        """Cut a gap that is r times the usual one into about √r pieces, none longer than `_LONGEST_PIECE`.

        Its steps may be longer than usual, because their error enters at only one row.
        """
        start, pieces = super().mesh(times, divides_gaps)
        if divides_gaps:
            ratios = np.diff([start, *times]) / usual_gap(times)
            wanted = np.maximum(np.round(ratios**0.5), np.ceil(ratios / _LONGEST_PIECE))
            pieces[:] = np.clip(wanted, 1, _MOST_PIECES)
            if self.start_time is None:  # the default unit of time before the first row is always one piece
                pieces[0] = 1
        return start, pieces

    def moves(self, compiler: Compiler) -> Moves:
        size = len(self.states)
        initial = compiler.initial(self._initial, size)
        drift = compiler.returning(self._drift, size, "state", in_step=self._diffusion is None)
        if self._diffusion is None:
            return Moves(compiler.kernel(runge_kutta(initial, drift, size), "move"), sources=0, step_work=30 * size)
        sources, diagonal = compiler.noise_shape(self._diffusion, size)
        diffusion = compiler.compiled(self._diffusion)
        step = _scheme(drift, diffusion, size, sources, diagonal, self.reflect)
        linearisation = _linearised(compiler, initial, drift, diffusion, step, size, sources, diagonal)
        move = compiler.kernel(_through_mesh(initial, step, size, sources), "move")
        start_density = self._start_density(compiler)
        linearisation = linearisation._replace(start_is_random=self.takes_rng, start_density=start_density)
        return Moves(move, sources, step_work=16 * sources, linearisation=linearisation)

    def _start_density(self, compiler: Compiler) -> Kernel | None:
        """Return the log density of a random initial state, if known. The guided filter can then guide it too."""
        return None


def _gbm_drift(x: Lanes, drift: Lanes) -> Lanes:
    return drift * x


def _gbm_diffusion(x: Lanes, volatility: Lanes) -> Lanes:
    return volatility * x


def _gbm_log_coefficients(drift: Lanes, volatility: Lanes) -> tuple[Lanes, Lanes]:
    """The drift and the diffusion of log x, by Itô's lemma."""
    return drift - 0.5 * volatility * volatility, volatility


def _log_state(x: Lanes) -> Lanes:
    return log(x)


def _given_state(initial_state: Lanes) -> Lanes:
    return initial_state


class Gbm(Diffusion):
    """dx = drift x dt + volatility x dB, reflected at 0. The signal is log x."""

    name = "gbm"
    options = ("initial_state",)

    def __init__(self, settings: ModelSettings, given: Collection[str]) -> None:
        super().__init__(_gbm_drift, _gbm_diffusion, _given_state, reflect=True, signal=_log_state)
        self.domains = {"drift": REAL, "volatility": SD, "initial_state": POSITIVE}
        self.preset = {"initial_state": 1.0 if settings.initial_state is None else settings.initial_state}

    def moves(self, compiler: Compiler) -> Moves:
        """Add the moments of log x, which is Brownian motion with a drift, for the extended smoother to follow.

        On the scale of x itself, a large fall is far from normal.
        """
        moves = super().moves(compiler)
        coefficients = compiler.compiled(_gbm_log_coefficients)

        def log_moments(clock: Clock, t: int, time: float, dt: float, x: Lanes1, change: Lanes1, noise: Lanes2) -> None:
            values = stack_lanes(2)
            coefficients(clock, t, time, x, clock.parameters, values)
            change[0] = values[0] * dt
            if len(noise):
                noise[0, 0] = values[1] * math.sqrt(dt)

        assert moves.linearisation
        linearisation = moves.linearisation._replace(log_moments=compiler.kernel(log_moments, "log_moments"))
        return moves._replace(linearisation=linearisation)


def _ou_drift(x: Lanes, rate: Lanes, mu: Lanes) -> Lanes:
    return rate * (mu - x)


def _ou_diffusion(sigma: Lanes) -> Lanes:
    return sigma


def _ou_stationary(rate: float, mu: float, sigma: float, rng: np.random.Generator) -> float:
    return mu + sigma / math.sqrt(2 * rate) * rng.standard_normal()


def _ou_stationary_log_density(x: Lanes, rate: Lanes, mu: Lanes, sigma: Lanes) -> Lanes:
    """The log density of N(mu, sigma² / (2 rate)), up to a term that is free of x."""
    return -rate * (x - mu) ** 2 / max(sigma * sigma, 1e-300)


class OrnsteinUhlenbeck(Diffusion):
    """dx = rate (mu − x) dt + sigma dB, from `initial_state` or else stationary. The signal is x."""

    options = ("initial_state",)

    def __init__(self, settings: ModelSettings, given: Collection[str]) -> None:
        stationary = settings.initial_state is None
        super().__init__(_ou_drift, _ou_diffusion, _ou_stationary if stationary else _given_state)
        self.name = "ou_stationary" if stationary else "ou"
        self.domains = {"rate": RATE, "mu": REAL, "sigma": SD}
        if settings.initial_state is not None:
            self.domains["initial_state"] = REAL
            self.preset = {"initial_state": settings.initial_state}

    def _start_density(self, compiler: Compiler) -> Kernel | None:
        if not self.takes_rng:
            return None
        log_density = compiler.returning(_ou_stationary_log_density, 1, "state")

        def start_density(clock: Clock, x: Lanes1, out: Lanes1) -> None:
            log_density(clock, 0, clock.times[0], x, clock.parameters, out)

        return compiler.kernel(start_density, "start_density")
