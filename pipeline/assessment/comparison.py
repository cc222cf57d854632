"""`compare`: models of the same data, by their forecasts and by their marginal likelihoods."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ismcmc.assessment.check import Checker
from ismcmc.assessment.verdict import FEWEST_ROWS, autocorrelations
from ismcmc.base.errors import InputError
from ismcmc.base.settings import listed
from ismcmc.base.tasks import Pool
from ismcmc.models.families.catalogue import BuiltInFamily
from ismcmc.models.posterior import Posterior
from ismcmc.storage.output import disk_errors

_CLEAR = 2.0  # standard errors
_SLIGHT = 4.0  # between models so alike, the standard error is too small
_PRIORS = "A marginal likelihood depends on the priors: one that is ten times too wide costs about 2.3."


def _require_same_data(checkers: Mapping[str, Checker]) -> None:
    """Rows with no value do not count, since a latent in continuous time needs none for a gap."""
    (name, first), *others = checkers.items()
    rows = first.observed
    for other_name, other in others:
        theirs = other.observed
        why = ""
        if (len(theirs), other.y.shape[1]) != (len(rows), first.y.shape[1]):
            why = " against ".join(
                f"{len(c.observed):,} observed rows of {c.y.shape[1]} series" for c in (first, other)
            )
        elif not (same := np.isclose(first.y[rows], other.y[theirs], 1e-12, 0, equal_nan=True).all(axis=1)).all():
            row = rows[same.argmin()]
            why = f"the values first differ at {first.labels[row]} (row {row + 1})"
        if why:
            raise InputError(
                f"{name} and {other_name} were fitted to different data: {why}. Scores compare only on the same values "
                "of y, on the same scale. For logs, fit the raw values with the family 'lognormal'."
            )


def first_rows(checkers: Mapping[str, Checker], start: int | None) -> dict[str, int]:
    """The same observation in each. `start` counts the rows of the first."""
    _require_same_data(checkers)
    leader = next(iter(checkers.values()))
    asked = checkers.values() if start is None else [leader]
    skipped = max(np.searchsorted(checker.observed, checker.first_row(start)) for checker in asked)
    return {name: checker.first_row(int(checker.observed[skipped]) + 1) for name, checker in checkers.items()}


def _diffuse_start(checker: Checker) -> tuple:
    """What the arbitrary constant in its marginal likelihood depends on."""
    model = checker.model
    config = checker.result.problem.config
    if not len(diffuse := model.latent.start.diffuse):
        return ()
    rows = [t for t in checker.observed if t < (model.opening or 0)]
    matrices = model.compiled.matrices
    effect = np.eye(checker.inference.dimension)[:, diffuse]
    loads = []
    for t in range(rows[-1] + 1):
        loading, transition = (matrices[name][min(t, len(matrices[name]) - 1)] for name in ("loading", "transition"))
        loads += [loading @ effect] * (t in rows)
        effect = transition @ effect
    links = [f.link if isinstance(f, BuiltInFamily) else listed(config.model.family) for f in model.families]
    # The volume that the flat prior gives the first signals is the same however the states are ordered.
    return len(diffuse), links, round(float(np.log(np.linalg.svd(np.vstack(loads), compute_uv=False)).sum()), 6)


def _kinds_of_density(model: Posterior) -> list[bool | None]:
    """For each series, whether its family gives probabilities; None for a user's own."""
    known = [family.is_discrete if isinstance(family, BuiltInFamily) else None for family in model.families]
    return known or [None] * len(model.data.series)


def _caveats(checkers: Mapping[str, Checker]) -> list[str]:
    kinds = list(zip(*(_kinds_of_density(checker.model) for checker in checkers.values()), strict=True))
    if any({True, False} <= set(series) for series in kinds):
        return [
            "Some of these families give probabilities of counts, and others densities. A density stands for a "
            "probability only where it is spread over several whole numbers, so with small counts the ranking means "
            "nothing. The CRPS does compare them."
        ]
    if any(None in series for series in kinds):
        return ["A density of your own compares only if it keeps all its constant terms. Check that it does."]
    return []


def _difference_error(differences: np.ndarray) -> float:
    """Of their sum, over the series that might have been seen. Neighbours may be correlated."""
    lags = min(int(4 * (len(differences) / 100) ** (2 / 9)), len(differences) - 1)
    correlations = autocorrelations((differences - differences.mean()) / (differences.std() or 1), lags)[0]
    inflation = 1 + 2 * float(correlations @ (1 - np.arange(1, lags + 1) / (lags + 1)))
    return math.sqrt(len(differences) * differences.var(ddof=len(differences) > 1) * max(inflation, 1))


def _with_evidence(models: list[dict[str, Any]], checkers: Mapping[str, Checker]) -> list[str]:
    """Adds the marginal likelihoods to the models, and returns why any does not compare."""
    warnings = []
    for model in models:
        found = checkers[model["name"]].result.summary()["diagnostics"]
        model |= {key: found[key] for key in ("log_marginal_likelihood", "log_marginal_likelihood_se")}
        model |= {"log_bayes_factor": None, "marginal_rank": None}
        if reason := found["log_marginal_likelihood_reason"]:
            warnings.append(f"{model['name']} has no marginal likelihood: {reason}.")
    known = [model for model in models if model["log_marginal_likelihood"] is not None]
    starts = [_diffuse_start(checkers[model["name"]]) for model in known]
    if any(start != starts[0] for start in starts):
        return [
            *warnings,
            "The marginal likelihoods mean nothing beside one another, and are not ranked: the models' diffuse starts "
            "differ, and each leaves its own arbitrary constant. The log scores do compare.",
        ]
    sds = [checkers[model["name"]].model.latent.start.sds for model in known]
    if len({tuple(np.sort(own[np.isfinite(own)])) for own in sds}) > 1:
        warnings.append(
            "The models' starts differ in their states or in model.initial_variance. Each vague state costs a model "
            "several units of log marginal likelihood, so that ranking may say more of the starts than of the data."
        )
    known.sort(key=lambda model: -model["log_marginal_likelihood"])
    for rank, model in enumerate(known, 1):
        gap = model["log_marginal_likelihood"] - known[0]["log_marginal_likelihood"]
        model |= {"log_bayes_factor": gap, "marginal_rank": rank}
    return warnings


def _is_close(model: dict[str, Any]) -> bool:
    return -model["difference"] <= max(_CLEAR * math.hypot(model["difference_se"], model["difference_mcse"]), _SLIGHT)


def _verdict(models: list[dict[str, Any]], rows: int) -> str:
    best, *others = models
    if rows < FEWEST_ROWS:
        return f"No verdict: it takes the forecasts of at least {FEWEST_ROWS} rows."
    close = ", ".join(model["name"] for model in filter(_is_close, others))
    text = f"{best['name']} forecasts best"
    text += f", but by too little to tell it from {close}." if close else ", by over two standard errors."
    other = next((model["name"] for model in others if model["marginal_rank"] == 1), None)
    return text + f" The marginal likelihood prefers {other}." * bool(other)


def compare(checkers: Mapping[str, Checker], firsts: dict[str, int], pool: Pool, progress: bool) -> dict[str, Any]:
    checks = {name: checker.checked(firsts[name], False, pool, progress) for name, checker in checkers.items()}
    summary = _summary(checkers, checks)
    for store in (checker.result.store for checker in checkers.values()):
        with disk_errors(store.folder), store.writing_findings():
            store.set_finding("comparison", summary)
    return summary


def _summary(checkers: Mapping[str, Checker], checks: dict[str, dict[str, Any]]) -> dict[str, Any]:
    rows = {name: [row for row in found["rows"] if row["log_score"] is not None] for name, found in checks.items()}
    scores = {name: np.array([row["log_score"] for row in seen]) for name, seen in rows.items()}
    order = sorted(checks, key=lambda name: -checks[name]["log_score"])
    models = []
    for rank, name in enumerate(order, 1):
        found = checks[name]
        best = checks[order[0]]
        crps = [[own["crps"] for own in row["series"].values()] for row in rows[name]]
        models.append(
            {
                "name": name,
                "rank": rank,
                **{key: found[key] for key in ("log_score", "log_score_se")},
                "difference": found["log_score"] - best["log_score"],
                "difference_se": _difference_error(scores[name] - scores[order[0]]),
                "difference_mcse": math.hypot(found["log_score_se"], best["log_score_se"]) * (rank > 1),
                "median_crps": float(np.median(known))
                if (known := [v for r in crps for v in r if v is not None])
                else None,
                "objections": list(dict.fromkeys(item["kind"] for item in found["objections"])),
            }
        )
    warnings = _caveats(checkers) + _with_evidence(models, checkers)
    leader = next(iter(checks))
    return {
        "from": checks[leader]["from"],
        "verdict": _verdict(models, len(rows[leader])),
        "models": models,
        "rows": [
            {"row": row["row"], "time": row["time"], "log_score": {name: float(scores[name][i]) for name in order}}
            for i, row in enumerate(rows[leader])
        ],
        "warnings": warnings + [f"{name}: {text}" for name in order for text in checks[name]["warnings"]],
        "notes": [_PRIORS] * any(model["marginal_rank"] for model in models),
    }
