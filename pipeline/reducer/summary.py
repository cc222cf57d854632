"""From a weighted sample to the numbers that users read."""

import functools
import math
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ismcmc.base.machine import usable_cores
from ismcmc.inference.kinds.catalogue import kind_of
from ismcmc.reducer import estimates as numerics
from ismcmc.reducer.bridge import stored_marginal_likelihood
from ismcmc.reducer.diagnostics import effective_count, rhats
from ismcmc.reducer.mode_shares import mode_shares
from ismcmc.reducer.sample import WeightedSample
from ismcmc.reducer.tails import NO_MEAN, keeps_prior_tail, kurtoses, never_settles, sd_errors, tail_shapes, unseen_pull
from ismcmc.reducer.warnings import Estimates, all_warnings, notes_on_shares
from ismcmc.reducer.weights import WeightReview

_EVIDENCE_RHAT = 1.05
_GROUP_NUMBERS = 2**19  # quantities are reduced in groups of about so many numbers
APPROXIMATE = "These estimates are approximate: no correction is applied. `ismcmc phase2 STORE` makes them exact."


def plain(value: Any) -> float | None:
    """Strict JSON has no NaN."""
    return float(value) if value is not None and math.isfinite(value) else None


class Reducer:
    def __init__(self, sample: WeightedSample) -> None:
        self.sample = sample
        self.header = sample.store.header
        self._end_paths: dict[int, np.ndarray] = {}

    @functools.cached_property
    def window(self) -> int:
        return numerics.chain_window(
            np.ascontiguousarray(self.sample.theta.T), self.sample.holding, self.sample.lengths
        )

    def reduce(
        self, names: list[str], means: np.ndarray, draws: np.ndarray, shares: np.ndarray, approx: Any
    ) -> Estimates:
        """`means` is (state, quantity) and `draws` is (state · draw, quantity)."""
        sample = self.sample
        window = self.window
        step = max(_GROUP_NUMBERS // len(draws), 1)

        def reduce_group(start: int) -> dict[str, np.ndarray]:
            rows = (np.ascontiguousarray(array[:, start : start + step].T) for array in (means, draws))
            return numerics.summarise(next(rows), next(rows), sample.weights, shares, sample.lengths, window)

        if not names:
            return {}
        if len(names) <= step:
            groups = [reduce_group(0)]
        else:
            with ThreadPoolExecutor(min(usable_cores(), 4)) as threads:
                groups = list(threads.map(reduce_group, range(0, len(names), step)))
        columns = {field: np.concatenate([group[field] for group in groups]) for field in groups[0]}
        columns["approx_mean"] = np.full(len(names), np.nan) if approx is None else np.ravel(approx)
        return {name: {field: plain(columns[field][i]) for field in numerics.FIELDS} for i, name in enumerate(names)}

    @functools.cached_property
    def parameters(self) -> Estimates:
        sample = self.sample
        theta = np.concatenate(sample.chain_values("coefficient_means"))
        holding = np.concatenate([chain.holding for chain in sample.chains])
        approx = numerics.weighted_mean(np.ascontiguousarray(theta.T), holding)
        means = sample.parameter_values("coefficient_means")
        return self.reduce(sample.names, means, sample.draws, np.ones((len(means), 1)), approx)

    def _states_over(self, slabs: Iterable[slice]) -> Estimates:
        sample = self.sample
        components = self.header.states
        found: Estimates = {}
        shares = sample.shares()
        for slab in slabs:
            names = [f"{component}[{t + 1}]" for t in range(slab.start, slab.stop) for component in components]
            means, draws = (self._read(name, slab).reshape(-1, len(names)) for name in ("mean", "path"))
            found |= self.reduce(names, means, draws, shares, sample.approximate_state_means(slab))
        order = {component: position for position, component in enumerate(components)}
        return dict(sorted(found.items(), key=lambda item: order[item[0].rpartition("[")[0]]))

    def states(self, every_row: bool) -> Estimates:
        if not self.sample.has_states:
            return {}
        return self._states_over(self.sample.slabs()) if every_row else self._end_states

    @property
    def _ends(self) -> list[slice]:
        return [slice(t, t + 1) for t in sorted({0, self.header.rows - 1})] * self.sample.has_states

    @functools.cached_property
    def _end_states(self) -> Estimates:
        return self._states_over(self._ends)

    @property
    def headline(self) -> Estimates:
        """The parameters, and the states at the first and the last row."""
        return self.parameters | self._end_states

    def _headline_draws(self) -> Iterator[tuple[list[str], np.ndarray, np.ndarray]]:
        """Names, (quantity, state · draw), and the draws' shares."""
        sample = self.sample
        if sample.names:
            yield sample.names, np.ascontiguousarray(sample.draws.T), np.ones((len(sample.theta), 1))
        for end in self._ends:
            names = [f"{component}[{end.stop}]" for component in self.header.states]
            yield names, self._read("path", end).reshape(-1, len(names)).T.astype(float, order="C"), sample.shares()

    def _read(self, name: str, slab: slice) -> np.ndarray:
        """The paths' ends are needed more than once."""
        if name != "path" or slab not in self._ends:
            return self.sample.read(name, slab)
        if slab.start not in self._end_paths:
            self._end_paths[slab.start] = self.sample.read(name, slab)
        return self._end_paths[slab.start]

    @functools.cached_property
    def sd_errors(self) -> dict[str, float]:
        sample = self.sample
        found = dict[str, float]()
        for names, draws, shares in self._headline_draws():
            found.update(zip(names, sd_errors(draws, sample.weights, shares, sample.lengths, self.window), strict=True))
        return found

    @property
    def pulled(self) -> list[str]:
        """The parameters whose means would move by more than their errors, if the chains had seen the far tails."""
        tails = np.reshape(self.header.start.far_tails, (-1, 3))
        found = []
        for column, name in enumerate(self.header.parameters):
            _, values, masses = tails[tails[:, 0] == column].T
            pull = unseen_pull(values, masses, self.sample.theta[:, column])
            found += [name] * (pull > (self.parameters[name]["mcse"] or math.inf))
        return found

    @property
    def _heavy_tailed(self) -> list[str]:
        sample = self.sample
        columns = zip(sample.priors.items(), sample.theta.T, strict=True)
        found = [name for (name, prior), draws in columns if keeps_prior_tail(prior, draws, sample.weights)]
        headline = self.headline
        draws_worth = effective_count(sample.weights)
        found += self.pulled
        for names, draws, shares in self._headline_draws():
            weights = (self.sample.weights[:, None] * shares).ravel()
            for name, shape, kurtosis in zip(names, tail_shapes(draws, weights), kurtoses(draws, weights), strict=True):
                count = min(headline[name]["ess"] or 0, draws_worth)
                if shape > NO_MEAN or never_settles(self.sd_errors[name], count, kurtosis):
                    found.append(name)
        return list(dict.fromkeys(found))

    @functools.cached_property
    def weights(self) -> WeightReview:
        return WeightReview(self.sample)

    @functools.cached_property
    def rhats(self) -> list[float]:
        return rhats(self.sample.chains)

    @property
    def is_exact(self) -> bool:
        if self.sample.correction:
            return self.sample.correction.record.settings.estimator != "approximate"
        return self.header.filter is not None

    @property
    def _approximation(self) -> str | None:
        """What the chain took for the likelihood, and so what `approx_mean` is the mean under."""
        learned = self.header.start.surrogate
        first = self.header.phase1
        if first.sampler == "pm":
            return None
        if learned["alone"]:
            return "learned"
        return f"{first.approximation} + learned" if self.header.start.has_surrogate else first.approximation

    def _evidence(self) -> dict[str, Any]:
        """log Z = log Z_a + log(Z / Z_a). Their errors from the chain may agree in sign, so they are added."""
        sample = self.sample
        ratio = None
        ratio_error = None
        if sample.correction and self.is_exact:
            mean, error, _ = numerics.mean_and_error(sample.ratios[None], sample.holding, sample.lengths, self.window)
            ratio = math.log(mean[0]) + sample.log_scale
            ratio_error = error[0] / mean[0]
        chain = stored_marginal_likelihood(sample.store) or {
            "reason": "it is not estimated yet. Give the command that began the run again"
        }
        if not self.is_exact:
            chain = {"reason": "no correction is applied"}
        elif max(self.rhats, default=1) > _EVIDENCE_RHAT:
            chain = {"reason": "the chains disagree. Raise phase1.iterations"}
        known = "log" in chain
        return {
            "log_evidence_ratio": plain(ratio),
            "log_evidence_ratio_se": plain(ratio_error),
            "log_marginal_likelihood": plain(chain["log"] + (ratio or 0)) if known else None,
            "log_marginal_likelihood_se": plain(math.hypot(chain["draws"], chain["chain"] + (ratio_error or 0)))
            if known
            else None,
            "log_marginal_likelihood_reason": chain.get("reason"),
        }

    def summary(self, states: Estimates) -> dict[str, Any]:
        sample = self.sample
        progress = self.sample.store.progress
        correction = sample.correction.record if sample.correction else None
        exact_filter = sample.filter
        accepted = sum(len(chain.holding) for chain in sample.chains)
        iterations = sum(int(chain.holding.sum()) for chain in sample.chains)
        estimates = self.parameters | states
        modes = mode_shares(sample)
        warnings = [APPROXIMATE] * (not self.is_exact) + all_warnings(
            sample, estimates, self.rhats, self.weights, self._heavy_tailed, modes
        )
        is_twisted = kind_of(self.header.phase1).traits.has_twisting
        notes = list(self.header.notes)
        notes += notes_on_shares(sample, estimates)
        if sample.is_signed:
            notes.append(
                "Some weights are negative. Means and errors are as usual; an sd may be missing, quantiles are "
                "rougher, draws cannot be resampled, and Pareto k is that of the sizes."
            )
        return {
            "exact": self.is_exact,
            "estimates": estimates,
            "diagnostics": {
                "chains": len(sample.chains),
                "iterations": sample.store.burnin + sample.iterations,
                "burnin": sample.store.burnin,
                "thinning": self.header.start.thinning,
                "stopped": sample.stopped,
                "rounds": self.header.start.round + 1,
                "accepted_states": accepted,
                "acceptance_rate": accepted / iterations,
                "weighted_states": len(sample.holding) if sample.correction else 0,
                "tasks": correction.tasks if correction else 0,
                "particles": exact_filter.particles if exact_filter else None,
                "twisting": exact_filter.twisting if exact_filter and is_twisted else None,
                "log_weight_sd": exact_filter.log_weight_sd if exact_filter else None,
                "phase1_particles": self.header.start.particles or None,
                "weight_ess": effective_count(sample.weights),
                "pareto_k": plain(self.weights.k),
                "rhat_max": plain(max(self.rhats, default=None)),
                "approximation": self._approximation,
                "time_unit": self.header.time_unit,
                "modes": modes,
                **self._evidence(),
            },
            "seconds": {"phase1": progress.seconds, "phase2": correction.seconds if correction else 0.0},
            "warnings": warnings,
            "notes": notes,
        }
