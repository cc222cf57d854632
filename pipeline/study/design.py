"""Reading and validating a study file, which has a base config, its variants, and the number of replications."""

import dataclasses
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from ismcmc.base.errors import InputError, suggestion
from ismcmc.base.schema import build, checked, field_names, read_toml, refuse_unknown
from ismcmc.base.settings import bounded_field
from ismcmc.problems.config import flatten, load_config, paths_from_folder
from ismcmc.problems.defaults import resolve
from ismcmc.problems.problem import Problem, bind
from ismcmc.runs.simulation import design_problem, require_simulation


@dataclass(frozen=True)
class StudySettings:
    """The keys of a study file."""

    config: str
    replications: int = bounded_field(100, 2, 10**6)
    kind: Literal["replication", "calibration"] = "replication"
    seed: int = bounded_field(1, 0)
    quantities: list[str] | None = None
    baseline: str | None = None
    rows: int | None = bounded_field(None, 1)
    set: dict = field(default_factory=dict)
    grid: dict = field(default_factory=dict)
    variants: list[dict] = field(default_factory=list)
    truth: dict = field(default_factory=dict)


@dataclass(frozen=True)
class Study:
    """A validated study: its settings, the problem of each variant by name, and the quantities to measure."""

    settings: StudySettings
    variants: dict[str, Problem]  # each with its resolved config
    quantities: list[str]


def quantities_of(problem: Problem) -> list[str]:
    """The names of what a study can measure: the free parameters, and each latent state at the first and last row."""
    posterior = problem.posterior
    ends = sorted({1, posterior.latent_size})
    return posterior.parameters.free + [f"{state}[{row}]" for state in posterior.latent.states for row in ends]


def _label(changes: Mapping[str, Any]) -> str:
    """A name made from changed keys: a string value stands alone, and any other is shown as `key=value`."""
    return " ".join(
        value if isinstance(value, str) else f"{key.rpartition('.')[2]}={value}" for key, value in changes.items()
    )


def _variant_changes(settings: StudySettings) -> dict[str, dict[str, Any]]:
    """The config keys that each variant changes, by name. Each listed variant is taken at each point of the grid."""
    grid = flatten(settings.grid)
    for key, values in grid.items():
        if not (isinstance(values, list) and values):
            raise InputError(f"grid.{key} must be a list of the values to try.")
    points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    changes: dict[str, dict[str, Any]] = {}
    for point, listed in itertools.product(points, settings.variants or [{}]):
        listed_changes = flatten(listed)
        name = str(listed_changes.pop("name", None) or _label(listed_changes))
        name = f"{name} {_label(point)}".strip() or "base"
        if name in changes:
            raise InputError(f"Two variants are both named {name!r}. Give each its own name.")
        changes[name] = listed_changes | point
    return changes


def _variant_problem(path: Path, settings: StudySettings, changes: dict[str, Any], given: Mapping[str, Any]) -> Problem:
    """One variant's problem. The study's `set` overrides the base config, then `changes`, and last `given`."""
    in_file = flatten(settings.set) | changes
    if "seed" in in_file:
        raise InputError("A variant cannot set seed: each replication has its own, from the study's.")
    config = load_config(path.parent / settings.config, in_file | paths_from_folder(in_file, path.parent) | dict(given))
    problem = design_problem(config, settings.rows) if settings.kind == "calibration" else bind(config)
    if settings.kind == "calibration":
        require_simulation(problem)
        if len(problem.posterior.latent.start.diffuse):
            raise InputError("A calibration draws from the prior, so model.initial_variance cannot be 'diffuse'.")
    # A burn-in that the config leaves unset stays unset, so that a resumed study can keep the one it began with.
    return resolve(problem).overridden({"phase1.burnin": config.phase1.burnin})


def _check_names(settings: StudySettings, variants: dict[str, Problem]) -> list[str]:
    """The quantities to measure, by default all that every variant has. Unknown quantities or baselines are refused."""
    first, *others = [quantities_of(problem) for problem in variants.values()]
    shared = [name for name in first if all(name in quantities for quantities in others)]
    for name in [*(settings.quantities or []), *settings.truth]:
        if name not in shared:
            raise InputError(f"{name!r} is no quantity of every variant. {suggestion(name, shared)}")
    if settings.baseline is not None and settings.baseline not in variants:
        raise InputError(f"baseline = {settings.baseline!r} is no variant. {suggestion(settings.baseline, variants)}")
    return settings.quantities or shared


def is_exact(problem: Problem) -> bool:
    """Whether a variant estimates the exact posterior, and not the approximate one."""
    return problem.config.phase2.estimator != "approximate"


def _check_truth(study: Study) -> None:
    """Refuse a study that needs a true value which is not given, and cannot be pooled from its variants."""
    if study.settings.kind == "calibration" or set(study.quantities) <= set(study.settings.truth):
        return
    configs = [problem.config for problem in study.variants.values()]
    if any(
        getattr(config, part) != getattr(configs[0], part)
        for config in configs
        for part in ("data", "model", "components", "parameters")
    ):
        raise InputError(
            "The variants differ in their data, model or priors, so no truth can be pooled. Give it in [truth]."
        )
    if not any(map(is_exact, study.variants.values())):
        raise InputError("No variant is exact, so no truth can be pooled. Add one, or give the values in [truth].")


def load_study(path: Path, given: Mapping[str, Any]) -> Study:
    """The study in the file at `path`, with the overrides in `given`.

    A key of `given` with a dot in it goes to every variant's config, and any other to the study.
    """
    for_config = {key: value for key, value in given.items() if "." in key}
    raw = read_toml(path) | {key: value for key, value in given.items() if key not in for_config}
    try:
        refuse_unknown("", raw, field_names(StudySettings))
        settings = build(StudySettings, "", raw)
        truth = {name: checked(f"truth.{name}", value, float) for name, value in settings.truth.items()}
        settings = dataclasses.replace(settings, truth=truth)
        variants = {}
        for name, changes in _variant_changes(settings).items():
            try:
                variants[name] = _variant_problem(path, settings, changes, for_config)
            except InputError as error:
                raise InputError(f"variant {name!r}: {error}") from None
        study = Study(settings, variants, _check_names(settings, variants))
        _check_truth(study)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return study
