"""`Reducer`: from a weighted sample to the estimates, diagnostics and warnings that users read."""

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
from ismcmc.reducer.tails import (
    NO_MEAN,
    has_unstable_sd,
    keeps_prior_tail,
    kurtoses,
    sd_errors,
    tail_shapes,
    unseen_mean_shift,
)
from ismcmc.reducer.warnings import Estimates, all_warnings, notes_on_shares
from ismcmc.reducer.weights import WeightReview

_MARGINAL_LIKELIHOOD_RHAT = 1.05  # above this R-hat, no marginal likelihood is given
_GROUP_NUMBERS = 2**19  # quantities are reduced in groups of about so many numbers, which bounds a thread's memory
APPROXIMATE = "These estimates are approximate: no correction is applied. `ismcmc phase2 STORE` makes them exact."


def plain(value: Any) -> float | None:
    """The value as a Python float, or None if it is missing or not finite, since strict JSON has no NaN."""
    return float(value) if value is not None and math.isfinite(value) else None


class Reducer:
    """Applies the estimators of `reducer.estimates` to one weighted sample, when their results are first asked for.

    `Estimates` map the name of each quantity, such as "sd_obs" or "level[1]", to its `estimates.FIELDS`.
    """

    def __init__(self, sample: WeightedSample) -> None:
        self.sample = sample
        self.header = sample.store.header
        self._end_paths: dict[int, np.ndarray] = {}

    @functools.cached_property
    def window(self) -> int:
        """The least window of lags for any autocorrelation time: the one that the slowest parameter needs."""
        return numerics.chain_window(
            np.ascontiguousarray(self.sample.theta.T), self.sample.holding, self.sample.lengths
        )

    def reduce(
        self, names: list[str], means: np.ndarray, draws: np.ndarray, shares: np.ndarray, approx: Any
    ) -> Estimates:
        """The estimates of the named quantities, by `estimates.summarise`.

        `means` is (draw, quantity), `draws` is (draw · path, quantity) and `shares` is (draw, path). `approx` has each
        quantity's mean before the correction, or is None.
        """
        sample = self.sample
        window = self.window
        step = max(_GROUP_NUMBERS // len(draws), 1)

        def reduce_group(start: int) -> dict[str, np.ndarray]:
            group_means = np.ascontiguousarray(means[:, start : start + step].T)
            group_draws = np.ascontiguousarray(draws[:, start : start + step].T)
            return numerics.summarise(group_means, group_draws, sample.weights, shares, sample.lengths, window)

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
        """The estimates of the free parameters."""
        sample = self.sample
        theta = np.concatenate(sample.chain_values("coefficient_means"))
        holding = np.concatenate([chain.holding for chain in sample.chains])
        # This is only `approx_mean`, the mean before the correction. The weighted estimates come from `reduce`.
        approx = numerics.weighted_mean(np.ascontiguousarray(theta.T), holding)
        means = sample.parameter_values("coefficient_means")
        return self.reduce(sample.names, means, sample.draws, np.ones((len(means), 1)), approx)

    def _states_over(self, slabs: Iterable[slice]) -> Estimates:
        """The estimates of the latent states over these stretches of time, ordered by component and then by time."""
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
        """The estimates of the latent states at every row, or at the first and the last. Empty if none are stored."""
        if not self.sample.has_states:
            return {}
        return self._states_over(self.sample.slabs()) if every_row else self._end_states

    @property
    def _ends(self) -> list[slice]:
        """The first and the last row, as slices of time. Empty if no latent states are stored."""
        if not self.sample.has_states:
            return []
        return [slice(t, t + 1) for t in sorted({0, self.header.rows - 1})]

    @functools.cached_property
    def _end_states(self) -> Estimates:
        return self._states_over(self._ends)

    @property
    def headline(self) -> Estimates:
        """The estimates that the stopping rule watches: the parameters, and the latent states at both ends."""
        return self.parameters | self._end_states

    def _headline_draws(self) -> Iterator[tuple[list[str], np.ndarray, np.ndarray]]:
        """For each group of headline quantities: names, values (quantity, draw · path), and shares (draw, path)."""
        sample = self.sample
        if sample.names:
            yield sample.names, np.ascontiguousarray(sample.draws.T), np.ones((len(sample.theta), 1))
        for end in self._ends:
            names = [f"{component}[{end.stop}]" for component in self.header.states]
            yield names, self._read("path", end).reshape(-1, len(names)).T.astype(float, order="C"), sample.shares()

    def _read(self, name: str, slab: slice) -> np.ndarray:
        """As `WeightedSample.read`, but it keeps the paths' first and last rows, which are needed more than once."""
        if name != "path" or slab not in self._ends:
            return self.sample.read(name, slab)
        if slab.start not in self._end_paths:
            self._end_paths[slab.start] = self.sample.read(name, slab)
        return self._end_paths[slab.start]

    @functools.cached_property
    def sd_errors(self) -> dict[str, float]:
        """For each headline quantity, the relative Monte Carlo error of its posterior sd."""
        sample = self.sample
        found = dict[str, float]()
        for names, draws, shares in self._headline_draws():
            found.update(zip(names, sd_errors(draws, sample.weights, shares, sample.lengths, self.window), strict=True))
        return found

    @property
    def shifted_by_unseen_tails(self) -> list[str]:
        """The parameters whose means would move by over one mcse, had the chains reached the warm-up's far tails."""
        tails = np.reshape(self.header.start.far_tails, (-1, 3))  # each row is a parameter's index, a value and a mass
        found = []
        for column, name in enumerate(self.header.parameters):
            _, values, masses = tails[tails[:, 0] == column].T
            shift = unseen_mean_shift(values, masses, self.sample.theta[:, column])
            if shift > (self.parameters[name]["mcse"] or math.inf):
                found.append(name)
        return found

    @property
    def _heavy_tailed(self) -> list[str]:
        """The headline quantities whose mean or sd rests on a few draws, by any of the tests in `reducer.tails`."""
        sample = self.sample
        columns = zip(sample.priors.items(), sample.theta.T, strict=True)
        found = [name for (name, prior), draws in columns if keeps_prior_tail(prior, draws, sample.weights)]
        headline = self.headline
        weight_ess = effective_count(sample.weights)
        found += self.shifted_by_unseen_tails
        for names, draws, shares in self._headline_draws():
            weights = (self.sample.weights[:, None] * shares).ravel()
            for name, shape, kurtosis in zip(names, tail_shapes(draws, weights), kurtoses(draws, weights), strict=True):
                count = min(headline[name]["ess"] or 0, weight_ess)
                if shape > NO_MEAN or has_unstable_sd(self.sd_errors[name], count, kurtosis):
                    found.append(name)
        return list(dict.fromkeys(found))

    @functools.cached_property
    def weights(self) -> WeightReview:
        """The diagnosis of the weights. The weights themselves are `sample.weights`."""
        return WeightReview(self.sample)

    @functools.cached_property
    def rhats(self) -> list[float]:
        """The R-hat of each parameter that the chains sample."""
        return rhats(self.sample.chains)

    @property
    def is_exact(self) -> bool:
        """Whether the estimates are of the true posterior: by a correction, or by the sampler pm or da."""
        if self.sample.correction:
            return self.sample.correction.record.settings.estimator != "approximate"
        return self.header.filter is not None

    @property
    def _approximation(self) -> str | None:
        """What the chain took for the likelihood, and so what `approx_mean` is the mean under."""
        surrogate = self.header.start.surrogate
        phase1 = self.header.phase1
        if phase1.sampler == "pm":
            return None
        if surrogate["alone"]:
            return "learned"
        return f"{phase1.approximation} + learned" if self.header.start.has_surrogate else phase1.approximation

    def _marginal_likelihood(self) -> dict[str, Any]:
        """The diagnostics on the marginal likelihood Z, from log Z = log Z_a + log(Z / Z_a).

        Z_a normalises the chains' target, and comes from bridge sampling. Z / Z_a is estimated by Σ w_k / Σ N_k. The
        errors that the chain brings to the two terms may agree in sign, so they are added, and not their squares.
        """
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
        elif max(self.rhats, default=1) > _MARGINAL_LIKELIHOOD_RHAT:
            chain = {"reason": "the chains disagree. Raise phase1.iterations"}
        log_z = None
        log_z_error = None
        if "log" in chain:
            log_z = chain["log"] + (ratio or 0)
            log_z_error = math.hypot(chain["draws"], chain["chain"] + (ratio_error or 0))
        return {
            "log_evidence_ratio": plain(ratio),
            "log_evidence_ratio_se": plain(ratio_error),
            "log_marginal_likelihood": plain(log_z),
            "log_marginal_likelihood_se": plain(log_z_error),
            "log_marginal_likelihood_reason": chain.get("reason"),
        }

    def summary(self, states: Estimates) -> dict[str, Any]:
        """The object that `--json` prints, with the parameters and these `states`. See docs/diagnostics.md."""
        sample = self.sample
        progress = self.sample.store.progress
        correction = sample.correction.record if sample.correction else None
        exact_filter = sample.filter
        accepted = sum(len(chain.holding) for chain in sample.chains)
        iterations = sum(int(chain.holding.sum()) for chain in sample.chains)
        estimates = self.parameters | states
        modes = mode_shares(sample)
        warnings = [] if self.is_exact else [APPROXIMATE]
        warnings += all_warnings(sample, estimates, self.rhats, self.weights, self._heavy_tailed, modes)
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
                **self._marginal_likelihood(),
            },
            "seconds": {"phase1": progress.seconds, "phase2": correction.seconds if correction else 0.0},
            "warnings": warnings,
            "notes": notes,
        }
