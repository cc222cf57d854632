"""A study's result as text, as a table and as an HTML page."""

from pathlib import Path
from typing import Any

from ismcmc.base.errors import InputError
from ismcmc.results.display import number, table, to_precision


def _with_error(row: dict[str, Any], key: str, spec: str) -> str:
    """A figure as "value ± standard error", with the value in the format `spec`, or "-" if it is missing."""
    if row[key] is None:
        return "-"
    error_spec = ".1g" if "g" in spec else spec
    return f"{row[key]:{spec}} ± {number(row[f'{key}_se'], error_spec)}"


def _calibration_cells(row: dict[str, Any]) -> list[str]:
    return [
        *(_with_error(row, key, ".3f") for key in ("coverage_50", "coverage_95", "mean_rank")),
        " ".join(map(str, row["histogram"])),
        f"{row['p_value']:.2g}",
    ]


def _accuracy_cells(row: dict[str, Any], seconds: float | None) -> list[str]:
    return [
        to_precision(row["mean"], row["mean_se"]),
        _with_error(row, "bias", ".2g"),
        _with_error(row, "mse", ".2g"),
        number(seconds, ".3g"),
        number(row["ire"], ".2g"),
        _with_error(row, "relative_ire", ".2g"),
        _with_error(row, "coverage", ".3f"),
        number(row["is_share"], ".2f"),
    ]


def _cells(result: dict[str, Any]) -> tuple[list[str], list[list[str]]]:
    """The header and the rows of the table, which has a row for each variant and quantity."""
    is_calibration = result["kind"] == "calibration"
    rows = []
    for name, variant in result["variants"].items():
        for quantity, row in variant["quantities"].items():
            values = _calibration_cells(row) if is_calibration else _accuracy_cells(row, variant["seconds"])
            rows.append([name, quantity, *values])
    if is_calibration:
        columns = ["in 50% interval", "in 95% interval", "mean rank", "rank histogram", "p"]
    else:
        columns = ["mean", "bias", "MSE", "seconds", "IRE", "relative IRE", "coverage", "IS share"]
    return ["variant", "quantity", *columns], rows


def _conclusions(result: dict[str, Any]) -> list[str]:
    lines = [f"{result['replications']:,} replications of each variant; ± is one standard error across them."]
    if result["kind"] == "calibration":
        verdicts = {True: "no sign of miscalibration", False: "NOT calibrated"}
        return lines + [f"{name}: {verdicts[variant['calibrated']]}." for name, variant in result["variants"].items()]
    truth = ", ".join(f"{q} = {to_precision(t['value'], t['se'])} ({t['source']})" for q, t in result["truth"].items())
    return [
        *lines,
        f"IRE is MSE × processor seconds; lower is better. Relative IRE is over {result['baseline']!r}.",
        f"Truth: {truth}.",
    ]


def study_text(result: dict[str, Any]) -> str:
    """What `study` prints: the table, and the conclusions below it."""
    return "\n".join([table(*_cells(result), 2), "", *_conclusions(result)])


def check_output(path: Path) -> None:
    """Refuse a path that `write_output` could not write, before the study is run."""
    if path.suffix.lower() not in (".csv", ".parquet", ".html") or not path.parent.is_dir():
        raise InputError(f"--out {path}: name a .csv, .parquet or .html file in a folder that exists.")


def write_output(result: dict[str, Any], path: Path, store: Path | None) -> None:
    """Write the result as a page or as a table, as the ending of `path` says. `store` is the study's folder."""
    if path.suffix.lower() == ".html":
        _write_page(result, path)
    else:
        _write_table(result, path, store)


def _write_page(result: dict[str, Any], path: Path) -> None:
    from ismcmc.report import html
    from ismcmc.study.figures import study_figures

    body = [html.paragraph(line) for line in _conclusions(result)]
    body += [html.figure(figure, caption) for figure, caption in study_figures(result)]
    body += [html.heading("All figures"), html.table(*_cells(result), 2)]
    html.write_page(html.document(f"{result['kind'].capitalize()} study", body), path)


def _write_table(result: dict[str, Any], path: Path, store: Path | None) -> None:
    import pandas as pd

    from ismcmc.report.export import write_table

    rows = []
    for name, variant in result["variants"].items():
        about = {key: value for key, value in variant.items() if key != "quantities"}
        for quantity, row in variant["quantities"].items():
            bins = {f"rank_bin_{i + 1}": count for i, count in enumerate(row.get("histogram", ()))}
            figures = {key: value for key, value in row.items() if key != "histogram"}
            rows.append({"variant": name, "quantity": quantity, **figures, **bins, **about})
    write_table(pd.DataFrame(rows), path, store)
