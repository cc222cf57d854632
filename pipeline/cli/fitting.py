"""The commands that fit a model."""

import re
from pathlib import Path
from typing import Any

import click

import ismcmc
from ismcmc.base.errors import InputError
from ismcmc.cli import options


@click.command()
@options.config
@options.store
@options.settings
@options.new_name
@options.compute
@options.overwrite
@options.as_json
@options.quiet
@options.start_from
def run(
    config: Path,
    store: Path,
    settings: tuple[str, ...],
    name: str,
    overwrite: bool,
    as_json: bool,
    quiet: bool,
    start_from: Path | None,
    **where: Any,
) -> None:
    """Run both phases, or resume them, and print the summary."""
    model = options.model_from(config, settings)
    compute = options.compute_for(model, where)
    fit = ismcmc.run(
        model, store, name=name, compute=compute, overwrite=overwrite, progress=not quiet, start_from=start_from
    )
    options.show_summary(fit, as_json)


@click.command()
@options.config
@options.store
@options.settings
@options.compute
@options.overwrite
@options.as_json
@options.quiet
@options.start_from
def phase1(
    config: Path,
    store: Path,
    settings: tuple[str, ...],
    overwrite: bool,
    as_json: bool,
    quiet: bool,
    start_from: Path | None,
    **where: Any,
) -> None:
    """Run the chains on the approximate posterior, and store them."""
    model = options.model_from(config, settings)
    compute = options.compute_for(model, where)
    fit = ismcmc.run_phase1(
        model, store, compute=compute, overwrite=overwrite, progress=not quiet, start_from=start_from
    )
    options.show_summary(fit, as_json)


def _shard(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    if not (parts := re.fullmatch(r"(\d+)/(\d+)", text)):
        raise InputError(f"--shard {text}: write I/N, such as 3/48, with I from 1 to N.")
    return int(parts[1]), int(parts[2])


@click.command()
@options.store_argument
@options.new_name
@options.settings
@options.own_code
@click.option("--shard", metavar="I/N", help="Do only part I of N, counted from 1, as one task of a job array.")
@options.compute
@options.overwrite
@options.as_json
@options.quiet
def phase2(
    store: Path,
    name: str,
    settings: tuple[str, ...],
    own_code: tuple[Path, ...],
    shard: str | None,
    overwrite: bool,
    as_json: bool,
    quiet: bool,
    **where: Any,
) -> None:
    """Weight a stored chain, and print the summary."""
    from ismcmc.describing.config import parse_settings
    from ismcmc.results.result import kind_of
    from ismcmc.storage.store import Store

    given = parse_settings(settings)
    for key in given:
        if key != "seed" and not key.startswith("phase2."):
            raise InputError(
                f"--set {key}: a stored chain fixes all but seed and the phase2 keys. Start a new run for this."
            )
    fit = ismcmc.run_phase2(
        store,
        name=name,
        seed=given.pop("seed", None),
        phase2={key.removeprefix("phase2."): value for key, value in given.items()},  # type: ignore[arg-type]
        model=own_code,
        compute=ismcmc.Compute(**where, processes=kind_of(Store(store)).holds_gil),
        shard=_shard(shard),
        overwrite=overwrite,
        progress=not quiet,
    )
    if shard:
        done = f"Shard {shard} of {name!r} is stored. Once all are, run `ismcmc summary`."
        options.show({"name": name, "shard": shard}, as_json, lambda result: done)
    else:
        options.show_summary(fit, as_json)


@click.command()
@options.config
@options.store
@click.option("--cluster", type=options.PATH, required=True, help="The cluster file.")
@options.settings
@options.new_name
@click.option("--dry-run", is_flag=True, help="Print the job scripts, and submit nothing.")
@options.overwrite
@options.as_json
@options.start_from
def submit(
    config: Path,
    store: Path,
    cluster: Path,
    settings: tuple[str, ...],
    name: str,
    dry_run: bool,
    overwrite: bool,
    as_json: bool,
    start_from: Path | None,
) -> None:
    """Queue Phase 1, Phase 2 and the summary as batch jobs, and return."""
    from ismcmc.running.submission import submission_text, submit_run

    queued = submit_run(config, store, cluster, settings, name, overwrite, dry_run, start_from)
    options.show(queued, as_json, submission_text)


@click.command()
@click.argument("study", type=options.PATH)
@options.store
@options.settings
@click.option("--out", type=options.PATH, multiple=True, help="Also write a .csv, .parquet or .html file; repeatable.")
@options.compute
@options.overwrite
@options.as_json
@options.quiet
def study(
    study: Path,
    store: Path,
    settings: tuple[str, ...],
    out: tuple[Path, ...],
    overwrite: bool,
    as_json: bool,
    quiet: bool,
    **where: Any,
) -> None:
    """Replicate runs, to measure error, efficiency and coverage, or calibration."""
    from ismcmc.describing.config import parse_settings
    from ismcmc.study.output import study_text

    # A good part of a replication is Python, which more than two threads would queue for.
    compute = ismcmc.Compute(**where, processes=ismcmc.Compute(**where).local_threads > 2)
    result = ismcmc.run_study(
        study,
        store,
        settings=parse_settings(settings),
        out=out,
        compute=compute,
        overwrite=overwrite,
        progress=not quiet,
    )
    options.show(result, as_json, study_text)


COMMANDS = (run, phase1, phase2, submit, study)
