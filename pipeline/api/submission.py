"""A run as batch jobs: Phase 1 or the store of the groups, a job array, and the summary, one after another."""

import dataclasses
import json
import math
import shlex
from pathlib import Path
from typing import Any, NamedTuple

from ismcmc.base.errors import InputError
from ismcmc.base.settings import Phase2Settings
from ismcmc.cluster.batch import JobId, submit_arguments, submit_in_order
from ismcmc.cluster.scripts import BatchJob, command, into_file, job_script, shard_option
from ismcmc.cluster.site import Site, read_site, working_seconds
from ismcmc.groups.driver import require_same_groups
from ismcmc.phase1.chains.fanout import may_spread
from ismcmc.problems.config import Config, load_config, parse_settings
from ismcmc.problems.defaults import resolve
from ismcmc.problems.grouped import GroupedProblem, problem_from_config
from ismcmc.problems.own_code import fingerprints_of
from ismcmc.problems.posterior import code_references
from ismcmc.problems.problem import Problem
from ismcmc.runs.identity import require_same_model, same_run
from ismcmc.runs.limits import check_memory, most_particles
from ismcmc.runs.run import Run
from ismcmc.storage.grouped import GroupedStore
from ismcmc.storage.output import disk_errors
from ismcmc.storage.store import Store, checked_name


class _Request(NamedTuple):
    given: Config
    arguments: list[Any]  # that name the model and the store
    store: Path
    name: str
    overwrite: bool
    start_from: Path | None

    @property
    def results(self) -> dict[str, Path]:
        return {"json": Path(f"{self.store}.{self.name}.json"), "table": Path(f"{self.store}.{self.name}.txt")}

    @property
    def forgetting(self) -> str:
        """An older run's results would pass for this one's."""
        return shlex.join(["rm", "-f", *map(str, self.results.values())])


def _check_store(problem: Problem, store: Store, name: str) -> Config:
    """Refuse now what the jobs would refuse after their wait in the queue."""
    run = Run.of_store(store, same_run(problem, store), 1)
    first = run.config.phase1
    if first.iterations and not first.target_ess and any(c.iteration > first.iterations for c in store.chains()):
        raise InputError(
            f"{store.path} holds another run: phase1.iterations is {store.progress.goal} there and "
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
    inference = problem.inference.reduced()
    config = problem.config
    cores = site.cores if may_spread(inference) else min(site.cores, config.phase1.chains)
    for particles, threads in zip(most_particles(config.phase1, config.phase2), (cores, site.cores), strict=True):
        check_memory(inference, particles, site.machine._replace(threads=threads))
    return cores


def _summary_job(site: Site, summary: list[Any], results: dict[str, Path], tolerant: bool = False) -> BatchJob:
    """`tolerant`: the status 1, of a series that failed, still gives a result."""
    lines = [
        line
        for kind, flags in (("json", ["--json"]), ("table", []))
        for line in into_file(command(["summary", *summary, *flags]), results[kind], tolerant)
    ]
    return BatchJob("summary", lines, 1, site.walltime)


def _time_option(walltime: str, given: Config) -> str:
    """A job that ends by itself leaves an answer for the next one, which a job that is killed would never start."""
    return f"--set=phase1.max_seconds={min(working_seconds(walltime), given.phase1.max_seconds or math.inf):.10g}"


def _single_jobs(site: Site, request: _Request, problem: Problem) -> list[BatchJob]:
    store = Store(request.store)
    resuming = store.exists and not request.overwrite
    resolved = _check_store(problem, store, request.name) if resuming else resolve(problem).config
    stored = store.header.config["phase2"] if resuming else dataclasses.asdict(Phase2Settings())
    fitting = request.arguments + ["--overwrite"] * request.overwrite
    if request.start_from and not resuming:
        require_same_model(problem.config, problem.fingerprints, Store(request.start_from), store)
        fitting.append(f"--start-from={request.start_from}")
    is_weighted = resolved.phase1.sampler == "approximate"
    summary = [request.store, *[f"--name={request.name}"] * is_weighted]
    phase2 = [*summary, *_phase2_options(request.given, resolved.phase2, stored)]
    cores = _phase1_cores(site, dataclasses.replace(problem, config=resolved))
    phase1_walltime = site.phase1_walltime or site.walltime
    fitting.append(_time_option(phase1_walltime, request.given))
    phase2.append(_time_option(site.walltime, request.given))
    chains = f"exec {command(['phase1', *fitting, f'--workers={cores}'])}"
    weights = f"exec {command(['phase2', *phase2, f'--workers={site.cores}'])}{shard_option(site)}"
    return [
        BatchJob("phase1", [request.forgetting, chains], cores, phase1_walltime),
        *[BatchJob("phase2", [weights], site.cores, site.walltime, site.jobs)] * is_weighted,
        _summary_job(site, summary, request.results),
    ]


def _group_jobs(site: Site, request: _Request, panel: GroupedProblem) -> list[BatchJob]:
    store = GroupedStore(request.store)
    fitting = ["run", *request.arguments, f"--name={request.name}"]
    if store.exists and not request.overwrite:
        require_same_groups(panel, store)
    if request.start_from:
        require_same_model(panel.config, fingerprints_of(panel.own), GroupedStore(request.start_from), store)
        fitting.append(f"--start-from={request.start_from}")
    _phase1_cores(site, panel.example())
    setup = f"exec {command([*fitting, '--shard=0/1', *['--overwrite'] * request.overwrite])}"
    fits = f"exec {command([*fitting, f'--workers={site.cores}'])}{shard_option(site) or ' --shard=1/1'}"
    summary = [request.store, *[f"--name={request.name}"] * (panel.config.phase1.sampler == "approximate")]
    return [
        BatchJob("setup", [request.forgetting, setup], 1, site.walltime),
        BatchJob("groups", [fits], site.cores, site.walltime, site.jobs),
        _summary_job(site, summary, request.results, tolerant=True),
    ]


def _require_idle(target: Store | GroupedStore, name: str, overwrite: bool) -> None:
    if isinstance(target, Store):
        target.check_idle(None if overwrite else name)
    else:
        with target.writing():
            pass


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
    name = checked_name(name)
    site = read_site(cluster)
    store = store.resolve()
    given = load_config(config, parse_settings(settings))
    arguments = [config.absolute(), f"--store={store}", *(f"--set={item}" for item in settings)]
    request = _Request(given, arguments, store, name, overwrite, start_from and start_from.absolute())
    problem = problem_from_config(given)
    logs = Path(site.logs or f"{store}.logs").absolute()
    results = request.results
    target = GroupedStore(store) if isinstance(problem, GroupedProblem) else Store(store)
    jobs = (
        _group_jobs(site, request, problem)
        if isinstance(problem, GroupedProblem)
        else _single_jobs(site, request, problem)
    )
    scripts = [job_script(site, job, Path.cwd(), logs) for job in jobs]

    ids: list[Any] = [None] * len(jobs)
    if not dry_run:
        site.require_submitter()
        with disk_errors(store):
            if target.exists:
                _require_idle(target, name, overwrite)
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
