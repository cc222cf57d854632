"""What the replications show, each figure with its standard error across them."""

import math
import re
from typing import Any

import numpy as np
from scipy import stats

from ismcmc.problems.config import Config
from ismcmc.reducer.estimates import Z_95
from ismcmc.reducer.summary import plain
from ismcmc.study.design import Study, is_exact

Records = list[dict[str, Any]]
RANK_BINS = 10
FALSE_ALARM = 0.01  # the chance that a calibrated variant fails, over all its quantities


def _averaged(name: str, values: np.ndarray) -> dict[str, float | None]:
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return {name: None, f"{name}_se": None}
    return {name: plain(values.mean()), f"{name}_se": plain(values.std(ddof=1) / math.sqrt(len(values)))}


def _column(records: Records, key: str) -> np.ndarray:
    return np.array([record[key] for record in records], float)


def _estimates(records: Records, quantity: str) -> np.ndarray:
    """The means, their errors and the IS shares."""
    return np.array([record["estimates"][quantity] for record in records], float).T


def _truth(study: Study, results: dict[str, Records], quantity: str) -> dict[str, Any]:
    if quantity in study.settings.truth:
        return {"value": study.settings.truth[quantity], "se": 0.0, "source": "given"}
    exact = [_estimates(results[name], quantity) for name, problem in study.variants.items() if is_exact(problem)]
    # Weighted by precision; the runs' own errors steady it where the replications are few.
    variances = np.array(
        [max(means.var(ddof=1), np.mean(np.nan_to_num(errors) ** 2)) / len(means) for means, errors, _ in exact]
    )
    precisions = 1 / np.maximum(variances, 1e-280)
    value = np.array([means.mean() for means, _, _ in exact]) @ (precisions / precisions.sum())
    return {"value": float(value), "se": float(precisions.sum() ** -0.5), "source": "pooled"}


def _accuracy(records: Records, quantity: str, truth: dict[str, Any]) -> dict[str, Any]:
    means, errors, shares = _estimates(records, quantity)
    seconds = _column(records, "seconds")
    gaps = means - truth["value"]
    row = _averaged("mean", means) | _averaged("bias", gaps) | _averaged("mse", gaps**2)
    row["bias_se"] = math.hypot(row["bias_se"] or 0, truth["se"])
    # The delta method for a product of two means.
    row |= _averaged("ire", gaps**2 * seconds.mean() + (seconds - seconds.mean()) * np.mean(gaps**2))
    covered = np.abs(gaps) <= Z_95 * errors + 1e-12 * abs(truth["value"])
    return row | _averaged("coverage", covered.astype(float)) | _averaged("is_share", shares)


def _relative(row: dict[str, Any], baseline: dict[str, Any]) -> dict[str, float | None]:
    if not (row["ire"] and baseline["ire"]):
        return {"relative_ire": None, "relative_ire_se": None}
    ratio = row["ire"] / baseline["ire"]
    spread = 0 if row is baseline else math.hypot(row["ire_se"] / row["ire"], baseline["ire_se"] / baseline["ire"])
    return {"relative_ire": ratio, "relative_ire_se": ratio * spread}


def _calibration(records: Records, quantity: str) -> dict[str, Any]:
    ranks = np.array([record["ranks"][quantity] for record in records])
    counts = np.histogram(ranks, RANK_BINS, (0, 1))[0]
    # The first test sees a shift, and the second a wrong width.
    p_values = [stats.cramervonmises(values, "uniform").pvalue for values in (ranks, np.abs(2 * ranks - 1))]
    return {
        **_averaged("coverage_50", 1.0 * (np.abs(ranks - 0.5) <= 0.25)),
        **_averaged("coverage_95", 1.0 * (np.abs(ranks - 0.5) <= 0.475)),
        **_averaged("mean_rank", ranks),
        "histogram": counts.tolist(),
        "p_value": float(min(2 * min(p_values), 1)),
    }


def _method(study: Study, name: str) -> str:
    """A name shared by the variants that differ only in their particles."""

    def rest(variant: str) -> Config:
        return study.variants[variant].config.overridden({"phase2.particles": None})

    first = next(other for other in study.variants if rest(other) == rest(name))
    return re.sub(r"\s*particles=\d+", "", first).strip() or "base"


def analyse(study: Study, results: dict[str, Records]) -> dict[str, Any]:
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
            rows = variant["quantities"] = {
                quantity: _calibration(results[name], quantity) for quantity in study.quantities
            }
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
