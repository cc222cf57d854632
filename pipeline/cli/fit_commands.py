"""The commands that fit a model: `run`, `phase1`, `phase2`, `submit` and `study`."""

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
@click.option(
    "--shard", metavar="I/N", help="With data.group, fit only part I of N of the series; 0/N just makes the store."
)
def run(
    config: Path,
    store: Path,
    settings: tuple[str, ...],
    name: str,
    overwrite: bool,
    as_json: bool,
    quiet: bool,
    start_from: Path | None,
    shard: str | None,
    **where: Any,
) -> int:
    """Run both phases, or resume them, and print the summary."""
    model = options.model_from(config, settings)
    compute = options.compute_for(model, where)
    if shard:
        from ismcmc.api.model import description_of
        from ismcmc.groups.driver import fit_shard

        part = _parse_shard(shard) or (1, 1)
        problem = description_of(model)
        failed = fit_shard(
            problem, store, name, compute, overwrite=overwrite, progress=not quiet, shard=part, start_from=start_from
        )
        return _shard_done(shard, name, failed, as_json)
    fit = ismcmc.run(
        model, store, name=name, compute=compute, overwrite=overwrite, progress=not quiet, start_from=start_from
    )
    return options.show_summary(fit, as_json)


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
) -> int:
    """Run the chains on the approximate posterior, and store them."""
    model = options.model_from(config, settings)
    compute = options.compute_for(model, where)
    fit = ismcmc.run_phase1(
        model, store, compute=compute, overwrite=overwrite, progress=not quiet, start_from=start_from
    )
    return options.show_summary(fit, as_json)


def _shard_done(shard: str, name: str, failed: dict[str, str], as_json: bool) -> int:
    """Print that a shard is stored, and return the exit status 0.

    A series that failed gives only a warning. If it failed the batch job, the summary's job would never start.
    """
    done = f"Shard {shard} of {name!r} is stored. Once all are, run `ismcmc summary`."
    warnings = {"warnings": [f"Group {label!r} failed: {reason}" for label, reason in failed.items()]} if failed else {}
    return options.show({"name": name, "shard": shard, **warnings}, as_json, lambda result: done)


def _parse_shard(text: str | None) -> tuple[int, int] | None:
    """The text "I/N" of `--shard` as (I, N), or None if the option was not given."""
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
) -> int:
    """Weight the stored chains to correct them to the exact posterior, and print the summary."""
    from ismcmc.api.grouped_fit import GroupedFit, grouped_result_of
    from ismcmc.problems.config import parse_settings
    from ismcmc.results.result import stored_kind
    from ismcmc.storage.grouped import holds_groups
    from ismcmc.storage.store import Store

    given = parse_settings(settings)
    max_seconds = given.pop("max_seconds", given.pop("phase1.max_seconds", None))
    for key in given:
        if key != "seed" and not key.startswith("phase2."):
            raise InputError(
                f"--set {key}: a stored chain fixes all but seed, max_seconds and the phase2 keys. Start a new run "
                "for this."
            )
    fit = ismcmc.run_phase2(
        store,
        name=name,
        seed=given.pop("seed", None),
        phase2={key.removeprefix("phase2."): value for key, value in given.items()},  # type: ignore[arg-type]
        model=own_code,
        compute=ismcmc.Compute(**where, processes=holds_groups(store) or stored_kind(Store(store)).traits.holds_gil),
        shard=_parse_shard(shard),
        max_seconds=max_seconds,
        overwrite=overwrite,
        progress=not quiet,
    )
    if shard:
        failed = dict(grouped_result_of(fit).failed) if isinstance(fit, GroupedFit) else {}
        return _shard_done(shard, name, failed, as_json)
    return options.show_summary(fit, as_json)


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
    from ismcmc.api.submission import submission_text, submit_run

    queued = submit_run(
        config, store, cluster, settings, name, overwrite=overwrite, dry_run=dry_run, start_from=start_from
    )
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
    from ismcmc.problems.config import parse_settings
    from ismcmc.study.output import study_text

    # Much of a replication runs in Python. More than two threads would queue for the GIL, so processes are used then.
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
