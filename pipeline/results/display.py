"""Results as text for a terminal."""

import math
from collections.abc import Sequence
from typing import Any


def table(header: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    """The rows as aligned text. The first `text_columns` are aligned left, and the rest right, as numbers."""
    widths = [max(len(row[i]) for row in (header, *rows)) for i in range(len(header))]

    def line(row: Sequence[str]) -> str:
        cells = [
            cell.ljust(width) if column < text_columns else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        ]
        return "  ".join(cells).rstrip()

    return "\n".join(map(line, (header, *rows)))


def number(value: float | None, spec: str) -> str:
    """The value in this format, or "-" if it is missing."""
    return "-" if value is None else format(value, spec)


def to_precision(value: float | None, error: float | None) -> str:
    """The value as text, down to the decimal place of the first digit of its Monte Carlo `error`."""
    if value is None or not error or not 1e-8 < error < 1e8:
        return number(value, ".6g")
    return f"{value:.{max(0, -math.floor(math.log10(error)))}f}"


ESTIMATE_COLUMNS = ("", "mean", "sd", "2.5%", "50%", "97.5%", "mcse", "ESS", "IS share", "uncorrected")


def estimate_cells(name: str, row: dict[str, Any]) -> list[str]:
    """One quantity's estimates as text, in the order of `ESTIMATE_COLUMNS`."""
    values = [to_precision(row[field], row["mcse"]) for field in ("mean", "sd", "q2.5", "q50", "q97.5")]
    errors = [number(row["mcse"], ".2g"), number(row["ess"], ",.0f"), number(row["is_share"], ".2f")]
    return [name, *values, *errors, to_precision(row["approx_mean"], row["mcse"])]


# What the line on Phase 1 says for each value of the diagnostic `stopped`.
_ENDINGS = {
    "target_ess": ", stopped at the target ESS",
    "max_iterations": ", stopped at the cap",
    "futile": ", given up",
    "max_seconds": ", stopped by max_seconds",
    "unfinished": ", UNFINISHED",
}


def _phase1_lines(diagnostics: dict[str, Any], seconds: float) -> list[str]:
    """The chains' length and mixing, and their thinning, round and surrogate where they have any."""
    ending = _ENDINGS.get(diagnostics["stopped"], "")
    lines = [
        f"Phase 1: {diagnostics['chains']} chain(s) of {diagnostics['iterations']:,} iterations, "
        f"{diagnostics['burnin']:,} of them burn-in{ending}; {diagnostics['accepted_states']:,} draws, "
        f"acceptance {diagnostics['acceptance_rate']:.2f}, R-hat {number(diagnostics['rhat_max'], '.3f')}, "
        f"{seconds:.1f} s"
    ]
    if diagnostics.get("thinning", 1) > 1:
        lines.append(
            f"An iteration is {diagnostics['thinning']} Metropolis steps, so that the weighted draws are less alike"
        )
    if diagnostics.get("rounds", 1) > 1:
        lines.append(f"These are the chains of round {diagnostics['rounds']}")
    if "learned" in (diagnostics["approximation"] or ""):  # the JSON's word for a surrogate
        lines.append(f"Approximation, which the uncorrected means are under: {diagnostics['approximation']}")
    return lines


def _filter_line(diagnostics: dict[str, Any], seconds: dict[str, float]) -> str:
    """Phase 2 and its weights, or the filter of the sampler pm or da."""
    particles = f"{diagnostics['particles']} particles"
    if diagnostics["log_weight_sd"] is not None:
        particles += f" (sd of log V {diagnostics['log_weight_sd']:.2f})"
    if not diagnostics["weighted_states"]:
        return f"Filter: {particles}"
    return (
        f"Phase 2: {particles}, {diagnostics['tasks']:,} task(s); weight ESS {diagnostics['weight_ess']:,.0f}, "
        f"Pareto k {number(diagnostics['pareto_k'], '.2f')}, {seconds['phase2']:.1f} s"
    )


def diagnostic_lines(summary: dict[str, Any]) -> list[str]:
    """The lines under the table of estimates: on Phase 1, Phase 2 and the marginal likelihood."""
    diagnostics = summary["diagnostics"]
    lines = []
    if diagnostics.get("time_unit"):
        lines.append(f"Rates are per {diagnostics['time_unit']}")
    lines += _phase1_lines(diagnostics, summary["seconds"]["phase1"])
    if summary["exact"]:
        lines.append(_filter_line(diagnostics, summary["seconds"]))
    if diagnostics["log_marginal_likelihood"] is not None:
        lines.append(
            f"Log marginal likelihood: {diagnostics['log_marginal_likelihood']:.3f} ± "
            f"{number(diagnostics['log_marginal_likelihood_se'], '.3f')}"
        )
    elif summary["exact"]:
        lines.append(f"No marginal likelihood: {diagnostics['log_marginal_likelihood_reason']}.")
    return lines


def summary_text(summary: dict[str, Any]) -> str:
    """A `Result.summary` as a title, the table of estimates and the diagnostics. The warnings are not included."""
    title = "Exact posterior" if summary["exact"] else "APPROXIMATE posterior (no correction applied)"
    rows = [estimate_cells(name, row) for name, row in summary["estimates"].items()]
    return "\n".join([title, "", table(ESTIMATE_COLUMNS, rows), "", *diagnostic_lines(summary)])


def status_text(status: dict[str, Any]) -> str:
    """What `status.store_status` found, with a line for each chain and each correction."""

    def condition(part: dict[str, Any]) -> str:
        if not part["intact"]:
            return "DAMAGED"
        return "complete" if part["complete"] else "incomplete"

    rows = [
        [
            f"chain {i}",
            condition(chain),
            f"{chain['iterations']:,} of {status['iterations']:,} iterations, {chain['accepted_states']:,} draws",
        ]
        for i, chain in enumerate(status["chains"])
    ]
    for name, part in status["corrections"].items():
        settings = part["settings"] or {}
        how = f"{settings.get('estimator')}, {settings.get('weighting')}, {part['particles']} particles"
        rows.append(
            [f"correction {name}", condition(part), f"{part['weighted']:,} of {part['states']:,} draws ({how})"]
        )
    model = ", ".join(f"{key} {value}" for key, value in status["model"].items())
    about = f"Format {status['format']}, by ismcmc {status['versions']['ismcmc']}; {status['bytes'] / 1e6:,.1f} MB"
    verdict = status["damage"] or ["Every stored chunk is intact."]
    lines = [
        about,
        f"{model}; {status['rows']:,} rows; seed {status['seed']}",
        "",
        table(["part", "condition", ""], rows, text_columns=3),
        "",
    ]
    return "\n".join([*lines, *verdict])


def prediction_text(result: dict[str, Any]) -> str:
    """A table of `result["predictions"]`, with a line for each quantity at each time."""
    rows = [
        [
            name,
            row["time"],
            *(to_precision(row[field], row["mcse"]) for field in ("mean", "sd", "q2.5", "q50", "q97.5")),
        ]
        for name, records in result["predictions"].items()
        for row in records
    ]
    return table(["", "time", "mean", "sd", "2.5%", "50%", "97.5%"], rows, text_columns=2)
