"""Running a study: the replications that its store lacks are shared out on a pool, and then all are analysed."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ismcmc.base.errors import InputError
from ismcmc.base.tasks import Pool, tasks_to_submit
from ismcmc.base.version import __version__
from ismcmc.cluster.clients import Compute, open_pool
from ismcmc.problems.config import differences, flatten
from ismcmc.problems.defaults import resolve
from ismcmc.problems.own_code import modules_of
from ismcmc.runs.identity import NEWER_KEYS
from ismcmc.runs.progress import Bars
from ismcmc.storage.output import disk_errors
from ismcmc.storage.studies import StudyStore
from ismcmc.study.analysis import analyse
from ismcmc.study.design import Study, load_study
from ismcmc.study.output import check_output, write_output
from ismcmc.study.replication import Replication, Replicator


def _identities(study: Study) -> dict[str, dict[str, Any]]:
    """For each variant, all that decides its results, as flat keys. The store keeps these, to detect a later change."""
    identities = {}
    for name, problem in study.variants.items():
        identity = flatten(resolve(problem).config.to_dict())
        identity = identity | {"seed": study.settings.seed, "kind": study.settings.kind}
        identity["data.path"] = f"a table with the checksum {problem.data_digest[:16]}"
        identities[name] = identity | {f"the hash of {key}": own.fingerprint[:16] for key, own in problem.own.items()}
    return identities


def _as_begun(study: Study, store: StudyStore) -> Study:
    """The study with each stored variant set to the defaults that it began with, so that its replications are alike.

    Keys that format 1 lacks are false, as it ran. A burn-in that the config leaves unset is the stored one.
    """
    variants = dict(study.variants)
    for name in variants.keys() & store.variants.keys():
        stored = store.variants[name]
        settings = {key: False for key in NEWER_KEYS if key not in stored}
        if variants[name].config.phase1.burnin is None:
            settings["phase1.burnin"] = stored["phase1.burnin"]
        variants[name] = variants[name].overridden(settings)
    return dataclasses.replace(study, variants=variants)


def _register_variants(store: StudyStore, identities: dict[str, dict[str, Any]]) -> None:
    """Refuse a variant whose settings differ from the stored ones, and record any new variants in the store.

    More replications and new variants extend a study. A changed variant would mix results of different settings.
    """
    stored = store.variants
    for name in stored.keys() & identities.keys():
        if found := differences(dict.fromkeys(NEWER_KEYS, False) | stored[name], identities[name]):
            raise InputError(
                f"{store.path} has the variant {name!r} with other settings: {'; '.join(found)}. "
                "Choose another --store, or replace it with --overwrite."
            )
    store.update_header(variants=identities | stored)


def _replicate(study: Study, store: StudyStore, pool: Pool, progress: bool) -> None:
    """Run the replications that the store lacks, and store each as it ends."""
    count = study.settings.replications
    stored = {name: store.results(name, count) for name in study.variants}
    # Variants take turns, so that a change in the machine's load falls on all of them alike.
    wanted = [
        Replication(name, number) for number in range(count) for name in study.variants if number not in stored[name]
    ]
    job = Replicator(study.variants, study.settings.seed, study.settings.kind == "calibration")
    waiting = iter(wanted)
    total = count * len(study.variants)
    done = total - len(wanted)
    with Bars(progress) as bars:
        while done < total:
            bars.update("Study", "replications", done, total)
            if tasks := [(task, task, 0) for task in itertools.islice(waiting, tasks_to_submit(pool))]:
                pool.submit(job, tasks)
            for task, record in pool.results(0.2):
                store.add(task.variant, task.number, record)
                done += 1
        bars.update("Study", "replications", done, total)


def carry_out(
    study: Path,
    store: Path,
    settings: Mapping[str, Any],
    out: Sequence[Path],
    compute: Compute,
    overwrite: bool,
    progress: bool,
) -> dict[str, Any]:
    """Run or resume the study in the file `study`, and write the files in `out`. Returns what `study --json` prints."""
    for path in out:
        check_output(path)
    design = load_study(study, settings)
    target = StudyStore(store)
    own_code = [own for problem in design.variants.values() for own in problem.own.values()]
    with open_pool(compute, modules_of(own_code), holds_gil=True) as pool, disk_errors(store):
        if overwrite or not target.exists:
            target.create({"variants": {}, "versions": {"ismcmc": __version__}})
        with target.in_use(), target.locks.hold("results", "this study"):
            design = _as_begun(design, target)
            _register_variants(target, _identities(design))
            _replicate(design, target, pool, progress)
    count = design.settings.replications
    stored = {name: target.results(name, count) for name in design.variants}
    result = analyse(design, {name: [records[number] for number in range(count)] for name, records in stored.items()})
    for path in out:
        write_output(result, path, target.path)
    return result
