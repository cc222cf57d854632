"""What is wrong with the weights of a correction, why, and what mends it."""

import functools
from collections.abc import Iterator

import numpy as np

from ismcmc.base.special import normal_quantiles
from ismcmc.inference.kinds.catalogue import kind_of
from ismcmc.reducer.diagnostics import effective_count, pareto_k
from ismcmc.reducer.sample import WeightedSample
from ismcmc.storage.records import CorrectionRecord

_NOISY = 2.0  # the sd of log V at the mode
_EDGE, _MOST_AT_EDGE = 0.01, 0.1  # the outermost part of the chain, and the weight that it may carry


def are_heavy(sizes: np.ndarray, k: float) -> bool:
    """A heavy tail does no harm while all the weights are close, or a long run has met it and it counts for little."""
    largest = sizes.max() / sizes.mean()
    is_uneven = effective_count(sizes) < len(sizes) / 2
    is_felt = largest > max(20, 0.01 * len(sizes)) or (largest > 50 and is_uneven)
    return bool((k > 0.7 and largest > 3) or (k > 0.5 and is_felt))


class WeightReview:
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
        """(state, parameter): the part of the chain that lies below."""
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
        trend = (terms @ np.linalg.lstsq(terms, logs)[0]).var() - logs.var() * (terms.shape[1] - 1) / len(logs)
        return bool(trend > 0.25 * logs.var())

    @property
    def _closer_chain(self) -> str:
        first = self._header.phase1
        if kind_of(first).traits.takes_surrogate and not first.learn:
            return "Run it afresh with phase1.learn = true, which corrects Phase 1's approximation."
        finer = " Or raise phase1.level." if self._header.start.particles else ""
        return f"Run it afresh with phase1.tempering = {first.tempering / 2:g}, which widens the chain.{finer}"

    @property
    def remedy(self) -> str:
        settings = self._record.settings
        if settings.weighting == "spdk":
            return "Use phase2.weighting = 'psi'."
        if self._record.misses_tails:
            return "Use phase2.twisting = 'mixed'."
        if self.follow_theta:
            return self._closer_chain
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
        if np.abs(self._sample.ratios).max() < _MOST_AT_EDGE / _EDGE * (weights.sum() / holding.sum()):
            return []
        edges = np.maximum(weights @ (self._ranks < _EDGE), weights @ (self._ranks > 1 - _EDGE)) / weights.sum()
        return [name for name, edge in zip(self._header.parameters, edges, strict=True) if edge > _MOST_AT_EDGE]

    def warnings(self) -> Iterator[str]:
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
