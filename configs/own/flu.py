"""Influenza among the 763 boys of a boarding school: susceptible, infectious, then in bed."""

import math

import ismcmc

latent = ismcmc.Compartments(
    initial={"S": 762, "I": 1, "B": 0},
    flows={
        "S -> I": lambda I, contact: contact * I / 763,
        "I -> B": "recovery",
        "B ->": "discharge",
    },
    dt=1 / 16,
    signal=lambda B, reported: math.log(reported * B + 1e-6),
)
