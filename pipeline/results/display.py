"""Results as text for a terminal."""

import math
from collections.abc import Sequence
from typing import Any


def table(header: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    widths = [max(len(row[i]) for row in (header, *rows)) for i in range(len(header))]

    def line(row: Sequence[str]) -> str:
        cells = zip(row, widths, strict=True)
        return "  ".join(c.ljust(w) if i < text_columns else c.rjust(w) for i, (c, w) in enumerate(cells)).rstrip()

    return "\n".join(map(line, (header, *rows)))


def number(value: float | None, spec: str) -> str:
    return "-" if value is None else format(value, spec)


def to_precision(value: float | None, error: float | None) -> str:
    """With as many digits as the Monte Carlo error supports."""
    if value is None or not error or not 1e-8 < error < 1e8:
        return number(value, ".6g")
    return f"{value:.{max(0, -math.floor(math.log10(error)))}f}"


ESTIMATE_COLUMNS = ("", "mean", "sd", "2.5%", "50%", "97.5%", "mcse", "ESS", "IS share", "uncorrected")


def estimate_cells(name: str, row: dict[str, Any]) -> list[str]:
    values = [to_precision(row[field], row["mcse"]) for field in ("mean", "sd", "q2.5", "q50", "q97.5")]
    errors = [number(row["mcse"], ".2g"), number(row["ess"], ",.0f"), number(row["is_share"], ".2f")]
    return [name, *values, *errors, to_precision(row["approx_mean"], row["mcse"])]


_ENDINGS = {
    "target_ess": ", stopped at the target ESS",
    "max_iterations": ", stopped at the cap",
    "futile": ", given up",
    "max_seconds": ", stopped by max_seconds",
    "unfinished": ", UNFINISHED",
}


def diagnostic_lines(summary: dict[str, Any]) -> list[str]:
    d = summary["diagnostics"]
    seconds = summary["seconds"]
    ending = _ENDINGS.get(d["stopped"], "")
    lines = [
        f"Phase 1: {d['chains']} chain(s) of {d['iterations']:,} iterations, {d['burnin']:,} of them burn-in{ending}; "
        f"{d['accepted_states']:,} states, "
        f"acceptance {d['acceptance_rate']:.2f}, R-hat {number(d['rhat_max'], '.3f')}, {seconds['phase1']:.1f} s"
    ]
    if d.get("time_unit"):
        lines.insert(0, f"Rates are per {d['time_unit']}")
    if d.get("thinning", 1) > 1:
        lines.append(f"An iteration is {d['thinning']} Metropolis steps, so that the weighted states are less alike")
    if d.get("rounds", 1) > 1:
        lines.append(f"These are the chains of round {d['rounds']}")
    if "learned" in (d["approximation"] or ""):
        lines.append(f"Approximation, which the uncorrected means are under: {d['approximation']}")
    particles = f"{d['particles']} particles" + (
        f" (sd of log V {d['log_weight_sd']:.2f})" if d["log_weight_sd"] is not None else ""
    )
    if d["weighted_states"] and summary["exact"]:
        lines.append(
            f"Phase 2: {particles}, {d['tasks']:,} task(s); weight ESS {d['weight_ess']:,.0f}, "
            f"Pareto k {number(d['pareto_k'], '.2f')}, {seconds['phase2']:.1f} s"
        )
    elif summary["exact"]:
        lines.append(f"Filter: {particles}")
    if d["log_marginal_likelihood"] is not None:
        lines.append(
            f"Log marginal likelihood: {d['log_marginal_likelihood']:.3f} ± "
            f"{number(d['log_marginal_likelihood_se'], '.3f')}"
        )
    elif summary["exact"]:
        lines.append(f"No marginal likelihood: {d['log_marginal_likelihood_reason']}.")
    return lines


def summary_text(summary: dict[str, Any]) -> str:
    title = "Exact posterior" if summary["exact"] else "APPROXIMATE posterior (no correction applied)"
    rows = [estimate_cells(name, row) for name, row in summary["estimates"].items()]
    return "\n".join([title, "", table(ESTIMATE_COLUMNS, rows), "", *diagnostic_lines(summary)])


def status_text(status: dict[str, Any]) -> str:
    def state(part: dict[str, Any]) -> str:
        return "DAMAGED" if not part["intact"] else "complete" if part["complete"] else "incomplete"

    rows = [
        [
            f"chain {i}",
            state(chain),
            f"{chain['iterations']:,} of {status['iterations']:,} iterations, {chain['accepted_states']:,} states",
        ]
        for i, chain in enumerate(status["chains"])
    ]
    for name, part in status["corrections"].items():
        settings = part["settings"] or {}
        how = f"{settings.get('estimator')}, {settings.get('weighting')}, {part['particles']} particles"
        rows.append([f"correction {name}", state(part), f"{part['weighted']:,} of {part['states']:,} states ({how})"])
    model = ", ".join(f"{key} {value}" for key, value in status["model"].items())
    about = f"Format {status['format']}, by ismcmc {status['versions']['ismcmc']}; {status['bytes'] / 1e6:,.1f} MB"
    verdict = status["damage"] or ["Every stored chunk is intact."]
    lines = [
        about,
        f"{model}; {status['rows']:,} rows; seed {status['seed']}",
        "",
        table(["part", "state", ""], rows, 3),
        "",
    ]
    return "\n".join([*lines, *verdict])


def prediction_text(result: dict[str, Any]) -> str:
    rows = [
        [
            name,
            row["time"],
            *(to_precision(row[field], row["mcse"]) for field in ("mean", "sd", "q2.5", "q50", "q97.5")),
        ]
        for name, records in result["predictions"].items()
        for row in records
    ]
    return table(["", "time", "mean", "sd", "2.5%", "50%", "97.5%"], rows, 2)
