"""Options and output that several commands share."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import ismcmc

# Much of a short series' fit holds the GIL, so only processes use every core. With more groups than this round
# figure, that gain repays the time that the processes take to start.
FEW_GROUPS = 16
PATH = click.Path(path_type=Path)
config = click.argument("config", type=PATH)
store_argument = click.argument("store", type=PATH)
store = click.option("--store", type=PATH, required=True, help="The zarr folder that holds the run.")
settings = click.option(
    "--set", "settings", multiple=True, metavar="KEY=VALUE", help="Override a config key; repeatable."
)
new_name = click.option("--name", default="default", show_default=True, help="The name of the correction.")
name = click.option("--name", help="Which correction; by default 'default', or the only one.")
own_code = click.option(
    "--model", "own_code", type=PATH, multiple=True, help="Your model file, where the store needs one."
)
start_from = click.option(
    "--start-from", type=PATH, metavar="STORE", help="An earlier run of this model, to shorten the warm-up."
)
group = click.option("--group", metavar="LABEL", help="Only this series, in a store of many.")
overwrite = click.option("--overwrite", is_flag=True, help="Replace what is stored.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
quiet = click.option("--quiet", "-q", is_flag=True, help="Show no progress bars.")


def compute(command: Callable) -> Callable:
    """A decorator that adds the options which say where to run. The command gets them as keywords for `Compute`."""
    options = [
        click.option("--workers", type=int, help="The cores to use here; by default all."),
        click.option("--scheduler", metavar="ADDRESS", help="A running Dask scheduler."),
        click.option("--scheduler-file", type=PATH, help="The file that a running Dask scheduler wrote."),
        click.option("--cluster", type=PATH, help="A cluster file: start workers through SLURM or PBS."),
        click.option(
            "--timeout",
            type=click.FloatRange(0, min_open=True),
            default=30.0,
            show_default=True,
            help="Seconds to wait for a scheduler or a worker.",
        ),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def model_from(config: Path, settings: tuple[str, ...]) -> "ismcmc.Model":
    """The model of a config file, with the `KEY=VALUE` texts of `--set` applied."""
    from ismcmc.problems.config import parse_settings

    return ismcmc.Model.from_config(config, parse_settings(settings))


def open_fit(store: Path, name: str | None, own_code: tuple[Path, ...], label: str | None) -> "ismcmc.Fit":
    """The result in a store, or with a `label` that of one of its series, whose notes are then printed to stderr."""
    fit = ismcmc.open_store(store, name, model=own_code)
    if label is None:
        return fit
    fit = fit[label]
    for note in fit.summary()["notes"]:  # a run of many series does not log each one's notes
        click.echo(f"Note: {note}", err=True)
    return fit


def compute_for(model: "ismcmc.Model", where: dict[str, Any]) -> "ismcmc.Compute":
    """Where to fit a model, from the options in `where`: in processes if threads would queue for the GIL."""
    from ismcmc.api.model import description_of
    from ismcmc.problems.grouped import GroupedProblem

    if isinstance(problem := description_of(model), GroupedProblem):
        return ismcmc.Compute(**where, processes=len(problem.groups.tables) > FEW_GROUPS)
    return ismcmc.Compute(**where, processes=problem.inference.traits.holds_gil)


def show(result: dict[str, Any], as_json: bool, text: Callable[[dict[str, Any]], str]) -> int:
    """Print a result as JSON or as `text(result)`, and its warnings to stderr.

    Returns the exit status: 0, or 1 if some series failed, or 2 if all did.
    """
    click.echo(json.dumps(result, allow_nan=False) if as_json else text(result))
    for warning in result.get("warnings", ()):
        click.echo(f"Warning: {warning}", err=True)
    if not result.get("failed"):
        return 0
    return 2 if result.get("groups") == {} else 1


def show_summary(fit: Any, as_json: bool, states: bool = False) -> int:
    """Print the summary of a `Fit` or a `GroupedFit`, and return the exit status as `show` does."""
    from ismcmc.groups.overview import summaries_text
    from ismcmc.results.display import summary_text

    summary = fit.summary(states)
    return show(summary, as_json, summaries_text if "groups" in summary else summary_text)
