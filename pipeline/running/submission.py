"""A run as batch jobs: Phase 1, the shards of Phase 2 and the summary, each waiting for the one before."""

import dataclasses
import json
import shlex
from pathlib import Path
from typing import Any

from ismcmc.base.errors import InputError
from ismcmc.base.settings import Phase2Settings
from ismcmc.cluster.batch import JobId, submit_arguments, submit_in_order
from ismcmc.cluster.scripts import BatchJob, command, into_file, job_script, shard_option
from ismcmc.cluster.site import Site, read_site
from ismcmc.describing.binding import code_references
from ismcmc.describing.config import Config, load_config, parse_settings
from ismcmc.describing.defaults import resolve
from ismcmc.describing.problem import Problem, bind
from ismcmc.phase1.spreading import may_spread
from ismcmc.running.identity import require_same_model, same_run
from ismcmc.running.limits import check_memory, most_particles
from ismcmc.running.preparation import Run
from ismcmc.storage.output import disk_errors
from ismcmc.storage.store import Store, checked_name


def _check_store(problem: Problem, store: Store, name: str) -> Config:
    """Refuse now what the jobs would refuse after their wait in the queue."""
    run = Run.of_store(store, same_run(problem, store), 1)
    first = run.config.phase1
    if first.iterations and not first.target_ess and any(c.iteration > first.iterations for c in store.chains()):
        raise InputError(
            f"{store.path} holds another run: phase1.iterations is {store.progress['goal']} there and "
            f"{first.iterations} here, and a chain cannot be shortened. Choose another --store, or replace it "
            "with --overwrite."
        )
    if (correction := store.correction(name, unless_damaged=True)).exists:
        run.check_correction(correction, name)
    return run.config


def _phase2_options(given: Config, wanted: Phase2Settings, stored: dict[str, Any]) -> list[str]:
    """`ismcmc phase2` reads no config, so it is told the model files, and the keys that the store may not have."""
    files = dict.fromkeys(Path(item.rpartition(":")[0]).absolute() for item in code_references(given) if ".py:" in item)
    changed = {key: value for key, value in dataclasses.asdict(wanted).items() if value != stored.get(key)}
    return [f"--model={path}" for path in files] + [
        f"--set=phase2.{key}={value if isinstance(value, str) else json.dumps(value)}" for key, value in changed.items()
    ]


def _phase1_cores(site: Site, problem: Problem) -> int:
    """Refuses a run that does not fit in the jobs' memory."""
    inference, config = problem.inference.reduced(), problem.config
    cores = site.cores if may_spread(inference) else min(site.cores, config.phase1.chains)
    for particles, threads in zip(most_particles(config.phase1, config.phase2), (cores, site.cores), strict=True):
        check_memory(inference, particles, site.machine._replace(threads=threads))
    return cores


def _jobs(
    site: Site,
    cores: int,
    config: Config,
    phase1: list[Any],
    phase2: list[Any],
    summary: list[Any],
    results: dict[str, Path],
) -> list[BatchJob]:
    chains = f"exec {command(['phase1', *phase1, f'--workers={cores}'])}"
    weights = f"exec {command(['phase2', *phase2, f'--workers={site.cores}'])}{shard_option(site)}"
    reports = into_file(command(["summary", *summary, "--json"]), results["json"])
    reports += into_file(command(["summary", *summary]), results["table"])
    forget = shlex.join(["rm", "-f", *map(str, results.values())])  # an older run's would pass for this one's
    return [
        BatchJob("phase1", [forget, chains], cores, site.phase1_walltime or site.walltime),
        *[BatchJob("phase2", [weights], site.cores, site.walltime, site.jobs)]
        * (config.phase1.sampler == "approximate"),
        BatchJob("summary", reports, 1, site.walltime),
    ]


def submit_run(
    config: Path,
    store: Path,
    cluster: Path,
    settings: tuple[str, ...],
    name: str,
    overwrite: bool,
    dry_run: bool,
    start_from: Path | None = None,
) -> dict[str, Any]:
    """Check everything, queue the jobs and return. With `dry_run`, nothing is queued or written."""
    name, site, store = checked_name(name), read_site(cluster), store.resolve()
    given = load_config(config, parse_settings(settings))
    problem, target = bind(given), Store(store)
    resuming = target.exists and not overwrite
    resolved = _check_store(problem, target, name) if resuming else resolve(problem).config
    stored = target.header["config"]["phase2"] if resuming else dataclasses.asdict(Phase2Settings())

    logs = Path(site.logs or f"{store}.logs").absolute()
    results = {"json": Path(f"{store}.{name}.json"), "table": Path(f"{store}.{name}.txt")}
    phase1 = [config.absolute(), f"--store={store}", *(f"--set={item}" for item in settings)]
    if start_from and not resuming:
        require_same_model(problem, Store(start_from), target)
        phase1.append(f"--start-from={start_from.absolute()}")
    summary = [store, *[f"--name={name}"] * (resolved.phase1.sampler == "approximate")]
    phase2 = [*summary, *_phase2_options(given, resolved.phase2, stored)]
    cores = _phase1_cores(site, dataclasses.replace(problem, config=resolved))
    jobs = _jobs(site, cores, resolved, phase1 + ["--overwrite"] * overwrite, phase2, summary, results)
    scripts = [job_script(site, job, Path.cwd(), logs) for job in jobs]

    ids: list[Any] = [None] * len(jobs)
    if not dry_run:
        site.require_submitter()
        with disk_errors(store):
            if target.exists:
                target.check_idle(None if overwrite else name)
            store.parent.mkdir(parents=True, exist_ok=True)
            logs.mkdir(parents=True, exist_ok=True)
        ids = list(map(str, submit_in_order(site, scripts)))
    return {
        "system": site.system,
        "submitted": not dry_run,
        "store": str(store),
        "logs": str(logs),
        "results": {kind: str(path) for kind, path in results.items()},
        "jobs": [
            {"step": job.step, "id": number, "tasks": job.tasks, "script": script}
            for job, number, script in zip(jobs, ids, scripts, strict=True)
        ],
    }


def submission_text(result: dict[str, Any]) -> str:
    jobs = result["jobs"]
    if not result["submitted"]:
        before = [None, *(JobId(f"{job['step'].upper()}_ID") for job in jobs[:-1])]
        return "\n".join(
            f"# {job['step']}: {shlex.join(submit_arguments(result['system'], after))}\n{job['script']}"
            for job, after in zip(jobs, before, strict=True)
        )
    lines = [
        f"Queued {job['step']} as job {job['id']}" + f", an array of {job['tasks']}" * (job["tasks"] > 1) + "."
        for job in jobs
    ]
    return "\n".join(
        [
            *lines,
            f"Logs: {result['logs']}",
            f"Progress: ismcmc status {shlex.quote(result['store'])}",
            f"Result, once the last job ends: {result['results']['table']} and {result['results']['json']}",
        ]
    )
