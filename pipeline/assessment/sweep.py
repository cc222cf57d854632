"""The posterior given each prefix of the series, from the whole series backwards.

A prefix is the first `known` rows. Importance sampling over θ estimates its marginal likelihood by the mean weight, and
a row's log score is the difference of two such logs.

One importance sample serves a *stretch* of consecutive prefixes. The first is drawn from a mixture fitted to the stored
draws. When the effective sample size (ESS) has fallen too far, the warm-up's SMC sampler tempers a population to the
posterior of that prefix, the mixture is fitted again, and a new stretch begins.

A shorter prefix may have a mode that the sample never reaches, and the ESS would not show it. So the warm-up's search
for modes runs ahead of the sweep, at prefixes called *landmarks*.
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

# These are round figures.
CHECKPOINT_SECONDS = 3.0  # between saves: the work that a kill can lose, against the number of writes
# Higher shares give more precise scores, at the cost of more refits.
_REFIT_ESS_SHARE = 0.6  # a stretch ends when its ESS falls below this share of its best
_LEAST_ESS_SHARE = 1 / 8  # of the draws: the first sample needs this ESS, and a stretch ends below half of it
# Landmarks are an eighth of the prefix apart, within these limits. Closer ones cost more searches, and miss less.
_LANDMARK_ROWS = (3, 64)
# More points give a better mixture or pilot, and take longer.
_FEWEST_RESAMPLED = 2048  # stored draws to which the first mixture is fitted
_FEWEST_MEMBERS = 384  # of the population to which a later mixture is fitted
_DESIGN_POINTS = 16  # about this many are offered to the pilot that chooses the particles
# The proposal's defensive part protects the tails, and wastes draws where it is not needed.
_WIDE_SHARE = 0.08  # its share of the mixture
_WIDENING = 2.0  # its scale, over that of the normal approximation at a mode

Records = dict[int, dict[str, Any]]  # by the number of known rows; `PrefixSweep._keep` describes a record


class Plan(NamedTuple):
    """The settings of a check. With the model they decide every record, so the store files the records under them."""

    settings: Phase2Settings
    draws: int
    horizon: int
    seed: int

    def record(self) -> dict[str, Any]:
        """The plan as plain values for JSON."""
        return self._asdict() | {"settings": dataclasses.asdict(self.settings)}


class _Stretch:
    """The importance sample that serves a stretch of prefixes.

    It is drawn from its `recipe`: the proposal, particles, twisting and seed. Only that is stored, and a resumed check
    draws the same sample again. Draws outside the prior's support are dropped, but count in the mean weight.
    """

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

    def variance(self, log_weights: np.ndarray) -> float:
        """The variance of the log marginal likelihood's estimate: Σ w² − 1/n, for normalised weights w of n draws."""
        return max(float((softmax(log_weights) ** 2).sum()) - 1 / self._count, 0.0)


def _ess(log_weights: np.ndarray) -> float:
    """The effective sample size of the weights, or 0 if they are all zero."""
    return effective_count(softmax(log_weights)) if (log_weights > -np.inf).any() else 0.0


class _WeightedStretch(NamedTuple):
    """A stretch's sample with its log weights, of shape (draw,), given one prefix."""

    stretch: _Stretch
    log_weights: np.ndarray

    def error_from(self, other: "_WeightedStretch") -> float:
        """The Monte Carlo error of the difference of two prefixes' log marginal likelihoods.

        Within one stretch they share their draws, so most of the error cancels. Otherwise they are independent.
        """
        if self.stretch.recipe == other.stretch.recipe:
            return math.sqrt(((softmax(self.log_weights) - softmax(other.log_weights)) ** 2).sum())
        return math.sqrt(self.stretch.variance(self.log_weights) + other.stretch.variance(other.log_weights))


class PrefixSweep:
    """Computes a record for each prefix, from the longest to the shortest, and saves them as it goes."""

    def __init__(
        self, inference: Inference, plan: Plan, sample: WeightedSample, saved_records: NumberedRecords, pool: Pool
    ) -> None:
        self._inference = inference
        self._plan = plan
        self._sample = sample
        self._saved_records = saved_records
        self._pool = pool
        self._forecaster = Forecaster(inference, plan.horizon)
        self._y = inference.model.data.informative
        self._records: Records = {}
        self._unsaved: Records = {}
        self._stored_modes = stored_modes(sample.store.header.start.modes)
        self._modes_by_prefix: dict[int, list[Mode]] = {}

    def _modes(self, known: int) -> list[Mode]:
        """The posterior's modes given a prefix, or those of the whole series if the search finds none."""
        if known not in self._modes_by_prefix:
            found = WarmUp(self._plan.seed, self._pool).modes(self._inference.until(known), self._stored_modes)
            self._modes_by_prefix[known] = found or self._stored_modes
        return self._modes_by_prefix[known]

    def _landmarks(self, known: int) -> tuple[int, int]:
        """The nearest landmark above a prefix, and the nearest at or below it.

        They are counted back from the end of the series, so that no record depends on `--from`.
        """
        above = len(self._y)
        lowest = self._inference.model.diffuse_rows or 0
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

    def _new_stretch(self, known: int, points: np.ndarray, modes: list[Mode], attempt: int) -> _Stretch:
        """A stretch that begins at a prefix, with its own proposal, particles and twisting.

        `points` is (point, parameter): equally weighted draws of z from that prefix's posterior. `attempt` separates
        the random streams of two stretches that begin at the same prefix.
        """
        seed = root_key(self._plan.seed, "stretch", known, attempt) % 2**63
        inference = self._inference.until(known)
        squared_distances = ((points - points.mean(axis=0)) ** 2).sum(axis=1)
        outwards = points[np.argsort(squared_distances, kind="stable")]
        design_points = theta_at(inference, outwards[:: max(len(outwards) // _DESIGN_POINTS, 1)])
        tuned = tune_weighting(Evaluator(inference, self._pool), self._plan.settings, design_points, seed)[0]
        rng = np.random.default_rng(seed)
        proposal = fit_proposal(points, modes, rng)
        _, next_landmark = self._landmarks(min(known, len(self._y) - 1))
        unreached = [mode for mode in [*modes, *self._modes(next_landmark)] if not reaches(proposal, mode)]
        if unreached:
            proposal = fit_proposal(points, modes, rng, unreached)
        # The posterior widens as rows are taken away, and the proposal has to reach its tails then too.
        wide = [t_density(mode.z, _WIDENING * mode.factor, df=2) for mode in modes]
        wide_shares = [_WIDE_SHARE / len(wide)] * len(wide)
        proposal = joined([proposal, *wide], [1 - _WIDE_SHARE, *wide_shares])
        recipe = {"proposal": proposal, "particles": tuned.particles, "twisting": tuned.twisting, "seed": seed}
        return _Stretch(self._inference, self._plan, recipe)

    def _refitted(self, known: int, stretch: _Stretch) -> tuple[_Stretch, Weighed]:
        """A new stretch that begins at a prefix, and its weights there.

        Its proposal is fitted to a population that is tempered from the old stretch's proposal to the exact posterior
        given that prefix.
        """
        inference = self._inference.until(known)
        settings = stretch.draws.settings
        rng = np.random.default_rng(root_key(self._plan.seed, "refit", known) % 2**64)
        posterior = Density(Evaluator(inference, self._pool), Recipe(int(settings.particles), settings), rng)
        modes = significant_modes(self._modes(known))
        is_bounded = inference.model.parameters.is_bounded
        population = drawn_from(stretch.recipe["proposal"], max(self._plan.draws, _FEWEST_MEMBERS), posterior, rng)
        if population.is_alive:
            temper(population, proposal_fitter(SearchResult(modes), is_bounded, rng))
        stretch = self._new_stretch(known, population.z, modes, attempt=1)
        weighed = self._weigh(stretch, known)
        if not _ess(weighed.log_weights):
            raise RunError(f"Given the first {known} row(s), every particle died. Check from a later row, with --from.")
        return stretch, weighed

    def _first_stretch(self) -> tuple[_Stretch, Weighed]:
        """The stretch that begins at the whole series, fitted to the run's stored draws, and its weights there."""
        sample = self._sample
        rows = len(self._y)
        points = sample.z[resampled(np.abs(sample.weights), max(_FEWEST_RESAMPLED, 2 * self._plan.draws))]
        stretch = self._new_stretch(rows, points, self._stored_modes, attempt=0)
        weighed = self._weigh(stretch, rows)
        if _ess(weighed.log_weights) >= self._plan.draws * _LEAST_ESS_SHARE:
            return stretch, weighed
        return self._refitted(rows, stretch)

    def _recomputed(self, known: int) -> _WeightedStretch:
        """The sample and the weights that a stored record was made from."""
        stretch_start = self._records[known]["stretch"]
        stretch = _Stretch(self._inference, self._plan, self._records[stretch_start]["recipe"])
        return _WeightedStretch(stretch, self._weigh(stretch, known).log_weights)

    def _keep(self, known: int, stretch: _Stretch, weighed: Weighed) -> None:
        """Add the record of a prefix, and save if a checkpoint is due. The record's keys are:

        - `stretch`: the prefix at which its stretch began, whose record alone has the `recipe`;
        - `ess`, and `best_ess`, the highest so far in the stretch;
        - `log_evidence`: the log marginal likelihood of the prefix;
        - `score_se` and `total_se`: the errors of the next row's log score, and of the sum over all later rows;
        - `states`: the filtered latent state at the last known row;
        - `ahead[step][series]`: the forecasts of the rows that follow.
        """
        current = _WeightedStretch(stretch, weighed.log_weights)
        longer = self._records.get(known + 1)  # the record that was made just before this one
        if not longer:
            self._whole = current
            self._previous = current
        weights = softmax(current.log_weights)
        ess = effective_count(weights)
        if longer and stretch.recipe == self._previous.stretch.recipe:
            origin = {"stretch": longer["stretch"]}
            earlier_best_ess = longer["best_ess"]
        else:
            origin = {"stretch": known, "recipe": stretch.recipe}
            earlier_best_ess = 0
        replicated = weights.repeat(weighed.ahead.shape[1])
        record = {
            **origin,
            "ess": ess,
            "best_ess": max(ess, earlier_best_ess),
            "log_evidence": float(logsumexp(current.log_weights)),
            "score_se": current.error_from(self._previous),
            "total_se": current.error_from(self._whole),
            "states": state_records(weighed.state_means, weighed.states, weights),
            "ahead": [
                [forecast_record(weighed.ahead[:, :, step, i].ravel(), replicated, y) for i, y in enumerate(row)]
                for step, row in enumerate(self._y[known : known + self._plan.horizon])
            ],
        }
        self._previous = current
        self._records[known] = record
        self._unsaved[known] = record
        self._advanced(len(self._records))
        if time.monotonic() - self._saved_at > CHECKPOINT_SECONDS:
            self._save()

    def _save(self) -> None:
        self._saved_records.add(self._unsaved)
        self._unsaved = {}
        self._saved_at = time.monotonic()

    def _needs_refit(self, known: int, weighed: Weighed) -> bool:
        """Whether the ESS at a prefix has fallen too far. Dropping a row with no value never calls for a refit."""
        best_ess = self._records[known + 1]["best_ess"]
        least_ess = self._plan.draws * _LEAST_ESS_SHARE
        threshold = max(_REFIT_ESS_SHARE * best_ess, least_ess / 2)
        return _ess(weighed.log_weights) < threshold and not np.isnan(self._y[known]).all()

    def _advance(self, lowest: int) -> None:
        """Add records down to the next landmark or to `lowest`, or else as far as the first prefix of a new stretch.

        A new stretch begins where the ESS falls too far, or at once if the proposal misses a mode of the next landmark.
        """
        stretch = self._previous.stretch
        known = min(self._records) - 1
        above, landmark = self._landmarks(known)
        leaves_landmark = known + 1 == above
        if leaves_landmark and not all(reaches(stretch.recipe["proposal"], mode) for mode in self._modes(landmark)):
            self._keep(known, *self._refitted(known, stretch))
            return
        prefixes = range(known, max(landmark, lowest) - 1, -1)
        with contextlib.closing(self._forecaster.each(prefixes, stretch.draws, self._pool)) as results:  # type: ignore[type-var]
            for known, weighed in zip(prefixes, results, strict=True):
                if self._needs_refit(known, weighed):
                    break
                self._keep(known, stretch, weighed)
            else:
                return
        # The refit needs the pool, so it waits until the tasks for later prefixes have been dropped.
        self._keep(known, *self._refitted(known, stretch))

    def run(self, lowest: int, advanced: Callable[[int], None]) -> Records:
        """The records of all the prefixes with at least `lowest` rows. Those that are stored are not computed again.

        `advanced` is called with the number of records so far, to show progress.
        """
        rows = len(self._y)
        self._advanced = advanced
        self._saved_at = time.monotonic()
        stored = self._saved_records.read(lowest, rows + 1)
        known = rows
        while known in stored:
            self._records[known] = stored[known]
            known -= 1
        advanced(len(self._records))
        try:
            if not self._records:
                self._keep(rows, *self._first_stretch())
            elif known >= lowest:
                self._whole = self._recomputed(rows)
                self._previous = self._recomputed(known + 1)
            while min(self._records) > lowest:
                self._advance(lowest)
        except BaseException:
            with contextlib.suppress(OSError):  # the first error is the one to report
                self._save()
            raise
        self._save()
        return self._records
