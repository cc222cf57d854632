"""`submit`: a run as batch jobs, each of which waits for the one before.

For one series they are Phase 1, a job array for Phase 2 if the sampler needs it, and the summary. For many they are the
creation of the store, a job array that fits the series, and the summary.
"""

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
from ismcmc.phase1.chains.fanout import may_prefetch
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
    """What the user asked `submit` for."""

    config: Config  # as the user gave it, before its defaults are resolved
    arguments: list[Any]  # the command-line arguments that name the config, the store and the overrides
    store: Path
    name: str
    overwrite: bool
    start_from: Path | None

    @property
    def results(self) -> dict[str, Path]:
        """The two files, beside the store, that the summary's job writes."""
        return {"json": Path(f"{self.store}.{self.name}.json"), "table": Path(f"{self.store}.{self.name}.txt")}

    @property
    def clear_results(self) -> str:
        """The shell command that removes those files, so that an older run's results cannot pass for this one's."""
        return shlex.join(["rm", "-f", *map(str, self.results.values())])

    @property
    def overwrite_flags(self) -> list[str]:
        return ["--overwrite"] if self.overwrite else []

    def result_arguments(self, is_weighted: bool) -> list[Any]:
        """The arguments that name the result: the store, and the correction if the run has one."""
        return [self.store, f"--name={self.name}"] if is_weighted else [self.store]


def _check_store(problem: Problem, store: Store, name: str) -> Config:
    """The config with which the stored run resumes. It refuses now what the jobs would refuse after their wait."""
    run = Run.of_store(store, same_run(problem, store), 1)
    phase1 = run.config.phase1
    if phase1.iterations and not phase1.target_ess and any(c.iteration > phase1.iterations for c in store.chains()):
        raise InputError(
            f"{store.path} holds another run: phase1.iterations is {store.progress.goal} there and "
            f"{phase1.iterations} here, and a chain cannot be shortened. Choose another --store, or replace it "
            "with --overwrite."
        )
    if (correction := store.correction(name, unless_damaged=True)).exists:
        run.check_correction(correction, name)
    return run.config


def _phase2_options(config: Config, wanted: Phase2Settings, stored: dict[str, Any]) -> list[str]:
    """The options for `phase2`, which reads no config: the model files, and the keys that differ from `stored`."""
    files = dict.fromkeys(
        Path(item.rpartition(":")[0]).absolute() for item in code_references(config) if ".py:" in item
    )
    changed = {key: value for key, value in dataclasses.asdict(wanted).items() if value != stored.get(key)}
    options = [f"--model={path}" for path in files]
    for key, value in changed.items():
        text = value if isinstance(value, str) else json.dumps(value)
        options.append(f"--set=phase2.{key}={text}")
    return options


def _phase1_cores(site: Site, problem: Problem) -> int:
    """The number of cores that Phase 1 can use. A run is refused if either phase needs more memory than a job has."""
    inference = problem.inference.reduced()
    config = problem.config
    cores = site.cores if may_prefetch(inference) else min(site.cores, config.phase1.chains)
    for particles, threads in zip(most_particles(config.phase1, config.phase2), (cores, site.cores), strict=True):
        check_memory(inference, particles, site.machine._replace(threads=threads))
    return cores


def _summary_job(site: Site, summary: list[Any], results: dict[str, Path], tolerant: bool = False) -> BatchJob:
    """The job that writes the summary, as JSON and as text. `summary` has the arguments of that command.

    With `tolerant`, the exit status 1, which means that some series failed, still gives a result.
    """
    lines = [
        line
        for kind, flags in (("json", ["--json"]), ("table", []))
        for line in into_file(command(["summary", *summary, *flags]), results[kind], tolerant)
    ]
    return BatchJob("summary", lines, 1, site.walltime)


def _time_option(walltime: str, config: Config) -> str:
    """The option that makes a job stop itself before its walltime, or sooner if the config says so.

    A job that stops itself leaves its work for the next one. If the batch system killed it, the next would never start.
    """
    seconds = min(working_seconds(walltime), config.phase1.max_seconds or math.inf)
    return f"--set=phase1.max_seconds={seconds:.10g}"


def _single_series_jobs(site: Site, request: _Request, problem: Problem) -> list[BatchJob]:
    store = Store(request.store)
    resuming = store.exists and not request.overwrite
    resolved = _check_store(problem, store, request.name) if resuming else resolve(problem).config
    stored = store.header.config["phase2"] if resuming else dataclasses.asdict(Phase2Settings())
    fitting = request.arguments + request.overwrite_flags
    if request.start_from and not resuming:
        require_same_model(problem.config, problem.fingerprints, Store(request.start_from), store)
        fitting.append(f"--start-from={request.start_from}")
    is_weighted = resolved.phase1.sampler == "approximate"
    summary = request.result_arguments(is_weighted)
    phase2 = [*summary, *_phase2_options(request.config, resolved.phase2, stored)]
    cores = _phase1_cores(site, dataclasses.replace(problem, config=resolved))
    phase1_walltime = site.phase1_walltime or site.walltime
    fitting.append(_time_option(phase1_walltime, request.config))
    phase2.append(_time_option(site.walltime, request.config))
    chains = f"exec {command(['phase1', *fitting, f'--workers={cores}'])}"
    weights = f"exec {command(['phase2', *phase2, f'--workers={site.cores}'])}{shard_option(site)}"
    jobs = [BatchJob("phase1", [request.clear_results, chains], cores, phase1_walltime)]
    if is_weighted:
        jobs.append(BatchJob("phase2", [weights], site.cores, site.walltime, tasks=site.jobs))
    jobs.append(_summary_job(site, summary, request.results))
    return jobs


def _group_jobs(site: Site, request: _Request, problem: GroupedProblem) -> list[BatchJob]:
    store = GroupedStore(request.store)
    fitting = ["run", *request.arguments, f"--name={request.name}"]
    if store.exists and not request.overwrite:
        require_same_groups(problem, store)
    if request.start_from:
        require_same_model(problem.config, fingerprints_of(problem.own), GroupedStore(request.start_from), store)
        fitting.append(f"--start-from={request.start_from}")
    _phase1_cores(site, problem.example())  # only for its check of the memory
    setup = f"exec {command([*fitting, '--shard=0/1', *request.overwrite_flags])}"
    fits = f"exec {command([*fitting, f'--workers={site.cores}'])}{shard_option(site) or ' --shard=1/1'}"
    summary = request.result_arguments(is_weighted=problem.config.phase1.sampler == "approximate")
    return [
        BatchJob("setup", [request.clear_results, setup], 1, site.walltime),
        BatchJob("groups", [fits], site.cores, site.walltime, site.jobs),
        _summary_job(site, summary, request.results, tolerant=True),
    ]


def _require_idle(target: Store | GroupedStore, name: str, overwrite: bool) -> None:
    """Refuse a store that another process is writing."""
    if isinstance(target, Store):
        target.check_idle(None if overwrite else name)
    else:
        with target.writing():  # taking the lock is the test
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
    """Validate the run, and queue its jobs without waiting for them. With `dry_run`, nothing is queued or written.

    Returns what `submit --json` prints: the paths of the logs and results, and each job's step, id and script.
    """
    name = checked_name(name)
    site = read_site(cluster)
    store = store.resolve()
    given = load_config(config, parse_settings(settings))
    arguments = [config.absolute(), f"--store={store}", *(f"--set={item}" for item in settings)]
    request = _Request(given, arguments, store, name, overwrite, start_from and start_from.absolute())
    problem = problem_from_config(given)
    logs = Path(site.logs or f"{store}.logs").absolute()
    results = request.results
    target: Store | GroupedStore
    if isinstance(problem, GroupedProblem):
        target = GroupedStore(store)
        jobs = _group_jobs(site, request, problem)
    else:
        target = Store(store)
        jobs = _single_series_jobs(site, request, problem)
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
    """What `submit` prints: the jobs that were queued or, after a dry run, their scripts."""
    jobs = result["jobs"]
    if not result["submitted"]:
        before = [None, *(JobId(f"{job['step'].upper()}_ID") for job in jobs[:-1])]
        return "\n".join(
            f"# {job['step']}: {shlex.join(submit_arguments(result['system'], after))}\n{job['script']}"
            for job, after in zip(jobs, before, strict=True)
        )
    lines = []
    for job in jobs:
        array = f", an array of {job['tasks']}" if job["tasks"] > 1 else ""
        lines.append(f"Queued {job['step']} as job {job['id']}{array}.")
    return "\n".join(
        [
            *lines,
            f"Logs: {result['logs']}",
            f"Progress: ismcmc status {shlex.quote(result['store'])}",
            f"Result, once the last job ends: {result['results']['table']} and {result['results']['json']}",
        ]
    )
