"""The likelihood of dynamics with no noise: one path for each θ, eight θ at a time."""

import math

import numpy as np

from ismcmc.compiler.decorators import helper, kernel
from ismcmc.compiler.lanes import Lanes, any_lane, spread, where
from ismcmc.compiler.structs import Struct, call
from ismcmc.compiler.views import Lanes1, Lanes2, flat, lanes_array, window
from ismcmc.kernels.arrays import copy
from ismcmc.kernels.estimator import Estimator, Trajectory, new_faults, new_trajectory, theta_lanes
from ismcmc.kernels.nonlinear.bootstrap import Dynamics, set_clock
from ismcmc.kernels.observations import normaliser


class Solution(Struct):
    dynamics: Dynamics
    level: int
    refinements: int  # how often the mesh may be halved, until the likelihood stays as it is
    x: Lanes1
    path: Lanes2
    log_likelihood: Lanes1  # (1,)
    trajectory: Trajectory


def deterministic_estimator(dynamics: Dynamics, theta: np.ndarray, level: int, refinements: int = 0) -> Estimator:
    rows = len(dynamics.clock.data.y)
    size = dynamics.dimension
    spaces = (lanes_array(size), lanes_array(rows, size), lanes_array(1))
    trajectory = new_trajectory(rows, size, size)
    solution = Solution(dynamics, level, refinements, *spaces, trajectory)
    return Estimator(solution, _solve, _look_up, _trace, trajectory, new_faults(), theta_lanes(theta))


@helper
def _follow(solution: Solution, theta: Lanes1, level: int, wanted: Lanes) -> Lanes:
    dynamics = solution.dynamics
    x = solution.x
    set_clock(dynamics.clock, theta, None, level)
    total = normaliser(dynamics.clock.data)
    for i in range(len(x)):
        x[i] = spread(0.0)
    for t in range(len(solution.path)):
        call(dynamics.move, dynamics.clock, t, window(x, 0, (1, len(x))), False)
        total += call(dynamics.potential, dynamics.clock, t, x)
        for i in range(len(x)):
            solution.path[t, i] = where(wanted, x[i], solution.path[t, i])
    return total


@kernel
def _solve(solution: Solution, theta: Lanes1) -> None:
    """A stiff equation explodes on a coarse mesh, which would hide its θ from the chain."""
    unsure = spread(0.0) == 0.0
    value = spread(math.nan)
    for extra in range(solution.refinements + 1):
        finer = where(unsure, _follow(solution, theta, solution.level + extra, unsure), value)
        unsure = unsure & ~(abs(finer - value) < 0.05 + 1e-3 * abs(value))
        value = finer
        if not any_lane(unsure):
            break
    solution.log_likelihood[0] = value


@kernel
def _look_up(solution: Solution, lane: int, particles: int, key: int) -> float:
    return solution.log_likelihood[0, lane]


@kernel
def _trace(solution: Solution, lane: int) -> None:
    out = solution.trajectory
    for t in range(len(out.mean)):
        for i in range(out.mean.shape[1]):
            out.final[i] = out.mean[t, i] = solution.path[t, i, lane]
    copy(flat(out.mean), flat(out.path))
