"""The commands that read a store, and `init` and `simulate`, which start from data or from a model."""

from pathlib import Path
from typing import Any

import click

from ismcmc.base.errors import InputError
from ismcmc.cli import options

_future = click.option(
    "--future", type=options.PATH, help="A table of the coming times, covariates, exposures or trials."
)
_seed = click.option("--seed", type=click.IntRange(0), default=0, help="The seed of the forecast's own random numbers.")


@click.command()
@options.store_argument
@options.name
@click.option("--states", is_flag=True, help="Estimate the latent states at every row.")
@options.group
@options.as_json
def summary(store: Path, name: str | None, states: bool, group: str | None, as_json: bool) -> int:
    """Print the estimates, their errors and the diagnostics."""
    return options.show_summary(options.open_fit(store, name, (), group), as_json, states)


@click.command()
@options.store_argument
@options.as_json
def status(store: Path, as_json: bool) -> int:
    """Show the progress of each phase, and check the stored files. Exits with 1 if any is damaged."""
    from ismcmc.results.display import status_text
    from ismcmc.results.status import store_status
    from ismcmc.storage.grouped import GroupedStore, holds_groups
    from ismcmc.storage.store import Store

    if holds_groups(store):
        from ismcmc.groups.overview import groups_status_text
        from ismcmc.groups.results import GroupedResult

        found = GroupedResult(GroupedStore(store), name=None, own_code=None).status()
        options.show(found, as_json, groups_status_text)
    else:
        found = store_status(Store(store))
        options.show(found, as_json, status_text)
    return 0 if found["intact"] else 1


@click.command()
@options.store_argument
@click.option("--horizon", type=click.IntRange(0), required=True, help="The rows to forecast; 0 gives the fitted past.")
@_future
@click.option("--out", type=options.PATH, help="Also write the table as .csv or .parquet.")
@options.name
@options.own_code
@options.group
@_seed
@options.as_json
def predict(
    store: Path,
    horizon: int,
    future: Path | None,
    out: Path | None,
    name: str | None,
    own_code: tuple[Path, ...],
    group: str | None,
    seed: int,
    as_json: bool,
) -> int:
    """Forecast the latent states and the observations."""
    from ismcmc.api.fit import result_of
    from ismcmc.api.grouped_fit import GroupedFit, grouped_result_of
    from ismcmc.groups.overview import predictions_text
    from ismcmc.groups.results import together
    from ismcmc.report.export import with_posterior_column, write_stacked, write_table
    from ismcmc.results.display import prediction_text
    from ismcmc.results.forecast import by_group, forecast, hindcast
    from ismcmc.results.frames import prediction_records

    fit = options.open_fit(store, name, own_code, group)
    future_rows = by_group(future, grouped_result_of(fit).store) if isinstance(fit, GroupedFit) else future

    def predicted(result: Any) -> tuple[Any, dict[str, Any]]:
        """One series' table for --out, and its JSON."""
        prediction = forecast(result, horizon, future_rows, seed) if horizon else hindcast(result, seed)
        frame = prediction.frame()
        warnings = result.summary()["warnings"] + frame.attrs["warnings"]
        found = {"horizon": horizon, "predictions": prediction_records(frame), "warnings": warnings}
        return with_posterior_column(frame.reset_index(), result), found

    if not isinstance(fit, GroupedFit):
        frame, found = predicted(result_of(fit))
        if out:
            write_table(frame, out, store)
        return options.show(found, as_json, prediction_text)
    by_label, failed = grouped_result_of(fit).each(predicted)
    if out:
        write_stacked({label: frame for label, (frame, _) in by_label.items()}, failed, out, store)
    groups = {label: found for label, (_, found) in by_label.items()}
    return options.show(together(groups, failed), as_json, predictions_text)


@click.command()
@options.store_argument
@click.option("--out", type=options.PATH, required=True, help="The .html file to write.")
@click.option("--horizon", type=click.IntRange(0), default=0, help="Also plot a forecast of this many rows.")
@_future
@options.name
@options.own_code
@options.group
def report(
    store: Path,
    out: Path,
    horizon: int,
    future: Path | None,
    name: str | None,
    own_code: tuple[Path, ...],
    group: str | None,
) -> None:
    """Write a self-contained HTML report."""
    fit = options.open_fit(store, name, own_code, group)
    path = fit.report(out, horizon, future)
    click.echo(f"Wrote {path}")


@click.command()
@options.store_argument
@click.option("--out", type=options.PATH, required=True, help="The .csv or .parquet file to write.")
@click.option(
    "--table",
    type=click.Choice(["summary", "states", "draws", "fitted"]),
    default="summary",
    show_default=True,
)
@options.name
@options.own_code
@options.group
def export(store: Path, out: Path, table: str, name: str | None, own_code: tuple[Path, ...], group: str | None) -> int:
    """Write a table of results as CSV or Parquet."""
    fit = options.open_fit(store, name, own_code, group)
    outcome = {"warnings": fit.warnings, "failed": getattr(fit, "failed", {})}
    path = fit.export(out, table)
    return options.show(outcome, as_json=False, text=lambda result: f"Wrote {path}")


@click.command()
@click.argument("data", type=options.PATH)
@click.option("--out", type=options.PATH, help="The config to write; by default beside the data, ending in .toml.")
@click.option("--y", help="The column of observations; by default the first that holds measurements.")
@options.settings
@options.overwrite
def init(data: Path, out: Path | None, y: str | None, settings: tuple[str, ...], overwrite: bool) -> None:
    """Write a commented config that suits a table of data."""
    from ismcmc.problems.config import parse_settings
    from ismcmc.problems.first_config import write_starter

    given = parse_settings(settings)
    if y:
        given = given | {"data.y": y}
    click.echo(write_starter(data, out, given, overwrite))


@click.command()
@options.config
@click.option("--out", type=options.PATH, required=True, help="The .csv or .parquet file to write.")
@click.option("--rows", type=click.IntRange(1), help="Draw this many rows, in place of those of the config's data.")
@options.settings
@options.overwrite
def simulate(config: Path, out: Path, rows: int | None, settings: tuple[str, ...], overwrite: bool) -> None:
    """Draw data from a model. Parameters with priors are drawn from them."""
    from ismcmc.problems.config import load_config, parse_settings
    from ismcmc.report.export import write_table
    from ismcmc.runs.simulation import design_problem, simulated_frame

    given = parse_settings(settings)
    if out.exists() and not overwrite:
        raise InputError(f"{out} exists. Choose another --out, or replace it with --overwrite.")
    problem = design_problem(load_config(config, given), rows)
    frame = simulated_frame(problem)
    values = ", ".join(f"{name} = {value:.6g}" for name, value in frame.attrs["parameters"].items())
    labelled = frame.set_axis(problem.table.timeline.labels).rename_axis(frame.index.name)
    write_table(labelled.reset_index(), out)
    click.echo(f"Wrote {len(frame):,} rows to {out}, drawn with {values}.")


COMMANDS = (summary, status, predict, report, export, init, simulate)
