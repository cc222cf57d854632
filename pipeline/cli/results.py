"""The commands that read a store, and those that start from data or from a model."""

from pathlib import Path

import click

import ismcmc
from ismcmc.base.errors import InputError
from ismcmc.cli import options

_future = click.option(
    "--future", type=options.PATH, help="A table of the coming times, covariates, exposures or trials."
)
_seed = click.option("--seed", type=click.IntRange(0), default=0, help="For the forecast's own random numbers.")


@click.command()
@options.store_argument
@options.name
@click.option("--states", is_flag=True, help="Estimate the states at every row.")
@options.as_json
def summary(store: Path, name: str | None, states: bool, as_json: bool) -> None:
    """Print the estimates, their errors and the diagnostics."""
    options.show_summary(ismcmc.open_store(store, name), as_json, states)


@click.command()
@options.store_argument
@options.as_json
def status(store: Path, as_json: bool) -> int:
    """Show how far each part is, and check every chunk. Exits with 1 on damage."""
    from ismcmc.results.display import status_text
    from ismcmc.results.status import store_status
    from ismcmc.storage.store import Store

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
@_seed
@options.as_json
def predict(
    store: Path,
    horizon: int,
    future: Path | None,
    out: Path | None,
    name: str | None,
    own_code: tuple[Path, ...],
    seed: int,
    as_json: bool,
) -> None:
    """Forecast the states and the observations."""
    from ismcmc.fit import result_of
    from ismcmc.report.export import write_table
    from ismcmc.results.display import prediction_text
    from ismcmc.results.forecast import forecast, hindcast
    from ismcmc.results.frames import prediction_records

    fit = ismcmc.open_store(store, name, model=own_code)
    frame = (forecast(result_of(fit), horizon, future, seed) if horizon else hindcast(result_of(fit), seed)).frame()
    if out:
        write_table(
            frame.reset_index().assign(posterior="exact" if fit.summary()["exact"] else "approximate"), out, fit.path
        )
    options.show(
        {
            "horizon": horizon,
            "predictions": prediction_records(frame),
            "warnings": fit.warnings + frame.attrs["warnings"],
        },
        as_json,
        prediction_text,
    )


@click.command()
@options.store_argument
@click.option("--out", type=options.PATH, required=True, help="The .html file to write.")
@click.option("--horizon", type=click.IntRange(0), default=0, help="Also plot a forecast of so many rows.")
@_future
@options.name
@options.own_code
def report(
    store: Path, out: Path, horizon: int, future: Path | None, name: str | None, own_code: tuple[Path, ...]
) -> None:
    """Write a self-contained HTML report."""
    click.echo(f"Wrote {ismcmc.open_store(store, name, model=own_code).report(out, horizon, future)}")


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
def export(store: Path, out: Path, table: str, name: str | None, own_code: tuple[Path, ...]) -> None:
    """Write a table of results as CSV or Parquet."""
    fit = ismcmc.open_store(store, name, model=own_code)
    options.show({"warnings": fit.warnings}, False, lambda result: f"Wrote {fit.export(out, table)}")


@click.command()
@click.argument("data", type=options.PATH)
@click.option("--out", type=options.PATH, help="The config to write; by default beside the data, ending in .toml.")
@click.option("--y", help="The column of observations; by default the first that holds measurements.")
@options.settings
@options.overwrite
def init(data: Path, out: Path | None, y: str | None, settings: tuple[str, ...], overwrite: bool) -> None:
    """Write a commented config that suits a table of data."""
    from ismcmc.describing.config import parse_settings
    from ismcmc.describing.starter import write_starter

    click.echo(write_starter(data, out, parse_settings(settings) | ({"data.y": y} if y else {}), overwrite))


@click.command()
@options.config
@click.option("--out", type=options.PATH, required=True, help="The .csv or .parquet file to write.")
@click.option("--rows", type=click.IntRange(1), help="So many rows, in place of those of the config's data.")
@options.settings
@options.overwrite
def simulate(config: Path, out: Path, rows: int | None, settings: tuple[str, ...], overwrite: bool) -> None:
    """Draw data from a model. Parameters with priors are drawn from them."""
    from ismcmc.describing.config import load_config, parse_settings
    from ismcmc.report.export import write_table
    from ismcmc.running.simulation import design_problem, simulated_frame

    given = parse_settings(settings)
    if out.exists() and not overwrite:
        raise InputError(f"{out} exists. Choose another --out, or replace it with --overwrite.")
    problem = design_problem(load_config(config, given), rows)
    frame = simulated_frame(problem)
    values = ", ".join(f"{name} = {value:.6g}" for name, value in frame.attrs["parameters"].items())
    write_table(frame.set_axis(problem.table.timeline.labels).rename_axis(frame.index.name).reset_index(), out)
    click.echo(f"Wrote {len(frame):,} rows to {out}, drawn with {values}.")


COMMANDS = (summary, status, predict, report, export, init, simulate)
