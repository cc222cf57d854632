"""Ordinary differential equations on a mesh, by the classical Runge-Kutta method."""

from collections.abc import Callable
from typing import Any

from ismcmc.compiler.views import Lanes2, stack_lanes, window
from ismcmc.kernels.nonlinear.bootstrap import Clock, mesh_of


def runge_kutta(initial: Any, drift: Any, size: int, counters: int = 0) -> Callable:
    """A `Dynamics.move`. The last states are counters, and `drift` is glue for a step."""

    def move(clock: Clock, t: int, x: Lanes2, coupled: bool) -> None:
        steps, dt = mesh_of(clock, t)
        trial = stack_lanes(size)
        slope = stack_lanes(size)
        total = stack_lanes(size)
        for row in range(len(x)):
            state = window(x[row], 0, (size,))
            if t == 0:
                initial(clock, t, clock.times[0], state, clock.parameters, state)
            for i in range(size - counters, size):
                state[i] = 0.0
            for step in range(steps):
                for i in range(size):
                    slope[i] = total[i] = 0.0
                for reach, share in ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
                    for i in range(size):
                        trial[i] = state[i] + reach * dt * slope[i]
                    drift(clock, t, clock.times[t] + (step + reach) * dt, dt, trial, clock.parameters, slope)
                    for i in range(size):
                        total[i] += share * slope[i]
                for i in range(size):
                    state[i] += dt * total[i]

    return move
