"""Measles in a town, before vaccination: susceptible, exposed, infectious. Rates are for one day."""

import math

import ismcmc

PEOPLE = 1_000_000
BIRTHS = 55  # a day
INFECTIOUS_DAYS = 5


def infection(t, I, R0, amplitude):
    """Contacts peak in midwinter, and two infectious visitors keep the disease from dying out."""
    season = 1 + amplitude * math.cos(2 * math.pi * t / 365.25)
    return R0 / INFECTIOUS_DAYS * season * (I + 2) / PEOPLE


latent = ismcmc.Compartments(
    initial={"S": lambda susceptible: susceptible * PEOPLE, "E": 100, "I": 60},
    flows={"-> S": BIRTHS, "S -> E": infection, "E -> I": 1 / 8, "I ->": 1 / INFECTIOUS_DAYS},
    counters={"onsets": "E -> I"},
    noise={"S -> E": "sigma"},
    dt=1,
    signal=lambda onsets, reported: math.log(reported * onsets + 0.1),
)
