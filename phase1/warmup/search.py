"""The warm-up's first half: the search for the posterior's modes.

Each round of the search (not a round of the run) tempers a new population from the prior, and runs an optimiser from
new draws of the prior and from the population's clusters. The rounds grow until one finds nothing new. With many
parameters a population costs far more than the optimiser, so a round that cannot afford one goes without. A noisy L_a
cannot be optimised, and is searched by populations alone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ismcmc.inference.evaluation import Evaluator
from ismcmc.inference.modes import Mode, is_known, significant_modes
from ismcmc.phase1.density import approximate_posterior
from ismcmc.phase1.proposal.mixtures import fit_mixture
from ismcmc.phase1.warmup.monitor import Monitor
from ismcmc.phase1.warmup.multistart import Optima, evaluations_of_a_start, optimised
from ismcmc.phase1.warmup.smc import Population
from ismcmc.phase1.warmup.tempered_search import (
    affordable_members,
    best_of_each_cluster,
    modes_of_populations,
    tempered_from_prior,
)
from ismcmc.storage.records import ProposalRecord

#: After this many rounds the search ends, even if it is still finding new modes.
_MOST_ROUNDS = 5
#: The fewest random starts of the optimiser in a round, however low the effort.
_FEWEST_STARTS = 4
#: With a noisy L_a, a new mode calls for another round only if its log mass is within this of the heaviest's.
_NOTABLE = 2.0
#: Once the optimiser has done this much work (about 5 s of a core), optima of negligible mass no longer call for more
#: starts.
_MOST_WORK = 5e9


class SearchResult(NamedTuple):
    """What the search has found."""

    modes: list[Mode]  # the heaviest first; none if the posterior is nowhere positive
    fits: Sequence[ProposalRecord] = ()  # mixtures like the posterior, such as one fitted to the last population
    tempered: Sequence[Mode] = ()  # the last population's mean and covariance at each power below 1
    is_sure: bool = True  # False if the last round allowed still found a new mode
    rounds: int = 0


def find_modes(
    evaluator: Evaluator,
    rng: np.random.Generator,
    effort: float = 1.0,
    earlier: Sequence[Mode] = (),
    monitor: Monitor | None = None,
) -> SearchResult:
    """Search for the modes of prior × L_a, and return them with what the populations showed of its shape.

    `effort` multiplies the numbers of starts and members. The `earlier` modes serve as starts, and count as known.
    """
    inference = evaluator.inference
    posterior = approximate_posterior(evaluator, rng, searching=True)
    if not inference.model.parameters.free:
        log_mass = float(posterior(np.zeros((1, 0)))[0])
        return SearchResult([Mode(np.zeros(0), np.zeros((0, 0)), log_mass)] if log_mass > -np.inf else [])

    monitor = monitor or Monitor()
    size = len(inference.model.parameters.free)
    optima = Optima(posterior)
    found = SearchResult(list(earlier))
    populations = list[Population]()
    random_starts = max(optima.starts_lacking(1, effort), _FEWEST_STARTS)
    for number in range(_MOST_ROUNDS):
        known = found.modes
        starts = [mode.z[None] for mode in earlier] if number == 0 else []
        if count := affordable_members(inference, number, effort):
            population, laws = tempered_from_prior(evaluator, count, rng, monitor)
            if population.is_alive:
                populations.append(population)
                starts.append(best_of_each_cluster(population, rng))
                fit = fit_mixture(population.z, rng)
                found = found._replace(fits=[fit] if fit else [], tempered=laws)
        if inference.is_noisy:
            modes = modes_of_populations(populations, found.tempered, rng)
        else:
            monitor.begin(f"optimising from {random_starts} starts", random_starts * evaluations_of_a_start(size))
            modes = optimised(optima, posterior, starts, random_starts, rng)
            # The starts of one round check each other, so a first round that finds a single mode can be the last.
            known = known or modes[:1]
        if not modes:
            return SearchResult([])
        notable = significant_modes(modes)
        # In a small population on a noisy target, a few stray members can pass for a light mode.
        if inference.is_noisy:
            notable = [mode for mode in modes if mode.log_mass > modes[0].log_mass - _NOTABLE]
        is_sure = all(is_known(mode, known) for mode in notable)
        found = found._replace(modes=modes, is_sure=is_sure, rounds=number + 1)
        work = posterior.evaluations * inference.traits.search_slowness * inference.approximation_work()
        is_spent = work > effort * _MOST_WORK
        lacking = optima.starts_lacking(len(significant_modes(modes) if is_spent else optima), effort)
        if monitor.is_short_of_time() or (is_sure and (inference.is_noisy or lacking <= 0)):
            break
        random_starts = max(min(lacking, 3 * optima.starts), optima.starts // 2, _FEWEST_STARTS)
    return found
