"""All that is settled before a chain's first step. The store keeps it, so a resumed run does not search again."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.base.tasks import Pool
from ismcmc.inference.evaluation import Evaluator, Recipe
from ismcmc.inference.modes import Mode
from ismcmc.inference.pilot import tune_chain
from ismcmc.inference.protocol import Inference, UnfitError
from ismcmc.kernels.random import root_key
from ismcmc.kernels.special import HALF_LOG_2PI
from ismcmc.phase1.climbing import Climber, Surface, heights_at, remembering
from ismcmc.phase1.clouds import cloud_about
from ismcmc.phase1.learned import MOST_CROSSED, NOTHING_LEARNED
from ismcmc.phase1.learning import CHEAP, ExactPosterior, learn
from ismcmc.phase1.scale import constrained, new_scale
from ismcmc.phase1.search import Found, find_modes

DEFAULT_INFLATION = 0.001
_SEARCH_PARTICLES = 256
_MOST_ZEROS = 0.03
_LIGHTEST = 12.0  # the log mass, below the heaviest mode's, down to which the chains jump to a mode
_PROBES, _OUTSKIRTS = 16, 40
_SIDESTEPS, _SIDESTEP_WORK = (-3, -1.5, 1.5, 3), 2e5  # short series, which are also the ones with plateaus


@dataclass(frozen=True)
class Start:
    """The fields with defaults are absent from format 1."""

    mode: list[float]  # of the free parameters
    z: list[float]  # the same on the unconstrained scale
    factor: list[list[float]]  # the Cholesky factor of the covariance there
    log_inflation: float | None  # log ε
    particles: int  # of a pseudo-marginal approximation
    noise_sd: float | None  # of its log
    modes: list[dict[str, Any]] = field(default_factory=list)
    probes: list[list[float]] = field(default_factory=list)  # values of θ from all over the posterior
    learned: dict[str, Any] = field(default_factory=NOTHING_LEARNED.copy)
    outskirts: list[list[float]] = field(default_factory=list)  # each is a parameter's index, a value and its mass
    unlearned: list[dict[str, Any]] = field(default_factory=list)  # the modes before a learned correction
    proposal: dict[str, Any] = field(default_factory=dict)  # from an earlier run; burn-in then fits none


def theta_at(inference: Inference, z: np.ndarray) -> np.ndarray:
    return constrained(new_scale(inference.model.parameters), z)[0]


def _surface(evaluator: Evaluator, key: int, searching: bool) -> Surface:
    """While `searching`, a filter always has the same noise, so that the surface is a function."""
    model, given = evaluator.inference.model, evaluator.inference.settings.particles
    particles = max(given, _SEARCH_PARTICLES) if isinstance(given, int) else _SEARCH_PARTICLES
    scale, recipe = new_scale(model.parameters), Recipe(particles, searching=searching)

    def log_posterior(z: np.ndarray) -> np.ndarray:
        theta, heights = constrained(scale, z)
        possible = np.isfinite(heights)
        heights[possible] += evaluator(recipe, theta[possible], key)
        return np.where(possible, heights, -np.inf)

    return log_posterior


def _probes(surface: Surface, modes: list[Mode], rng: np.random.Generator) -> np.ndarray:
    rows = [np.array([mode.z for mode in modes])]
    for mode in modes if len(modes[0].z) else []:
        cloud = cloud_about(mode, 6 * _PROBES, rng)
        rows.append(cloud.z[cloud.spread_out(surface(cloud.z), _PROBES, rng)])
    return np.vstack(rows)


def _crests(guide: Surface, points: np.ndarray, aside: np.ndarray) -> np.ndarray:
    """Where a few steps uphill take each point. The steps are the rows of `aside`, whose first is no step."""
    points, moving = points.copy(), np.arange(len(points))
    for _ in range(3):
        best = heights_at(guide, points[moving, None] + aside).argmax(axis=1)
        points[moving] += aside[best]
        if not len(moving := moving[best > 0]):
            break
    return points


@np.errstate(over="ignore", invalid="ignore")  # under a prior that reaches the end of floating point
def _outskirts(
    inference: Inference, surface: Surface, mode: Mode, guide: Surface | None, rng: np.random.Generator
) -> list[list[float]]:
    """Along each axis, to beyond the prior's draws: places that a chain seldom sees, and that could move a mean.

    A plateau may lie beside the axis, so each point also climbs a cheap `guide` along the others.
    """
    parameters, found = inference.model.parameters, []
    draws, top = parameters.unconstrained(parameters.draw(rng, 256)), surface(mode.z[None])[0]
    for axis, sd in enumerate(sds := np.linalg.norm(mode.factor, axis=1)):
        ends = np.append(draws[np.isfinite(draws[:, axis]), axis], mode.z[axis])
        points = np.tile(mode.z, (_OUTSKIRTS, 1))
        low, high = 1.5 * np.sort(ends)[[0, -1]] - 0.5 * np.median(ends)
        points[:, axis], step = np.linspace(low, high, _OUTSKIRTS, retstep=True)
        aside = np.vstack([0 * sds, *(step * np.delete(np.diag(sds), axis, 0) for step in _SIDESTEPS)])
        tried = [points, _crests(guide, points, aside)] if guide and len(sds) > 1 else [points]
        depths = top - heights_at(surface, np.stack(tried)).max(axis=0)
        is_far = np.abs(points[:, axis] - mode.z[axis]) > 4 * sd  # nearer, one step of the grid spans a normal tail
        for theta, depth in zip(theta_at(inference, points)[is_far, axis], depths[is_far], strict=True):
            if 5 < depth < 40:
                found.append([axis, float(theta), math.exp(-depth - HALF_LOG_2PI) * min(step / sd, 3)])
    return found


def _lighter_modes(inference: Inference, modes: list[Mode]) -> list[list[float]]:
    """As outskirts: one with a thousandth of the mass may get no visit, and yet move a mean."""
    return [
        [axis, float(value), math.exp(mode.log_mass - modes[0].log_mass)]
        for mode in modes[1:]
        for axis, value in enumerate(theta_at(inference, mode.z[None])[0])
    ]


def weighty(modes: list[Mode]) -> list[Mode]:
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass - _LIGHTEST]


def _climbed(
    inference: Inference, seed: int, pool: Pool | None, hint: np.ndarray | None = None
) -> tuple[Found, Surface, np.random.Generator]:
    key, evaluator = root_key(seed, "search"), Evaluator(inference, pool)
    afresh = _surface(evaluator, key, searching=False) if inference.is_noisy else None
    climber = Climber(remembering(_surface(evaluator, key, searching=True)), afresh)
    rng = np.random.default_rng(key % 2**64)
    work = inference.approximation_work(_SEARCH_PARTICLES)
    return find_modes(climber, inference.model.parameters, work, rng, hint), climber.surface, rng


def modes_as_it_is(inference: Inference, seed: int, pool: Pool | None, hint: np.ndarray) -> list[Mode]:
    """Also the light ones. The inference is not changed, and so neither is what θ holds."""
    return _climbed(inference, seed, pool, hint)[0].modes


def _search(inference: Inference, seed: int, pool: Pool | None) -> tuple[Inference, Found, np.ndarray]:
    """The modes and some probes about them, by an inference that is sound at all that the search has met."""
    found, surface, rng = _climbed(inference, seed, pool)
    probes = np.array([mode.z for mode in found.modes[:1]]).reshape(len(found.modes[:1]), found.ends.shape[1])
    if found.modes and (inference.has_gaussian_states or inference.fewest_particles):
        probes = _probes(surface, weighty(found.modes), rng)
    if sturdier := inference.sturdier(theta_at(inference, found.ends), theta_at(inference, probes)):
        return _search(sturdier, seed, pool)
    if not found.modes:
        if inference.has_fallback:
            raise UnfitError("it is 0 or not a number at every value of the parameters that was tried")
        raise InputError(
            "The approximate likelihood is 0 or not a number at every value of the parameters that was tried. "
            "Check that the model can produce these data; with a particle filter in Phase 1, every particle "
            "died, so raise phase1.particles."
        )
    return inference, found, probes


def heaviest_mode(inference: Inference, seed: int, pool: Pool | None = None) -> tuple[Inference, Mode]:
    """Under L_a as it is."""
    inference, found, _ = _search(inference.reduced(), seed, pool)
    return inference, found.modes[0]


def _with_particles(start: Start, inference: Inference, seed: int, pool: Pool | None) -> Start:
    settings, pilot = inference.settings, tune_chain(inference, np.array(start.probes), seed, pool)
    if pilot.zero_share > _MOST_ZEROS and settings.sampler != "pm" and not settings.inflation:
        raise InputError(
            f"Near the posterior mode, {pilot.zero_share:.0%} of Phase 1's likelihood estimates are 0, with "
            f"{pilot.particles} particles. A chain that rejects them cannot be corrected (the paper's condition "
            "C4). Raise phase1.particles, or set phase1.inflation, at least to that share."
        )
    return dataclasses.replace(start, particles=pilot.particles, noise_sd=pilot.sd)


def find_start(
    inference: Inference,
    seed: int,
    pilot: Callable[[Inference], ExactPosterior] | None = None,
    pool: Pool | None = None,
) -> tuple[Start, Inference]:
    """The start, and the inference anchored there. With a `pilot`, a poor approximation is corrected."""
    inference, (modes, _), probes = _search(inference.reduced(), seed, pool)
    settings, summit, learned = inference.settings, modes[0].z, NOTHING_LEARNED
    tops = np.array([mode.z for mode in modes])
    inference = inference.anchored(theta_at(inference, tops), theta_at(inference, probes))
    evaluator, unlearned = Evaluator(inference, pool), [mode.record() for mode in modes]
    surface: Surface | None = _surface(evaluator, root_key(seed, "outskirts"), searching=False)
    if pilot and len(summit):
        key, scale = root_key(seed, "learning"), new_scale(inference.model.parameters)
        surfaces = lambda z: constrained(scale, z)[1], _surface(evaluator, key, searching=False)
        noisy, rng = inference.is_noisy, np.random.default_rng(key % 2**64)
        exact = pilot(inference)
        if lesson := learn(modes, *surfaces, exact, noisy, noisy and settings.particles == "auto", rng):
            learned, modes, summit, probes = lesson
            surface = (lambda z: np.logaddexp(*exact(z, 128))) if exact.most_particles >= CHEAP else None

    mode, records = theta_at(inference, summit[None])[0].tolist(), [mode.record() for mode in weighty(modes)]
    start = Start(mode, summit.tolist(), modes[0].factor.tolist(), None, 0, None, records, [], learned)
    start = dataclasses.replace(start, probes=[mode, *theta_at(inference, probes).tolist()])
    start = dataclasses.replace(start, unlearned=unlearned if learned["patches"] else [])
    if surface and 0 < len(summit) <= MOST_CROSSED:
        is_cheap = not inference.is_noisy and len(summit) ** 2 * inference.approximation_work() < _SIDESTEP_WORK
        guide = _surface(evaluator, 0, searching=False) if is_cheap else None
        outskirts = _outskirts(inference, surface, modes[0]._replace(z=summit), guide, np.random.default_rng(0))
        start = dataclasses.replace(start, outskirts=outskirts + _lighter_modes(inference, weighty(modes)))
    filters = inference.is_noisy and not learned["alone"]
    if filters:
        start = _with_particles(start, inference, seed, pool)
    inflation = settings.inflation
    if inflation is None and settings.sampler != "pm" and filters and inference.may_vanish:
        inflation = DEFAULT_INFLATION
    if inflation:
        start = dataclasses.replace(start, log_inflation=math.log(inflation) + _log_mass(modes[0], inference))
    return start, inference


def _log_mass(mode: Mode, inference: Inference) -> float:
    """Of the tempered target, roughly."""
    power, size = inference.settings.tempering, len(mode.z)
    log_prior = constrained(new_scale(inference.model.parameters), mode.z[None])[1][0]
    log_volume = log_prior + size * HALF_LOG_2PI + np.log(np.diag(mode.factor)).sum()
    return float(power * (mode.log_mass - log_volume) + log_volume - size / 2 * math.log(power))
