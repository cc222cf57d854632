"""`check`: every row against its forecast from the earlier rows alone."""

import dataclasses
import logging
import math
from typing import Any

import numpy as np
from scipy.special import ndtri

from ismcmc.assessment import verdict
from ismcmc.assessment.horizons import by_horizon, first_moves
from ismcmc.assessment.outliers import RESOLUTION, about_outliers, surprises_among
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

MOST_HORIZON, FEWEST_DRAWS, MOST_DRAWS = 400, 200, 10**6
_USUAL_WORK, _USUAL_ROWS = 1e11, 30  # by default, as many rows as that work allows, but no fewer than these
_FEW = 50  # effective draws
_NO_DISPERSION = [FAMILIES[name] for name in ("poisson", "binomial", "zero_inflated_poisson")]


def whole_number(value: Any, flag: str, low: int, high: int, why: str = "") -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not low <= value <= high:
        raise InputError(f"{flag} is {value!r}, and must be a whole number from {low:,} to {high:,}{why}.")
    return int(value)


def checked_options(horizon: Any, draws: Any, seed: Any) -> tuple[int, int, int]:
    """In the order of a `Plan`."""
    return (
        whole_number(draws, "--draws", FEWEST_DRAWS, MOST_DRAWS),
        whole_number(horizon, "--horizon", 1, MOST_HORIZON),
        whole_number(seed, "--seed", 0, 2**63 - 1),
    )


def unsigned(settings: Phase2Settings) -> Phase2Settings:
    """The signed weights of a path nearly cancel beyond the data, so forecasts from them are mostly noise."""
    is_signed = settings.weighting == "multilevel"
    return dataclasses.replace(settings, weighting="bsf", level=FINEST_LEVEL) if is_signed else settings


def _weighting(result: Result) -> Phase2Settings:
    """The correction's filter and mesh, with one path for each draw and no signs."""
    correction = result.reducer.sample.correction
    given = correction.record.settings if correction else result.problem.config.phase2
    return dataclasses.replace(unsigned(given), estimator="is2", thin=1, smoother="filter", states_per_task="auto")


class Checker:
    """Rows are counted from 0 here, and from 1 in all that users see."""

    def __init__(self, result: Result, horizon: int = 1, draws: int | None = None, seed: int = 0) -> None:
        require_dynamics(result.problem.inference)
        self.result = result
        self.inference = Run.of_store(result.store, result.problem, 1).inference
        self.model = self.inference.model
        self.labels = result.problem.table.timeline.labels
        self.y = self.model.data.informative
        self.observed = np.flatnonzero(np.isfinite(self.y).any(axis=1))  # the rows
        usual = max(1000, 200 * len(self.model.parameters.free))
        self.plan = Plan(_weighting(result), *checked_options(horizon, usual if draws is None else draws, seed))

    @property
    def _row_work(self) -> float:
        particles = self.result.summary()["diagnostics"]["particles"] or 32
        return self.plan.draws * self.inference.weighting_work(self.plan.settings, particles)

    @property
    def _learned_by(self) -> int:
        """Earlier forecasts say more of the priors than of the model."""
        parameters = self.model.parameters
        seen = self.observed
        unknowns = self.inference.dimension + len(parameters.integrated) + 2 * len(parameters.free)
        count = min(max(unknowns, len(seen) // 5), len(seen) * 2 // 3)
        return max(int(seen[count]) if len(seen) else 0, self.model.opening or 0)

    @property
    def usual_first(self) -> int:
        seen = self.observed
        affordable = seen[-max(int(_USUAL_WORK / self._row_work), _USUAL_ROWS) :]
        return max(self._learned_by, int(affordable[0]) if len(seen) else 0)

    def first_row(self, start: int | None) -> int:
        opening = self.model.opening or 0
        rows = len(self.y)
        why = f": under the diffuse start, the first {opening} have no forecast" * bool(opening)
        first = (
            self.usual_first
            if start is None
            else whole_number(start, "The first row, --from or start=,", opening + 1, rows, why) - 1
        )
        if np.isnan(self.y[first:]).all():
            raise InputError(f"There is nothing to check: no value is observed from row {first + 1} on.")
        return first

    def checked(self, first: int, is_default: bool, pool: Pool, progress: bool) -> dict[str, Any]:
        store = self.result.store
        total = len(self.y) - first + 1
        if (seconds := self._row_work * total / 1e9) > 600:
            text = "Note: This check is about %d minutes' work for one core. Ctrl-C keeps what is done."
            logging.getLogger("ismcmc").warning(text, seconds / 60)
        pages = store.check_records(self.plan.record())
        with disk_errors(store.folder), store.writing_findings(), Bars(progress) as bars:
            sweep = PrefixSweep(self.inference, self.plan, self.result.reducer.sample, pages, pool)
            records = sweep.run(first, lambda done: bars.update("Check", "rows", done, total))
        return self._summary(records, first, is_default)

    def _rows(self, records: Records, first: int) -> list[dict[str, Any]]:
        uniforms = np.random.default_rng(root_key(self.plan.seed, "pit") % 2**64).random(self.y.shape)
        rows = []
        for row in range(first, len(self.y)):
            before = records[row]
            after = records[row + 1]
            is_seen = bool(np.isfinite(self.y[row]).any())
            series = {}
            for i, (name, found) in enumerate(zip(self.model.data.series, before["ahead"][0], strict=True)):
                pit = (
                    found["below"] + uniforms[row, i] * (found["up_to"] - found["below"]) if "below" in found else None
                )
                series[name] = {"observed": plain(self.y[row, i]), **{q: found.get(q) for q in QUANTILES}}
                series[name] |= {"pit": plain(pit), "crps": found.get("crps")}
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
        timeline = self.result.problem.table.timeline
        given = self.result.problem.config.periods.values()
        guessed = [guess_season(timeline), *(rows for rows, *_ in guess_harmonics(timeline).values())]
        return [float(period) for period in dict.fromkeys([*sorted(given), *guessed]) if period]

    @property
    def _naive_period(self) -> int:
        return next((round(period) for period in self._periods if period <= len(self.y) / 2), 1)

    def _of_series(self, records: Records, rows: list[dict[str, Any]], series: int) -> tuple[dict[str, Any], list]:
        """Its figures, and the objections to it."""
        name = self.model.data.series[series]
        several = self.y.shape[1]
        pits = np.array([row["series"][name]["pit"] for row in rows], float)
        if not (seen := np.isfinite(pits)).any():
            return {}, []
        residuals = ndtri(np.clip(pits, RESOLUTION, 1 - RESOLUTION))
        lags = max(min(len(rows) // 3, max([24, *(round(p) + 1 for p in self._periods if p <= 60)])), 1)
        figures = {
            "rows": int(seen.sum()),
            "coverage": {str(share): float(np.mean(np.abs(pits[seen] - 0.5) < share / 200)) for share in COVERAGES},
            "autocorrelation": verdict.autocorrelations(residuals, lags)[0].tolist(),
            "horizons": by_horizon(self.model, records, series, self.plan.horizon, self._naive_period),
        }
        is_poisson = any(family in _NO_DISPERSION for family in self.model.families[series : series + 1])
        found = verdict.objections(residuals, verdict.LEVEL / several, self._periods, is_poisson)
        about = f"{name}: " * (several > 1)
        return figures, [{"kind": kind, "series": name, "text": about + text} for kind, text in found]

    def _doubts(self, rows: list[dict[str, Any]]) -> list[str]:
        weak = [str(row["row"]) for row in rows if row["ess"] < _FEW]
        text = (
            f"At row(s) {some_of(weak)}, fewer than {_FEW} draws carry the weight, so the figures there, and their "
            "errors, are rough. Raise --draws, or check from a later row."
        )
        return [text] * bool(weak)

    def _notes(self, first: int, is_default: bool) -> list[str]:
        new = [name for name, row in first_moves(self.model).items() if row >= first]
        notes = []
        data = self.model.data
        if new:
            notes.append(
                f"Where {some_of(new)} first moves, the forecast has only the prior of its coefficient. The log score "
                "pays for that, and the mean errors leave those forecasts out."
            )
        if is_default and first > self._learned_by:
            checked = f"To save time, only the last {len(self.y) - first:,} rows are checked."
            notes.append(f"{checked} --from {self._learned_by + 1} goes on to the rest.")
        if first < self._learned_by // 2:
            notes.append(f"Up to about row {self._learned_by}, the forecasts and their scores rest much on the priors.")
        if not can_observe(self.model):
            notes.append("There are only log scores: the rest needs a `simulate` function beside your own log density.")
        if data.covariate_names or data.multipliers or data.input_names:
            notes.append("The forecasts take each row's covariates as known in advance.")
        return notes

    def _summary(self, records: Records, first: int, is_default: bool) -> dict[str, Any]:
        rows = self._rows(records, first)
        each = [self._of_series(records, rows, series) for series in range(self.y.shape[1])]
        surprises = surprises_among(records, rows)
        objections = [item for _, found in each for item in found]
        objections += about_outliers(surprises, self.y.shape[1] > 1)
        series = {name: figures for name, (figures, _) in zip(self.model.data.series, each, strict=True) if figures}
        return {
            "from": first + 1,
            "log_score": math.fsum(row["log_score"] or 0 for row in rows),
            "log_score_se": records[first]["total_se"],
            "verdict": _overall(objections, max((figures["rows"] for figures in series.values()), default=0)),
            "objections": objections,
            "series": series,
            "naive_period": self._naive_period,
            "surprises": surprises,
            "rows": rows,
            "draws": self.plan.draws,
            "refits": len({record["stretch"] for record in records.values()}) - 1,
            "warnings": self._doubts(rows) + self.result.summary()["warnings"] * self.result.reducer.is_exact,
            "notes": self._notes(first, is_default),
        }


def _overall(objections: list[dict[str, Any]], rows: int) -> str:
    if objections:
        return f"The model does not suit these data in {len({item['kind'] for item in objections})} way(s)."
    if rows < verdict.FEWEST_ROWS:
        return f"No verdict: it takes the forecasts of at least {verdict.FEWEST_ROWS} rows."
    return f"No objection: the {rows:,} forecasts behave as the model says." + " So few show only a gross fault." * (
        rows < 50
    )


def check(checker: Checker, start: int | None, pool: Pool, progress: bool) -> dict[str, Any]:
    summary = checker.checked(checker.first_row(start), start is None, pool, progress)
    store = checker.result.store
    with disk_errors(store.folder), store.writing_findings():
        store.set_finding("check", summary)
    return summary
