"""The diagnosis of a correction's weights: what is wrong with them, why, and what mends it."""

import functools
from collections.abc import Iterator

import numpy as np

from ismcmc.base.special import normal_quantiles
from ismcmc.inference.kinds.catalogue import kind_of
from ismcmc.reducer.diagnostics import effective_count, pareto_k
from ismcmc.reducer.sample import WeightedSample
from ismcmc.storage.records import CorrectionRecord

_NOISY = 2.0  # the sd of log V at the mode from which poor weights are always blamed on the filter
_EDGE = 0.01  # the share of the chain, at either end of a parameter's range, that is called its edge
_MOST_AT_EDGE = 0.1  # the share of the weight that an edge may carry without a warning


def are_heavy(sizes: np.ndarray, k: float) -> bool:
    """Whether the ratios |V / L_a|, whose Pareto shape is `k`, have a tail heavy enough to do harm.

    A high k does none while all the ratios are close, or once the run is so long that the largest counts for little.
    """
    largest = sizes.max() / sizes.mean()
    is_uneven = effective_count(sizes) < len(sizes) / 2
    is_influential = largest > max(20, 0.01 * len(sizes)) or (largest > 50 and is_uneven)
    return bool((k > 0.7 and largest > 3) or (k > 0.5 and is_influential))


class WeightReview:
    """Diagnostics of the ratios V_k / L_a(θ_k) of a sample.

    `k` is their Pareto shape, `efficiency` their effective number over their number, and `are_heavy` whether their tail
    does harm.
    """

    def __init__(self, sample: WeightedSample) -> None:
        self._sample = sample
        self._header = sample.store.header
        self.k = pareto_k(sample.ratios) if sample.correction else None
        sizes = np.abs(sample.ratios)
        self.efficiency = effective_count(sample.ratios) / len(sizes)
        self.are_heavy = are_heavy(sizes, self.k or 0)

    @property
    def _record(self) -> CorrectionRecord:
        assert self._sample.correction
        return self._sample.correction.record

    @functools.cached_property
    def _ranks(self) -> np.ndarray:
        """(draw, parameter): the share of the chain's iterations that lie below each draw, with half of its own."""
        theta = self._sample.theta
        holding = self._sample.holding
        ranks = np.empty(theta.shape)
        for column, order in enumerate(np.argsort(theta.T, axis=1)):
            ranks[order, column] = (np.cumsum(holding[order]) - holding[order] / 2) / holding.sum()
        return ranks

    @property
    def follow_theta(self) -> bool:
        """Whether much of the log weights' spread is a trend in θ, which no number of particles removes."""
        # A filter that is very noisy makes a trend of its own, since the mean of log V falls as its variance grows.
        if (self._record.log_weight_sd or 0) >= _NOISY:
            return False
        alive = self._sample.ratios != 0
        scores = normal_quantiles(self._ranks[alive])
        logs = self._sample.log_ratios[alive]
        terms = np.column_stack([np.ones(len(logs)), scores, scores**2])
        # We regress the log ratios on each parameter's normal score and its square, and discount what so many terms
        # would explain by chance.
        explained = (terms @ np.linalg.lstsq(terms, logs)[0]).var()
        by_chance = logs.var() * (terms.shape[1] - 1) / len(logs)
        return bool(explained - by_chance > 0.25 * logs.var())

    @property
    def _remedy_for_approximation(self) -> str:
        """The advice where L_a is the cause of poor weights."""
        phase1 = self._header.phase1
        if kind_of(phase1).traits.takes_surrogate and not phase1.learn:
            return "Run it afresh with phase1.learn = true, which corrects Phase 1's approximation."
        finer = " Or raise phase1.level." if self._header.start.particles else ""
        return f"Run it afresh with phase1.tempering = {phase1.tempering / 2:g}, which widens the chain.{finer}"

    @property
    def remedy(self) -> str:
        """The advice on poor weights, for their most likely cause."""
        settings = self._record.settings
        if settings.weighting == "spdk":
            return "Use phase2.weighting = 'psi'."
        if self._record.misses_tails:
            return "Use phase2.twisting = 'mixed'."
        if self.follow_theta:
            return self._remedy_for_approximation
        more = f"phase2.particles = {8 * self._record.particles}"
        if chain_particles := self._header.start.particles:
            return f"Run it afresh with phase1.particles = {8 * chain_particles} and {more}."
        if settings.weighting == "psi" and self._record.twisting != "mixed":
            return f"Use {more}. If that does not help, use phase2.twisting = 'mixed'."
        return f"Use {more}."

    @property
    def at_edge(self) -> list[str]:
        """The parameters whose outermost values in the chain carry much of the weight."""
        weights = self._sample.weights
        holding = self._sample.holding
        # An edge cannot carry so much unless some ratio is that far above the mean. Testing this first saves the sort.
        if np.abs(self._sample.ratios).max() < _MOST_AT_EDGE / _EDGE * (weights.sum() / holding.sum()):
            return []
        edges = np.maximum(weights @ (self._ranks < _EDGE), weights @ (self._ranks > 1 - _EDGE)) / weights.sum()
        return [name for name, edge in zip(self._header.parameters, edges, strict=True) if edge > _MOST_AT_EDGE]

    def warnings(self) -> Iterator[str]:
        """At most one warning on the spread of the weights, and one on filters in which every particle died."""
        if not self._sample.correction:
            return
        if self.are_heavy:
            yield (
                f"The weights are heavy-tailed (Pareto k = {self.k:.2f}), so the estimates and their errors cannot be "
                f"trusted. {self.remedy}"
            )
        elif self.efficiency < 0.1:
            yield (
                f"The weights are very uneven: they keep {self.efficiency:.1%} of the sample, and the errors may be "
                f"understated. {self.remedy}"
            )
        elif self._record.misses_tails:
            yield (
                "The states' posterior has tails or modes that this weighting seldom reaches, so the estimates may be "
                f"wrong although the weights look even. {self.remedy}"
            )
        elif names := self.at_edge:
            yield (
                f"The weights pile up at the edge of the chain's range of {', '.join(names)}, so a part of the "
                f"posterior may lie beyond it. {self.remedy}"
            )
        if (dead := float(np.mean(self._sample.log_ratios == -np.inf))) > 0.05:
            yield f"In {dead:.0%} of the filters every particle died, giving weight 0. Raise phase2.particles."
