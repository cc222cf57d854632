"""An epidemic that can only be simulated: a chain-binomial SIR model, of which new cases are reported.

A day has 2^level steps, so a low `phase1.level` is the cheaper version of the model.
"""

import math

import ismcmc


def initial(population, first_cases):
    return population - first_cases, first_cases, 0.0


def step(x, level, rng, contact, recovery, population):
    susceptible, infected, _ = x
    new_cases, dt = 0.0, 0.5**level
    for _ in range(2**level):
        infections = rng.binomial(int(susceptible), -math.expm1(-contact * infected / population * dt))
        recoveries = rng.binomial(int(infected), -math.expm1(-recovery * dt))
        susceptible -= infections
        infected += infections - recoveries
        new_cases += infections
    return susceptible, infected, new_cases


def signal(x, reported):
    return math.log(reported * x[2] + 0.5)  # half a case a day is something else


latent = ismcmc.Simulator(initial, step, states=["susceptible", "infected", "new_cases"], signal=signal)
