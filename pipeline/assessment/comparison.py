"""`compare`: rank models of the same data, by their one-step-ahead log scores and by their marginal likelihoods."""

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

# A difference of log scores is decisive only if it exceeds both of these conventional thresholds.
_DECISIVE_ERRORS = 2.0  # in standard errors
_DECISIVE_DIFFERENCE = 4.0  # in log units, because the standard error is underestimated between very similar models
_PRIORS_NOTE = "A marginal likelihood depends on the priors: one that is ten times too wide costs about 2.3."


def _data_difference(first: Checker, other: Checker) -> str:
    """How the observations of two models differ, in words, or "" if they do not.

    Rows with no value do not count, since a latent in continuous time needs no row for a gap.
    """
    if (len(other.observed), other.y.shape[1]) != (len(first.observed), first.y.shape[1]):
        return " against ".join(f"{len(c.observed):,} observed rows of {c.y.shape[1]} series" for c in (first, other))
    same = np.isclose(first.y[first.observed], other.y[other.observed], rtol=1e-12, atol=0, equal_nan=True).all(axis=1)
    if same.all():
        return ""
    row = first.observed[same.argmin()]
    return f"the values first differ at {first.labels[row]} (row {row + 1})"


def _require_same_data(checkers: Mapping[str, Checker]) -> None:
    (name, first), *others = checkers.items()
    for other_name, other in others:
        if why := _data_difference(first, other):
            raise InputError(
                f"{name} and {other_name} were fitted to different data: {why}. Scores compare only on the same values "
                "of y, on the same scale. For logs, fit the raw values with the family 'lognormal'."
            )


def first_rows(checkers: Mapping[str, Checker], start: int | None) -> dict[str, int]:
    """For each model, the row at which its check begins, counted from 0. It is the same observation in all of them.

    `start` is a row of the first model, counted from 1. With None, the latest of the models' defaults is taken.
    """
    _require_same_data(checkers)
    first_model = next(iter(checkers.values()))
    asked = checkers.values() if start is None else [first_model]
    skipped = max(np.searchsorted(checker.observed, checker.first_row(start)) for checker in asked)
    return {name: checker.first_row(int(checker.observed[skipped]) + 1) for name, checker in checkers.items()}


def _diffuse_signature(checker: Checker) -> tuple:
    """What the arbitrary constant in a model's marginal likelihood depends on, or () if its start is not diffuse.

    That is the number of diffuse latent states, the links, and the log volume of the linear map from those states to
    the first observed signals. Marginal likelihoods compare only between models with the same signature.
    """
    model = checker.model
    config = checker.result.problem.config
    if not len(diffuse := model.latent.start.diffuse):
        return ()
    rows = [t for t in checker.observed if t < (model.diffuse_rows or 0)]
    matrices = model.compiled.matrices
    effect = np.eye(checker.inference.dimension)[:, diffuse]  # of the diffuse initial states on the state at row t
    loads = []
    for t in range(rows[-1] + 1):
        loading, transition = (matrices[name][min(t, len(matrices[name]) - 1)] for name in ("loading", "transition"))
        if t in rows:
            loads.append(loading @ effect)
        effect = transition @ effect
    links = [f.link if isinstance(f, BuiltInFamily) else listed(config.model.family) for f in model.families]
    # The volume that the flat prior gives the first signals is the same however the states are ordered.
    singular_values = np.linalg.svd(np.vstack(loads), compute_uv=False)
    log_volume = float(np.log(singular_values).sum())
    return len(diffuse), links, round(log_volume, 6)


def _discreteness(model: Posterior) -> list[bool | None]:
    """For each series, whether its family is discrete; None where the density is the user's own."""
    known = [family.is_discrete if isinstance(family, BuiltInFamily) else None for family in model.families]
    return known or [None] * len(model.data.series)


def _density_warnings(checkers: Mapping[str, Checker]) -> list[str]:
    """A warning if the models' densities may not be on one scale."""
    kinds = list(zip(*(_discreteness(checker.model) for checker in checkers.values()), strict=True))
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
    """The standard error of the sum of the rows' score differences, over the series that might have been observed.

    Neighbouring rows may be correlated, so the variance is Newey and West's, with Bartlett weights and the usual
    4 (n / 100)^(2/9) lags. It is never taken to be less than that of independent rows.
    """
    count = len(differences)
    lags = min(int(4 * (count / 100) ** (2 / 9)), count - 1)
    standardised = (differences - differences.mean()) / (differences.std() or 1)
    correlations, _ = autocorrelations(standardised, lags)
    bartlett_weights = 1 - np.arange(1, lags + 1) / (lags + 1)
    inflation = 1 + 2 * float(correlations @ bartlett_weights)
    variance = differences.var(ddof=1 if count > 1 else 0)
    return math.sqrt(count * variance * max(inflation, 1))


def _add_marginal_likelihoods(models: list[dict[str, Any]], checkers: Mapping[str, Checker]) -> list[str]:
    """Add the marginal likelihoods, Bayes factors and their ranks to `models`, in place. Returns the warnings."""
    warnings = []
    for model in models:
        found = checkers[model["name"]].result.summary()["diagnostics"]
        model |= {key: found[key] for key in ("log_marginal_likelihood", "log_marginal_likelihood_se")}
        model |= {"log_bayes_factor": None, "marginal_rank": None}
        if reason := found["log_marginal_likelihood_reason"]:
            warnings.append(f"{model['name']} has no marginal likelihood: {reason}.")
    known = [model for model in models if model["log_marginal_likelihood"] is not None]
    starts = [_diffuse_signature(checkers[model["name"]]) for model in known]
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
    """Whether a model's log score is too near the best one's to tell them apart."""
    error = math.hypot(model["difference_se"], model["difference_mcse"])
    return -model["difference"] <= max(_DECISIVE_ERRORS * error, _DECISIVE_DIFFERENCE)


def _verdict(models: list[dict[str, Any]], rows: int) -> str:
    best, *others = models
    if rows < FEWEST_ROWS:
        return f"No verdict: it takes the forecasts of at least {FEWEST_ROWS} rows."
    close = ", ".join(model["name"] for model in filter(_is_close, others))
    text = f"{best['name']} forecasts best"
    text += f", but by too little to tell it from {close}." if close else ", by over two standard errors."
    other = next((model["name"] for model in others if model["marginal_rank"] == 1), None)
    if other:
        text += f" The marginal likelihood prefers {other}."
    return text


def compare(checkers: Mapping[str, Checker], firsts: dict[str, int], pool: Pool, progress: bool) -> dict[str, Any]:
    """Check each model from its row in `firsts`, and rank them. Returns the summary, which every store also keeps."""
    checks = {
        name: checker.checked(firsts[name], is_default=False, pool=pool, progress=progress)
        for name, checker in checkers.items()
    }
    summary = _summary(checkers, checks)
    for store in (checker.result.store for checker in checkers.values()):
        with disk_errors(store.folder), store.writing_findings():
            store.set_finding("comparison", summary)
    return summary


def _median_crps(rows: list[dict[str, Any]]) -> float | None:
    """The median CRPS over a check's rows and series, or None if it has none."""
    scores = [series["crps"] for row in rows for series in row["series"].values() if series["crps"] is not None]
    return float(np.median(scores)) if scores else None


def _summary(checkers: Mapping[str, Checker], checks: dict[str, dict[str, Any]]) -> dict[str, Any]:
    rows = {name: [row for row in found["rows"] if row["log_score"] is not None] for name, found in checks.items()}
    scores = {name: np.array([row["log_score"] for row in seen]) for name, seen in rows.items()}
    order = sorted(checks, key=lambda name: -checks[name]["log_score"])
    models = []
    for rank, name in enumerate(order, 1):
        found = checks[name]
        best = checks[order[0]]
        models.append(
            {
                "name": name,
                "rank": rank,
                **{key: found[key] for key in ("log_score", "log_score_se")},
                "difference": found["log_score"] - best["log_score"],
                "difference_se": _difference_error(scores[name] - scores[order[0]]),
                "difference_mcse": math.hypot(found["log_score_se"], best["log_score_se"]) if rank > 1 else 0.0,
                "median_crps": _median_crps(rows[name]),
                "objections": list(dict.fromkeys(item["kind"] for item in found["objections"])),
            }
        )
    warnings = _density_warnings(checkers) + _add_marginal_likelihoods(models, checkers)
    first_model = next(iter(checks))
    return {
        "from": checks[first_model]["from"],
        "verdict": _verdict(models, len(rows[first_model])),
        "models": models,
        "rows": [
            {"row": row["row"], "time": row["time"], "log_score": {name: float(scores[name][i]) for name in order}}
            for i, row in enumerate(rows[first_model])
        ],
        "warnings": warnings + [f"{name}: {text}" for name in order for text in checks[name]["warnings"]],
        "notes": [_PRIORS_NOTE] if any(model["marginal_rank"] for model in models) else [],
    }
