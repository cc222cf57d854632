"""A start from an earlier run of the same model, where the new data have left its posterior much as it was.

An importance sample from the earlier chains' mixture moves the modes and the proposal. Exact estimates then try the
approximation, with what was learned, and a search looks for new modes. If any objects, the caller starts afresh.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ismcmc.base.special import logsumexp
from ismcmc.base.tasks import Pool
from ismcmc.inference.modes import Mode, nearest, stored_modes
from ismcmc.inference.protocol import Inference, UnfitError
from ismcmc.kernels.random import root_key
from ismcmc.phase1.clouds import Cloud, resampled
from ismcmc.phase1.learning import ExactPosterior
from ismcmc.phase1.pooling import cover, reaches
from ismcmc.phase1.proposals import mixture_draws
from ismcmc.phase1.start import Start, modes_as_it_is, theta_at
from ismcmc.phase1.target import ChainPlan, log_target

_LOST, _GOOD = 0.1, 0.6  # efficiencies of the earlier proposal
_FAITHFUL, _FAITHFUL_LEARNED = 0.6, 0.35  # those of the chain's target, which is wide on purpose once it is learned
_EXACT_POINTS, _HISTORY, _HEADROOM = 64, 4096, 1e4
_NEAR, _NEGLIGIBLE = 25.0, 9.0  # a squared distance in sds, and a log mass below the heaviest mode's


class StaleError(Exception):
    """The earlier run is no guide. Its text says why."""


class Earlier(NamedTuple):
    start: Start
    history: np.ndarray  # of z, from its chains
    proposal: dict[str, Any]  # that they ended with
    particles: int  # of its weighting


def _anchored(inference: Inference, start: Start) -> Inference:
    modes, probes = (
        theta_at(inference, np.array([mode.z for mode in stored_modes(vars(start))])),
        np.array(start.probes),
    )
    try:
        if not inference.sturdier(modes, probes):
            return inference.anchored(modes, probes)
    except UnfitError:
        pass
    raise StaleError("the new data need another form of the approximation")


def _cloud(plan: ChainPlan, mixture: dict[str, Any], count: int, pool: Pool | None) -> tuple[Cloud, np.ndarray]:
    """With the log target at its points."""
    cloud = Cloud(*mixture_draws(mixture, count, key := root_key(plan.seed, "reuse", count)))
    heights = log_target(plan, cloud.z, key, pool)
    return cloud._replace(z=np.where(heights[:, None] > -np.inf, cloud.z, plan.start.z)), heights


def _efficiency(cloud: Cloud, heights: np.ndarray) -> float:
    return float(1 / (cloud.weights(heights) ** 2).sum() / len(heights)) if (heights > -np.inf).any() else 0.0


def _moved(modes: list[Mode], cloud: Cloud, heights: np.ndarray) -> list[Mode]:
    owners = nearest(modes, cloud.z)
    own = [np.where(owners == index, heights, -np.inf) for index in range(len(modes))]
    moved = [cloud.moments(part, mode)[0] for part, mode in zip(own, modes, strict=True) if (part > -np.inf).any()]
    return sorted(moved, key=lambda mode: -mode.log_mass)


def _exact_gain(exact: ExactPosterior, z: np.ndarray, heights: np.ndarray, earlier: Earlier) -> float:
    """The log of the exact posterior's mass over the target's. The points are from the target."""
    logs = exact(z, min(earlier.particles, exact.most_particles)) - heights
    mean = logsumexp(logs) - math.log(logs.size)
    # The product of two independent estimates has the square's mean, without their noise.
    square = logsumexp(logs.sum(axis=0)) - math.log(len(z))
    if not 2 * mean - square > math.log(_FAITHFUL_LEARNED if earlier.start.learned["patches"] else _FAITHFUL):
        raise StaleError("its approximation does not fit the new data")
    return float(mean)


def _searched(
    inference: Inference, old: Start, mixture: dict[str, Any], top: Mode, seed: int, pool: Pool | None
) -> list[Mode]:
    """The modes of L_a. A new one can grow by a little with each row, and no importance sample would see it."""
    before = stored_modes({"z": old.z, "modes": old.unlearned or old.modes})
    found = modes_as_it_is(inference, seed, pool, before[0].z if old.unlearned else top.z)

    def is_known(mode: Mode) -> bool:
        gaps = (min(a.squared_distances(b.z[None])[0] for a, b in ((mode, known), (known, mode))) for known in before)
        return reaches(mixture, mode) or bool(old.unlearned and min(gaps) < len(mode.z) + _NEAR)

    if not (found and all(is_known(mode) for mode in found if mode.log_mass > found[0].log_mass - _NEGLIGIBLE)):
        raise StaleError("the posterior has moved too far, or has a new mode")
    return found


def reused_start(
    inference: Inference,
    earlier: Earlier,
    seed: int,
    pilot: Callable[[Inference], ExactPosterior] | None,
    pool: Pool | None,
) -> tuple[Start, Inference]:
    """As `find_start`. The inference has the earlier anchor, but for its starts."""
    old, modes, learned = earlier.start, stored_modes(vars(earlier.start)), earlier.start.learned
    inference, count = _anchored(inference, old), max(256, 80 * len(old.z))
    # New rows shift the whole log posterior, and so the cap that guards a learned correction.
    uncapped = learned if learned["alone"] else learned | {"power": 1.0, "top": learned["top"] + _HEADROOM}
    plan = ChainPlan(inference, dataclasses.replace(old, learned=uncapped, log_inflation=None), seed, None, None)
    mixture = cover(earlier.history, modes)
    cloud, heights = _cloud(plan, mixture, count, pool)
    if _efficiency(cloud, heights) < _LOST:
        raise StaleError("the posterior has moved too far")
    if _efficiency(cloud, heights) < _GOOD:
        mixture = cover(cloud.z[resampled(cloud.weights(heights), _HISTORY)], modes)
        cloud, heights = _cloud(plan, mixture, 3 * count, pool)
        mixture = cover(cloud.z[resampled(cloud.weights(heights), _HISTORY)], modes)
    moved, gain = _moved(modes, cloud, heights), 0.0
    if pilot:
        rows = resampled(cloud.weights(heights), _EXACT_POINTS // (1 if learned["patches"] else 2))
        gain = _exact_gain(pilot(inference), cloud.z[rows], heights[rows], earlier) * learned["alone"]
    moved = [mode._replace(log_mass=mode.log_mass + gain) for mode in moved]
    found = _searched(inference, old, mixture, moved[0], seed, pool)

    summit = cloud.z[heights.argmax()] if len(moved) > 1 or not inference.is_noisy else moved[0].z
    mode = theta_at(inference, summit[None])[0].tolist()
    keeps_jumping = bool(earlier.proposal.get("weights"))
    start = dataclasses.replace(
        old,
        mode=mode,
        z=summit.tolist(),
        factor=moved[0].factor.tolist(),
        modes=[mode.record() for mode in moved],
        unlearned=[mode.record() for mode in found] if old.unlearned else [],
        probes=[mode, *old.probes[1:]],
        learned=learned | ({"top": float(heights.max())} if learned["patches"] and not learned["alone"] else {}),
        log_inflation=old.log_inflation and old.log_inflation + moved[0].log_mass - modes[0].log_mass,
        proposal=mixture | {"walks": earlier.proposal.get("walks", 1), "adapts": False} if keeps_jumping else {},
    )
    return start, inference
