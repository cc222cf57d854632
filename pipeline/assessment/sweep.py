"""The posterior given each prefix of the series, from the whole of it backwards.

One importance sample of θ serves a *stretch* of prefixes. The first is drawn from a mixture fitted to the stored draws.
When the weights have worn out, the warm-up's sampler tempers a population to that prefix, and a new stretch begins.
A mode that the draws never reach would not wear them, so the warm-up's search runs at each *landmark*, ahead of them.
The mean weight estimates the marginal likelihood of the prefix, and a row's log score is the difference of two of them.
"""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ismcmc.assessment.prefixes import Draws, Forecaster, Weighed
from ismcmc.assessment.scores import forecast_record, state_records
from ismcmc.base.errors import RunError
from ismcmc.base.settings import Phase2Settings
from ismcmc.base.special import logsumexp, softmax
from ismcmc.base.tasks import Pool
from ismcmc.inference.evaluation import Evaluator, Recipe
from ismcmc.inference.interfaces import Inference
from ismcmc.inference.modes import Mode, significant_modes, stored_modes
from ismcmc.inference.pilot import tune_weighting
from ismcmc.kernels.random.streams import root_key
from ismcmc.phase1.density import Density
from ismcmc.phase1.proposal.densities import mixture_draws, new_mixture
from ismcmc.phase1.proposal.mixtures import fit_proposal, joined, reaches, t_density
from ismcmc.phase1.scale import constrained, new_scale, theta_at
from ismcmc.phase1.warmup.adaptation import proposal_fitter
from ismcmc.phase1.warmup.procedure import WarmUp
from ismcmc.phase1.warmup.search import SearchResult
from ismcmc.phase1.warmup.smc import drawn_from, resampled, temper
from ismcmc.reducer.diagnostics import effective_count
from ismcmc.reducer.sample import WeightedSample
from ismcmc.storage.numbered_records import NumberedRecords

CHECKPOINT_SECONDS = 3.0
_WORN, _LEAST = 0.6, 1 / 8  # shares of a stretch's best ESS, and of the draws
_LANDMARK_ROWS = (3, 64)  # between two, where an eighth of the prefix is fewer or more
_HISTORY, _FEWEST_MEMBERS, _DESIGN_POINTS = 2048, 384, 16
_WIDE_SHARE, _WIDENING = 0.08, 2.0
Records = dict[int, dict[str, Any]]


class Plan(NamedTuple):
    """With the model, it decides every record."""

    settings: Phase2Settings
    draws: int
    horizon: int
    seed: int

    def record(self) -> dict[str, Any]:
        return self._asdict() | {"settings": dataclasses.asdict(self.settings)}


class _Stretch:
    """It is made from, and stored as, its `recipe`."""

    def __init__(self, inference: Inference, plan: Plan, recipe: dict[str, Any]) -> None:
        self.recipe = recipe
        self._count = plan.draws
        z, log_proposal = mixture_draws(
            new_mixture(**recipe["proposal"]), plan.draws, root_key(recipe["seed"], "check")
        )
        theta, log_prior = constrained(new_scale(inference.model.parameters), z)
        inside = log_prior > -np.inf
        self.z = z[inside]
        offsets = (log_prior - log_proposal)[inside] - math.log(plan.draws)
        settings = dataclasses.replace(plan.settings, particles=recipe["particles"], twisting=recipe["twisting"])
        self.draws = Draws(theta[inside], offsets, settings, recipe["seed"])

    def variance(self, logs: np.ndarray) -> float:
        """Of the log marginal likelihood."""
        return max(float((softmax(logs) ** 2).sum()) - 1 / self._count, 0.0)


def _ess(logs: np.ndarray) -> float:
    return effective_count(softmax(logs)) if (logs > -np.inf).any() else 0.0


class _Seen(NamedTuple):
    stretch: _Stretch
    logs: np.ndarray

    def error_from(self, other: "_Seen") -> float:
        """Of the difference of their log marginal likelihoods."""
        if self.stretch.recipe == other.stretch.recipe:
            return math.sqrt(((softmax(self.logs) - softmax(other.logs)) ** 2).sum())
        return math.sqrt(self.stretch.variance(self.logs) + other.stretch.variance(other.logs))


class PrefixSweep:
    def __init__(
        self, inference: Inference, plan: Plan, sample: WeightedSample, pages: NumberedRecords, pool: Pool
    ) -> None:
        self._inference = inference
        self._plan = plan
        self._sample = sample
        self._pages = pages
        self._pool = pool
        self._forecaster = Forecaster(inference, plan.horizon)
        self._y = inference.model.data.informative
        self._records: Records = {}
        self._unsaved: Records = {}
        self._stored_modes = stored_modes(sample.store.header.start.modes)
        self._found: dict[int, list[Mode]] = {}

    def _modes(self, known: int) -> list[Mode]:
        if known not in self._found:
            found = WarmUp(self._plan.seed, self._pool).modes(self._inference.until(known), self._stored_modes)
            self._found[known] = found or self._stored_modes
        return self._found[known]

    def _landmarks(self, known: int) -> tuple[int, int]:
        """Those above and at or below a prefix. They depend on the series alone, and so no record on `--from`."""
        above = len(self._y)
        lowest = self._inference.model.opening or 0
        while True:
            below = max(above - int(np.clip(above // 8, *_LANDMARK_ROWS)), lowest)
            while below > lowest and np.isnan(self._y[below - 1]).all():  # no stretch begins at a missing row
                below -= 1
            if below <= max(known, lowest):
                return above, below
            above = below

    def _weigh(self, stretch: _Stretch, known: int) -> Weighed:
        (weighed,) = self._forecaster.each([known], stretch.draws, self._pool)
        return weighed

    def _fitted(self, known: int, history: np.ndarray, modes: list[Mode], attempt: int) -> _Stretch:
        """The particles are chosen afresh too."""
        seed = root_key(self._plan.seed, "stretch", known, attempt) % 2**63
        inference = self._inference.until(known)
        points = history[np.argsort(((history - history.mean(axis=0)) ** 2).sum(axis=1), kind="stable")]
        design_points = theta_at(inference, points[:: max(len(points) // _DESIGN_POINTS, 1)])
        chosen = tune_weighting(Evaluator(inference, self._pool), self._plan.settings, design_points, seed)[0]
        rng = np.random.default_rng(seed)
        usual = fit_proposal(history, modes, rng)
        coming = self._modes(self._landmarks(min(known, len(self._y) - 1))[1])
        others = [mode for mode in [*modes, *coming] if not reaches(usual, mode)]
        proposal = fit_proposal(history, modes, rng, others) if others else usual
        # The posterior widens as rows are taken away, and the proposal has to reach its tails then too.
        wide = [t_density(mode.z, _WIDENING * mode.factor, df=2) for mode in modes]
        proposal = joined([proposal, *wide], [1 - _WIDE_SHARE, *[_WIDE_SHARE / len(wide)] * len(wide)])
        recipe = {"proposal": proposal, "particles": chosen.particles, "twisting": chosen.twisting}
        return _Stretch(self._inference, self._plan, recipe | {"seed": seed})

    def _refitted(self, known: int, stretch: _Stretch) -> tuple[_Stretch, Weighed]:
        """From a population that is tempered from the stretch's proposal to the exact posterior given that prefix."""
        inference = self._inference.until(known)
        settings = stretch.draws.settings
        rng = np.random.default_rng(root_key(self._plan.seed, "refit", known) % 2**64)
        posterior = Density(Evaluator(inference, self._pool), Recipe(int(settings.particles), settings), rng)
        modes = significant_modes(self._modes(known))
        is_bounded = inference.model.parameters.is_bounded
        population = drawn_from(stretch.recipe["proposal"], max(self._plan.draws, _FEWEST_MEMBERS), posterior, rng)
        if population.is_alive:
            temper(population, proposal_fitter(SearchResult(modes), is_bounded, rng))
        stretch = self._fitted(known, population.z, modes, 1)
        if not _ess((weighed := self._weigh(stretch, known)).logs):
            raise RunError(f"Given the first {known} row(s), every particle died. Check from a later row, with --from.")
        return stretch, weighed

    def _begin(self) -> tuple[_Stretch, Weighed]:
        sample = self._sample
        rows = len(self._y)
        history = sample.z[resampled(np.abs(sample.weights), max(_HISTORY, 2 * self._plan.draws))]
        stretch = self._fitted(rows, history, self._stored_modes, 0)
        weighed = self._weigh(stretch, rows)
        return (stretch, weighed) if _ess(weighed.logs) >= self._plan.draws * _LEAST else self._refitted(rows, stretch)

    def _again(self, known: int) -> _Seen:
        """What a stored record was made from."""
        stretch = _Stretch(self._inference, self._plan, self._records[self._records[known]["stretch"]]["recipe"])
        return _Seen(stretch, self._weigh(stretch, known).logs)

    def _keep(self, known: int, stretch: _Stretch, weighed: Weighed) -> None:
        seen = _Seen(stretch, weighed.logs)
        before = self._records.get(known + 1)
        if not before:
            self._whole = self._previous = seen
        weights = softmax(seen.logs)
        goes_on = before and stretch.recipe == self._previous.stretch.recipe
        ess = effective_count(weights)
        replicated = weights.repeat(weighed.ahead.shape[1])
        record = {
            **({"stretch": before["stretch"]} if before and goes_on else {"stretch": known, "recipe": stretch.recipe}),
            "ess": ess,
            "best_ess": max(ess, before["best_ess"] if before and goes_on else 0),
            "log_evidence": float(logsumexp(seen.logs)),
            "score_se": seen.error_from(self._previous),
            "total_se": seen.error_from(self._whole),
            "states": state_records(weighed.state_means, weighed.states, weights),
            "ahead": [
                [forecast_record(weighed.ahead[:, :, step, i].ravel(), replicated, y) for i, y in enumerate(row)]
                for step, row in enumerate(self._y[known : known + self._plan.horizon])
            ],
        }
        self._previous = seen
        self._records[known] = record
        self._unsaved[known] = record
        self._advanced(len(self._records))
        if time.monotonic() - self._saved > CHECKPOINT_SECONDS:
            self._save()

    def _save(self) -> None:
        self._pages.add(self._unsaved)
        self._unsaved = {}
        self._saved = time.monotonic()

    def _go_on(self, lowest: int) -> None:
        """To the next landmark, or until the weights wear out and then to the first prefix of a new stretch."""
        stretch = self._previous.stretch
        known = min(self._records) - 1
        above, landmark = self._landmarks(known)
        if known + 1 != above or all(reaches(stretch.recipe["proposal"], m) for m in self._modes(landmark)):
            prefixes = range(known, max(landmark, lowest) - 1, -1)
            with contextlib.closing(self._forecaster.each(prefixes, stretch.draws, self._pool)) as results:  # type: ignore[type-var]
                for known, weighed in zip(prefixes, results, strict=True):
                    best = self._records[known + 1]["best_ess"]
                    least = self._plan.draws * _LEAST
                    if _ess(weighed.logs) < max(_WORN * best, least / 2) and not np.isnan(self._y[known]).all():
                        break
                    self._keep(known, stretch, weighed)
                else:
                    return
        self._keep(known, *self._refitted(known, stretch))

    def run(self, lowest: int, advanced: Callable[[int], None]) -> Records:
        """The records of the prefixes with at least so many rows. Those that are stored are not computed again."""
        rows = len(self._y)
        self._advanced = advanced
        self._saved = time.monotonic()
        stored = self._pages.read(lowest, rows + 1)
        known = rows
        while known in stored:
            self._records[known], known = stored[known], known - 1
        advanced(len(self._records))
        try:
            if not self._records:
                self._keep(rows, *self._begin())
            elif known >= lowest:
                self._whole, self._previous = self._again(rows), self._again(known + 1)
            while min(self._records) > lowest:
                self._go_on(lowest)
        except BaseException:
            with contextlib.suppress(OSError):  # the first error is the one to tell
                self._save()
            raise
        self._save()
        return self._records
