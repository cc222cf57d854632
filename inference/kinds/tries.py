"""Choosing the number of tries on each row of a filter. `kernels.particles.tries` explains them."""

import numpy as np

_MOST_TRIES = 256
_LEAST_GAIN = 1.2  # in work × variance, below which every row has one try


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
    """For each row, given the `work` of one try there. Empty where more than one would gain little.

    A row adds (between + within / tries) / particles to the variance of log V. The product of that sum and the work is
    least with tries in proportion to √(within / work).
    """

    def cost(tries: np.ndarray) -> float:
        return float((1 + (between + within / tries).sum()) * (tries * work).sum())

    ratios = np.sqrt(within / work)
    scales = np.geomspace(1, _MOST_TRIES, 25) / max(ratios.max(), 1e-300)
    choices = [np.maximum(np.round(scale * ratios), 1) for scale in scales]
    # Tries also cost diversity, since fewer particles are kept for the same work. So the fewest that are nearly best.
    least = min(map(cost, choices))
    tries = next(tries for tries in choices if cost(tries) < 1.15 * least)
    return tuple(tries.astype(int).tolist()) if _LEAST_GAIN * cost(tries) < cost(np.ones(len(work))) else ()
