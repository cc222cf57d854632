"""The analysis of a study's replications: accuracy and efficiency, or calibration, with standard errors across them."""

import math
import re
from typing import Any

import numpy as np
from scipy import stats

from ismcmc.problems.config import Config
from ismcmc.reducer.estimates import Z_95
from ismcmc.reducer.summary import plain
from ismcmc.study.design import Study, is_exact

Records = list[dict[str, Any]]  # one for each replication of a variant, as `Replicator` returns them
RANK_BINS = 10  # of the rank histogram, by convention; the tests do not use the bins
FALSE_ALARM = 0.01  # the probability that a calibrated variant fails, over all its quantities; a conventional level


def _averaged(name: str, values: np.ndarray) -> dict[str, float | None]:
    """The mean of the finite values as `name`, and its standard error as `name_se`; None with fewer than two."""
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return {name: None, f"{name}_se": None}
    return {name: plain(values.mean()), f"{name}_se": plain(values.std(ddof=1) / math.sqrt(len(values)))}


def _column(records: Records, key: str) -> np.ndarray:
    return np.array([record[key] for record in records], float)


def _estimates(records: Records, quantity: str) -> np.ndarray:
    """(3, replication): a quantity's posterior means, their Monte Carlo errors, and their `is_share`s."""
    return np.array([record["estimates"][quantity] for record in records], float).T


def _truth(study: Study, results: dict[str, Records], quantity: str) -> dict[str, Any]:
    """A quantity's true posterior mean with its standard error: as given, or else pooled from the exact variants."""
    if quantity in study.settings.truth:
        return {"value": study.settings.truth[quantity], "se": 0.0, "source": "given"}
    exact = [_estimates(results[name], quantity) for name, problem in study.variants.items() if is_exact(problem)]
    # The variants are weighted by precision. With few replications a sample variance can be far too small by chance,
    # so it is never taken to be less than the mean of the runs' own squared errors.
    variances = np.array(
        [max(means.var(ddof=1), np.mean(np.nan_to_num(errors) ** 2)) / len(means) for means, errors, _ in exact]
    )
    precisions = 1 / np.maximum(variances, 1e-280)
    value = np.array([means.mean() for means, _, _ in exact]) @ (precisions / precisions.sum())
    return {"value": float(value), "se": float(precisions.sum() ** -0.5), "source": "pooled"}


def _accuracy(records: Records, quantity: str, truth: dict[str, Any]) -> dict[str, Any]:
    """A variant's bias, mean squared error (MSE), efficiency and coverage for one quantity.

    `ire` is the inverse relative efficiency, MSE × mean seconds. `coverage` is the share of the 95% Monte Carlo
    intervals that hold the truth.
    """
    means, errors, shares = _estimates(records, quantity)
    seconds = _column(records, "seconds")
    deviations = means - truth["value"]
    row = _averaged("mean", means) | _averaged("bias", deviations) | _averaged("mse", deviations**2)
    row["bias_se"] = math.hypot(row["bias_se"] or 0, truth["se"])
    # These terms average to MSE × mean seconds, and their spread gives its standard error by the delta method.
    row |= _averaged("ire", deviations**2 * seconds.mean() + (seconds - seconds.mean()) * np.mean(deviations**2))
    covered = np.abs(deviations) <= Z_95 * errors + 1e-12 * abs(truth["value"])
    return row | _averaged("coverage", covered.astype(float)) | _averaged("is_share", shares)


def _relative(row: dict[str, Any], baseline: dict[str, Any]) -> dict[str, float | None]:
    """A variant's IRE over the baseline's, with the standard error of a ratio of independent estimates."""
    if not (row["ire"] and baseline["ire"]):
        return {"relative_ire": None, "relative_ire_se": None}
    ratio = row["ire"] / baseline["ire"]
    relative_error = (
        0 if row is baseline else math.hypot(row["ire_se"] / row["ire"], baseline["ire_se"] / baseline["ire"])
    )
    return {"relative_ire": ratio, "relative_ire_se": ratio * relative_error}


def _calibration(records: Records, quantity: str) -> dict[str, Any]:
    """Simulation-based calibration of one quantity: whether the posterior ranks of its true values are uniform.

    The p-value is the smaller of two Cramér-von Mises tests, doubled as in Bonferroni's correction.
    """
    ranks = np.array([record["ranks"][quantity] for record in records])
    counts = np.histogram(ranks, RANK_BINS, (0, 1))[0]
    # The first test sees a shift, and the second a wrong width.
    p_values = [stats.cramervonmises(values, "uniform").pvalue for values in (ranks, np.abs(2 * ranks - 1))]
    return {
        **_averaged("coverage_50", (np.abs(ranks - 0.5) <= 0.25).astype(float)),
        **_averaged("coverage_95", (np.abs(ranks - 0.5) <= 0.475).astype(float)),
        **_averaged("mean_rank", ranks),
        "histogram": counts.tolist(),
        "p_value": float(min(2 * min(p_values), 1)),
    }


def _method(study: Study, name: str) -> str:
    """A name shared by the variants that differ only in their particles."""

    def without_particles(variant: str) -> Config:
        return study.variants[variant].config.overridden({"phase2.particles": None})

    first = next(other for other in study.variants if without_particles(other) == without_particles(name))
    return re.sub(r"\s*particles=\d+", "", first).strip() or "base"


def analyse(study: Study, results: dict[str, Records]) -> dict[str, Any]:
    """What `study --json` prints, from each variant's records. Each variant has figures for its `quantities`."""
    settings = study.settings
    variants: dict[str, dict[str, Any]] = {}
    for name, records in results.items():
        variants[name] = {
            "exact": is_exact(study.variants[name]),
            "method": _method(study, name),
            "particles": float(np.median(_column(records, "particles"))),
            **_averaged("seconds", _column(records, "seconds")),
            "phase1_share": float(_column(records, "phase1_share").mean()),
            "warned": float((_column(records, "warnings") > 0).mean()),
        }
    summary: dict[str, Any] = {"kind": settings.kind, "replications": settings.replications, "variants": variants}
    if settings.kind == "calibration":
        for name, variant in variants.items():
            rows = {quantity: _calibration(results[name], quantity) for quantity in study.quantities}
            variant["quantities"] = rows
            variant["calibrated"] = all(row["p_value"] > FALSE_ALARM / len(rows) for row in rows.values())
        return summary
    truth = {quantity: _truth(study, results, quantity) for quantity in study.quantities}
    for name, variant in variants.items():
        variant["quantities"] = {quantity: _accuracy(results[name], quantity, truth[quantity]) for quantity in truth}
    baseline = settings.baseline or next(iter(variants))
    for variant in variants.values():
        for quantity, row in variant["quantities"].items():
            row |= _relative(row, variants[baseline]["quantities"][quantity])
    return summary | {"baseline": baseline, "truth": truth}
