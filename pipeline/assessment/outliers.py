"""The rows that their forecasts least expected, and which of them are outliers."""

import math
from typing import Any

from ismcmc.assessment.sweep import Records
from ismcmc.reducer.estimates import QUANTILES

RESOLUTION = 1e-4  # of a chance that is read from the draws
_RARE, _FAR = 0.002, 1.5  # a tail's chance, and a distance from the median over that of the outermost draws
_LEVEL = 0.005  # for the whole series
_LISTED, _NAMED = 5, 3


def _tail(ahead: dict[str, Any], y: float, log_density: float | None, rows: int) -> tuple[float, float, bool]:
    """Its chance, how far out y is, and whether it is an outlier.

    Beyond the draws, the density times the distance bounds any tail that is no heavier than Cauchy's.
    """
    chance = min(ahead["up_to"], 1 - ahead["below"], 0.5)
    gap = abs(y - ahead["q50"])
    edge = ahead["highest" if y > ahead["q50"] else "lowest"]
    reach = 0.0 if edge is None else gap / (abs(edge - ahead["q50"]) or 1)
    if chance >= _RARE:
        return chance, reach, False
    bound = 1.0 if log_density is None else math.exp(min(log_density + math.log(gap or 1), 0))
    return min(max(chance, RESOLUTION), bound), reach, reach > _FAR or bound < _LEVEL / rows


def surprises_among(records: Records, rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """All the outliers and at least a few rows, the most surprising first."""
    found = []
    for row in rows:
        log_density = row["log_score"] if len(row["series"]) == 1 else None  # or it is of them all together
        for (name, own), ahead in zip(row["series"].items(), records[row["row"] - 1]["ahead"][0], strict=True):
            if own["pit"] is not None and own["q50"] is not None:
                chance, reach, is_outlier = _tail(ahead, own["observed"], log_density, len(rows))
                entry = {"row": row["row"], "time": row["time"], "series": name, "observed": own["observed"]}
                entry |= {q: own[q] for q in QUANTILES} | {"tail_probability": chance, "outlier": is_outlier}
                found.append(((not is_outlier, chance, -reach), entry))
    found.sort(key=lambda item: item[0])
    return [entry for rank, (_, entry) in enumerate(found) if rank < _LISTED or entry["outlier"]]


def about_outliers(surprises: list[dict[str, Any]], several: bool) -> list[dict[str, Any]]:
    outliers = [entry for entry in surprises if entry["outlier"]]
    found = []
    for entry in outliers[:_NAMED]:
        expected = " to ".join(f"{entry[end]:.4g}" for end in ("q2.5", "q97.5") if entry[end] is not None)
        text = f"An outlier or a break at {entry['time']} (row {entry['row']}): {entry['observed']:.6g}, where "
        text = f"{entry['series']}: " * several + f"{text}{expected} was expected."
        found.append({"kind": "outlier", "series": entry["series"], "text": text})
    if len(outliers) > _NAMED:
        found[-1]["text"] += f" There are {len(outliers) - _NAMED:,} more."
    return found
