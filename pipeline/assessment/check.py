"""`check`: compare every row with its forecast from the earlier rows alone.

`sweep.py` computes the forecasts. This module chooses the rows to check, and turns the forecasts into log scores,
probability integral transform (PIT) values and a verdict. docs/judging.md describes the fields of the result.
"""

import dataclasses
import logging
import math
from typing import Any

import numpy as np
from scipy.special import ndtri

from ismcmc.assessment import verdict
from ismcmc.assessment.horizons import by_horizon, first_moves
from ismcmc.assessment.outliers import RESOLUTION, least_expected, outlier_objections
from ismcmc.assessment.scores import COVERAGES
from ismcmc.assessment.sweep import Plan, PrefixSweep, Records
from ismcmc.base.errors import InputError, some_of
from ismcmc.base.settings import Phase2Settings
from ismcmc.base.tasks import Pool
from ismcmc.inference.paths import can_observe, require_dynamics
from ismcmc.kernels.random.streams import root_key
from ismcmc.models.families.catalogue import FAMILIES
from ismcmc.problems.guesses import guess_harmonics, guess_season
from ismcmc.reducer.estimates import QUANTILES
from ismcmc.reducer.summary import plain
from ismcmc.results.forecast import FINEST_LEVEL
from ismcmc.results.result import Result
from ismcmc.runs.progress import Bars
from ismcmc.runs.run import Run
from ismcmc.storage.output import disk_errors

# The numbers here are round figures.
MOST_HORIZON = 400  # the limit on --horizon, since a forecast is stored for each prefix and each step ahead
FEWEST_DRAWS = 200  # the limits on --draws: more draws give smaller errors, and cost time and memory in proportion
MOST_DRAWS = 10**6
_DEFAULT_WORK = 1e11  # about 100 s of one core: by default, as many rows are checked as this work allows
_DEFAULT_FEWEST_ROWS = 30  # but that limit never cuts a check to fewer rows than these, since the tests need power
_LOW_ESS = 50  # a row whose weights have a lower effective sample size gets a warning
_LONG_CHECK_SECONDS = 600  # the user is told beforehand of a check that is expected to take one core longer
_FEW_ROWS = 50  # with fewer forecasts, the verdict says that its tests have little power
# The families whose variance is fixed by their mean.
_NO_DISPERSION = [FAMILIES[name] for name in ("poisson", "binomial", "zero_inflated_poisson")]


def whole_number(value: Any, flag: str, low: int, high: int, why: str = "") -> int:
    """`value` as an int, if it is one from `low` to `high`. Otherwise an error names `flag`, and ends with `why`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not low <= value <= high:
        raise InputError(f"{flag} is {value!r}, and must be a whole number from {low:,} to {high:,}{why}.")
    return int(value)


def checked_options(horizon: Any, draws: Any, seed: Any) -> tuple[int, int, int]:
    """The validated (draws, horizon, seed). That is the order of a `Plan`'s fields, and not of the arguments."""
    return (
        whole_number(draws, "--draws", FEWEST_DRAWS, MOST_DRAWS),
        whole_number(horizon, "--horizon", 1, MOST_HORIZON),
        whole_number(seed, "--seed", 0, 2**63 - 1),
    )


def unsigned(settings: Phase2Settings) -> Phase2Settings:
    """`settings`, with the bootstrap filter on the finest mesh in place of multilevel weighting.

    Multilevel weights have signs, and nearly cancel beyond the data, so forecasts from them are mostly noise.
    """
    is_signed = settings.weighting == "multilevel"
    return dataclasses.replace(settings, weighting="bsf", level=FINEST_LEVEL) if is_signed else settings


def _forecast_settings(result: Result) -> Phase2Settings:
    """The filter and mesh of the result's correction, with one path for each draw and no negative weights."""
    correction = result.reducer.sample.correction
    given = correction.record.settings if correction else result.problem.config.phase2
    return dataclasses.replace(unsigned(given), estimator="is2", thin=1, smoother="filter", states_per_task="auto")


class Checker:
    """The out-of-sample check of one fitted model.

    Rows are counted from 0 here, and from 1 in all that users see.
    """

    def __init__(self, result: Result, horizon: int = 1, draws: int | None = None, seed: int = 0) -> None:
        require_dynamics(result.problem.inference)
        self.result = result
        self.inference = Run.of_store(result.store, result.problem, 1).inference
        self.model = self.inference.model
        self.labels = result.problem.table.timeline.labels
        self.y = self.model.data.informative  # (row, series)
        self.observed = np.flatnonzero(np.isfinite(self.y).any(axis=1))  # the rows that have a value
        if draws is None:
            draws = max(1000, 200 * len(self.model.parameters.free))
        self.plan = Plan(_forecast_settings(result), *checked_options(horizon, draws, seed))

    @property
    def _row_work(self) -> float:
        """The counted work of checking one row, in nanoseconds: a filter over the series for each draw."""
        particles = self.result.summary()["diagnostics"]["particles"] or 32
        return self.plan.draws * self.inference.weighting_work(self.plan.settings, particles)

    @property
    def _training_rows(self) -> int:
        """The number of leading rows whose forecasts say more about the priors than about the model.

        They hold a fifth of the observed rows, or one for each unknown if that is more, but at most two thirds. They
        always include the rows that a diffuse start needs.
        """
        parameters = self.model.parameters
        seen = self.observed
        unknowns = self.inference.dimension + len(parameters.integrated) + 2 * len(parameters.free)
        count = min(max(unknowns, len(seen) // 5), len(seen) * 2 // 3)
        return max(int(seen[count]) if len(seen) else 0, self.model.diffuse_rows or 0)

    @property
    def default_first_row(self) -> int:
        """The first row after the training rows, or a later one where checking all the rest is too expensive."""
        affordable_count = max(int(_DEFAULT_WORK / self._row_work), _DEFAULT_FEWEST_ROWS)
        affordable = self.observed[-affordable_count:]
        return max(self._training_rows, int(affordable[0]) if len(self.observed) else 0)

    def first_row(self, start: int | None) -> int:
        """The first row to check, counted from 0. `start` is the user's choice, counted from 1, or None."""
        opening = self.model.diffuse_rows or 0
        if start is None:
            first = self.default_first_row
        else:
            why = f": under the diffuse start, the first {opening} have no forecast" if opening else ""
            first = whole_number(start, "The first row, --from or start=,", opening + 1, len(self.y), why) - 1
        if np.isnan(self.y[first:]).all():
            raise InputError(f"There is nothing to check: no value is observed from row {first + 1} on.")
        return first

    def checked(self, first: int, is_default: bool, pool: Pool, progress: bool) -> dict[str, Any]:
        """Check the rows from `first` on, and return the summary that `--json` prints.

        `is_default` says that the user did not choose `first`, so that a note may tell of rows left out to save time.
        """
        store = self.result.store
        total = len(self.y) - first + 1
        if (seconds := self._row_work * total / 1e9) > _LONG_CHECK_SECONDS:
            text = "Note: This check is about %d minutes' work for one core. Ctrl-C keeps what is done."
            logging.getLogger("ismcmc").warning(text, seconds / 60)
        stored_records = store.check_records(self.plan.record())
        with disk_errors(store.folder), store.writing_findings(), Bars(progress) as bars:
            sweep = PrefixSweep(self.inference, self.plan, self.result.reducer.sample, stored_records, pool)
            records = sweep.run(first, lambda done: bars.update("Check", "rows", done, total))
        return self._summary(records, first, is_default)

    def _rows(self, records: Records, first: int) -> list[dict[str, Any]]:
        """The summary's entry for each row from `first` on.

        Row t's log score is log p(y_t | earlier rows): the log marginal likelihood with that row, less that without it.
        Its PIT value is drawn uniformly between P(Y < y) and P(Y ≤ y), so that it is uniform for counts too.
        """
        uniforms = np.random.default_rng(root_key(self.plan.seed, "pit") % 2**64).random(self.y.shape)
        rows = []
        for row in range(first, len(self.y)):
            before = records[row]
            after = records[row + 1]
            is_seen = bool(np.isfinite(self.y[row]).any())
            series = {}
            for i, (name, forecast) in enumerate(zip(self.model.data.series, before["ahead"][0], strict=True)):
                pit = None
                if "below" in forecast:
                    pit = forecast["below"] + uniforms[row, i] * (forecast["up_to"] - forecast["below"])
                series[name] = {"observed": plain(self.y[row, i]), **{q: forecast.get(q) for q in QUANTILES}}
                series[name] |= {"pit": plain(pit), "crps": forecast.get("crps")}
            rows.append(
                {
                    "row": row + 1,
                    "time": self.labels[row],
                    "log_score": after["log_evidence"] - before["log_evidence"] if is_seen else None,
                    "log_score_se": before["score_se"] if is_seen else None,
                    "ess": min(before["ess"], after["ess"]),
                    "series": series,
                    "states": dict(zip(self.model.latent.states, after["states"], strict=True)),
                }
            )
        return rows

    @property
    def _periods(self) -> list[float]:
        """The seasonal periods to test for, in rows: the model's own, and then those that the calendar suggests."""
        timeline = self.result.problem.table.timeline
        given = self.result.problem.config.periods.values()
        guessed = [guess_season(timeline), *(rows for rows, *_ in guess_harmonics(timeline).values())]
        return [float(period) for period in dict.fromkeys([*sorted(given), *guessed]) if period]

    @property
    def _naive_period(self) -> int:
        """The season of the naive forecast: the first period that fits twice into the series, or else 1."""
        return next((round(period) for period in self._periods if period <= len(self.y) / 2), 1)

    def _assess_series(self, records: Records, rows: list[dict[str, Any]], series: int) -> tuple[dict[str, Any], list]:
        """One series' coverage, residual autocorrelations and mean errors, and the objections from its residuals."""
        name = self.model.data.series[series]
        series_count = self.y.shape[1]
        pits = np.array([row["series"][name]["pit"] for row in rows], float)
        if not (seen := np.isfinite(pits)).any():
            return {}, []
        residuals = ndtri(np.clip(pits, RESOLUTION, 1 - RESOLUTION))
        # The autocorrelations go one lag past each short season, as far as a third of the rows allows.
        wanted_lags = max([24, *(round(period) + 1 for period in self._periods if period <= 60)])
        lags = max(min(len(rows) // 3, wanted_lags), 1)
        figures = {
            "rows": int(seen.sum()),
            "coverage": {str(share): float(np.mean(np.abs(pits[seen] - 0.5) < share / 200)) for share in COVERAGES},
            "autocorrelation": verdict.autocorrelations(residuals, lags)[0].tolist(),
            "horizons": by_horizon(self.model, records, series, self.plan.horizon, self._naive_period),
        }
        is_poisson = any(family in _NO_DISPERSION for family in self.model.families[series : series + 1])
        found = verdict.objections(residuals, verdict.LEVEL / series_count, self._periods, is_poisson)
        prefix = f"{name}: " if series_count > 1 else ""
        return figures, [{"kind": kind, "series": name, "text": prefix + text} for kind, text in found]

    def _low_ess_warnings(self, rows: list[dict[str, Any]]) -> list[str]:
        weak = [str(row["row"]) for row in rows if row["ess"] < _LOW_ESS]
        text = (
            f"At row(s) {some_of(weak)}, fewer than {_LOW_ESS} draws carry the weight, so the figures there, and their "
            "errors, are rough. Raise --draws, or check from a later row."
        )
        return [text] if weak else []

    def _notes(self, first: int, is_default: bool) -> list[str]:
        """What the user should know in order to read the figures. Unlike warnings, these are no reasons for doubt."""
        new = [name for name, row in first_moves(self.model).items() if row >= first]
        notes = []
        data = self.model.data
        if new:
            notes.append(
                f"Where {some_of(new)} first moves, the forecast has only the prior of its coefficient. The log score "
                "pays for that, and the mean errors leave those forecasts out."
            )
        if is_default and first > self._training_rows:
            checked = f"To save time, only the last {len(self.y) - first:,} rows are checked."
            notes.append(f"{checked} --from {self._training_rows + 1} goes on to the rest.")
        if first < self._training_rows // 2:
            notes.append(
                f"Up to about row {self._training_rows}, the forecasts and their scores rest much on the priors."
            )
        if not can_observe(self.model):
            notes.append("There are only log scores: the rest needs a `simulate` function beside your own log density.")
        if data.covariate_names or data.multipliers or data.input_names:
            notes.append("The forecasts take each row's covariates as known in advance.")
        return notes

    def _summary(self, records: Records, first: int, is_default: bool) -> dict[str, Any]:
        rows = self._rows(records, first)
        assessed = [self._assess_series(records, rows, series) for series in range(self.y.shape[1])]
        unexpected = least_expected(records, rows)
        objections = [item for _, found in assessed for item in found]
        objections += outlier_objections(unexpected, name_series=self.y.shape[1] > 1)
        series = {name: figures for name, (figures, _) in zip(self.model.data.series, assessed, strict=True) if figures}
        run_warnings = self.result.summary()["warnings"]
        return {
            "from": first + 1,
            "log_score": math.fsum(row["log_score"] or 0 for row in rows),
            "log_score_se": records[first]["total_se"],
            "verdict": _overall_verdict(objections, max((figures["rows"] for figures in series.values()), default=0)),
            "objections": objections,
            "series": series,
            "naive_period": self._naive_period,
            "surprises": unexpected,
            "rows": rows,
            "draws": self.plan.draws,
            "refits": len({record["stretch"] for record in records.values()}) - 1,
            "warnings": self._low_ess_warnings(rows) + (run_warnings if self.result.reducer.is_exact else []),
            "notes": self._notes(first, is_default),
        }


def _overall_verdict(objections: list[dict[str, Any]], rows: int) -> str:
    if objections:
        return f"The model does not suit these data in {len({item['kind'] for item in objections})} way(s)."
    if rows < verdict.FEWEST_ROWS:
        return f"No verdict: it takes the forecasts of at least {verdict.FEWEST_ROWS} rows."
    text = f"No objection: the {rows:,} forecasts behave as the model says."
    if rows < _FEW_ROWS:
        text += " So few show only a gross fault."
    return text


def check(checker: Checker, start: int | None, pool: Pool, progress: bool) -> dict[str, Any]:
    """Check the rows from `start` on, counted from 1. Returns the summary, which the store also keeps."""
    summary = checker.checked(checker.first_row(start), start is None, pool, progress)
    store = checker.result.store
    with disk_errors(store.folder), store.writing_findings():
        store.set_finding("check", summary)
    return summary
