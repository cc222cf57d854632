"""Testing L_a, and fitting the surrogate, before a chain starts. docs/surrogate.md has the method.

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

#: The most passes, counting the first test of L_a.
_MOST_PASSES = 16
#: The factor by which the number of design points grows with each pass, up to `_MOST_GROWTH` in all.
_GROWTH = 1.25
_MOST_GROWTH = 3.0
#: An estimate with less work than this is cheap beside the fit, so a pass may take more points.
_CHEAP_ESTIMATE = 2e6
#: The particles of the first estimates. They rise until the noise is below `_MOST_NOISE`.
_FIRST_PARTICLES = 32
#: The variance allowed in an estimate's log. Below it, more points help the fit as much as more particles.
_MOST_NOISE = 2.5
#: Up to this value, that variance falls about as 1 / particles.
_MOST_LINEAR_NOISE = 6.0
#: From this variance on, the estimates are repeated with more particles before anything is fitted.
_HOPELESS_NOISE = 25.0
#: A target is good if log(L / target) has a variance below this. Weighting then keeps about exp(−variance) of the
#: effective sample.
_GOOD_MISFIT = 0.15
#: Roughly the estimates that Phase 2 makes for each effective draw, under a good target.
_ESTIMATES_FOR_A_DRAW = 3.0
#: A log density below this has overflowed, and has no digits to fit.
_LOWEST_LOG_DENSITY = -1e12
#: The number of points at which a filter with far more particles checks the estimates.
_CHECKED = 4
#: If the log estimates fall short of that check by more than this, they count as noisy.
_MOST_MISSED = 2.0
#: The most members of the last design that are kept for the pilot that chooses Phase 2's particles.
_KEPT_MEMBERS = 32


class ExactPosterior(Protocol):
    """Unbiased estimates of prior × likelihood on z, by Phase 2's filter."""

    settings: Phase2Settings
    most_particles: int
    #: The particles with which the filter has a fair chance to find a rare path; 0 if the model has no such paths.
    reference_particles: int

    def __call__(self, z: np.ndarray, particles: int) -> np.ndarray:
        """(2, point): the logs of two independent unbiased estimates of the density."""


class TrainedSurrogate(NamedTuple):
    """A fitted surrogate, with what its passes have shown about the posterior and the filter."""

    surrogate: SurrogateRecord
    design: Design  # of the last pass, which has the modes
    points: np.ndarray  # (point, coordinate): design points for Phase 2's pilot, the highest first
    estimates: ExactEstimates
    work: float  # of one of the last estimates
    allocation: Allocation | None  # of particles over θ, if the noise of the estimates has shown a trend


def _chain_power(size: int, alone: bool) -> float:
    """The power to which the chains raise the surrogate's posterior.

    It is below 1 to widen their target, because one narrower than the posterior gives heavy-tailed weights.
    """
    return float(np.clip(1 - 0.4 / size**0.5, 0.75, 0.9)) if alone else 0.9


class SurrogateTrainer:
    """Runs the passes, and accumulates their exact estimates.

    `posterior` is prior × L_a, and `modes` are where the exact posterior may have its mass.
    """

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
        # For each pass, (point, coordinate + 1): z, and in the last column that product at z.
        self._noise_samples: list[np.ndarray] = []
        self._allocation: Allocation | None = None

    @property
    def _work(self) -> float:
        """The work of one estimate with the present number of particles."""
        return self._inference.weighting_work(self._exact.settings, self._particles)

    def _growth(self, number: int, alone: bool) -> float:
        """The factor on the number of design points in pass `number`.

        A surrogate that stands alone has no L_a to give it tails, so it takes more points where they are cheap.
        """
        growth = _GROWTH**number
        if alone:
            growth = max(growth, _CHEAP_ESTIMATE / self._work)
        return min(growth, _MOST_GROWTH)

    def _design(self, target: LogDensity, modes: list[Mode], reference: ProposalRecord | None, growth: float) -> Design:
        """The next design: points from `target`, and points beyond the estimates so far, within the prior's support."""
        others = [mode for mode in self._first_modes if not is_known(mode, modes)]
        parameters = self._inference.model.parameters
        design = design_for(target, modes, others, reference, growth, parameters, self._rng, self._monitor)
        z = np.vstack([design.z, beyond_frontier(self._estimates, self._rng)])
        return design._replace(z=z[self._posterior.log_prior(z) > -np.inf])

    def _approximate(self, z: np.ndarray) -> np.ndarray:
        return np.maximum(self._posterior(z), _LOWEST_LOG_DENSITY)

    def _base(self, z: np.ndarray) -> np.ndarray:
        """(point,): the log(prior × L_a) to which a surrogate may be added; zeros if L_a is noisy, as none is then."""
        return np.zeros(len(z)) if self._inference.is_noisy else self._approximate(z)

    def _shortfall(self, z: np.ndarray, logs: np.ndarray) -> float:
        """The median amount by which the (2, point) log estimates lie below ones from far more particles.

        A filter that nearly always misses a rare path, such as that of an epidemic that all but dies, seems precise,
        and only this check shows its error. Returns 0 where no check is made.
        """
        # Check points with a high density, but skip the highest fifth, which may be high through noise.
        rows = np.argsort(-logs.min(axis=0), kind="stable")[len(z) // 5 :][:_CHECKED]
        rows = rows[logs[:, rows].min(axis=0) > -np.inf]
        if self._exact.reference_particles < 4 * self._particles or not len(rows):
            return 0.0
        gaps = np.logaddexp(*self._exact(z[rows], self._exact.reference_particles)) - np.logaddexp(*logs[:, rows])
        return float(np.median(gaps))

    def _relative_variances(self, z: np.ndarray) -> np.ndarray:
        return self._allocation.relative_variances(z) if self._allocation else np.ones(len(z))

    def _fit_noise(self, z: np.ndarray, validation: Validation) -> None:
        """Regress the noise on θ. The log of an estimate is too low where it is noisy, which would tilt the fit."""
        if validation.noise > _MOST_LINEAR_NOISE:
            return
        self._noise_samples.append(np.column_stack([z, validation.variances * self._particles])[validation.matters])
        samples = np.vstack(self._noise_samples)
        self._allocation = fit_allocation(samples[:, :-1], samples[:, -1], runs=2)

    def _estimate_at(self, design: Design, target: np.ndarray, base: np.ndarray) -> tuple[Validation, bool]:
        """Add a pair of exact estimates at each design point, and raise the particles if they were too noisy.

        `target` is (2, point), the log density under test, and `base` is as from `_base`. Returns the comparison with
        the target, and whether the particles were raised.
        """
        self._monitor.begin(f"estimating the likelihood with {self._particles} particles", 2 * len(design.z))
        logs = self._exact(design.z, self._particles)
        validation = Validation(
            target,
            np.where(logs > _LOWEST_LOG_DENSITY, logs, -np.inf),
            design.members,
            self._relative_variances(design.z),
        )
        particles = np.full(len(design.z), 2.0 * self._particles)
        self._estimates = self._estimates.joined(ExactEstimates(design.z, validation.means, particles, base))
        self._fit_noise(design.z, validation)
        shortfall = self._shortfall(design.z, validation.exact)
        noise = (
            max(validation.noise, min(shortfall**2, _HOPELESS_NOISE)) if shortfall > _MOST_MISSED else validation.noise
        )
        self._noise = noise * self._particles
        # While the target is far off, noisy estimates are enough to improve it.
        needs_particles = (
            noise > max(_MOST_NOISE, validation.misfit / 4) and self._particles < self._exact.most_particles
        )
        if needs_particles:
            factor = 2 ** math.ceil(math.log2(min(noise / _MOST_NOISE, 8)))
            self._particles = min(self._particles * factor, self._exact.most_particles)
        return validation, needs_particles

    def _approximation_serves(self, design: Design) -> bool:
        """Whether L_a is good enough to need no surrogate.

        An L_a that is itself a filter also fails if the estimates are erratic or need many particles, unless the user
        has chosen its particles.
        """
        is_noisy = self._inference.is_noisy
        first = self._approximate(design.z)
        target = np.array([first, self._approximate(design.z) if is_noisy else first])
        may_drop = is_noisy and self._inference.settings.particles == "auto"
        while True:
            validation, needs_particles = self._estimate_at(design, target, first)
            if may_drop and (validation.is_erratic or self._particles > 2 * _FIRST_PARTICLES):
                return False
            if validation.misfit > _GOOD_MISFIT + validation.noise / design.members**0.5 or validation.hides_mass(1):
                return False
            if not needs_particles:
                return True

    def _is_hopeless(self) -> bool:
        """Whether the last estimates were too noisy to fit, and the next would have more particles."""
        last = self._estimates.particles[-1] / 2
        return bool(self._noise >= _HOPELESS_NOISE * last and self._particles > last)

    def _is_enough(self, validation: Validation, alone: bool) -> bool:
        """Whether the estimates so far have cost what a better target could save in Phase 2."""
        spent = self._estimates.particles.sum() / (self._particles * max(validation.noise, 1))
        draws = self._inference.settings.target_ess or DEFAULT_TARGET_ESS
        # The members are spread wider than the posterior, and so have about twice its misfit.
        saving = _ESTIMATES_FOR_A_DRAW * draws * math.expm1(min((validation.misfit - _GOOD_MISFIT) / 2, 10))
        return spent >= saving and not validation.hides_mass(_chain_power(self._size, alone))

    def _fit(self, modes: list[Mode]) -> SurrogateRecord:
        """The surrogate fitted to all the estimates so far."""
        from ismcmc.phase1.surrogate.regression import fit_surrogate

        scale = LogScale(self._inference.model.parameters)
        may_add = not self._inference.is_noisy
        particles = self._estimates.particles / self._relative_variances(self._estimates.z)
        return fit_surrogate(
            self._estimates._replace(particles=particles), self._noise, modes, scale, may_add, self._rng
        )

    def _passes(self, modes: list[Mode], reference: ProposalRecord) -> TrainedSurrogate:
        """Fit and test the surrogate in turn until it is good enough, and then fit it a last time."""
        for number in range(1, _MOST_PASSES):
            surrogate = self._fit(modes)
            target = surrogate_posterior(surrogate, self._posterior)
            design = self._design(target, modes, reference, self._growth(number, surrogate["alone"]))
            modes = design.modes
            reference = design.mixture
            logs = target(design.z)
            validation, needs_particles = self._estimate_at(design, np.array([logs, logs]), self._base(design.z))
            if self._monitor.is_short_of_time() or (
                not needs_particles and self._is_enough(validation, surrogate["alone"])
            ):
                break
        surrogate = self._fit(modes)
        surrogate["power"] = _chain_power(self._size, surrogate["alone"])
        is_kept = validation.matters
        is_kept[_KEPT_MEMBERS : design.members] = False
        points = np.vstack([design.z[logs.argmax()], design.z[is_kept]])
        return TrainedSurrogate(surrogate, design, points, self._estimates, self._work, self._allocation)

    def train(self, guide: ProposalRecord | None) -> TrainedSurrogate | None:
        """Test L_a, and return a fitted surrogate; None if L_a is good as it is, or nearly all the estimates are 0.

        The first design points come from the mixture `guide` if it is given, and otherwise from prior × L_a.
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
            self._estimate_at(design, np.zeros((2, len(design.z))), self._base(design.z))
        elif self._approximation_serves(design):
            return None
        while self._is_hopeless():
            self._estimate_at(design, np.zeros((2, len(design.z))), self._base(design.z))
        if np.isfinite(self._estimates.exact).sum() < self._size + 4:
            return None
        return self._passes(design.modes, design.mixture)

    def train_again(
        self, earlier: ExactEstimates, noise: float, modes: list[Mode], guide: ProposalRecord
    ) -> TrainedSurrogate:
        """Return a surrogate fitted to the estimates of earlier rounds, and to those of further passes.

        The log of an earlier estimate has the variance noise / particles.
        """
        self._estimates = earlier._replace(approximate=self._base(earlier.z))
        self._noise = noise
        while self._particles < min(noise, self._exact.most_particles):
            self._particles *= 2
        return self._passes(modes, guide)
