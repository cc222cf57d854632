"""The rows that their forecasts least expected, and which of them are outliers."""

import math
from typing import Any

from ismcmc.assessment.sweep import Records
from ismcmc.reducer.estimates import QUANTILES

# These are round figures. The three thresholds trade missed outliers against false alarms.
RESOLUTION = 1e-4  # the smallest probability that is read from the draws
_RARE = 0.002  # only a value with a smaller tail probability can be an outlier
_FAR = 1.5  # it is one if it is this many times as far from the median as the forecast's outermost draws
_LEVEL = 0.005  # or if the bound on its tail probability is below this level, divided by the number of rows
_LISTED = 5  # the least expected values that are listed even if they are no outliers
_NAMED = 3  # the outliers that get an objection each; the rest are only counted


def _tail(forecast: dict[str, Any], y: float, log_density: float | None, rows: int) -> tuple[float, float, bool]:
    """The tail probability of y, its relative distance from the forecast's median, and whether it is an outlier.

    The distance is 1 at the outermost draws on y's side. The draws cannot measure a probability beyond them. There,
    density × |y − median| bounds any tail that is no heavier than Cauchy's.
    """
    probability = min(forecast["up_to"], 1 - forecast["below"], 0.5)
    gap = abs(y - forecast["q50"])
    edge = forecast["highest" if y > forecast["q50"] else "lowest"]
    distance = 0.0 if edge is None else gap / (abs(edge - forecast["q50"]) or 1)
    if probability >= _RARE:
        return probability, distance, False
    bound = 1.0 if log_density is None else math.exp(min(log_density + math.log(gap or 1), 0))
    is_outlier = distance > _FAR or bound < _LEVEL / rows
    return min(max(probability, RESOLUTION), bound), distance, is_outlier


def least_expected(records: Records, rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """An entry for every outlier, and for other values up to `_LISTED` in all, the least expected first.

    `rows` are those of the check's summary. An entry has the value's place, its forecast's quantiles, its
    `tail_probability` and whether it is an `outlier`.
    """
    ranked = []
    for row in rows:
        # With several series the log score is their joint density, which bounds no single tail.
        log_density = row["log_score"] if len(row["series"]) == 1 else None
        forecasts = records[row["row"] - 1]["ahead"][0]
        for (name, series), forecast in zip(row["series"].items(), forecasts, strict=True):
            if series["pit"] is not None and series["q50"] is not None:
                probability, distance, is_outlier = _tail(forecast, series["observed"], log_density, len(rows))
                entry = {"row": row["row"], "time": row["time"], "series": name, "observed": series["observed"]}
                entry |= {q: series[q] for q in QUANTILES} | {"tail_probability": probability, "outlier": is_outlier}
                sort_key = (not is_outlier, probability, -distance)
                ranked.append((sort_key, entry))
    ranked.sort(key=lambda item: item[0])
    return [entry for rank, (_, entry) in enumerate(ranked) if rank < _LISTED or entry["outlier"]]


def outlier_objections(entries: list[dict[str, Any]], name_series: bool) -> list[dict[str, Any]]:
    """An objection for each of the first few outliers among the entries of `least_expected`."""
    outliers = [entry for entry in entries if entry["outlier"]]
    objections = []
    for entry in outliers[:_NAMED]:
        expected = " to ".join(f"{entry[end]:.4g}" for end in ("q2.5", "q97.5") if entry[end] is not None)
        prefix = f"{entry['series']}: " if name_series else ""
        text = (
            f"{prefix}An outlier or a break at {entry['time']} (row {entry['row']}): {entry['observed']:.6g}, where "
            f"{expected} was expected."
        )
        objections.append({"kind": "outlier", "series": entry["series"], "text": text})
    if len(outliers) > _NAMED:
        objections[-1]["text"] += f" There are {len(outliers) - _NAMED:,} more."
    return objections
