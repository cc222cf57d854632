"""A family from its log density alone: Poisson counts, of which a share are lost and recorded as 0."""

import math

import ismcmc


def log_density(y, signal, lost):
    mean = math.exp(signal)
    if y == 0:
        return math.log(lost + (1 - lost) * math.exp(-mean))
    return math.log(1 - lost) + y * signal - mean - math.lgamma(y + 1)


def simulate(signal, lost, rng):
    """Only forecasts, simulation and calibration need this."""
    return 0 if rng.random() < lost else rng.poisson(math.exp(signal))


family = ismcmc.Family(log_density, simulate=simulate)
