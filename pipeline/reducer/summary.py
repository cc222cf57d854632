"""From a weighted sample to the numbers that users read."""

import functools
import math
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ismcmc.base.cores import usable_cores
from ismcmc.reducer import estimates as numerics
from ismcmc.reducer.cautions import Estimates, cautions
from ismcmc.reducer.diagnostics import effective_count, pareto_k, rhats
from ismcmc.reducer.sample import WeightedSample

_GROUP_NUMBERS = 2**19  # quantities are reduced in groups of about so many numbers
APPROXIMATE = "These estimates are approximate: no correction is applied. `ismcmc phase2 STORE` makes them exact."


def plain(value: Any) -> float | None:
    """Strict JSON has no NaN."""
    return float(value) if value is not None and math.isfinite(value) else None


class Reducer:
    def __init__(self, sample: WeightedSample) -> None:
        self.sample, self.header = sample, sample.store.header

    @functools.cached_property
    def window(self) -> int:
        return numerics.chain_window(
            np.ascontiguousarray(self.sample.theta.T), self.sample.holding, self.sample.lengths
        )

    def reduce(
        self, names: list[str], means: np.ndarray, draws: np.ndarray, shares: np.ndarray, approx: Any
    ) -> Estimates:
        """`means` is (state, quantity) and `draws` is (state · draw, quantity)."""
        sample, window, step = self.sample, self.window, max(_GROUP_NUMBERS // len(draws), 1)

        def reduce_group(start: int) -> dict[str, np.ndarray]:
            rows = (np.ascontiguousarray(array[:, start : start + step].T) for array in (means, draws))
            return numerics.summarise(next(rows), next(rows), sample.weights, shares, sample.lengths, window)

        with ThreadPoolExecutor(min(usable_cores(), 4)) as threads:
            groups = list(threads.map(reduce_group, range(0, len(names), step)))
        if not groups:
            return {}
        columns = {field: np.concatenate([group[field] for group in groups]) for field in groups[0]}
        columns["approx_mean"] = np.full(len(names), np.nan) if approx is None else np.ravel(approx)
        return {name: {field: plain(columns[field][i]) for field in numerics.FIELDS} for i, name in enumerate(names)}

    @functools.cached_property
    def parameters(self) -> Estimates:
        sample = self.sample
        theta, holding, _ = (np.concatenate(column) for column in zip(*sample.chains, strict=True))
        approx = numerics.weighted_mean(np.ascontiguousarray(theta.T), holding)
        return self.reduce(
            self.header["parameters"], sample.theta, sample.theta, np.ones((len(sample.theta), 1)), approx
        )

    def _states_over(self, slabs: Iterable[slice]) -> Estimates:
        sample, components = self.sample, self.header["states"]
        found: Estimates = {}
        shares = sample.shares()
        for slab in slabs:
            names = [f"{component}[{t + 1}]" for t in range(slab.start, slab.stop) for component in components]
            means, draws = (sample.read(name, slab).reshape(-1, len(names)) for name in ("mean", "path"))
            found |= self.reduce(names, means, draws, shares, sample.approximate_state_means(slab))
        order = {component: position for position, component in enumerate(components)}
        return dict(sorted(found.items(), key=lambda item: order[item[0].rpartition("[")[0]]))

    def states(self, every_row: bool) -> Estimates:
        if not self.sample.has_states:
            return {}
        ends = [slice(t, t + 1) for t in sorted({0, self.header["rows"] - 1})]
        return self._states_over(self.sample.slabs() if every_row else ends)

    @functools.cached_property
    def rhats(self) -> list[float]:
        return rhats(self.sample.chains)

    @property
    def is_exact(self) -> bool:
        if self.sample.correction:
            return self.sample.correction.record["settings"]["estimator"] != "approximate"
        return self.header["filter"] is not None

    def _evidence(self) -> dict[str, float | None]:
        """log Z = log Z_a + log(Z / Z_a); the two are estimated independently."""
        sample, ratio, ratio_error = self.sample, None, None
        if sample.correction and self.is_exact:
            mean, error, _ = numerics.mean_and_error(sample.ratios[None], sample.holding, sample.lengths, self.window)
            ratio, ratio_error = math.log(mean[0]) + sample.log_scale, error[0] / mean[0]
        total = total_error = None
        parts = [chain.record["evidence"] for chain in sample.stored]
        if self.is_exact and None not in parts:
            logs, errors = np.array(parts).T
            shares = np.exp(logs - logs.max())
            total = logs.max() + math.log(shares.mean()) + (ratio or 0)
            total_error = math.hypot(*(shares * errors / shares.sum()), ratio_error or 0)
        names = (
            "log_evidence_ratio",
            "log_evidence_ratio_se",
            "log_marginal_likelihood",
            "log_marginal_likelihood_se",
        )
        return dict(zip(names, map(plain, (ratio, ratio_error, total, total_error)), strict=True))

    def summary(self, states: Estimates) -> dict[str, Any]:
        sample, progress = self.sample, self.sample.store.progress
        record = sample.correction.record if sample.correction else self.header["filter"] or {}
        accepted = sum(len(chain.holding) for chain in sample.chains)
        iterations = sum(int(chain.holding.sum()) for chain in sample.chains)
        k = pareto_k(sample.ratios) if sample.correction else None
        estimates = self.parameters | states
        warnings = [APPROXIMATE] * (not self.is_exact) + cautions(sample, estimates, self.rhats, k)
        if progress.get("stopped") == "max_iterations":
            warnings.append(
                f"The run stopped at phase1.max_iterations, {progress['goal']:,}, short of its target for the ESS or "
                "R-hat. Raise the cap and run it again, and it goes on."
            )
        notes = list(self.header["notes"])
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
                "iterations": progress["goal"],
                "stopped": progress.get("stopped") or "iterations",
                "accepted_states": accepted,
                "acceptance_rate": accepted / iterations,
                "weighted_states": len(sample.holding) if sample.correction else 0,
                "tasks": record.get("tasks", 0),
                "particles": record.get("particles"),
                "twisting": record.get("twisting") if self.header["laplace"] else None,
                "log_weight_sd": record.get("log_weight_sd"),
                "phase1_particles": self.header["start"]["particles"] or None,
                "weight_ess": effective_count(sample.weights),
                "pareto_k": plain(k),
                "rhat_max": plain(max(self.rhats, default=None)),
                **self._evidence(),
            },
            "seconds": {"phase1": progress["seconds"], "phase2": record.get("seconds", 0.0)},
            "warnings": warnings,
            "notes": notes,
        }
