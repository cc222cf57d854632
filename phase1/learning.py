"""Learning the approximation: a pilot of exact estimates corrects Phase 1's target before any chain runs.

About each mode: estimate the likelihood at some points of the target, fit a patch, move to the corrected target, and
repeat until new estimates leave it as it is. If the first ones do, nothing is corrected. The method is exact for any
L_a that is fixed before the chain starts, so a poor fit costs only efficiency.

A coarse filter that is far off is also very noisy where the posterior really is, so there the fit replaces it. So it
does where the filter would need many particles, if only in a corner: the chain is then free, and the weights lose its
noise. And so it does where any L_a collapses in a part of the posterior.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from ismcmc.base.special import logsumexp
from ismcmc.inference.modes import Mode, nearest
from ismcmc.phase1.clouds import Cloud, cloud_about
from ismcmc.phase1.density import LogDensity
from ismcmc.phase1.learned import MOST_CROSSED, correct_rows, new_learned
from ismcmc.phase1.patches import Evidence, fit_patch

_GOOD = 0.85  # the efficiency at which a target needs no more correcting
_POWER = 0.9
_MOST_ROUNDS, _MOST_MOVES = 16, 3
_FIRST_PARTICLES = 32
_STRAY = 4.0  # a round whose points lie so far below an earlier one's has followed a false peak
_HOPELESS = 200.0  # a site whose points lie so far below another's is a flaw of L_a
_NEAR = 3.0  # sds between two sites that one patch serves better
_SCOUTING = np.outer([-1, 1], [2.2, 3, 4, 5.5, 8, 12]).ravel()  # sds from the mode, along each axis
_FAITHFUL = 0.3  # the range of log(L / L_a) about the mode within which no scouts are needed
_SCOUT_DEPTH = 10.0  # the weighting has to serve a scout that is less far down
_HIDDEN = 0.8  # how far log(L / L_a) at such a scout may lie above its values about the mode
_COLLAPSED = 12.0  # the same, where L_a is too ragged to be mended
_ERRATIC = 3.0  # between the logs of two estimates at one point
CHEAP = 2048  # particles that an estimate can afford; with fewer, scouts go only near, for a fit that stands alone
_BOTTOM = -1e12  # a log density below it has overflowed, and has no digits to fit
_HEADROOM = 1e4
_AUDIT_WIDTH, _FAR_SHARE = 2.5, 0.02
_NEGLIGIBLE = 25.0  # log mass below the heaviest mode's


class ExactPosterior(Protocol):
    most_particles: int

    def __call__(self, z: np.ndarray, particles: int) -> np.ndarray:
        """(2, point): the logs of two independent unbiased estimates of the density."""


class Lesson(NamedTuple):
    learned: dict[str, Any]
    modes: list[Mode]
    summit: np.ndarray  # the highest point seen
    probes: np.ndarray


class _Site:
    """The learning about one mode."""

    def __init__(
        self,
        mode: Mode,
        prior: LogDensity,
        approximate: LogDensity,
        exact: ExactPosterior,
        is_mine: Callable[[np.ndarray], np.ndarray],
        rng: np.random.Generator,
    ) -> None:
        self.mode, self._prior, self._approximate, self._exact = mode, prior, approximate, exact
        self._is_mine, self._rng, self.particles = is_mine, rng, _FIRST_PARTICLES
        self._count = min(16 * (len(mode.z) + 1), 400)
        self.alone = self.settled = self._strayed = self._unsure = self._hides = self.erratic = self.collapses = False
        self.shift = 0.0  # of the log mass, by the last round
        self.level = -np.inf  # the upper quartile of the best round so far
        self.patch: dict[str, Any] = {}
        self.probes = np.zeros((0, len(mode.z)))  # where the weighting has to work
        self.evidence: Evidence | None = None
        self._place: Any = None

    def _draw(self) -> None:
        self._cloud = cloud = cloud_about(self.mode, max(3 * self._count, 160), self._rng)
        self._log_prior, self._base = self._before_patch(cloud.z)

    def _before_patch(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log prior, and what the patch is added to. Both are −∞ at another mode's points."""
        log_prior = np.where(self._is_mine(z), self._prior(z), -np.inf)
        base = log_prior.copy()
        if not self.alone:
            base[base > -np.inf] = self._approximate(z[base > -np.inf])
        return log_prior, base

    def _scouts(self) -> tuple[np.ndarray, np.ndarray]:
        """Points far out, where L_a may hide a plateau or a long tail, and their base."""
        (z, factor, _), size = self.mode, len(self.mode.z)
        is_dear = self._exact.most_particles < CHEAP
        if (is_dear and not (self.alone and self.patch)) or size > MOST_CROSSED:
            return np.zeros((0, size)), np.zeros(0)
        reaches = _SCOUTING[np.abs(_SCOUTING) <= 4] if is_dear else _SCOUTING
        covariance = np.einsum("ik,jk->ij", factor, factor)
        steps = reaches[:, None, None] * self._rng.uniform(0.85, 1.15, (len(reaches), size, 1))
        points = (z + steps * covariance / np.sqrt(np.diag(covariance))[:, None]).reshape(-1, size)
        log_prior, base = self._before_patch(points)
        return points[log_prior > -np.inf], base[log_prior > -np.inf]

    def heights(self) -> np.ndarray:
        """The target as it now stands, over the cloud."""
        return self._patched(self._cloud.z, self._log_prior, self._base) if self.patch else self._base

    def _patched(self, z: np.ndarray, log_prior: np.ndarray, base: np.ndarray) -> np.ndarray:
        values = base - np.where(log_prior > -np.inf, log_prior, 0)
        assert self.evidence is not None
        # The fit may rise above all that the pilot has seen: that is how it finds the way.
        learned = new_learned(len(self.mode.z), self.alone, 1, self.evidence.exact.max() + _HEADROOM, [self.patch])
        correct_rows(learned, z, log_prior, values)
        return values + log_prior

    def _loses_false_peak(self) -> bool:
        """Between the scouts a fit can rise where no cloud goes. Estimates there pull it down, or bear it out."""
        mode = self.final_mode()
        wide = cloud_about(mode._replace(factor=_AUDIT_WIDTH * mode.factor), 8000 if self.alone else 600, self._rng)
        log_prior, base = self._before_patch(wide.z)
        heights = self._patched(wide.z, log_prior, base)
        distances = np.linalg.norm(np.linalg.solve(mode.factor, (wide.z - mode.z).T), axis=0)
        far = np.where(distances > len(mode.z) ** 0.5 + 3, heights, -np.inf)
        if logsumexp(far - wide.log_proposal) - np.log(len(far)) < mode.log_mass + np.log(_FAR_SHARE):
            return False
        rows = wide.spread_out(far, self._count // 4, self._rng)
        exact = self._estimates(wide.z[rows])[1]
        self._add(Evidence(wide.z[rows], exact, np.ones(len(rows)), np.maximum(base[rows], _BOTTOM)))
        self.refit()
        return bool(np.median(heights[rows] - exact) > 2)

    def final_mode(self) -> Mode:
        return self._cloud.moments(self.heights(), self.mode)[0]

    @property
    def log_mass(self) -> float:
        return self.final_mode().log_mass

    @property
    def summit(self) -> np.ndarray:
        return self._cloud.z[self.heights().argmax()]

    @property
    def edges(self) -> np.ndarray:
        return self._cloud.edges(self.heights())

    def _follow(self) -> None:
        """Move to the target as it now stands, setting out from the last place where the posterior was seen high."""
        self.mode, self._cloud, self._log_prior, self._base = (
            self._place if self._strayed and self._place else self._here
        )
        self._place = self._here
        for _ in range(_MOST_MOVES):
            before = self._here
            self.mode, covered = self._cloud.moments(self.heights(), self.mode)
            self._draw()
            if not np.isfinite(self._base).any():
                self.mode, self._cloud, self._log_prior, self._base = before
            if covered:
                break

    @property
    def _here(self) -> tuple[Mode, Cloud, np.ndarray, np.ndarray]:
        return self.mode, self._cloud, self._log_prior, self._base

    def refit(self) -> None:
        assert self.evidence is not None
        self.patch = fit_patch(self.evidence, self.mode.factor, self.alone)

    def _estimates(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The logs of two at each point, and of their mean."""
        pair = self._exact(z, self.particles)
        pair[pair < _BOTTOM] = -np.inf
        return pair, np.logaddexp(*pair) - np.log(2)

    def _measure(self, rows: np.ndarray, expected: np.ndarray) -> float:
        """Add exact estimates at these points, and take more particles next time if need be. Returns their noise."""
        z, base = self._cloud.z[rows], self._base[rows]
        pair, exact = self._estimates(z)
        high = exact >= np.median(exact)
        with np.errstate(all="ignore"):
            noise = float(np.mean(np.fmin((pair[0] - pair[1])[high] ** 2, 100))) / 2
            surprise = np.nan_to_num(np.var((exact - expected)[high]))
        if noise > max(1.5, surprise / 8):  # while the target is far off, rough estimates show the way
            self.particles = min(int(self.particles * min(noise, 4)), self._exact.most_particles)
        with np.errstate(invalid="ignore"):
            self.erratic |= bool((np.ptp(pair, axis=0) > _ERRATIC)[exact > exact.max() - _SCOUT_DEPTH].any())
        level = float(np.quantile(exact, 0.75, method="lower"))
        self._strayed, self.level = level < self.level - _STRAY, max(self.level, level)
        # The log of a noisy estimate is too low by half its variance.
        variance, self.probes = noise / 2 + noise**2 / 4, z[:16]
        self._add(Evidence(z, exact, np.full(len(z), variance), np.maximum(base, _BOTTOM)))
        if self.patch or not (exact > -np.inf).all() or np.ptp(exact - base) > _FAITHFUL:
            usual, (z, base) = np.median((exact - base)[high]), self._scouts()
            far = self._estimates(z)[1]
            self._add(Evidence(z, far, np.full(len(z), variance), np.maximum(base, _BOTTOM)))
            matters = far > exact.max() - _SCOUT_DEPTH
            self.probes = np.vstack([self.probes, z[matters]])
            with np.errstate(invalid="ignore"):
                hidden = (far[matters] - base[matters]).max(initial=-np.inf) - usual
            self._hides = bool(hidden > _HIDDEN + 2 * variance**0.5)
            self.collapses |= bool(hidden > _COLLAPSED and not self.alone)
        return noise

    def _add(self, new: Evidence) -> None:
        self.evidence = self.evidence.joined(new) if self.evidence else new

    def overlaps(self, other: "_Site") -> bool:
        one, two = self.final_mode(), other.final_mode()
        gap, spread = one.z - two.z, one.factor @ one.factor.T + two.factor @ two.factor.T
        return bool(gap @ np.linalg.solve(spread, gap) < _NEAR**2)

    def absorb(self, other: "_Site") -> None:
        assert other.evidence is not None
        self._add(other.evidence)
        self.settled = False
        self.refit()

    def settle(self) -> None:
        for _ in range(_MOST_ROUNDS):
            if not self.settled:
                self.look()
                self.settled = self.settled and not self._loses_false_peak()

    def look(self) -> None:
        """One round of the pilot."""
        self._follow() if self.patch else self._draw()
        before = self.heights()
        if not len(rows := self._cloud.spread_out(before, self._count, self._rng)):
            return
        can_grow, noise = self.particles < self._exact.most_particles, self._measure(rows, before[rows])
        if self.evidence and np.isfinite(self.evidence.exact).sum() > len(self.mode.z) + 3:
            self.refit()
            self.shift = self.log_mass - self._cloud.moments(before, self.mode)[0].log_mass
            after = self.heights()  # the square roots weigh the tails, where a mean may lie
            good = min(self._cloud.efficiency(before / n, after / n) for n in (1, 2)) > _GOOD and not self._strayed
            self._unsure = good and noise > 3 and can_grow
            self.settled = good and not self._unsure

    def first_look(self) -> None:
        """Judge the approximation as it is, again with more particles while their noise could hide a fault."""
        for _ in range(4):
            self.patch = {}
            self.look()
            if self.patch and not self._unsure:
                break
        self.settled &= not self._hides


def _heavy(sites: list[_Site]) -> list[_Site]:
    """Those that may matter, the heaviest first."""
    sites = [site for site in sites if site.level >= max(other.level for other in sites) - _HOPELESS]
    masses = [site.log_mass for site in sites]
    order = np.argsort(masses)[::-1]
    return [sites[i] for i in order if masses[i] > max(masses) - _NEGLIGIBLE / (1 + sites[i].settled)]


def learn(
    modes: list[Mode],
    prior: LogDensity,
    approximate: LogDensity,
    exact: ExactPosterior,
    noisy: bool,
    may_drop: bool,
    rng: np.random.Generator,
) -> Lesson | None:
    """None where L_a is good as it is, or the exact estimates are all 0. With `may_drop`, a dear filter is not good."""

    def site_for(mode: Mode) -> _Site:
        def is_mine(z: np.ndarray) -> np.ndarray:
            return nearest([other.mode for other in sites], z) == sites.index(site)

        site = _Site(mode, prior, approximate, exact, is_mine, rng)
        return site

    sites = [site_for(mode) for mode in modes]
    leader = sites[0]
    for site in sites:
        site.first_look()
    sites = _heavy([site for site in sites if site.patch])
    good = leader in sites and all(s.settled for s in sites) and np.ptp([s.shift for s in sites]) < 0.7
    if not sites or (good and not (may_drop and (leader.erratic or leader.particles > 2 * _FIRST_PARTICLES))):
        return None
    if not noisy:
        for site in sites:
            site.settle()
    if alone := noisy or any(site.collapses for site in sites):
        for site in sites:
            site.alone, site.settled = True, False
            site.refit()
            site.settle()
    sites = _heavy(sites)
    while pair := next(((a, b) for a, b in itertools.combinations(sites, 2) if a.overlaps(b)), None):
        sites.remove(pair[1])
        pair[0].absorb(pair[1])
        pair[0].settle()
    sites = _heavy(sites)
    top = float(max(site.heights().max() for site in sites))
    # A fit that stands alone has dips in its tails. Widening it so far costs a tenth of the sample.
    power = float(np.clip(1 - 0.5 / len(sites[0].summit) ** 0.5, 0.75, _POWER)) if alone else _POWER
    learned = {"alone": alone, "power": power, "top": top, "patches": [site.patch for site in sites]}
    found = [site.final_mode() for site in sites]
    return Lesson(learned, found, sites[0].summit, np.vstack([sites[0].edges, *(site.probes for site in sites)]))
