"""Ordinary differential equations on a mesh, by the classical Runge-Kutta method."""

from collections.abc import Callable
from typing import Any

from ismcmc.compiler.views import Lanes2, stack_lanes, window
from ismcmc.kernels.nonlinear.bootstrap import Clock, mesh_of


def runge_kutta(initial: Any, drift: Any, size: int, counters: int = 0) -> Callable:
    """Return a `Dynamics.move` that solves dx/dt = drift up to row t, by fourth-order Runge-Kutta steps.

    `initial` and `drift` are glue, as `simulated.Compiler.compiled` makes it, and `drift` takes dt. Of the `size`
    states, the last `counters` begin again from 0 at each row.
    """

    def move(clock: Clock, t: int, x: Lanes2, coupled: bool) -> None:
        steps, dt = mesh_of(clock, t)
        stage = stack_lanes(size)
        slope = stack_lanes(size)
        mean_slope = stack_lanes(size)
        for row in range(len(x)):
            state = window(x[row], 0, (size,))
            if t == 0:
                initial(clock, t, clock.times[0], state, clock.parameters, state)
            for i in range(size - counters, size):
                state[i] = 0.0
            for step in range(steps):
                for i in range(size):
                    slope[i] = 0.0
                    mean_slope[i] = 0.0
                # Each of the four stages follows the previous slope for a fraction of the step.
                for fraction, weight in ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
                    for i in range(size):
                        stage[i] = state[i] + fraction * dt * slope[i]
                    drift(clock, t, clock.times[t] + (step + fraction) * dt, dt, stage, clock.parameters, slope)
                    for i in range(size):
                        mean_slope[i] += weight * slope[i]
                for i in range(size):
                    state[i] += dt * mean_slope[i]

    return move
