"""The commands that judge a model: `check`, `compare` and `impact`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import ismcmc
from ismcmc.cli import options

_first_row = click.option(
    "--from", "start", type=int, metavar="ROW", help="The first row to score, from 1; by default past the first fifth."
)
_draws = click.option(
    "--draws", type=int, help="How many parameter draws to weight at each row; by default 1,000 or more."
)
_seed = click.option("--seed", type=click.IntRange(0), default=0, help="The seed of the check's own random numbers.")
_out = click.option(
    "--out", type=options.PATH, multiple=True, help="Also write a .csv, .parquet, .png or .html file; repeatable."
)


def _show(assess: Callable[[], Any], out: tuple[Path, ...], stores: list[Any], as_json: bool) -> int:
    """Call `assess`, print its `Assessment` and save it to each path in `out`. Returns the exit status.

    The paths are validated first, so that a bad one costs no work.
    """
    from ismcmc.api.assessment import text_of

    if out:
        from ismcmc.report.findings import check_out

        for path in out:
            check_out(path, stores)
    assessment = assess()
    status = options.show(assessment.summary(), as_json, lambda summary: text_of(assessment))
    for path in out:
        assessment.save(path)
    return status


def _compute(fits: list[Any], where: dict[str, Any]) -> "ismcmc.Compute":
    """Where to run a check: in processes if any fit's work holds the GIL, and otherwise in threads."""
    from ismcmc.api.fit import result_of

    holds_gil = (
        isinstance(fit, ismcmc.GroupedFit) or result_of(fit).problem.inference.traits.holds_gil for fit in fits
    )
    return ismcmc.Compute(**where, processes=any(holds_gil))


@click.command()
@options.store_argument
@_first_row
@click.option("--horizon", type=int, default=1, help="Also score forecasts up to this many rows ahead.")
@_draws
@_seed
@_out
@options.name
@options.own_code
@options.group
@options.compute
@options.as_json
@options.quiet
def check(
    store: Path,
    start: int | None,
    horizon: int,
    draws: int | None,
    seed: int,
    out: tuple[Path, ...],
    name: str | None,
    own_code: tuple[Path, ...],
    group: str | None,
    as_json: bool,
    quiet: bool,
    **where: Any,
) -> int:
    """Compare each row with its forecast from the earlier rows, and say whether the model suits the data."""
    fit = options.open_fit(store, name, own_code, group)
    given: dict[str, Any] = {"start": start, "horizon": horizon, "draws": draws, "seed": seed, "progress": not quiet}
    return _show(lambda: ismcmc.check(fit, compute=_compute([fit], where), **given), out, [store], as_json)


@click.command()
@click.argument("stores", type=options.PATH, nargs=-1, required=True)
@_first_row
@_draws
@_seed
@_out
@options.name
@options.own_code
@options.group
@options.compute
@options.as_json
@options.quiet
def compare(
    stores: tuple[Path, ...],
    start: int | None,
    draws: int | None,
    seed: int,
    out: tuple[Path, ...],
    name: str | None,
    own_code: tuple[Path, ...],
    group: str | None,
    as_json: bool,
    quiet: bool,
    **where: Any,
) -> int:
    """Rank models of the same data, by their forecasts and by their marginal likelihoods."""
    fits = [options.open_fit(store, name, own_code, group) for store in stores]
    given: dict[str, Any] = {"start": start, "draws": draws, "seed": seed, "progress": not quiet}
    return _show(lambda: ismcmc.compare(fits, compute=_compute(fits, where), **given), out, [*stores], as_json)


@click.command()
@options.config
@options.store
@click.option("--from", "start", required=True, metavar="TIME", help="The time of the event.")
@click.option("--to", "end", metavar="TIME", help="The last time to count; by default the last row.")
@click.option("--placebo", metavar="TIME", help="Also pretend that the event came at this earlier time.")
@options.settings
@_out
@options.compute
@options.overwrite
@options.as_json
@options.quiet
def impact(
    config: Path,
    store: Path,
    start: str,
    end: str | None,
    placebo: str | None,
    settings: tuple[str, ...],
    out: tuple[Path, ...],
    overwrite: bool,
    as_json: bool,
    quiet: bool,
    **where: Any,
) -> int:
    """Estimate the effect of an event: fit the rows before it, and compare the rest with their forecast."""
    model = options.model_from(config, settings)
    given: dict[str, Any] = {"start": start, "end": end, "placebo": placebo, "overwrite": overwrite}
    given |= {"compute": options.compute_for(model, where), "progress": not quiet}
    return _show(lambda: ismcmc.impact(model, store, **given), out, [store], as_json)


COMMANDS = (check, compare, impact)
