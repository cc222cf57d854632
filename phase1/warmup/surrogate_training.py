"""Learning the surrogate before a chain starts. docs/surrogate.md has the method.

Each pass estimates the exact likelihood at points from all over the present target, and so tests that target. Then the
surrogate is fitted to all the estimates so far, and gives the next target. The method is exact for any L_a that is
fixed before a chain starts, so a poor fit costs only efficiency.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from ismcmc.base.settings import DEFAULT_TARGET_ESS, Phase2Settings
from ismcmc.inference.allocation import Allocation, fit_allocation
from ismcmc.inference.modes import Mode, is_known
from ismcmc.phase1.chains.target import surrogate_posterior
from ismcmc.phase1.density import Density, LogDensity
from ismcmc.phase1.log_scale import LogScale
from ismcmc.phase1.proposal.densities import mixture_density, new_mixture
from ismcmc.phase1.surrogate.estimates import ExactEstimates
from ismcmc.phase1.surrogate.validation import Validation
from ismcmc.phase1.warmup.design import Design, beyond_frontier, design_for
from ismcmc.phase1.warmup.monitor import Monitor
from ismcmc.storage.records import ProposalRecord, SurrogateRecord

_MOST_PASSES, _GROWTH, _MOST_GROWTH = 16, 1.25, 3.0  # the last two of the points, in one pass and in all
_CHEAP_ESTIMATE = 2e6  # work, below which more points cost less than fitting to them
_FIRST_PARTICLES = 32
_MOST_NOISE = 2.5  # the variance of an estimate's log. Below it, more points teach as much as more particles
_MOST_LINEAR_NOISE = 6.0  # up to which that variance falls about as 1 / particles
_HOPELESS_NOISE = 25.0  # from here on, no fit is made to them
_GOOD_MISFIT = 0.15  # the variance of log(L / target). Weighting keeps about e to the minus that
_ESTIMATES_FOR_A_DRAW = 3.0  # that Phase 2 makes for each effective draw, under a good target
_BOTTOM = -1e12  # a log density below it has overflowed, and has no digits to fit
_CHECKED, _MOST_MISSED = 4, 2.0  # points at which far more particles check the estimates, and the log gap allowed
_KEPT_MEMBERS = 32  # of the last design, for the pilot that chooses Phase 2's particles


class ExactPosterior(Protocol):
    settings: Phase2Settings
    most_particles: int
    reference_particles: int  # with which a filter has a fair chance to find a rare path; 0 if it needs no luck

    def __call__(self, z: np.ndarray, particles: int) -> np.ndarray:
        """(2, point): the logs of two independent unbiased estimates of the density."""


class TrainedSurrogate(NamedTuple):
    surrogate: SurrogateRecord
    design: Design  # the last, which has the modes
    points: np.ndarray  # z at which the weighting has to work, the highest first
    estimates: ExactEstimates
    work: float  # of one of the last estimates
    allocation: Allocation | None  # of particles over θ, if the noise of the estimates has shown a trend


def _chain_power(size: int, alone: bool) -> float:
    """Of the surrogate's posterior. A target narrower than the posterior would give heavy-tailed weights."""
    return float(np.clip(1 - 0.4 / size**0.5, 0.75, 0.9)) if alone else 0.9


class SurrogateTrainer:
    """`posterior` is under L_a, and `modes` are where the posterior may be."""

    def __init__(
        self, posterior: Density, exact: ExactPosterior, modes: list[Mode], rng: np.random.Generator, monitor: Monitor
    ) -> None:
        self._posterior = posterior
        self._inference = posterior.inference
        self._exact = exact
        self._first_modes = modes
        self._rng = rng
        self._monitor = monitor
        self._size = len(modes[0].z)
        self._estimates = ExactEstimates(np.zeros((0, self._size)), *np.zeros((3, 0)))
        self._particles = _FIRST_PARTICLES
        self._noise = 0.0  # the variance of an estimate's log, times its particles
        self._noise_samples: list[np.ndarray] = []  # of each pass, (point, field): z, and then that product there
        self._allocation: Allocation | None = None

    @property
    def _work(self) -> float:
        """Of one estimate."""
        return self._inference.weighting_work(self._exact.settings, self._particles)

    def _growth(self, number: int, alone: bool) -> float:
        """Of a pass's points. Nothing else knows the tails of a surrogate that stands alone, so it takes cheap ones."""
        growth = _GROWTH**number
        if alone:
            growth = max(growth, _CHEAP_ESTIMATE / self._work)
        return min(growth, _MOST_GROWTH)

    def _design(self, target: LogDensity, modes: list[Mode], reference: ProposalRecord | None, growth: float) -> Design:
        others = [mode for mode in self._first_modes if not is_known(mode, modes)]
        parameters = self._inference.model.parameters
        design = design_for(target, modes, others, reference, growth, parameters, self._rng, self._monitor)
        z = np.vstack([design.z, beyond_frontier(self._estimates, self._rng)])
        return design._replace(z=z[self._posterior.log_prior(z) > -np.inf])

    def _approximate(self, z: np.ndarray) -> np.ndarray:
        return np.maximum(self._posterior(z), _BOTTOM)

    def _base(self, z: np.ndarray) -> np.ndarray:
        """What the surrogate may be added to. A noisy L_a is never that."""
        return np.zeros(len(z)) if self._inference.is_noisy else self._approximate(z)

    def _missed(self, z: np.ndarray, logs: np.ndarray) -> float:
        """How far these logs lie below those from far more particles.

        A filter that nearly always misses a rare path, such as that of an epidemic that all but dies, seems precise.
        """
        rows = np.argsort(-logs.min(axis=0), kind="stable")[len(z) // 5 :][:_CHECKED]  # high, and not by luck
        rows = rows[logs[:, rows].min(axis=0) > -np.inf]
        if self._exact.reference_particles < 4 * self._particles or not len(rows):
            return 0.0
        gaps = np.logaddexp(*self._exact(z[rows], self._exact.reference_particles)) - np.logaddexp(*logs[:, rows])
        return float(np.median(gaps))

    def _relative_variances(self, z: np.ndarray) -> np.ndarray:
        return self._allocation.relative_variances(z) if self._allocation else np.ones(len(z))

    def _learn_noise(self, z: np.ndarray, trial: Validation) -> None:
        """Regress the noise on θ. The log of an estimate is too low where it is noisy, which would tilt the fit."""
        if trial.noise > _MOST_LINEAR_NOISE:
            return
        self._noise_samples.append(np.column_stack([z, trial.variances * self._particles])[trial.matters])
        samples = np.vstack(self._noise_samples)
        self._allocation = fit_allocation(samples[:, :-1], samples[:, -1], runs=2)

    def _try(self, design: Design, target: np.ndarray, base: np.ndarray) -> tuple[Validation, bool]:
        """Add estimates at the design's points. Returns the trial, and whether they had too few particles."""
        self._monitor.begin(f"estimating the likelihood with {self._particles} particles", 2 * len(design.z))
        logs = self._exact(design.z, self._particles)
        trial = Validation(
            target, np.where(logs > _BOTTOM, logs, -np.inf), design.members, self._relative_variances(design.z)
        )
        particles = np.full(len(design.z), 2.0 * self._particles)
        self._estimates = self._estimates.joined(ExactEstimates(design.z, trial.means, particles, base))
        self._learn_noise(design.z, trial)
        missed = self._missed(design.z, trial.exact)
        noise = max(trial.noise, min(missed**2, _HOPELESS_NOISE)) if missed > _MOST_MISSED else trial.noise
        self._noise = noise * self._particles
        # While the target is far off, rough estimates show the way.
        is_rough = noise > max(_MOST_NOISE, trial.misfit / 4) and self._particles < self._exact.most_particles
        if is_rough:
            factor = 2 ** math.ceil(math.log2(min(noise / _MOST_NOISE, 8)))
            self._particles = min(self._particles * factor, self._exact.most_particles)
        return trial, is_rough

    def _approximation_serves(self, design: Design) -> bool:
        """Whether L_a is good as it is. A filter that needs many particles is not, unless the user has chosen them."""
        is_noisy = self._inference.is_noisy
        first = self._approximate(design.z)
        target = np.array([first, self._approximate(design.z) if is_noisy else first])
        may_drop = is_noisy and self._inference.settings.particles == "auto"
        while True:
            trial, is_rough = self._try(design, target, first)
            if may_drop and (trial.is_erratic or self._particles > 2 * _FIRST_PARTICLES):
                return False
            if trial.misfit > _GOOD_MISFIT + trial.noise / design.members**0.5 or trial.hides_mass(1):
                return False
            if not is_rough:
                return True

    def _is_hopeless(self) -> bool:
        """Whether the last estimates were too noisy to fit, and the next would have more particles."""
        last = self._estimates.particles[-1] / 2
        return bool(self._noise >= _HOPELESS_NOISE * last and self._particles > last)

    def _is_enough(self, trial: Validation, alone: bool) -> bool:
        """Whether the estimates so far have cost what a better target could save in Phase 2."""
        spent = self._estimates.particles.sum() / (self._particles * max(trial.noise, 1))
        draws = self._inference.settings.target_ess or DEFAULT_TARGET_ESS
        # The members are spread wider than the posterior, and so have about twice its misfit.
        saving = _ESTIMATES_FOR_A_DRAW * draws * math.expm1(min((trial.misfit - _GOOD_MISFIT) / 2, 10))
        return spent >= saving and not trial.hides_mass(_chain_power(self._size, alone))

    def _fit(self, modes: list[Mode]) -> SurrogateRecord:
        from ismcmc.phase1.surrogate.regression import fit_surrogate

        scale = LogScale(self._inference.model.parameters)
        may_add = not self._inference.is_noisy
        particles = self._estimates.particles / self._relative_variances(self._estimates.z)
        return fit_surrogate(
            self._estimates._replace(particles=particles), self._noise, modes, scale, may_add, self._rng
        )

    def _passes(self, modes: list[Mode], reference: ProposalRecord) -> TrainedSurrogate:
        for number in range(1, _MOST_PASSES):
            surrogate = self._fit(modes)
            target = surrogate_posterior(surrogate, self._posterior)
            design = self._design(target, modes, reference, self._growth(number, surrogate["alone"]))
            modes = design.modes
            reference = design.mixture
            logs = target(design.z)
            trial, is_rough = self._try(design, np.array([logs, logs]), self._base(design.z))
            if self._monitor.is_short_of_time() or (not is_rough and self._is_enough(trial, surrogate["alone"])):
                break
        surrogate = self._fit(modes)
        surrogate["power"] = _chain_power(self._size, surrogate["alone"])
        is_kept = trial.matters
        is_kept[_KEPT_MEMBERS : design.members] = False
        points = np.vstack([design.z[logs.argmax()], design.z[is_kept]])
        return TrainedSurrogate(surrogate, design, points, self._estimates, self._work, self._allocation)

    def learn(self, guide: ProposalRecord | None) -> TrainedSurrogate | None:
        """None where L_a is good as it is, or the exact estimates are nearly all 0.

        The first points are from L_a's posterior, or else from the mixture that is given as a `guide`.
        """
        inference = self._inference
        target = self._posterior.__call__
        if guide:
            mixture = new_mixture(**guide)
            target = lambda z: mixture_density(mixture, z)  # noqa: E731
        design = self._design(target, self._first_modes, guide, 1.0)
        if (
            inference.is_noisy
            and inference.settings.particles == "auto"
            and inference.is_same_filter(self._exact.settings)
        ):
            self._try(design, np.zeros((2, len(design.z))), self._base(design.z))
        elif self._approximation_serves(design):
            return None
        while self._is_hopeless():
            self._try(design, np.zeros((2, len(design.z))), self._base(design.z))
        if np.isfinite(self._estimates.exact).sum() < self._size + 4:
            return None
        return self._passes(design.modes, design.mixture)

    def learn_again(
        self, earlier: ExactEstimates, noise: float, modes: list[Mode], guide: ProposalRecord
    ) -> TrainedSurrogate:
        """From the estimates of earlier rounds. The log of one has the variance noise / particles."""
        self._estimates = earlier._replace(approximate=self._base(earlier.z))
        self._noise = noise
        while self._particles < min(noise, self._exact.most_particles):
            self._particles *= 2
        return self._passes(modes, guide)
