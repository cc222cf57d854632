"""Choosing the number of tries on each row of a filter. `kernels.particles.tries` explains them."""

import numpy as np

# These are round figures.
_MOST_TRIES = 256  # on any one row, which bounds the work that an outlier can ask for
_LEAST_GAIN = 1.2  # unless tries lower work × variance by this factor, every row has one
_NEARLY_BEST = 1.15  # the factor in work × variance that we give up in order to have fewer tries


@np.errstate(all="ignore")  # on a row where every particle died
def row_variances(log_potentials: np.ndarray) -> np.ndarray:
    """(2, row): the potential's variance over its squared mean, within a particle's tries and between the particles.

    `log_potentials` is (row, 2, particle), from two tries of each particle.
    """
    potentials = np.exp(log_potentials - log_potentials.max(axis=(1, 2), keepdims=True))
    first, second = np.moveaxis(potentials / potentials.mean(axis=(1, 2), keepdims=True), 1, 0)
    within = ((first - second) ** 2).mean(axis=1) / 2
    between = (first * second).mean(axis=1) - 1
    return np.nan_to_num([within, np.maximum(between, 0)])


def best_tries(within: np.ndarray, between: np.ndarray, work: np.ndarray) -> tuple[int, ...]:
    """The number of tries for each row, or () if more than one would gain little.

    The arguments are (row,): the two results of `row_variances`, and the work of one try. A row adds (between + within
    / tries) / particles to the variance of log V. The product of that sum and the work is least with tries in
    proportion to √(within / work).
    """

    def cost(tries: np.ndarray) -> float:
        return float((1 + (between + within / tries).sum()) * (tries * work).sum())

    ratios = np.sqrt(within / work)
    scales = np.geomspace(1, _MOST_TRIES, 25) / max(ratios.max(), 1e-300)
    choices = [np.maximum(np.round(scale * ratios), 1) for scale in scales]
    # Tries also cost diversity, since the same work keeps fewer particles. So we take the fewest that are nearly best.
    least = min(map(cost, choices))
    tries = next(tries for tries in choices if cost(tries) < _NEARLY_BEST * least)
    return tuple(tries.astype(int).tolist()) if _LEAST_GAIN * cost(tries) < cost(np.ones(len(work))) else ()
