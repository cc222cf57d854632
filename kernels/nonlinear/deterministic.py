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
    """The context of the estimator: the dynamics, and their solutions for eight values of θ."""

    dynamics: Dynamics
    level: int
    refinements: int  # how often the steps may be halved, until the likelihood converges
    x: Lanes1  # (component,): the latent state as it moves
    path: Lanes2  # (time, component)
    log_likelihood: Lanes1  # (1,)
    trajectory: Trajectory


def deterministic_estimator(dynamics: Dynamics, theta: np.ndarray, level: int, refinements: int = 0) -> Estimator:
    """The likelihood on a mesh of this `level`, or of up to so many levels more. It uses no particles."""
    rows = len(dynamics.clock.data.y)
    size = dynamics.dimension

    trajectory = new_trajectory(rows, size, size)
    solution = Solution(
        dynamics,
        level,
        refinements,
        x=lanes_array(size),
        path=lanes_array(rows, size),
        log_likelihood=lanes_array(1),
        trajectory=trajectory,
    )
    return Estimator(solution, _solve, _look_up, _trace, trajectory, new_faults(), theta_lanes(theta))


@helper
def _follow(solution: Solution, theta: Lanes1, level: int, wanted: Lanes) -> Lanes:
    """Solve on a mesh of this `level`, and return the log likelihoods. Only the `wanted` lanes keep their paths."""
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
    """Refine each lane's mesh until two levels in a row nearly agree on the log likelihood.

    A stiff equation explodes on a coarse mesh. Without refining, L_a would be 0 there, and the chain would miss that θ.
    """
    unconverged = spread(0.0) == 0.0  # true in every lane
    value = spread(math.nan)
    for extra in range(solution.refinements + 1):
        finer = where(unconverged, _follow(solution, theta, solution.level + extra, unconverged), value)
        unconverged = unconverged & ~(abs(finer - value) < 0.05 + 1e-3 * abs(value))
        value = finer
        if not any_lane(unconverged):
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
            out.mean[t, i] = solution.path[t, i, lane]
            out.final[i] = out.mean[t, i]  # the last row's value remains
    copy(flat(out.mean), flat(out.path))
